//! A volume as its clients see it. Every request starts here.

use futures_util::future::join;
use vdm_io::sync::Access;
use vdm_io::{
    ByteOffset, ByteRange, Device, DeviceError, DeviceInfo, Extent, IoBuf, IoFuture, SECTOR_BYTES,
    SharedBuf, ZeroMode,
};
use vdm_protocol::trace::Op;

use super::pending::PendingRanges;

use super::request::Request;
use super::unaligned::Unaligned;
use super::{NO_BLOCKS, Volume};
use crate::backing::{Devices, IoError};
use crate::format::Entry;
use crate::guard::Operation;
use crate::statistics::Completion;

/// The most that one block-status answer covers where there is dirty data to look through.
const STATUS_BYTES_MAX: u64 = 256 << 20;

/// Unlike other devices, a volume takes requests that start and end at any byte.
impl Device for Volume {
    fn info(&self) -> DeviceInfo {
        self.backing.info()
    }

    fn read_now(&self, offset: ByteOffset, out: &mut [u8]) -> bool {
        let range = ByteRange::at(offset, out.len() as u64);
        self.without_waiting(Op::Read, range, |request| self.read_hit_now(request, range, out))
    }

    fn anticipate(&self, offsets: &[ByteOffset]) {
        let devices = self.backing.devices();
        for link in devices.iter().flat_map(|devices| devices.links()) {
            // The offsets are a client's, and have not been checked yet.
            let inside = offsets.iter().filter(|offset| offset.0 < self.backing.whole().end);
            link.anticipate(inside.map(|offset| offset.0));
        }
    }

    fn write_now(&self, offset: ByteOffset, data: &[u8]) -> bool {
        let range = ByteRange::at(offset, data.len() as u64);
        !self.backing.info().read_only
            && self.without_waiting(Op::Write, range, |request| {
                self.write_back_now(request, range, data)
            })
    }

    fn read(&self, offset: ByteOffset, buf: IoBuf) -> IoFuture<'_, IoBuf> {
        let range = ByteRange::at(offset, buf.len() as u64);
        if range.is_empty() {
            return Box::pin(async { Ok(buf) });
        }
        if let Some(unaligned) = Unaligned::new(self, range) {
            return Box::pin(unaligned.read(buf));
        }
        Box::pin(
            self.accounted(Op::Read, range, async move |request| {
                self.read_request(request, buf).await
            }),
        )
    }

    fn write(&self, offset: ByteOffset, data: SharedBuf) -> IoFuture<'_, ()> {
        let range = ByteRange::at(offset, data.len() as u64);
        if let Some(unaligned) = Unaligned::new(self, range) {
            return Box::pin(unaligned.write(data));
        }
        self.change(Op::Write, range, async move |request| {
            self.write_request(request, range, &data).await
        })
    }

    fn zero(&self, range: ByteRange, mode: ZeroMode) -> IoFuture<'_, ()> {
        if let Some(unaligned) = Unaligned::new(self, range) {
            return Box::pin(unaligned.zero(mode));
        }
        self.change(Op::Zero, range, async move |_| self.discard(range, Some(mode)).await)
    }

    /// Zeroes the range if the BED can do that quickly. Otherwise the dirty buffers stay, or reads
    /// would go back to whatever the BED held before them.
    fn trim(&self, range: ByteRange) -> IoFuture<'_, ()> {
        let range = Unaligned::new(self, range).map_or(range, Unaligned::inner);
        self.change(Op::Trim, range, async move |_| self.discard(range, None).await)
    }

    fn sync(&self) -> IoFuture<'_, ()> {
        Box::pin(self.accounted(Op::Flush, ByteRange::default(), async |_| self.flush().await))
    }

    fn extents(&self, range: ByteRange) -> IoFuture<'_, Vec<Extent>> {
        if let Some(unaligned) = Unaligned::new(self, range) {
            return Box::pin(unaligned.extents());
        }
        Box::pin(self.block_status(range))
    }

    fn prefetch(&self, range: ByteRange) -> IoFuture<'_, ()> {
        let range = Unaligned::new(self, range).map_or(range, Unaligned::outer);
        Box::pin(async move {
            self.check_range(range)?;
            drop(self.requests.lock(NO_BLOCKS, Access::Shared).await);
            self.prefetch_request(range).await
        })
    }
}

