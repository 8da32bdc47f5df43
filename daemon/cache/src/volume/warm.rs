//! Loading ranges into the cache ahead of need, and pinning them there.
//!
//! A pin is a range in the catalog. Whatever is cached in it is not evicted, and what is missing is
//! loaded again whenever the volume starts or its FEDs change.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use futures_util::future::join_all;
use vdm_io::sync::Semaphore;
use vdm_io::{ByteOffset, ByteRange, Device};
use vdm_protocol::attributes::Progress;
use vdm_protocol::control::{self, Pins, Warmed};

use super::Volume;
use crate::backing::Devices;
use crate::error::CacheError;
use crate::fed::Link;
use crate::meter::Meter;
use crate::range_set::RangeSet;

/// The state file is written whole, so it must stay small.
const PINS_MAX: usize = 16384;
/// The most that one read of the BED covers, and that is in flight while clients are busy.
const PIECE_BYTES: u64 = 256 << 10;
const PIECES_WHEN_IDLE: usize = 32;
const MISSING_REPORTED_MAX: usize = 16;

pub(super) struct WarmState {
    /// One load at a time, so that each can count on all the room.
    turn: Semaphore,
    /// Kept from eviction too, or the end of a load would push out its beginning.
    loading: RefCell<RangeSet>,
    meter: Meter,
    pins_are_due: Cell<bool>,
}

impl Default for WarmState {
    fn default() -> Self {
        Self {
            turn: Semaphore::new(1),
            loading: RefCell::default(),
            meter: Meter::default(),
            pins_are_due: Cell::new(false),
        }
    }
}

#[derive(Clone, Copy)]
pub struct Warmer<'a>(pub(super) &'a Volume);

fn from_wire(range: &control::ByteRange) -> ByteRange {
    ByteRange::at(ByteOffset(range.offset_bytes), range.length_bytes)
}

fn to_wire(range: ByteRange) -> control::ByteRange {
    control::ByteRange { offset_bytes: range.start, length_bytes: range.bytes() }
}

