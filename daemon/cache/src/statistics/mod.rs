//! Counting requests, and showing them to the tracer, the advisor and the `stat` model.

use std::cell::{Cell, RefCell};

use vdm_io::{ByteRange, Moment, SECTOR_BYTES};
use vdm_protocol::attributes::{Counters, Occupancy, Usage};
use vdm_protocol::policy::Policy;
use vdm_protocol::trace::{Op, Record};

use crate::admission::{Decision, Mode};
use crate::format::Geometry;
use crate::host::Tuning;
use crate::predict::{
    Advisor, Forecast, Logged, Outcome, RequestLog, RequestModel, Transfer, VolumeModel,
};
use crate::replace::Placement;

pub type Tracer = Box<dyn Fn(Record)>;

/// The FED that run type `stat` models when none is linked and no size is given.
const MODELLED_BYTES_DEFAULT: u64 = 1 << 30;

/// How many of a request's buffers were there.
#[derive(Default)]
pub struct HitCount {
    pub hits: Cell<u64>,
    pub misses: Cell<u64>,
    /// Hits that were the first use of a block that was read ahead.
    pub read_ahead: Cell<u64>,
}

impl HitCount {
    #[inline]
    pub fn add(&self, hits: u64, misses: u64) {
        self.hits.set(self.hits.get() + hits);
        self.misses.set(self.misses.get() + misses);
    }
}

/// What became of a request.
pub struct Completion<'a> {
    pub op: Op,
    pub range: ByteRange,
    pub started: Moment,
    pub succeeded: bool,
    pub decision: &'a Decision,
    /// It took no buffers. The write path may overrule a decision to bypass.
    pub went_around: bool,
    pub count: &'a HitCount,
}

pub struct Statistics {
    counters: RefCell<Counters>,
    usage: RefCell<Usage>,
    in_progress: Cell<u32>,
    busy_since: Cell<Moment>,

    last_read: Cell<Option<Moment>>,
    last_miss: Cell<Option<Moment>>,
    /// The block size in which uncached requests are counted and modelled.
    block_bytes: Cell<u32>,
    model: RefCell<Option<(RequestModel, VolumeModel)>>,
    advisor: RefCell<Advisor>,
    log: RefCell<RequestLog>,
    tracer: RefCell<Option<Tracer>>,
}

impl Default for Statistics {
    fn default() -> Self {
        Self {
            counters: RefCell::default(),
            usage: RefCell::default(),
            in_progress: Cell::new(0),
            busy_since: Cell::default(),

            last_read: Cell::new(None),
            last_miss: Cell::new(None),
            block_bytes: Cell::new(Geometry::BLOCK_BYTES_MIN),
            model: RefCell::default(),
            advisor: RefCell::new(Advisor::new(Geometry::BLOCK_BYTES_MIN)),
            log: RefCell::default(),
            tracer: RefCell::default(),
        }
    }
}

impl Statistics {
    /// `feds` gives the size and block size of each linked FED. With `modelled_bytes`, requests are
    /// counted as a FED of that size would serve them; 0 stands for the linked ones.
    pub fn configure(&self, feds: &[(u64, u32)], modelled_bytes: Option<u64>) {
        let block_bytes =
            feds.first().map_or(Geometry::BLOCK_BYTES_MIN, |&(_, block_bytes)| block_bytes);
        if self.block_bytes.replace(block_bytes) != block_bytes {
            self.advisor.replace(Advisor::new(block_bytes));
            self.log.take();
            self.model.take();
        }
        let fed_sizes = || feds.iter().map(|&(size_bytes, _)| size_bytes);
        self.advisor.borrow_mut().set_fed_bytes(fed_sizes().sum());
        let sizes = match modelled_bytes {
            None => Vec::new(),
            Some(0) if feds.is_empty() => vec![MODELLED_BYTES_DEFAULT],
            Some(0) => fed_sizes().collect(),
            Some(size_bytes) => vec![size_bytes],
        };
        let geometries =
            sizes.into_iter().filter_map(|size_bytes| Geometry::new(size_bytes, block_bytes).ok());
        let buffers = geometries.fold(0u32, |sum, geometry| sum.saturating_add(geometry.buffers));
        let wanted = (buffers > 0).then_some(buffers);
        if self.model.borrow().as_ref().map(|(cache, _)| cache.capacity()) != wanted {
            // The keys of a FED's first volume, so that even the policy's hash collisions are the same.
            let model = |buffers| (RequestModel::new(buffers), VolumeModel::new(1, block_bytes));
            self.model.replace(wanted.map(model));
        }
    }

