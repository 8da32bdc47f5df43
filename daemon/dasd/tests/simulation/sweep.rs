//! Short lives, each stopped at every one of its operations in turn. Random crashes seldom hit a
//! window that is a single operation wide.

use vdm_io::DeviceError;

use crate::images::{Machine, Volume, slot};
use crate::stack::Shadow;
use crate::world::{World, at_each_operation};
use crate::{compressed_seeds, seeds};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Ending {
    PowerCut,
    Kill,
    DiskErrors,
}

type Outcome = Result<(), DeviceError>;

/// Runs `script` up to each operation in turn, and hands what it left to `afterwards`.
fn sweep<F: Future<Output = Outcome> + 'static>(
    (seed, volume): (u64, Volume),
    script: fn(World) -> F,
    ending: Ending,
    afterwards: fn(&World),
) {
    println!("VDM_SEED={seed}, {ending:?}");
    at_each_operation(|io| {
        let world = World::new(Machine::new(seed, volume));
        let Machine { sim, fs, .. } = &world.machine;
        world.machine.shuffle(io);
        match ending {
            Ending::DiskErrors => fs.fail_writes(1.0, io),
            _ => sim.cut_after(Some(io)),
        }
        let is_finished = sim.run(script(world.clone())) == Ok(Ok(()));
        world.crash(ending == Ending::PowerCut);
        world.check_files(is_finished);
        afterwards(&world);
        // What that showed must outlast a power cut that follows at once.
        world.crash(true);
        world.check_files(false);
        world.restart();
        is_finished
    });
}

async fn use_shadows(world: World) -> Outcome {
    let stack = world.start().await?;
    let write = async |track, tail| world.write_track(&stack, track, tail).await;
    for tracks in [[1, 2], [1, 3]] {
        write(tracks[0], 0).await?;
        write(tracks[1], 0).await?;
        world.sync(&stack).await?;
    }
    write(4, 0).await?;
    for last in [Shadow::Merge, Shadow::Discard] {
        world.shadow(&stack, Shadow::Add).await?;
        write(2, 0).await?;
        if matches!(last, Shadow::Discard) {
            write(3, 7).await?;
            world.sync(&stack).await?;
        }
        world.shadow(&stack, last).await?;
    }
    stack.close().await
}

#[test]
fn a_life_can_end_at_any_operation() {
    let add_a_shadow = |world: &World| {
        world.finish(|world| async move {
            let stack = world.start().await?;
            let files = stack.image.shadow_list().files;
            // Hercules would not see it.
            assert!(files.len() > 1 || files[0].sidecar_tracks == 0, "a redo record is left");
            world.shadow(&stack, Shadow::Add).await?;
            world.write_track(&stack, 5, 7).await?;
            world.sync(&stack).await
        })
    };
    for seed in seeds(2) {
        sweep((seed, Volume::Tiny), use_shadows, Ending::PowerCut, add_a_shadow);
        sweep((seed, Volume::Tiny), use_shadows, Ending::Kill, World::restart);
        sweep((seed, Volume::Tiny), use_shadows, Ending::DiskErrors, World::restart);
    }
}

#[test]
fn nothing_is_built_on_what_a_failed_sync_forgot() {
    async fn write_to_both_files(world: World) -> Outcome {
        let stack = world.start().await?;
        world.write_track(&stack, 1, 7).await?;
        world.sync(&stack).await
    }
    let script = |world: World| async move {
        let stack = world.start().await?;
        for _ in 0..2 {
            world.write_track(&stack, 1, 7).await?;
            stack.settle().await?;
        }
        stack.close().await
    };
    // Each seed decides anew what is forgotten.
    for seed in compressed_seeds(6) {
        sweep((seed, Volume::Tiny), script, Ending::DiskErrors, |world| {
            world.finish(write_to_both_files)
        });
    }
}

#[test]
fn a_plain_fba_label_can_be_overwritten() {
    let script = |world: World| async move {
        let stack = world.start().await?;
        world.write(&stack, 0, &world.machine.noise(4096)).await?;
        stack.close().await
    };
    for seed in [0, 4] {
        for ending in [Ending::PowerCut, Ending::Kill] {
            sweep((seed, Volume::Fba), script, ending, World::restart);
        }
    }
}

#[test]
fn the_null_format_can_change_over_an_overlay() {
    let script = |world: World| async move {
        let (stack, volume) = (world.start().await?, Volume::LinuxTracks);
        let offset = |track| 512 + track * volume.track_bytes();
        world.write(&stack, offset(3) - 512, &[7; 512]).await?;
        world.shadow(&stack, Shadow::Add).await?;
        world.write(&stack, offset(5), &slot(volume, 5, &[vec![]])).await?;
        stack.close().await
    };
    sweep((0, Volume::LinuxTracks), script, Ending::PowerCut, |_| ());
}
