//! A volume's requests against a model, with the daemon's own admission and read-ahead.

use std::collections::BTreeSet;
use std::ops::Range;

use vdm_io::ByteRange;
use vdm_protocol::policy::Policy;

use super::{Extent, Outcome, RequestModel};
use crate::admission::{AHEAD_BYTES_MAX, Planner, View, reads_ahead};
use crate::host::Tuning;
use crate::replace::{Arrival, Placement, Rules};

/// A read or write.
pub struct Transfer<'a> {
    /// Not empty.
    pub bytes: Range<u64>,
    pub write: bool,
    /// The policy keeps it out of a cache of any size.
    pub excluded: bool,
    pub policy: &'a Policy,
    pub rules: Rules,
    pub volume_bytes: u64,
}

/// What one volume has learned in front of one cache. Its BED is fast, and a fill takes no time.
pub struct VolumeModel {
    volume: u16,
    block_bytes: u32,
    planner: Planner,
    /// Blocks that were fetched ahead of a stream that bypasses, and wait in memory.
    staged: BTreeSet<u64>,
    /// The blocks that the latest request read ahead into ordinary buffers.
    read_ahead: Vec<u64>,
}

impl VolumeModel {
    pub fn new(volume: u16, block_bytes: u32) -> Self {
        let (planner, staged, read_ahead) = Default::default();
        Self { volume, block_bytes, planner, staged, read_ahead }
    }

    pub fn flush(&mut self) {
        self.planner.note_flush();
    }

    /// A trim or zero. Returns how many buffers it frees.
    pub(crate) fn discard(&mut self, cache: &mut RequestModel, bytes: Range<u64>) -> u32 {
        let keys = Extent::new(self.volume, bytes, self.block_bytes).keys;
        self.staged.extract_if(keys.clone(), |_| true).count();
        cache.purge_range(keys)
    }

    pub(crate) fn read_ahead(&self) -> &[u64] {
        &self.read_ahead
    }

    /// Whether a request would be part of a stream that has passed the cutoff.
    pub fn is_long_stream(&self, policy: &Policy, bytes: &Range<u64>, write: bool) -> bool {
        let range = ByteRange { start: bytes.start, end: bytes.end };
        self.planner.classify(policy, range, write).1.is_some()
    }

    pub fn serve(&mut self, cache: &mut RequestModel, transfer: &Transfer) -> Outcome {
        let Transfer { write, excluded, policy, rules, .. } = *transfer;
        let range = ByteRange { start: transfer.bytes.start, end: transfer.bytes.end };
        let (extent, block_bytes) = (self.extent(range), u64::from(self.block_bytes));
        self.read_ahead.clear();
        let (run_bytes, long_stream) = self.planner.classify(policy, range, write);
        self.planner.record(policy, range, write, block_bytes);
        let placement = match long_stream {
            _ if excluded => None,
            Some(stream) => stream.placement(cache.blocks.room(block_bytes)),
            None => Some(Placement::Ordinary),
        };
        let arrival = placement.map(|placement| Arrival { placement, ..rules.into() });
        let mut outcome = if write {
            self.staged.extract_if(extent.keys.clone(), |_| true).count();
            cache.write_as(&extent, arrival.is_none(), arrival.unwrap_or(rules.into()))
        } else {
            let run_bytes = long_stream.is_none().then_some(run_bytes);
            self.read(cache, transfer, arrival, run_bytes)
        };
        outcome.bypassed = arrival.is_none();
        outcome.read_ahead_unused += std::mem::take(&mut cache.blocks.unused_evictions);
        outcome
    }

