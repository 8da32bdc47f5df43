//! Writing dirty buffers home: in rounds, in address order, with one BED sync a round.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;

use futures_util::{StreamExt, stream};
use vdm_io::sync::{Access, Semaphore};
use vdm_io::{ByteRange, IoBuf};

use super::flusher::Draining;
use super::watch::Change;
use super::{Fault, Seat, Volume, Wiring};
use crate::CacheError;
use crate::fed::{EVERYTHING, Fetched};
use crate::format::Entry;
use crate::meter::Meter;

/// The longest merged write.
const RUN_BYTES_MAX: u64 = 512 << 10;
const IN_FLIGHT_BYTES_MAX: u64 = 16 << 20;
const ROUND_BYTES_MAX: u64 = 64 << 20;
/// Buffers being read from the FED at once. More would make clients' hits queue behind them.
const GATHER_BUFFERS: usize = 16;
/// Writes in flight when write-back has the BED to itself.
pub(super) const DEPTH_FULL: usize = 128;

/// A pass over a volume's dirty blocks in address order. Keeping them all sorted would cost more
/// memory than the table, so it picks out the next thirty-second of the cache at a time.
#[derive(Default)]
pub(super) struct Sweep {
    from: u64,
    queue: VecDeque<u64>,
}

/// One round's shared state.
struct Round<'a> {
    wiring: &'a Wiring,
    gathering: Semaphore,
    written: RefCell<Vec<(&'a Seat, Entry)>>,
    failure: RefCell<Option<CacheError>>,
}

impl Volume {
    /// The offsets of up to `limit` more dirty blocks that `chosen` picks, given whether each is
    /// known to be damaged. Empty at the end of the pass, and then it starts again.
    pub(super) async fn next_dirty(
        &self,
        sweep: &mut Sweep,
        limit: usize,
        chosen: impl Fn(&Entry, bool) -> bool,
    ) -> Vec<u64> {
        let _working = self.bed_work.acquire(1).await;
        let Some(wiring) = self.wiring() else { return Vec::new() };
        let limit = limit.min((ROUND_BYTES_MAX / self.lock_bytes.get()) as usize);
        if sweep.queue.is_empty() {
            let buffers: usize =
                wiring.seats().map(|seat| seat.fed.geometry.buffers as usize).sum();
            sweep.queue = lowest_dirty(&wiring, sweep.from, (buffers / 32).max(4 * limit), chosen)
                .await
                .into();
            let block_end = |&last: &u64| {
                last + wiring.home(last).map_or(self.lock_bytes.get(), Seat::block_bytes)
            };
            sweep.from = sweep.queue.back().map_or(0, block_end);
        }
        let mut taken = limit.min(sweep.queue.len());
        // A track that two rounds share would be compressed and written twice.
        let bed = &wiring.bed.device;
        let unit = |offset: u64| {
            offset
                .saturating_sub(bed.write_unit_start())
                .checked_div(bed.info().write_unit_bytes.into())
        };
        while sweep
            .queue
            .get(taken)
            .is_some_and(|&next| unit(next).is_some() && unit(next) == unit(sweep.queue[taken - 1]))
        {
            taken += 1;
        }
        sweep.queue.drain(..taken).collect()
    }

    /// Writes back those of the blocks at the sorted `offsets` that are dirty. Returns how many
    /// bytes turned clean.
    pub(super) async fn write_back(
        &self,
        mut offsets: Vec<u64>,
        depth: usize,
    ) -> Result<u64, CacheError> {
        let _working = self.bed_work.acquire(1).await;
        let wiring = self.up()?;
        // The FEDs may have changed since the offsets were picked.
        offsets.retain(|&offset| {
            wiring
                .home(offset)
                .is_some_and(|seat| offset % seat.block_bytes() == 0 && offset < self.whole().end)
        });
        let home = |offset| wiring.home(offset).expect("the others were dropped");
        let is_undurable = |&offset: &u64| {
            home(offset)
                .entry_at(offset)
                .is_some_and(|entry| !home(offset).fed.table.borrow().slots.is_durable(entry.slot))
        };
        if offsets.iter().any(is_undurable) && wiring.commit().await.is_err() {
            self.fail_over().await;
            return self.up().map(|_| 0);
        }

        let round = Round {
            wiring: &wiring,
            gathering: Semaphore::new(GATHER_BUFFERS as u64),
            written: RefCell::default(),
            failure: RefCell::default(),
        };
        let block_end = |offset| offset + home(offset).block_bytes();
        let runs = offsets.chunk_by(|&first, &second| {
            block_end(first) == second && first / RUN_BYTES_MAX == second / RUN_BYTES_MAX
        });
        let in_flight = Semaphore::new(IN_FLIGHT_BYTES_MAX);
        let write = async |run: &[u64]| {
            let span = ByteRange { start: run[0], end: block_end(run[run.len() - 1]) }
                .intersect(self.whole());
            let _budget = in_flight.acquire(span.bytes()).await;
            let may_go_on = self.is_up() && !self.stopping.get();
            if may_go_on && matches!(self.write_run(&round, run, span).await, Err(Fault::Fed)) {
                self.fail_over().await;
            }
        };
        stream::iter(runs).for_each_concurrent(depth, write).await;
        let cleaned_bytes = self.finish_round(&round).await?;
        round.failure.take().map_or(Ok(cleaned_bytes), Err)
    }

