//! Damage to each area of a FED is repaired from its copy or reported (P3).

use vdm_cache::offline;
use vdm_cache::{CacheError, LinkOptions};
use vdm_io::sim::DiskModel;
use vdm_io::{ByteOffset, ByteRange, DeviceError};
use vdm_protocol::attributes::CacheState;

use crate::rig::{BLOCK, FED_BYTES, Rig, block, fed, scattered};

/// Block 0 is dirty and in the first table page. The second page has only clean entries.
fn filled(mirrored: bool) -> Rig {
    let rig = Rig::without_flusher();
    if mirrored {
        rig.machine.add_disk("mirror", DiskModel::plain(FED_BYTES));
        rig.disk().link(LinkOptions { mirror: Some("mirror".into()), ..fed("fed") }).unwrap();
    }
    rig.disk().write(block(0), 2);
    rig.disk().read_all(scattered(0..300));
    rig.disk().write_flushed(block(0), 1);
    rig
}

fn is_sound(rig: &Rig, device: &str) -> bool {
    rig.run(offline::check_with_progress(rig.machine.sim.runtime(), rig.device(device), &|_, _| ()))
        .unwrap()
        .is_sound()
}

#[test]
fn whichever_metadata_page_is_destroyed_dirty_data_is_kept_or_its_loss_is_reported() {
    for (mirrored, wipe) in [(false, false), (false, true), (true, false)] {
        let (mut reported, mut lost_clean) = (0, 0);
        for page in 0..filled(false).dump("fed").data_offset_bytes / BLOCK {
            let rig = filled(mirrored);
            rig.shut_down();
            if wipe {
                rig.device("fed").poke(block(page).offset(), &[0; 4096])
            } else {
                rig.device("fed").flip_bit(block(page).offset() + 20)
            }
            let was_sound = is_sound(&rig, "fed");
            rig.boot();
            if rig.disk().attributes().state == CacheState::SealedCacheFailed {
                assert!(!was_sound && rig.disk().read(block(0)).is_err());
                assert!(rig.disk().attributes().state_reason.contains("fed rescue"));
                reported += 1;
                continue;
            }
            lost_clean += u32::from(rig.disk().resident() != 301);
            assert_eq!(rig.disk().read(block(0)), Ok(1), "page {page}");
            rig.idle(1000);
            rig.shut_down();
            assert!(is_sound(&rig, "fed"), "page {page} is not repaired");
        }
        // Each of the two table pages has one current side. Everything else has a copy.
        assert_eq!((reported, lost_clean), if mirrored { (0, 0) } else { (1, 1) });
    }
}

#[test]
fn a_write_of_the_table_or_ring_that_the_device_lost_is_noticed() {
    for in_ring in [false, true] {
        let rig = filled(false);
        rig.disk().flush().unwrap();
        let dump = rig.dump("fed");
        let (offset, bytes) = if in_ring {
            (dump.ring_offset_bytes, dump.ring_bytes)
        } else {
            (dump.table_offset_bytes, dump.table_bytes)
        };
        let before = rig.device("fed").peek(ByteRange::at(ByteOffset(offset), bytes));
        rig.disk().write_flushed(block(0), 3);
        rig.idle(20);
        if in_ring {
            rig.machine.kill()
        } else {
            rig.shut_down()
        }
        rig.device("fed").poke(ByteOffset(offset), &before);
        rig.boot();
        assert_eq!(rig.disk().attributes().state, CacheState::SealedCacheFailed);
    }
}

#[test]
fn a_bad_clean_buffer_is_fetched_again() {
    let rig = Rig::new();
    rig.disk().write(block(1), 7);
    rig.disk().drain().unwrap();
    rig.device("fed").flip_bit(rig.find_on("fed", 7));
    assert_eq!(
        (rig.disk().read(block(1)), rig.disk().attributes().counters.damaged_buffer_count),
        (Ok(7), 1)
    );
}

#[test]
fn a_bad_dirty_buffer_fails_alone_is_never_written_back_and_heals_when_rewritten() {
    for restart in [false, true] {
        let rig = Rig::without_flusher();
        rig.disk().write(block(2), 8);
        rig.disk().write_flushed(block(1), 7);
        rig.idle(20);
        rig.device("fed").flip_bit(rig.find_on("fed", 7));
        if restart {
            rig.machine.kill();
            rig.boot();
        }
        assert!(matches!(rig.disk().read(block(1)), Err(DeviceError::Io(_))));
        assert!(rig.disk().try_write(ByteRange::at(block(1).offset(), 512), 9).is_err());
        assert_eq!(rig.disk().read(block(2)), Ok(8));
        assert_eq!(rig.disk().drain(), Err(CacheError::DirtyDamaged { range: block(1) }));
        assert!(rig.holds("bed", block(1), 0) && rig.holds("bed", block(2), 8));
        rig.disk().write(block(1), 9);
        assert_eq!(rig.disk().drain(), Ok(()));
    }
}

#[test]
fn a_bad_dirty_buffer_comes_from_the_mirror_and_is_repaired() {
    let rig = filled(true);
    rig.device("fed").flip_bit(rig.find_on("fed", 1));
    assert_eq!(
        (rig.disk().read(block(0)), rig.disk().volume().fed_stats(false)[0].repair_count),
        (Ok(1), 1)
    );
    rig.shut_down();
    assert!(is_sound(&rig, "fed"));
}
