//! Which requests may take buffers, and what is read ahead. Nothing here waits or does I/O.

mod density;
mod history;
mod planner;
mod speed;
mod streams;
mod window;
mod worth;

use std::cell::{Cell, RefCell, RefMut};
use std::rc::Rc;

pub use planner::{LongStream, Planner, Room, View, reads_ahead};
pub use speed::{AHEAD_BYTES_MAX, BedSpeed};
use vdm_io::ByteRange;
use vdm_protocol::policy::{Policy, RunType};

use crate::metadata::MetadataMap;
use crate::range_set::RangeSet;
use crate::replace::{Arrival, Placement, Rules};

/// The policy in force. It is replaced as a whole, so that a request keeps the one it started with.
pub struct Mode {
    pub policy: Policy,
    pub rules: Rules,
    pub runtype: RunType,
    /// Requests that the policy admits really are cached.
    pub caching: bool,
}

/// What the policy made of a request when it arrived.
#[derive(Clone, Copy, Default)]
pub struct Decision {
    /// It may not take buffers.
    pub bypassed: bool,
    pub placement: Placement,
    /// How long the stream before it is.
    pub run_bytes: u64,
    /// That is past the cutoff, so the room in the cache decided.
    pub long_stream: Option<LongStream>,
}

impl Decision {
    /// The policy keeps it out of a cache of any size.
    pub fn is_excluded(&self) -> bool {
        self.bypassed && self.long_stream.is_none()
    }

    pub fn arrival(&self, mode: &Mode) -> Arrival {
        Arrival { placement: self.placement, ..mode.rules.into() }
    }
}

impl Mode {
    fn new(policy: Policy, runtype: RunType, swapped_out: bool) -> Self {
        let caching =
            runtype == RunType::Real && !swapped_out && (policy.cache_reads || policy.cache_writes);
        Self { rules: Rules::from(&policy), policy, runtype, caching }
    }

    pub fn writes_back(&self) -> bool {
        let policy = &self.policy;
        self.caching
            && policy.cache_writes
            && !policy.write_through
            && policy.dirty_max_percentage > 0
    }

    pub fn reads_ahead(&self) -> bool {
        self.caching && reads_ahead(&self.policy)
    }

    pub fn flushes_eagerly(&self) -> bool {
        self.policy.async_flush_on_first_write || self.policy.async_flush_on_all_writes
    }
}

pub struct Admission {
    mode: RefCell<Rc<Mode>>,
    /// The volume has been taken out of caching for thrashing a shared FED.
    swapped_out: Cell<bool>,
    planner: RefCell<Planner>,
    metadata: RefCell<MetadataMap>,
    pins: RefCell<RangeSet>,
}

impl Admission {
    pub fn new(policy: Policy) -> Self {
        Self {
            mode: RefCell::new(Rc::new(Mode::new(policy, RunType::default(), false))),
            swapped_out: Cell::new(false),
            planner: RefCell::default(),
            metadata: RefCell::default(),
            pins: RefCell::default(),
        }
    }

    #[inline]
    pub fn mode(&self) -> Rc<Mode> {
        self.mode.borrow().clone()
    }

    pub fn configure(&self, policy: Policy, runtype: RunType) {
        if !policy.swap {
            self.swapped_out.set(false);
        }
        self.mode.replace(Rc::new(Mode::new(policy, runtype, self.swapped_out.get())));
        self.forget_metadata();
    }

    /// No stream bypasses the cache where it meets these.
    pub fn set_pins(&self, pins: RangeSet) {
        self.pins.replace(pins);
    }

    pub fn is_swapped_out(&self) -> bool {
        self.swapped_out.get()
    }

    /// It takes effect at the next [`Admission::configure`].
    pub fn set_swapped_out(&self, swapped_out: bool) {
        self.swapped_out.set(swapped_out);
    }

    /// `room` is asked only about a long stream.
    #[inline]
    pub fn decide(
        &self,
        mode: &Mode,
        range: ByteRange,
        write: bool,
        room: impl FnOnce() -> Room,
    ) -> Decision {
        if self.excludes(mode, range, write) {
            return Decision { bypassed: true, ..Decision::default() };
        }
        let (run_bytes, long_stream) = self.planner.borrow().classify(&mode.policy, range, write);
        let placement = match long_stream {
            Some(stream) if !self.pins.borrow().overlaps(range) => stream.placement(room()),
            _ => Some(Placement::Ordinary),
        };
        let (bypassed, placement) = (placement.is_none(), placement.unwrap_or_default());
        Decision { bypassed, placement, run_bytes, long_stream }
    }

    /// Whether the policy keeps a request out of the cache, stream or not.
    #[inline]
    pub fn excludes(&self, mode: &Mode, range: ByteRange, write: bool) -> bool {
        let is_wanted = if write { mode.policy.cache_writes } else { mode.policy.cache_reads };
        !is_wanted || !self.is_cacheable(mode, range)
    }

    /// Notes a read or write that is being served.
    #[inline]
    pub fn record(&self, range: ByteRange, write: bool, block_bytes: u64) {
        self.planner().record(&self.mode.borrow().policy, range, write, block_bytes);
    }

    #[inline]
    pub fn planner(&self) -> RefMut<'_, Planner> {
        self.planner.borrow_mut()
    }

    #[inline]
    pub fn is_cacheable(&self, mode: &Mode, range: ByteRange) -> bool {
        !mode.policy.cache_only_meta_data || self.metadata.borrow().overlaps(range)
    }

    /// Notes a write, trim or zero, which may have moved the volume's metadata.
    pub fn note_change(&self, range: ByteRange) {
        self.metadata.borrow_mut().note_write(range);
    }

    /// The volume's metadata may be anywhere now.
    pub fn forget_metadata(&self) {
        self.metadata.borrow_mut().stale = self.mode.borrow().policy.cache_only_meta_data;
    }

    pub fn is_metadata_stale(&self) -> bool {
        self.metadata.borrow().stale
    }

    /// Replaces a stale map of the metadata with what `discover` finds.
    pub async fn map_metadata(&self, discover: impl AsyncFnOnce(&Policy) -> MetadataMap) {
        if !std::mem::take(&mut self.metadata.borrow_mut().stale) {
            return;
        }
        let mode = self.mode();
        let map = discover(&mode.policy).await;
        // A map made for an earlier policy would lack the ranges that this one names.
        if Rc::ptr_eq(&mode, &self.mode()) {
            let current = &mut *self.metadata.borrow_mut();
            *current = MetadataMap { stale: current.stale, ..map };
        }
    }
}
