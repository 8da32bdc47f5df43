//! Reads and writes of a FED that is mapped memory, which need no waiting and so no locks.

use vdm_io::{ByteOffset, ByteRange, IoBuf};

use super::Link;
use crate::format::{Entry, Key, data_checksum};
use crate::replace::{Arrival, Rules};
use crate::units::{BufferId, Slot};

/// How many blocks ahead the processor is told of.
pub const AHEAD_BLOCKS: usize = 16;

impl Link {
    /// Starts fetching the blocks at the first of these offsets into the processor's cache.
    pub fn anticipate(&self, offsets: impl Iterator<Item = u64> + Clone) {
        let keys = offsets.map(|offset| self.key_at(offset));
        let table = self.fed.table.borrow();
        table.anticipate(keys.clone());
        if self.fed.mapped {
            // Looking the rows up together lets those cache misses overlap too.
            self.anticipate_slots(keys.filter_map(|key| table.anticipate_hit(key)));
        }
    }

    /// Starts fetching the first of these slots into the processor's cache.
    pub(super) fn anticipate_slots(&self, slots: impl Iterator<Item = Slot>) {
        let mut offsets = [ByteOffset(0); AHEAD_BLOCKS];
        let mut count = 0;
        for (offset, slot) in offsets.iter_mut().zip(slots) {
            *offset = self.fed.geometry.slot_offset(slot);
            count += 1;
        }
        self.fed.halves.first_whole().device.anticipate(&offsets[..count]);
    }

    /// Copies the `wanted` bytes of an entry, if the FED is mapped and the slot is sound.
    #[inline]
    pub(super) fn copy_now(&self, entry: &Entry, wanted: ByteRange, out: &mut [u8]) -> bool {
        let halves = self.fed.halves.borrow();
        let Some(half) = halves.iter().find(|half| half.is_whole()).filter(|_| self.fed.mapped)
        else {
            return false;
        };
        let read = |slot: &mut [u8]| {
            half.device.read_now(self.fed.geometry.slot_offset(entry.slot), slot)
                && data_checksum(slot) == entry.checksum
        };
        let whole = self.fed.geometry.block_range(entry.key.block());
        if wanted == whole {
            return read(out);
        }
        let mut slot = IoBuf::recycled(whole.bytes() as usize);
        let is_sound = read(&mut slot);
        if is_sound {
            out.copy_from_slice(&slot[wanted.within(whole)]);
        }
        is_sound
    }

    /// Serves `range`, if all of it is there and sound.
    pub fn read_now(&self, range: ByteRange, out: &mut [u8], rules: Rules) -> bool {
        let (link, table) = (self.index, &mut *self.fed.table.borrow_mut());
        // The first use of a block that was read ahead may call for more, which is for the slow path.
        let find = |block| {
            table.find(Key::new(link, block)).filter(|(buffer, _)| !table.is_unused(*buffer))
        };

        let count = self.fed.geometry.block_count(range) as usize;
        // Looking all the blocks up before copying any lets their cache misses overlap.
        let (one, mut many): ([_; 1], Vec<_>);
        let found: &[(BufferId, Entry)] = if count == 1 {
            let Some(only) = find(self.fed.geometry.block_at(range.start)) else { return false };
            one = [only];
            &one
        } else {
            let blocks = || self.fed.geometry.blocks(range);
            table.anticipate(blocks().map(|block| Key::new(link, block)));
            many = Vec::with_capacity(count);
            many.extend(blocks().map_while(find));
            if many.len() < count {
                return false;
            }
            &many
        };
        let is_whole = |entry: &Entry| {
            entry.valid.bytes() == self.fed.geometry.bytes(1) && range.contains(entry.valid)
        };
        let adjoin = |(_, one): &(_, Entry), (_, next): &(_, Entry)| {
            one.slot.0 + 1 == next.slot.0 && is_whole(one) && is_whole(next)
        };
        let mut copy = |run: &[(BufferId, Entry)]| match run {
            [(_, entry)] => {
                let wanted = self.fed.geometry.block_range(entry.key.block()).intersect(range);
                entry.valid.contains(wanted)
                    && self.copy_now(entry, wanted, &mut out[wanted.within(range)])
            }
            _ => {
                let out = &mut out[run[0].1.valid.span(run[run.len() - 1].1.valid).within(range)];
                self.fed
                    .halves
                    .first_whole()
                    .device
                    .read_now(self.fed.geometry.slot_offset(run[0].1.slot), out)
                    && out
                        .chunks(self.fed.geometry.block_bytes as usize)
                        .zip(run)
                        .all(|(slot, (_, entry))| data_checksum(slot) == entry.checksum)
            }
        };
        // A few at a time, so that they are checked while still in the processor's cache.
        for start in (0..count).step_by(AHEAD_BLOCKS) {
            let (batch, later) = found[start..].split_at(AHEAD_BLOCKS.min(count - start));
            if !later.is_empty() {
                self.anticipate_slots(later.iter().map(|(_, entry)| entry.slot));
            }
            if !batch.chunk_by(adjoin).all(&mut copy) {
                return false;
            }
        }
        // Only now, or the slow path would count the blocks before a bad one again.
        for &(buffer, _) in found {
            table.hit(buffer, false, rules);
        }
        table.link_mut(link).counters.reads += found.len() as u64;
        true
    }

    /// Stores one whole dirty block. Returns whether it was a hit, or `None` if nothing was done.
    pub fn write_now(&self, offset: u64, data: &[u8], arrival: Arrival) -> Option<bool> {
        let (key, halves) = (self.key_at(offset), self.fed.halves.borrow());
        let [half] = &**halves else { return None };
        if !self.fed.mapped || !self.fed.has_room() {
            return None;
        }
        let table = &mut *self.fed.table.borrow_mut();
        let slot = table.slots.take()?;
        let valid = self.fed.geometry.block_range(key.block());
        let entry = Entry { key, dirty: true, slot, checksum: data_checksum(data), valid };
        let old = table.find(key);
        self.fed.wake.notify();
        if !half.device.write_now(self.fed.geometry.slot_offset(slot), data)
            || table.install(&entry, arrival).is_err()
        {
            table.slots.put_back(slot);
            return None;
        }
        self.fed.count_written(data.len());
        if let Some((buffer, _)) = old {
            table.hit(buffer, true, arrival.rules);
        }
        Some(old.is_some())
    }
}
