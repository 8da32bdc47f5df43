//! What a volume's requests show: which are streams, and what is worth reading ahead.
//!
//! The daemon, run type `stat` and `vdmsim` each show their requests to one of these.

use vdm_io::{ByteOffset, ByteRange};
use vdm_protocol::policy::{Policy, ReadAhead};

use super::density::{Density, REGION_BYTES};
use super::history::History;
use super::streams::{Stream, Streams};
use super::window::{Miss, Window};
use crate::host::Tuning;
use crate::replace::Placement;

/// The most that a read is lengthened on each side.
const REACH_BYTES_MAX: u64 = 512 << 10;
/// The most traffic within which a block must be wanted, for fetching it to have paid.
const HORIZON_BYTES: u64 = 4 << 20;
/// Fewer requests may follow each other by chance.
const STEADY_REQUESTS: u32 = 3;
const PREFETCH_BYTES_MAX: u64 = 1 << 20;

/// What a cache has for one volume.
#[derive(Clone, Copy, Debug, Default)]
pub struct Room {
    pub total_bytes: u64,
    pub free_bytes: u64,
}

/// A request in a stream that has passed the cutoff.
#[derive(Clone, Copy, Debug)]
pub struct LongStream {
    /// How much of the stream came before.
    pub run_bytes: u64,
    bytes: u64,
    is_log: bool,
    /// See [`History::bytes_since`].
    returns_after_bytes: Option<u64>,
}

impl LongStream {
    /// `None` if it bypasses a cache with this room.
    pub fn placement(&self, room: Room) -> Option<Placement> {
        // What is left is probation, which other blocks need.
        let fits = |bytes| bytes <= room.total_bytes - room.total_bytes / 8;
        if self.is_log || room.free_bytes >= self.bytes {
            Some(Placement::Stream)
        } else if self.returns_after_bytes.is_some_and(fits) {
            Some(Placement::Returning)
        } else {
            None
        }
    }
}

/// A cache, as reading ahead sees it.
pub struct View<'a> {
    pub block_bytes: u64,
    pub volume_bytes: u64,
    pub room: Room,
    pub tuning: Tuning,
    /// The most that the BED's speed allows to be read ahead.
    pub ahead_bytes: u64,
    /// By block number. A block that is on its way counts.
    pub is_cached: &'a dyn Fn(u64) -> bool,
    /// The block was in use, and left the cache not long ago.
    pub was_evicted: &'a dyn Fn(u64) -> bool,
}

impl View<'_> {
    fn share_bytes(&self) -> u64 {
        self.room.total_bytes / self.tuning.read_ahead_fraction
    }
}

/// Whole blocks to fetch ahead of a stream.
pub struct Prefetch {
    pub range: ByteRange,
    /// `None` if they wait in memory for their reader, and take no buffers.
    pub placement: Option<Placement>,
}

#[derive(Default)]
pub struct Planner {
    reads: Streams,
    writes: Streams,
    history: History,
    window: Window,
    density: Density,
}

/// `None` if no stream is ever long.
fn cutoff_bytes(policy: &Policy) -> Option<u64> {
    // A journal is sequential, and is the very thing that a metadata cache is for.
    Some(policy.sequential_cutoff_bytes).filter(|&bytes| bytes > 0 && !policy.cache_only_meta_data)
}

pub fn reads_ahead(policy: &Policy) -> bool {
    policy.read_ahead == ReadAhead::Auto && policy.cache_reads && !policy.cache_only_meta_data
}

impl Planner {
    /// How long the stream before a request is, and whether that is past the cutoff.
    #[inline]
    pub fn classify(
        &self,
        policy: &Policy,
        range: ByteRange,
        write: bool,
    ) -> (u64, Option<LongStream>) {
        let stream = if write { &self.writes } else { &self.reads }.before(range);
        let new = ByteRange::at(ByteOffset(range.start.max(stream.next)), range.bytes());
        (stream.bytes, self.long_stream(policy, &stream, new))
    }

    /// `range` is new ground for `stream`.
    #[inline]
    fn long_stream(
        &self,
        policy: &Policy,
        stream: &Stream,
        range: ByteRange,
    ) -> Option<LongStream> {
        if stream.bytes < cutoff_bytes(policy)? {
            return None;
        }
        Some(LongStream {
            run_bytes: stream.bytes,
            bytes: range.bytes(),
            is_log: stream.is_log(),
            returns_after_bytes: self.history.bytes_since(range.start),
        })
    }

