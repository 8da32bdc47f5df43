//! The track cache, with read-ahead and deferred writes.
//!
//! Invariants:
//! - A changed track stays in `deferred` until the chain has that very version, so the chain is
//!   never read for a track that is being written.
//! - `writer` admits one task at a time to change the chain.
//! - The background task exists only while there is work, so an idle image sets no timer.

use std::cell::{Cell, RefCell};
use std::num::NonZero;
use std::ops::RangeInclusive;
use std::rc::Rc;
use std::sync::Arc;

use lru::LruCache;
use vdm_io::sync::{Access, Event, RangeGuard, RangeLock, Semaphore};
use vdm_io::{ByteRange, Moment, Runtime};

use crate::chain::{BATCH_TRACKS, Chain, Slot};
use crate::error::{ImageError, Result};
use crate::format::NullFormat;
use crate::options::Tuning;
use crate::status::Counters;

struct Clean {
    slot: Slot,
    /// Read ahead, and not yet asked for.
    is_unused: bool,
}

struct Deferred {
    slot: Slot,
    changed_at: Moment,
}

pub struct Store {
    runtime: Rc<dyn Runtime>,
    tuning: Tuning,
    chain: RefCell<Rc<Chain>>,
    clean: RefCell<LruCache<u32, Clean>>,
    /// In the order of their last change, so that a track still being filled is written last.
    deferred: RefCell<LruCache<u32, Deferred>>,
    /// By track number: held to load or change a track.
    tracks: RangeLock,
    writer: Semaphore,
    progress: Event,
    has_worker: Cell<bool>,
    is_closed: Cell<bool>,
    last_read: Cell<Option<u32>>,
    pub counters: RefCell<Counters>,
}

impl Store {
    pub fn new(chain: Chain) -> Rc<Self> {
        let tuning = chain.options.tuning;
        let cache_tracks =
            NonZero::new(tuning.cache_tracks as usize).unwrap_or(NonZero::<usize>::MIN);
        Rc::new(Self {
            runtime: chain.host.runtime.clone(),
            tuning,
            chain: Rc::new(chain).into(),
            clean: LruCache::new(cache_tracks).into(),
            deferred: LruCache::unbounded().into(),
            tracks: RangeLock::default(),
            writer: Semaphore::new(1),
            progress: Event::default(),
            has_worker: false.into(),
            is_closed: false.into(),
            last_read: None.into(),
            counters: RefCell::default(),
        })
    }

    pub fn chain(&self) -> Rc<Chain> {
        self.chain.borrow().clone()
    }

    pub fn counters(&self) -> Counters {
        let deferred_tracks = self.deferred_count() as u64;
        let cached_tracks = self.clean.borrow().len() as u64 + deferred_tracks;
        Counters { cached_tracks, deferred_tracks, ..*self.counters.borrow() }
    }

    fn deferred_count(&self) -> usize {
        self.deferred.borrow().len()
    }

    fn is_deferred(&self, track: u32) -> bool {
        self.deferred.borrow().contains(&track)
    }

    fn check_open(&self) -> Result<()> {
        if self.is_closed.get() { Err(ImageError::Closed) } else { Ok(()) }
    }

    fn check_healthy(&self) -> Result<()> {
        self.check_open()?;
        self.chain().failure().map_or(Ok(()), Err)
    }

    async fn lock(&self, track: u32) -> RangeGuard {
        self.tracks.lock(span(track), Access::Exclusive).await
    }

    async fn lock_all(&self) -> RangeGuard {
        self.tracks.lock(ByteRange { start: 0, end: u64::MAX }, Access::Exclusive).await
    }

    fn cached(&self, track: u32) -> Option<Slot> {
        let deferred = self.deferred.borrow().peek(&track).map(|line| line.slot.clone());
        let slot = deferred.or_else(|| {
            let mut clean = self.clean.borrow_mut();
            let line = clean.get_mut(&track)?;
            line.is_unused = false;
            Some(line.slot.clone())
        })?;
        self.counters.borrow_mut().cache_hits += 1;
        Some(slot)
    }

    fn keep(&self, track: u32, line: Clean) {
        let displaced = self.clean.borrow_mut().push(track, line);
        if displaced.is_some_and(|(other, line)| other != track && line.is_unused) {
            self.counters.borrow_mut().read_aheads_wasted += 1;
        }
    }

