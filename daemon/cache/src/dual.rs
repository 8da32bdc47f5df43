//! A BED kept on two devices.
//!
//! Invariants:
//! - A copy that the catalog calls whole has every synced write. One that fails is marked before the
//!   operation is answered.
//! - Outside the catalog's unsettled regions, two whole copies are identical, even after a power cut.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;

use futures_util::future::join;
use vdm_io::sync::{Access, Event, RangeLock, Semaphore};
use vdm_io::{
    ByteOffset, ByteRange, Device, DeviceError, DeviceInfo, Extent, IoBuf, IoFuture, SharedBuf,
    ZeroMode,
};
use vdm_protocol::attributes::{ChildStatus, Progress};

use crate::CacheError;
use crate::catalog::{DualRecord, VolumeRecord};
use crate::fed::Health;
use crate::host::{Context, Role};
use crate::meter::Meter;
use crate::units::Uid;

const REGIONS: u64 = 256;
const COPY_BYTES: u64 = 1 << 20;

struct Copy {
    name: String,
    device: Option<Rc<dyn Device>>,
    health: Cell<Health>,
}

pub struct Dual {
    context: Rc<Context>,
    volume: Uid,
    info: DeviceInfo,
    copies: [Copy; 2],
    region_bytes: u64,
    /// Keeps the copier from overwriting a newer write.
    writes: RangeLock,
    /// Regions to copy from the source to the other.
    pending: RefCell<BTreeSet<u32>>,
    /// Regions that are durably marked in the catalog and not about to be cleared.
    marked: RefCell<BTreeSet<u32>>,
    /// Regions written since the last settling began.
    recent: RefCell<BTreeSet<u32>>,
    /// Set if the catalog could not be saved, after which nothing may be answered.
    unsaved: RefCell<Option<DeviceError>>,
    meter: Meter,
    wake: Event,
    working: Semaphore,
    closed: Cell<bool>,
}

impl Dual {
    pub(crate) async fn open(
        context: &Rc<Context>,
        volume: &VolumeRecord,
    ) -> Result<Rc<Self>, CacheError> {
        let record = volume.dual.as_ref().expect("the caller checked");
        let mut devices = [None, None];
        let mut failure = CacheError::Refused(format!("neither copy of {} is whole", volume.name));
        for (index, copy) in record.copies.iter().enumerate() {
            match open_copy(context, &copy.device, volume.size_bytes, record.identities[index])
                .await
            {
                Ok(device) => devices[index] = Some(device),
                Err(error) => {
                    tracing::error!("a copy of volume {} cannot be used: {error}", volume.name);
                    failure = error;
                }
            }
        }
        if !devices.iter().zip(&record.copies).any(|(device, copy)| device.is_some() && copy.whole)
        {
            for device in devices.into_iter().flatten() {
                let _ = device.close().await;
            }
            return Err(failure);
        }
        let dual = Self::new(context, volume, record, devices);
        if let Err(error) = dual.save().await {
            dual.close_all_but(None).await;
            return Err(CacheError::Save(error));
        }
        Ok(dual)
    }

    /// At least one of `devices` is there and whole.
    pub(crate) fn new(
        context: &Rc<Context>,
        volume: &VolumeRecord,
        record: &DualRecord,
        mut devices: [Option<Rc<dyn Device>>; 2],
    ) -> Rc<Self> {
        let copies = std::array::from_fn(|index| {
            let health = match (&devices[index], record.copies[index].whole) {
                (None, _) => Health::Failed,
                (Some(_), true) => Health::Whole,
                (Some(_), false) => Health::Filling,
            };
            Copy {
                name: record.copies[index].device.clone(),
                device: devices[index].take(),
                health: Cell::new(health),
            }
        });
        let region_bytes = volume
            .size_bytes
            .div_ceil(REGIONS)
            .next_multiple_of(context.tuning.intent_region_bytes);
        let marked: BTreeSet<u32> = record.unsettled.iter().copied().collect();
        let pending = match copies.each_ref().map(|copy: &Copy| copy.health.get()) {
            [Health::Whole, Health::Whole] => marked.clone(),
            healths if healths.contains(&Health::Filling) => {
                (0..volume.size_bytes.div_ceil(region_bytes) as u32).collect()
            }
            _ => BTreeSet::new(),
        };
        let meter = Meter::default();
        meter.start((pending.len() as u64 * region_bytes).min(volume.size_bytes));
        let dual = Rc::new(Self {
            context: context.clone(),
            volume: volume.id,
            info: DeviceInfo {
                sector_bytes: volume.sector_bytes,
                ..DeviceInfo::plain(volume.size_bytes)
            },
            copies,
            region_bytes,
            writes: RangeLock::default(),
            pending: RefCell::new(pending),
            marked: RefCell::new(marked),
            recent: RefCell::default(),
            unsaved: RefCell::default(),
            meter,
            wake: Event::default(),
            working: Semaphore::new(1),
            closed: Cell::new(false),
        });
        context.runtime.spawn(dual.clone().level_in_background());
        dual
    }

