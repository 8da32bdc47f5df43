//! Growing, freezing and replacing, judged by what the devices see.

use vdm_cache::ReplaceOptions;
use vdm_io::sim::DiskModel;
use vdm_io::{ByteOffset, ByteRange, Device, IoBuf};

use crate::rig::*;

fn replace_with(new: &str) -> ReplaceOptions {
    ReplaceOptions { old: "fed".into(), new: new.into(), ..ReplaceOptions::default() }
}

#[test]
fn a_smaller_fed_gets_the_hottest_blocks() {
    let rig = Rig::on(slow(BED_BYTES), DiskModel::plain(4 * FED_BYTES));
    rig.machine.add_disk("small", DiskModel::plain(FED_BYTES));
    rig.disk().read_all(scattered(0..1200));
    let hot = || scattered(0..1200).step_by(6);
    rig.disk().read_all(hot());
    rig.admin(async |engine| engine.replace(&name("disk"), replace_with("small")).await).unwrap();
    assert!(rig.disk().resident() * 100 >= rig.disk().capacity() * 99);
    let [bed] = rig.traffic(["bed"], || rig.disk().read_all(hot()));
    assert_eq!(bed.reads, 0);
}

#[test]
fn a_replacement_that_is_cut_short_at_any_io_leaves_the_data_and_the_warmth() {
    for cut in 1.. {
        let rig = Rig::without_flusher();
        rig.machine.add_disk("new", DiskModel::plain(FED_BYTES));
        rig.disk().read_all(scattered(0..8));
        rig.disk().write_flushed(block(1), 7);
        rig.machine.sim.cut_after(Some(cut));
        let engine = rig.engine();
        let replace = async move { engine.replace(&name("disk"), replace_with("new")).await };
        let ended = rig.machine.sim.run(replace);
        rig.machine.sim.cut_after(None);
        rig.crash();
        assert_eq!((rig.disk().resident(), rig.disk().read(block(1))), (8, Ok(7)), "cut {cut}");
        if let Ok(replaced) = ended {
            return replaced.unwrap();
        }
    }
}

#[test]
fn writers_wait_once_a_frozen_volume_is_at_its_dirty_max() {
    let rig = Rig::new();
    let (volume, runtime, bed) =
        (rig.disk().volume(), rig.machine.sim.runtime(), rig.device("bed"));
    let written = rig.disk().start_writers(4096);
    let (count, capacity) = (written.clone(), rig.disk().capacity());
    let at_thaw = rig.admin(async move |engine| {
        let hold = async {
            let before = (count.get().unwrap(), bed.traffic.get().writes);
            runtime.sleep(std::time::Duration::from_secs(20)).await;
            assert!(count.get().unwrap() >= before.0 + capacity / 2);
            assert_eq!(bed.traffic.get().writes, before.1);
            volume.read(block(9000).offset(), IoBuf::recycled(4096)).await.unwrap();
            volume.sync().await.unwrap();
            count.get()
        };
        engine.while_frozen(&name("disk"), hold).await.unwrap()
    });
    rig.idle(100);
    assert!(written.take() > at_thaw);
}

#[test]
fn a_dual_logged_volume_grows_with_identical_copies() {
    let rig = Rig::on(slow(FED_BYTES), DiskModel::plain(FED_BYTES));
    rig.machine.add_disk("copy", slow(FED_BYTES));
    rig.admin(async |engine| engine.dual_start(&name("disk"), "copy".into(), false).await).unwrap();
    rig.disk().write_flushed(block(3), 3);
    for device in ["bed", "copy"] {
        rig.device(device).model.set(slow(2 * FED_BYTES));
    }
    let added = ByteRange::at(ByteOffset(FED_BYTES), BLOCK);
    rig.device("copy").poke(added.offset(), &[9; BLOCK as usize]);
    rig.admin(async |engine| engine.grow(&name("disk")).await).unwrap();
    rig.idle(5000);
    assert_eq!(rig.disk().attributes().size_bytes, 2 * FED_BYTES);
    assert!(rig.disk().resident() == 1 && rig.holds("copy", added, 0));
    assert_eq!(rig.disk().read(block(3)), Ok(3));
}
