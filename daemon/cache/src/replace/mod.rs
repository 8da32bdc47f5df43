//! Which buffer of a FED to reuse next. No I/O happens here, so `vdmsim` runs this very code.
//!
//! Under the adaptive rules, a buffer passes through three queues: *young*, where hits do not count
//! because they belong to the burst that brought it in; *probation*, which it leaves for good unless
//! it is hit; and *main*, which turns like a clock and lowers retention counts. The blocks of
//! a long stream wait apart, in `streamed`, and go before any of those.
//!
//! Invariants:
//! - A buffer in use is in exactly one of the three queues, `streamed`, `held` or `spared`.
//! - A would-be victim that is dirty waits in `held`, and one that is not allowed in `spared`, so
//!   that no search passes it again and again.
//! - The queues are linked one way only. A removed buffer stays in its queue, marked as gone, until
//!   it reaches the front; if it is reused before then, the new block inherits its place.

mod adaptive;
mod classic;
mod ghosts;
mod queue;
#[cfg(test)]
mod tests;

use ghosts::Ghosts;
pub use ghosts::scatter;
use queue::Queue;
use vdm_protocol::policy::{Policy, Replacement};

use crate::bitset::BitSet;

/// The settings of the volume on whose behalf a call is made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rules {
    pub replacement: Replacement,
    pub read_retention: u32,
    pub write_retention: u32,
    pub search_percentage: u32,
}

impl From<&Policy> for Rules {
    fn from(policy: &Policy) -> Self {
        Self {
            replacement: policy.replacement,
            read_retention: policy.read_retention,
            write_retention: policy.write_retention,
            search_percentage: policy.search_percentage,
        }
    }
}

impl Default for Rules {
    fn default() -> Self {
        Self::from(&Policy::default())
    }
}

/// Where a new block joins the order of eviction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Placement {
    /// On probation, unless it was evicted lately.
    #[default]
    Ordinary,
    /// It is part of a long stream, and is the first to go.
    Stream,
    /// It is part of a stream that has come back, and needs no probation.
    Returning,
}

/// The terms on which a block takes a buffer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Arrival {
    pub rules: Rules,
    pub placement: Placement,
    /// It was read ahead, and nobody has asked for it yet.
    pub unused: bool,
    /// It does without a buffer, rather than wait for a dirty one to be written back.
    pub optional: bool,
}

