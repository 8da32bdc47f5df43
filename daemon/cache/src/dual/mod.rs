//! A BED kept on two devices.
//!
//! Invariants:
//! - A copy that the catalog calls whole has every synced write. One that fails is marked before the
//!   operation is answered.
//! - Outside the catalog's unsettled regions, two whole copies are identical, even after a power cut.

mod device;
mod evidence;
mod grow;
mod level;
mod open;

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;

use evidence::Evidence;
use futures_util::future::join;
pub use grow::grown_record;
pub use open::{begin_levelling, open_bed};
use vdm_io::sync::{Access, Event, RangeLock, Semaphore};
use vdm_io::{ByteOffset, ByteRange, Device, DeviceError, DeviceInfo};
use vdm_protocol::attributes::{ChildStatus, Progress};

use crate::catalog::{DualRecord, VolumeRecord};
use crate::context::Context;
use crate::copy_state::CopyState;
use crate::error::CacheError;
use crate::meter::Meter;
use crate::units::Uid;

const REGIONS: u64 = 256;

struct Copy {
    name: String,
    device: Option<Rc<dyn Device>>,
    identity: Option<u64>,
    state: Cell<CopyState>,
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
    /// Set if the catalog could not be saved or the last copy synced. No change succeeds after that.
    broken: RefCell<Option<DeviceError>>,
    evidence: Evidence,
    /// The volume has accepted the copies, so one may be written over the other.
    may_level: Cell<bool>,
    meter: Meter,
    wake: Event,
    working: Semaphore,
    syncing: Semaphore,
    closed: Cell<bool>,
}

impl Dual {
    /// At least one of `devices` is there and whole.
    pub(crate) fn new(
        context: &Rc<Context>,
        volume: &VolumeRecord,
        record: &DualRecord,
        mut devices: [Option<Rc<dyn Device>>; 2],
    ) -> Rc<Self> {
        let copies = std::array::from_fn(|index| {
            let state = match (&devices[index], record.copies[index].whole) {
                (None, _) => CopyState::Failed,
                (Some(_), true) => CopyState::Whole,
                (Some(_), false) => CopyState::Filling,
            };
            Copy {
                name: record.copies[index].device.clone(),
                device: devices[index].take(),
                identity: record.identities[index],
                state: Cell::new(state),
            }
        });
        let region_bytes = region_bytes(context, volume.size_bytes);
        let marked: BTreeSet<u32> = record.unsettled.iter().copied().collect();
        let pending = match copies.each_ref().map(|copy: &Copy| copy.state.get()) {
            [CopyState::Whole, CopyState::Whole] => marked.clone(),
            states if states.contains(&CopyState::Filling) => {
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
            broken: RefCell::default(),
            evidence: Evidence::new(record),
            may_level: Cell::new(false),
            meter,
            wake: Event::default(),
            working: Semaphore::new(1),
            syncing: Semaphore::new(1),
            closed: Cell::new(false),
        });
        context.runtime.spawn(dual.clone().level_in_background());
        dual
    }

    pub fn status(&self, index: usize) -> ChildStatus {
        let copy = &self.copies[index];
        copy.device.as_ref().map_or(ChildStatus::Missing, |_| copy.state.get().into())
    }

    pub fn progress(&self) -> Option<Progress> {
        self.is_copying().then(|| self.meter.report("copying"))
    }

    fn is_copying(&self) -> bool {
        !self.pending.borrow().is_empty() && self.check().is_ok()
    }

