//! Keeps copies of the state file and of devices, and puts one back or loses the state between boots.
//!
//! Each volume must then give the right data, or stay down with nothing overwritten (P10).

use std::rc::Rc;

use vdm_cache::{Catalog, Engine, VolumeRecord};

use vdm_io::{ByteRange, Device};
use vdm_protocol::attributes::CacheState;

use crate::archive::Copy;
use crate::world::World;
use crate::{Hazard, clients};

/// Every volume has just started.
pub fn note_boot(world: &World) {
    let (archive, troubles) = (&world.archive, world.troubles.get());
    let recent = archive.recent.take();
    // A FED or half that dropped out, or whose unlinking was cut short, cannot know what came after.
    let is_untroubled = archive.troubles.replace(troubles) == troubles;
    let feds = &world.machine.catalog.borrow().feds;
    let has_all = world.machine.missing.borrow().is_empty();
    if is_untroubled && has_all && feds.iter().flat_map(|fed| &fed.halves).all(|half| half.whole) {
        archive.old.borrow_mut().extend(recent);
    }
}

pub fn note_cut(world: &World) {
    if matches!(world.operation.get(), Some("unlink" | "extract" | "remove" | "replace")) {
        world.archive.recent.borrow_mut().retain(|copy| matches!(copy, Copy::Disk(..)));
    }
}

fn is_active(world: &World) -> bool {
    matches!(world.hazard, Hazard::PowerCuts | Hazard::Errors)
}

/// Copies the state file, a FED or a dual copy at some moment of a boot.
pub async fn work(world: &World) {
    if !is_active(world) || !world.chance(0.3) {
        return;
    }
    world.machine.pause(*world.pick(&[1, 3000, 30_000])).await;
    let disk = match world.below(4) {
        0 => None,
        1 => Some(world.pick(&world.pick(&world.subjects).beds)),
        _ => Some(world.pick(&world.pick(&world.feds).disks)),
    };
    world.archive.recent.borrow_mut().push(match disk {
        Some(name) => Copy::Disk(name.clone(), world.machine.disk(name).image()),
        None => Copy::State(world.machine.catalog.borrow().clone()),
    });
}

/// Whether a disk is in use in a role in which an earlier copy of it must be noticed.
fn is_watched(catalog: &Catalog, disk: &str) -> bool {
    let mut duals = catalog.volumes.iter().filter_map(|volume| volume.dual.as_ref());
    catalog.feds.iter().any(|fed| fed.has_half(disk) && !fed.volatile)
        || duals.any(|dual| {
            let mut copies = dual.copies.iter().zip(dual.stamps);
            copies.any(|(copy, stamp)| copy.device == disk && (stamp.is_some() || !copy.whole))
        })
}

/// Sometimes gives each half of a mirror the other's name. The volume must start as ever.
pub fn exchange_halves(world: &World) {
    let machine = &world.machine;
    for fed in &machine.catalog.borrow().feds {
        let [first, second] = &fed.halves[..] else { continue };
        if is_active(world) && world.chance(0.1) {
            world.note("halves exchanged");
            let exchanged = [(first, second), (second, first)]
                .map(|(name, other)| (name.device.clone(), machine.disk(&other.device)));
            machine.disks.borrow_mut().extend(exchanged);
        }
    }
}

/// After a power cut, sometimes boots on something old, and then undoes that.
pub fn try_something_old(world: &Rc<World>) {
    let (machine, old) = (&world.machine, world.archive.old.borrow());
    if !is_active(world) || !world.chance(0.15) {
        return;
    }
    let catalog = machine.catalog.borrow().clone();
    let is_usable = |copy: &&Copy| match copy {
        Copy::State(_) => true,
        Copy::Disk(name, _) => is_watched(&catalog, name),
    };
    let usable: Vec<_> = old.iter().filter(is_usable).collect();
    let copy = (!usable.is_empty() && world.chance(0.8)).then(|| *world.pick(&usable));
    let disks = machine.disks.borrow().clone();
    let images: Vec<_> = disks.iter().map(|(name, disk)| (name, disk, disk.image())).collect();
    let ledgers: Vec<_> = world.subjects.iter().map(|it| it.ledger.borrow().clone()).collect();

    let what = match copy {
        Some(Copy::State(state)) => {
            machine.restore_catalog(state.clone());
            "an old state file".to_owned()
        }
        Some(Copy::Disk(name, image)) => {
            machine.disk(name).put_back(image);
            format!("an old {}", name.trim_end_matches(char::is_numeric))
        }
        None => {
            machine.catalog.take();
            "no state file".to_owned()
        }
    };
    tracing::debug!("booting on {what}");
    machine.sim.cut_after(None);
    machine.cut_after_save.set(0.0);
    let rebuilt = copy.is_none().then(|| catalog.clone());
    let any_up = machine.sim.run(boot_and_compare(world.clone(), what, rebuilt));
    machine.cut_power();

    // Where nothing started, putting the one thing right must be enough.
    let is_undone = any_up.expect("the engine hangs on something old") || copy.is_none();
    for (name, disk, image) in images {
        if is_undone || matches!(copy, Some(Copy::Disk(restored, _)) if restored == name) {
            disk.rewind(&image);
        }
    }
    if is_undone || matches!(copy, Some(Copy::State(_))) {
        machine.catalog.replace(catalog);
    }
    for (subject, ledger) in world.subjects.iter().zip(ledgers) {
        subject.ledger.replace(ledger);
    }
}

/// Returns whether any volume started.
async fn boot_and_compare(world: Rc<World>, what: String, rebuilt: Option<Catalog>) -> bool {
    let contents = |name: &String| {
        let disk = world.machine.disk(name);
        disk.peek(ByteRange { start: 0, end: disk.info().size_bytes })
    };
    let before: Vec<_> = world.subjects.iter().map(|it| it.beds.each_ref().map(contents)).collect();
    let engine = world.machine.boot().await;
    if let Some(catalog) = &rebuilt {
        for record in &catalog.volumes {
            rebuild(&engine, catalog, record).await;
        }
    }
    let mut any_up = false;
    for (subject, before) in world.subjects.iter().zip(before) {
        let Some(volume) = subject.volume(&engine) else { continue };
        let is_up = volume.state() == CacheState::Up;
        world.note(&format!("{} on {what}", if is_up { "up" } else { "down" }));
        if is_up {
            any_up = true;
            clients::read(&world, subject, &volume, subject.whole).await;
        } else {
            world.machine.pause(30_000).await;
            let mut beds = subject.beds.iter().zip(before);
            assert!(beds.all(|(bed, before)| *contents(bed) == *before), "written on {what}");
        }
    }
    any_up
}

/// Starts a volume from its FEDs, as `vdmcached --name --bed --fed` does.
async fn rebuild(engine: &Engine, catalog: &Catalog, record: &VolumeRecord) {
    let feds = catalog.feds.iter().filter(|fed| record.links.iter().any(|link| link.fed == fed.id));
    // Only the state file knew of these.
    if record.links.iter().any(|link| link.dropped_out)
        || feds.clone().any(|it| it.halves.len() > 1)
    {
        return;
    }
    let feds: Vec<_> = feds.map(|fed| fed.name().to_owned()).collect();
    // A refusal is a right outcome too.
    let _ = engine.reclaim(&record.name, &record.bed, &feds).await;
}
