//! A volume as its clients see it. Every request starts here.

use futures_util::future::join;
use vdm_io::sync::Access;
use vdm_io::{
    ByteOffset, ByteRange, Device, DeviceError, DeviceInfo, Extent, IoBuf, IoFuture, SECTOR_BYTES,
    SharedBuf, ZeroMode,
};
use vdm_protocol::trace::Op;

use super::accounts::Ticket;
use super::around::Operation;
use super::{Fault, Volume};
use crate::format::Entry;

/// Requests without blocks share this range, so that whoever holds all requests holds them too.
const NO_BLOCKS: ByteRange = ByteRange { start: u64::MAX - 1, end: u64::MAX };
/// The most that one block-status answer covers where there is dirty data to look through.
const STATUS_BYTES_MAX: u64 = 256 << 20;

impl Device for Volume {
    fn info(&self) -> DeviceInfo {
        self.info.get()
    }

    fn read_now(&self, offset: ByteOffset, out: &mut [u8]) -> bool {
        let range = ByteRange::at(offset, out.len() as u64);
        self.at_once(Op::Read, range, |ticket| self.read_hit_now(ticket, range, out))
    }

    fn anticipate(&self, offsets: &[ByteOffset]) {
        let wiring = self.wiring.borrow();
        for seat in wiring.iter().flat_map(|wiring| wiring.seats()).filter(|seat| seat.fed.mapped) {
            // The offsets are a client's, and have not been checked yet.
            let inside = offsets.iter().filter(|offset| offset.0 < self.whole().end);
            seat.fed.anticipate(inside.map(|offset| seat.key_at(offset.0)));
        }
    }

    fn write_now(&self, offset: ByteOffset, data: &[u8]) -> bool {
        let range = ByteRange::at(offset, data.len() as u64);
        !self.info.get().read_only
            && self.at_once(Op::Write, range, |ticket| self.write_back_now(ticket, range, data))
    }

