//! A volume: one BED, the FEDs that cache it, and the requests of its clients.
//!
//! Invariants:
//! - A request holds its blocks in `requests` from start to end. Only an exclusive holder gives a
//!   block a new version, so others can see a buffer vanish or turn clean, but never change.
//! - Whoever writes to the BED holds the blocks in `bed_writes`, and has announced the write.
//! - A clean buffer equals the BED, or lies in a region whose write-intent bit is durably set.
//!
//! Locks are taken in this order: `admin`, `requests`, `bed_work`, `bed_writes`.

mod accounts;
mod around;
mod bed;
mod device;
mod failover;
mod flusher;
mod hold;
mod keeper;
mod mode;
mod read;
mod report;
mod still;
mod streams;
mod sweep;
mod watch;
mod wiring;
mod write;
mod write_back;

use std::cell::{Cell, Ref, RefCell};
use std::rc::Rc;

use accounts::Accounts;
pub(crate) use bed::Bed;
use flusher::Pacing;
use futures_util::{StreamExt, stream};
pub(crate) use hold::{Hold, Store, gather};
use mode::Mode;
pub use still::BedContents;
use streams::Streams;
use vdm_io::sync::{Access, Event, RangeGuard, RangeLock, Semaphore};
use vdm_io::{ByteRange, DeviceError, DeviceInfo};
use vdm_protocol::attributes::CacheState;
use vdm_protocol::name::VolumeName;
use watch::BedWatch;
pub(crate) use watch::{Change, describe_change, observe};
pub(crate) use wiring::{Layout, Link, Seat, Wiring};

use crate::CacheError;
use crate::catalog::VolumeRecord;
use crate::fed::{EVERYTHING, Fed, Standing};
use crate::host::Context;
use crate::lists::Lists;
use crate::metadata::MetadataMap;
use crate::meter::Meter;
use crate::units::Uid;

const FILLING_BYTES_MAX: u64 = 4 << 20;

pub struct Volume {
    context: Rc<Context>,
    pub(crate) id: Uid,
    name: RefCell<VolumeName>,
    pub(crate) info: Cell<DeviceInfo>,
    /// `None` while the volume is down.
    pub(crate) wiring: RefCell<Option<Rc<Wiring>>>,
    mode: RefCell<Rc<Mode>>,
    /// Why it is down or sealed.
    pub(crate) fault: RefCell<Option<(CacheState, String)>>,
    /// Shown instead of `Up` while an administrator's change is being made.
    pub(crate) busy_state: Cell<Option<CacheState>>,
    /// Something that the administrator should know about a volume that is up.
    pub(crate) notice: RefCell<String>,
    /// Answered writes may be gone. The next flush says so by failing.
    pub(crate) lost_writes: Cell<bool>,
    /// FEDs that failed with changes uncommitted.
    pub(crate) doubtful_feds: RefCell<Vec<Rc<Fed>>>,
    /// The BED could not be opened at the last start.
    pub(crate) bed_missing: Cell<bool>,
    pub(crate) swapped_out: Cell<bool>,
    pub(crate) stopping: Cell<bool>,
    /// The largest block size of its FEDs, to which locks are widened.
    pub(crate) lock_bytes: Cell<u64>,

    pub(crate) admin: Semaphore,
    requests: RangeLock,
    /// Held by a round of write-back, and by whatever must not run beside one.
    pub(crate) bed_work: Semaphore,
    bed_writes: RangeLock,
    failing_over: Semaphore,
    /// Bounds the data of reads that are answered but not yet in the cache.
    filling: Semaphore,
    /// Wakes the background tasks, and writers that wait for them.
    pub(crate) wake: Rc<Event>,

