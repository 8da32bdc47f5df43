mod outside;

use std::cell::{Cell, RefCell};
use std::future::ready;
use std::rc::Rc;
use std::time::{Duration, SystemTime};

pub use outside::Image;

use super::{FaultLog, Faults, Mishap, Sim};
use crate::medium::Medium;
use crate::sync::Event;
use crate::{
    ByteOffset, ByteRange, Device, DeviceError, DeviceInfo, Extent, Fingerprint, IoBuf, IoFuture,
    SharedBuf, ZeroMode,
};

/// What kind of hardware a [`SimDisk`] is.
#[derive(Clone, Copy, Debug)]
pub struct DiskModel {
    /// I/O must be aligned to its `sector_bytes`.
    pub info: DeviceInfo,
    /// An operation takes up to twice this long.
    pub latency: Duration,
    /// Persistent memory: I/O without waiting, and writes that tear at any 8 bytes.
    pub mapped: bool,
    pub fast_zero: bool,
    /// Whether it can tell that it was swapped or written, as a file can.
    pub fingerprinted: bool,
}

impl DiskModel {
    pub fn plain(size_bytes: u64) -> Self {
        Self {
            info: DeviceInfo::plain(size_bytes),
            latency: Duration::from_micros(100),
            mapped: false,
            fast_zero: true,
            fingerprinted: true,
        }
    }
}

/// Operations that a [`SimDisk`] was asked for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    pub reads: u64,
    pub read_bytes: u64,
    pub writes: u64,
    pub written_bytes: u64,
    pub zeroes: u64,
    pub syncs: u64,
    /// Reads and writes made with O_DIRECT off.
    pub buffered: u64,
}

struct Change {
    id: u64,
    range: ByteRange,
    /// `None` for zeroes.
    data: Option<SharedBuf>,
    completed: bool,
}

impl Change {
    fn apply(&self, part: ByteRange, medium: &mut Medium) {
        match &self.data {
            Some(data) => medium.write(part, &data[part.within(self.range)]),
            None => medium.zero(part),
        }
    }
}

#[derive(Default)]
struct Contents {
    current: Medium,
    durable: Medium,
    /// In the order in which they took effect.
    unsynced: Vec<Change>,
    changes_made: u64,
    /// Set when data was forgotten: a sync that was in flight must not then succeed.
    losses: u64,
}

/// A disk that completes operations in any order and keeps only what was synced.
pub struct SimDisk {
    sim: Rc<Sim>,
    pub model: Cell<DiskModel>,
    pub faults: Cell<Faults>,
    pub fault_log: RefCell<FaultLog>,
    pub traffic: Cell<Traffic>,
    /// It tells its user of [`SimDisk::poke`], as a local file tells of another process's write.
    pub reports_pokes: Cell<bool>,
    is_poked: Cell<bool>,
    poked: Event,
    modified: Cell<SystemTime>,
    contents: RefCell<Contents>,
    identity: u64,
    direct: Cell<bool>,
    holder: RefCell<Option<String>>,
}

impl SimDisk {
    pub fn new(sim: &Rc<Sim>, model: DiskModel) -> Rc<Self> {
        Rc::new(Self {
            sim: sim.clone(),
            model: Cell::new(model),
            faults: Cell::default(),
            fault_log: RefCell::default(),
            traffic: Cell::default(),
            reports_pokes: Cell::new(false),
            is_poked: Cell::new(false),
            poked: Event::default(),
            modified: Cell::new(SystemTime::UNIX_EPOCH),
            contents: RefCell::default(),
            identity: sim.below(u64::MAX),
            direct: Cell::new(true),
            holder: RefCell::default(),
        })
    }

    /// Keeps a random subset of the unsynced sectors, and loses the rest.
    pub fn cut_power(&self) {
        let (model, contents) = (self.model.get(), &mut *self.contents.borrow_mut());
        contents.losses += 1;
        let unsynced = std::mem::take(&mut contents.unsynced);
        let keep = [0.0, 0.5, 0.9, 1.0][self.sim.below(4) as usize];
        let torn = [0.0, 0.2, 1.0][self.sim.below(3) as usize];
        for change in &unsynced {
            if self.sim.chance(torn) && change.range.bytes() <= 1 << 20 {
                let atom_bytes = if model.mapped && self.sim.chance(0.3) { 8 } else { 512 };
                for atom in change.range.split(atom_bytes).filter(|_| self.sim.chance(keep)) {
                    change.apply(atom, &mut contents.durable);
                }
            } else if self.sim.chance(keep) {
                change.apply(change.range, &mut contents.durable);
            }
        }
        for change in unsynced {
            contents.current.zero(change.range);
            for part in contents.durable.allocated(change.range) {
                let mut bytes = IoBuf::recycled(part.bytes() as usize);
                contents.durable.read(part, &mut bytes);
                contents.current.write(part, &bytes);
            }
        }
        if model.info.volatile {
            (contents.current, contents.durable) = Default::default();
        }
    }