    /// Notes a read or write that is being served.
    #[inline]
    pub fn record(&mut self, policy: &Policy, range: ByteRange, write: bool, block_bytes: u64) {
        let before = if write { &mut self.writes } else { &mut self.reads }.record(range);
        let is_long = cutoff_bytes(policy).is_some_and(|cutoff| before.bytes >= cutoff);
        if is_long && range.end > before.next && !before.is_log() {
            self.history.record(ByteRange { start: before.next, end: range.end });
        }
        self.window.note_traffic(1 + ((range.bytes() - 1) >> block_bytes.trailing_zeros()));
    }

    /// A flush from any client makes a log of every stream of writes that it falls within.
    pub fn note_flush(&mut self) {
        self.writes.note_flush();
    }

    /// `read` wants a block that is absent, or that is there only because it was read ahead.
    pub fn note_wanted(&mut self, block: u64, read: ByteRange, block_bytes: u64) {
        self.window.note_wanted(block, read.bytes() as f32 / block_bytes as f32);
    }

    /// What to ask the BED for, in place of the part of `read` from its first miss to its last.
    pub fn lengthen(
        &mut self,
        read: ByteRange,
        missing: ByteRange,
        run_bytes: u64,
        view: &View,
    ) -> ByteRange {
        let View { block_bytes, volume_bytes, room, ahead_bytes, is_cached, was_evicted, .. } =
            *view;
        let blocks = |range: ByteRange| range.start / block_bytes..range.end.div_ceil(block_bytes);
        let miss = Miss {
            blocks: blocks(read),
            missing: blocks(missing),
            run_bytes,
            reach: REACH_BYTES_MAX.min(ahead_bytes).min(view.share_bytes()) / block_bytes,
            horizon_blocks: HORIZON_BYTES.min(view.share_bytes()) / block_bytes,
            volume_blocks: volume_bytes.div_ceil(block_bytes),
            is_cached,
            was_evicted,
        };
        let mut wanted = self.window.lengthen(&miss);
        if ahead_bytes >= REGION_BYTES && self.density.is_dense_at(missing.start, room.free_bytes) {
            let region = blocks(missing.align_out(REGION_BYTES));
            wanted = wanted.start.min(region.start)..wanted.end.max(region.end);
        }
        self.window.note_fetched(wanted.end - wanted.start);
        self.window
            .note_traffic(wanted.end - wanted.start - (miss.missing.end - miss.missing.start));
        let end = (wanted.end * block_bytes).min(volume_bytes);
        ByteRange { start: wanted.start * block_bytes, end }
    }

    /// Where the reader is that `range` was fetched ahead of, if it may still come.
    pub fn reader_before(&mut self, range: ByteRange) -> Option<u64> {
        Some(self.reads.approaching(range)?.next)
    }

    /// The BED is asked for so many blocks ahead of a stream.
    pub fn note_prefetched(&mut self, blocks: u64) {
        self.window.note_fetched(blocks);
    }

    /// A prefetch of `range` could not be made. Its stream's next read plans it again.
    pub fn retreat(&mut self, range: ByteRange) {
        if let Some(stream) = self.reads.approaching(range) {
            stream.ahead = range.start;
        }
    }

    /// What to fetch ahead of the stream that the recorded `read` is part of. It is asked only after
    /// a read that missed or used a block read ahead, so a stream of plain hits costs nothing.
    pub fn prefetches(&mut self, policy: &Policy, read: ByteRange, view: &View) -> Vec<Prefetch> {
        self.window.note_visit(read.start / view.block_bytes);
        let is_steady = |stream: &&mut Stream| {
            stream.bytes >= view.tuning.steady_stream_bytes && stream.requests >= STEADY_REQUESTS
        };
        let Some(stream) = self.reads.including(read).filter(is_steady) else { return Vec::new() };
        // A stream that ends now has wasted the window, so that stays in proportion to its length.
        let window_bytes = (stream.bytes / 2).min(view.ahead_bytes).min(view.share_bytes());
        if window_bytes < 2 * view.block_bytes {
            return Vec::new();
        }
        let piece_bytes =
            (1 << (window_bytes / 2).ilog2()).min(PREFETCH_BYTES_MAX).max(view.block_bytes);
        let start = stream.ahead.max(stream.next.next_multiple_of(view.block_bytes));
        let end = ((stream.next + window_bytes) / piece_bytes * piece_bytes).min(view.volume_bytes);
        stream.ahead = start.max(end);

        let (stream, mut room, mut prefetches) = (*stream, view.room, Vec::new());
        for range in (ByteRange { start, end }).split(piece_bytes) {
            let mut by_then = stream;
            by_then.bytes += range.start - stream.next;
            let placement = match self.long_stream(policy, &by_then, range) {
                Some(long) => long.placement(room),
                None => Some(Placement::Ordinary),
            };
            room.free_bytes = room.free_bytes.saturating_sub(range.bytes());

            prefetches.push(Prefetch { range, placement });
        }
        prefetches
    }
}
