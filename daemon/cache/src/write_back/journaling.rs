//! Running a volume with a journal: when checkpoints are due, and who has to wait for one.
//!
//! Invariants:
//! - The dirty buffers and the room that writers have reserved fit in the journal together.
//! - A write goes straight to the BED only if nothing was dirty when it began and the journal says
//!   so. No checkpoint runs beside it.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use vdm_io::sync::Semaphore;
use vdm_io::{DeviceError, Moment};
use vdm_protocol::attributes::JournalStatus;

use super::{Counted, Pace, WriteBack};
use crate::backing::{Backing, Devices, IoError, back_off};
use crate::error::CacheError;
use crate::fed::Link;
use crate::journal::{Failure, ITEM_BYTES, Journal, State};

/// What a copy to the journal is taken to cost until one has been timed.
const MEBIBYTE_COST_DEFAULT: Duration = Duration::from_millis(50);
/// A checkpoint begins at this fullness. The next is then as large as itself.
const FULLNESS_DUE: f64 = 0.5;

/// Why the last checkpoint failed, if not for the BED or a FED.
#[derive(Clone)]
pub struct Trouble {
    pub since: Moment,
    pub reason: String,
    /// Waiting will not help.
    is_lasting: bool,
}

/// Nothing turns clean until a checkpoint ends. So that writers do not take all the room at once and
/// then stand still, they get half of it at its start, and the rest in step with it.
#[derive(Clone, Copy)]
pub(super) struct WriterPace {
    fullness_at_start: f64,
    /// Each byte counts twice: for the journal, and for the BED.
    total_bytes: u64,
    done_bytes: u64,
}

impl WriterPace {
    fn fullness_max(self) -> f64 {
        let done = (self.done_bytes as f64 / self.total_bytes.max(1) as f64).min(1.0);
        (self.fullness_at_start + (1.0 - self.fullness_at_start) * (1.0 + done) / 2.0).min(1.0)
    }
}

pub(super) struct Journaling {
    journal: RefCell<Option<Rc<Journal>>>,
    /// The moment that the journal had when the volume started, and whether the BED may be later.
    start_moment: Cell<(u64, bool)>,
    /// BED and journal have every write from before this. `None` while nothing is dirty.
    behind_since: Cell<Option<Moment>>,
    /// The dirty data is from before the start, so its age is unknown.
    is_overdue: Cell<bool>,
    mebibyte_cost: Cell<Duration>,
    pub pace: Cell<Option<WriterPace>>,
    reserved_bytes: Cell<u64>,
    /// Writers wait for room in turn, or small ones could keep a large one waiting for ever.
    reserving: Semaphore,
    /// Requests that wait for a checkpoint, and those of them that are going to write through.
    pub waiters: Cell<u32>,
    through_waiters: Cell<u32>,
    through_writers: Cell<u32>,
    running: Cell<u32>,
    /// Checkpoints in a row that did not end.
    setbacks: Cell<u32>,
    trouble: RefCell<Option<Trouble>>,
}

/// Room in the journal for blocks that are about to be dirty.
pub struct Reservation<'a> {
    journaling: &'a Journaling,
    backing: &'a Backing,
    bytes: u64,
}

/// The right to write to the BED of a volume that has a journal.
pub struct WritingThrough<'a> {
    _counted: Counted<'a>,
    backing: &'a Backing,
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        self.journaling.reserved_bytes.update(|bytes| bytes - self.bytes);
        self.backing.wake.notify();
    }
}

impl Drop for WritingThrough<'_> {
    fn drop(&mut self) {
        self.backing.wake.notify();
    }
}

fn cost_bytes(link: &Link, blocks: u64) -> u64 {
    blocks * (link.block_bytes() + ITEM_BYTES)
}

impl Default for Journaling {
    fn default() -> Self {
        Self {
            journal: RefCell::default(),
            start_moment: Cell::default(),
            behind_since: Cell::default(),
            is_overdue: Cell::default(),
            mebibyte_cost: Cell::new(MEBIBYTE_COST_DEFAULT),
            pace: Cell::default(),
            reserved_bytes: Cell::default(),
            reserving: Semaphore::new(1),
            waiters: Cell::default(),
            through_waiters: Cell::default(),
            through_writers: Cell::default(),
            running: Cell::default(),
            setbacks: Cell::default(),
            trouble: RefCell::default(),
        }
    }
}

impl Journaling {
    /// The most that the dirty buffers would take of the journal.
    pub fn dirty_bytes(&self, devices: &Devices) -> u64 {
        devices.links().map(|link| cost_bytes(link, link.holdings().dirty_buffers.into())).sum()
    }

