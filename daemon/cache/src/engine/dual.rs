//! Starting and stopping dual logging on a live volume.

use std::rc::Rc;

use vdm_io::{Device, DeviceError};
use vdm_protocol::name::VolumeName;

use super::Engine;
use super::journal::check_fits_journal;

use crate::backing::Devices;
use crate::catalog::{CopyRecord, DualRecord, VolumeRecord};
use crate::dual::{Dual, begin_levelling};
use crate::error::CacheError;
use crate::fed::is_blank;
use crate::guard::{HolderMark, is_foreign};
use crate::host::Role;

impl Engine {
    /// Copies the volume to `to`, and keeps the two identical from then on. Returns once they are.
    pub async fn dual_start(
        &self,
        name: &VolumeName,
        to: String,
        force: bool,
    ) -> Result<(), CacheError> {
        let (volume, record, _turn) = self.administer(name).await?;
        if record.dual.is_some() {
            return Err(CacheError::Refused(format!(
                "{name} is dual-logged already; run `admvdisk dual {name} --stop` first"
            )));
        }
        if record.journal.is_some() {
            check_fits_journal(name, &record.policy, true)?;
        }
        let claim = self.claim([to.as_str()]).await;
        self.check_device_is_free(&to)?;
        volume.up()?;
        let target = match self.context.open(&to, Role::Bed { read_only: false }).await {
            Err(DeviceError::Missing(_)) => {
                // Only a FED can be created, but a file that is open as one is written on its own.

                let created =
                    self.context.open(&to, Role::Fed { create_bytes: Some(record.size_bytes) });
                let created = created.await.map_err(CacheError::device(&to))?;
                created.close().await.map_err(CacheError::device(&to))?;
                self.context.open(&to, Role::Bed { read_only: false }).await
            }
            opened => opened,
        };
        let target = target.map_err(CacheError::device(&to))?;
        let pair = async |old: &Devices, mark: &HolderMark| {
            let (devices, names) = ([old.bed.device.clone(), target.clone()], [&record.bed, &to]);
            let mut dual = DualRecord {
                copies: names.map(|name| CopyRecord { device: name.clone(), whole: *name != to }),
                identities: [None; 2],
                unsettled: Vec::new(),
                stamps: [None; 2],
                probes: Vec::new(),
                last_write: None,
            };
            for ((identity, device), name) in dual.identities.iter_mut().zip(&devices).zip(names) {
                *identity = device.fingerprint().await.map_err(CacheError::device(name))?.identity;
            }
            // Any mark that the target came with would keep the volume from starting.
            mark.copy_to(&*target).await.map_err(CacheError::device(&to))?;
            volume.control().save_record(|record| record.dual = Some(dual.clone())).await?;
            let dual = Dual::new(&self.context, &record, &dual, devices.map(Some));
            begin_levelling(&*dual);
            Ok(dual as Rc<dyn Device>)
        };
        let paired = match check_target(&record, &to, &*target, force).await {
            Ok(()) => volume.lifecycle().substitute_bed(pair).await,
            Err(error) => Err(error),
        };
        if paired.is_err() {
            let _ = target.close().await;
        }
        drop(claim);
        paired?;
        let dual = volume.dual().ok_or(CacheError::Stopping)?;
        volume.control().make_durable().await?;
        dual.until_identical().await?;
        volume.control().drain_all().await.map(drop)
    }

    /// Drains the cache, so that both copies are complete, and goes on with one of them: `keep`, or
    /// the first that is whole.
    pub async fn dual_stop(&self, name: &VolumeName, keep: Option<&str>) -> Result<(), CacheError> {
        let (volume, record, _turn) = self.administer(name).await?;
        if record.dual.is_none() {
            return Err(CacheError::Refused(format!("{name} is not dual-logged")));
        }
        let _draining = volume.control().drain_all().await?;
        let dual = volume.dual().ok_or(CacheError::Stopping)?;
        let part = async |old: &Devices, mark: &HolderMark| {
            let (bed, device) = dual.choose(keep).await?;
            mark.clear(old).await.map_err(CacheError::device(&bed))?;
            let single = |record: &mut VolumeRecord| (record.bed, record.dual) = (bed, None);
            volume.control().save_record(single).await?;
            dual.close_all_but(Some(&device)).await;
            Ok(device)
        };
        volume.lifecycle().substitute_bed(part).await?;
        if volume.bed().is_some_and(|bed| bed.info().size_bytes != record.size_bytes) {
            // The copy is larger. The volume takes its size now, while nothing is dirty.
            return self.restart(&volume, false).await;
        }
        Ok(())
    }
}

async fn check_target(
    record: &VolumeRecord,
    name: &str,
    target: &dyn Device,
    force: bool,
) -> Result<(), CacheError> {
    let info = target.info();
    if info.read_only || info.size_bytes < record.size_bytes {
        return Err(CacheError::Refused(format!(
            "{name} must be writable and have at least {} bytes",
            record.size_bytes
        )));
    }
    if force {
        return Ok(());
    }
    // It may look blank only because all its data is still in that cache.
    let holder = target.holder().await.map_err(CacheError::device(name))?;
    if let Some(holder) = holder.filter(|holder| is_foreign(holder, record.id)) {
        return Err(CacheError::Refused(format!(
            "{name} is the BED of {holder}; name another device, or add --force to overwrite all of it"
        )));
    }
    if !is_blank(target).await.map_err(CacheError::device(name))? {
        return Err(CacheError::Refused(format!(
            "{name} holds data; name another device, or add --force to overwrite all of it"
        )));
    }
    Ok(())
}
