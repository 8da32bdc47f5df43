//! Journals: what they refuse, what they cost, and how they fail.

use std::time::Duration;

use vdm_cache::offline::{self, RescueOptions};
use vdm_cache::{CacheError, JournalOptions};
use vdm_io::sim::{DiskModel, Faults};
use vdm_io::{ByteOffset, ByteRange, Device, ZeroMode};
use vdm_protocol::attributes::{CacheState, JournalStatus};

use crate::rig::*;

const JOURNAL_BYTES: u64 = 4 << 20;

fn broken() -> Faults {
    Faults { write_error: 1.0, ..Faults::default() }
}

fn add_journal(rig: &Rig, device: &'static str, force: bool) -> Result<(), CacheError> {
    let options = JournalOptions { device: device.into(), force, ..JournalOptions::default() };
    rig.admin(async |engine| engine.journal_start(&name("disk"), options).await)
}

fn stop_journal(rig: &Rig, force: bool) -> Result<(), CacheError> {
    rig.admin(async move |engine| engine.journal_stop(&name("disk"), force).await)
}

fn journaled_on(bed: DiskModel, fed_bytes: u64) -> Rig {
    let rig = Rig::on(bed, DiskModel::plain(fed_bytes));
    rig.machine.add_disk("journal", slow(JOURNAL_BYTES));
    add_journal(&rig, "journal", false).unwrap();
    rig
}

fn journaled() -> Rig {
    journaled_on(slow(BED_BYTES), FED_BYTES)
}

fn status(rig: &Rig) -> JournalStatus {
    rig.disk().attributes().journal.unwrap()
}

fn lose_host(rig: &Rig) {
    rig.machine.cut_power();
    rig.machine.catalog.take();
    rig.boot();
}

fn adopt(rig: &Rig, bed: &'static str, force: bool) -> Result<(), CacheError> {
    rig.admin(async move |engine| {
        engine.create_with_journal(name("disk"), bed.into(), "journal".into(), force).await
    })
}

/// Leaves a checkpoint committed of which the BED has nothing.
fn commit_only(rig: &Rig) {
    let before = status(rig).checkpoint_count;
    rig.break_device("bed", broken());
    rig.disk().drain().unwrap_err();
    assert_eq!(status(rig).checkpoint_count, before + 1);
    rig.machine.cut_power();
    rig.mend("bed");
}

#[track_caller]
fn assert_refused<T: std::fmt::Debug>(result: Result<T, CacheError>, words: &str) {
    let message = result.unwrap_err().to_string();
    assert!(message.contains(words), "{message}");
}

#[test]
fn the_lag_bounds_the_moment_and_the_new_host_is_told_it() {
    let rig = journaled();
    rig.disk().modify(|policy| policy.write_back_delay_seconds = 3600);
    for second in 0..100 {
        rig.disk().write(block(second), 1);
        rig.idle(1000);
        let lag = status(&rig).lag_milliseconds.unwrap();
        assert!(
            lag <= 30_000 && (lag > 0) == (rig.disk().dirty() > 0),
            "{lag} ms after {second} s"
        );
    }
    assert_eq!(status(&rig).checkpoint_count, 3);
    let lost = rig.machine.sim.runtime().now().0;
    lose_host(&rig);
    adopt(&rig, "bed", false).unwrap();
    let age = lost - Duration::from_millis(status(&rig).start_moment_milliseconds);
    let missing = (0..100).filter(|&second| rig.disk().read(block(second)) == Ok(0)).count();
    assert!(missing > 0 && age.as_secs().abs_diff(missing as u64) <= 1, "{missing} in {age:?}");
}

