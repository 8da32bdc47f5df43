//! Reads: hits from the FED, the rest from the BED, and then into the cache.

use std::rc::Rc;

use vdm_io::sync::Access;
use vdm_io::{ByteRange, DeviceError, IoBuf};

use super::Volume;
use super::parts::{Keep, Reader};
use super::pending::PendingRanges;
use super::reading::Reading;
use super::request::{Request, run_all};
use crate::admission::Mode;
use crate::backing::{Devices, IoError};
use crate::statistics::HitCount;

impl Volume {
    /// The whole path of a hit on a FED that needs no waiting.
    #[inline]
    pub(super) fn read_hit_now(
        &self,
        request: &mut Request,
        range: ByteRange,
        out: &mut [u8],
    ) -> bool {
        let (devices, mode) = (self.backing.devices(), self.admission.mode());
        let Some(link) = devices.as_ref().and_then(|devices| devices.home(range.start)) else {
            return false;
        };
        // Unless there may be strays, blocks of other stripes are not on this FED, and show as misses.
        let has_strays = devices.as_ref().is_some_and(|devices| devices.next.is_some());
        if has_strays || link.fed.check().is_err() || !link.read_now(range, out, mode.rules) {
            return false;
        }
        request.decision = self.decide(&mode, range, false);
        request.count.add(link.block_count(range), 0);
        true
    }

    /// A client's read of whole sectors.
    pub(super) async fn read_request(
        &self,
        request: &Request,
        mut buf: IoBuf,
    ) -> Result<IoBuf, DeviceError> {
        let (range, mode) = (request.range, self.admission.mode());
        let _blocks = self.lock(range, Access::Shared).await;

        // Unless there may be strays, blocks of other stripes are not on this FED.
        if let Ok(devices) = self.backing.serving(false)
            && devices.next.is_none()
            && let Some(link) = devices.home(range.start)
            && let Some(first) = link.run_of(range)
        {
            if let Some(buf) = link.read_run(range, first, buf, mode.rules).await {
                request.count.add(link.block_count(range), 0);
                return Ok(buf);
            }
            buf = IoBuf::recycled(range.bytes() as usize);
        }
        // Boxed, so that a hit does not pay for the size of this future.
        let keep = Keep::Decided(&request.decision);
        Box::pin(self.read_locked(&mode, range, buf, keep, &request.count)).await
    }

    pub(super) async fn read_into(
        &self,
        range: ByteRange,
        buf: IoBuf,
        keep: Keep<'_>,
        count: &HitCount,
    ) -> Result<IoBuf, DeviceError> {
        let mode = self.admission.mode();
        let access = if matches!(keep, Keep::Surely) { Access::Exclusive } else { Access::Shared };
        let _blocks = self.lock(range, access).await;
        self.read_locked(&mode, range, buf, keep, count).await
    }

    /// The caller holds the range, and for [`Keep::Surely`] does so exclusively.
    pub(super) async fn read_locked(
        &self,
        mode: &Rc<Mode>,
        range: ByteRange,
        buf: IoBuf,
        keep: Keep<'_>,
        count: &HitCount,
    ) -> Result<IoBuf, DeviceError> {
        let mut buf = Some(buf);
        self.backing
            .with_failover(false, async |devices| {
                let out = buf.take().unwrap_or_else(|| IoBuf::recycled(range.bytes() as usize));
                Reading { volume: self, devices, mode, range, keep, count }.run(out).await
            })
            .await
    }

    /// Every read of the BED for the volume's data is made here.
    pub(super) async fn read_bed(
        &self,
        devices: &Devices,
        range: ByteRange,
        buf: IoBuf,
        reader: Reader,
    ) -> Result<IoBuf, IoError> {
        let read = async |buf| {
            let blocks = self.statistics.block_count(range);
            self.statistics.count(|counters| counters.bed_read_count += blocks);
            Ok(devices.bed.read(range, buf).await?)
        };
        if devices.has_discards(range) || self.write_back.is_clearing_trims() {
            let pending = PendingRanges { volume: self, devices };
            return Box::pin(pending.read_through(range, buf, reader == Reader::Client, read))
                .await;
        }
        read(buf).await
    }

    /// Caches a range no longer than a request, and returns once the FED has it.
    pub(super) async fn fill(&self, range: ByteRange) -> Result<(), DeviceError> {
        if self.backing.devices().is_some_and(|devices| devices.lacks_any(range)) {
            let buf = IoBuf::recycled(range.bytes() as usize);
            self.read_into(range, buf, Keep::Surely, &HitCount::default()).await?;
        }
        Ok(())
    }

    pub(super) async fn prefetch_request(&self, range: ByteRange) -> Result<(), DeviceError> {
        let (devices, mode) = (self.backing.serving(false)?, self.admission.mode());
        let room: u64 =
            devices.links().map(|link| link.fed.geometry.bytes(link.fed.geometry.buffers)).sum();
        if room == 0 || !mode.caching || !mode.policy.cache_reads {
            return devices.bed.device.prefetch(range).await;
        }
        // More than fits would only push out its own beginning.
        let range = ByteRange::at(range.offset(), range.bytes().min(room));
        match run_all(range.split(256 << 10), async |chunk| Ok(self.fill(chunk).await?)).await {
            Err(IoError::Device(error)) => Err(error),
            _ => Ok(()),
        }
    }
}
