//! The administrator's operations that keep the cache warm.

use vdm_cache::{CacheError, Engine, VolumeRecord};
use vdm_io::{ByteOffset, Device};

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
