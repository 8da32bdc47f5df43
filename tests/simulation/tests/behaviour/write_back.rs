//! When write-back runs, and what it costs the BED.

use std::time::Duration;

use vdm_io::sim::DiskModel;
use vdm_io::{ByteOffset, ByteRange, Device, DeviceInfo, IoBuf};
use vdm_protocol::policy::ReadAhead;

use crate::rig::{BED_BYTES, BLOCK, Rig, block, scattered, slow};

fn roomy() -> Rig {
    Rig::on(slow(BED_BYTES), DiskModel::plain(32 << 20))
}

#[test]
fn dirty_data_gathers_for_the_delay_and_then_goes_in_one_round() {
    let rig = Rig::new();
    let [bed] = rig.traffic(["bed"], || {
        for index in 0..28 {
            rig.disk().write_flushed(block(128 + index * 5 % 14), 1);
            rig.idle(1000);
        }
    });
    assert_eq!(bed, Default::default());
    let [bed] = rig.traffic(["bed"], || rig.idle(10_000));
    assert_eq!((bed.writes, bed.written_bytes, bed.syncs), (1, 14 * BLOCK, 1));
    assert_eq!(rig.disk().dirty(), 0);
    assert!(!rig.machine.sim.has_timers(), "an idle engine waits for nothing");
}

#[test]
fn with_a_long_delay_a_disk_under_light_writes_can_sleep() {
    let rig = Rig::new();
    rig.disk().modify(|policy| policy.write_back_delay_seconds = 3600);
    let [bed] = rig.traffic(["bed"], || {
        for minute in 0..59 {
            rig.disk().write_flushed(block(minute), 1);
            rig.idle(60_000);
        }
    });
    assert_eq!((bed, rig.disk().dirty()), (Default::default(), 59));
    rig.disk().modify(|policy| policy.write_back_delay_seconds = 60);
    rig.idle(1000);
    assert_eq!(rig.disk().dirty(), 0);
}

#[test]
fn under_steady_writes_nothing_stays_dirty_much_longer_than_the_delay() {
    let rig = roomy();
    for second in 0..100 {
        rig.disk().write(block(2000 - 10 * second), 1);
        rig.idle(1000);
        assert!(second < 31 || rig.holds("bed", block(2000 - 10 * (second - 31)), 1), "{second}");
    }
}

#[test]
fn scattered_dirty_blocks_in_a_warm_region_go_as_a_few_long_writes() {
    let rig = roomy();
    let region = ByteRange::at(ByteOffset(0), 1024 * BLOCK);
    rig.device("bed").poke(region.offset(), &vec![3; region.bytes() as usize]);
    rig.disk().recover(false).unwrap();
    rig.disk().read_all(region.split(BLOCK * 128));
    for number in 0..128 {
        rig.disk().write(block(8 * number), 1);
    }
    rig.idle(1000);
    let [bed] = rig.traffic(["bed"], || rig.disk().drain().unwrap());
    assert!(bed.writes <= 50, "{bed:?}");
    assert_eq!(bed.written_bytes, (127 * 8 + 1) * BLOCK);
    assert!((0..1024).all(|number| rig.holds(
        "bed",
        block(number),
        if number % 8 == 0 { 1 } else { 3 }
    )));
}

#[test]
fn a_large_block_of_the_bed_is_written_whole_if_the_cache_has_it() {
    let info = DeviceInfo { write_unit_bytes: 64 << 10, ..DeviceInfo::plain(BED_BYTES) };
    let rig = Rig::on(DiskModel { info, ..slow(BED_BYTES) }, DiskModel::plain(32 << 20));
    rig.disk().read(ByteRange::at(ByteOffset(64 << 10), 192 << 10)).unwrap();
    for number in [19, 25, 50] {
        rig.disk().write(block(number), 1);
    }
    let [bed] = rig.traffic(["bed"], || rig.disk().drain().unwrap());
    assert_eq!((bed.writes, bed.written_bytes), (2, 128 << 10));
}

#[test]
fn under_pressure_every_round_is_long() {
    let rig = roomy();
    let [bed] = rig.traffic(["bed"], || {
        for index in 0..20_000u64 {
            rig.disk().write(block(index * 7919 % (BED_BYTES / BLOCK)), 1);
        }
    });
    assert!(bed.syncs > 0 && bed.written_bytes / BLOCK / bed.syncs > 400, "{bed:?}");
}

#[test]
fn the_rate_limit_holds_and_does_not_hold_up_a_drain() {
    let rig = roomy();
    rig.disk().modify(|policy| {
        (policy.write_back_delay_seconds, policy.write_back_rate_bytes) = (1, 10 * BLOCK);
    });
    for range in scattered(0..1000) {
        rig.disk().write(range, 1);
    }
    let [bed] = rig.traffic(["bed"], || rig.idle(11_000));
    assert!((95..=115).contains(&(bed.written_bytes / BLOCK)), "{bed:?}");
    assert!(rig.time(|| rig.disk().drain().unwrap()) < Duration::from_secs(1));
}

#[test]
fn neither_the_rate_limit_nor_the_delay_holds_up_a_writer() {
    let [unlimited, limited] = [(1, 0), (86_400, BLOCK)].map(|limits| {
        let rig = Rig::new();
        rig.disk().modify(|policy| {
            (policy.write_back_delay_seconds, policy.write_back_rate_bytes) = limits
        });
        rig.time(|| {
            for range in scattered(0..3000) {
                rig.disk().write(range, 1);
            }
        })
    });
    assert!(limited < 2 * unlimited, "{limited:?} against {unlimited:?}");
}

#[test]
fn streams_that_were_written_in_turns_leave_the_fed_in_long_reads() {
    let rig = roomy();
    for number in 0..512 {
        rig.disk().write(block(number), 1);
        rig.disk().write(block(1024 + number), 2);
    }
    rig.idle(2000);
    let [fed] = rig.traffic(["fed"], || rig.disk().drain().unwrap());
    assert!(fed.reads < 100, "{fed:?}");
    assert!((0..512).all(|number| rig.holds("bed", block(1024 + number), 2)));
}

#[test]
fn writes_stay_long_while_misses_come_between_them() {
    let rig = roomy();
    rig.disk().modify(|policy| policy.read_ahead = ReadAhead::Off);
    for range in ByteRange::at(ByteOffset(0), 2048 * BLOCK).split(128 * BLOCK) {
        rig.disk().write(range, 1);
    }
    rig.idle(2000);
    let volume = rig.disk().volume();
    rig.machine.sim.runtime().spawn(async move {
        for range in (0..200).map(|number| block(2100 + 2 * number)) {
            volume.read(range.offset(), IoBuf::recycled(BLOCK as usize)).await.unwrap();
        }
    });
    rig.idle(50);
    let [bed] = rig.traffic(["bed"], || rig.disk().drain().unwrap());
    assert!(bed.reads > 5 && bed.written_bytes / bed.writes > 128 << 10, "{bed:?}");
}
