//! One round of write-back: merged writes in address order, one BED sync, and then clean buffers.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use futures_util::{StreamExt, stream};
use vdm_io::sync::{Event, Semaphore};
use vdm_io::{ByteRange, IoBuf, Moment, SharedBuf};

use super::runs::Runs;
use super::{WriteBack, window};
use crate::backing::{Devices, IoError};
use crate::error::CacheError;
use crate::fed::Link;
use crate::format::Entry;
use crate::guard::{Change, Operation, WriteIntent};

/// Who a round is for, which decides how it shares the machine with clients.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pace {
    /// Someone is waiting for these blocks, or soon will be.
    Urgent,
    /// The same, and no other block is written.
    Exact,
    /// Takes small steps while clients are reading, and ends early if one stalls.
    Drain,
    /// The same, and it keeps to the rate limit and gives way to administrators.
    Background,
}

/// The size of a round's steps.
#[derive(Clone, Copy)]
struct Stride {
    /// The longest merged write.
    run_bytes: u64,
    /// Buffers that one run reads from the FED at once.
    gather_buffers: usize,
    /// Buffers that all runs together read from the FED at once.
    gathering_buffers: usize,
}

const LONG: Stride =
    Stride { run_bytes: 512 << 10, gather_buffers: 128, gathering_buffers: GATHERING_MAX };
/// A hit waits for at most one step, in the reactor or in the FED's queue.
const SHORT: Stride = Stride { run_bytes: 64 << 10, gather_buffers: 8, gathering_buffers: 8 };
/// A miss between two writes costs a disk two seeks, which take longer than a write of this size.
const AMONG_MISSES: Stride = Stride { run_bytes: 2 << 20, ..SHORT };
/// Scattered slots need a deep queue.
const GATHERING_MAX: usize = 512;
/// What is read from the FED beyond the window, so that the BED never waits for it.
const AHEAD_BYTES_MIN: u64 = 1 << 20;

/// Neighbouring blocks that go to the BED together.
#[derive(Clone, Copy)]
struct Run {
    /// Its place in the round.
    number: u64,
    span: ByteRange,
    stride: Stride,
}

/// What a round came to.
#[derive(Clone, Copy, Default)]
pub struct Outcome {
    pub cleaned_bytes: u64,
    /// The first block that it did not come to, if it ended early.
    pub first_left: Option<u64>,
}

struct Round<'a> {
    devices: &'a Devices,
    pace: Pace,
    /// What the BED has refused. It goes a block at a time, in case only one of them is bad.
    refused: Option<ByteRange>,
    /// It does not end early before this.
    patient_until: Moment,
    gathering: Semaphore,
    /// The bytes of the runs that have begun and not ended.
    held_bytes: Cell<u64>,
    /// The run whose turn it is to go to the BED. Out of order, they would cost a disk seeks.
    turn: Cell<u64>,
    /// A run has ended or had its turn.
    progress: Event,
    written: RefCell<Vec<(&'a Link, Entry)>>,
    failure: RefCell<Option<CacheError>>,
}

/// A run's blocks, read from the FED.
struct Gathered<'a, 'g> {
    entries: Vec<(&'a Link, Entry)>,
    data: SharedBuf,
    intent: WriteIntent<'g>,
}

impl WriteBack {
    /// Writes back those of the blocks at the sorted `offsets` that are dirty.
    pub async fn round(&self, mut offsets: Vec<u64>, pace: Pace) -> Result<Outcome, CacheError> {
        let rounds = if pace == Pace::Exact && !self.has_journal() {
            self.pause().await
        } else {
            self.between_rounds().await
        };
        if self.has_journal() {
            drop(rounds);
            if !offsets.is_empty() {
                Box::pin(self.checkpoint(pace)).await?;
            }
            return Ok(Outcome::default());
        }
        let (devices, size_bytes) = (self.backing.up()?, self.backing.whole().end);
        devices.bed.check().map_err(|source| self.backing.bed_error(source))?;
        // The FEDs may have changed since the offsets were picked.
        offsets.retain(|&offset| {
            let is_block = |link: &Link| offset & (link.block_bytes() - 1) == 0;
            offset < size_bytes && devices.home(offset).is_some_and(is_block)
        });
        if let failed @ Err(_) = self.clear_under(&devices, &offsets).await {
            return self.conclude(failed).await.map(|()| Outcome::default());
        }
        // Only committed versions may go, and this makes nearly all of them so.
        let has_undurable = devices.links().any(|link| !link.is_all_durable());
        if has_undurable && devices.commit().await.is_err() {
            self.backing.fail_over().await;
            return self.backing.up().map(|_| Outcome::default());
        }

        let round = Round {
            devices: &devices,
            pace,
            refused: self.backing.outage.record().and_then(|record| record.unwritten),
            patient_until: self.context.runtime.now() + self.context.tuning.lull / 4,
            gathering: Semaphore::new(GATHERING_MAX as u64),
            held_bytes: Cell::new(0),
            turn: Cell::new(0),
            progress: Event::default(),
            written: RefCell::default(),
            failure: RefCell::default(),
        };
        let runs = RefCell::new(Runs::new(&devices, size_bytes, &offsets));
        let next = async |number| Some((self.next_run(&round, &runs, number).await?, number + 1));
        let depth = 2 * window::WRITES_MAX as usize;
        stream::unfold(0, next).for_each_concurrent(depth, |run| self.write_run(&round, run)).await;
        let cleaned_bytes = self.finish_round(&round).await?;
        let first_left = runs.borrow().first_left();
        round.failure.take().map_or(Ok(Outcome { cleaned_bytes, first_left }), Err)
    }

