//! Writes, zeroes and trims that go to the BED without waiting in the cache.

use vdm_io::sync::Access;
use vdm_io::{ByteRange, DeviceError, SharedBuf, ZeroMode};
use vdm_protocol::attributes::CacheState;

use super::watch::{Announcement, Change};
use super::{Fault, Seat, Volume, Wiring};
use crate::format::Entry;

#[derive(Clone, Copy)]
pub(super) enum Operation<'a> {
    Write(&'a SharedBuf),
    Zero(ZeroMode),
    Trim,
}

impl Seat {
    /// The entries at the two ends of `range` that also hold bytes outside it.
    pub(super) fn cut_by(&self, range: ByteRange) -> Vec<Entry> {
        let mut ends: Vec<_> = [range.start, range.end - 1]
            .into_iter()
            .filter_map(|offset| self.entry_at(offset))
            .collect();
        ends.dedup();
        ends.retain(|entry| !range.contains(entry.valid));
        ends
    }
}

impl Volume {
    /// The caller holds the range exclusively.
    pub(super) async fn go_around(
        &self,
        wiring: &Wiring,
        range: ByteRange,
        operation: Operation<'_>,
        ahead_bytes: u64,
    ) -> Result<(), Fault> {
        let _announcement = self.change_bed(wiring, range, operation, ahead_bytes).await?;
        self.purge(wiring, range, false).await;
        Ok(())
    }

    /// Changes the BED and drops the dirty buffers that the change supersedes. On success the clean
    /// buffers of the range are stale, and must be dealt with before the announcement is dropped.
    pub(super) async fn change_bed(
        &self,
        wiring: &Wiring,
        range: ByteRange,
        operation: Operation<'_>,
        ahead_bytes: u64,
    ) -> Result<Announcement<'_>, Fault> {
        let blocks = range.align_out(self.lock_bytes.get()).intersect(self.whole());
        // A write-back in flight could otherwise land on top of us.
        let _writing = self.bed_writes.lock(blocks, Access::Exclusive).await;
        let announcement = self.announce(blocks, Change::Around, ahead_bytes).await?;
        let result = self.supersede(wiring, range, operation).await;
        if !matches!(result, Ok(()) | Err(Fault::Device(DeviceError::Unsupported))) {
            self.purge(wiring, range, false).await;
        }
        result.map(|()| announcement)
    }

    async fn supersede(
        &self,
        wiring: &Wiring,
        range: ByteRange,
        operation: Operation<'_>,
    ) -> Result<(), Fault> {
        let mut covers_dirty = false;
        for seat in wiring.seats() {
            // One that was just written back will not equal the BED after all.
            let keep_dirty = async |entries: &[Entry]| {
                let table = &mut *seat.fed.table.borrow_mut();
                for entry in entries {
                    table
                        .find(entry.key)
                        .inspect(|(buffer, _)| _ = table.flushing.remove(buffer.0));
                    covers_dirty = true;
                }
                true
            };
            seat.fed.visit(seat.tenant, range, true, keep_dirty).await;
            // The buffers at the ends are going to be dropped whole, so the rest of them goes home first.
            for entry in seat.cut_by(range).iter().filter(|entry| entry.dirty) {
                if let Some(held) = seat.fetch_one(entry).await? {
                    self.apply(wiring, held.valid, Operation::Write(&held.data)).await?;
                }
            }
        }
        let first_choice = match operation {
            Operation::Trim => Operation::Zero(ZeroMode { no_hole: false, fast_only: true }),
            operation => operation,
        };
        match (self.apply(wiring, range, first_choice).await, operation) {
            (Err(DeviceError::Unsupported), Operation::Trim) => {
                return Ok(self.apply(wiring, range, operation).await?);
            }
            (result, _) => result?,
        }
        if covers_dirty {
            // Any commit may make the dropping durable. Had the BED then still to be synced, a power
            // cut would take both the flushed data and what replaced it.
            wiring.bed.sync().await.inspect_err(|error| self.seal_bed("sync", error))?;
            self.purge(wiring, range, true).await;
        }
        Ok(())
    }

    async fn apply(
        &self,
        wiring: &Wiring,
        range: ByteRange,
        operation: Operation<'_>,
    ) -> Result<(), DeviceError> {
        let device = &wiring.bed.device;
        let result = match operation {
            Operation::Write(data) => {
                self.accounts.counters.borrow_mut().bed_write_count +=
                    self.accounts.block_count(range);
                device.write(range.offset(), data.clone()).await
            }
            Operation::Zero(mode) => device.zero(range, mode).await,
            Operation::Trim => device.trim(range).await.or_else(|error| match error {
                DeviceError::Unsupported => Ok(()),
                error => Err(error),
            }),
        };
        wiring.bed.note_change(&result, true);
        result.inspect_err(|error| {
            if *error != DeviceError::Unsupported {
                self.seal_bed(&format!("write {range} of"), error);
            }
        })
    }

    /// Drops the clean buffers of `range`, or the dirty ones.
    pub(super) async fn purge(&self, wiring: &Wiring, range: ByteRange, dirty: bool) {
        for seat in wiring.seats() {
            let purged = seat.fed.purge(seat.tenant, range, |entry| entry.dirty == dirty).await;
            self.accounts.counters.borrow_mut().write_purge_count += purged;
        }
        if dirty {
            self.review_classes(range);
        }
    }

    pub(crate) fn seal_bed(&self, action: &str, error: &DeviceError) {
        let name = self.name();
        let reason = format!(
            "cannot {action} the BED: {error}. All dirty data is kept; mend the BED and run `admvdisk recover {name}`"
        );
        self.seal(CacheState::SealedBedFailed, reason);
    }
}