    pub fn status(&self, index: usize) -> ChildStatus {
        let copy = &self.copies[index];
        copy.device.as_ref().map_or(ChildStatus::Missing, |_| copy.health.get().into())
    }

    pub fn progress(&self) -> Option<Progress> {
        (!self.pending.borrow().is_empty()).then(|| self.meter.report("copying"))
    }

    /// Waits for the copying to end, and says if it did not end in two whole copies.
    pub async fn until_identical(&self) -> Result<(), CacheError> {
        self.wake.until(|| self.pending.borrow().is_empty() || self.closed.get()).await;
        drop(self.working.acquire(1).await);
        match self.copies.iter().find(|copy| copy.health.get() != Health::Whole) {
            _ if self.closed.get() => Err(CacheError::Stopping),
            Some(copy) => Err(CacheError::Refused(format!(
                "the copy on {} is not up to date; mend it and run `admvdisk recover`, or `admvdisk dual --stop`",
                copy.name
            ))),
            None => Ok(()),
        }
    }

    /// The copy to go on with alone.
    pub async fn choose(&self, keep: Option<&str>) -> Result<(String, Rc<dyn Device>), CacheError> {
        let copy = match keep {
            Some(name) if name != self.source().name => {
                self.until_identical().await?;
                self.copies.iter().find(|copy| copy.name == name)
            }
            _ => Some(self.source()),
        };
        let chosen = copy.and_then(|copy| Some((copy.name.clone(), copy.device.clone()?)));
        chosen.ok_or_else(|| {
            CacheError::Refused(
                "that is not one of the volume's two copies; `admvdisk list` shows them".into(),
            )
        })
    }

    pub async fn close_all_but(&self, kept: Option<&Rc<dyn Device>>) {
        self.closed.set(true);
        self.wake.notify();
        let _working = self.working.acquire(1).await;
        for device in self.copies.iter().filter_map(|copy| copy.device.as_ref()) {
            if !kept.is_some_and(|kept| Rc::ptr_eq(kept, device)) {
                device
                    .close()
                    .await
                    .unwrap_or_else(|error| tracing::warn!("cannot close a copy: {error}"));
            }
        }
    }

    /// The copy that reads go to, and that wins where the two differ.
    fn source(&self) -> &Copy {
        self.copies
            .iter()
            .find(|copy| copy.health.get() == Health::Whole)
            .expect("the last whole copy stays so")
    }

    fn source_device(&self) -> &dyn Device {
        self.source().device.as_deref().expect("a whole copy is open")
    }

    async fn save(&self) -> Result<(), DeviceError> {
        self.save_with(&BTreeSet::new()).await
    }

    /// Saves the copies' health, and the marked regions together with `added`.
    async fn save_with(&self, added: &BTreeSet<u32>) -> Result<(), DeviceError> {
        let note = |record: &mut VolumeRecord| {
            let Some(dual) = &mut record.dual else { return };
            dual.copies
                .iter_mut()
                .zip(&self.copies)
                .for_each(|(record, copy)| record.whole = copy.health.get() == Health::Whole);
            dual.unsettled = self.marked.borrow().union(added).copied().collect();
        };
        let saved =
            self.context.registry.update(|catalog| catalog.edit_volume(self.volume, note)).await;
        saved.inspect_err(|error| _ = self.unsaved.replace(Some(error.clone())))?;
        self.marked.borrow_mut().extend(added);
        Ok(())
    }

    /// Goes on without a copy, unless it is the last whole one.
    fn lose(&self, index: usize, error: DeviceError) -> Result<(), DeviceError> {
        let (copy, other) = (&self.copies[index], &self.copies[1 - index]);
        if other.health.get() != Health::Whole {
            return Err(error);
        }
        if copy.health.replace(Health::Failed) != Health::Failed {
            tracing::error!(
                "the copy on {} failed: {error}; going on with {}",
                copy.name,
                other.name
            );
        }
        self.pending.take();
        self.wake.notify();
        Ok(())
    }

