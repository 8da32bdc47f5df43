//! An administrator who changes topology and policy under the clients' feet.

use futures_util::future::join_all;
use vdm_cache::{
    BedContents, CacheError, CreateOptions, Engine, JournalOptions, LinkOptions, VolumeRecord,
};
use vdm_io::Device;
use vdm_protocol::name::VolumeName;
use vdm_protocol::policy::{Flusher, MetadataRange, Policy, ReadAhead, Replacement, RunType};

use crate::live;
use crate::world::{FedPair, Subject, World};

pub const OPERATIONS: [&str; 21] = [
    "create", "link", "mirror", "unmirror", "unlink", "modify", "flush", "extract", "insert",
    "rename", "remove", "recover", "move", "snapshot", "dual", "undual", "grow", "freeze", "warm",
    "unpin", "replace",
];

pub async fn work(world: &World, engine: &Engine, operations: u64) {
    for subject in &world.subjects {
        // Most of the time there should be something to test.
        for operation in ["create", "insert", "link"] {
            if record_of(engine, subject).is_none_or(|record| record.links.is_empty()) {
                perform(world, engine, subject, operation).await;
            }
        }
        if subject.journal.is_some() && world.chance(0.7) {
            perform(world, engine, subject, "journal").await;
        }
    }
    for _ in 0..operations {
        world.machine.pause(8000).await;
        let favourites = [
            "modify", "modify", "link", "link", "mirror", "mirror", "mirror", "unmirror", "replace",
        ];
        let operation =
            *if world.chance(0.3) { world.pick(&favourites) } else { world.pick(&OPERATIONS) };
        perform(world, engine, world.pick(&world.subjects), operation).await;
    }
}

pub fn record_of(engine: &Engine, subject: &Subject) -> Option<VolumeRecord> {
    engine.catalog().volumes.into_iter().find(|record| subject.beds.contains(&record.bed))
}

async fn perform(world: &World, engine: &Engine, subject: &Subject, operation: &'static str) {
    tracing::debug!("{}: {operation} begins", subject.beds[0]);
    world.operation.set(Some(operation));
    world.expect(operation, attempt(world, engine, subject, operation)).await;
    world.operation.set(None);
    tracing::debug!("{}: {operation} ends", subject.beds[0]);
}

fn new_name(world: &World) -> VolumeName {
    format!("v{}", world.below(u64::MAX)).parse().expect("a valid name")
}

/// Does nothing if the operation makes no sense in the present state.
async fn attempt(
    world: &World,
    engine: &Engine,
    subject: &Subject,
    operation: &str,
) -> Result<(), CacheError> {
    let Some(record) = record_of(engine, subject) else {
        return match operation {
            "create" => {
                engine
                    .create(
                        new_name(world),
                        subject.beds[0].clone(),
                        CreateOptions { cached: world.chance(0.8), read_only: false },
                    )
                    .await
            }
            _ => Ok(()),
        };
    };
    let (name, pair, catalog) = (&record.name, world.pick(&world.feds), engine.catalog());
    let fed = catalog.feds.iter().find(|fed| pair.disks.iter().any(|disk| fed.has_half(disk)));
    let linked = fed.filter(|fed| record.links.iter().any(|link| link.fed == fed.id));
    // Either disk of the pair may be the one that is left of a mirror.
    let first = usize::from(fed.is_some_and(|fed| !fed.has_half(&pair.disks[0])));
    // A replacement may have left the pair's other disk in another FED, or be about to take it.
    let is_pair_split = catalog.feds.iter().any(|other| other.has_half(&pair.disks[1 - first]));
    let is_mirror_owed = catalog.feds.iter().any(|fed| fed.owed_mirror.is_some());
    let can_mirror = !world.machine.disk(&pair.disks[0]).info().volatile && !is_pair_split;
    match (operation, linked) {
        ("link" | "mirror" | "replace", _) if is_mirror_owed => Ok(()),
        ("link", None) if record.cached => {
            link(engine, name, pair, first, fed.is_none() && can_mirror && world.chance(0.3)).await
        }
        ("mirror", Some(fed)) if can_mirror && fed.halves.len() == 1 => {
            link(engine, name, pair, first, true).await
        }
        ("unmirror", Some(fed)) if fed.halves.len() == 2 => {
            let kept = world.below(2) as usize;
            if !fed.halves[kept].whole {
                return Ok(());
            }
            // It takes so few I/Os that a random cut would hardly ever hit it.
            if world.may_aim_cuts.get() && world.chance(0.3) {
                world.machine.sim.cut_after(Some(1 + world.below(3)));
            }
            engine.unmirror(name, &fed.halves[1 - kept].device).await
        }
        ("unlink", Some(fed)) => engine.unlink(name, fed.name(), false).await.map(drop),
        ("modify", Some(fed)) if world.chance(0.1) => {
            engine.set_fed_runtype(fed.name(), runtype(world)).await
        }
        ("modify", _) => {
            let mut policy = policy(world, subject);
            policy.cache_only_meta_data &= subject.journal.is_none();
            engine.modify(name, policy).await
        }
        ("journal", _) => {
            let device = subject.journal.clone().expect("the world has journals");
            let lag_seconds = Some(*world.pick(&[1, 30]));
            // A volume that is removed leaves its journal as it is.
            let options = JournalOptions { device, size_bytes: None, lag_seconds, force: true };
            engine.journal_start(name, options).await
        }
        // A volume cannot be dual-logged beside a journal.
        ("dual", _) if record.journal.is_some() => engine.journal_stop(name, false).await,
        ("flush", _) => engine.flush(name).await,
        ("extract", _) if record.cached => engine.extract(name).await,
        ("insert", _) if !record.cached => engine.insert(name).await,
        ("rename", _) => engine.rename(name, new_name(world)).await,
        ("recover", _) => engine.recover(name, false).await,
        ("grow", _) => live::grow(world, engine, subject, &record).await,
        ("freeze", _) => live::freeze(world, engine, subject, &record).await,
        ("warm", _) => live::warm(world, engine, subject, &record).await,
        ("unpin", _) => engine.unpin(name, &live::some_ranges(world, subject)).await.map(drop),
        ("replace", _) => live::replace(world, engine, &record).await,
        ("snapshot", _) => {
            engine
                .volume(name)?
                .with_still_bed(
                    async |bed| bed.sync().await,
                    *world.pick(&[BedContents::Kept, BedContents::Replaced]),
                )
                .await
        }
        ("dual", _)
            if subject.journal.is_none()
                && record.dual.is_none()
                && record.bed == subject.beds[0] =>
        {
            engine.dual_start(name, subject.beds[1].clone(), true).await
        }
        ("undual", _) if record.dual.is_some() => {
            engine.dual_stop(name, world.chance(0.3).then_some(&subject.beds[1])).await
        }
        // Removing a volume also removes its duty to report lost writes.
        ("remove", _)
            if record.dual.is_none() && record.bed == subject.beds[0] && !world.troubled.get() =>
        {
            let _alone = subject.gate.acquire(u64::MAX).await;
            let issued = subject.ledger.borrow_mut().tick();
            let removed = engine.remove(name, false).await;
            if engine.volume(name).is_err() {
                subject.ledger.borrow_mut().end_flush(issued, removed.is_ok());
            }
            removed.map(drop)
        }
        ("move", _) => {
            let _alone =
                join_all(world.subjects.iter().map(|subject| subject.gate.acquire(u64::MAX))).await;
            world.machine.moving.set(true);
            let moved = match engine.release(name).await {
                Ok(group) => {
                    engine.adopt(group).await;
                    Ok(())
                }
                // The engine may be swapping a volume in or out.
                Err(CacheError::Refused(_)) => Ok(()),
                Err(error) => Err(error),
            };
            world.machine.moving.set(false);
            moved
        }
        _ => Ok(()),
    }
}