    /// The process died but the power stayed on: a later sync covers what it left unsynced.
    pub fn abandon_io(&self) {
        for change in &mut self.contents.borrow_mut().unsynced {
            change.completed = true;
        }
    }

    /// Whether a power cut now would change nothing.
    pub fn is_synced(&self) -> bool {
        self.contents.borrow().unsynced.is_empty()
    }

    fn now(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + self.sim.runtime().now().0
    }

    fn log(&self, mishap: Mishap) {
        self.fault_log.borrow_mut().mishaps.insert(mishap);
    }

    fn suffers(&self, mishap: Mishap, probability: f64) -> bool {
        let happens = self.sim.chance(probability);
        if happens {
            self.log(mishap);
        }
        happens
    }

    fn begin(&self, range: ByteRange, count: impl FnOnce(&mut Traffic)) -> Result<(), DeviceError> {
        let (info, mut traffic) = (self.info(), self.traffic.get());
        assert_eq!(range, range.align_out(info.sector_bytes.into()), "misaligned I/O");
        self.sim.count_io();
        count(&mut traffic);
        traffic.buffered += u64::from(!self.direct.get() && !range.is_empty());
        self.traffic.set(traffic);
        if range.end > info.size_bytes {
            return Err(DeviceError::Io(format!("{range} lie past the end")));
        }
        Ok(())
    }

    async fn delay(&self) {
        while self.faults.get().hangs {
            self.sim.runtime().sleep(Duration::from_millis(100)).await;
        }
        let stalled = self.suffers(Mishap::Stall, self.faults.get().stall);
        let limit = if stalled { Duration::from_secs(3) } else { self.model.get().latency };
        let nanoseconds = 1 + self.sim.below(limit.as_nanos() as u64 + 1);
        self.sim.runtime().sleep(Duration::from_nanos(nanoseconds)).await;
    }

    fn fail_if(&self, mishap: Mishap, probability: f64) -> Result<(), DeviceError> {
        if self.suffers(mishap, probability) {
            return Err(DeviceError::Io("simulated I/O error".into()));
        }
        Ok(())
    }

    fn begin_read(&self, range: ByteRange) -> Result<(), DeviceError> {
        self.begin(range, |traffic| {
            traffic.reads += 1;
            traffic.read_bytes += range.bytes();
        })
    }

    fn fetch(&self, range: ByteRange, out: &mut [u8]) -> Result<(), DeviceError> {
        self.fail_if(Mishap::ReadError, self.faults.get().read_error)?;
        self.contents.borrow().current.read(range, out);
        if self.suffers(Mishap::FlipInRead, self.faults.get().read_flip) {
            out[self.sim.below(range.bytes()) as usize] ^= 1 << self.sim.below(8);
            self.fault_log.borrow_mut().distort(range.offset(), out, &self.peek(range));
        }
        Ok(())
    }

    fn begin_change(&self, range: ByteRange, has_data: bool) -> Result<(), DeviceError> {
        self.begin(range, |traffic| {
            traffic.writes += u64::from(has_data);
            traffic.written_bytes += if has_data { range.bytes() } else { 0 };
            traffic.zeroes += u64::from(!has_data);
        })?;
        self.modified.set(self.now());
        let faults = self.faults.get();
        if self.info().read_only {
            Err(DeviceError::ReadOnly)
        } else if faults.full {
            self.log(Mishap::Full);
            Err(DeviceError::NoSpace("no space left on the simulated disk".into()))
        } else {
            let is_bad = faults.unwritable.is_some_and(|bad| bad.overlaps(range));
            self.fail_if(Mishap::BadSector, is_bad.into())
        }
    }

