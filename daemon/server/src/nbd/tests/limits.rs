//! Clients that are too many, too slow or too greedy.

use std::sync::Mutex;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use vdm_protocol::nbd::{ClientFlags, Command, OptionCode, OptionReplyCode};
use vdm_protocol::size::Size;

use super::raw::{Raw, go_bytes, request, write_bytes};
use super::rig::{Setup, on_both_engines};
use super::{KIB, MIB, eventually, noise};
use crate::nbd::NbdError;

#[test]
fn a_client_over_the_connection_limit_is_told_so() {
    let mut setup = Setup::default();
    setup.limits.connections = 1;
    setup.on_both_engines(|rig| {
        let first = Raw::open(rig, "disk");
        let mut surplus: Vec<_> = (0..64).map(|_| Raw::greet(rig, ClientFlags::all())).collect();
        let (code, why) = surplus[0].option(OptionCode::GO, &go_bytes("disk"));
        assert!(code == OptionReplyCode::ERR_POLICY && why.contains("too many connections"));
        assert!(Raw::connect(rig).is_closed());
        assert_eq!(rig.server.load().refused_connections, 65);
        drop(first);
        eventually(|| rig.server.load().connections == 0);
        Raw::open(rig, "disk");
    });
}

#[test]
fn a_silent_client_is_closed_when_its_handshake_time_is_up() {
    let mut setup = Setup::default();
    setup.limits.handshake_seconds = 1;
    setup.on_both_engines(|rig| {
        let _silent = Raw::connect(rig);
        rig.await_error(|error| matches!(error, NbdError::HandshakeTimeout));
        eventually(|| rig.server.load().connections == 0);
    });
}

#[test]
fn an_idle_connection_holds_no_shared_memory() {
    on_both_engines(|rig| {
        let mut client = Raw::open(rig, "disk");
        client.write(0, &noise(MIB));
        client.read(0, 4 * KIB);
        client.send(&request(Command::WRITE, 0, 32 * MIB).to_bytes());
        eventually(|| rig.server.load().bytes == 0);
    });
}

/// Writes and reads each of `sizes` while a thousand clients stall in requests of 32 MiB.
fn use_beside_a_thousand_stalled_clients(setup: Setup, sizes: &[u32]) {
    // Two at once would need over 4,096 files, which is a common hard limit.
    static TURN: Mutex<()> = Mutex::new(());
    let _turn = TURN.lock();
    let most_files = getrlimit(Resource::RLIMIT_NOFILE).unwrap().1;
    setrlimit(Resource::RLIMIT_NOFILE, most_files, most_files).unwrap();
    let mut half_written = request(Command::WRITE, 0, 32 * MIB).to_bytes().to_vec();
    half_written.extend(noise(64 * KIB));
    let never_read = request(Command::READ, 0, 32 * MIB).to_bytes().repeat(100);
    setup.on_both_engines(|rig| {
        let mut stalled = Vec::new();
        for index in 0..1000 {
            stalled.push(Raw::open(rig, "disk"));
            stalled[index].send(if index % 2 == 0 { &half_written } else { &never_read });
            assert!(rig.server.load().bytes <= setup.limits.total_bytes.0);
        }
        eventually(|| rig.server.pool_has_waiters() || rig.server.load().stalled_connections > 0);
        let mut client = Raw::open(rig, "disk");
        for data in sizes.iter().copied().map(noise) {
            client.write(0, &data);
            assert!(client.read(0, data.len() as u32) == data);
        }
        assert!(rig.server.load().bytes <= setup.limits.total_bytes.0);
        // The client did not have to wait until those ahead of it had been closed.
        assert!(rig.server.load().stalled_connections < 500);
    });
}

/// Here no time limit passes, so the client gets through on the memory rules alone.
#[test]
fn a_thousand_stalled_clients_neither_delay_smaller_requests_nor_pass_the_bound() {
    use_beside_a_thousand_stalled_clients(Setup::default(), &[4 * KIB, MIB, 4 * MIB]);
}

#[test]
fn a_thousand_stalled_clients_do_not_starve_the_largest_request() {
    let mut setup = Setup::default();
    setup.limits.stall_seconds = 1;
    use_beside_a_thousand_stalled_clients(setup, &[32 * MIB]);
}

#[test]
fn a_stalled_client_is_closed_when_another_needs_its_memory() {
    let mut setup = Setup::default();
    (setup.limits.stall_seconds, setup.limits.total_bytes) = (1, Size(128 << 20));
    let half_written = write_bytes(0, &vec![0; 32 * MIB as usize])[..MIB as usize].to_vec();
    let never_read = request(Command::READ, 0, 32 * MIB).to_bytes().to_vec();
    setup.on_both_engines(|rig| {
        for (count, stall) in [(1, &half_written), (2, &never_read)] {
            eventually(|| rig.server.load().bytes == 0);
            let mut stalled = Raw::open(rig, "disk");
            stalled.send(stall);
            eventually(|| rig.server.load().bytes > u64::from(32 * MIB));
            eventually(|| {
                Raw::open(rig, "disk").read(0, 32 * MIB);
                rig.server.load().stalled_connections == count
            });
        }
    });
}
