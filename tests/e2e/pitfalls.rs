//! Situations in which other caches have lost data or trapped their users.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

use crate::startup::with_dirty_data;
use crate::support::*;

#[track_caller]
pub fn why_down(daemon: &Daemon, volume: &str) -> String {
    assert_eq!(daemon.state(volume), "down");
    let Err(NbdError::Refused(_)) = Client::connect(&daemon.nbd_path(), volume) else {
        panic!("{volume} is down, but takes clients");
    };
    daemon.stat(volume)["state_reason"].as_str().unwrap().into()
}

pub fn overwrite(site: &Site, name: &str, offset: u64, data: &[u8]) {
    File::options().write(true).open(site.path(name)).unwrap().write_all_at(data, offset).unwrap();
}

#[test]
fn after_a_crash_only_what_was_dirty_is_written_back_and_the_rest_hits() {
    let site = Site::new();
    site.write("bed", noise(1, 6 * MIB));
    let mut daemon = Daemon::start(&site, "--bed bed --fed fed --fed-size 8M");
    daemon.admin("modify disk --sequential-cutoff 0");
    daemon.connect("disk").read_all().unwrap();
    wait_until("the fills end", || daemon.count("disk", "allocated_buffers_count") == 1536);
    daemon.make_dirty("disk", 64 * KIB);
    daemon.crash_and_restart();
    daemon.admin("flush disk");
    daemon.connect("disk").read_all().unwrap();
    let counts = ["bed_write_count", "read_hit_count", "read_miss_count"];
    assert_eq!(counts.map(|field| daemon.count("disk", field)), [16, 1536, 0]);
}

#[test]
fn unlinking_a_clean_cache_writes_nothing_to_the_bed() {
    let site = Site::new();
    site.sparse("bed", 4 * MIB);
    let daemon = Daemon::start(&site, "--bed bed --fed fed --fed-size 4M");
    daemon.connect("disk").read(0, MIB).unwrap();
    daemon.admin("unlink disk --fed fed");
    assert_eq!(fs::metadata(site.path("bed")).unwrap().blocks(), 0);
}

#[test]
fn unlink_names_a_range_that_cannot_be_written_and_loses_nothing() {
    let site = Site::new();
    site.sparse("bed", 4 * MIB);
    let mut server =
        Nbdkit::start(&site, "server", "--filter=protect file bed protect=65536-69631");
    let mut daemon = Daemon::start(&site, &format!("--bed {} --fed fed --fed-size 4M", server.uri));
    daemon.admin("modify disk --flusher none");
    let mut client = daemon.connect("disk");
    for offset in [0, 64 * KIB, MIB] {
        client.write_fua(offset, &[9; 4096]).unwrap();
    }
    daemon.admvdisk("unlink disk --fed fed").fails_with("65536..69632");
    daemon.kill();
    server.process.kill();
    let _server = Nbdkit::start(&site, "server", "file bed");
    daemon.start_again();
    daemon.admin("unlink disk --fed fed");
    assert_eq!(site.read("bed").iter().filter(|&&byte| byte == 9).count(), 3 * 4096);
}

#[test]
fn a_fed_that_is_gone_keeps_the_volume_down_until_its_data_is_given_up() {
    let site = Site::new();
    let (mut daemon, _) = with_dirty_data(&site);
    daemon.kill();
    fs::remove_file(site.path("fed")).unwrap();
    daemon.start_again();
    assert!(why_down(&daemon, "disk").contains("--discard-dirty"));
    assert!(!fs::exists(site.path("fed")).unwrap());
    daemon.admvdisk("unlink disk --fed fed").fails_with("--discard-dirty");
    assert!(daemon.admin("unlink disk --fed fed --discard-dirty").contains("LOST"));
    daemon.assert_starts_with("disk", &[0; 4096]);
}

#[test]
fn a_bed_changed_under_dirty_data_is_refused() {
    let site = Site::new();
    let (mut daemon, data) = with_dirty_data(&site);
    daemon.stop();
    overwrite(&site, "bed", 4 * MIB, b"fsck was here");
    daemon.start_again();
    assert!(why_down(&daemon, "disk").contains("--force"));
    daemon.admvdisk("recover disk").fails_with("--force");
    daemon.admin("recover disk --force");
    daemon.assert_starts_with("disk", &data);
}

