//! The halves of a mirror are believed for their commits, not for their names (P10).

use vdm_cache::{LinkOptions, ReplaceOptions};
use vdm_io::sim::{DiskModel, Faults};
use vdm_io::{ByteOffset, ByteRange, Device, IoBuf};
use vdm_protocol::attributes::{CacheState, ChildStatus};

use crate::rig::{FED_BYTES, Rig, block, fed, name, statuses};

const HALVES: [&str; 2] = ["fed", "mirror"];

/// Block 0 is dirty, with 1.
fn mirrored() -> Rig {
    let rig = Rig::without_flusher();
    rig.machine.add_disk("mirror", DiskModel::plain(FED_BYTES));
    rig.disk().link(LinkOptions { mirror: Some("mirror".into()), ..fed("fed") }).unwrap();
    rig.disk().write_flushed(block(0), 1);
    rig
}

fn image(rig: &Rig, half: &str) -> IoBuf {
    rig.device(half).peek(ByteRange { start: 0, end: FED_BYTES })
}

fn exchange_names(rig: &Rig) {
    let [first, second] = HALVES.map(|half| rig.device(half));
    rig.machine.disks.borrow_mut().extend([("fed".into(), second), ("mirror".into(), first)]);
}

/// The other half then has 2 in block 0, and the power is cut.
fn leave_behind(rig: &Rig, half: &str, at_boot: bool) {
    if at_boot {
        rig.shut_down();
        rig.hide(half);
        rig.boot();
    } else {
        rig.break_device(half, Faults { sync_error: 1.0, ..Faults::default() });
    }
    rig.disk().write_flushed(block(0), 2);
    rig.machine.cut_power();
    rig.mend(half);
}

/// The volume comes up with `byte`, and so does each half alone afterwards.
fn assert_both_get(rig: &Rig, byte: u8) {
    rig.boot();
    assert_eq!(rig.disk().read(block(0)), Ok(byte));
    rig.idle(5000);
    assert_eq!(statuses(rig), [ChildStatus::Present; 3]);
    rig.shut_down();
    for half in HALVES {
        rig.find_on(half, byte);
    }
}

#[test]
fn the_newer_half_wins_when_the_names_are_exchanged() {
    for (stale, at_boot) in [("fed", true), ("mirror", true), ("fed", false), ("mirror", false)] {
        let rig = mirrored();
        leave_behind(&rig, stale, at_boot);
        exchange_names(&rig);
        assert_both_get(&rig, 2);
    }
}

#[test]
fn a_stale_half_alone_under_the_others_name_is_refused_and_left_as_it_is() {
    for at_boot in [false, true] {
        let rig = mirrored();
        leave_behind(&rig, "mirror", at_boot);
        exchange_names(&rig);
        rig.hide("mirror");
        let before = image(&rig, "fed");
        rig.boot();
        let attributes = rig.disk().attributes();
        assert_ne!(attributes.state, CacheState::Up);
        assert!(attributes.state_reason.contains("old copy"), "{}", attributes.state_reason);
        assert!(*image(&rig, "fed") == *before);
        rig.mend("mirror");
        rig.disk().recover(false).unwrap();
        assert_eq!(rig.disk().read(block(0)), Ok(2));
    }
}

#[test]
fn a_half_that_is_put_back_from_any_earlier_copy_loses() {
    for half in HALVES {
        for later_commits in [1, 2, 100] {
            for confirmed in [false, true] {
                let rig = mirrored();
                let copy = image(&rig, half);
                for _ in 0..later_commits {
                    rig.disk().write_flushed(block(0), 2);
                }
                rig.idle(if confirmed { 20 } else { 0 });
                rig.machine.kill();
                let device = rig.device(half);
                rig.run(async move { device.sync().await }).unwrap();
                rig.device(half).poke(ByteOffset(0), &copy);
                assert_both_get(&rig, 2);
            }
        }
    }
}

#[test]
fn an_old_copy_does_not_stand_in_for_a_damaged_half() {
    let rig = mirrored();
    rig.shut_down();
    let copy = image(&rig, "mirror");
    rig.boot();
    rig.disk().write_flushed(block(0), 2);
    rig.shut_down();
    let dump = rig.dump("fed");
    rig.device("mirror").poke(ByteOffset(0), &copy);
    rig.device("fed")
        .poke(ByteOffset(dump.table_offset_bytes), &vec![0; dump.table_bytes as usize]);
    rig.boot();
    assert_eq!(rig.disk().attributes().state, CacheState::SealedCacheFailed);
}

