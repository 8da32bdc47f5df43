//! The two copies as one device.

use std::cell::OnceCell;

use futures_util::future::select_ok;
use vdm_io::{
    ByteOffset, ByteRange, Device, DeviceError, DeviceInfo, Extent, IoBuf, IoFuture, SharedBuf,
    SnapshotNotice, ZeroMode,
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
            if self.may_differ(range) {
                // Once a client has seen one of two different copies, the other must never show.
                self.level(range).await?;
            }
            let mut buf = Some(buf);
            let read = async |device: &dyn Device| {
                device.read(offset, buf.take().unwrap_or_else(|| IoBuf::recycled(bytes))).await
            };
            self.ask_source(range, read).await
        })
    }

    fn write(&self, offset: ByteOffset, data: SharedBuf) -> IoFuture<'_, ()> {
        Box::pin(async move {
            let write = async |device: &dyn Device| device.write(offset, data.clone()).await;
            self.change(ByteRange::at(offset, data.len() as u64), Some(&data), write).await
        })
    }

    fn zero(&self, range: ByteRange, mode: ZeroMode) -> IoFuture<'_, ()> {
        if mode.fast_only {
            return Box::pin(async { Err(DeviceError::Unsupported) });
        }
        Box::pin(self.change(range, None, async move |device| device.zero(range, mode).await))
    }

    fn sync(&self) -> IoFuture<'_, ()> {
        Box::pin(async {
            // Levelling syncs too, and a client's flush must not succeed beside one that failed.
            let _syncing = self.syncing.acquire(1).await;
            let last_write = self.evidence.last_write.get();
            let synced = self.on_both(async |device| device.sync().await).await;
            match &synced {
                Ok(()) => self.note_synced(last_write),
                // One that has stalled may yet succeed.
                Err(DeviceError::Busy(_)) => (),
                Err(error) => _ = self.broken.replace(Some(error.clone())),
            }
            synced
        })
    }

    fn extents(&self, range: ByteRange) -> IoFuture<'_, Vec<Extent>> {
        if self.may_differ(range) {
            // A hole in one copy may be data in the other.
            let data = Extent { bytes: range.bytes(), hole: false, zero: false };
            return Box::pin(async move { Ok(vec![data]) });
        }
        Box::pin(self.ask_source(range, async move |device| device.extents(range).await))
    }

    fn take_foreign_write(&self) -> bool {
        self.leave_written_copies().is_err()
    }

    fn until_foreign_write(&self) -> IoFuture<'_, ()> {
        let copies = self.whole_copies().map(|(_, device)| device.until_foreign_write());
        let first = select_ok(copies);
        Box::pin(async { first.await.map(drop) })
    }

    fn next_snapshot(&self) -> IoFuture<'_, SnapshotNotice> {
        let copies = self.copies.iter().filter_map(|copy| copy.device.as_ref());
        let first = select_ok(copies.map(|device| device.next_snapshot()));
        Box::pin(async { first.await.map(|(notice, _)| notice) })
    }

    /// The mark on either copy: one that was away when ours came off still has it.
    fn holder(&self) -> IoFuture<'_, Option<String>> {
        Box::pin(async {
            let found = OnceCell::new();
            self.on_both(async |device| {
                device.holder().await.map(|holder| _ = holder.map(|holder| found.set(holder)))
            })
            .await?;
            Ok(found.into_inner())
        })
    }

    fn set_holder(&self, holder: Option<String>) -> IoFuture<'_, ()> {
        Box::pin(self.on_both(async move |device| device.set_holder(holder.clone()).await))
    }

    fn can_be_marked(&self) -> bool {
        self.copies.iter().flat_map(|copy| &copy.device).any(|device| device.can_be_marked())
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
            let settled = self.settle_now().await;
            self.close_all_but(None).await;
            settled
        })
    }
}
