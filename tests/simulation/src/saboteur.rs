//! Makes devices misbehave, mends them, and runs `recover`.

use vdm_cache::Engine;
use vdm_io::sim::Faults;
use vdm_io::{ByteOffset, ByteRange, Device};
use vdm_protocol::attributes::CacheState;

use crate::world::World;
use crate::{Hazard, clients};

pub async fn work(world: &World, engine: &Engine) {
    world.machine.pause(15_000).await;
    match world.hazard {
        Hazard::PowerCuts => (),
        Hazard::Errors => {
            for _ in 0..*world.pick(&[1, 1, 2]) {
                break_something(world);
            }
            world.machine.pause(15_000).await;
            mend(world);
            recover(world, engine).await;
        }
        Hazard::Corruption => corrupt(world, engine).await,
    }
}

fn break_something(world: &World) {
    world.begin_trouble();
    let machine = &world.machine;
    let name = match world.below(10) {
        0 => return machine.save_error.set(0.5),
        1..4 => world.pick(&world.pick(&world.subjects).beds),
        _ => world.pick(&world.pick(&world.feds).disks),
    };
    let (disk, sound) = (machine.disk(name), Faults::default());
    let sector = ByteRange::at(ByteOffset(world.below(disk.info().size_bytes / 512) * 512), 512);
    let (kind, faults) = *world.pick(&[
        ("dead", Faults::dead()),
        ("read errors", Faults { read_error: 0.2, ..sound }),
        ("write errors", Faults { write_error: 0.2, ..sound }),
        ("sync errors", Faults { sync_error: 0.4, ..sound }),
        ("stalls", Faults { stall: 0.05, ..sound }),
        ("full", Faults { full: true, ..sound }),
        ("a bad sector", Faults { unwritable: Some(sector), ..sound }),
    ]);
    world.note(&format!("{}: {kind}", name.trim_end_matches(char::is_numeric)));
    disk.faults.set(faults);
    if faults.sync_error > 0.0 {
        world.subjects.iter().for_each(|subject| subject.ledger.borrow_mut().forgetful = true);
    }
}

/// Takes a disk away while the machine is off.
pub fn hide_a_disk(world: &World) {
    let names: Vec<_> = world.machine.disks.borrow().keys().cloned().collect();
    let name = world.pick(&names);
    world.begin_trouble();
    world.note(&format!("{}: missing", name.trim_end_matches(char::is_numeric)));
    world.machine.missing.borrow_mut().insert(name.clone());
}

pub fn mend(world: &World) {
    world.machine.disks.borrow().values().for_each(|disk| disk.faults.set(Faults::default()));
    world.machine.missing.borrow_mut().clear();
    world.machine.save_error.set(0.0);
}

/// With every device back, `recover` must bring every volume up (P7).
async fn recover(world: &World, engine: &Engine) {
    for subject in &world.subjects {
        let _admitted = subject.gate.acquire(1).await;
        let Some(volume) = subject.volume(engine) else { continue };
        world.note(&format!("recovering from {:?}", volume.state()));
        // An operation that began before the mending may still fail, and the volume may be renamed.
        let mut results = Vec::new();
        while results.len() < 4 && results.last().is_none_or(Result::is_err) {
            results.push(engine.recover(&volume.name(), false).await);
        }
        assert!(
            results.last().is_some_and(Result::is_ok) || subject.volume(engine).is_none(),
            "cannot recover: {results:?}"
        );
        if subject.volume(engine).is_some() {
            assert!(!matches!(volume.state(), CacheState::Down), "down after recover");
            clients::flush(world, subject, &volume).await;
        }
    }
}

/// One silent fault on one FED disk. It may cause errors, but never wrong data.
async fn corrupt(world: &World, engine: &Engine) {
    let name = world.pick(&world.pick(&world.feds).disks);
    let disk = world.machine.disk(name);
    if !engine.catalog().feds.iter().any(|fed| fed.has_half(name)) {
        return;
    }
    world.begin_trouble();
    match world.below(3) {
        0 => {
            world.note("flipped bits in reads");
            disk.faults.set(Faults { read_flip: 0.1, ..Faults::default() });
            world.machine.pause(5000).await;
        }
        1 => {
            world.note("a misdirected write");
            disk.faults.set(Faults { misdirect_next_write: true, ..Faults::default() });
            world.machine.pause(5000).await;
        }
        _ => {
            world.note("a flipped bit");
            let limit = *world.pick(&[5 * 4096, 45 * 4096, disk.info().size_bytes]);
            disk.flip_bit(ByteOffset(
                world.below(limit / 4096) * 4096 + world.below(*world.pick(&[64, 4096])),
            ));
        }
    }
    disk.faults.set(Faults::default());
}
