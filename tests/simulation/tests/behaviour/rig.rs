//! An engine with a volume `disk` on `bed`, cached on `fed`, driven one step at a time.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use vdm_cache::offline::{self, DumpReport};
use vdm_cache::{CacheError, CreateOptions, Engine, LinkOptions, Loss, Tuning, Volume};
use vdm_io::sim::{DiskModel, Faults, SimDisk, Traffic};
use vdm_io::{ByteOffset, ByteRange, Device, DeviceError, IoBuf};
use vdm_protocol::attributes::{Attributes, CacheState, ChildStatus};
use vdm_protocol::name::VolumeName;
use vdm_protocol::policy::{Flusher, Policy, ReadAhead};
use vdm_simulation::Machine;

pub const BLOCK: u64 = 4096;
pub const BED_BYTES: u64 = 64 << 20;
pub const FED_BYTES: u64 = 2 << 20;

pub struct Rig {
    pub machine: Rc<Machine>,
    engine: RefCell<Rc<Engine>>,
}

/// A volume of a [`Rig`].
#[derive(Clone, Copy)]
pub struct Disk<'a> {
    rig: &'a Rig,
    pub name: &'static str,
}

pub fn name(text: &str) -> VolumeName {
    text.parse().unwrap()
}

pub fn block(number: u64) -> ByteRange {
    ByteRange::at(ByteOffset(number * BLOCK), BLOCK)
}

/// Every other block, so that they form no stream and no run.
pub fn scattered(numbers: std::ops::Range<u64>) -> impl Iterator<Item = ByteRange> {
    numbers.map(|number| block(2 * number + 1))
}

pub fn fed(device: &str) -> LinkOptions {
    LinkOptions { fed: device.into(), ..LinkOptions::default() }
}

pub fn slow(size_bytes: u64) -> DiskModel {
    DiskModel { latency: Duration::from_millis(2), ..DiskModel::plain(size_bytes) }
}

/// A BED that cannot tell that it was swapped or written, as an NBD export cannot.
pub fn anonymous(size_bytes: u64) -> DiskModel {
    DiskModel { fingerprinted: false, ..slow(size_bytes) }
}

/// Of the devices of `disk`.
pub fn statuses(rig: &Rig) -> Vec<ChildStatus> {
    rig.disk().volume().children().iter().map(|child| child.status).collect()
}

impl Rig {
    pub fn empty() -> Self {
        let machine = Machine::new(1, Tuning::default());
        let booting = machine.clone();
        let engine = machine.sim.run(async move { booting.boot().await }).unwrap();
        Self { machine, engine: RefCell::new(engine) }
    }

    pub fn on(bed: DiskModel, fed: DiskModel) -> Self {
        let rig = Self::empty();
        rig.machine.add_disk("fed", fed);
        rig.create("disk", "bed", bed).link(self::fed("fed")).unwrap();
        rig
    }

    pub fn new() -> Self {
        Self::on(slow(BED_BYTES), DiskModel::plain(FED_BYTES))
    }

    /// Dirty data stays dirty.
    pub fn without_flusher() -> Self {
        let rig = Self::new();
        rig.disk().modify(|policy| policy.flusher_type = Flusher::None);
        rig
    }

    pub fn create(&self, volume: &'static str, bed: &'static str, model: DiskModel) -> Disk<'_> {
        self.machine.add_disk(bed, model);
        self.admin(async move |engine| {
            engine.create(name(volume), bed.into(), CreateOptions::default()).await
        })
        .unwrap();
        // Most tests count the BED's reads. Those of reading ahead turn it on.
        self.named(volume).modify(|policy| policy.read_ahead = ReadAhead::Off);
        self.named(volume)
    }

    pub fn named(&self, name: &'static str) -> Disk<'_> {
        Disk { rig: self, name }
    }

    pub fn disk(&self) -> Disk<'_> {
        self.named("disk")
    }

    pub fn device(&self, name: &str) -> Rc<SimDisk> {
        self.machine.disk(name)
    }

    pub fn engine(&self) -> Rc<Engine> {
        self.engine.borrow().clone()
    }

    pub fn run<T: 'static>(&self, future: impl Future<Output = T> + 'static) -> T {
        self.machine.sim.run(future).unwrap()
    }

    pub fn admin<T: 'static>(&self, operation: impl AsyncFnOnce(&Engine) -> T + 'static) -> T {
        let engine = self.engine();
        self.run(async move { operation(&engine).await })
    }

    pub fn idle(&self, milliseconds: u64) {
        self.run(self.machine.sim.runtime().sleep(Duration::from_millis(milliseconds)));
    }

    pub fn time(&self, work: impl FnOnce()) -> Duration {
        let began = self.machine.sim.runtime().now();
        work();
        self.machine.sim.runtime().now() - began
    }

    pub fn boot(&self) {
        let machine = self.machine.clone();
        self.engine.replace(self.run(async move { machine.boot().await }));
    }

    pub fn crash(&self) {
        self.machine.cut_power();
        self.boot();
    }

    pub fn shut_down(&self) {
        self.admin(async |engine| engine.shutdown().await).unwrap();
        self.machine.kill();
    }

    pub fn break_device(&self, name: &str, faults: Faults) {
        self.device(name).faults.set(faults);
    }

    pub fn mend(&self, name: &str) {
        self.device(name).faults.take();
        self.machine.missing.borrow_mut().remove(name);
    }

    pub fn hide(&self, name: &str) {
        self.machine.missing.borrow_mut().insert(name.into());
    }

    /// What each of the named devices is asked for during `work`.
    pub fn traffic<const N: usize>(&self, names: [&str; N], work: impl FnOnce()) -> [Traffic; N] {
        for name in names.iter() {
            self.device(name).traffic.take();
        }
        work();
        names.map(|name| self.device(name).traffic.take())
    }

    pub fn dump(&self, device: &str) -> DumpReport {
        self.run(offline::dump(self.machine.sim.runtime(), self.device(device))).unwrap()
    }

    /// Where the FED holds a block full of `byte`.
    pub fn find_on(&self, device: &str, byte: u8) -> ByteOffset {
        let slots = ByteRange { start: self.dump(device).data_offset_bytes, end: FED_BYTES };
        slots.split(BLOCK).find(|&slot| self.holds(device, slot, byte)).unwrap().offset()
    }

    pub fn holds(&self, device: &str, range: ByteRange, byte: u8) -> bool {
        self.device(device).peek(range).iter().all(|&other| other == byte)
    }
}

