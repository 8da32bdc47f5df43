//! Damaged, foreign, unclosed and full files.

use std::os::unix::fs::FileExt;

use vdm_dasd::tools::CheckLevel::{Addresses, Contents, Tables};
use vdm_dasd::tools::Repair;
use vdm_io::{Device, DeviceError};

use crate::support::{BLOCKS, Lab, SLOT, assert_same, noise, text};

fn word(file: &[u8], at: usize) -> usize {
    u32::from_le_bytes(file[at..at + 4].try_into().unwrap()) as usize
}

fn entry(file: &[u8], track: usize) -> usize {
    word(file, 1024) + 8 * track
}

/// `disk.cckd` from `dasdcopy`, with data on tracks 2 to 11, and its blocks.
fn volume() -> (Lab, Vec<u8>) {
    let lab = Lab::new();
    lab.run("dasdinit -linux disk.ckd 3390 LNX001 1");
    let disk = lab.open("disk.ckd");
    disk.write(2 * BLOCKS, &text(1, 10 * BLOCKS));
    disk.close();
    lab.run("dasdcopy -q -z disk.ckd disk.cckd");
    let blocks = lab.contents("disk.cckd");
    (lab, blocks)
}

#[track_caller]
fn repair(lab: &Lab, name: &str) -> Repair {
    let mut report = lab.check(name, Contents, true);
    assert!(report.sound, "{report}");
    report.files.pop().unwrap().repair.unwrap()
}

#[test]
fn a_bad_file_is_named_with_the_place_and_left_untouched() {
    let (lab, _) = volume();
    let sound = lab.read("disk.cckd");
    type Harm = fn(&mut Vec<u8>);
    let harms: [(Harm, &str); 9] = [
        (|file| file.truncate(file.len() - 10), " lies outside the file"),
        (|file| file.truncate(700), "ends at offset 700"),
        (|file| file.clear(), "not a Hercules image"),
        (|file| *file = noise(1, 4096), "not a Hercules image"),
        (|file| file[8] = 0, "head count at offset 8"),
        (|file| file[513] = 9, "version 0.9.1"),
        (|file| file[519] = 9, "lookup tables at offset 516"),
        (|file| file[1027] = 9, "table for track 0"),
        (
            |file| {
                let at = entry(file, 5);
                file.copy_within(at..at + 8, at + 8);
            },
            "track 6 at offset",
        ),
    ];
    for (harm, message) in harms {
        lab.write("bad.cckd", &sound);
        lab.edit("bad.cckd", harm);
        let (before, refusal) = (lab.read("bad.cckd"), lab.refusal("bad.cckd"));
        assert!(refusal.contains(message) && refusal.contains("bad.cckd"), "{refusal}");
        assert_same(&lab.read("bad.cckd"), &before);
    }
    lab.edit("disk.ckd", |file| file.truncate(512 + 9 * SLOT + 1));
    assert!(lab.refusal("disk.ckd").contains("in track 9"));
    assert!(!lab.check("disk.ckd", Tables, false).sound);
}

#[test]
fn each_level_finds_its_own_kind_of_damage() {
    let (lab, _) = volume();
    let sound = lab.read("disk.cckd");
    let image = word(&sound, entry(&sound, 5));
    for (at, verdicts) in
        [(528, [false; 3]), (image + 4, [true, false, false]), (image + 99, [true, true, false])]
    {
        lab.write("bad.cckd", &sound);
        lab.edit("bad.cckd", |file| file[at] ^= 8);
        assert_eq!(
            [Tables, Addresses, Contents].map(|level| lab.check("bad.cckd", level, false).sound),
            verdicts
        );
        assert_ne!(lab.run("cckdcdsk -3 -ro bad.cckd"), "");
    }
}

#[test]
fn a_corrupt_track_fails_alone_and_can_be_overwritten_or_dropped() {
    let (lab, mut blocks) = volume();
    lab.edit("disk.cckd", |file| {
        for track in [5, 7] {
            let image = word(file, entry(file, track));
            file[image + 99] ^= 1;
        }
    });
    let disk = lab.open("disk.cckd");
    assert!(disk.try_read(5 * BLOCKS, 512).unwrap_err().to_string().contains("track 5 at offset"));
    assert!(disk.try_write(5 * BLOCKS, &[0; 512]).is_err());
    disk.write(7 * BLOCKS, &blocks[7 * BLOCKS..][..BLOCKS]);
    disk.close();
    let damaged = lab.read("disk.cckd");
    assert_eq!(repair(&lab, "disk.cckd").lost_tracks, [5]);
    lab.assert_accepted("disk.cckd");
    blocks[5 * BLOCKS..][..BLOCKS].fill(0);
    assert_same(&lab.contents("disk.cckd"), &blocks);
    assert_same(&lab.read("disk.cckd.damaged"), &damaged);
}

#[test]
fn repair_salvages_tracks_whose_table_entry_or_address_is_lost() {
    let (lab, blocks) = volume();
    for flag in ["-z", "-bz2", "-0"] {
        lab.run(&format!("dasdcopy -q -r {flag} disk.ckd disk.cckd"));
        let sound = lab.read("disk.cckd");
        let (fifth, table) = (entry(&sound, 5), entry(&sound, 0));
        let image = word(&sound, fifth);
        for harmed in [1024..1028, table..table + 2048, fifth..fifth + 8, image..image + 5] {
            lab.write("bad.cckd", &sound);
            lab.edit("bad.cckd", |file| file[harmed].fill(0x77));
            assert!(repair(&lab, "bad.cckd").salvaged_tracks.contains(&5));
            lab.assert_accepted("bad.cckd");
            assert_same(&lab.contents("bad.cckd"), &blocks);
        }
    }
}

