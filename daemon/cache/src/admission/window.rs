//! The learned window: how far a read that misses is lengthened.
//!
//! The blocks beside a read lie in rings, at distances of 1-2, 3-4, 5-8 and so on. A probe notes a
//! block that could have been fetched, and wins if a read soon wants it. The read grows by each ring
//! whose probes have won often enough. Probes cost no I/O, so learning goes on while nothing is fetched.

use std::ops::Range;

use crate::replace::scatter;

const PROBES: usize = 1024;
const RINGS: usize = 8;
/// Three lengths of stream, and whether there are cached blocks before and after the read.
const CONTEXTS: usize = 12;
const TRIES_MAX: u32 = 256;
/// Tries that every ring is taken to have lost already.
const PRIOR_TRIES: u32 = 4;
/// What a probe scores when a short read wants it.
const WIN: u32 = 16;
/// A block of a longer read than this saves only part of a trip, and scores less.
const SHORT_READ_BYTES: u64 = 64 << 10;
const NEEDED_PERCENTAGE: u32 = 15;
/// The BED may be asked for this many tenths of a block for each that reads want of it. Beyond that
/// a ring needs better odds: a point more for each step of debt.
const ALLOWED_TENTHS: i64 = 17;
const DEBT_STEP_TENTHS: i64 = 2560;
/// Neither debt nor credit goes beyond this.
const DEBT_STEPS_MAX: i64 = 32;
/// The most blocks of traffic that a probe lasts for.
const HORIZON_BLOCKS: u64 = 1024;
const COMPANY_BLOCKS: u64 = 16;
const LONG_RUN_BYTES: u64 = 128 << 10;
const BEHIND_SHARE: u64 = 8;

#[derive(Clone, Copy, Default)]
struct Odds {
    tries: u32,
    score: u32,
}

#[derive(Clone, Copy, Default)]
struct Probe {
    block: u64,
    until: u64,
    /// A place in `odds`.
    ring: usize,
}

/// What the window needs to know of a read that missed, in blocks.
pub struct Miss<'a> {
    pub blocks: Range<u64>,
    /// The first that missed, to the last.
    pub missing: Range<u64>,
    /// The length of the stream before it.
    pub run_bytes: u64,
    /// The most to add after it.
    pub reach: u64,
    /// The part of the cache that what is read ahead may take.
    pub share_blocks: u64,
    pub volume_blocks: u64,
    pub is_cached: &'a dyn Fn(u64) -> bool,
}

impl Miss<'_> {
    /// The block so far beyond one end of the read, if the volume has it.
    fn beside(&self, forward: bool, distance: u64) -> Option<u64> {
        if forward {
            Some(self.blocks.end - 1 + distance).filter(|&block| block < self.volume_blocks)
        } else {
            self.blocks.start.checked_sub(distance)
        }
    }

    fn context(&self) -> usize {
        let has_company = |forward| {
            let near = (1..=COMPANY_BLOCKS).filter_map(|distance| self.beside(forward, distance));
            near.filter(|&block| (self.is_cached)(block)).nth(1).is_some()
        };
        let run = usize::from(self.run_bytes > 0) + usize::from(self.run_bytes >= LONG_RUN_BYTES);
        4 * run + 2 * usize::from(has_company(false)) + usize::from(has_company(true))
    }
}

/// Its tables are made at the first miss.
#[derive(Default)]
pub struct Window {
    odds: Vec<Odds>,
    probes: Vec<Probe>,
    /// Counts blocks that were asked for or read ahead.
    clock: u64,
    draws: u64,
    /// Tenths of a block fetched beyond what is allowed.
    debt: i64,
}

impl Window {
    #[inline]
    pub fn note_traffic(&mut self, blocks: u64) {
        self.clock += blocks;
    }

    /// The BED is asked for so many blocks, wanted or not.
    pub fn note_fetched(&mut self, blocks: u64) {
        self.add_debt(10 * blocks as i64);
    }

    fn add_debt(&mut self, tenths: i64) {
        let limit = DEBT_STEPS_MAX * DEBT_STEP_TENTHS;
        self.debt = (self.debt + tenths).clamp(-limit, limit);
    }

    /// A read of `read_bytes` wants a block that would be absent but for reading ahead.
    pub fn note_wanted(&mut self, block: u64, read_bytes: u64) {
        self.add_debt(-ALLOWED_TENTHS);
        if let Some(probe) = self.probes.get_mut(scatter(block) as usize % PROBES)
            && probe.block == block
            && probe.until > self.clock
        {
            probe.until = 0;
            let score = u64::from(WIN) * SHORT_READ_BYTES / read_bytes.max(SHORT_READ_BYTES);
            self.odds[probe.ring].score += score as u32;
        }
    }

    /// The blocks to read from the BED in place of the missing ones.
    pub fn lengthen(&mut self, miss: &Miss) -> Range<u64> {
        if self.probes.is_empty() {
            self.probes = vec![Probe::default(); PROBES];
            self.odds = vec![Odds::default(); CONTEXTS * 2 * RINGS];
        }
        let (rings, mut blocks) = (miss.context() * 2 * RINGS, miss.missing.clone());
        if blocks.end == miss.blocks.end {
            blocks.end += self.walk(miss, true, rings);
        }
        if blocks.start == miss.blocks.start {
            blocks.start -= self.walk(miss, false, rings + RINGS);
        }
        self.note_fetched(blocks.end - blocks.start);
        blocks
    }

    /// Goes outward up to a cached block or a ring with poor odds, and leaves a probe in each ring
    /// that it looks at. Returns how many blocks to take.
    fn walk(&mut self, miss: &Miss, forward: bool, first_ring: usize) -> u64 {
        let reach = if forward { miss.reach } else { miss.reach / BEHIND_SHARE };
        let reach = reach.min(miss.share_blocks);
        let absent =
            |distance| miss.beside(forward, distance).filter(|&block| !(miss.is_cached)(block));
        let needed = NEEDED_PERCENTAGE + (self.debt.max(0) / DEBT_STEP_TENTHS) as u32;
        let mut taken = 0;
        for ring in first_ring..first_ring + RINGS {
            let outer = 2 << (ring - first_ring);
            let found = (taken + 1..=reach.min(outer)).map_while(absent).count() as u64;
            self.draws += 1;
            let chosen = scatter(self.draws).checked_rem(found).and_then(|n| absent(taken + 1 + n));
            let Some(chosen) = chosen else { break };
            let Odds { tries, score } = self.odds[ring];
            self.place_probe(chosen, ring, HORIZON_BLOCKS.min(miss.share_blocks));
            if score * 100 > needed * WIN * (tries + PRIOR_TRIES) {
                taken += found;
            }
            if taken < outer {
                break;
            }
        }
        taken
    }

    fn place_probe(&mut self, block: u64, ring: usize, horizon: u64) {
        let probe = &mut self.probes[scatter(block) as usize % PROBES];
        if probe.until > self.clock {
            return;
        }
        *probe = Probe { block, until: self.clock + horizon, ring };
        let odds = &mut self.odds[ring];
        odds.tries += 1;
        if odds.tries == TRIES_MAX {
            *odds = Odds { tries: odds.tries / 2, score: odds.score / 2 };
        }
    }
}
