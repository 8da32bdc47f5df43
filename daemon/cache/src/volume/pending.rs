//! Trims and zeroes: kept on the FEDs as pending ranges, and seen by reads until they are passed on.

use vdm_io::{ByteRange, DeviceError, Extent, IoBuf, ZeroMode};

use super::Volume;
use crate::admission::Mode;
use crate::backing::{Devices, IoError};
use crate::fed::{EVERYTHING, Link, LinkStatus};
use crate::format::{Discard, DiscardKind, Entry};
use crate::statistics::HitCount;

/// A trim of dirty data up to this long is taken as a zero before it is known that the BED can zero
/// quickly. If it cannot, that much is written to it.
const UNTRIED_BYTES_MAX: u64 = 64 << 20;
/// A zero that finds no row is written as data, up to this long.
const WRITTEN_BYTES_MAX: u64 = 1 << 20;
/// Rows that a new range may take, and as many again are left for passing ranges on.
const ROWS_NEEDED: u32 = 4;

/// The pending ranges of a volume, for a caller that has locked what it asks about.
#[derive(Clone, Copy)]
pub(super) struct PendingRanges<'a> {
    pub volume: &'a Volume,
    pub devices: &'a Devices,
}

impl<'a> PendingRanges<'a> {
    /// Takes a zero, or without a mode a trim. Returns false if it has to go around the cache.
    pub async fn add(self, range: ByteRange, zero: Option<ZeroMode>) -> Result<bool, IoError> {
        let Volume { admission, guard, write_back, backing, statistics, .. } = self.volume;
        let mode = admission.mode();
        let Some(kind) = self.kind_of(range, zero) else { return Ok(false) };
        let Some(pieces) = self.pieces(&mode, range) else { return Ok(false) };
        guard.mark.set(self.devices).await?;
        if kind != DiscardKind::Trim {
            self.zero_ends(&mode, range).await?;
        }
        let arrival = write_back.begin_arrival(range);
        for (link, piece) in pieces {
            if link.fed.check().is_err() || link.status() == LinkStatus::Offline {
                return Err(IoError::Fed);
            }
            // A hint must not undo a zero.
            let places = if kind == DiscardKind::Trim { gaps(link, piece) } else { vec![piece] };
            let has_room = |&place: &ByteRange| {
                link.discard_room() >= ROWS_NEEDED && link.set_discard(place, Some(kind)).is_ok()
            };
            let is_recorded = places.iter().all(has_room);
            if is_recorded || kind == DiscardKind::Trim {
                let purged = replace_buffers(link, piece, kind).await;
                statistics.count(|counters| counters.write_purge_count += purged);
                backing.note_cleaned(piece);
            }
            backing.wake.notify();
            if !is_recorded {
                drop(arrival);
                return self.do_without_row(&mode, range, zero).await;
            }
        }
        Ok(true)
    }

    /// Spares a short zero the wait for the BED, and a trim that for one which is away.
    async fn do_without_row(
        self,
        mode: &Mode,
        range: ByteRange,
        zero: Option<ZeroMode>,
    ) -> Result<bool, IoError> {
        if zero.is_none() {
            return Ok(self.devices.bed.check().is_err() || self.volume.guard.is_frozen());
        } else if range.bytes() > WRITTEN_BYTES_MAX {
            return Ok(false);
        }
        for segment in self.devices.segments(range, false) {
            self.write_zeroes(mode, segment).await?;
        }
        Ok(true)
    }

    async fn write_zeroes(self, mode: &Mode, segment: ByteRange) -> Result<(), IoError> {
        let (zeroes, count) =
            (IoBuf::zeroed(segment.bytes() as usize).share(), HitCount::default());
        Box::pin(self.volume.write_segment(
            self.devices,
            mode,
            segment,
            zeroes,
            mode.rules.into(),
            &count,
        ))
        .await
    }

    /// A trim reads as zeroes where that is cheap. Elsewhere it is a hint, and dirty buffers stay,
    /// or reads would go back to whatever the BED held before them.
    fn kind_of(self, range: ByteRange, zero: Option<ZeroMode>) -> Option<DiscardKind> {
        let is_quick = self.devices.bed.zeroes_quickly();
        let may_be_dirty = || self.devices.links().any(|link| link.may_hold(range, true));
        match (zero, is_quick) {
            // The client has a better way than a slow zero, and only the BED can say if it is one.
            (Some(ZeroMode { fast_only: true, no_hole }), _)
                if no_hole || is_quick != Some(true) =>
            {
                None
            }
            (Some(ZeroMode { no_hole: true, .. }), _) => Some(DiscardKind::ZeroAllocated),
            (Some(_), _) | (None, Some(true)) => Some(DiscardKind::Zero),
            (None, None) if may_be_dirty() => {
                (range.bytes() <= UNTRIED_BYTES_MAX).then_some(DiscardKind::Zero)
            }
            (None, _) => Some(DiscardKind::Trim),
        }
    }

