//! Devices and state files that are older than, or other than, what a volume last used (P10).

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::time::{Duration, SystemTime};

use crate::pitfalls::{overwrite, why_down};
use crate::startup::with_dirty_data;
use crate::support::*;

fn copy(site: &Site, from: &str, to: &str) {
    fs::copy(site.path(from), site.path(to)).unwrap();
}

#[test]
fn a_state_file_from_before_a_link_keeps_the_volume_down_and_the_feds_rebuild_it() {
    for feds_before in ["", "--fed one"] {
        let site = Site::new();
        site.sparse("bed", 8 * MIB);
        let mut daemon = Daemon::start(&site, "");
        daemon.admin("create disk --bed bed");
        if !feds_before.is_empty() {
            daemon.admin(&format!("link disk {feds_before} --fed-size 4M"));
        }
        copy(&site, "daemon.state/state", "backup");
        daemon.admin("link disk --fed two --fed-size 4M");
        let data = daemon.make_dirty("disk", MIB);
        daemon.stop();
        copy(&site, "backup", "daemon.state/state");
        daemon.start_again();
        assert!(why_down(&daemon, "disk").contains("move the state file away"));
        daemon.stop();
        fs::remove_file(site.path("daemon.state/state")).unwrap();
        let daemon = Daemon::start(&site, &format!("--bed bed {feds_before} --fed two"));
        daemon.assert_starts_with("disk", &data);
    }
}

#[test]
fn the_newer_half_of_a_mirror_wins_when_the_names_are_exchanged() {
    let site = Site::new();
    site.sparse("bed", 8 * MIB);
    let rename = |from, to| fs::rename(site.path(from), site.path(to)).unwrap();
    let mut daemon = Daemon::start(&site, "--bed bed");
    daemon.admin("link disk --fed a --mirror b --fed-size 4M");
    daemon.admin("modify disk --flusher none");
    daemon.connect("disk").write_fua(8192, &[1; 4096]).unwrap();
    daemon.stop();
    rename("b", "away");
    daemon.start_again();
    daemon.connect("disk").write_fua(8192, &[2; 4096]).unwrap();
    daemon.stop();
    rename("a", "b");
    rename("away", "a");
    daemon.start_again();
    assert_eq!(daemon.connect("disk").read(8192, 4096).unwrap(), [2; 4096]);
}

#[test]
fn an_old_fed_is_not_written_over_a_newer_nbd_bed() {
    let site = Site::new();
    site.sparse("bed", 8 * MIB);
    let server = Nbdkit::start(&site, "server", "file bed");
    let mut daemon = Daemon::start(&site, &format!("--bed {} --fed fed --fed-size 4M", server.uri));
    daemon.admin("modify disk --flusher none");
    daemon.connect("disk").write_fua(8192, &[1; 4096]).unwrap();
    copy(&site, "fed", "backup");
    daemon.connect("disk").write_fua(8192, &[2; 4096]).unwrap();
    daemon.admin("flush disk");
    daemon.stop();
    copy(&site, "backup", "fed");
    daemon.start_again();
    assert_eq!(why_down(&daemon, "disk").matches("generation ").count(), 2);
    daemon.admin("unlink disk --fed fed --discard-dirty");
    assert_eq!(daemon.connect("disk").read(8192, 4096).unwrap(), [2; 4096]);
}

#[test]
fn a_superblock_changed_after_a_busy_crash_is_noticed_and_a_backup_or_chmod_is_not() {
    let site = Site::new();
    site.sparse("bed", 8 * MIB);
    let mut daemon = Daemon::start(&site, "--bed bed --fed fed --fed-size 4M");
    daemon.admin("modify disk --write-through on");
    for is_changed in [false, true] {
        let mut client = daemon.connect("disk");
        for seed in 0..10 {
            client.write(0, &noise(seed, 8 * KIB)).unwrap();
        }
        daemon.kill();
        copy(&site, "bed", "backup");
        fs::set_permissions(site.path("bed"), Permissions::from_mode(0o640)).unwrap();
        if is_changed {
            overwrite(&site, "bed", 1080, b"fsck was here");
        }
        daemon.start_again();
        assert_eq!(daemon.log().contains("behind the cache's back"), is_changed);
    }
}

#[test]
fn a_write_beside_an_idle_daemon_is_noticed_after_sigterm_and_by_recover() {
    for stops in [true, false] {
        let site = Site::new();
        let (mut daemon, _) = with_dirty_data(&site);
        overwrite(&site, "bed", 5 * MIB, b"dd was here");
        if stops {
            daemon.stop();
            daemon.start_again();
        } else {
            daemon.admvdisk("recover disk").fails_with("behind the cache's back");
        }
        let reason = why_down(&daemon, "disk");
        assert!(
            reason.contains("behind the cache's back")
                && reason.contains("`admvdisk recover disk`")
        );
    }
}

