//! Devices that stall or go away, and come back with no administrator (P11).

use std::time::Duration;

use vdm_cache::LinkOptions;
use vdm_io::sim::{DiskModel, Faults};
use vdm_io::{Device, DeviceError};
use vdm_protocol::attributes::{CacheState, ChildStatus, WaitKind};
use vdm_protocol::policy::Flusher;

use crate::rig::{BED_BYTES, Disk, FED_BYTES, Rig, block, fed, scattered, slow, statuses};

const SECOND: Duration = Duration::from_secs(1);

fn hang(rig: &Rig, device: &str) {
    rig.break_device(device, Faults { hangs: true, ..Faults::default() });
}

fn take_away(rig: &Rig, device: &str) {
    rig.break_device(device, Faults::dead());
    rig.hide(device);
}

fn mend_after(rig: &Rig, device: &'static str, delay: Duration) {
    let (machine, runtime) = (rig.machine.clone(), rig.machine.sim.runtime());
    let sleep = runtime.sleep(delay);
    runtime.spawn(async move {
        sleep.await;
        machine.disk(device).faults.take();
        machine.missing.borrow_mut().remove(device);
    });
}

fn waits(disk: Disk) -> Vec<(String, WaitKind)> {
    disk.attributes().device_waits.into_iter().map(|wait| (wait.device, wait.kind)).collect()
}

fn is_well(disk: Disk) -> bool {
    let attributes = disk.attributes();
    attributes.state == CacheState::Up && attributes.state_reason.is_empty()
}

fn mirrored() -> Rig {
    let rig = Rig::without_flusher();
    rig.machine.add_disk("mirror", DiskModel::plain(FED_BYTES));
    rig.disk().link(LinkOptions { mirror: Some("mirror".into()), ..fed("fed") }).unwrap();
    rig
}

#[test]
fn hits_writes_and_flushes_go_on_through_a_long_outage_and_write_back_resumes() {
    for (fault, kind) in
        [(take_away as fn(&Rig, &str), WaitKind::Retrying), (hang, WaitKind::Stalled)]
    {
        let rig = Rig::new();
        rig.disk().write_flushed(block(1), 1);
        fault(&rig, "bed");
        for minute in 0..20 {
            rig.idle(60_000);
            let took = rig.time(|| {
                rig.disk().write_flushed(block(100 + minute), 2);
                assert_eq!(rig.disk().read(block(1)), Ok(1));
            });
            assert!(took < SECOND / 10, "{took:?} in minute {minute}");
        }
        let attributes = rig.disk().attributes();
        assert_eq!(
            (attributes.state, waits(rig.disk())),
            (CacheState::Up, vec![("bed".into(), kind)])
        );
        assert!((1150..1200).contains(&attributes.device_waits[0].seconds), "{attributes:?}");
        rig.mend("bed");
        rig.idle(15_000);
        assert!(is_well(rig.disk()), "{:?}", rig.disk().attributes());
        rig.idle(30_000);
        rig.device("bed").cut_power();
        assert!(
            rig.disk().dirty() == 0
                && rig.holds("bed", block(1), 1)
                && rig.holds("bed", block(119), 2)
        );
    }
}

#[test]
fn a_miss_waits_for_the_stated_time_and_then_fails() {
    let rig = Rig::new();
    take_away(&rig, "bed");
    assert_eq!(rig.time(|| assert!(rig.disk().read(block(1)).is_err())).as_secs(), 120);
    mend_after(&rig, "bed", 100 * SECOND);
    assert!(rig.time(|| assert_eq!(rig.disk().read(block(1)), Ok(0))) < 106 * SECOND);
    hang(&rig, "bed");
    let took = rig.time(|| assert!(rig.disk().read(block(9000)).is_err()));
    assert!((180..185).contains(&took.as_secs()), "{took:?}");
}

#[test]
fn what_a_failed_sync_may_have_lost_is_written_again() {
    let rig = Rig::new();
    for range in scattered(0..50) {
        rig.disk().write_flushed(range, 1);
    }
    rig.break_device("bed", Faults { sync_error: 1.0, ..Faults::default() });
    rig.idle(40_000);
    assert_eq!((rig.disk().dirty(), waits(rig.disk()).len()), (50, 1));
    rig.mend("bed");
    rig.idle(60_000);
    rig.device("bed").cut_power();
    assert!(is_well(rig.disk()) && scattered(0..50).all(|range| rig.holds("bed", range, 1)));
}

#[test]
fn a_full_bed_fills_the_cache_to_dirty_max_and_then_says_so() {
    let rig = Rig::new();
    rig.break_device("bed", Faults { full: true, ..Faults::default() });
    let refusal = scattered(0..1000).find_map(|range| rig.disk().try_write(range, 1).err());
    assert!(matches!(refusal, Some(DeviceError::NoSpace(_))), "{refusal:?}");
    assert_eq!(rig.disk().dirty(), (rig.disk().capacity() * 3).div_ceil(4));
    assert_eq!((rig.disk().read(block(9000)), rig.disk().flush()), (Ok(0), Ok(())));
    rig.mend("bed");
    rig.idle(90_000);
    assert!(is_well(rig.disk()) && rig.disk().dirty() == 0 && rig.holds("bed", block(1), 1));
}

