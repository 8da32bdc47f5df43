//! Counting requests, and showing them to the tracer, the advisor and the `stat` model.

use std::cell::{Cell, RefCell};

use vdm_io::{ByteRange, Moment};
use vdm_protocol::attributes::{Counters, Usage};
use vdm_protocol::policy::RunType;
use vdm_protocol::trace::{Op, Record};

use super::Volume;
use super::mode::{Mode, Verdict};
use crate::format::Geometry;
use crate::predict::{Advisor, Extent, Outcome, RequestModel};

pub type Tracer = Box<dyn Fn(Record)>;

/// The FED that run type `stat` models when none is linked and no size is given.
const MODELLED_BYTES_DEFAULT: u64 = 1 << 30;

/// How many of a request's buffers were there.
#[derive(Default)]
pub struct Tally {
    pub hits: Cell<u64>,
    pub misses: Cell<u64>,
}

impl Tally {
    #[inline]
    pub fn add(&self, hits: u64, misses: u64) {
        self.hits.set(self.hits.get() + hits);
        self.misses.set(self.misses.get() + misses);
    }
}

/// A request in progress.
pub struct Ticket {
    op: Op,
    range: ByteRange,
    started: Moment,
    pub verdict: Verdict,
    /// The request was cached although the verdict was to bypass.
    pub overruled: Cell<bool>,
    pub tally: Tally,
}

impl Ticket {
    fn went_around(&self) -> bool {
        self.verdict.bypassed && !self.overruled.get()
    }
}

pub struct Accounts {
    pub counters: RefCell<Counters>,
    pub usage: RefCell<Usage>,
    pub in_progress: Cell<u32>,
    busy_since: Cell<Moment>,
    /// Never reset: tells the flusher whether clients are idle.
    pub requests: Cell<u64>,
    pub last_read: Cell<Option<Moment>>,
    /// The block size in which uncached requests are counted and modelled.
    pub block_bytes: Cell<u32>,
    pub model: RefCell<Option<RequestModel>>,
    pub advisor: RefCell<Advisor>,
    pub tracer: RefCell<Option<Tracer>>,
}

impl Default for Accounts {
    fn default() -> Self {
        Self {
            counters: RefCell::default(),
            usage: RefCell::default(),
            in_progress: Cell::new(0),
            busy_since: Cell::default(),
            requests: Cell::new(0),
            last_read: Cell::new(None),
            block_bytes: Cell::new(Geometry::BLOCK_BYTES_MIN),
            model: RefCell::default(),
            advisor: RefCell::new(Advisor::new(Geometry::BLOCK_BYTES_MIN)),
            tracer: RefCell::default(),
        }
    }
}

impl Accounts {
    /// `feds` gives the size and block size of each linked FED.
    pub fn configure(&self, mode: &Mode, feds: Vec<(u64, u32)>) {
        let block_bytes =
            feds.first().map_or(Geometry::BLOCK_BYTES_MIN, |&(_, block_bytes)| block_bytes);
        if self.block_bytes.replace(block_bytes) != block_bytes {
            self.advisor.replace(Advisor::new(block_bytes));
            self.model.take();
        }
        self.advisor
            .borrow_mut()
            .set_fed_bytes(feds.iter().map(|&(size_bytes, _)| size_bytes).sum());
        let sizes = match mode.policy.stat_fed_bytes {
            0 if feds.is_empty() => vec![MODELLED_BYTES_DEFAULT],
            0 => feds.iter().map(|&(size_bytes, _)| size_bytes).collect(),
            size_bytes => vec![size_bytes],
        };
        let geometries =
            sizes.into_iter().filter_map(|size_bytes| Geometry::new(size_bytes, block_bytes).ok());
        let buffers = geometries.fold(0u32, |sum, geometry| sum.saturating_add(geometry.buffers));
        let wanted = (mode.runtype == RunType::Stat && buffers > 0).then_some(buffers);
        if self.model.borrow().as_ref().map(RequestModel::capacity) != wanted {
            self.model.replace(wanted.map(RequestModel::new));
        }
    }

    #[inline]
    pub fn blocks(&self, range: ByteRange) -> std::ops::Range<u64> {
        let shift = self.block_bytes.get().trailing_zeros();
        range.start >> shift..((range.end - 1) >> shift) + 1
    }

    pub fn block_count(&self, range: ByteRange) -> u64 {
        let blocks = self.blocks(range);
        blocks.end - blocks.start
    }

