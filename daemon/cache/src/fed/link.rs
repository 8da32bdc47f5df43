//! A link: one volume's part in a FED. It is all that a volume sees of the table.

use std::cell::{Ref, RefMut};
use std::rc::Rc;

use vdm_io::sync::Event;
use vdm_io::{ByteRange, DeviceError, SharedBuf};

use super::data::{Blocks, Fetched, Freshness, StoreError};
use super::discards::NoRoom;
use super::link_state::{LinkCounters, LinkState, LinkStatus};
use super::table::{Holdings, Shortage};
use super::{EVERYTHING, Fed};
use crate::format::{DirectoryEntry, Discard, DiscardKind, Entry, Key};
use crate::replace::{Arrival, Rules};
use crate::swap::Activity;
use crate::units::{Block, LinkIndex};

#[derive(Clone)]
pub struct Link {
    pub fed: Rc<Fed>,
    pub(super) index: LinkIndex,
}

impl Link {
    #[inline]
    pub(super) fn state(&self) -> RefMut<'_, LinkState> {
        RefMut::map(self.fed.table.borrow_mut(), |table| table.link_mut(self.index))
    }

    #[inline]
    pub(super) fn key_at(&self, offset: u64) -> Key {
        Key::new(self.index, self.fed.geometry.block_at(offset))
    }

    #[inline]
    pub fn block_bytes(&self) -> u64 {
        self.fed.geometry.bytes(1)
    }

    #[inline]
    pub fn block_count(&self, range: ByteRange) -> u64 {
        self.fed.geometry.block_count(range)
    }

    /// The whole block that an entry is part of.
    #[inline]
    pub fn block_of(&self, entry: &Entry) -> ByteRange {
        self.fed.geometry.block_range(entry.key.block())
    }

    pub fn directory(&self) -> Ref<'_, DirectoryEntry> {
        Ref::map(self.fed.table.borrow(), |table| &table.link(self.index).directory)
    }

    /// The change is durable after the FED's next commit.
    pub fn edit_directory(&self, edit: impl FnOnce(&mut DirectoryEntry)) {
        self.fed.table.borrow_mut().edit_directory(self.index, edit);
    }

    #[inline]
    pub fn holdings(&self) -> Holdings {
        self.fed.table.borrow().holdings(self.index)
    }

    /// Drops all its buffers and its pending trims and zeroes.
    pub async fn clear(&self) {
        self.purge(EVERYTHING, |_| true).await;
        self.set_discard(EVERYTHING, None).expect("clearing whole rows needs no room");
    }

    /// The parts of its pending trims and zeroes that lie in `range`, in rising order.
    pub fn discards(&self, range: ByteRange) -> Vec<Discard> {
        self.fed.table.borrow().discards().within(self.index, range).collect()
    }

    #[inline]
    pub fn has_discards(&self, range: ByteRange) -> bool {
        let table = self.fed.table.borrow();
        table.discards().count(self.index) > 0
            && table.discards().within(self.index, range).next().is_some()
    }

    /// Makes `range` a pending trim or zero, or with `None` neither, in one step. That takes at most
    /// two more rows, and is durable after the FED's next commit.
    pub fn set_discard(&self, range: ByteRange, kind: Option<DiscardKind>) -> Result<(), NoRoom> {
        self.fed.table.borrow_mut().set_discard(self.index, range, kind)?;
        self.fed.commit_soon();
        Ok(())
    }

    /// How many more rows its trims and zeroes may take.
    pub fn discard_room(&self) -> u32 {
        self.fed.table.borrow().discard_room(self.index)
    }

    /// The FED notifies `wake` when it needs the volume's background tasks.
    pub fn set_wake(&self, wake: Rc<Event>) {
        self.state().wake = wake;
    }

    pub fn status(&self) -> LinkStatus {
        self.state().status
    }

    pub fn set_status(&self, status: LinkStatus) {
        // A link that is dropping out must not come back through a seal.
        if status != LinkStatus::Sealed || self.state().status == LinkStatus::Online {
            self.state().status = status;
        }
        self.fed.progress.notify();
    }

    /// Sets the shares of the FED that others cannot take, and that this link may not exceed.
    pub fn set_share(&self, low_percentage: u32, high_percentage: u32) {
        let buffers = u64::from(self.fed.geometry.buffers);
        let share = |percentage: u32| (buffers * u64::from(percentage) / 100) as u32;
        let mut state = self.state();
        state.buffers_low = share(low_percentage);
        state.buffers_high = share(high_percentage).max(1);
    }

    /// The most buffers that it may hold.
    #[inline]
    pub fn share_buffers(&self) -> u32 {
        self.state().buffers_high.min(self.fed.geometry.buffers)
    }

    /// How many more buffers it can take without evicting any.
    pub fn free_buffers(&self) -> u32 {
        let allowed = self.share_buffers().saturating_sub(self.holdings().buffers);
        allowed.min(self.fed.table.borrow().free_buffers())
    }

    /// Evicts its own buffers until it is within its share, or `may_go_on` says no.
    pub async fn shrink_to_share(&self, rules: Rules, may_go_on: impl Fn() -> bool) {
        let (fed, context) = (&self.fed, &self.fed.context);
        let excess = || self.holdings().buffers.saturating_sub(self.share_buffers());
        // Each buffer may need writing back first. Any that resist go as new ones come in.
        for step in 0..2 * excess() as usize {
            fed.room().await;
            if excess() == 0 || !may_go_on() {
                break;
            }
            let evicted = fed.table.borrow_mut().evict(self.index, true, rules);
            fed.wake.notify();
            if let Err(shortage @ Shortage::Dirty(_)) = evicted {
                fed.relieve(self.index, shortage).await;
            } else if step % context.tuning.scan_stride == 0 {
                context.runtime.yield_now().await;
            }
        }
    }

    pub fn entry_at(&self, offset: u64) -> Option<Entry> {
        self.fed.table.borrow().find(self.key_at(offset)).map(|(_, entry)| entry)
    }

    /// Whether the block at `offset` was in use, and left the cache not long ago.
    pub fn was_evicted(&self, offset: u64) -> bool {
        self.fed.table.borrow().was_evicted(self.key_at(offset))
    }

    /// The entries at the two ends of `range` that also hold bytes outside it.
    pub fn cut_by(&self, range: ByteRange) -> Vec<Entry> {
        let ends = [range.start, range.end - 1];
        let mut ends: Vec<_> =
            ends.into_iter().filter_map(|offset| self.entry_at(offset)).collect();
        ends.dedup();
        ends.retain(|entry| !range.contains(entry.valid));
        ends
    }

    /// False only if no buffer (or with `dirty_only`, no dirty one) lies in `range`, of any length.
    pub fn may_hold(&self, range: ByteRange, dirty_only: bool) -> bool {
        self.state().may_hold(range, dirty_only)
    }

    /// Whether any block in `range`, which is no longer than a request, is cached or dirty.
    pub fn holds(&self, range: ByteRange, dirty_only: bool) -> bool {
        let table = self.fed.table.borrow();
        let is_held = |block| {
            let found = table.find(Key::new(self.index, block));
            found.is_some_and(|(_, entry)| entry.dirty || !dirty_only)
        };
        table.link(self.index).may_hold(range, dirty_only)
            && self.fed.geometry.blocks(range).any(is_held)
    }

    /// Counts a use of each cached block of `range`, and returns their entries.
    pub fn touch(&self, range: ByteRange, write: bool, rules: Rules) -> Vec<Entry> {
        self.touch_noting(range, write, rules, |_| ())
    }

    /// [`Link::touch`], which also tells of each block that was read ahead and is used for the first time.
    pub fn touch_noting(
        &self,
        range: ByteRange,
        write: bool,
        rules: Rules,
        mut first_use: impl FnMut(&Entry),
    ) -> Vec<Entry> {
        let table = &mut *self.fed.table.borrow_mut();
        let touch = |block: Block| {
            let (buffer, entry) = table.find(Key::new(self.index, block))?;
            if table.is_unused(buffer) {
                first_use(&entry);
            }
            table.hit(buffer, write, rules);
            Some(entry)
        };
        self.fed.geometry.blocks(range).filter_map(touch).collect()
    }

    pub async fn fetch(&self, entries: &[Entry]) -> Result<Vec<Fetched>, DeviceError> {
        self.fed.fetch(entries).await
    }

    /// Writes blocks to free slots, and then makes them current. The caller holds their range
    /// exclusively, so that no other version of them appears meanwhile.
    pub async fn store(&self, blocks: &Blocks, arrival: Arrival) -> Result<(), StoreError> {
        self.store_if(blocks, |_| Some(arrival)).await
    }

    /// [`Link::store`] with no lock. `arrival_of` is asked in the same step in which a block becomes
    /// current, and leaves the block out by giving `None`.
    pub async fn store_if(
        &self,
        blocks: &Blocks,
        arrival_of: impl Fn(ByteRange) -> Option<Arrival>,
    ) -> Result<(), StoreError> {
        let geometry = &self.fed.geometry;
        let first = geometry.block_at(blocks.valid.start).0;
        let valid_of = |place: usize| {
            geometry.block_range(Block(first + place as u64)).intersect(blocks.valid)
        };
        self.fed
            .store_each(self.index, &blocks.data, valid_of, blocks.freshness, arrival_of)
            .await
            .1
    }

    /// [`Link::store`] for any blocks: `valid_of` says where each one in `data` belongs. They become
    /// current in order. Also returns how many did.
    pub async fn store_each(
        &self,
        data: &SharedBuf,
        valid_of: impl Fn(usize) -> ByteRange,
        freshness: Freshness,
        rules: Rules,
    ) -> (usize, Result<(), StoreError>) {
        self.fed.store_each(self.index, data, valid_of, freshness, |_| Some(rules.into())).await
    }

    /// Takes the counts that belong in the volume's own statistics.
    pub fn take_counters(&self) -> LinkCounters {
        let counters = &mut self.state().counters;
        LinkCounters {
            evictions: std::mem::take(&mut counters.evictions),
            unused_drops: std::mem::take(&mut counters.unused_drops),
            flush_stalls: std::mem::take(&mut counters.flush_stalls),
            damaged: std::mem::take(&mut counters.damaged),
            ..LinkCounters::default()
        }
    }

    /// Counts a request's buffers towards the FED's next review for swapping.
    #[inline]
    pub fn count_activity(&self, write: bool, hits: u64, misses: u64) {
        let activity = &mut self.state().activity;
        if write {
            activity.writes += hits + misses;
        } else {
            activity.reads += hits + misses;
        }
        activity.hits += hits;
        self.fed.review.count(hits + misses, &self.fed.context);
    }

    /// What it has done since the last call.
    pub fn take_activity(&self) -> Activity {
        let mut state = self.state();
        Activity {
            volume: self.index.0.into(),
            buffers: state.census.resident.into(),
            ..std::mem::take(&mut state.activity)
        }
    }
}
