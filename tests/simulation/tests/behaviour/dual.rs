//! Dual logging.

use std::time::Duration;

use futures_util::future::{join, join_all};
use vdm_cache::CacheError;
use vdm_io::sim::{DiskModel, Faults};
use vdm_io::{ByteRange, Device, IoBuf};
use vdm_protocol::attributes::{CacheState, ChildStatus};

use crate::rig::{BED_BYTES, FED_BYTES, Rig, block, name, slow, statuses};

/// A block of the last region. A region has 256.
const LAST: u64 = (63 << 8) + 1;

fn start(rig: &Rig, force: bool) -> Result<(), CacheError> {
    rig.admin(async move |engine| engine.dual_start(&name("disk"), "copy".into(), force).await)
}

/// Dual-logged on `bed` and `copy`, with no FED.
fn uncached(model: DiskModel) -> Rig {
    let rig = Rig::empty();
    rig.create("disk", "bed", model);
    rig.machine.add_disk("copy", model);
    start(&rig, false).unwrap();
    rig
}

/// Just booted, with every region but the first yet to be levelled. Only `copy` took a write of fives to [`LAST`].
fn crashed_unsettled() -> Rig {
    let rig = uncached(slow(BED_BYTES));
    for region in 1..64 {
        rig.disk().write(block(region << 8), 1);
    }
    rig.device("copy").poke(block(LAST).offset(), &[5; 4096]);
    rig.crash();
    rig
}

fn holder(rig: &Rig, device: &str) -> Option<String> {
    let device = rig.device(device);
    rig.run(async move { device.holder().await }).unwrap()
}

#[test]
fn a_dual_logged_volume_is_identical_through_a_crash_and_either_copy_stands_in() {
    let whole = ByteRange { start: 0, end: 4 << 20 };
    for lost in ["bed", "copy"] {
        let rig = Rig::on(slow(whole.end), DiskModel::plain(FED_BYTES));
        rig.machine.add_disk("copy", slow(whole.end));
        rig.disk().write_flushed(block(1000), 3);
        rig.disk().start_writers(1000);
        rig.admin(async |engine| engine.dual_start(&name("disk"), "copy".into(), false).await)
            .unwrap();
        rig.idle(500);
        rig.crash();
        rig.disk().recover(false).unwrap();
        rig.disk().drain().unwrap();
        assert!(*rig.device("bed").peek(whole) == *rig.device("copy").peek(whole));
        rig.hide(lost);
        rig.crash();
        assert_eq!(rig.disk().read(block(1000)), Ok(3));
        rig.disk().write_flushed(block(1000), 4);
        rig.disk().drain().unwrap();
        rig.mend(lost);
        rig.disk().recover(false).unwrap();
        assert!(rig.holds(lost, block(1000), 4));
    }
}

#[test]
fn a_first_copy_that_is_unreadable_after_a_crash_leaves_the_second_in_service() {
    let rig = Rig::new();
    rig.machine.add_disk("copy", slow(BED_BYTES));
    rig.admin(async |engine| engine.dual_start(&name("disk"), "copy".into(), false).await).unwrap();
    rig.disk().modify(|policy| policy.cache_writes = false);
    rig.disk().write_flushed(block(9), 3);
    rig.break_device("bed", Faults { read_error: 1.0, ..Faults::default() });
    rig.crash();
    rig.idle(100);
    assert_eq!(
        (rig.disk().read(block(9)), &statuses(&rig)[..2]),
        (Ok(3), &[ChildStatus::Failed, ChildStatus::Present][..])
    );
}

#[test]
fn a_volume_moved_to_a_larger_disk_grows_and_restarts_with_dirty_data() {
    let rig = Rig::without_flusher();
    rig.machine.add_disk("larger", slow(2 * BED_BYTES));
    rig.admin(async |engine| {
        engine.dual_start(&name("disk"), "larger".into(), false).await.unwrap();
        engine.dual_stop(&name("disk"), Some("larger")).await.unwrap();
    });
    rig.disk().write_flushed(block(1), 1);
    rig.crash();
    assert_eq!(
        (rig.disk().attributes().size_bytes, rig.disk().read(block(1))),
        (2 * BED_BYTES, Ok(1))
    );
}

#[test]
fn a_write_that_only_the_copy_being_filled_takes_does_not_leave_the_copies_different() {
    let rig = Rig::new();
    rig.disk().modify(|policy| policy.cache_writes = false);
    rig.machine.add_disk("copy", slow(BED_BYTES));
    let engine = rig.engine();
    rig.machine
        .sim
        .runtime()
        .spawn(async move { drop(engine.dual_start(&name("disk"), "copy".into(), true).await) });
    rig.idle(200);
    assert_eq!(statuses(&rig)[1], ChildStatus::Resynchronising);
    rig.break_device("bed", Faults { full: true, ..Faults::default() });
    assert!(rig.disk().try_write(block(0), 5).is_err());
    rig.idle(20_000);
    rig.mend("bed");
    rig.disk().recover(false).unwrap();
    assert!(rig.holds("bed", block(0), 0) && rig.holds("copy", block(0), 0));
}

