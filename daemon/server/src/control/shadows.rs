//! The shadow files of a volume whose BED is a Hercules image.

use serde::Serialize;
use vdm_cache::BedContents;
use vdm_io::DeviceError;
use vdm_protocol::control::{ShadowFile, Shadows, Statistic};
use vdm_protocol::name::VolumeName;

use crate::volumes::{VolumeError, Volumes, as_image, image_of};

#[derive(Clone, Copy)]
pub enum Change {
    Add,
    Merge,
    Discard,
}

pub async fn change(
    volumes: &Volumes,
    name: &VolumeName,
    change: Change,
) -> Result<(), VolumeError> {
    let work = async move |bed| {
        let image = as_image(bed).ok_or(DeviceError::Unsupported)?;
        match change {
            Change::Add => image.shadow_add().await,
            Change::Merge => image.shadow_merge().await,
            Change::Discard => image.shadow_discard().await,
        }
    };
    let contents = match change {
        Change::Add | Change::Merge => BedContents::Kept,
        Change::Discard => BedContents::Replaced,
    };
    let job = volumes.on_volume(name, async move |_, served| {
        // Asked first, so that the refusal does not come after a drain.
        image_of(&served.volume)?;
        Ok(served.volume.with_still_bed(work, contents).await?)
    });
    job.await
}

pub async fn list(volumes: &Volumes, name: &VolumeName) -> Result<Shadows, VolumeError> {
    let status = volumes
        .on_volume(name, async |_, served| Ok(image_of(&served.volume)?.shadow_list()))
        .await?;
    let files = status
        .files
        .iter()
        .map(|file| ShadowFile { path: file.path.clone(), statistics: numbers(file) });
    Ok(Shadows { files: files.collect(), counters: numbers(&status.counters) })
}

/// A structure's numeric fields, but for a file's level, which its place in the list gives.
fn numbers(fields: &impl Serialize) -> Vec<Statistic> {
    let fields = serde_json::to_value(fields).unwrap_or_default();
    let fields = fields.as_object().into_iter().flatten().filter(|(name, _)| *name != "level");
    fields
        .filter_map(|(name, value)| Some(Statistic { name: name.clone(), value: value.as_u64()? }))
        .collect()
}
