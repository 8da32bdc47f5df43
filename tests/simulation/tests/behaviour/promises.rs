//! What the random simulation cannot see: how much I/O things cost, and the extremes of size.

use std::time::Duration;

use futures_util::future::{join, join_all};
use vdm_cache::LinkOptions;
use vdm_io::sim::{DiskModel, Faults};
use vdm_io::{ByteOffset, ByteRange, Device, DeviceInfo, Extent, IoBuf, ZeroMode};
use vdm_protocol::policy::Flusher;

use crate::rig::{BED_BYTES, BLOCK, FED_BYTES, Rig, block, fed, scattered, slow};

#[test]
fn after_a_crash_the_cache_is_warm_and_only_what_was_dirty_is_written_back() {
    let (rig, capacity) = (Rig::new(), Rig::new().disk().capacity());
    rig.disk().read_all(scattered(0..capacity));
    for range in scattered(0..capacity / 100) {
        rig.disk().write_flushed(range, 1);
    }
    rig.crash();
    let [bed] = rig.traffic(["bed"], || {
        rig.disk().read_all(scattered(0..capacity));
        rig.disk().drain().unwrap();
    });
    assert_eq!(bed.written_bytes, capacity / 100 * BLOCK);
    assert_eq!(rig.disk().attributes().counters.read_hit_count, capacity);
}

#[test]
fn a_flush_costs_one_fed_sync_and_touches_the_bed_only_after_a_write_around() {
    let rig = Rig::new();
    let [bed, fed] = rig.traffic(["bed", "fed"], || {
        for range in scattered(0..20) {
            rig.disk().write(range, 1);
        }
        let flushes = rig.disk().io(async |volume| join_all((0..10).map(|_| volume.sync())).await);
        assert!(flushes.iter().all(Result::is_ok));
    });
    assert_eq!((bed, fed.syncs), (Default::default(), 1));
    rig.disk().modify(|policy| policy.cache_writes = false);
    rig.disk().write(block(5000), 1);
    let [bed] = rig.traffic(["bed"], || {
        for _ in 0..2 {
            rig.disk().flush().unwrap();
        }
    });
    assert_eq!(bed.syncs, 1);
}

#[test]
fn a_sector_write_needs_the_bed_only_to_close_a_gap() {
    let (rig, sector) =
        (Rig::without_flusher(), |number: u64| ByteRange::at(ByteOffset(number * 512), 512));
    let [bed] = rig.traffic(["bed"], || {
        for number in [11, 12, 10] {
            rig.disk().write(sector(number), 1);
        }
    });
    assert_eq!(bed, Default::default());
    assert_eq!(rig.traffic(["bed"], || rig.disk().write(sector(15), 2))[0].reads, 1);
    rig.disk().write(sector(16), 3);
    assert_eq!(
        [9, 10, 12, 13, 15, 16, 17].map(|number| rig.disk().read(sector(number)).unwrap()),
        [0, 1, 1, 0, 2, 3, 0]
    );
    rig.idle(2);
    assert_eq!(rig.disk().attributes().counters.read_purge_count, 1);
}

#[test]
fn the_last_of_write_zero_write_wins_around_a_stalled_write_back() {
    for trim in [false, true] {
        let rig = Rig::new();
        rig.disk().modify(|policy| policy.async_flush_on_all_writes = true);
        rig.break_device("bed", Faults { stall: 1.0, ..Faults::default() });
        rig.disk().write_flushed(block(3), 1);
        rig.idle(5);
        rig.mend("bed");
        let (discarded, written) = rig.disk().io(async move |volume| {
            let discard = if trim {
                volume.trim(block(3))
            } else {
                volume.zero(block(3), ZeroMode::default())
            };
            join(discard, volume.write(block(3).offset(), IoBuf::copy_of(&[2; 4096]).share())).await
        });
        assert_eq!((discarded, written, rig.disk().flush()), (Ok(()), Ok(()), Ok(())));
        rig.crash();
        assert_eq!(rig.disk().read(block(3)), Ok(2));
        rig.disk().drain().unwrap();
        assert!(rig.holds("bed", block(3), 2));
    }
}

#[test]
fn block_status_shows_dirty_data_over_a_hole() {
    let rig = Rig::without_flusher();
    rig.disk().write(ByteRange::at(ByteOffset(BLOCK + 512), 1024), 1);
    let hole = |bytes| Extent { bytes, hole: true, zero: true };
    assert_eq!(
        rig.disk().io(async |volume| volume.extents(ByteRange { start: 0, end: 3 * BLOCK }).await),
        Ok(vec![
            hole(BLOCK + 512),
            Extent { bytes: 1024, hole: false, zero: false },
            hole(2 * BLOCK - 1536)
        ])
    );
}

#[test]
fn a_prefetch_makes_later_reads_hit() {
    let rig = Rig::new();
    rig.disk()
        .io(async |volume| volume.prefetch(ByteRange { start: 0, end: 100 * BLOCK }).await)
        .unwrap();
    assert_eq!(rig.traffic(["bed"], || rig.disk().read_all(scattered(0..50)))[0].reads, 0);
}

