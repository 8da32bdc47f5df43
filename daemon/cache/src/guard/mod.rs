//! The only way to write a volume's BED.
//!
//! Before a write, the FEDs must durably know where clean buffers may turn stale (the write
//! intents), and that the change is our own (the witness). Before a buffer turns dirty, a BED that
//! other hosts can open must say so (the holder's mark).

mod holder;
mod lease;
mod sighting;
mod stranger;
mod witness;

use std::cell::{Cell, RefCell};
use std::rc::Rc;

pub use holder::{HolderMark, is_foreign};
use lease::{Lease, QUICK_BYTES_MAX, Suspension};
pub use sighting::{WRITTEN_BEHIND, differs, is_intact, observe, read_place, take_probe};
use vdm_io::sync::{Access, RangeGuard, RangeLock};
use vdm_io::{ByteRange, Device, DeviceError, Runtime, SharedBuf, ZeroMode};
use witness::{BedWitness, WitnessError};

use crate::backing::{Backing, Devices, IoError, Stake};
use crate::context::Context;
use crate::format::{Intents, Witness};

/// How the BED is about to change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    /// No clean buffer will differ from it.
    Matching,
    /// It gets data that the cache does not have.
    Around,
    /// Another device with the same contents takes its place.
    Substitute,
}

#[derive(Clone, Copy)]
pub enum Operation<'a> {
    Write(&'a SharedBuf),
    Zero(ZeroMode),
    /// Stands in for a trim. Any refusal is [`DeviceError::Unsupported`].
    ZeroIfQuick,
    Trim,
}

pub struct BedGuard {
    runtime: Rc<dyn Runtime>,
    backing: Rc<Backing>,
    region_bytes: u64,
    writes: RangeLock,
    intents: RefCell<Intents>,
    /// Regions of the writes that began since the last settling did.
    recent: RefCell<Intents>,
    witness: BedWitness,
    lease: Lease,
    in_flight: RefCell<Vec<(ByteRange, Change)>>,
    writes_begun: Cell<u64>,
    /// `writes_begun` when the last settling began.
    seen: Cell<u64>,
    /// Counts the warnings given to the FEDs, and those that are durable.
    warned: Cell<u64>,
    durably_warned: Cell<u64>,
    unsettled: Cell<bool>,
    frozen: Cell<bool>,
    pub mark: HolderMark,
}

/// The right to write a range of the BED. Its intents and the witness are not settled while it lasts.
pub struct WriteIntent<'a> {
    guard: &'a BedGuard,
    range: ByteRange,
    change: Change,
    _suspension: Option<Suspension<'a>>,
}

impl WriteIntent<'_> {
    /// A failure begins an outage, unless the BED merely cannot do such a thing.
    pub async fn apply(
        &self,
        devices: &Devices,
        range: ByteRange,
        operation: Operation<'_>,
    ) -> Result<(), DeviceError> {
        debug_assert!(self.range.contains(range));
        let _samples = self.guard.witness.lock_samples(range).await;
        self.guard.announce_operation(devices, range, operation).await?;
        let change = async |device: &dyn Device| match operation {
            Operation::Write(data) => device.write(range.offset(), data.clone()).await,
            Operation::Zero(mode) => device.zero(range, mode).await,
            Operation::ZeroIfQuick => {
                match device.zero(range, ZeroMode { no_hole: false, fast_only: true }).await {
                    Err(stalled @ DeviceError::Busy(_)) => Err(stalled),
                    result => result.or(Err(DeviceError::Unsupported)),
                }
            }
            // A trim is a hint, so one that is refused is no failure. One that has stalled may land.
            Operation::Trim => match device.trim(range).await {
                Err(stalled @ DeviceError::Busy(_)) => Err(stalled),
                _ => Ok(()),
            },
        };
        let (backing, was_sound) = (&self.guard.backing, devices.bed.check().is_ok());
        let stake = match operation {
            _ if self.change != Change::Around => Stake::Nothing,
            Operation::ZeroIfQuick | Operation::Trim => Stake::Hint,
            _ => Stake::OnlyCopy,
        };
        let result = self.guard.within_lease(devices, devices.bed.change(stake, change)).await?;
        let asks_speed = matches!(
            operation,
            Operation::ZeroIfQuick | Operation::Zero(ZeroMode { fast_only: true, no_hole: false })
        );
        if asks_speed && matches!(result, Ok(()) | Err(DeviceError::Unsupported)) {
            devices.bed.note_quick_zero(result.is_ok());
        }
        match &result {
            Ok(()) => backing.outage.note_written(range),
            Err(DeviceError::Unsupported) => (),
            Err(_) => {
                backing.note_bed_failure(&devices.bed, &format!("write {range} of"));
                if was_sound && self.change == Change::Matching {
                    backing.outage.note_unwritten(range);
                }
            }
        }
        result
    }
}

