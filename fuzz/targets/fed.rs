//! Damaged FEDs, through the offline tools, recovery and migration. Nothing may panic or hang, and
//! one damaged sector must never turn into wrong data.

#![no_main]

use std::io::Read;
use std::sync::LazyLock;
use std::time::Duration;

use arbitrary::Arbitrary;
use crc_fast::crc64_nvme;
use flate2::read::GzDecoder;
use vdm_cache::Catalog;
use vdm_cache::format::{PAGE_BYTES, Page, Place, Superblock};
use vdm_cache::offline::{self, RescueOptions};
use vdm_fuzz::machine::{DISK_BYTES, Machine, cached_volume, name};
use vdm_fuzz::{Edit, edited};
use vdm_io::sim::SimDisk;
use vdm_io::{ByteOffset, ByteRange, Device, IoBuf, ZeroMode};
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

/// A FED with dirty data.
struct Sample {
    catalog: Catalog,
    superblock: Superblock,
    image: Vec<u8>,
    /// Those that are not blank.
    pages: Vec<ByteRange>,
    /// Those of the metadata that are not blank, and the first of each slot that is not.
    sectors: Vec<ByteRange>,
}

const WHOLE: ByteRange = ByteRange { start: 0, end: DISK_BYTES };

impl Sample {
    fn new(catalog: Catalog, image: Vec<u8>) -> Self {
        let superblock = Superblock::parse(&image).unwrap();
        let is_used = |part: &ByteRange| image[part.within(WHOLE)].iter().any(|&byte| byte != 0);
        let data = superblock.geometry.paged_area().end..superblock.geometry.ring().start;
        let is_target = |sector: &ByteRange| {
            !data.contains(&sector.start) || sector.start.is_multiple_of(PAGE_BYTES)
        };
        let pages = WHOLE.split(PAGE_BYTES).filter(is_used).collect();
        let sectors = WHOLE.split(512).filter(is_used).filter(is_target).collect();
        Self { catalog, superblock, image, pages, sectors }
    }

    /// A stopped daemon leaves everything in the table, and a killed one in the ring.
    fn made_now(stopped: bool) -> Self {
        let Machine { sim, disks, engine } = machine();
        let runtime = sim.runtime();
        let work = async move {
            let volume = cached_volume(&engine).await;
            volume.read(ByteOffset(0), IoBuf::recycled(USED_BYTES)).await.unwrap();
            let zeroed = ByteRange::at(ByteOffset(DISK_BYTES / 2), 1 << 16);
            volume.zero(zeroed, ZeroMode::default()).await.unwrap();
            for value in [3, 2] {
                let data = IoBuf::copy_of(&vec![value; DIRTY.len()]).share();
                volume.write(ByteOffset(DIRTY.start as u64), data).await.unwrap();
                volume.sync().await.unwrap();
            }
            // Until a commit is confirmed, damage to it cannot be told from a power cut during it.
            runtime.sleep(Duration::from_millis(100)).await;
            if stopped {
                engine.shutdown().await.unwrap();
            }
            engine.catalog()
        };
        let catalog = sim.run(work).unwrap();
        sim.kill_tasks();
        Self::new(catalog, disks.fed.peek(WHOLE).to_vec())
    }

    /// Release 0.1.0 made it, with the same reads and writes.
    fn format_1() -> Self {
        let (compressed, mut image) = (include_bytes!("../seeds/fed-1.img.gz"), Vec::new());
        GzDecoder::new(&compressed[..]).read_to_end(&mut image).unwrap();
        Self::new(serde_json::from_str(include_str!("../seeds/fed-1.catalog.json")).unwrap(), image)
    }
}

static SAMPLES: LazyLock<[Sample; 3]> =
    LazyLock::new(|| [Sample::made_now(false), Sample::made_now(true), Sample::format_1()]);

#[derive(Arbitrary, Debug)]
struct Damage {
    sector: u8,
    /// Corrects the checksums, to reach the code behind them.
    reseal: bool,
    edits: Vec<Edit>,
}

fn apply(damage: &Damage, sample: &Sample, fed: &SimDisk) {
    let place = sample.sectors[usize::from(damage.sector) % sample.sectors.len()];
    let mut sector = edited(&fed.peek(place), &damage.edits);
    sector.resize(512, 0);
    let Superblock { id, geometry } = sample.superblock;
    let is_header = Place::ALL.contains(place);
    let mut seal = |at: usize, covered: std::ops::Range<usize>| {
        let checksum = crc64_nvme(&sector[covered]);
        sector[at..at + 8].copy_from_slice(&checksum.to_le_bytes());
    };
    if damage.reseal && is_header {
        seal(8, 16..512);
    } else if damage.reseal && geometry.ring().contains(place) {
        // A record's header has 100 bytes, with the number of its changes at 84.
        let changes = usize::from(sample.image[place.start as usize + 84]);
        seal(92, 100..(100 + 24 * changes).min(512));
        seal(8, 16..100);
    }
    fed.poke(place.offset(), &sector);
    if damage.reseal && geometry.paged_area().contains(place) {
        let range = place.align_out(PAGE_BYTES);
        let is_here = |&number: &u32| {
            [false, true].iter().any(|&side| geometry.page_offset(number, side) == range.offset())
        };
        let (number, mut bytes) =
            ((0..geometry.all_pages()).find(is_here).unwrap(), fed.peek(range));
        let page = Page::mut_from_bytes(&mut bytes).unwrap();
        page.seal(id, number, page.epoch());
        fed.poke(range.offset(), &bytes);
    }
}

libfuzzer_sys::fuzz_target!(|input: (u8, bool, Vec<Damage>)| {
    let (sample, rescue, damage) = input;
    let sample = &SAMPLES[usize::from(sample) % SAMPLES.len()];
    let Machine { sim, disks, engine } = machine();
    for page in &sample.pages {
        disks.fed.poke(page.offset(), &sample.image[page.within(WHOLE)]);
    }
    for damage in &damage {
        apply(damage, sample, &disks.fed);
    }
    let must_be_right = damage.len() <= 1 && damage.iter().all(|damage| !damage.reseal);
    let mut expected = [1; USED_BYTES];
    expected[DIRTY].fill(2);

    let runtime = sim.runtime();
    let work = async move {
        let (fed, bed) = (disks.fed.clone(), disks.bed.clone());
        let checked = offline::check_with_progress(runtime.clone(), fed.clone(), &|_, _| ()).await;
        let sound = checked.is_ok_and(|report| report.is_sound());
        assert!(sound || !damage.is_empty());
        let mut found = None;
        if rescue {
            let _may_fail =
                offline::dump(runtime.clone(), fed.clone()).await.map(|dump| dump.to_string());
            let options = RescueOptions { volume: None, force: true };
            let report =
                offline::rescue_with_progress(runtime, fed, bed, options, &|_, _| ()).await;
            if report.is_ok_and(|report| report.is_complete()) {
                found = Some(disks.bed.peek(ByteRange::at(ByteOffset(0), USED_BYTES as u64)));
            }
        } else {
            engine.adopt(sample.catalog.clone()).await;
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
