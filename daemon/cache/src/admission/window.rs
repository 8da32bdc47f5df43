//! The learned window: how far a read that misses is lengthened.
//!
//! Each absent block beside the read is given a worth, from what is known of it and of the miss. The
//! read grows as far as those worths add up to more than the blocks cost. A probe notes a block that
//! could have been fetched, and wins if a read soon wants it. Probes cost no I/O, so learning goes
//! on while nothing is fetched.

use std::ops::Range;

use super::worth::{Cues, Worths};
use crate::replace::scatter;

const PROBES: usize = 1024;
/// What a block must be worth. One that is sure to be the whole of a read is worth 1.
const COST: f32 = 0.07;
/// The BED may be asked for this many tenths of a block for each that reads want of it. Beyond that
/// a block costs more: a hundredth for each step of debt.
const ALLOWED_TENTHS: i64 = 17;
const DEBT_STEP_TENTHS: i64 = 2560;
/// Neither debt nor credit goes beyond this.
const DEBT_STEPS_MAX: i64 = 32;
/// The search outward ends when it has lost the cost of this many blocks since its best point, and
/// as much again for each eight that it has taken.
const PATIENCE_BLOCKS: f32 = 12.0;
const COMPANY_BLOCKS: u64 = 16;

/// Recent reads are remembered by neighbourhood, and habits by zone.
const NEIGHBOURHOOD_BLOCKS: u64 = 128;
const ZONE_BLOCKS: u64 = 4096;
const VISITS: usize = 256;
/// In blocks of traffic: how long a visit is remembered, and how long it is fresh.
const VISIT_LIFE_BLOCKS: u64 = 4096;
const VISIT_FRESH_BLOCKS: u64 = 128;

#[derive(Clone, Copy, Default)]
struct Probe {
    block: u64,
    until: u64,
    cues: Cues,
}

/// The latest read in a neighbourhood that the BED had to serve, then or earlier.
#[derive(Clone, Copy, Default)]
struct Visit {
    block: u64,
    at: u64,
    /// How many there have been, with it.
    count: u64,
}

/// What the window needs to know of a read that missed, in blocks.
pub struct Miss<'a> {
    pub blocks: Range<u64>,
    /// The first that missed, to the last.
    pub missing: Range<u64>,
    /// The length of the stream before it.
    pub run_bytes: u64,
    /// The most to add on each side.
    pub reach: u64,
    /// The traffic that a probe lasts for.
    pub horizon_blocks: u64,
    pub volume_blocks: u64,
    pub is_cached: &'a dyn Fn(u64) -> bool,
    pub was_evicted: &'a dyn Fn(u64) -> bool,
}

impl Miss<'_> {
    /// The blocks of the volume beyond one end of `range`, the nearest first.
    fn beside(&self, range: &Range<u64>, forward: bool, count: u64) -> impl Iterator<Item = u64> {
        let Range { start, end } = *range;
        let there = if forward { self.volume_blocks.saturating_sub(end) } else { start };
        (0..count.min(there)).map(move |step| if forward { end + step } else { start - 1 - step })
    }

    /// How much is cached on one side: next to nothing, some, most or all.
    fn company(&self, forward: bool) -> u64 {
        let near = self.beside(&self.blocks, forward, COMPANY_BLOCKS);
        grade(near.filter(|&block| (self.is_cached)(block)).count() as u64, &[2, 8, 15])
    }
}

/// What all the blocks beside one miss have in common. Each is a small number that names a case.
struct Context {
    run: u64,
    company: u64,
    length: u64,
    was_evicted: bool,
    approach: u64,
    visits: u64,
    zone: u64,
}

/// What sets one of those blocks apart.
#[derive(Clone, Copy, PartialEq)]
struct Neighbour {
    forward: bool,
    /// Rings lie at distances of 1, 2, 3-4, 5-8 and so on.
    ring: u64,
    was_evicted: bool,
    /// A cached block lies between it and the miss.
    is_beyond_cached: bool,
}

impl Context {
    fn cues(&self, neighbour: Neighbour) -> Cues {
        let Neighbour { forward, ring, was_evicted, is_beyond_cached } = neighbour;
        let place = 2 * ring + u64::from(forward);
        let past = [self.was_evicted, was_evicted, is_beyond_cached].map(u64::from);
        Cues::new([
            4 * place + self.run,
            16 * place + self.company,
            8 * place + self.length,
            8 * (ring / 2) + 4 * past[0] + 2 * past[1] + past[2],
            8 * place + self.approach,
            8 * ring + self.visits,
            scatter(2 * self.zone + u64::from(ring > 3)),
        ])
    }
}

/// How many of the rising `steps` a value has reached.
fn grade(value: u64, steps: &[u64]) -> u64 {
    steps.partition_point(|&step| step <= value) as u64
}

/// Its tables are made at the first miss.
#[derive(Default)]
pub struct Window {
    worths: Worths,
    probes: Vec<Probe>,
    visits: Vec<Visit>,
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