#[test]
fn a_bad_sector_holds_back_only_its_own_block() {
    let rig = Rig::new();
    for number in 0..100 {
        rig.disk().write(block(number), 1);
    }
    rig.break_device("bed", Faults { unwritable: Some(block(7)), ..Faults::default() });
    rig.idle(120_000);
    assert_eq!(
        (rig.disk().dirty(), waits(rig.disk())),
        (1, vec![("bed".into(), WaitKind::Retrying)])
    );
    assert_eq!(rig.disk().read(block(9000)), Ok(0));
}

#[test]
fn another_disk_in_the_place_of_the_bed_is_neither_read_nor_written() {
    let rig = Rig::new();
    rig.disk().write_flushed(block(1), 1);
    take_away(&rig, "bed");
    rig.idle(40_000);
    let other = rig.machine.add_disk("bed", slow(BED_BYTES));
    rig.mend("bed");
    rig.idle(60_000);
    assert_eq!(rig.disk().attributes().state, CacheState::SealedBedFailed);
    assert!(rig.disk().read(block(9000)).is_err() && other.traffic.get().writes == 0);
}

#[test]
fn a_write_around_that_is_given_up_cannot_land_on_a_later_one() {
    let rig = Rig::new();
    rig.disk().modify(|policy| policy.write_through = true);
    hang(&rig, "bed");
    assert!(rig.disk().try_write(block(1), 1).is_err());
    mend_after(&rig, "bed", 10 * SECOND);
    rig.disk().write_flushed(block(1), 2);
    rig.idle(10_000);
    assert!(is_well(rig.disk()) && rig.holds("bed", block(1), 2));
}

#[test]
fn a_device_that_is_late_at_the_start_is_tried_until_it_comes() {
    for device in ["bed", "fed"] {
        let rig = Rig::without_flusher();
        rig.disk().write_flushed(block(1), 1);
        rig.hide(device);
        rig.crash();
        rig.idle(100_000);
        let (state, retried) =
            (rig.disk().attributes().state, vec![(device.into(), WaitKind::Retrying)]);
        assert_eq!((state, waits(rig.disk())), (CacheState::Down, retried));
        rig.mend(device);
        rig.idle(11_000);
        assert!(is_well(rig.disk()) && rig.disk().read(block(1)) == Ok(1));
    }
}

#[test]
fn a_stalled_bed_holds_up_no_neighbour_and_keeps_to_dirty_max() {
    for flusher in [Flusher::Cycle, Flusher::None] {
        let rig = Rig::new();
        rig.disk().modify(|policy| policy.flusher_type = flusher);
        let (other, capacity) =
            (rig.create("other", "bed2", slow(BED_BYTES)), rig.disk().capacity());
        other.link(fed("fed")).unwrap();
        for range in scattered(0..capacity / 10) {
            rig.disk().write(range, 1);
        }
        hang(&rig, "bed");
        for range in scattered(0..3 * capacity) {
            let took = rig.time(|| {
                other.read(range).unwrap();
                other.write(block(range.start / 4096 + 8000), 2);
            });
            assert!(took < SECOND / 2, "{took:?}");
        }
        other.drain().unwrap();
        rig.idle(100_000);
        if flusher == Flusher::Cycle {
            assert!(scattered(0..capacity).any(|range| rig.disk().try_write(range, 1).is_err()));
            assert_eq!(rig.disk().dirty(), (capacity * 3).div_ceil(4));
        }
    }
}

#[test]
fn a_stalled_mirror_half_drops_out_and_is_filled_again_when_it_answers() {
    let rig = mirrored();
    hang(&rig, "mirror");
    assert!(rig.time(|| rig.disk().write_flushed(block(1), 1)) < 63 * SECOND);
    assert!(rig.time(|| rig.disk().write_flushed(block(2), 2)) < SECOND);
    assert_ne!(statuses(&rig)[2], ChildStatus::Present);
    rig.mend("mirror");
    rig.idle(120_000);
    assert_eq!(statuses(&rig), [ChildStatus::Present; 3]);
    rig.hide("fed");
    rig.crash();
    assert_eq!(rig.disk().read(block(2)), Ok(2));
}

#[test]
fn unlink_cuts_a_stalled_mirror_half_off_at_once() {
    let rig = mirrored();
    hang(&rig, "mirror");
    let writes = rig.disk().start_writers(100);
    rig.idle(6000);
    assert_eq!(waits(rig.disk()), [("mirror".into(), WaitKind::Stalled)]);
    assert!(rig.time(|| drop(rig.disk().unlink("mirror", false).unwrap())) < SECOND);
    rig.idle(100);
    assert!(writes.get() > Some(100));
}