impl Volume {
    #[inline]
    fn is_in_range(&self, range: ByteRange) -> bool {
        (range.start | range.end).is_multiple_of(SECTOR_BYTES)
            && range.start <= range.end
            && range.end <= self.backing.whole().end
    }

    fn check_range(&self, range: ByteRange) -> Result<(), DeviceError> {
        if !self.is_in_range(range) {
            return Err(DeviceError::Invalid(format!("{range} are not within the volume")));
        }
        Ok(())
    }

    #[inline]
    pub(super) fn new_request(&self, op: Op, range: ByteRange) -> Request {
        Request::new(op, range, self.context.runtime.now())
    }

    /// The request is going to be answered by the path that it is on.
    #[inline]
    pub(super) fn begin_request(&self, request: &Request) {
        self.statistics.begin_request(request.started);
        match request.op {
            Op::Read | Op::Write => self.admission.record(
                request.range,
                request.op == Op::Write,
                self.backing.lock_bytes(),
            ),
            Op::Flush => self.admission.planner().note_flush(),
            Op::Trim | Op::Zero => (),
        }
    }

    pub(super) fn end_request(&self, request: &Request, succeeded: bool) {
        let Request { op, range, started, ref count, .. } = *request;
        let mode = self.admission.mode();
        let (decision, went_around) = (&request.decision, request.went_around());
        let done = Completion { op, range, started, succeeded, decision, went_around, count };
        self.statistics.end_request(
            &done,
            self.context.runtime.now(),
            &mode,
            self.backing.whole().end,
        );
        if matches!(op, Op::Read | Op::Write)
            && !went_around
            && let Some(devices) = self.backing.devices()
            && let Some(link) = devices.home(range.start)
        {
            link.count_activity(op == Op::Write, count.hits.get(), count.misses.get());
        }
        if !matches!(op, Op::Read | Op::Flush) {
            self.backing.generations.note_change();
            self.moving.note_change(range);
        }
        if mode.policy.cache_only_meta_data && !matches!(op, Op::Read | Op::Flush) {
            self.admission.note_change(range);
            self.backing.wake.notify();
        }
    }

    #[inline]
    fn without_waiting(
        &self,
        op: Op,
        range: ByteRange,
        attempt: impl FnOnce(&mut Request) -> bool,
    ) -> bool {
        let access = if op == Op::Read { Access::Shared } else { Access::Exclusive };
        let is_mapped = || {
            let devices = self.backing.devices();
            devices.is_some_and(|devices| {
                devices.home(range.start).is_some_and(|link| link.fed.mapped)
            })
        };
        if range.is_empty()
            || !self.is_in_range(range)
            || !self.backing.health.is_up()
            || !is_mapped()
            || !self.requests.is_free(range, access)
        {
            return false;
        }
        let mut request = self.new_request(op, range);
        let done = attempt(&mut request);
        if done {
            self.begin_request(&request);
            self.end_request(&request, true);
        }
        done
    }

    async fn accounted<T>(
        &self,
        op: Op,
        range: ByteRange,
        serve: impl AsyncFnOnce(&Request) -> Result<T, DeviceError>,
    ) -> Result<T, DeviceError> {
        self.check_range(range)?;
        let mut request = self.new_request(op, range);
        if matches!(op, Op::Read | Op::Write) {
            request.decision = self.decide(&self.admission.mode(), range, op == Op::Write);
        }
        self.begin_request(&request);
        let result = serve(&request).await;
        self.end_request(&request, result.is_ok());
        result
    }