#[test]
fn clients_wait_for_neither_device_and_each_gets_the_data_once() {
    let rig = journaled();
    let [bed, journal] = rig.traffic(["bed", "journal"], || {
        for range in scattered(0..100) {
            rig.disk().write_flushed(range, 1);
        }
    });
    assert_eq!((bed.writes, bed.syncs, journal.writes, journal.syncs), (0, 0, 0, 0));
    let [bed, journal] = rig.traffic(["bed", "journal"], || rig.idle(31_000));
    assert_eq!((rig.disk().dirty(), status(&rig).lag_milliseconds), (0, Some(0)));
    assert_eq!((bed.written_bytes, journal.written_bytes), (100 * BLOCK, 105 * BLOCK));
    rig.idle(20_000);
    assert!(!rig.machine.sim.has_timers(), "an idle volume wakes the machine");
}

#[test]
fn a_write_larger_than_the_journal_works_and_dirty_data_never_outgrows_it() {
    let rig = journaled_on(slow(BED_BYTES), 16 * FED_BYTES);
    let large = ByteRange { start: 0, end: 4 * JOURNAL_BYTES };
    rig.disk().write(large, 5);
    assert_eq!(rig.disk().read(large), Ok(5));
    let (written, mut last) = (rig.disk().start_writers(BED_BYTES / BLOCK), 0);
    for _ in 0..10 {
        rig.idle(100);
        assert!(status(&rig).needed_bytes < JOURNAL_BYTES);
        assert!(written.get().unwrap() > std::mem::replace(&mut last, written.get().unwrap()));
    }
    assert!(written.take().unwrap() > JOURNAL_BYTES / BLOCK);
}

#[test]
fn a_full_journal_slows_writers_without_stopping_them() {
    let rig = Rig::on(
        DiskModel { latency: Duration::from_millis(200), ..slow(BED_BYTES) },
        DiskModel::plain(16 * FED_BYTES),
    );
    rig.machine.add_disk("journal", slow(JOURNAL_BYTES));
    add_journal(&rig, "journal", false).unwrap();
    let mut longest = Duration::ZERO;
    let whole = rig.time(|| {
        for range in scattered(0..4000) {
            longest = longest.max(rig.time(|| rig.disk().write(range, 1)));
        }
    });
    let checkpoint = whole / status(&rig).checkpoint_count as u32;
    assert!(longest < checkpoint / 2, "a write took {longest:?}, and a checkpoint {checkpoint:?}");
}

#[test]
fn the_rate_limit_holds_until_somebody_waits() {
    let rig = journaled();
    rig.disk().modify(|policy| {
        (policy.write_back_rate_bytes, policy.write_back_delay_seconds) = (BLOCK, 20);
    });
    for range in scattered(0..100) {
        rig.disk().write(range, 1);
    }
    let [bed] = rig.traffic(["bed"], || rig.idle(25_000));
    assert!((4..8).contains(&bed.writes), "{bed:?}");
    assert!(rig.time(|| rig.disk().drain().unwrap()) < Duration::from_secs(1));
}

#[test]
fn a_failed_journal_is_an_outage_that_ends_by_itself() {
    let rig = journaled_on(slow(BED_BYTES), 16 * FED_BYTES);
    rig.break_device("journal", broken());
    rig.hide("journal");
    rig.disk().write_flushed(block(0), 1);
    let [bed] = rig.traffic(["bed"], || rig.idle(60_000));
    let attributes = rig.disk().attributes();
    assert_eq!(
        (attributes.state, &*attributes.device_waits[0].device),
        (CacheState::Up, "journal")
    );
    assert!(bed.writes == 0 && status(&rig).lag_milliseconds >= Some(60_000));

    let megabyte = |number: u64| ByteRange::at(ByteOffset(number << 21), 1 << 20);
    let waited = rig.time(|| {
        let refusal = (1..8).find_map(|number| rig.disk().try_write(megabyte(number), 2).err());
        assert!(refusal.unwrap().to_string().contains("--stop"));
    });
    assert!(waited >= Duration::from_secs(120) && rig.disk().read(block(0)) == Ok(1));

    rig.mend("journal");
    rig.idle(10_000);
    assert!(rig.disk().attributes().device_waits.is_empty() && rig.holds("bed", block(0), 1));
}

