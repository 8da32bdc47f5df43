//! A BED that somebody else wrote to, and devices in the wrong role (P6 and P10).

use vdm_cache::{CacheError, CreateOptions};
use vdm_io::sim::{DiskModel, Faults};
use vdm_protocol::attributes::{CacheState, ChildStatus};

use crate::rig::{BED_BYTES, FED_BYTES, Rig, anonymous, block, fed, name, slow, statuses};

const BEHIND: &str = "behind the cache's back";

fn reason(rig: &Rig) -> String {
    rig.disk().attributes().state_reason
}

#[test]
fn a_superblock_changed_after_a_busy_crash_is_noticed_and_the_crash_alone_is_not() {
    for write_through in [false, true] {
        for step in 0..12 {
            let rig = Rig::on(anonymous(BED_BYTES), DiskModel::plain(FED_BYTES));
            rig.disk().modify(|policy| {
                policy.write_through = write_through;
                policy.async_flush_on_all_writes = true;
            });
            rig.disk().start_writers(4);
            for byte in 0..10 + step {
                rig.disk().write(block(0), byte);
                rig.idle(3);
            }
            rig.machine.cut_power();
            let is_changed = step % 2 == 0;
            if is_changed {
                rig.device("bed").poke(block(0).offset() + 1024, &[99; 512]);
            }
            rig.boot();
            assert_eq!(reason(&rig).contains(BEHIND), is_changed, "step {step}");
        }
    }
}

#[test]
fn a_write_beside_an_idle_volume_is_noticed_however_it_then_ends() {
    let ends: [fn(&Rig); 3] = [
        Rig::crash,
        |rig| {
            rig.shut_down();
            rig.boot();
        },
        |rig| drop(rig.disk().recover(false)),
    ];
    for end in ends {
        for dirty in [false, true] {
            let rig = Rig::without_flusher();
            rig.disk().read(block(777)).unwrap();
            if dirty {
                rig.disk().write_flushed(block(5), 5);
            }
            rig.idle(5000);
            rig.device("bed").poke(block(777).offset(), &[8; 4096]);
            end(&rig);
            assert!(reason(&rig).contains(BEHIND));
            assert_eq!(rig.disk().read(block(777)).ok(), (!dirty).then_some(8));
        }
    }
}

#[test]
fn our_own_next_write_does_not_hide_a_strangers() {
    for (model, place) in [(slow(BED_BYTES), 777), (anonymous(BED_BYTES), 0)] {
        let rig = Rig::on(model, DiskModel::plain(FED_BYTES));
        rig.disk().modify(|policy| policy.write_through = true);
        rig.disk().read(block(777)).unwrap();
        for number in [777, place] {
            rig.device("bed").poke(block(number).offset(), &[8; 4096]);
        }
        rig.disk().write_flushed(block(0), 1);
        assert!(reason(&rig).contains(BEHIND));
        assert_eq!((rig.disk().read(block(777)), rig.disk().read(block(0))), (Ok(8), Ok(1)));

        let rig = Rig::on(model, DiskModel::plain(FED_BYTES));
        rig.disk().write_flushed(block(0), 1);
        rig.device("bed").poke(block(place).offset(), &[8; 4096]);
        assert!(rig.disk().drain().is_err() && !rig.holds("bed", block(0), 1));
        assert_eq!(rig.disk().attributes().state, CacheState::SealedBedFailed);
        rig.crash();
        assert!(rig.disk().why_down().contains(BEHIND));
    }
}

#[test]
fn an_earlier_copy_of_a_bed_without_a_stamp_lacks_our_last_write() {
    let rig = Rig::on(anonymous(BED_BYTES), DiskModel::plain(FED_BYTES));
    let old = rig.device("bed").image();
    rig.disk().write(block(777), 1);
    rig.disk().drain().unwrap();
    rig.shut_down();
    rig.device("bed").put_back(&old);
    rig.boot();
    assert!(reason(&rig).contains(BEHIND));
    assert_eq!(rig.disk().read(block(777)), Ok(0));
}

#[test]
fn a_fed_is_no_bed() {
    let rig = Rig::on(anonymous(FED_BYTES), DiskModel::plain(FED_BYTES));
    rig.shut_down();
    let (bed, fed) = (rig.device("bed"), rig.device("fed"));
    rig.machine.disks.borrow_mut().extend([("bed".into(), fed), ("fed".into(), bed)]);
    rig.boot();
    assert!(rig.disk().why_down().contains("is the FED that belongs at fed"));

    rig.machine.cut_power();
    rig.machine.catalog.take();
    rig.boot();
    let options = CreateOptions::default();
    let created =
        rig.admin(async move |engine| engine.create(name("disk"), "bed".into(), options).await);
    assert!(created.unwrap_err().to_string().contains("cannot be a BED"));
}

