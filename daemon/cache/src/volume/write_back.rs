//! One round of write-back: merged writes in address order, one BED sync, and then clean buffers.

use std::cell::RefCell;

use futures_util::{StreamExt, stream};
use vdm_io::sync::{Access, Semaphore};
use vdm_io::{ByteRange, IoBuf};

use super::watch::Change;
use super::{Fault, Seat, Volume, Wiring};
use crate::CacheError;
use crate::fed::{AHEAD_BLOCKS, Fetched};
use crate::format::Entry;

/// How a round shares the machine with clients.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Pace {
    /// Someone is waiting for these blocks.
    Urgent,
    /// Takes small steps while clients are reading, and ends early if one stalls.
    Considerate,
    /// The same, and leaves most of the BED to clients' misses.
    Yielding,
}

/// The size of a round's steps.
#[derive(Clone, Copy)]
struct Stride {
    /// The longest merged write.
    run_bytes: u64,
    /// What a write takes from [`IN_FLIGHT_BYTES_MAX`], at the least.
    cost_bytes: u64,
    /// Buffers read from the FED at once.
    gather_buffers: usize,
}

const IN_FLIGHT_BYTES_MAX: u64 = 16 << 20;
const LONG: Stride = Stride { run_bytes: 512 << 10, cost_bytes: 64 << 10, gather_buffers: 128 };
/// A hit waits for at most one step, in the reactor or in the FED's queue.
const SHORT: Stride = Stride { run_bytes: 64 << 10, cost_bytes: 1 << 20, gather_buffers: 8 };
const DEPTH_FULL: usize = 128;
const DEPTH_YIELDING: usize = 4;

/// Neighbouring blocks that go to the BED together.
#[derive(Clone, Copy)]
struct Run<'a> {
    offsets: &'a [u64],
    span: ByteRange,
    stride: Stride,
}

struct Round<'a> {
    wiring: &'a Wiring,
    gathering: Semaphore,
    written: RefCell<Vec<(&'a Seat, Entry)>>,
    failure: RefCell<Option<CacheError>>,
}

impl Volume {
    /// Writes back those of the blocks at the sorted `offsets` that are dirty. Returns how many
    /// bytes turned clean.
    pub(super) async fn write_back(
        &self,
        mut offsets: Vec<u64>,
        pace: Pace,
    ) -> Result<u64, CacheError> {
        let _working = self.bed_work.acquire(1).await;
        let wiring = self.up()?;
        // The FEDs may have changed since the offsets were picked.
        offsets.retain(|&offset| {
            wiring.home(offset).is_some_and(|seat| {
                offset & (seat.block_bytes() - 1) == 0 && offset < self.whole().end
            })
        });
        // Only committed versions may go, and this makes nearly all of them so.
        let has_undurable =
            wiring.seats().any(|seat| !seat.fed.table.borrow().slots.are_all_durable());
        if has_undurable && wiring.commit().await.is_err() {
            self.fail_over().await;
            return self.up().map(|_| 0);
        }

        let round = Round {
            wiring: &wiring,
            gathering: Semaphore::new(LONG.gather_buffers as u64),
            written: RefCell::default(),
            failure: RefCell::default(),
        };
        let (runtime, lull, mut rest) =
            (&self.context.runtime, self.context.tuning.lull, &offsets[..]);
        let patient_until = runtime.now() + lull / 4;
        let block_end =
            |offset| offset + wiring.home(offset).expect("the others were dropped").block_bytes();
        let runs = std::iter::from_fn(|| {
            let (now, &first) = (runtime.now(), rest.first()?);
            let is_stalling = || {
                now > patient_until && wiring.seats().any(|seat| !seat.tenant().wanted.is_empty())
            };
            if pace != Pace::Urgent && is_stalling() {
                return None;
            }
            let has_readers =
                self.accounts.last_read.get().is_some_and(|read| now - read < lull / 10);
            let stride = if pace != Pace::Urgent && has_readers { SHORT } else { LONG };
            let joins = |pair: &[u64]| {
                block_end(pair[0]) == pair[1]
                    && pair[1] / stride.run_bytes == first / stride.run_bytes
            };
            let blocks = 1 + rest.windows(2).take_while(|pair| joins(pair)).count();
            let offsets = rest.split_off(..blocks)?;
            let span = ByteRange { start: first, end: block_end(offsets[blocks - 1]) };
            Some(Run { offsets, span: span.intersect(self.whole()), stride })
        });
        let in_flight = Semaphore::new(IN_FLIGHT_BYTES_MAX);
        let write = async |run: Run| {
            let _budget = in_flight.acquire(run.span.bytes().max(run.stride.cost_bytes)).await;
            let may_go_on = self.is_up() && !self.stopping.get();
            if may_go_on && matches!(self.write_run(&round, run).await, Err(Fault::Fed)) {
                self.fail_over().await;
            }
        };
        let depth = if pace == Pace::Yielding { DEPTH_YIELDING } else { DEPTH_FULL };
        stream::iter(runs).for_each_concurrent(depth, write).await;
        let cleaned_bytes = self.finish_round(&round).await?;
        round.failure.take().map_or(Ok(cleaned_bytes), Err)
    }

