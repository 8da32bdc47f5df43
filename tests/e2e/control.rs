//! The control socket: privileges, limits, bad packets and long operations.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::libc;
use nix::sys::signal::{SIGCONT, SIGSTOP};
use vdm_protocol::client;
use vdm_protocol::control::{REPLY_BYTES_MAX, Request, StatsFlags, socket};

use crate::support::*;

const NOBODY: u32 = 65534;

/// Runs a copy of one of our programs, since other users may not reach the build directory.
fn as_nobody(site: &Site, name: &str) -> Command {
    let copy = site.path(name);
    if !std::fs::exists(&copy).unwrap() {
        // By another process: were the file open here, other tests' children would make it busy.
        run(Command::new("cp").arg(program(name).get_program()).arg(&copy)).succeeds();
    }
    let mut command = Command::new(copy);
    command.uid(NOBODY).gid(NOBODY).current_dir(site.dir()).env_clear();
    command
}

#[test]
fn anyone_reads_but_only_administrators_change_or_reset() {
    if !is_root() {
        return;
    }
    let site = Site::new();
    let (daemon, _) = crate::startup::with_dirty_data(&site);
    let stranger = |name, line: &str| {
        run(as_nobody(&site, name).env("VDM_CONTROL", daemon.control_path()).args(line.split(' ')))
    };
    assert!(stranger("admvdisk", "list disk").succeeds().contains("write-back"));
    assert_eq!(stranger("vdmstat", "--json disk").json()["state"], "up");
    stranger("vdmstat", "--reset disk").fails_with("only root");
    for line in [
        "flush disk",
        "remove disk",
        "modify disk --flusher cycle",
        "create x --bed bed",
        "unlink disk --fed fed --discard-dirty",
        "trace disk --stop",
    ] {
        stranger("admvdisk", line).fails_with("only root");
    }
    run(Command::new("nbdinfo").arg(daemon.uri("disk")).uid(NOBODY).gid(NOBODY))
        .fails_with("Permission denied");

    assert!(daemon.vdmstat("--json --reset disk").json()["write_count"].as_u64() > Some(0));
    assert_eq!(daemon.count("disk", "write_count"), 0);
}

#[test]
fn an_ordinary_user_runs_and_administers_a_daemon_with_no_paths_given() {
    if !is_root() {
        return;
    }
    let site = Site::new();
    let home = site.path("home");
    std::fs::create_dir(&home).unwrap();
    std::os::unix::fs::chown(&home, Some(NOBODY), Some(NOBODY)).unwrap();
    let mut daemon = Process::spawn(quiet(as_nobody(&site, "vdmcached").env("HOME", &home)));
    let socket = format!("{home}/.local/state/vdmcache/control.sock");
    wait_until("it listens", || UnixStream::connect(&socket).is_ok());
    run(as_nobody(&site, "admvdisk").env("HOME", &home).args(["create", "a", "--bed", "mem:1M"]))
        .succeeds();
    run(program("admvdisk").args(["--control", &socket, "remove", "a"])).succeeds();
    daemon.signal(nix::sys::signal::SIGTERM);
    assert!(daemon.wait().success());
}

fn errno_of(stream: &mut UnixStream, packet: &[u8]) -> i32 {
    stream.write_all(packet).unwrap();
    socket::receive(stream, REPLY_BYTES_MAX).unwrap().header.errno
}

#[test]
fn bad_packets_get_their_errno_and_harm_nobody() {
    let site = Site::new();
    let daemon = Daemon::start(&site, "--bed mem:1M");
    let connect = || UnixStream::connect(daemon.control_path()).unwrap();
    let info = Request::Info {}.encode();
    let changed = |index: usize, byte| {
        let mut packet = info.clone();
        packet[index] = byte;
        packet
    };
    for (packet, errno) in [
        (changed(0, b'x'), libc::EPROTO),
        (changed(4, 9), libc::EPROTONOSUPPORT),
        (changed(15, 1), libc::EMSGSIZE),
    ] {
        let mut stream = connect();
        assert_eq!(errno_of(&mut stream, &packet), errno);
        assert!(!matches!(stream.read(&mut [0]), Ok(1)));
    }
    let mut stream = connect();
    let name = "disk".parse().unwrap();
    let no_file = Request::TraceStart { name, bytes_max: None, seconds_max: None }.encode();
    for (packet, errno) in [
        (changed(7, 9), libc::ENOTTY),
        (changed(16, 0xff), libc::EINVAL),
        (no_file, libc::EBADF),
        (info.clone(), 0),
    ] {
        assert_eq!(errno_of(&mut stream, &packet), errno);
    }
}

