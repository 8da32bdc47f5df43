//! A FED's metadata in RAM. Nothing here waits or does I/O, so every method is one atomic step,
//! and a commit may take its snapshot between any two of them.

use vdm_io::ByteRange;
use zerocopy::FromZeros;

use super::changes::Changes;
use super::discards::{Discards, NoRoom};
use super::index::{Index, Indexer};
use super::link_state::{LinkState, LinkStatus};
use super::slots::Slots;
use crate::bitset::BitSet;
use crate::format::{
    DirectoryEntry, DiscardKind, ENTRIES_PER_PAGE, Entry, FormatError, Geometry, Key, Page,
    PageBody, RawDiscard, RawEntry,
};
use crate::replace::{Arrival, Replacer, Rules, Victim};
use crate::units::{BufferId, LinkIndex, Slot, Uid};

pub struct Table {
    geometry: Geometry,
    rows: Vec<RawEntry>,
    index: Index,
    free_buffers: BitSet,
    replacer: Replacer,
    pub slots: Slots,
    links: Vec<Option<LinkState>>,
    dirty: BitSet,
    dirty_digest: u64,
    discards: Discards,
    /// Dirty buffers that are being written back and have not changed since that began.
    pub flushing: BitSet,
    /// Dirty buffers whose data could not be read.
    pub damaged: BitSet,
    pub changes: Changes,
    /// Counts changes, so that a flush can tell whether a commit covers it.
    pub version: u64,
}

/// How much of a FED a link has.
#[derive(Clone, Copy, Debug, Default)]
pub struct Holdings {
    pub buffers: u32,
    pub sectors: u64,
    pub dirty_buffers: u32,
    pub dirty_bytes: u64,
    /// Pending trims and zeroes: their rows, and the bytes that they cover.
    pub discards: u32,
    pub discard_bytes: u64,
}

impl Holdings {
    pub fn is_empty(&self) -> bool {
        self.buffers == 0 && self.discards == 0
    }

    /// Whether the BED lacks any of it.
    pub fn has_unwritten(&self) -> bool {
        self.dirty_buffers > 0 || self.discards > 0
    }
}

/// Why a new block has no buffer yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shortage {
    /// The buffer to reuse holds this dirty block.
    Dirty(Key),
    NoVictim,
}

impl Table {
    pub fn new(geometry: Geometry) -> Result<Self, FormatError> {
        let buffers = geometry.buffers;
        let rows = geometry.buffers.next_multiple_of(ENTRIES_PER_PAGE) as usize;
        let too_large = FormatError::TooManyBuffers(geometry.block_bytes);
        Ok(Self {
            geometry,
            rows: RawEntry::new_vec_zeroed(rows).or(Err(too_large))?,
            index: Index::new(buffers),
            free_buffers: BitSet::full(buffers),
            replacer: Replacer::new(buffers),
            slots: Slots::all_free(&geometry),
            links: (0..geometry.tenants).map(|_| None).collect(),
            dirty: BitSet::new(buffers),
            dirty_digest: 0,
            discards: Discards::new(&geometry),
            flushing: BitSet::new(buffers),
            damaged: BitSet::new(buffers),
            changes: Changes::new(&geometry),
            version: 0,
        })
    }

    #[inline]
    pub fn entry(&self, buffer: BufferId) -> Entry {
        self.rows[buffer.0 as usize].get(&self.geometry)
    }

    /// `None` for a free buffer.
    pub fn try_entry(&self, buffer: BufferId) -> Option<Entry> {
        (!self.rows[buffer.0 as usize].is_free()).then(|| self.entry(buffer))
    }

    #[inline]
    pub fn find(&self, key: Key) -> Option<(BufferId, Entry)> {
        self.index.get(key, &self.rows).map(|buffer| (buffer, self.entry(buffer)))
    }

    /// Lets the cache misses of lookups that are about to follow overlap.
    #[inline]
    pub fn anticipate(&self, keys: impl Iterator<Item = Key>) {
        self.index.anticipate(keys);
    }

    /// The block's slot. It starts fetching what a hit on the block will change.
    #[inline]
    pub fn anticipate_hit(&self, key: Key) -> Option<Slot> {
        let (buffer, entry) = self.find(key)?;
        self.replacer.anticipate(buffer.0);
        Some(entry.slot)
    }

    /// The buffer of this very version, if it is still the current one.
    pub fn current(&self, version: &Entry) -> Option<(BufferId, Entry)> {
        self.find(version.key).filter(|(_, now)| Entry { dirty: version.dirty, ..*now } == *version)
    }

    #[inline]
    pub fn hit(&mut self, buffer: BufferId, write: bool, rules: Rules) {
        self.replacer.hit(buffer.0, write, rules);
    }

