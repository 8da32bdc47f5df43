//! Images with random damage: never a panic, never a change to a refused file, and a repair that
//! reports success leaves a sound one.

use vdm_dasd::fs::FileSystem;
use vdm_dasd::tools::{self, CheckLevel};
use vdm_io::{ByteOffset, Device, IoBuf};

use crate::images::{Machine, Volume, slot};
use crate::{read_all, seeds};

/// Some stored tracks, some holes, and in the tracks view a sidecar.
async fn fill(machine: &Machine) {
    let (device, volume) = (machine.open().await.unwrap(), machine.volume);
    for track in [3, 4, 5, 7, 3, 8] {
        let (offset, data) = match (volume.is_flat(), track) {
            (true, ..8) => {
                (512 + track * volume.track_bytes(), slot(volume, track, &[machine.data(900)]))
            }
            _ => (track * 61440, machine.data(1024)),
        };
        device.write(ByteOffset(offset as u64), IoBuf::copy_of(&data).share()).await.unwrap();
        device.sync().await.unwrap();
    }
    device.close().await.unwrap();
}

fn mutate(machine: &Machine, file: &mut Vec<u8>) {
    let below = |limit: usize| machine.sim.below(limit as u64) as usize;
    for _ in 0..=below(3) {
        let anywhere = below(file.len());
        // Most of a table is zeroes, and most of an image is only data.
        let in_use = (anywhere..file.len()).find(|&at| file[at] != 0).unwrap_or(anywhere);
        let places = [below(32), 512 + below(80), 1024 + below(16), anywhere, in_use, in_use];
        let at = places[below(places.len())].min(file.len() - 1);
        let run = at..file.len().min(at + 1 + below(8));
        match below(8) {
            0 => file.truncate(at + 1),
            1 => file[run].fill(0),
            2 => file[run].fill(0xff),
            _ => file[at] ^= 1 << below(8),
        }
    }
}

async fn exercise(machine: &Machine) {
    let (host, options) = (machine.host(), || machine.options.clone());
    let check = |repair| tools::check(&host, options(), CheckLevel::Contents, repair, &|_, _| ());
    let before = machine.fs.get("base");
    let _ = tools::info(&host, options()).await.map(|info| info.to_string());
    let is_sound = check(false).await.is_ok_and(|report| report.sound);
    match machine.open().await {
        Ok(device) => {
            if device.info().size_bytes < 4 << 20 {
                let read = read_all(&*device).await;
                assert!(read.is_ok() || !is_sound || machine.volume == Volume::Linux, "{read:?}");
            }
            let _ = device.write(ByteOffset(0), IoBuf::zeroed(1024).share()).await;
            let _ = device.close().await;
        }
        Err(_) => assert!(machine.fs.get("base") == before, "a refused file was changed"),
    }
    if check(true).await.is_ok_and(|report| report.sound) {
        let report = check(false).await.unwrap();
        assert!(report.sound, "{report}");
    }
}

#[test]
fn damaged_files_are_handled() {
    for seed in seeds(12) {
        println!("VDM_SEED={seed}");
        let volume = [Volume::Small, Volume::Linux, Volume::Fba][seed as usize % 3];
        let machine = Machine::new(seed, volume);
        let sim = machine.sim.clone();
        let life = async move {
            fill(&machine).await;
            let fs = &machine.fs;
            let names = ["base", "base.vdm-sidecar"].into_iter();
            let sound: Vec<_> = names.filter_map(|name| Some((name, fs.get(name)?))).collect();
            for _ in 0..30 {
                for name in fs.names() {
                    fs.remove(&name).await.unwrap();
                }
                let victim = machine.sim.below(sound.len() as u64) as usize;
                for (index, (name, mut file)) in sound.iter().cloned().enumerate() {
                    if index == victim {
                        mutate(&machine, &mut file);
                    }
                    fs.put(name, file);
                }
                exercise(&machine).await;
            }
        };
        sim.run(life).unwrap();
    }
}
