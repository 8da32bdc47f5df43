//! Hits that go from the device straight into the client's buffer, in one read and with no copy.

use vdm_io::{ByteRange, IoBuf};

use super::Link;
use super::table::Table;
use crate::format::{Entry, Key, data_checksum};
use crate::replace::Rules;
use crate::units::{BufferId, Slot};

impl Link {
    /// The first slot of `range`, if that is whole blocks which lie in neighbouring slots.
    #[inline]
    pub fn run_of(&self, range: ByteRange) -> Option<Slot> {
        let table = self.fed.table.borrow();
        let first = table.find(self.key_at(range.start))?.1.slot;
        self.run_from(&table, range, first).all(|found| found.is_some()).then_some(first)
    }

    /// Reads what [`Link::run_of`] found, and counts the hits. `None` if it is no longer there or is
    /// not sound, which is for [`Link::fetch`] to look into.
    pub async fn read_run(
        &self,
        range: ByteRange,
        first: Slot,
        buf: IoBuf,
        rules: Rules,
    ) -> Option<IoBuf> {
        let fed = &self.fed;
        fed.check().ok()?;
        let half = fed.halves.first_whole();
        let buf = half.device.read(fed.geometry.slot_offset(first), buf).await.ok()?;
        fed.check().ok()?;
        let table = &mut *fed.table.borrow_mut();
        let slots = buf.chunks(fed.geometry.block_bytes as usize);
        let is_sound = |(found, slot): (Option<(BufferId, Entry)>, &[u8])| {
            found.is_some_and(|(_, entry)| entry.checksum == data_checksum(slot))
        };
        if !self.run_from(table, range, first).zip(slots).all(is_sound) {
            return None;
        }
        // Only now, or the other path would count the blocks before a bad one again.
        for block in fed.geometry.blocks(range) {
            let (buffer, _) = table.find(Key::new(self.index, block))?;
            table.damaged.remove(buffer.0);
            table.hit(buffer, false, rules);
        }
        table.link_mut(self.index).counters.reads += self.block_count(range);
        Some(buf)
    }

    /// For each block of `range`, its buffer if that continues a run of slots from `first`.
    #[inline]
    fn run_from(
        &self,
        table: &Table,
        range: ByteRange,
        first: Slot,
    ) -> impl Iterator<Item = Option<(BufferId, Entry)>> {
        let geometry = &self.fed.geometry;
        geometry.blocks(range).zip(first.0..).map(move |(block, slot)| {
            let (buffer, entry) = table.find(Key::new(self.index, block))?;
            let is_whole =
                entry.valid == geometry.block_range(block) && range.contains(entry.valid);
            // The first use of a block that was read ahead may call for more.
            (is_whole && entry.slot.0 == slot && !table.is_unused(buffer))
                .then_some((buffer, entry))
        })
    }
}