    pub(super) fn change<'a>(
        &'a self,
        op: Op,
        range: ByteRange,
        serve: impl AsyncFnOnce(&Request) -> Result<(), DeviceError> + 'a,
    ) -> IoFuture<'a, ()> {
        if self.backing.info().read_only {
            Box::pin(async { Err(DeviceError::ReadOnly) })
        } else if range.start == range.end {
            Box::pin(async { Ok(()) })
        } else {
            Box::pin(self.accounted(op, range, serve))
        }
    }

    /// A zero, or without a mode a trim.
    async fn discard(&self, range: ByteRange, zero: Option<ZeroMode>) -> Result<(), DeviceError> {
        let _blocks = self.lock(range, Access::Exclusive).await;
        self.copies.invalidate(range);
        self.discard_locked(range, zero).await
    }

    /// The caller holds the range exclusively.
    pub(super) async fn discard_locked(
        &self,
        range: ByteRange,
        zero: Option<ZeroMode>,
    ) -> Result<(), DeviceError> {
        let attempt = async |devices: &Devices| {
            if (PendingRanges { volume: self, devices }).add(range, zero).await? {
                return Ok(());
            }
            self.around(devices)
                .write(range, zero.map_or(Operation::Trim, Operation::Zero), 0)
                .await
        };
        self.backing.with_failover(true, attempt).await
    }

    async fn flush(&self) -> Result<(), DeviceError> {
        let _running = self.requests.lock(NO_BLOCKS, Access::Shared).await;
        self.sync_devices().await?;
        if self.backing.doubts.take_lost_writes() {
            return Err(DeviceError::Io(
                "a device failed and lost writes made since the last flush".into(),
            ));
        }
        Ok(())
    }

    /// Makes completed writes durable. The caller holds some part of `requests`.
    pub(super) async fn sync_devices(&self) -> Result<(), DeviceError> {
        self.backing
            .with_failover(false, async |devices| {
                // A dirty buffer is dropped only after the BED is synced, so these two need no order.
                let commit = self.backing.generations.commit(&self.backing, devices);
                let (bed, feds) = join(devices.bed.sync_owed(), commit).await;
                if let Err(error) = bed {
                    self.backing.note_bed_failure(&devices.bed, "sync");
                    return Err(error.into());
                }
                feds.or(Err(IoError::Fed))
            })
            .await
    }

    async fn block_status(&self, mut range: ByteRange) -> Result<Vec<Extent>, DeviceError> {
        self.check_range(range)?;
        let _running = self.requests.lock(NO_BLOCKS, Access::Shared).await;
        let devices = self.backing.serving(false)?;
        if range.is_empty() {
            return Ok(Vec::new());
        }
        if devices.links().any(|link| link.may_hold(range, true)) {
            range.end = range.end.min(range.start + STATUS_BYTES_MAX);
        }
        // The cache first: a buffer that turns clean while we look is on the BED before we ask that.
        let (mut dirty, data) = (Vec::new(), |range: ByteRange| Extent {
            bytes: range.bytes(),
            hole: false,
            zero: false,
        });
        for link in devices.links() {
            let note = async |entries: &[Entry]| {
                dirty.extend(entries.iter().map(|entry| (entry.valid, data(entry.valid))));
                true
            };
            link.visit(range, true, note).await;
        }
        dirty.sort_by_key(|&(range, _)| range);
        let pending = PendingRanges { volume: self, devices: &devices }.extents(range);
        // Data is always a true answer, so nobody waits for a BED that is away.
        let below = match devices.bed.check() {
            Ok(()) => devices.bed.device.extents(range).await.unwrap_or_else(|_| vec![data(range)]),
            Err(_) => vec![data(range)],
        };
        Ok(overlay(range.start, overlay(range.start, below, &pending), &dirty))
    }
}

/// The extents from `start`, with the sorted ranges `above` laid over them.
fn overlay(start: u64, below: Vec<Extent>, above: &[(ByteRange, Extent)]) -> Vec<Extent> {
    let (mut extents, mut at, mut above) = (Vec::<Extent>::new(), start, above.iter().peekable());
    for extent in below {
        let end = at + extent.bytes;
        while at < end {
            while above.next_if(|(range, _)| range.end <= at).is_some() {}
            let (until, hole, zero) = match above.peek() {
                Some((range, top)) if range.start <= at => (range.end, top.hole, top.zero),
                next => (next.map_or(end, |(range, _)| range.start), extent.hole, extent.zero),
            };
            let bytes = until.min(end) - at;
            at += bytes;
            match extents.last_mut().filter(|last| (last.hole, last.zero) == (hole, zero)) {
                Some(last) => last.bytes += bytes,
                None => extents.push(Extent { bytes, hole, zero }),
            }
        }
    }
    extents
}
