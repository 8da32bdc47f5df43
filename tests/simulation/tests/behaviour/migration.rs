//! A FED of format 1 is migrated in place, whenever the power is cut.
//!
//! Release 0.1.0 made the fixture, as each half of a mirror, and was then killed. It is full, with
//! clean and dirty blocks in the slots that become the ring.

use std::io::Read;
use std::sync::LazyLock;

use flate2::read::GzDecoder;
use vdm_cache::Catalog;
use vdm_cache::format::{Place, Superblock};
use vdm_cache::offline::{self, RescueOptions};
use vdm_io::sim::DiskModel;
use vdm_io::{ByteOffset, ByteRange, Device, IoBuf};
use vdm_protocol::attributes::{CacheState, ChildStatus};

use crate::rig::{BLOCK, FED_BYTES, Rig, block, statuses};

const VOLUME: ByteRange = ByteRange { start: 0, end: 4 << 20 };
/// Every dirty block lies here, and so does every clean one.
const CACHED: ByteRange = ByteRange { start: 0, end: 560 * BLOCK };
const RING_START: u64 = (43 + 461) * BLOCK;

static FED_IMAGE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let (compressed, mut image) = (include_bytes!("../fixtures/fed-1.img.gz"), Vec::new());
    GzDecoder::new(&compressed[..]).read_to_end(&mut image).unwrap();
    image
});

fn bed_image() -> Vec<u8> {
    let blocks = (0..VOLUME.end / BLOCK).map(|number| [(number % 200 + 1) as u8; BLOCK as usize]);
    blocks.collect::<Vec<_>>().concat()
}

fn volume_image() -> Vec<u8> {
    let mut image = bed_image();
    for number in (0..400).step_by(4) {
        image[block(number).within(VOLUME)].fill(222);
    }
    image[2_048_512..][..1024].fill(223);
    image
}

/// The devices and the catalog, with no engine running yet.
fn released(mirrored: bool, mapped: bool) -> Rig {
    let rig = Rig::empty();
    let mut catalog: Catalog =
        serde_json::from_str(include_str!("../fixtures/fed-1.catalog.json")).unwrap();
    catalog.feds[0].halves.truncate(1 + usize::from(mirrored));
    for half in &catalog.feds[0].halves {
        let model = DiskModel { mapped, ..DiskModel::plain(FED_BYTES) };
        rig.machine.add_disk(&half.device, model).poke(ByteOffset(0), &FED_IMAGE);
    }
    let model = DiskModel { fingerprinted: false, ..DiskModel::plain(VOLUME.end) };
    rig.machine.add_disk("bed", model).poke(ByteOffset(0), &bed_image());
    rig.machine.catalog.replace(catalog);
    rig
}

/// Boots, and cuts the power at that I/O. Returns false if the boot ended first.
fn cut_boot(rig: &Rig, io: u64) -> bool {
    let machine = rig.machine.clone();
    rig.machine.sim.cut_after(Some(io));
    let was_cut = rig.machine.sim.run(async move { machine.boot().await }).is_err();
    rig.machine.sim.cut_after(None);
    rig.machine.cut_power();
    was_cut
}

fn assert_intact(rig: &Rig, context: &str) {
    let (disk, attributes) = (rig.disk(), rig.disk().attributes());
    assert_eq!(attributes.state, CacheState::Up, "{context}: {}", attributes.state_reason);
    assert_eq!((disk.resident(), disk.dirty()), (437, 101), "{context}");
    disk.modify(|policy| policy.cache_reads = false);
    let buf = IoBuf::recycled(CACHED.end as usize);
    let data = disk.io(async |volume| volume.read(ByteOffset(0), buf).await).unwrap();
    assert!(data[..] == volume_image()[CACHED.within(VOLUME)], "{context}");
    assert_eq!(disk.attributes().counters.damaged_buffer_count, 0, "{context}");
}

/// What one flushed block costs the FED.
fn commit_bytes(rig: &Rig) -> u64 {
    rig.idle(20);
    rig.traffic(["fed"], || rig.disk().write_flushed(block(0), 222))[0].written_bytes
}

