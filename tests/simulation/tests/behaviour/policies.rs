//! Each policy, shown by the change that it makes in device traffic.

use vdm_io::sim::DiskModel;
use vdm_io::{ByteOffset, ByteRange, Device};
use vdm_protocol::attributes::CacheState;
use vdm_protocol::policy::{Flusher, MetadataRange, Policy, Replacement, RunType};

use crate::rig::{BED_BYTES, BLOCK, Rig, block, fed, name, scattered, slow};

/// Blocks that the BED reads and writes during `work`, under the default policy and then the edited one.
fn bed_blocks(edit: impl FnOnce(&mut Policy), work: impl Fn(&Rig)) -> [(u64, u64); 2] {
    let rigs = [Rig::without_flusher(), Rig::without_flusher()];
    rigs[1].disk().modify(edit);
    rigs.map(|rig| {
        let [bed] = rig.traffic(["bed"], || work(&rig));
        (bed.read_bytes / BLOCK, bed.written_bytes / BLOCK)
    })
}

fn read_twice(rig: &Rig) {
    rig.disk().read_all(scattered(0..10).chain(scattered(0..10)));
}

fn write_twice_and_read(rig: &Rig) {
    for range in scattered(0..10).chain(scattered(0..10)) {
        rig.disk().write(range, 1);
        rig.idle(20);
    }
    rig.disk().read_all(scattered(0..10));
}

#[test]
fn cache_reads() {
    assert_eq!(bed_blocks(|policy| policy.cache_reads = false, read_twice), [(10, 0), (20, 0)]);
}

#[test]
fn cache_writes() {
    assert_eq!(
        bed_blocks(|policy| policy.cache_writes = false, write_twice_and_read),
        [(0, 0), (10, 20)]
    );
}

#[test]
fn write_through() {
    assert_eq!(
        bed_blocks(|policy| policy.write_through = true, write_twice_and_read),
        [(0, 0), (0, 20)]
    );
}

#[test]
fn async_flush_on_first_write() {
    assert_eq!(
        bed_blocks(|policy| policy.async_flush_on_first_write = true, write_twice_and_read),
        [(0, 0), (0, 10)]
    );
}

#[test]
fn async_flush_on_all_writes() {
    assert_eq!(
        bed_blocks(|policy| policy.async_flush_on_all_writes = true, write_twice_and_read),
        [(0, 0), (0, 20)]
    );
}

#[test]
fn pass_through_drains_and_then_leaves_the_fed_alone() {
    let rig = Rig::without_flusher();
    rig.disk().write(block(1), 5);
    rig.disk().modify(|policy| (policy.cache_reads, policy.cache_writes) = (false, false));
    assert!(rig.holds("bed", block(1), 5));
    let [bed, fed] = rig.traffic(["bed", "fed"], || read_twice(&rig));
    assert_eq!((bed.reads, fed.reads, rig.disk().resident()), (20, 0, 0));
}

#[test]
fn with_no_flusher_buffers_go_home_only_when_their_space_is_needed() {
    let (rig, capacity) = (Rig::without_flusher(), Rig::new().disk().capacity());
    let [bed] = rig.traffic(["bed"], || {
        for range in scattered(0..capacity) {
            rig.disk().write(range, 1);
        }
        rig.idle(10_000);
    });
    assert_eq!((bed.writes, rig.disk().attributes().counters.flush_stall_count), (0, 0));
    let [bed] = rig.traffic(["bed"], || rig.disk().write(block(0), 1));
    assert!(bed.writes > 0 && rig.disk().attributes().counters.flush_stall_count > 0);
}

/// BED reads needed to get back 50 blocks that were used again, after a scan as large as the cache.
fn rereads_after_scan(write: bool, edit: impl FnOnce(&mut Policy)) -> u64 {
    let (rig, hot) = (Rig::new(), || scattered(0..50));
    let (disk, capacity) = (rig.disk(), rig.disk().capacity());
    disk.modify(|policy| {
        (policy.replacement, policy.search_percentage, policy.write_through) =
            (Replacement::Classic, 100, true)
    });
    disk.modify(edit);
    disk.read_all(scattered(0..capacity));
    for range in hot() {
        if write {
            disk.write(range, 1)
        } else {
            disk.read_all([range].into_iter())
        };
    }
    disk.read_all(scattered(capacity..2 * capacity));
    rig.idle(5000);
    rig.traffic(["bed"], || disk.read_all(hot()))[0].reads
}

