//! Makes devices misbehave, mends them, and runs `recover`.

use std::time::Duration;

use vdm_cache::{CacheError, Engine};
use vdm_io::sim::{Faults, SimDisk};
use vdm_io::{ByteOffset, ByteRange, Device};
use vdm_protocol::attributes::CacheState;

use crate::world::World;
use crate::{Hazard, administrator, clients, liveness};

pub async fn work(world: &World, engine: &Engine) {
    world.machine.pause(15_000).await;
    match world.hazard {
        Hazard::PowerCuts => (),
        Hazard::Errors if world.chance(0.15) && !world.troubled.get() => {
            liveness::hang_a_device(world, engine).await;
            recover(world, engine).await;
        }
        Hazard::Errors => {
            for _ in 0..*world.pick(&[1, 1, 2]) {
                break_something(world, engine);
            }
            world.machine.pause(15_000).await;
            mend(world);
            if world.chance(0.5) {
                liveness::expect_resumption(world, engine).await;
            }
            recover(world, engine).await;
        }
        Hazard::FedCorruption => corrupt_a_fed(world, engine).await,
        Hazard::BedCorruption => corrupt_a_bed(world, engine).await,
    }
}

/// Half the time the second half of a mirror, if there is one: those are few, and seldom read.
pub fn pick_a_fed_disk(world: &World, engine: &Engine) -> String {
    let feds = engine.catalog().feds;
    let mirrors: Vec<_> = feds.iter().filter_map(|fed| fed.halves.get(1)).collect();
    match !mirrors.is_empty() && world.chance(0.5) {
        true => world.pick(&mirrors).device.clone(),
        false => world.pick(&world.pick(&world.feds).disks).clone(),
    }
}

/// The second half of a mirror is read only when the first cannot be, so this often sees to that.
fn send_reads_to(world: &World, engine: &Engine, disk: &str) {
    for fed in engine.catalog().feds {
        if fed.has_half(disk) && fed.name() != disk && world.chance(0.7) {
            world
                .machine
                .disk(fed.name())
                .faults
                .update(|faults| Faults { read_error: 1.0, ..faults });
        }
    }
}

fn break_something(world: &World, engine: &Engine) {
    world.begin_trouble();
    let machine = &world.machine;
    let name = match world.below(10) {
        0 => return machine.save_error.set(0.5),
        1..4 => world.pick(&world.subjects).pick_disk(world).clone(),
        _ => pick_a_fed_disk(world, engine),
    };
    let (disk, sound) = (machine.disk(&name), Faults::default());
    // Commit records, and the sectors that clients favour, are near the start.
    let reach_bytes = *world.pick(&[16 << 10, 16 << 10, disk.info().size_bytes]);
    let sector = ByteRange::at(ByteOffset(world.below(reach_bytes / 512) * 512), 512);
    let (kind, faults) = *world.pick(&[
        ("dead", Faults::dead()),
        ("read errors", Faults { read_error: 0.2, ..sound }),
        ("write errors", Faults { write_error: 0.2, ..sound }),
        ("sync errors", Faults { sync_error: 0.4, ..sound }),
        ("stalls", Faults { stall: 0.05, ..sound }),
        ("full", Faults { full: true, ..sound }),
        ("a bad sector", Faults { unwritable: Some(sector), ..sound }),
    ]);
    tracing::debug!("{name}: {kind}");
    disk.faults.set(faults);
    if faults.read_error > 0.0 {
        send_reads_to(world, engine, &name);
    }
    if faults.sync_error > 0.0 {
        for subject in world.subjects.iter() {
            subject.ledger.borrow_mut().forgetful = true;
        }
    }
}

/// Takes a disk away while the machine is off.
pub fn hide_a_disk(world: &World) {
    let names: Vec<_> = world.machine.disks.borrow().keys().cloned().collect();
    let name = world.pick(&names);
    world.begin_trouble();
    world.note_on(name, "missing");
    world.machine.missing.borrow_mut().insert(name.clone());
}

