//! The command line's volume, the state directory and the socket files.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{UnixListener, UnixStream};

use crate::support::*;

const LINE: &str = "--bed bed --fed fed --fed-size 4M";

/// A daemon whose FED has the only copy of the returned data.
pub fn with_dirty_data(site: &Site) -> (Daemon, Vec<u8>) {
    site.sparse("bed", 8 * MIB);
    let daemon = Daemon::start(site, LINE);
    let data = daemon.make_dirty("disk", 256 * KIB);
    (daemon, data)
}

#[test]
fn the_same_line_restarts_the_volume_and_another_bed_is_refused() {
    let site = Site::new();
    let (mut daemon, data) = with_dirty_data(&site);
    daemon.stop();
    site.sparse("other", 8 * MIB);
    Launch::new(&site, "--bed other --fed fed")
        .fails_with(&format!("exists already on {}", site.path("bed")));

    std::os::unix::fs::symlink("bed", site.path("alias")).unwrap();
    let daemon = Daemon::start(&site, "--bed alias --fed ./fed --fed second --fed-size 2M");
    assert_eq!(daemon.stat("disk")["feds"].as_array().unwrap().len(), 2);
    daemon.assert_starts_with("disk", &data);
}

#[test]
fn the_same_line_restarts_a_volume_whose_cache_was_extracted_and_leaves_it_out() {
    let site = Site::new();
    let (mut daemon, data) = with_dirty_data(&site);
    daemon.admin("extract disk");
    daemon.stop();
    daemon.start_again();
    assert_eq!(daemon.stat("disk")["cached"], false);
    daemon.assert_starts_with("disk", &data);
}

#[test]
fn memory_devices_are_not_linked_again_at_each_start() {
    let site = Site::new();
    let mut daemon = Daemon::start(&site, "--bed mem:8M --fed mem:2M --fed mem:2048k");
    daemon.stop();
    daemon.start_again();
    assert_eq!(daemon.state("disk"), "up");
    assert_eq!(daemon.stat("disk")["feds"].as_array().unwrap().len(), 2);
}

#[test]
fn a_lost_state_directory_costs_no_dirty_data() {
    let site = Site::new();
    let (mut daemon, data) = with_dirty_data(&site);
    daemon.kill();
    fs::remove_dir_all(daemon.state_dir()).unwrap();
    daemon.start_again();
    daemon.assert_starts_with("disk", &data);
}

#[test]
fn a_volume_that_cannot_be_made_ends_the_daemon_and_leaves_no_half() {
    let site = Site::new();
    Launch::new(&site, LINE).fails_with(&site.path("bed"));
    site.sparse("bed", 8 * MIB);
    let precious = noise(1, 4 * MIB);
    site.write("precious", &precious);
    Launch::new(&site, "--bed bed --fed precious").fails_with("--force");
    assert!(site.read("precious") == precious);
    Launch::new(&site, "--bed bed --fed fed").fails_with(&site.path("fed"));
    Launch::new(&site, "--bed bed --fed bed").fails_with("in use");
    assert_eq!(Daemon::start(&site, "").admvdisk("--json list").json(), serde_json::json!([]));
}

#[test]
fn a_second_daemon_is_refused_the_devices_the_state_and_the_sockets() {
    let site = Site::new();
    let (mut first, data) = with_dirty_data(&site);
    let second = |line: &str| Launch::new(&site, line).named("second");
    second(LINE).fails_with("in use");
    site.sparse("other", 8 * MIB);
    second("--bed other --fed fed").fails_with("in use");
    second(&format!("--listen unix:{}", first.nbd_path().display())).fails_with("in use");
    run(program("vdmcached").arg("--state-dir").arg(first.state_dir()))
        .fails_with("another vdmcached");

    // Also when the second knows the volume from a state directory of its own.
    first.stop();
    fs::copy(first.state_dir().join("state"), site.path("second.state/state")).unwrap();
    first.start_again();
    second(LINE).fails_with("in use");
    first.assert_starts_with("disk", &data);
}

#[test]
fn a_damaged_or_newer_state_file_is_reported_and_kept() {
    let site = Site::new();
    let (mut daemon, data) = with_dirty_data(&site);
    daemon.stop();
    let path = daemon.state_dir().join("state");
    let good = fs::read_to_string(&path).unwrap();
    for (bad, words) in [
        (good.replace("8388608", "8388609"), "damaged"),
        (String::new(), "damaged"),
        (good.replace("vdmcache-state 1", "vdmcache-state 3"), "newer release"),
    ] {
        fs::write(&path, &bad).unwrap();
        Launch::new(&site, LINE).fails_with(words);
        assert_eq!(fs::read_to_string(&path).unwrap(), bad);
    }
    fs::write(&path, good).unwrap();
    daemon.start_again();
    daemon.assert_starts_with("disk", &data);
}

#[test]
fn a_change_that_cannot_be_saved_fails_and_is_not_saved_later() {
    let site = Site::new();
    let mut daemon = Daemon::start(&site, "--reactors 2 --name a --bed mem:1M");
    daemon.admin("create b --bed mem:1M");
    let obstacle = daemon.state_dir().join("state.new");
    fs::create_dir(&obstacle).unwrap();
    daemon.admvdisk("create ghost --bed mem:1M").fails_with("state file");
    fs::remove_dir(&obstacle).unwrap();
    daemon.admin("modify b --dirty-max 5");
    daemon.crash_and_restart();
    daemon.admvdisk("list ghost").fails_with("no volume");
}

