//! Opening a volume's BED in another way, or after it has been rewritten.

use std::rc::Rc;

use vdm_io::DeviceError;
use vdm_protocol::name::VolumeName;

use super::Engine;
use super::start_terms::Start;
use crate::catalog::VolumeRecord;
use crate::error::CacheError;
use crate::meter::Meter;

fn check_single(record: &VolumeRecord) -> Result<(), CacheError> {
    if record.dual.is_none() {
        return Ok(());
    }
    let name = &record.name;
    Err(CacheError::Refused(format!(
        "{name} is dual-logged; run `admvdisk dual {name} --stop` first"
    )))
}

impl Engine {
    /// Goes on with `bed`, which describes the volume's BED with other options. `judge` may refuse
    /// them, and says whether the BED will then look changed, so that dirty data cannot stay.
    ///
    /// A volume that was up goes back to its old options if the new ones fail. One that was not
    /// keeps the new ones, since they may be part of its way back.
    pub async fn reopen_bed(
        &self,
        name: &VolumeName,
        bed: String,
        judge: impl AsyncFnOnce() -> Result<bool, DeviceError>,
    ) -> Result<(), CacheError> {
        let (volume, old, _turn) = self.administer(name).await?;
        check_single(&old)?;
        let looks_changed =
            judge().await.map_err(|error| CacheError::Refused(error.to_string()))?;
        let (control, was_up) = (volume.control(), volume.up().is_ok());
        let _draining =
            if looks_changed && was_up { Some(control.drain_all().await?) } else { None };
        control.save_record(|record| record.bed = bed).await?;
        let reopened = self.restart(&volume, false).await;
        if reopened.is_err() && was_up {
            control.save_record(|record| record.bed = old.bed).await?;
            self.restart(&volume, false).await?;
        }
        reopened
    }

    /// Closes the BED, runs `rewrite`, and opens it again. `rewrite` may put a new device in the
    /// BED's place, but must keep its contents. Dirty data stays, and requests wait.
    pub async fn rewrite_bed(
        &self,
        name: &VolumeName,
        rewrite: impl Future<Output = Result<(), DeviceError>>,
    ) -> Result<(), CacheError> {
        let (volume, record, _turn) = self.administer(name).await?;
        check_single(&record)?;
        // Accepting the new device must not also accept what others did to the old one.
        let is_unchanged = self.restart(&volume, false).await.is_ok();
        let (start, mut rewritten) = (Start::of(&volume), Ok(()));
        let open = async |record: &VolumeRecord, meter: &Rc<Meter>| {
            rewritten = rewrite.await;
            let force = is_unchanged && rewritten.is_ok();
            self.open_devices(&volume, record, Start { force, ..start }, meter).await
        };
        let reopened = volume.lifecycle().restart(start.is_retry, open).await;
        rewritten.map_err(CacheError::device(&record.bed)).and(reopened)
    }
}
