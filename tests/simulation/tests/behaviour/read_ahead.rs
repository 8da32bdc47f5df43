//! What is fetched before it is asked for, and what is not.

use std::time::Duration;

use vdm_io::sim::DiskModel;
use vdm_io::{ByteOffset, ByteRange, Device, ZeroMode};
use vdm_protocol::policy::{ReadAhead, RunType};

use crate::admission::stream;
use crate::rig::{BLOCK, Rig, block, slow};

const MIB: u64 = 1 << 20;

fn rig(fed_mib: u64) -> Rig {
    let rig = Rig::on(slow(4 << 30), DiskModel::plain(fed_mib * MIB));
    rig.disk().modify(|policy| policy.read_ahead = ReadAhead::Auto);
    rig
}

fn random_blocks(rig: &Rig, count: usize, among: u64) -> Vec<u64> {
    (0..count).map(|_| rig.machine.sim.below(among)).collect()
}

/// Records of eight blocks, in random places, each read a block at a time.
fn records(rig: &Rig) -> Vec<ByteRange> {
    let starts = random_blocks(rig, 400, 1 << 19);
    starts.into_iter().flat_map(|start| (start..start + 8).map(block)).collect()
}

#[test]
fn uniformly_random_reads_fetch_nothing_more() {
    let rig = rig(256);
    let reads = random_blocks(&rig, 4000, 1 << 18).into_iter().map(block);
    let [bed] = rig.traffic(["bed"], || rig.disk().read_all(reads));
    assert!(bed.read_bytes <= 4000 * BLOCK * 101 / 100, "{bed:?}");
}

#[test]
fn the_window_learns_the_length_of_records_unless_it_is_off() {
    let [auto, off] = [ReadAhead::Auto, ReadAhead::Off].map(|read_ahead| {
        let rig = rig(4);
        rig.disk().modify(|policy| policy.read_ahead = read_ahead);
        let [bed] = rig.traffic(["bed"], || rig.disk().read_all(records(&rig).into_iter()));
        (bed, rig.disk().attributes().counters)
    });
    assert!(off.0.reads > 3150 && off.1.read_ahead_count == 0, "{off:?}");
    let (bed, counters) = auto;
    assert!(bed.reads < 500 && bed.read_bytes < off.0.read_bytes * 5 / 4, "{bed:?}");
    assert_eq!(counters.read_wait_count, bed.reads);
    assert_eq!(counters.read_ahead_count + counters.read_miss_count, bed.read_bytes / BLOCK);
    let (used, unused) = (counters.read_ahead_used_count, counters.read_ahead_unused_count);
    assert!(
        used > 2600 && unused > 0 && used + unused <= counters.read_ahead_count,
        "{counters:?}"
    );
}

#[test]
fn the_window_learns_records_that_are_read_backward() {
    let rig = rig(4);
    let starts = random_blocks(&rig, 150, 1 << 19);
    let reads = starts.into_iter().flat_map(|start| (start..start + 24).rev().map(block));
    let [bed] = rig.traffic(["bed"], || rig.disk().read_all(reads));
    assert!(bed.reads < 150 * 3 / 2, "{bed:?}");
}

#[test]
fn the_window_reaches_over_a_cached_block() {
    let rig = rig(4);
    let [bed] = rig.traffic(["bed"], || {
        for start in random_blocks(&rig, 300, 1 << 19) {
            rig.disk().write(block(start + 2), 1);
            rig.disk().read_all((start..start + 8).map(block));
            assert_eq!(rig.disk().read(block(start + 2)), Ok(1));
        }
    });
    assert!(bed.reads < 300 * 3 / 2, "{bed:?}");
}

#[test]
fn advice_counts_what_reading_ahead_would_spare_a_volume_that_caches_nothing() {
    let [real, none] = [RunType::Real, RunType::None].map(|runtype| {
        let rig = rig(4);
        rig.disk().modify(|policy| policy.runtype = runtype);
        rig.disk().read_all(records(&rig).into_iter());
        (rig.disk().attributes().counters, rig.disk().volume().advice())
    });
    let measured = real.0.read_wait_count as f64 / real.0.read_count as f64;
    for advice in [real.1, none.1] {
        let advised = advice.read_wait_ratio_at(4 * MIB).unwrap();
        assert!(measured < 0.2 && (advised - measured).abs() < 0.01, "{advised} {measured}");
    }
}

#[test]
fn a_dense_region_that_fits_the_free_room_is_fetched_in_large_pieces() {
    let rig = rig(128);
    let reads = random_blocks(&rig, 2000, 4096).into_iter().map(block);
    let [bed] = rig.traffic(["bed"], || rig.disk().read_all(reads));
    assert!(bed.reads < 200 && bed.read_bytes < 24 * MIB, "{bed:?}");
}

