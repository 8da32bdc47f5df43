//! Which requests may take buffers. Nothing here waits or does I/O.

mod streams;

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use streams::Streams;
use vdm_io::ByteRange;
use vdm_protocol::policy::{Policy, RunType};

use crate::metadata::MetadataMap;
use crate::replace::Rules;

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
    /// It is bypassed for no other reason than that it continues a stream this long.
    pub stream_bytes: Option<u64>,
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

    pub fn flushes_eagerly(&self) -> bool {
        self.policy.async_flush_on_first_write || self.policy.async_flush_on_all_writes
    }
}

pub struct Admission {
    mode: RefCell<Rc<Mode>>,
    /// The volume has been taken out of caching for thrashing a shared FED.
    swapped_out: Cell<bool>,
    streams: Streams,
    metadata: RefCell<MetadataMap>,
}

impl Admission {
    pub fn new(policy: Policy) -> Self {
        Self {
            mode: RefCell::new(Rc::new(Mode::new(policy, RunType::default(), false))),
            swapped_out: Cell::new(false),
            streams: Streams::default(),
            metadata: RefCell::default(),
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

    pub fn is_swapped_out(&self) -> bool {
        self.swapped_out.get()
    }

    /// It takes effect at the next [`Admission::configure`].
    pub fn set_swapped_out(&self, swapped_out: bool) {
        self.swapped_out.set(swapped_out);
    }

    #[inline]
    pub fn decide(&self, mode: &Mode, range: ByteRange, write: bool) -> Decision {
        let policy = &mode.policy;
        let is_wanted = if write { policy.cache_writes } else { policy.cache_reads };
        if !is_wanted || !self.is_cacheable(mode, range) {
            return Decision { bypassed: true, stream_bytes: None };
        }
        // A journal is sequential, and is the very thing that a metadata cache is for.
        if policy.cache_only_meta_data || policy.sequential_cutoff_bytes == 0 {
            return Decision::default();
        }
        let stream_bytes = self.streams.run_before(range);
        let bypassed = stream_bytes >= policy.sequential_cutoff_bytes;
        Decision { bypassed, stream_bytes: bypassed.then_some(stream_bytes) }
    }

    /// Notes a read or write that is being served.
    #[inline]
    pub fn record(&self, range: ByteRange) {
        self.streams.record(range);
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
