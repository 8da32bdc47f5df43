//! What the simulations found, as the report and the plot show it.

use std::collections::BTreeMap;

use crate::policy::{BedReads, PolicyName, Tally};

pub struct Study {
    /// Each trace's path and format.
    pub traces: Vec<(String, String)>,
    pub left_out: Vec<String>,
    pub pools: Vec<Pool>,
    pub policies: Vec<PolicyName>,
    pub budget_bytes: Option<u64>,
}

/// The volumes that share a cache, at one block size.
#[derive(Default)]
pub struct Pool {
    /// The same for one pool's several block sizes.
    pub number: usize,
    pub volumes: Vec<String>,
    pub block_bytes: u32,
    /// Reads and writes.
    pub requests: u64,
    pub reads: u64,
    /// Some of its volumes have admission and read-ahead simulated.
    pub simulates_admission: bool,
    pub accesses: Tally,
    pub footprint_buffers: u64,
    pub knee_buffers: Option<u64>,
    pub actual: Option<Actual>,
    /// In buffers, rising.
    pub sizes: Vec<u64>,
    /// For each of the study's policies, at each size.
    pub misses: Vec<Vec<Tally>>,
    /// By policy and size as above, for the daemon's own policies.
    pub bed_reads: BTreeMap<(usize, usize), BedReads>,
}

/// What the daemon counted as it made the traces.
#[derive(Clone, Copy, Default)]
pub struct Actual {
    /// None if the pool's volumes had FEDs of different sizes.
    pub buffers: Option<u64>,
    pub accesses: u64,
    pub misses: Tally,
    /// Reads with a miss.
    pub waits: u64,
}

impl Pool {
    pub fn bytes(&self, buffers: u64) -> u64 {
        buffers.saturating_mul(self.block_bytes.into())
    }

    pub fn hit_ratio(&self, misses: Tally) -> f64 {
        1.0 - misses.total() as f64 / self.accesses.total() as f64
    }
}

impl Actual {
    pub fn hit_ratio(&self) -> f64 {
        1.0 - self.misses.total() as f64 / self.accesses as f64
    }
}