#[test]
fn read_retention() {
    assert_eq!(rereads_after_scan(false, |_| ()), 0);
    assert_eq!(rereads_after_scan(false, |policy| policy.read_retention = 0), 50);
}

#[test]
fn write_retention() {
    assert_eq!(rereads_after_scan(true, |_| ()), 0);
    assert_eq!(rereads_after_scan(true, |policy| policy.write_retention = 0), 50);
}

#[test]
fn search_percentage() {
    assert_eq!(rereads_after_scan(false, |policy| policy.search_percentage = 0), 50);
}

#[test]
fn adaptive_replacement_follows_a_working_set_that_moves_and_classic_does_not() {
    let [adaptive, classic] = [Replacement::Adaptive, Replacement::Classic].map(|replacement| {
        let (rig, capacity) = (Rig::new(), Rig::new().disk().capacity());
        rig.disk()
            .modify(|policy| (policy.replacement, policy.search_percentage) = (replacement, 100));
        let rounds = |first: u64, blocks: u64| {
            for _ in 0..8 {
                rig.disk().read_all(scattered(first..first + blocks));
            }
        };
        rounds(0, capacity);
        rig.traffic(["bed"], || rounds(1000, capacity / 2))[0].reads
    });
    assert!(2 * adaptive < classic, "{adaptive} against {classic}");
}

#[test]
fn dirty_max_holds_dirty_data_down_without_stopping_writers() {
    let rig = Rig::on(slow(BED_BYTES), DiskModel::plain(32 << 20));
    rig.disk().modify(|policy| policy.dirty_max_percentage = 20);
    let (writes, limit) = (rig.disk().start_writers(BED_BYTES / BLOCK), rig.disk().capacity() / 5);
    rig.idle(300);
    for _ in 0..30 {
        let before = writes.get();
        rig.idle(10);
        assert!(
            writes.get() > before && rig.disk().dirty() <= limit * 11 / 10,
            "{} of {limit}",
            rig.disk().dirty()
        );
    }
}

#[test]
fn disable_dma() {
    let rig = Rig::new();
    for (disabled, first) in [(true, 0), (false, 10)] {
        // No commit or confirmation may be counted with the fills.
        rig.disk().modify(|policy| policy.disable_dma_to_vme = disabled);
        rig.idle(2000);
        let traffic =
            rig.traffic(["bed", "fed"], || rig.disk().read_all(scattered(first..first + 10)));
        assert_eq!(traffic.map(|device| device.buffered), [if disabled { 10 } else { 0 }; 2]);
    }
}

#[test]
fn only_metadata_caches_named_ranges_and_a_partition_table_written_later() {
    let named = |policy: &mut Policy| {
        policy.cache_only_meta_data = true;
        policy.metadata_ranges =
            vec![MetadataRange { offset_bytes: 4 * BLOCK, length_bytes: 8 * BLOCK }];
    };
    assert_eq!(bed_blocks(named, read_twice), [(10, 0), (16, 0)]);

    let rig = Rig::new();
    rig.disk().modify(named);
    let rereads = || {
        rig.traffic(["bed"], || {
            rig.disk().read_all([ByteRange { start: 1024, end: 1536 }; 2].into_iter())
        })[0]
            .reads
    };
    assert_eq!(rereads(), 2);
    let mut header = vdm_io::IoBuf::zeroed(512);
    header[..8].copy_from_slice(b"EFI PART");
    (header[40], header[72], header[80], header[84]) = (34, 2, 4, 128);
    rig.disk().io(async |volume| volume.write(ByteOffset(512), header.share()).await).unwrap();
    rig.idle(5000);
    assert_eq!(rereads(), 1);
}

