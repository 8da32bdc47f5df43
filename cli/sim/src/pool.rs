//! Which cache each volume uses, and what its requests do there.

use std::rc::Rc;

use vdm_cache::replace::Rules;
use vdm_protocol::policy::{Policy, ReadAhead};
use vdm_protocol::trace::{Op, Record};

use crate::args::{Args, is_block_size};
use crate::error::SimError;
use crate::input::Volume;
use crate::policy::{Action, Step};

const DEFAULT_BLOCK_BYTES: u32 = 4096;

/// How one volume is simulated.
#[derive(Clone)]
pub struct Placement {
    /// A place in `--pool`'s list, or one past its end for the volumes that it does not name.
    pub pool: usize,
    pub rules: Rules,
    /// The policy to run the daemon's admission and read-ahead by, if they are simulated.
    pub admission: Option<Rc<Policy>>,
    reread: bool,
    honour_bypass: bool,
}

impl Placement {
    /// None if the volume is left out.
    pub fn of(volume: &Volume, args: &Args) -> Result<Option<Self>, SimError> {
        if any_matches(&args.exclude, &volume.name) {
            return Ok(None);
        }
        let mut pools = (0..args.pool.len())
            .filter(|&pool| any_matches(&args.pool[pool].patterns, &volume.name));
        let pool = pools.next().unwrap_or(args.pool.len());
        if pools.next().is_some() {
            return Err(SimError::InTwoPools(volume.name.clone()));
        }
        let own =
            volume.header.as_ref().map(|header| Rules::from(&header.policy)).unwrap_or_default();
        let rules = Rules {
            replacement: own.replacement,
            read_retention: args.read_retention.unwrap_or(own.read_retention),
            write_retention: args.write_retention.unwrap_or(own.write_retention),
            search_percentage: args.search_percentage.unwrap_or(own.search_percentage),
        };
        let reread = any_matches(&args.reread, &volume.name);
        let mut admission = None;
        if !reread && (volume.admitted_by_room || args.read_ahead == Some(ReadAhead::Auto)) {
            let mut policy =
                volume.header.as_ref().map(|header| header.policy.clone()).unwrap_or_default();
            policy.read_ahead = args.read_ahead.unwrap_or(policy.read_ahead);
            if args.no_bypass {
                policy.sequential_cutoff_bytes = 0;
            }
            admission = Some(Rc::new(policy));
        }
        Ok(Some(Self { pool, rules, admission, reread, honour_bypass: !args.no_bypass }))
    }

    /// The block sizes at which to simulate the pool, if this volume is its first.
    pub fn block_sizes(&self, volume: &Volume, args: &Args) -> Vec<u32> {
        if let Some(own) = args.pool.get(self.pool).and_then(|pool| pool.block_bytes) {
            return vec![own];
        }
        let mut sizes = args.block_size.clone();
        if sizes.is_empty() {
            let recorded = volume.header.as_ref().map(|header| header.block_bytes);
            sizes
                .push(recorded.filter(|&b| is_block_size(b.into())).unwrap_or(DEFAULT_BLOCK_BYTES));
        }
        sizes.sort_unstable();
        sizes.dedup();
        sizes
    }

    /// None if the request touches no block.
    #[inline]
    pub fn step(
        &self,
        volume: u16,
        record: &Record,
        block_bytes: u32,
        counted: bool,
    ) -> Option<Step> {
        let bypassed = record.bypassed && self.honour_bypass;
        let action = match record.op {
            Op::Read if self.reread => Action::Reread,
            Op::Read if bypassed => Action::ReadAround,
            Op::Read => Action::Read,
            Op::Write if bypassed => Action::WriteAround,
            Op::Write => Action::Write,
            Op::Trim | Op::Zero => Action::Discard,
            Op::Flush => return None,
        };
        let (shift, round_up) = (block_bytes.trailing_zeros(), u64::from(block_bytes) - 1);
        let (start, end) = (record.offset_bytes, record.offset_bytes + record.length_bytes);
        let (first, after) = match action {
            Action::Discard => ((start + round_up) >> shift, end >> shift),
            _ => (start >> shift, (end + round_up) >> shift),
        };
        let base = u64::from(volume) << 48;
        (start < end && first < after).then_some(Step {
            keys: base + first..base + after,
            action,
            counted,
        })
    }
}

/// A misspelt name must not pass for a volume that made no difference.
pub fn check_patterns<'a>(
    patterns: impl IntoIterator<Item = &'a String>,
    volumes: &[Volume],
) -> Result<(), SimError> {
    let is_unused = |pattern: &&String| !volumes.iter().any(|v| matches(pattern, &v.name));
    patterns.into_iter().find(is_unused).map_or(Ok(()), |pattern| {
        let volumes = volumes.iter().take(50).map(|volume| volume.name.clone()).collect();
        Err(SimError::NoSuchVolume { pattern: pattern.clone(), volumes })
    })
}

pub fn any_matches(patterns: &[String], name: &str) -> bool {
    patterns.iter().any(|pattern| matches(pattern, name))
}

fn matches(pattern: &str, name: &str) -> bool {
    let Some((front, last)) = pattern.rsplit_once('*') else { return pattern == name };
    let mut parts = front.split('*');
    let rest = name.strip_suffix(last).and_then(|name| name.strip_prefix(parts.next()?));
    rest.and_then(|rest| parts.try_fold(rest, |rest, part| Some(rest.split_once(part)?.1)))
        .is_some()
}
