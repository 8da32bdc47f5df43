//! Every format reads as `dasdcopy` reads it, and is written so that Hercules accepts it.

use std::path::Path;

use vdm_dasd::tools::{self, CheckLevel, Target};
use vdm_dasd::{ByteOrder, Format, FreeEncoding, ImageError, Method};

use crate::support::{BLOCKS, Lab, SLOT, assert_same, noise, text};

const METHODS: [Method; 3] = [Method::None, Method::Zlib, Method::Bzip2];

#[test]
fn every_device_type_reads_and_converts() {
    for device in ["2305", "2311", "2314", "3330", "3340", "3350", "3375", "3380", "3390", "9345"] {
        let lab = Lab::new();
        lab.load("plain.ckd", device, 4);
        lab.run("dasdcopy -q -z plain.ckd theirs.cckd");
        assert_same(&lab.contents("plain.ckd"), &lab.read("plain.ckd"));
        let flat = lab.expand("theirs.cckd");
        assert_same(&lab.contents("theirs.cckd"), &flat);
        lab.convert("plain.ckd", &lab.target("ours.cckd", Format::Cckd)).unwrap();
        lab.assert_accepted("ours.cckd");
        assert_same(&lab.expand("ours.cckd"), &flat);
    }
}

#[test]
fn every_compression_and_byte_order_reads_and_converts() {
    let lab = Lab::new();
    lab.load("plain.ckd", "3350", 10);
    let flat = lab.expand("plain.ckd");
    for (flag, method) in ["-0", "-z", "-bz2"].into_iter().zip(METHODS) {
        lab.run(&format!("dasdcopy -q -r {flag} plain.ckd theirs.cckd"));
        for order in [ByteOrder::Little, ByteOrder::Big] {
            assert_same(&lab.contents("theirs.cckd"), &flat);
            lab.assert_accepted_by_us("theirs.cckd");
            let target = |name, format| Target { method, order, ..lab.target(name, format) };
            lab.convert("theirs.cckd", &target("wide.cckd", Format::Cckd64)).unwrap();
            lab.convert("wide.cckd", &target("ours.cckd", Format::Cckd)).unwrap();
            lab.convert("ours.cckd", &lab.target("back.ckd", Format::Ckd)).unwrap();
            assert_eq!(lab.read("ours.cckd")[515] & 2 != 0, order == ByteOrder::Big);
            assert_same(&lab.read("back.ckd"), &flat);
            assert_same(&lab.expand("ours.cckd"), &flat);
            if order == ByteOrder::Big {
                // It will check only its own byte order.
                lab.run("cckdswap ours.cckd");
            }
            lab.assert_accepted("ours.cckd");
            lab.run("cckdswap theirs.cckd && rm wide.cckd ours.cckd back.ckd");
        }
    }
}

impl Lab {
    #[track_caller]
    fn assert_accepted_by_us(&self, name: &str) {
        let report = self.check(name, CheckLevel::Contents, false);
        assert!(report.sound, "{report}");
    }
}

#[test]
fn all_three_null_tracks_read_as_hercules_reads_them() {
    let lab = Lab::new();
    // Tracks 2 to 255 of the first have one form, and the later ones another.
    lab.run("dasdinit -z mixed.cckd 2311 MIXED && dasdinit -z -linux linux.cckd 3390 LNX001 20");
    for name in ["mixed.cckd", "linux.cckd"] {
        let flat = lab.expand(name);
        assert_same(&lab.contents(&format!("{name}?view=tracks")), &flat);
        lab.assert_accepted_by_us(name);
        lab.convert(name, &lab.target("copy.cckd", Format::Cckd)).unwrap();
        lab.assert_accepted("copy.cckd");
        assert_same(&lab.expand("copy.cckd"), &flat);
        lab.run("rm copy.cckd");
    }
    assert_ne!(lab.run("cckdcdsk -3 -ro mixed.cckd"), "", "its false alarm");
}

#[test]
fn fba_volumes_read_write_and_convert() {
    let lab = Lab::new();
    lab.run("dasdinit plain.fba 3370 FBA001 2000 && dasdinit -z new.cfba 3370 FBA001 30720");
    lab.run("dasdcopy -q -o CFBA plain.fba full.cfba");
    for name in ["plain.fba", "new.cfba", "full.cfba"] {
        let mut flat = lab.expand(name);
        let disk = lab.open(name);
        assert_same(&disk.read(0, disk.size()), &flat);
        let start = flat.len() - 100 * 1024;
        flat[start..].copy_from_slice(&text(3, 100 * 1024));
        disk.write(start, &flat[start..]);
        disk.close();
        assert_same(&lab.expand(name), &flat);
        lab.convert(name, &lab.target("wide.cfba", Format::Cfba64)).unwrap();
        lab.convert("wide.cfba", &lab.target("ours.cfba", Format::Cfba)).unwrap();
        lab.convert("ours.cfba", &lab.target("back.fba", Format::Fba)).unwrap();
        lab.assert_accepted("ours.cfba");
        assert_same(&lab.expand("ours.cfba"), &flat);
        assert_same(&lab.read("back.fba"), &flat);
        lab.run("rm wide.cfba ours.cfba back.fba");
    }
    lab.assert_accepted("new.cfba");
    lab.assert_accepted("full.cfba");
}

