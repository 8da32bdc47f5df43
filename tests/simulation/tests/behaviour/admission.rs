//! Which streams take buffers, and what a read never waits for.

use std::time::Duration;

use vdm_io::sim::DiskModel;
use vdm_io::{ByteOffset, ByteRange};
use vdm_protocol::policy::{Flusher, ReadAhead};

use crate::rig::{BED_BYTES, BLOCK, Rig, block, fed, scattered, slow};

const MIB: u64 = 1 << 20;

/// In requests of 64 KiB.
pub fn stream(start_mib: u64, mib: u64) -> impl Iterator<Item = ByteRange> {
    ByteRange::at(ByteOffset(start_mib * MIB), mib * MIB).split(64 << 10)
}

/// A FED of 8 MiB, a cutoff of 256 KiB, and no write-back until it is needed.
fn rig() -> Rig {
    let rig = Rig::on(slow(BED_BYTES), DiskModel::plain(8 * MIB));
    rig.disk().modify(|policy| {
        policy.sequential_cutoff_bytes = 256 << 10;
        policy.flusher_type = Flusher::None;
    });
    rig
}

fn full_rig() -> Rig {
    let rig = rig();
    rig.disk().read_all(scattered(0..rig.disk().capacity()));
    rig
}

fn bed_mib(rig: &Rig, reads: impl Iterator<Item = ByteRange>) -> f64 {
    rig.traffic(["bed"], || rig.disk().read_all(reads))[0].read_bytes as f64 / MIB as f64
}

#[test]
fn sequential_cutoff_lets_a_stream_bypass_a_full_cache() {
    for (cutoff, around_bytes) in [(256 << 10, 768 << 10), (0, 0)] {
        let rig = full_rig();
        rig.disk().modify(|policy| policy.sequential_cutoff_bytes = cutoff);
        let [bed] = rig.traffic(["bed"], || {
            for range in stream(20, 1) {
                rig.disk().write(range, 1);
            }
        });
        assert_eq!(bed.written_bytes, around_bytes);
        let evictions = || rig.disk().attributes().counters.allocate_purge_count;
        let before = evictions();
        rig.disk().read_all(stream(30, 1));
        assert_eq!(evictions() - before, (MIB - around_bytes) / BLOCK);
    }
}

#[test]
fn a_log_is_written_back_even_in_a_full_cache() {
    let rig = full_rig();
    let [bed] = rig.traffic(["bed"], || {
        for (index, range) in stream(20, 2).enumerate() {
            // Each append rewrites the last block, and some commits are longer than the cutoff.
            rig.disk().write(ByteRange { start: range.start - BLOCK, ..range }, 1);
            rig.disk().write(block(3 * index as u64), 2);
            if index % 8 == 0 {
                rig.disk().flush().unwrap();
            }
        }
    });
    assert_eq!((bed.writes, bed.syncs), (0, 0));
}

#[test]
fn streams_use_free_room_and_are_the_first_to_go() {
    let (rig, hot) = (rig(), || scattered(0..500));
    rig.disk().read_all(hot());
    assert_eq!([0; 2].map(|_| bed_mib(&rig, stream(20, 2))), [2.0, 0.0]);
    rig.disk().read_all(stream(30, 20));
    assert!(rig.disk().resident() + 16 >= rig.disk().capacity());
    rig.disk().read_all(scattered(1000..1600));
    assert_eq!((bed_mib(&rig, hot()), bed_mib(&rig, stream(20, 2))), (0.0, 0.0));
}

#[test]
fn a_stream_that_returns_is_admitted_if_it_fits() {
    let rig = full_rig();
    let passes = [0; 3].map(|_| bed_mib(&rig, stream(20, 4)));
    assert!(passes[1] >= 3.75 && passes[2] <= 0.25, "{passes:?}");
}

#[test]
fn a_backup_leaves_a_hot_set_alone_however_often_it_runs() {
    for read_ahead in [ReadAhead::Off, ReadAhead::Auto] {
        let (rig, hot) = (rig(), || scattered(0..1200));
        rig.disk().read_all(hot().chain(hot()));
        rig.disk().modify(|policy| policy.read_ahead = read_ahead);
        let written = [0; 3]
            .map(|_| rig.traffic(["fed"], || rig.disk().read_all(stream(20, 10)))[0].written_bytes);
        assert_eq!(bed_mib(&rig, hot()), 0.0);
        assert!(written[2] < MIB, "{written:?}");
    }
}

/// The longest that any of the reads takes, with no pause between them.
fn slowest(rig: &Rig, reads: impl Iterator<Item = ByteRange>) -> Duration {
    let now = || rig.machine.sim.runtime().now();
    let timed = reads.map(|range| {
        let started = now();
        assert_eq!(rig.disk().read(range), Ok(0));
        now() - started
    });
    timed.max().unwrap()
}

fn stall(rig: &Rig, device: &str) {
    let disk = rig.device(device);
    disk.model.set(DiskModel { latency: Duration::from_secs(3600), ..disk.model.get() });
}

#[test]
fn a_miss_does_not_wait_for_a_fed_that_is_behind() {
    let rig = Rig::on(slow(BED_BYTES), DiskModel::plain(BED_BYTES));
    stall(&rig, "fed");
    let reads = stream(0, 1).chain(stream(0, 40));
    let [bed] = rig.traffic(["bed"], || assert!(slowest(&rig, reads) < Duration::from_millis(5)));
    assert_eq!(bed.read_bytes, 40 * MIB, "what waits for the FED is not read again");
}

#[test]
fn a_miss_does_not_wait_for_a_neighbours_write_back() {
    let rig = Rig::new();
    let other = rig.create("other", "bed2", slow(BED_BYTES));
    other.link(fed("fed")).unwrap();
    other
        .modify(|policy| (policy.flusher_type, policy.dirty_max_percentage) = (Flusher::None, 100));
    for range in scattered(0..other.capacity()) {
        other.write(range, 1);
    }
    stall(&rig, "bed2");
    assert!(slowest(&rig, scattered(0..100)) < Duration::from_millis(5));
    let started = rig.machine.sim.runtime().now();
    rig.disk().drain().unwrap();
    assert!(rig.machine.sim.runtime().now() - started < Duration::from_secs(1));
}

#[test]
fn a_read_goes_to_the_bed_as_one_request_around_what_is_cached() {
    let rig = Rig::on(slow(BED_BYTES), DiskModel::plain(BED_BYTES));
    rig.disk().read_all(scattered(100..110));
    let [bed] = rig.traffic(["bed"], || _ = rig.disk().read(ByteRange { start: 0, end: 3 * MIB }));
    assert_eq!(bed.reads, 1);
}
