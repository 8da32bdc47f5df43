//! Fills and prefetches: the work that reads leave to the background.

use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};

use futures_util::FutureExt;
use vdm_io::sync::{Access, Permit, RangeGuard, Semaphore};
use vdm_io::{ByteRange, IoBuf, SharedBuf};

use super::parts::{Reader, add_run, copy_overlap};
use super::staging::{Fetch, Staging};
use super::{NO_BLOCKS, Volume};
use crate::admission::{AHEAD_BYTES_MAX, BedSpeed, Mode, Room, View};
use crate::backing::{Devices, IoError};
use crate::fed::{Blocks, Freshness, Link};
use crate::format::DiscardKind;
use crate::replace::{Arrival, Placement};

/// Data that waits for the FED. With more than this, the FED is behind and fills are dropped.
const FILLING_BYTES_MAX: u64 = 16 << 20;
/// Fills that are being written, and that a client's write may queue behind.
const STORING_BYTES_MAX: u64 = 2 << 20;
/// Blocks that take no buffers are let go once their reader has been away for this many lulls.
const ABANDONED_LULLS: u32 = 2;
/// They are let go sooner if their reader stays away while others are refused memory so many times.
const ABANDONED_REFUSALS: u64 = 16;

pub(super) struct Fills {
    volume: Weak<Volume>,
    pub staging: Staging,
    speed: RefCell<BedSpeed>,
    filling: Semaphore,
    storing: Semaphore,
    /// Bounds what has been read ahead and is not yet waiting for the FED.
    ahead: Semaphore,
    /// How often that had too little left.
    refusals: Cell<u64>,
}

/// The duty to end a fetch, which is done when this is dropped.
pub(super) struct Staged {
    volume: Rc<Volume>,
    pub fetch: Rc<Fetch>,
    /// Its share of `ahead`.
    memory: Option<Permit>,
}

impl Fills {
    pub fn new(volume: Weak<Volume>) -> Self {
        Self {
            volume,
            staging: Staging::default(),
            speed: RefCell::default(),
            filling: Semaphore::new(FILLING_BYTES_MAX),
            storing: Semaphore::new(STORING_BYTES_MAX),
            ahead: Semaphore::new(2 * AHEAD_BYTES_MAX),
            refusals: Cell::new(0),
        }
    }

    fn volume(&self) -> Rc<Volume> {
        self.volume.upgrade().expect("a volume outlives its requests")
    }

    /// Buffers that staged blocks are going to take are not free.
    pub fn room(&self, devices: &Devices) -> Room {
        let mut room = Room::default();
        for link in devices.links() {
            room.total_bytes += u64::from(link.share_buffers()) * link.block_bytes();
            room.free_bytes += u64::from(link.free_buffers()) * link.block_bytes();
        }
        room.free_bytes = room.free_bytes.saturating_sub(self.staging.incoming_bytes());
        room
    }

    /// Shows the cache to `plan`, in blocks of the largest size that its FEDs have.
    pub fn with_view<T>(&self, devices: &Devices, plan: impl FnOnce(&View) -> T) -> T {
        let volume = self.volume();
        let block_bytes = volume.backing.lock_bytes();
        let is_cached = |block: u64| {
            let start = block * block_bytes;
            !self.is_absent(devices, ByteRange { start, end: start + block_bytes })
        };
        let was_evicted = |block: u64| {
            let start = block * block_bytes;
            devices.home(start).is_some_and(|link| link.was_evicted(start))
        };
        plan(&View {
            block_bytes,
            volume_bytes: volume.backing.whole().end,
            room: self.room(devices),
            tuning: volume.context.tuning,
            ahead_bytes: self.speed.borrow().ahead_bytes(),
            is_cached: &is_cached,
            was_evicted: &was_evicted,
        })
    }

    /// Whether `block` has a FED to go to, and only the BED has any of it.
    fn is_absent(&self, devices: &Devices, block: ByteRange) -> bool {
        devices.home(block.start).is_some_and(|link| !link.holds(block, false))
            && !self.staging.overlaps(block)
    }

    /// The runs of `range` that the BED has the latest data of, and that nobody is changing.
    fn absent_runs(&self, devices: &Devices, range: ByteRange) -> Vec<ByteRange> {
        let (volume, mut runs) = (self.volume(), Vec::new());
        for block in range.split(volume.backing.lock_bytes()) {
            if self.is_absent(devices, block) {
                add_run(&mut runs, block);
            }
        }
        runs.retain(|&run| volume.requests.is_free(run, Access::Shared));
        runs
    }