#[test]
fn a_plain_fba_volume_stays_one_whatever_is_written_to_it() {
    let lab = Lab::new();
    lab.run("dasdinit disk.img 3370 FBA001 2000 && dasdinit -z other.cckd 2311 OTHER");
    let (disk, impostor) = (lab.open("disk.img"), lab.read("other.cckd"));
    disk.write(0, &impostor[..2048]);
    disk.close();
    assert_same(&lab.contents("disk.img"), &lab.read("disk.img"));
}

#[test]
fn a_multi_file_volume_is_one_disk() {
    let lab = Lab::new();
    lab.run("dasdinit -linux one.ckd 3390 LNX001 5");
    let part_bytes_max = Some(512 + 30 * SLOT as u64);
    let target = Target { part_bytes_max, ..lab.target("big.ckd", Format::Ckd) };
    assert_eq!(lab.convert("one.ckd", &target).unwrap().files.len(), 3);
    for name in ["one.ckd", "big_1.ckd"] {
        let disk = lab.open(name);
        disk.write(29 * BLOCKS, &text(1, 33 * BLOCKS));
        disk.close();
    }
    assert_same(&lab.expand("big_1.ckd"), &lab.read("one.ckd"));
    assert!(lab.refusal("big_2.ckd").contains("name the first"));
    lab.run("rm big_3.ckd");
    assert!(lab.refusal("big_1.ckd").contains("big_3.ckd"));
}

#[test]
fn both_free_space_encodings_are_read_and_kept() {
    let lab = Lab::new();
    lab.run("dasdinit -z -linux disk.cckd 3390 LNX001 2");
    let churn = |seed| {
        let disk = lab.open("disk.cckd?gc=off");
        for track in [2, 3, 4, 5, 6, 7, 3, 6] {
            disk.write(track * BLOCKS, &noise(seed, 512 * (track + seed as usize)));
            disk.sync();
        }
        disk.close();
        lab.assert_accepted("disk.cckd");
        let host = lab.host();
        let info = lab.reactor.block_on(tools::info(&host, lab.options("disk.cckd"))).unwrap();
        info.files[0].compressed.as_ref().unwrap().free_encoding
    };
    assert_eq!(churn(1), Some(FreeEncoding::Table));
    lab.edit("disk.cckd", |file| {
        let word = |at: usize| u32::from_le_bytes(file[at..at + 4].try_into().unwrap());
        let (table, count) = (word(532) as usize + 8, word(544) as usize);
        let holes: Vec<_> =
            (0..count).map(|i| (word(table + 8 * i), word(table + 8 * i + 4))).collect();
        assert!(holes.len() > 1);
        file[532..536].copy_from_slice(&holes[0].0.to_le_bytes());
        for (index, &(offset, bytes)) in holes.iter().enumerate() {
            let next = holes.get(index + 1).map_or(0, |hole| hole.0);
            let link = [next.to_le_bytes(), bytes.to_le_bytes()].concat();
            file[offset as usize..][..8].copy_from_slice(&link);
        }
    });
    lab.assert_accepted("disk.cckd");
    assert_eq!(churn(9), Some(FreeEncoding::Chain));
}

#[test]
fn convert_never_replaces_a_file_and_leaves_none_when_it_fails() {
    let lab = Lab::new();
    lab.load("plain.ckd", "2311", 4);
    lab.write("taken", "precious");
    let outcome = lab.convert("plain.ckd", &lab.target("taken", Format::Cckd));
    assert!(matches!(outcome, Err(ImageError::Exists { .. })));
    assert_eq!(lab.read("taken"), b"precious");
    lab.edit("plain.ckd", |file| file[512 + 7 * 4096 + 2] = 9);
    let error = lab.convert("plain.ckd", &lab.target("out.cckd", Format::Cckd)).unwrap_err();
    assert!(error.to_string().contains("track 7 at offset 29184"), "{error}");
    assert!(!lab.run("ls").contains("out"));
}

#[test]
fn published_volumes_read_and_round_trip() {
    let shared = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../../shared/dasd");
    if !shared.exists() {
        return eprintln!("skipped: {} is absent", shared.display());
    }
    let lab = Lab::new();
    let copy = |from: &str, to: &str| lab.write(to, std::fs::read(shared.join(from)).unwrap());
    for name in ["hyperion-3330.cckd64", "hyperion-3390.cckd64"] {
        copy(name, name);
        lab.assert_accepted_by_us(name);
        lab.convert(name, &lab.target("narrow.cckd", Format::Cckd)).unwrap();
        lab.assert_accepted("narrow.cckd");
        lab.convert("narrow.cckd", &lab.target("wide.cckd", Format::Cckd64)).unwrap();
        assert_eq!(lab.read("wide.cckd")[..512], lab.read(name)[..512]);
        let disks = [name, "wide.cckd"].map(|name| lab.open(&format!("{name}?view=tracks")));
        for offset in (0..disks[0].size()).step_by(8 << 20) {
            let bytes = (disks[0].size() - offset).min(8 << 20);
            assert_same(&disks[1].read(offset, bytes), &disks[0].read(offset, bytes));
        }
        lab.run("rm narrow.cckd wide.cckd");
    }
    // Its VM minidisk tracks are the ones that `cckdcdsk` condemns.
    copy("vm3350-61.shadow", "vm_1.shadow");
    lab.assert_accepted_by_us("vm_1.shadow");
    lab.run("dasdinit -z vm.cckd 3350 VM");
    assert_same(&lab.contents("vm.cckd?sf=vm_*.shadow"), &lab.expand("vm.cckd sf=vm_1.shadow"));
}