    /// Waits until there is room for another run, and the rate limit allows it.
    async fn next_run(
        &self,
        round: &Round<'_>,
        runs: &RefCell<Runs<'_>>,
        number: u64,
    ) -> Option<Run> {
        let runtime = &self.context.runtime;
        let first = runs.borrow().first_left()?;
        let has_room = || {
            let limit_bytes = self.window.borrow().limit_bytes();
            round.held_bytes.get() < (2 * limit_bytes).clamp(AHEAD_BYTES_MIN, window::BYTES_MAX)
        };
        round.progress.until(has_room).await;
        if round.pace == Pace::Background {
            self.keep_to_rate(|| self.should_give_way(round)).await;
        }
        let (health, now) = (&self.backing.health, runtime.now());
        let is_over = !health.is_up() || health.is_stopping() || round.failure.borrow().is_some();
        let is_late = now > round.patient_until || self.is_over_rate(round.pace);
        if is_over || (is_late && self.should_give_way(round)) {
            return None;
        }
        let stride = self.stride(round);
        let window = *self.window.borrow();
        let run_bytes = stride.run_bytes.min(window.write_bytes());
        let gap_bytes = if round.pace == Pace::Exact { 0 } else { window.gap_bytes() };
        let reach = ByteRange { start: first.saturating_sub(gap_bytes), end: first + run_bytes };
        let is_near_refused = round.refused.is_some_and(|refused| refused.overlaps(reach));
        if is_near_refused {
            // A failure ends the writes beside it too, which would then never have their turn.
            round.progress.until(|| round.held_bytes.get() == 0).await;
        }
        let (run_bytes, gap_bytes) = if is_near_refused { (0, 0) } else { (run_bytes, gap_bytes) };
        let span = runs.borrow_mut().next(run_bytes, gap_bytes)?;
        round.held_bytes.update(|bytes| bytes + span.bytes());
        if round.pace == Pace::Background {
            self.charge_rate(span.bytes());
        }
        Some(Run { number, span, stride })
    }

    fn stride(&self, round: &Round<'_>) -> Stride {
        let (now, lull) = (self.context.runtime.now(), self.context.tuning.lull);
        let is_recent = |last: Option<Moment>| last.is_some_and(|last| now - last < lull / 10);
        let is_considerate = matches!(round.pace, Pace::Drain | Pace::Background);
        if !is_considerate || !is_recent(self.statistics.last_read()) {
            LONG
        } else if is_recent(self.statistics.last_miss()) {
            AMONG_MISSES
        } else {
            SHORT
        }
    }

    /// Whether something more pressing waits for the round to end.
    fn should_give_way(&self, round: &Round<'_>) -> bool {
        let is_stalling = || round.devices.links().any(|link| link.has_wanted());
        match round.pace {
            Pace::Urgent | Pace::Exact => false,
            Pace::Drain => is_stalling(),
            Pace::Background => {
                self.pausers.get() > 0
                    || self.is_draining()
                    || !self.eager.borrow().is_empty()
                    || is_stalling()
                    || round.devices.links().any(|link| self.throttle_factor(link).is_some())
            }
        }
    }

