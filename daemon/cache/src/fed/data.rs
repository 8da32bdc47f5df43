//! Moving blocks into and out of data slots.

use std::rc::Rc;

use futures_util::future::join_all;
use vdm_io::{ByteRange, DeviceError, IoBuf, SharedBuf};

use super::Fed;
use super::half::Half;
use super::link_state::LinkStatus;
use super::table::Shortage;
use crate::format::{Entry, Key, data_checksum};
use crate::replace::Arrival;
use crate::units::{LinkIndex, Slot};

/// How often one block waits for a buffer before its write goes around the cache instead.
const STALLS_MAX: u32 = 16;

/// What reading one entry gave.
pub enum Fetched {
    /// The whole slot, checked.
    Sound(SharedBuf),
    /// The entry is no longer current, or was clean, bad, and has been purged.
    Gone,
    /// The entry is dirty, and no half has its data.
    Damaged,
}

/// Whether stored blocks are newer than the BED.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Freshness {
    Dirty,
    Clean,
    /// A read made a buffer more complete: it is as dirty as the version that it replaces.
    Unchanged,
}

/// Consecutive blocks to store.
pub struct Blocks {
    /// Whole blocks, zero outside `valid`.
    pub data: SharedBuf,
    /// Touches every one of them.
    pub valid: ByteRange,
    pub freshness: Freshness,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum StoreError {
    /// No buffer can be had. Some of the blocks may have been stored.
    NoBuffer,
    /// The FED has failed, or the link has dropped out of it.
    Failed,
}

/// The most that one read of the FED covers.
const READ_BYTES_MAX: u64 = 1 << 20;
/// Reading over this much that nobody wants costs an SSD, and us, less than a second request does.
const GAP_BYTES_MAX: u64 = 12 << 10;

impl Fed {
    /// Reads entries, those in nearby slots together. The slots are not pinned: one that is reused
    /// meanwhile shows as an entry that is no longer current.
    pub(super) async fn fetch(&self, entries: &[Entry]) -> Result<Vec<Fetched>, DeviceError> {
        self.check()?;
        let mut fetched = Vec::with_capacity(entries.len());
        for (entry, slot) in entries.iter().zip(self.read_checked(entries).await) {
            fetched.push(match slot {
                Some(slot) => self.accept(entry, slot),
                None => Box::pin(self.fetch_again(entry)).await,
            });
        }
        self.check().map(|()| fetched)
    }

    /// Each entry's slot, if the first whole half has it sound.
    pub(super) async fn read_checked(&self, entries: &[Entry]) -> Vec<Option<SharedBuf>> {
        if let [_] = entries {
            return self.read_run(entries).await;
        }
        let mut places: Vec<usize> = (0..entries.len()).collect();
        places.sort_unstable_by_key(|&place| entries[place].slot);
        let sorted: Vec<Entry> = places.iter().map(|&place| entries[place]).collect();
        let gap_bytes_max = if self.mapped { 0 } else { GAP_BYTES_MAX };
        let are_together = |one: &Entry, next: &Entry| {
            let [from, to] = [one, next].map(|entry| self.geometry.bytes(entry.slot.0));
            to - from <= self.geometry.bytes(1) + gap_bytes_max
                && from / READ_BYTES_MAX == to / READ_BYTES_MAX
        };
        let runs = join_all(sorted.chunk_by(are_together).map(|run| self.read_run(run))).await;
        let mut slots = vec![None; entries.len()];
        for (place, slot) in places.into_iter().zip(runs.into_iter().flatten()) {
            slots[place] = slot;
        }
        slots
    }

    /// One read from the first entry's slot to the last one's.
    async fn read_run(&self, run: &[Entry]) -> Vec<Option<SharedBuf>> {
        let (half, first, last) = (self.halves.first_whole(), run[0].slot, run[run.len() - 1].slot);
        let data = self.read_slots(&half, first, last.0 - first.0 + 1).await;
        let block_bytes = self.geometry.block_bytes as usize;
        let checked = |entry: &Entry| {
            let start = (entry.slot.0 - first.0) as usize * block_bytes;
            let slot = data.as_ref().map(|data| data.slice(start..start + block_bytes));
            slot.filter(|slot| data_checksum(slot) == entry.checksum)
        };
        run.iter().map(checked).collect()
    }

