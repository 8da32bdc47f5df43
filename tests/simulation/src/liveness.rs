//! That service goes on beside a device that hangs, and resumes by itself after any fault (P11).

use std::time::Duration;

use vdm_cache::{Engine, Volume};
use vdm_io::sim::Faults;
use vdm_protocol::attributes::CacheState;

use crate::world::{Subject, World};

/// Far above what a request takes on sound devices, and below the shortest hang.
const REQUEST_TIME_MAX: Duration = Duration::from_secs(2);
const RESUMPTION_TIME_MAX: Duration = Duration::from_secs(30);

/// Has one device answer nothing, for less or more than its deadline.
pub async fn hang_a_device(world: &World, engine: &Engine) {
    let name = if world.chance(0.6) {
        world.pick(&world.subjects).pick_disk(world)
    } else {
        world.pick(&world.pick(&world.feds).disks)
    };
    let disk = world.machine.disk(name);
    world.begin_trouble();
    world.note_on(name, "hangs");
    world.hung.replace(Some(name.clone()));
    disk.faults.set(Faults { hangs: true, ..Faults::default() });
    let seconds = *world.pick(&[3, 8, 20]);
    world.machine.sim.runtime().sleep(Duration::from_secs(seconds)).await;
    disk.faults.take();
    expect_resumption(world, engine).await;
}

/// Runs a request, which must not wait for another volume's BED.
pub async fn timed<T>(world: &World, subject: &Subject, request: impl Future<Output = T>) -> T {
    let runtime = world.machine.sim.runtime();
    let began = runtime.now();
    let output = request.await;
    let is_anothers = |hung: &String| {
        !subject.beds.contains(hung) && world.subjects.iter().any(|other| other.beds.contains(hung))
    };
    if let Some(hung) = world.hung.borrow().as_ref().filter(|hung| is_anothers(hung)) {
        let took = runtime.now() - began;
        assert!(
            took < REQUEST_TIME_MAX,
            "a request for {} took {took:?} while {hung} hung",
            subject.beds[0]
        );
        world.note("a request beside a BED that hangs");
    }
    output
}

/// Why a volume is not back, unless it is or has to wait for an administrator.
fn hindrance(volume: &Volume) -> Option<String> {
    let attributes = volume.attributes(false);
    let reason = attributes.state_reason;
    let is_back = attributes.state == CacheState::Up && attributes.device_waits.is_empty();
    // A BED that grew while the volume was down could have been written too, and needs `grow`.
    let decisions = ["may be lost", "without some writes", "was resized"];
    let needs_a_person = decisions.iter().any(|decision| reason.contains(decision));
    (!is_back && !needs_a_person).then(|| format!("{:?}: {reason}", attributes.state))
}

/// The faults have stopped, so every volume that lost nothing must come up with all its devices.
pub async fn expect_resumption(world: &World, engine: &Engine) {
    let runtime = world.machine.sim.runtime();
    let (began, mut wait) = (runtime.now(), Duration::from_millis(1));
    while let Some(hindrance) = engine.volumes().iter().find_map(|volume| hindrance(volume)) {
        assert!(
            runtime.now() - began < RESUMPTION_TIME_MAX,
            "a volume does not resume: {hindrance}"
        );
        runtime.sleep(wait).await;
        wait = Duration::from_secs(1).min(2 * wait);
        world.note("waiting for a volume to resume");
    }
}
