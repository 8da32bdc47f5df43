//! Trims and zeroes, which are written back like data (P13).

use vdm_io::sim::{DiskModel, Faults};
use vdm_io::{ByteOffset, ByteRange, Device, Extent, ZeroMode};
use vdm_protocol::attributes::CacheState;

use crate::rig::{BED_BYTES, BLOCK, Disk, FED_BYTES, Rig, block, fed, name, scattered, slow};

fn zero(disk: Disk, range: ByteRange) {
    disk.io(async move |volume| volume.zero(range, ZeroMode::default()).await).unwrap();
}

fn trim(disk: Disk, range: ByteRange) {
    disk.io(async move |volume| volume.trim(range).await).unwrap();
}

fn blocks(numbers: std::ops::Range<u64>) -> ByteRange {
    block(numbers.start).span(block(numbers.end - 1))
}

/// Its BED holds sevens in the first 1,000 blocks.
fn used(fast_zero: bool) -> Rig {
    let rig = Rig::empty();
    rig.machine.add_disk("fed", DiskModel::plain(FED_BYTES));
    let disk = rig.create("disk", "bed", DiskModel { fast_zero, ..slow(BED_BYTES) });
    rig.device("bed").poke(ByteOffset(0), &vec![7; 1000 * BLOCK as usize]);
    disk.link(fed("fed")).unwrap();
    rig
}

#[test]
fn neither_they_nor_their_flush_nor_a_read_of_zeroes_touches_the_bed() {
    let rig = used(true);
    let [bed] = rig.traffic(["bed"], || {
        rig.disk().write_flushed(blocks(10..20), 1);
        trim(rig.disk(), blocks(0..50));
        zero(rig.disk(), blocks(100..900));
        rig.disk().flush().unwrap();
        assert_eq!((rig.disk().read(blocks(10..20)), rig.disk().read(block(500))), (Ok(0), Ok(0)));
    });
    assert_eq!(bed, Default::default());
}

#[test]
fn they_survive_a_crash_and_reach_the_bed_merged_and_before_later_writes() {
    for several_feds in [false, true] {
        let rig = used(true);
        if several_feds {
            rig.machine.add_disk("fed2", DiskModel::plain(FED_BYTES));
            rig.disk().link(fed("fed2")).unwrap();
        }
        for number in 0..100 {
            zero(rig.disk(), blocks(100 + 4 * number..104 + 4 * number));
        }
        rig.disk().write_flushed(block(300), 1);
        rig.crash();
        assert!(rig.holds("bed", block(200), 7) && rig.disk().read(block(200)) == Ok(0));
        assert_eq!(rig.disk().attributes().occupancy.dirty_bytes, 401 * BLOCK);
        let [bed] = rig.traffic(["bed"], || rig.idle(40_000));
        assert_eq!((bed.zeroes, rig.disk().dirty()), (1, 0));
        let expected = [(99, 7), (100, 0), (299, 0), (300, 1), (499, 0), (500, 7)];
        assert!(expected.iter().all(|&(number, byte)| rig.holds("bed", block(number), byte)));
    }
}

#[test]
fn more_ranges_than_there_are_rows_all_take_effect() {
    let rig = used(true);
    for range in scattered(0..500) {
        zero(rig.disk(), range);
    }
    rig.disk().flush().unwrap();
    rig.crash();
    assert!(
        (0..1000).all(|number| rig.disk().read(block(number)) == Ok(7 * (1 - number as u8 % 2)))
    );
}

#[test]
fn a_long_trim_never_has_a_bed_write_zeroes_and_reads_the_same_each_time() {
    let rig = used(false);
    trim(rig.disk(), ByteRange { start: 0, end: BED_BYTES });
    rig.disk().write_flushed(block(3), 1);
    let first = rig.disk().read(block(500));
    trim(rig.disk(), block(3));
    rig.disk().flush().unwrap();
    rig.crash();
    let [bed] = rig.traffic(["bed"], || rig.disk().drain().unwrap());
    assert!(bed.zeroes <= 1 && rig.holds("bed", block(3), 1), "{bed:?}");
    assert!(rig.holds("bed", block(500), first.unwrap()));
}

#[test]
fn a_bed_that_refuses_trims_goes_on_serving() {
    for write_through in [false, true] {
        let rig = used(true);
        rig.disk().modify(|policy| policy.write_through = write_through);
        rig.break_device("bed", Faults { unwritable: Some(block(5)), ..Faults::default() });
        trim(rig.disk(), blocks(0..10));
        rig.disk().drain().unwrap();
        let attributes = rig.disk().attributes();
        assert_eq!((attributes.state, &*attributes.state_reason), (CacheState::Up, ""));
    }
}

#[test]
fn block_status_shows_a_pending_zero_and_the_data_over_it() {
    let rig = used(true);
    zero(rig.disk(), blocks(1..4));
    rig.disk().write(block(2), 1);
    let extents = rig.disk().io(async |volume| volume.extents(blocks(0..5)).await).unwrap();
    assert_eq!(
        extents,
        [false, true, false, true, false].map(|zero| Extent { bytes: BLOCK, hole: zero, zero })
    );
}

/// Otherwise a crash could bring back a clean buffer that the BED no longer equals.
#[test]
fn a_zero_reaches_the_bed_only_once_it_is_committed() {
    let rig = used(true);
    rig.disk().read_all([block(501)].into_iter());
    // The first write to a quiet BED commits anyway.
    rig.disk().modify(|policy| policy.async_flush_on_all_writes = true);
    rig.disk().write_flushed(block(900), 1);
    rig.idle(100);
    rig.disk().modify(|policy| policy.async_flush_on_all_writes = false);
    zero(rig.disk(), block(501));
    rig.break_device("fed", Faults { hangs: true, ..Faults::default() });
    let engine = rig.engine();
    rig.machine.sim.runtime().spawn(async move { engine.flush(&name("disk")).await.unwrap() });
    rig.idle(500);
    assert!(rig.holds("bed", block(501), 7));
    rig.mend("fed");
    rig.idle(5000);
    assert!(rig.holds("bed", block(501), 0));
}

#[test]
fn a_crash_after_a_huge_trim_costs_only_the_clean_buffers_within_it() {
    for write_through in [false, true] {
        let rig = Rig::on(slow(1 << 40), DiskModel::plain(FED_BYTES));
        rig.disk().modify(|policy| policy.write_through = write_through);
        // One in each 8 GiB, of which the trim covers two.
        rig.disk().read_all((0..128).map(|number| block((number << 21) + 9)));
        rig.idle(2000);
        trim(rig.disk(), ByteRange { start: 32 << 30, end: 48 << 30 });
        rig.disk().flush().unwrap();
        rig.crash();
        assert_eq!(rig.disk().resident(), 126);
    }
}