    fn accept(&self, entry: &Entry, slot: SharedBuf) -> Fetched {
        let table = &mut *self.table.borrow_mut();
        let Some((buffer, _)) = table.current(entry) else { return Fetched::Gone };
        table.damaged.remove(buffer.0);
        table.link_mut(entry.key.link()).counters.reads += 1;
        Fetched::Sound(slot)
    }

    pub(super) async fn read_slots(
        &self,
        half: &Half,
        first: Slot,
        slots: u32,
    ) -> Option<SharedBuf> {
        let offset = self.geometry.slot_offset(first);
        let mut buf = IoBuf::recycled(self.geometry.bytes(slots) as usize);
        if half.device.read_now(offset, &mut buf) {
            return Some(buf.share());
        }
        let result = half.device.read(offset, buf).await;
        if result.is_err() {
            Box::pin(self.probe(half)).await;
        }
        result.ok().map(IoBuf::share)
    }

    /// Tries each half for this slot alone, and mends those that are wrong from one that is right.
    async fn fetch_again(&self, entry: &Entry) -> Fetched {
        let mut bad: Vec<Rc<Half>> = Vec::new();
        for half in self.halves.whole() {
            if self.table.borrow().current(entry).is_none() {
                return Fetched::Gone;
            }
            match self.read_slots(&half, entry.slot, 1).await {
                Some(slot) if data_checksum(&slot) == entry.checksum => {
                    for half in bad {
                        self.repair(&half, entry, &slot).await;
                    }
                    return self.accept(entry, slot);
                }
                _ => bad.push(half),
            }
        }
        self.room().await;
        let table = &mut *self.table.borrow_mut();
        let Some((buffer, now)) = table.current(entry).filter(|_| self.check().is_ok()) else {
            return Fetched::Gone;
        };
        let first_time = !now.dirty || table.damaged.insert(buffer.0);
        let link = table.link_mut(entry.key.link());
        if first_time {
            link.counters.damaged += 1;
            let (fed, name, range) = (self.name(), &link.directory.name, entry.valid);
            if now.dirty {
                tracing::error!("{fed}: the only copy of {range} of {name} is damaged");
            } else {
                tracing::warn!("{fed}: {range} of {name} are damaged; using the BED's copy");
            }
        }
        if now.dirty {
            return Fetched::Damaged;
        }
        table.purge(buffer);
        self.wake.notify();
        Fetched::Gone
    }

    async fn repair(&self, half: &Half, entry: &Entry, slot: &SharedBuf) {
        // With no store in flight and the entry still current, the slot cannot hold anything newer.
        let _alone = self.halves.storing.acquire(u64::MAX).await;
        if self.table.borrow().current(entry).is_some() {
            self.count_written(slot.len());
            match half.write(self.geometry.slot_offset(entry.slot), slot).await {
                Ok(()) => self.counters.borrow_mut().repairs += 1,
                Err(error) => self.lose_half(half, error),
            }
        }
    }

    /// See [`super::Link::store_each`].
    pub(super) async fn store_each(
        &self,
        link: LinkIndex,
        data: &SharedBuf,
        valid_of: impl Fn(usize) -> ByteRange,
        freshness: Freshness,
        arrival_of: impl Fn(ByteRange) -> Option<Arrival>,
    ) -> (usize, Result<(), StoreError>) {
        let block_bytes = self.geometry.block_bytes as usize;
        // Half of the spare slots can always be had by committing.
        let batch_blocks = self.geometry.spare_slots() as usize / 2;
        let (mut stored, mut result) = (0, Ok(()));
        while stored * block_bytes < data.len() && result.is_ok() {
            let batch_end = data.len().min((stored + batch_blocks) * block_bytes);
            let batch = data.slice(stored * block_bytes..batch_end);
            let slots = match self.take_slots((batch.len() / block_bytes) as u32).await {
                Ok(slots) => slots,
                Err(error) => return (stored, Err(error)),
            };
            result = self.write_slots(&slots, &batch).await.or(Err(StoreError::Failed));
            for (block, slot) in batch.chunks(block_bytes).zip(slots) {
                if result.is_ok() {
                    let valid = valid_of(stored);
                    let entry = Entry {
                        key: Key::new(link, self.geometry.block_at(valid.start)),
                        dirty: freshness == Freshness::Dirty,
                        slot,
                        checksum: data_checksum(block),
                        valid,
                    };
                    result = self.install(entry, freshness, &arrival_of).await;
                }
                match result {
                    Ok(()) => stored += 1,
                    Err(_) => self.table.borrow_mut().slots.put_back(slot),
                }
            }
            self.wake.notify();
            self.progress.notify();
        }
        (stored, result)
    }