/// Takes away, while the machine is off, one of two copies that the catalog calls whole. That is
/// no trouble: the other must do alone, wherever the power was cut.
pub fn hide_a_spare_copy(world: &World) {
    let catalog = world.machine.catalog.borrow();
    let mirrors = catalog.feds.iter().map(|fed| &fed.halves[..]);
    let duals = catalog.volumes.iter().filter_map(|volume| Some(&volume.dual.as_ref()?.copies[..]));
    // Silent damage to one copy makes the other a changed BED, and rightly so.
    let is_undamaged = |name: &str| {
        world.hazard != Hazard::BedCorruption
            || world.machine.disk(name).fault_log.borrow().mishaps.is_empty()
    };
    let duals = duals.filter(|copies| copies.iter().all(|copy| is_undamaged(&copy.device)));
    for copies in mirrors.chain(duals) {
        if copies.iter().filter(|copy| copy.whole).count() == 2 && world.chance(0.3) {
            let name = &world.pick(copies).device;
            world.note_on(name, "missing beside a whole copy");
            world.machine.missing.borrow_mut().insert(name.clone());
        }
    }
}

/// Puts back what [`hide_a_spare_copy`] took, once the engine has started without it.
pub async fn return_spare_copies(world: &World, engine: &Engine) {
    let missing = world.machine.missing.take();
    for record in engine.catalog().volumes {
        let mut copies = record.dual.iter().flat_map(|dual| &dual.copies);
        if copies.any(|copy| missing.contains(&copy.device)) {
            world.expect("taking a copy back", engine.recover(&record.name, false)).await;
        }
    }
}

/// Damage to a BED may be taken for another program's writing (P6). Once that is accepted, nothing
/// else may be wrong.
pub async fn accept_changed_beds(world: &World, engine: &Engine) {
    for volume in engine.volumes() {
        let attributes = volume.attributes(false);
        if attributes.state != CacheState::Up {
            let reason = attributes.state_reason;
            assert!(reason.contains("behind the cache"), "down after damage to a BED: {reason}");
            world.note("damage to a BED was noticed");
            engine.recover(&volume.name(), true).await.expect("force accepts a changed BED");
        }
    }
    world.troubled.set(false);
}

pub fn mend(world: &World) {
    for disk in world.machine.disks.borrow().values() {
        disk.faults.set(Faults::default());
    }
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
            match engine.recover(&volume.name(), false).await {
                Err(CacheError::Frozen(_)) => world.machine.pause(5000).await,
                // A device that passed its deadline is not opened until it has answered.
                Err(error) if !results.is_empty() => {
                    results.push(Err(error));
                    world.machine.sim.runtime().sleep(Duration::from_secs(8)).await;
                }
                result => results.push(result),
            }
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

/// It may cause errors, but never wrong data.
async fn corrupt_a_fed(world: &World, engine: &Engine) {
    let (name, catalog) = (pick_a_fed_disk(world, engine), engine.catalog());
    if !catalog.feds.iter().any(|fed| fed.has_half(&name)) {
        return;
    }
    send_reads_to(world, engine, &name);
    let disk = world.machine.disk(&name);
    let header_table_or_all = [5 * 4096, 45 * 4096, disk.info().size_bytes];
    corrupt(world, &disk, *world.pick(&header_table_or_all)).await;
    mend(world);
}

/// The ledger knows what wrong data it may cause.
async fn corrupt_a_bed(world: &World, engine: &Engine) {
    let subject = world.pick(&world.subjects);
    let Some(record) = administrator::record_of(engine, subject) else { return };
    let name = if record.dual.is_some() { world.pick(&subject.beds) } else { &record.bed };
    corrupt(world, &world.machine.disk(name), subject.whole.end).await;
}

/// One silent fault. A bit that flips at rest is in the first `reach_bytes`.
async fn corrupt(world: &World, disk: &SimDisk, reach_bytes: u64) {
    world.begin_trouble();
    let sound = Faults::default();
    disk.faults.set(match world.below(3) {
        0 => Faults { read_flip: 0.1, ..sound },
        1 => Faults { misdirect_next_write: true, ..sound },
        _ => {
            let page = ByteOffset(world.below(reach_bytes / 4096) * 4096);
            return disk.flip_bit(page + world.below(*world.pick(&[64, 4096])));
        }
    });
    world.machine.pause(10_000).await;
    disk.faults.set(sound);
}
