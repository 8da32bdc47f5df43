//! Advice for a young volume, from a replay of all its requests against full-sized models.
//!
//! Samples say least when there is little to sample, and cannot read ahead for themselves. A replay
//! has neither fault, but its cost grows with the requests, so it serves only while they are few.

use vdm_io::ByteRange;
use vdm_protocol::policy::Policy;
use vdm_protocol::trace::{Advice, AdvicePoint, Op};

use super::{RequestModel, Transfer, VolumeModel};
use crate::replace::Rules;

const REQUESTS_MAX: usize = 1 << 16;
const ACCESSES_MAX: u64 = 1 << 20;
/// A trim or zero costs as much as an access for so many of the cached blocks that it may cover.
const BLOCKS_PER_DISCARD_ACCESS: u64 = 32;

#[derive(Clone, Copy)]
pub(crate) struct Logged {
    pub op: Op,
    pub range: ByteRange,
    /// See [`Transfer::excluded`].
    pub excluded: bool,
}

impl Logged {
    fn blocks(&self, block_bytes: u32) -> u64 {
        self.range.align_out(block_bytes.into()).bytes() / u64::from(block_bytes)
    }
}

/// Every request that a volume has had, until they are too many.
#[derive(Clone, Default)]
pub(crate) struct RequestLog {
    requests: Vec<Logged>,
    accesses: u64,
    /// So many came before the last `reset`, and only warm the models.
    uncounted: usize,
    has_overflowed: bool,
}

impl RequestLog {
    #[inline]
    pub fn push(&mut self, request: Logged, block_bytes: u32) {
        if self.has_overflowed {
            return;
        }
        let blocks = request.blocks(block_bytes);
        self.accesses += match request.op {
            Op::Read | Op::Write => blocks,
            Op::Trim | Op::Zero => blocks.min(self.accesses) / BLOCKS_PER_DISCARD_ACCESS,
            Op::Flush => 0,
        };
        if self.requests.len() == REQUESTS_MAX || self.accesses > ACCESSES_MAX {
            *self = Self { has_overflowed: true, ..Self::default() };
        } else {
            self.requests.push(request);
        }
    }

    pub fn reset(&mut self) {
        self.uncounted = self.requests.len();
    }
}

/// What advice is worked out from. It borrows nothing, so that can be done on another thread.
pub struct Forecast {
    pub(crate) sampled: Advice,
    pub(crate) log: RequestLog,
    pub(crate) policy: Policy,
    pub(crate) volume_bytes: u64,
}

impl Forecast {
    /// This may take seconds.
    pub fn advice(&self) -> Advice {
        if self.log.has_overflowed {
            return self.sampled.clone();
        }
        // A straight line between the sampled sizes could be a point out where the curve bends.
        let mut sizes: Vec<u64> = Vec::new();
        for point in &self.sampled.points {
            sizes.extend(sizes.last().map(|below| below.midpoint(point.cache_bytes)));
            sizes.push(point.cache_bytes);
        }
        let points = sizes.into_iter().map(|cache_bytes| self.replay(cache_bytes)).collect();
        Advice { points, ..self.sampled }
    }

    fn replay(&self, cache_bytes: u64) -> AdvicePoint {
        let Self { sampled, log, policy, volume_bytes } = self;
        // What is read ahead is of the order of what is asked for, so a larger cache would stay empty.
        let buffers = (cache_bytes / u64::from(sampled.block_bytes)).min(4 * ACCESSES_MAX);
        let mut cache = RequestModel::new(buffers as u32);
        let mut volume = VolumeModel::new(1, sampled.block_bytes);
        let (mut misses, mut reads, mut waits) = (0, 0u32, 0u32);
        for (index, request) in log.requests.iter().enumerate() {
            let Logged { op, range, excluded } = *request;
            let (bytes, write) = (range.start..range.end, op == Op::Write);
            match op {
                Op::Flush => volume.flush(),
                Op::Trim | Op::Zero => _ = volume.discard(&mut cache, bytes),
                Op::Read | Op::Write => {
                    let (rules, volume_bytes) = (Rules::default(), *volume_bytes);
                    let transfer = Transfer { bytes, write, excluded, policy, rules, volume_bytes };
                    let hits = volume.serve(&mut cache, &transfer).hits;
                    if index >= log.uncounted {
                        let missed = request.blocks(sampled.block_bytes) - hits;
                        misses += missed;
                        reads += u32::from(!write);
                        waits += u32::from(!write && missed > 0);
                    }
                }
            }
        }
        AdvicePoint {
            cache_bytes,
            miss_ratio: misses as f64 / sampled.accesses as f64,
            read_wait_ratio: (reads > 0).then(|| f64::from(waits) / f64::from(reads)),
        }
    }
}
