//! Devices that fail, vanish or change (P6 to P8).

use vdm_cache::{CacheError, Loss};
use vdm_io::sim::{DiskModel, Faults};
use vdm_io::{ByteRange, Device, DeviceError};
use vdm_protocol::attributes::{CacheState, ChildStatus};

use crate::rig::{BED_BYTES, BLOCK, FED_BYTES, Rig, block, fed, name, scattered, slow};

fn state(rig: &Rig) -> CacheState {
    rig.disk().attributes().state
}

fn reason(rig: &Rig) -> String {
    rig.disk().attributes().state_reason
}

#[test]
fn an_unlink_under_steady_writes_ends() {
    let rig = Rig::new();
    let writes = rig.disk().start_writers(1000);
    rig.idle(100);
    let before = writes.get();
    assert_eq!(rig.disk().unlink("fed", false), Ok(Loss::NOTHING));
    assert!(writes.get() > before && rig.disk().volume().children().len() == 1);
}

#[test]
fn an_unlink_names_the_range_that_cannot_be_written_and_loses_nothing() {
    let rig = Rig::without_flusher();
    for range in scattered(0..20) {
        rig.disk().write_flushed(range, 1);
    }
    rig.break_device("bed", Faults { unwritable: Some(block(7)), ..Faults::default() });
    let error = rig.disk().unlink("fed", false).unwrap_err();
    assert!(matches!(error, CacheError::WriteBack { range, .. } if range == block(7)), "{error}");
    assert!(reason(&rig).contains("retried"), "{}", reason(&rig));
    rig.mend("bed");
    rig.crash();
    rig.disk().unlink("fed", false).unwrap();
    assert!(scattered(0..20).all(|range| rig.holds("bed", range, 1)));
}

#[test]
fn unlinking_a_clean_cache_writes_nothing_to_the_bed_and_frees_the_fed() {
    let rig = Rig::new();
    rig.disk().read_all(scattered(0..300));
    let [bed] =
        rig.traffic(["bed"], || assert_eq!(rig.disk().unlink("fed", false), Ok(Loss::NOTHING)));
    assert_eq!((bed, rig.machine.locked()), (Default::default(), vec!["bed".to_owned()]));
    assert_eq!((rig.disk().link(fed("fed")), rig.disk().resident()), (Ok(()), 0));
}

#[test]
fn a_fed_that_is_gone_keeps_the_volume_down_until_its_data_is_given_up() {
    let rig = Rig::without_flusher();
    rig.disk().write_flushed(block(1), 1);
    rig.hide("fed");
    rig.crash();
    assert_eq!(
        (state(&rig), rig.disk().volume().children()[1].status),
        (CacheState::Down, ChildStatus::Missing)
    );
    assert!(reason(&rig).contains("--discard-dirty") && rig.disk().read(block(1)).is_err());
    assert!(rig.disk().unlink("fed", false).is_err() && rig.disk().recover(true).is_err());
    assert_eq!(rig.disk().unlink("fed", true), Ok(Loss::UNKNOWN));
    assert_eq!((state(&rig), rig.disk().read(block(1))), (CacheState::Up, Ok(0)));
    // Should it turn up again, what it holds is not mixed in.
    rig.mend("fed");
    assert!(matches!(rig.disk().link(fed("fed")), Err(CacheError::NotBlank { .. })));
}

#[test]
fn discarding_says_exactly_what_was_lost() {
    let rig = Rig::without_flusher();
    for number in [1, 2, 9] {
        rig.disk().write_flushed(block(number), 1);
    }
    let lost =
        Loss { dirty_bytes: Some(3 * BLOCK), ranges: vec![block(1).span(block(2)), block(9)] };
    assert_eq!(rig.disk().unlink("fed", true), Ok(lost));
}

#[test]
fn a_bed_written_behind_our_back_is_noticed_by_its_stamp_or_its_superblock() {
    for (fingerprinted, place, crash) in
        [(true, 777, false), (true, 777, true), (false, 0, false), (false, 0, true)]
    {
        for dirty in [false, true] {
            let rig = Rig::on(
                DiskModel { fingerprinted, ..slow(BED_BYTES) },
                DiskModel::plain(FED_BYTES),
            );
            rig.disk().read_all([block(place)].into_iter());
            if dirty {
                rig.disk().write(block(5), 5);
            }
            rig.disk().flush().unwrap();
            if crash {
                rig.machine.cut_power()
            } else {
                rig.shut_down()
            }
            rig.device("bed").poke(block(place).offset(), &[8; 4096]);
            rig.boot();
            assert!(reason(&rig).contains("behind the cache's back"));
            if dirty {
                assert!(state(&rig) == CacheState::Down && rig.disk().recover(false).is_err());
                assert_eq!((rig.disk().recover(true), rig.disk().read(block(5))), (Ok(()), Ok(5)));
            }
            assert_eq!(rig.disk().read(block(place)), Ok(8));
        }
    }
}

