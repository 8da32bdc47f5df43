//! Images that the emulator has open, or has left.

use std::process::Command;

use crate::emulator::{RECORD_IN_BLOCKS, RECORD_IN_FILE, idle_on, write_record};
use crate::support::{Daemon, Launch, MIB, Process, Site, is_root, run, tool, wait_until};
use crate::{assert_accepted, sh, vdmdasd};

const IN_USE: &str = "in use by hercules (process";

fn with_image() -> Site {
    let site = Site::new();
    sh(&site, "dasdinit -z -linux v.cckd 3390 LNX001 5");
    site
}

/// The names and contents of the image's files.
fn snapshot(site: &Site) -> String {
    sh(site, "ls -i v*; cksum v*")
}

#[test]
fn no_command_changes_an_image_that_hercules_has_open_and_has_not_yet_written() {
    let site = with_image();
    sh(&site, "dasdinit -linux v.ckd 3390 LNX002 5; ln v.cckd vlink.cckd");
    let daemon = Daemon::start(&site, "");
    for name in ["v.cckd", "v.ckd"] {
        let _emulator = idle_on(&site, name);
        let before = snapshot(&site);
        vdmdasd(&site, &format!("check --repair {name}")).fails_with(IN_USE);
        for options in ["", "?ro", "?ro&sf=v_*.cckd"] {
            daemon.admvdisk(&format!("create a --bed dasd:{name}{options}")).fails_with(IN_USE);
        }
        if name == "v.cckd" {
            vdmdasd(&site, "compact v.cckd").fails_with(IN_USE);
            vdmdasd(&site, "compact vlink.cckd").fails_with(IN_USE);
            Launch::new(&site, "--bed dasd:v.cckd").named("second").fails_with(IN_USE);
        }
        vdmdasd(&site, &format!("check {name}")).succeeds();
        let copied = vdmdasd(&site, &format!("convert {name} copy.{name} --to cckd")).succeeds();
        assert!(copied.contains("may lack recent writes"), "{copied}");
        assert_eq!(snapshot(&site), before);
    }
}

#[test]
fn a_base_that_hercules_only_reads_can_be_shared_but_not_changed() {
    let site = with_image();
    let emulator = idle_on(&site, "v.cckd sf=v_*.cckd ro");
    let before = snapshot(&site);
    for arguments in ["compact v.cckd", "compact v_1.cckd", "merge v.cckd --sf v_*.cckd"] {
        vdmdasd(&site, arguments).fails_with(IN_USE);
    }
    let daemon = Daemon::start(&site, "");
    daemon.admvdisk("create a --bed dasd:v.cckd").fails_with(IN_USE);
    daemon.admvdisk("create a --bed dasd:v.cckd?sf=v_*.cckd").fails_with(IN_USE);
    daemon.admin("create a --bed dasd:v.cckd?ro&sf=own_*.cckd");
    daemon.remove("a");
    daemon.admin("create a --bed dasd:v.cckd?sf=own_*.cckd");
    daemon.connect("a").write_fua(MIB, &[7; 512]).unwrap();
    daemon.admvdisk("shadow merge a").fails_with(IN_USE);
    assert_eq!(daemon.connect("a").read(MIB, 512).unwrap(), [7; 512]);
    daemon.admin("shadow discard a --force");
    daemon.connect("a").write_fua(MIB, &[8; 512]).unwrap();
    assert_eq!(snapshot(&site), before);
    drop(emulator);
    daemon.admin("shadow merge a");
}

#[test]
fn a_shadow_that_any_program_has_open_is_not_deleted() {
    let site = with_image();
    let daemon = Daemon::start(&site, "--bed dasd:v.cckd?sf=v_*.cckd");
    daemon.admin("shadow add disk");
    let backup = std::fs::File::open(site.path("v_1.cckd")).unwrap();
    daemon.admvdisk("shadow merge disk").fails_with("in use by");
    daemon.admvdisk("shadow discard disk --force").fails_with("in use by");
    // But a reader does not stop the volume.
    daemon.connect("disk").write_fua(MIB, &[7; 512]).unwrap();
    drop(backup);
    daemon.admin("shadow merge disk");
}