    /// Whether the buffer was read ahead, and has had no hit.
    #[inline]
    pub fn is_unused(&self, buffer: BufferId) -> bool {
        self.replacer.is_unused(buffer.0)
    }

    pub fn was_evicted(&self, key: Key) -> bool {
        self.replacer.was_evicted(key.0)
    }

    pub fn heat(&self, buffer: BufferId) -> u32 {
        self.replacer.heat(buffer.0)
    }

    pub fn free_buffers(&self) -> u32 {
        self.free_buffers.len()
    }

    /// Dirty buffers that would have been evicted by now had they been clean.
    pub fn overdue(&self) -> &BitSet {
        self.replacer.overdue()
    }

    /// Makes `entry` its block's current version. Its slot is written, and was taken from `slots`.
    pub fn install(&mut self, entry: &Entry, arrival: Arrival) -> Result<(), Shortage> {
        let buffer = match self.find(entry.key) {
            Some((buffer, old)) => {
                self.slots.retire(old.slot);
                buffer
            }
            None => {
                let buffer = self.allocate(entry.key.link(), arrival.rules)?;
                self.index.insert(entry.key, buffer, &self.rows);
                self.replacer.insert_as(buffer.0, entry.key.0, arrival);
                buffer
            }
        };
        self.slots.adopt(entry.slot);
        self.set_row(buffer, Some(entry));
        self.link_mut(entry.key.link()).counters.writes += 1;
        Ok(())
    }

    /// The block's data has been copied to `slot`, which was taken from `slots`.
    pub fn relocate(&mut self, key: Key, slot: Slot) {
        let (buffer, entry) = self.find(key).expect("the block is cached");
        self.slots.retire(entry.slot);
        self.slots.adopt(slot);
        self.set_row(buffer, Some(&Entry { slot, ..entry }));
    }

    /// The BED durably holds this buffer's data.
    pub fn mark_clean(&mut self, buffer: BufferId) {
        self.set_row(buffer, Some(&Entry { dirty: false, ..self.entry(buffer) }));
    }

    pub fn purge(&mut self, buffer: BufferId) {
        let entry = self.entry(buffer);
        if entry.dirty {
            // A writer may be waiting for the volume's dirty data to shrink.
            self.link(entry.key.link()).wake.notify();
        }

        self.free(buffer);
        self.replacer.remove(buffer.0);
    }

    fn free(&mut self, buffer: BufferId) {
        let entry = self.entry(buffer);
        self.index.remove(entry.key, &self.rows);
        self.slots.retire(entry.slot);
        self.set_row(buffer, None);
        self.free_buffers.insert(buffer.0);
    }

    fn allocate(&mut self, link: LinkIndex, rules: Rules) -> Result<BufferId, Shortage> {
        let at_limit = self.link(link).census.resident >= self.link(link).buffers_high;
        if at_limit || self.free_buffers.is_empty() {
            self.evict(link, at_limit, rules)?;
        }
        let buffer = self.free_buffers.next_from(0).expect("one was free or has been evicted");
        self.free_buffers.remove(buffer);
        Ok(BufferId(buffer))
    }

    /// Frees a buffer for `link`: one of its own, or unless `own_only`, one that another can spare.
    pub fn evict(&mut self, link: LinkIndex, own_only: bool, rules: Rules) -> Result<(), Shortage> {
        let Self { replacer, rows, links, damaged, geometry, .. } = self;
        let allowed = |buffer: u32| {
            let row = &rows[buffer as usize];
            let owner = links[row.key().link().0 as usize].as_ref().expect("rows have links");
            let can_free = match owner.status {
                LinkStatus::Online => {
                    let is_behind =
                        owner.is_late || (row.key().link() != link && !owner.wanted.is_empty());
                    !row.is_dirty() || !(is_behind || damaged.contains(buffer))
                }
                LinkStatus::Sealed => !row.is_dirty(),
                LinkStatus::Offline => false,
            };
            let can_spare = !own_only && owner.census.resident > owner.buffers_low;
            let is_protected = owner.protected.overlaps(geometry.block_range(row.key().block()));
            can_free && !is_protected && (row.key().link() == link || can_spare)
        };
        match replacer.evict(rules, |buffer| rows[buffer as usize].key().0, allowed) {
            Victim::Clean(buffer) => {
                let was_unused = self.is_unused(BufferId(buffer));
                let owner = self.link_mut(self.rows[buffer as usize].key().link());
                owner.counters.unused_drops += u64::from(was_unused);
                owner.counters.drops += 1;
                owner.activity.drops += 1;
                self.link_mut(link).counters.evictions += 1;
                self.free(BufferId(buffer));
                Ok(())
            }
            Victim::Dirty(buffer) => Err(Shortage::Dirty(self.rows[buffer as usize].key())),
            Victim::None => Err(Shortage::NoVictim),
        }
    }