impl Drop for WriteIntent<'_> {
    fn drop(&mut self) {
        let in_flight = &mut *self.guard.in_flight.borrow_mut();
        let index = in_flight
            .iter()
            .position(|&write| write == (self.range, self.change))
            .expect("it was added");
        in_flight.swap_remove(index);
    }
}

impl BedGuard {
    pub fn new(context: &Rc<Context>, backing: &Rc<Backing>) -> Self {
        let region_bytes = context.tuning.intent_region_bytes;
        Self {
            runtime: context.runtime.clone(),
            backing: backing.clone(),
            region_bytes,
            writes: RangeLock::default(),
            intents: RefCell::new(Intents::none(region_bytes)),
            recent: RefCell::new(Intents::none(region_bytes)),
            witness: BedWitness::default(),
            lease: Lease::default(),
            in_flight: RefCell::default(),
            writes_begun: Cell::new(0),
            seen: Cell::new(0),
            warned: Cell::new(0),
            durably_warned: Cell::new(0),
            unsettled: Cell::new(false),
            frozen: Cell::new(false),
            mark: HolderMark::new(context, backing),
        }
    }

    /// Starts again from a synced BED that no clean buffer differs from.
    pub fn reset(&self, devices: &Devices, witness: Witness) {
        self.intents.replace(Intents::none(self.region_bytes));
        self.witness.reset(devices.bed.device.info().size_bytes, witness);
        self.lease.reset();
        self.unsettled.set(false);
        self.publish(devices);
    }

    /// Copies the intents and witness into the FEDs' directories, for their next commits.
    pub fn publish(&self, devices: &Devices) {
        for link in devices.persistent_links() {
            link.edit_directory(|directory| {
                directory.intents.clone_from(&self.intents.borrow());
                directory.witness = Witness { lease_end: self.lease.end(), ..self.witness.get() };
            });
            link.fed.commit_soon();
        }
    }

    /// While the BED is frozen, no write of it begins.
    pub fn set_frozen(&self, frozen: bool) {
        self.frozen.set(frozen);
        self.backing.wake.notify();
    }

    pub fn is_frozen(&self) -> bool {
        self.frozen.get()
    }

    /// Keeps two writes of the same blocks from being in flight together.
    pub async fn lock(&self, blocks: ByteRange) -> RangeGuard {
        self.writes.lock(blocks, Access::Exclusive).await
    }

    /// The same for ranges that do not overlap.
    pub async fn lock_all(&self, ranges: impl Iterator<Item = ByteRange>) -> Vec<RangeGuard> {
        self.writes.lock_all(ranges, Access::Exclusive).await
    }

    /// Drops the clean buffers that may differ from a BED which has forgotten what was not synced.
    pub async fn purge_suspects(&self, devices: &Devices) {
        let intents = self.intents.borrow().clone();
        for link in devices.links().filter(|_| !intents.is_empty()) {
            link.purge(self.backing.whole(), |entry| !entry.dirty && intents.touches(entry.valid))
                .await;
        }
    }

    /// Whether a write of data that the cache does not have is in progress in `range`.
    pub fn is_writing_around(&self, range: ByteRange) -> bool {
        self.in_flight
            .borrow()
            .iter()
            .any(|&(other, change)| change == Change::Around && other.overlaps(range))
    }

