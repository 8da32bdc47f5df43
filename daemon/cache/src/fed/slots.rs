//! Which data slots may be written.
//!
//! Invariant: a slot that the last durable commit, or the one in progress, refers to is never free.

use crate::bitset::BitSet;
use crate::format::Geometry;
use crate::units::Slot;

/// Fewer than this are not worth breaking into a free run for.
const RUN_SLOTS_MIN: u32 = 16;

/// A word of the set of free slots.
pub const GROUP_SLOTS: u32 = u64::BITS;

pub struct Slots {
    free: BitSet,
    /// No slot below this one is free. Taking the lowest keeps runs together and pages warm.
    lowest_free: u32,
    /// Where the search for runs goes on. It starts again after each commit.
    lowest_run: u32,
    /// Taken since the last commit began, so no commit refers to them.
    fresh: BitSet,
    /// First referred to by the commit in progress, or by one that failed.
    committing: BitSet,
    /// Given up, but still referred to by a commit. The first `releasing` wait for the one in progress.
    retired: Vec<Slot>,
    releasing: usize,
    /// Slots from this one on are never taken. Format 1 may have left blocks in so many of them.
    first_ring_slot: Slot,
    used_in_ring: u32,
    /// No slot from this one on has been taken since [`Slots::forget_taken`].
    taken_below: u32,
    /// `None` until a journal first needs it.
    frozen: Option<Box<FrozenSlots>>,
}

/// Slots that a journal's checkpoint has yet to read.
struct FrozenSlots {
    all: BitSet,
    /// Those that would otherwise be free.
    parked: BitSet,
}

impl Slots {
    pub fn all_free(geometry: &Geometry) -> Self {
        let (slots, first_ring_slot) = (geometry.slots, geometry.first_ring_slot());
        Self {
            free: BitSet::full(slots),
            lowest_free: 0,
            lowest_run: 0,
            fresh: BitSet::new(slots),
            committing: BitSet::new(slots),
            retired: Vec::new(),
            releasing: 0,
            first_ring_slot,
            used_in_ring: 0,
            taken_below: 0,
            frozen: None,
        }
    }

    pub fn free_count(&self) -> u32 {
        self.free.len()
    }

    pub fn retired_count(&self) -> usize {
        self.retired.len()
    }

    pub fn is_free(&self, slot: Slot) -> bool {
        self.free.contains(slot.0)
    }

    /// Whether a completed commit refers to this slot in use.
    pub fn is_durable(&self, slot: Slot) -> bool {
        !self.fresh.contains(slot.0) && !self.committing.contains(slot.0)
    }

    pub fn are_all_durable(&self) -> bool {
        self.fresh.is_empty() && self.committing.is_empty()
    }

    /// Recovery found the slot in use. Returns false if another entry has it too.
    #[inline]
    pub fn restore(&mut self, slot: Slot) -> bool {
        self.free.remove(slot.0)
    }

    /// Ends recovery: sets the ring's slots aside.
    pub fn reserve_ring(&mut self, geometry: &Geometry) {
        for slot in self.first_ring_slot.0..geometry.slots {
            self.used_in_ring += u32::from(!self.free.remove(slot));
        }
    }

    pub fn is_ring_free(&self) -> bool {
        self.used_in_ring == 0
    }

    pub fn taken_below(&self) -> u32 {
        self.taken_below
    }

    pub fn forget_taken(&mut self) {
        self.taken_below = 0;
    }

    pub fn is_group_free(&self, group: u32) -> bool {
        self.free.is_word_full(group)
    }

    /// Takes a group out of use until [`Slots::release_group`], if all of it is free.
    pub fn withhold_group(&mut self, group: u32) -> bool {
        let is_free = self.is_group_free(group);
        if is_free {
            self.free.set_word(group, false);
        }
        is_free
    }

    pub fn release_group(&mut self, group: u32) {
        self.free.set_word(group, true);
        self.lowest_free = self.lowest_free.min(group * GROUP_SLOTS);
    }

    /// A slot to write to. It goes on to [`Slots::adopt`] or back to [`Slots::put_back`].
    pub fn take(&mut self) -> Option<Slot> {
        self.lowest_free = self.free.next_from(self.lowest_free)?;
        self.free.remove(self.lowest_free);
        self.taken_below = self.taken_below.max(self.lowest_free + 1);
        Some(Slot(self.lowest_free))
    }

    /// Takes `count` slots, which must be free, in long runs if there are any: one device write then
    /// covers many of them.
    pub fn take_many(&mut self, count: u32) -> Vec<Slot> {
        let mut slots = Vec::with_capacity(count as usize);
        while count - slots.len() as u32 >= RUN_SLOTS_MIN {
            let Some(first) = self.free.next_full_word(self.lowest_run) else {
                self.lowest_run = u32::MAX;
                break;
            };
            self.lowest_run = first;
            self.taken_below = self.taken_below.max(first + GROUP_SLOTS);
            let run = (first..first + GROUP_SLOTS).take(count as usize - slots.len());
            for slot in run {
                self.free.remove(slot);
                slots.push(Slot(slot));
            }
        }
        slots.resize_with(count as usize, || self.take().expect("enough are free"));
        slots
    }

    /// Keeps a slot that is in use from coming free until [`Slots::thaw`].
    pub fn freeze(&mut self, slot: Slot, geometry: &Geometry) {
        let none = || BitSet::new(geometry.slots);
        let new = || Box::new(FrozenSlots { all: none(), parked: none() });
        self.frozen.get_or_insert_with(new).all.insert(slot.0);
    }

    pub fn thaw(&mut self, slot: Slot) {
        let Some(frozen) = &mut self.frozen else { return };
        if frozen.all.remove(slot.0) && frozen.parked.remove(slot.0) {
            self.put_back(slot);
        }
    }

    /// The slots that only being frozen keeps from being free.
    pub fn parked(&self) -> impl Iterator<Item = Slot> {
        self.frozen.iter().flat_map(|frozen| frozen.parked.iter().map(Slot))
    }

    pub fn parked_count(&self) -> u32 {
        self.frozen.as_ref().map_or(0, |frozen| frozen.parked.len())
    }

    pub fn put_back(&mut self, slot: Slot) {
        if let Some(frozen) = self.frozen.as_mut().filter(|frozen| frozen.all.contains(slot.0)) {
            frozen.parked.insert(slot.0);
            return;
        }
        self.free.insert(slot.0);
        self.lowest_free = self.lowest_free.min(slot.0);
    }

    /// An entry now refers to the slot.
    pub fn adopt(&mut self, slot: Slot) {
        self.fresh.insert(slot.0);
    }

    /// No entry refers to the slot any more.
    pub fn retire(&mut self, slot: Slot) {
        if self.fresh.remove(slot.0) {
            self.put_back(slot);
        } else {
            // A power cut would bring back the entry that names it, and that needs its data.
            self.retired.push(slot);
        }
    }

    pub fn begin_commit(&mut self) {
        self.fresh.drain(|slot| _ = self.committing.insert(slot));
        self.releasing = self.retired.len();
    }

    pub fn finish_commit(&mut self) {
        self.committing.drain(|_| ());
        let waiting = self.retired.split_off(std::mem::take(&mut self.releasing));
        for slot in std::mem::replace(&mut self.retired, waiting) {
            if slot < self.first_ring_slot {
                self.put_back(slot);
            } else {
                self.used_in_ring -= 1;
            }
        }
        self.lowest_run = self.lowest_free;
    }
}
