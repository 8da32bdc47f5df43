//! Which sizes to try, where the knee is, and how to split a budget.

use crate::args::Args;
use crate::results::Pool;

const BUDGET_STEPS: u64 = 32;
/// The default sizes start at this fraction of what the pool uses.
const SMALLEST_FRACTION: u64 = 256;

/// In buffers, rising.
pub fn sizes(pool: &Pool, args: &Args) -> Vec<u64> {
    let mut sizes = args.buffers.clone();
    sizes.extend(args.sizes.iter().map(|bytes| bytes / u64::from(pool.block_bytes)));
    if let Some(budget_bytes) = args.budget {
        sizes.extend((0..=BUDGET_STEPS).map(|steps| budget_buffers(pool, budget_bytes, steps)));
    } else if sizes.is_empty() {
        let range = (pool.footprint_buffers / SMALLEST_FRACTION).max(1)..pool.footprint_buffers;
        let ladder = (0..32).flat_map(|power| [1 << power, 3 << power]);
        sizes.extend(ladder.filter(|buffers| range.contains(buffers)));
        sizes.extend([range.end.max(1)].into_iter().chain(pool.knee_buffers));
        let recorded = pool.actual.and_then(|actual| actual.buffers).filter(|&buffers| buffers > 1);
        sizes.extend(recorded.into_iter().flat_map(|n| [n / 2, n, n.saturating_mul(2)]));
    }
    sizes.sort_unstable();
    sizes.dedup();
    sizes
}

/// The size at which the hits stand highest above a straight line from no cache to one that holds
/// everything. Up to there a buffer earns more than its average share of hits; beyond, less.
pub fn knee(footprint_buffers: u64, hits: impl Fn(u64) -> u64) -> Option<u64> {
    let all_hits = i128::from(hits(footprint_buffers));
    let lead = |buffers: &u64| {
        i128::from(hits(*buffers)) * i128::from(footprint_buffers) - all_hits * i128::from(*buffers)
    };
    let knee = (1..=footprint_buffers).min_by_key(|buffers| -lead(buffers));
    knee.filter(|_| all_hits > 0)
}

fn budget_buffers(pool: &Pool, budget_bytes: u64, steps: u64) -> u64 {
    let bytes = u128::from(budget_bytes) * u128::from(steps) / u128::from(BUDGET_STEPS);
    (bytes as u64 / u64::from(pool.block_bytes)).min(pool.footprint_buffers)
}

/// A place in the study's pools, and one in that pool's sizes.
pub type Share = (usize, usize);

/// The size for each pool, and the block size where several were tried, that leaves the fewest bytes
/// missed. Curves have cliffs, so giving each step to the best taker in turn would not find it.
pub fn split_budget(pools: &[Pool], policy: usize, budget_bytes: u64) -> Vec<Share> {
    // For each number of steps: the bytes missed and spent by the best plan so far, and that plan.
    let mut best = vec![((0, 0), Vec::new()); BUDGET_STEPS as usize + 1];
    let indexed: Vec<_> = pools.iter().enumerate().collect();
    for block_sizes in indexed.chunk_by(|one, next| one.1.number == next.1.number) {
        let extend = |total: u64| {
            let choices = block_sizes.iter().flat_map(|each| (0..=total).map(move |n| (each, n)));
            let plans = choices.map(|(&(index, pool), steps)| {
                let buffers = budget_buffers(pool, budget_bytes, steps);
                let size = pool.sizes.binary_search(&buffers).expect("each step was simulated");
                let ((missed, spent), plan): &((u128, u64), Vec<Share>) =
                    &best[(total - steps) as usize];
                let missed = missed + u128::from(pool.bytes(pool.misses[policy][size].total()));
                ((missed, spent + pool.bytes(buffers)), [plan, &[(index, size)][..]].concat())
            });
            plans.min().expect("a pool can always be given nothing")
        };
        best = (0..=BUDGET_STEPS).map(extend).collect();
    }
    best.pop().expect("there are steps").1
}
