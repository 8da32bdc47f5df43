//! A link's dirty data as it was at one moment. Later writes go to other slots, as they always do,
//! and the frozen slots are kept from being reused until they have been read.

use std::cell::{Cell, RefCell};

use vdm_io::{DeviceError, SharedBuf};

use super::{EVERYTHING, Fetched, Link};
use crate::bitset::BitSet;
use crate::format::{Discard, Entry, data_checksum};
use crate::units::BufferId;

pub struct FrozenLink {
    pub link: Link,
    /// In address order. A *place* is an index here.
    pub entries: Vec<Entry>,
    pub discards: Vec<Discard>,
    /// The places, in the order of their slots.
    by_slot: Vec<u32>,
    /// The places that have not been handed out, none of which is below `lowest_left`.
    left: RefCell<BitSet>,
    lowest_left: Cell<u32>,
    /// The places whose slots are still kept.
    kept: RefCell<BitSet>,
}

impl Link {
    /// A dirty entry that was found damaged and still is. The fault may have been in the reading.
    pub async fn find_damaged(&self) -> Result<Option<Entry>, DeviceError> {
        let suspects: Vec<_> = {
            let table = self.fed.table.borrow();
            let entries = table.damaged.iter().map(|buffer| table.entry(BufferId(buffer)));
            entries.filter(|entry| entry.key.link() == self.index).collect()
        };
        for entry in suspects {
            if let [Fetched::Damaged] = self.fetch(&[entry]).await?[..] {
                return Ok(Some(entry));
            }
        }
        Ok(None)
    }

    /// Also begins the cleaning of each entry, which [`Link::finish_cleaning`] ends.
    pub fn freeze(&self) -> FrozenLink {
        let discards = self.discards(EVERYTHING);
        let table = &mut *self.fed.table.borrow_mut();
        let mut entries = Vec::with_capacity(table.holdings(self.index).dirty_buffers as usize);
        for buffer in table.dirty().iter().collect::<Vec<_>>() {
            let entry = table.entry(BufferId(buffer));
            if entry.key.link() == self.index {
                table.flushing.insert(buffer);
                table.slots.freeze(entry.slot, &self.fed.geometry);
                entries.push(entry);
            }
        }
        entries.sort_unstable_by_key(|entry| entry.valid.start);
        let mut by_slot: Vec<_> = (0..entries.len() as u32).collect();
        by_slot.sort_unstable_by_key(|&place| entries[place as usize].slot);
        let all = || RefCell::new(BitSet::full(by_slot.len() as u32));
        let (link, left, kept) = (self.clone(), all(), all());
        FrozenLink { link, entries, discards, by_slot, left, lowest_left: Cell::new(0), kept }
    }
}

impl FrozenLink {
    /// Of the lowest block that has not been handed out.
    pub fn next_offset(&self) -> Option<u64> {
        self.lowest_left.set(self.left.borrow().next_from(self.lowest_left.get())?);
        Some(self.entries[self.lowest_left.get() as usize].valid.start)
    }

    /// Whether writers will soon wait for slots that only a frozen set keeps.
    pub fn is_in_the_way(&self) -> bool {
        let (table, spare) = (self.link.fed.table.borrow(), self.link.fed.geometry.spare_slots());
        table.slots.free_count() < spare && table.slots.parked_count() > spare / 8
    }

    /// Hands out up to `count` places, in rising order: those that are in the way, or else the lowest.
    pub fn take_next(&self, count: usize) -> Vec<u32> {
        let (mut places, left) = (Vec::new(), &mut *self.left.borrow_mut());
        if self.is_in_the_way() {
            let table = self.link.fed.table.borrow();
            let place_of = |slot| {
                let slot_of = |&place: &u32| self.entries[place as usize].slot;
                Some(self.by_slot[self.by_slot.binary_search_by_key(&slot, slot_of).ok()?])
            };
            let ours = table.slots.parked().filter_map(place_of);
            places.extend(ours.filter(|&place| left.remove(place)).take(count));
        }
        while places.len() < count
            && let Some(place) = left.next_from(self.lowest_left.get())
        {
            left.remove(place);
            self.lowest_left.set(place);
            places.push(place);
        }
        places.sort_unstable();
        places
    }

    /// The valid bytes of each of these places, unless no half of the FED has them.
    pub async fn read_and_release(
        &self,
        places: &[u32],
    ) -> Result<Vec<Option<SharedBuf>>, DeviceError> {
        let fed = &self.link.fed;
        fed.check()?;
        let entries: Vec<_> = places.iter().map(|&place| self.entries[place as usize]).collect();
        let mut blocks = Vec::with_capacity(entries.len());
        for (entry, mut slot) in entries.iter().zip(fed.read_checked(&entries).await) {
            if slot.is_none() {
                slot = self.read_again(entry).await;
            }
            blocks.push(slot.map(|slot| slot.slice(entry.valid.within(self.link.block_of(entry)))));
        }
        self.link.state().counters.reads += entries.len() as u64;
        self.release(places.iter().copied());
        if fed.mapped {
            fed.context.runtime.yield_now().await;
        }
        fed.check().map(|()| blocks)
    }

    async fn read_again(&self, entry: &Entry) -> Option<SharedBuf> {
        // That mends a half, or reports the damage, if the version is still current.
        let _ = self.link.fetch(std::slice::from_ref(entry)).await;
        for half in self.link.fed.halves.whole() {
            let slot = self.link.fed.read_slots(&half, entry.slot, 1).await;
            if slot.as_ref().is_some_and(|slot| data_checksum(slot) == entry.checksum) {
                return slot;
            }
        }
        None
    }

    fn release(&self, places: impl Iterator<Item = u32>) {
        let (fed, kept) = (&self.link.fed, &mut *self.kept.borrow_mut());
        for place in places.filter(|&place| kept.remove(place)) {
            fed.table.borrow_mut().slots.thaw(self.entries[place as usize].slot);
        }
        fed.progress.notify();
    }

    /// What has not been read may be overwritten from now on.
    pub fn release_all(&self) {
        self.release(0..self.entries.len() as u32);
    }
}

impl Drop for FrozenLink {
    fn drop(&mut self) {
        self.release_all();
    }
}
