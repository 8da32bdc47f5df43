//! The main job: a cached disk that real clients use.

use std::process::Command;

use nix::sys::resource::{Resource, getrlimit, setrlimit};

use crate::support::*;

fn a_file_system_survives_sigkill(io_engine: &str) {
    let site = Site::new();
    site.sparse("bed", 40 * MIB);
    let line = format!("--io-engine {io_engine} --bed bed --fed fed --fed-size 4M");
    let mut daemon = Daemon::start(&site, &line);
    assert_eq!(daemon.admvdisk("--json info").json()["io_engine"], io_engine);
    // Otherwise the copy would go around the cache, and the kill would test little.
    daemon.admin("modify disk --sequential-cutoff 0 --flusher none");
    let uri = daemon.uri("");

    let job = "--name=verify --ioengine=nbd --rw=randwrite --bsrange=512-64k --blockalign=512 \
               --size=16M --iodepth=16 --verify=crc32c --verify_fatal=1";
    let mut fio = Command::new("fio");
    run(fio.args(job.split_whitespace()).arg(format!("--uri={uri}")).current_dir(site.dir()))
        .succeeds();

    std::fs::create_dir(site.path("tree")).unwrap();
    for index in 0..50 {
        site.write(&format!("tree/{index}"), noise(index, index * 19 * KIB + index));
    }
    let image = site.sparse("image", 40 * MIB);
    tool("mke2fs", &["-q", "-t", "ext4", "-d", &site.path("tree"), &image]).succeeds();
    tool("nbdcopy", &["--flush", &image, &uri]).succeeds();
    assert!(daemon.count("disk", "dirty_buffers_count") > 0);

    daemon.crash_and_restart();
    let verdict = tool("qemu-img", &["compare", "-f", "raw", "-F", "raw", &image, &uri]).succeeds();
    assert!(verdict.contains("identical"), "{verdict}");
    tool("nbdcopy", &[&uri, &site.path("copy")]).succeeds();
    tool("e2fsck", &["-fn", &site.path("copy")]).succeeds();

    daemon.admin("flush disk");
    daemon.stop();
    assert!(site.read("bed") == site.read("image"), "a drained BED is usable alone");
}

#[test]
fn a_file_system_survives_sigkill_on_uring() {
    a_file_system_survives_sigkill("uring");
}

#[test]
fn a_file_system_survives_sigkill_on_threads() {
    a_file_system_survives_sigkill("threads");
}

#[test]
fn every_command_that_the_demo_prints_works_and_it_leaves_nothing_behind() {
    let site = Site::new();
    let scratch = site.dir().join("it's here");
    std::fs::create_dir(&scratch).unwrap();
    let output = std::fs::File::create(site.path("out")).unwrap();
    let mut demo = program("vdmcached");
    let mut demo = Process::spawn(quiet(demo.arg("--demo").env("TMPDIR", &scratch)).stdout(output));
    let printed = || String::from_utf8(site.read("out")).unwrap();
    wait_until("the demo has printed its commands", || {
        assert_eq!(demo.exited(), None);
        printed().contains("Ctrl-C")
    });
    let text = printed();
    let commands: Vec<_> = text.lines().filter(|line| line.starts_with("  ")).collect();
    assert_eq!(commands.len(), 5, "{text}");
    for command in commands {
        run(Command::new("sh").args(["-c", command]).current_dir(site.dir())).succeeds();
    }
    demo.signal(nix::sys::signal::SIGINT);
    assert_eq!(demo.wait().code(), Some(0));
    assert_eq!(scratch.read_dir().unwrap().count(), 0);
}

#[test]
fn sigterm_under_load_keeps_every_answered_write_and_does_not_drain() {
    let site = Site::new();
    site.sparse("bed", 4 * MIB);
    let mut daemon = Daemon::start(&site, "--bed bed --fed fed --fed-size 16M");
    daemon.admin("modify disk --flusher none --sequential-cutoff 0");
    let ledger = Ledger::new(4 * MIB);
    let mut load = Load::start(&daemon, "disk", &ledger, 4);
    load.advance(300);
    daemon.stop();
    for error in load.abandon() {
        assert!(matches!(error, NbdError::ESHUTDOWN | NbdError::Disconnected(_)), "{error:?}");
    }
    assert!(!daemon.nbd_path().exists() && !daemon.control_path().exists());
    daemon.start_again();
    assert!(daemon.count("disk", "dirty_buffers_count") > 0);
    ledger.verify(&daemon, "disk");
}

