//! Images as the BEDs of a running daemon.

use crate::support::{Daemon, MIB, Site, noise, wait_until};
use crate::{assert_accepted, load_mvs_volume, make_linux_volume, sh, vdmdasd};

fn serve(site: &Site, image: &str) -> Daemon {
    Daemon::start(site, &format!("--bed dasd:{image} --fed fed --fed-size 32M"))
}

#[test]
fn dasdseq_extracts_a_data_set_from_a_volume_copied_in_through_nbd() {
    let site = Site::new();
    load_mvs_volume(&site);
    sh(&site, "dasdinit -z -linux target.cckd 3390 EMPTY 10");
    let mut daemon = serve(&site, "target.cckd?view=tracks");
    let uri = daemon.uri("disk");
    sh(&site, &format!("nbdcopy --flush mvs.ckd '{uri}'"));
    daemon.admin("flush disk");
    daemon.stop();
    assert_accepted(&site, "target.cckd");
    sh(&site, "dasdseq target.cckd TEST.SEQ; cmp TEST.SEQ data");
    daemon.start_again();
    daemon.admin("extract disk");
    sh(&site, &format!("nbdcopy '{uri}' back.ckd && cmp back.ckd mvs.ckd"));
}

#[test]
fn ext4_written_through_a_cached_volume_survives_sigkill() {
    let site = Site::new();
    make_linux_volume(&site, 30);
    let mut daemon = serve(&site, "linux.cckd?partition=1");
    let uri = daemon.uri("disk");
    site.sparse("ext4", daemon.connect("disk").size_bytes);
    sh(&site, "mkdir files");
    for number in 0..40 {
        site.write(&format!("files/{number}"), noise(number, 2000).repeat(5 * number as usize));
    }
    sh(&site, "mke2fs -q -t ext4 -d files ext4");
    let verify = |uri: &str| {
        sh(&site, &format!("rm -rf back out; nbdcopy '{uri}' back && e2fsck -fn back"));
        sh(&site, "mkdir out && debugfs -R 'rdump / out' back && diff -r -x lost+found files out");
    };

    daemon.admin("modify disk --flusher none --sequential-cutoff 0");
    sh(&site, &format!("nbdcopy --flush ext4 '{uri}'"));
    assert!(daemon.count("disk", "dirty_bytes") > 4 * MIB);
    daemon.crash_and_restart();
    verify(&uri);

    // Killed again with the file system partly written back, or just after that.
    daemon.admin("modify disk --flusher cycle");
    wait_until("write-back starts", || site.read("linux.cckd").len() > 20_000);
    daemon.kill();
    vdmdasd(&site, "check linux.cckd").succeeds();
    daemon.start_again();
    verify(&uri);

    daemon.admin("extract disk");
    daemon.stop();
    assert_accepted(&site, "linux.cckd");
    // The image alone, as Hercules reads it.
    sh(&site, "dasdcopy -q -o CKD linux.cckd linux.ckd");
    let daemon = Daemon::start(&site, "");
    daemon.admin("create copy --bed dasd:linux.ckd?partition=1&ro --no-cache");
    verify(&daemon.uri("copy"));
}

#[test]
fn a_shadow_is_a_snapshot_that_includes_dirty_cache_data() {
    let site = Site::new();
    make_linux_volume(&site, 5);
    let mut daemon = serve(&site, "linux.cckd?partition=1&sf=shadow_*.cckd");
    let snapshot = daemon.make_dirty("disk", MIB);
    daemon.admin("shadow add disk");
    assert_accepted(&site, "linux.cckd");
    sh(&site, "cp linux.cckd snapshot.cckd");
    daemon.admin("create snapshot --bed dasd:snapshot.cckd?partition=1&ro --no-cache");
    daemon.assert_starts_with("snapshot", &snapshot);

    let later = daemon.make_dirty("disk", 2 * MIB);
    daemon.crash_and_restart();
    daemon.assert_starts_with("disk", &later);
    let list = daemon.admvdisk("--json shadow list disk").json();
    assert_eq!(list["files"].as_array().unwrap().len(), 2);
    assert_eq!(list["files"][1]["path"], site.path("shadow_1.cckd"));
    daemon.admin("shadow discard disk --force");
    daemon.assert_starts_with("disk", &[snapshot, vec![0; MIB as usize]].concat());
    sh(&site, "cmp linux.cckd snapshot.cckd");

    daemon.admin("shadow add disk");
    let merged = daemon.make_dirty("disk", 2 * MIB);
    daemon.admin("shadow merge disk");
    daemon.admvdisk("shadow merge disk").fails_with("no shadow");
    let dirty = daemon.make_dirty("disk", MIB);
    daemon.crash_and_restart();
    daemon.assert_starts_with("disk", &[&dirty, &merged[dirty.len()..]].concat());
    daemon.stop();
    assert_accepted(&site, "linux.cckd");
}

#[test]
fn an_image_in_use_is_safe_from_vdmdasd_and_a_change_behind_the_cache_is_noticed() {
    let site = Site::new();
    make_linux_volume(&site, 5);
    let mut daemon = serve(&site, "linux.cckd?partition=1");
    vdmdasd(&site, "compact linux.cckd").fails_with("in use");
    let dirty = daemon.make_dirty("disk", MIB);
    daemon.stop();
    daemon.start_again();
    daemon.assert_starts_with("disk", &dirty);
    daemon.stop();
    sh(&site, "cckdswap linux.cckd");
    let daemon = Daemon::start(&site, "");
    assert_eq!(daemon.state("disk"), "down");
}

#[test]
fn clients_that_share_sectors_do_not_undo_each_others_bytes() {
    let site = Site::new();
    site.sparse("bed", MIB);
    let daemon = Daemon::start(&site, "--bed bed --fed fed --fed-size 2M");
    daemon.admin("create bare --bed mem:1M --no-cache");
    for volume in ["disk", "bare"] {
        let clients = [0, 1, 2].map(|lane: u64| (lane, daemon.connect(volume)));
        std::thread::scope(|scope| {
            for (lane, mut client) in clients {
                assert_eq!(client.block_bytes_min, 1);
                scope.spawn(move || {
                    for offset in (7 * lane..4200).step_by(21) {
                        client.write(offset, &[lane as u8 + 1; 7]).unwrap();
                    }
                });
            }
        });
        let expected = [[1; 7], [2; 7], [3; 7]].concat().repeat(200);
        assert!(daemon.connect(volume).read(1, 4199).unwrap() == expected[1..], "{volume}");
        let steps = "-c 'write -P 9 5003 70001' -c 'write -z 6001 999' -c 'read -P 0 6001 999'";
        let uri = daemon.uri(volume);
        sh(&site, &format!("qemu-io -f raw {steps} -c 'read -P 9 7000 68004' '{uri}'"));
        sh(&site, &format!("nbdcopy '{uri}' copy && qemu-img compare -f raw -F raw copy '{uri}'"));
    }
}
