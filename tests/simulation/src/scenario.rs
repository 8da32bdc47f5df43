//! One seed, from blank disks to a drained BED.

use std::collections::BTreeMap;
use std::rc::Rc;

use futures_util::future::{join_all, join4};
use vdm_cache::Engine;
use vdm_io::ByteRange;
use vdm_io::sim::Stopped;
use vdm_protocol::attributes::CacheState;

use crate::plan::{Hazard, Plan};
use crate::world::World;
use crate::{administrator, archivist, clients, live, saboteur};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Report {
    /// Those that hit a running engine.
    pub power_cuts: u64,
    pub ios: u64,
    /// How often each kind of event happened.
    pub seen: BTreeMap<String, u64>,
}

impl Report {
    pub fn add(&mut self, other: Self) {
        self.power_cuts += other.power_cuts;
        self.ios += other.ios;
        for (event, count) in other.seen {
            *self.seen.entry(event).or_default() += count;
        }
    }
}

/// Names the seed if the run panics.
struct Culprit(Plan);

impl Drop for Culprit {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("a promise is broken in {:?}", self.0);
        }
    }
}

/// Plays the plan, and panics at the first broken promise.
pub fn run(plan: Plan) -> Report {
    let _culprit = Culprit(plan);
    play(plan)
}

/// The same, without naming the plan.
pub(crate) fn play(plan: Plan) -> Report {
    let (world, mut power_cuts) = (World::new(plan.seed, plan.hazard, plan.journals), 0);
    let (machine, sim) = (&world.machine, &world.machine.sim);
    let mut was_killed = false;
    for boot in 0..plan.boots {
        // What a kill left unsynced is at risk only until recovery has synced.
        let horizons: &[u64] =
            if was_killed { &[30, 60, 60] } else { &[60, 150, 150, 300, 300, 1000] };
        let cut = plan
            .second_cut
            .filter(|_| boot == 1)
            .unwrap_or_else(|| 1 + world.below(*world.pick(horizons)));
        if plan.hazard != Hazard::FedCorruption {
            sim.cut_after(Some(cut));
            world.may_aim_cuts.set(plan.second_cut.is_none());
            // A save is the moment at which an operation takes effect, and few random cuts fall near one.
            let aims = world.may_aim_cuts.get() && world.chance(0.25);
            machine.cut_after_save.set(if aims { 0.3 } else { 0.0 });
        }
        if plan.hazard == Hazard::Errors && world.chance(0.15) {
            saboteur::hide_a_disk(&world);
        } else if !world.troubled.get() {
            saboteur::hide_a_spare_copy(&world);
        }
        tracing::debug!("boot {boot}, to be cut at I/O {cut}");
        world.operation.set(Some("recovery"));
        let ended = sim.run(session(world.clone()));
        assert_ne!(
            ended,
            Err(Stopped::Stuck),
            "the engine hangs during {:?}",
            world.operation.get()
        );
        if ended.is_err() {
            world.note(&format!("cut during {}", world.operation.get().unwrap_or("I/O")));
            archivist::note_cut(&world);
        }
        was_killed = plan.second_cut.is_none() && world.chance(0.12);
        if was_killed {
            world.note("a kill");
            machine.kill();
        } else {
            power_cuts += u64::from(ended.is_err());
            machine.cut_power();
        }
        for subject in world.subjects.iter() {
            subject.ledger.borrow_mut().crash();
        }
        if plan.hazard != Hazard::BedCorruption {
            compare_dual_copies(&world);
        }
        saboteur::mend(&world);
        world.hung.take();
        // Silent damage stays until it is noticed.
        if plan.hazard == Hazard::Errors {
            world.troubled.set(false);
        }
        if !was_killed && plan.second_cut.is_none() {
            archivist::try_something_old(&world);
            archivist::exchange_halves(&world);
        }
    }
    machine.cut_after_save.set(0.0);
    assert_eq!(sim.run(drain_and_compare(world.clone())), Ok(()));
    machine.kill();
    for (name, disk) in machine.disks.borrow().iter() {
        for mishap in disk.fault_log.borrow().mishaps.iter() {
            world.note_on(name, &format!("{mishap:?}"));
        }
    }
    if world.subjects.iter().any(|subject| subject.ledger.borrow().saw_damage) {
        world.note("damage to a BED was read");
    }
    Report { power_cuts, ios: sim.ios(), seen: world.seen.take() }
}

