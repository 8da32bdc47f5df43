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
    // Or blocks that had been dropped would hit too.
    daemon.admin("modify disk --read-ahead off");
    daemon
}

fn warm_data() -> Vec<u8> {
    noise(1, WARM.end - WARM.start)
}

/// Reads a range from its end, so that it is no stream. Returns its data and the share of hits.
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

/// Reads most of the volume three times over, in no order that looks like a stream.
fn churn(daemon: &Daemon) {
    for _ in 0..3 {
        read_backwards(daemon, "disk", 12 * MIB..24 * MIB);
    }
}

#[test]
fn warm_loads_ranges_and_says_what_did_not_fit() {
    let site = Site::new();
    let mut daemon = start(&site, "--fed fed --fed-size 16M");
    let report = daemon.admvdisk("--json warm disk").json();
    let cached_bytes = report["cached_bytes"].as_u64().unwrap();
    assert_eq!(cached_bytes, daemon.count("disk", "total_buffers_count") * BLOCK);
    assert_eq!(report["missing"][0]["offset_bytes"], cached_bytes);
    assert!(report["message"].as_str().unwrap().contains("did not fit"));
    daemon.admvdisk("warm disk --range 31M+2M").fails_with("past the end");
    daemon.admvdisk("warm disk --file /proc/version").fails_with("not on a file system");

    daemon.admin("warm disk --range 16M+16M");
    under_load(&mut daemon, |daemon, _| {
        assert_eq!(
            daemon.admin("warm disk --range 8M+1M --range 9M+1M"),
            "Warmed 2 MiB of disk.\n"
        );
    });
}

#[test]
fn pins_outlast_churn_streams_and_restarts_until_they_are_removed() {
    let site = Site::new();
    let mut daemon = start(&site, "--fed fed --fed-size 8M");
    under_load(&mut daemon, |daemon, _| {
        daemon.admin("warm disk --range 8M+2M --pin");
        churn(daemon);
    });
    churn(&daemon);
    assert_warm(&daemon);
    let mut client = daemon.connect("disk");
    for piece in 4..8 {
        client.write(piece * MIB, &[0; MIB as usize]).unwrap();
    }
    client.write(WARM.start, &warm_data()).unwrap();
    assert_warm(&daemon);
    assert!(daemon.admin("list disk").contains("pinned: 2 MiB"));

    let report = daemon.admvdisk("--json warm disk --range 24M+4M --pin").json();
    let limit_bytes = report["pin_limit_bytes"].as_u64().unwrap();
    assert_eq!(limit_bytes / BLOCK, daemon.count("disk", "total_buffers_count") / 2);
    assert_eq!(report["pinned_bytes"], limit_bytes - 2 * MIB);
    assert_eq!(daemon.admvdisk("--json unpin disk --range 24M+8M").json()["pinned_bytes"], 2 * MIB);

    // A FED in RAM starts empty, so its pins must be loaded again.
    daemon.admin("replace disk --fed fed --with mem:8M");
    daemon.crash_and_restart();
    wait_until("the pins are loaded", || daemon.count("disk", "allocated_buffers_count") >= 512);
    assert_warm(&daemon);
    daemon.admin("unpin disk");
    daemon.admin("warm disk --range 12M+20M");
    assert!(read_backwards(&daemon, "disk", WARM).1 < 0.5);
}

fn feds(daemon: &Daemon, site: &Site, volume: &str) -> Vec<String> {
    let listing = daemon.admvdisk(&format!("--json list {volume}")).json();
    let children = listing["children"].as_array().unwrap().iter().skip(1);
    let name = |child: &serde_json::Value| {
        assert_eq!(child["status"], "present");
        child["device"].as_str().unwrap().replace(&site.path(""), "")
    };
    children.map(name).collect()
}

#[test]
fn a_shared_and_mirrored_fed_is_replaced_and_resized() {
    let site = Site::new();
    let mut daemon = start_warm(&site, "--fed fed --fed-size 16M");
    daemon.admin("link disk --fed fed --mirror mirror");
    daemon.admin(&format!("create other --bed {} --fed fed", site.sparse("other", 4 * MIB)));
    let data = daemon.make_dirty("other", MIB);
    under_load(&mut daemon, |daemon, load| {
        daemon.admin("replace disk --fed fed --with new");
        load.advance(100);
        daemon.admin("replace disk --fed new --with new --size 24M");
    });
    assert_eq!(
        [feds(&daemon, &site, "disk"), feds(&daemon, &site, "other")],
        [["new", "mirror"]; 2]
    );
    assert!(daemon.count("disk", "total_buffers_count") * BLOCK > 16 * MIB);
    assert!(!site.dir().join("new.moving").exists());
    assert!(read_backwards(&daemon, "other", 0..MIB) == (data, 1.0));
    daemon.admvdisk("replace disk --fed new --with new").fails_with("--size");
    daemon.admvdisk("replace disk --fed new --with other").fails_with("in use");
}

#[test]
fn links_and_unlinks_take_the_blocks_along() {
    let site = Site::new();
    let mut daemon = start_warm(&site, "--fed fed --fed-size 16M");
    under_load(&mut daemon, |daemon, load| {
        for operation in [
            "link disk --fed second --size 16M",
            "link disk --fed coarse --size 32M --block-size 128K",
            "unlink disk --fed fed",
            "unlink disk --fed coarse",
        ] {
            daemon.admin(operation);
            load.advance(50);
        }
    });
}

#[test]
fn files_of_a_mounted_file_system_are_pinned() {
    let site = Site::new();
    let image = site.sparse("bed", 32 * MIB);
    if !is_root() || !std::path::Path::new("/dev/loop-control").exists() {
        return eprintln!("skipped: mounting a loop device needs root");
    }
    std::fs::create_dir_all(site.path("files/deep")).unwrap();
    site.write("files/deep/index", warm_data());
    site.write("files/cold", noise(5, MIB));
    tool("mkfs.ext4", &["-q", "-b", "4096", "-d", &site.path("files"), &image]).succeeds();
    // A copy has the same size and layout, and stands for a device that some client made of the volume.
    let contents = site.read("bed");
    let copy = site.write("copy", &contents);
    let daemon = Daemon::start(&site, "--bed bed --fed fed --fed-size 16M");
    let script = "mount -o loop,ro \"$1\" files && \"$2\" --json warm disk --file files/deep --pin";
    let mut command = std::process::Command::new("unshare");
    command.args(["-m", "sh", "-c", script, "sh", &copy]).arg(program("admvdisk").get_program());
    let outcome = run(command.env("VDM_CONTROL", daemon.control_path()).current_dir(site.dir()));
    if outcome.stderr.contains("mount:") || outcome.stderr.contains("unshare:") {
        return eprintln!("skipped: {}", outcome.stderr);
    }
    assert_eq!(outcome.json()["cached_bytes"], 2 * MIB);
    let listing = daemon.admvdisk("--json list disk").json();
    let bytes_at = |range: &serde_json::Value| {
        let [start, length] =
            ["offset_bytes", "length_bytes"].map(|field| range[field].as_u64().unwrap() as usize);
        &contents[start..start + length]
    };
    let pinned: Vec<_> =
        listing["pins"]["ranges"].as_array().unwrap().iter().map(bytes_at).collect();
    assert!(pinned.concat() == warm_data(), "other blocks than the file's are pinned");
}