    /// Waits for the copying to end, and says if it did not end in two whole copies.
    pub async fn until_identical(&self) -> Result<(), CacheError> {
        self.wake.until(|| !self.is_copying() || self.closed.get()).await;
        drop(self.working.acquire(1).await);
        match self.copies.iter().find(|copy| copy.state.get() != CopyState::Whole) {
            _ if self.closed.get() => Err(CacheError::Stopping),
            Some(copy) => Err(CacheError::Refused(format!(
                "the copy on {} is not up to date; mend it and run `admvdisk recover`, or `admvdisk dual --stop`",
                copy.name
            ))),
            None => self.check().map_err(|error| {
                CacheError::Refused(format!(
                    "the two copies could not be made identical: {error}; mend that and run \
                     `admvdisk recover`"
                ))
            }),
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
    fn source_index(&self) -> usize {
        let whole = self.copies.iter().position(|copy| copy.state.get() == CopyState::Whole);
        whole.expect("the last whole copy stays so")
    }

    fn source(&self) -> &Copy {
        &self.copies[self.source_index()]
    }

    fn source_device(&self) -> &dyn Device {
        self.source().device.as_deref().expect("a whole copy is open")
    }

    async fn save(&self) -> Result<(), DeviceError> {
        self.save_with(&BTreeSet::new()).await
    }

    /// Saves the copies' state, and the marked regions together with `added`.
    async fn save_with(&self, added: &BTreeSet<u32>) -> Result<(), DeviceError> {
        let mut described = 0;
        let note = |record: &mut VolumeRecord| {
            let Some(dual) = &mut record.dual else { return };
            for (record, copy) in dual.copies.iter_mut().zip(&self.copies) {
                record.whole = copy.state.get() == CopyState::Whole;
            }
            dual.unsettled = self.marked.borrow().union(added).copied().collect();
            dual.identities = self.copies.each_ref().map(|copy| copy.identity);
            dual.last_write = None;
            described = self.evidence.describe(dual);
        };
        let saved =
            self.context.registry.update(|catalog| catalog.edit_volume(self.volume, note)).await;
        saved.inspect_err(|error| _ = self.broken.replace(Some(error.clone())))?;
        self.evidence.note_saved(described);
        self.marked.borrow_mut().extend(added);
        Ok(())
    }

    /// Goes on without a copy, unless it is the last whole one.
    fn lose(&self, index: usize, error: DeviceError) -> Result<(), DeviceError> {
        let (copy, other) = (&self.copies[index], &self.copies[1 - index]);
        if other.state.get() != CopyState::Whole {
            return Err(error);
        }
        if copy.state.replace(CopyState::Failed) != CopyState::Failed {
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

    /// Asks the source about `range`, and the other copy if the source turns out to have failed.
    async fn ask_source<T>(
        &self,
        range: ByteRange,
        mut ask: impl AsyncFnMut(&dyn Device) -> Result<T, DeviceError>,
    ) -> Result<T, DeviceError> {
        loop {
            let source = self.source_index();
            let answer = match ask(self.source_device()).await {
                Ok(answer) => answer,
                Err(error) => {
                    self.lose(source, error)?;
                    continue;
                }
            };
            // A sync that is failing may have made the source forget recent writes. The other copy
            // will let that flush succeed, so nothing would warn of the old data that we were given.
            let is_marked = self.marked.borrow().range(self.regions(range)).next().is_some();
            if self.are_both_whole() && is_marked {
                drop(self.syncing.acquire(1).await);
            }
            if self.copies[source].state.get() != CopyState::Failed {
                // A copy that has failed may differ from what we read, and must not come back whole.
                return self.record_lost_copy().await.map(|()| answer);
            }
        }
    }

    /// Does `operation` on each working copy.
    async fn on_both(
        &self,
        operation: impl AsyncFn(&dyn Device) -> Result<(), DeviceError>,
    ) -> Result<(), DeviceError> {
        let attempt =
            async |index: usize| match (&self.copies[index].device, self.copies[index].state.get())
            {
                (Some(device), CopyState::Whole | CopyState::Filling) => {
                    operation(&**device).await.or_else(|error| self.lose(index, error))
                }
                _ => Ok(()),
            };
        let (first, second) = join(attempt(0), attempt(1)).await;
        if let Err(error) = first.and(second) {
            // A copy that is being filled may have taken what the source refused.
            self.lose(1 - self.source_index(), error.clone())?;
            return Err(error);
        }
        self.record_lost_copy().await?;
        self.check()
    }

    /// Saves the catalog if it calls a copy whole that no longer is.
    async fn record_lost_copy(&self) -> Result<(), DeviceError> {
        let is_overstated = |record: &DualRecord| {
            let mut copies = record.copies.iter().zip(&self.copies);
            copies.any(|(record, copy)| record.whole && copy.state.get() != CopyState::Whole)
        };
        let overstated = self
            .context
            .registry
            .get()
            .volume(self.volume)
            .and_then(|record| record.dual.as_ref())
            .is_some_and(is_overstated);
        if overstated { self.save().await } else { Ok(()) }
    }

    fn check(&self) -> Result<(), DeviceError> {
        self.broken.borrow().clone().map_or(Ok(()), Err)
    }

    /// Does a write of `data`, or without any a zeroing.
    async fn change(
        &self,
        range: ByteRange,
        data: Option<&[u8]>,
        operation: impl AsyncFn(&dyn Device) -> Result<(), DeviceError>,
    ) -> Result<(), DeviceError> {
        let _writing = self.writes.lock(range, Access::Shared).await;
        self.check_stamps().await?;
        let regions: BTreeSet<u32> = self.regions(range).collect();
        self.recent.borrow_mut().extend(&regions);
        if self.evidence.before_write(range) || !self.marked.borrow().is_superset(&regions) {
            self.save_with(&regions).await?;
            self.wake.notify();
        }
        self.on_both(operation).await?;
        self.evidence.after_write(range, data);
        Ok(())
    }

    fn regions(&self, range: ByteRange) -> std::ops::Range<u32> {
        (range.start / self.region_bytes) as u32..range.end.div_ceil(self.region_bytes) as u32
    }

    fn region_range(&self, region: u32) -> ByteRange {
        let range =
            ByteRange::at(ByteOffset(u64::from(region) * self.region_bytes), self.region_bytes);
        range.intersect(ByteRange { start: 0, end: self.info.size_bytes })
    }
}

fn region_bytes(context: &Context, size_bytes: u64) -> u64 {
    size_bytes.div_ceil(REGIONS).next_multiple_of(context.tuning.intent_region_bytes)
}