    /// Does `operation` on each working copy.
    async fn on_both(
        &self,
        operation: impl AsyncFn(&dyn Device) -> Result<(), DeviceError>,
    ) -> Result<(), DeviceError> {
        let attempt = async |index: usize| match (
            &self.copies[index].device,
            self.copies[index].health.get(),
        ) {
            (Some(device), Health::Whole | Health::Filling) => {
                operation(&**device).await.or_else(|error| self.lose(index, error))
            }
            _ => Ok(()),
        };
        let (first, second) = join(attempt(0), attempt(1)).await;
        first.and(second)?;
        let is_overstated = |record: &DualRecord| {
            record
                .copies
                .iter()
                .zip(&self.copies)
                .any(|(record, copy)| record.whole && copy.health.get() != Health::Whole)
        };
        let overstated = self
            .context
            .registry
            .get()
            .volume(self.volume)
            .and_then(|record| record.dual.as_ref())
            .is_some_and(is_overstated);
        if overstated {
            self.save().await?;
        }
        self.unsaved.borrow().clone().map_or(Ok(()), Err)
    }

    async fn change(
        &self,
        range: ByteRange,
        operation: impl AsyncFn(&dyn Device) -> Result<(), DeviceError>,
    ) -> Result<(), DeviceError> {
        let _writing = self.writes.lock(range, Access::Shared).await;
        let regions = self.regions(range);
        self.recent.borrow_mut().extend(&regions);
        if !self.marked.borrow().is_superset(&regions) {
            self.save_with(&regions).await?;
            self.wake.notify();
        }
        self.on_both(operation).await
    }

    fn regions(&self, range: ByteRange) -> BTreeSet<u32> {
        ((range.start / self.region_bytes) as u32..range.end.div_ceil(self.region_bytes) as u32)
            .collect()
    }

    fn region_range(&self, region: u32) -> ByteRange {
        let range =
            ByteRange::at(ByteOffset(u64::from(region) * self.region_bytes), self.region_bytes);
        range.intersect(ByteRange { start: 0, end: self.info.size_bytes })
    }

    async fn level_in_background(self: Rc<Self>) {
        let has_pending = || !self.pending.borrow().is_empty();
        loop {
            self.wake
                .until(|| self.closed.get() || has_pending() || !self.marked.borrow().is_empty())
                .await;
            let hurry = self.wake.until(|| self.closed.get() || has_pending());
            self.context.runtime.timeout(5 * self.context.tuning.lull, hurry).await;
            let _working = self.working.acquire(1).await;
            if self.closed.get() {
                return;
            }
            let result =
                if has_pending() { self.copy_pending().await } else { self.settle(false).await };
            self.wake.notify();
            if let Err(error) = result {
                self.pending.take();
                self.unsaved.replace(Some(error.clone()));
                return tracing::error!("cannot keep the two copies level: {error}");
            }
        }
    }

    async fn copy_pending(&self) -> Result<(), DeviceError> {
        let target = usize::from(std::ptr::eq(self.source(), &self.copies[0]));
        loop {
            let Some(region) = self.pending.borrow().first().copied() else { break };
            let mut rest = self.region_range(region);
            while !rest.is_empty() && self.pending.borrow().contains(&region) {
                if self.closed.get() {
                    return Ok(());
                }
                match self.copy_some(rest, target).await {
                    Ok(bytes) => rest.start += bytes,
                    Err(error) => self.lose(target, error)?,
                }
            }
            self.sync().await?;
            self.pending.borrow_mut().remove(&region);
        }
        if self.copies[target].health.get() == Health::Filling {
            self.copies[target].health.set(Health::Whole);
        }
        self.save().await
    }

    /// Copies from the start of `range`, and returns how much.
    async fn copy_some(&self, range: ByteRange, target: usize) -> Result<u64, DeviceError> {
        let (from, to) = (
            self.source_device(),
            self.copies[target].device.as_deref().expect("it is being filled"),
        );
        let zeroes = async |range| {
            Ok::<_, DeviceError>(
                from.extents(range)
                    .await?
                    .first()
                    .filter(|extent| extent.zero)
                    .map(|extent| extent.bytes),
            )
        };
        let mut part = ByteRange::at(
            range.offset(),
            zeroes(range).await?.unwrap_or(COPY_BYTES).min(range.bytes()),
        );
        let _alone = self.writes.lock(part, Access::Exclusive).await;
        if let Some(bytes) = zeroes(part).await? {
            part.end = part.start + bytes;
            to.zero(part, ZeroMode::default()).await?;
        } else {
            part.end = part.end.min(part.start + COPY_BYTES);
            to.write(
                part.offset(),
                from.read(part.offset(), IoBuf::recycled(part.bytes() as usize)).await?.share(),
            )
            .await?;
        }
        self.meter.advance(part.bytes());
        Ok(part.bytes())
    }