    /// The one place where rows change, so that all that is derived from them keeps in step.
    fn set_row(&mut self, buffer: BufferId, entry: Option<&Entry>) {
        let old = self.try_entry(buffer);
        let row = entry.map_or_else(RawEntry::new_zeroed, |new| RawEntry::new(new, &self.geometry));
        let old_row = std::mem::replace(&mut self.rows[buffer.0 as usize], row);
        self.dirty_digest =
            self.dirty_digest.wrapping_add(row.dirty_digest()).wrapping_sub(old_row.dirty_digest());
        for (entry, sign) in [(old.as_ref(), -1), (entry, 1)] {
            if let Some(entry) = entry {
                self.link_mut(entry.key.link()).count(entry, sign);
            }
        }
        if old_row.is_dirty() {
            // A write-back in progress carries the old version, and must not mark this one clean.
            self.flushing.remove(buffer.0);
            self.damaged.remove(buffer.0);
        }
        if row.is_dirty() != old_row.is_dirty() {
            self.set_dirty(buffer, row.is_dirty());
        }
        self.touch_row(buffer.0);
    }

    fn set_dirty(&mut self, buffer: BufferId, dirty: bool) {
        if dirty {
            self.dirty.insert(buffer.0);
        } else {
            self.dirty.remove(buffer.0);
        }
        self.replacer.set_dirty(buffer.0, dirty);
    }

    #[inline]
    fn touch_row(&mut self, row: u32) {
        if self.changes.rows.insert(row) {
            self.changes.pages.insert(self.geometry.page_of_row(row));
        }
        self.version += 1;
    }

    /// Has the next commit write the page.
    pub fn rewrite_page(&mut self, page: u32) {
        self.changes.rewrites.insert(page);
        self.version += 1;
    }

    /// A row as it is stored: a buffer's, or after those a discard's.
    #[inline]
    pub fn row(&self, number: u32) -> [u8; size_of::<RawEntry>()] {
        match number.checked_sub(self.geometry.buffers) {
            None => zerocopy::transmute!(self.rows[number as usize]),
            Some(index) => {
                let row = self.discards.rows().get(index as usize);
                row.map_or_else(Default::default, |&row| zerocopy::transmute!(row))
            }
        }
    }

    /// Sums up all that the BED lacks.
    pub fn dirty_digest(&self) -> u64 {
        self.dirty_digest.wrapping_add(self.discards.digest())
    }

    #[inline]
    pub fn discards(&self) -> &Discards {
        &self.discards
    }

    pub fn discard_room(&self, link: LinkIndex) -> u32 {
        self.discards.room(link, self.links().count() as u32)
    }

    pub fn set_discard(
        &mut self,
        link: LinkIndex,
        range: ByteRange,
        kind: Option<DiscardKind>,
    ) -> Result<(), NoRoom> {
        for row in self.discards.set(link, range, kind, self.discard_room(link))? {
            self.touch_row(self.geometry.buffers + row);
        }
        Ok(())
    }

    /// Recovery: like [`Table::restore`], for a row after those of the buffers.
    pub fn restore_discard(&mut self, number: u32, row: &RawDiscard) -> bool {
        let Some((link, discard)) = row.get() else { return false };
        let owner = self.links.get(link.0 as usize).and_then(Option::as_ref);
        owner.is_some_and(|owner| discard.range.end <= owner.directory.bed_bytes)
            && self.discards.restore(number - self.geometry.buffers, link, discard)
    }

    pub fn page_body(&self, page: u32, body: &mut PageBody) {
        let first = (page - self.geometry.first_table_page()) * ENTRIES_PER_PAGE;
        for (number, cell) in (first..).zip(body.as_chunks_mut().0) {
            *cell = self.row(number);
        }
    }

    pub fn directory_body(&self, id: LinkIndex) -> PageBody {
        self.links[id.0 as usize].as_ref().map_or(Page::EMPTY_BODY, |link| link.directory.encode())
    }

    /// Recovery: counts a row read from the device, after the directory. Returns false, and does
    /// nothing, if it cannot be right. Otherwise the row goes on to the [`Indexer`].
    #[inline]
    pub fn restore(&mut self, buffer: BufferId, row: &RawEntry) -> bool {
        if !row.fits(&self.geometry) {
            return false;
        }
        let entry = row.get(&self.geometry);
        let Some(link) = &mut self.links[entry.key.link().0 as usize] else { return false };
        if entry.valid.end > link.directory.bed_bytes || !self.slots.restore(entry.slot) {
            return false;
        }
        link.count(&entry, 1);
        self.free_buffers.remove(buffer.0);
        self.replacer.restore(buffer.0);
        if entry.dirty {
            self.dirty_digest = self.dirty_digest.wrapping_add(row.dirty_digest());
            self.set_dirty(buffer, true);
        }
        true
    }

