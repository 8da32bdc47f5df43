//! Passing pending trims and zeroes on to the BED.
//!
//! Invariants:
//! - A read sees a block's buffer, or else a pending range, or else the BED.
//! - Nothing is written to the BED under a pending range. The range goes first, and is cleared only
//!   once the BED has it durably.
//! - A range is neither passed on nor cleared while the buffers that it replaces are being dropped.

use std::cell::RefCell;

use futures_util::{StreamExt, stream};
use vdm_io::sync::Event;
use vdm_io::{ByteRange, DeviceError, ZeroMode};

use super::{Counted, Pace, WriteBack};
use crate::backing::{Devices, IoError};
use crate::error::CacheError;
use crate::format::{Discard, DiscardKind};
use crate::guard::{Change, Operation, WriteIntent};

/// Whoever needs part of a range passed on takes this much around it along.
const WINDOW_BYTES: u64 = 64 << 20;
/// The most in one request, and in all between two syncs, on a BED that zeroes quickly and on one
/// that may write every byte.
const QUICK_BYTES_MAX: u64 = 1 << 40;
const SLOW_BYTES_MAX: u64 = 256 << 20;
const RANGES_MAX: usize = 512;
const RANGES_IN_FLIGHT: usize = 16;

/// The ranges whose buffers are being dropped.
#[derive(Default)]
pub struct Arrivals {
    ranges: RefCell<Vec<ByteRange>>,
    ended: Event,
}

pub struct Arrival<'a>(&'a Arrivals, ByteRange);

impl Arrivals {
    pub fn ranges(&self) -> Vec<ByteRange> {
        self.ranges.borrow().clone()
    }

    fn overlap(&self, range: ByteRange) -> bool {
        self.ranges.borrow().iter().any(|other| other.overlaps(range))
    }
}

impl Drop for Arrival<'_> {
    fn drop(&mut self) {
        self.0.ranges.borrow_mut().retain(|&range| range != self.1);
        self.0.ended.notify();
    }
}

/// The first of the pending ranges in the sorted `places`, with like neighbours of any link merged.
fn next_batch(devices: &Devices, places: &[ByteRange]) -> Vec<Discard> {
    let mut bytes_left = bytes_max(devices, DiscardKind::Zero);
    let mut batch = Vec::<Discard>::new();
    for mut discard in places.iter().flat_map(|&place| devices.discards(place)) {
        let weight = bytes_max(devices, DiscardKind::Zero) / bytes_max(devices, discard.kind);
        let bytes = discard.range.bytes().min((bytes_left / weight).next_multiple_of(1 << 20));
        discard.range.end = discard.range.start + bytes;
        match batch.last_mut() {
            Some(last) if (last.range.end, last.kind) == (discard.range.start, discard.kind) => {
                last.range.end = discard.range.end;
            }
            _ => batch.push(discard),
        }
        bytes_left = bytes_left.saturating_sub(bytes * weight);
        if bytes_left < weight || batch.len() == RANGES_MAX {
            break;
        }
    }
    batch
}