    /// Stages the `wanted` runs of a read, which holds them, and what else is absent in `longer`.
    pub fn stage(
        &self,
        devices: &Devices,
        wanted: &[ByteRange],
        longer: ByteRange,
        placement: Placement,
    ) -> Staged {
        let asked = wanted[0].span(wanted[wanted.len() - 1]);
        let held = asked.align_out(self.volume().backing.lock_bytes());
        let mut ahead = self.absent_runs(devices, ByteRange { end: held.start, ..longer });
        ahead.extend(self.absent_runs(devices, ByteRange { start: held.end, ..longer }));
        let range = ahead.iter().fold(asked, |range, &run| range.span(run));
        // Reading what a trim has left would wait for the trim to be passed on.
        let meets_trim =
            devices.discards(range).iter().any(|discard| discard.kind == DiscardKind::Trim);
        let memory = self.reserve(range.bytes() - asked.bytes()).filter(|_| !meets_trim);
        let (range, ahead) = if memory.is_some() { (range, ahead) } else { (asked, Vec::new()) };
        self.volume().statistics.count_ahead(&ahead, Some(placement));
        let fetch = self.staging.begin(range, Some(placement), wanted, &ahead);
        Staged { volume: self.volume(), fetch, memory }
    }

    /// Starts fetching ahead of the stream that `read` is part of, if it is part of one.
    pub fn prefetch(&self, read: ByteRange) {
        let volume = self.volume();
        // The read may have begun under an earlier policy, or with other devices.
        let mode = volume.admission.mode();
        let Some(devices) =
            volume.devices().filter(|_| mode.reads_ahead() && volume.backing.health.is_up())
        else {
            return;
        };
        let plan = |view: &View| volume.admission.planner().prefetches(&mode.policy, read, view);
        for prefetch in self.with_view(&devices, plan) {
            let runs = self.absent_runs(&devices, prefetch.range);
            let Some(range) = runs.iter().copied().reduce(ByteRange::span) else { continue };
            let (Some(running), Some(memory)) = (self.enter(), self.reserve(range.bytes())) else {
                return volume.admission.planner().retreat(prefetch.range);
            };
            volume.admission.planner().note_prefetched(range.bytes() / volume.backing.lock_bytes());
            volume.statistics.count_ahead(&runs, prefetch.placement);
            let fetch = self.staging.begin(range, prefetch.placement, &[], &runs);
            let staged = Staged { volume: volume.clone(), fetch, memory: Some(memory) };
            volume.context.runtime.spawn(staged.prefetch(devices.clone(), running));
        }
    }

    /// Memory for reading ahead. A refusal wakes the prefetches that wait for their readers.
    fn reserve(&self, bytes: u64) -> Option<Permit> {
        let memory = self.ahead.try_acquire(bytes);
        if memory.is_none() {
            self.refusals.update(|count| count + 1);
            self.staging.emptied.notify();
        }
        memory
    }

    /// Counts as a request in progress, so that whoever pauses requests waits for it. It fails if
    /// somebody is doing that already.
    fn enter(&self) -> Option<RangeGuard> {
        self.volume().requests.lock(NO_BLOCKS, Access::Shared).now_or_never()
    }
}

impl Staged {
    /// Reads the fetch's range from the BED, and learns from the time that takes.
    pub async fn read(&self, devices: &Devices, reader: Reader) -> Result<IoBuf, IoError> {
        let (volume, range) = (&self.volume, self.fetch.range);
        let (speed, runtime) = (&volume.fills.speed, &volume.context.runtime);
        let timing = speed.borrow_mut().begin(range.bytes(), runtime.now());
        let buf = IoBuf::recycled(range.bytes() as usize);
        let result = volume.read_bed(devices, range, buf, reader).await;
        speed.borrow_mut().end(timing, runtime.now());
        result
    }

    /// Leaves the data to be stored in the background, unless the FED is behind.
    pub fn fill_soon(mut self, data: SharedBuf, mode: Rc<Mode>) {
        let volume = self.volume.clone();
        volume.fills.staging.deliver(&self.fetch, Some(data.clone()));
        let memory = volume.fills.filling.try_acquire(self.fetch.range.bytes());
        let (Some(running), Some(memory)) = (volume.fills.enter(), memory) else { return };
        self.memory = None;
        volume.context.runtime.spawn(async move {
            self.store(&data, &mode, true).await;
            drop((running, memory));
        });
    }

