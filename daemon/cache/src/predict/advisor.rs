//! A live miss-ratio curve from miniature caches.
//!
//! A cache with one `n`th of the buffers, shown one `n`th of the blocks, misses about as often as
//! the full one (Waldspurger and others, "Cache Modeling and Optimization using Miniature
//! Simulations", 2017). There is one miniature for each size on the curve.
//!
//! A sample has no neighbours to read ahead, so each miniature is given what the real cache read
//! ahead. That leaves out what a smaller cache would have read ahead for its further misses, and a
//! share of those is forgiven instead.

use std::ops::Range;

use vdm_protocol::trace::{Advice, AdvicePoint};

use super::Model;
use crate::admission::LongStream;
use crate::replace::{Arrival, Placement, Rules};

/// Below the smallest FED. Each halving would double the cost of an access.
const CACHE_BUFFERS_MIN: u64 = 256;
const CACHE_BUFFERS_MAX: u64 = 1 << 34;
const MINIATURE_BUFFERS_MIN: u64 = 96;
const MINIATURE_BUFFERS_MAX: u64 = 2048;
/// Between those two limits, a miniature sees one block in this many.
const SCALE: u64 = 96;
/// Small caches see most blocks, and so cost most. One is dropped from the curve when the volume has
/// used this many times its size.
const OUTGROWN_FACTOR: u64 = 512;
/// A volume that has had this many accesses is there to stay. Those of its miniatures that see more
/// blocks than `SCALE` gives are then dropped sooner, and those under the least scale at once.
const SETTLED_ACCESSES: u64 = 1 << 22;
const SETTLED_OUTGROWN_FACTOR: u64 = 32;
const SETTLED_SCALE_MIN: f64 = 16.0;
/// Those that see more than `SCALE` gives are also dropped if the volume has used twice their size,
/// and its FEDs have this many times their size.
const DWARFED_FACTOR: u64 = 32;
const REVIEW_ACCESSES: u64 = 1 << 14;

struct Miniature {
    cache_buffers: u64,
    buffers: u32,
    /// It sees the blocks whose rank is at most this.
    rank_max: u64,
    model: Option<Box<Model>>,
    misses: u64,
    /// Those of them that were reads.
    read_misses: u64,
    /// How many of those reading ahead would have spared.
    spared: f64,
}

impl Miniature {
    fn new(cache_buffers: u64) -> Self {
        let buffers = (cache_buffers / SCALE).clamp(MINIATURE_BUFFERS_MIN, MINIATURE_BUFFERS_MAX);
        let rank_max = (u128::from(u64::MAX) * u128::from(buffers)) / u128::from(cache_buffers);
        let (buffers, rank_max) = (buffers as u32, rank_max as u64);
        Self {
            cache_buffers,
            buffers,
            rank_max,
            model: None,
            misses: 0,
            read_misses: 0,
            spared: 0.0,
        }
    }

    fn model(&mut self) -> &mut Model {
        self.model.get_or_insert_with(|| Box::new(Model::new(self.buffers)))
    }

    fn is_full(&self) -> bool {
        self.model.as_ref().is_some_and(|model| model.len() == self.buffers)
    }

    fn scale(&self) -> f64 {
        self.cache_buffers as f64 / f64::from(self.buffers)
    }
}

/// What the real cache made of the reads.
#[derive(Clone, Copy, Default)]
struct Reads {
    requests: u64,
    blocks: u64,
    /// Requests with a miss.
    waits: u64,
    misses: u64,
    /// Blocks that hit only because they were read ahead.
    spared: u64,
    /// The share of the latest read's misses that is forgiven.
    spared_share: f64,
}

pub struct Advisor {
    block_bytes: u32,
    accesses: u64,
    /// The size of the volume's real cache.
    fed_buffers: u64,
    /// The accesses before the last `reset`.
    uncounted: u64,
    reads: Reads,
    /// The first miniature's, kept here so that an access that none sees reads nothing else.
    rank_max: u64,
    /// In rising order of size, so each sees some of the blocks that the one before it sees.
    miniatures: Vec<Miniature>,
}

impl Advisor {
    pub fn new(block_bytes: u32) -> Self {
        let powers = CACHE_BUFFERS_MIN.ilog2()..CACHE_BUFFERS_MAX.ilog2();
        let sizes = powers.flat_map(|power| [1 << power, 3 << (power - 1)]);
        let miniatures = sizes.map(Miniature::new).collect();
        Self {
            block_bytes,
            accesses: 0,
            fed_buffers: 0,
            uncounted: 0,
            reads: Reads::default(),
            rank_max: u64::MAX,
            miniatures,
        }
    }

    /// Says how large the real cache is. Sizes far below that are not worth their cost.
    pub fn set_fed_bytes(&mut self, fed_bytes: u64) {
        self.fed_buffers = fed_bytes / u64::from(self.block_bytes);
    }

    /// Notes a read or write of one block.
    #[inline]
    pub fn access(&mut self, block: u64) {
        self.note(block, false, |model, _| model.access(block, false, Rules::default()).hit);
    }