#[test]
fn a_stalled_journal_lets_go_of_the_slots_that_writers_need() {
    let rig = journaled_on(slow(BED_BYTES), 16 * FED_BYTES);
    rig.machine.add_disk("large", slow(16 * JOURNAL_BYTES));
    stop_journal(&rig, false).unwrap();
    add_journal(&rig, "large", false).unwrap();
    rig.disk().modify(|policy| policy.dirty_max_percentage = 100);
    let blocks = rig.disk().capacity() * 45 / 100;
    for range in scattered(4096..8192).chain(scattered(0..4096)) {
        rig.disk().read(range).unwrap();
    }
    let rewrite = |byte| {
        for range in scattered(0..blocks) {
            rig.disk().write(range, byte);
        }
    };
    rewrite(1);
    rig.break_device("large", Faults { hangs: true, ..Faults::default() });
    rig.idle(30_000);
    assert!(rig.time(|| rewrite(2)) < Duration::from_secs(4));
}

#[test]
fn an_orderly_stop_leaves_nothing_on_the_fed_alone_and_ends_although_the_journal_hangs() {
    let rig = journaled();
    rig.disk().write(block(0), 1);
    rig.shut_down();
    rig.hide("fed");
    rig.boot();
    assert_eq!(rig.disk().read(block(0)), Ok(1));

    let rig = journaled();
    rig.disk().write(block(0), 1);
    rig.break_device("journal", Faults { hangs: true, ..Faults::default() });
    assert!(rig.time(|| rig.shut_down()) < Duration::from_secs(20));
    rig.mend("journal");
    rig.boot();
    assert_eq!(rig.disk().read(block(0)), Ok(1));
}

#[test]
fn an_absent_journal_keeps_the_volume_down_until_it_is_back_or_given_up() {
    let rig = journaled();
    rig.disk().write_flushed(block(0), 1);
    rig.hide("journal");
    rig.crash();
    assert!(rig.disk().why_down().contains("--stop --force"));
    rig.mend("journal");
    rig.idle(10_000);
    assert_eq!(rig.disk().read(block(0)), Ok(1));

    rig.disk().write_flushed(block(0), 2);
    rig.hide("journal");
    rig.crash();
    assert_refused(stop_journal(&rig, false), "--force");
    stop_journal(&rig, true).unwrap();
    assert_eq!((rig.disk().read(block(0)), rig.disk().attributes().journal), (Ok(2), None));
}

#[test]
fn a_journal_of_another_bed_is_refused() {
    let rig = journaled();
    rig.disk().write(block(5), 1);
    commit_only(&rig);
    lose_host(&rig);
    rig.machine.add_disk("other", slow(BED_BYTES));
    rig.machine.add_disk("small", slow(BED_BYTES / 2));
    rig.machine.add_disk("full", anonymous(BED_BYTES)).poke(ByteOffset(0), &[9; 512]);
    for bed in ["other", "small", "full"] {
        assert_refused(adopt(&rig, bed, false), "another BED");
        assert!(rig.holds(bed, block(5), 0) && rig.machine.locked().is_empty());
    }
    assert_refused(adopt(&rig, "small", true), "another BED");
    adopt(&rig, "other", true).unwrap();
    assert!(rig.holds("other", block(5), 1));
}

#[test]
fn a_journal_that_is_older_than_its_bed_is_refused_here_and_elsewhere() {
    for bed in [slow(BED_BYTES), anonymous(BED_BYTES)] {
        let rig = journaled_on(bed, FED_BYTES);
        rig.disk().write_flushed(block(5), 1);
        commit_only(&rig);
        let old = rig.device("journal").image();
        rig.boot();
        rig.disk().write(block(5), 2);
        rig.disk().drain().unwrap();
        rig.shut_down();
        rig.device("journal").put_back(&old);
        rig.boot();
        assert!(rig.disk().why_down().contains("earlier copy"));
        lose_host(&rig);
        assert_refused(adopt(&rig, "bed", false), "older");
        assert!(rig.holds("bed", block(5), 2));
    }
}