#[test]
fn a_cut_at_any_io_leaves_every_buffer_in_place() {
    for (mirrored, mapped) in [(false, false), (false, true), (true, false)] {
        for io in 1.. {
            let rig = released(mirrored, mapped);
            // Another seed for what the cut keeps.
            for _ in 0..io {
                rig.machine.sim.below(2);
            }
            let was_cut = cut_boot(&rig, io);
            if io % 2 == 0 {
                cut_boot(&rig, 1 + rig.machine.sim.below(if mirrored { 90 } else { 45 }));
            }
            if mirrored && io % 3 > 0 {
                rig.hide(["fed", "mirror"][io as usize % 3 - 1]);
            }
            rig.boot();
            assert_intact(&rig, &format!("mirrored {mirrored}, mapped {mapped}, cut at {io}"));
            if !was_cut {
                assert!(io > 30);
                break;
            }
        }
    }
}

#[test]
fn both_superblocks_are_never_torn_together() {
    let rig = released(false, true);
    let (fed, header) = (rig.device("fed"), &FED_IMAGE[..Place::ALL.end as usize]);
    let is_sound = |place: &Place| Superblock::parse(&fed.peek(place.range())).is_ok();
    let mut torn = 0;
    for attempt in 0..1500 {
        // Only the first I/Os of a boot, so that nothing but the header changes.
        assert!(cut_boot(&rig, 13 + attempt % 6));
        assert!(Place::SUPERBLOCKS.iter().any(is_sound), "attempt {attempt}");
        torn += u32::from(!Place::SUPERBLOCKS.iter().all(is_sound));
        fed.poke(ByteOffset(0), header);
    }
    assert!(torn > 0);
}

#[test]
fn a_migrated_mirror_uses_its_ring_and_survives_a_crash() {
    let rig = released(true, false);
    // As if the release had been killed before its confirmation.
    rig.device("fed").poke(Place::Confirmation.range().offset(), &[0; 512]);
    rig.boot();
    assert_eq!(statuses(&rig), [ChildStatus::Present; 3]);
    for _ in 0..100 {
        rig.disk().write_flushed(block(4), 222);
    }
    commit_bytes(&rig);
    assert_eq!(commit_bytes(&rig), BLOCK + 512);
    rig.crash();
    assert_intact(&rig, "after a crash");
    assert_eq!(["fed", "mirror"].map(|half| rig.dump(half).format_version), [2, 2]);
    rig.disk().drain().unwrap();
    assert!(rig.device("bed").peek(VOLUME)[..] == volume_image());
}

#[test]
fn a_damaged_dirty_block_in_the_rings_place_is_kept_until_it_is_rewritten() {
    let rig = released(false, false);
    rig.device("fed").flip_bit(ByteOffset(RING_START));
    let damaged = rig.device("fed").peek(ByteRange::at(ByteOffset(RING_START), BLOCK));
    rig.boot();
    let is_bad = |&number: &u64| rig.disk().read(block(number)).is_err();
    let bad: Vec<_> = (0..400).step_by(4).filter(is_bad).collect();
    assert_eq!(bad.len(), 1);
    assert!(commit_bytes(&rig) > 2 * BLOCK);
    assert!(*rig.device("fed").peek(ByteRange::at(ByteOffset(RING_START), BLOCK)) == *damaged);
    rig.disk().write_flushed(block(bad[0]), 222);
    assert_eq!(commit_bytes(&rig), BLOCK + 512);
    rig.crash();
    assert_intact(&rig, "after the block was rewritten");
}

#[test]
fn the_offline_tools_read_format_1() {
    let rig = released(false, false);
    let (runtime, fed) = (rig.machine.sim.runtime(), rig.device("fed"));
    let [traffic] = rig.traffic(["fed"], || {
        let dump = rig.dump("fed");
        assert_eq!((dump.format_version, dump.volumes[0].dirty_bytes), (1, 101 * BLOCK));
        let check = offline::check_with_progress(runtime.clone(), fed.clone(), &|_, _| ());
        let report = rig.run(check).unwrap();
        assert_eq!((report.is_sound(), report.checked_buffers_count), (true, 437));
    });
    assert_eq!(traffic.writes, 0);
    let options = RescueOptions { volume: None, force: true };
    let rescue =
        offline::rescue_with_progress(runtime, fed, rig.device("bed"), options, &|_, _| ());
    assert!(rig.run(rescue).unwrap().is_complete());
    assert!(rig.device("bed").peek(VOLUME)[..] == volume_image());
}
