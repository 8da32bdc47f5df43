//! Work on whole files, with the power cut at each of its operations in turn.

use vdm_dasd::tools::{self, CheckLevel, Target};
use vdm_dasd::{ByteOrder, Format, ImageError, Method, Options};
use vdm_io::sim::Stopped;
use vdm_io::{ByteOffset, Device, IoBuf};

use crate::images::{Machine, Volume, slot};
use crate::stack::Shadow;
use crate::world::{World, at_each_operation};
use crate::{compressed_seeds, read_all};

/// A closed volume with holes and a sidecar.
fn used_volume(seed: u64) -> World {
    let world = World::new(Machine::new(seed, Volume::Tiny));
    world.finish(|world| async move {
        let stack = world.start().await?;
        for (track, tail) in [(1, 0), (2, 7), (1, 0)] {
            world.write_track(&stack, track, tail).await?;
            world.sync(&stack).await?;
        }
        stack.close().await
    });
    world
}

/// Cuts the power at operation `io` of `work`, or after it. Returns whether it finished.
fn cut<T: 'static>(
    world: &World,
    io: u64,
    work: impl Future<Output = Result<T, ImageError>> + 'static,
) -> bool {
    world.machine.shuffle(io);
    world.machine.sim.cut_after(Some(io));
    let outcome = world.machine.sim.run(work);
    world.crash(true);
    match outcome {
        Ok(result) => result.map(|_| true).unwrap(),
        Err(Stopped::Cut) => false,
        Err(Stopped::Stuck) => panic!("stuck"),
    }
}

#[test]
fn a_converted_file_is_complete_once_it_has_its_name() {
    for (seed, format) in compressed_seeds(3).zip([Format::Cckd, Format::Ckd].into_iter().cycle()) {
        at_each_operation(|io| {
            let world = used_volume(seed);
            let (host, options) = (world.machine.host(), world.machine.options.clone());
            let (path, method, order) = ("copy".into(), Method::Zlib, ByteOrder::Little);
            let target = Target { path, format, method, level: None, order, part_bytes_max: None };
            let convert = async move { tools::convert(&host, options, &target, &|_, _| ()).await };
            let is_finished = cut(&world, io, convert);
            if is_finished || world.machine.fs.get("copy").is_some() {
                let mut copy = world.clone();
                copy.machine.options = Options::new("copy");
                copy.check_files(true);
                copy.restart();
            }
            is_finished
        });
    }
}

#[test]
fn compacting_keeps_the_volume() {
    for seed in compressed_seeds(4) {
        at_each_operation(|io| {
            let world = used_volume(seed);
            let host = world.machine.host();
            let compact = async move { tools::compact(&host, "base".as_ref(), &|_, _| ()).await };
            let is_finished = cut(&world, io, compact);
            world.check_files(true);
            world.restart();
            is_finished
        });
    }
}

#[test]
fn repair_changes_a_plain_file_only_once_the_damaged_slots_are_kept() {
    let slot = 512 + 4096..512 + 2 * 4096;
    at_each_operation(|io| {
        let world = used_volume(0);
        let Machine { fs, sim, options, .. } = world.machine.clone();
        let mut damaged = fs.get("base").unwrap();
        damaged[slot.start + 2] = 9;
        fs.put("base", damaged.clone());
        let host = world.machine.host();
        let repair = async move {
            tools::check(&host, options, CheckLevel::Contents, true, &|_, _| ()).await
        };
        let is_finished = cut(&world, io, repair);
        let machine = world.machine.clone();
        let found = sim.run(async move { read_all(&*machine.open().await.unwrap()).await });
        let is_changed = found.unwrap().unwrap()[slot.clone()] != damaged[slot.clone()];
        assert!(is_changed || !is_finished);
        assert!(!is_changed || fs.get("base.damaged").unwrap() == damaged[slot.clone()]);
        is_finished
    });
}

/// A volume with a shadow, whose writes began to fail at `failing_io` of a flush and a merge. The
/// kernel may now show what it will never write. `None` if nothing failed.
fn failed_volume(failing_io: u64, shuffle: u64) -> Option<World> {
    let world = World::new(Machine::new(1, Volume::Tiny));
    world.machine.shuffle(shuffle);
    let life = |world: World| async move {
        let stack = world.start().await?;
        world.shadow(&stack, Shadow::Add).await?;
        // This track keeps the sector that the first-level table ends in from being written again.
        world.write_track(&stack, 0, 0).await?;
        world.write_track(&stack, 1, 0).await?;
        world.sync(&stack).await?;
        world.machine.fs.fail_writes(1.0, failing_io);
        world.write_track(&stack, 1, 0).await?;
        world.sync(&stack).await?;
        world.shadow(&stack, Shadow::Merge).await
    };
    world.machine.sim.run(life(world.clone())).unwrap().err()?;
    world.crash(false);
    Some(world)
}

/// Runs `work` after each such failure, and cuts the power at each of its operations.
fn after_each_failure<F: Future<Output = Result<(), ImageError>> + 'static>(
    work: fn(Machine) -> F,
    check: fn(&World),
) {
    at_each_operation(|failing_io| {
        for io in 1.. {
            let Some(world) = failed_volume(failing_io, io) else { return true };
            let is_finished = cut(&world, io, work(world.machine.clone()));
            world.check_files(false);
            check(&world);
            if is_finished {
                break;
            }
        }
        false
    });
}

#[test]
fn a_merge_can_follow_a_failed_sync() {
    let merge = |machine: Machine| async move {
        tools::merge(&machine.host(), machine.options.clone(), true, &|_, _| ()).await.map(drop)
    };
    after_each_failure(merge, |world| {
        // This merge does not vouch for writes that were never flushed.
        if world.machine.fs.get("shadow_1").is_none() {
            world.model.borrow_mut().snapshots.clear();
        }
        world.restart();
    });
}

/// After a failed merge the file below is no snapshot any more, but it must stay a valid image.
#[test]
fn a_discard_can_follow_a_failed_sync() {
    let discard = |machine: Machine| async move {
        let device = machine.open().await?;
        device.shadow_discard().await.unwrap();
        let track = IoBuf::copy_of(&slot(Volume::Tiny, 0, &[machine.noise(1500)]));
        device.write(ByteOffset(512), track.share()).await.unwrap();
        device.sync().await.unwrap();
        Ok(())
    };
    after_each_failure(discard, |_| ());
}
