//! Changing a live volume under verified load, and staying warm.

use std::io::Write;
use std::ops::Range;
use std::process::Stdio;

use crate::support::*;

const LOADED_BYTES: u64 = 4 * MIB;
/// Above the load's part of the volume, so that its zeroes purge none of it.
const WARM: Range<u64> = 8 * MIB..10 * MIB;
const BLOCK: u64 = 4 * KIB;

/// A volume `disk` of 32 MiB with data in `WARM`.
fn start(site: &Site, feds: &str) -> Daemon {
    let mut image = vec![0; 32 * MIB as usize];
    image[WARM.start as usize..WARM.end as usize].copy_from_slice(&warm_data());
    site.write("bed", image);
    let daemon = Daemon::start(site, "");
    daemon.admin(&format!("create disk --bed bed {feds}"));
    daemon
}

fn warm_data() -> Vec<u8> {
    noise(1, WARM.end - WARM.start)
}

/// Reads a range from its end, so that nothing is read ahead. Returns its data and the share of hits.
fn read_backwards(daemon: &Daemon, volume: &str, range: Range<u64>) -> (Vec<u8>, f64) {
    let (mut client, before) = (daemon.connect(volume), daemon.count(volume, "read_hit_count"));
    let offsets = (range.start / BLOCK / 8..range.end / BLOCK / 8).rev().map(|at| at * 8 * BLOCK);
    let mut pieces: Vec<_> = offsets.map(|at| client.read(at, 8 * BLOCK).unwrap()).collect();
    pieces.reverse();
    let hits = daemon.count(volume, "read_hit_count") - before;
    (pieces.concat(), hits as f64 / ((range.end - range.start) / BLOCK) as f64)
}

#[track_caller]
fn assert_warm(daemon: &Daemon) {
    let (data, hit_share) = read_backwards(daemon, "disk", WARM);
    assert!(data == warm_data(), "the warm blocks hold other data");
    assert!(hit_share >= 0.95, "only {hit_share} of the warm blocks hit");
}

/// Runs `operation` while clients use the volume, and checks its data and warmth then and after a crash.
fn under_load(daemon: &mut Daemon, operation: impl FnOnce(&Daemon, &mut Load)) {
    let ledger = Ledger::new(LOADED_BYTES);
    let mut load = Load::start(daemon, "disk", &ledger, 3);
    load.advance(200);
    operation(daemon, &mut load);
    load.advance(200);
    load.finish();
    assert_warm(daemon);
    ledger.verify_image(&daemon.connect("disk").read(0, LOADED_BYTES).unwrap());
    daemon.connect("disk").flush().unwrap();
    daemon.crash_and_restart();
    assert_warm(daemon);
    ledger.verify(daemon, "disk");
}

fn start_warm(site: &Site, feds: &str) -> Daemon {
    let daemon = start(site, feds);
    read_backwards(&daemon, "disk", WARM);
    daemon
}

#[test]
fn a_volume_grows_by_grow_and_by_recover() {
    let site = Site::new();
    let mut daemon = start_warm(&site, "--fed fed --fed-size 16M");
    assert!(daemon.admin("grow disk").contains("already"));
    under_load(&mut daemon, |daemon, load| {
        let mut early = daemon.connect("disk");
        site.sparse("bed", 40 * MIB);
        load.advance(200);
        let report = daemon.admvdisk("--json grow disk").json();
        assert_eq!([&report["old_size_bytes"], &report["size_bytes"]], [32 * MIB, 40 * MIB]);
        early.write_fua(39 * MIB, &[7; 512]).unwrap();
        site.sparse("bed", 48 * MIB);
        daemon.admin("recover disk");
    });
    let mut client = daemon.connect("disk");
    assert_eq!(client.size_bytes, 48 * MIB);
    assert_eq!(client.read(39 * MIB, 512).unwrap(), [7; 512]);
}

#[test]
fn a_bed_that_grew_while_stopped_is_taken_up_with_the_dirty_data() {
    let site = Site::new();
    let (mut daemon, data) = crate::startup::with_dirty_data(&site);
    daemon.stop();
    site.sparse("bed", 12 * MIB);
    daemon.start_again();
    daemon.admin("grow disk");
    assert_eq!(daemon.connect("disk").size_bytes, 12 * MIB);
    daemon.assert_starts_with("disk", &data);
}

/// Freezes `disk` for a command that ends once it is given a line, or its input ends.
fn freeze(daemon: &Daemon, site: &Site) -> std::process::Child {
    let _ = std::fs::remove_file(site.path("began"));
    let mut command = daemon.command("admvdisk", "freeze disk -- sh -c");
    command.arg("touch began; read line").stdin(Stdio::piped()).stderr(Stdio::piped());
    let child = command.spawn().unwrap();
    wait_until("the command begins", || site.dir().join("began").exists());
    child
}

fn thaw(mut freezer: std::process::Child) -> std::process::Output {
    freezer.stdin.take().unwrap().write_all(b"\n").unwrap();
    freezer.wait_with_output().unwrap()
}

#[test]
fn a_frozen_bed_has_all_earlier_writes_and_no_later_ones() {
    let site = Site::new();
    let mut daemon = start_warm(&site, "--fed fed --fed-size 32M");
    under_load(&mut daemon, |daemon, _| {
        let (mut client, at) = (daemon.connect("disk"), 16 * MIB);
        let (before, after) = (noise(2, 64 * KIB), noise(3, MIB));
        client.write(at, &before).unwrap();
        let freezer = freeze(daemon, &site);
        let snapshot = site.read("bed");
        assert!(snapshot[at as usize..].starts_with(&before));
        assert!(daemon.admin("list").contains("frozen"));
        daemon.admvdisk("flush disk").fails_with("frozen");
        // A stream, which would otherwise go around the cache.
        for piece in 0..6 {
            client.write_fua(at + piece * MIB, &after).unwrap();
        }
        assert!(site.read("bed") == snapshot, "the frozen BED has changed");
        assert!(thaw(freezer).status.success());
        daemon.admin("flush disk");
        assert!(site.read("bed")[at as usize..].starts_with(&after));
    });
}

#[test]
fn freeze_passes_on_the_status_and_ends_with_admvdisk_or_the_daemon() {
    let site = Site::new();
    let mut daemon = start(&site, "--fed fed --fed-size 4M");
    let shell = |script| run(daemon.command("admvdisk", "--json freeze disk -- sh -c").arg(script));
    assert_eq!(shell("echo noise").json()["exit_status"], 0);
    assert_eq!(shell("exit 7").code, Some(7));
    assert_eq!(shell("kill -9 $$").code, Some(137));
    assert_eq!(daemon.admvdisk("freeze disk -- ./absent").code, Some(127));

    let mut freezer = freeze(&daemon, &site);
    let _input = freezer.stdin.take();
    freezer.kill().unwrap();
    freezer.wait().unwrap();
    wait_until("the freeze ends", || daemon.admvdisk("flush disk").code == Some(0));

    let freezer = freeze(&daemon, &site);
    daemon.stop();
    let ended = thaw(freezer);
    assert_eq!(ended.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&ended.stderr).contains("may have changed"));
}
