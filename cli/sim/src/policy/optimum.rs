//! Belady's optimum: evict the block whose next use is farthest off. It has to see the whole trace
//! first, so it alone keeps it in memory, at five bytes an access.

use std::collections::BinaryHeap;

use vdm_cache::bitset::BitSet;

use super::last_use::LastUse;
use super::{Action, Step, Tally};
use crate::error::SimError;

const NEVER: u32 = u32::MAX;

#[derive(Default)]
pub struct Future {
    /// For each access, the next one that could hit the same block.
    next_use: Vec<u32>,
    actions: Vec<Action>,
    last_use: LastUse,
    warm_up_accesses: usize,
}

impl Future {
    pub fn apply(&mut self, step: &Step) -> Result<(), SimError> {
        if step.action == Action::Discard {
            self.last_use.forget(step.keys.clone(), drop);
            return Ok(());
        }
        if self.next_use.len() as u64 + (step.keys.end - step.keys.start) >= NEVER.into() {
            return Err(SimError::TooLarge("the optimum for over 4 billion accesses"));
        }
        for key in step.keys.clone() {
            let now = self.next_use.len() as u32;
            let previous = self.last_use.set(key, now);
            if let Some(previous) = previous.filter(|_| step.action != Action::Reread) {
                self.next_use[previous as usize] = now;
            }
            self.next_use.push(NEVER);
            self.actions.push(step.action);
        }
        if step.action == Action::WriteAround {
            self.last_use.forget(step.keys.clone(), drop);
        }
        if !step.counted {
            self.warm_up_accesses = self.next_use.len();
        }
        Ok(())
    }

    /// Each miss that may take a buffer does, even for a block that is never used again.
    pub fn hits(&self, buffers: u64) -> Tally {
        let mut hits = Tally::default();
        if buffers == 0 {
            return hits;
        }
        // A cached block is known by its next use. One that has none is as good as a free buffer.
        let mut awaited = BitSet::new(self.next_use.len() as u32);
        // Also holds uses that have passed. They sink, as every awaited one is later.
        let mut farthest = BinaryHeap::new();
        for (now, (&next, &action)) in (0..).zip(self.next_use.iter().zip(&self.actions)) {
            if awaited.remove(now) {
                if now as usize >= self.warm_up_accesses {
                    hits.add(action, 1);
                }
            } else if matches!(action, Action::ReadAround | Action::WriteAround) {
                continue;
            } else if u64::from(awaited.len()) == buffers {
                awaited.remove(farthest.pop().expect("each awaited use is in the heap"));
            }
            if next != NEVER {
                awaited.insert(next);
                farthest.push(next);
            }
            if farthest.len() > 2 * awaited.len() as usize + 64 {
                farthest.retain(|&next| next > now);
            }
        }
        hits
    }
}
