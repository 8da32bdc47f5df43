//! A snapshot of the daemon as Prometheus text.

use std::collections::BTreeMap;
use std::fmt;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;
use serde::Serialize;
use vdm_protocol::attributes::{
    Attributes, CacheState, Child, ChildStatus, Counters, FedShare, FedStats, JournalStatus,
    Latency, Occupancy, Progress, Usage, WaitKind,
};
use vdm_protocol::control::DaemonInfo;
use vdm_protocol::text::escape;

use crate::nbd;

#[derive(Debug)]
pub struct VolumeSnapshot {
    pub attributes: Attributes,
    pub usage: Usage,
    pub feds: Vec<FedStats>,
    pub children: Vec<Child>,
    pub progress: Option<Progress>,
    pub connections: usize,
}

pub fn render(info: &DaemonInfo, load: &nbd::Load, volumes: &[VolumeSnapshot]) -> String {
    let mut families = Families::default();
    families.add_daemon(info, load);
    for volume in volumes {
        families.add_volume(volume);
    }
    // Each volume reports the whole of a FED that it shares.
    let feds = volumes.iter().flat_map(|volume| &volume.feds);
    let feds: BTreeMap<_, _> = feds.map(|fed| (&fed.fed, fed)).collect();
    for fed in feds.values() {
        families.add_fed(fed);
    }

    let mut registry = Registry::with_prefix("vdm");
    registry.register_collector(Box::new(families));
    let mut text = String::new();
    prometheus_client::encoding::text::encode(&mut text, &registry).expect("a string has room");
    text
}

