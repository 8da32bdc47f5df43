//! A volume: the range locks and the read and write paths, which call on the other parts.
//!
//! Invariants:
//! - A request holds its blocks in `requests` from start to end. Only an exclusive holder gives a
//!   cached block a new version, so others can see a buffer appear, vanish or turn clean, but never
//!   change. A fill completes a buffer only at a moment when nobody holds it.
//! - Whoever changes blocks, or pauses requests, first unstages them.
//! - A clean buffer equals the BED, or lies in a region whose write-intent bit is durably set.
//!
//! Locks are taken in this order: the administrator's turn, `requests`, a pause of write-back, and
//! the guard's lock.

mod around;
mod control;
mod copier;
mod device;
mod fills;
mod freeze;
mod housekeeping;
mod journal;
mod lifecycle;
mod locked_blocks;
mod parts;
mod pending;
mod read;
mod reading;
mod reconnect;
mod relink;
mod report;
mod request;
mod staging;
mod unaligned;
mod waits;
mod warm;
mod write;

use std::cell::{Ref, RefCell};
use std::rc::{Rc, Weak};

pub use control::BedContents;
pub(crate) use control::Control;
use fills::Fills;
pub(crate) use freeze::Freeze;
use journal::JournalControl;
pub(crate) use lifecycle::{Lifecycle, Reconciled, Retry};
pub(crate) use locked_blocks::{LockedBlocks, Store, gather};
pub(crate) use relink::Relink;
use vdm_io::sync::{Access, Permit, RangeGuard, RangeLock, Semaphore};
use vdm_io::{ByteRange, Device, DeviceError, Runtime};
use vdm_protocol::attributes::CacheState;
use vdm_protocol::name::VolumeName;
use warm::{WarmState, Warmer};

use crate::admission::{Admission, Decision, Mode};
use crate::backing::{Backing, Devices, Generations};
use crate::catalog::VolumeRecord;
use crate::context::Context;
use crate::copies::{Copies, Lists};
use crate::error::CacheError;
use crate::fed::{EVERYTHING, OpenFeds};
use crate::guard::BedGuard;
use crate::meter::Meter;
use crate::statistics::Statistics;
use crate::units::Uid;
use crate::write_back::WriteBack;

/// Requests without blocks share this range, so that whoever holds all requests holds them too.
const NO_BLOCKS: ByteRange = ByteRange { start: u64::MAX - 1, end: u64::MAX };

pub struct Volume {
    context: Rc<Context>,
    open_feds: Rc<OpenFeds>,
    backing: Rc<Backing>,
    admission: Admission,
    guard: Rc<BedGuard>,
    write_back: Rc<WriteBack>,
    statistics: Rc<Statistics>,
    copies: Rc<Copies>,
    /// One administrative operation at a time.
    turns: Semaphore,
    requests: RangeLock,
    fills: Fills,
    /// How far the recovery in progress has come.
    recovery: RefCell<Option<Rc<Meter>>>,
    retry: RefCell<Option<Retry>>,
    freeze: RefCell<Weak<Freeze>>,
    warm: WarmState,
    moving: relink::Move,
}

impl Volume {
    /// A volume that is down, with its background tasks waiting.
    pub(crate) fn new(
        context: &Rc<Context>,
        open_feds: &Rc<OpenFeds>,
        record: &VolumeRecord,
    ) -> Rc<Self> {
        let (statistics, copies) = (Rc::<Statistics>::default(), Rc::<Copies>::default());
        let backing = Rc::new(Backing::new(context, record, statistics.clone(), copies.clone()));
        let guard = Rc::new(BedGuard::new(context, &backing));
        let write_back = WriteBack::new(context, &backing, &guard, &statistics, &record.policy);
        let volume = Rc::new_cyclic(|volume| Self {
            context: context.clone(),
            open_feds: open_feds.clone(),
            backing,
            admission: Admission::new(record.policy.clone()),
            guard,
            write_back: Rc::new(write_back),
            statistics,
            copies,
            turns: Semaphore::new(1),
            requests: RangeLock::default(),
            fills: Fills::new(volume.clone()),
            recovery: RefCell::default(),
            retry: RefCell::default(),
            freeze: RefCell::default(),
            warm: WarmState::default(),
            moving: relink::Move::default(),
        });
        context.runtime.spawn(volume.write_back.clone().run_in_background());
        context.runtime.spawn(Generations::run_in_background(volume.backing.clone()));
        context.runtime.spawn(housekeeping::run_in_background(volume.clone()));
        context.runtime.spawn(reconnect::run_in_background(volume.clone()));
        volume
    }

    pub fn name(&self) -> VolumeName {
        self.backing.name()
    }

    pub fn state(&self) -> CacheState {
        self.backing.health.reported()
    }