#[test]
fn without_the_state_a_wrong_command_line_harms_nothing_and_names_the_right_one() {
    let site = Site::new();
    let (mut daemon, data) = with_dirty_data(&site);
    daemon.admin("rename disk db");
    daemon.stop();
    fs::remove_dir_all(daemon.state_dir()).unwrap();
    Launch::new(&site, "--bed fed --fed bed").fails_with("cannot be a BED");
    let log = Launch::new(&site, "--bed bed --fed fed").fails_with("`vdmcached ");
    assert!(!log.contains("--force"));
    let advised = log.split("`vdmcached ").nth(1).unwrap().split('`').next().unwrap();
    Daemon::start(&site, advised).assert_starts_with("db", &data);
}

#[test]
fn a_large_file_with_data_only_in_its_middle_is_not_formatted() {
    let site = Site::new();
    site.sparse("bed", 8 * MIB);
    site.sparse("image", 1024 * MIB);
    overwrite(&site, "image", 777 * MIB, b"data");
    Launch::new(&site, "--bed bed --fed image").fails_with("other data");
}

#[test]
fn either_half_of_a_mirror_is_detached_alone() {
    let site = Site::new();
    let (mut daemon, data) = with_dirty_data(&site);
    daemon.admin("link disk --fed fed --mirror second");
    daemon.stop();
    fs::remove_file(site.path("fed")).unwrap();
    let daemon = Daemon::start(&site, "");
    assert!(!daemon.admin("unlink disk --fed fed --discard-dirty").contains("LOST"));
    daemon.admin("link disk --fed second --mirror third");
    daemon.admin("unlink disk --fed second --half");
    daemon.admvdisk("unlink disk --fed third --half").fails_with("not one half");
    assert_eq!(daemon.count("disk", "dirty_bytes"), data.len() as u64);
    daemon.assert_starts_with("disk", &data);
}

#[test]
fn without_its_dirty_fed_a_volume_shows_its_mode_and_an_unknown_amount() {
    let site = Site::new();
    let (mut daemon, _) = with_dirty_data(&site);
    daemon.stop();
    site.rename("fed", "elsewhere");
    daemon.start_again();
    for listing in [daemon.admin("list"), daemon.admin("list disk")] {
        assert!(listing.contains("write-back") && listing.contains("unknown"), "{listing}");
    }
    assert_eq!(daemon.stat("disk")["dirty_unknown"], true);
    let reason = why_down(&daemon, "disk");
    assert!(reason.contains("`admvdisk recover disk`"), "{reason}");
    assert_eq!(reason.matches(&site.path("fed")).count(), 2, "{reason}");
}

#[test]
fn a_dual_logged_volume_whose_files_were_moved_starts_with_force() {
    let site = Site::new();
    let (mut daemon, _) = with_dirty_data(&site);
    daemon.admin("dual disk --to copy");
    let data = daemon.make_dirty("disk", 64 * KIB);
    daemon.stop();
    for file in ["bed", "copy", "fed", "daemon.state"] {
        let old = format!("{file}.old");
        site.rename(file, &old);
        tool("cp", &["-a", &site.path(&old), &site.path(file)]).succeeds();
    }
    daemon.start_again();
    assert!(why_down(&daemon, "disk").contains("--force"));
    daemon.admin("recover disk --force");
    daemon.crash_and_restart();
    daemon.admin("flush disk");
    assert!(site.read("bed").starts_with(&data) && site.read("bed") == site.read("copy"));
}

#[test]
fn the_same_line_formats_a_blank_replacement_of_a_write_through_fed() {
    let site = Site::new();
    let (mut daemon, data) = with_dirty_data(&site);
    daemon.admin("modify disk --write-through on");
    for is_there in [false, true] {
        daemon.kill();
        fs::remove_file(site.path("fed")).unwrap();
        if is_there {
            site.sparse("fed", 4 * MIB);
        }
        daemon.start_again();
        daemon.assert_starts_with("disk", &data);
        assert!(daemon.count("disk", "total_buffers_count") > 0);
    }
}

#[test]
fn a_write_anywhere_well_after_a_busy_crash_is_noticed() {
    let site = Site::new();
    site.sparse("bed", 8 * MIB);
    let mut daemon = Daemon::start(&site, "--bed bed --fed fed --fed-size 4M");
    daemon.admin("modify disk --write-through on");
    let mut client = daemon.connect("disk");
    // One that is slow gives the lease up, and the next takes it again.
    for _ in 0..3 {
        client.write(5 * MIB, &[1; 4096]).unwrap();
    }
    daemon.kill();
    overwrite(&site, "bed", 6 * MIB, b"dd was here");
    let bed = fs::File::open(site.path("bed")).unwrap();
    bed.set_modified(SystemTime::now() + Duration::from_secs(6)).unwrap();
    daemon.start_again();
    assert!(daemon.log().contains("behind the cache's back"));
}

