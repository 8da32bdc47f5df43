//! A link's side of write-back: which dirty buffers are in the way, and turning them clean.

use vdm_io::{ByteRange, DeviceError};

use super::mapped::AHEAD_BLOCKS;
use super::{Fetched, Link};
use crate::format::Entry;
use crate::units::BufferId;

impl Link {
    /// Offsets of the dirty blocks that stalled requests wait to evict.
    pub fn wanted(&self) -> Vec<u64> {
        let geometry = &self.fed.geometry;
        self.state().wanted.iter().map(|&block| geometry.block_range(block).start).collect()
    }

    pub fn has_wanted(&self) -> bool {
        !self.state().wanted.is_empty()
    }

    /// Lets the requests that waited for the blocks at these offsets look for a buffer again.
    pub fn release_wanted(&self, is_handled: impl Fn(u64) -> bool) {
        let geometry = &self.fed.geometry;
        self.state().wanted.retain(|&block| !is_handled(geometry.block_range(block).start));
        self.state().is_late = false;
        self.fed.progress.notify();
    }

    /// Offsets of its dirty blocks that replacement has had to pass over.
    pub fn overdue(&self, limit: usize) -> Vec<u64> {
        let table = self.fed.table.borrow();
        let buffers = table.overdue().iter().take(4 * limit);
        let sound = buffers.filter(|&buffer| !table.damaged.contains(buffer));
        let entries = sound.map(|buffer| table.entry(BufferId(buffer)));
        let ours = entries.filter(|entry| entry.key.link() == self.index);
        ours.take(limit).map(|entry| self.block_of(&entry).start).collect()
    }

    /// How many dirty buffers, of any link, replacement has had to pass over.
    pub fn overdue_buffers(&self) -> u32 {
        self.fed.table.borrow().overdue().len()
    }

    /// Whether a dirty entry's data was found unreadable.
    pub fn is_damaged(&self, entry: &Entry) -> bool {
        let table = self.fed.table.borrow();
        !table.damaged.is_empty()
            && table.find(entry.key).is_some_and(|(buffer, _)| table.damaged.contains(buffer.0))
    }

    /// Whether a commit has covered every current version on the FED.
    pub fn is_all_durable(&self) -> bool {
        self.fed.table.borrow().slots.are_all_durable()
    }

    /// Starts the write-back of those of the blocks at `offsets` that are ready for it, and reads
    /// them into `data`, which stands for `span`. Returns their entries. `with_clean`
    /// reads the clean ones too.
    pub async fn begin_cleaning(
        &self,
        offsets: &[u64],
        with_clean: bool,
        span: ByteRange,
        data: &mut [u8],
    ) -> Result<Vec<Entry>, DeviceError> {
        self.fed.table.borrow().anticipate(offsets.iter().map(|&offset| self.key_at(offset)));
        let mut unread: Vec<_> =
            offsets.iter().filter_map(|&offset| self.ready_entry(offset, with_clean)).collect();
        let mut read = Vec::with_capacity(unread.len());
        if self.fed.mapped {
            for entries in std::mem::take(&mut unread).chunks(AHEAD_BLOCKS) {
                self.anticipate_slots(entries.iter().map(|entry| entry.slot));
                for entry in entries {
                    if self.copy_now(entry, entry.valid, &mut data[entry.valid.within(span)]) {
                        read.push(*entry);
                    } else {
                        unread.push(*entry);
                    }
                }
            }
            self.state().counters.reads += read.len() as u64;
        }
        for (entry, fetched) in unread.iter().zip(self.fetch(&unread).await?) {
            if let Fetched::Sound(slot) = fetched {
                let valid = &slot[entry.valid.within(self.block_of(entry))];
                data[entry.valid.within(span)].copy_from_slice(valid);
                read.push(*entry);
            }
        }
        Ok(read)
    }

    /// The block's entry if it may be written to the BED. A dirty one is marked as on its way.
    fn ready_entry(&self, offset: u64, with_clean: bool) -> Option<Entry> {
        // A pending range would be passed on later, and land on top.
        if self.has_discards(self.fed.geometry.block_range(self.key_at(offset).block())) {
            return None;
        }
        let table = &mut *self.fed.table.borrow_mut();
        let (buffer, entry) = table.find(self.key_at(offset))?;
        if !entry.dirty {
            return with_clean.then_some(entry);
        }
        // A crash could bring back the version before an uncommitted one, and if that is clean it
        // must still equal the BED.
        if !table.slots.is_durable(entry.slot) {
            return None;
        }
        table.flushing.insert(buffer.0);
        Some(entry)
    }

    /// Keeps a write-back that has begun from turning the entry clean.
    pub fn cancel_cleaning(&self, entry: &Entry) {
        let table = &mut *self.fed.table.borrow_mut();
        if let Some((buffer, _)) = table.find(entry.key) {
            table.flushing.remove(buffer.0);
        }
    }

    /// The BED durably holds these versions. Turns clean those that have not changed since, and
    /// returns how many bytes that is.
    pub async fn finish_cleaning(&self, entries: impl Iterator<Item = &Entry> + Clone) -> u64 {
        self.fed.table.borrow().anticipate(entries.clone().map(|entry| entry.key));
        let mut cleaned_bytes = 0;
        for entry in entries {
            self.fed.room().await;
            let table = &mut *self.fed.table.borrow_mut();
            if let Some((buffer, _)) = table.find(entry.key)
                && table.flushing.remove(buffer.0)
            {
                table.mark_clean(buffer);
                cleaned_bytes += entry.valid.bytes();
            }
            self.fed.wake.notify();
        }
        cleaned_bytes
    }
}
