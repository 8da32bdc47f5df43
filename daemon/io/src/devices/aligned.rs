//! Any 512-byte I/O on a device with larger sectors.
//!
//! A write to part of a sector reads the sector, changes it and writes it back. It holds the sector
//! exclusively meanwhile, or it would undo a neighbour's write. The other 512-byte parts are written
//! with the values that they have, so reads need no lock and a power cut cannot harm them.

use std::rc::Rc;
use std::time::SystemTime;

use futures_util::future::join;

use super::{check_range, check_writable, data_extent};
use crate::sync::{Access, RangeLock};
use crate::{
    ByteOffset, ByteRange, Device, DeviceError, DeviceInfo, Extent, Fingerprint, IoBuf, IoFuture,
    SECTOR_BYTES, SharedBuf, SnapshotNotice, ZeroMode,
};

pub struct Aligned {
    inner: Rc<dyn Device>,
    sector_bytes: u64,
    writers: RangeLock,
}

impl Aligned {
    /// `inner` then gets only whole sectors of its own `sector_bytes`. If that is 512, it is
    /// returned as it is.
    pub fn wrap(inner: Rc<dyn Device>) -> Rc<dyn Device> {
        let sector_bytes = u64::from(inner.info().sector_bytes);
        if sector_bytes <= SECTOR_BYTES {
            return inner;
        }
        assert!(inner.info().size_bytes.is_multiple_of(sector_bytes));
        Rc::new(Self { inner, sector_bytes, writers: RangeLock::default() })
    }

    fn is_aligned(&self, range: ByteRange) -> bool {
        range.start.is_multiple_of(self.sector_bytes) && range.end.is_multiple_of(self.sector_bytes)
    }

    /// The whole sectors within `range`, if there are any.
    fn align_in(&self, range: ByteRange) -> Option<ByteRange> {
        let start = range.start.next_multiple_of(self.sector_bytes);
        let end = range.end - range.end % self.sector_bytes;
        (start < end).then_some(ByteRange { start, end })
    }

    async fn read_range(&self, range: ByteRange) -> Result<IoBuf, DeviceError> {
        self.inner.read(range.offset(), IoBuf::recycled(range.bytes() as usize)).await
    }

    async fn merge_and_write(&self, range: ByteRange, data: &[u8]) -> Result<(), DeviceError> {
        if range.is_empty() {
            return Ok(());
        }
        let outer = range.align_out(self.sector_bytes);
        let _guard = self.writers.lock(outer, Access::Exclusive).await;
        let mut merged = if outer.bytes() <= 2 * self.sector_bytes {
            self.read_range(outer).await?
        } else {
            let read_if_partial = async |start| {
                let sector = ByteRange::at(ByteOffset(start), self.sector_bytes);
                if range.contains(sector) {
                    return None;
                }
                Some((sector, self.read_range(sector).await))
            };
            let last_start = outer.end - self.sector_bytes;
            let edges = join(read_if_partial(outer.start), read_if_partial(last_start)).await;
            let mut merged = IoBuf::recycled(outer.bytes() as usize);
            for (sector, old) in [edges.0, edges.1].into_iter().flatten() {
                merged[sector.within(outer)].copy_from_slice(&old?);
            }
            merged
        };
        merged[range.within(outer)].copy_from_slice(data);
        self.inner.write(outer.offset(), merged.share()).await
    }

    async fn zero_part(&self, start: u64, end: u64) -> Result<(), DeviceError> {
        self.merge_and_write(ByteRange { start, end }, &IoBuf::zeroed((end - start) as usize)).await
    }
}

impl Device for Aligned {
    fn info(&self) -> DeviceInfo {
        self.inner.info()
    }

