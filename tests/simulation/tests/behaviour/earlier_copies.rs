//! A FED, a dual copy or the state file is older than the rest, or the state is lost (P10).

use vdm_cache::{CacheError, CreateOptions, LinkOptions, Loss};
use vdm_io::Device;
use vdm_io::sim::{DiskModel, Faults};
use vdm_protocol::attributes::{CacheState, ChildStatus};
use vdm_protocol::policy::Flusher;

use crate::rig::{BED_BYTES, FED_BYTES, Rig, anonymous, block, fed, name, slow, statuses};

/// Only generations can tell anything here, and dirty data stays dirty.
fn on_anonymous_bed() -> Rig {
    let rig = Rig::on(anonymous(BED_BYTES), DiskModel::plain(FED_BYTES));
    rig.disk().modify(|policy| policy.flusher_type = Flusher::None);
    rig
}

fn add_fed(rig: &Rig, device: &str) {
    rig.machine.add_disk(device, DiskModel::plain(FED_BYTES));
    rig.disk().link(fed(device)).unwrap();
}

fn mirrored() -> Rig {
    let rig = Rig::without_flusher();
    rig.machine.add_disk("mirror", DiskModel::plain(FED_BYTES));
    rig.disk().link(LinkOptions { mirror: Some("mirror".into()), ..fed("fed") }).unwrap();
    rig.disk().write_flushed(block(5), 1);
    rig
}

fn reclaim(rig: &Rig, volume: &'static str, feds: &[&str]) -> Result<bool, CacheError> {
    let feds: Vec<_> = feds.iter().map(|&fed| fed.to_owned()).collect();
    rig.admin(async move |engine| engine.reclaim(&name(volume), "bed", &feds).await)
}

fn lose_state(rig: &Rig) {
    rig.machine.cut_power();
    rig.machine.catalog.take();
    rig.boot();
}

#[track_caller]
fn assert_offers_first(message: &str, command: &str) {
    assert_eq!(message.split('`').nth(1), Some(command), "{message}");
}

#[test]
fn an_old_fed_is_refused_after_a_drain_a_restart_or_a_few_seconds() {
    let ends: [fn(&Rig); 4] =
        [|rig| rig.disk().drain().unwrap(), Rig::crash, Rig::shut_down, |rig| rig.idle(3000)];
    for end in ends {
        let rig = on_anonymous_bed();
        rig.disk().write_flushed(block(5), 1);
        let old = rig.device("fed").image();
        rig.disk().write_flushed(block(5), 2);
        end(&rig);
        rig.machine.cut_power();
        let current = rig.device("fed").image();
        rig.device("fed").put_back(&old);
        let [bed] = rig.traffic(["bed"], || rig.boot());
        let reason = rig.disk().why_down();
        assert_eq!((reason.matches("generation ").count(), bed.writes), (2, 0), "{reason}");
        assert_offers_first(&reason, "admvdisk recover disk");
        assert!(rig.disk().recover(false).is_err() && rig.disk().unlink("fed", false).is_err());

        rig.machine.cut_power();
        rig.device("fed").put_back(&current);
        rig.boot();
        assert_eq!(rig.disk().read(block(5)), Ok(2));
    }
}

#[test]
fn an_old_fed_with_only_clean_buffers_does_only_if_the_current_one_had_nothing_dirty() {
    for drained in [false, true] {
        let rig = on_anonymous_bed();
        rig.disk().read(block(5)).unwrap();
        rig.idle(3000);
        let old = rig.device("fed").image();
        rig.disk().write_flushed(block(5), 2);
        if drained {
            rig.disk().drain().unwrap();
        }
        rig.shut_down();
        rig.device("fed").put_back(&old);
        rig.boot();
        if drained {
            assert_eq!(rig.disk().read(block(5)), Ok(2));
        } else {
            assert!(rig.disk().attributes().dirty_unknown);
            assert!(rig.disk().unlink("fed", false).is_err());
            assert_eq!(rig.disk().unlink("fed", true), Ok(Loss::UNKNOWN));
        }
    }
}

#[test]
fn no_flush_waits_for_the_state_file() {
    let rig = Rig::new();
    rig.machine.save_error.set(1.0);
    for byte in 1..10 {
        rig.disk().write_flushed(block(5), byte);
        rig.idle(700);
    }
    rig.machine.save_error.set(0.0);
    rig.crash();
    assert_eq!(rig.disk().read(block(5)), Ok(9));
}

