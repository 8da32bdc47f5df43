//! Random work on an image, checked against the model, and the crashes that interrupt it.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::{join, join_all};
use vdm_dasd::Status;
use vdm_dasd::tools::{self, CheckLevel};
use vdm_io::sim::Stopped;
use vdm_io::{ByteOffset, ByteRange, Device, DeviceError, IoBuf, ZeroMode};

use crate::images::{Machine, Volume, slot};
use crate::model::Model;
use crate::read_all;
use crate::stack::{Cache, Shadow, Stack};

const LIVES: usize = 6;
const ROUNDS: usize = 20;

/// How often the runs reached what they are meant to test.
#[derive(Debug, Default)]
pub struct Coverage {
    pub cuts: u64,
    pub rounds_after_collecting: u64,
    pub rounds_with_sidecar: u64,
    pub merges: u64,
    pub discards: u64,
}

#[derive(Clone)]
pub struct World {
    pub machine: Machine,
    pub cache: Option<Rc<Cache>>,
    pub model: Rc<RefCell<Model>>,
    pub coverage: Rc<RefCell<Coverage>>,
}

/// Calls `attempt` with each operation at which to stop, until it says that its work finished.
pub fn at_each_operation(attempt: impl Fn(u64) -> bool) {
    assert!((1..).take_while(|&io| !attempt(io)).count() > 3, "there was nothing to interrupt");
}

