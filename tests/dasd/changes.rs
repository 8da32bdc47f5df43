//! Changing how a volume uses its image: its options, its width, and a second copy.

use crate::support::{Daemon, Launch, MIB, Site, noise};
use crate::{TRACK_BYTES, assert_accepted, load_mvs_volume, make_linux_volume, sh, vdmdasd};

fn launch(site: &Site, options: &str) -> Launch {
    Launch::new(site, &format!("--bed dasd:linux.cckd?{options} --fed fed --fed-size 8M"))
}

#[test]
fn the_command_line_changes_the_options_of_a_volume_with_dirty_data() {
    let site = Site::new();
    make_linux_volume(&site, 5);
    let mut daemon = launch(&site, "partition=1").start();
    let dirty = daemon.make_dirty("disk", MIB);
    daemon.kill();

    let mut daemon = launch(&site, "partition=1&ra=8&sf=s_*.cckd").start();
    assert!(daemon.admin("list disk").contains("ra=8"));
    assert_eq!(daemon.count("disk", "dirty_bytes"), MIB);
    daemon.assert_starts_with("disk", &dirty);
    daemon.stop();

    // From here on the base is left alone, with all that was written before.
    let mut daemon = launch(&site, "partition=1&sf=s_*.cckd&ro").start();
    daemon.assert_starts_with("disk", &dirty);
    let base = site.read("linux.cckd");
    let later = daemon.make_dirty("disk", MIB);
    daemon.admin("flush disk");
    daemon.stop();
    assert!(site.read("linux.cckd") == base);

    launch(&site, "partition=1").fails_with("leave out its shadow files");
    launch(&site, "partition=1&sf=t_*.cckd").fails_with("leave out its shadow files");
    launch(&site, "sf=s_*.cckd").fails_with("exists already");
    launch(&site, "partition=1&sf=s_*.cckd").start().assert_starts_with("disk", &later);
}

#[test]
fn reopen_changes_the_options_under_a_client() {
    let site = Site::new();
    make_linux_volume(&site, 5);
    let daemon = launch(&site, "partition=1").start();
    let dirty = daemon.make_dirty("disk", MIB);
    let mut client = daemon.connect("disk");
    let reopen =
        |options: &str| daemon.admvdisk(&format!("reopen disk --bed dasd:linux.cckd?{options}"));
    daemon.admvdisk("shadow add disk").fails_with("admvdisk reopen");
    reopen("view=tracks").fails_with("cannot change");
    reopen("partition=1&ro").fails_with("cannot be added");
    reopen("partition=1&ro&sf=absent/s_*.cckd").fails_with("absent");
    assert_eq!(daemon.state("disk"), "up");
    reopen("partition=1&sf=s_*.cckd").succeeds();
    daemon.admin("shadow add disk");
    assert!(client.read(0, MIB).unwrap() == dirty);
    daemon.admvdisk("reopen disk --bed fed").fails_with("dasd:");
}

/// Makes `linux.cckd` a sparse file of almost 4 GiB. From track 256 on, its entries reserve 65535
/// bytes for 5, so those tracks cannot be read.
fn make_nearly_full_volume(site: &Site) {
    sh(site, "dasdinit -z -linux linux.cckd 3390 LNX001 4400");
    let mut image = site.read("linux.cckd");
    // Not closed, so that its space is worked out from its tables.
    image[515] |= 0x80;
    let mut end = image.len() as u32 + 256 * 2048;
    for table in 1..=256 {
        let offset = image.len() as u32;
        image[1024 + 4 * table..][..4].copy_from_slice(&offset.to_le_bytes());
        for _ in 0..256 {
            if end < u32::MAX - MIB as u32 {
                image.extend([end.to_le_bytes(), [5, 0, 255, 255]].concat());
                end += 65535;
            } else {
                image.extend([0; 8]);
            }
        }
    }
    site.write("linux.cckd", image);
    site.sparse("linux.cckd", end.into());
}