#[test]
fn a_state_file_from_before_a_link_is_refused_even_with_force() {
    let rig = on_anonymous_bed();
    let old = rig.machine.catalog.borrow().clone();
    add_fed(&rig, "second");
    for number in 0..20 {
        rig.disk().write_flushed(block(16 * number), 2);
    }
    rig.machine.cut_power();
    // As from a snapshot of the file system, so that the file does not look like a copy.
    rig.machine.catalog.replace(old);
    rig.boot();
    assert!(rig.disk().why_down().contains("the state file is an earlier copy"));
    assert!(rig.disk().recover(true).is_err() && rig.disk().unlink("fed", false).is_err());

    lose_state(&rig);
    assert!(reclaim(&rig, "disk", &["fed"]).is_err());
    assert_eq!(reclaim(&rig, "disk", &["fed", "second"]), Ok(true));
    assert!((0..20).all(|number| rig.disk().read(block(16 * number)) == Ok(2)));
}

#[test]
fn a_restored_state_file_starts_if_current_and_with_force_if_it_names_the_same_devices() {
    let rig = on_anonymous_bed();
    rig.disk().write_flushed(block(5), 1);
    rig.shut_down();
    let backup = rig.machine.catalog.borrow().clone();
    rig.machine.restore_catalog(backup.clone());
    rig.boot();
    rig.disk().write_flushed(block(5), 2);
    rig.machine.cut_power();
    rig.machine.restore_catalog(backup);
    rig.boot();
    assert!(rig.disk().why_down().contains("--force"));
    rig.disk().recover(true).unwrap();
    rig.crash();
    assert_eq!(rig.disk().read(block(5)), Ok(2));
}

#[test]
fn a_state_file_from_before_the_first_link_is_not_trusted() {
    let rig = Rig::empty();
    rig.create("disk", "bed", anonymous(BED_BYTES));
    let old = rig.machine.catalog.borrow().clone();
    add_fed(&rig, "fed");
    rig.disk().write_flushed(block(5), 2);
    rig.shut_down();
    rig.machine.restore_catalog(old);
    for _ in 0..2 {
        rig.crash();
        assert!(rig.disk().why_down().contains("no FED to show that it is current"));
    }
    rig.disk().recover(true).unwrap();
    rig.crash();
    assert_eq!(rig.disk().attributes().state, CacheState::Up);
}

#[test]
fn a_state_file_from_during_a_drop_out_does_not_empty_the_fed() {
    let rig = on_anonymous_bed();
    rig.break_device("fed", Faults::dead());
    rig.disk().write_flushed(block(5), 1);
    let old = rig.machine.catalog.borrow().clone();
    rig.mend("fed");
    rig.disk().recover(false).unwrap();
    rig.disk().write_flushed(block(5), 2);
    rig.machine.cut_power();
    let current = rig.machine.catalog.replace(old);
    rig.boot();
    assert!(rig.disk().recover(true).is_err() && rig.disk().unlink("fed", false).is_err());
    rig.machine.cut_power();
    rig.machine.catalog.replace(current);
    rig.boot();
    assert_eq!(rig.disk().read(block(5)), Ok(2));
}

#[test]
fn a_rebuilt_volume_does_not_trust_a_fed_that_had_dropped_out() {
    let rig = on_anonymous_bed();
    add_fed(&rig, "second");
    rig.break_device("second", Faults::dead());
    for number in 0..20 {
        rig.disk().write_flushed(block(16 * number), 2);
    }
    rig.shut_down();
    rig.mend("second");
    lose_state(&rig);
    assert_eq!(reclaim(&rig, "disk", &["fed", "second"]), Ok(true));
    assert!(rig.disk().why_down().contains("the FED second is an earlier copy"));
}

#[test]
fn rebuilding_under_the_wrong_name_gives_the_right_command_and_read_only_stays() {
    let rig = Rig::empty();
    rig.machine.add_disk("bed", slow(BED_BYTES));
    let options = CreateOptions { cached: true, read_only: true };
    rig.admin(async move |engine| engine.create(name("disk"), "bed".into(), options).await)
        .unwrap();
    add_fed(&rig, "fed");
    lose_state(&rig);
    let refusal = reclaim(&rig, "other", &["fed"]).unwrap_err().to_string();
    assert_offers_first(&refusal, "vdmcached --name disk --bed bed --fed fed");
    assert_eq!(reclaim(&rig, "disk", &["fed"]), Ok(true));
    assert!(rig.disk().attributes().read_only);
}

