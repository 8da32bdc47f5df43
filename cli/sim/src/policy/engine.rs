//! The daemon's policies, at one size, through the daemon's own code.

use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;

use vdm_cache::predict::{Extent, RequestModel, Transfer, VolumeModel};
use vdm_cache::replace::Rules;
use vdm_protocol::policy::{Policy, Replacement};

use super::{Action, BedReads, Step, Tally};
use crate::input::END_BYTES_MAX;

/// How closely a request follows the daemon.
pub enum Detail {
    /// Its blocks are taken whole and one by one, as LRU, the optimum and other simulators take them.
    Blocks,
    /// It is served as a whole, and bypasses if it did when it was recorded.
    Recorded(Extent),
    /// It is served as a whole, with admission and read-ahead.
    Admitted { volume: u16, bytes: Range<u64>, policy: Rc<Policy> },
}

pub enum Event {
    Request(Step, Detail, Rules),
    Flush { volume: u16 },
}

pub struct Cache {
    model: RequestModel,
    block_bytes: u32,
    volumes: BTreeMap<u16, VolumeModel>,
    /// Overrides each volume's own.
    replacement: Option<Replacement>,
    pub hits: Tally,
    pub bed_reads: BedReads,
}

impl Cache {
    pub fn new(buffers: u32, block_bytes: u32, replacement: Option<Replacement>) -> Self {
        let (volumes, hits, bed_reads) = Default::default();
        Self {
            model: RequestModel::new(buffers),
            block_bytes,
            volumes,
            replacement,
            hits,
            bed_reads,
        }
    }

    pub fn apply(&mut self, event: &Event) {
        match event {
            Event::Request(step, detail, rules) => {
                let replacement = self.replacement.unwrap_or(rules.replacement);
                self.serve(step, detail, Rules { replacement, ..*rules });
            }
            Event::Flush { volume } => {
                if let Some(volume) = self.volumes.get_mut(volume) {
                    volume.flush();
                }
            }
        }
    }

    fn serve(&mut self, step: &Step, detail: &Detail, rules: Rules) {
        let (model, write) = (&mut self.model, !step.action.is_read());
        let bypassed = matches!(step.action, Action::ReadAround | Action::WriteAround);
        let mut planned = None;
        let hits = match detail {
            _ if step.action == Action::Discard => {
                model.purge_range(step.keys.clone());
                return;
            }
            Detail::Blocks => {
                step.keys.clone().filter(|&key| model.access(key, write, rules)).count() as u64
            }
            Detail::Recorded(extent) if write => model.write(extent, bypassed, rules).hits,
            Detail::Recorded(extent) => model.read(extent, bypassed, rules).hits,
            Detail::Admitted { volume, bytes, policy } => {
                let new = || VolumeModel::new(*volume, self.block_bytes);
                let volume = self.volumes.entry(*volume).or_insert_with(new);
                // Only a long stream's bypass depends on the size of the cache.
                let is_wanted = if write { policy.cache_writes } else { policy.cache_reads };
                let excluded =
                    bypassed && !(is_wanted && volume.is_long_stream(policy, bytes, write));
                let (bytes, volume_bytes) = (bytes.clone(), END_BYTES_MAX);
                let outcome = volume.serve(
                    model,
                    &Transfer { bytes, write, excluded, policy, rules, volume_bytes },
                );
                planned = Some((outcome.bed_read_requests, outcome.bed_reads));
                outcome.hits
            }
        };
        if !step.counted {
            return;
        }
        let hits = if step.action == Action::Reread { 0 } else { hits };
        self.hits.add(step.action, hits);
        if !write {
            let misses = step.keys.end - step.keys.start - hits;
            let (requests, blocks) = planned.unwrap_or((u64::from(misses > 0), misses));
            self.bed_reads.waits += u64::from(misses > 0);
            self.bed_reads.requests += requests;
            self.bed_reads.blocks += blocks;
        }
    }
}