    /// Notes one that went around the cache. It counts, as it does in the measured hit ratio.
    #[inline]
    pub fn bypass(&mut self, block: u64, write: bool) {
        self.note(block, !write, |model, _| go_around(model, block, write));
    }

    /// Notes a request that the policy does not exclude. Each size admits a long stream or not, by its room.
    #[inline]
    pub(crate) fn transfer(&mut self, blocks: Range<u64>, write: bool, stream: Option<LongStream>) {
        let block_bytes = f64::from(self.block_bytes);
        for block in blocks {
            self.note(block, !write, |model, scale| {
                let placement = match stream {
                    Some(stream) => stream.placement(model.room((scale * block_bytes) as u64)),
                    None => Some(Placement::Ordinary),
                };
                let Some(placement) = placement else { return go_around(model, block, write) };
                let is_hit = model.touch(block, false, Rules::default());
                if !is_hit {
                    model.admit(block, Arrival { placement, ..Rules::default().into() });
                }
                is_hit
            });
        }
    }

    /// Notes a block that the real cache read ahead.
    pub(crate) fn read_ahead(&mut self, block: u64) {
        let rank = rank(block);
        for miniature in self.miniatures.iter_mut().take_while(|each| rank <= each.rank_max) {
            let model = miniature.model();
            if !model.contains(block) {
                model.admit(block, Arrival { unused: true, ..Rules::default().into() });
            }
        }
    }

    /// Notes how many blocks of a read missed the real cache, and how many reading ahead spared. A
    /// `steady` one is part of a stream that is fetched ahead of its reader.
    #[inline]
    pub(crate) fn note_read(&mut self, blocks: u64, misses: u64, spared: u64, steady: bool) {
        let reads = &mut self.reads;
        reads.requests += 1;
        reads.blocks += blocks;
        reads.waits += u64::from(misses > 0);
        reads.misses += misses;
        reads.spared += spared;
        reads.spared_share = if steady && reads.spared > 0 {
            ratio(blocks - misses, blocks)
        } else if misses == 0 {
            // The whole share would be too much: it takes no account of what reading ahead evicts.
            ratio(reads.spared, reads.spared + reads.misses) / 2.0
        } else {
            0.0
        };
    }

    #[inline]
    fn note(&mut self, block: u64, read: bool, hits: impl Fn(&mut Model, f64) -> bool) {
        let rank = rank(block);
        if rank <= self.rank_max {
            self.sample(rank, read, hits);
        }
        self.accesses += 1;
        if self.accesses.is_multiple_of(REVIEW_ACCESSES) {
            self.drop_small_miniatures();
        }
    }

    /// Starts the counts again. The miniatures stay warm, as a real cache does.
    pub fn reset(&mut self) {
        self.uncounted = self.accesses;
        self.reads = Reads::default();
        for miniature in &mut self.miniatures {
            (miniature.misses, miniature.read_misses, miniature.spared) = (0, 0, 0.0);
        }
    }

    /// The curve ends at the first size that holds all that the volume has used.
    pub fn curve(&self) -> Advice {
        let accesses = self.accesses - self.uncounted;

        let Reads { requests, blocks, waits, misses, .. } = self.reads;
        let waits_per_miss =
            if misses > 0 { ratio(waits, misses) } else { ratio(requests, blocks) };
        let point = |miniature: &Miniature| {
            let unspared = |misses: u64| (misses as f64 - miniature.spared) * miniature.scale();
            let (misses, waits) =
                (unspared(miniature.misses), unspared(miniature.read_misses) * waits_per_miss);
            AdvicePoint {
                cache_bytes: miniature.cache_buffers * u64::from(self.block_bytes),
                // Dividing by the accesses that it saw would let one hot block, in or out of the
                // sample, swing the result. Such a block adds next to nothing to the misses.
                miss_ratio: (misses / accesses as f64).min(1.0),
                read_wait_ratio: (requests > 0).then(|| (waits / requests as f64).min(1.0)),
            }
        };
        let sizes = if accesses == 0 { 0 } else { self.full_miniatures() + 1 };
        let points = self.miniatures.iter().take(sizes).map(point).collect();
        Advice { block_bytes: self.block_bytes, accesses, points }
    }

    pub fn memory_bytes(&self) -> usize {
        let models = self.miniatures.iter().filter_map(|miniature| miniature.model.as_deref());
        size_of_val(&self.miniatures[..]) + models.map(Model::memory_bytes).sum::<usize>()
    }

    fn sample(&mut self, rank: u64, read: bool, hits: impl Fn(&mut Model, f64) -> bool) {
        for miniature in self.miniatures.iter_mut().take_while(|each| rank <= each.rank_max) {
            let scale = miniature.scale();
            if !hits(miniature.model(), scale) {
                miniature.misses += 1;
                if read {
                    miniature.read_misses += 1;
                    miniature.spared += self.reads.spared_share;
                }
            }
        }
    }