#[test]
fn a_256_tib_bed_is_cached_and_trimmed_in_a_few_bed_requests() {
    const SIZE: u64 = 256 << 40;
    const STEP: u64 = (4 << 30) - 4096;
    let rig = Rig::on(DiskModel::plain(SIZE), DiskModel::plain(FED_BYTES));
    let (last, inside) = (block(SIZE / BLOCK - 1), block(1 << 28));
    for range in [last, inside] {
        rig.disk().write_flushed(range, 9);
    }
    rig.crash();
    let [bed] = rig.traffic(["bed"], || {
        for range in (ByteRange { start: 0, end: 1024 * STEP }).split(STEP) {
            rig.disk().io(async move |volume| volume.trim(range).await).unwrap();
        }
        rig.disk().drain().unwrap();
    });
    assert!(bed.zeroes <= 8 && rig.holds("bed", inside, 0), "{bed:?}");
    assert_eq!((rig.disk().read(last), rig.disk().read(inside)), (Ok(9), Ok(0)));
}

#[test]
fn a_4_tib_fed_gets_blocks_that_fit_in_ram_and_opens_without_reading_its_empty_table() {
    let rig = Rig::on(slow(64 << 40), DiskModel::plain(4 << 40));
    rig.disk().write_flushed(block(1 << 33), 3);
    let [fed] = rig.traffic(["fed"], || rig.crash());
    assert_eq!((rig.disk().read(block(1 << 33)), rig.dump("fed").block_bytes), (Ok(3), 128 << 10));
    assert!(fed.read_bytes < 8 << 20);
    rig.machine.add_disk("huge", DiskModel::plain(4 << 40));
    let refusal =
        rig.disk().link(LinkOptions { block_bytes: Some(4096), ..self::fed("huge") }).unwrap_err();
    assert!(refusal.to_string().contains("larger --block-size"), "{refusal}");
}

#[test]
fn all_four_pairings_of_sector_size_work_and_the_volumes_own_stays() {
    let sized = |model: DiskModel, sector_bytes| DiskModel {
        info: DeviceInfo { sector_bytes, ..model.info },
        ..model
    };
    for (bed, fed) in [(512, 512), (512, 4096), (4096, 512), (4096, 4096)] {
        let rig = Rig::on(sized(slow(BED_BYTES), bed), sized(DiskModel::plain(FED_BYTES), fed));
        let sector = ByteRange::at(ByteOffset(BLOCK + 512), 512);
        rig.disk().write_flushed(sector, 4);
        rig.crash();
        assert_eq!(rig.disk().volume().info().sector_bytes, bed);
        rig.disk().unlink("fed", false).unwrap();
        assert!(rig.holds("bed", sector, 4) && rig.disk().volume().info().sector_bytes == bed);
    }
}

#[test]
fn a_fed_in_ram_never_holds_the_only_copy() {
    let ram = DiskModel {
        info: DeviceInfo { volatile: true, ..DeviceInfo::plain(FED_BYTES) },
        mapped: true,
        latency: Duration::ZERO,
        ..DiskModel::plain(0)
    };
    let rig = Rig::on(slow(BED_BYTES), ram);
    rig.disk().modify(|policy| policy.flusher_type = Flusher::None);
    rig.disk().write_flushed(block(1), 6);
    assert_eq!((rig.disk().resident(), rig.disk().dirty()), (1, 0));
    rig.crash();
    assert_eq!(rig.disk().read(block(1)), Ok(6));
    rig.idle(2);
    assert_eq!(rig.disk().resident(), 1);
}

#[test]
fn counters_are_returned_and_then_reset() {
    let rig = Rig::new();
    rig.disk().write(ByteRange { start: 0, end: 2 * BLOCK }, 1);
    rig.disk()
        .io(async |volume| volume.read(ByteOffset(0), IoBuf::recycled(3 * BLOCK as usize)).await)
        .unwrap();
    rig.idle(2);
    let volume = rig.disk().volume();
    assert_eq!((volume.usage().reads.bytes, volume.usage().writes.requests), (3 * BLOCK, 1));
    assert_eq!(
        volume
            .fed_stats(true)
            .iter()
            .map(|fed| (fed.read_count, fed.write_count))
            .collect::<Vec<_>>(),
        [(2, 3)]
    );
    let counters = volume.attributes(true).counters;
    assert_eq!(
        (
            counters.read_count,
            counters.read_hit_count,
            counters.read_miss_count,
            counters.bed_read_count
        ),
        (1, 2, 1, 1)
    );
    assert_eq!(
        (counters.write_count, counters.write_hit_count, counters.write_miss_count),
        (1, 0, 2)
    );
    assert_eq!(
        (volume.attributes(false).counters, volume.fed_stats(false)[0].read_count),
        (Default::default(), 0)
    );
}
