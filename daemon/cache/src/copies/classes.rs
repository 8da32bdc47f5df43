//! The blocks that lists have changed and that are not yet on the BED, by class.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use vdm_protocol::lists::ClassCount;

/// Bounds the memory that this takes.
pub const CHANGED_BLOCKS_MAX: usize = 1 << 20;

#[derive(Clone, Copy)]
struct Membership {
    storage: u8,
    cast_out: u16,
}

/// Has no zeroes.
#[derive(Default)]
struct Counts(BTreeMap<u16, u32>);

impl Counts {
    fn raise(&mut self, class: u16) {
        *self.0.entry(class).or_default() += 1;
    }

    fn lower(&mut self, class: u16) {
        match self.of(class) {
            1 => self.0.remove(&class),
            count => self.0.insert(class, count - 1),
        };
    }

    fn of(&self, class: u16) -> u32 {
        self.0.get(&class).copied().unwrap_or(0)
    }

    fn list(&self) -> Vec<ClassCount> {
        self.0.iter().map(|(&class, &changed_count)| ClassCount { class, changed_count }).collect()
    }
}

#[derive(Default)]
pub struct Classes {
    blocks: BTreeMap<u64, Membership>,
    by_cast_out_class: BTreeSet<(u16, u64)>,
    storage: Counts,
    cast_out: Counts,
}

impl Classes {
    pub fn changed_blocks(&self) -> usize {
        self.blocks.len()
    }

    pub fn contains(&self, block: u64) -> bool {
        self.blocks.contains_key(&block)
    }

    pub fn insert(&mut self, block: u64, storage: u8, cast_out: u16) {
        self.remove(block);
        self.blocks.insert(block, Membership { storage, cast_out });
        self.by_cast_out_class.insert((cast_out, block));
        self.storage.raise(storage.into());
        self.cast_out.raise(cast_out);
    }

    fn remove(&mut self, block: u64) {
        if let Some(Membership { storage, cast_out }) = self.blocks.remove(&block) {
            self.by_cast_out_class.remove(&(cast_out, block));
            self.storage.lower(storage.into());
            self.cast_out.lower(cast_out);
        }
    }

    /// Drops those of `blocks` that are no longer changed.
    pub fn retain(&mut self, blocks: Range<u64>, is_changed: impl Fn(u64) -> bool) {
        let known = self.blocks.range(blocks).map(|(&block, _)| block);
        let clean: Vec<_> = known.filter(|&block| !is_changed(block)).collect();
        for block in clean {
            self.remove(block);
        }
    }

    /// In order.
    pub fn cast_out_class(&self, class: u16, from_block: u64) -> impl Iterator<Item = u64> {
        self.by_cast_out_class
            .range((class, from_block)..=(class, u64::MAX))
            .map(|&(_, block)| block)
    }

    pub fn counts_of(&self, storage: u8, cast_out: u16) -> (u32, u32) {
        (self.storage.of(storage.into()), self.cast_out.of(cast_out))
    }

    /// Of the storage classes, and of the cast-out classes.
    pub fn counts(&self) -> (Vec<ClassCount>, Vec<ClassCount>) {
        (self.storage.list(), self.cast_out.list())
    }
}