    /// Makes the change visible, and returns its id.
    fn land(&self, range: ByteRange, data: Option<SharedBuf>) -> (u64, Result<(), DeviceError>) {
        let faults = self.faults.get();
        let id = self.contents.borrow().changes_made + 1;
        let mut change = Change { id, range, data, completed: false };
        let result = self.fail_if(Mishap::WriteError, faults.write_error);
        if result.is_err() {
            change.range.end = range.start + self.sim.below(range.bytes() / 512 + 1) * 512;
            if !change.range.is_empty() && change.range != range {
                self.log(Mishap::ShortWrite);
            }
        } else if faults.misdirect_next_write {
            self.faults.set(Faults { misdirect_next_write: false, ..faults });
            self.misdirect(&mut change);
        }
        let contents = &mut *self.contents.borrow_mut();
        contents.changes_made = id;
        change.apply(change.range, &mut contents.current);
        contents.unsynced.push(change);
        (id, result)
    }

    /// Moves a change that has yet to be applied. That spoils both where it lands and where it does not.
    fn misdirect(&self, change: &mut Change) {
        let aim = change.range;
        let places = (self.info().size_bytes - aim.bytes()) / 4096 + 1;
        change.range = ByteRange::at(ByteOffset(self.sim.below(places) * 4096), aim.bytes());
        // Or a sync could pass it over, and a later one put it on top of a newer write.
        change.completed = true;
        let span = aim.span(change.range);
        let [shown, meant] = [change.range, aim].map(|place| {
            let mut bytes = self.peek(span);
            match &change.data {
                Some(data) => bytes[place.within(span)].copy_from_slice(data),
                None => bytes[place.within(span)].fill(0),
            }
            bytes
        });
        self.fault_log.borrow_mut().distort(span.offset(), &shown, &meant);
        self.log(Mishap::MisdirectedWrite);
    }

    fn complete(&self, id: u64) {
        let unsynced = &mut self.contents.borrow_mut().unsynced;
        if let Ok(index) = unsynced.binary_search_by_key(&id, |change| change.id) {
            unsynced[index].completed = true;
        }
    }

    async fn change(&self, range: ByteRange, data: Option<SharedBuf>) -> Result<(), DeviceError> {
        self.begin_change(range, data.is_some())?;
        if self.sim.chance(0.5) {
            self.delay().await;
        }
        let (id, result) = self.land(range, data);
        self.delay().await;
        self.complete(id);
        result
    }
}

impl Device for SimDisk {
    fn info(&self) -> DeviceInfo {
        self.model.get().info
    }

