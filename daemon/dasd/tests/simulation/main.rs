//! Power cuts, kills and write errors at random moments of random work on images.
//!
//! `VDM_SEED=N` replays one seed, and `VDM_SEEDS=N` runs that many of each kind.

mod damage;
mod images;
mod model;
mod offline;
mod races;
mod stack;
mod sweep;
mod world;

use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use images::{Machine, Volume};
use stack::Cache;
use vdm_io::{ByteOffset, Device, DeviceError, IoBuf};
use world::{Coverage, World};

fn seeds(usual: u64) -> Range<u64> {
    let number = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().expect("a number"));
    number("VDM_SEED").map_or(0..number("VDM_SEEDS").unwrap_or(usual), |seed| seed..seed + 1)
}

/// Other seeds give a plain file.
fn compressed_seeds(usual: u64) -> impl Iterator<Item = u64> {
    seeds(usual).filter(|seed| seed % 4 > 0)
}

async fn read_all(device: &dyn Device) -> Result<IoBuf, DeviceError> {
    device.read(ByteOffset(0), IoBuf::recycled(device.info().size_bytes as usize)).await
}

fn simulate(volume: Volume, is_cached: bool, usual_seeds: u64) {
    let coverage = Rc::<RefCell<Coverage>>::default();
    for seed in seeds(usual_seeds) {
        println!("VDM_SEED={seed}");
        let machine = Machine::new(seed, volume);
        let cache = if is_cached { Some(Cache::link(&machine)) } else { None };
        World { machine, cache, model: Rc::default(), coverage: coverage.clone() }.run();
    }
    let coverage = coverage.take();
    println!("{coverage:?}");
    let Coverage { cuts, rounds_after_collecting, rounds_with_sidecar, merges, discards } =
        coverage;
    let is_thorough =
        [cuts, rounds_after_collecting, merges, discards].iter().all(|&count| count > 0)
            && (rounds_with_sidecar > 0 || !volume.is_flat());
    assert!(is_thorough || seeds(usual_seeds) != (0..usual_seeds), "{coverage:?}");
}

#[test]
fn synced_tracks_survive_any_crash() {
    simulate(Volume::Small, false, 12);
}

#[test]
fn synced_tracks_survive_a_change_of_null_format() {
    simulate(Volume::LinuxTracks, false, 6);
}

#[test]
fn synced_blocks_survive_any_crash() {
    simulate(Volume::Linux, false, 12);
}

#[test]
fn synced_fba_sectors_survive_any_crash() {
    simulate(Volume::Fba, false, 12);
}

#[test]
fn flushed_blocks_survive_any_crash_under_the_cache() {
    simulate(Volume::Linux, true, 6);
}

#[test]
fn flushed_tracks_survive_any_crash_under_the_cache() {
    simulate(Volume::Small, true, 6);
}

#[test]
fn an_idle_image_is_durable_sets_no_timer_and_keeps_its_stamp() {
    for seed in seeds(8) {
        let machine = Machine::new(seed, Volume::Linux);
        let (sim, data) = (machine.sim.clone(), vec![7; 8192]);
        let life = async move {
            let device = machine.open().await.unwrap();
            let before = device.fingerprint().await.unwrap();
            device.write(ByteOffset(49152), IoBuf::copy_of(&data).share()).await.unwrap();
            machine.sim.runtime().sleep(Duration::from_secs(60)).await;
            assert!(!machine.sim.has_timers());
            machine.fs.cut_power();
            drop(device);

            let device = machine.open().await.unwrap();
            assert_eq!(read_all(&*device).await.unwrap()[49152..][..8192], data);
            device.shadow_add().await.unwrap();
            let after = device.fingerprint().await.unwrap();
            assert_eq!(after.identity, before.identity);
            assert_ne!(after.change_stamp, before.change_stamp);
            device.close().await.unwrap();
            machine.fs.cut_power();
            assert_eq!(machine.open().await.unwrap().fingerprint().await.unwrap(), after);
        };
        sim.run(life).unwrap();
    }
}
