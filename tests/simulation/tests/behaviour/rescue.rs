//! `fed check`, `dump` and `rescue`, with no engine and no catalog.

use vdm_cache::offline::{self, RescueOptions, RescueReport};
use vdm_cache::{CacheError, LinkOptions};
use vdm_io::sim::{DiskModel, Faults};
use vdm_io::{ByteOffset, Device, ZeroMode};
use vdm_protocol::attributes::CacheState;

use crate::rig::{BED_BYTES, BLOCK, FED_BYTES, Rig, block, fed, name, scattered, slow};

fn with_dirty_data() -> Rig {
    let rig = Rig::without_flusher();
    for range in scattered(0..250) {
        rig.disk().write(range, 1);
    }
    rig.disk().write_flushed(block(0), 2);
    rig
}

fn crashed_with_dirty_data() -> Rig {
    let rig = with_dirty_data();
    rig.idle(20);
    rig.machine.kill();
    rig
}

fn rescue(rig: &Rig, bed: &str, force: bool) -> Result<RescueReport, CacheError> {
    let options = RescueOptions { volume: None, force };
    rig.run(offline::rescue_with_progress(
        rig.machine.sim.runtime(),
        rig.device("fed"),
        rig.device(bed),
        options,
        &|_, _| (),
    ))
}

#[test]
fn check_and_dump_write_nothing_and_name_a_damaged_range() {
    let rig = crashed_with_dirty_data();
    rig.device("fed").flip_bit(rig.find_on("fed", 2));
    let [fed] = rig.traffic(["fed"], || {
        let volume = rig.dump("fed").volumes.remove(0);
        assert_eq!((&*volume.name, &*volume.bed, volume.dirty_bytes), ("disk", "bed", 251 * BLOCK));
        let report = rig
            .run(offline::check_with_progress(
                rig.machine.sim.runtime(),
                rig.device("fed"),
                &|_, _| (),
            ))
            .unwrap();
        assert_eq!(
            (report.is_sound(), report.damaged_dirty_ranges),
            (false, vec!["bytes 0..4096 of disk".to_owned()])
        );
    });
    assert_eq!(fed.writes, 0);
    assert!(
        rig.run(offline::check_with_progress(
            rig.machine.sim.runtime(),
            rig.device("bed"),
            &|_, _| ()
        ))
        .unwrap_err()
        .to_string()
        .contains("not formatted")
    );
}

#[test]
fn a_rescue_writes_dirty_data_home_and_the_daemon_can_go_on() {
    let rig = crashed_with_dirty_data();
    let report = rescue(&rig, "bed", false).unwrap();
    assert_eq!((report.is_complete(), report.written_bytes), (true, 251 * BLOCK));
    assert!(
        rig.holds("bed", block(0), 2) && scattered(0..250).all(|range| rig.holds("bed", range, 1))
    );
    assert_eq!(rescue(&rig, "bed", false).unwrap().written_bytes, 0);
    rig.crash();
    assert_eq!((rig.disk().attributes().state, rig.disk().read(block(0))), (CacheState::Up, Ok(2)));
}

#[test]
fn a_rescue_onto_another_device_needs_force_and_keeps_the_data_on_the_fed() {
    let rig = crashed_with_dirty_data();
    rig.machine.add_disk("clone", slow(BED_BYTES));
    assert!(rescue(&rig, "clone", false).is_err() && rig.holds("clone", block(0), 0));
    assert!(rescue(&rig, "clone", true).is_ok() && rig.holds("clone", block(0), 2));
    rig.crash();
    assert_eq!(rig.disk().read(block(0)), Ok(2));
}

#[test]
fn pending_zeroes_are_counted_and_reach_the_bed_before_the_blocks_within_them() {
    let (rig, zeroed) = (Rig::without_flusher(), block(10).span(block(19)));
    rig.disk().write(block(9).span(block(20)), 5);
    rig.disk().drain().unwrap();
    rig.disk().io(async move |volume| volume.zero(zeroed, ZeroMode::default()).await).unwrap();
    rig.disk().write_flushed(block(12), 6);
    rig.machine.cut_power();
    let volume = rig.dump("fed").volumes.remove(0);
    assert!(volume.pending_ranges_count > 0 && volume.pending_range_bytes >= 9 * BLOCK);
    assert!(rig.holds("bed", zeroed, 5));
    assert_eq!(rescue(&rig, "bed", false).unwrap().discarded_bytes, volume.pending_range_bytes);
    for (number, byte) in [(9, 5), (10, 0), (12, 6), (19, 0), (20, 5)] {
        assert!(rig.holds("bed", block(number), byte), "block {number}");
    }
    assert_eq!(rig.dump("fed").volumes[0].pending_ranges_count, 0);
}

#[test]
fn a_damaged_table_gives_up_what_is_left_only_with_force() {
    // After an orderly stop, the ring cannot make up for the table.
    let rig = with_dirty_data();
    rig.shut_down();
    let dump = rig.dump("fed");
    for side in [0, dump.table_bytes / 2] {
        // The first table page follows the two directories of eight pages.
        rig.device("fed").poke(ByteOffset(dump.table_offset_bytes + side + 16 * BLOCK), &[0; 4096]);
    }
    assert!(rescue(&rig, "bed", false).is_err());
    let report = rescue(&rig, "bed", true).unwrap();
    assert_eq!((report.is_complete(), report.written_bytes), (false, (251 - 204) * BLOCK));
}

#[test]
fn a_rescue_onto_one_copy_of_a_dual_logged_bed_leaves_the_data_for_the_other() {
    let rig = Rig::without_flusher();
    rig.machine.add_disk("copy", slow(BED_BYTES));
    rig.admin(async |engine| engine.dual_start(&name("disk"), "copy".into(), false).await).unwrap();
    rig.disk().write_flushed(block(0), 2);
    rig.shut_down();
    assert!(rescue(&rig, "copy", false).is_ok() && rig.holds("copy", block(0), 2));
    rig.boot();
    assert!(rig.disk().drain().is_ok() && rig.holds("bed", block(0), 2));
}

#[test]
fn a_mirror_half_that_may_be_stale_is_not_rescued_without_force() {
    let rig =
        Rig::on(DiskModel { fingerprinted: false, ..slow(BED_BYTES) }, DiskModel::plain(FED_BYTES));
    rig.machine.add_disk("mirror", DiskModel::plain(FED_BYTES));
    rig.disk().link(LinkOptions { mirror: Some("mirror".into()), ..fed("fed") }).unwrap();
    rig.disk().write_flushed(block(5), 1);
    rig.break_device("fed", Faults::dead());
    rig.disk().write(block(5), 2);
    rig.disk().drain().unwrap();
    rig.shut_down();
    rig.mend("fed");
    assert!(rescue(&rig, "bed", false).unwrap_err().to_string().contains("half of a mirror"));
    assert!(rig.holds("bed", block(5), 2));
}