#[test]
fn an_opener_that_cannot_be_seen_is_noticed_too() {
    if !is_root() {
        return;
    }
    let site = with_image();
    sh(&site, "mkdir own; mv v.cckd own; chown -R 65534 own");
    sh(&site, &format!("cp {} own", env!("CARGO_BIN_EXE_vdmdasd")));
    let as_owner =
        "setpriv --reuid 65534 --regid 65534 --clear-groups own/vdmdasd compact own/v.cckd";
    let emulator = idle_on(&site, "own/v.cckd");
    assert!(sh(&site, &format!("! {as_owner}")).contains("cannot see"));
    drop(emulator);
    sh(&site, as_owner);
}

#[test]
fn an_image_that_a_crash_left_unclosed_opens_by_itself() {
    let site = with_image();
    let mut daemon = Daemon::start(&site, "--bed dasd:v.cckd");
    daemon.connect("disk").write_fua(MIB, &[7; 512]).unwrap();
    daemon.kill();
    assert!(vdmdasd(&site, "info v.cckd").succeeds().contains("not closed cleanly"));
    daemon.start_again();
    assert_eq!(daemon.connect("disk").read(MIB, 512).unwrap(), [7; 512]);
    daemon.connect("disk").write_fua(MIB, &[8; 512]).unwrap();
    daemon.kill();
    vdmdasd(&site, "compact v.cckd").succeeds();
    assert_accepted(&site, "v.cckd");
}

#[test]
fn nothing_more_is_written_once_hercules_has_started_on_a_served_image() {
    for stays in [true, false] {
        let site = with_image();
        let mut daemon = Daemon::start(&site, "--bed dasd:v.cckd");
        let mut client = daemon.connect("disk");
        write_record(&site, "v.cckd", 0x11);
        let _emulator = if stays { Some(idle_on(&site, "v.cckd")) } else { None };
        let before = snapshot(&site);
        client.write_fua(MIB, &[7; 512]).unwrap_err();
        daemon.wait_for_log(if stays { IN_USE } else { "another program has changed" });
        daemon.kill();
        assert_eq!(snapshot(&site), before);
        sh(&site, "dasdcopy -q -o CKD v.cckd flat.ckd");
        assert_eq!(site.read("flat.ckd")[RECORD_IN_FILE..][..5], [0x11, 0x11, 0x11, 0x11, 0]);
    }
}

#[test]
fn the_end_of_a_device_statement_can_be_pasted() {
    let site = with_image();
    sh(&site, "mkdir 'a?b&c d'; mv v.cckd 'a?b&c d'");
    let statement = "\"a?b&c d/v.cckd\" \"sf=a?b&c d/v_*.cckd\" RO cu=3990-3";
    write_record(&site, statement, 0x11);
    let before = site.read("a?b&c d/v.cckd");
    let daemon = Daemon::start(&site, "");
    for (directory, bed) in [
        (".", format!("dasd:{statement}").as_str()),
        (".", "dasd:a?b&c d/v.cckd?sf=a?b&c d/v_*.cckd&ro"),
        ("a?b&c d", "dasd:v.cckd?sf=v_*.cckd ro"),
        ("a?b&c d", "dasd:v.cckd sf=v_*.cckd readonly dfw=2 lazywrite fulltrackio # boot"),
    ] {
        let mut create = daemon.command("admvdisk", "create a --bed");
        run(create.arg(bed).current_dir(site.path(directory))).succeeds();
        assert_eq!(daemon.connect("a").read(RECORD_IN_BLOCKS, 512).unwrap()[0], 0x11, "{bed}");
        daemon.connect("a").write_fua(MIB, &[7; 512]).unwrap();
        daemon.admvdisk("shadow merge a").fails_with("read-only");
        daemon.remove("a");
    }
    assert!(site.read("a?b&c d/v.cckd") == before);
    assert_eq!(sh(&site, "ls 'a?b&c d'"), "v.cckd\nv_1.cckd\n");
}