#[test]
fn a_shared_fed_is_not_linked_over_the_dirty_data_of_a_forgotten_volume() {
    let rig = Rig::without_flusher();
    rig.create("other", "bed2", slow(BED_BYTES)).link(fed("fed")).unwrap();
    rig.named("other").write_flushed(block(5), 2);
    rig.disk().write_flushed(block(5), 1);
    lose_state(&rig);
    reclaim(&rig, "disk", &["fed"]).unwrap();
    // Only a Ceph image would have a mark to say so too.
    let bed = rig.device("bed2");
    rig.run(async move { bed.set_holder(None).await }).unwrap();
    let options = CreateOptions::default();
    rig.admin(async move |engine| engine.create(name("new"), "bed2".into(), options).await)
        .unwrap();
    let refusal = rig.named("new").link(fed("fed")).unwrap_err().to_string();
    assert!(refusal.contains("--name other --bed bed2 --fed fed"), "{refusal}");
}

#[test]
fn an_old_dual_copy_is_neither_served_nor_copied() {
    for (model, stale) in
        [(slow as fn(u64) -> DiskModel, "bed"), (anonymous, "bed"), (anonymous, "copy")]
    {
        for busy in [false, true] {
            let rig = Rig::empty();
            rig.create("disk", "bed", model(4 << 20));
            rig.machine.add_disk("copy", model(4 << 20));
            rig.admin(async |engine| engine.dual_start(&name("disk"), "copy".into(), false).await)
                .unwrap();
            rig.disk().write_flushed(block(5), 1);
            let old = rig.device(stale).image();
            for number in 5..if busy { 20 } else { 6 } {
                rig.disk().write_flushed(block(number), 2);
                rig.idle(1000);
            }
            if busy {
                rig.machine.cut_power()
            } else {
                rig.shut_down()
            }
            rig.device(stale).put_back(&old);
            let traffic = rig.traffic(["bed", "copy"], || {
                rig.boot();
                rig.idle(20_000);
            });
            assert!(rig.disk().why_down().contains(&format!("the copy on {stale} is an earlier")));
            assert!(traffic.iter().all(|traffic| traffic.writes + traffic.zeroes == 0));
            rig.disk().recover(true).unwrap();
            assert!(rig.holds("bed", block(5), 2) && rig.holds("copy", block(5), 2));
        }
    }
}

#[test]
fn a_dual_copy_from_a_moment_before_a_kill_is_brought_up_to_date() {
    for (stale, is_cut_again) in [("bed", false), ("bed", true), ("copy", false), ("copy", true)] {
        let rig = Rig::empty();
        rig.create("disk", "bed", anonymous(4 << 20));
        rig.machine.add_disk("copy", anonymous(4 << 20));
        rig.admin(async |engine| engine.dual_start(&name("disk"), "copy".into(), false).await)
            .unwrap();
        let blocks = [block(900), block(5)];
        for range in blocks {
            rig.disk().write_flushed(range, 1);
        }
        let old = rig.device(stale).image();
        for range in blocks {
            rig.disk().write_flushed(range, 2);
        }
        rig.machine.kill();
        rig.device(stale).put_back(&old);
        rig.boot();
        if is_cut_again {
            assert_eq!(rig.disk().read(block(5)), Ok(2));
            rig.machine.cut_power();
            rig.boot();
        }
        rig.idle(20_000);
        for range in blocks {
            assert_eq!(rig.disk().read(range), Ok(2), "{stale}");
            assert!(rig.holds("bed", range, 2) && rig.holds("copy", range, 2));
        }
    }
}