    async fn write_run(&self, round: &Round<'_>, run: Run) {
        // Runs join the lock's queue in order, so none waits here for a later one.
        let writing = self.guard.lock(run.span).await;
        let gathered = self.gather(round, run).await;
        let has_failed_fed = matches!(gathered, Err(IoError::Fed));
        let may_go =
            || round.turn.get() == run.number && self.window.borrow().admits(run.span.bytes());
        round.progress.until(may_go).await;
        round.turn.set(run.number + 1);
        round.progress.notify();
        if let Ok(Some(gathered)) = gathered
            && round.failure.borrow().is_none()
        {
            self.write_gathered(round, run.span, gathered).await;
        }
        drop(writing);
        round.held_bytes.update(|bytes| bytes - run.span.bytes());
        round.progress.notify();
        if has_failed_fed {
            self.backing.fail_over().await;
        }
    }

    /// Reads the run's blocks that may be written. `None` if none of them is dirty any more.
    async fn gather<'a>(
        &self,
        round: &Round<'a>,
        Run { span, stride, .. }: Run,
    ) -> Result<Option<Gathered<'a, '_>>, IoError> {
        let home = |offset| round.devices.home(offset).expect("runs are of cached blocks");
        let next_block = |&offset: &u64| {
            Some(offset + home(offset).block_bytes()).filter(|&next| next < span.end)
        };
        let offsets: Vec<_> = std::iter::successors(Some(span.start), next_block).collect();
        // Until such a write ends, the clean buffers that it replaces are older than the BED.
        let with_clean = !self.guard.is_writing_around(span);
        // One run at a time where reading takes our own thread, so that the first is soon on its way.
        let share = (GATHERING_MAX / stride.gathering_buffers * offsets.len()) as u64;
        let gathering = round
            .gathering
            .acquire(if home(span.start).fed.mapped { u64::MAX } else { share })
            .await;
        let (mut data, mut entries) = (IoBuf::recycled(span.bytes() as usize), Vec::new());
        let by_home = offsets.chunk_by(|&first, &second| std::ptr::eq(home(first), home(second)));
        for offsets in by_home.flat_map(|offsets| offsets.chunks(stride.gather_buffers)) {
            let link = home(offsets[0]);
            let read = link.begin_cleaning(offsets, with_clean, span, &mut data).await;
            entries.extend(read.or(Err(IoError::Fed))?.into_iter().map(|entry| (link, entry)));
            if link.fed.mapped {
                self.context.runtime.yield_now().await;
            }
        }
        drop(gathering);
        if entries.is_empty() {
            return Ok(None);
        }
        entries.sort_by_key(|(_, entry)| entry.valid.start);
        let intent = self.guard.begin_write(span, Change::Matching, 0).await?;
        Ok(Some(Gathered { entries, data: data.share(), intent }))
    }

    async fn write_gathered<'a>(
        &self,
        round: &Round<'a>,
        span: ByteRange,
        gathered: Gathered<'a, '_>,
    ) {
        let Gathered { entries, data, intent } = gathered;
        let (runtime, load) = (&self.context.runtime, self.window.borrow_mut().begin(span.bytes()));
        let mut longest = Duration::ZERO;
        for piece in entries.chunk_by(|(_, one), (_, next)| one.valid.end == next.valid.start) {
            let range = piece[0].1.valid.span(piece[piece.len() - 1].1.valid);
            let (piece_data, began) = (data.slice(range.within(span)), runtime.now());
            let result = intent.apply(round.devices, range, Operation::Write(&piece_data)).await;
            longest = longest.max(runtime.now() - began);
            self.statistics.count(|counters| counters.bed_write_count += piece.len() as u64);
            if let Err(source) = result {
                round.failure.borrow_mut().get_or_insert(CacheError::WriteBack { range, source });
                break;
            }
            for &(link, entry) in piece.iter().filter(|(_, entry)| entry.dirty) {
                round.written.borrow_mut().push((link, entry));
                self.advance_meter(entry.valid.bytes());
            }
        }
        self.window.borrow_mut().end(span.bytes(), load, longest);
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
            self.backing.note_bed_failure(&round.devices.bed, "sync");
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
        self.backing.review_outage();
        self.backing.wake.notify();
        Ok(cleaned_bytes)
    }
}