#[test]
fn the_shadows_of_hercules_3_and_4_are_both_found_and_built_on() {
    let site = with_image();
    let sf = "work02.3390_*.cckd";
    let (old, new) = ("work01.3390_*.cckd", "work02.3390_1.cckd");
    let flat =
        |output: &str| vdmdasd(&site, &format!("convert v.cckd {output} --to ckd --sf {sf}"));
    let said = flat("none.ckd").succeeds();
    assert!(said.contains("no shadow file matches"), "{said}");
    for command in ["check", "info"] {
        let said = vdmdasd(&site, &format!("{command} v.cckd --sf {sf}")).succeeds();
        assert!(said.contains("no shadow file matches") && said.contains(new), "{said}");
    }

    write_record(&site, &format!("v.cckd sf={sf} ro"), 0x11);
    let mut daemon = Daemon::start(&site, &format!("--bed dasd:v.cckd?sf={sf}"));
    daemon.admin("shadow add disk");
    daemon.stop();
    assert_eq!(sh(&site, "ls work*"), format!("{old}\n{sf}\n"));

    // With both sets, the volume keeps its own, and nobody else has to guess.
    std::fs::copy(site.path(sf), site.path(new)).unwrap();
    daemon.start_again();
    daemon.wait_for_log(new);
    assert_eq!(daemon.connect("disk").read(RECORD_IN_BLOCKS, 512).unwrap()[0], 0x11);
    daemon.remove("disk");
    flat("both.ckd").fails_with(new);
    vdmdasd(&site, &format!("merge v.cckd --sf {sf}")).fails_with(new);
    daemon.admvdisk(&format!("create a --bed dasd:v.cckd?sf={sf}")).fails_with(new);

    site.rename(old, new);
    std::fs::remove_file(site.path(sf)).unwrap();
    flat("new.ckd").succeeds();
    assert_eq!(site.read("new.ckd")[RECORD_IN_FILE], 0x11);
    daemon.admin(&format!("create a --bed dasd:v.cckd?sf={sf}"));
    daemon.admin("shadow add a");
    daemon.admin("create b --bed dasd:v.cckd?ro&sf=work03.3390_*.cckd");
    daemon.admvdisk("create c --bed dasd:v.cckd?ro&sf=work_*_c.cckd").fails_with("put the *");
    assert_eq!(sh(&site, "ls work*"), format!("{new}\nwork02.3390_2.cckd\nwork03.3390_1.cckd\n"));
}

/// A volume's bytes as the file `m/vol.ckd`.
struct Mount<'a> {
    site: &'a Site,
    _server: Process,
}

impl<'a> Mount<'a> {
    fn new(site: &'a Site, uri: &str) -> Self {
        sh(site, "mkdir m");
        let mut command = Command::new("nbdfuse");
        let mut server = Process::spawn(command.args(["m/vol.ckd", uri]).current_dir(site.dir()));
        wait_until("nbdfuse has mounted the volume", || {
            assert_eq!(server.exited(), None);
            site.dir().join("m/vol.ckd").exists()
        });
        Self { site, _server: server }
    }
}

impl Drop for Mount<'_> {
    fn drop(&mut self) {
        tool("umount", &["--lazy", &self.site.path("m")]);
    }
}

#[test]
fn hercules_runs_on_a_cached_volume_and_its_record_reaches_the_image() {
    if !is_root() || !std::path::Path::new("/dev/fuse").exists() {
        return eprintln!("skipped: this needs FUSE");
    }
    let site = with_image();
    let mut daemon = Daemon::start(&site, "--bed dasd:v.cckd?view=tracks --fed fed --fed-size 8M");
    daemon.admin("modify disk --flusher none");
    let mount = Mount::new(&site, &daemon.uri("disk"));
    write_record(&site, "m/vol.ckd", 0x11);
    drop(mount);
    assert!(daemon.count("disk", "dirty_bytes") > 0);
    daemon.admin("flush disk");
    daemon.stop();
    assert_accepted(&site, "v.cckd");
    sh(&site, "dasdcopy -q -o CKD v.cckd flat.ckd; ! ls *sidecar");
    assert_eq!(site.read("flat.ckd")[RECORD_IN_FILE..][..5], [0x11, 0x11, 0x11, 0x11, 0]);
}