#[test]
fn the_host_that_was_given_up_is_shut_out() {
    let rig = journaled_on(anonymous(BED_BYTES), FED_BYTES);
    rig.disk().write_flushed(block(5), 1);
    let catalog = rig.machine.catalog.borrow().clone();
    lose_host(&rig);
    adopt(&rig, "bed", false).unwrap();
    let bed = rig.device("bed");
    assert_eq!(rig.run(async move { bed.holder().await }), Ok(None));
    rig.shut_down();
    rig.machine.catalog.replace(catalog);
    rig.boot();
    assert!(rig.disk().why_down().contains("adopted by another host"));
}

#[test]
fn damage_to_a_header_is_survived_and_damage_to_data_leaves_the_bed_alone() {
    for page in 0..5 {
        let rig = journaled();
        rig.disk().write(ByteRange { start: 0, end: BLOCK }, 1);
        rig.disk().write(block(7), 1);
        commit_only(&rig);
        rig.device("journal").flip_bit(ByteOffset(page * BLOCK + 20));
        lose_host(&rig);
        let adopted = adopt(&rig, "bed", false);
        assert_eq!(adopted.is_ok(), page < 2, "page {page}: {adopted:?}");
        let byte = u8::from(page < 2);
        assert!(rig.holds("bed", block(0), byte) && rig.holds("bed", block(7), byte));
        assert!(page < 2 || rig.disk().why_down().contains("damaged"));
    }
}

#[test]
fn a_damaged_dirty_block_holds_checkpoints_up_until_it_is_written_again() {
    let rig = journaled();
    rig.disk().write(block(1), 1);
    rig.disk().write_flushed(block(3), 3);
    rig.idle(1000);
    rig.device("fed").flip_bit(rig.find_on("fed", 3));
    assert_refused(rig.disk().drain(), "damaged");
    let traffic = rig.traffic(["bed", "journal"], || rig.idle(60_000));
    assert_eq!(traffic.map(|traffic| traffic.writes), [0, 0]);
    assert!(rig.disk().attributes().state_reason.contains("damaged"));
    rig.disk().write(block(3), 4);
    rig.idle(10_000);
    assert!(rig.holds("bed", block(1), 1) && rig.holds("bed", block(3), 4));
}

#[test]
fn a_zero_of_a_block_that_is_being_replayed_outlives_the_checkpoint() {
    let rig = journaled();
    let zero = async |volume: &vdm_cache::Volume| volume.zero(block(3), ZeroMode::default()).await;
    rig.disk().io(zero).unwrap();
    rig.disk().write(block(3), 1);
    while status(&rig).checkpoint_count == 0 {
        rig.idle(1);
    }
    rig.disk().io(zero).unwrap();
    rig.idle(100);
    assert_eq!(rig.disk().read(block(3)), Ok(0));
    rig.disk().drain().unwrap();
    assert!(rig.holds("bed", block(3), 0));
}

#[test]
fn the_feds_name_the_journal_to_whoever_has_lost_the_state() {
    let rig = journaled();
    rig.disk().write_flushed(block(5), 1);
    rig.machine.cut_power();
    let (runtime, fed, bed) = (rig.machine.sim.runtime(), rig.device("fed"), rig.device("bed"));
    let rescue = async move {
        offline::rescue_with_progress(runtime, fed, bed, RescueOptions::default(), &|_, _| ()).await
    };
    assert_refused(rig.run(rescue), "has a journal");
    lose_host(&rig);
    rig.admin(async |engine| engine.reclaim(&name("disk"), "bed", &["fed".into()]).await).unwrap();
    assert_eq!((rig.disk().read(block(5)), &*status(&rig).device), (Ok(1), "journal"));
}

