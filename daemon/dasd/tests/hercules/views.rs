//! The blocks view and the tracks view.

use std::ops::Range;

use vdm_dasd::Format;
use vdm_io::{ByteRange, Device, DeviceError};

use crate::support::{BLOCKS, Lab, SLOT, assert_same, noise, text};

/// Puts a format-1 DSCB for tracks `first..=last` in a record of the VTOC.
fn partition(lab: &Lab, name: &str, record: usize, first: u8, last: u8) {
    let mut block = vec![0; 4096];
    block[44] = 0xf1;
    block[107..115].copy_from_slice(&[0, first / 15, 0, first % 15, 0, last / 15, 0, last % 15]);
    let disk = lab.open(name);
    disk.write(BLOCKS + (record - 1) * 4096, &block);
    disk.close();
}

fn linux_label(version: u8, blocks: u64) -> Vec<u8> {
    [&[0xd3, 0xd5, 0xe7, 0xf1][..], &[0; 75], &[version], &blocks.to_be_bytes(), &[0; 424]].concat()
}

fn cms_label(block_bytes: u32, blocks: u32, reserved_start: u32) -> Vec<u8> {
    let mut label = [&[0xc3, 0xd4, 0xe2, 0xf1][..], &[0; 508]].concat();
    for (offset, number) in [(12, block_bytes), (28, blocks), (52, reserved_start)] {
        label[offset..][..4].copy_from_slice(&number.to_be_bytes());
    }
    label
}

fn put_label(lab: &Lab, name: &str, offset: usize, label: &[u8]) {
    let disk = lab.open(name);
    disk.write(offset, label);
    disk.close();
}

/// Filling partition 1 must change these bytes of the whole disk, and no others.
#[track_caller]
fn assert_partition(lab: &Lab, name: &str, bytes: Range<usize>) {
    let mut expected = lab.contents(name);
    let disk = lab.open(&format!("{name}?partition=1"));
    assert_eq!(disk.size(), bytes.len());
    let data = text((bytes.start + bytes.end) as u64, bytes.len());
    disk.write(0, &data);
    disk.close();
    expected[bytes].copy_from_slice(&data);
    assert_same(&lab.contents(name), &expected);
}

#[test]
fn cdl_blocks_are_the_records_that_linux_would_use() {
    let lab = Lab::new();
    lab.run("dasdinit -z -linux disk.cckd 3390 LNX001 3");
    let disk = lab.open("disk.cckd");
    assert_eq!((disk.size(), disk.device.info().write_unit_bytes), (45 * BLOCKS, 49152));
    let (start, end) = (BLOCKS as u64, 2 * BLOCKS as u64);
    let metadata = [ByteRange { start: 0, end: 3 * 4096 }, ByteRange { start, end }];
    assert_eq!(disk.device.metadata_ranges(), metadata);
    let label = disk.read(2 * 4096, 4096);
    assert_eq!(label[..8], [0xe5, 0xd6, 0xd3, 0xf1].repeat(2));
    assert_eq!(label[84..], [0xe5; 4012]);

    let data = noise(1, 4096);
    disk.write(23 * 4096, &data);
    assert_eq!(disk.read(23 * 4096, 4096), [&data[..140], &[0xe5; 3956]].concat());
    disk.write((20 * 12 + 2) * 4096, &data);
    disk.close();
    lab.assert_accepted("disk.cckd");
    let third_record = 512 + 20 * SLOT + 21 + 2 * (8 + 4096) + 8;
    assert_same(&lab.expand("disk.cckd")[third_record..][..4096], &data);
}

