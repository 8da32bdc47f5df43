//! Spinning for a moment before sleeping, which saves the wake-up when the next event is near.

use std::cell::Cell;
use std::time::Duration;

use super::timers::now;
use crate::Moment;

/// Spins that may find nothing, in a row, before some are left out.
const MISSES_FREE: u32 = 2;
/// At worst one sleep in `1 << BACKOFF_LOG2_MAX` begins with a wasted spin.
const BACKOFF_LOG2_MAX: u32 = 6;

pub struct BusyPoll {
    limit: Cell<Duration>,
    misses: Cell<u32>,
    skips_left: Cell<u32>,
}

impl BusyPoll {
    pub fn new(limit: Duration) -> Self {
        Self { limit: Cell::new(limit), misses: Cell::new(0), skips_left: Cell::new(0) }
    }

    pub fn set_limit(&self, limit: Duration) {
        self.limit.set(limit);
    }

    /// Calls `found_work` until it says yes, or spinning is no longer worth it.
    pub fn spin(&self, deadline: Option<Moment>, mut found_work: impl FnMut() -> bool) -> bool {
        if self.limit.get().is_zero() {
            return false;
        }
        if let Some(left) = self.skips_left.get().checked_sub(1) {
            self.skips_left.set(left);
            return false;
        }
        // What the submission itself completes says nothing about whether spinning pays.
        if found_work() {
            return true;
        }
        let end = now() + self.limit.get();
        let end = deadline.map_or(end, |deadline| deadline.min(end));
        while now() < end {
            if found_work() {
                self.misses.set(0);
                return true;
            }
            std::hint::spin_loop();
        }
        let misses = (self.misses.get() + 1).min(MISSES_FREE + BACKOFF_LOG2_MAX);
        self.misses.set(misses);
        self.skips_left.set((1 << misses.saturating_sub(MISSES_FREE)) - 1);
        false
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn spins_in(sleeps: usize, limit: Duration) -> usize {
        let busy_poll = BusyPoll::new(limit);
        let spins = |_: &usize| {
            let mut asked = false;
            busy_poll.spin(None, || {
                asked = true;
                false
            });
            asked
        };
        (0..sleeps).filter(spins).count()
    }

    #[test]
    fn fruitless_spinning_becomes_rare_and_zero_turns_it_off() {
        assert!((10..30).contains(&spins_in(1000, Duration::from_micros(1))));
        assert_eq!(spins_in(1000, Duration::ZERO), 0);
    }
}