    fn full_miniatures(&self) -> usize {
        self.miniatures.iter().take_while(|miniature| miniature.is_full()).count()
    }

    #[cold]
    fn drop_small_miniatures(&mut self) {
        let largest_full = self.miniatures[..self.full_miniatures()].last();
        let used_buffers = largest_full.map_or(0, |miniature| miniature.cache_buffers);
        let settled = self.accesses >= SETTLED_ACCESSES;
        self.miniatures.retain(|miniature| {
            let is_outgrown = |factor| miniature.cache_buffers * factor <= used_buffers;
            let is_costly = miniature.scale() < SCALE as f64;
            if is_costly
                && is_outgrown(2)
                && miniature.cache_buffers * DWARFED_FACTOR <= self.fed_buffers
            {
                false
            } else if is_costly && settled {
                miniature.scale() >= SETTLED_SCALE_MIN && !is_outgrown(SETTLED_OUTGROWN_FACTOR)
            } else {
                !is_outgrown(OUTGROWN_FACTOR)
            }
        });
        self.rank_max = self.miniatures[0].rank_max;
    }
}

/// Multiples of the golden ratio take a nearly exact share of any run of blocks, where a hash that
/// looked random would add its own noise to every miniature.
#[inline]
fn rank(block: u64) -> u64 {
    block.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

fn ratio(part: u64, whole: u64) -> f64 {
    part as f64 / whole.max(1) as f64
}

/// Returns whether the block was there.
fn go_around(model: &mut Model, block: u64, write: bool) -> bool {
    if write { model.purge(block) } else { model.touch(block, false, Rules::default()) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_curve_is_within_three_points_of_full_sized_caches() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut advisor = Advisor::new(4096);
        assert_eq!(advisor.curve().points, []);
        let mut caches = [300, 1000, 5000, 14_000].map(|buffers| (Model::new(buffers), 0));
        for _ in 0..40_000 {
            let first = (rng.f64().powi(3) * 20_000.0) as u64;
            for block in first..first + rng.u64(1..6) {
                advisor.access(block);
                for (model, misses) in &mut caches {
                    *misses += u64::from(!model.access(block, false, Rules::default()).hit);
                }
            }
        }
        let advice = advisor.curve();
        for (model, misses) in caches {
            let advised = advice.miss_ratio_at(u64::from(model.capacity()) * 4096).unwrap();
            let measured = misses as f64 / advice.accesses as f64;
            assert!((advised - measured).abs() < 0.03, "{advised} against {measured}");
        }
    }

    #[test]
    fn what_the_real_cache_reads_ahead_hits_in_the_miniatures_and_takes_their_room() {
        let mut advisor = Advisor::new(4096);
        // Each round reads 2,000 hot blocks, and 2,000 new ones for which 8,000 were read ahead.
        for round in 1..=10 {
            for block in 0..2000 {
                advisor.transfer(block..block + 1, false, None);
                let new = 4 * (round * 2000 + block);
                for ahead in new..new + 4 {
                    advisor.read_ahead(ahead);
                }
                advisor.transfer(new..new + 1, false, None);
            }
        }
        let advice = advisor.curve();
        let miss_ratio = advice.miss_ratio_at(32_768 * 4096).unwrap();
        assert!((miss_ratio - 0.05).abs() < 0.01, "{miss_ratio}");
        assert!(advice.points.last().unwrap().cache_bytes > 80_000 * 4096);
    }

    #[test]
    fn a_stream_that_bypasses_counts_as_misses_and_evicts_nothing() {
        let mut advisor = Advisor::new(4096);
        for round in 1..=10 {
            for block in 0..1000 {
                advisor.access(block);
            }
            for block in 0..1000 {
                advisor.bypass(round * 1000 + block, false);
            }
        }
        let miss_ratio = advisor.curve().miss_ratio_at(1024 * 4096).unwrap();
        assert!((miss_ratio - 0.55).abs() < 0.01, "{miss_ratio}");
    }

    #[test]
    fn sizes_far_below_the_fed_leave_the_curve_unless_the_volume_uses_as_little() {
        let smallest_buffers = |used_buffers: u64| {
            let mut advisor = Advisor::new(4096);
            advisor.set_fed_bytes(1 << 30);
            for access in 0..100_000u64 {
                advisor.access(access % used_buffers);
            }
            advisor.curve().points[0].cache_bytes / 4096
        };
        assert_eq!([300, 50_000].map(smallest_buffers), [256, 12_288]);
    }

    #[test]
    fn a_huge_volume_takes_little_memory_and_few_accesses_are_sampled() {
        let mut rng = fastrand::Rng::with_seed(2);
        let mut advisor = Advisor::new(4096);
        for _ in 0..1_000_000 {
            advisor.access(rng.u64(..1 << 36));
        }
        let work_per_access: f64 = advisor.miniatures.iter().map(|each| 1.0 / each.scale()).sum();
        assert!(work_per_access < 0.25, "{work_per_access}");
        assert!(advisor.memory_bytes() < 3 << 20);
    }
}