    pub fn block_bytes(&self) -> u32 {
        self.block_bytes.get()
    }

    #[inline]
    fn blocks(&self, range: ByteRange) -> std::ops::Range<u64> {
        let shift = self.block_bytes.get().trailing_zeros();
        range.start >> shift..((range.end - 1) >> shift) + 1
    }

    pub fn block_count(&self, range: ByteRange) -> u64 {
        let blocks = self.blocks(range);
        blocks.end - blocks.start
    }

    #[inline]
    pub fn count(&self, add: impl FnOnce(&mut Counters)) {
        add(&mut self.counters.borrow_mut());
    }

    pub fn counters(&self) -> Counters {
        *self.counters.borrow()
    }

    pub fn usage(&self) -> Usage {
        *self.usage.borrow()
    }

    pub fn reset(&self) {
        self.counters.take();
        self.usage.take();
        self.advisor.borrow_mut().reset();
        self.log.borrow_mut().reset();
    }

    pub fn forecast(&self, policy: Policy, volume_bytes: u64) -> Forecast {
        let (sampled, log) = (self.advisor.borrow().curve(), self.log.borrow().clone());
        Forecast { sampled, log, policy, volume_bytes }
    }

    /// Notes some runs that are being read ahead. With no `placement` they take no buffers.
    pub fn count_ahead(&self, runs: &[ByteRange], placement: Option<Placement>) {
        let advisor = &mut *self.advisor.borrow_mut();
        for &run in runs {
            self.count(|counters| counters.read_ahead_count += self.block_count(run));
            // Each size decides for itself about a long stream.
            if placement == Some(Placement::Ordinary) {
                for block in self.blocks(run) {
                    advisor.read_ahead(block);
                }
            }
        }
    }

    pub fn set_tracer(&self, tracer: Option<Tracer>) {
        self.tracer.replace(tracer);
    }

    /// How full the modelled FED is, if there is one.
    pub fn modelled_occupancy(&self) -> Option<Occupancy> {
        let model = self.model.borrow();
        let (total, allocated) =
            (u64::from(model.as_ref()?.0.capacity()), u64::from(model.as_ref()?.0.len()));
        let sectors = u64::from(self.block_bytes()) / SECTOR_BYTES;
        Some(Occupancy {
            total_buffers_count: total,
            allocated_buffers_count: allocated,
            total_data_blocks_count: total * sectors,
            allocated_data_blocks_count: allocated * sectors,
            ..Occupancy::default()
        })
    }

    pub fn last_read(&self) -> Option<Moment> {
        self.last_read.get()
    }

    /// When a read last needed the BED.
    pub fn last_miss(&self) -> Option<Moment> {
        self.last_miss.get()
    }

    #[inline]
    pub fn begin_request(&self, started: Moment) {
        if self.in_progress.replace(self.in_progress.get() + 1) == 0 {
            self.busy_since.set(started);
        }
    }

    pub fn end_request(&self, done: &Completion, now: Moment, mode: &Mode, volume_bytes: u64) {
        self.count_usage(done, now);
        let went_around = match &mut *self.model.borrow_mut() {
            Some((cache, volume)) => self.run_model(cache, volume, mode, volume_bytes, done),
            None => done.went_around,
        };

        if matches!(done.op, Op::Read | Op::Write) {
            self.count_transfer(done);
        }
        let (op, range, excluded) = (done.op, done.range, done.decision.is_excluded());
        self.log.borrow_mut().push(Logged { op, range, excluded }, self.block_bytes());
        if let Some(tracer) = &*self.tracer.borrow() {
            tracer(Record {
                time_nanoseconds: done.started.0.as_nanos() as u64,
                op: done.op,
                offset_bytes: done.range.start,
                length_bytes: done.range.bytes(),
                hit_buffers: done.count.hits.get() as u32,
                missed_buffers: done.count.misses.get() as u32,
                bypassed: went_around,
            });
        }
    }