#[test]
fn the_newer_half_wins_over_an_old_catalog() {
    // One catalog has not heard of any failure, and the other only of the first.
    for knows_first_failure in [false, true] {
        let rig = mirrored();
        let mut old_catalog = rig.machine.catalog.borrow().feds.clone();
        leave_behind(&rig, "mirror", false);
        if knows_first_failure {
            old_catalog = rig.machine.catalog.borrow().feds.clone();
        }
        rig.boot();
        rig.idle(5000);
        rig.break_device("fed", Faults::dead());
        rig.disk().write_flushed(block(0), 3);
        rig.machine.cut_power();
        rig.mend("fed");
        rig.machine.catalog.borrow_mut().feds = old_catalog;
        assert_both_get(&rig, 3);
    }
}

#[test]
fn a_half_that_is_ahead_is_filled_only_by_force() {
    let rig = mirrored();
    leave_behind(&rig, "fed", true);
    rig.boot();
    rig.idle(5000);
    let (older, catalog) = (image(&rig, "fed"), rig.machine.catalog.borrow().clone());
    rig.break_device("fed", Faults::dead());
    rig.disk().write_flushed(block(0), 3);
    rig.machine.cut_power();
    rig.mend("fed");

    // The catalog is so old that it does not name the newer half.
    rig.device("fed").poke(ByteOffset(0), &older);
    rig.machine.catalog.replace(catalog);
    rig.machine.catalog.borrow_mut().feds[0].halves.truncate(1);
    rig.boot();
    let (newer, options) =
        (image(&rig, "mirror"), LinkOptions { mirror: Some("mirror".into()), ..fed("fed") });
    let refusal = rig.disk().link(options.clone()).unwrap_err().to_string();
    assert!(
        refusal.contains("is not overwritten") && *image(&rig, "mirror") == *newer,
        "{refusal}"
    );
    rig.disk().link(LinkOptions { force: true, ..options }).unwrap();
    rig.shut_down();
    assert_eq!(rig.dump("mirror").commit, rig.dump("fed").commit);
    assert_both_get(&rig, 2);
}

#[test]
fn a_half_filled_half_under_the_whole_ones_name_waits_for_that_one() {
    for cut in 1.. {
        let rig = Rig::without_flusher();
        rig.machine.add_disk("mirror", DiskModel::plain(FED_BYTES));
        rig.disk().write_flushed(block(0), 1);
        rig.machine.sim.cut_after(Some(cut));
        let (engine, options) =
            (rig.engine(), LinkOptions { mirror: Some("mirror".into()), ..fed("fed") });
        if rig.machine.sim.run(async move { engine.link(&name("disk"), options).await }).is_ok() {
            return;
        }
        rig.machine.cut_power();
        if rig.machine.catalog.borrow().feds[0].halves.len() == 1 {
            continue;
        }
        exchange_names(&rig);
        rig.hide("mirror");
        rig.boot();
        assert_ne!(rig.disk().attributes().state, CacheState::SealedCacheFailed, "cut {cut}");
        rig.mend("mirror");
        rig.idle(10_000);
        assert_eq!(rig.disk().read(block(0)), Ok(1), "cut {cut}");
    }
}

#[test]
fn a_replacement_that_is_cut_short_ends_mirrored_or_says_that_it_is_not() {
    let mut unmirrored = 0;
    for cut in 1.. {
        let rig = mirrored();
        rig.machine.add_disk("new", DiskModel::plain(FED_BYTES));
        rig.machine.sim.cut_after(Some(cut));
        let engine = rig.engine();
        let options = ReplaceOptions { old: "fed".into(), new: "new".into(), ..Default::default() };
        if rig.machine.sim.run(async move { engine.replace(&name("disk"), options).await }).is_ok()
        {
            // Only a cut within a format leaves a device that is not known to be ours.
            return assert!(unmirrored < cut / 4, "{unmirrored} of {cut}");
        }
        rig.crash();
        rig.idle(5000);
        assert_eq!(rig.disk().read(block(0)), Ok(1));
        if statuses(&rig) != [ChildStatus::Present; 3] {
            assert!(rig.disk().attributes().state_reason.contains("has no mirror"), "cut {cut}");
            unmirrored += 1;
        }
    }
}
