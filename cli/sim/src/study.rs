//! Runs the simulations that the command line asks for.
//!
//! The first pass over the traces gives LRU, what the optimum needs, and how much each pool uses.
//! Only then are the sizes known at which a second pass runs the daemon's policies.

use std::collections::BTreeMap;

use vdm_cache::predict::Extent;

use vdm_protocol::policy::Replacement;
use vdm_protocol::trace::{Op, Record};

use crate::analysis;
use crate::args::Args;
use crate::error::SimError;
use crate::input::{Traces, Volume};
use crate::policy::engine::{Detail, Event};
use crate::policy::{Action, PolicyName, Step, engine, lru, optimum};
use crate::pool::{Placement, check_patterns};
use crate::results::{Actual, Pool, Study};

/// Each cache takes this many requests in a row, so that its tables stay in the CPU's cache.
const BATCH_REQUESTS: usize = 1 << 16;

/// A pool during the first pass.
#[derive(Default)]
struct Survey {
    pool: Pool,
    volume_ids: Vec<usize>,
    recorded: Actual,
    stack: lru::Stack,
    future: Option<optimum::Future>,
}

pub fn run(traces: &mut Traces, args: &Args) -> Result<Study, SimError> {
    let (placements, surveys) = survey(traces, args)?;
    let pool_patterns = args.pool.iter().flat_map(|pool| &pool.patterns);
    if surveys.is_empty() && traces.volumes.is_empty() {
        return Err(SimError::NothingToSimulate);
    }
    check_patterns(args.exclude.iter().chain(&args.reread).chain(pool_patterns), &traces.volumes)?;
    if surveys.is_empty() {
        return Err(SimError::NothingToSimulate);
    }
    let policies = chosen_policies(args, &placements);
    let mut pools: Vec<_> =
        surveys.into_iter().map(|each| each.finish(&traces.volumes, &policies, args)).collect();
    run_engine(traces, args, &placements, &policies, &mut pools)?;
    let left_out = traces.volumes.iter().zip(&placements).filter(|(_, place)| place.is_none());
    Ok(Study {
        traces: (traces.files.iter())
            .map(|t| (t.path.display().to_string(), t.format.map(|f| f.name()).unwrap_or_default()))
            .collect(),
        left_out: left_out.map(|(volume, _)| volume.name.clone()).collect(),
        pools,
        policies,
        budget_bytes: args.budget,
    })
}

fn chosen_policies(args: &Args, placements: &[Option<Placement>]) -> Vec<PolicyName> {
    let mut policies = Vec::new();
    for &policy in &args.policy {
        if !policies.contains(&policy) {
            policies.push(policy);
        }
    }
    if policies.is_empty() {
        let is_classic = |place: &Placement| place.rules.replacement == Replacement::Classic;
        let classic = placements.iter().flatten().all(is_classic);
        policies.push(if classic { PolicyName::Classic } else { PolicyName::Adaptive });
    }
    policies
}

type Placements = Vec<Option<Placement>>;

fn survey(traces: &mut Traces, args: &Args) -> Result<(Placements, Vec<Survey>), SimError> {
    let mut placements = Placements::new();
    let mut surveys: Vec<Vec<Survey>> = (0..=args.pool.len()).map(|_| Vec::new()).collect();
    let mut requests = 0;
    traces.replay("reading", |volumes, volume, record| {
        for (id, new) in volumes.iter().enumerate().skip(placements.len()) {
            placements.push(Placement::of(new, args)?);
            let Some(place) = &placements[id] else { continue };
            let of_pool = &mut surveys[place.pool];
            if of_pool.is_empty() {
                of_pool.extend(place.block_sizes(new, args).into_iter().map(|block_bytes| {
                    Survey {
                        pool: Pool { number: place.pool, block_bytes, ..Pool::default() },
                        future: args.policy.contains(&PolicyName::Opt).then(Default::default),
                        ..Survey::default()
                    }
                }));
            }
            for each in of_pool {
                each.volume_ids.push(id);
                each.pool.simulates_admission |= place.admission.is_some();
            }
        }
        requests += 1;
        let Some(place) = &placements[usize::from(volume)] else { return Ok(()) };
        for each in &mut surveys[place.pool] {
            let counted = requests > args.warm_up;
            if let Some(step) = place.step(volume, record, each.pool.block_bytes, counted) {
                each.apply(&step, record)?;
            }
        }
        Ok(())
    })?;
    let used = surveys.into_iter().flatten().filter(|each| each.pool.requests > 0);
    Ok((placements, used.collect()))
}

impl Survey {
    #[inline]
    fn apply(&mut self, step: &Step, record: &Record) -> Result<(), SimError> {
        if step.counted && step.action != Action::Discard {
            self.pool.requests += 1;
            self.pool.accesses.add(step.action, step.keys.end - step.keys.start);
            let (hits, misses) = (u64::from(record.hit_buffers), u64::from(record.missed_buffers));
            let action = if record.op == Op::Read { Action::Read } else { Action::Write };
            if record.op == Op::Read {
                self.pool.reads += 1;
                self.recorded.waits += u64::from(misses > 0);
            }
            self.recorded.accesses += hits + misses;
            self.recorded.misses.add(action, misses);
        }
        self.stack.apply(step)?;
        if let Some(future) = &mut self.future {
            future.apply(step)?;
        }
        Ok(())
    }