#[test]
fn a_write_beside_a_running_daemon_is_noticed_at_once_and_not_forgotten() {
    let site = Site::new();
    let (mut daemon, _) = with_dirty_data(&site);
    daemon.admin("modify disk --write-through on");
    let mut client = daemon.connect("disk");
    client.write(5 * MIB, &[1; 4096]).unwrap();
    copy(&site, "bed", "backup");
    fs::set_permissions(site.path("bed"), Permissions::from_mode(0o640)).unwrap();
    daemon.admin("flush disk");
    assert!(!daemon.log().contains("behind the cache's back"));

    client.write(6 * MIB, &[1; 4096]).unwrap();
    overwrite(&site, "bed", 5 * MIB, &[2; 4096]);
    daemon.wait_for_log("its clean buffers were dropped");
    assert_eq!(client.read(5 * MIB, 4096).unwrap(), [2; 4096]);

    daemon.admin("modify disk --write-through off --flusher none");
    client.write_fua(6 * MIB, &[3; 4096]).unwrap();
    overwrite(&site, "bed", 5 * MIB, &[4; 4096]);
    daemon.wait_for_state("disk", "sealed-bed-failed");
    daemon.stop();
    daemon.start_again();
    assert!(why_down(&daemon, "disk").contains("behind the cache's back"));
}

#[test]
fn a_fed_copied_just_before_a_kill_is_refused() {
    let site = Site::new();
    let (mut daemon, _) = with_dirty_data(&site);
    let mut client = daemon.connect("disk");
    client.write_fua(8192, &[1; 4096]).unwrap();
    copy(&site, "fed", "backup");
    let steps = || site.read("daemon.state/steps");
    // Up to two notes may still be on their way from before the copy.
    let mut seen = vec![steps()];
    wait_until("later flushes are noted", || {
        client.write_fua(8192, &[2; 4096]).unwrap();
        seen.push(steps());
        seen.dedup();
        seen.len() > 3
    });
    daemon.kill();
    site.rename("fed", "current");
    site.rename("backup", "fed");
    daemon.start_again();
    assert!(why_down(&daemon, "disk").contains("is an earlier copy"));
    site.rename("current", "fed");
    daemon.admin("recover disk");
    assert_eq!(daemon.connect("disk").read(8192, 4096).unwrap(), [2; 4096]);
}

#[test]
fn a_dual_copy_from_just_before_a_kill_is_filled_again_from_the_other() {
    let site = Site::new();
    site.sparse("bed", 4 * MIB);
    let mut daemon = Daemon::start(&site, "");
    daemon.admin("create disk --bed bed --no-cache");
    daemon.admin("dual disk --to copy");
    let mut client = daemon.connect("disk");
    client.write_fua(8192, &[1; 4096]).unwrap();
    let old = site.read("bed");
    client.write_fua(8192, &[2; 4096]).unwrap();
    let checksum = crc_fast::crc64_nvme(&[2; 4096]);
    wait_until("the write is noted", || {
        site.read("daemon.state/steps").chunks(8).any(|number| number == checksum.to_le_bytes())
    });
    daemon.kill();
    fs::write(site.path("bed"), old).unwrap();
    daemon.start_again();
    // The copies may have been stamped before the kill, and then the old one is refused.
    daemon.admin("recover disk --force");
    assert_eq!(daemon.connect("disk").read(8192, 4096).unwrap(), [2; 4096]);
}

#[test]
fn a_state_file_rolled_back_to_before_the_first_link_is_shown_up_by_the_command_line() {
    let site = Site::new();
    site.sparse("bed", 8 * MIB);
    Daemon::start(&site, "--bed bed").stop();
    fs::hard_link(site.path("daemon.state/state"), site.path("snapshot")).unwrap();
    let mut daemon = Daemon::start(&site, "--bed bed --fed fed --fed-size 4M");
    let data = daemon.make_dirty("disk", 64 * KIB);
    daemon.stop();
    site.rename("snapshot", "daemon.state/state");
    daemon.start_again();
    assert!(why_down(&daemon, "disk").contains("move the state file away"));
    daemon.stop();
    fs::remove_file(site.path("daemon.state/state")).unwrap();
    daemon.start_again();
    daemon.assert_starts_with("disk", &data);
}