    fn read(&self, offset: ByteOffset, mut buf: IoBuf) -> IoFuture<'_, IoBuf> {
        let range = ByteRange::at(offset, buf.len() as u64);
        if self.is_aligned(range) {
            return self.inner.read(offset, buf);
        }
        Box::pin(async move {
            check_range(self.info(), range)?;
            let outer = range.align_out(self.sector_bytes);
            buf.copy_from_slice(&self.read_range(outer).await?[range.within(outer)]);
            Ok(buf)
        })
    }

    fn write(&self, offset: ByteOffset, data: SharedBuf) -> IoFuture<'_, ()> {
        let range = ByteRange::at(offset, data.len() as u64);
        Box::pin(async move {
            check_writable(self.info(), range)?;
            if !self.is_aligned(range) {
                return self.merge_and_write(range, &data).await;
            }
            let _guard = self.writers.lock(range, Access::Shared).await;
            self.inner.write(offset, data).await
        })
    }

    fn sync(&self) -> IoFuture<'_, ()> {
        self.inner.sync()
    }

    fn read_now(&self, offset: ByteOffset, out: &mut [u8]) -> bool {
        self.is_aligned(ByteRange::at(offset, out.len() as u64)) && self.inner.read_now(offset, out)
    }

    fn write_now(&self, offset: ByteOffset, data: &[u8]) -> bool {
        let range = ByteRange::at(offset, data.len() as u64);
        self.is_aligned(range)
            && self.writers.is_free(range, Access::Shared)
            && self.inner.write_now(offset, data)
    }

    fn zero(&self, range: ByteRange, mode: ZeroMode) -> IoFuture<'_, ()> {
        Box::pin(async move {
            check_writable(self.info(), range)?;
            let Some(middle) = self.align_in(range) else {
                return self.zero_part(range.start, range.end).await;
            };
            // The middle goes first, because `Unsupported` promises that nothing was changed.
            let guard = self.writers.lock(middle, Access::Shared).await;
            self.inner.zero(middle, mode).await?;
            drop(guard);
            self.zero_part(range.start, middle.start).await?;
            self.zero_part(middle.end, range.end).await
        })
    }

    fn trim(&self, range: ByteRange) -> IoFuture<'_, ()> {
        Box::pin(async move {
            check_writable(self.info(), range)?;
            let Some(middle) = self.align_in(range) else { return Ok(()) };
            let _guard = self.writers.lock(middle, Access::Shared).await;
            self.inner.trim(middle).await
        })
    }

    fn extents(&self, range: ByteRange) -> IoFuture<'_, Vec<Extent>> {
        Box::pin(async move {
            check_range(self.info(), range)?;
            let outer = range.align_out(self.sector_bytes);
            let mut extents = self.inner.extents(outer).await?;
            let mut start = outer.offset();
            extents.retain_mut(|extent| {
                let covered = ByteRange::at(start, extent.bytes);
                start = start + extent.bytes;
                extent.bytes = covered.intersect(range).bytes();
                extent.bytes > 0
            });
            if extents.is_empty() {
                extents.push(data_extent(range.bytes()));
            }
            Ok(extents)
        })
    }

    fn prefetch(&self, range: ByteRange) -> IoFuture<'_, ()> {
        Box::pin(async move {
            check_range(self.info(), range)?;
            self.inner.prefetch(range.align_out(self.sector_bytes)).await
        })
    }

    fn fingerprint(&self) -> IoFuture<'_, Fingerprint> {
        self.inner.fingerprint()
    }

    fn clock(&self) -> Option<SystemTime> {
        self.inner.clock()
    }

    fn modified(&self) -> IoFuture<'_, Option<SystemTime>> {
        self.inner.modified()
    }

    fn take_foreign_write(&self) -> bool {
        self.inner.take_foreign_write()
    }

    fn until_foreign_write(&self) -> IoFuture<'_, ()> {
        self.inner.until_foreign_write()
    }

    fn has_grown(&self) -> bool {
        self.inner.has_grown()
    }

    fn holder(&self) -> IoFuture<'_, Option<String>> {
        self.inner.holder()
    }

    fn set_holder(&self, holder: Option<String>) -> IoFuture<'_, ()> {
        self.inner.set_holder(holder)
    }

    fn can_be_marked(&self) -> bool {
        self.inner.can_be_marked()
    }

    fn next_snapshot(&self) -> IoFuture<'_, SnapshotNotice> {
        self.inner.next_snapshot()
    }

    fn set_direct(&self, direct: bool) -> IoFuture<'_, ()> {
        self.inner.set_direct(direct)
    }

    fn metadata_ranges(&self) -> Vec<ByteRange> {
        self.inner.metadata_ranges()
    }

    fn warnings(&self) -> Vec<String> {
        self.inner.warnings()
    }

    fn close(&self) -> IoFuture<'_, ()> {
        self.inner.close()
    }
}
