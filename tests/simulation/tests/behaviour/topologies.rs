//! Shared, multiple and mirrored FEDs.

use futures_util::future::join;
use vdm_cache::{CacheError, LinkOptions, Loss};
use vdm_io::sim::{DiskModel, Faults};
use vdm_io::{ByteOffset, ByteRange, Device, IoBuf};
use vdm_protocol::attributes::{CacheState, ChildStatus};
use vdm_protocol::policy::Flusher;

use crate::rig::{BED_BYTES, Disk, FED_BYTES, Rig, block, fed, name, scattered, slow, statuses};

fn sharing(rig: &Rig) -> Disk<'_> {
    let other = rig.create("other", "bed2", slow(BED_BYTES));
    other.link(fed("fed")).unwrap();
    other.modify(|policy| policy.flusher_type = Flusher::None);
    other
}

fn mirror_on(rig: &Rig, first: &str, second: &str) -> Result<(), CacheError> {
    rig.machine.add_disk(second, DiskModel::plain(FED_BYTES));
    rig.disk().link(LinkOptions { mirror: Some(second.into()), ..fed(first) })
}

#[test]
fn the_buffers_of_a_missing_bed_await_recovery_while_other_volumes_run() {
    let rig = Rig::without_flusher();
    let other = sharing(&rig);
    for range in scattered(0..10) {
        other.write_flushed(range, 2);
    }
    let capacity = rig.disk().capacity();
    rig.hide("bed2");
    rig.crash();
    rig.disk().read_all(scattered(0..2 * capacity));
    let stats = rig.disk().volume().fed_stats(false).remove(0);
    assert_eq!(
        (stats.buffer_nodes_awaiting_recovery_count, stats.data_blocks_awaiting_recovery_count),
        (10, 80)
    );
    assert_eq!(
        (other.attributes().state, rig.disk().capacity()),
        (CacheState::Down, capacity - 10)
    );
    rig.mend("bed2");
    other.recover(false).unwrap();
    assert!(scattered(0..10).all(|range| other.read(range) == Ok(2)));
}

#[test]
fn swapped_bed_paths_keep_both_volumes_down_clean_or_dirty() {
    let rig = Rig::without_flusher();
    let other = sharing(&rig);
    other.write_flushed(block(1), 2);
    let swap = || {
        let (first, second) = (rig.device("bed"), rig.device("bed2"));
        rig.machine.disks.borrow_mut().extend([("bed".into(), second), ("bed2".into(), first)]);
    };
    rig.shut_down();
    swap();
    rig.boot();
    assert_eq!([rig.disk(), other].map(|disk| disk.attributes().state), [CacheState::Down; 2]);
    swap();
    assert_eq!([rig.disk(), other].map(|disk| disk.recover(false)), [Ok(()), Ok(())]);
    assert_eq!([rig.disk(), other].map(|disk| disk.read(block(1))), [Ok(0), Ok(2)]);
}

#[test]
fn a_new_volume_never_shows_a_removed_ones_data_wherever_the_power_is_cut() {
    for cut in 1.. {
        let rig = Rig::without_flusher();
        let other = sharing(&rig);
        for range in scattered(0..5) {
            other.write_flushed(range, 2);
        }
        rig.machine.add_disk("bed3", slow(BED_BYTES));
        let engine = rig.engine();
        rig.machine.sim.cut_after(Some(cut));
        let finished = rig.machine.sim.run(async move {
            engine.remove(&name("other"), true).await.unwrap();
            engine.create(name("new"), "bed3".into(), Default::default()).await.unwrap();
            engine.link(&name("new"), fed("fed")).await.unwrap();
        });
        rig.crash();
        if rig.engine().volume(&name("new")).is_ok() {
            assert!(
                scattered(0..5).all(|range| rig.named("new").read(range) == Ok(0)),
                "cut {cut}"
            );
        }
        if finished.is_ok() {
            assert_eq!(
                rig.disk().volume().fed_stats(false)[0].buffer_nodes_awaiting_recovery_count,
                0
            );
            break;
        }
    }
}