async fn link(
    engine: &Engine,
    name: &VolumeName,
    pair: &FedPair,
    first: usize,
    mirrored: bool,
) -> Result<(), CacheError> {
    // A FED that took another's place has that one's block size.
    let is_new = engine.catalog().feds.iter().all(|fed| !fed.has_half(&pair.disks[first]));
    // An interrupted unlink leaves old buffers behind, which only force overwrites.
    let options = LinkOptions {
        fed: pair.disks[first].clone(),
        size_bytes: None,
        block_bytes: is_new.then_some(pair.block_bytes),
        mirror: mirrored.then(|| pair.disks[1 - first].clone()),
        force: true,
    };
    engine.link(name, options).await
}

fn runtype(world: &World) -> RunType {
    if world.chance(0.9) { RunType::Real } else { *world.pick(&[RunType::Stat, RunType::None]) }
}

fn policy(world: &World, subject: &Subject) -> Policy {
    let high_percentage = *world.pick(&[100, 100, 100, 50, 10]);
    let metadata = MetadataRange {
        offset_bytes: world.below(subject.whole.end / 2),
        length_bytes: world.below(subject.whole.end),
    };
    Policy {
        cache_reads: world.chance(0.85),
        cache_writes: world.chance(0.85),
        cache_only_meta_data: world.chance(0.1),
        async_flush_on_first_write: world.chance(0.15),
        async_flush_on_all_writes: world.chance(0.15),
        disable_dma_to_vme: world.chance(0.2),
        write_through: world.chance(0.15),
        swap: world.chance(0.2),
        read_retention: world.below(4) as u32,
        write_retention: world.below(4) as u32,
        search_percentage: *world.pick(&[0, 10, 100]),
        flusher_type: *world.pick(&[Flusher::Cycle, Flusher::Cycle, Flusher::None]),
        replacement: *world.pick(&[Replacement::Adaptive, Replacement::Classic]),
        sequential_cutoff_bytes: *world.pick(&[0, 512, 16 << 10]),
        dirty_max_percentage: *world.pick(&[0, 20, 75, 75, 100, 100]),
        write_back_delay_seconds: *world.pick(&[0, 1, 3, 30]),
        write_back_rate_bytes: *world.pick(&[0, 0, 16 << 10]),
        runtype: runtype(world),
        low_percentage: *world.pick(&[0, 0, high_percentage / 2, high_percentage]),
        high_percentage,
        stat_fed_bytes: 0,
        read_ahead: *world.pick(&[
            ReadAhead::Auto,
            ReadAhead::Auto,
            ReadAhead::Auto,
            ReadAhead::Off,
        ]),
        metadata_ranges: vec![metadata],
    }
}
