//! The simulated caches, and what they are fed.

pub mod engine;
mod last_use;
pub mod lru;
pub mod optimum;

use std::ops::Range;

use clap::ValueEnum;
use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum PolicyName {
    /// Least recently used
    Lru,
    /// The daemon's default
    Adaptive,
    /// The daemon's retention counts that never age
    Classic,
    /// The optimum, which knows the future
    Opt,
}

impl PolicyName {
    pub fn name(self) -> String {
        self.to_possible_value().expect("no policy is hidden").get_name().to_owned()
    }
}

/// What a request does to each of its blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Read,
    Write,
    /// Takes a buffer as a read does, but misses even if it had one.
    Reread,
    /// Hits if it can, and takes no buffer.
    ReadAround,
    /// Hits if it can, and frees the buffer.
    WriteAround,
    /// Frees the buffer, and is no access.
    Discard,
}

impl Action {
    pub fn is_read(self) -> bool {
        matches!(self, Self::Read | Self::Reread | Self::ReadAround)
    }
}

/// One request, in blocks. A key is `volume << 48 | block`.
#[derive(Clone, Debug)]
pub struct Step {
    pub keys: Range<u64>,
    pub action: Action,
    /// It comes after the warm-up.
    pub counted: bool,
}

/// What the daemon's policies ask of the BED for reads.
#[derive(Clone, Copy, Debug, Default)]
pub struct BedReads {
    /// Client reads with a miss.
    pub waits: u64,
    pub requests: u64,
    pub blocks: u64,
}

/// Blocks read and blocks written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    pub reads: u64,
    pub writes: u64,
}

impl Tally {
    #[inline]
    pub fn add(&mut self, action: Action, blocks: u64) {
        *if action.is_read() { &mut self.reads } else { &mut self.writes } += blocks;
    }

    pub fn total(self) -> u64 {
        self.reads + self.writes
    }

    pub fn minus(self, other: Self) -> Self {
        Self { reads: self.reads - other.reads, writes: self.writes - other.writes }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn random_steps(seed: u64, actions: &[Action], steps: usize, keys: u64) -> Vec<Step> {
        let mut rng = fastrand::Rng::with_seed(seed);
        let step = |index| {
            let (first, action) = (rng.u64(..keys), actions[rng.usize(..actions.len())]);
            Step { keys: first..first + rng.u64(1..4), action, counted: index > steps / 10 }
        };
        (0..steps).map(step).collect()
    }

    /// One size, the slow and obvious way. `victim` gets the cache, oldest first, and what is to come.
    fn plain_hits(
        steps: &[Step],
        buffers: usize,
        victim: impl Fn(&[u64], &[(u64, &Step)]) -> usize,
    ) -> Tally {
        let accesses: Vec<_> =
            steps.iter().flat_map(|step| step.keys.clone().map(move |key| (key, step))).collect();
        let (mut cache, mut hits) = (Vec::new(), Tally::default());
        for (index, &(key, step)) in accesses.iter().enumerate() {
            let hit = cache.contains(&key);
            let can_hit = matches!(
                step.action,
                Action::Read | Action::Write | Action::ReadAround | Action::WriteAround
            );
            hits.add(step.action, u64::from(hit && can_hit && step.counted));
            if step.action != Action::ReadAround {
                cache.retain(|&other| other != key);
            }
            if matches!(step.action, Action::Read | Action::Write | Action::Reread) {
                if cache.len() == buffers {
                    cache.remove(victim(&cache, &accesses[index + 1..]));
                }
                cache.push(key);
            }
        }
        hits
    }

    #[test]
    fn one_pass_of_lru_agrees_with_a_plain_one_at_every_size() {
        use Action::*;
        let actions = [Read, Read, Read, Write, Write, Reread, ReadAround, WriteAround, Discard];
        let steps = random_steps(1, &actions, 5000, 60);
        let mut stack = lru::Stack::default();
        for step in &steps {
            stack.apply(step).unwrap();
        }
        let curve = stack.into_curve();
        for buffers in 1..70 {
            assert_eq!(curve.hits(buffers), plain_hits(&steps, buffers as usize, |_, _| 0));
        }
    }

    #[test]
    fn the_optimum_agrees_with_looking_ahead() {
        use Action::*;
        let steps = random_steps(2, &[Read, Read, Read, Write, Reread, Discard], 1500, 30);
        let mut future = optimum::Future::default();
        for step in &steps {
            future.apply(step).unwrap();
        }
        let farthest = |cache: &[u64], ahead: &[(u64, &Step)]| {
            let next_hit = |key| match ahead.iter().position(|access| access.0 == key) {
                Some(wait) if matches!(ahead[wait].1.action, Read | Write) => wait,
                _ => usize::MAX,
            };
            (0..cache.len()).max_by_key(|&index| next_hit(cache[index])).unwrap()
        };
        for buffers in [1, 2, 5, 12, 25, 40] {
            assert_eq!(future.hits(buffers), plain_hits(&steps, buffers as usize, farthest));
        }
    }
}