    /// Chooses the sizes, and fills in LRU and the optimum. The second pass fills in the others.
    fn finish(self, volumes: &[Volume], policies: &[PolicyName], args: &Args) -> Pool {
        let (mut pool, curve) = (self.pool, self.stack.into_curve());
        let volumes = || self.volume_ids.iter().map(|&id| &volumes[id]);
        pool.volumes = volumes().map(|volume| volume.name.clone()).collect();
        pool.footprint_buffers = curve.footprint_buffers();
        pool.knee_buffers = analysis::knee(pool.footprint_buffers, |n| curve.hits(n).total());

        let recorded_buffers = |volume: &Volume| {
            let header = volume.header.as_ref()?;
            (header.block_bytes == pool.block_bytes).then_some(header.fed_buffers)
        };
        if let Some(feds) = volumes().map(recorded_buffers).collect::<Option<Vec<_>>>()
            && self.recorded.accesses > 0
        {
            let buffers = Some(feds[0]).filter(|first| feds.iter().all(|other| other == first));
            pool.actual = Some(Actual { buffers, ..self.recorded });
        }

        pool.sizes = analysis::sizes(&pool, args);
        for policy in policies {
            let hits = |&buffers: &u64| match (policy, &self.future) {
                (PolicyName::Opt, Some(future)) => future.hits(buffers),
                _ => curve.hits(buffers),
            };
            pool.misses.push(pool.sizes.iter().map(|n| pool.accesses.minus(hits(n))).collect());
        }
        pool
    }
}

/// A pool during the second pass.
#[derive(Default)]
struct Replay {
    /// By the place in the study's policies, and the size.
    caches: BTreeMap<(usize, u64), engine::Cache>,
    batch: Vec<Event>,
}

impl Replay {
    fn run_batch(&mut self) {
        for cache in self.caches.values_mut() {
            for event in &self.batch {
                cache.apply(event);
            }
        }
        self.batch.clear();
    }
}

/// More buffers than this would change nothing, or with read-ahead, next to nothing.
fn useful_buffers(pool: &Pool) -> u64 {
    const SPARE_BYTES: u64 = 1 << 30;
    if pool.simulates_admission {
        4 * pool.footprint_buffers + SPARE_BYTES / u64::from(pool.block_bytes)
    } else {
        pool.footprint_buffers
    }
}

fn run_engine(
    traces: &mut Traces,
    args: &Args,
    placements: &[Option<Placement>],
    policies: &[PolicyName],
    pools: &mut [Pool],
) -> Result<(), SimError> {
    let mut replays: Vec<Replay> = pools.iter().map(|_| Replay::default()).collect();
    for (pool, replay) in pools.iter().zip(&mut replays) {
        for (index, policy) in policies.iter().enumerate() {
            let replacement = match policy {
                PolicyName::Lru | PolicyName::Opt => continue,
                _ if args.policy.is_empty() => None,
                PolicyName::Adaptive => Some(Replacement::Adaptive),
                PolicyName::Classic => Some(Replacement::Classic),
            };
            for &buffers in &pool.sizes {
                let useful = buffers.min(useful_buffers(pool)).min(u32::MAX.into()) as u32;
                replay.caches.insert(
                    (index, buffers),
                    engine::Cache::new(useful, pool.block_bytes, replacement),
                );
            }
        }
    }
    if replays.iter().all(|replay| replay.caches.is_empty()) {
        return Ok(());
    }
    let mut requests = 0;
    traces.replay("simulating", |volumes, volume, record| {
        requests += 1;
        let Some(Some(place)) = placements.get(usize::from(volume)) else { return Ok(()) };
        for (pool, replay) in pools.iter().zip(&mut replays) {
            if pool.number != place.pool {
                continue;
            }
            if let Some(step) =
                place.step(volume, record, pool.block_bytes, requests > args.warm_up)
            {
                let bytes = record.offset_bytes..record.offset_bytes + record.length_bytes;
                let detail = match (&place.admission, &volumes[usize::from(volume)].header) {
                    (Some(policy), _) => Detail::Admitted { volume, bytes, policy: policy.clone() },
                    (None, Some(_)) => {
                        Detail::Recorded(Extent::new(volume, bytes, pool.block_bytes))
                    }
                    (None, None) => Detail::Blocks,
                };
                replay.batch.push(Event::Request(step, detail, place.rules));
            } else if record.op == Op::Flush {
                replay.batch.push(Event::Flush { volume });
            }
            if replay.batch.len() == BATCH_REQUESTS {
                replay.run_batch();
            }
        }
        Ok(())
    })?;
    for (pool, mut replay) in pools.iter_mut().zip(replays) {
        replay.run_batch();
        for ((policy, buffers), cache) in replay.caches {
            let size = pool.sizes.binary_search(&buffers).expect("it came from these sizes");
            pool.misses[policy][size] = pool.accesses.minus(cache.hits);
            pool.bed_reads.insert((policy, size), cache.bed_reads);
        }
    }
    Ok(())
}