#[test]
fn only_a_dead_socket_is_replaced() {
    let site = Site::new();
    let letter = site.write("letter", "dear");
    Launch::new(&site, "--listen unix:letter").fails_with("is no socket");
    assert_eq!(fs::read(letter).unwrap(), b"dear");
    Launch::new(&site, &format!("--listen unix:{}", "x".repeat(120))).fails_with("107 bytes");

    let listener = UnixListener::bind(site.path("taken")).unwrap();
    Launch::new(&site, "--listen unix:taken").fails_with("in use");
    UnixStream::connect(site.path("taken")).unwrap();
    drop(listener);
    let _daemon = Daemon::start(&site, "--listen unix:taken --bed mem:1M");
    assert_eq!(Client::connect(site.path("taken").as_ref(), "").unwrap().size_bytes, MIB);
}

#[test]
fn whoever_can_connect_is_served_on_a_first_start_and_after_a_crash() {
    let site = Site::new();
    site.sparse("bed", 8 * MIB);
    for _ in 0..2 {
        let mut daemon = Launch::new(&site, "--bed bed --fed fed --fed-size 64M").spawn();
        wait_until("the socket listens", || UnixStream::connect(daemon.nbd_path()).is_ok());
        daemon.connect("").write(0, &[1; 512]).unwrap();
        assert_eq!(
            daemon.count("disk", "write_miss_count") + daemon.count("disk", "write_hit_count"),
            1
        );
        daemon.kill();
        fs::remove_file(daemon.nbd_path()).unwrap();
    }
}

#[test]
fn files_are_private_and_sockets_default_to_the_state_directory() {
    let site = Site::new();
    site.sparse("bed", 8 * MIB);
    let mut command = program("vdmcached");
    command.args(["--state-dir", "a/b"]).args(LINE.split(' ')).current_dir(site.dir());
    let _daemon = Process::spawn(command.stderr(std::process::Stdio::null()));
    wait_until("it serves", || Client::connect(site.path("a/b/nbd.sock").as_ref(), "").is_ok());
    let mode = |name| fs::metadata(site.path(name)).unwrap().mode() & 0o7777;
    let names = ["a", "a/b", "a/b/state", "a/b/nbd.sock", "a/b/control.sock", "fed"];
    assert_eq!(names.map(mode), [0o755, 0o700, 0o600, 0o600, 0o666, 0o600]);
}

#[test]
fn the_service_generation_changes_just_when_answered_writes_may_be_lost() {
    let site = Site::new();
    let (mut daemon, _) = with_dirty_data(&site);
    let generation = |daemon: &Daemon| {
        daemon.admvdisk("--json info").json()["service_generation"].as_u64().unwrap()
    };
    let first = generation(&daemon);
    daemon.stop();
    Launch::new(&site, "--listen unix:bed").fails_with("is no socket");
    daemon.start_again();
    assert_eq!(generation(&daemon), first);

    daemon.kill();
    Launch::new(&site, "--listen unix:bed").fails_with("is no socket");
    daemon.start_again();
    let second = generation(&daemon);
    assert_ne!(second, first);

    daemon.admin("create ram --bed mem:1M");
    daemon.stop();
    daemon.start_again();
    assert_ne!(generation(&daemon), second);
}

#[test]
fn a_stop_that_cannot_make_writes_durable_says_so() {
    let site = Site::new();
    let mut server = Nbdkit::start(&site, "server", "memory 8M");
    let mut daemon = Daemon::start(&site, &format!("--bed {}", server.uri));
    let before = daemon.admvdisk("--json info").json()["service_generation"].clone();
    daemon.connect("disk").write(0, &[1; 512]).unwrap();
    server.process.signal(nix::sys::signal::SIGSTOP);
    daemon.process.signal(nix::sys::signal::SIGTERM);
    daemon.wait_for_log("signal again");
    assert_eq!(daemon.terminate().code(), Some(1));
    assert!(daemon.log().contains("may be lost"));
    server.process.signal(nix::sys::signal::SIGCONT);
    daemon.start_again();
    assert_ne!(daemon.admvdisk("--json info").json()["service_generation"], before);
}

#[test]
fn every_thread_is_an_io_flusher_and_the_file_limit_is_raised() {
    const PF_MEMALLOC_NOIO: u64 = 0x0008_0000;
    let site = Site::new();
    let (daemon, _) = with_dirty_data(&site);
    let process = format!("/proc/{}", daemon.process.id());
    let limits = fs::read_to_string(format!("{process}/limits")).unwrap();
    let files = limits.lines().find(|line| line.starts_with("Max open files")).unwrap();
    assert_eq!(files.split_whitespace().nth(3), files.split_whitespace().nth(4));
    assert!(daemon.log().contains("memory bound"));
    if daemon.log().contains("not an I/O flusher") {
        return eprintln!("skipped: this needs CAP_SYS_RESOURCE");
    }
    for stat in daemon.threads("stat") {
        let flags: u64 =
            stat.rsplit(") ").next().unwrap().split(' ').nth(6).unwrap().parse().unwrap();
        assert_ne!(flags & PF_MEMALLOC_NOIO, 0, "{stat}");
    }
}