impl World {
    /// With no cache.
    pub fn new(machine: Machine) -> Self {
        Self { machine, cache: None, model: Rc::default(), coverage: Rc::default() }
    }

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
    async fn round(&self, device: &dyn Device) -> Result<(), DeviceError> {
        let mut steps: Vec<(ByteRange, Option<Vec<u8>>)> = Vec::new();
        for _ in 0..=self.below(4) {
            let (offset, data) = self.random_write(device.info().size_bytes as usize);
            let range = ByteRange::at(ByteOffset(offset as u64), data.len() as u64);
            if steps.iter().all(|(other, _)| !other.overlaps(range)) {
                steps.push((range, (self.below(3) > 0).then_some(data)));
            }
        }
        for (range, data) in &steps {
            if let Some(data) = data {
                self.model.borrow_mut().write(range.start as usize, data);
            }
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
    async fn churn(&self, stack: &Stack) -> Result<(), DeviceError> {
        let device = &*stack.device;
        let (volume, unit) = (self.machine.volume, stack.image.info().write_unit_bytes as usize);
        let (tracks, count) = (device.info().size_bytes as usize / unit, 400_000 / unit);
        let first = self.below(tracks - count);
        for is_filling in [true, false] {
            for track in (first..first + count).filter(|_| is_filling || self.below(4) > 0) {
                let bytes = if is_filling { unit - 100 - self.below(unit / 4) } else { 0 };
                let (offset, data) = if volume.is_flat() {
                    (512 + track * unit, slot(volume, track, &[self.machine.noise(bytes)]))
                } else {
                    (track * unit, [self.machine.noise(bytes), vec![0; unit - bytes]].concat())
                };
                self.write(stack, offset, &data).await?;
            }
            self.sync(stack).await?;
        }
        Ok(())
    }

    pub async fn write(
        &self,
        stack: &Stack,
        offset: usize,
        data: &[u8],
    ) -> Result<(), DeviceError> {
        self.model.borrow_mut().write(offset, data);
        stack.device.write(ByteOffset(offset as u64), IoBuf::copy_of(data).share()).await
    }

    /// Writes a track of 4096 bytes. A `tail` other than 0 needs the sidecar.
    pub async fn write_track(
        &self,
        stack: &Stack,
        track: usize,
        tail: u8,
    ) -> Result<(), DeviceError> {
        let mut slot = slot(Volume::Tiny, track, &[self.machine.noise(1500)]);
        slot[4000] = tail;
        self.write(stack, 512 + track * slot.len(), &slot).await
    }

    pub async fn sync(&self, stack: &Stack) -> Result<(), DeviceError> {
        stack.device.sync().await.map(|()| self.model.borrow_mut().synced())
    }

    pub async fn shadow(&self, stack: &Stack, operation: Shadow) -> Result<(), DeviceError> {
        match operation {
            Shadow::Add => {}
            Shadow::Merge => {
                *self.model.borrow_mut().snapshots.last_mut().unwrap() = None;
                self.coverage.borrow_mut().merges += 1;
            }
            Shadow::Discard => {
                self.model.borrow_mut().is_discarding = true;
                self.coverage.borrow_mut().discards += 1;
            }
        }
        stack.shadow(operation).await?;
        self.model.borrow_mut().count_shadows(stack.shadows());
        Ok(())
    }

    async fn change_shadows(&self, stack: &Stack) -> Result<(), DeviceError> {
        let can_discard = matches!(self.model.borrow().snapshots.last(), Some(Some(_)));
        let operation = match self.below(3) {
            0 if can_discard => Shadow::Discard,
            1 if stack.shadows() > 0 => Shadow::Merge,
            _ if stack.shadows() < 3 => Shadow::Add,
            _ => return Ok(()),
        };
        self.shadow(stack, operation).await?;
        let found = read_all(&*stack.device).await?;
        assert!(*found == *self.model.borrow().current, "wrong data after {operation:?}");
        Ok(())
    }

    /// Opens the volume, and checks what the last crash left.
    pub async fn start(&self) -> Result<Stack, DeviceError> {
        let stack = Stack::open(&self.machine, self.cache.as_ref()).await?;
        let found = read_all(&*stack.device).await?;
        self.model.borrow_mut().count_shadows(stack.shadows());
        self.model.borrow_mut().recover(&found);
        Ok(stack)
    }

    /// Runs `work`, which must succeed, from outside the simulation.
    pub fn finish<F: Future<Output = Result<(), DeviceError>> + 'static>(
        &self,
        work: impl FnOnce(Self) -> F,
    ) {
        self.machine.sim.run(work(self.clone())).unwrap().unwrap();
    }

    pub fn restart(&self) {
        self.finish(|world| async move { world.start().await.map(drop) });
    }

    async fn work(&self, stack: &Stack) -> Result<(), DeviceError> {
        let device = &*stack.device;
        for _ in 0..ROUNDS {
            self.round(device).await?;
            match self.below(12) {
                0..=3 => self.sync(stack).await?,
                4 => stack.settle().await.map(|()| self.model.borrow_mut().synced())?,
                5 | 6 => self.change_shadows(stack).await?,
                7 => self.machine.sim.runtime().sleep(Duration::from_secs(10)).await,
                8 => self.churn(stack).await?,
                _ => {}
            }
            let Status { files, .. } = stack.image.shadow_list();
            let (top, mut coverage) = (files.last().unwrap(), self.coverage.borrow_mut());
            coverage.rounds_after_collecting += top.traffic.gc_steps.min(1);
            coverage.rounds_with_sidecar += top.sidecar_tracks.min(1);
        }
        Ok(())
    }

    async fn live(self) -> Result<(), DeviceError> {
        let stack = self.start().await?;
        let worked = self.work(&stack).await;
        stack.close().await.and(worked)?;
        self.model.borrow_mut().synced();
        Ok(())
    }

    /// The files must be a valid image at every moment, without our recovery.
    pub fn check_files(&self, is_closed: bool) {
        let (host, options) = (self.machine.host(), self.machine.options.clone());
        let check = async move {
            tools::check(&host, options, CheckLevel::Contents, false, &|_, _| ()).await
        };
        let report = self.machine.sim.run(check).unwrap().unwrap();
        assert!(report.sound, "{report}");
        assert!(!is_closed || report.files.last().unwrap().notes.is_empty(), "{report}");
    }

    /// Nothing can tell which sectors of such a file a failed sync has forgotten.
    fn is_plain_fba(&self) -> bool {
        self.machine.volume == Volume::Fba
            && !self.machine.fs.get("base").unwrap().starts_with(b"FBA_")
    }

    /// Ends the process, and perhaps the power with it.
    pub fn crash(&self, cuts_power: bool) {
        let (Machine { sim, fs, .. }, fed) =
            (&self.machine, self.cache.iter().map(|cache| &cache.fed));
        sim.kill_tasks();
        fs.fail_writes(0.0, 0);
        if cuts_power {
            fs.cut_power();
            for fed in fed {
                fed.cut_power();
            }
        } else {
            fs.release_locks();
            for fed in fed {
                fed.abandon_io();
            }
        }
    }

    pub fn run(&self) {
        let Machine { sim, fs, .. } = &self.machine;
        for _ in 0..LIVES {
            let has_errors = self.cache.is_none() && sim.chance(0.25);
            fs.fail_writes(if has_errors { 0.01 } else { 0.0 }, 0);
            let horizon = [30, 300, 1000, 3000][self.below(4)];
            sim.cut_after(Some(1 + sim.below(horizon)));
            let outcome = sim.run(self.clone().live());
            match &outcome {
                Ok(Ok(())) => {}
                Ok(Err(error)) => assert!(has_errors, "{error}"),
                Err(Stopped::Cut) => self.coverage.borrow_mut().cuts += 1,
                Err(Stopped::Stuck) => panic!("stuck"),
            }
            self.crash(sim.chance(0.6) || (has_errors && self.is_plain_fba()));
            self.check_files(outcome == Ok(Ok(())));
        }
        sim.run(self.clone().live()).unwrap().unwrap();
        self.check_files(true);
    }
}
