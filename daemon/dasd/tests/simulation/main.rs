//! Power cuts, kills and write errors at random moments of random work on images.
//!
//! `VDM_SEED=N` replays one seed, and `VDM_SEEDS=N` runs that many of each kind.

mod images;
mod model;
mod mutations;

use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::{join, join_all};
use images::{Machine, Volume, slot};
use model::Model;
use vdm_dasd::tools::{self, CheckLevel};
use vdm_dasd::{DasdDevice, Status};
use vdm_io::sim::Stopped;
use vdm_io::{ByteOffset, ByteRange, Device, DeviceError, IoBuf, ZeroMode};

const LIVES: usize = 6;
const ROUNDS: usize = 20;

/// How often the runs reached what they are meant to test.
#[derive(Debug, Default)]
struct Coverage {
    cuts: u64,
    rounds_after_collecting: u64,
    rounds_with_sidecar: u64,
    merges: u64,
    discards: u64,
}

#[derive(Clone)]
struct World {
    machine: Machine,
    model: Rc<RefCell<Model>>,
    coverage: Rc<RefCell<Coverage>>,
}

fn seeds(usual: u64) -> Range<u64> {
    let number = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().expect("a number"));
    number("VDM_SEED").map_or(0..number("VDM_SEEDS").unwrap_or(usual), |seed| seed..seed + 1)
}

async fn read_all(device: &dyn Device) -> Result<IoBuf, DeviceError> {
    device.read(ByteOffset(0), IoBuf::recycled(device.info().size_bytes as usize)).await
}

impl World {
    fn below(&self, limit: usize) -> usize {
        self.machine.sim.below(limit as u64) as usize
    }

    /// A track as a program would write it: empty, with records, or with bytes past its end.
    fn track(&self, track: usize) -> Vec<u8> {
        let (machine, volume) = (&self.machine, self.machine.volume);
        let room = volume.track_bytes() - 600;
        let records = match self.below(8) {
            0 => vec![],
            1 => vec![vec![]],
            _ => vec![machine.data(room / 2), machine.data(1 + self.below(room / 2))],
        };
        let mut slot = slot(volume, track, &records);
        if self.below(6) == 0 {
            slot[room + 100] = 1 + self.below(255) as u8;
        }
        slot
    }

    fn random_write(&self, size: usize) -> (usize, Vec<u8>) {
        let (volume, track_bytes) = (self.machine.volume, self.machine.volume.track_bytes());
        if volume.is_flat() && self.below(4) > 0 {
            let tracks = size / track_bytes;
            let first = self.below(tracks);
            let last = (first + self.below(100_000 / track_bytes + 1)).min(tracks - 1);
            let slots: Vec<_> = (first..=last).map(|track| self.track(track)).collect();
            return (512 + first * track_bytes, slots.concat());
        }
        let offset = if self.below(20) == 0 { 0 } else { self.below(size / 512) * 512 };
        let bytes = (1 + self.below(3 * track_bytes / 512)) * 512;
        (offset, self.machine.data(bytes.min(size - offset)))
    }

    /// Writes and reads that do not overlap, all at once, and perhaps a sync of the earlier ones.
    async fn round(&self, device: &DasdDevice) -> Result<(), DeviceError> {
        let mut steps: Vec<(ByteRange, Option<Vec<u8>>)> = Vec::new();
        for _ in 0..=self.below(4) {
            let (offset, data) = self.random_write(device.info().size_bytes as usize);
            let range = ByteRange::at(ByteOffset(offset as u64), data.len() as u64);
            if steps.iter().all(|(other, _)| !other.overlaps(range)) {
                steps.push((range, (self.below(3) > 0).then_some(data)));
            }
        }
        for (range, data) in &steps {
            data.iter().for_each(|data| self.model.borrow_mut().write(range.start as usize, data));
        }
        let work = steps.iter().map(async |(range, data)| match data {
            Some(data) if *data == vec![0; data.len()] => {
                device.zero(*range, ZeroMode::default()).await
            }
            Some(data) => device.write(range.offset(), IoBuf::copy_of(data).share()).await,
            None => {
                let found =
                    device.read(range.offset(), IoBuf::recycled(range.bytes() as usize)).await?;
                let expected =
                    &self.model.borrow().current[range.start as usize..range.end as usize];
                assert!(*found == *expected, "wrong data in {range}");
                Ok(())
            }
        });
        let racing_sync = async { if self.below(5) == 0 { device.sync().await } else { Ok(()) } };
        let (outcomes, synced) = join(join_all(work), racing_sync).await;
        outcomes.into_iter().chain([synced]).collect()
    }

    /// Fills a stretch of tracks and then empties most of them, which makes work for the collector.
    async fn churn(&self, device: &DasdDevice) -> Result<(), DeviceError> {
        let (volume, unit) = (self.machine.volume, device.info().write_unit_bytes as usize);
        let (tracks, count) = (device.info().size_bytes as usize / unit, 400_000 / unit);
        let first = self.below(tracks - count);
        for is_filling in [true, false] {
            for track in (first..first + count).filter(|_| is_filling || self.below(4) > 0) {
                let bytes = if is_filling { unit - 100 - self.below(unit / 4) } else { 0 };
                let (offset, data) = match volume.is_flat() {
                    true => (512 + track * unit, slot(volume, track, &[self.machine.noise(bytes)])),
                    false => {
                        (track * unit, [self.machine.noise(bytes), vec![0; unit - bytes]].concat())
                    }
                };
                self.model.borrow_mut().write(offset, &data);
                device.write(ByteOffset(offset as u64), IoBuf::copy_of(&data).share()).await?;
            }
            device.sync().await?;
            self.model.borrow_mut().synced();
        }
        Ok(())
    }