    async fn write_run<'a>(
        &self,
        round: &Round<'a>,
        run: &[u64],
        span: ByteRange,
    ) -> Result<(), Fault> {
        let wiring = round.wiring;
        let _writing = self.bed_writes.lock(span, Access::Exclusive).await;
        let mut data = IoBuf::recycled(span.bytes() as usize);
        let mut gathered = Vec::with_capacity(run.len());
        let home = |offset| wiring.home(offset).expect("runs are of cached blocks");
        let by_home = run.chunk_by(|&first, &second| std::ptr::eq(home(first), home(second)));
        for offsets in by_home.flat_map(|offsets| offsets.chunks(GATHER_BUFFERS)) {
            let seat = home(offsets[0]);
            let _gathering = round.gathering.acquire(offsets.len() as u64).await;
            let entries: Vec<_> =
                offsets.iter().filter_map(|&offset| ready_entry(seat, offset)).collect();
            for (entry, fetched) in
                entries.iter().zip(seat.fed.fetch(&entries).await.or(Err(Fault::Fed))?)
            {
                if let Fetched::Sound(slot) = fetched {
                    let block = seat.fed.geometry.block_range(entry.key.block());
                    data[entry.valid.within(span)]
                        .copy_from_slice(&slot[entry.valid.within(block)]);
                    gathered.push((seat, *entry));
                }
            }
            if seat.fed.mapped {
                self.context.runtime.yield_now().await;
            }
        }
        if gathered.is_empty() {
            return Ok(());
        }
        let _announcement = self.announce(span, Change::Matching, 0).await?;
        let data = data.share();
        for piece in
            gathered.chunk_by(|(_, first), (_, second)| first.valid.end == second.valid.start)
        {
            let range = piece[0].1.valid.span(piece[piece.len() - 1].1.valid);
            let result =
                wiring.bed.device.write(range.offset(), data.slice(range.within(span))).await;
            wiring.bed.note_change(&result, false);
            self.accounts.counters.borrow_mut().bed_write_count += piece.len() as u64;
            match result {
                Ok(()) => {
                    round.written.borrow_mut().extend_from_slice(piece);
                    self.task.borrow().iter().for_each(|(_, meter)| meter.advance(range.bytes()));
                }
                Err(source) => {
                    self.seal_bed(&format!("write {range} of"), &source);
                    round
                        .failure
                        .borrow_mut()
                        .get_or_insert(CacheError::WriteBack { range, source });
                }
            }
        }
        Ok(())
    }

    async fn finish_round(&self, round: &Round<'_>) -> Result<u64, CacheError> {
        let written = round.written.take();
        let Some(range) = written.iter().map(|(_, entry)| entry.valid).reduce(ByteRange::span)
        else {
            return Ok(0);
        };
        // The BED may still hold these blocks in volatile memory. Were they marked clean first,
        // eviction followed by a power cut would destroy the only durable copy.
        if let Err(source) = round.wiring.bed.sync().await {
            self.seal_bed("sync", &source);
            return Err(CacheError::WriteBack { range, source });
        }
        let mut cleaned_bytes = 0;
        for batch in written.chunks(256) {
            for (seat, entry) in batch {
                seat.fed.room().await;
                let table = &mut *seat.fed.table.borrow_mut();
                if let Some((buffer, _)) = table.find(entry.key)
                    && table.flushing.remove(buffer.0)
                {
                    table.mark_clean(buffer);
                    cleaned_bytes += entry.valid.bytes();
                }
                seat.fed.wake.notify();
            }
            batch.iter().for_each(|(_, entry)| self.review_classes(entry.valid));
            self.context.runtime.yield_now().await;
        }
        self.wake.notify();
        Ok(cleaned_bytes)
    }

    /// Writes back the chosen dirty blocks, which requests must have stopped making.
    pub(crate) async fn drain(&self, chosen: impl Fn(&Entry) -> bool) -> Result<(), CacheError> {
        let meter = Rc::new(Meter::default());
        meter.start(self.up()?.dirty_bytes());
        let outer_task = self.task.replace(Some(("draining", meter)));
        let result = self.drain_in_passes(chosen).await;
        self.task.replace(outer_task);
        result
    }

    async fn drain_in_passes(&self, chosen: impl Fn(&Entry) -> bool) -> Result<(), CacheError> {
        let limit = 8 * self.context.tuning.round_buffers;
        let (mut sweep, mut first_pass, mut found) = (Sweep::default(), true, false);
        loop {
            if self.stopping.get() {
                return Err(CacheError::Stopping);
            }
            // A damaged buffer gets one more chance: the fault may have been in the reading.
            let offsets = self
                .next_dirty(&mut sweep, limit, |entry, damaged| {
                    (first_pass || !damaged) && chosen(entry)
                })
                .await;
            if !offsets.is_empty() {
                found = true;
                self.write_back(offsets, DEPTH_FULL).await?;
            } else if std::mem::take(&mut found) {
                first_pass = false;
            } else {
                break;
            }
        }
        let wiring = self.up()?;
        let stuck = lowest_dirty(&wiring, 0, 1, |entry, _| chosen(entry)).await;
        match stuck.first().and_then(|&offset| wiring.home(offset)?.entry_at(offset)) {
            Some(entry) => Err(CacheError::DirtyDamaged { range: entry.valid }),
            None => Ok(()),
        }
    }

    /// Writes everything back and durably notes that, however fast clients write. They write
    /// through until the guard is dropped.
    pub(crate) async fn drain_all(&self) -> Result<Draining<'_>, CacheError> {
        let draining = self.pacing.begin_drain();
        drop(self.hold_requests().await);
        self.drain(|_| true).await?;
        self.make_durable().await?;
        Ok(draining)
    }
}

