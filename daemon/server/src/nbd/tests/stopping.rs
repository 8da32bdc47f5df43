//! The ends of a connection: a client that goes, a pause, and a shutdown.

use vdm_io::DeviceError;
use vdm_protocol::nbd::{Command, ErrorCode, SimpleReply};

use super::probe::SLOW;
use super::raw::{Raw, request, write_bytes};
use super::rig::{Rig, Setup, on_both_engines};
use super::{KIB, MIB, eventually, noise};
use crate::nbd::{NbdError, Stop};

/// A client whose next request of any size must wait for the held device.
fn held_up_client(rig: &Rig, export: &str) -> Raw {
    let mut client = Raw::open(rig, export);
    client.write(0, &[0; 512]);
    rig.probe.state().log.clear();
    rig.probe.hold();
    client.send(&request(Command::CACHE, SLOW, 512).to_bytes().repeat(512));
    eventually(|| rig.log().len() == 512);
    client
}

#[test]
fn a_dead_connections_changes_do_not_land_on_newer_data() {
    let zero = request(Command::WRITE_ZEROES, 0, 512).to_bytes().to_vec();
    let behind_a_flush =
        [&request(Command::FLUSH, 0, 0).to_bytes()[..], &write_bytes(0, &[1; 512])].concat();
    on_both_engines(|rig| {
        for stale in [&behind_a_flush, &write_bytes(0, &noise(64 * KIB)), &zero] {
            held_up_client(rig, "disk").send(stale);
            let mut successor = Raw::open(rig, "disk");
            successor.write(0, &[2; 512]);
            rig.probe.release();
            eventually(|| {
                rig.errors.lock().unwrap().pop().is_some_and(|e| matches!(e, NbdError::Abandoned))
            });
            assert_eq!(successor.read(0, 512), [2; 512]);
        }
    });
}

#[test]
fn requests_before_a_disconnect_are_carried_out_with_no_flush() {
    on_both_engines(|rig| {
        let (mut client, data) = (held_up_client(rig, "disk"), noise(64 * KIB));
        client.send(&write_bytes(0, &data));
        client.send(&write_bytes(SLOW, &data));
        client.send(&request(Command::DISC, 0, 0).to_bytes());
        drop(client);
        let mut other = Raw::open(rig, "disk");
        other.write(MIB.into(), &[2; 512]);
        rig.probe.release();
        eventually(|| rig.server.load().connections == 1);
        assert!(other.read(0, 64 * KIB) == data && other.read(SLOW, 64 * KIB) == data);
        assert!(!rig.log().contains(&"sync".into()));
    });
}

#[test]
fn a_paused_connection_goes_on_elsewhere_from_any_byte() {
    on_both_engines(|rig| {
        let mut client = Raw::open(rig, "disk");
        let data = noise(MIB);
        for (offset, error) in [(0, None), (1, Some(ErrorCode::Invalid))] {
            let bytes = write_bytes(offset, &data);
            for cuts in [0, 10, 28, 4000, 500_000, bytes.len()].windows(2) {
                rig.stop(Stop::Pause);
                client.send(&bytes[cuts[0]..cuts[1]]);
            }
            assert_eq!(client.reply(), SimpleReply { cookie: offset, error });
        }
        client.send(&request(Command::READ, 0, 8 * MIB).to_bytes());
        rig.stop(Stop::Pause);
        assert_eq!(client.reply().error, None);
        assert!(client.receive(8 * MIB as usize).starts_with(&data));
        assert_eq!(client.read(0, 512), data[..512]);
    });
}

/// Stops a connection that has requests in flight and a write waiting behind them.
fn close_under_load(rig: &Rig, export: &str) -> Raw {
    let mut client = held_up_client(rig, export);
    client.send(&write_bytes(0, &noise(64 * KIB)));
    rig.stop(Stop::Close);
    rig.probe.release();
    client
}

#[test]
fn a_shutdown_finishes_what_began_and_refuses_the_rest() {
    on_both_engines(|rig| {
        let mut client = close_under_load(rig, "disk");
        let mut replies: Vec<_> = (0..513).map(|_| client.reply()).collect();
        replies.retain(|&reply| reply != SimpleReply { cookie: SLOW, error: None });
        assert_eq!(replies, [SimpleReply { cookie: 0, error: Some(ErrorCode::Shutdown) }]);
        assert!(client.is_closed());
        assert_eq!(rig.log().len(), 512);

        let mut idle = Raw::open(rig, "disk");
        rig.stop(Stop::Close);
        assert!(idle.is_closed());
    });
}

#[test]
fn a_client_that_will_resume_never_sees_eshutdown() {
    on_both_engines(|rig| {
        let mut client = close_under_load(rig, "disk@resume");
        assert!((0..512).all(|_| client.reply() == SimpleReply { cookie: SLOW, error: None }));
        assert!(client.is_closed());

        let mut client = Raw::open(rig, "@resume");
        rig.probe.state().failure = Some(DeviceError::ShuttingDown);
        client.send(&request(Command::FLUSH, 0, 0).to_bytes());
        assert!(client.is_closed());
    });
}

#[test]
fn a_client_that_does_not_read_cannot_hold_up_a_stop() {
    let mut setup = Setup::default();
    setup.limits.close_seconds = 1;
    setup.on_both_engines(|rig| {
        let clients = [Stop::Close, Stop::Pause].map(|stop| {
            let mut client = Raw::open(rig, "disk");
            assert_eq!(client.ask(request(Command::READ, 0, 16 * MIB)), None);
            rig.stop(stop);
            client
        });
        eventually(|| rig.errors.lock().unwrap().len() == clients.len());
        assert!(
            rig.errors.lock().unwrap().iter().all(|error| matches!(error, NbdError::CloseTimeout))
        );
    });
}
