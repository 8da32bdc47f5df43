//! Control packets in both directions. A request that is accepted must mean the same when sent
//! again, and a refusal must be safe to print.

#![no_main]

use std::sync::LazyLock;

use vdm_fuzz::{Edit, edited};
use vdm_protocol::attributes::{FedStats, Usage};
use vdm_protocol::control::{
    Failure, HEADER_BYTES, Header, PolicyUpdate, REQUEST_BYTES_MAX, Reply, Request, StatsFlags,
};
use vdm_protocol::name::VolumeName;
use vdm_protocol::policy::Policy;

static PACKETS: LazyLock<Vec<Vec<u8>>> = LazyLock::new(|| {
    let name = || "disk".parse::<VolumeName>().unwrap();
    let policy = serde_json::to_value(Policy::default()).unwrap();
    let update: PolicyUpdate = serde_json::from_value(policy).unwrap();
    let (fed, mirror) = ("/fed".to_owned(), Some("/mirror".to_owned()));
    let requests = [
        Request::List {},
        Request::Create { name: name(), bed: "/bed".into(), cached: true, read_only: false },
        Request::Rename { name: name(), new_name: name() },
        Request::Link {
            name: name(),
            fed,
            size_bytes: Some(1 << 30),
            block_bytes: None,
            mirror,
            force: false,
        },
        Request::GetAttributes { name: name(), flags: StatsFlags::Reset },
        Request::UpdateAttributes { name: name(), update },
        Request::TraceStart { name: name(), bytes_max: Some(1), seconds_max: Some(1) },
    ];
    let replies = [
        Reply::Volumes(vec![name()]),
        Reply::FedStats(vec![FedStats::default()]),
        Reply::Usage(Usage::default()),
    ];
    let packets = requests.iter().map(Request::encode).chain(replies.iter().map(Reply::encode));
    packets.chain([Failure::new(5, "failed").encode()]).collect()
});

/// The body is whatever follows the header, so that edits need not keep its length right.
fn split(packet: &[u8]) -> Option<(Header, &[u8])> {
    let (header, body) = packet.split_first_chunk::<HEADER_BYTES>()?;
    Some((Header::parse(header, REQUEST_BYTES_MAX).ok()?, body))
}

fn assert_printable(error: impl ToString) {
    assert!(!error.to_string().contains(char::is_control), "{:?}", error.to_string());
}

libfuzzer_sys::fuzz_target!(|input: (u8, Vec<Edit>)| {
    let packet = edited(&PACKETS[usize::from(input.0) % PACKETS.len()], &input.1);
    let Some((header, body)) = split(&packet) else { return };
    match Request::decode(&header, body) {
        Ok(request) => {
            let again = request.encode();
            let (header, body) = split(&again).unwrap();
            assert_eq!(Request::decode(&header, body).unwrap(), request);
            if let Request::UpdateAttributes { update, .. } = request {
                update.apply(Policy::default()).check().unwrap_or_else(assert_printable);
            }
        }
        Err(error) => assert_printable(error),
    }
    match Reply::decode(&header, body) {
        Ok(Ok(_)) => {}
        Ok(Err(failure)) => assert_printable(failure),
        Err(error) => assert_printable(error),
    }
});
