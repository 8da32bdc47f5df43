//! What a volume did between two snapshots.

use std::time::Instant;

use serde::Serialize;
use vdm_protocol::attributes::{Counters, Latency, RequestUsage};
use vdm_protocol::client::{Client, ClientError};
use vdm_protocol::control::StatsFlags;

use crate::selection::Selection;
use crate::snapshot::{Snapshot, hit_percentage, percentile_nanoseconds};

/// The selected volumes at one moment.
pub struct Sample {
    pub taken: Instant,
    pub volumes: Vec<Snapshot>,
}

impl Sample {
    pub fn take(
        client: &mut Client,
        selection: &Selection,
        flags: StatsFlags,
    ) -> Result<Self, ClientError> {
        let names = selection.volumes(client.list()?);
        let volumes = Snapshot::take_each(client, &names, flags)?;
        Ok(Self { taken: Instant::now(), volumes })
    }

    pub fn seconds_since(&self, earlier: &Self) -> f64 {
        (self.taken - earlier.taken).as_secs_f64()
    }

    /// A volume that is new in this sample shows as idle: its counters may date from a former name.
    pub fn rates_since(&self, earlier: &Self) -> impl Iterator<Item = (&Snapshot, Rates)> {
        self.volumes.iter().map(|now| {
            let before = earlier.volumes.iter().find(|before| before.name() == now.name());
            (now, Rates::between(before.unwrap_or(now), now, self.seconds_since(earlier)))
        })
    }
}

/// How much a counter has grown. One that has shrunk was reset, and has counted from 0 since.
pub fn growth(before: u64, now: u64) -> u64 {
    now.checked_sub(before).unwrap_or(now)
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct RequestRates {
    pub requests_per_second: f64,
    pub bytes_per_second: f64,
    pub p50_nanoseconds: Option<u64>,
    pub p99_nanoseconds: Option<u64>,
}

impl RequestRates {
    fn between(before: &RequestUsage, now: &RequestUsage, seconds: f64) -> Self {
        let was_reset = now.requests < before.requests;
        let before = if was_reset { &RequestUsage::default() } else { before };
        let latency = Latency {
            buckets: std::array::from_fn(|i| {
                growth(before.latency.buckets[i], now.latency.buckets[i])
            }),
            total_nanoseconds: growth(
                before.latency.total_nanoseconds,
                now.latency.total_nanoseconds,
            ),
        };
        Self {
            requests_per_second: growth(before.requests, now.requests) as f64 / seconds,
            bytes_per_second: growth(before.bytes, now.bytes) as f64 / seconds,
            p50_nanoseconds: percentile_nanoseconds(&latency, 50.0),
            p99_nanoseconds: percentile_nanoseconds(&latency, 99.0),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Rates {
    pub seconds: f64,
    pub reads: RequestRates,
    pub writes: RequestRates,
    pub flushes: RequestRates,
    pub read_hit_percentage: Option<f64>,
    pub write_hit_percentage: Option<f64>,
    pub bed_reads_per_second: f64,
    pub bed_writes_per_second: f64,
    pub state_stalls_per_second: f64,
    pub flush_stalls_per_second: f64,
    pub busy_percentage: f64,
}

impl Rates {
    fn between(before: &Snapshot, now: &Snapshot, seconds: f64) -> Self {
        let grown = |counter: fn(&Counters) -> u64| {
            growth(counter(&before.attributes.counters), counter(&now.attributes.counters))
        };
        let busy_seconds =
            growth(before.usage.busy_nanoseconds, now.usage.busy_nanoseconds) as f64 / 1e9;
        Self {
            seconds,
            reads: RequestRates::between(&before.usage.reads, &now.usage.reads, seconds),
            writes: RequestRates::between(&before.usage.writes, &now.usage.writes, seconds),
            flushes: RequestRates::between(&before.usage.flushes, &now.usage.flushes, seconds),
            read_hit_percentage: hit_percentage(
                grown(|c| c.read_hit_count),
                grown(|c| c.read_miss_count),
            ),
            write_hit_percentage: hit_percentage(
                grown(|c| c.write_hit_count),
                grown(|c| c.write_miss_count),
            ),
            bed_reads_per_second: grown(|c| c.bed_read_count) as f64 / seconds,
            bed_writes_per_second: grown(|c| c.bed_write_count) as f64 / seconds,
            state_stalls_per_second: grown(|c| c.state_stall_count) as f64 / seconds,
            flush_stalls_per_second: grown(|c| c.flush_stall_count) as f64 / seconds,
            busy_percentage: (100.0 * busy_seconds / seconds).min(100.0),
        }
    }

    pub fn mebibytes_per_second(&self) -> f64 {
        (self.reads.bytes_per_second + self.writes.bytes_per_second) / f64::from(1 << 20)
    }

    pub fn stalls_per_second(&self) -> f64 {
        self.state_stalls_per_second + self.flush_stalls_per_second
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::mock::snapshot;

    #[test]
    fn rates_cover_only_the_interval() {
        let mut now = snapshot("db", 1);
        now.usage.reads.requests += 10;
        for _ in 0..10 {
            now.usage.reads.latency.record(3_000_000);
        }
        now.usage.busy_nanoseconds += 500_000_000;
        now.attributes.counters.read_hit_count += 1;
        now.attributes.counters.read_miss_count += 3;
        let rates = Rates::between(&snapshot("db", 1), &now, 2.0);
        assert_eq!(rates.reads.requests_per_second, 5.0);
        assert_eq!(rates.reads.p50_nanoseconds, Some(4_096_000));
        assert_eq!((rates.read_hit_percentage, rates.write_hit_percentage), (Some(25.0), None));
        assert_eq!(rates.busy_percentage, 25.0);
    }

    #[test]
    fn a_reset_by_someone_else_makes_no_spike() {
        let after_reset = Rates::between(&snapshot("db", 9), &snapshot("db", 1), 1.0);
        assert_eq!(after_reset, Rates::between(&snapshot("db", 0), &snapshot("db", 1), 1.0));
    }
}
