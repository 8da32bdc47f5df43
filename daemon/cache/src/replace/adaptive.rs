//! The adaptive search for a victim.

use super::{COUNT, DIRTY, Pool, Replacer, Rules, SEARCH_CREDIT_PER_CALL, State, Victim};
use crate::bitset::BitSet;

/// While more than this fraction of the cache was read ahead and is unused, those buffers go first.
/// It is more than one stream may have fetched ahead of its reader.
const UNUSED_FRACTION: u32 = 7;
/// The most buffers that a search passes over for that reason: the unused ones may not be allowed.
const REPRIEVES_MAX: u32 = 256;

impl Replacer {
    pub(super) fn search_adaptive(
        &mut self,
        rules: Rules,
        key_of: impl Fn(u32) -> u64,
        allowed: impl Fn(u32) -> bool,
    ) -> Victim {
        if let Some(buffer) = self.search_streamed(rules, &allowed) {
            self.states[buffer as usize] = 0;
            return Victim::Clean(buffer);
        }
        let victim = self
            .revisit_spared(rules, &allowed)
            .map(Victim::Clean)
            .or_else(|| self.search_queues(rules, &allowed))
            .unwrap_or_else(|| self.search_set_aside(rules, &allowed));
        if let Victim::Clean(buffer) = victim {
            match self.pool(buffer) {
                _ if self.is_unused(buffer) => (),
                Pool::Main => self.main_ghosts.add(key_of(buffer)),
                Pool::Young | Pool::Probation => self.probation_ghosts.add(key_of(buffer)),
            }
            self.states[buffer as usize] = 0;
        }
        victim
    }

    /// Free buffers are taken in rising order, so the hand meets a stream's oldest blocks first.
    fn search_streamed(&mut self, rules: Rules, allowed: impl Fn(u32) -> bool) -> Option<u32> {
        while !self.streamed.is_empty() {
            let buffer = next_around(&self.streamed, self.streamed_hand)?;
            self.streamed_hand = buffer + 1;
            self.streamed.remove(buffer);
            if self.count(buffer) > 0 {
                self.keep(buffer, rules);
            } else if !allowed(buffer) {
                self.spared.insert(buffer);
            } else if self.is_dirty(buffer) {
                self.hold(buffer);
            } else {
                return Some(buffer);
            }
        }
        None
    }

    /// A spared buffer has had its turn, so it comes before the queues once it is allowed.
    fn revisit_spared(&mut self, rules: Rules, allowed: impl Fn(u32) -> bool) -> Option<u32> {
        for _ in 0..self.spared.len().min(4) {
            let mut buffer = next_around(&self.spared, self.spared_hands[0])?;
            let mut hand = 0;
            if !allowed(buffer) {
                (hand, buffer) = (1, next_around(&self.spared, self.spared_hands[1])?);
            }
            self.spared_hands[hand] = buffer + 1;
            if hand == 0 || allowed(buffer) {
                self.spared.remove(buffer);
                if self.count(buffer) > 0 {
                    self.keep(buffer, rules);
                } else if self.is_dirty(buffer) {
                    self.hold(buffer);
                } else {
                    return Some(buffer);
                }
            }
        }
        None
    }

    fn search_queues(&mut self, rules: Rules, allowed: impl Fn(u32) -> bool) -> Option<Victim> {
        let mut budget = self.search_buffers(rules);
        // The lowest clean buffer stays out of the queue until a lower one turns up.
        let mut lowest_clean: Option<u32> = None;
        let mut lowest_dirty: Option<u32> = None;
        let is_littered = self.unused.len() > self.capacity() / UNUSED_FRACTION;
        let mut reprieves = if is_littered { REPRIEVES_MAX } else { 0 };
        while let Some(buffer) = self.next_candidate() {
            if !allowed(buffer) {
                self.spared.insert(buffer);
                continue;
            }
            let (count, in_main) = (self.count(buffer), self.pool(buffer) == Pool::Main);
            if count > 0 && !in_main {
                self.keep(buffer, rules);
                continue;
            }
            if reprieves > 0 && self.pool(buffer) == Pool::Probation && !self.is_unused(buffer) {
                reprieves -= 1;
                self.push_back(buffer, Pool::Probation);
                continue;
            }
            let is_lower = |than: Option<u32>| than.is_none_or(|other| count < self.count(other));
            if self.is_dirty(buffer) {
                if is_lower(lowest_dirty) {
                    lowest_dirty = Some(buffer);
                }
                // At 0% the search ends only at a clean buffer, so it must not meet this one again.
                if count == 0 || rules.search_percentage == 0 {
                    self.hold(buffer);
                } else {
                    self.keep(buffer, rules);
                }
            } else if is_lower(lowest_clean) {
                if let Some(beaten) = lowest_clean.replace(buffer) {
                    self.keep(beaten, rules);
                }
                if count == 0 || rules.search_percentage == 0 {
                    break;
                }
            } else {
                self.keep(buffer, rules);
            }
            if in_main && rules.search_percentage > 0 {
                budget -= 1;
                if budget == 0 {
                    break;
                }
            }
        }
        lowest_clean.map(Victim::Clean).or(lowest_dirty.map(Victim::Dirty))
    }