#[test]
fn a_bed_changed_under_a_clean_cache_is_read_afresh() {
    let site = Site::new();
    let (mut daemon, _) = with_dirty_data(&site);
    daemon.admin("flush disk");
    daemon.stop();
    overwrite(&site, "bed", 0, b"new");
    daemon.start_again();
    daemon.assert_starts_with("disk", b"new");
}

#[test]
fn a_bed_resized_while_stopped_is_reported_with_both_sizes() {
    let site = Site::new();
    let (mut daemon, _) = with_dirty_data(&site);
    daemon.stop();
    site.sparse("bed", 12 * MIB);
    daemon.start_again();
    let reason = why_down(&daemon, "disk");
    assert!(
        ["8388608", "12582912", "admvdisk"].iter().all(|word| reason.contains(word)),
        "{reason}"
    );
}

#[test]
fn missing_busy_or_swapped_beds_await_recovery_while_other_volumes_run() {
    let site = Site::new();
    let mut daemon = Daemon::start(&site, "");
    let data = ["a", "b", "c"].map(|name| {
        daemon.admin(&format!(
            "create {name} --bed {} --fed fed --fed-size 4M",
            site.sparse(name, 4 * MIB)
        ));
        daemon.make_dirty(name, 64 * KIB)
    });
    let swap =
        || [("a", "spare"), ("b", "a"), ("spare", "b")].map(|(from, to)| site.rename(from, to));
    let outage = |daemon: &mut Daemon, down: &[&str], mend: &mut dyn FnMut()| {
        daemon.start_again();
        for name in down.iter() {
            why_down(daemon, name);
        }
        daemon.assert_starts_with("c", &data[2]);
        let fed = &daemon.stat("c")["feds"][0];
        assert_eq!(fed["buffer_nodes_awaiting_recovery_count"], 16 * down.len());
        mend();
        for name in down.iter() {
            daemon.admin(&format!("recover {name}"));
        }
        daemon.assert_starts_with("a", &data[0]);
        daemon.assert_starts_with("b", &data[1]);
        daemon.kill();
    };
    daemon.kill();
    site.rename("a", "away");
    outage(&mut daemon, &["a"], &mut || site.rename("away", "a"));
    let mut holder = Launch::new(&site, "--bed a --name holder").named("holder").start();
    outage(&mut daemon, &["a"], &mut || holder.stop());
    swap();
    outage(&mut daemon, &["a", "b"], &mut || _ = swap());
}

#[test]
fn a_new_volume_never_shows_a_removed_ones_data() {
    let site = Site::new();
    let mut daemon = Daemon::start(&site, "--name keeper --bed mem:1M --fed fed --fed-size 4M");
    for (bed, removal) in
        [("one", "remove a --discard-dirty"), ("two", "remove a"), ("three", "list")]
    {
        daemon.admin(&format!("create a --bed {} --fed fed", site.sparse(bed, MIB)));
        daemon.crash_and_restart();
        assert!(daemon.connect("a").read_all().unwrap().iter().all(|&byte| byte == 0));
        daemon.make_dirty("a", 256 * KIB);
        wait_until("the client has left", || daemon.admvdisk(removal).code == Some(0));
    }
}

#[test]
fn a_bed_that_fails_or_shrinks_gives_eio_and_nothing_bad_is_cached() {
    let site = Site::new();
    let contents = noise(1, 4 * MIB);
    site.write("bed", &contents);
    let line = format!(
        "--filter=error file bed error-pread-rate=1 error-pread-file={}",
        site.path("fail")
    );
    let server = Nbdkit::start(&site, "server", &line);
    let daemon = Daemon::start(&site, &format!("--bed {} --fed fed --fed-size 2M", server.uri));
    site.write("fail", "");
    assert_eq!(daemon.connect("disk").read(0, 4 * KIB), Err(NbdError::EIO));
    fs::remove_file(site.path("fail")).unwrap();
    daemon.assert_starts_with("disk", &contents[..4096]);

    site.write("local", &contents);
    daemon.admin("create local --bed local --fed fed");
    site.sparse("local", MIB + 512);
    for _ in 0..2 {
        assert_eq!(daemon.connect("local").read(MIB, 4 * KIB), Err(NbdError::EIO));
    }
}

