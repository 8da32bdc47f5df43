//! One short life, stopped at each of its operations in turn. Random crashes seldom hit a window
//! that is a single operation wide.

use std::rc::Rc;

use vdm_io::DeviceError;

use crate::images::{Machine, Volume, slot};
use crate::seeds;
use crate::stack::Shadow;
use crate::world::World;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Ending {
    PowerCut,
    Kill,
    DiskErrors,
}

async fn script(world: World) -> Result<(), DeviceError> {
    let stack = world.start().await?;
    let write = async |track: usize, tail: u8| {
        let mut slot = slot(Volume::Tiny, track, &[world.machine.noise(1500)]);
        slot[4000] = tail;
        world.write(&stack, 512 + track * 4096, &slot).await
    };
    for tracks in [[1, 2], [1, 3]] {
        write(tracks[0], 0).await?;
        write(tracks[1], 0).await?;
        world.sync(&stack).await?;
    }
    for last in [Shadow::Merge, Shadow::Discard] {
        world.shadow(&stack, Shadow::Add).await?;
        write(2, 0).await?;
        if matches!(last, Shadow::Discard) {
            write(3, 7).await?;
        }
        world.shadow(&stack, last).await?;
    }
    stack.close().await
}

/// Whether the script was stopped before its end.
fn stop_at(seed: u64, io: u64, ending: Ending) -> bool {
    let machine = Machine::new(seed, Volume::Tiny);
    let sim = machine.sim.clone();
    // Otherwise every stop of one seed would lose the same subset.
    for _ in 0..io {
        sim.below(2);
    }
    match ending {
        Ending::DiskErrors => machine.fs.fail_writes(1.0, io),
        _ => sim.cut_after(Some(io)),
    }
    let world = World { machine, cache: None, model: Rc::default(), coverage: Rc::default() };
    let is_finished = sim.run(script(world.clone())) == Ok(Ok(()));
    world.crash(ending == Ending::PowerCut);
    world.check_files(is_finished);
    // What the first restart shows must outlast a power cut that follows at once.
    for _ in 0..2 {
        let restart = world.clone();
        sim.run(async move { restart.start().await.map(drop) }).unwrap().unwrap();
        world.crash(true);
        world.check_files(false);
    }
    !is_finished
}

#[test]
fn a_life_can_end_at_any_operation() {
    for seed in seeds(2) {
        for ending in [Ending::PowerCut, Ending::Kill, Ending::DiskErrors] {
            println!("VDM_SEED={seed}, {ending:?}");
            let stops = (1..).take_while(|&io| stop_at(seed, io, ending)).count();
            assert!(stops > 50, "the script made only {stops} operations");
        }
    }
}