    pub fn hold_room<'a>(&'a self, backing: &'a Backing, bytes: u64) -> Reservation<'a> {
        self.reserved_bytes.update(|reserved| reserved + bytes);
        Reservation { journaling: self, backing, bytes }
    }

    /// Waits for the writes that are going through, and holds later ones back.
    pub async fn exclude_writes_through(&self, backing: &Backing) -> Counted<'_> {
        let running = Counted::new(&self.running);
        backing.wake.until(|| self.through_writers.get() == 0).await;
        running
    }

    pub fn is_through_wanted(&self, journal: &Journal) -> bool {
        self.through_waiters.get() > 0 && journal.state() != Some(State::WritingThrough)
    }

    pub fn setbacks(&self) -> u32 {
        self.setbacks.get()
    }

    /// The journal has committed so many bytes that were frozen at `frozen`.
    pub fn note_commit(&self, frozen: Moment, now: Moment, bytes: u64) {
        self.behind_since.set(Some(frozen));
        self.is_overdue.set(false);
        self.mebibyte_cost.set((now - frozen) / (bytes >> 20).max(1) as u32);
    }
}

impl WriteBack {
    #[inline]
    pub fn has_journal(&self) -> bool {
        self.journaling.journal.borrow().is_some()
    }

    pub fn journal(&self) -> Option<Rc<Journal>> {
        self.journaling.journal.borrow().clone()
    }

    /// From now on only checkpoints write back. The caller has quiesced the volume.
    pub fn attach_journal(self: &Rc<Self>, journal: &Rc<Journal>, devices: &Devices) {
        let (journaling, header) = (&self.journaling, journal.header());
        let is_through = header.state == State::WritingThrough;
        journaling.start_moment.set((header.moment_milliseconds, is_through));
        journaling.is_overdue.set(devices.has_unwritten());
        journaling.journal.replace(Some(journal.clone()));
        self.context.runtime.spawn(self.clone().checkpoint_in_background(journal.clone()));
    }

    /// The caller has paused write-back.
    pub async fn close_journal(&self) {
        let Some(journal) = self.journaling.journal.take() else { return };
        self.journaling.behind_since.take();
        self.journaling.setbacks.take();
        self.journaling.trouble.take();
        self.backing.wake.notify();
        journal.close().await;
    }

    pub fn wall_clock_milliseconds(&self) -> u64 {
        self.context.host.wall_clock().as_millis() as u64
    }

    pub fn journal_trouble(&self) -> Option<Trouble> {
        self.journaling.trouble.borrow().clone()
    }

    pub fn journal_status(&self) -> Option<JournalStatus> {
        let device = self.backing.record()?.journal.as_ref()?.device.clone();
        let (Some(journal), Some(devices)) = (self.journal(), self.backing.devices()) else {
            return Some(JournalStatus { device, ..JournalStatus::default() });
        };
        let (journaling, header) = (&self.journaling, journal.header());
        let lag = journaling.behind_since.get().map(|since| self.context.runtime.now() - since);
        let (start_moment_milliseconds, start_may_be_later) = journaling.start_moment.get();
        Some(JournalStatus {
            device,
            lag_milliseconds: Some(lag.unwrap_or_default().as_millis() as u64),
            lag_max_seconds: header.lag_seconds,
            size_bytes: header.size_bytes,
            needed_bytes: journaling.dirty_bytes(&devices),
            checkpoint_count: header.checkpoints,
            start_moment_milliseconds,
            start_may_be_later,
        })
    }

    /// The room in the journal and how much of it the dirty buffers need, if there is a journal.
    #[inline]
    fn journal_room(&self) -> Option<(u64, u64)> {
        let journal = self.journaling.journal.borrow();
        let (journal, devices) = (journal.as_ref()?, self.backing.devices()?);
        // With a block that cannot be left dirty, each write to it would cost a checkpoint.
        let can_gather = devices.persistent_links().count() == devices.layout.homes.len();
        let capacity = if can_gather { journal.capacity_bytes(&devices) } else { 0 };
        Some((capacity, self.journaling.dirty_bytes(&devices)))
    }

    /// Whether the volume has a journal that no dirty data can be gathered for.
    #[inline]
    pub fn must_write_through(&self) -> bool {
        self.journal_room().is_some_and(|(capacity, _)| capacity == 0)
    }

    /// The dirty buffers as a fraction of what the journal holds, or of `dirty-max` if that is more.
    fn fullness(&self, devices: &Devices) -> f64 {
        let (capacity, dirty) = self.journal_room().unwrap_or_default();
        let of_journal = dirty as f64 / capacity.max(1) as f64;
        devices.links().map(|link| self.pressure(link)).fold(of_journal, f64::max)
    }