    /// A read as long as `read_blocks` wants a block that would be absent but for reading ahead.
    pub fn note_wanted(&mut self, block: u64, read_blocks: f32) {
        self.add_debt(-ALLOWED_TENTHS);
        if let Some(probe) = self.probes.get_mut(scatter(block) as usize % PROBES)
            && probe.block == block
            && probe.until > self.clock
        {
            probe.until = 0;
            // A block of a long read saves only part of a trip, but it is not fetched in vain either.
            self.worths.note_win(probe.cues, read_blocks.max(1.0).sqrt().recip());
        }
    }

    /// A read that starts at `block` missed, or used what was read ahead.
    pub fn note_visit(&mut self, block: u64) {
        let count = self.visit_near(block).map_or(0, |visit| visit.count) + 1;
        if let Some(visit) = self.visits.get_mut(visit_index(block)) {
            *visit = Visit { block, at: self.clock, count };
        }
    }

    fn visit_near(&self, block: u64) -> Option<Visit> {
        self.visits.get(visit_index(block)).copied().filter(|visit| {
            visit.count > 0
                && visit.block / NEIGHBOURHOOD_BLOCKS == block / NEIGHBOURHOOD_BLOCKS
                && self.clock - visit.at <= VISIT_LIFE_BLOCKS
        })
    }

    /// The blocks to read from the BED in place of the missing ones.
    pub fn lengthen(&mut self, miss: &Miss) -> Range<u64> {
        if self.probes.is_empty() {
            self.probes = vec![Probe::default(); PROBES];
            self.visits = vec![Visit::default(); VISITS];
        }
        let context = self.context(miss);
        let [after, before] = [true, false].map(|forward| self.walk(miss, &context, forward));
        miss.missing.start - before..miss.missing.end + after
    }

    fn context(&self, miss: &Miss) -> Context {
        let Range { start, end } = miss.blocks;
        let visit = self.visit_near(start);
        let approach = |visit: Visit| {
            let is_fresh = self.clock - visit.at < VISIT_FRESH_BLOCKS;
            1 + u64::from(visit.block < start) + 2 * u64::from(is_fresh)
        };
        Context {
            run: grade(miss.run_bytes, &[1, 32 << 10, 128 << 10]),
            company: 4 * miss.company(false) + miss.company(true),
            length: grade(end - start, &[2, 3, 5, 9, 17, 33, 65]),
            was_evicted: (miss.was_evicted)(miss.missing.start),
            approach: visit.map_or(0, approach),
            visits: visit.map_or(0, |visit| grade(visit.count, &[1, 2, 4, 8, 16])),
            zone: start / ZONE_BLOCKS,
        }
    }

    /// Looks outward while that may yet pay, and leaves a probe in each ring that it looks at.
    /// Returns how many blocks to take. Cached ones among them cost as much, and are worth nothing.
    fn walk(&mut self, miss: &Miss, context: &Context, forward: bool) -> u64 {
        let mut blocks = miss.beside(&miss.missing, forward, miss.reach);
        let cost = COST + self.debt.max(0) as f32 / (100 * DEBT_STEP_TENTHS) as f32;
        let (mut distance, mut gain, mut taken, mut best_gain) = (0, 0.0, 0, 0.0);
        let mut is_beyond_cached = false;
        for ring in 0.. {
            let (mut absent, mut probed, mut valued) = (0, None, None);
            for block in blocks.by_ref().take((1 << ring) - distance) {
                if best_gain - gain > PATIENCE_BLOCKS * cost * (1.0 + taken as f32 / 8.0) {
                    break;
                }
                (distance, gain) = (distance + 1, gain - cost);
                if (miss.is_cached)(block) {
                    is_beyond_cached = true;
                    continue;
                }
                let was_evicted = (miss.was_evicted)(block);
                let neighbour = Neighbour { forward, ring, was_evicted, is_beyond_cached };
                let worth = match valued {
                    Some((last, worth)) if last == neighbour => worth,
                    _ => self.worths.of(context.cues(neighbour)),
                };
                valued = Some((neighbour, worth));
                gain += worth;
                if gain > best_gain {
                    (taken, best_gain) = (distance, gain);
                }
                // This leaves each absent block of the ring as likely as any other to be probed.
                (absent, self.draws) = (absent + 1, self.draws + 1);
                if scatter(self.draws).is_multiple_of(absent) {
                    probed = Some((block, neighbour));
                }
            }
            if let Some((block, neighbour)) = probed {
                self.place_probe(block, context.cues(neighbour), miss.horizon_blocks);
            }
            if distance < 1 << ring {
                break;
            }
        }
        taken as u64
    }

    fn place_probe(&mut self, block: u64, cues: Cues, horizon_blocks: u64) {
        let probe = &mut self.probes[scatter(block) as usize % PROBES];
        if probe.until <= self.clock {
            *probe = Probe { block, until: self.clock + horizon_blocks, cues };
            self.worths.note_try(cues);
        }
    }
}

fn visit_index(block: u64) -> usize {
    scatter(block / NEIGHBOURHOOD_BLOCKS) as usize % VISITS
}
