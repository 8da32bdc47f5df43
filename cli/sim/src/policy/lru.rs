//! LRU at every size in one pass. An access hits in each cache at least as large as its depth in
//! the stack of blocks, most recent first (Mattson and others, 1970).
//!
//! A freed block leaves a hole, as a free buffer in each cache that held it. The next block to come
//! up from below the topmost hole fills that, and leaves a hole of its own.

use std::collections::BinaryHeap;

use super::{Action, KeyMap, Step, Tally, remove_keys};
use crate::error::SimError;

/// Stamps are 32 bits, and there are up to four for each place in the stack.
const DEPTH_MAX: u32 = 1 << 29;

/// A set of stamps that counts its members: one bit each, under a Fenwick tree of the words.
#[derive(Default)]
struct Stamps {
    words: Vec<u64>,
    tree: Vec<u32>,
}

impl Stamps {
    /// The set `0..members`, with room for more.
    fn dense(members: u32) -> Self {
        let words = (members as usize * 4).div_ceil(64).max(16);
        let mut stamps = Self { words: vec![0; words], tree: vec![0; words] };
        for first in (0..members).step_by(64) {
            let bits = (members - first).min(64);
            stamps.words[first as usize / 64] = u64::MAX >> (64 - bits);
            stamps.adjust(first, bits as i32);
        }
        stamps
    }

    fn set(&mut self, stamp: u32, present: bool) {
        self.words[stamp as usize / 64] ^= 1 << (stamp % 64);
        self.adjust(stamp, if present { 1 } else { -1 });
    }

    fn adjust(&mut self, stamp: u32, change: i32) {
        let mut node = stamp as usize / 64;
        while let Some(count) = self.tree.get_mut(node) {
            *count = count.wrapping_add_signed(change);
            node |= node + 1;
        }
    }

    fn count_below(&self, stamp: u32) -> u32 {
        let mut node = stamp as usize / 64;
        let mut count = (self.words[node] & ((1 << (stamp % 64)) - 1)).count_ones();
        while node > 0 {
            count += self.tree[node - 1];
            node &= node - 1;
        }
        count
    }
}

#[derive(Default)]
pub struct Stack {
    /// When each block was last used.
    last_use: KeyMap<u32>,
    holes: BinaryHeap<u32>,
    /// Those of the blocks and of the holes.
    stamps: Stamps,
    clock: u32,
    /// An entry for each place in the stack, from the top.
    hits_at_depth: Vec<Tally>,
    /// Hits not yet added to `hits_at_depth`, which is slow to reach one at a time.
    pending: Vec<(u32, Action)>,
}

impl Stack {
    pub fn apply(&mut self, step: &Step) -> Result<(), SimError> {
        match step.action {
            Action::WriteAround | Action::Discard => {
                remove_keys(&mut self.last_use, step.keys.clone(), |stamp| self.holes.push(stamp));
            }
            // It leaves the order alone, as moving the block up would put it in smaller caches.
            Action::ReadAround => {
                for key in step.keys.clone() {
                    if let Some(&stamp) = self.last_use.get(&key) {
                        self.count_hit(stamp, step);
                    }
                }
            }
            Action::Read | Action::Write | Action::Reread => {
                step.keys.clone().for_each(|key| self.bring_to_top(key, step));
            }
        }
        if self.depth() > DEPTH_MAX {
            return Err(SimError::TooLarge("a pool of over 500 million blocks"));
        }
        Ok(())
    }

    pub fn into_curve(mut self) -> Curve {
        self.settle();
        let mut hits = self.hits_at_depth;
        for depth in 1..hits.len() {
            hits[depth].reads += hits[depth - 1].reads;
            hits[depth].writes += hits[depth - 1].writes;
        }
        Curve { hits }
    }

    fn depth(&self) -> u32 {
        self.hits_at_depth.len() as u32
    }

    fn count_hit(&mut self, stamp: u32, step: &Step) {
        if step.counted && step.action != Action::Reread {
            self.pending.push((self.depth() - 1 - self.stamps.count_below(stamp), step.action));
            if self.pending.len() == 1024 {
                self.settle();
            }
        }
    }

    fn settle(&mut self) {
        for (depth, action) in self.pending.drain(..) {
            self.hits_at_depth[depth as usize].add(action, 1);
        }
    }

    fn bring_to_top(&mut self, key: u64, step: &Step) {
        if self.clock as usize == self.stamps.words.len() * 64 {
            self.renumber();
        }
        let previous = self.last_use.insert(key, self.clock);
        if let Some(stamp) = previous {
            self.count_hit(stamp, step);
        }
        let vacated = if self.holes.peek().copied() > previous {
            let filled = self.holes.pop();
            self.holes.extend(previous);
            filled
        } else {
            previous
        };
        match vacated {
            Some(stamp) => self.stamps.set(stamp, false),
            None => self.hits_at_depth.push(Tally::default()),
        }
        self.stamps.set(self.clock, true);
        self.clock += 1;
    }

    /// Closes the gaps between stamps, so that memory follows the blocks and not the trace's length.
    #[cold]
    fn renumber(&mut self) {
        let stamps = &self.stamps;
        self.last_use.values_mut().for_each(|stamp| *stamp = stamps.count_below(*stamp));
        self.holes = self.holes.iter().map(|&stamp| stamps.count_below(stamp)).collect();
        self.clock = self.depth();
        self.stamps = Stamps::dense(self.clock);
    }
}

pub struct Curve {
    /// For caches of 1, 2, 3... buffers.
    hits: Vec<Tally>,
}

impl Curve {
    /// The most blocks that were ever in use at once. A cache this large never evicts.
    pub fn footprint_buffers(&self) -> u64 {
        self.hits.len() as u64
    }

    pub fn hits(&self, buffers: u64) -> Tally {
        let index = buffers.min(self.footprint_buffers()).checked_sub(1);
        index.map_or(Tally::default(), |index| self.hits[index as usize])
    }
}
