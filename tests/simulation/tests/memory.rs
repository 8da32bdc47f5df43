//! P9, by counting what the engine allocates. Alone in its program, since the count is global.

use std::alloc::System;

use stats_alloc::{INSTRUMENTED_SYSTEM, Region, StatsAlloc};
use vdm_cache::{CreateOptions, LinkOptions, Tuning};
use vdm_io::sim::DiskModel;
use vdm_io::{ByteOffset, Device, IoBuf};
use vdm_simulation::Machine;

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

/// Bytes held by an engine with a FED of this size, and its buffers. The engine allocates for every
/// buffer at the start, so they need not be filled.
fn footprint(fed_bytes: u64) -> (u64, u64) {
    let region = Region::new(ALLOCATOR);
    let machine = Machine::new(1, Tuning::default());
    machine.add_disk("bed", DiskModel::plain(1 << 40));
    machine.add_disk("fed", DiskModel::plain(fed_bytes));
    let booting = machine.clone();
    let start = async move {
        let (engine, name) = (booting.boot().await, "disk".parse().unwrap());
        engine.create(Clone::clone(&name), "bed".into(), CreateOptions::default()).await.unwrap();
        engine
            .link(&name, LinkOptions { fed: "fed".into(), ..LinkOptions::default() })
            .await
            .unwrap();
        let volume = engine.volume(&name).unwrap();
        for block in 0..100 {
            volume.write(ByteOffset(block << 20), IoBuf::zeroed(4096).share()).await.unwrap();
        }
        engine.flush(&name).await.unwrap();
        volume.attributes(false).occupancy.total_buffers_count
    };
    let buffers = machine.sim.run(start).unwrap();
    let change = region.change();
    machine.kill();
    ((change.bytes_allocated - change.bytes_deallocated) as u64, buffers)
}

#[test]
fn a_buffer_costs_at_most_40_bytes() {
    // The first run fills the pool of I/O buffers, which is not a cost of the later ones.
    let [_, small, large] = [4 << 30, 4 << 30, 40 << 30].map(footprint);
    let bytes_per_buffer = (large.0 - small.0) as f64 / (large.1 - small.1) as f64;
    assert!((20.0..=40.0).contains(&bytes_per_buffer), "{bytes_per_buffer}");
}