#[test]
fn a_volume_goes_on_without_a_lost_fed_only_if_that_held_nothing_dirty() {
    for (write_through, crash, runs) in
        [(true, true, true), (true, false, true), (false, false, true), (false, true, false)]
    {
        let rig = on_anonymous_bed();
        rig.disk().write_flushed(block(5), 1);
        rig.disk().modify(|policy| policy.write_through = write_through);
        rig.disk().drain().unwrap();
        if crash {
            rig.machine.cut_power()
        } else {
            rig.shut_down()
        }
        rig.hide("fed");
        rig.boot();
        assert_eq!(rig.disk().attributes().dirty_unknown, !runs);
        if !runs {
            assert_offers_first(&rig.disk().why_down(), "admvdisk recover disk");
            continue;
        }
        rig.disk().write_flushed(block(5), 2);
        rig.mend("fed");
        rig.crash();
        assert_eq!(rig.disk().read(block(5)), Ok(2));
    }
}

#[test]
fn a_fed_that_may_be_dirty_again_is_not_taken_for_drained() {
    let rig = on_anonymous_bed();
    rig.disk().modify(|policy| policy.write_through = true);
    rig.disk().modify(|policy| policy.write_through = false);
    rig.disk().write_flushed(block(5), 1);
    rig.hide("fed");
    rig.crash();
    assert!(rig.disk().why_down().contains("only copy"));
}

#[test]
fn a_blank_device_in_the_place_of_a_drained_shared_fed_is_formatted_for_all_its_volumes() {
    let rig = Rig::new();
    rig.create("other", "bed2", slow(BED_BYTES)).link(fed("fed")).unwrap();
    rig.shut_down();
    let renew = || rig.admin(async |engine| engine.renew("fed", None).await);
    rig.machine.add_disk("fed", DiskModel::plain(FED_BYTES)).poke(block(99).offset(), &[1; 512]);
    rig.boot();
    assert_eq!(renew(), Ok(false), "it holds something else");
    rig.machine.add_disk("fed", DiskModel::plain(2 * FED_BYTES));
    assert_eq!(renew(), Ok(true));
    assert!(rig.disk().capacity() > 600 && rig.named("other").capacity() > 600);
}

#[test]
fn either_half_of_a_mirror_goes_alone_and_the_data_stays() {
    for (half, is_missing, discard) in
        [("fed", true, true), ("fed", true, false), ("fed", false, true), ("mirror", true, true)]
    {
        let rig = mirrored();
        if is_missing {
            rig.hide(half);
            rig.crash();
        }
        assert_eq!(rig.disk().unlink(half, discard), Ok(Loss::NOTHING));
        rig.crash();
        assert_eq!(statuses(&rig), [ChildStatus::Present; 2]);
        assert_eq!((rig.disk().dirty(), rig.disk().read(block(5))), (1, Ok(1)));
    }
}

#[test]
fn a_fed_that_is_being_read_is_not_missing() {
    let rig = mirrored();
    rig.machine.cut_power();
    let catalog = rig.machine.catalog.take();
    rig.boot();
    rig.break_device("fed", Faults { stall: 1.0, ..Faults::default() });
    let engine = rig.engine();
    rig.machine.sim.runtime().spawn(async move { engine.adopt(catalog).await });
    rig.idle(10);
    let attributes = rig.disk().attributes();
    assert_eq!((attributes.state, attributes.dirty_unknown), (CacheState::Recovering, true));
    assert_eq!(statuses(&rig), [ChildStatus::Present; 3]);
}

#[test]
fn a_fed_that_fails_and_comes_back_as_a_copy_of_a_moment_ago_is_refused() {
    let rig = on_anonymous_bed();
    rig.disk().write_flushed(block(5), 1);
    let old = rig.device("fed").image();
    rig.disk().write_flushed(block(5), 2);
    let current = rig.device("fed").image();
    rig.break_device("fed", Faults::dead());
    assert!(rig.disk().try_write(block(6), 3).is_err());
    rig.device("fed").put_back(&old);
    rig.mend("fed");
    rig.idle(20_000);
    assert!(rig.disk().recover(false).unwrap_err().to_string().contains("earlier copy"));
    rig.device("fed").put_back(&current);
    rig.disk().recover(false).unwrap();
    assert_eq!(rig.disk().read(block(5)), Ok(2));
}