#[test]
fn the_last_of_write_zero_and_write_wins_around_a_slow_write_back_and_a_crash() {
    let site = Site::new();
    let server = Nbdkit::start(&site, "server", "--filter=delay memory 4M delay-write=300ms");
    let mut daemon = Daemon::start(&site, &format!("--bed {} --fed fed --fed-size 2M", server.uri));
    daemon.admin("modify disk --async-flush-on-all-writes on");
    let mut client = daemon.connect("disk");
    client.write_fua(0, &[1; 3 * 4096]).unwrap();
    client.trim(0, 4 * KIB).unwrap();
    client.zero(4 * KIB, 8 * KIB).unwrap();
    client.write(0, &[2; 2 * 4096]).unwrap();
    client.flush().unwrap();
    daemon.crash_and_restart();
    let expected = [[2; 4096], [2; 4096], [0; 4096]].concat();
    daemon.assert_starts_with("disk", &expected);
    daemon.admin("extract disk");
    daemon.assert_starts_with("disk", &expected);
}

#[test]
fn a_fed_file_is_allocated_when_it_is_linked() {
    let site = Site::new();
    site.sparse("sparse", 16 * MIB);
    let _daemon = Daemon::start(&site, "--bed mem:1M --fed sparse --fed new --fed-size 16M");
    for name in ["sparse", "new"] {
        assert!(fs::metadata(site.path(name)).unwrap().blocks() * 512 >= 16 * MIB, "{name}");
    }
}

#[test]
fn a_full_bed_keeps_the_data_dirty_until_there_is_room() {
    let site = Site::new();
    site.sparse("bed", 4 * MIB);
    let full = site.path("full");
    let line = format!(
        "--filter=error file bed error=ENOSPC error-pwrite-rate=1 error-pwrite-file={full}"
    );
    let server = Nbdkit::start(&site, "server", &line);
    let daemon = Daemon::start(&site, &format!("--bed {} --fed fed --fed-size 4M", server.uri));
    let data = daemon.make_dirty("disk", 256 * KIB);
    site.write("full", "");
    daemon.admvdisk("flush disk").fails_with("stays in the cache");
    assert_eq!(
        (daemon.state("disk"), daemon.count("disk", "dirty_bytes")),
        ("up".into(), 256 * KIB)
    );
    assert!(daemon.admin("list").contains("retried"));
    fs::remove_file(full).unwrap();
    daemon.admin("recover disk");
    daemon.admin("flush disk");
    assert!(site.read("bed").starts_with(&data));
}

/// A small tmpfs, unmounted when dropped.
struct Mount(String);

impl Drop for Mount {
    fn drop(&mut self) {
        tool("umount", &["--lazy", &self.0]);
    }
}

#[test]
fn a_file_system_that_fills_stops_its_sparse_bed_but_not_its_fed() {
    let site = Site::new();
    let mount = Mount(site.path("small"));
    fs::create_dir(&mount.0).unwrap();
    if tool("mount", &["-t", "tmpfs", "-o", "size=8M", "tmpfs", &mount.0]).code != Some(0) {
        return eprintln!("skipped: this user cannot mount file systems here");
    }
    site.sparse("small/bed", 64 * MIB);
    let mut daemon = Daemon::start(&site, "--bed small/bed --fed small/fed --fed-size 4M");
    fs::write(site.path("small/filler"), vec![0; 8 * MIB as usize]).unwrap_err();
    let data = daemon.make_dirty("disk", MIB);
    daemon.admvdisk("flush disk").fails_with("No space left");
    assert_eq!(daemon.count("disk", "dirty_bytes"), MIB);

    fs::remove_file(site.path("small/filler")).unwrap();
    daemon.admin("recover disk");
    daemon.admin("flush disk");
    daemon.stop();
    assert!(site.read("small/bed").starts_with(&data));
}

#[test]
fn a_copy_that_skips_holes_gets_the_dirty_data_over_one() {
    let site = Site::new();
    let (daemon, data) = with_dirty_data(&site);
    assert_eq!(fs::metadata(site.path("bed")).unwrap().blocks(), 0);
    let map = tool("nbdinfo", &["--map", "--json", &daemon.uri("disk")]).json();
    assert_eq!((&map[0]["description"], &map[0]["length"]), (&"data".into(), &data.len().into()));
    assert_eq!(map[1]["description"], "hole,zero");
    tool("nbdcopy", &[&daemon.uri("disk"), &site.path("copy")]).succeeds();
    assert!(site.read("copy").starts_with(&data));
}
