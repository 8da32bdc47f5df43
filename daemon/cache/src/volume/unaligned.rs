//! Requests that start or end inside a sector. Everything below a volume deals in whole sectors.
//!
//! A change reads the sectors at its ends and writes them back whole. It holds its blocks exclusively
//! from before the read until after the write, as any write does, so no request of any transport
//! comes between the two. The other bytes are written with the values that they have, so a power cut
//! cannot harm them.

use vdm_io::sync::Access;
use vdm_io::{ByteRange, Device, DeviceError, Extent, IoBuf, SECTOR_BYTES, SharedBuf, ZeroMode};
use vdm_protocol::trace::Op;

use super::Volume;
use super::parts::Keep;
use super::request::Request;
use crate::statistics::HitCount;

#[derive(Clone, Copy)]
pub(super) struct Unaligned<'a> {
    volume: &'a Volume,
    range: ByteRange,
}

impl<'a> Unaligned<'a> {
    /// `None` for whole sectors, and for a range that is not within the volume.
    #[inline]
    pub fn new(volume: &'a Volume, range: ByteRange) -> Option<Self> {
        let is_aligned = (range.start | range.end).is_multiple_of(SECTOR_BYTES);
        if is_aligned || range.is_empty() || range.end > volume.backing.whole().end {
            return None;
        }
        Some(Self { volume, range })
    }

    /// The sectors that the range touches.
    pub fn outer(self) -> ByteRange {
        self.range.align_out(SECTOR_BYTES)
    }

    /// The sectors that the range covers, which may be none.
    pub fn inner(self) -> ByteRange {
        let start = self.range.start.next_multiple_of(SECTOR_BYTES);
        ByteRange { start, end: start.max(self.range.end - self.range.end % SECTOR_BYTES) }
    }

    /// The sectors that the range touches but does not cover: one or two.
    fn edges(self) -> impl Iterator<Item = ByteRange> {
        let (outer, inner) = (self.outer(), self.inner());
        let edges =
            [ByteRange { end: inner.start, ..outer }, ByteRange { start: inner.end, ..outer }];
        edges.into_iter().filter(|edge| !edge.is_empty())
    }

    pub async fn read(self, mut buf: IoBuf) -> Result<IoBuf, DeviceError> {
        let outer = self.outer();
        let sectors = self.volume.read(outer.offset(), IoBuf::recycled(outer.bytes() as usize));
        buf.copy_from_slice(&sectors.await?[self.range.within(outer)]);
        Ok(buf)
    }

    /// The caller holds the sector.
    async fn read_edge(self, edge: ByteRange) -> Result<IoBuf, DeviceError> {
        let (mode, buf) = (self.volume.admission.mode(), IoBuf::recycled(edge.bytes() as usize));
        self.volume.read_locked(&mode, edge, buf, Keep::Nothing, &HitCount::default()).await
    }

    /// Runs `change` as one request, with the sectors held.
    async fn change(
        self,
        op: Op,
        change: impl AsyncFnOnce(&Request) -> Result<(), DeviceError>,
    ) -> Result<(), DeviceError> {
        let (volume, outer) = (self.volume, self.outer());
        let locked = async move |request: &Request| {
            let _blocks = volume.lock(outer, Access::Exclusive).await;
            volume.copies.invalidate(outer);
            change(request).await
        };
        volume.change(op, outer, locked).await
    }

    pub async fn write(self, data: SharedBuf) -> Result<(), DeviceError> {
        let (volume, outer) = (self.volume, self.outer());
        self.change(Op::Write, async move |request| {
            let mut merged = IoBuf::recycled(outer.bytes() as usize);
            for edge in self.edges() {
                merged[edge.within(outer)].copy_from_slice(&self.read_edge(edge).await?);
            }
            merged[self.range.within(outer)].copy_from_slice(&data);
            drop(data);
            volume.write_locked(&volume.admission.mode(), request, outer, &merged.share()).await
        })
        .await
    }

    pub async fn zero(self, mode: ZeroMode) -> Result<(), DeviceError> {
        let volume = self.volume;
        self.change(Op::Zero, async move |request| {
            // The middle goes first, because `Unsupported` promises that nothing was changed.
            if !self.inner().is_empty() {
                volume.discard_locked(self.inner(), Some(mode)).await?;
            }
            for edge in self.edges() {
                let mut sector = self.read_edge(edge).await?;
                sector[self.range.intersect(edge).within(edge)].fill(0);
                let (mode, sector) = (volume.admission.mode(), sector.share());
                volume.write_locked(&mode, request, edge, &sector).await?;
            }
            Ok(())
        })
        .await
    }

    pub async fn extents(self) -> Result<Vec<Extent>, DeviceError> {
        let mut extents = self.volume.extents(self.outer()).await?;
        let mut start = self.outer().offset();
        for extent in &mut extents {
            let covered = ByteRange::at(start, extent.bytes);
            start = start + extent.bytes;
            extent.bytes = covered.intersect(self.range).bytes();
        }
        Ok(extents)
    }
}
