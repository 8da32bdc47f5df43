//! What the daemon reports about volumes and FEDs. Counts are of buffers unless named otherwise,
//! and a data block is 512 bytes.

use serde::{Deserialize, Serialize};

use crate::name::VolumeName;
use crate::policy::{Policy, RunType};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum CacheState {
    Up,
    #[default]
    Down,
    ChangingPolicy,
    Recovering,
    SealedBedFailed,
    SealedFedFailed,
    SealedCacheFailed,
}

/// A volume's events since it started or was last reset.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counters {
    /// Requests.
    pub read_count: u64,
    /// Requests.
    pub write_count: u64,
    pub read_miss_count: u64,
    pub write_miss_count: u64,
    pub read_hit_count: u64,
    pub write_hit_count: u64,
    /// Partly valid buffers that a read replaced.
    pub read_purge_count: u64,
    /// Buffers dropped by a write, trim or zero that went around the cache.
    pub write_purge_count: u64,
    /// Evictions that this volume caused.
    pub allocate_purge_count: u64,
    pub bed_write_count: u64,
    pub bed_read_count: u64,
    /// Requests that waited for an overlapping one.
    pub state_stall_count: u64,
    /// Times that a request waited for write-back to free a buffer.
    pub flush_stall_count: u64,
    /// Buffers whose FED copy was unreadable or failed its checksum.
    pub damaged_buffer_count: u64,
    /// Times that the volume was taken out of caching for thrashing a shared FED.
    pub swap_out_count: u64,
    /// Read requests with a miss, which waited for the BED.
    #[serde(default)]
    pub read_wait_count: u64,
    /// Buffers fetched before they were asked for.
    #[serde(default)]
    pub read_ahead_count: u64,
    /// Those of them that a read then wanted.
    #[serde(default)]
    pub read_ahead_used_count: u64,
    /// Those of them that were evicted or let go first.
    #[serde(default)]
    pub read_ahead_unused_count: u64,
}

/// How full a volume's FEDs are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Occupancy {
    pub total_buffers_count: u64,
    pub total_data_blocks_count: u64,
    pub allocated_buffers_count: u64,
    pub allocated_data_blocks_count: u64,
    /// A trim or zero that has yet to reach the BED counts as one.
    pub dirty_buffers_count: u64,
    /// With the lengths of those trims and zeroes.
    pub dirty_bytes: u64,
}

/// The get-attributes packet.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attributes {
    pub name: VolumeName,
    pub state: CacheState,
    /// Why the volume is down or sealed, and what to do. Empty otherwise.
    pub state_reason: String,
    pub size_bytes: u64,
    pub read_only: bool,
    /// A cache is inserted.
    pub cached: bool,
    /// A FED that may hold dirty data is absent, unread or out of date, so there may be more than
    /// the occupancy shows.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub dirty_unknown: bool,
    pub swapped_out: bool,
    /// The run type that results from the daemon's, the FEDs' and the volume's.
    pub effective_runtype: RunType,
    #[serde(flatten)]
    pub counters: Counters,
    #[serde(flatten)]
    pub occupancy: Occupancy,
    #[serde(flatten)]
    pub policy: Policy,
    /// `None` unless it has write-list connections, or blocks that they changed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub write_lists: Option<ListStats>,
    /// Its devices that are stalled or being tried again.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub device_waits: Vec<DeviceWait>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub journal: Option<JournalStatus>,
}

/// A volume's journal. While the volume is down, only the device is known.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct JournalStatus {
    pub device: String,
    /// How far back the volume would go if its FEDs were lost now. `None` while it is down.
    pub lag_milliseconds: Option<u64>,
    pub lag_max_seconds: u32,
    pub size_bytes: u64,
    /// What the dirty data would take of it.
    pub needed_bytes: u64,
    pub checkpoint_count: u64,
    /// The moment that BED and journal held when the volume started, in milliseconds since 1970.
    pub start_moment_milliseconds: u64,
    /// Writes were going straight to the BED, so they held that moment or a later one.
    pub start_may_be_later: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum WaitKind {
    /// It has a request that it does not answer.
    Stalled,
    /// It failed or is missing, and is tried again from time to time.
    Retrying,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DeviceWait {
    pub device: String,
    pub kind: WaitKind,
    /// How long this has lasted.
    pub seconds: u64,
    pub reason: String,
}

/// A volume's write lists, as `vdmstat` shows them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ListStats {
    pub connection_count: u64,
    pub registration_count: u64,
    /// The classes that have changed blocks, in order.
    pub storage_classes: Vec<ClassCount>,
    pub cast_out_classes: Vec<ClassCount>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ClassCount {
    pub class: u16,
    pub changed_count: u32,
}

/// One volume's part in a FED's statistics.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FedShare {
    pub volume: VolumeName,
    pub read_count: u64,
    pub write_count: u64,
    /// This volume's buffers that were evicted.
    pub drop_count: u64,
    pub allocated_buffer_nodes_count: u64,
    pub dirty_buffers_count: u64,
}

/// The FED statistics packet.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct FedStats {
    pub fed: String,
    pub block_bytes: u32,
    pub runtype: RunType,
    pub read_count: u64,
    pub write_count: u64,
    pub drop_count: u64,
    pub sync_count: u64,
    /// Buffers rewritten from the other half of a mirror.
    pub repair_count: u64,
    /// Data and metadata. Each half of a mirror gets as much.
    #[serde(default)]
    pub written_bytes: u64,
    pub total_buffers_count: u64,
    pub total_data_blocks_count: u64,
    pub allocated_buffer_nodes_count: u64,
    pub allocated_data_blocks_count: u64,
    pub dirty_buffers_count: u64,
    pub buffer_nodes_awaiting_recovery_count: u64,
    pub data_blocks_awaiting_recovery_count: u64,
    pub volumes: Vec<FedShare>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ChildType {
    Bed,
    Fed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ChildStatus {
    Present,
    Missing,
    Failed,
    /// A mirror half or dual copy that is still being filled.
    Resynchronising,
}

/// A device beneath a volume.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Child {
    pub child_type: ChildType,
    pub device: String,
    /// For a mirror half or dual copy, the device that it duplicates.
    pub copy_of: Option<String>,
    pub status: ChildStatus,
    pub size_bytes: u64,
}

/// Request latencies. Bucket `i` counts those under 2^i microseconds that no lower bucket counts;
/// the last has no upper limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Latency {
    pub buckets: [u64; 28],
    pub total_nanoseconds: u64,
}

impl Latency {
    pub fn record(&mut self, nanoseconds: u64) {
        let bucket = (u64::BITS - (nanoseconds / 1000).leading_zeros()) as usize;
        self.buckets[bucket.min(self.buckets.len() - 1)] += 1;
        self.total_nanoseconds += nanoseconds;
    }
}

/// Requests of one kind.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RequestUsage {
    pub requests: u64,
    pub bytes: u64,
    pub errors: u64,
    pub latency: Latency,
}

/// The DSKIOCUSAGE packet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    pub reads: RequestUsage,
    pub writes: RequestUsage,
    pub flushes: RequestUsage,
    /// Trims and zeroes.
    pub discards: RequestUsage,
    /// Time with at least one request in progress.
    pub busy_nanoseconds: u64,
}

/// How far a long operation on a volume has come.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Progress {
    /// Such as `draining`, `recovering` or `copying`.
    pub activity: String,
    pub done_bytes: u64,
    pub total_bytes: u64,
}