#[test]
fn the_packets_that_no_command_shows_are_answered() {
    let site = Site::new();
    let (daemon, _) = crate::startup::with_dirty_data(&site);
    daemon.admin("link disk --fed second --size 2M");
    daemon.connect("disk").write(0, &noise(1, MIB)).unwrap();
    let mut client = client::Client::connect(daemon.control_path()).unwrap();
    let name = "disk".parse().unwrap();
    assert_eq!(client.size(&name).unwrap().total_sectors, 8 * MIB / 512);
    assert_eq!(client.usage(&name).unwrap().writes.bytes, MIB + 256 * KIB);
    let mut fed_stats = |fed, flags| client.fed_stats(&name, Some(site.path(fed)), flags);
    assert!(fed_stats("fed", StatsFlags::Reset).unwrap()[0].write_count > 0);
    assert_eq!(fed_stats("fed", StatsFlags::Return).unwrap()[0].write_count, 0);
    assert!(fed_stats("second", StatsFlags::Return).unwrap()[0].write_count > 0);
    assert_eq!(fed_stats("bed", StatsFlags::Return).unwrap_err().errno(), Some(libc::ENXIO));
    assert_eq!(client.size(&"absent".parse().unwrap()).unwrap_err().errno(), Some(libc::ENOENT));
}

#[test]
fn connections_are_limited_and_stalled_ones_are_closed() {
    let site = Site::new();
    site.write("config", "[control_limits]\nconnections = 2\nstall_seconds = 3600");
    let mut daemon = Daemon::start(&site, "--config config");
    let connect = || UnixStream::connect(site.path("daemon.control")).unwrap();
    let held = [connect(), connect()];
    daemon.admvdisk("list").fails_with("limit of 2");
    drop(held);

    site.write("config", "[control_limits]\nstall_seconds = 1");
    daemon.reload("reloaded");
    let mut stalled = connect();
    stalled.write_all(b"VDM").unwrap();
    stalled.set_read_timeout(Some(PATIENCE)).unwrap();
    assert_eq!(stalled.read(&mut [0]).unwrap(), 0);
}

#[test]
fn a_drain_blocks_no_request_and_outlives_its_client() {
    let site = Site::new();
    site.sparse("bed", 8 * MIB);
    let mut server = Nbdkit::start(&site, "server", "file bed");
    let daemon =
        Daemon::start(&site, &format!("--reactors 1 --bed {} --fed fed --fed-size 4M", server.uri));
    let data = daemon.make_dirty("disk", MIB);
    server.process.signal(SIGSTOP);
    let mut unlink =
        Process::spawn(quiet(&mut daemon.command("admvdisk", "unlink disk --fed fed")));
    wait_until("the drain shows", || {
        daemon.admvdisk("--json list disk").json()["progress"].is_object()
    });
    daemon.admin("create other --bed mem:4M --fed mem:2M");
    daemon.admin("flush other");
    daemon.admvdisk("create disk --bed mem:1M").fails_with("exists already");
    assert_eq!(unlink.exited(), None);

    unlink.kill();
    server.process.signal(SIGCONT);
    wait_until("the FED is unlinked", || daemon.stat("disk")["feds"] == serde_json::json!([]));
    assert!(site.read("bed").starts_with(&data));
}

#[test]
fn names_and_paths_cannot_forge_a_log_line() {
    let site = Site::new();
    let daemon = Daemon::start(&site, "--log-level debug");
    let forgery = "x\n2026-01-01T00:00:00Z ERROR forged\x1b[2J\u{202e}";
    assert!(Client::connect(&daemon.nbd_path(), forgery).is_err());
    let mut client = client::Client::connect(daemon.control_path()).unwrap();
    for bed in [forgery, "/absent/\u{202e}\u{2028}forged"] {
        assert!(client.create(&"a".parse().unwrap(), bed, true, false).is_err());
    }
    assert_eq!(daemon.admvdisk("create ../a --bed mem:1M").code, Some(2));
    let log = daemon.log();
    assert!(log.contains("forged") && !log.contains(['\x1b', '\u{202e}', '\u{2028}']), "{log}");
    assert!(!log.lines().any(|line| line.starts_with("2026-01-01T00:00:00Z")), "{log}");
}