    /// Stores the data whatever that must wait for. The caller holds the blocks exclusively.
    pub async fn fill(self, data: SharedBuf, mode: &Mode) {
        self.volume.fills.staging.deliver(&self.fetch, Some(data.clone()));
        self.store(&data, mode, false).await;
    }

    async fn prefetch(self, devices: Rc<Devices>, running: RangeGuard) {
        let (volume, mode) = (self.volume.clone(), self.volume.admission.mode());
        let Ok(data) = self.read(&devices, Reader::Prefetch).await else { return };
        let data = data.share();
        volume.fills.staging.deliver(&self.fetch, Some(data.clone()));
        // It keeps its memory, so a FED that is behind holds back reading ahead, and nothing is read twice.
        if self.fetch.placement.is_some() {
            return self.store(&data, &mode, true).await;
        }
        drop((devices, running));
        self.wait_for_reader().await;
    }

    /// Returns when the blocks have been read, or their reader seems to have gone.
    async fn wait_for_reader(&self) {
        let (Volume { fills, admission, context, .. }, fetch) = (&*self.volume, &self.fetch);
        let patience = ABANDONED_LULLS * context.tuning.lull;
        let position = || admission.planner().reader_before(fetch.range);
        while fetch.staged_bytes() > 0 {
            let (before, refusals_max) = (position(), fills.refusals.get() + ABANDONED_REFUSALS);
            let is_over = || fetch.staged_bytes() == 0 || fills.refusals.get() >= refusals_max;
            context.runtime.timeout(patience, fills.staging.emptied.until(is_over)).await;
            if position() == before {
                return;
            }
        }
    }

    /// The reader has its data whatever happens here. A FED that fails is dealt with in the background.
    async fn store(&self, data: &SharedBuf, mode: &Mode, optional: bool) {
        let (volume, fetch) = (&*self.volume, &self.fetch);
        let Some(placement) = fetch.placement else { return };
        // One that may wait for write-back must not hold up the others.
        let _storing = if optional {
            Some(volume.fills.storing.acquire(fetch.range.bytes()).await)
        } else {
            None
        };
        let Some(devices) = volume.backing.devices() else { return };
        let mut runs = Vec::new();
        for piece in volume.fills.staging.pieces_of(fetch) {
            add_run(&mut runs, piece.range);
        }
        let fine = mode.policy.cache_only_meta_data;
        for segment in runs.into_iter().flat_map(|run| devices.segments(run, fine)) {
            let may_cache = volume.backing.health.is_up() && volume.admits(mode, segment);
            let Some(link) = devices.home(segment.start).filter(|_| may_cache) else { continue };
            let data = pad(link, segment, data.slice(segment.within(fetch.range)));
            let blocks = Blocks { data, valid: segment, freshness: Freshness::Unchanged };
            let arrival_of = |block: ByteRange| {
                // One that is not optional is asked again after each wait, and its lock keeps it current.
                let unused = optional && volume.fills.staging.take(fetch, block)?.unused;
                let may_install = self.may_install(link, block, optional);
                may_install.then_some(Arrival { rules: mode.rules, placement, unused, optional })
            };
            if link.store_if(&blocks, arrival_of).await.is_err() {
                return;
            }
        }
    }

    fn may_install(&self, link: &Link, block: ByteRange, optional: bool) -> bool {
        let Some(old) = link.entry_at(block.start) else { return true };
        // A read that found the partly valid version would take its going for an eviction.
        let is_being_read = optional && !self.volume.requests.is_free(block, Access::Exclusive);
        if old.valid == block || is_being_read {
            return false;
        }
        self.volume.statistics.count(|counters| counters.read_purge_count += 1);
        true
    }
}

impl Drop for Staged {
    fn drop(&mut self) {
        let Volume { fills, statistics, .. } = &*self.volume;
        for piece in fills.staging.end(&self.fetch).iter().filter(|piece| piece.unused) {
            let blocks = statistics.block_count(piece.range);
            statistics.count(|counters| counters.read_ahead_unused_count += blocks);
        }
    }
}

/// `data` as whole blocks, with zeroes around it.
fn pad(link: &Link, range: ByteRange, data: SharedBuf) -> SharedBuf {
    let whole = range.align_out(link.block_bytes());
    if whole == range {
        return data;
    }
    let mut padded = IoBuf::zeroed(whole.bytes() as usize);
    copy_overlap(range, &data, whole, &mut padded);
    padded.share()
}