    #[inline]
    fn count_usage(&self, done: &Completion, now: Moment) {
        if done.op == Op::Read {
            self.last_read.set(Some(now));
            if done.count.misses.get() > 0 {
                self.last_miss.set(Some(now));
            }
        }
        let usage = &mut *self.usage.borrow_mut();
        if self.in_progress.replace(self.in_progress.get() - 1) == 1 {
            usage.busy_nanoseconds += (now - self.busy_since.get()).as_nanos() as u64;
        }
        let kind = match done.op {
            Op::Read => &mut usage.reads,
            Op::Write => &mut usage.writes,
            Op::Flush => &mut usage.flushes,
            Op::Trim | Op::Zero => &mut usage.discards,
        };
        kind.requests += 1;
        kind.errors += u64::from(!done.succeeded);
        kind.bytes += if done.succeeded { done.range.bytes() } else { 0 };
        kind.latency.record((now - done.started).as_nanos() as u64);
    }

    /// Counts what a real FED would have done with the request. Returns whether that is to bypass it.
    fn run_model(
        &self,
        cache: &mut RequestModel,
        volume: &mut VolumeModel,
        mode: &Mode,
        volume_bytes: u64,
        done: &Completion,
    ) -> bool {
        let bytes = done.range.start..done.range.end;
        let outcome = match done.op {
            Op::Read | Op::Write => {
                let (write, excluded) = (done.op == Op::Write, done.decision.is_excluded());
                let (policy, rules) = (&mode.policy, mode.rules);
                let outcome = volume.serve(
                    cache,
                    &Transfer { bytes, write, excluded, policy, rules, volume_bytes },
                );
                done.count.hits.set(outcome.hits);
                done.count.misses.set(self.block_count(done.range) - outcome.hits);
                done.count.read_ahead.set(outcome.read_ahead_used);
                for &block in volume.read_ahead() {
                    self.advisor.borrow_mut().read_ahead(block);
                }
                outcome
            }
            Op::Trim | Op::Zero => {
                Outcome { write_purges: volume.discard(cache, bytes).into(), ..Outcome::default() }
            }
            Op::Flush => {
                volume.flush();
                return false;
            }
        };
        let counters = &mut *self.counters.borrow_mut();
        counters.allocate_purge_count += outcome.evictions;
        counters.read_purge_count += outcome.read_purges;
        counters.write_purge_count += outcome.write_purges;
        counters.read_ahead_count += outcome.read_ahead;
        counters.read_ahead_unused_count += outcome.read_ahead_unused;
        if done.op == Op::Read {
            let others = counters.bed_read_count.saturating_sub(self.block_count(done.range));
            counters.bed_read_count = others + outcome.bed_reads;
        }
        outcome.bypassed
    }

    #[inline]
    fn count_transfer(&self, done: &Completion) {
        let (hits, misses) = (done.count.hits.get(), done.count.misses.get());
        let counters = &mut *self.counters.borrow_mut();
        if done.op == Op::Write {
            counters.write_count += 1;
            counters.write_hit_count += hits;
            counters.write_miss_count += misses;
        } else {
            counters.read_count += 1;
            counters.read_hit_count += hits;
            counters.read_miss_count += misses;
            counters.read_wait_count += u64::from(misses > 0);
            counters.read_ahead_used_count += done.count.read_ahead.get();
        }
        let advisor = &mut *self.advisor.borrow_mut();
        let (blocks, write) = (self.blocks(done.range), done.op == Op::Write);
        if !write {
            let is_steady = done.decision.run_bytes >= Tuning::default().steady_stream_bytes;
            advisor.note_read(hits + misses, misses, done.count.read_ahead.get(), is_steady);
        }
        if done.decision.is_excluded() {
            for block in blocks {
                advisor.bypass(block, write);
            }
        } else {
            advisor.transfer(blocks, write, done.decision.long_stream);
        }
    }
}
