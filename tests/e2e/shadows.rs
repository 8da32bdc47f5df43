//! Hercules images as BEDs, and their shadows.

use std::process::Command;

use crate::support::*;

const LINE: &str = "--bed dasd:base.cckd?sf=shadow_*.cckd --fed fed --fed-size 2M";

/// A compressed volume formatted for Linux, which Hercules makes.
fn make_image(site: &Site) {
    let arguments = ["-z", "-linux", "base.cckd", "3390", "LNX001", "20"];
    run(Command::new("dasdinit").args(arguments).current_dir(site.dir())).succeeds();
}

#[test]
fn a_shadow_is_a_snapshot_that_includes_dirty_data() {
    let site = Site::new();
    make_image(&site);
    let mut daemon = Daemon::start(&site, LINE);
    daemon.admin("modify disk --flusher none");
    let files = |daemon: &Daemon| {
        daemon.admvdisk("--json shadow list disk").json()["files"].as_array().unwrap().len()
    };
    let write =
        |daemon: &Daemon, seed| daemon.connect("disk").write(MIB, &noise(seed, 128 * KIB)).unwrap();
    let holds = |daemon: &Daemon, seed| {
        daemon.connect("disk").read(MIB, 128 * KIB).unwrap() == noise(seed, 128 * KIB)
    };

    let before = files(&daemon);
    write(&daemon, 1);
    daemon.admin("shadow add disk");
    assert_eq!(files(&daemon), before + 1);
    write(&daemon, 2);
    daemon.admvdisk("shadow discard disk").fails_with("--force");
    daemon.admin("shadow discard disk --force");
    assert!(holds(&daemon, 1));

    daemon.admin("shadow add disk");
    write(&daemon, 3);
    daemon.admin("shadow merge disk");
    daemon.crash_and_restart();
    assert!(holds(&daemon, 3) && files(&daemon) == before);

    daemon.admin("create plain --bed mem:1M");
    daemon.admvdisk("shadow add plain").fails_with("dasd:");
}

#[test]
fn ext4_in_a_cached_image_survives_sigkill_and_hercules_accepts_the_image() {
    /// Past the two tracks that hold the label and the VTOC.
    const START: u64 = 96 * KIB;
    let site = Site::new();
    make_image(&site);
    let mut daemon = Daemon::start(&site, "--bed dasd:base.cckd --fed fed --fed-size 2M");
    daemon.admin("modify disk --sequential-cutoff 0");
    std::fs::create_dir(site.path("tree")).unwrap();
    site.write("tree/file", noise(1, 3 * MIB));
    let image = site.sparse("image", 8 * MIB);
    tool("mke2fs", &["-q", "-t", "ext4", "-d", &site.path("tree"), &image]).succeeds();
    daemon.connect("disk").write_fua(START, &site.read("image")).unwrap();
    daemon.crash_and_restart();
    let copy = site.write("copy", daemon.connect("disk").read(START, 8 * MIB).unwrap());
    assert!(site.read("copy") == site.read("image"));
    tool("e2fsck", &["-fn", &copy]).succeeds();
    daemon.remove("disk");
    let verdict = tool("cckdcdsk", &["-3", "-ro", &site.path("base.cckd")]);
    assert!(verdict.code == Some(0) && !(verdict.stdout + &verdict.stderr).contains("HHCCU"));
}
