//! Damaged FED metadata, through the offline tools and recovery. Nothing may panic or hang, and one
//! damaged page must never turn into wrong data.

#![no_main]

use std::sync::LazyLock;

use arbitrary::Arbitrary;
use vdm_cache::Catalog;
use vdm_cache::format::{PAGE_BYTES, Page, Place, Superblock};
use vdm_cache::offline::{self, RescueOptions};
use vdm_fuzz::machine::{DISK_BYTES, Machine, cached_volume, name};
use vdm_fuzz::{Edit, edited};
use vdm_io::sim::SimDisk;
use vdm_io::{ByteOffset, ByteRange, Device, IoBuf};
use zerocopy::FromBytes;

const PAGE: usize = PAGE_BYTES as usize;
/// The start of the volume, which is cached: partly clean and partly dirty.
const USED_BYTES: usize = 8 * PAGE;
const DIRTY: std::ops::Range<usize> = 512..3 * PAGE;

fn machine() -> Machine {
    let machine = Machine::blank();
    machine.disks.bed.poke(ByteOffset(0), &[1; USED_BYTES]);
    machine
}

/// A FED with dirty data, as a stopped daemon leaves it.
struct Sample {
    catalog: Catalog,
    superblock: Superblock,
    /// Those that are not blank, by offset.
    pages: Vec<(ByteOffset, Vec<u8>)>,
}

static SAMPLE: LazyLock<Sample> = LazyLock::new(|| {
    let Machine { sim, disks, engine } = machine();
    let work = async move {
        let volume = cached_volume(&engine).await;
        volume.read(ByteOffset(0), IoBuf::recycled(USED_BYTES)).await.unwrap();
        for value in [3, 2] {
            let data = IoBuf::copy_of(&vec![value; DIRTY.len()]).share();
            volume.write(ByteOffset(DIRTY.start as u64), data).await.unwrap();
            volume.sync().await.unwrap();
        }
        // Until a commit is confirmed, damage to it cannot be told from a power cut during it.
        engine.shutdown().await.unwrap();
        engine.catalog()
    };
    let catalog = sim.run(work).unwrap();
    sim.kill_tasks();
    let pages = ByteRange::at(ByteOffset(0), DISK_BYTES).split(PAGE_BYTES);
    let mut pages: Vec<_> =
        pages.map(|page| (page.offset(), disks.fed.peek(page).to_vec())).collect();
    pages.retain(|(_, page)| page.iter().any(|&byte| byte != 0));
    Sample { catalog, superblock: Superblock::parse(&pages[0].1).unwrap(), pages }
});

#[derive(Arbitrary, Debug)]
struct Damage {
    page: u8,
    /// Corrects the checksum, to reach the code behind it.
    reseal: bool,
    edits: Vec<Edit>,
}

fn apply(damage: &Damage, fed: &SimDisk) {
    let (offset, original) = &SAMPLE.pages[usize::from(damage.page) % SAMPLE.pages.len()];
    // Most of a page is unused, so edits are aimed at its first sector.
    let mut page = edited(&original[..512], &damage.edits);
    page.resize(512, 0);
    page.extend(&original[512..]);
    let Superblock { id, geometry } = SAMPLE.superblock;
    if damage.reseal && offset.0 < Place::ALL.end {
        let checksum = crc_fast::crc64_nvme(&page[16..512]);
        page[8..16].copy_from_slice(&checksum.to_le_bytes());
    } else if damage.reseal && offset.0 < geometry.paged_area().end {
        let number = ((offset.0 - Place::ALL.end) / PAGE_BYTES) as u32 % geometry.pages();
        let page = Page::mut_from_bytes(&mut page).unwrap();
        page.seal(id, number, page.epoch());
    }
    fed.poke(*offset, &page);
}

libfuzzer_sys::fuzz_target!(|input: (bool, Vec<Damage>)| {
    let (rescue, damage) = input;
    let Machine { sim, disks, engine } = machine();
    SAMPLE.pages.iter().for_each(|(offset, page)| disks.fed.poke(*offset, page));
    damage.iter().for_each(|damage| apply(damage, &disks.fed));
    let must_be_right = damage.len() <= 1 && damage.iter().all(|damage| !damage.reseal);
    let mut expected = [1; USED_BYTES];
    expected[DIRTY].fill(2);

    let runtime = sim.runtime();
    let work = async move {
        let _may_fail = offline::dump(runtime.clone(), disks.fed.clone())
            .await
            .map(|report| report.to_string());
        let sound = offline::check_with_progress(runtime.clone(), disks.fed.clone(), &|_, _| ())
            .await
            .is_ok_and(|report| report.is_sound());
        assert!(sound || !damage.is_empty());
        let mut found = None;
        if rescue {
            let options = RescueOptions { volume: None, force: true };
            let report =
                offline::rescue_with_progress(runtime, disks.fed.clone(), disks.bed.clone(), options, &|_, _| ()).await;
            if report.is_ok_and(|report| report.is_complete()) {
                found = Some(disks.bed.peek(ByteRange::at(ByteOffset(0), USED_BYTES as u64)));
            }
        } else {
            engine.adopt(SAMPLE.catalog.clone()).await;
            if let Ok(volume) = engine.volume(&name()) {
                found = volume.read(ByteOffset(0), IoBuf::recycled(USED_BYTES)).await.ok();
            }
            let _may_fail = (engine.flush(&name()).await, engine.shutdown().await);
        }
        if must_be_right {
            assert!(found.map_or(!sound, |data| data[..] == expected), "sound: {sound}");
        }
    };
    sim.run(work).unwrap();
    sim.kill_tasks();
});