    fn next_candidate(&mut self) -> Option<u32> {
        // Buffers that are set aside shrink both pools alike. Were they all charged to probation,
        // a burst of writes would leave new blocks no time in which to be hit.
        let in_play = u64::from(self.capacity() - self.held.len() - self.spared.len());
        let probation_is_full = u64::from(self.on_probation()) * u64::from(self.capacity())
            >= u64::from(self.target()) * in_play;
        let order = if probation_is_full {
            [Pool::Probation, Pool::Young, Pool::Main]
        } else {
            [Pool::Main, Pool::Probation, Pool::Young]
        };
        order.into_iter().find_map(|pool| self.pop(pool))
    }

    /// The last resort, when the queues are empty.
    fn search_set_aside(&mut self, rules: Rules, allowed: impl Fn(u32) -> bool) -> Victim {
        let mut dirty = None;
        let spared = next_allowed(
            &self.spared,
            &mut self.spared_hands[1],
            &mut self.search_credit,
            &allowed,
        );
        if let Some(buffer) = spared {
            self.spared.remove(buffer);
            if !self.is_dirty(buffer) {
                return Victim::Clean(buffer);
            }
            self.lower(buffer, rules);
            self.hold(buffer);
            dirty = Some(buffer);
        }
        self.search_credit += SEARCH_CREDIT_PER_CALL;
        // The hand moves on, so that requests that stall together write back different buffers.
        dirty
            .or_else(|| {
                next_allowed(&self.held, &mut self.held_hand, &mut self.search_credit, &allowed)
            })
            .map_or(Victim::None, Victim::Dirty)
    }

    /// Gives a buffer that has been hit another turn.
    fn keep(&mut self, buffer: u32, rules: Rules) {
        if self.pool(buffer) == Pool::Main {
            self.lower(buffer, rules);
        } else {
            self.states[buffer as usize] &= !COUNT;
        }
        self.push_back(buffer, Pool::Main);
    }

    fn lower(&mut self, buffer: u32, rules: Rules) {
        // In steps of one, a retention of 1000 would cost a thousand turns for each hit.
        let step = rules.read_retention.max(rules.write_retention).div_ceil(16).max(1);
        self.states[buffer as usize] -= step.min(self.count(buffer).into()) as State;
    }

    fn hold(&mut self, buffer: u32) {
        self.held.insert(buffer);
        self.dirty_skips += 1;
    }

    fn count(&self, buffer: u32) -> State {
        self.states[buffer as usize] & COUNT
    }

    fn is_dirty(&self, buffer: u32) -> bool {
        self.states[buffer as usize] & DIRTY != 0
    }
}

fn next_around(set: &BitSet, from: u32) -> Option<u32> {
    set.next_from(from).or_else(|| set.next_from(0))
}

fn next_allowed(
    set: &BitSet,
    hand: &mut u32,
    credit: &mut u64,
    allowed: impl Fn(u32) -> bool,
) -> Option<u32> {
    for _ in 0..u64::from(set.len()).min(*credit) {
        let buffer = next_around(set, *hand)?;
        *hand = buffer + 1;
        *credit -= 1;
        if allowed(buffer) {
            return Some(buffer);
        }
    }
    None
}
