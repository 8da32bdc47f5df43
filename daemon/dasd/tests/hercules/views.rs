//! The blocks view and the tracks view.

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

#[test]
fn an_ldl_volume_has_one_partition_after_its_label() {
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
    assert_eq!(lab.contents("disk.ckd?partition=1").len(), (30 * 31 - 3) * 1024);
    let mut label = [&[0xd3, 0xd5, 0xe7, 0xf1][..], &[0; 1020]].concat();
    (label[79], label[87]) = (0xf2, 100);
    let disk = lab.open("disk.ckd");
    disk.write(2048, &[label, text(1, 97 * 1024)].concat());
    disk.close();
    assert_same(&lab.contents("disk.ckd?partition=1"), &text(1, 97 * 1024));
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