    /// Returns once `range` of the BED may be written. A stream passes in `ahead_bytes` how far it
    /// is likely to go on, so that it does not wait for a commit at every region.
    pub async fn begin_write(
        &self,
        range: ByteRange,
        change: Change,
        ahead_bytes: u64,
    ) -> Result<WriteIntent<'_>, IoError> {
        self.backing.wake.until(|| !self.is_frozen()).await;
        let devices = self.backing.devices().ok_or(DeviceError::ShuttingDown)?;
        let size_bytes = self.backing.whole().end;
        self.in_flight.borrow_mut().push((range, change));
        // Whoever takes the whole BED may write it at any time, and without `apply`.
        let is_quick = range.bytes() <= QUICK_BYTES_MAX && range.bytes() < size_bytes;
        let _suspension = if is_quick { None } else { Some(self.lease.suspend()) };
        let intent = WriteIntent { guard: self, range, change, _suspension };
        self.writes_begun.update(|count| count + 1);
        if !self.unsettled.replace(true) {
            self.backing.wake.notify();
        }

        let mut is_news = false;
        is_news |= loop {
            match self.witness.before_change(&devices.bed, range, change).await {
                Ok(has_forgotten) => break has_forgotten,
                Err(error) => self.on_witness_error(&devices.bed, error).await?,
            }
            is_news = true;
        };
        if change == Change::Around {
            self.recent.borrow_mut().set(range);
            if !self.intents.borrow().covers(range) {
                let marked = ByteRange { end: size_bytes.min(range.end + ahead_bytes), ..range };
                self.intents.borrow_mut().set(marked);
                is_news = true;
            }
        }
        let devices = self.backing.devices().unwrap_or(devices);
        if is_news {
            self.warned.update(|count| count + 1);
            self.publish(&devices);
        }

        let warned = self.warned.get();
        let commit = async || self.backing.generations.commit(&self.backing, &devices).await;
        let commit_lease = async || {
            self.publish(&devices);
            commit().await
        };
        self.lease.keep(&devices, commit_lease).await.or(Err(IoError::Fed))?;
        if self.durably_warned.get() < warned {
            commit().await.or(Err(IoError::Fed))?;
            self.durably_warned.set(self.durably_warned.get().max(warned));
        }
        Ok(intent)
    }

    /// Whether [`BedGuard::tidy`] has anything to do.
    pub fn is_untidy(&self, devices: &Devices) -> bool {
        (self.unsettled.get() && devices.persistent_links().next().is_some())
            || (self.mark.is_set() && !devices.has_unwritten())
    }

    /// Settles the BED, and takes our mark off it if nothing is dirty and `no_writers` holds. The
    /// caller has paused write-back, and for `eager`, all requests.
    pub async fn tidy(&self, devices: &Devices, eager: bool, no_writers: impl Fn() -> bool) {
        if devices.bed.check().is_err() {
            return;
        }
        if (self.unsettled.get() || eager)
            && devices.persistent_links().next().is_some()
            && let Err(error) = self.settle(devices, eager).await
            && self.on_witness_error(&devices.bed, error).await.is_err()
        {
            return;
        }
        self.mark.clear_if(devices, || no_writers() && !devices.has_unwritten()).await;
    }

    /// Syncs the BED, clears the intents of regions that have been quiet since the last time (with
    /// `eager`, of all that are quiet now), and if all of it has been quiet, takes a new witness.
    async fn settle(&self, devices: &Devices, eager: bool) -> Result<(), WitnessError> {
        let writes_begun = self.writes_begun.get();
        let was_quiet = (self.seen.replace(writes_begun) == writes_begun || eager)
            && self.in_flight.borrow().is_empty();
        let none = Intents::none(self.region_bytes);
        let recent = self.recent.replace(none.clone());
        let mut busy = if eager { none } else { recent };
        for &(range, _) in self.in_flight.borrow().iter() {
            busy.set(range);
        }

        // Until the writes of a region are durable, a clean buffer read from it may be ahead of the BED.
        devices.bed.sync().await?;
        self.intents.borrow_mut().keep_only(&busy, &self.recent.borrow());
        self.witness.settle_samples(&devices.bed).await?;
        if was_quiet {
            let is_still_quiet = || self.writes_begun.get() == writes_begun;
            self.witness.settle_quiet(&devices.bed, is_still_quiet).await?;
            if is_still_quiet() {
                self.lease.withdraw();
                self.unsettled.set(!self.intents.borrow().is_empty());
            }
        }
        if let Some(current) = self.backing.devices() {
            self.publish(&current);
        }
        Ok(())
    }
}