    async fn change_shadows(&self, device: &DasdDevice) -> Result<(), DeviceError> {
        let (shadows, can_discard) = {
            let model = self.model.borrow();
            (model.snapshots.len(), matches!(model.snapshots.last(), Some(Some(_))))
        };
        match self.below(3) {
            0 if can_discard => {
                self.model.borrow_mut().is_discarding = true;
                self.coverage.borrow_mut().discards += 1;
                device.shadow_discard().await?;
            }
            1 if shadows > 0 => {
                self.model.borrow_mut().snapshots[shadows - 1] = None;
                self.coverage.borrow_mut().merges += 1;
                device.shadow_merge().await?;
            }
            _ if shadows < 3 => device.shadow_add().await?,
            _ => return Ok(()),
        }
        let found = read_all(device).await?;
        let mut model = self.model.borrow_mut();
        model.count_shadows(device.shadow_list().files.len() - 1);
        assert!(*found == *model.current, "wrong data after a change of shadows");
        Ok(())
    }

    async fn work(&self, device: &DasdDevice) -> Result<(), DeviceError> {
        let found = read_all(device).await?;
        self.model.borrow_mut().count_shadows(device.shadow_list().files.len() - 1);
        self.model.borrow_mut().recover(&found);
        for _ in 0..ROUNDS {
            self.round(device).await?;
            match self.below(12) {
                0..=3 => device.sync().await.map(|()| self.model.borrow_mut().synced())?,
                4 => device.fingerprint().await.map(|_| self.model.borrow_mut().synced())?,
                5 | 6 => self.change_shadows(device).await?,
                7 => self.machine.sim.runtime().sleep(Duration::from_secs(10)).await,
                8 => self.churn(device).await?,
                _ => {}
            }
            let Status { files, .. } = device.shadow_list();
            let (top, mut coverage) = (files.last().unwrap(), self.coverage.borrow_mut());
            coverage.rounds_after_collecting += top.traffic.gc_steps.min(1);
            coverage.rounds_with_sidecar += top.sidecar_tracks.min(1);
        }
        Ok(())
    }

    async fn live(self) -> Result<(), DeviceError> {
        let device = self.machine.open().await?;
        let worked = self.work(&device).await;
        device.close().await.and(worked)?;
        self.model.borrow_mut().synced();
        Ok(())
    }

    /// The files must be a valid image at every moment, without our recovery.
    fn check_files(&self, is_closed: bool) {
        let (host, options) = (self.machine.host(), self.machine.options.clone());
        let check = async move {
            tools::check(&host, options, CheckLevel::Contents, false, &|_, _| ()).await
        };
        let report = self.machine.sim.run(check).unwrap().unwrap();
        assert!(report.sound, "{report}");
        assert!(!is_closed || report.files.last().unwrap().notes.is_empty(), "{report}");
    }

    fn run(&self) {
        let Machine { sim, fs, .. } = &self.machine;
        for _ in 0..LIVES {
            let has_errors = sim.chance(0.25);
            fs.fail_writes(if has_errors { 0.01 } else { 0.0 });
            let horizon = [30, 300, 1000, 3000][self.below(4)];
            sim.cut_after(Some(1 + sim.below(horizon)));
            let outcome = sim.run(self.clone().live());
            sim.kill_tasks();
            fs.fail_writes(0.0);
            match &outcome {
                Ok(Ok(())) => {}
                Ok(Err(error)) => assert!(has_errors, "{error}"),
                Err(Stopped::Cut) => self.coverage.borrow_mut().cuts += 1,
                Err(Stopped::Stuck) => panic!("stuck"),
            }
            // Nothing can tell which sectors of a plain FBA file a failed sync has forgotten.
            let is_plain_fba =
                self.machine.volume == Volume::Fba && !fs.get("base").unwrap().starts_with(b"FBA_");
            if sim.chance(0.6) || (has_errors && is_plain_fba) {
                fs.cut_power()
            } else {
                fs.release_locks()
            }
            self.check_files(outcome == Ok(Ok(())));
        }
        sim.run(self.clone().live()).unwrap().unwrap();
        self.check_files(true);
    }
}

fn simulate(volume: Volume, usual_seeds: u64) {
    let coverage = Rc::<RefCell<Coverage>>::default();
    for seed in seeds(usual_seeds) {
        println!("VDM_SEED={seed}");
        let machine = Machine::new(seed, volume);
        World { machine, model: Rc::default(), coverage: coverage.clone() }.run();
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
    simulate(Volume::Small, 12);
}

#[test]
fn synced_tracks_survive_a_change_of_null_format() {
    simulate(Volume::LinuxTracks, 6);
}

#[test]
fn synced_blocks_survive_any_crash() {
    simulate(Volume::Linux, 12);
}

#[test]
fn synced_fba_sectors_survive_any_crash() {
    simulate(Volume::Fba, 12);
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