impl From<Rules> for Arrival {
    fn from(rules: Rules) -> Self {
        Self { rules, placement: Placement::Ordinary, unused: false, optional: false }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Victim {
    /// Already removed.
    Clean(u32),
    /// A flush stall: write this one back, mark it clean and ask again.
    Dirty(u32),
    /// No allowed buffer was found. When that keeps happening the search is cut short, and goes on
    /// from there at the next call.
    None,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Pool {
    Young = 1,
    Probation = 2,
    Main = 3,
}

/// A buffer's pool (0 if it has none), flags and retention count.
type State = u16;
const COUNT: State = 0x0fff;
const DIRTY: State = 0x1000;
const GONE: State = 0x2000;
const POOL_SHIFT: u32 = 14;

/// An epoch of probation's ghosts is a twentieth of the cache, so the last tenth evicted lies within
/// the current epoch and the two before it.
const RECENT_EPOCHS: u16 = 3;
/// The probation target is kept in quarters of a buffer.
const QUARTERS: u64 = 4;

pub const HEAT_MAX: u32 = 4;

/// What each search adds to `search_credit`.
const SEARCH_CREDIT_PER_CALL: u64 = 256;

pub struct Replacer {
    states: Vec<State>,
    links: Vec<u32>,
    queues: [Queue; 3],
    /// The buffers in each queue that are not gone.
    queued: [u32; 3],
    streamed: BitSet,
    streamed_hand: u32,
    /// Buffers that were read ahead and never hit. A member stays until its buffer is reused.
    unused: BitSet,
    held: BitSet,
    held_hand: u32,
    spared: BitSet,
    /// One hand that waits at a buffer until some caller may take it, and one that never waits.
    spared_hands: [u32; 2],
    /// How many buffers searches may still examine once they have run out of likely ones.
    search_credit: u64,
    probation_ghosts: Ghosts,
    main_ghosts: Ghosts,
    target_quarters: u64,
    has_evicted: bool,
    classic_hand: u32,
    dirty_skips: u64,
}

impl Replacer {
    /// For buffers numbered `0..capacity`, all free.
    pub fn new(capacity: u32) -> Self {
        Self {
            states: vec![0; capacity as usize],
            links: vec![0; capacity as usize],
            queues: Default::default(),
            queued: [0; 3],
            streamed: BitSet::new(capacity),
            streamed_hand: 0,
            unused: BitSet::new(capacity),
            held: BitSet::new(capacity),
            held_hand: 0,
            spared: BitSet::new(capacity),
            spared_hands: [0; 2],
            search_credit: u64::MAX,
            probation_ghosts: Ghosts::new(capacity - capacity / 10),
            main_ghosts: Ghosts::new(capacity / 10),
            target_quarters: u64::from(capacity) * QUARTERS / 10,
            has_evicted: false,
            classic_hand: 0,
            dirty_skips: 0,
        }
    }

    /// A miss on `key` took this free buffer. It starts clean.
    pub fn insert(&mut self, buffer: u32, key: u64, rules: Rules) {
        self.insert_as(buffer, key, rules.into());
    }

    /// [`Replacer::insert`] for a block that may be part of a stream, or read ahead.
    pub fn insert_as(&mut self, buffer: u32, key: u64, arrival: Arrival) {
        let Arrival { rules, placement, unused, .. } = arrival;
        if unused {
            self.unused.insert(buffer);
        } else if self.is_unused(buffer) {
            self.unused.remove(buffer);
        }
        if rules.replacement == Replacement::Classic {
            return self.admit(buffer, Pool::Main);
        }
        let proven = match placement {
            Placement::Stream if self.states[buffer as usize] == 0 => {
                self.states[buffer as usize] = (Pool::Probation as State) << POOL_SHIFT;
                self.streamed.insert(buffer);
                return;
            }
            Placement::Stream => false,
            Placement::Returning => true,
            Placement::Ordinary => !unused && (!self.has_evicted || self.learn_from_miss(key)),
        };
        self.admit(buffer, if proven { Pool::Main } else { Pool::Young });
        let young_max = (self.capacity() / 20).min(self.target() / 2);
        while self.queued(Pool::Young) > young_max {
            let grown = self.pop(Pool::Young).expect("the queue is not empty");
            self.push_back(grown, Pool::Probation);
        }
    }

    /// Recovery found this buffer in use. It starts clean, in the main pool.
    #[inline]
    pub fn restore(&mut self, buffer: u32) {
        self.push_back(buffer, Pool::Main);
    }

    /// Whether the buffer was read ahead and has had no hit. It is still known of a fresh victim.
    #[inline]
    pub fn is_unused(&self, buffer: u32) -> bool {
        !self.unused.is_empty() && self.unused.contains(buffer)
    }

    /// Whether the key was in use, and was evicted not long ago. The classic rules do not remember.
    pub fn was_evicted(&self, key: u64) -> bool {
        self.probation_ghosts.contains(key) || self.main_ghosts.contains(key)
    }

    #[inline]
    pub fn hit(&mut self, buffer: u32, write: bool, rules: Rules) {
        // The first hit stands for the miss that reading ahead saved.
        if self.is_unused(buffer) {
            self.unused.remove(buffer);
            return;
        }
        let state = &mut self.states[buffer as usize];
        let count_max = match rules.replacement {
            Replacement::Adaptive if *state >> POOL_SHIFT == Pool::Young as State => return,
            Replacement::Adaptive => {
                rules.read_retention.max(rules.write_retention).saturating_mul(3)
            }
            Replacement::Classic => u32::MAX,
        };
        let gain = if write { rules.write_retention } else { rules.read_retention };
        let count = u32::from(*state & COUNT).saturating_add(gain).min(count_max).min(COUNT.into());
        *state = *state & !COUNT | count as State;
    }

    /// Starts fetching what a hit on the buffer changes into the processor's cache.
    #[inline]
    pub(crate) fn anticipate(&self, buffer: u32) {
        vdm_io::prefetch(&self.states[buffer as usize]);
    }

    #[inline]
    pub fn set_dirty(&mut self, buffer: u32, dirty: bool) {
        let state = &mut self.states[buffer as usize];
        *state = if dirty { *state | DIRTY } else { *state & !DIRTY };
        if !dirty && self.held.remove(buffer) {
            // It takes up its turn again, so that having been dirty changes as little as possible.
            let pool = if self.pool(buffer) == Pool::Main { Pool::Main } else { Pool::Probation };
            self.push_front(buffer, pool);
        }
    }

    /// 0 for a buffer on probation with no hit, and otherwise one more than its count, up to [`HEAT_MAX`].
    pub fn heat(&self, buffer: u32) -> u32 {
        let count = u32::from(self.states[buffer as usize] & COUNT);
        if count == 0 && self.pool(buffer) != Pool::Main { 0 } else { (1 + count).min(HEAT_MAX) }
    }

    /// The buffer was purged, not evicted, and is free.
    pub fn remove(&mut self, buffer: u32) {
        let state = self.states[buffer as usize];
        if self.held.remove(buffer) || self.spared.remove(buffer) || self.streamed.remove(buffer) {
            self.states[buffer as usize] = 0;
        } else if state >> POOL_SHIFT != 0 && state & GONE == 0 {
            self.queued[self.pool(buffer) as usize - 1] -= 1;
            self.states[buffer as usize] = state | GONE;
        }
    }

    /// Chooses a buffer to reuse, among those that are `allowed`. The FED need not be full.
    pub fn evict(
        &mut self,
        rules: Rules,
        key_of: impl Fn(u32) -> u64,
        allowed: impl Fn(u32) -> bool,
    ) -> Victim {
        self.has_evicted = true;
        self.search_credit =
            self.search_credit.min(4 * u64::from(self.capacity())) + SEARCH_CREDIT_PER_CALL;
        match rules.replacement {
            Replacement::Adaptive => self.search_adaptive(rules, key_of, allowed),
            Replacement::Classic => self.search_classic(rules, allowed),
        }
    }

    /// How often, since the last call, a would-be victim was passed over for being dirty.
    pub fn take_dirty_skips(&mut self) -> u64 {
        std::mem::take(&mut self.dirty_skips)
    }

    /// The dirty buffers that would have been evicted by now: the best ones to write back first.
    pub fn overdue(&self) -> &BitSet {
        &self.held
    }

    pub fn memory_bytes(&self) -> usize {
        let bit_sets = 4 * (self.states.len() / 8 + self.states.len() / 512);
        size_of_val(&self.states[..])
            + size_of_val(&self.links[..])
            + bit_sets
            + self.probation_ghosts.memory_bytes()
            + self.main_ghosts.memory_bytes()
    }

    /// Grows whichever pool would have saved this miss by being a little larger. Returns whether
    /// the key has come back after failing probation.
    fn learn_from_miss(&mut self, key: u64) -> bool {
        let quarters = u64::from(self.capacity()) * QUARTERS;
        let age = self.probation_ghosts.take(key);
        if age.is_some_and(|age| age < RECENT_EPOCHS) {
            self.target_quarters = (self.target_quarters + 1).min(quarters * 9 / 10);
        } else if age.is_none() && self.main_ghosts.take(key).is_some() {
            self.target_quarters = self.target_quarters.saturating_sub(1).max(quarters / 100);
        }
        age.is_some()
    }

    fn admit(&mut self, buffer: u32, pool: Pool) {
        let state = self.states[buffer as usize];
        if state & GONE != 0 {
            self.states[buffer as usize] = state & !(GONE | DIRTY | COUNT);
            self.queued[self.pool(buffer) as usize - 1] += 1;
        } else {
            assert_eq!(state >> POOL_SHIFT, 0, "buffer {buffer} is in use");
            self.states[buffer as usize] = 0;
            self.push_back(buffer, pool);
        }
    }

    fn capacity(&self) -> u32 {
        self.states.len() as u32
    }

    fn search_buffers(&self, rules: Rules) -> u32 {
        (u64::from(self.capacity()) * u64::from(rules.search_percentage.min(100))).div_ceil(100)
            as u32
    }

    fn target(&self) -> u32 {
        (self.target_quarters / QUARTERS) as u32
    }

    fn queued(&self, pool: Pool) -> u32 {
        self.queued[pool as usize - 1]
    }

    fn on_probation(&self) -> u32 {
        self.queued(Pool::Young) + self.queued(Pool::Probation)
    }

    fn pool(&self, buffer: u32) -> Pool {
        match self.states[buffer as usize] >> POOL_SHIFT {
            1 => Pool::Young,
            2 => Pool::Probation,
            _ => Pool::Main,
        }
    }

    #[inline]
    fn enter(&mut self, buffer: u32, pool: Pool) {
        let state = &mut self.states[buffer as usize];
        *state = *state & (DIRTY | COUNT) | (pool as State) << POOL_SHIFT;
        self.queued[pool as usize - 1] += 1;
    }

    #[inline]
    fn push_back(&mut self, buffer: u32, pool: Pool) {
        self.enter(buffer, pool);
        self.queues[pool as usize - 1].push_back(&mut self.links, buffer);
    }

    fn push_front(&mut self, buffer: u32, pool: Pool) {
        self.enter(buffer, pool);
        self.queues[pool as usize - 1].push_front(&mut self.links, buffer);
    }

    fn pop(&mut self, pool: Pool) -> Option<u32> {
        let index = pool as usize - 1;
        debug_assert!(self.queued[index] <= self.queues[index].len());
        self.queued[index] = self.queued[index].checked_sub(1)?;
        loop {
            let buffer = self.queues[index].pop_front(&self.links).expect("one is not gone");
            if self.states[buffer as usize] & GONE == 0 {
                return Some(buffer);
            }
            self.states[buffer as usize] = 0;
        }
    }
}