    /// Returns once the volume's size differs from `known_bytes`.
    pub async fn until_resized(&self, known_bytes: u64) {
        self.backing.until_resized(known_bytes).await;
    }

    /// Drains the cache, holds client I/O, and runs `work` on the synced BED.
    pub async fn with_still_bed<T>(
        &self,
        work: impl AsyncFnOnce(Rc<dyn Device>) -> Result<T, DeviceError>,
        contents: BedContents,
    ) -> Result<T, CacheError> {
        let _turn = self.take_turn().await;
        self.control().work_on_bed(work, contents).await
    }

    pub(crate) fn id(&self) -> Uid {
        self.backing.id()
    }

    /// `None` once the volume has been removed.
    pub(crate) fn record(&self) -> Option<Ref<'_, VolumeRecord>> {
        self.backing.record()
    }

    /// `None` while the volume is down.
    pub(crate) fn devices(&self) -> Option<Rc<Devices>> {
        self.backing.devices()
    }

    /// The devices of a volume that is neither down nor sealed.
    pub(crate) fn up(&self) -> Result<Rc<Devices>, CacheError> {
        self.backing.up()
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.backing.health.is_stopping()
    }

    pub(crate) fn is_frozen(&self) -> bool {
        self.guard.is_frozen()
    }

    /// Whether a write that was answered may be lost without any client having been told.
    pub(crate) fn has_doubts(&self) -> bool {
        self.backing.doubts.any()
    }

    /// Waits until no other administrative operation is in progress.
    pub(crate) async fn take_turn(&self) -> Permit {
        self.turns.acquire(1).await
    }

    pub(crate) fn try_take_turn(&self) -> Option<Permit> {
        self.turns.try_acquire(1)
    }

    /// What an administrator can have done to the running volume.
    pub(crate) fn control(&self) -> Control<'_> {
        Control(self)
    }

    /// Starting and stopping it, and changing its devices.
    pub(crate) fn lifecycle(&self) -> Lifecycle<'_> {
        Lifecycle(self)
    }

    pub(crate) fn journal(&self) -> JournalControl<'_> {
        JournalControl(self)
    }

    pub(crate) fn warmer(&self) -> Warmer<'_> {
        Warmer(self)
    }

    pub(crate) fn runtime(&self) -> &dyn Runtime {
        &*self.context.runtime
    }

    /// What a new write-list session shares with the others.
    pub(crate) fn start_lists(&self) -> Result<Rc<Lists>, CacheError> {
        if self.is_stopping() {
            return Err(CacheError::Stopping);
        } else if self.devices().is_none() {
            self.up()?;
        }
        Ok(self.copies.start(|| self.context.runtime.random()))
    }

    pub(crate) fn end_unused_lists(&self) {
        self.copies.end_if_unused();
    }

    async fn lock(&self, range: ByteRange, access: Access) -> RangeGuard {
        let guard = self.requests.lock(range.align_out(self.backing.lock_bytes()), access).await;
        self.statistics
            .count(|counters| counters.state_stall_count += u64::from(guard.contended()));
        if access == Access::Exclusive {
            self.unstage(range);
        }
        guard
    }

    /// Makes a change beat the fills and prefetches of its blocks.
    #[inline]
    fn unstage(&self, range: ByteRange) {
        self.fills.staging.remove(range.align_out(self.backing.lock_bytes()));
    }

    #[inline]
    fn decide(&self, mode: &Mode, range: ByteRange, write: bool) -> Decision {
        let room = || self.devices().map(|devices| self.fills.room(&devices)).unwrap_or_default();
        self.admission.decide(mode, range, write, room)
    }

    /// Waits for the requests in progress. Later ones go on, since one of those may wait for the BED.
    async fn wait_for_requests(&self) {
        self.requests.barrier().await;
        self.fills.staging.remove(EVERYTHING);
    }

    /// Waits for the requests in progress, and holds later ones back.
    async fn pause_requests(&self) -> RangeGuard {
        let paused = self.requests.lock(EVERYTHING, Access::Exclusive).await;
        self.fills.staging.remove(EVERYTHING);
        paused
    }

    /// Waits until neither a request nor write-back is in progress, and holds both back.
    async fn quiesce(&self) -> (RangeGuard, Permit) {
        (self.pause_requests().await, self.write_back.pause().await)
    }

    /// Settles the BED of a volume that is quiesced.
    async fn tidy(&self, devices: &Devices) {
        self.guard.tidy(devices, true, || true).await;
        self.journal().settle(devices).await;
    }

    /// Whether one segment of a request that is not bypassed may take buffers.
    #[inline]
    fn admits(&self, mode: &Mode, segment: ByteRange) -> bool {
        mode.caching && self.admission.is_cacheable(mode, segment)
    }
}