    /// With the length of the stream before it, the read may be lengthened.
    fn read(
        &mut self,
        cache: &mut RequestModel,
        transfer: &Transfer,
        arrival: Option<Arrival>,
        run_bytes: Option<u64>,
    ) -> Outcome {
        let Transfer { policy, rules, .. } = *transfer;
        let range = ByteRange { start: transfer.bytes.start, end: transfer.bytes.end };
        let (extent, mut outcome, mut missing) =
            (self.extent(range), Outcome::default(), Vec::new());
        for key in extent.keys.clone() {
            let is_staged = self.staged.remove(&key);
            let is_first_use = is_staged || cache.blocks.is_unused(key);
            let is_hit =
                is_staged || cache.look_up(&extent, key, arrival.is_some(), rules, &mut outcome);
            outcome.hits += u64::from(is_staged);
            outcome.read_ahead_used += u64::from(is_first_use);
            if is_first_use || !is_hit {
                self.planner.note_wanted(key - self.base(), range, self.block_bytes.into());
            }
            if !is_hit {
                missing.push(key);
            }
        }
        let reads_ahead = reads_ahead(policy) && cache.capacity() > 0;
        if let (Some(&first), Some(&last)) = (missing.first(), missing.last()) {
            let mut keys = first..last + 1;
            if let Some(run_bytes) = run_bytes.filter(|_| reads_ahead && arrival.is_some()) {
                let [start, end] = [keys.start, keys.end]
                    .map(|key| (key - self.base()) * u64::from(self.block_bytes));
                let longer = self.with_view(cache, transfer, |planner, view| {
                    planner.lengthen(range, ByteRange { start, end }, run_bytes, view)
                });
                keys = self.extent(longer).keys;
            }
            let (before, after) = (keys.start..first, last + 1..keys.end);
            let mut blocks: Vec<_> = self.absent(cache, before).collect();
            blocks.extend(missing.iter().map(|&key| (key, false)));
            blocks.extend(self.absent(cache, after));
            self.fetch(cache, &blocks, arrival, &mut outcome);
        }
        if reads_ahead && (!missing.is_empty() || outcome.read_ahead_used > 0) {
            let plan = |planner: &mut Planner, view: &View| planner.prefetches(policy, range, view);
            for prefetch in self.with_view(cache, transfer, plan) {
                let blocks: Vec<_> = self.absent(cache, self.extent(prefetch.range).keys).collect();
                let arrival =
                    prefetch.placement.map(|placement| Arrival { placement, ..rules.into() });
                let before = outcome.bed_reads;
                self.fetch(cache, &blocks, arrival, &mut outcome);
                self.planner.note_prefetched(outcome.bed_reads - before);
            }
        }
        outcome
    }

    /// One request to the BED. Each of the rising keys comes with whether it is read ahead.
    fn fetch(
        &mut self,
        cache: &mut RequestModel,
        blocks: &[(u64, bool)],
        arrival: Option<Arrival>,
        outcome: &mut Outcome,
    ) {
        let (Some(first), Some(last)) = (blocks.first(), blocks.last()) else { return };
        outcome.bed_read_requests += 1;
        outcome.bed_reads += last.0 + 1 - first.0;
        // So much can be left only by streams that have ended. The daemon lets theirs go.
        let window_blocks = AHEAD_BYTES_MAX / u64::from(self.block_bytes);
        if self.staged.len() as u64 > 2 * window_blocks {
            let own = first.0.saturating_sub(window_blocks)..first.0;
            outcome.read_ahead_unused +=
                self.staged.extract_if(.., |key| !own.contains(key)).count() as u64;
        }
        for &(key, unused) in blocks {
            outcome.read_ahead += u64::from(unused);
            match arrival {
                Some(arrival) => {
                    outcome.evictions += cache.store(key, Arrival { unused, ..arrival });
                    if unused && arrival.placement == Placement::Ordinary {
                        self.read_ahead.push(key - self.base());
                    }
                }
                None if unused => _ = self.staged.insert(key),
                None => (),
            }
        }
    }

    fn absent(&self, cache: &RequestModel, keys: Range<u64>) -> impl Iterator<Item = (u64, bool)> {
        let is_absent = |key: &u64| !cache.blocks.contains(*key) && !self.staged.contains(key);
        keys.filter(is_absent).map(|key| (key, true))
    }

    fn with_view<T>(
        &mut self,
        cache: &RequestModel,
        transfer: &Transfer,
        plan: impl FnOnce(&mut Planner, &View) -> T,
    ) -> T {
        let (base, block_bytes, staged) = (self.base(), u64::from(self.block_bytes), &self.staged);
        let is_cached =
            |block: u64| cache.blocks.contains(base + block) || staged.contains(&(base + block));
        let view = View {
            block_bytes,
            volume_bytes: transfer.volume_bytes,
            room: cache.blocks.room(block_bytes),
            tuning: Tuning::default(),
            ahead_bytes: AHEAD_BYTES_MAX,
            is_cached: &is_cached,
            was_evicted: &|block| cache.blocks.was_evicted(base + block),
        };
        plan(&mut self.planner, &view)
    }

    fn base(&self) -> u64 {
        u64::from(self.volume) << 48
    }

    fn extent(&self, range: ByteRange) -> Extent {
        Extent::new(self.volume, range.start..range.end, self.block_bytes)
    }
}