#[test]
fn an_interrupted_link_can_be_repeated_without_force() {
    for cut in 1.. {
        let rig = Rig::empty();
        rig.machine.add_disk("fed", DiskModel::plain(FED_BYTES));
        rig.create("disk", "bed", slow(BED_BYTES));
        let engine = rig.engine();
        rig.machine.sim.cut_after(Some(cut));
        let finished =
            rig.machine.sim.run(async move { engine.link(&name("disk"), fed("fed")).await });
        rig.crash();
        let again = rig.disk().link(fed("fed"));
        assert!(
            matches!(again, Ok(()) | Err(CacheError::AlreadyLinked { .. })),
            "cut {cut}: {again:?}"
        );
        if finished.is_ok() {
            break;
        }
    }
}

#[test]
fn link_refuses_what_it_would_destroy_and_what_cannot_work() {
    let rig = Rig::new();
    rig.machine.add_disk("used", DiskModel::plain(FED_BYTES)).poke(ByteOffset(1080), &[0x53, 0xef]);
    rig.machine.add_disk("tiny", DiskModel::plain(1 << 20));
    for (options, errno, words) in [
        (fed("used"), 22, "not formatted for use with the cache"),
        (fed("tiny"), 22, "too small"),
        (fed("bed"), 16, "BED of disk"),
        (fed("fed"), 17, "already"),
        (fed("absent"), 2, "absent"),
        (
            LinkOptions { block_bytes: Some(1 << 20), force: true, ..fed("used") },
            22,
            "buffer size is too large",
        ),
        (LinkOptions { mirror: Some("used".into()), ..fed("fed") }, 22, "--force"),
    ] {
        let error = rig.disk().link(options).unwrap_err();
        assert!(error.errno() == errno && error.to_string().contains(words), "{error}");
    }
    assert!(
        rig.holds("used", ByteRange { start: 1080, end: 1081 }, 0x53)
            && rig.machine.locked() == ["bed", "fed"]
    );
    assert_eq!(rig.disk().unlink("used", false).unwrap_err().errno(), 6);
    assert_eq!(rig.disk().link(LinkOptions { force: true, ..fed("used") }), Ok(()));
}

#[test]
fn a_second_fed_adds_its_room_and_the_first_keeps_its_share_warm() {
    let rig = Rig::without_flusher();
    let spread = || (0..200).map(|index| block(index * 41));
    for range in spread() {
        rig.disk().write(range, 1);
    }
    let capacity = rig.disk().capacity();
    rig.machine.add_disk("second", DiskModel::plain(FED_BYTES));
    rig.disk().link(fed("second")).unwrap();
    assert!(rig.disk().capacity() == 2 * capacity && (70..130).contains(&rig.disk().dirty()));
    assert!(spread().all(|range| rig.disk().read(range) == Ok(1)));
    assert!(
        rig.disk()
            .volume()
            .fed_stats(false)
            .iter()
            .all(|fed| fed.allocated_buffer_nodes_count > 70)
    );
}

#[test]
fn a_mirror_survives_the_loss_of_either_half_and_fills_a_replacement() {
    for (lost, kept) in [("fed", "mirror"), ("mirror", "fed")] {
        let rig = Rig::without_flusher();
        rig.disk().write_flushed(block(1), 1);
        mirror_on(&rig, "fed", "mirror").unwrap();
        rig.break_device(lost, Faults::dead());
        rig.disk().write_flushed(block(2), 2);
        assert!(statuses(&rig).contains(&ChildStatus::Failed));
        mirror_on(&rig, kept, "spare").unwrap();
        assert_eq!(statuses(&rig), [ChildStatus::Present; 3]);
        rig.hide(kept);
        rig.crash();
        assert_eq!([1, 2].map(|number| rig.disk().read(block(number))), [Ok(1), Ok(2)]);
    }
}

