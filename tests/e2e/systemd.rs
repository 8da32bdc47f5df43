//! The daemon's side of systemd's protocols.

use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixListener;
use std::process::Command;

use nix::sys::signal::{SIGCONT, SIGSTOP, SIGTERM};

use crate::support::*;

/// Holds a process's first reactor thread still, as a debugger does, until it is killed.
const FREEZE: &str = "
import ctypes, glob, os, signal, sys
SEIZE, INTERRUPT, WALL = 0x4206, 0x4207, 0x40000000
names = glob.glob(f'/proc/{sys.argv[1]}/task/*/comm')
thread = next(int(name.split('/')[4]) for name in names if open(name).read() == 'reactor-0\\n')
for request in SEIZE, INTERRUPT:
    assert ctypes.CDLL(None).ptrace(request, thread, None, None) == 0
os.waitpid(thread, WALL)
signal.pause()
";

fn feedings(daemon: &Daemon) -> usize {
    daemon.notifications().iter().filter(|line| *line == "WATCHDOG=1").count()
}

#[test]
fn the_watchdog_starves_while_one_reactor_is_stuck() {
    if !is_root() {
        return;
    }
    let site = Site::new();
    let launch = Launch::new(&site, "--reactors 2 --bed mem:1M");
    let daemon = launch.env("WATCHDOG_USEC", "150000").start();
    daemon.admin("create other --bed mem:1M");
    let id = daemon.process.id().to_string();
    let mut debugger = Process::spawn(Command::new("/usr/bin/python3").args(["-c", FREEZE, &id]));
    wait_until("the reactor is held", || {
        assert_eq!(debugger.exited(), None);
        daemon.threads("status").iter().any(|status| status.contains("tracing stop"))
    });
    let mut fed = 0;
    wait_until("the feeding stops while the other threads go on", || {
        fed = feedings(&daemon);
        std::thread::sleep(std::time::Duration::from_secs(1));
        daemon.state("other") == "up" && feedings(&daemon) == fed
    });
    debugger.kill();
    wait_until("the feeding resumes", || feedings(&daemon) > fed);
}

#[test]
fn it_announces_each_stage_and_feeds_the_watchdog() {
    let site = Site::new();
    let mut daemon = Launch::new(&site, "--bed mem:1M").env("WATCHDOG_USEC", "300000").start();
    wait_until("the watchdog has been fed thrice", || feedings(&daemon) >= 3);
    daemon.reload("reloaded");
    daemon.stop();
    wait_until("it says that it stops", || daemon.has_notified("STOPPING=1"));
    let mut stages = daemon.notifications();
    assert!(stages.iter().any(|line| line.starts_with("MONOTONIC_USEC=")));
    stages.retain(|line| line.ends_with("=1") && line != "WATCHDOG=1");
    assert_eq!(stages, ["READY=1", "RELOADING=1", "READY=1", "STOPPING=1"]);
}

/// A daemon that restarts after a crash, and its dirty data, on a FED that awaits SIGCONT.
fn stuck_in_recovery(site: &Site) -> (Nbdkit, Daemon, Vec<u8>) {
    site.sparse("bed", 8 * MIB);
    let mut fed = Nbdkit::start(site, "server", "memory 4M");
    let launch = Launch::new(site, &format!("--bed bed --fed {}", fed.uri));
    let data = launch.clone().start().make_dirty("disk", 64 * KIB);
    fed.process.signal(SIGSTOP);
    (fed, launch.spawn(), data)
}

#[test]
fn during_recovery_it_reports_progress_answers_control_and_makes_clients_wait() {
    let site = Site::new();
    let (mut fed, mut daemon, data) = stuck_in_recovery(&site);
    let said = |start| daemon.notifications().iter().any(|line| line.starts_with(start));
    wait_until("it reports", || said("STATUS=recovering disk") && said("EXTEND_TIMEOUT_USEC="));
    assert_eq!(daemon.state("disk"), "recovering");
    assert!(!daemon.has_notified("READY=1"));
    std::thread::scope(|scope| {
        scope.spawn(|| daemon.assert_starts_with("disk", &data));
        daemon.state("disk");
        fed.process.signal(SIGCONT);
    });
    daemon.wait_until_ready();
}

/// Passes two listeners as systemd does, and sends the log to the site's file `journal`.
fn activate(site: &Site, listeners: &[UnixListener; 2], names: &str) -> Process {
    let [first, second] =
        listeners.each_ref().map(|listener| OwnedFd::from(listener.try_clone().unwrap()));
    let journal = std::fs::File::create(site.path("journal")).unwrap();
    let identity = journal.metadata().map(|file| format!("{}:{}", file.dev(), file.ino())).unwrap();
    let script = r#"exec 3<&0 4<&1 <&- >&2; LISTEN_PID=$$ exec "$@" </dev/null"#;
    let mut shell = Command::new("sh");
    shell.args(["-c", script, "sh"]).arg(program("vdmcached").get_program());
    shell.args(["--state-dir", "state", "--bed", "bed"]).current_dir(site.dir());
    shell.envs([("LISTEN_FDS", "2"), ("LISTEN_FDNAMES", names), ("JOURNAL_STREAM", &identity)]);
    Process::from(shell.stdin(first).stdout(second).stderr(journal).spawn().unwrap())
}

#[test]
fn activated_sockets_are_served_and_outlast_a_restart() {
    let site = Site::new();
    site.sparse("bed", MIB);
    let (control, nbd) = (site.path("control"), site.path("nbd"));
    let listeners = [&control, &nbd].map(|path| UnixListener::bind(path).unwrap());
    for _ in 0..2 {
        std::thread::scope(|scope| {
            let early = scope.spawn(|| Client::connect(nbd.as_ref(), "disk").unwrap().size_bytes);
            let mut daemon = activate(&site, &listeners, "control:nbd");
            assert_eq!(early.join().unwrap(), MIB);
            let info =
                run(program("admvdisk").args(["--control", &control, "--json", "info"])).json();
            assert_eq!(info["listeners"], serde_json::json!([format!("unix:{nbd}")]));
            daemon.signal(SIGTERM);
            assert!(daemon.wait().success());
        });
    }
    let journal = || String::from_utf8(site.read("journal")).unwrap();
    assert!(journal().lines().all(|line| line.starts_with("<6>")), "{}", journal());

    assert_eq!(activate(&site, &listeners, "control:web").wait().code(), Some(1));
    assert!(journal().contains("<3>systemd passed a socket named \"web\""), "{}", journal());
}

#[test]
fn a_stop_during_recovery_loses_nothing() {
    let site = Site::new();
    let (mut fed, mut daemon, data) = stuck_in_recovery(&site);
    wait_until("it recovers", || daemon.vdmstat("--json disk").stdout.contains("recovering"));
    daemon.process.signal(SIGTERM);
    daemon.wait_for_log("stopping");
    fed.process.signal(SIGCONT);
    assert!(daemon.process.wait().success());
    daemon.start_again();
    daemon.assert_starts_with("disk", &data);
}
