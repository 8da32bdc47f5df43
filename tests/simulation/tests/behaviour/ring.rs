//! What commits cost a FED, what damage to its ring does, and what it is told of free space.

use vdm_cache::{LinkOptions, offline};
use vdm_io::sim::DiskModel;
use vdm_io::{ByteOffset, ByteRange, Device, DeviceInfo};
use vdm_protocol::attributes::CacheState;
use vdm_protocol::policy::Flusher;

use crate::rig::{BED_BYTES, BLOCK, FED_BYTES, Rig, block, fed, scattered, slow};

#[test]
fn scattered_commits_cost_little_more_than_their_data_and_all_of_it_is_counted() {
    for (batch, commits, most) in [(1, 2000, 1.2), (16, 400, 1.05)] {
        let rig = Rig::on(slow(BED_BYTES), DiskModel::plain(32 << 20));
        rig.disk().modify(|policy| policy.flusher_type = Flusher::None);
        rig.disk().read_all(ByteRange { start: 0, end: 2000 * BLOCK }.split(64 * BLOCK));
        rig.idle(2000);
        rig.disk().volume().fed_stats(true);
        let [fed] = rig.traffic(["fed"], || {
            for _ in 0..commits {
                for _ in 0..batch {
                    rig.disk().write(block(rig.machine.sim.below(2000)), 1);
                }
                rig.disk().flush().unwrap();
            }
            rig.idle(20);
        });
        let ratio = fed.written_bytes as f64 / (batch * commits * BLOCK) as f64;
        assert!(ratio < most, "{ratio} in batches of {batch}");
        assert_eq!(fed.syncs, commits);
        assert_eq!(rig.disk().volume().fed_stats(false)[0].written_bytes, fed.written_bytes);
        let dirty = rig.disk().dirty();
        rig.crash();
        assert_eq!(rig.disk().dirty(), dirty);
    }
}

#[test]
fn a_device_with_large_sectors_is_never_read_for_a_commit() {
    let info = DeviceInfo { sector_bytes: 4096, ..DeviceInfo::plain(FED_BYTES) };
    let rig = Rig::on(slow(BED_BYTES), DiskModel { info, ..DiskModel::plain(FED_BYTES) });
    let [fed] = rig.traffic(["fed"], || {
        for range in scattered(0..30) {
            rig.disk().write_flushed(range, 1);
        }
        rig.idle(20);
    });
    assert_eq!(fed.reads, 0);
}

/// A FED that was killed with eleven commits in its ring, the last of them not yet confirmed.
fn busy() -> Rig {
    let rig = Rig::without_flusher();
    for range in scattered(0..11) {
        rig.disk().write_flushed(range, 1);
    }
    rig.machine.kill();
    let device = rig.device("fed");
    rig.run(async move { device.sync().await }).unwrap();
    rig
}

#[test]
fn damage_to_a_record_is_reported_although_the_confirmation_is_older() {
    let (dump, mut reported, mut rolled_back) = (busy().dump("fed"), 0, 0);
    let ring = ByteRange::at(ByteOffset(dump.ring_offset_bytes), dump.ring_bytes);
    for sector in ring.split(512).take(20) {
        for in_header in [false, true] {
            let rig = busy();
            rig.device("fed").flip_bit(sector.offset() + if in_header { 30 } else { 110 });
            let (runtime, device) = (rig.machine.sim.runtime(), rig.device("fed"));
            let check = rig.run(offline::check_with_progress(runtime, device, &|_, _| ())).unwrap();
            rig.boot();
            if rig.disk().attributes().state == CacheState::SealedCacheFailed {
                assert!(!check.is_sound());
                reported += 1;
                continue;
            }
            assert!(scattered(0..10).all(|range| rig.disk().read(range) == Ok(1)), "{sector}");
            rolled_back += u32::from(rig.disk().dirty() == 10);
        }
    }
    assert!(
        reported >= 2 * 9 && rolled_back == 2,
        "{reported} reported, {rolled_back} rolled back"
    );
}

#[test]
fn damage_to_a_record_of_clean_buffers_drops_them_all_and_keeps_the_dirty() {
    let rig = Rig::without_flusher();
    rig.disk().write_flushed(block(0), 1);
    rig.idle(100_000);
    let dump = rig.dump("fed");
    let ring = ByteRange::at(ByteOffset(dump.ring_offset_bytes), dump.ring_bytes);
    let before = rig.device("fed").peek(ring);
    rig.disk().read_all(scattered(0..1));
    rig.idle(1500);
    let after = rig.device("fed").peek(ring);
    let is_new = |sector: &ByteRange| before[sector.within(ring)] != after[sector.within(ring)];
    let record = ring.split(512).find(is_new).unwrap();
    rig.disk().read_all(scattered(1..3));
    rig.idle(1500);
    rig.machine.kill();
    rig.device("fed").flip_bit(record.offset() + 110);
    rig.boot();
    assert_eq!((rig.disk().resident(), rig.disk().read(block(0))), (1, Ok(1)));
}

#[test]
fn an_orderly_stop_leaves_nothing_in_the_ring() {
    let rig = busy();
    rig.boot();
    rig.disk().write_flushed(block(0), 2);
    rig.shut_down();
    let dump = rig.dump("fed");
    rig.device("fed").poke(ByteOffset(dump.ring_offset_bytes), &vec![0; dump.ring_bytes as usize]);
    rig.boot();
    assert_eq!((rig.disk().dirty(), rig.disk().read(block(0))), (12, Ok(2)));
}

/// How many of the FED's slots are full of `byte`.
fn slots_with(rig: &Rig, byte: u8) -> usize {
    let slots = ByteRange { start: rig.dump("fed").data_offset_bytes, end: FED_BYTES };
    slots.split(BLOCK).filter(|&slot| rig.holds("fed", slot, byte)).count()
}

#[test]
fn a_fed_is_trimmed_when_formatted_and_where_it_stays_free() {
    // A simulated disk heeds every other trim.
    let (mut at_format, mut later) = (0, 0);
    for seed in 0..8 {
        let rig = Rig::empty();
        for _ in 0..seed {
            rig.machine.sim.below(2);
        }
        rig.machine
            .add_disk("fed", DiskModel::plain(FED_BYTES))
            .poke(ByteOffset(1 << 20), &[9; 4096]);
        let disk = rig.create("disk", "bed", slow(BED_BYTES));
        disk.link(LinkOptions { force: true, ..fed("fed") }).unwrap();
        at_format += u32::from(slots_with(&rig, 9) == 0);

        for range in scattered(0..300) {
            disk.write(range, 1);
        }
        rig.idle(200_000);
        assert!(slots_with(&rig, 1) >= 300);
        disk.io(async |volume| volume.trim(ByteRange { start: 0, end: 500 * BLOCK }).await)
            .unwrap();
        rig.idle(30_000);
        assert!(slots_with(&rig, 1) >= 300, "they have not been free for long");
        rig.idle(200_000);
        later += u32::from(slots_with(&rig, 1) < 300);
        assert!(scattered(250..300).all(|range| disk.read(range) == Ok(1)));
        assert_eq!(disk.attributes().counters.damaged_buffer_count, 0);
    }
    assert!(at_format > 0 && later > 0, "{at_format} at format, {later} later");
}