#[test]
fn a_replay_never_leaves_a_clean_buffer_behind_the_bed() {
    for cut in 1.. {
        let rig = journaled();
        rig.disk().read_all(scattered(0..1));
        rig.idle(3000);
        rig.disk().write(block(1), 7);
        rig.machine.sim.cut_after(Some(cut));
        let engine = rig.engine();
        let ended = rig.machine.sim.run(async move { engine.flush(&name("disk")).await });
        rig.machine.sim.cut_after(None);
        rig.crash();
        let cached = rig.disk().read(block(1)).unwrap();
        rig.disk().drain().unwrap();
        assert!(rig.holds("bed", block(1), cached), "cut {cut}");
        if ended.is_ok() {
            return;
        }
    }
}

#[test]
fn adding_and_stopping_can_be_cut_short_at_any_io_and_run_again() {
    for cut in 1.. {
        let rig = Rig::new();
        rig.machine.add_disk("journal", slow(JOURNAL_BYTES));
        rig.disk().write_flushed(block(1), 7);
        rig.machine.sim.cut_after(Some(cut));
        let engine = rig.engine();
        let ended = rig.machine.sim.run(async move {
            let options = JournalOptions { device: "journal".into(), ..Default::default() };
            engine.journal_start(&name("disk"), options).await.unwrap();
            engine.journal_stop(&name("disk"), false).await.unwrap();
        });
        rig.machine.sim.cut_after(None);
        rig.crash();
        assert_eq!(rig.disk().read(block(1)), Ok(7), "cut {cut}");
        add_journal(&rig, "journal", false).unwrap_or_else(|error| panic!("cut {cut}: {error}"));
        if ended.is_ok() {
            return;
        }
    }
}

#[test]
fn a_volume_grows_and_its_journal_follows() {
    let rig = journaled_on(slow(FED_BYTES), FED_BYTES);
    rig.disk().write(block(1), 1);
    rig.device("bed").model.set(slow(2 * FED_BYTES));
    rig.admin(async |engine| engine.grow(&name("disk")).await).unwrap();
    let added = ByteRange::at(ByteOffset(FED_BYTES), BLOCK);
    rig.idle(1000);
    rig.disk().write(added, 2);
    commit_only(&rig);
    lose_host(&rig);
    adopt(&rig, "bed", false).unwrap();
    assert_eq!((rig.disk().read(block(1)), rig.disk().read(added)), (Ok(1), Ok(2)));
}

#[test]
fn what_cannot_go_with_a_journal_is_refused_in_both_orders() {
    let rig = journaled();
    rig.machine.add_disk("copy", slow(BED_BYTES));
    let dual = async |engine: &vdm_cache::Engine| {
        engine.dual_start(&name("disk"), "copy".into(), false).await
    };
    let mut policy = rig.disk().attributes().policy;
    policy.cache_only_meta_data = true;
    assert_refused(rig.admin(dual), "dual logging");
    assert_refused(rig.admin(async |it| it.modify(&name("disk"), policy).await), "meta-data");
    assert_refused(rig.disk().link(fed("journal")), "the journal of disk");
    assert_refused(add_journal(&rig, "copy", false), "already");

    stop_journal(&rig, false).unwrap();
    assert_refused(add_journal(&rig, "fed", true), "in use");
    rig.machine.add_disk("used", slow(JOURNAL_BYTES)).poke(ByteOffset(1 << 20), &[1; 512]);
    assert_refused(add_journal(&rig, "used", false), "holds data");
    rig.disk().modify(|policy| policy.cache_only_meta_data = true);
    assert_refused(add_journal(&rig, "journal", false), "meta-data");
    rig.disk().modify(|policy| policy.cache_only_meta_data = false);
    rig.admin(dual).unwrap();
    assert_refused(add_journal(&rig, "journal", false), "dual logging");
    lose_host(&rig);
    assert_refused(adopt(&rig, "bed", true), "was stopped");
}
