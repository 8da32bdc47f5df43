//! Orders of events that random work seldom brings about, with no crash.

use std::time::Duration;

use futures_util::future::join;

use crate::images::{Machine, Volume, slot};
use crate::read_all;
use crate::world::World;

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
            let found = read_all(&*stack.device).await?;
            assert!(*found == *world.model.borrow().current, "the change was lost");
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

#[test]
fn a_failed_sync_is_not_retried_into_success() {
    for failing_io in 0..20 {
        World::new(Machine::new(1, Volume::Tiny)).finish(|world| async move {
            let stack = world.start().await?;
            world.write_track(&stack, 1, 0).await?;
            world.machine.fs.fail_writes(1.0, failing_io);
            let first = stack.device.sync().await;
            world.machine.fs.fail_writes(0.0, 0);
            assert_eq!(stack.device.sync().await, first);
            assert!(first.is_err() || failing_io > 0);
            Ok(())
        });
    }
}