    /// Counts what a real FED would have done with the request.
    fn run_model(&self, model: &mut RequestModel, mode: &Mode, ticket: &Ticket) {
        // The keys of a FED's first volume, so that even the policy's hash collisions are the same.
        let extent = Extent::new(1, ticket.range.start..ticket.range.end, self.block_bytes.get());
        let outcome = match ticket.op {
            Op::Read => model.read(&extent, ticket.verdict.bypassed, mode.rules),
            Op::Write => model.write(&extent, ticket.verdict.bypassed, mode.rules),
            _ => {
                let write_purges = model.purge_range(extent.keys.clone()).into();
                Outcome { write_purges, ..Outcome::default() }
            }
        };
        let counters = &mut *self.counters.borrow_mut();
        counters.allocate_purge_count += outcome.evictions;
        counters.read_purge_count += outcome.read_purges;
        counters.write_purge_count += outcome.write_purges;
        if matches!(ticket.op, Op::Read | Op::Write) {
            ticket.tally.hits.set(outcome.hits);
            ticket.tally.misses.set(self.block_count(ticket.range) - outcome.hits);
        }
        if ticket.op == Op::Read {
            counters.bed_read_count = counters.bed_read_count.saturating_sub(outcome.hits);
        }
    }
}

impl Volume {
    #[inline]
    pub(super) fn ticket(&self, op: Op, range: ByteRange) -> Ticket {
        Ticket {
            op,
            range,
            started: self.context.runtime.now(),
            verdict: Verdict::default(),
            overruled: Cell::new(false),
            tally: Tally::default(),
        }
    }

    /// The request is going to be answered by the path that it is on.
    #[inline]
    pub(super) fn open_account(&self, ticket: &Ticket) {
        let accounts = &self.accounts;
        if accounts.in_progress.replace(accounts.in_progress.get() + 1) == 0 {
            accounts.busy_since.set(ticket.started);
        }
        if matches!(ticket.op, Op::Read | Op::Write) {
            self.streams.record(ticket.range);
        }
    }

    pub(super) fn close_account(&self, ticket: &Ticket, succeeded: bool) {
        let (accounts, now, mode) =
            (&self.accounts, self.context.runtime.now(), self.mode.borrow());
        accounts.requests.set(accounts.requests.get() + 1);
        if ticket.op == Op::Read {
            accounts.last_read.set(Some(now));
        }
        let usage = &mut *accounts.usage.borrow_mut();
        if accounts.in_progress.replace(accounts.in_progress.get() - 1) == 1 {
            usage.busy_nanoseconds += (now - accounts.busy_since.get()).as_nanos() as u64;
        }
        let kind = match ticket.op {
            Op::Read => &mut usage.reads,
            Op::Write => &mut usage.writes,
            Op::Flush => &mut usage.flushes,
            Op::Trim | Op::Zero => &mut usage.discards,
        };
        kind.requests += 1;
        kind.errors += u64::from(!succeeded);
        kind.bytes += if succeeded { ticket.range.bytes() } else { 0 };
        kind.latency.record((now - ticket.started).as_nanos() as u64);

        if let Some(model) = &mut *accounts.model.borrow_mut()
            && ticket.op != Op::Flush
        {
            accounts.run_model(model, &mode, ticket);
        }
        if matches!(ticket.op, Op::Read | Op::Write) {
            self.count_transfer(ticket);
        }
        if mode.policy.cache_only_meta_data && !matches!(ticket.op, Op::Read | Op::Flush) {
            self.metadata.borrow_mut().note_write(ticket.range);
            self.wake.notify();
        }
        if let Some(tracer) = &*accounts.tracer.borrow() {
            tracer(Record {
                time_nanoseconds: ticket.started.0.as_nanos() as u64,
                op: ticket.op,
                offset_bytes: ticket.range.start,
                length_bytes: ticket.range.bytes(),
                hit_buffers: ticket.tally.hits.get() as u32,
                missed_buffers: ticket.tally.misses.get() as u32,
                bypassed: ticket.went_around(),
            });
        }
    }

    #[inline]
    fn count_transfer(&self, ticket: &Ticket) {
        let (hits, misses, write) =
            (ticket.tally.hits.get(), ticket.tally.misses.get(), ticket.op == Op::Write);
        let counters = &mut *self.accounts.counters.borrow_mut();
        let (requests, hit_count, miss_count) = match write {
            false => (
                &mut counters.read_count,
                &mut counters.read_hit_count,
                &mut counters.read_miss_count,
            ),
            true => (
                &mut counters.write_count,
                &mut counters.write_hit_count,
                &mut counters.write_miss_count,
            ),
        };
        *requests += 1;
        *hit_count += hits;
        *miss_count += misses;
        let advisor = &mut *self.accounts.advisor.borrow_mut();
        let blocks = self.accounts.blocks(ticket.range);
        if ticket.went_around() {
            return blocks.for_each(|block| advisor.bypass(block, write));
        }
        blocks.for_each(|block| advisor.access(block));

        let wiring = self.wiring.borrow();
        let Some(seat) = wiring.as_ref().and_then(|wiring| wiring.home(ticket.range.start)) else {
            return;
        };
        let activity = &mut seat.tenant().activity;
        *(if write { &mut activity.writes } else { &mut activity.reads }) += hits + misses;
        activity.hits += hits;
        let (accesses, since) = seat.fed.unreviewed.get();
        seat.fed.unreviewed.set((accesses + hits + misses, since));
        if accesses + hits + misses >= self.context.settings.borrow().swap.interval {
            self.context.activity.notify();
        }
    }
}
