//! Telling the device about slots that stay free, so that it need not keep their contents.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use vdm_io::ByteRange;

use super::slots::GROUP_SLOTS;
use super::{Fed, Half};
use crate::bitset::BitSet;
use crate::format::Geometry;
use crate::units::Slot;

/// Slots are trimmed once they have been free for so many lulls.
const FREE_LULLS: u32 = 60;
const TRIM_BYTES_MAX: u64 = 1 << 30;

pub struct Trimmer {
    is_running: Cell<bool>,
    /// The fewest slots that were free at a commit since it last ran.
    fewest_free: Cell<u32>,
    /// Groups of slots that have not been used since they were trimmed.
    trimmed: RefCell<BitSet>,
}

impl Trimmer {
    pub fn new(geometry: &Geometry) -> Self {
        let trimmed = RefCell::new(BitSet::new(geometry.slots.div_ceil(GROUP_SLOTS)));
        Self { is_running: Cell::new(false), fewest_free: Cell::new(u32::MAX), trimmed }
    }
}

impl Fed {
    /// Starts trimming if many slots have come free.
    pub(super) fn trim_later(self: &Rc<Self>) {
        let (trimmer, free) = (&self.trimmer, self.table.borrow().slots.free_count());
        trimmer.fewest_free.update(|fewest| fewest.min(free));
        let has_grown =
            free - trimmer.fewest_free.get() >= GROUP_SLOTS + self.geometry.spare_slots();
        if has_grown && !self.volatile && !trimmer.is_running.replace(true) {
            self.context.runtime.spawn(self.clone().trim_free_slots());
        }
    }

    async fn trim_free_slots(self: Rc<Self>) {
        while self.watch_and_trim().await {}
        self.trimmer.is_running.set(false);
        if self.check().is_ok() {
            self.trim_later();
        }
    }

    /// Trims the groups that are free now and stay so. Returns whether there were any.
    async fn watch_and_trim(&self) -> bool {
        self.trimmer.fewest_free.set(self.table.borrow().slots.free_count());
        let (mut groups, mut has_trimmed) = (self.untrimmed_groups(), false);
        if groups.is_empty() {
            return false;
        }
        let closing = self.wake.until(|| self.closed.get());
        self.context.runtime.timeout(FREE_LULLS * self.context.tuning.lull, closing).await;
        // Slots are taken lowest first, so those above all that were taken have stayed free.
        let taken_below = self.table.borrow().slots.taken_below();
        groups.retain(|group| group * GROUP_SLOTS >= taken_below);
        let groups_max = (TRIM_BYTES_MAX / self.geometry.bytes(GROUP_SLOTS)) as usize;
        for run in groups.chunk_by(|one, next| one + 1 == *next) {
            let mut rest = run;
            while let Some(&first) = rest.first()
                && let trimmed @ 1.. = self.trim_groups(first, rest.len().min(groups_max)).await
            {
                (rest, has_trimmed) = (&rest[trimmed..], true);
            }
        }
        has_trimmed
    }

    /// The groups that are free and not yet trimmed. It starts a new watch of which slots are taken.
    fn untrimmed_groups(&self) -> Vec<u32> {
        let (slots, trimmed) =
            (&mut self.table.borrow_mut().slots, &mut *self.trimmer.trimmed.borrow_mut());
        for group in 0..slots.taken_below().div_ceil(GROUP_SLOTS) {
            trimmed.remove(group);
        }
        slots.forget_taken();
        let groups = 0..self.geometry.slots / GROUP_SLOTS;
        groups.filter(|&group| slots.is_group_free(group) && !trimmed.contains(group)).collect()
    }

    /// Trims up to `count` groups from `first`, as far as they can be spared, and returns how many.
    async fn trim_groups(&self, first: u32, count: usize) -> usize {
        let _storing = self.halves.storing.acquire(1).await;
        let mut groups = first..first;
        {
            // They are out of use meanwhile, or a write to one could be overtaken by the trim.
            let slots = &mut self.table.borrow_mut().slots;
            while groups.len() < count
                && slots.free_count() >= GROUP_SLOTS + self.geometry.spare_slots()
                && slots.withhold_group(groups.end)
            {
                groups.end += 1;
            }
        }
        let [start, end] = [groups.start, groups.end]
            .map(|group| self.geometry.slot_offset(Slot(group * GROUP_SLOTS)).0);
        // A trim is only a hint, so its failure is none of the FED's.
        let trim = async |half: &Half| half.device.trim(ByteRange { start, end }).await.or(Ok(()));
        let is_done = !groups.is_empty() && self.on_halves(trim).await.is_ok();
        for group in groups.clone() {
            self.table.borrow_mut().slots.release_group(group);
            self.trimmer.trimmed.borrow_mut().insert(group);
        }
        self.progress.notify();
        if is_done { groups.len() } else { 0 }
    }
}