impl Disk<'_> {
    pub fn volume(self) -> Rc<Volume> {
        self.rig.engine.borrow().volume(&name(self.name)).unwrap()
    }

    pub fn io<T: 'static>(self, request: impl AsyncFnOnce(&Volume) -> T + 'static) -> T {
        let volume = self.volume();
        self.rig.run(async move { request(&volume).await })
    }

    pub fn try_write(self, range: ByteRange, byte: u8) -> Result<(), DeviceError> {
        let data = IoBuf::copy_of(&vec![byte; range.bytes() as usize]).share();
        self.io(async move |volume| volume.write(range.offset(), data).await)
    }

    pub fn write(self, range: ByteRange, byte: u8) {
        self.try_write(range, byte).unwrap();
    }

    /// The byte that fills `range`.
    pub fn read(self, range: ByteRange) -> Result<u8, DeviceError> {
        let data = self.io(async move |volume| {
            volume.read(range.offset(), IoBuf::recycled(range.bytes() as usize)).await
        })?;
        assert!(data.iter().all(|&byte| byte == data[0]), "{range} are mixed");
        Ok(data[0])
    }

    /// Gives each read's fill time to end.
    pub fn read_all(self, ranges: impl Iterator<Item = ByteRange>) {
        for range in ranges {
            self.read(range).unwrap();
            self.rig.idle(2);
        }
    }

    pub fn flush(self) -> Result<(), DeviceError> {
        self.io(async |volume| volume.sync().await)
    }

    pub fn write_flushed(self, range: ByteRange, byte: u8) {
        self.write(range, byte);
        self.flush().unwrap();
    }

    pub fn attributes(self) -> Attributes {
        self.volume().attributes(false)
    }

    /// Why it is down, which it must be.
    #[track_caller]
    pub fn why_down(self) -> String {
        let attributes = self.attributes();
        assert_eq!(attributes.state, CacheState::Down, "{}", attributes.state_reason);
        attributes.state_reason
    }

    pub fn dirty(self) -> u64 {
        self.attributes().occupancy.dirty_buffers_count
    }

    pub fn resident(self) -> u64 {
        self.attributes().occupancy.allocated_buffers_count
    }

    pub fn capacity(self) -> u64 {
        self.attributes().occupancy.total_buffers_count
    }

    pub fn modify(self, edit: impl FnOnce(&mut Policy)) {
        let (volume, mut policy) = (name(self.name), self.attributes().policy);
        edit(&mut policy);
        self.rig.admin(async move |engine| engine.modify(&volume, policy).await).unwrap();
    }

    pub fn link(self, options: LinkOptions) -> Result<(), CacheError> {
        let volume = name(self.name);
        self.rig.admin(async move |engine| engine.link(&volume, options).await)
    }

    pub fn unlink(self, fed: &'static str, discard_dirty: bool) -> Result<Loss, CacheError> {
        let volume = name(self.name);
        self.rig.admin(async move |engine| engine.unlink(&volume, fed, discard_dirty).await)
    }

    pub fn drain(self) -> Result<(), CacheError> {
        let volume = name(self.name);
        self.rig.admin(async move |engine| engine.flush(&volume).await)
    }

    pub fn recover(self, force: bool) -> Result<(), CacheError> {
        let volume = name(self.name);
        self.rig.admin(async move |engine| engine.recover(&volume, force).await)
    }

    /// Starts clients that write at random among the first `blocks` until the result is set to `None`.
    /// Until then it counts their writes.
    pub fn start_writers(self, blocks: u64) -> Rc<Cell<Option<u64>>> {
        let count = Rc::new(Cell::new(Some(0)));
        for _ in 0..8 {
            let (volume, sim, count) = (self.volume(), self.rig.machine.sim.clone(), count.clone());
            self.rig.machine.sim.runtime().spawn(async move {
                while count.get().is_some() {
                    volume
                        .write(
                            block(sim.below(blocks)).offset(),
                            IoBuf::copy_of(&[7; 4096]).share(),
                        )
                        .await
                        .unwrap();
                    count.set(count.get().map(|count| count + 1));
                }
            });
        }
        count
    }
}
