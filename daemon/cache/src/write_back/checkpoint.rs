//! One checkpoint of a volume with a journal. It takes the place of rounds, and of passing ranges on.
//!
//! Invariant: all that a committed checkpoint holds is durably dirty on a FED, or under a pending
//! range there, in that version or a later one.

use std::rc::Rc;
use std::time::Duration;

use vdm_io::sync::{Event, Semaphore};
use vdm_io::{ByteRange, SharedBuf};

use super::{Counted, Pace, WriteBack, discards};
use crate::backing::{Devices, IoError};
use crate::error::CacheError;
use crate::fed::FrozenLink;
use crate::format::{Discard, Entry};
use crate::guard::{Change, Operation};
use crate::journal::{Content, Failure, Frozen, Item, Journal, State};
use crate::meter::Meter;
use crate::range_set::RangeSet;

/// How long a FED lacks slots before a journal that does nothing has to let go of them. It doubles
/// each time, so that a slow one gets through in the end.
const PATIENCE: Duration = Duration::from_secs(1);

/// The writes of one replay.
struct Replay<'a> {
    devices: &'a Devices,
    pace: Pace,
    /// Writes wait for the window one at a time, so that they reach the BED in order.
    turn: Semaphore,
    ended: Event,
}

impl WriteBack {
    /// Takes the BED to the present moment. Returns whether there was, or is, anything to do.
    pub async fn checkpoint(&self, pace: Pace) -> Result<bool, CacheError> {
        // One that is in progress must not keep to the rate limit while somebody waits behind it.
        let waiting = (pace != Pace::Background).then(|| Counted::new(&self.journaling.waiters));
        self.backing.wake.notify();
        let _rounds = self.between_rounds().await;
        drop(waiting);
        let Some(journal) = self.journal() else { return Ok(true) };
        let running = self.journaling.exclude_writes_through(&self.backing).await;
        self.eager.take();
        let devices = self.backing.up()?;
        let result = self.advance(&journal, &devices, pace).await;
        drop(running);
        self.journaling.pace.take();
        for link in self.backing.devices().iter().flat_map(|devices| devices.links()) {
            link.release_wanted(|_| true);
        }
        self.note_outcome(&journal, &result);
        match result {
            Ok(had_work) => Ok(had_work),
            Err(Failure::Interrupted) => Ok(true),
            Err(Failure::Journal(error)) => Err(error),
            Err(Failure::Volume(error)) => {
                if let (IoError::Device(error), Ok(_)) = (&error, self.backing.up()) {
                    self.backing.bed_failed("write", error);
                }
                self.conclude(Err(error)).await.map(|()| true)
            }
        }
    }

    /// One checkpoint, which shows as a drain.
    pub async fn drain_once(&self) -> Result<(), CacheError> {
        let meter = Rc::new(Meter::default());
        meter.start(self.backing.up()?.unwritten_bytes());
        let outer = self.meter.replace(Some(meter));
        let result = self.checkpoint(Pace::Drain).await;
        self.meter.replace(outer);
        result.map(drop)
    }

    async fn advance(
        &self,
        journal: &Journal,
        devices: &Devices,
        pace: Pace,
    ) -> Result<bool, Failure> {
        journal.reopen().await?;
        sync_bed(devices).await?;
        self.finish_committed(journal, devices, pace).await?;
        let had_work = devices.has_unwritten();
        if had_work {
            self.write_checkpoint(journal, devices, pace).await?;
        }
        if self.journaling.is_through_wanted(journal) && !devices.has_unwritten() {
            journal.write_through(self.wall_clock_milliseconds()).await?;
        }
        Ok(had_work)
    }

    /// Replays and retires a checkpoint that a crash or a failure has left, if there is one. The
    /// caller has paused write-back.
    pub async fn finish_committed(
        &self,
        journal: &Journal,
        devices: &Devices,
        pace: Pace,
    ) -> Result<(), Failure> {
        if journal.state() != Some(State::Committed) {
            return Ok(());
        }
        self.replay(journal, devices, &journal.load().await?, pace).await
    }

    async fn write_checkpoint(
        &self,
        journal: &Journal,
        devices: &Devices,
        pace: Pace,
    ) -> Result<(), Failure> {
        // A checkpoint must be whole, so all that it copied before such a block would be in vain.
        for link in devices.links() {
            if let Some(entry) = link.find_damaged().await.or(Err(IoError::Fed))? {
                return Err(CacheError::DirtyDamaged { range: entry.valid }.into());
            }
        }
        let (journaling, runtime) = (&self.journaling, &self.context.runtime);
        let (began, bytes) = (runtime.now(), journaling.dirty_bytes(devices));
        let frozen = Frozen::take(devices, self.wall_clock_milliseconds());
        self.begin_pace(devices);
        let patience = PATIENCE * (1 << journaling.setbacks().min(6));
        let go_on = |bytes| {
            self.advance_pace(bytes);
            !self.must_end(pace)
        };
        let items = journal.commit(&frozen, devices, patience, go_on).await?;
        journaling.note_commit(began, runtime.now(), bytes);
        self.replay(journal, devices, &items, pace).await?;

        // Were one FED to commit new dirty data before another has committed this, a crash could
        // leave more than the journal holds.
        let _room = (frozen.links.len() > 1).then(|| journaling.hold_room(&self.backing, bytes));
        let _clearing = Counted::new(&self.clearing_trims);
        for link in &frozen.links {
            self.clear_ranges(link);
            self.clean_blocks(link).await;
        }
        Ok(devices.commit().await.or(Err(IoError::Fed))?)
    }