type Labels = Vec<(&'static str, String)>;

#[derive(Debug)]
enum Value {
    Counter(u64),
    Seconds(f64),
    Gauge(u64),
    Histogram(Box<Latency>),
}

#[derive(Debug)]
struct Family {
    help: &'static str,
    samples: Vec<(Labels, Value)>,
}

#[derive(Debug, Default)]
struct Families(BTreeMap<&'static str, Family>);

/// Adds a metric for each field. The pattern has no `..`, so a new field cannot be forgotten.
macro_rules! add_fields {
    ($families:ident, $labels:expr, $source:expr => $type:ident {
        $($field:ident: $kind:ident $name:literal $help:literal,)* $(; $($other:ident),*)?
    }) => {
        let $type { $($field,)* $($($other: _),*)? } = $source;
        $($families.add($name, $help, $labels, Value::$kind(*$field));)*
    };
}

impl Families {
    fn add(
        &mut self,
        name: &'static str,
        help: &'static str,
        labels: &[(&'static str, &str)],
        value: Value,
    ) {
        let labels = labels.iter().map(|(key, text)| (*key, escape(text).into())).collect();
        let family = self.0.entry(name).or_insert(Family { help, samples: Vec::new() });
        family.samples.push((labels, value));
    }

    fn add_daemon(&mut self, info: &DaemonInfo, load: &nbd::Load) {
        use Value::{Counter, Gauge};
        let labels = [("version", &*info.version), ("io_engine", &info.io_engine)];
        self.add("daemon", "Always 1.", &labels, Gauge(1));
        for (name, help, value) in [
            (
                "service_generation",
                "Changes when answered writes may have been lost.",
                Gauge(info.service_generation),
            ),
            ("nbd_connections", "Open connections.", Gauge(load.connections as u64)),
            ("nbd_buffered_bytes", "Memory held for connections.", Gauge(load.bytes)),
            (
                "nbd_refused_connections",
                "Connections over the limit.",
                Counter(load.refused_connections),
            ),
            (
                "nbd_stalled_connections",
                "Connections closed for stalling.",
                Counter(load.stalled_connections),
            ),
        ] {
            self.add(name, help, &[], value);
        }
    }

    fn add_volume(&mut self, snapshot: &VolumeSnapshot) {
        use CacheState::*;
        let attributes = &snapshot.attributes;
        let volume = ("volume", attributes.name.as_str());
        for state in [
            Up,
            Down,
            ChangingPolicy,
            Recovering,
            SealedBedFailed,
            SealedFedFailed,
            SealedCacheFailed,
        ] {
            let labels = [volume, ("state", &word(state))];
            let value = Value::Gauge((attributes.state == state).into());
            self.add("volume_state", "1 for the state that the volume is in.", &labels, value);
        }
        let left_bytes = snapshot
            .progress
            .as_ref()
            .map_or(0, |progress| progress.total_bytes.saturating_sub(progress.done_bytes));
        for (name, help, value) in [
            ("volume_size_bytes", "The export's size.", attributes.size_bytes),
            ("volume_cached", "1 while a cache is inserted.", attributes.cached.into()),
            (
                "volume_swapped_out",
                "1 while out of caching for thrashing.",
                attributes.swapped_out.into(),
            ),
            (
                "volume_dirty_unknown",
                "1 while a FED that may hold dirty data cannot be counted.",
                attributes.dirty_unknown.into(),
            ),
            ("volume_connections", "Connected NBD clients.", snapshot.connections as u64),
            (
                "volume_operation_left_bytes",
                "What a drain, recovery or copy has still to do.",
                left_bytes,
            ),
        ] {
            self.add(name, help, &[volume], Value::Gauge(value));
        }
        let (flusher, runtype) =
            (word(attributes.policy.flusher_type), word(attributes.effective_runtype));
        let labels = [volume, ("flusher", &flusher), ("runtype", &runtype)];
        self.add("volume_policy", "Always 1.", &labels, Value::Gauge(1));
        self.add_counts(attributes);
        self.add_usage(volume.1, &snapshot.usage);
        for child in &snapshot.children {
            self.add_child(volume.1, child);
            self.add_waits(attributes, &child.device);
        }
        if let Some(journal) = &attributes.journal {
            self.add_journal(volume.1, journal);
            self.add_waits(attributes, &journal.device);
        }
    }

    /// Nothing is known of the journal of a volume that is down.
    fn add_journal(&mut self, volume: &str, journal: &JournalStatus) {
        use Value::{Counter, Gauge};
        let Some(lag_milliseconds) = journal.lag_milliseconds else { return };
        for (name, help, value) in [
            (
                "journal_lag_seconds",
                "How far back a loss of the FEDs would take the volume.",
                Gauge(lag_milliseconds.div_ceil(1000)),
            ),
            (
                "journal_lag_max_seconds",
                "The lag that was asked for.",
                Gauge(journal.lag_max_seconds.into()),
            ),
            ("journal_size_bytes", "The journal's size.", Gauge(journal.size_bytes)),
            (
                "journal_needed_bytes",
                "What the dirty data would take of it.",
                Gauge(journal.needed_bytes),
            ),
            ("journal_checkpoints", "Checkpoints committed.", Counter(journal.checkpoint_count)),
        ] {
            self.add(name, help, &[("volume", volume)], value);
        }
    }

    fn add_counts(&mut self, attributes: &Attributes) {
        let labels = &[("volume", attributes.name.as_str())];
        add_fields!(self, labels, &attributes.counters => Counters {
            read_count: Counter "volume_reads" "Read requests.",
            write_count: Counter "volume_writes" "Write requests.",
            read_miss_count: Counter "volume_read_misses" "Buffers that reads missed.",
            write_miss_count: Counter "volume_write_misses" "Buffers that writes missed.",
            read_hit_count: Counter "volume_read_hits" "Buffers that reads hit.",
            write_hit_count: Counter "volume_write_hits" "Buffers that writes hit.",
            read_purge_count: Counter "volume_read_purges" "Partly valid buffers replaced.",
            write_purge_count: Counter "volume_write_purges" "Buffers dropped by writes around.",
            allocate_purge_count: Counter "volume_allocate_purges" "Evictions caused.",
            bed_write_count: Counter "volume_bed_writes" "Buffers written to the BED.",
            bed_read_count: Counter "volume_bed_reads" "Buffers read from the BED.",
            state_stall_count: Counter "volume_state_stalls" "Waits for an overlapping request.",
            flush_stall_count: Counter "volume_flush_stalls" "Waits for write-back.",
            damaged_buffer_count: Counter "volume_damaged_buffers" "Bad FED copies found.",
            swap_out_count: Counter "volume_swap_outs" "Times taken out of caching.",
            read_wait_count: Counter "volume_read_waits" "Read requests with a miss.",
            read_ahead_count: Counter "volume_read_ahead" "Buffers read ahead.",
            read_ahead_used_count: Counter "volume_read_ahead_used" "Those then read.",
            read_ahead_unused_count: Counter "volume_read_ahead_unused" "Those evicted unused.",
        });
        add_fields!(self, labels, &attributes.occupancy => Occupancy {
            total_buffers_count: Gauge "volume_buffers" "Buffers in the volume's FEDs.",
            total_data_blocks_count: Gauge "volume_data_blocks" "Their 512-byte blocks.",
            allocated_buffers_count: Gauge "volume_allocated_buffers" "Buffers in use.",
            allocated_data_blocks_count: Gauge "volume_allocated_data_blocks" "Blocks in use.",
            dirty_buffers_count: Gauge "volume_dirty_buffers" "Buffers newer than the BED.",
            dirty_bytes: Gauge "volume_dirty_bytes" "Data newer than the BED.",
        });
    }

    fn add_usage(&mut self, volume: &str, usage: &Usage) {
        use Value::{Counter, Histogram, Seconds};
        let Usage { reads, writes, flushes, discards, busy_nanoseconds } = usage;
        let busy = Seconds(*busy_nanoseconds as f64 / 1e9);
        self.add(
            "volume_busy_seconds",
            "Time with a request in progress.",
            &[("volume", volume)],
            busy,
        );
        for (op, usage) in
            [("read", reads), ("write", writes), ("flush", flushes), ("discard", discards)]
        {
            for (name, help, value) in [
                ("requests", "Client requests.", Counter(usage.requests)),
                ("request_bytes", "Bytes that requests covered.", Counter(usage.bytes)),
                ("request_errors", "Requests that failed.", Counter(usage.errors)),
                (
                    "request_duration_seconds",
                    "Time in the cache and its devices.",
                    Histogram(usage.latency.into()),
                ),
            ] {
                self.add(name, help, &[("volume", volume), ("op", op)], value);
            }
        }
    }

    fn add_child(&mut self, volume: &str, child: &Child) {
        use ChildStatus::*;
        let role = word(child.child_type);
        for status in [Present, Missing, Failed, Resynchronising] {
            let value = Value::Gauge((child.status == status).into());
            let status = word(status);
            let labels = [
                ("volume", volume),
                ("role", &role),
                ("device", &child.device),
                ("status", &status),
            ];
            self.add("device_status", "1 for the status that the device has.", &labels, value);
        }
    }

    fn add_waits(&mut self, attributes: &Attributes, device: &str) {
        for kind in [WaitKind::Stalled, WaitKind::Retrying] {
            let mut waits = attributes.device_waits.iter();
            let wait = waits.find(|wait| wait.device == device && wait.kind == kind);
            let (value, kind) = (Value::Gauge(wait.map_or(0, |wait| wait.seconds)), word(kind));
            let labels =
                [("volume", attributes.name.as_str()), ("device", device), ("kind", &kind)];
            let help = "How long the device has been stalled, or being tried again.";
            self.add("device_wait_seconds", help, &labels, value);
        }
    }

    fn add_fed(&mut self, fed: &FedStats) {
        let labels = &[("fed", fed.fed.as_str())];
        self.add(
            "fed_block_bytes",
            "A buffer's size.",
            labels,
            Value::Gauge(fed.block_bytes.into()),
        );
        add_fields!(self, labels, fed => FedStats {
            read_count: Counter "fed_reads" "Buffers read.",
            write_count: Counter "fed_writes" "Buffers written.",
            drop_count: Counter "fed_drops" "Buffers evicted.",
            sync_count: Counter "fed_syncs" "Syncs.",
            written_bytes: Counter "fed_written_bytes" "Bytes written, metadata included.",
            repair_count: Counter "fed_repairs" "Buffers rewritten from the mirror.",
            total_buffers_count: Gauge "fed_buffers" "Usable buffers.",
            total_data_blocks_count: Gauge "fed_data_blocks" "Usable 512-byte blocks.",
            allocated_buffer_nodes_count: Gauge "fed_allocated_buffers" "Buffers in use.",
            allocated_data_blocks_count: Gauge "fed_allocated_data_blocks" "Blocks in use.",
            dirty_buffers_count: Gauge "fed_dirty_buffers" "Buffers newer than their BED.",
            buffer_nodes_awaiting_recovery_count: Gauge "fed_buffers_awaiting_recovery" "Buffers of volumes that are down.",
            data_blocks_awaiting_recovery_count: Gauge "fed_data_blocks_awaiting_recovery" "Their blocks.",
            ; fed, block_bytes, runtype, volumes
        });
        for share in &fed.volumes {
            let labels = &[labels[0], ("volume", share.volume.as_str())];
            add_fields!(self, labels, share => FedShare {
                read_count: Counter "fed_share_reads" "A volume's buffers read from a FED.",
                write_count: Counter "fed_share_writes" "A volume's buffers written to a FED.",
                drop_count: Counter "fed_share_drops" "A volume's buffers evicted from a FED.",
                allocated_buffer_nodes_count: Gauge "fed_share_buffers" "A volume's buffers.",
                dirty_buffers_count: Gauge "fed_share_dirty_buffers" "A volume's dirty buffers.",
                ; volume
            });
        }
    }
}

/// An enumeration's value, spelt as in `--json`.
fn word(value: impl Serialize) -> String {
    let value = serde_json::to_value(value).unwrap_or_default();
    value.as_str().expect("a variant without fields").into()
}

/// Upper limits in seconds, each with its own count.
fn buckets(latency: &Latency) -> Vec<(f64, u64)> {
    let last = latency.buckets.len() - 1;
    let limit = |index| if index == last { f64::INFINITY } else { f64::from(1u32 << index) / 1e6 };
    latency.buckets.iter().enumerate().map(|(index, &count)| (limit(index), count)).collect()
}

impl Collector for Families {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        for (name, family) in &self.0 {
            let kind = match family.samples[0].1 {
                Value::Counter(_) | Value::Seconds(_) => MetricType::Counter,
                Value::Gauge(_) => MetricType::Gauge,
                Value::Histogram(_) => MetricType::Histogram,
            };
            let mut metric = encoder.encode_descriptor(name, family.help, None, kind)?;
            for (labels, value) in &family.samples {
                let mut sample = metric.encode_family(labels)?;
                match value {
                    Value::Counter(count) => {
                        sample.encode_counter::<NoLabelSet, _, u64>(count, None)
                    }
                    Value::Seconds(time) => sample.encode_counter::<NoLabelSet, _, u64>(time, None),
                    Value::Gauge(level) => sample.encode_gauge(level),
                    Value::Histogram(latency) => {
                        let seconds = latency.total_nanoseconds as f64 / 1e9;
                        let count = latency.buckets.iter().sum();
                        sample.encode_histogram::<NoLabelSet>(
                            seconds,
                            count,
                            &buckets(latency),
                            None,
                        )
                    }
                }?;
            }
        }
        Ok(())
    }
}