    /// The caller holds the track's lock.
    async fn load(&self, track: u32) -> Result<Slot> {
        self.check_open()?;
        if let Some(slot) = self.cached(track) {
            return Ok(slot);
        }
        self.counters.borrow_mut().cache_misses += 1;
        let slot = Arc::new(self.chain().read(track).await?);
        self.keep(track, Clean { slot: slot.clone(), is_unused: false });
        Ok(slot)
    }

    pub async fn read(&self, track: u32) -> Result<Slot> {
        if let Some(slot) = self.cached(track) {
            return Ok(slot);
        }
        let _track = self.lock(track).await;
        self.load(track).await
    }

    /// The track's form, if it is known to be empty without reading it.
    pub async fn blank(&self, track: u32) -> Result<Option<NullFormat>> {
        let _track = self.lock(track).await;
        self.check_open()?;
        if self.is_deferred(track) { Ok(None) } else { self.chain().blank(track).await }
    }

    /// Notes a request for `tracks`. If it goes on from the last one, starts to load those after it.
    pub fn read_ahead(self: &Rc<Self>, tracks: RangeInclusive<u32>) {
        let (first, last) = tracks.into_inner();
        let previous = self.last_read.replace(Some(last));
        if !previous.is_some_and(|at| last > at && (at..=at + 1).contains(&first)) {
            return;
        }
        let depth = self.tuning.read_ahead_tracks.min(self.tuning.cache_tracks / 2);
        let end = self.chain().geometry.tracks().min(last + 1 + depth);
        for track in (last + 1..end).filter(|&track| self.is_absent(track)) {
            let store = self.clone();
            self.runtime.spawn(async move { store.load_ahead(track).await });
        }
    }

    fn is_absent(&self, track: u32) -> bool {
        !self.is_deferred(track)
            && !self.clean.borrow().contains(&track)
            && self.tracks.is_free(span(track), Access::Exclusive)
    }

    async fn load_ahead(&self, track: u32) {
        if self.is_closed.get() || !self.is_absent(track) {
            return;
        }
        let _track = self.lock(track).await;
        // An error is reported to whoever reads the track.
        if let Ok(slot) = self.chain().read(track).await {
            self.counters.borrow_mut().read_aheads += 1;
            self.keep(track, Clean { slot: Arc::new(slot), is_unused: true });
        }
    }

    /// Replaces a slot with what `change` makes of the old one, which is loaded only if `needs_old`.
    pub async fn update(
        self: &Rc<Self>,
        track: u32,
        needs_old: bool,
        change: impl FnOnce(Option<Result<Slot>>) -> Result<Vec<u8>>,
    ) -> Result<()> {
        let _track = self.lock(track).await;
        self.check_healthy()?;
        let old = if needs_old { Some(self.load(track).await) } else { None };
        let slot = Arc::new(change(old)?);
        let has_room = || {
            self.is_deferred(track)
                || self.deferred_count() < self.tuning.deferred_tracks_max as usize
        };
        if !has_room() {
            self.counters.borrow_mut().throttled_writes += 1;
            self.progress.until(|| has_room() || self.check_healthy().is_err()).await;
            self.check_healthy()?;
        }
        self.counters.borrow_mut().merged_writes += u64::from(self.is_deferred(track));
        self.clean.borrow_mut().pop(&track);
        self.deferred.borrow_mut().put(track, Deferred { slot, changed_at: self.runtime.now() });
        self.wake_worker();
        Ok(())
    }

    /// Writing starts well before the throttle does.
    fn is_crowded(&self) -> bool {
        self.deferred_count() > self.tuning.deferred_tracks_max as usize / 2
    }

    fn has_work(&self) -> bool {
        let chain = self.chain();
        self.check_healthy().is_ok()
            && (self.deferred_count() > 0 || chain.has_changes() || chain.has_garbage())
    }

    fn has_urgent_work(&self) -> bool {
        self.is_crowded() || self.chain().has_garbage()
    }

    fn wake_worker(self: &Rc<Self>) {
        if self.has_work() && !self.has_worker.replace(true) {
            self.runtime.spawn(self.clone().work());
        } else if self.has_urgent_work() || !self.has_work() {
            self.progress.notify();
        }
    }