    /// Whether the volume is stopping, or an administrator waits for a checkpoint that nobody needs.
    fn must_end(&self, pace: Pace) -> bool {
        let is_optional = matches!(pace, Pace::Background | Pace::Urgent) && !self.is_draining();
        self.backing.health.is_stopping() || (is_optional && self.pausers.get() > 0)
    }

    /// Writes the committed checkpoint to the BED, and retires it.
    async fn replay(
        &self,
        journal: &Journal,
        devices: &Devices,
        items: &[Item],
        pace: Pace,
    ) -> Result<(), Failure> {
        let replay = Replay { devices, pace, turn: Semaphore::new(1), ended: Event::default() };
        let apply = async |item: Item, data: Option<SharedBuf>| match (item.content, data) {
            (Content::Discard(kind), _) => {
                self.replay_range(&replay, Discard { range: item.range, kind }).await
            }
            (_, data) => self.replay_data(&replay, item.range, &data.expect("it was read")).await,
        };
        journal.replay(items, apply).await?;
        // The journal may give the data up only once a power cut cannot take it from the BED.
        sync_bed(devices).await?;
        journal.retire(&*devices.bed.device, None).await?;
        // From here on a replay of this checkpoint could undo later writes.
        let (id, record) = (self.backing.id(), journal.record());
        let saved = self.backing.save(|all| all.edit_volume(id, |it| it.journal = Some(record)));
        Ok(saved.await?)
    }

    async fn replay_range(&self, replay: &Replay<'_>, discard: Discard) -> Result<(), Failure> {
        let mut rest = discard.range;
        while !rest.is_empty() {
            if self.must_end(replay.pace) {
                return Err(Failure::Interrupted);
            }
            let bytes_max = discards::bytes_max(replay.devices, discard.kind);
            let range = ByteRange::at(rest.offset(), bytes_max).intersect(rest);
            let intent = self.guard.begin_write(range, Change::Matching, 0).await?;
            let applied = discards::apply(&intent, replay.devices, Discard { range, ..discard });
            applied.await.map_err(Failure::of_bed)?;
            self.advance_meter(range.bytes());
            rest.start = range.end;
        }
        Ok(())
    }

    async fn replay_data(
        &self,
        replay: &Replay<'_>,
        range: ByteRange,
        data: &SharedBuf,
    ) -> Result<(), Failure> {
        let (devices, pace, runtime) = (replay.devices, replay.pace, &self.context.runtime);
        let turn = replay.turn.acquire(1).await;
        let is_hurried = || self.is_checkpoint_awaited(devices) || self.is_checkpoint_old(devices);
        if pace == Pace::Background && !is_hurried() {
            self.keep_to_rate(|| is_hurried() || self.must_end(pace)).await;
            self.charge_rate(range.bytes());
        }
        if self.must_end(pace) {
            return Err(Failure::Interrupted);
        }
        let intent = self.guard.begin_write(range, Change::Matching, 0).await?;
        replay.ended.until(|| self.window.borrow().admits(range.bytes())).await;
        let (load, began) = (self.window.borrow_mut().begin(range.bytes()), runtime.now());
        drop(turn);
        let written = intent.apply(devices, range, Operation::Write(data)).await;
        self.window.borrow_mut().end(range.bytes(), load, runtime.now() - began);
        replay.ended.notify();
        let blocks = self.statistics.block_count(range);
        self.statistics.count(|counters| counters.bed_write_count += blocks);
        self.advance_meter(range.bytes());
        self.advance_pace(range.bytes());
        written.map_err(Failure::of_bed)
    }

    /// Clears the frozen ranges wherever the BED now reads as they do, or a buffer hides it.
    fn clear_ranges(&self, frozen: &FrozenLink) {
        let FrozenLink { link, entries, .. } = frozen;
        // The BED has this block on top of the range, and a later zero has taken it off again.
        let is_replaced = |entry: &&Entry| {
            let now = link.entry_at(entry.valid.start);
            !now.is_some_and(|now| now.dirty && now.valid.contains(entry.valid))
        };
        for passed in &frozen.discards {
            let from = entries.partition_point(|entry| entry.valid.end <= passed.range.start);
            let above = entries[from..].iter().take_while(|it| it.valid.start < passed.range.end);
            let replaced = above.filter(is_replaced).map(|entry| entry.valid);
            let kept: RangeSet = replaced.chain(self.arrivals.ranges()).collect();
            for part in RangeSet::from_iter([passed.range]).without(&kept).iter() {
                for now in link.discards(part).iter().filter(|now| now.kind == passed.kind) {
                    // With no row to spare it stays, and is in the next checkpoint too.
                    let _ = link.set_discard(now.range, None);
                }
            }
        }
    }

    async fn clean_blocks(&self, frozen: &FrozenLink) {
        let link = &frozen.link;
        for batch in frozen.entries.chunks(128) {
            // The next checkpoint would put such a range on top of a block that it lacks.
            let free = batch.iter().filter(|entry| !link.has_discards(link.block_of(entry)));
            link.finish_cleaning(free).await;
            for entry in batch {
                self.backing.note_cleaned(entry.valid);
            }
            self.context.runtime.yield_now().await;
        }
    }
}

async fn sync_bed(devices: &Devices) -> Result<(), Failure> {
    devices.bed.sync().await.and_then(|()| devices.bed.check()).map_err(Failure::of_bed)
}