#[test]
fn widen_is_the_way_out_at_4_gib_and_stops_no_other_volume() {
    let site = Site::new();
    make_nearly_full_volume(&site);
    let mut daemon = launch(&site, "gc=off").start();
    daemon.admin("create other --bed mem:1M --fed fed");
    let mut neighbour = daemon.connect("other");
    daemon.admin("modify disk --flusher none --sequential-cutoff 0");
    let (mut client, data) = (daemon.connect("disk"), noise(1, 2 * MIB));
    client.write_fua(2 * TRACK_BYTES, &data).unwrap();
    daemon.admvdisk("flush disk").fails_with("admvdisk widen");
    neighbour.write_fua(0, &[1; 512]).unwrap();

    daemon.admin("widen disk");
    daemon.admin("flush disk");
    assert!(client.read(2 * TRACK_BYTES, 2 * MIB).unwrap() == data);
    assert_eq!(neighbour.read(0, 512).unwrap(), [1; 512]);
    daemon.admvdisk("widen other").fails_with("dasd:");
    drop((client, neighbour));
    daemon.stop();
    assert!(site.read("linux.cckd").starts_with(b"CKD_C064"));
    vdmdasd(&site, "check linux.cckd --level 0").succeeds();
    let alone = Launch::new(&site, "--bed dasd:linux.cckd").named("alone").start();
    assert!(alone.connect("disk").read(2 * TRACK_BYTES, 2 * MIB).unwrap() == data);
    alone.admvdisk("widen disk").fails_with("64-bit already");
    assert_eq!(alone.state("disk"), "up");
}

#[test]
fn widen_does_not_accept_what_another_program_did_to_the_image() {
    let site = Site::new();
    make_linux_volume(&site, 5);
    let mut daemon = launch(&site, "partition=1").start();
    daemon.make_dirty("disk", MIB);
    daemon.stop();
    sh(&site, "cckdswap linux.cckd");
    let daemon = Daemon::start(&site, "");
    daemon.admvdisk("widen disk").fails_with("--force");
    assert_eq!(daemon.state("disk"), "down");
}

#[test]
fn dual_logging_creates_an_image_like_the_volumes_own() {
    let site = Site::new();
    make_linux_volume(&site, 5);
    load_mvs_volume(&site);
    let mut daemon = launch(&site, "partition=1").start();
    let dirty = daemon.make_dirty("disk", MIB);
    daemon.admvdisk("dual disk --to dasd:new.cckd?view=tracks").fails_with("view and partition");
    daemon.admvdisk("dual disk --to dasd:new.cckd?ro").fails_with("must be writable");
    daemon.admin("dual disk --to dasd:new.cckd");
    daemon.admin("dual disk --stop --keep dasd:new.cckd");
    daemon.assert_starts_with("disk", &dirty);
    daemon.admin("create mvs --bed dasd:mvs.ckd");
    daemon.admin("dual mvs --to dasd:mvs.cckd");
    daemon.stop();
    assert_accepted(&site, "new.cckd");
    assert_accepted(&site, "mvs.cckd");
    vdmdasd(&site, "convert linux.cckd a.ckd --to ckd").succeeds();
    vdmdasd(&site, "convert new.cckd b.ckd --to ckd").succeeds();
    sh(&site, "cmp a.ckd b.ckd; dasdseq mvs.cckd TEST.SEQ; cmp TEST.SEQ data");
}

#[test]
fn dual_logging_creates_an_image_for_any_other_disk() {
    let site = Site::new();
    let data = noise(1, MIB + 512);
    site.write("raw", &data);
    let daemon = Daemon::start(&site, "--bed raw");
    for name in ["a.cckd", "b.ckd", "c.cfba", "d.fba", "e.cckd64", "f"] {
        daemon.admin(&format!("dual disk --to dasd:{name}"));
        daemon.admin("dual disk --stop");
        vdmdasd(&site, &format!("check {name}")).succeeds();
        daemon.admin(&format!("create copy --bed dasd:{name}"));
        daemon.assert_starts_with("copy", &data);
        daemon.remove("copy");
    }
    assert_accepted(&site, "a.cckd");
    assert_accepted(&site, "c.cfba");
}