#[test]
fn a_failed_sync_in_the_background_of_a_dual_logged_volume_fails_the_next_flush() {
    let rig = Rig::new();
    rig.machine.add_disk("copy", slow(BED_BYTES));
    rig.admin(async |engine| engine.dual_start(&name("disk"), "copy".into(), false).await).unwrap();
    rig.disk().unlink("fed", false).unwrap();
    rig.disk().write(block(1), 1);
    for copy in ["bed", "copy"] {
        rig.break_device(copy, Faults { sync_error: 1.0, ..Faults::default() });
    }
    rig.idle(20_000);
    for copy in ["bed", "copy"] {
        rig.mend(copy);
    }
    assert!(rig.disk().flush().is_err());
}

#[test]
fn a_copy_that_fails_while_it_is_being_recorded_as_whole_does_not_undo_a_flushed_write() {
    let rig = uncached(DiskModel { latency: Duration::from_micros(20), ..slow(BED_BYTES) });
    for byte in 1..10 {
        rig.break_device("bed", Faults::dead());
        rig.disk().write_flushed(block(0), 0);
        rig.mend("bed");
        let engine = rig.engine();
        let recover = async move { drop(engine.recover(&name("disk"), false).await) };
        rig.machine.sim.runtime().spawn(recover);
        // Its region is then marked, and the write that matters needs no save of its own.
        while statuses(&rig).first() != Some(&ChildStatus::Present) {
            rig.disk().write(block(0), 0);
        }
        rig.break_device("bed", Faults::dead());
        rig.disk().write_flushed(block(0), byte);
        rig.idle(10);
        rig.mend("bed");
        rig.crash();
        assert_eq!(rig.disk().read(block(0)), Ok(byte));
        rig.disk().recover(false).unwrap();
    }
}

#[test]
fn copies_that_a_failed_save_kept_from_being_levelled_are_not_taken_for_identical() {
    let rig = crashed_unsettled();
    rig.machine.save_error.set(1.0);
    assert!(rig.disk().try_write(block(0), 1).is_err());
    assert!(rig.disk().read(block(LAST)).is_err());
    rig.machine.save_error.set(0.0);
    rig.idle(20_000);
    assert_eq!(statuses(&rig), [ChildStatus::Present; 2], "neither copy is to blame");
    assert!(rig.disk().read(block(LAST)) == Ok(0) && rig.holds("copy", block(LAST), 0));
}

#[test]
fn what_was_read_from_the_second_copy_stays_although_the_first_comes_back_after_a_cut() {
    let rig = crashed_unsettled();
    // The first copy fails a write, and the second is slow with it.
    rig.break_device("bed", Faults::dead());
    rig.break_device("copy", Faults { stall: 1.0, ..Faults::default() });
    let volume = rig.disk().volume();
    let write =
        async move { drop(volume.write(block(256).offset(), IoBuf::zeroed(4096).share()).await) };
    rig.machine.sim.runtime().spawn(write);
    rig.idle(10);
    rig.mend("copy");
    assert_eq!(rig.disk().read(block(LAST)), Ok(5));
    rig.mend("bed");
    rig.crash();
    assert_eq!(rig.disk().read(block(LAST)), Ok(5));
}

#[test]
fn block_status_shows_no_hole_where_the_other_copy_may_have_data() {
    let rig = crashed_unsettled();
    let is_zero =
        || rig.disk().io(async |volume| volume.extents(block(LAST)).await).unwrap()[0].zero;
    assert!(!is_zero());
    rig.idle(20_000);
    assert!(is_zero() && rig.holds("copy", block(LAST), 0));
}

#[test]
fn the_mark_comes_off_a_copy_that_was_away_when_the_cache_turned_clean() {
    let rig = Rig::without_flusher();
    rig.machine.add_disk("copy", slow(BED_BYTES));
    start(&rig, false).unwrap();
    rig.disk().write_flushed(block(1), 1);
    rig.hide("copy");
    rig.crash();
    rig.disk().drain().unwrap();
    assert!(holder(&rig, "bed").is_none() && holder(&rig, "copy").is_some());
    rig.mend("copy");
    rig.disk().recover(false).unwrap();
    assert_eq!(holder(&rig, "copy"), None);
}

#[test]
fn a_blank_target_whose_data_is_in_another_cache_needs_force() {
    let rig = Rig::new();
    let copy = rig.machine.add_disk("copy", slow(BED_BYTES));
    rig.run(async move { copy.set_holder(Some("volume x on far (1)".into())).await }).unwrap();
    assert!(start(&rig, false).unwrap_err().to_string().contains("volume x on far"));
    start(&rig, true).unwrap();
    rig.crash();
    assert_eq!((rig.disk().volume().state(), holder(&rig, "copy")), (CacheState::Up, None));
}

#[test]
fn a_read_beside_a_failing_sync_never_shows_what_that_copy_forgot() {
    let (rig, range) = (uncached(slow(BED_BYTES)), block(0).span(block(15)));
    rig.disk().write_flushed(range, 1);
    rig.disk().write(range, 2);
    rig.break_device("bed", Faults { sync_error: 1.0, ..Faults::default() });
    let runtime = rig.machine.sim.runtime();
    let (synced, reads) = rig.disk().io(async move |volume| {
        let read = async |step: u32| {
            runtime.sleep(step * Duration::from_micros(100)).await;
            volume.read(range.offset(), IoBuf::recycled(range.bytes() as usize)).await.unwrap()
        };
        join(volume.sync(), join_all((0..100).map(read))).await
    });
    assert_eq!((synced, statuses(&rig)[0]), (Ok(()), ChildStatus::Failed));
    assert!(reads.iter().all(|data| data.iter().all(|&byte| byte == 2)));
}
