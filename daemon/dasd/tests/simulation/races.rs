//! Orders of events that random work seldom brings about, with no crash.

use std::cell::Cell;
use std::time::Duration;

use futures_util::future::{join, join_all};
use vdm_io::{ByteOffset, Device, IoBuf};

use crate::images::{Machine, Volume, slot};
use crate::world::World;
use crate::{compressed_seeds, read_all};

async fn assert_current(world: &World, device: &dyn Device) {
    let found = read_all(device).await.unwrap();
    assert!(*found == *world.model.borrow().current, "wrong data");
}

#[test]
fn a_slow_reader_outlasts_the_commits_that_replace_its_table() {
    for seed in compressed_seeds(4) {
        let mut machine = Machine::new(seed, Volume::Small);
        (machine.options.tuning.cache_tracks, machine.options.tuning.cache_tables) = (1, 1);
        World::new(machine).finish(|world| async move {
            let (stack, is_writing) = (world.start().await?, Cell::new(true));
            // Reading under each table in turn evicts the other.
            let read = async |first: usize| {
                for track in [first, first + 250].into_iter().cycle() {
                    let (offset, buf) = (512 + track * 4096, IoBuf::recycled(4096));
                    let found = stack.device.read(ByteOffset(offset as u64), buf).await.unwrap();
                    assert!(*found == world.model.borrow().current[offset..][..4096]);
                    world.machine.sim.runtime().sleep(Duration::from_micros(500)).await;
                    if !is_writing.get() {
                        break;
                    }
                }
            };
            let write = async {
                for round in 0..100 {
                    world.write_track(&stack, round % 4, 0).await.unwrap();
                    world.sync(&stack).await.unwrap();
                }
                is_writing.set(false);
            };
            join(join_all([10, 14].map(&read)), write).await;
            assert_current(&world, &*stack.device).await;
            Ok(())
        });
    }
}

#[test]
fn a_track_that_changes_while_it_is_written_is_written_again() {
    World::new(Machine::new(1, Volume::Tiny)).finish(|world| async move {
        let stack = world.start().await?;
        for micros in (0..1000).step_by(50) {
            world.write_track(&stack, 1, 0).await?;
            let change = async {
                world.machine.sim.runtime().sleep(Duration::from_micros(micros)).await;
                world.write_track(&stack, 1, 0).await
            };
            let (synced, changed) = join(stack.device.sync(), change).await;
            synced.and(changed)?;
            assert_current(&world, &*stack.device).await;
        }
        Ok(())
    });
}

#[test]
fn bytes_past_the_end_marker_do_not_come_back_with_the_same_track() {
    let world = World::new(Machine::new(1, Volume::Tiny));
    world.finish(|world| async move {
        let (stack, mut slot) = (world.start().await?, slot(Volume::Tiny, 0, &[vec![1; 100]]));
        for tail in [7, 0] {
            slot[4000] = tail;
            world.write(&stack, 512, &slot).await?;
            world.sync(&stack).await?;
        }
        stack.close().await
    });
    world.restart();
}