#[test]
fn repair_mends_a_plain_file_in_place() {
    let (lab, _) = volume();
    let sound = lab.read("disk.ckd");
    lab.edit("disk.ckd", |file| {
        file[512 + 3 * SLOT + 2] = 9;
        file[512 + 4 * SLOT + 49269..][..8].fill(0);
    });
    assert_eq!(lab.check("disk.ckd", Contents, false).files[0].damage.len(), 2);
    assert_eq!(repair(&lab, "disk.ckd").salvaged_tracks, [3]);
    assert_same(&lab.read("disk.ckd"), &sound);
}

#[test]
fn an_unclosed_file_is_readable_by_hercules_and_gets_its_free_space_back() {
    let (lab, mut blocks) = volume();
    let disk = lab.open("disk.cckd?gc=off");
    blocks[3 * BLOCKS..][..BLOCKS].copy_from_slice(&noise(1, BLOCKS));
    disk.write(3 * BLOCKS, &noise(1, BLOCKS));
    disk.sync();
    lab.run("cp disk.cckd killed.cckd");
    disk.close();
    assert!(lab.run("cckdcdsk -3 -ro killed.cckd").contains("HHCCU707"));
    assert!(lab.check("killed.cckd", Contents, false).sound);
    assert_same(&lab.expand("killed.cckd"), &lab.expand("disk.cckd"));
    assert_same(&lab.contents("killed.cckd"), &blocks);
    lab.assert_accepted("killed.cckd");
}

#[test]
fn a_damaged_or_newer_sidecar_is_never_trusted() {
    let (lab, _) = volume();
    let (name, sidecar) = ("disk.cckd?view=tracks", "disk.cckd.vdm-sidecar");
    let (before, disk) = (lab.contents(name), lab.open(name));
    disk.write(512 + 3 * SLOT, &noise(1, 512));
    disk.close();
    lab.edit(sidecar, |file| file[512] = 2);
    assert!(lab.refusal(name).contains("version 2.0.0"));
    lab.edit(sidecar, |file| {
        file[512] = 1;
        let record = word(file, word(file, 1024) + 16 * 3);
        file[record + 30] ^= 1;
    });
    assert!(lab.refusal(name).contains("fails its checksum"));
    assert!(lab.check(name, Contents, true).sound);
    assert_same(&lab.contents(name), &before);
}

#[test]
fn a_32_bit_file_refuses_to_pass_4_gib_and_stays_sound() {
    // A sparse file, packed with entries that reserve 65535 bytes for 5, up to the limit.
    let lab = Lab::new();
    lab.run("dasdinit -z -linux disk.cckd 3390 LNX001 4400");
    let mut start = lab.read("disk.cckd");
    start[515] |= 0x80;
    let file = std::fs::File::create(lab.path("disk.cckd")).unwrap();
    let mut end = start.len() as u64;
    for index in 1..=256 {
        let mut table = Vec::new();
        start[1024 + 4 * index..][..4].copy_from_slice(&(end as u32).to_le_bytes());
        let table_offset = end;
        end += 2048;
        for _ in 0..256 {
            let fits = end + 65535 < u64::from(u32::MAX) - 100_000;
            let entry = [(end as u32).to_le_bytes(), [5, 0, 255, 255]].concat();
            table.extend(if fits { entry } else { vec![0; 8] });
            end += if fits { 65535 } else { 0 };
        }
        file.write_all_at(&table, table_offset).unwrap();
    }
    file.write_all_at(&start, 0).unwrap();
    file.set_len(end).unwrap();

    let disk = lab.open("disk.cckd");
    disk.write(2 * BLOCKS, &noise(1, 4 * BLOCKS));
    let error = lab.reactor.block_on(disk.device.sync()).unwrap_err();
    assert!(
        matches!(&error, DeviceError::NoSpace(text) if text.contains("--to cckd64")),
        "{error}"
    );
    assert_eq!(lab.reactor.block_on(disk.device.sync()), Err(error.clone()), "a retry");
    assert_eq!(lab.reactor.block_on(disk.device.close()), Err(error));
    let report = lab.check("disk.cckd", Tables, false);
    assert!(report.sound && report.files[0].notes.is_empty(), "{report}");
    assert!(file.metadata().unwrap().len() <= u32::MAX.into());
}

#[test]
fn an_empty_track_of_a_form_that_the_device_cannot_hold_is_not_copied() {
    let lab = Lab::new();
    lab.run("dasdinit -z disk.cckd 3330 SMALL 2");
    lab.edit("disk.cckd", |bytes| {
        let table = u32::from_le_bytes(bytes[1024..1028].try_into().unwrap()) as usize;
        bytes[table + 8 * 5 + 4] = 2;
    });
    let refusal =
        lab.convert("disk.cckd", &lab.target("copy", vdm_dasd::Format::Cckd)).unwrap_err();
    assert!(refusal.to_string().contains("track 5"), "{refusal}");
}

#[test]
fn a_repair_leaves_lost_tracks_readable_whatever_null_format_the_header_names() {
    let lab = Lab::new();
    lab.run("dasdinit -z disk.cckd 3330 SMALL 2");
    lab.edit("disk.cckd", |bytes| {
        bytes[556] = 2;
        bytes[1024..1028].fill(0x7f);
    });
    assert!(lab.check("disk.cckd", Contents, true).sound);
    assert!(lab.check("disk.cckd", Contents, false).sound);
}
