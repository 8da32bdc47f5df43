//! Making the two copies equal, and noting where they are.

use std::rc::Rc;

use vdm_io::sync::Access;
use vdm_io::{ByteRange, Device, DeviceError, IoBuf, ZeroMode};

use super::Dual;
use crate::copy_state::CopyState;

const COPY_BYTES: u64 = 1 << 20;

/// An error, and the copy that it came from.
type Blame = (usize, DeviceError);

impl Dual {
    pub(super) async fn level_in_background(self: Rc<Self>) {
        let has_pending = || !self.pending.borrow().is_empty();
        self.wake.until(|| self.may_level.get() || self.closed.get()).await;
        loop {
            self.wake
                .until(|| self.closed.get() || has_pending() || !self.marked.borrow().is_empty())
                .await;
            let hurry = self.wake.until(|| self.closed.get() || has_pending());
            self.context.runtime.timeout(5 * self.context.tuning.lull, hurry).await;
            let _working = self.working.acquire(1).await;
            if self.closed.get() {
                return;
            }
            let result =
                if has_pending() { self.copy_pending().await } else { self.settle(false).await };
            self.wake.notify();
            if let Err(error) = result {
                // What is pending stays so: the copies may still differ there.
                self.broken.replace(Some(error.clone()));
                return tracing::error!("cannot keep the two copies level: {error}");
            }
        }
    }

    async fn copy_pending(&self) -> Result<(), DeviceError> {
        loop {
            let Some(region) = self.pending.borrow().first().copied() else { break };
            self.level(self.region_range(region)).await?;
            if self.closed.get() {
                return Ok(());
            }
            self.pending.borrow_mut().remove(&region);
        }
        // Were the copy to fail while this save is on its way, a sync would find it stale in the
        // catalog and succeed, and the save would then call it whole.
        let _syncing = self.syncing.acquire(1).await;
        for copy in self.copies.iter().filter(|copy| copy.state.get() == CopyState::Filling) {
            copy.state.set(CopyState::Whole);
        }
        self.save().await
    }

    /// Whether a crash may have left two whole copies different in `range`.
    pub(super) fn may_differ(&self, range: ByteRange) -> bool {
        let pending = self.pending.borrow();
        self.may_level.get()
            && self.are_both_whole()
            && pending.range(self.regions(range)).next().is_some()
    }

    pub(super) fn are_both_whole(&self) -> bool {
        self.copies.iter().all(|copy| copy.state.get() == CopyState::Whole)
    }

    fn are_both_working(&self) -> bool {
        self.copies.iter().all(|copy| copy.state.get() != CopyState::Failed)
    }

    /// Durably copies `range` from the source to the other, unless one of them fails first.
    pub(super) async fn level(&self, mut range: ByteRange) -> Result<(), DeviceError> {
        while !range.is_empty() && self.are_both_working() && !self.closed.get() {
            match self.copy_some(range).await {
                Ok(bytes) => range.start += bytes,
                // After a failed save every sync fails, through no fault of the source.
                Err(_) if self.check().is_err() => break,
                // A source that cannot be spared leaves the other unfilled.
                Err((copy, error)) => {
                    self.lose(copy, error).or_else(|error| self.lose(1 - copy, error))?
                }
            }
        }
        self.sync().await
    }

    /// Copies from the start of `range`, and returns how much.
    async fn copy_some(&self, range: ByteRange) -> Result<u64, Blame> {
        let (source, from) = (self.source_index(), self.source_device());
        let to = self.copies[1 - source].device.as_deref().expect("both are working");
        let zeroes = async |range| {
            let extents = from.extents(range).await.map_err(|error| (source, error))?;
            Ok::<_, Blame>(extents.first().filter(|extent| extent.zero).map(|extent| extent.bytes))
        };
        let bytes = zeroes(range).await?.unwrap_or(COPY_BYTES).min(range.bytes());
        let mut part = ByteRange::at(range.offset(), bytes);
        let _alone = self.writes.lock(part, Access::Exclusive).await;
        if self.are_both_whole() {
            // The other copy has answered writes too, which a source that forgot them must not undo.
            self.sync().await.map_err(|error| (source, error))?;
        }
        if !self.are_both_working() {
            return Ok(0);
        }
        let written = match zeroes(part).await? {
            Some(bytes) => {
                part.end = part.start + bytes;
                to.zero(part, ZeroMode::default()).await
            }
            None => {
                part.end = part.end.min(part.start + COPY_BYTES);
                let data = from.read(part.offset(), IoBuf::recycled(part.bytes() as usize)).await;
                to.write(part.offset(), data.map_err(|error| (source, error))?.share()).await
            }
        };
        written.map_err(|error| (1 - source, error))?;
        self.meter.advance(part.bytes());
        Ok(part.bytes())
    }

    /// Unmarks the regions that are quiet, once both copies of them are durable.
    pub(super) async fn settle(&self, eager: bool) -> Result<(), DeviceError> {
        let recent = self.recent.take();
        let is_quiet = |region: &u32| {
            (eager || !recent.contains(region))
                && self.writes.is_free(self.region_range(*region), Access::Exclusive)
        };
        let quiet: Vec<u32> = self.marked.borrow().iter().copied().filter(is_quiet).collect();
        let ended = self.ended_writes();
        let has_news = !quiet.is_empty() || !ended.is_empty();
        if has_news {
            self.sync().await?;
            self.take_probes(ended).await;
            self.marked
                .borrow_mut()
                .retain(|region| !quiet.contains(region) || self.recent.borrow().contains(region));
        }
        if self.take_stamps().await || has_news { self.save().await } else { Ok(()) }
    }

    /// Settles all that is not being written, so that the catalog knows the copies as they are now.
    pub(crate) async fn settle_now(&self) -> Result<(), DeviceError> {
        let _working = self.working.acquire(1).await;
        let is_level = self.pending.borrow().is_empty() && self.check().is_ok();
        if is_level && self.may_level.get() { self.settle(true).await } else { Ok(()) }
    }
}