    /// Reads the run's blocks that may be written back into `data`, which stands for its span.
    async fn gather<'a>(
        &self,
        round: &Round<'a>,
        Run { offsets: run, span, stride }: Run<'_>,
        data: &mut [u8],
    ) -> Result<Vec<(&'a Seat, Entry)>, Fault> {
        let home = |offset| round.wiring.home(offset).expect("runs are of cached blocks");
        // One run at a time where reading takes our own thread, so that the first is soon on its way.
        let share = (LONG.gather_buffers / stride.gather_buffers * run.len()) as u64;
        let _gathering =
            round.gathering.acquire(if home(run[0]).fed.mapped { u64::MAX } else { share }).await;
        let mut gathered = Vec::with_capacity(run.len());
        let by_home = run.chunk_by(|&first, &second| std::ptr::eq(home(first), home(second)));
        for offsets in by_home.flat_map(|offsets| offsets.chunks(stride.gather_buffers)) {
            let seat = home(offsets[0]);
            seat.fed.table.borrow().anticipate(offsets.iter().map(|&offset| seat.key_at(offset)));
            let entries: Vec<_> =
                offsets.iter().filter_map(|&offset| ready_entry(seat, offset)).collect();
            let mut slow = Vec::new();
            for entries in entries.chunks(AHEAD_BLOCKS) {
                seat.fed.anticipate_slots(entries.iter().map(|entry| entry.slot));
                for entry in entries {
                    match seat.fed.copy_now(entry, entry.valid, &mut data[entry.valid.within(span)])
                    {
                        true => gathered.push((seat, *entry)),
                        false => slow.push(*entry),
                    }
                }
            }
            seat.tenant().counters.reads += (entries.len() - slow.len()) as u64;
            for (entry, fetched) in
                slow.iter().zip(seat.fed.fetch(&slow).await.or(Err(Fault::Fed))?)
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
        gathered.sort_by_key(|(_, entry)| entry.valid.start);
        Ok(gathered)
    }

    async fn write_run(&self, round: &Round<'_>, run: Run<'_>) -> Result<(), Fault> {
        let (wiring, span) = (round.wiring, run.span);
        let _writing = self.bed_writes.lock(span, Access::Exclusive).await;
        let mut data = IoBuf::recycled(span.bytes() as usize);
        let gathered = self.gather(round, run, &mut data).await?;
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
        for batch in written.chunks(128) {
            for ours in batch.chunk_by(|(one, _), (next, _)| std::ptr::eq(*one, *next)) {
                ours[0].0.fed.table.borrow().anticipate(ours.iter().map(|(_, entry)| entry.key));
            }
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
