//! Whole requests against a model, with the two things in which they differ from single blocks:
//! the blocks that are there are used before any miss evicts, and a write of part of a block leaves
//! a buffer that is valid only in part.

use std::collections::BTreeMap;
use std::ops::Range;

use super::Model;
use crate::replace::{Arrival, Rules};

/// The bytes of a request, as blocks.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Extent {
    pub keys: Range<u64>,
    pub block_bytes: u32,
    /// Where it starts in its first block.
    pub start_bytes: u32,
    /// Where it ends in its last block.
    pub end_bytes: u32,
}

impl Extent {
    /// `bytes` must not be empty, and `block_bytes` is a power of two.
    #[inline]
    pub fn new(volume: u16, bytes: Range<u64>, block_bytes: u32) -> Self {
        let (base, shift) = (u64::from(volume) << 48, block_bytes.trailing_zeros());
        Self {
            keys: base + (bytes.start >> shift)..base + ((bytes.end - 1) >> shift) + 1,
            block_bytes,
            start_bytes: bytes.start as u32 & (block_bytes - 1),
            end_bytes: ((bytes.end - 1) as u32 & (block_bytes - 1)) + 1,
        }
    }

    fn within(&self, key: u64) -> Range<u32> {
        let start = if key == self.keys.start { self.start_bytes } else { 0 };
        start..if key + 1 == self.keys.end { self.end_bytes } else { self.block_bytes }
    }
}

/// In buffers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Outcome {
    pub hits: u64,
    pub evictions: u64,
    /// Partly valid buffers that a read replaced.
    pub read_purges: u64,
    /// Buffers freed by a write that went around the cache.
    pub write_purges: u64,
    /// It took no buffers.
    pub bypassed: bool,
    pub bed_reads: u64,
    /// In requests.
    pub bed_read_requests: u64,
    pub read_ahead: u64,
    /// Hits that were the first use of a block that was read ahead.
    pub read_ahead_used: u64,
    /// Blocks that were read ahead, and left with no hit.
    pub read_ahead_unused: u64,
}

pub struct RequestModel {
    pub(super) blocks: Model,
    /// The valid bytes of each buffer that is not wholly valid.
    partial: BTreeMap<u64, Range<u32>>,
    /// Empty between requests; kept for its allocation.
    missing: Vec<u64>,
}

impl RequestModel {
    pub fn new(buffers: u32) -> Self {
        Self { blocks: Model::new(buffers), partial: BTreeMap::new(), missing: Vec::new() }
    }

    pub fn capacity(&self) -> u32 {
        self.blocks.capacity()
    }

    pub fn len(&self) -> u32 {
        self.blocks.len()
    }

    pub fn is_empty(&self) -> bool {
        self.blocks.is_empty()
    }

    pub fn read(&mut self, extent: &Extent, bypassed: bool, rules: Rules) -> Outcome {
        let mut outcome = Outcome::default();
        let mut missing = std::mem::take(&mut self.missing);
        for key in extent.keys.clone() {
            if !self.look_up(extent, key, !bypassed, rules, &mut outcome) {
                missing.push(key);
            }
        }
        for key in missing.drain(..).filter(|_| !bypassed) {
            outcome.evictions += self.store(key, rules.into());
        }
        self.missing = missing;
        outcome
    }

    /// Whether one block of a read hits. If not, a partly valid buffer is completed for a read that `fills`.
    pub(super) fn look_up(
        &mut self,
        extent: &Extent,
        key: u64,
        fills: bool,
        rules: Rules,
        outcome: &mut Outcome,
    ) -> bool {
        let wanted = extent.within(key);
        let covers = |valid: &Range<u32>| valid.start <= wanted.start && wanted.end <= valid.end;
        if !self.blocks.touch(key, false, rules) {
            return false;
        }
        let is_hit = self.partial.get(&key).is_none_or(covers);
        if is_hit {
            outcome.hits += 1;
        } else if fills {
            self.partial.remove(&key);
            outcome.read_purges += 1;
        }
        is_hit
    }

