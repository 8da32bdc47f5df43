//! Taking up a BED that has grown, with the buffers in place.
//!
//! The new size holds once the catalog has it. A FED that still has the old size after a power cut
//! is brought up to date at the next start.

use vdm_protocol::name::VolumeName;

use super::Engine;
use super::start_terms::Start;
use crate::backing::Devices;
use crate::catalog::VolumeRecord;
use crate::error::CacheError;
use crate::fed::EVERYTHING;
use crate::format::{Key, Witness};
use crate::guard::observe;
use crate::volume::Volume;

impl Engine {
    /// Opens the BED again, and goes on with its present size. Requests wait meanwhile.
    pub async fn grow(&self, name: &VolumeName) -> Result<(), CacheError> {
        let (volume, _, _turn) = self.administer(name).await?;
        if let Some(dual) = volume.dual() {
            dual.until_identical().await?;
        }
        // An earlier failure to save may have left some other version on disk.
        volume.control().save(|_| ()).await?;
        self.start(&volume, Start { grow: true, may_grow: true, ..Start::of(&volume) }).await
    }
}

/// Makes the catalog and the FEDs describe a BED that has grown and is otherwise the same. Any other
/// change is left for `reconcile` to find.
pub async fn take_up_growth(
    volume: &Volume,
    record: &VolumeRecord,
    devices: &Devices,
    start: Start,
) -> Result<(), CacheError> {
    let (bed, old_bytes) = (&*devices.bed.device, record.size_bytes);
    let size_bytes = bed.info().size_bytes;
    if size_bytes < old_bytes && start.grow {
        return Err(CacheError::Refused(format!(
            "{} has shrunk from {old_bytes} to {size_bytes} bytes; put it back as it was and run `admvdisk recover {}`",
            record.bed, record.name
        )));
    }
    let is_new = size_bytes > old_bytes;
    if size_bytes < old_bytes || size_bytes > Key::VOLUME_BYTES_MAX || (is_new && !start.may_grow) {
        return Ok(());
    }
    let behind: Vec<_> =
        devices.links().filter(|link| link.directory().bed_bytes < size_bytes).collect();
    for link in &behind {
        let directory = link.directory().clone();
        let sighting = observe(bed, [(directory.bed_bytes, &directory.witness)]).await;
        if !sighting
            .map_err(CacheError::device(&record.bed))?
            .only_grew(directory.bed_bytes, &directory.witness)
        {
            return Ok(());
        }
    }
    if is_new && !start.was_running {
        // Nothing kept other programs off the BED, and growing it has hidden any change stamp of theirs.
        for link in &behind {
            link.purge(EVERYTHING, |entry| !entry.dirty).await;
            link.fed.commit().await.map_err(CacheError::device(&link.fed.name()))?;
        }
    }
    if is_new {
        volume.control().save_record(|record| record.size_bytes = size_bytes).await?;
    }
    for link in behind {
        link.edit_directory(|directory| {
            directory.bed_bytes = size_bytes;
            directory.witness =
                Witness { identity: directory.witness.identity, ..Witness::default() };
        });
    }
    Ok(())
}