#[test]
fn a_stream_is_fetched_ahead_of_its_reader_whether_or_not_it_is_cached() {
    for fed_mib in [16, 128] {
        let (rig, requests) = (rig(fed_mib), 64 * 16);
        let started = rig.machine.sim.runtime().now();
        let [bed] = rig.traffic(["bed"], || {
            for range in stream(0, 64) {
                rig.disk().read(range).unwrap();
            }
        });
        let elapsed = rig.machine.sim.runtime().now() - started;
        // The BED takes 2 ms for a request, on average.
        assert!(elapsed < Duration::from_millis(2) * requests / 4, "{elapsed:?}");
        assert!(bed.reads < 150 && bed.read_bytes <= 72 * MIB, "{bed:?}");
        rig.idle(60_000);
        assert!(!rig.machine.sim.has_timers(), "what nobody came for is let go");
    }
}

#[test]
fn streams_that_have_ended_give_up_their_memory_to_the_next() {
    let rig = rig(64);
    rig.disk().read_all(stream(0, 80));
    let waits = || rig.disk().attributes().counters.read_wait_count;
    let before = waits();
    for start_mib in (1..=12).map(|file| file * 100) {
        for range in stream(start_mib, 16) {
            rig.disk().read(range).unwrap();
        }
    }
    assert!(waits() - before < 12 * 16 * 16 / 10, "{} reads waited", waits() - before);
}

/// Leaves a prefetch in flight for some seconds, and returns a block that it covers.
fn stall_a_prefetch(rig: &Rig) -> ByteRange {
    rig.disk().read_all(stream(0, 4));
    let (bed, fast) = (rig.device("bed"), rig.device("bed").model.get());
    let fetched = || rig.disk().attributes().counters.bed_read_count;
    let before = fetched();
    bed.model.set(DiskModel { latency: Duration::from_secs(4), ..fast });
    for range in stream(4, 2) {
        rig.disk().read_all([range].into_iter());
        if fetched() > before {
            break;
        }
    }
    bed.model.set(fast);
    assert!(fetched() > before);
    block(before + 1)
}

#[test]
fn a_write_or_zero_beats_a_prefetch_and_a_read_waits_for_it() {
    let rig = rig(128);
    rig.device("bed").poke(ByteOffset(0), &vec![9; 16 * MIB as usize]);
    rig.disk().recover(false).unwrap();
    let written = stall_a_prefetch(&rig);
    let [zeroed, untouched] = [1, 2].map(|blocks| block(written.start / BLOCK + blocks));
    let started = rig.machine.sim.runtime().now();
    rig.disk().write(written, 1);
    rig.disk().io(async move |volume| volume.zero(zeroed, ZeroMode::default()).await).unwrap();
    assert!(rig.machine.sim.runtime().now() - started < Duration::from_millis(50));
    let [bed] = rig.traffic(["bed"], || assert_eq!(rig.disk().read(untouched), Ok(9)));
    assert!(bed.read_bytes.is_multiple_of(MIB / 2), "only more prefetches: {bed:?}");
    rig.idle(1000);
    assert_eq!([written, zeroed].map(|range| rig.disk().read(range)), [Ok(1), Ok(0)]);
}

#[test]
fn run_type_stat_reads_ahead_as_a_real_fed_does() {
    let [real, stat] = [RunType::Real, RunType::Stat].map(|runtype| {
        let rig = rig(8);
        rig.disk().modify(|policy| policy.runtype = runtype);
        let starts = (0..400).map(|index| index * 7919 % 100_000);
        let records = starts.flat_map(|start| (start..start + 8).map(block));
        rig.disk().read_all(records.chain(stream(1000, 24)));
        let counters = rig.disk().attributes().counters;
        [counters.read_hit_count, counters.read_wait_count, counters.read_ahead_count]
    });
    for (real, stat) in real.into_iter().zip(stat) {
        assert!(real > 0 && real.abs_diff(stat) <= real / 100, "{real} against {stat}");
    }
}

#[test]
fn a_mapped_write_outlives_what_was_fetched_ahead_of_it() {
    let rig = Rig::on(slow(4 << 30), DiskModel { mapped: true, ..DiskModel::plain(8 * MIB) });
    rig.disk().modify(|policy| policy.read_ahead = ReadAhead::Auto);
    let write_now = |number: u64, byte: u8| {
        let data = [byte; BLOCK as usize];
        if !rig.disk().volume().write_now(block(number).offset(), &data) {
            rig.disk().write(block(number), byte);
        }
    };
    // In a full cache, what is fetched ahead of a long stream waits for its reader in RAM.
    let overwrite_cache = |first: u64| {
        for n in 0..4000 {
            write_now(first + 2 * n, 2);
        }
    };
    overwrite_cache(100_000);
    rig.disk().drain().unwrap();
    write_now(100_000, 2);
    rig.disk().read_all((0..4000).map(block));
    assert!(rig.disk().volume().write_now(block(4003).offset(), &[1; BLOCK as usize]));
    overwrite_cache(200_000);
    assert_eq!(rig.disk().read(block(4003)), Ok(1));
}
