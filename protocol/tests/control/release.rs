//! The ways in which a program written for release 0.1.0 uses this crate. They must go on compiling,
//! so change the crate rather than this file.

use std::io::Write;

use vdm_protocol::attributes::{
    Attributes, CacheState, Child, ChildStatus, ChildType, FedStats, Progress, Usage,
};
use vdm_protocol::client::{Client, ClientError};
use vdm_protocol::control::{
    ByteRange, DaemonInfo, DiskSize, FedLoad, Loss, PolicyUpdate, REQUEST_BYTES_MAX, Reply,
    Request, Shadows, StatsFlags, TraceStatus, socket,
};
use vdm_protocol::lists::{ClassCount, Connection, ListError, ListStats, Options};
use vdm_protocol::name::VolumeName;
use vdm_protocol::policy::{Flusher, Policy, Replacement, RunType};
use vdm_protocol::trace::Advice;

use crate::client::connected;
use crate::samples::db;

#[expect(dead_code, reason = "it only has to compile")]
fn calls(client: &mut Client, name: &VolumeName) -> Result<(), ClientError> {
    let _: (DaemonInfo, Vec<VolumeName>) = (client.info()?, client.list()?);
    client.create(name, "/bed", true, false)?;
    client.link(name, "/fed", Some(1u64), Some(1u32), Some(String::new()), false)?;
    client.rename(name, name)?;
    client.extract(name)?;
    client.insert(name)?;
    client.flush(name)?;
    client.recover(name, false)?;
    client.set_fed_runtype("/fed", RunType::Stat)?;
    client.dual_start(name, "/copy", false)?;
    client.dual_stop(name, None)?;
    client.shadow_add(name)?;
    client.shadow_merge(name)?;
    client.shadow_discard(name)?;
    client.trace_start(name, std::io::stdout(), None, None)?;
    let _: [TraceStatus; 2] = [client.trace_status(name)?, client.trace_stop(name)?];
    let _: Attributes = client.attributes(name, StatsFlags::Reset)?;
    let _: Vec<FedStats> = client.fed_stats(name, None, StatsFlags::Return)?;
    let _: (Usage, Shadows) = (client.usage(name)?, client.shadow_list(name)?);
    let _: (Advice, Vec<FedLoad>) = (client.advice(name)?, client.list_feds()?);
    let _: (DiskSize, Option<Progress>) = (client.size(name)?, client.progress(name)?);
    let _: [Loss; 2] = [client.unlink(name, "/fed", false)?, client.delete(name, false)?];
    let _: Result<Connection, ListError> =
        Connection::connect("/control", name, Options { slots: 1, duplex: None });
    Ok(())
}

/// Patterns with no `..` and matches with no `_`, which a new field or variant would break.
#[expect(dead_code, reason = "it only has to compile")]
fn patterns(state: CacheState, child: Child, policy: Policy, lists: ListStats) {
    match state {
        CacheState::Up | CacheState::Down | CacheState::Recovering => {}
        CacheState::ChangingPolicy
        | CacheState::SealedBedFailed
        | CacheState::SealedFedFailed
        | CacheState::SealedCacheFailed => {}
    }
    let Child { child_type, status, device: _, copy_of: _, size_bytes: _ } = child;
    let (ChildType::Bed | ChildType::Fed) = child_type;
    match status {
        ChildStatus::Present | ChildStatus::Resynchronising => {}
        ChildStatus::Missing | ChildStatus::Failed => {}
    }
    let (Flusher::None | Flusher::Cycle) = policy.flusher_type;
    let (Replacement::Adaptive | Replacement::Classic) = policy.replacement;
    let (RunType::Real | RunType::Stat | RunType::None) = policy.runtype;
    let ListStats {
        storage_classes,
        cast_out_classes: _,
        connection_count: _,
        registration_count: _,
    } = lists;
    let ClassCount { class: _, changed_count: _ } = storage_classes[0];
}

#[test]
fn a_client_changes_a_policy_and_reads_a_reply() {
    let (mut client, mut daemon, ..) = connected();
    let ranges = vec![ByteRange { offset_bytes: 0, length_bytes: 512 }];
    let loss = Loss { dirty_bytes: Some(512), ranges };
    daemon.write_all(&[Reply::Done.encode(), Reply::Loss(loss.clone()).encode()].concat()).unwrap();

    let update = PolicyUpdate { write_through: Some(true), ..PolicyUpdate::default() };
    client.update_attributes(&db(), &update).unwrap();
    let sent = socket::receive(&daemon, REQUEST_BYTES_MAX).unwrap();
    let request = Request::decode(&sent.header, &sent.body).unwrap();
    assert_eq!(request, Request::UpdateAttributes { name: db(), update });
    assert_eq!(client.delete(&db(), true).unwrap(), loss);
}