#[test]
fn run_type_stat_counts_as_a_real_fed_does_and_none_caches_nothing() {
    let [real, stat, none] = [RunType::Real, RunType::Stat, RunType::None].map(|runtype| {
        let (rig, mut state) = (Rig::new(), 1u64);
        rig.disk().modify(|policy| policy.runtype = runtype);
        let random = (0..3000).map(|_| {
            state = state.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
            block(2 * ((state >> 33) % 900))
        });
        let [fed] = rig.traffic(["fed"], || rig.disk().read_all(random));
        let counters = rig.disk().attributes().counters;
        (
            fed.reads > 0,
            counters.read_hit_count,
            counters.allocate_purge_count,
            counters.bed_read_count,
        )
    });
    assert!(real.0 && real.1 > 0 && real.2 > 0);
    assert_eq!(stat, (false, real.1, real.2, real.3));
    assert_eq!(none, (false, 0, 0, 3000));
}

#[test]
fn low_and_high_percentages_divide_a_shared_fed() {
    let rig = Rig::new();
    let (disk, other, capacity) =
        (rig.disk(), rig.create("other", "bed2", slow(BED_BYTES)), rig.disk().capacity());
    other.link(fed("fed")).unwrap();
    disk.modify(|policy| policy.low_percentage = 30);
    disk.read_all(scattered(0..capacity));
    for _ in 0..3 {
        other.read_all(scattered(0..2 * capacity).flat_map(|range| [range; 2]));
    }
    assert!(disk.resident() >= capacity * 30 / 100 && other.resident() > capacity / 10);
    other.modify(|policy| policy.high_percentage = 5);
    assert_eq!(other.resident(), capacity * 5 / 100);
    other.read_all(scattered(0..capacity));
    assert_eq!(other.resident(), capacity * 5 / 100);
}

#[test]
fn a_volume_that_thrashes_a_shared_fed_is_swapped_out_and_can_be_brought_back() {
    let rig = Rig::new();
    rig.machine.settings.borrow_mut().swap.interval = 500;
    rig.crash();
    let (disk, thrasher) = (rig.disk(), rig.create("other", "bed2", DiskModel::plain(BED_BYTES)));
    thrasher.link(fed("fed")).unwrap();
    thrasher.modify(|policy| policy.swap = true);
    for round in 0..10 {
        disk.read_all(scattered(0..100));
        thrasher.read_all(scattered(round * 800..(round + 1) * 800));
        if thrasher.attributes().swapped_out {
            break;
        }
    }
    rig.idle(100);
    let attributes = thrasher.attributes();
    assert_eq!(
        (attributes.swapped_out, attributes.counters.swap_out_count, thrasher.resident()),
        (true, 1, 0)
    );
    thrasher.modify(|policy| policy.swap = false);
    thrasher.read_all(scattered(0..10));
    assert_eq!(thrasher.resident(), 10);
}

#[test]
fn a_change_shows_as_changing_policy_and_persists() {
    let rig = Rig::without_flusher();
    for range in scattered(0..300) {
        rig.disk().write(range, 1);
    }
    let policy = Policy {
        write_through: true,
        flusher_type: Flusher::None,
        read_retention: 9,
        ..Policy::default()
    };
    let (wanted, runtime) = (policy.clone(), rig.machine.sim.runtime());
    let (changed, during) = rig.admin(async move |engine| {
        let volume = engine.volume(&name("disk")).unwrap();
        let look = async {
            runtime.sleep(std::time::Duration::from_millis(3)).await;
            (volume.state(), volume.progress().map(|progress| progress.total_bytes))
        };
        futures_util::future::join(engine.modify(&name("disk"), policy), look).await
    });
    assert_eq!((changed, during), (Ok(()), (CacheState::ChangingPolicy, Some(300 * BLOCK))));
    rig.crash();
    assert_eq!(
        (rig.disk().attributes().policy, rig.disk().attributes().state),
        (wanted, CacheState::Up)
    );
}