#[test]
fn a_device_with_data_only_in_its_middle_is_not_blank() {
    for model in [slow(BED_BYTES), anonymous(BED_BYTES)] {
        let rig = Rig::new();
        rig.machine.add_disk("used", model).poke(block(7777).offset(), &[1; 512]);
        assert!(matches!(rig.disk().link(fed("used")), Err(CacheError::NotBlank { .. })));
        let copied =
            rig.admin(async |engine| engine.dual_start(&name("disk"), "used".into(), false).await);
        assert!(copied.unwrap_err().to_string().contains("holds data"));
    }
}

/// Block 777 is cached, and the BED has just been written for a while.
fn busy(reports_pokes: bool) -> Rig {
    let rig = Rig::new();
    rig.device("bed").reports_pokes.set(reports_pokes);
    rig.disk().modify(|policy| policy.async_flush_on_all_writes = true);
    rig.crash();
    rig.disk().read(block(777)).unwrap();
    for byte in 0..40 {
        rig.disk().write_flushed(block(5), byte);
        rig.idle(300);
    }
    rig
}

#[test]
fn a_write_anywhere_some_seconds_after_a_busy_crash_is_noticed_and_the_crash_alone_is_not() {
    for is_changed in [false, true] {
        let rig = busy(false);
        rig.machine.cut_power();
        rig.idle(5000);
        if is_changed {
            rig.device("bed").poke(block(777).offset(), &[8; 4096]);
        }
        rig.boot();
        assert_eq!(reason(&rig).contains(BEHIND), is_changed);
    }
}

#[test]
fn a_write_of_ours_that_stalls_may_land_at_any_time() {
    let rig = busy(false);
    rig.break_device("bed", Faults { hangs: true, ..Faults::default() });
    rig.disk().write_flushed(block(5), 99);
    rig.idle(2000);
    rig.machine.kill();
    rig.mend("bed");
    rig.idle(60_000);
    rig.device("bed").poke(block(5).offset(), &[99; 4096]);
    rig.boot();
    assert_eq!((reason(&rig), rig.disk().read(block(5))), (String::new(), Ok(99)));
}

#[test]
fn a_write_that_the_kernel_reports_is_acted_on_at_once_busy_or_idle() {
    for (idle_ms, dirty) in [(0, false), (0, true), (5000, false), (5000, true)] {
        let rig = busy(true);
        rig.disk().modify(|policy| policy.async_flush_on_all_writes = false);
        rig.disk().modify(|policy| policy.write_through = !dirty);
        rig.idle(idle_ms);
        rig.disk().write_flushed(block(5), 99);
        rig.idle(idle_ms);
        rig.device("bed").poke(block(777).offset(), &[8; 4096]);
        rig.idle(50);
        assert!(reason(&rig).contains(BEHIND));
        assert_eq!(rig.disk().read(block(777)), Ok(8));
        rig.disk().flush().unwrap();
        rig.crash();
        assert_eq!(rig.disk().attributes().state == CacheState::Down, dirty);
    }
}

#[test]
fn a_dual_copy_that_the_kernel_reports_written_is_read_no_more() {
    let rig = Rig::empty();
    rig.create("disk", "bed", anonymous(4 << 20));
    rig.machine.add_disk("copy", anonymous(4 << 20));
    rig.device("bed").reports_pokes.set(true);
    rig.admin(async |engine| engine.dual_start(&name("disk"), "copy".into(), false).await).unwrap();
    rig.idle(50);
    rig.device("bed").poke(block(777).offset(), &[8; 4096]);
    rig.idle(50);
    assert_eq!((statuses(&rig)[0], rig.disk().read(block(777))), (ChildStatus::Failed, Ok(0)));
}

#[test]
fn our_next_write_does_not_hide_that_the_one_before_is_gone() {
    let rig = Rig::on(anonymous(BED_BYTES), DiskModel::plain(FED_BYTES));
    rig.disk().modify(|policy| policy.write_through = true);
    let old = rig.device("bed").image();
    rig.disk().write_flushed(block(777), 1);
    rig.idle(5000);
    rig.device("bed").put_back(&old);
    rig.disk().write_flushed(block(888), 2);
    rig.idle(5000);
    assert!(reason(&rig).contains(BEHIND));
    assert_eq!(rig.disk().read(block(777)), Ok(0));
}