    async fn take_slots(&self, count: u32) -> Result<Vec<Slot>, StoreError> {
        // In turn, or small writes could keep a large one waiting for ever.
        let _turn = self.taking_slots.acquire(1).await;
        let enough = || self.table.borrow().slots.free_count() >= count;
        if !enough() {
            self.wake.notify();
            self.progress.until(|| enough() || self.check().is_err()).await;
        }
        self.check().or(Err(StoreError::Failed))?;
        let slots = &mut self.table.borrow_mut().slots;
        Ok(slots.take_many(count))
    }

    pub(super) async fn write_slots(
        &self,
        slots: &[Slot],
        data: &SharedBuf,
    ) -> Result<(), DeviceError> {
        let mut start = 0;
        let runs = slots.chunk_by(|first, second| first.0 + 1 == second.0).map(|run| {
            let end = start + self.geometry.bytes(run.len() as u32) as usize;
            (self.geometry.slot_offset(run[0]), data.slice(std::mem::replace(&mut start, end)..end))
        });
        let writes: Vec<_> = runs.collect();
        self.count_written(data.len());
        let _storing = self.halves.storing.acquire(1).await;
        self.on_halves(async |half| half.write_all(&writes).await).await
    }

    /// A block that `arrival_of` no longer wants gives its slot back, and counts as done.
    async fn install(
        &self,
        mut entry: Entry,
        freshness: Freshness,
        arrival_of: impl Fn(ByteRange) -> Option<Arrival>,
    ) -> Result<(), StoreError> {
        let link = entry.key.link();
        for _ in 0..STALLS_MAX {
            self.room().await;
            self.check().or(Err(StoreError::Failed))?;
            let Some(arrival) = arrival_of(entry.valid) else {
                self.table.borrow_mut().slots.put_back(entry.slot);
                return Ok(());
            };
            let shortage = {
                let table = &mut *self.table.borrow_mut();
                if table.link(link).status == LinkStatus::Offline {
                    return Err(StoreError::Failed);
                }
                if freshness == Freshness::Unchanged {
                    entry.dirty = table.find(entry.key).is_some_and(|(_, old)| old.dirty);
                }
                let Err(shortage) = table.install(&entry, arrival) else { return Ok(()) };
                shortage
            };
            if arrival.optional {
                self.hint_at(shortage);
                break;
            }
            Box::pin(self.relieve(link, shortage)).await;
        }
        Err(StoreError::NoBuffer)
    }

    /// Has a dirty victim written back for the sake of later blocks, unless its volume is busy with
    /// others. Without this, a FED that is full of dirty data would never cache a read again.
    fn hint_at(&self, shortage: Shortage) {
        let Shortage::Dirty(victim) = shortage else { return };
        let table = &mut *self.table.borrow_mut();
        let owner = table.link_mut(victim.link());
        if owner.wanted.is_empty() {
            owner.wanted.push(victim.block());
            owner.wake.notify();
        }
    }

    /// Waits until looking for a victim again may succeed.
    pub(super) async fn relieve(&self, link: LinkIndex, shortage: Shortage) {
        let Shortage::Dirty(victim) = shortage else { return };
        {
            let table = &mut *self.table.borrow_mut();
            table.link_mut(link).counters.flush_stalls += 1;
            let owner = table.link_mut(victim.link());
            if !owner.wanted.contains(&victim.block()) {
                owner.wanted.push(victim.block());
            }
            owner.wake.notify();
        }
        // Another volume's BED may have stalled, so the next search passes its dirty buffers over.
        if victim.link() != link {
            return;
        }
        let is_handled = || {
            let table = self.table.borrow();
            let owner = table.links().find(|&(id, _)| id == victim.link()).map(|(_, owner)| owner);
            owner.is_none_or(|owner| {
                owner.status != LinkStatus::Online || !owner.wanted.contains(&victim.block())
            })
        };
        let handled = self.progress.until(|| is_handled() || self.check().is_err());
        if self.context.runtime.timeout(2 * self.context.tuning.lull, handled).await.is_none() {
            self.table.borrow_mut().link_mut(link).is_late = true;
        }
    }
}