#[test]
fn a_fed_from_a_moment_before_a_kill_is_refused_and_stays_so() {
    let rig = on_anonymous_bed();
    rig.disk().write_flushed(block(5), 1);
    let old = rig.device("fed").image();
    rig.idle(2);
    rig.disk().write_flushed(block(5), 2);
    rig.machine.kill();
    let current = rig.device("fed").image();
    rig.device("fed").put_back(&old);
    for _ in 0..2 {
        rig.boot();
        assert!(rig.disk().why_down().contains("is an earlier copy"));
        assert!(rig.disk().attributes().dirty_unknown);
        rig.machine.cut_power();
    }
    rig.device("fed").put_back(&current);
    rig.boot();
    assert_eq!(rig.disk().read(block(5)), Ok(2));
}

#[test]
fn the_only_fed_of_a_rebuilt_volume_may_have_dropped_out() {
    let rig = on_anonymous_bed();
    rig.disk().read(block(5)).unwrap();
    rig.shut_down();
    rig.hide("fed");
    rig.boot();
    rig.disk().write_flushed(block(5), 2);
    rig.shut_down();
    rig.mend("fed");
    lose_state(&rig);
    assert_eq!(reclaim(&rig, "disk", &["fed"]), Ok(true));
    assert_eq!(rig.disk().read(block(5)), Ok(2));
}

#[test]
fn a_restored_state_file_does_not_vouch_for_one_half_of_a_mirror_alone() {
    let rig = mirrored();
    rig.shut_down();
    let backup = rig.machine.catalog.borrow().clone();
    rig.hide("mirror");
    rig.boot();
    rig.disk().write_flushed(block(5), 2);
    rig.shut_down();
    rig.mend("mirror");
    rig.hide("fed");
    rig.machine.restore_catalog(backup);
    rig.boot();
    assert!(rig.disk().why_down().contains("the mirror half fed is not there"));
    rig.mend("fed");
    assert!(rig.disk().recover(false).unwrap_err().to_string().contains("is an earlier copy"));
    rig.disk().recover(true).unwrap();
    assert_eq!(rig.disk().read(block(5)), Ok(2));
}

#[test]
fn a_restored_state_file_does_not_choose_between_dual_copies() {
    let rig = Rig::empty();
    rig.create("disk", "bed", slow(4 << 20));
    rig.machine.add_disk("copy", slow(4 << 20));
    rig.admin(async |engine| engine.dual_start(&name("disk"), "copy".into(), false).await).unwrap();
    rig.disk().write_flushed(block(5), 1);
    rig.shut_down();
    let backup = rig.machine.catalog.borrow().clone();
    rig.hide("bed");
    rig.boot();
    rig.disk().write_flushed(block(5), 2);
    rig.shut_down();
    rig.mend("bed");
    rig.machine.restore_catalog(backup);
    rig.boot();
    assert!(rig.disk().recover(true).unwrap_err().to_string().contains("too old to say which"));
    assert!(rig.holds("copy", block(5), 2));
}

#[test]
fn a_dual_copy_is_noticed_by_its_stamp_or_its_identity_alone() {
    for is_swapped in [false, true] {
        let rig = Rig::empty();
        rig.create("disk", "bed", slow(4 << 20));
        rig.machine.add_disk("copy", slow(4 << 20));
        rig.admin(async |engine| engine.dual_start(&name("disk"), "copy".into(), false).await)
            .unwrap();
        rig.disk().write_flushed(block(5), 1);
        if is_swapped {
            rig.machine.cut_power();
            rig.machine.add_disk("bed", slow(4 << 20));
        } else {
            rig.shut_down();
        }
        rig.device("bed").poke(block(777).offset(), &[8; 4096]);
        rig.boot();
        assert_eq!(rig.disk().read(block(777)).ok(), is_swapped.then_some(0));
    }
}

#[test]
fn the_current_fed_can_be_put_back_under_the_daemon_that_refused_an_old_one() {
    let ends: [fn(&Rig); 3] = [
        |rig| rig.disk().recover(false).unwrap(),
        |rig| rig.disk().recover(true).unwrap(),
        |rig| {
            rig.shut_down();
            rig.boot();
        },
    ];
    for end in ends {
        let rig = on_anonymous_bed();
        rig.disk().write_flushed(block(5), 1);
        let old = rig.device("fed").image();
        rig.disk().write_flushed(block(5), 2);
        rig.shut_down();
        let current = rig.device("fed").image();
        rig.device("fed").put_back(&old);
        rig.boot();
        rig.idle(3000);
        rig.device("fed").put_back(&current);
        end(&rig);
        assert_eq!(rig.disk().read(block(5)), Ok(2));
    }
}