    pub fn write(&mut self, extent: &Extent, bypassed: bool, rules: Rules) -> Outcome {
        self.write_as(extent, bypassed, rules.into())
    }

    pub(super) fn write_as(
        &mut self,
        extent: &Extent,
        bypassed: bool,
        arrival: Arrival,
    ) -> Outcome {
        let rules = arrival.rules;
        let hits = extent.keys.clone().filter(|&key| self.blocks.touch(key, true, rules)).count();
        let mut outcome = Outcome { hits: hits as u64, ..Outcome::default() };
        if bypassed {
            outcome.write_purges = self.purge_range(extent.keys.clone()).into();
            return outcome;
        }
        // As in the engine, the ends are merged before storing the rest can evict them.
        let ends =
            [extent.keys.start, extent.keys.end - 1].map(|key| (key, self.merged(extent, key)));
        for key in extent.keys.clone() {
            outcome.evictions += self.store(key, arrival);
            match ends.iter().find(|end| end.0 == key).and_then(|end| end.1.clone()) {
                Some(valid) if self.capacity() > 0 => self.partial.insert(key, valid),
                _ => self.partial.remove(&key),
            };
        }
        outcome
    }

    /// One whole block on its own. Returns whether it hit.
    pub fn access(&mut self, key: u64, write: bool, rules: Rules) -> bool {
        let hit = self.blocks.touch(key, write, rules);
        if !hit {
            self.admit(key, rules.into());
        }
        hit
    }

    /// Returns how many keys were there.
    pub fn purge_range(&mut self, keys: Range<u64>) -> u32 {
        self.partial.extract_if(keys.clone(), |_, _| true).for_each(drop);
        self.blocks.purge_range(keys)
    }

    /// What is valid in a block once it has been written, unless all of it is.
    fn merged(&self, extent: &Extent, key: u64) -> Option<Range<u32>> {
        let mut valid = extent.within(key);
        if self.blocks.contains(key) {
            // A gap between old and new is filled from the BED, with the rest of the block.
            let touches = |old: &&Range<u32>| old.start <= valid.end && valid.start <= old.end;
            let old = self.partial.get(&key).filter(touches)?;
            valid = old.start.min(valid.start)..old.end.max(valid.end);
        }
        Some(valid).filter(|valid| *valid != (0..extent.block_bytes))
    }

    /// Returns how many buffers it evicted.
    pub(super) fn store(&mut self, key: u64, arrival: Arrival) -> u64 {
        if self.blocks.contains(key) { 0 } else { self.admit(key, arrival) }
    }

    fn admit(&mut self, key: u64, arrival: Arrival) -> u64 {
        let Some(evicted) = self.blocks.admit(key, arrival) else { return 0 };
        self.partial.remove(&evicted);
        1
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_partly_written_block_hits_only_where_it_is_valid() {
        let (mut model, rules) = (RequestModel::new(10), Rules::default());
        let extent = |bytes| Extent::new(3, bytes, 4096);
        model.write(&extent(1024..9216), false, rules);
        model.write(&extent(512..1024), false, rules);
        assert_eq!(model.read(&extent(512..9216), false, rules).hits, 3);
        assert_eq!(model.read(&extent(0..12288), true, rules).hits, 1);
        let completing = model.read(&extent(0..12288), false, rules);
        assert_eq!((completing.hits, completing.read_purges), (1, 2));
        assert_eq!(model.read(&extent(0..12288), false, rules).hits, 3);
        let around = model.write(&extent(4096..20480), true, rules);
        assert_eq!((around.hits, around.write_purges, model.len()), (2, 2, 1));
    }

    #[test]
    fn a_request_does_not_evict_its_own_hits_before_it_has_had_them() {
        let (mut model, rules) = (RequestModel::new(1), Rules::default());
        model.read(&Extent::new(0, 4096..8192, 4096), false, rules);
        assert_eq!(model.read(&Extent::new(0, 0..8192, 4096), false, rules).hits, 1);
    }
}