    pub(super) fn begin_pace(&self, devices: &Devices) {
        let total_bytes = devices.links().map(|link| 2 * link.holdings().dirty_bytes).sum();
        let fullness_at_start = self.fullness(devices);
        self.journaling.pace.set(Some(WriterPace {
            fullness_at_start,
            total_bytes,
            done_bytes: 0,
        }));
    }

    pub(super) fn advance_pace(&self, bytes: u64) {
        let advance = |pace: WriterPace| WriterPace { done_bytes: pace.done_bytes + bytes, ..pace };
        self.journaling.pace.update(|pace| pace.map(advance));
        self.backing.wake.notify();
    }

    /// Whether so many blocks may be written at once. Any of them may turn clean before it is.
    fn fits(&self, link: &Link, blocks: u64) -> bool {
        self.journal_room().is_none_or(|(capacity, dirty)| {
            dirty + self.journaling.reserved_bytes.get() + cost_bytes(link, blocks) <= capacity
        })
    }

    /// Whether so many more blocks may turn dirty at once, as far as a journal is concerned.
    #[inline]
    pub fn journal_has_room(&self, devices: &Devices, link: &Link, blocks: u64) -> bool {
        let fullness_max = || self.journaling.pace.get().map_or(1.0, WriterPace::fullness_max);
        !self.has_journal() || (self.fits(link, blocks) && self.fullness(devices) < fullness_max())
    }

