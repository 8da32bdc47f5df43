//! Request traces, and the live miss-ratio curve that needs none.

mod file;

pub use file::{MAGIC, Reader, TraceError, VERSION, Writer};
use serde::{Deserialize, Serialize};

use crate::name::VolumeName;
use crate::policy::Policy;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Op {
    #[default]
    Read,
    Write,
    Trim,
    Zero,
    Flush,
}

/// One request, and what the cache made of it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Record {
    pub time_nanoseconds: u64,
    pub op: Op,
    pub offset_bytes: u64,
    pub length_bytes: u64,
    pub hit_buffers: u32,
    pub missed_buffers: u32,
    /// The request went around the cache: a read allocated nothing, a write purged what it touched.
    pub bypassed: bool,
}

/// The traced volume, as it was when the trace began.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Header {
    pub volume: VolumeName,
    pub block_bytes: u32,
    /// The buffers in all the volume's FEDs; 0 if it has none.
    pub fed_buffers: u64,
    pub policy: Policy,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct AdvicePoint {
    pub cache_bytes: u64,
    /// From 0 to 1.
    pub miss_ratio: f64,
    /// An estimate of the share of read requests that would have had a miss. `None` with no reads.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub read_wait_ratio: Option<f64>,
}

/// The share of a volume's accesses that caches of various sizes would have missed.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Advice {
    pub block_bytes: u32,
    /// Blocks read or written, sampled or not.
    pub accesses: u64,
    /// In rising order of size. Empty until there is something to go by.
    pub points: Vec<AdvicePoint>,
}

impl Advice {
    /// Interpolates between the points, and is level beyond the first and the last.
    pub fn miss_ratio_at(&self, cache_bytes: u64) -> Option<f64> {
        self.interpolate(cache_bytes, |point| Some(point.miss_ratio))
    }

    /// The same for the share of reads that wait.
    pub fn read_wait_ratio_at(&self, cache_bytes: u64) -> Option<f64> {
        self.interpolate(cache_bytes, |point| point.read_wait_ratio)
    }

    fn interpolate(&self, cache_bytes: u64, value: fn(&AdvicePoint) -> Option<f64>) -> Option<f64> {
        let index = self.points.partition_point(|point| point.cache_bytes < cache_bytes);
        match (self.points[..index].last(), self.points.get(index)) {
            (Some(below), Some(above)) => {
                let part = (cache_bytes - below.cache_bytes) as f64
                    / (above.cache_bytes - below.cache_bytes) as f64;
                Some(value(below)? + part * (value(above)? - value(below)?))
            }
            (below, above) => value(below.or(above)?),
        }
    }
}
