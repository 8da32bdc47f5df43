//! Real servers that are late, killed or stopped, and no administrator.

use std::thread::sleep;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;

use crate::support::*;

const LOAD_BYTES: u64 = 4 * MIB;

fn server(site: &Site) -> Nbdkit {
    Nbdkit::start(site, "bed.sock", "file bed")
}

/// A warm volume on nbdkit, which writes back every second.
fn cached_server(site: &Site, options: &str, reconnect: &str) -> (Nbdkit, Daemon) {
    site.sparse("bed", 64 * MIB);
    let server = server(site);
    let bed = format!("{}{reconnect}", server.uri);
    let daemon = Daemon::start(site, &format!("--bed {bed} --fed fed --fed-size 32M {options}"));
    daemon.admin("modify disk --write-back-delay 1");
    daemon.connect("disk").read(0, LOAD_BYTES).unwrap();
    wait_until("the fills end", || daemon.count("disk", "allocated_buffers_count") >= 1024);
    (server, daemon)
}

fn wait_kinds(daemon: &Daemon) -> Vec<String> {
    let stat = daemon.stat("disk");
    let waits = stat["device_waits"].as_array().into_iter().flatten();
    waits.map(|wait| wait["kind"].as_str().unwrap().to_owned()).collect()
}

fn ride_out(outage: Duration, options: &str, reconnect: &str) {
    let site = Site::new();
    let (mut server, mut daemon) = cached_server(&site, options, reconnect);
    let ledger = Ledger::without_zeroing(LOAD_BYTES);
    let mut load = Load::start(&daemon, "disk", &ledger, 2);
    for (signal, kind) in [(Signal::SIGKILL, "retrying"), (Signal::SIGSTOP, "stalled")] {
        load.advance(200);
        server.process.signal(signal);
        let began = Instant::now();
        wait_until(&format!("the BED is {kind}"), || wait_kinds(&daemon) == [kind]);
        assert!(daemon.admin("list").contains(&server.uri[..9]) && daemon.state("disk") == "up");
        load.advance(200);
        sleep(outage.saturating_sub(began.elapsed()));
        load.advance(200);
        if signal == Signal::SIGKILL {
            server.process.wait();
            server = self::server(&site);
        } else {
            server.process.signal(Signal::SIGCONT);
        }
        wait_until("the BED is back", || wait_kinds(&daemon).is_empty());
    }
    load.finish();
    assert!(daemon.log().matches("is tried again").count() <= 2, "each outage is logged once");
    daemon.admin("flush disk");
    daemon.stop();
    ledger.verify_image(&site.read("bed"));
}

#[test]
fn a_load_sees_no_error_while_its_bed_is_killed_stopped_and_restarted() {
    ride_out(Duration::ZERO, "--device-timeout 4", "&x-reconnect=1");
}

#[test]
#[ignore = "takes over two minutes: tests/run outages"]
fn outages_of_a_minute_pass_with_no_error_and_no_option() {
    ride_out(Duration::from_secs(65), "", "");
}

#[test]
fn a_server_that_is_late_at_the_start_is_waited_for() {
    let site = Site::new();
    let (mut first, mut daemon) = cached_server(&site, "", "");
    let data = daemon.make_dirty("disk", MIB);
    daemon.stop();
    first.process.kill();
    daemon.start_again();
    assert_eq!(daemon.state("disk"), "down");
    let _server = server(&site);
    daemon.wait_for_state("disk", "up");
    daemon.assert_starts_with("disk", &data);
}

#[test]
fn sigterm_ends_although_the_bed_is_stopped() {
    let site = Site::new();
    let (mut server, mut daemon) = cached_server(&site, "--device-timeout 3", "");
    server.process.signal(Signal::SIGSTOP);
    let data = noise(1, MIB);
    daemon.connect("disk").write_fua(0, &data).unwrap();
    let mut client = daemon.connect("disk");
    let miss = std::thread::spawn(move || client.read(48 * MIB, 4096));
    wait_until("the BED is stalled", || wait_kinds(&daemon) == ["stalled"]);
    daemon.stop();
    assert!(miss.join().unwrap().is_err());
    server.process.signal(Signal::SIGCONT);
    daemon.start_again();
    daemon.assert_starts_with("disk", &data);
}

#[test]
fn a_server_that_takes_one_connection_can_be_a_bed() {
    let site = Site::new();
    let (image, socket) = (site.write("bed", noise(2, MIB)), site.path("once.sock"));
    let mut command = std::process::Command::new("qemu-nbd");
    let _server = Process::spawn(command.args(["--format=raw", "--socket", &socket, &image]));
    wait_until("qemu-nbd listens", || std::fs::exists(&socket).unwrap());
    let daemon = Daemon::start(&site, "");
    daemon
        .admin(&format!("create disk --bed nbd+unix:///?socket={socket} --fed fed --fed-size 8M"));
    daemon.assert_starts_with("disk", &noise(2, MIB));
}