    pub(crate) watch: BedWatch,
    streams: Streams,
    metadata: RefCell<MetadataMap>,
    pacing: Pacing,
    accounts: Accounts,
    /// `None` unless write lists are in use.
    pub(crate) lists: RefCell<Option<Rc<Lists>>>,
    pub(crate) task: RefCell<Option<(&'static str, Rc<Meter>)>>,
}

/// Why part of a request was not done.
#[derive(Debug)]
pub(crate) enum Fault {
    /// A FED failed. Once the volume has dealt with that, the request may be tried again.
    Fed,
    Device(DeviceError),
}

impl From<DeviceError> for Fault {
    fn from(error: DeviceError) -> Self {
        Self::Device(error)
    }
}

impl Volume {
    /// A volume that is down, with its background tasks waiting.
    pub(crate) fn new(context: &Rc<Context>, record: &VolumeRecord) -> Rc<Self> {
        let info = DeviceInfo {
            sector_bytes: record.sector_bytes,
            read_only: record.read_only,
            ..DeviceInfo::plain(record.size_bytes)
        };
        let catalog = context.registry.get();
        let block_sizes =
            record.links.iter().filter_map(|link| Some(catalog.fed(link.fed)?.block_bytes));
        let volume = Rc::new(Self {
            context: context.clone(),
            id: record.id,
            name: RefCell::new(record.name.clone()),
            info: Cell::new(info),
            wiring: RefCell::default(),
            mode: RefCell::new(Rc::new(Mode::new(
                record.policy.clone(),
                Default::default(),
                false,
            ))),
            fault: RefCell::new(Some((CacheState::Down, "it has not started yet".into()))),
            busy_state: Cell::new(Some(CacheState::Recovering)),
            notice: RefCell::default(),
            lost_writes: Cell::new(false),
            doubtful_feds: RefCell::default(),
            bed_missing: Cell::new(false),
            swapped_out: Cell::new(false),
            stopping: Cell::new(false),
            lock_bytes: Cell::new(block_sizes.max().unwrap_or(512).into()),
            admin: Semaphore::new(1),
            requests: RangeLock::default(),
            bed_work: Semaphore::new(1),
            bed_writes: RangeLock::default(),
            failing_over: Semaphore::new(1),
            filling: Semaphore::new(FILLING_BYTES_MAX),
            wake: Rc::default(),
            watch: BedWatch::new(context.tuning.intent_region_bytes),
            streams: Streams::default(),
            metadata: RefCell::default(),
            pacing: Pacing::default(),
            accounts: Accounts::default(),
            lists: RefCell::default(),
            task: RefCell::default(),
        });
        context.runtime.spawn(volume.clone().flush_in_background());
        context.runtime.spawn(volume.clone().keep_in_background());
        volume
    }

    pub fn name(&self) -> VolumeName {
        self.name.borrow().clone()
    }

    pub(crate) fn set_name(&self, name: VolumeName) {
        self.name.replace(name);
    }

    pub fn state(&self) -> CacheState {
        match (self.busy_state.get(), &*self.fault.borrow()) {
            (Some(CacheState::Recovering), _) => CacheState::Recovering,
            (_, Some((state, _))) => *state,
            (busy, None) => busy.unwrap_or(CacheState::Up),
        }
    }

    /// `None` once the volume has been removed.
    pub(crate) fn record(&self) -> Option<Ref<'_, VolumeRecord>> {
        Ref::filter_map(self.context.registry.get(), |catalog| catalog.volume(self.id)).ok()
    }

    pub(crate) fn wiring(&self) -> Option<Rc<Wiring>> {
        self.wiring.borrow().clone()
    }

    fn mode(&self) -> Rc<Mode> {
        self.mode.borrow().clone()
    }

    pub(crate) fn whole(&self) -> ByteRange {
        ByteRange { start: 0, end: self.info.get().size_bytes }
    }

    fn is_up(&self) -> bool {
        self.fault.borrow().is_none()
    }

    /// The wiring of a volume that is neither down nor sealed.
    pub(crate) fn up(&self) -> Result<Rc<Wiring>, CacheError> {
        match (self.fault.borrow().clone(), self.wiring()) {
            (Some((state, reason)), _) => {
                Err(CacheError::NotUp { volume: self.name(), state, reason })
            }
            (None, wiring) => wiring.ok_or(CacheError::Stopping),
        }
    }

