//! Large requests while the shared memory stays taken.

use futures_util::FutureExt;
use vdm_io::DeviceError;
use vdm_protocol::nbd::{ChunkKind, Command, CommandFlags, ErrorCode, Request, SimpleReply};

use super::probe::SLOW;
use super::raw::{Raw, request, write_bytes};
use super::rig::{Rig, Setup};
use super::{KIB, MIB, eventually, noise};
use crate::nbd::{NbdError, Stop};

const PIECE: usize = 128 * KIB as usize;

fn with_no_shared_memory(test: impl Fn(&Rig)) {
    let mut setup = Setup::default();
    setup.limits.stall_seconds = 1;
    setup.on_both_engines(|rig| {
        let take = || rig.server.admit().ok()?.charge(MIB as usize / 4).now_or_never();
        let _held: Vec<_> = std::iter::from_fn(take).collect();
        test(rig);
    });
}

#[test]
fn a_write_syncs_once_and_comes_back_in_every_kind_of_reply() {
    with_no_shared_memory(|rig| {
        let data = noise(MIB + 512);
        let write = request(Command::WRITE, 512, MIB + 512);
        let mut client = Raw::open(rig, "disk");
        client.send(&Request { flags: CommandFlags::FUA, ..write }.to_bytes());
        client.send(&data);
        assert_eq!(client.reply().error, None);
        assert_eq!(rig.log(), [vec!["write"; 9], vec!["sync"]].concat());

        let read = Request { command: Command::READ, ..write };
        let structured = |flags| {
            let mut client = Raw::open_structured(rig);
            client.send(&Request { flags, ..read }.to_bytes());
            client
        };
        let (mut whole, mut cut) = (structured(CommandFlags::DF), structured(CommandFlags::FUA));
        assert!(client.read(512, MIB + 512) == data);
        assert!(whole.data_chunk() == (512, data.clone(), true));
        for (index, piece) in data.chunks(PIECE).enumerate() {
            assert!(cut.data_chunk() == (512 + (index * PIECE) as u64, piece.into(), index == 8));
        }
    });
}

#[test]
fn a_failure_part_way_is_reported_or_ends_a_reply_that_has_no_room_for_it() {
    with_no_shared_memory(|rig| {
        let read = request(Command::READ, SLOW, 32 * MIB).to_bytes();
        let write = write_bytes(0, &noise(MIB));
        let (mut simple, mut structured) = (Raw::open(rig, "disk"), Raw::open_structured(rig));
        let mut writer = Raw::open(rig, "disk");
        simple.send(&read);
        structured.send(&read);
        writer.send(&write[..2 * PIECE]);
        assert_eq!(simple.reply().error, None);
        structured.data_chunk();
        eventually(|| rig.log().contains(&"write".into()));

        rig.probe.state().failure = Some(DeviceError::Io("broken".into()));
        writer.send(&write[2 * PIECE..]);
        assert_eq!(writer.reply(), SimpleReply { cookie: 0, error: Some(ErrorCode::Io) });
        assert!(std::io::copy(&mut simple.0, &mut std::io::sink()).unwrap() < u64::from(32 * MIB));
        rig.await_error(|error| matches!(error, NbdError::ReadCutShort(_)));
        let last = std::iter::repeat_with(|| structured.chunk().0).find(|header| header.done);
        assert_eq!(last.unwrap().kind, ChunkKind::ERROR);

        rig.probe.state().failure = None;
        writer.write(0, &[1; 512]);
    });
}

#[test]
fn a_stop_waits_for_the_last_piece() {
    with_no_shared_memory(|rig| {
        let data = noise(MIB);
        let write = write_bytes(0, &data);
        let mut client = Raw::open(rig, "disk");
        client.send(&write[..2 * PIECE]);
        eventually(|| !rig.log().is_empty());
        rig.stop(Stop::Pause);
        client.send(&write[2 * PIECE..]);
        assert_eq!(client.reply().error, None);

        client.send(&request(Command::READ, 0, MIB).to_bytes());
        assert_eq!(client.reply().error, None);
        rig.stop(Stop::Close);
        assert!(client.receive(data.len()) == data);
        assert!(client.is_closed());
    });
}