#[test]
fn a_resized_bed_gets_a_message_with_both_sizes() {
    let rig = Rig::without_flusher();
    rig.disk().write_flushed(block(BED_BYTES / BLOCK - 1), 1);
    rig.shut_down();
    let resize = |size_bytes| rig.device("bed").model.set(slow(size_bytes));
    resize(BED_BYTES / 2);
    rig.boot();
    assert!(
        reason(&rig).contains("from 67108864 to 33554432 bytes")
            && reason(&rig).contains("admvdisk recover"),
        "{}",
        reason(&rig)
    );
    assert!(rig.disk().recover(true).is_err(), "the dirty block lies past the end");
    resize(BED_BYTES);
    rig.disk().recover(false).unwrap();

    rig.admin(async |engine| engine.extract(&name("disk")).await).unwrap();
    resize(2 * BED_BYTES);
    rig.admin(async |engine| engine.insert(&name("disk")).await).unwrap();
    rig.disk().link(fed("fed")).unwrap();
    assert_eq!(
        (rig.disk().attributes().size_bytes, rig.disk().read(block(BED_BYTES / BLOCK - 1))),
        (2 * BED_BYTES, Ok(1))
    );
}

#[test]
fn a_bed_that_fails_reads_or_shrinks_gives_errors_and_nothing_is_cached() {
    let rig = Rig::new();
    rig.break_device("bed", Faults { read_error: 1.0, ..Faults::default() });
    assert!(matches!(rig.disk().read(block(1)), Err(DeviceError::Io(_))));
    rig.mend("bed");
    rig.idle(10_000);
    rig.device("bed").model.set(slow(BED_BYTES / 2));
    assert!(matches!(rig.disk().read(block(BED_BYTES / BLOCK - 1)), Err(DeviceError::Io(_))));
    assert_eq!((rig.disk().resident(), state(&rig)), (0, CacheState::Up));
}

#[test]
fn a_failed_bed_sync_is_never_retried_into_success() {
    let rig = Rig::new();
    rig.disk().modify(|policy| policy.write_through = true);
    rig.disk().write(block(1), 1);
    rig.break_device("bed", Faults { sync_error: 1.0, ..Faults::default() });
    assert!(rig.disk().flush().is_err());
    rig.mend("bed");
    assert!(rig.disk().flush().is_err() && rig.disk().read(block(1)).is_err());
    rig.disk().recover(false).unwrap();
    assert!(reason(&rig).contains("may have lost writes") && rig.disk().flush().is_err());
    assert_eq!(rig.disk().flush(), Ok(()));
}

#[test]
fn a_fed_that_fails_with_dirty_data_seals_and_keeps_even_unflushed_writes() {
    let rig = Rig::without_flusher();
    rig.disk().write_flushed(block(1), 1);
    rig.disk().write(block(2), 2);
    rig.break_device("fed", Faults { write_error: 1.0, ..Faults::default() });
    assert!(rig.disk().try_write(block(3), 3).is_err() && rig.disk().flush().is_err());
    assert!(rig.disk().recover(false).is_err());
    assert_eq!(state(&rig), CacheState::SealedFedFailed);
    rig.mend("fed");
    rig.disk().recover(false).unwrap();
    assert_eq!(
        (rig.disk().read(block(1)), rig.disk().read(block(2)), rig.disk().flush()),
        (Ok(1), Ok(2), Ok(()))
    );
}

#[test]
fn a_fed_that_fails_with_nothing_dirty_drops_out_and_its_old_buffers_never_return() {
    let rig = Rig::new();
    rig.disk().read_all(scattered(0..10));
    rig.disk().flush().unwrap();
    rig.break_device("fed", Faults::dead());
    assert_eq!(rig.disk().read(block(1)), Ok(0));
    rig.disk().write_flushed(block(1), 1);
    assert!(state(&rig) == CacheState::Up && reason(&rig).contains("dropped out"));
    rig.crash();
    assert_eq!(rig.disk().read(block(1)), Ok(1));
    rig.mend("fed");
    rig.disk().recover(false).unwrap();
    assert_eq!((rig.disk().resident(), rig.disk().read(block(1))), (0, Ok(1)));
    rig.idle(2);
    assert_eq!(rig.disk().resident(), 1);
}

#[test]
fn a_bed_that_another_host_has_marked_is_not_served() {
    let rig = Rig::without_flusher();
    let holder = || {
        let bed = rig.device("bed");
        rig.run(async move { bed.holder().await }).unwrap()
    };
    rig.disk().write_flushed(ByteRange { start: 0, end: 512 }, 1);
    assert!(holder().is_some_and(|holder| holder.contains("volume disk")));
    rig.shut_down();
    let ours = rig.machine.catalog.take();
    rig.boot();
    let created = rig
        .admin(async |engine| engine.create(name("disk"), "bed".into(), Default::default()).await);
    assert!(
        matches!(created, Err(CacheError::HeldElsewhere { .. })) && state(&rig) == CacheState::Down
    );
    rig.machine.catalog.replace(ours);
    rig.crash();
    rig.disk().drain().unwrap();
    assert_eq!(holder(), None);
}

#[test]
fn the_mark_comes_off_a_bed_whose_fed_fails_as_the_last_buffer_turns_clean() {
    let rig = Rig::new();
    rig.disk().write_flushed(block(1), 1);
    while rig.disk().dirty() > 0 {
        rig.idle(1);
    }
    rig.break_device("fed", Faults::dead());
    rig.idle(10_000);
    let bed = rig.device("bed");
    assert_eq!(rig.run(async move { bed.holder().await }), Ok(None));
}