    /// Unmarks the regions that are quiet, once both copies of them are durable.
    async fn settle(&self, eager: bool) -> Result<(), DeviceError> {
        let recent = self.recent.take();
        let is_quiet = |region: &u32| {
            (eager || !recent.contains(region))
                && self.writes.is_free(self.region_range(*region), Access::Exclusive)
        };
        let quiet: Vec<u32> = self.marked.borrow().iter().copied().filter(is_quiet).collect();
        if quiet.is_empty() {
            return Ok(());
        }
        self.sync().await?;
        self.marked
            .borrow_mut()
            .retain(|region| !quiet.contains(region) || self.recent.borrow().contains(region));
        self.save().await
    }
}

async fn open_copy(
    context: &Context,
    name: &str,
    size_bytes: u64,
    identity: Option<u64>,
) -> Result<Rc<dyn Device>, CacheError> {
    let device = context
        .host
        .open(name, Role::Bed { read_only: false })
        .await
        .map_err(CacheError::device(name))?;
    let why = match device.fingerprint().await {
        Err(error) => error.to_string(),
        Ok(now) if now.identity.zip(identity).is_some_and(|(now, then)| now != then) => {
            "it is another device than before".into()
        }
        Ok(_) if device.info().size_bytes < size_bytes => "it has shrunk".into(),
        Ok(_) => return Ok(device),
    };
    let _ = device.close().await;
    Err(CacheError::Refused(format!("{name}: {why}; put it back and run `admvdisk recover`")))
}

/// Trims are left out: each device could answer them differently.
impl Device for Dual {
    fn info(&self) -> DeviceInfo {
        self.info
    }

    fn read(&self, offset: ByteOffset, buf: IoBuf) -> IoFuture<'_, IoBuf> {
        Box::pin(async move {
            let bytes = buf.len();
            let range = ByteRange::at(offset, bytes as u64);
            let is_level = || {
                self.copies.iter().any(|copy| copy.health.get() != Health::Whole)
                    || self.pending.borrow().is_disjoint(&self.regions(range))
            };
            if !is_level() {
                // Once a client has seen one of two different copies, the other must never show.
                let mut rest = range;
                while !rest.is_empty() && !is_level() {
                    match self.copy_some(rest, 1).await {
                        Ok(bytes) => rest.start += bytes,
                        Err(error) => self.lose(1, error)?,
                    }
                }
                self.sync().await?;
            }
            let source = self.source();
            let error = match self.source_device().read(offset, buf).await {
                Err(error) => error,
                done => return done,
            };
            self.lose(usize::from(!std::ptr::eq(source, &self.copies[0])), error)?;
            // What the other copy says may differ where it was unsettled, so from now on it alone counts.
            self.save().await?;
            self.source_device().read(offset, IoBuf::recycled(bytes)).await
        })
    }

    fn write(&self, offset: ByteOffset, data: SharedBuf) -> IoFuture<'_, ()> {
        Box::pin(self.change(ByteRange::at(offset, data.len() as u64), async move |device| {
            device.write(offset, data.clone()).await
        }))
    }

    fn zero(&self, range: ByteRange, mode: ZeroMode) -> IoFuture<'_, ()> {
        if mode.fast_only {
            return Box::pin(async { Err(DeviceError::Unsupported) });
        }
        Box::pin(self.change(range, async move |device| device.zero(range, mode).await))
    }

    fn sync(&self) -> IoFuture<'_, ()> {
        Box::pin(self.on_both(async |device| device.sync().await))
    }

    fn extents(&self, range: ByteRange) -> IoFuture<'_, Vec<Extent>> {
        self.source_device().extents(range)
    }

    fn holder(&self) -> IoFuture<'_, Option<String>> {
        self.source_device().holder()
    }

    fn set_holder(&self, holder: Option<String>) -> IoFuture<'_, ()> {
        Box::pin(self.on_both(async move |device| device.set_holder(holder.clone()).await))
    }

    fn set_direct(&self, direct: bool) -> IoFuture<'_, ()> {
        Box::pin(self.on_both(async move |device| device.set_direct(direct).await))
    }

    fn metadata_ranges(&self) -> Vec<ByteRange> {
        self.source_device().metadata_ranges()
    }

    fn close(&self) -> IoFuture<'_, ()> {
        Box::pin(async {
            self.closed.set(true);
            let working = self.working.acquire(1).await;
            let is_level = self.pending.borrow().is_empty() && self.unsaved.borrow().is_none();
            let settled = if is_level { self.settle(true).await } else { Ok(()) };
            drop(working);
            self.close_all_but(None).await;
            settled
        })
    }
}
