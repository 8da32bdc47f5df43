//! Shadow files, ours and the emulator's.

use std::io::Write;
use std::process::{Command, Stdio};
use std::time::Duration;

use vdm_dasd::tools;

use crate::support::{BLOCKS, Lab, assert_same, text};

/// Has the emulator add a shadow, and then overwrite the start of record 3 of track 300.
fn emulate(lab: &Lab, bytes: &str) {
    lab.write("h.cnf", "ARCHMODE S/370\nMAINSIZE 2\nNUMCPU 1\n0120 3390 base.cckd sf=sh_*.cckd\n");
    lab.write("h.log", "");
    let script = [
        "log h.log",
        // A program that starts the channel program, waits for it, and stops.
        "r 0=0000000000000200",
        "r 48=00000300",
        "r 200=9C0001209D0001204770020482000210",
        "r 210=0002000000000000",
        // Seek, search for the record, and write it from address 0x1000.
        "r 300=07000340400000063100034240000005",
        "r 310=08000308000000000500100000001000",
        "r 340=00000014000003",
        &format!("r 1000={bytes}"),
        "sf+120",
    ];
    let mut emulator = Command::new("timeout")
        .args(["-k", "5", "120", "hercules", "-d", "-f", "h.cnf"])
        .env("HERCULES_RC", "/dev/stdin")
        .current_dir(lab.path(""))
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let mut commands = emulator.stdin.take().unwrap();
    let log = || String::from_utf8_lossy(&lab.read("h.log")).into_owned();
    // Each step starts on the message that ends the one before, so a slow machine changes nothing.
    for (step, message) in [(script.join("\n").as_str(), "HHCCD162I"), ("restart", "HHCCP011I")] {
        writeln!(commands, "{step}").unwrap();
        while !log().contains(message) {
            assert_eq!(emulator.try_wait().unwrap(), None, "{}", log());
            std::thread::sleep(Duration::from_millis(20));
        }
    }
    writeln!(commands, "quit").unwrap();
    assert!(emulator.wait().unwrap().success(), "{}", log());
}

#[test]
fn we_and_the_emulator_build_on_each_others_shadows() {
    let lab = Lab::new();
    lab.run("dasdinit -z -linux base.cckd 3390 LNX001 21");
    emulate(&lab, "11111111");
    let disk = lab.open("base.cckd?sf=sh_*.cckd");
    assert_eq!(disk.read(3602 * 4096, 512)[..5], [0x11, 0x11, 0x11, 0x11, 0]);
    disk.write(2 * BLOCKS, &text(1, BLOCKS));
    lab.reactor.block_on(disk.device.shadow_add()).unwrap();
    disk.write(3603 * 4096, &text(2, 4096));
    disk.close();
    lab.assert_accepted("sh_1.cckd");
    lab.assert_accepted("sh_2.cckd");

    emulate(&lab, "22222222");
    let flat = lab.expand("base.cckd sf=sh_1.cckd");
    assert_same(&lab.contents("base.cckd?sf=sh_*.cckd&view=tracks"), &flat);
    let (host, options) = (lab.host(), lab.options("base.cckd?sf=sh_*.cckd"));
    let merged = lab.reactor.block_on(tools::merge(&host, options, true, &|_, _| ())).unwrap();
    assert_eq!(merged.removed.len(), 3);
    lab.assert_accepted("base.cckd");
    assert_same(&lab.expand("base.cckd"), &flat);
    let blocks = lab.contents("base.cckd");
    assert_eq!(blocks[3602 * 4096], 0x22);
    assert_same(&blocks[3603 * 4096..][..4096], &text(2, 4096));
}