    /// The wiring for a client's request. With only its BED failed, a volume can still be read and
    /// flushed, as long as no answered write is in doubt.
    fn serving(&self, changes_data: bool) -> Result<Rc<Wiring>, DeviceError> {
        let refusal = match self.up() {
            Ok(wiring) => return Ok(wiring),
            Err(CacheError::Stopping) => return Err(DeviceError::ShuttingDown),
            Err(refusal) => refusal,
        };
        if let (CacheState::SealedBedFailed, Some(wiring)) = (self.state(), self.wiring()) {
            match wiring.bed.failure() {
                _ if !changes_data && !wiring.bed.may_have_lost_writes() => return Ok(wiring),
                Some(full @ DeviceError::NoSpace(_)) if changes_data => return Err(full),
                _ => (),
            }
        }
        Err(DeviceError::Io(refusal.to_string()))
    }

    /// Whether a write that was answered may be lost without any client having been told.
    pub(crate) fn has_doubts(&self) -> bool {
        self.lost_writes.get() || !self.doubtful_feds.borrow().is_empty()
    }

    /// Stops changes to the volume until `recover`. The first reason stays, unless the new one
    /// forbids more.
    pub(crate) fn seal(&self, state: CacheState, reason: String) {
        self.invalidate_all_copies();
        let replaceable = |old| old == CacheState::SealedBedFailed && state != old;
        if self.fault.borrow().as_ref().is_none_or(|(old, _)| replaceable(*old)) {
            tracing::error!("volume {} is sealed: {reason}", self.name());
            self.fault.replace(Some((state, reason)));
            self.stop_write_back();
        }
    }

    /// Releases requests that are stalled on our dirty buffers, which would wait for ever.
    pub(crate) fn stop_write_back(&self) {
        self.wiring()
            .iter()
            .flat_map(|wiring| wiring.seats())
            .for_each(|seat| seat.set_standing(Standing::Stuck));
        self.wake.notify();
    }

    async fn lock(&self, range: ByteRange, access: Access) -> RangeGuard {
        let guard = self.requests.lock(range.align_out(self.lock_bytes.get()), access).await;
        self.accounts.counters.borrow_mut().state_stall_count += u64::from(guard.contended());
        guard
    }

    /// Waits for the requests in progress, and holds later ones back.
    pub(crate) async fn hold_requests(&self) -> RangeGuard {
        self.requests.lock(EVERYTHING, Access::Exclusive).await
    }

    /// Runs `attempt` on the current wiring, and again if a FED fails under it and drops out.
    async fn with_failover<T>(
        &self,
        changes_data: bool,
        mut attempt: impl AsyncFnMut(&Wiring) -> Result<T, Fault>,
    ) -> Result<T, DeviceError> {
        loop {
            let wiring = self.serving(changes_data)?;
            match attempt(&wiring).await {
                Ok(done) => return Ok(done),
                Err(Fault::Device(error)) => return Err(error),
                Err(Fault::Fed) => Box::pin(self.fail_over()).await,
            }
        }
    }
}

/// Drives all of `parts`, a few at a time, and gives the first failure. None is abandoned, since a
/// write that is dropped can still land.
async fn run_all<P, F: Future<Output = Result<(), Fault>>>(
    parts: impl Iterator<Item = P>,
    mut run: impl FnMut(P) -> F,
) -> Result<(), Fault> {
    const PARTS_IN_FLIGHT: usize = 16;
    let mut parts = parts.peekable();
    let Some(first) = parts.next() else { return Ok(()) };
    if parts.peek().is_none() {
        return run(first).await;
    }
    let results = stream::iter(std::iter::once(first).chain(parts))
        .map(run)
        .buffer_unordered(PARTS_IN_FLIGHT);
    results.fold(Ok(()), async |first, result| first.and(result)).await
}
