//! When each block was last used.
//!
//! This is a hash table of our own because a large trace spends most of its time waiting for the
//! table's memory, and the standard one cannot be asked to fetch entries ahead.

use std::ops::Range;

use vdm_cache::replace::scatter;

const FORGOTTEN: u32 = u32::MAX;

/// Of one range. More would not stay in the CPU's cache until they are looked up.
const FETCHED_KEYS_MAX: u64 = 256;

/// Packed, so that more of them fit a cache line.
#[derive(Clone, Copy, Default)]
#[repr(C, packed(4))]
struct Slot {
    /// 0 in a slot that was never used.
    key_plus_one: u64,
    time: u32,
}

pub struct LastUse {
    /// A power of two of them, probed in order.
    slots: Vec<Slot>,
    used_slots: usize,
    /// Room for [`LastUse::fetch_ahead`] to work in.
    homes: Vec<usize>,
}

impl Default for LastUse {
    fn default() -> Self {
        Self { slots: vec![Slot::default(); 64], used_slots: 0, homes: Vec::new() }
    }
}

impl LastUse {
    /// Reads where these keys belong. The reads overlap, which those of real look-ups cannot.
    pub fn fetch_ahead<'a>(&mut self, ranges: impl Iterator<Item = &'a Range<u64>>) {
        // Hashing comes first, since the shorter the loop that reads, the more of its reads overlap.
        self.homes.clear();
        for keys in ranges {
            for key in keys.start..keys.end.min(keys.start + FETCHED_KEYS_MAX) {
                self.homes.push(self.home(key));
            }
        }
        // A probe often runs on into the next cache line.
        let read =
            |at: usize| self.slots[at].time ^ self.slots[(at + 2) & (self.slots.len() - 1)].time;
        std::hint::black_box(self.homes.iter().fold(0, |sum, &at| sum ^ read(at)));
    }

    pub fn get(&self, key: u64) -> Option<u32> {
        self.slots[self.place(key)].known_time()
    }

    /// Returns the time that it replaces.
    #[inline]
    pub fn set(&mut self, key: u64, time: u32) -> Option<u32> {
        let place = self.place(key);
        let old = std::mem::replace(&mut self.slots[place], Slot { key_plus_one: key + 1, time });
        if old.key_plus_one == 0 {
            self.used_slots += 1;
        }
        if self.used_slots * 3 > self.slots.len() * 2 {
            self.rebuild();
        }
        old.known_time()
    }

    /// Passes on the times that it forgets. However long the range, it takes one pass at most.
    pub fn forget(&mut self, keys: Range<u64>, mut each: impl FnMut(u32)) {
        let mut forget = |slot: &mut Slot| {
            if let Some(time) = slot.known_time() {
                each(time);
            }
            slot.time = FORGOTTEN;
        };
        if keys.end - keys.start <= self.slots.len() as u64 / 8 {
            for key in keys {
                let place = self.place(key);
                forget(&mut self.slots[place]);
            }
        } else {
            for slot in &mut self.slots {
                if keys.contains(&slot.key_plus_one.wrapping_sub(1)) {
                    forget(slot);
                }
            }
        }
    }

    pub fn map_times(&mut self, change: impl Fn(u32) -> u32) {
        for slot in &mut self.slots {
            slot.time = slot.known_time().map_or(FORGOTTEN, &change);
        }
    }

    fn home(&self, key: u64) -> usize {
        // By the top bits, so that a rebuild fills the new table from one end to the other.
        (scatter(key) >> (u64::BITS - self.slots.len().ilog2())) as usize
    }

    #[inline]
    fn place(&self, key: u64) -> usize {
        let mut place = self.home(key);
        while self.slots[place].key_plus_one != key + 1 && self.slots[place].key_plus_one != 0 {
            place = (place + 1) & (self.slots.len() - 1);
        }
        place
    }

    #[cold]
    fn rebuild(&mut self) {
        let is_known = |slot: &&Slot| slot.known_time().is_some();
        self.used_slots = self.slots.iter().filter(is_known).count();
        let slots = (self.used_slots * 2).next_power_of_two().max(self.slots.len());
        let old = std::mem::replace(&mut self.slots, vec![Slot::default(); slots]);
        for &slot in old.iter().filter(is_known) {
            let place = self.place(slot.key_plus_one - 1);
            self.slots[place] = slot;
        }
    }
}

impl Slot {
    fn known_time(self) -> Option<u32> {
        (self.key_plus_one != 0 && self.time != FORGOTTEN).then_some(self.time)
    }
}