#[test]
fn partitions_come_from_the_vtoc() {
    let lab = Lab::new();
    lab.run("dasdinit -z -linux disk.cckd 3390 LNX001 3");
    assert!(lab.refusal("disk.cckd?partition=1").contains("the volume has 0"));
    partition(&lab, "disk.cckd", 3, 2, 19);
    partition(&lab, "disk.cckd", 4, 20, 44);
    partition(&lab, "disk.cckd", 5, 44, 45);
    assert_eq!(lab.contents("disk.cckd?partition=1").len(), 18 * BLOCKS);
    assert!(lab.refusal("disk.cckd?partition=3").contains("past the end"));
    let (disk, data) = (lab.open("disk.cckd?partition=2"), text(1, 25 * BLOCKS));
    disk.write(0, &data);
    assert!(matches!(disk.try_write(data.len(), &[0; 512]), Err(DeviceError::Invalid(_))));
    assert_eq!(disk.device.metadata_ranges(), []);
    disk.close();
    assert_same(&lab.contents("disk.cckd")[20 * BLOCKS..], &data);
}

/// `disk.ckd`: 30 tracks of a 3380, each with 31 keyless blocks of 1024 bytes, and no label.
fn ldl_volume() -> Lab {
    let lab = Lab::new();
    lab.run("dasdinit -r disk.ckd 3380 2");
    lab.edit("disk.ckd", |file| {
        for slot in file[512..].chunks_mut(47616) {
            for number in 1..=31 {
                let count = [&slot[1..5], &[number, 0, 4, 0]].concat();
                slot[21 + (usize::from(number) - 1) * 1032..][..8].copy_from_slice(&count);
            }
            slot[21 + 31 * 1032..][..8].fill(0xff);
        }
    });
    lab
}

#[test]
fn an_ldl_volume_has_one_partition_after_its_label() {
    let lab = ldl_volume();
    assert_eq!(lab.contents("disk.ckd?partition=1").len(), (30 * 31 - 3) * 1024);
    put_label(&lab, "disk.ckd", 2048, &linux_label(0xf2, 100));
    assert_partition(&lab, "disk.ckd", 3 * 1024..100 * 1024);
}

#[test]
fn a_cms_label_gives_the_partition_of_an_ldl_volume() {
    let lab = ldl_volume();
    for (reserved_start, blocks) in [(0, 3..900), (40, 40..899)] {
        put_label(&lab, "disk.ckd", 2048, &cms_label(1024, 900, reserved_start));
        assert_partition(&lab, "disk.ckd", blocks.start * 1024..blocks.end * 1024);
    }
}

#[test]
fn an_fba_volume_has_the_partition_that_linux_would_find() {
    let lab = Lab::new();
    lab.run("dasdinit disk.fba 3370 FBA001 2000 && dasdinit -z disk.cfba 3370 FBA001 2000");
    for name in ["disk.fba", "disk.cfba"] {
        let partition = format!("{name}?partition=1");
        assert!(lab.refusal(&partition).contains("the volume has 0"), "VOL1 and no VTOC");
        for (label, sectors) in [
            (vec![0; 512], 2..2000),
            (linux_label(0xf1, 100), 2..2000),
            (linux_label(0xf2, 1500), 2..1500),
            (cms_label(512, 1900, 0), 2..1900),
            // The label stays in sector 1, but the partition starts at CMS's block 2.
            (cms_label(4096, 250, 0), 16..2000),
            (cms_label(4096, 250, 20), 160..1992),
        ] {
            put_label(&lab, name, 512, &label);
            assert_partition(&lab, name, sectors.start * 512..sectors.end * 512);
        }
        for label in [
            linux_label(0xf2, u64::MAX),
            cms_label(4096, 251, 0),
            cms_label(0, 250, 0),
            cms_label(100, 250, 0),
            cms_label(512, 0, 20),
            cms_label(u32::MAX, u32::MAX, 1),
        ] {
            put_label(&lab, name, 512, &label);
            assert!(lab.refusal(&partition).contains("repair the label"));
        }
    }
    lab.assert_accepted("disk.cfba");
    assert_same(&lab.expand("disk.cfba"), &lab.read("disk.fba"));
}

