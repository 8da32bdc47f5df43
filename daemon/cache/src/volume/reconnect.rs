//! Opening a failed BED again under a running volume, whose cache serves meanwhile.

use std::rc::Rc;

use vdm_io::{Device, DeviceError};

use super::Volume;
use crate::backing::{Bed, Devices, back_off};
use crate::catalog::VolumeRecord;
use crate::dual::{begin_levelling, open_bed};
use crate::error::CacheError;
use crate::fed::LinkStatus;
use crate::guard::is_foreign;
use crate::health::Cause;

/// The longest wait between two tries, in lulls.
const WAIT_MAX: u32 = 5;

pub(super) async fn run_in_background(volume: Rc<Volume>) {
    let Volume { context, backing, .. } = &*volume;
    let is_due = || backing.health.is_up() && backing.is_bed_away();
    let mut tries = 0;
    loop {
        backing.bed_changed.until(|| backing.health.is_stopping() || is_due()).await;
        let wait = back_off(tries, context.tuning.lull, WAIT_MAX);
        context
            .runtime
            .timeout(wait, backing.bed_changed.until(|| backing.health.is_stopping()))
            .await;
        if backing.health.is_stopping() {
            return;
        }
        tries = if Reconnect(&volume).attempt().await.is_ok() { 0 } else { tries + 1 };
    }
}

#[derive(Clone, Copy)]
pub(super) struct Reconnect<'a>(pub &'a Volume);

impl Reconnect<'_> {
    /// Does nothing unless the BED is away.
    pub async fn attempt(self) -> Result<(), CacheError> {
        let Volume { backing, write_back, .. } = self.0;
        if !backing.is_bed_away() {
            return Ok(());
        }
        // Whatever else replaces the BED pauses write-back too.
        let _paused = write_back.pause().await;
        let devices = backing.up()?;
        let record = backing.record().map(|record| record.clone());
        let Some(record) = record.filter(|_| backing.is_bed_away()) else { return Ok(()) };
        backing.note_bed_failure(&devices.bed, "read");
        let result = self.replace_bed(&record, &devices).await;
        if let Err(error) = &result {
            backing.outage.note_reason(error.to_string());
        }
        result
    }

    async fn replace_bed(self, record: &VolumeRecord, devices: &Devices) -> Result<(), CacheError> {
        let Volume { context, backing, .. } = self.0;
        self.let_go(devices).await?;
        let device = open_bed(context, record, false).await?;
        if let Err(error) = self.verify(record, &*device).await {
            let _ = device.close().await;
            return Err(error);
        }
        begin_levelling(&*device);
        backing.edit_devices(|devices| devices.bed = Bed::new(device));
        if let Ok(devices) = backing.up() {
            for link in devices.links().filter(|link| link.status() == LinkStatus::Sealed) {
                link.set_status(LinkStatus::Online);
            }
        }
        backing.review_outage();
        backing.bed_changed.notify();
        Ok(())
    }

    /// Closes the failed BED, once no write to it can land and those that went around the cache are
    /// durable. What write-back wrote is still dirty unless it was synced, and goes again.
    async fn let_go(self, devices: &Devices) -> Result<(), CacheError> {
        let (Volume { context, backing, guard, .. }, bed) = (self.0, &devices.bed);
        if bed.is_closed() {
            return Ok(());
        }
        let check_stalls = || {
            // A copy that has been left behind may hang for good.
            let record = backing.record().ok_or(CacheError::Stopping)?;
            let is_behind = |name: &&str| {
                record
                    .dual
                    .iter()
                    .flat_map(|dual| &dual.copies)
                    .any(|copy| copy.device == *name && !copy.whole)
            };
            let mut in_use = record.beds().into_iter().filter(|name| !is_behind(name));
            let stalled = in_use.try_for_each(|name| context.watchdog.check(name));
            stalled.map_err(CacheError::device(&record.bed))
        };
        bed.until_no_changes().await;
        check_stalls()?;
        if let Err(error) = bed.sync().await {
            check_stalls()?;
            bed.note_sync_failure(error.clone());
            backing.bed_failed("sync", &error);
            backing.up()?;
            guard.purge_suspects(devices).await;
        }
        bed.close().await;
        Ok(())
    }

    /// Makes sure that the device is the BED that the cache's buffers belong to.
    async fn verify(self, record: &VolumeRecord, device: &dyn Device) -> Result<(), CacheError> {
        let Volume { backing, guard, .. } = self.0;
        let look = async {
            // What the old connection left unsynced is about to be read, and must not change then.
            if !record.read_only {
                device.sync().await?;
            }
            device.set_direct(!record.policy.disable_dma_to_vme).await?;
            Ok::<_, DeviceError>((device.holder().await?, guard.describe_change(device).await?))
        };
        let (holder, change) = look.await.map_err(CacheError::device(&record.bed))?;
        if device.info().read_only && !record.read_only {
            return Err(CacheError::device(&record.bed)(DeviceError::ReadOnly));
        }
        let foreign = holder.as_ref().filter(|holder| is_foreign(holder, record.id));
        if let Some(change) = foreign.map(|holder| format!("is cached by {holder}")).or(change) {
            let VolumeRecord { bed, name, .. } = record;
            let reason = format!(
                "the BED {bed} came back, but {change}. All dirty data is kept; bring back the right BED and run `admvdisk recover {name}`"
            );
            backing.seal(Cause::BedFailed, reason);
            return backing.up().map(drop);
        }
        guard
            .mark
            .carry_over(device, holder.is_some())
            .await
            .map_err(CacheError::device(&record.bed))
    }
}