impl WriteBack {
    /// The caller has locked `range` exclusively, and is about to make it pending.
    pub fn begin_arrival(&self, range: ByteRange) -> Arrival<'_> {
        self.arrivals.ranges.borrow_mut().push(range);
        Arrival(&self.arrivals, range)
    }

    /// Returns once nothing is pending in `range`, where the caller keeps more from arriving.
    pub async fn clear_discards(&self, devices: &Devices, range: ByteRange) -> Result<(), IoError> {
        if self.has_journal() {
            let (now, is_clear) = (self.context.runtime.now(), || !devices.has_discards(range));
            self.wait_for_checkpoints(devices, now, is_clear).await?;
        }
        while devices.has_discards(range) {
            self.pass_on(devices, &self.windows(&[range])).await?;
        }
        Ok(())
    }

    /// Passes on what lies under the blocks at the sorted `offsets`, so that those can be written.
    pub(super) async fn clear_under(
        &self,
        devices: &Devices,
        offsets: &[u64],
    ) -> Result<(), IoError> {
        let block = |&offset: &u64| {
            ByteRange { start: offset, end: offset + 1 }.align_out(self.backing.lock_bytes())
        };
        let mut blocks: Vec<_> =
            offsets.iter().map(block).filter(|&block| devices.has_discards(block)).collect();
        // Not for ever, since clients may go on trimming these very blocks.
        for _ in 0..blocks.len() {
            self.pass_on(devices, &self.windows(&blocks)).await?;
            blocks.retain(|&block| devices.has_discards(block));
            if blocks.is_empty() {
                break;
            }
        }
        Ok(())
    }

    /// Whether what is pending is worth a batch of its own.
    pub(super) fn has_long_discards(&self, devices: &Devices) -> bool {
        devices.links().any(|link| {
            link.holdings().discard_bytes > WINDOW_BYTES
                || link.holdings().discards as usize > RANGES_MAX / 8
        })
    }

    /// Passes on one batch from the start of the volume. Returns whether there was any.
    pub(super) async fn pass_on_some(&self) -> Result<bool, CacheError> {
        let rounds = self.between_rounds().await;
        if self.has_journal() {
            drop(rounds);
            return Box::pin(self.checkpoint(Pace::Drain)).await;
        }
        let (devices, whole) = (self.backing.up()?, self.backing.whole());
        if !devices.has_discards(whole) {
            return Ok(false);
        }
        // The ranges behind one that the BED refuses must have their turn too.
        let refused = self.backing.outage.record().and_then(|record| record.unwritten);
        let behind = refused.map(|refused| ByteRange { start: refused.end, ..whole });
        let place = behind.filter(|&behind| devices.has_discards(behind)).unwrap_or(whole);
        let passed = self.pass_on(&devices, &[place]).await;
        self.conclude(passed).await.map(|()| true)
    }

    pub(super) async fn conclude(&self, result: Result<(), IoError>) -> Result<(), CacheError> {
        match result {
            Ok(()) => Ok(()),
            Err(IoError::Device(source)) => Err(self.backing.bed_error(source)),
            Err(IoError::Fed) => {
                self.backing.fail_over().await;
                self.backing.up().map(drop)
            }
        }
    }

    /// Whether a trim has been passed on that a crash would bring back. It might then change what
    /// has been read, so a reader commits first.
    #[inline]
    pub fn is_clearing_trims(&self) -> bool {
        self.clearing_trims.get() > 0
    }

    /// The sorted `places`, widened and merged.
    fn windows(&self, places: &[ByteRange]) -> Vec<ByteRange> {
        let widen =
            |place: &ByteRange| place.align_out(WINDOW_BYTES).intersect(self.backing.whole());
        let windows: Vec<_> = places.iter().map(widen).collect();
        let runs = windows.chunk_by(|one, next| one.end >= next.start);
        runs.map(|run| run[0].span(run[run.len() - 1])).collect()
    }

    /// Passes on one batch of the ranges in the sorted `places`.
    async fn pass_on(&self, devices: &Devices, places: &[ByteRange]) -> Result<(), IoError> {
        // Clearing the middle of a range takes a row. From its start, it takes none.
        let lacks_rows =
            devices.links().any(|link| (link.discard_room() as usize) < places.len().min(2));
        let places = if lacks_rows { &[self.backing.whole()] } else { places };
        let batch = next_batch(devices, places);
        let _writing = self.guard.lock_all(batch.iter().map(|discard| discard.range)).await;
        let is_arriving = || batch.iter().any(|discard| self.arrivals.overlap(discard.range));
        self.arrivals.ended.until(|| !is_arriving()).await;
        // Another may have passed some on meanwhile, and the BED been written there since.
        let ranges: Vec<_> = batch.iter().map(|discard| discard.range).collect();
        let batch = next_batch(devices, &ranges);
        // A crash could otherwise bring back clean buffers that the BED no longer equals.
        devices.commit().await.or(Err(IoError::Fed))?;

        let apply = async |discard: &Discard| {
            let intent = self.guard.begin_write(discard.range, Change::Matching, 0).await?;
            Ok::<_, IoError>(apply(&intent, devices, *discard).await?)
        };
        let results = stream::iter(&batch).map(apply).buffer_unordered(RANGES_IN_FLIGHT);
        results.fold(Ok(()), async |first, result| first.and(result)).await?;
        // Until then a power cut would take both the range and what it did.
        if let Err(error) = devices.bed.sync().await {
            self.backing.note_bed_failure(&devices.bed, "sync");
            return Err(error.into());
        }
        let has_trims = batch.iter().any(|discard| discard.kind == DiscardKind::Trim);
        let _clearing = has_trims.then(|| Counted::new(&self.clearing_trims));
        for passed in batch.iter().filter(|passed| !self.arrivals.overlap(passed.range)) {
            for link in devices.links() {
                for now in link.discards(passed.range).iter().filter(|now| now.kind == passed.kind)
                {
                    // With no row to spare it stays, and is passed on again.
                    if link.set_discard(now.range, None).is_ok() {
                        self.advance_meter(now.range.bytes());
                    }
                }
            }
        }
        if has_trims {
            devices.commit().await.or(Err(IoError::Fed))?;
        }
        self.backing.review_outage();
        self.backing.wake.notify();
        Ok(())
    }
}

/// The most of a range that one request passes on.
pub(super) fn bytes_max(devices: &Devices, kind: DiscardKind) -> u64 {
    // Space that must stay allocated may have to be written on any BED.
    let is_quick = devices.bed.zeroes_quickly() == Some(true) && kind != DiscardKind::ZeroAllocated;
    if is_quick { QUICK_BYTES_MAX } else { SLOW_BYTES_MAX }
}

pub(super) async fn apply(
    intent: &WriteIntent<'_>,
    devices: &Devices,
    discard: Discard,
) -> Result<(), DeviceError> {
    let zero = |no_hole| Operation::Zero(ZeroMode { no_hole, fast_only: false });
    let otherwise = match discard.kind {
        DiscardKind::ZeroAllocated => {
            return intent.apply(devices, discard.range, zero(true)).await;
        }
        DiscardKind::Zero => zero(false),
        DiscardKind::Trim => Operation::Trim,
    };
    match intent.apply(devices, discard.range, Operation::ZeroIfQuick).await {
        Err(DeviceError::Unsupported) => intent.apply(devices, discard.range, otherwise).await,
        result => result,
    }
}