    fn read(&self, offset: ByteOffset, buf: IoBuf) -> IoFuture<'_, IoBuf> {
        let range = ByteRange::at(offset, buf.len() as u64);
        if range.is_empty() {
            return Box::pin(async { Ok(buf) });
        }
        Box::pin(self.accounted(Op::Read, range, async move |ticket| {
            self.read_into(range, buf, !ticket.verdict.bypassed, &ticket.tally).await
        }))
    }

    fn write(&self, offset: ByteOffset, data: SharedBuf) -> IoFuture<'_, ()> {
        let range = ByteRange::at(offset, data.len() as u64);
        self.change(Op::Write, range, async move |ticket| {
            self.write_request(ticket, range, &data).await
        })
    }

    fn zero(&self, range: ByteRange, mode: ZeroMode) -> IoFuture<'_, ()> {
        self.change(Op::Zero, range, async move |_| {
            self.discard(range, Operation::Zero(mode)).await
        })
    }

    /// Zeroes the range if the BED can do that quickly. Otherwise the dirty buffers stay, or reads
    /// would go back to whatever the BED held before them.
    fn trim(&self, range: ByteRange) -> IoFuture<'_, ()> {
        self.change(Op::Trim, range, async move |_| self.discard(range, Operation::Trim).await)
    }

    fn sync(&self) -> IoFuture<'_, ()> {
        Box::pin(self.accounted(Op::Flush, ByteRange::default(), async |_| self.flush().await))
    }

    fn extents(&self, range: ByteRange) -> IoFuture<'_, Vec<Extent>> {
        Box::pin(self.block_status(range))
    }

    fn prefetch(&self, range: ByteRange) -> IoFuture<'_, ()> {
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
            && range.end <= self.whole().end
    }

    fn check_range(&self, range: ByteRange) -> Result<(), DeviceError> {
        match self.is_in_range(range) {
            true => Ok(()),
            false => {
                Err(DeviceError::Invalid(format!("{range} are not whole sectors of the volume")))
            }
        }
    }

    #[inline]
    fn at_once(&self, op: Op, range: ByteRange, attempt: impl FnOnce(&mut Ticket) -> bool) -> bool {
        let access = if op == Op::Read { Access::Shared } else { Access::Exclusive };
        let is_mapped = || {
            self.wiring
                .borrow()
                .as_ref()
                .and_then(|wiring| wiring.home(range.start))
                .is_some_and(|seat| seat.fed.mapped)
        };
        if range.is_empty()
            || !self.is_in_range(range)
            || !self.is_up()
            || !is_mapped()
            || !self.requests.is_free(range, access)
        {
            return false;
        }
        let mut ticket = self.ticket(op, range);
        let done = attempt(&mut ticket);
        if done {
            self.open_account(&ticket);
            self.close_account(&ticket, true);
        }
        done
    }

    async fn accounted<T>(
        &self,
        op: Op,
        range: ByteRange,
        request: impl AsyncFnOnce(&Ticket) -> Result<T, DeviceError>,
    ) -> Result<T, DeviceError> {
        self.check_range(range)?;
        let mut ticket = self.ticket(op, range);
        if matches!(op, Op::Read | Op::Write) {
            ticket.verdict = self.judge(&self.mode(), range, op == Op::Write);
        }
        self.open_account(&ticket);
        let result = request(&ticket).await;
        self.close_account(&ticket, result.is_ok());
        result
    }

    fn change<'a>(
        &'a self,
        op: Op,
        range: ByteRange,
        request: impl AsyncFnOnce(&Ticket) -> Result<(), DeviceError> + 'a,
    ) -> IoFuture<'a, ()> {
        if self.info.get().read_only {
            Box::pin(async { Err(DeviceError::ReadOnly) })
        } else if range.start == range.end {
            Box::pin(async { Ok(()) })
        } else {
            Box::pin(self.accounted(op, range, request))
        }
    }

    async fn discard(&self, range: ByteRange, operation: Operation<'_>) -> Result<(), DeviceError> {
        let _blocks = self.lock(range, Access::Exclusive).await;
        self.invalidate_copies(range);
        self.with_failover(true, async |wiring| self.go_around(wiring, range, operation, 0).await)
            .await
    }

    async fn flush(&self) -> Result<(), DeviceError> {
        let _running = self.requests.lock(NO_BLOCKS, Access::Shared).await;
        self.sync_devices().await?;
        match self.lost_writes.take() {
            true => Err(DeviceError::Io(
                "a device failed and lost writes made since the last flush".into(),
            )),
            false => Ok(()),
        }
    }

    /// Makes completed writes durable. The caller holds some part of `requests`.
    pub(super) async fn sync_devices(&self) -> Result<(), DeviceError> {
        self.with_failover(false, async |wiring| {
            // A dirty buffer is dropped only after the BED is synced, so these two need no order.
            let (bed, feds) = join(wiring.bed.sync_owed(), wiring.commit()).await;
            bed.inspect_err(|error| self.seal_bed("sync", error))?;
            feds.or(Err(Fault::Fed))
        })
        .await
    }

    async fn block_status(&self, mut range: ByteRange) -> Result<Vec<Extent>, DeviceError> {
        self.check_range(range)?;
        let _running = self.requests.lock(NO_BLOCKS, Access::Shared).await;
        let wiring = self.serving(false)?;
        if range.is_empty() {
            return Ok(Vec::new());
        }
        if wiring.seats().any(|seat| seat.tenant().may_hold(range, true)) {
            range.end = range.end.min(range.start + STATUS_BYTES_MAX);
        }
        // The cache first: a buffer that turns clean while we look is on the BED before we ask that.
        let mut dirty = Vec::new();
        for seat in wiring.seats() {
            let note = async |entries: &[Entry]| {
                dirty.extend(entries.iter().map(|entry| entry.valid));
                true
            };
            seat.fed.visit(seat.tenant, range, true, note).await;
        }
        dirty.sort();
        Ok(overlay(range.start, wiring.bed.device.extents(range).await?, &dirty))
    }
}

/// The BED's extents from `start`, with the sorted `dirty` ranges shown as data.
fn overlay(start: u64, below: Vec<Extent>, dirty: &[ByteRange]) -> Vec<Extent> {
    let (mut extents, mut at, mut dirty) = (Vec::<Extent>::new(), start, dirty.iter().peekable());
    for extent in below {
        let end = at + extent.bytes;
        while at < end {
            while dirty.next_if(|range| range.end <= at).is_some() {}
            let (until, hole, zero) = match dirty.peek() {
                Some(range) if range.start <= at => (range.end, false, false),
                next => (next.map_or(end, |range| range.start), extent.hole, extent.zero),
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