impl Warmer<'_> {
    /// The whole blocks of `ranges`. None stands for the whole volume.
    pub fn blocks_of(self, ranges: &[control::ByteRange]) -> Result<RangeSet, CacheError> {
        let (whole, block_bytes) = (self.0.backing.whole(), self.0.backing.lock_bytes());
        if ranges.is_empty() {
            return Ok([whole].into_iter().collect());
        }
        let ranges = || ranges.iter().map(from_wire);
        if let Some(outside) = ranges().find(|&range| !whole.contains(range)) {
            let name = self.0.name();
            return Err(CacheError::Refused(format!(
                "{outside} go past the end of {name}, which has {} bytes",
                whole.end
            )));
        }
        Ok(ranges().map(|range| range.align_out(block_bytes).intersect(whole)).collect())
    }

    fn pinned(self) -> RangeSet {
        let whole = self.0.backing.whole();
        let record = self.0.record();
        let pins = record.iter().flat_map(|record| &record.pins);
        pins.map(|pin| from_wire(pin).intersect(whole)).collect()
    }

    /// The sum over the FEDs, in whole blocks.
    fn total(self, bytes_on: impl Fn(&Link) -> u64) -> u64 {
        let bytes: u64 = self.0.devices().map_or(0, |devices| devices.links().map(bytes_on).sum());
        bytes - bytes % self.0.backing.lock_bytes()
    }

    fn pin_room_bytes(self) -> u64 {
        self.total(Link::pin_room_bytes)
    }

    /// The cache may have become too small for all the pins. The lowest then hold.
    fn pins_in_force(self) -> RangeSet {
        self.pinned().first(self.pin_room_bytes())
    }

    pub fn pins(self) -> Pins {
        let pinned = self.pinned();
        Pins {
            pinned_bytes: pinned.bytes(),
            limit_bytes: self.pin_room_bytes(),
            ranges: pinned.iter().map(to_wire).collect(),
        }
    }

    pub fn progress(self) -> Option<Progress> {
        let state = &self.0.warm;
        (!state.loading.borrow().is_empty()).then(|| state.meter.report("warming"))
    }

    /// Takes up the catalog's pins, and has those that are not cached loaded in the background.
    pub(super) fn load_pins(self) {
        self.protect();
        self.0.warm.pins_are_due.set(!self.pinned().is_empty());
    }

    fn protect(self) {
        let (pins, room_bytes) = (self.pins_in_force(), self.pin_room_bytes().max(1));
        let protected = Rc::new(pins.union(&self.0.warm.loading.borrow()));
        for link in self.0.devices().iter().flat_map(|devices| devices.links()) {
            // Stripes spread over the FEDs by their sizes, and so do pins.
            let share = u128::from(pins.bytes()) * u128::from(link.pin_room_bytes());
            link.protect(protected.clone(), (share / u128::from(room_bytes)) as u64);
        }
        self.0.admission.set_pins(pins);
    }

    pub(super) fn are_pins_due(self) -> bool {
        self.0.warm.pins_are_due.get()
    }

    pub(super) fn warm_pins_in_background(volume: &Rc<Volume>) {
        let volume = volume.clone();
        if !volume.warm.pins_are_due.take() || volume.warmer().caching_devices().is_err() {
            return;
        }
        volume.context.runtime.clone().spawn(async move {
            let warmer = volume.warmer();
            match warmer.warm(&warmer.pins_in_force()).await {
                Ok(()) | Err(CacheError::Stopping) => (),
                Err(error) => tracing::warn!("cannot load the pins of {}: {error}", volume.name()),
            }
        });
    }

    /// Pins as much of `ranges` as there is room for. The caller has the volume's turn.
    pub async fn pin(self, ranges: &RangeSet) -> Result<(), CacheError> {
        self.caching_devices()?;
        let pinned = self.pinned();
        let room_bytes = self.pin_room_bytes().saturating_sub(pinned.bytes());
        self.save_pins(pinned.union(&ranges.without(&pinned).first(room_bytes))).await
    }

    /// The caller has the volume's turn.
    pub async fn unpin(self, ranges: &RangeSet) -> Result<(), CacheError> {
        self.save_pins(self.pinned().without(ranges)).await
    }

    async fn save_pins(self, pins: RangeSet) -> Result<(), CacheError> {
        if pins.iter().len() > PINS_MAX {
            return Err(CacheError::Refused(format!(
                "a volume has at most {PINS_MAX} separate pinned ranges; pin fewer and longer ones"
            )));
        }
        let pins = pins.iter().map(to_wire).collect();
        self.0.control().save_record(|record| record.pins = pins).await?;
        self.protect();
        Ok(())
    }

    fn caching_devices(self) -> Result<Rc<Devices>, CacheError> {
        if self.0.is_stopping() {
            return Err(CacheError::Stopping);
        }
        let (devices, mode, name) = (self.0.up()?, self.0.admission.mode(), self.0.name());
        if devices.links().next().is_none() || !mode.caching || !mode.policy.cache_reads {
            return Err(CacheError::Refused(format!(
                "{name} has no FED or does not cache reads; `admvdisk list {name}` shows which"
            )));
        }
        Ok(devices)
    }

    /// The part of `ranges` that the cache has room for beside its pins.
    fn fitting(self, ranges: &RangeSet) -> RangeSet {
        let pins = self.pins_in_force();
        let room_bytes = self.total(Link::room_bytes).saturating_sub(pins.bytes());
        let unpinned = ranges.without(&pins);
        ranges.without(&unpinned.without(&unpinned.first(room_bytes)))
    }

    /// Loads as much of `ranges` as fits, from the lowest on.
    pub async fn warm(self, ranges: &RangeSet) -> Result<(), CacheError> {
        let state = &self.0.warm;
        let _turn = state.turn.acquire(1).await;
        self.caching_devices()?;
        let fitting = self.fitting(ranges);
        state.meter.start(fitting.bytes());
        state.loading.replace(fitting.clone());
        self.protect();
        let loaded = self.load(&fitting).await;
        state.loading.take();
        self.protect();
        loaded
    }

    async fn load(self, ranges: &RangeSet) -> Result<(), CacheError> {
        let (volume, runtime) = (self.0, &self.0.context.runtime);
        let pieces = || ranges.iter().flat_map(|range| range.split(PIECE_BYTES));
        let (mut rest, mut before) = (pieces().peekable(), volume.statistics.counters());
        while rest.peek().is_some() {
            self.caching_devices()?;
            let now = volume.statistics.counters();
            let is_idle =
                (now.read_count, now.write_count) == (before.read_count, before.write_count);
            let has_misses = now.read_miss_count != before.read_miss_count;
            before = now;
            let step: Vec<_> =
                rest.by_ref().take(if is_idle { PIECES_WHEN_IDLE } else { 1 }).collect();
            let started = runtime.now();
            for loaded in join_all(step.iter().map(|&piece| volume.prefetch(piece))).await {
                loaded.map_err(CacheError::device(volume.name().as_str()))?;
            }
            volume.warm.meter.advance(step.iter().map(|piece| piece.bytes()).sum());
            if has_misses {
                // Clients that need the BED get it to themselves for three quarters of the time.
                runtime
                    .sleep((3 * (runtime.now() - started)).min(volume.context.tuning.lull))
                    .await;
            }
            runtime.yield_now().await;
        }
        // With no hit, they would be the first to be evicted.
        for piece in pieces() {
            let (devices, rules) = (self.caching_devices()?, volume.admission.mode().rules);
            for segment in devices.segments(piece, false) {
                if let Some(link) = devices.home(segment.start) {
                    link.touch(segment, false, rules);
                }
            }
            runtime.yield_now().await;
        }
        Ok(())
    }

    /// How much of `ranges` is in the cache now. What lies beyond the cache's size counts as missing.
    pub async fn report(self, ranges: &RangeSet) -> Result<Warmed, CacheError> {
        let fitting = self.fitting(ranges);
        let (mut cached_bytes, mut missing) = (0, Vec::<ByteRange>::new());
        for piece in fitting.iter().flat_map(|range| range.split(PIECE_BYTES)) {
            let devices = self.0.up()?;
            for block in piece.split(self.0.block_bytes().into()) {
                if devices.home(block.start).is_some() && !devices.lacks_any(block) {
                    cached_bytes += block.bytes();
                } else if let Some(last) = missing.last_mut().filter(|last| last.end == block.start)
                {
                    last.end = block.end;
                } else if missing.len() < MISSING_REPORTED_MAX {
                    missing.push(block);
                }
            }
            self.0.context.runtime.yield_now().await;
        }
        let missing: RangeSet = ranges.without(&fitting).iter().chain(missing).collect();
        Ok(Warmed {
            requested_bytes: ranges.bytes(),
            cached_bytes,
            pinned_bytes: ranges.bytes() - ranges.without(&self.pins_in_force()).bytes(),
            pin_limit_bytes: self.pin_room_bytes(),
            missing: missing.iter().take(MISSING_REPORTED_MAX).map(to_wire).collect(),
        })
    }
}