    fn read(&self, offset: ByteOffset, mut buf: IoBuf) -> IoFuture<'_, IoBuf> {
        Box::pin(async move {
            let range = ByteRange::at(offset, buf.len() as u64);
            self.begin_read(range)?;
            self.delay().await;
            self.fetch(range, &mut buf)?;
            self.delay().await;
            Ok(buf)
        })
    }

    fn write(&self, offset: ByteOffset, data: SharedBuf) -> IoFuture<'_, ()> {
        Box::pin(self.change(ByteRange::at(offset, data.len() as u64), Some(data)))
    }

    fn sync(&self) -> IoFuture<'_, ()> {
        Box::pin(async move {
            self.begin(ByteRange::default(), |traffic| traffic.syncs += 1)?;
            let (covered, losses): (Vec<u64>, u64) = {
                let contents = self.contents.borrow();
                let completed = contents.unsynced.iter().filter(|change| change.completed);
                (completed.map(|change| change.id).collect(), contents.losses)
            };
            self.delay().await;
            self.delay().await;
            let lost = self.contents.borrow().losses != losses;
            self.fail_if(Mishap::SyncError, lost.into())?;
            self.fail_if(Mishap::SyncError, self.faults.get().sync_error)
                .inspect_err(|_| self.cut_power())?;
            let Contents { durable, unsynced, .. } = &mut *self.contents.borrow_mut();
            for change in
                unsynced.extract_if(.., |change| covered.binary_search(&change.id).is_ok())
            {
                change.apply(change.range, durable);
            }
            Ok(())
        })
    }

    fn read_now(&self, offset: ByteOffset, out: &mut [u8]) -> bool {
        let range = ByteRange::at(offset, out.len() as u64);
        self.model.get().mapped
            && self.begin_read(range).and_then(|()| self.fetch(range, out)).is_ok()
    }

    fn write_now(&self, offset: ByteOffset, data: &[u8]) -> bool {
        let range = ByteRange::at(offset, data.len() as u64);
        if !self.model.get().mapped || self.begin_change(range, true).is_err() {
            return false;
        }
        let (id, result) = self.land(range, Some(IoBuf::copy_of(data).share()));
        self.complete(id);
        result.is_ok()
    }

    fn zero(&self, range: ByteRange, mode: ZeroMode) -> IoFuture<'_, ()> {
        if mode.fast_only && !self.model.get().fast_zero {
            return Box::pin(ready(Err(DeviceError::Unsupported)));
        }
        Box::pin(self.change(range, None))
    }

    fn trim(&self, range: ByteRange) -> IoFuture<'_, ()> {
        if self.sim.chance(0.5) {
            Box::pin(self.change(range, None))
        } else {
            Box::pin(ready(Ok(())))
        }
    }

    fn extents(&self, range: ByteRange) -> IoFuture<'_, Vec<Extent>> {
        Box::pin(async move {
            self.delay().await;
            let (mut extents, mut at) = (Vec::new(), range.start);
            let end = ByteRange { start: range.end, end: range.end };
            for part in self.contents.borrow().current.allocated(range).into_iter().chain([end]) {
                extents.push(Extent { bytes: part.start - at, hole: true, zero: true });
                extents.push(Extent { bytes: part.bytes(), hole: false, zero: false });
                at = part.end;
            }
            extents.retain(|extent| extent.bytes > 0);
            self.delay().await;
            Ok(extents)
        })
    }

    fn fingerprint(&self) -> IoFuture<'_, Fingerprint> {
        Box::pin(async move {
            self.delay().await;
            let known = self.model.get().fingerprinted;
            let change_stamp = known.then(|| self.contents.borrow().changes_made);
            self.delay().await;
            Ok(Fingerprint { identity: known.then_some(self.identity), change_stamp })
        })
    }

    fn clock(&self) -> Option<SystemTime> {
        // A write of part of a larger sector waits for a read first, which may stall for any time.
        let model = self.model.get();
        Some(self.now()).filter(|_| model.fingerprinted && model.info.sector_bytes == 512)
    }

    fn modified(&self) -> IoFuture<'_, Option<SystemTime>> {
        Box::pin(ready(Ok(self.clock().and(Some(self.modified.get())))))
    }

    fn take_foreign_write(&self) -> bool {
        self.is_poked.take()
    }

    fn until_foreign_write(&self) -> IoFuture<'_, ()> {
        Box::pin(async {
            if !self.reports_pokes.get() {
                return Err(DeviceError::Unsupported);
            }
            self.poked.until(|| self.is_poked.get()).await;
            Ok(())
        })
    }

    fn holder(&self) -> IoFuture<'_, Option<String>> {
        Box::pin(ready(Ok(self.holder.borrow().clone())))
    }

    fn set_holder(&self, holder: Option<String>) -> IoFuture<'_, ()> {
        Box::pin(async move {
            self.begin(ByteRange::default(), |_| ())?;
            self.delay().await;
            self.holder.replace(holder);
            self.delay().await;
            Ok(())
        })
    }

    fn can_be_marked(&self) -> bool {
        true
    }

    fn set_direct(&self, direct: bool) -> IoFuture<'_, ()> {
        self.direct.set(direct);
        Box::pin(ready(Ok(())))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn a_cut_keeps_what_was_synced_and_any_subset_of_the_rest() {
        let mut outcomes = BTreeSet::new();
        for seed in 0..200 {
            let sim = Sim::new(seed);
            let disk = SimDisk::new(&sim, DiskModel::plain(1 << 20));
            let device = disk.clone();
            let writes = async move {
                device.write(ByteOffset(0), IoBuf::copy_of(&[1; 1024]).share()).await?;
                device.sync().await?;
                device.write(ByteOffset(0), IoBuf::copy_of(&[2; 1024]).share()).await
            };
            assert_eq!(sim.run(writes), Ok(Ok(())));
            disk.cut_power();
            let left = disk.peek(ByteRange { start: 0, end: 1024 });
            outcomes.insert([left[0], left[511], left[512], left[1023]]);
        }
        assert_eq!(outcomes, [[1, 1, 1, 1], [1, 1, 2, 2], [2, 2, 1, 1], [2, 2, 2, 2]].into());
    }
}
