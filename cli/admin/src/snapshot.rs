//! All that the daemon counts about volumes, at one moment.

use serde::Serialize;
use vdm_protocol::attributes::{Attributes, FedStats, Latency, Usage};
use vdm_protocol::client::{Client, ClientError};
use vdm_protocol::control::StatsFlags;
use vdm_protocol::name::VolumeName;
use vdm_protocol::policy::RunType;

use crate::show::{percentage_of, size};

/// Its JSON is what `vdmstat --json NAME` prints.
#[derive(Clone, Debug, Serialize)]
pub struct Snapshot {
    #[serde(flatten)]
    pub attributes: Attributes,
    pub feds: Vec<FedStats>,
    pub usage: Usage,
}

impl Snapshot {
    pub fn take(
        client: &mut Client,
        name: &VolumeName,
        flags: StatsFlags,
    ) -> Result<Self, ClientError> {
        // Usage comes first, because resetting the attributes resets it too.
        let usage = client.usage(name)?;
        let attributes = client.attributes(name, flags)?;
        Ok(Self { attributes, feds: client.fed_stats(name, None, flags)?, usage })
    }

    /// Leaves out any volume that has been removed or renamed since it was listed.
    pub fn take_each(
        client: &mut Client,
        names: &[VolumeName],
        flags: StatsFlags,
    ) -> Result<Vec<Self>, ClientError> {
        let mut snapshots: Vec<Self> = Vec::new();
        for name in names {
            let taken = Self::take(client, name, flags);
            let Some(mut snapshot) = unless_gone(client, name, taken)? else { continue };
            // A shared FED is shown as it was first read: after a reset it would read as zeroes.
            for fed in &mut snapshot.feds {
                if let Some(first) =
                    feds_of(&snapshots).into_iter().find(|first| first.fed == fed.fed)
                {
                    fed.clone_from(first);
                }
            }
            snapshots.push(snapshot);
        }
        Ok(snapshots)
    }

    pub fn name(&self) -> &VolumeName {
        &self.attributes.name
    }

    pub fn fed_bytes(&self) -> u64 {
        data_block_bytes(self.attributes.occupancy.total_data_blocks_count)
    }

    /// How much is only in the cache, in words.
    pub fn dirty(&self) -> String {
        let Attributes { dirty_unknown, occupancy, .. } = &self.attributes;
        if *dirty_unknown { "unknown".into() } else { size(occupancy.dirty_bytes) }
    }

    /// What becomes of requests under the present links and policy.
    pub fn mode(&self) -> &'static str {
        let Attributes { cached, swapped_out, effective_runtype, policy, read_only, .. } =
            &self.attributes;
        let has_fed = !self.feds.is_empty() || self.attributes.dirty_unknown;
        match effective_runtype {
            _ if !cached => "no cache",
            _ if *swapped_out => "swapped out",
            RunType::Stat => "modelled",
            RunType::None => "pass-through",
            _ if !has_fed || !(policy.cache_reads || policy.cache_writes) => "pass-through",
            _ if *read_only || !policy.cache_writes => "reads only",
            _ if policy.write_through => "write-through",
            RunType::Real => "write-back",
        }
    }
}

/// `None` in place of the error, if the reason for it is that the volume no longer exists.
pub fn unless_gone<T>(
    client: &mut Client,
    name: &VolumeName,
    result: Result<T, ClientError>,
) -> Result<Option<T>, ClientError> {
    match result {
        Err(ClientError::Failed(_)) if !client.list()?.contains(name) => Ok(None),
        result => result.map(Some),
    }
}

/// Each FED once, however many of the volumes share it.
pub fn feds_of(snapshots: &[Snapshot]) -> Vec<&FedStats> {
    let mut feds: Vec<_> = snapshots.iter().flat_map(|snapshot| &snapshot.feds).collect();
    feds.sort_by_key(|fed| &fed.fed);
    feds.dedup_by_key(|fed| &fed.fed);
    feds
}

pub fn data_block_bytes(data_blocks: u64) -> u64 {
    data_blocks.saturating_mul(512)
}

pub fn hit_percentage(hits: u64, misses: u64) -> Option<f64> {
    percentage_of(hits, hits.saturating_add(misses))
}

/// The time within which `percentage` of the requests ended, rounded up to its bucket's limit.
pub fn percentile_nanoseconds(latency: &Latency, percentage: f64) -> Option<u64> {
    let total: f64 = latency.buckets.iter().map(|&count| count as f64).sum();
    let mut seen = 0.0;
    let bucket = latency.buckets.iter().position(|&count| {
        seen += count as f64;
        count > 0 && seen * 100.0 >= total * percentage
    })?;
    Some(1000 << bucket)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_percentile_is_the_limit_of_the_bucket_that_reaches_it() {
        let mut latency = Latency::default();
        assert_eq!(percentile_nanoseconds(&latency, 50.0), None);
        for _ in 0..99 {
            latency.record(20_000);
        }
        latency.record(3_000_000);
        let found =
            [50.0, 99.0, 99.9].map(|percentage| percentile_nanoseconds(&latency, percentage));
        assert_eq!(found, [Some(32_000), Some(32_000), Some(4_096_000)]);
    }
}
