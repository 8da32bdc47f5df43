//! What the guard does to keep the witness true, and when that shows a stranger's write.

use std::rc::Rc;
use std::time::Duration;

use vdm_io::{ByteRange, Device, DeviceError};
use vdm_protocol::attributes::CacheState;

use super::sighting::{WRITTEN_BEHIND, observe};
use super::witness::WitnessError;
use super::{BedGuard, Operation, WriteIntent};
use crate::backing::{Bed, Devices};
use crate::fed::EVERYTHING;
use crate::health::{Cause, Event};

/// A stranger who goes on writing empties the cache no more often than this.
const WATCH_PAUSE: Duration = Duration::from_millis(100);

impl WriteIntent<'_> {
    /// For a caller that is going to change the BED's contents other than by `apply`.
    pub async fn forget_contents(&self) -> Result<(), DeviceError> {
        self.guard.witness.forget_contents();
        self.guard.commit_witness().await
    }
}

impl BedGuard {
    /// How a BED that has just been opened and synced differs from the one that we were using, in
    /// words. Writes of our own that it kept or lost make no difference, nor does growth.
    pub async fn describe_change(&self, bed: &dyn Device) -> Result<Option<String>, DeviceError> {
        let (size_bytes, witness) = (self.backing.whole().end, self.witness.get());
        let sighting = observe(bed, [(size_bytes, &witness)]).await?;
        let only_grew = sighting.only_grew(size_bytes, &witness);
        Ok(sighting.change_from(size_bytes, &witness).filter(|_| !only_grew))
    }

    /// Returns once the FEDs know what `operation` does to the samples, which the caller has locked.
    pub(super) async fn announce_operation(
        &self,
        devices: &Devices,
        range: ByteRange,
        operation: Operation<'_>,
    ) -> Result<(), DeviceError> {
        match self.witness.before_operation(&devices.bed, range, operation).await {
            Ok(false) => return Ok(()),
            Ok(true) => (),
            Err(error) => self.on_witness_error(&devices.bed, error).await?,
        }
        self.commit_witness().await
    }

    pub(super) async fn commit_witness(&self) -> Result<(), DeviceError> {
        loop {
            let devices = self.backing.devices().ok_or(DeviceError::ShuttingDown)?;
            self.publish(&devices);
            if devices.commit().await.is_ok() {
                return Ok(());
            }
            self.backing.fail_over().await;
            self.backing.up().map_err(|sealed| DeviceError::Io(sealed.to_string()))?;
        }
    }

    /// Acts on each write that the kernel reports by another process, while the BED stays the same.
    pub async fn watch(&self) {
        let current = || Some(self.backing.devices()?.bed.clone());
        let Some(bed) = current() else { return };
        while bed.device.until_foreign_write().await.is_ok()
            && current().is_some_and(|current| Rc::ptr_eq(&current, &bed))
        {
            if self.witness.sees_stranger(&*bed.device) {
                // It has been logged, and the witness keeps it for the next start.
                let _ = self.on_witness_error(&bed, WitnessError::Stranger).await;
            }
            self.runtime.sleep(WATCH_PAUSE).await;
        }
    }

    /// Goes on from the BED as it is if nothing is dirty, and otherwise seals the volume. Returns
    /// whether the BED may be written.
    pub(super) async fn on_witness_error(
        &self,
        bed: &Rc<Bed>,
        error: WitnessError,
    ) -> Result<(), DeviceError> {
        let (backing, health) = (&self.backing, &self.backing.health);
        if let WitnessError::Device(error) = error {
            bed.fail(&error);
            backing.note_bed_failure(bed, "sync");
            return Err(error);
        }
        if let Some(devices) = backing.devices() {
            self.publish(&devices);
        }
        let what = format!("the BED {WRITTEN_BEHIND}");
        let is_restarting = health.is_stopping() || health.reported() == CacheState::Recovering;
        let Some(devices) = backing.devices().filter(|_| !is_restarting) else {
            // The witness stays as it is, so the next start finds the same and reports it.
            return Err(DeviceError::Io(what));
        };
        for link in devices.links() {
            link.purge(EVERYTHING, |entry| !entry.dirty).await;
        }
        let name = backing.name();
        if devices.has_unwritten() {
            let reason = format!(
                "{what}. All dirty data is kept; stop the other writer, and \
                 `admvdisk recover {name}` says how to go on"
            );
            backing.seal(Cause::BedFailed, reason.clone());
            return Err(DeviceError::Io(reason));
        }
        backing.invalidate_copies();
        self.witness.forget_contents();
        self.lease.withdraw();
        self.publish(&devices);
        self.unsettled.set(true);
        let notice = format!("{what}; its clean buffers were dropped");
        if devices.links().next().is_some() && health.reason() != notice {
            tracing::warn!("volume {name}: {notice}");
            health.apply(Event::Noticed(notice));
        }
        backing.wake.notify();
        Ok(())
    }
}
