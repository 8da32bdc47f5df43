//! The administrator's operations that keep the cache warm.

use vdm_cache::{CacheError, Engine, FedRecord, ReplaceOptions, VolumeRecord};
use vdm_io::{ByteOffset, Device};
use vdm_protocol::control::ByteRange;

use crate::Hazard;
use crate::world::{Subject, World};

/// Clients keep to the first size, whose last block may now be longer.
pub async fn grow(
    world: &World,
    engine: &Engine,
    subject: &Subject,
    record: &VolumeRecord,
) -> Result<(), CacheError> {
    // A BED that is both damaged and larger is rightly refused.
    if !matches!(world.hazard, Hazard::PowerCuts | Hazard::Errors) {
        return Ok(());
    }
    let disks = subject.beds.each_ref().map(|bed| world.machine.disk(bed));
    let size_bytes = disks[0].info().size_bytes + 4096 * (1 + world.below(5));
    for disk in disks {
        let mut model = disk.model.get();
        model.info.size_bytes = size_bytes;
        disk.model.set(model);
        // As with a file, its change stamp moves.
        disk.poke(ByteOffset(size_bytes - 512), &[0; 512]);
    }
    engine.grow(&record.name).await?;
    let grown_bytes = engine.volume(&record.name)?.info().size_bytes;
    assert!(grown_bytes == size_bytes || record.dual.is_some(), "the volume has not grown");
    Ok(())
}

/// A BED that grew just before the power was cut waits for the administrator (P6).
pub async fn finish_growing(world: &World, engine: &Engine) {
    for record in engine.catalog().volumes {
        let is_larger = world.machine.disk(&record.bed).info().size_bytes > record.size_bytes;
        if is_larger && record.dual.is_none() {
            world.expect("growing after a boot", engine.grow(&record.name)).await;
        }
    }
}

pub async fn freeze(
    world: &World,
    engine: &Engine,
    subject: &Subject,
    record: &VolumeRecord,
) -> Result<(), CacheError> {
    let take_snapshot = async {
        let bed = world.machine.disk(&record.bed);
        let frozen = bed.peek(subject.whole);
        // One of two copies may be behind, and a BED that misbehaves may hold anything.
        let is_judged = || record.dual.is_none() && !world.troubled.get();
        if is_judged() {
            subject.ledger.borrow().check_snapshot(subject.whole, &frozen);
            assert!(bed.is_synced(), "the frozen BED has writes that are not durable");
        }
        let (was_judged, troubles) = (is_judged(), world.troubles.get());
        world.machine.pause(20_000).await;
        if was_judged && troubles == world.troubles.get() {
            assert!(*bed.peek(subject.whole) == *frozen, "the frozen BED has changed");
        }
    };
    engine.while_frozen(&record.name, take_snapshot).await
}

pub fn some_ranges(world: &World, subject: &Subject) -> Vec<ByteRange> {
    let range = |_| {
        let offset_bytes = world.below(subject.whole.end);
        ByteRange { offset_bytes, length_bytes: 1 + world.below(subject.whole.end - offset_bytes) }
    };
    (0..world.below(3)).map(range).collect()
}

pub async fn warm(
    world: &World,
    engine: &Engine,
    subject: &Subject,
    record: &VolumeRecord,
) -> Result<(), CacheError> {
    match engine.warm(&record.name, &some_ranges(world, subject), world.chance(0.5)).await {
        // The policy may not cache reads, or may stop doing so at any moment by swapping.
        Err(CacheError::Refused(why)) if why.contains("does not cache") => Ok(()),
        warmed => warmed.map(drop),
    }
}

/// Replaces a FED, or either half of a mirror.
pub async fn replace(
    world: &World,
    engine: &Engine,
    record: &VolumeRecord,
) -> Result<(), CacheError> {
    let (catalog, disks) = (engine.catalog(), &world.pick(&world.feds).disks);
    let is_in_use = |disk: &&String| catalog.feds.iter().any(|fed| fed.has_half(disk));
    let new = disks.iter().find(is_in_use).unwrap_or(&disks[0]);
    let info = world.machine.disk(new).info();
    let fits = |fed: &&FedRecord| match fed.halves.len() {
        1 => !fed.has_half(new),
        _ => !is_in_use(&new) && !info.volatile,
    };
    let feds = catalog.feds.iter().filter(|fed| record.links.iter().any(|link| link.fed == fed.id));
    let Some(fed) = feds.filter(fits).max_by_key(|fed| fed.halves.len()) else { return Ok(()) };
    if fed.halves.iter().any(|half| !half.whole) {
        return Ok(());
    }
    let old = world.pick(&fed.halves).device.clone();
    let size_bytes = Some(info.size_bytes.min(fed.size_bytes)).filter(|_| fed.halves.len() == 2);
    let options = ReplaceOptions { old, new: new.clone(), size_bytes, force: true };
    engine.replace(&record.name, options).await?;
    if fed.halves.len() == 2 {
        let catalog = engine.catalog();
        let successor = catalog.feds.iter().find(|fed| fed.has_half(new));
        assert_eq!(successor.map(|fed| fed.halves.len()), Some(2), "the mirror is lost");
        world.note("a mirror half replaced");
    }
    Ok(())
}
