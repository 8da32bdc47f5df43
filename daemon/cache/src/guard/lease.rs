//! A moment, kept on the FEDs, after which no write of ours can change the BED's modification time.
//!
//! A busy BED has no change stamp. After a crash, a later time than this shows a stranger's write.
//!
//! Invariant: a write begins only while whatever lease a FED may hold has [`MARGIN`] left. One that
//! may outlast that suspends the lease, and the FEDs then hold none.

use std::cell::Cell;
use std::pin::pin;
use std::time::{Duration, SystemTime};

use futures_util::future::join;
use vdm_io::DeviceError;
use vdm_io::sync::Semaphore;

use super::BedGuard;
use crate::backing::Devices;

const TERM: Duration = Duration::from_secs(5);
/// For a write that the kernel goes on with after the process has died.
const MARGIN: Duration = Duration::from_secs(4);
/// A write that has taken this long suspends the lease.
const SLOW: Duration = Duration::from_millis(500);
/// So does one of more than this, from the start.
pub const QUICK_BYTES_MAX: u64 = 64 << 20;

pub struct Lease {
    /// What the FEDs are told.
    end: Cell<Option<SystemTime>>,
    /// The earliest end that one of them may hold.
    binding: Cell<Option<SystemTime>>,
    /// The clock may be set back, and a power cut may bring back an earlier write's time.
    latest: Cell<SystemTime>,
    suspensions: Cell<u32>,
    renewing: Semaphore,
}

/// While one lasts, a renewal gives the lease up.
pub struct Suspension<'a>(&'a Lease);

impl Drop for Suspension<'_> {
    fn drop(&mut self) {
        self.0.suspensions.update(|count| count - 1);
    }
}

impl Default for Lease {
    fn default() -> Self {
        Self {
            end: Cell::new(None),
            binding: Cell::new(None),
            latest: Cell::new(SystemTime::UNIX_EPOCH),
            suspensions: Cell::new(0),
            renewing: Semaphore::new(1),
        }
    }
}

impl Lease {
    pub fn end(&self) -> Option<SystemTime> {
        self.end.get()
    }

    /// The FEDs are about to commit a new witness, before any write.
    pub fn reset(&self) {
        self.end.set(None);
        self.binding.set(None);
        self.latest.set(SystemTime::UNIX_EPOCH);
    }

    /// The BED has been accepted as it is, whatever its time. The next write takes a new lease.
    pub fn withdraw(&self) {
        self.end.set(None);
    }

    pub fn suspend(&self) -> Suspension<'_> {
        self.suspensions.update(|count| count + 1);
        Suspension(self)
    }

    /// The BED's clock, if there should be a lease. A write to a failed BED may land at any time.
    fn clock(&self, devices: &Devices) -> Option<SystemTime> {
        let is_wanted = self.suspensions.get() == 0
            && devices.bed.check().is_ok()
            && devices.persistent_links().next().is_some();
        if is_wanted { devices.bed.device.clock() } else { None }
    }

    fn is_due(&self, devices: &Devices) -> bool {
        match (self.clock(devices), self.binding.get()) {
            (Some(now), Some(end)) => self.end().is_none() || now + MARGIN > end,
            (now, end) => now.is_some() || end.is_some(),
        }
    }

    /// Renews the lease or gives it up, if either is due. `commit` makes the FEDs hold [`Lease::end`].
    pub async fn keep(
        &self,
        devices: &Devices,
        commit: impl AsyncFnOnce() -> Result<(), DeviceError>,
    ) -> Result<(), DeviceError> {
        if !self.is_due(devices) {
            return Ok(());
        }
        Box::pin(async {
            // A file that was made on another host may have a time in our future.
            if self.clock(devices).is_some()
                && let Ok(Some(modified)) = devices.bed.device.modified().await
            {
                self.latest.update(|latest| latest.max(modified));
            }
            let _alone = self.renewing.acquire(1).await;
            if !self.is_due(devices) {
                return Ok(());
            }
            let now = self.clock(devices);
            self.latest.update(|latest| latest.max(now.unwrap_or(latest)));
            let end = now.and_then(|_| self.latest.get().checked_add(TERM));
            self.end.set(end);
            self.binding.update(|binding| binding.or(end));
            commit().await?;
            self.binding.set(end);
            Ok(())
        })
        .await
    }
}

impl BedGuard {
    /// Runs a write, zero or trim of the BED within the lease.
    pub(super) async fn within_lease<T>(
        &self,
        devices: &Devices,
        write: impl Future<Output = T>,
    ) -> Result<T, DeviceError> {
        let keep = || self.lease.keep(devices, async || self.commit_witness().await);
        let (mut write, mut _suspension) = (pin!(write), None);
        keep().await?;
        if self.lease.is_due(devices) {
            // The FEDs are too slow to keep ahead of the clock.
            _suspension = Some(self.lease.suspend());
            keep().await?;
        }
        if devices.bed.device.clock().is_none() {
            return Ok(write.await);
        }
        if let Some(done) = self.runtime.timeout(SLOW, write.as_mut()).await {
            return Ok(done);
        }
        _suspension = Some(self.lease.suspend());
        // A FED that fails here has sealed the volume, and the write is under way in any case.
        Ok(join(write, keep()).await.0)
    }
}