    async fn work(self: Rc<Self>) {
        while self.has_work() {
            let oldest = self.deferred.borrow().peek_lru().map(|(_, line)| line.changed_at);
            let since = oldest.unwrap_or(self.runtime.now());
            let delay = (since + self.tuning.write_delay) - self.runtime.now();
            let roused = self.progress.until(|| self.has_urgent_work() || !self.has_work());
            let timed_out = self.runtime.timeout(delay, roused).await.is_none();
            let _writer = self.writer.acquire(1).await;
            if self.has_work()
                && let Err(error) = self.chain().sealing(self.work_once(timed_out).await)
            {
                tracing::error!("{error}");
            }
            self.progress.notify();
        }
        self.has_worker.set(false);
    }

    async fn work_once(&self, timed_out: bool) -> Result<()> {
        if timed_out {
            self.write_oldest(usize::MAX).await?;
            self.chain().commit().await?;
        } else if self.is_crowded() {
            let spared = self.tuning.deferred_tracks_max as usize / 4;
            self.write_oldest(self.deferred_count() - spared).await?;
        }
        if self.chain().has_garbage() { self.chain().collect().await } else { Ok(()) }
    }

    /// The caller holds `writer`.
    async fn write_oldest(&self, count: usize) -> Result<()> {
        let chain = self.chain();
        let mut tracks: Vec<u32> =
            self.deferred.borrow().iter().rev().take(count).map(|(&track, _)| track).collect();
        tracks.sort_unstable();
        for batch in tracks.chunks(BATCH_TRACKS) {
            let slot = |track| self.deferred.borrow().peek(&track).map(|line| line.slot.clone());
            let slots: Vec<_> =
                batch.iter().filter_map(|&track| Some((track, slot(track)?))).collect();
            chain.write(slots.clone()).await?;
            self.counters.borrow_mut().deferred_writes += slots.len() as u64;
            for (track, written) in slots {
                if slot(track).is_some_and(|now| Arc::ptr_eq(&now, &written)) {
                    self.deferred.borrow_mut().pop(&track);
                    self.keep(track, Clean { slot: written, is_unused: false });
                }
            }
            self.progress.notify();
            chain.commit_if_due().await?;
        }
        Ok(())
    }

    /// Writes all deferred tracks, and then runs `work` as the only writer.
    pub async fn after_writing<T>(
        self: &Rc<Self>,
        work: impl AsyncFnOnce(&Chain) -> Result<T>,
    ) -> Result<T> {
        let _writer = self.writer.acquire(1).await;
        self.check_healthy()?;
        let chain = self.chain();
        let outcome = async {
            chain.sealing(self.write_oldest(usize::MAX).await)?;
            work(&chain).await
        };
        let outcome = outcome.await;
        self.wake_worker();
        outcome
    }

    /// Holds all I/O while `change` replaces the chain.
    pub async fn restructure(
        self: &Rc<Self>,
        change: impl AsyncFnOnce(&Chain) -> Result<Chain>,
    ) -> Result<()> {
        let _tracks = self.lock_all().await;
        self.after_writing(async |chain| {
            let outcome = change(chain).await;
            self.clean.borrow_mut().clear();
            self.chain.replace(Rc::new(outcome?));
            Ok(())
        })
        .await
    }

    /// Leaves the files cleanly closed unless a write has failed, and releases them in any case.
    pub async fn close(self: &Rc<Self>) -> Result<()> {
        let _tracks = self.lock_all().await;
        if self.is_closed.get() {
            return Ok(());
        }
        let outcome = self.after_writing(async |chain| chain.sealing(chain.settle().await)).await;
        let _writer = self.writer.acquire(1).await;
        self.is_closed.set(true);
        self.progress.notify();
        let chain = self.chain();
        // A file that refused to grow is still sound, and should look it to other programs.
        let tidied = match outcome {
            Err(ImageError::Full { .. }) => chain.settle().await,
            _ => Ok(()),
        };
        chain.close();
        self.clean.borrow_mut().clear();
        self.deferred.borrow_mut().clear();
        outcome.and(tidied)
    }
}

fn span(track: u32) -> ByteRange {
    ByteRange { start: track.into(), end: u64::from(track) + 1 }
}