#[test]
fn a_clean_fed_that_stalls_drops_out_and_is_taken_back() {
    let rig = Rig::new();
    rig.disk().read_all(scattered(0..10));
    rig.idle(5000);
    hang(&rig, "fed");
    assert!(rig.time(|| assert_eq!(rig.disk().read(block(1)), Ok(0))) < 63 * SECOND);
    assert!(rig.time(|| rig.disk().write_flushed(block(1), 1)) < SECOND);
    rig.mend("fed");
    rig.idle(120_000);
    assert!(is_well(rig.disk()) && rig.disk().read(block(1)) == Ok(1));
}

#[test]
fn a_fed_that_fails_with_dirty_data_resumes_by_itself_only_if_it_kept_everything() {
    for forgets in [false, true] {
        let rig = Rig::without_flusher();
        rig.disk().write_flushed(block(1), 1);
        rig.disk().write(block(2), 2);
        rig.break_device("fed", Faults { write_error: 1.0, ..Faults::default() });
        assert!(rig.disk().try_write(block(3), 3).is_err());
        if forgets {
            let everything = vdm_io::ByteRange { start: 0, end: FED_BYTES };
            let holds_it = |slot: &vdm_io::ByteRange| rig.holds("fed", *slot, 2);
            let slot = everything.split(4096).find(holds_it).unwrap();
            rig.device("fed").poke(slot.offset(), &[0; 4096]);
        }
        rig.mend("fed");
        rig.idle(60_000);
        if forgets {
            assert_eq!(rig.disk().attributes().state, CacheState::SealedFedFailed);
            rig.disk().recover(false).unwrap();
            assert!(rig.disk().flush().is_err());
        } else {
            assert_eq!((rig.disk().read(block(2)), rig.disk().flush()), (Ok(2), Ok(())));
        }
    }
}

#[test]
fn a_stop_ends_in_bounded_time_whichever_device_hangs() {
    for device in ["bed", "fed"] {
        let rig = Rig::new();
        rig.disk().write_flushed(block(1), 1);
        hang(&rig, device);
        let volume = rig.disk().volume();
        rig.machine.sim.runtime().spawn(async move {
            let _ = volume.read(block(9000).offset(), vdm_io::IoBuf::recycled(4096)).await;
        });
        rig.idle(100);
        let took = rig.time(|| drop(rig.admin(async |engine| engine.shutdown().await)));
        assert!(took < 40 * SECOND, "{took:?}");
        rig.mend(device);
        rig.crash();
        assert_eq!(rig.disk().read(block(1)), Ok(1));
    }
}

#[test]
fn an_administrator_who_waits_for_a_miss_holds_up_no_hit() {
    let rig = Rig::new();
    rig.disk().write_flushed(block(1), 1);
    hang(&rig, "bed");
    let (volume, engine) = (rig.disk().volume(), rig.engine());
    rig.machine.sim.runtime().spawn(async move {
        let miss = volume.read(block(9000).offset(), vdm_io::IoBuf::recycled(4096));
        let _ = futures_util::future::join(miss, engine.modify(&volume.name(), Default::default()))
            .await;
    });
    rig.idle(1000);
    assert!(rig.time(|| assert_eq!(rig.disk().read(block(1)), Ok(1))) < SECOND);
}

#[test]
fn a_link_that_waits_for_a_stalled_bed_holds_up_no_operation_on_another_volume() {
    let rig = Rig::without_flusher();
    for range in scattered(0..200) {
        rig.disk().write(range, 1);
    }
    for device in ["fed2", "fed3"] {
        rig.machine.add_disk(device, DiskModel::plain(FED_BYTES));
    }
    hang(&rig, "bed");
    let (engine, name) = (rig.engine(), rig.disk().volume().name());
    rig.machine.sim.runtime().spawn(async move { drop(engine.link(&name, fed("fed2")).await) });
    rig.idle(1000);
    let took = rig.time(|| {
        let other = rig.create("other", "bed2", slow(BED_BYTES));
        other.link(fed("fed3")).unwrap();
        other.unlink("fed3", false).unwrap();
    });
    assert!(took < SECOND, "{took:?}");
}

#[test]
fn a_fed_serves_although_the_bed_stalled_at_the_end_of_its_link() {
    let rig = Rig::new();
    rig.disk().read_all(scattered(0..200));
    rig.machine.add_disk("fed2", DiskModel::plain(FED_BYTES));
    let (engine, bed, runtime) = (rig.engine(), rig.device("bed"), rig.machine.sim.runtime());
    rig.machine.sim.runtime().spawn(async move {
        while engine.catalog().volumes[0].links.len() < 2 {
            runtime.sleep(Duration::from_micros(1)).await;
        }
        bed.faults.set(Faults { hangs: true, ..Faults::default() });
    });
    assert!(rig.disk().link(fed("fed2")).is_err());
    rig.mend("bed");
    rig.idle(120_000);
    for range in scattered(0..200) {
        rig.disk().write_flushed(range, 1);
    }
}
