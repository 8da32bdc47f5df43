//! The two copies as one device.

use vdm_io::{
    ByteOffset, ByteRange, Device, DeviceError, DeviceInfo, Extent, IoBuf, IoFuture, SharedBuf,
    ZeroMode,
};

use super::Dual;

/// Trims are left out: each device could answer them differently.
impl Device for Dual {
    fn info(&self) -> DeviceInfo {
        self.info
    }

    fn read(&self, offset: ByteOffset, buf: IoBuf) -> IoFuture<'_, IoBuf> {
        Box::pin(async move {
            let bytes = buf.len();
            let range = ByteRange::at(offset, bytes as u64);
            if self.are_both_whole() && !self.pending.borrow().is_disjoint(&self.regions(range)) {
                // Once a client has seen one of two different copies, the other must never show.
                self.level(range).await?;
            }
            let source = self.source_index();
            let error = match self.source_device().read(offset, buf).await {
                Err(error) => error,
                done => return done,
            };
            self.lose(source, error)?;
            // What the other copy says may differ where it was unsettled, so from now on it alone counts.
            self.save().await?;
            self.source_device().read(offset, IoBuf::recycled(bytes)).await
        })
    }

    fn write(&self, offset: ByteOffset, data: SharedBuf) -> IoFuture<'_, ()> {
        Box::pin(self.change(ByteRange::at(offset, data.len() as u64), async move |device| {
            device.write(offset, data.clone()).await
        }))
    }

    fn zero(&self, range: ByteRange, mode: ZeroMode) -> IoFuture<'_, ()> {
        if mode.fast_only {
            return Box::pin(async { Err(DeviceError::Unsupported) });
        }
        Box::pin(self.change(range, async move |device| device.zero(range, mode).await))
    }

    fn sync(&self) -> IoFuture<'_, ()> {
        Box::pin(async {
            // Levelling syncs too, and a client's flush must not succeed beside one that failed.
            let _syncing = self.syncing.acquire(1).await;
            let synced = self.on_both(async |device| device.sync().await).await;
            synced.inspect_err(|error| _ = self.broken.replace(Some(error.clone())))
        })
    }

    fn extents(&self, range: ByteRange) -> IoFuture<'_, Vec<Extent>> {
        self.source_device().extents(range)
    }

    fn holder(&self) -> IoFuture<'_, Option<String>> {
        self.source_device().holder()
    }

    fn set_holder(&self, holder: Option<String>) -> IoFuture<'_, ()> {
        Box::pin(self.on_both(async move |device| device.set_holder(holder.clone()).await))
    }

    fn set_direct(&self, direct: bool) -> IoFuture<'_, ()> {
        Box::pin(self.on_both(async move |device| device.set_direct(direct).await))
    }

    fn metadata_ranges(&self) -> Vec<ByteRange> {
        self.source_device().metadata_ranges()
    }

    fn close(&self) -> IoFuture<'_, ()> {
        Box::pin(async {
            self.closed.set(true);
            let working = self.working.acquire(1).await;
            let is_level = self.pending.borrow().is_empty() && self.broken.borrow().is_none();
            let settled = if is_level { self.settle(true).await } else { Ok(()) };
            drop(working);
            self.close_all_but(None).await;
            settled
        })
    }
}
