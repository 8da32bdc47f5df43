//! A FED without the data: 26 bytes a buffer, touched only as it fills.

use std::ops::Range;

use crate::admission::Room;
use crate::bitset::BitSet;
use crate::replace::{Arrival, Replacer, Rules, Victim, scatter};

/// The key of a buffer that has been purged.
const NO_KEY: u64 = u64::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Access {
    pub hit: bool,
    /// The key that made room for this one.
    pub evicted: Option<u64>,
}

/// Keys are `volume << 48 | block`. Links hold a buffer's number plus one, so that 0 ends a chain.
pub struct Model {
    replacer: Replacer,
    keys: Vec<u64>,
    chain_heads: Vec<u32>,
    /// The next buffer in the same hash chain.
    links: Vec<u32>,
    /// The lowest is reused first, as in the engine, where it decides whose place a block inherits.
    purged: BitSet,
    ever_used: u32,
    len: u32,
    /// Buffers that were read ahead, and evicted with no hit.
    pub(super) unused_evictions: u64,
}

impl Model {
    /// With no buffers, everything misses.
    pub fn new(buffers: u32) -> Self {
        Self {
            replacer: Replacer::new(buffers),
            keys: vec![0; buffers as usize],
            chain_heads: vec![0; buffers.max(1) as usize],
            links: vec![0; buffers as usize],
            purged: BitSet::new(buffers),
            ever_used: 0,
            len: 0,
            unused_evictions: 0,
        }
    }

    pub fn capacity(&self) -> u32 {
        self.keys.len() as u32
    }

    pub fn len(&self) -> u32 {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn contains(&self, key: u64) -> bool {
        self.find(key).is_some()
    }

    /// An access that takes a buffer if it misses.
    pub fn access(&mut self, key: u64, write: bool, rules: Rules) -> Access {
        let hit = self.touch(key, write, rules);
        Access { hit, evicted: if hit { None } else { self.admit(key, rules.into()) } }
    }

    /// Whether the key was read ahead, and has had no hit.
    pub(super) fn is_unused(&self, key: u64) -> bool {
        self.find(key).is_some_and(|buffer| self.replacer.is_unused(buffer))
    }

    pub(super) fn was_evicted(&self, key: u64) -> bool {
        self.replacer.was_evicted(key)
    }

    pub(super) fn room(&self, buffer_bytes: u64) -> Room {
        Room {
            total_bytes: u64::from(self.capacity()) * buffer_bytes,
            free_bytes: u64::from(self.capacity() - self.len) * buffer_bytes,
        }
    }

    /// Gives a buffer to a key that has none. Returns the key that it evicted.
    pub(super) fn admit(&mut self, key: u64, arrival: Arrival) -> Option<u64> {
        debug_assert_ne!(key, NO_KEY);
        let mut evicted = None;
        let buffer = if !self.purged.is_empty() {
            let buffer = self.purged.next_from(0).expect("the set is not empty");
            self.purged.remove(buffer);
            buffer
        } else if self.ever_used < self.capacity() {
            self.ever_used += 1;
            self.ever_used - 1
        } else {
            let keys = &self.keys;
            let victim =
                self.replacer.evict(arrival.rules, |buffer| keys[buffer as usize], |_| true);
            let Victim::Clean(buffer) = victim else { return None };
            evicted = Some(keys[buffer as usize]);
            self.unused_evictions += u64::from(self.replacer.is_unused(buffer));
            self.unchain(buffer);
            buffer
        };
        let chain = self.chain(key);
        self.keys[buffer as usize] = key;
        self.links[buffer as usize] = std::mem::replace(&mut self.chain_heads[chain], buffer + 1);
        self.len += 1;
        self.replacer.insert_as(buffer, key, arrival);
        evicted
    }

    /// An access that takes no buffer if it misses. Returns whether it hit.
    pub fn touch(&mut self, key: u64, write: bool, rules: Rules) -> bool {
        self.find(key).map(|buffer| self.replacer.hit(buffer, write, rules)).is_some()
    }

    /// Returns whether the key was there.
    pub fn purge(&mut self, key: u64) -> bool {
        self.find(key).map(|buffer| self.free(buffer)).is_some()
    }

    /// Returns how many keys were there. However long the range, it takes one pass at most.
    pub fn purge_range(&mut self, keys: Range<u64>) -> u32 {
        let before = self.len;
        if keys.end.saturating_sub(keys.start) <= self.ever_used.into() {
            for key in keys {
                self.purge(key);
            }
        } else {
            for buffer in 0..self.ever_used {
                if keys.contains(&self.keys[buffer as usize]) {
                    self.free(buffer);
                }
            }
        }
        before - self.len
    }

    pub fn memory_bytes(&self) -> usize {
        self.replacer.memory_bytes() + self.keys.len() * 16
    }

    fn chain(&self, key: u64) -> usize {
        (((scatter(key) >> 32) * self.chain_heads.len() as u64) >> 32) as usize
    }

    fn find(&self, key: u64) -> Option<u32> {
        let mut buffer = self.chain_heads[self.chain(key)].checked_sub(1)?;
        while self.keys[buffer as usize] != key {
            buffer = self.links[buffer as usize].checked_sub(1)?;
        }
        Some(buffer)
    }

    fn unchain(&mut self, buffer: u32) {
        let (chain, next) = (self.chain(self.keys[buffer as usize]), self.links[buffer as usize]);
        let mut link = &mut self.chain_heads[chain];
        while *link != buffer + 1 {
            let before = *link as usize - 1;
            link = &mut self.links[before];
        }
        *link = next;
        self.len -= 1;
    }

    fn free(&mut self, buffer: u32) {
        self.unchain(buffer);
        self.replacer.remove(buffer);
        self.keys[buffer as usize] = NO_KEY;
        self.purged.insert(buffer);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn holds_exactly_what_was_accessed_and_not_evicted_or_purged() {
        let mut rng = fastrand::Rng::with_seed(1);
        for buffers in [1, 2, 7, 100] {
            let (mut model, mut held) = (Model::new(buffers), BTreeSet::new());
            for _ in 0..5000 {
                let key = rng.u64(..200);
                if rng.u8(..50) == 0 {
                    let (range, before) = (key..key + rng.u64(..150), held.len());
                    held.retain(|key| !range.contains(key));
                    assert_eq!(model.purge_range(range) as usize, before - held.len());
                    continue;
                }
                let access = model.access(key, rng.bool(), Rules::default());
                assert_eq!(access.hit, !held.insert(key));
                assert_eq!(access.evicted.is_some(), held.len() > buffers as usize);
                assert!(access.evicted.is_none_or(|evicted| held.remove(&evicted)));
                assert_eq!(model.len() as usize, held.len());
            }
        }
    }

    #[test]
    fn with_no_buffers_everything_misses() {
        let mut model = Model::new(0);
        assert!((0..3).all(|_| !model.access(5, false, Rules::default()).hit));
    }

    #[test]
    fn a_scan_does_not_push_out_what_is_in_use() {
        let (mut model, rules) = (Model::new(1000), Rules::default());
        let mut scan = 1 << 30..;
        for round in 0..6 {
            let hits = (0..500).filter(|&key| model.access(key, false, rules).hit).count();
            assert!(round == 0 || hits > 490, "{hits} hits in round {round}");
            for key in 0..500 {
                model.access(key, false, rules);
            }
            for key in scan.by_ref().take(5000) {
                model.access(key, false, rules);
            }
        }
    }
}