#[test]
fn eight_shadows_stack_and_unstack_over_any_base() {
    let lab = Lab::new();
    lab.run("dasdinit -z -linux a.cckd 3390 A 1 && dasdinit -linux b.ckd 3390 B 1");
    lab.run("dasdinit c.fba 3370 C 2000 && dasdinit -z d.cfba 3370 D 2000");
    for base in ["a.cckd", "b.ckd", "c.fba", "d.cfba"] {
        let (name, before) = (format!("{base}?sf=sh_*.x"), lab.read(base));
        let disk = lab.open(&name);
        let mut snapshots = Vec::new();
        for level in 1..=8 {
            snapshots.push(disk.read(0, disk.size()));
            lab.reactor.block_on(disk.device.shadow_add()).unwrap();
            disk.write((1 + level) * BLOCKS, &text(level as u64, 2 * BLOCKS));
        }
        let refusal = lab.reactor.block_on(disk.device.shadow_add()).unwrap_err();
        assert!(refusal.to_string().contains("eight"));
        disk.close();
        for level in 1..=8 {
            lab.assert_accepted(&format!("sh_{level}.x"));
        }
        assert_same(&lab.read(base), &before);

        let disk = lab.open(&name);
        assert_eq!(disk.device.shadow_list().files.len(), 9);
        for _ in 0..4 {
            lab.reactor.block_on(disk.device.shadow_discard()).unwrap();
            assert_same(&disk.read(0, disk.size()), &snapshots.pop().unwrap());
        }
        let contents = disk.read(0, disk.size());
        for _ in 0..4 {
            lab.reactor.block_on(disk.device.shadow_merge()).unwrap();
        }
        disk.close();
        assert_same(&lab.contents(base), &contents);
        assert!(!lab.run("ls").contains("sh_"));
    }
}

#[test]
fn a_read_only_base_gets_a_shadow_and_is_never_merged_into() {
    for (protect, name) in
        [("true", "base.cckd?sf=sh_*&ro"), ("chmod a-w base.cckd", "base.cckd?sf=sh_*")]
    {
        let lab = Lab::new();
        lab.run(&format!("dasdinit -z -linux base.cckd 3390 LNX001 1 && {protect}"));
        let (before, disk) = (lab.read("base.cckd"), lab.open(name));
        // Several volumes may share such a base.
        lab.open("base.cckd?sf=other_*&ro").close();
        disk.write(2 * BLOCKS, &[1; 512]);
        let refusal = lab.reactor.block_on(disk.device.shadow_merge()).unwrap_err();
        assert!(refusal.to_string().contains("base.cckd, which is read-only"), "{refusal}");
        assert_eq!(disk.read(2 * BLOCKS, 512), [1; 512]);
        lab.reactor.block_on(disk.device.shadow_discard()).unwrap();
        assert_eq!(disk.read(2 * BLOCKS, 512), [0; 512]);
        disk.write(2 * BLOCKS, &[2; 512]);
        disk.close();
        lab.assert_accepted("sh_1");
        assert_same(&lab.read("base.cckd"), &before);
    }
}

#[test]
fn shadows_that_do_not_fit_are_refused() {
    let lab = Lab::new();
    lab.run("dasdinit -z -linux base.cckd 3390 A 1 && dasdinit -z -linux other.cckd 3390 B 2");
    lab.open("base.cckd?sf=sh_*&ro").close();
    assert!(lab.refusal("sh_1").contains("is a shadow file"));
    assert!(lab.refusal("other.cckd?sf=sh_*").contains("size differs"));
    lab.run("mv sh_1 sh_2");
    assert!(lab.refusal("base.cckd?sf=sh_*").contains("sh_1 does not"));
    assert!(lab.refusal("base.cckd?sf=absent/sh_*").contains("absent"));
}

#[test]
fn a_shadow_that_cannot_be_made_does_not_stop_the_volume() {
    let lab = Lab::new();
    lab.run("dasdinit -z -linux base.cckd 3390 A 1 && mkdir gone");
    let disk = lab.open("base.cckd?sf=gone/sh_*");
    lab.run("rmdir gone");
    assert!(lab.reactor.block_on(disk.device.shadow_add()).is_err());
    disk.write(2 * BLOCKS, &[1; 512]);
    disk.close();
    lab.assert_accepted("base.cckd");
}