    /// Recovery: nothing can be looked up until the indexer is given back.
    pub fn lend_rows(&mut self) -> Indexer {
        let index = std::mem::replace(&mut self.index, Index::new(1));
        Indexer { rows: std::mem::take(&mut self.rows), index, repeats: Vec::new() }
    }

    /// Returns false if some block had several rows. Only its first is kept.
    pub fn take_rows_back(&mut self, Indexer { rows, index, repeats }: Indexer) -> bool {
        (self.rows, self.index) = (rows, index);
        for &buffer in &repeats {
            self.slots.put_back(self.entry(buffer).slot);
            self.set_row(buffer, None);
            self.free_buffers.insert(buffer.0);
            self.replacer.remove(buffer.0);
        }
        repeats.is_empty()
    }

    /// Recovery: takes in a directory page read from the device.
    pub fn restore_link(&mut self, id: LinkIndex, directory: DirectoryEntry) {
        self.links[id.0 as usize] = Some(LinkState::new(directory));
    }

    #[inline]
    pub fn link(&self, id: LinkIndex) -> &LinkState {
        self.links[id.0 as usize].as_ref().expect("a link outlives its users")
    }

    #[inline]
    pub fn link_mut(&mut self, id: LinkIndex) -> &mut LinkState {
        self.links[id.0 as usize].as_mut().expect("a link outlives its users")
    }

    pub fn links(&self) -> impl Iterator<Item = (LinkIndex, &LinkState)> {
        (0..).map(LinkIndex).zip(&self.links).filter_map(|(id, link)| Some((id, link.as_ref()?)))
    }

    #[inline]
    pub fn holdings(&self, id: LinkIndex) -> Holdings {
        let link = self.link(id);
        Holdings {
            buffers: link.census.resident,
            sectors: link.resident_sectors,
            dirty_buffers: link.census.dirty,
            dirty_bytes: link.dirty_bytes,
            discards: self.discards.count(id),
            discard_bytes: self.discards.bytes(id),
        }
    }

    pub fn find_link(&self, id: Uid) -> Option<LinkIndex> {
        self.links().find(|(_, link)| link.directory.link == id).map(|(index, _)| index)
    }

    /// `None` if the directory is full.
    pub fn add_link(&mut self, directory: DirectoryEntry) -> Option<LinkIndex> {
        let id = LinkIndex(self.links.iter().position(Option::is_none)? as u16);
        self.restore_link(id, directory);
        self.touch_directory(id);
        Some(id)
    }

    pub fn remove_link(&mut self, id: LinkIndex) {
        // The next volume to get this number would take any rows left behind for its own.
        assert_eq!((self.link(id).census.resident, self.discards.count(id)), (0, 0));
        self.links[id.0 as usize] = None;
        self.touch_directory(id);
    }

    pub fn edit_directory(&mut self, id: LinkIndex, edit: impl FnOnce(&mut DirectoryEntry)) {
        let directory = &mut self.link_mut(id).directory;
        let before = directory.clone();
        edit(directory);
        if *directory != before {
            self.touch_directory(id);
        }
    }

    fn touch_directory(&mut self, id: LinkIndex) {
        self.changes.pages.insert(id.0.into());
        self.version += 1;
    }

    /// The dirty buffers.
    pub fn dirty(&self) -> &BitSet {
        &self.dirty
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::units::Block;

    #[test]
    fn of_two_recovered_rows_for_a_block_the_second_leaves_no_trace() {
        let geometry = Geometry::new(2 << 20, 4096).unwrap();
        let (mut table, link) = (Table::new(geometry).unwrap(), LinkIndex(0));
        table.restore_link(link, DirectoryEntry::example(1 << 20));
        let (key, valid) = (Key::new(link, Block(7)), geometry.block_range(Block(7)));
        let entries =
            [3, 4].map(|slot| Entry { key, dirty: true, slot: Slot(slot), checksum: 0, valid });
        let rows = entries.map(|entry| RawEntry::new(&entry, &geometry));

        let mut indexer = table.lend_rows();
        assert!(table.restore(BufferId(0), &rows[0]) && table.restore(BufferId(1), &rows[1]));
        indexer.add(BufferId(0), &rows);
        assert!(!table.take_rows_back(indexer));
        assert_eq!(table.find(key), Some((BufferId(0), entries[0])));
        assert_eq!((table.try_entry(BufferId(1)), table.slots.is_free(Slot(4))), (None, true));
        assert_eq!((table.link(link).census.dirty, table.dirty().len()), (1, 1));
        assert_eq!(table.dirty_digest, rows[0].dirty_digest());
    }
}