#[test]
fn other_volumes_have_only_the_tracks_view() {
    let lab = Lab::new();
    lab.load("disk.ckd", "3390", 3);
    assert!(lab.refusal("disk.ckd?view=blocks").contains("view=tracks"));
    let at = |track: u64| 512 + track * SLOT as u64;
    let metadata = [ByteRange { start: 0, end: at(1) }, ByteRange { start: at(1), end: at(3) }];
    assert_eq!(lab.open("disk.ckd").device.metadata_ranges(), metadata);
}

#[test]
fn a_volume_copied_in_backwards_across_restarts_is_valid_throughout() {
    let lab = Lab::new();
    lab.load("source.ckd", "3390", 3);
    // An end-of-file track, which no entry can stand for under the target's header.
    lab.edit("source.ckd", |file| {
        let slot = &mut file[512 + 44 * SLOT..];
        slot[21..37].copy_from_slice(&[[0, 2, 0, 14, 1, 0, 0, 0], [0xff; 8]].concat());
    });
    let source = lab.expand("source.ckd");
    lab.run("dasdinit -z -linux disk.cckd 3390 LNX001 3");
    let mut expected = lab.contents("disk.cckd?view=tracks");
    for start in (0..source.len()).step_by(400 * 1024).rev() {
        let (disk, end) = (lab.open("disk.cckd?view=tracks"), source.len().min(start + 400 * 1024));
        assert_same(&disk.read(0, disk.size()), &expected);
        disk.write(start, &source[start..end]);
        expected[start..end].copy_from_slice(&source[start..end]);
        disk.close();
        lab.assert_accepted("disk.cckd");
    }
    assert!(!lab.path("disk.cckd.vdm-sidecar").exists());
    assert_same(&lab.expand("disk.cckd"), &source);
    lab.run("dasdseq disk.cckd TEST.SEQ; cmp TEST.SEQ a.bin");
}

#[test]
fn the_tracks_view_keeps_any_bytes_and_the_image_keeps_its_tracks() {
    let lab = Lab::new();
    lab.load("disk.ckd", "2311", 4);
    lab.run("dasdcopy -q -z disk.ckd disk.cckd");
    for name in ["disk.ckd", "disk.cckd"] {
        let (before, disk) = (lab.expand(name), lab.open(name));
        let data = noise(4, disk.size());
        disk.write(0, &data);
        disk.close();
        assert_same(&lab.contents(name), &data);
        assert_same(&lab.expand(name), &before);
        lab.convert(name, &lab.target(&format!("{name}64"), Format::Cckd64)).unwrap();
        assert_same(&lab.contents(&format!("{name}64")), &data);
    }
    lab.assert_accepted("disk.cckd");
}

#[test]
fn a_track_that_another_program_changed_is_not_hidden_by_the_sidecar() {
    let lab = Lab::new();
    lab.load("disk.ckd", "2311", 4);
    let disk = lab.open("disk.ckd");
    disk.write(512 + 5 * 4096, &noise(1, 4096));
    disk.close();
    lab.edit("disk.ckd", |file| file[512 + 5 * 4096 + 100] ^= 1);
    assert_same(&lab.contents("disk.ckd"), &lab.read("disk.ckd"));
}

#[test]
fn read_only_and_fake_writes_leave_the_file_alone() {
    let lab = Lab::new();
    lab.run("dasdinit -z -linux disk.cckd 3390 LNX001 2");
    let before = lab.read("disk.cckd");
    let (reader, faker) = (lab.open("disk.cckd?ro"), lab.open("disk.cckd?ro&fakewrite"));
    assert!(matches!(lab.try_open("disk.cckd"), Err(DeviceError::Busy(_))));
    assert_eq!(reader.try_write(3 * BLOCKS, &[1; 512]), Err(DeviceError::ReadOnly));
    faker.write(3 * BLOCKS, &[1; 512]);
    faker.sync();
    assert_eq!(faker.read(3 * BLOCKS, 512), [0; 512]);
    assert_eq!(faker.device.shadow_list().counters.faked_writes, 1);
    reader.close();
    faker.close();
    lab.contents("disk.cckd");
    assert_same(&lab.read("disk.cckd"), &before);
}