    /// The range cut by home, if every part may be left dirty. A link's ranges cover only its own
    /// stripes, so that each FED can be rescued alone.
    fn pieces(self, mode: &Mode, range: ByteRange) -> Option<Vec<(&'a Link, ByteRange)>> {
        let Self { volume, devices } = self;
        if devices.next.is_some() || mode.policy.cache_only_meta_data || mode.flushes_eagerly() {
            return None;
        }
        let rows: u64 = devices.links().map(|link| u64::from(link.discard_room())).sum();
        let stripe_bytes =
            if devices.layout.homes.len() > 1 { devices.layout.stripe_bytes } else { u64::MAX };
        if range.bytes() / stripe_bytes > rows / 2 {
            return None;
        }
        let with_home = |piece: ByteRange| {
            let link = devices.home(piece.start).filter(|link| volume.may_dirty(link, mode))?;
            Some((link, piece))
        };
        range.split(stripe_bytes).map(with_home).collect()
    }

    /// A buffer that reaches outside the range stays, so its part inside is overwritten.
    async fn zero_ends(self, mode: &Mode, range: ByteRange) -> Result<(), IoError> {
        let ends = self.devices.links().flat_map(|link| link.cut_by(range));
        for end in ends.filter(|entry| entry.valid.overlaps(range)).collect::<Vec<_>>() {
            self.write_zeroes(mode, end.valid.intersect(range)).await?;
        }
        Ok(())
    }

    /// Reads what lies beneath the buffers: the pending ranges, and elsewhere the BED. What a trim
    /// leaves is known only once the BED has had it, which takes a reader that `may_wait`.
    pub async fn read_through(
        self,
        range: ByteRange,
        mut buf: IoBuf,
        may_wait: bool,
        read_bed: impl AsyncFnOnce(IoBuf) -> Result<IoBuf, IoError>,
    ) -> Result<IoBuf, IoError> {
        let mut pending = self.devices.discards(range);
        if pending.iter().any(|discard| discard.kind == DiscardKind::Trim) {
            if !may_wait {
                return Err(DeviceError::Unsupported.into());
            }
            self.volume.write_back.clear_discards(self.devices, range).await?;
            pending.clear();
        }
        if self.volume.write_back.is_clearing_trims() {
            self.devices.commit().await.or(Err(IoError::Fed))?;
        }
        if pending.iter().map(|discard| discard.range.bytes()).sum::<u64>() < range.bytes() {
            buf = read_bed(buf).await?;
        }
        for discard in pending {
            buf[discard.range.within(range)].fill(0);
        }
        Ok(buf)
    }

    /// How the pending ranges in `range` are allocated, in order.
    pub fn extents(self, range: ByteRange) -> Vec<(ByteRange, Extent)> {
        let describe = |discard: Discard| {
            let (hole, zero) =
                (discard.kind == DiscardKind::Zero, discard.kind != DiscardKind::Trim);
            (discard.range, Extent { bytes: discard.range.bytes(), hole, zero })
        };
        self.devices.discards(range).into_iter().map(describe).collect()
    }
}

/// After a crash, drops the clean buffers that pending ranges had yet to replace.
pub(super) async fn purge_replaced(link: &Link) {
    let pending = link.discards(EVERYTHING);
    let is_replaced = |entry: &Entry| {
        let next =
            pending.get(pending.partition_point(|discard| discard.range.end <= entry.valid.start));
        !entry.dirty && next.is_some_and(|discard| discard.range.overlaps(entry.valid))
    };
    if let Some((first, last)) = pending.first().zip(pending.last()) {
        link.purge(first.range.span(last.range), is_replaced).await;
    }
}

/// The parts of `range` where nothing is pending.
fn gaps(link: &Link, range: ByteRange) -> Vec<ByteRange> {
    let (mut gaps, mut start) = (Vec::new(), range.start);
    for discard in link.discards(range) {
        gaps.push(ByteRange { start, end: discard.range.start });
        start = discard.range.end;
    }
    gaps.push(ByteRange { start, end: range.end });
    gaps.retain(|gap| !gap.is_empty());
    gaps
}

/// Drops the buffers that a new pending range replaces, and counts them.
async fn replace_buffers(link: &Link, range: ByteRange, kind: DiscardKind) -> u64 {
    // One that stays and was just written back will not equal the BED after all.
    let keep_dirty = async |entries: &[Entry]| {
        for entry in entries {
            link.cancel_cleaning(entry);
        }
        true
    };
    link.visit(range, true, keep_dirty).await;
    link.purge(range, |entry| {
        !entry.dirty || (kind != DiscardKind::Trim && range.contains(entry.valid))
    })
    .await
}