    /// Takes the place of [`WriteBack::throttle`]: waits until so many blocks may be written, which
    /// may all be dirty already. `None` if they are too many, and have to be written through.
    pub async fn reserve(
        &self,
        devices: &Devices,
        link: &Link,
        blocks: u64,
        are_dirty: bool,
    ) -> Result<Option<Reservation<'_>>, IoError> {
        let (bytes, began) = (cost_bytes(link, blocks), self.context.runtime.now());
        let is_too_much = || self.journal_room().is_some_and(|(capacity, _)| bytes > capacity / 2);
        if !(are_dirty && self.fits(link, blocks)) {
            let _turn = self.journaling.reserving.acquire(1).await;
            let is_decided = || is_too_much() || self.journal_has_room(devices, link, blocks);
            self.wait_for_checkpoints(devices, began, is_decided).await?;
        }
        Ok((!is_too_much()).then(|| self.journaling.hold_room(&self.backing, bytes)))
    }

    /// Waits until a write may go straight to the BED. The caller syncs that before it answers.
    pub async fn begin_writing_through(
        &self,
        devices: &Devices,
    ) -> Result<WritingThrough<'_>, IoError> {
        let journaling = &self.journaling;
        let _draining = self.begin_drain();
        let _waiting = Counted::new(&journaling.through_waiters);
        let may_go = || {
            let state = self.journal().and_then(|journal| journal.state());
            state == Some(State::WritingThrough)
                && journaling.running.get() == 0
                && !devices.has_unwritten()
        };
        self.wait_for_checkpoints(devices, self.context.runtime.now(), may_go).await?;
        let _counted = Counted::new(&journaling.through_writers);
        Ok(WritingThrough { _counted, backing: &self.backing })
    }

    /// Has checkpoints made until `is_done`, or until the journal is stopped. A journal that fails
    /// is waited for as long as a BED is, counted from `began`.
    pub(super) async fn wait_for_checkpoints(
        &self,
        devices: &Devices,
        began: Moment,
        is_done: impl Fn() -> bool,
    ) -> Result<(), IoError> {
        let (Self { context, backing, .. }, runtime) = (self, &self.context.runtime);
        let outcome = || {
            if is_done() || !self.has_journal() {
                return Some(Ok(()));
            } else if backing.health.is_stopping() {
                return Some(Err(DeviceError::ShuttingDown));
            } else if let failed @ Err(_) = devices.bed.check().and(backing.serving(true).map(drop))
            {
                return Some(failed);
            }
            let is_late = runtime.now() - began >= context.settings.borrow().bed_wait;
            let trouble = self
                .journal_trouble()
                .filter(|it| it.is_lasting || is_late || context.watchdog.is_stopping());
            trouble.map(|trouble| Err(DeviceError::Io(trouble.reason)))
        };
        let _waiting = Counted::new(&self.journaling.waiters);
        loop {
            if let Some(outcome) = outcome() {
                return Ok(outcome?);
            }
            backing.wake.notify();
            runtime
                .timeout(Duration::from_secs(1), backing.wake.until(|| outcome().is_some()))
                .await;
        }
    }

    /// Whether a request or an administrator waits for a checkpoint.
    pub(super) fn is_checkpoint_awaited(&self, devices: &Devices) -> bool {
        self.journaling.waiters.get() > 0
            || self.is_draining()
            || !self.eager.borrow().is_empty()
            || devices.links().any(|link| link.has_wanted())
    }

    /// How long it is until a checkpoint must begin, if it is to be committed within the lag.
    fn time_to_checkpoint(&self, devices: &Devices) -> Duration {
        let (journaling, now) = (&self.journaling, self.context.runtime.now());
        let Some(journal) = self.journal().filter(|_| !journaling.is_overdue.get()) else {
            return Duration::ZERO;
        };
        let lag = self.context.tuning.lull * journal.header().lag_seconds;
        let mebibytes = journaling.dirty_bytes(devices).div_ceil(1 << 20);
        let margin = lag / 16 + journaling.mebibyte_cost.get().mul_f64(1.5 * mebibytes as f64);
        let since = journaling.behind_since.get().unwrap_or(now);
        since + lag.saturating_sub(margin).min(self.delay()) - now
    }

    pub(super) fn is_checkpoint_old(&self, devices: &Devices) -> bool {
        self.time_to_checkpoint(devices).is_zero()
    }

    /// The pace of a checkpoint that is due now.
    fn due_checkpoint(&self, journal: &Journal) -> Option<Pace> {
        let devices = self.backing.up().ok().filter(|devices| devices.bed.check().is_ok())?;
        let is_pressed =
            |link: &Link| self.is_pressed(link) || link.holdings().discards > link.discard_room();
        let is_asked = self.journaling.is_through_wanted(journal)
            || !self.eager.borrow().is_empty()
            || devices.links().any(|link| link.has_wanted());
        if is_asked || (devices.has_unwritten() && self.is_checkpoint_awaited(&devices)) {
            return Some(Pace::Urgent);
        }
        let is_due = || {
            self.fullness(&devices) >= FULLNESS_DUE
                || devices.links().any(is_pressed)
                || self.is_checkpoint_old(&devices)
        };
        (self.journaling.setbacks() > 0 || (devices.has_unwritten() && is_due()))
            .then_some(Pace::Background)
    }

    async fn checkpoint_in_background(self: Rc<Self>, journal: Rc<Journal>) {
        let (Self { backing, journaling, .. }, runtime) = (&*self, &self.context.runtime);
        let lull = self.context.tuning.lull;
        let is_over = || {
            backing.health.is_stopping()
                || !self.journal().is_some_and(|it| Rc::ptr_eq(&it, &journal))
        };
        let is_due = || is_over() || self.due_checkpoint(&journal).is_some();
        // Whether the clock has to be watched.
        let is_ageing = || {
            let is_behind = backing.devices().is_some_and(|devices| devices.has_unwritten());
            if is_behind && journaling.behind_since.get().is_none() {
                journaling.behind_since.set(Some(runtime.now()));
            }
            is_behind && backing.health.is_up() && !backing.is_bed_away()
        };
        loop {
            backing.wake.until(|| is_ageing() || is_due()).await;
            if is_over() {
                return;
            }
            let Some(pace) = self.due_checkpoint(&journal) else {
                let left = backing.devices().map_or(lull, |it| self.time_to_checkpoint(&it));
                runtime.timeout(left.min(lull), backing.wake.until(is_due)).await;
                continue;
            };
            if self.checkpoint(pace).await.is_err() {
                let is_mended = || is_over() || journaling.setbacks() == 0;
                let wait = back_off(journaling.setbacks(), lull, 5);
                runtime.timeout(wait, backing.wake.until(is_mended)).await;
            }
        }
    }

    pub(super) fn note_outcome(&self, journal: &Journal, outcome: &Result<bool, Failure>) {
        let (journaling, name, now) =
            (&self.journaling, self.backing.name(), self.context.runtime.now());
        journaling
            .setbacks
            .update(|count| if outcome.is_ok() { 0 } else { count.saturating_add(1) });

        if self.backing.devices().is_some_and(|devices| !devices.has_unwritten()) {
            journaling.behind_since.take();
        }
        let earlier = self.journal_trouble().map(|trouble| trouble.since);
        match (outcome, earlier) {
            (Err(Failure::Journal(error)), _) => {
                let reason = format!(
                    "no checkpoint can be made: {error}. `admvdisk journal {name} --stop` goes on without the journal"
                );
                if earlier.is_none() {
                    tracing::error!("volume {name}: {reason}; the cache serves what it can");
                }
                let is_lasting =
                    earlier.is_some() && matches!(error, CacheError::DirtyDamaged { .. });
                let since = earlier.unwrap_or(now);
                journaling.trouble.replace(Some(Trouble { since, reason, is_lasting }));
            }
            (Ok(_), Some(since)) => {
                let seconds = (now - since).as_secs();
                tracing::warn!("volume {name}: {} works again, after {seconds} s", journal.name);
                journaling.trouble.take();
            }
            _ => (),
        }
        self.backing.review_outage();
        self.backing.wake.notify();
    }
}
