//! Damaged journals, adopted by a new host. Nothing may panic or hang, and damage must yield either
//! the checkpoint's moment, or a refusal and an untouched BED.

#![no_main]

use std::sync::LazyLock;

use arbitrary::Arbitrary;
use crc_fast::crc64_nvme;
use vdm_cache::JournalOptions;
use vdm_fuzz::machine::{DISK_BYTES, Machine, cached_volume, name};
use vdm_fuzz::{Edit, edited};
use vdm_io::sim::Faults;
use vdm_io::{ByteOffset, ByteRange, Device, IoBuf, ZeroMode};

const PAGE: usize = 4096;
/// Two headers, two pages of data and the table.
const PAGES: usize = 5;
const TABLE_CHECKSUM_AT: usize = 96;
/// The part of the BED that the checkpoint changes.
const USED: ByteRange = ByteRange { start: 0, end: 4 * PAGE as u64 };

fn machine() -> Machine {
    let machine = Machine::blank();
    machine.disks.bed.poke(ByteOffset(0), &[1; USED.end as usize]);
    machine
}

/// A journal whose checkpoint the BED refused, and the moment that it holds.
static SAMPLE: LazyLock<(Vec<u8>, Vec<u8>)> = LazyLock::new(|| {
    let Machine { sim, disks, engine } = machine();
    let work = async move {
        let volume = cached_volume(&engine).await;
        let options = JournalOptions { device: "journal".into(), ..JournalOptions::default() };
        engine.journal_start(&name(), options).await.unwrap();
        volume.zero(ByteRange { start: 1024, ..USED }, ZeroMode::default()).await.unwrap();
        for (start, bytes) in [(512, 1024), (2 * PAGE as u64, PAGE)] {
            volume.write(ByteOffset(start), IoBuf::copy_of(&vec![2; bytes]).share()).await.unwrap();
        }
        let moment = volume.read(ByteOffset(0), IoBuf::recycled(USED.end as usize)).await.unwrap();
        disks.bed.faults.set(Faults { full: true, ..Faults::default() });
        engine.flush(&name()).await.unwrap_err();
        let image = disks.journal.peek(ByteRange { start: 0, end: (PAGES * PAGE) as u64 });
        (image.to_vec(), moment.to_vec())
    };
    let sample = sim.run(work).unwrap();
    sim.kill_tasks();
    sample
});

#[derive(Arbitrary, Debug)]
struct Damage {
    page: u8,
    /// The fields of a header or table lie at the start of the page.
    is_near_start: bool,
    edits: Vec<Edit>,
}

/// Corrects the checksums, to reach the code behind them.
fn reseal(image: &mut [u8]) {
    let table_checksum = crc64_nvme(&image[(PAGES - 1) * PAGE..]);
    for header in image.chunks_mut(PAGE).take(2) {
        header[TABLE_CHECKSUM_AT..][..8].copy_from_slice(&table_checksum.to_le_bytes());
        let checksum = crc64_nvme(&header[16..]);
        header[8..16].copy_from_slice(&checksum.to_le_bytes());
    }
}

libfuzzer_sys::fuzz_target!(|input: (bool, bool, Vec<Damage>)| {
    let (is_resealed, force, damage) = input;
    let (mut image, moment) = SAMPLE.clone();
    for Damage { page, is_near_start, edits } in &damage {
        let bytes = if *is_near_start { 160 } else { PAGE };
        let part = &mut image[usize::from(*page) % PAGES * PAGE..][..bytes];
        let mut changed = edited(part, edits);
        changed.resize(bytes, 0);
        part.copy_from_slice(&changed);
    }
    if is_resealed {
        reseal(&mut image);
    }
    let Machine { sim, disks, engine } = machine();
    disks.journal.poke(ByteOffset(0), &image);
    let work = async move {
        let whole = ByteRange { start: 0, end: DISK_BYTES };
        let before = disks.bed.peek(whole);
        let adopted =
            engine.create_with_journal(name(), "bed".into(), "journal".into(), force).await;
        assert!(adopted.is_ok() || !damage.is_empty(), "{adopted:?}");
        if adopted.is_err() {
            assert!(disks.bed.peek(whole)[..] == before[..]);
        } else {
            assert!(is_resealed || disks.bed.peek(USED)[..] == moment[..]);
            let volume = engine.volume(&name()).unwrap();
            let _may_fail = volume.write(ByteOffset(0), IoBuf::zeroed(PAGE).share()).await;
            volume.attributes(false);
        }
        let _may_fail = engine.shutdown().await;
    };
    sim.run(work).unwrap();
    sim.kill_tasks();
});