/// Two whole copies may differ only where the catalog says so. Reads would seldom show it, since
/// they go to one copy and the difference is soon overwritten.
fn compare_dual_copies(world: &World) {
    let machine = &world.machine;
    // The volumes are too small to need larger regions.
    let region_bytes = machine.settings.borrow().tuning.intent_region_bytes;
    for volume in &machine.catalog.borrow().volumes {
        let Some(dual) =
            volume.dual.as_ref().filter(|dual| dual.copies.iter().all(|copy| copy.whole))
        else {
            continue;
        };
        let regions = (0..).zip(ByteRange { start: 0, end: volume.size_bytes }.split(region_bytes));
        for (_, range) in regions.filter(|(region, _)| !dual.unsettled.contains(region)) {
            let [first, second] =
                dual.copies.each_ref().map(|copy| machine.disk(&copy.device).peek(range));
            assert!(*first == *second, "the copies of {} differ in settled {range}", volume.bed);
        }
    }
}

async fn boot(world: &World) -> Rc<Engine> {
    let engine = world.machine.boot().await;
    live::finish_growing(world, &engine).await;
    for volume in engine.volumes() {
        let attributes = volume.attributes(false);
        assert!(
            attributes.state == CacheState::Up || world.troubled.get(),
            "{:?} after a boot: {}",
            attributes.state,
            attributes.state_reason
        );
        assert!(
            !attributes.state_reason.contains("behind the cache") || world.troubled.get(),
            "a false alarm: {}",
            attributes.state_reason
        );
        let feds = volume.fed_stats(false);
        for (topology, holds) in [
            (
                "a mirror",
                volume.children().iter().any(|child| {
                    child.copy_of.as_ref().is_some_and(|first| first.starts_with("fed"))
                }),
            ),
            ("a shared FED", feds.iter().any(|fed| fed.volumes.len() > 1)),
            ("several FEDs", feds.len() > 1),
            ("no FED", feds.is_empty()),
            ("dirty data", attributes.occupancy.dirty_buffers_count > 0),
            ("damage reported", attributes.state == CacheState::SealedCacheFailed),
        ] {
            if holds {
                world.note(&format!("booted with {topology}"));
            }
        }
    }
    if !world.troubled.get() {
        archivist::note_boot(world);
        saboteur::return_spare_copies(world, &engine).await;
    } else if world.hazard == Hazard::BedCorruption {
        saboteur::accept_changed_beds(world, &engine).await;
    }
    world.operation.set(None);
    engine
}

async fn read_everything(world: &World, engine: &Engine) {
    for subject in &world.subjects {
        let Some(volume) = subject.volume(engine) else { continue };
        for chunk in subject.whole.split(*world.pick(&[16 << 10, 1 << 20])) {
            clients::read(world, subject, &volume, chunk).await;
        }
    }
}

async fn session(world: Rc<World>) {
    let engine = boot(&world).await;
    if world.chance(0.3) {
        read_everything(&world, &engine).await;
    }
    let subjects = world
        .subjects
        .iter()
        .flat_map(|subject| std::iter::repeat_n(subject, 1 + world.below(4) as usize));
    let clients = join_all(subjects.map(|subject| clients::work(&world, &engine, subject, 30)));
    join4(
        clients,
        administrator::work(&world, &engine, world.below(5)),
        saboteur::work(&world, &engine),
        archivist::work(&world),
    )
    .await;

    world.operation.set(Some("shutdown"));
    let issued: Vec<_> =
        world.subjects.iter().map(|subject| subject.ledger.borrow_mut().tick()).collect();
    let durable = world.expect("the shutdown", engine.shutdown()).await.is_some();
    for (subject, issued) in world.subjects.iter().zip(issued) {
        subject.ledger.borrow_mut().end_flush(issued, durable);
    }
    // The engine's own background work may take a moment to let go of a device.
    world.machine.sim.runtime().sleep(std::time::Duration::from_secs(60)).await;
    assert_eq!(world.machine.locked(), [""; 0], "devices are still open after the shutdown");
}

/// What clients read through the cache must be what the BED holds once the cache is gone (P2).
async fn drain_and_compare(world: Rc<World>) {
    let engine = boot(&world).await;
    read_everything(&world, &engine).await;
    for subject in &world.subjects {
        let Some(record) = administrator::record_of(&engine, subject) else { continue };
        let drain = async {
            engine.recover(&record.name, false).await?;
            if record.cached { engine.extract(&record.name).await } else { Ok(()) }
        };
        if world.expect("the last drain", drain).await.is_some() {
            let copies = record.dual.iter().flat_map(|dual| &dual.copies).map(|copy| &copy.device);
            for bed in copies.chain([&record.bed]) {
                let ledger = &mut *subject.ledger.borrow_mut();
                let now = ledger.tick();
                ledger.check_read(now, subject.whole, &world.machine.disk(bed).peek(subject.whole));
            }
        }
    }
}
