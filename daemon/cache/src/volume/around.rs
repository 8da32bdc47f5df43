//! Writes, zeroes and trims that go to the BED without waiting in the cache.

use vdm_io::{ByteRange, DeviceError};

use super::parts::fetch_one;
use crate::backing::{Backing, Devices, IoError};
use crate::format::Entry;
use crate::guard::{BedGuard, Change, Operation, WriteIntent};
use crate::statistics::Statistics;
use crate::write_back::WriteBack;

/// The way around the cache, for a caller that has locked its range exclusively.
pub(super) struct WriteAround<'a> {
    pub backing: &'a Backing,
    pub guard: &'a BedGuard,
    pub write_back: &'a WriteBack,
    pub statistics: &'a Statistics,
    pub devices: &'a Devices,
}

impl<'a> WriteAround<'a> {
    pub async fn write(
        self,
        range: ByteRange,
        operation: Operation<'_>,
        ahead_bytes: u64,
    ) -> Result<(), IoError> {
        let _intent = self.change_bed(range, operation, ahead_bytes).await?;
        self.purge(range, false).await;
        Ok(())
    }

    /// Changes the BED and drops the dirty buffers that the change supersedes. On success the clean
    /// buffers of the range are stale, and must be dealt with before the intent is dropped.
    pub async fn change_bed(
        &self,
        range: ByteRange,
        operation: Operation<'_>,
        ahead_bytes: u64,
    ) -> Result<WriteIntent<'a>, IoError> {
        self.devices.bed.check()?;
        let blocks = range.align_out(self.backing.lock_bytes()).intersect(self.backing.whole());
        let mut through = None;
        if self.write_back.has_journal() {
            through = Some(self.write_back.begin_writing_through(self.devices).await?);
        }
        self.write_back.clear_discards(self.devices, blocks).await?;
        // A write-back in flight could otherwise land on top of us.
        let _writing = self.guard.lock(blocks).await;
        let intent = self.guard.begin_write(blocks, Change::Around, ahead_bytes).await?;
        let mut result = self.supersede(&intent, range, operation).await;
        if through.is_some() && result.is_ok() {
            // A power cut could otherwise keep a later write without this one.
            result = self.sync_bed().await;
        }
        if !matches!(result, Ok(()) | Err(IoError::Device(DeviceError::Unsupported))) {
            self.purge(range, false).await;
        }
        result.map(|()| intent)
    }

    async fn supersede(
        &self,
        intent: &WriteIntent<'_>,
        range: ByteRange,
        operation: Operation<'_>,
    ) -> Result<(), IoError> {
        let mut covers_dirty = false;
        for link in self.devices.links() {
            // One that was just written back will not equal the BED after all.
            let keep_dirty = async |entries: &[Entry]| {
                for entry in entries {
                    link.cancel_cleaning(entry);
                    covers_dirty = true;
                }
                true
            };
            link.visit(range, true, keep_dirty).await;
            // The buffers at the ends are going to be dropped whole, so the rest of them goes home first.
            for entry in link.cut_by(range).iter().filter(|entry| entry.dirty) {
                if let Some(cached) = fetch_one(link, entry).await? {
                    self.apply(intent, cached.valid, Operation::Write(&cached.data)).await?;
                }
            }
        }
        let first_choice = match operation {
            Operation::Trim => Operation::ZeroIfQuick,
            operation => operation,
        };
        match (self.apply(intent, range, first_choice).await, operation) {
            (Err(DeviceError::Unsupported), Operation::Trim) => {
                return Ok(self.apply(intent, range, operation).await?);
            }
            (result, _) => result?,
        }
        if covers_dirty {
            // Any commit may make the dropping durable. Had the BED then still to be synced, a power
            // cut would take both the flushed data and what replaced it.
            self.sync_bed().await?;
            self.purge(range, true).await;
        }
        Ok(())
    }

    async fn sync_bed(&self) -> Result<(), IoError> {
        if let Err(error) = self.devices.bed.sync().await {
            self.backing.note_bed_failure(&self.devices.bed, "sync");
            return Err(error.into());
        }
        Ok(())
    }

    async fn apply(
        &self,
        intent: &WriteIntent<'_>,
        range: ByteRange,
        operation: Operation<'_>,
    ) -> Result<(), DeviceError> {
        if let Operation::Write(_) = operation {
            let blocks = self.statistics.block_count(range);
            self.statistics.count(|counters| counters.bed_write_count += blocks);
        }
        intent.apply(self.devices, range, operation).await
    }

    /// Drops the clean buffers of `range`, or the dirty ones.
    pub async fn purge(&self, range: ByteRange, dirty: bool) {
        for link in self.devices.links() {
            let purged = link.purge(range, |entry| entry.dirty == dirty).await;
            self.statistics.count(|counters| counters.write_purge_count += purged);
        }
        if dirty {
            self.backing.note_cleaned(range);
        }
    }
}
