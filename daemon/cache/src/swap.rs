//! Which volumes take part in caching: run types, and swapping out a volume that thrashes a FED.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use vdm_protocol::policy::RunType;

/// Each level can only lower the one beneath it, from real to stat to none. A volume with several
/// FEDs gets the lowest of theirs.
pub fn effective_runtype(
    daemon: RunType,
    feds: impl IntoIterator<Item = RunType>,
    volume: RunType,
) -> RunType {
    feds.into_iter().chain([volume]).fold(daemon, |lowest, next| match (lowest, next) {
        (RunType::None, _) | (_, RunType::Real) => lowest,
        _ => next,
    })
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct SwapSettings {
    /// Off, no volume is swapped whatever its own setting.
    pub enabled: bool,
    /// The buffers that a FED's volumes read or write between one review and the next.
    pub interval: u64,
    /// Below this, a FED has room for a volume to come back.
    pub low_drops_per_minute: u64,
    /// Above this, a FED is thrashing.
    pub high_drops_per_minute: u64,
    /// A volume comes back only while at least this share of its accesses are reads.
    pub read_ratio_percentage: u32,
    /// A volume with this many hits for each 100 drops earns its place, however busy the FED.
    pub desirability_min: u64,
}

impl Default for SwapSettings {
    fn default() -> Self {
        Self {
            enabled: true,
            interval: 20_000,
            // 100 and 150 a second, which is about what one hard disk can fetch at random.
            low_drops_per_minute: 6000,
            high_drops_per_minute: 9000,
            read_ratio_percentage: 75,
            desirability_min: 100,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadSwapSettings {
    #[error("swap interval is {0}; give 100 or more")]
    Interval(u64),
    #[error("swap low_drops_per_minute is {low}; give at most high_drops_per_minute, {high}")]
    DropRates { low: u64, high: u64 },
    #[error("swap read_ratio_percentage is {0}; give 0 to 100")]
    ReadRatio(u32),
}

impl SwapSettings {
    pub fn check(&self) -> Result<(), BadSwapSettings> {
        let (low, high) = (self.low_drops_per_minute, self.high_drops_per_minute);
        if self.interval < 100 {
            Err(BadSwapSettings::Interval(self.interval))
        } else if low > high {
            Err(BadSwapSettings::DropRates { low, high })
        } else if self.read_ratio_percentage > 100 {
            Err(BadSwapSettings::ReadRatio(self.read_ratio_percentage))
        } else {
            Ok(())
        }
    }
}

/// What one of a FED's volumes did since the last review, counted in buffers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Activity {
    /// Any number that stays with the volume.
    pub volume: u32,
    /// Hits, misses, and accesses while swapped out.
    pub reads: u64,
    pub writes: u64,
    pub hits: u64,
    /// Its buffers that were evicted.
    pub drops: u64,
    /// The buffers that it holds now.
    pub buffers: u64,
    /// Its policy allows swapping, its run type is real, and it is not dual logged.
    pub may_swap: bool,
    pub swapped_out: bool,
}

impl Activity {
    /// Hits for each 100 drops.
    pub fn desirability(&self) -> u64 {
        self.hits.saturating_mul(100) / (self.drops + 1)
    }

    fn accesses(&self) -> u64 {
        self.reads + self.writes
    }

    fn read_percentage(&self) -> u64 {
        (self.reads * 100).checked_div(self.accesses()).unwrap_or(0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Swap {
    Out(u32),
    In(u32),
}

/// Taking a thrashing volume out calms the FED, which is the very sign to bring it back. So it rests
/// first, for twice as many reviews each time that it comes back only to thrash again.
const REST_REVIEWS_MIN: u64 = 8;
const REST_REVIEWS_MAX: u64 = 512;

struct Rest {
    reviews: u64,
    until_review: u64,
}

/// One for each FED.
#[derive(Default)]
pub struct Swapper {
    reviews: u64,
    rests: BTreeMap<u32, Rest>,
}

impl Swapper {
    /// Call it each time the FED's volumes have made `settings.interval` accesses. It moves one
    /// volume at most, so that the next review sees what that did.
    pub fn review(
        &mut self,
        settings: &SwapSettings,
        elapsed_nanoseconds: u64,
        volumes: &[Activity],
    ) -> Option<Swap> {
        self.reviews += 1;
        self.rests.retain(|&id, _| volumes.iter().any(|each| each.volume == id));
        let (out, cached) = volumes.iter().partition::<Vec<&Activity>, _>(|each| each.swapped_out);
        let has_no_reason =
            |each: &&&Activity| !settings.enabled || !each.may_swap || cached.is_empty();
        if let Some(released) = out.iter().find(has_no_reason) {
            return Some(Swap::In(released.volume));
        }
        let drops: u64 = volumes.iter().map(|each| each.drops).sum();
        let rate = u128::from(drops) * 60_000_000_000 / u128::from(elapsed_nanoseconds.max(1));
        if settings.enabled && rate > settings.high_drops_per_minute.into() {
            self.choose_out(settings, &cached).map(Swap::Out)
        } else if rate < settings.low_drops_per_minute.into() {
            self.choose_in(settings, &out).map(Swap::In)
        } else {
            None
        }
    }

    fn choose_out(&mut self, settings: &SwapSettings, cached: &[&Activity]) -> Option<u32> {
        // A volume that brings in little is being pushed out, however poor its desirability. Taking
        // it out as well would give the others nothing.
        let misses = |each: &Activity| each.accesses().saturating_sub(each.hits);
        let all_misses: u64 = cached.iter().map(|each| misses(each)).sum();
        let worst = cached
            .iter()
            .filter(|each| each.may_swap && each.drops > 0)
            .filter(|each| misses(each) * 4 * cached.len() as u64 >= all_misses)
            .min_by_key(|each| (each.desirability(), u64::MAX - each.buffers))?;
        let someone_gains = cached.iter().any(|other| {
            other.volume != worst.volume
                && misses(other) > 0
                && other.desirability() >= worst.desirability()
        });
        if !someone_gains || worst.desirability() >= settings.desirability_min {
            return None;
        }
        let reviews = match self.rests.get(&worst.volume) {
            Some(last) if self.reviews < last.until_review + REST_REVIEWS_MAX => last.reviews * 2,
            _ => REST_REVIEWS_MIN,
        }
        .min(REST_REVIEWS_MAX);
        self.rests.insert(worst.volume, Rest { reviews, until_review: self.reviews + reviews });
        Some(worst.volume)
    }

    fn choose_in(&self, settings: &SwapSettings, out: &[&Activity]) -> Option<u32> {
        let is_rested =
            |id| self.rests.get(&id).is_none_or(|rest| self.reviews >= rest.until_review);
        out.iter()
            .filter(|each| is_rested(each.volume))
            .filter(|each| each.read_percentage() >= settings.read_ratio_percentage.into())
            .max_by_key(|each| each.read_percentage())
            .map(|each| each.volume)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::predict::Model;
    use crate::replace::Rules;

    const MINUTE: u64 = 60_000_000_000;

    #[test]
    fn the_lowest_run_type_wins() {
        let rising = [RunType::None, RunType::Stat, RunType::Real];
        for case in 0..27 {
            let (daemon, fed, volume) = (case % 3, case / 3 % 3, case / 9);
            let got = effective_runtype(rising[daemon], [rising[fed]], rising[volume]);
            assert_eq!(got, rising[daemon.min(fed).min(volume)]);
        }
    }

    fn volume(volume: u32, reads: u64, writes: u64, hits: u64, drops: u64) -> Activity {
        Activity { volume, reads, writes, hits, drops, may_swap: true, ..Activity::default() }
    }

    fn review(volumes: &[Activity]) -> Option<Swap> {
        Swapper::default().review(&SwapSettings::default(), MINUTE, volumes)
    }

    #[test]
    fn the_least_desirable_goes_out_only_when_the_fed_thrashes_and_another_gains() {
        let (good, bad) = (volume(1, 9000, 0, 6000, 3000), volume(2, 11_000, 0, 100, 10_000));
        assert_eq!(review(&[good, bad]), Some(Swap::Out(2)));
        assert_eq!(review(&[good, Activity { drops: 5000, ..bad }]), None);
        assert_eq!(review(&[good, Activity { may_swap: false, ..bad }]), None);
        assert_eq!(review(&[good, Activity { hits: 10_001, reads: 20_000, ..bad }]), None);
        assert_eq!(review(&[volume(1, 0, 0, 0, 3000), bad]), None);
        assert_eq!(review(&[bad]), None);
    }

    #[test]
    fn the_best_reader_comes_back_when_the_fed_is_calm() {
        let out =
            |id, reads| Activity { swapped_out: true, ..volume(id, reads, 100 - reads, 0, 0) };
        let cached = |drops| volume(1, 9000, 0, 2000, drops);
        assert_eq!(review(&[cached(100), out(2, 80), out(3, 90)]), Some(Swap::In(3)));
        assert_eq!(review(&[cached(7000), out(2, 80)]), None);
        assert_eq!(review(&[cached(100), out(2, 70)]), None);
        let no_longer = Activity { may_swap: false, ..out(2, 0) };
        assert_eq!(review(&[cached(7000), no_longer]), Some(Swap::In(2)));
    }

    /// A database that fits the FED, beside a volume that reads at random over 30 times its size,
    /// four times as fast. Returns the hit ratios of the database and of both together.
    fn share_a_fed(settings: &SwapSettings) -> (f64, f64) {
        let (mut model, mut swapper) = (Model::new(1000), Swapper::default());
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut hits, mut swapped_out) = ([0; 2], [false; 2]);
        for _ in 0..100 {
            let mut volumes = [0, 1].map(|id| Activity {
                swapped_out: swapped_out[id as usize],
                ..volume(id, 0, 0, 0, 0)
            });
            for turn in 0..settings.interval {
                let id = usize::from(turn % 5 > 0);
                volumes[id].reads += 1;
                if !swapped_out[id] {
                    let key = (id as u64) << 48 | rng.u64(..[950, 30_000][id]);
                    let access = model.access(key, false, Rules::default());
                    volumes[id].hits += u64::from(access.hit);
                    if let Some(key) = access.evicted {
                        volumes[(key >> 48) as usize].drops += 1;
                    }
                }
            }
            hits = [0, 1].map(|id| hits[id] + volumes[id].hits);
            match swapper.review(settings, MINUTE / 60, &volumes) {
                Some(Swap::Out(id)) => swapped_out[id as usize] = true,
                Some(Swap::In(id)) => swapped_out[id as usize] = false,
                None => {}
            }
        }
        let accesses = (100 * settings.interval) as f64;
        (hits[0] as f64 * 5.0 / accesses, (hits[0] + hits[1]) as f64 / accesses)
    }

    #[test]
    fn swapping_out_a_thrashing_volume_raises_the_hit_ratio() {
        let settings = SwapSettings { interval: 2000, ..SwapSettings::default() };
        let without = share_a_fed(&SwapSettings { enabled: false, ..settings.clone() });
        let with = share_a_fed(&settings);
        println!("hit ratios (database, both): {without:.3?} without swapping, {with:.3?} with");
        assert!(with.0 > 0.9 && without.0 < 0.8 && with.1 > without.1);
    }
}