#[test]
fn a_stale_half_is_never_served_alone() {
    let rig = Rig::without_flusher();
    mirror_on(&rig, "fed", "mirror").unwrap();
    rig.break_device("fed", Faults::dead());
    rig.disk().write_flushed(block(1), 1);
    rig.mend("fed");
    rig.hide("mirror");
    rig.crash();
    assert_eq!(rig.disk().attributes().state, CacheState::Down);
    rig.mend("mirror");
    rig.disk().recover(false).unwrap();
    assert_eq!(rig.disk().unlink("mirror", false), Ok(Loss::NOTHING));
    rig.crash();
    assert_eq!((rig.disk().read(block(1)), statuses(&rig).len()), (Ok(1), 2));
}

#[test]
fn a_volume_is_rebuilt_from_its_feds_when_the_state_directory_is_lost() {
    let rig = Rig::without_flusher();
    rig.machine.add_disk("second", DiskModel::plain(FED_BYTES));
    rig.disk().link(fed("second")).unwrap();
    for index in 0..50 {
        rig.disk().write_flushed(block(index * 41), 1);
    }
    rig.machine.catalog.take();
    rig.crash();
    let reclaim = |feds: &[&str]| {
        let feds: Vec<_> = feds.iter().map(|fed| fed.to_string()).collect();
        rig.admin(async move |engine| engine.reclaim(&name("disk"), "bed", &feds).await)
    };
    assert!(reclaim(&["fed"]).is_err() && reclaim(&["fed", "fed"]).is_err());
    assert_eq!(reclaim(&["second", "fed"]), Ok(true));
    assert!((0..50).all(|index| rig.disk().read(block(index * 41)) == Ok(1)));
}

#[test]
fn unlinking_a_shared_fed_that_went_back_to_its_last_commit_does_not_hide_the_loss() {
    let rig = Rig::without_flusher();
    let other = sharing(&rig);
    rig.disk().write_flushed(block(1), 1);
    other.write(block(1), 2);
    rig.device("fed").poke(rig.find_on("fed", 2), &[0; 4096]);
    rig.break_device("fed", Faults::dead());
    assert!(rig.disk().try_write(block(2), 1).is_err());
    rig.mend("fed");
    rig.disk().recover(false).unwrap();
    assert!(rig.admin(async |engine| engine.release(&name("disk")).await).is_err());
    other.unlink("fed", false).unwrap();
    assert!(other.flush().is_err());
}

#[test]
fn a_half_that_fails_while_its_mirror_is_detached_seals_the_volume() {
    let rig = Rig::without_flusher();
    mirror_on(&rig, "fed", "mirror").unwrap();
    rig.disk().write_flushed(block(1), 1);
    rig.idle(10);
    rig.break_device("fed", Faults::dead());
    let (volume, data) = (rig.disk().volume(), IoBuf::copy_of(&[2; 4096]).share());
    let _ = rig.admin(async move |engine| {
        join(engine.unlink(&name("disk"), "mirror", false), volume.write(block(2).offset(), data))
            .await
    });
    assert!(rig.disk().try_write(block(3), 3).is_err() && rig.disk().flush().is_err());
    rig.mend("fed");
    assert_eq!((rig.disk().recover(false), rig.disk().read(block(1))), (Ok(()), Ok(1)));
}

#[test]
fn when_both_halves_fail_together_either_is_enough_to_recover() {
    for back in ["fed", "mirror"] {
        let rig = Rig::without_flusher();
        mirror_on(&rig, "fed", "mirror").unwrap();
        rig.disk().write_flushed(block(1), 1);
        rig.idle(10);
        for half in ["fed", "mirror"] {
            rig.break_device(half, Faults::dead());
        }
        assert!(rig.disk().try_write(block(2), 2).is_err());
        rig.mend(back);
        assert!(rig.disk().recover(false).is_err(), "the mirror stays degraded");
        assert_eq!(rig.disk().read(block(1)), Ok(1));
    }
}