/// The block's entry if it is dirty and may be written back, which this marks it as being.
fn ready_entry(seat: &Seat, offset: u64) -> Option<Entry> {
    let table = &mut *seat.fed.table.borrow_mut();
    let (buffer, entry) = table.find(seat.key_at(offset))?;
    // A crash could bring back the version before an uncommitted one, and if that is clean it must
    // still equal the BED.
    let ready = entry.dirty && table.slots.is_durable(entry.slot);
    ready.then(|| table.flushing.insert(buffer.0)).map(|_| entry)
}

/// The lowest `limit` offsets, from `from` on, of the dirty blocks that `chosen` picks.
async fn lowest_dirty(
    wiring: &Wiring,
    from: u64,
    limit: usize,
    chosen: impl Fn(&Entry, bool) -> bool,
) -> Vec<u64> {
    let (mut lowest, mut bound) = (Vec::new(), u64::MAX);
    for seat in wiring.seats() {
        let collect = async |entries: &[Entry]| {
            let table = seat.fed.table.borrow();
            let is_damaged = |entry: &Entry| {
                !table.damaged.is_empty()
                    && table
                        .find(entry.key)
                        .is_some_and(|(buffer, _)| table.damaged.contains(buffer.0))
            };
            for entry in entries {
                let offset = seat.fed.geometry.block_range(entry.key.block()).start;
                if (from..bound).contains(&offset) && chosen(entry, is_damaged(entry)) {
                    lowest.push(offset);
                }
                if lowest.len() >= 2 * limit {
                    bound = *lowest.select_nth_unstable(limit).1;
                    lowest.truncate(limit);
                }
            }
            true
        };
        seat.fed.visit(seat.tenant, ByteRange { start: from, ..EVERYTHING }, true, collect).await;
    }
    lowest.sort_unstable();
    lowest.dedup();
    lowest.truncate(limit);
    lowest
}
