//! The classic search: the lowest count in the next part of the FED, in buffer order.
//!
//! Counts never fall, so a search seldom ends early. It therefore reads the states as an array, many
//! at a time, and leaves the queues alone.

use super::{COUNT, DIRTY, GONE, POOL_SHIFT, Replacer, Rules, State, Victim};

const CHUNK_BUFFERS: u32 = 256;
const UNUSED: i16 = i16::MAX;

/// Lower is a better victim, and any clean buffer is lower than any dirty one. It is signed because
/// baseline x86-64 has a vector minimum only for signed numbers.
#[inline]
fn rank(state: State) -> i16 {
    let in_use = (state >> POOL_SHIFT != 0) & (state & GONE == 0);
    if in_use { (state & (DIRTY | COUNT)) as i16 } else { UNUSED }
}

impl Replacer {
    pub(super) fn search_classic(&mut self, rules: Rules, allowed: impl Fn(u32) -> bool) -> Victim {
        let (capacity, window) = (self.capacity(), self.search_buffers(rules));
        let good_enough = if window == 0 { COUNT as i16 } else { 0 };
        let (mut best, mut best_rank, mut lowest_count) = (None, UNUSED, UNUSED);
        let mut searched = 0;
        while searched < capacity && best_rank > good_enough {
            let wanted = if searched < window {
                window - searched
            } else if (best.is_none() || window == 0) && self.search_credit > 0 {
                capacity - searched
            } else {
                break;
            };
            let first = self.classic_hand;
            let mut after = first + wanted.min(CHUNK_BUFFERS).min(capacity - first);
            let chunk = &self.states[first as usize..after as usize];
            let (chunk_rank, chunk_count) = chunk.iter().fold((UNUSED, UNUSED), |least, &state| {
                (least.0.min(rank(state)), least.1.min(rank(state & !DIRTY)))
            });
            lowest_count = lowest_count.min(chunk_count);
            if chunk_rank < best_rank {
                for (buffer, &state) in (first..).zip(chunk) {
                    if rank(state) < best_rank && allowed(buffer) {
                        (best, best_rank) = (Some(buffer), rank(state));
                        if best_rank <= good_enough {
                            after = buffer + 1;
                            break;
                        }
                    }
                }
            }
            if searched >= window {
                self.search_credit = self.search_credit.saturating_sub((after - first).into());
            }
            searched += after - first;
            self.classic_hand = after % capacity;
        }
        let Some(buffer) = best else { return Victim::None };
        self.dirty_skips += u64::from(window > 0 && lowest_count < best_rank);
        if self.states[buffer as usize] & DIRTY != 0 {
            // The next search starts here, or writing this buffer back would have been for nothing.
            self.classic_hand = buffer;
            return Victim::Dirty(buffer);
        }
        self.remove(buffer);
        Victim::Clean(buffer)
    }
}