#[test]
fn an_idle_daemon_does_not_run() {
    let site = Site::new();
    site.sparse("bed", 4 * MIB);
    let daemon = Daemon::start(&site, "--bed bed --fed fed --fed-size 4M --metrics 127.0.0.1:0");
    daemon.admin("modify disk --write-back-delay 1");
    let mut client = daemon.connect("disk");
    client.write_fua(0, &noise(1, 64 * KIB)).unwrap();
    let activity = || {
        // The kernel's own io_uring workers wake on its schedule, not on ours.
        let ours = daemon.threads("status").into_iter().filter(|status| !status.contains("iou-"));
        let status: String = ours.collect();
        let lines = status
            .lines()
            .filter(|line| line.contains("ctxt_switches") || line.starts_with("State"));
        lines.map(String::from).collect::<Vec<_>>()
    };
    wait_until("no thread has woken for five seconds", || {
        let before = activity();
        std::thread::sleep(std::time::Duration::from_secs(5));
        before == activity() && !before.iter().any(|line| line.contains("running"))
    });
    assert_eq!(daemon.count("disk", "dirty_buffers_count"), 0);
}

#[test]
fn sigterm_cuts_a_long_drain_short_and_loses_nothing() {
    let site = Site::new();
    let line = "--filter=noparallel --filter=delay memory 64M delay-write=100ms";
    let server = Nbdkit::start(&site, "server", line);
    let mut daemon =
        Daemon::start(&site, &format!("--bed {} --fed fed --fed-size 32M", server.uri));
    daemon.admin("modify disk --flusher none");
    // Scattered, so that each is a write of its own and the drain needs minutes.
    let offsets = || (0..4096).map(|index| index * 16 * KIB);
    let mut client = daemon.connect("disk");
    for offset in offsets() {
        client.write(offset, &[5; 4096]).unwrap();
    }
    let mut flush = Process::spawn(quiet(&mut daemon.command("admvdisk", "flush disk")));
    wait_until("the drain shows", || {
        daemon.admvdisk("--json list disk").json()["progress"].is_object()
    });
    daemon.stop();
    assert_eq!(flush.wait().code(), Some(1));
    daemon.start_again();
    assert!(daemon.count("disk", "dirty_buffers_count") > 2048);
    let mut client = daemon.connect("disk");
    assert!(offsets().all(|offset| client.read(offset, 4 * KIB).unwrap() == [5; 4096]));
}

#[test]
fn a_thousand_connections_that_stall_neither_starve_others_nor_pass_the_memory_bound() {
    let (_, files_max) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, files_max, files_max).unwrap();
    let site = Site::new();
    site.write("config", "[limits]\ntotal_bytes = '128M'\nstall_seconds = 1\nclose_seconds = 1");
    site.sparse("bed", 40 * MIB);
    let mut daemon = Daemon::start(&site, "--config config --bed bed --fed fed --fed-size 4M");
    let mut clients: Vec<_> = (0..1000).map(|_| daemon.connect("disk")).collect();
    for pair in clients[..100].chunks_mut(2) {
        pair[0].ask_and_never_read(4 * MIB, 4 * MIB);
        pair[1].stall_in_a_write(4 * MIB, 4 * MIB);
    }
    let ledger = Ledger::new(4 * MIB);
    let mut load = Load::start(&daemon, "disk", &ledger, 2);
    load.advance(300);
    load.finish();
    let (mut client, largest) = (daemon.connect("disk"), noise(1, MIB).repeat(32));
    client.write(8 * MIB, &largest).unwrap();
    assert!(client.read(8 * MIB, 32 * MIB).unwrap() == largest);
    for client in clients[100..].iter_mut() {
        client.read(0, 512).unwrap();
    }
    let peak_bytes = daemon.memory_bytes("VmHWM");
    assert!(peak_bytes < 256 * MIB, "{peak_bytes}");
    daemon.stop();
    daemon.start_again();
    ledger.verify(&daemon, "disk");
}
