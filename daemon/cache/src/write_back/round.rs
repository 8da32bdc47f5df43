//! One round of write-back: merged writes in address order, one BED sync, and then clean buffers.

use std::cell::RefCell;

use futures_util::{StreamExt, stream};
use vdm_io::sync::Semaphore;
use vdm_io::{ByteRange, IoBuf};

use super::WriteBack;
use crate::backing::{Devices, IoError};
use crate::error::CacheError;
use crate::fed::Link;
use crate::format::Entry;
use crate::guard::{Change, Operation};

/// How a round shares the machine with clients.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pace {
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
    devices: &'a Devices,
    gathering: Semaphore,
    written: RefCell<Vec<(&'a Link, Entry)>>,
    failure: RefCell<Option<CacheError>>,
}

impl WriteBack {
    /// Writes back those of the blocks at the sorted `offsets` that are dirty. Returns how many
    /// bytes turned clean.
    pub async fn round(&self, mut offsets: Vec<u64>, pace: Pace) -> Result<u64, CacheError> {
        let _paused = self.pause().await;
        let devices = self.backing.up()?;
        // The FEDs may have changed since the offsets were picked.
        offsets.retain(|&offset| {
            devices.home(offset).is_some_and(|link| {
                offset & (link.block_bytes() - 1) == 0 && offset < self.backing.whole().end
            })
        });
        // Only committed versions may go, and this makes nearly all of them so.
        let has_undurable = devices.links().any(|link| !link.is_all_durable());
        if has_undurable && devices.commit().await.is_err() {
            self.backing.fail_over().await;
            return self.backing.up().map(|_| 0);
        }

        let round = Round {
            devices: &devices,
            gathering: Semaphore::new(LONG.gather_buffers as u64),
            written: RefCell::default(),
            failure: RefCell::default(),
        };
        let (runtime, lull, mut rest) =
            (&self.context.runtime, self.context.tuning.lull, &offsets[..]);
        let patient_until = runtime.now() + lull / 4;
        let block_end =
            |offset| offset + devices.home(offset).expect("the others were dropped").block_bytes();
        let runs = std::iter::from_fn(|| {
            let (now, &first) = (runtime.now(), rest.first()?);
            let is_stalling =
                || now > patient_until && devices.links().any(|link| link.has_wanted());
            if pace != Pace::Urgent && is_stalling() {
                return None;
            }
            let has_readers =
                self.statistics.last_read().is_some_and(|read| now - read < lull / 10);
            let stride = if pace != Pace::Urgent && has_readers { SHORT } else { LONG };
            let joins = |pair: &[u64]| {
                block_end(pair[0]) == pair[1]
                    && pair[1] / stride.run_bytes == first / stride.run_bytes
            };
            let blocks = 1 + rest.windows(2).take_while(|pair| joins(pair)).count();
            let offsets = rest.split_off(..blocks)?;
            let span = ByteRange { start: first, end: block_end(offsets[blocks - 1]) };
            Some(Run { offsets, span: span.intersect(self.backing.whole()), stride })
        });
        let in_flight = Semaphore::new(IN_FLIGHT_BYTES_MAX);
        let write = async |run: Run| {
            let _budget = in_flight.acquire(run.span.bytes().max(run.stride.cost_bytes)).await;
            let may_go_on = self.backing.health.is_up() && !self.backing.health.is_stopping();
            if may_go_on && matches!(self.write_run(&round, run).await, Err(IoError::Fed)) {
                self.backing.fail_over().await;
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
    ) -> Result<Vec<(&'a Link, Entry)>, IoError> {
        let home = |offset| round.devices.home(offset).expect("runs are of cached blocks");
        // One run at a time where reading takes our own thread, so that the first is soon on its way.
        let share = (LONG.gather_buffers / stride.gather_buffers * run.len()) as u64;
        let _gathering =
            round.gathering.acquire(if home(run[0]).fed.mapped { u64::MAX } else { share }).await;
        let mut gathered = Vec::with_capacity(run.len());
        let by_home = run.chunk_by(|&first, &second| std::ptr::eq(home(first), home(second)));
        for offsets in by_home.flat_map(|offsets| offsets.chunks(stride.gather_buffers)) {
            let link = home(offsets[0]);
            let entries = link.begin_cleaning(offsets, span, data).await.or(Err(IoError::Fed))?;
            gathered.extend(entries.into_iter().map(|entry| (link, entry)));
            if link.fed.mapped {
                self.context.runtime.yield_now().await;
            }
        }
        gathered.sort_by_key(|(_, entry)| entry.valid.start);
        Ok(gathered)
    }

    async fn write_run(&self, round: &Round<'_>, run: Run<'_>) -> Result<(), IoError> {
        let (devices, span) = (round.devices, run.span);
        let _writing = self.guard.lock(span).await;
        let mut data = IoBuf::recycled(span.bytes() as usize);
        let gathered = self.gather(round, run, &mut data).await?;
        if gathered.is_empty() {
            return Ok(());
        }
        let intent = self.guard.begin_write(span, Change::Matching, 0).await?;
        let data = data.share();
        for piece in
            gathered.chunk_by(|(_, first), (_, second)| first.valid.end == second.valid.start)
        {
            let range = piece[0].1.valid.span(piece[piece.len() - 1].1.valid);
            let piece_data = data.slice(range.within(span));
            let result = intent.apply(devices, range, Operation::Write(&piece_data)).await;
            self.statistics.count(|counters| counters.bed_write_count += piece.len() as u64);
            if let Err(source) = result {
                round.failure.borrow_mut().get_or_insert(CacheError::WriteBack { range, source });
                continue;
            }
            round.written.borrow_mut().extend_from_slice(piece);
            if let Some(meter) = &*self.meter.borrow() {
                meter.advance(range.bytes());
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
        if let Err(source) = round.devices.bed.sync().await {
            self.backing.seal_bed("sync", &source);
            return Err(CacheError::WriteBack { range, source });
        }
        let mut cleaned_bytes = 0;
        for batch in written.chunks(128) {
            for ours in batch.chunk_by(|(one, _), (next, _)| std::ptr::eq(*one, *next)) {
                cleaned_bytes +=
                    ours[0].0.finish_cleaning(ours.iter().map(|(_, entry)| entry)).await;
            }
            for (_, entry) in batch {
                self.backing.note_cleaned(entry.valid);
            }
            self.context.runtime.yield_now().await;
        }
        self.backing.wake.notify();
        Ok(cleaned_bytes)
    }
}
