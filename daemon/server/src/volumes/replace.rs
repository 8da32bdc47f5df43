//! Replacing a FED, by another device or by its own file at another size.

use std::fs::{self, File};
use std::io;
use std::path::PathBuf;

use vdm_cache::ReplaceOptions;
use vdm_io::{DeviceError, DeviceSpec, unblock};
use vdm_protocol::name::VolumeName;

use super::claims::Need;
use super::{VolumeError, Volumes};

/// Ends the name of the file that holds a FED's blocks while its own is formatted again.
const DETOUR_SUFFIX: &str = ".moving";

fn regular_file(device: &str) -> Option<PathBuf> {
    let (DeviceSpec::File(path) | DeviceSpec::Pmem(path)) = device.parse().ok()? else {
        return None;
    };
    path.is_file().then_some(path)
}

/// A FED in use takes no notice: its size is in its header. Formatting reserves the new space.
async fn lengthen(device: &str, size_bytes: u64) -> Result<(), VolumeError> {
    let name = device.to_owned();
    let lengthened = unblock(move || {
        let Some(path) = regular_file(&name) else { return Ok(()) };
        if fs::metadata(&path)?.len() < size_bytes {
            let file = File::options().write(true).open(path)?;
            file.set_len(size_bytes)?;
            file.sync_all()?;
        }
        Ok::<_, io::Error>(())
    });
    let failed = |error| DeviceError::Io(format!("cannot make {device} larger: {error}"));
    Ok(lengthened.await.map_err(failed)?)
}

impl Volumes {
    pub async fn replace(
        &self,
        name: &VolumeName,
        options: ReplaceOptions,
    ) -> Result<(), VolumeError> {
        let ReplaceOptions { old, new, size_bytes, .. } = &options;
        let is_resize = old == new;
        let other = if is_resize { format!("{old}{DETOUR_SUFFIX}") } else { new.clone() };
        let catalog = self.catalog();
        let fed = catalog.feds.iter().find(|fed| fed.has_half(old));
        let fed = fed.ok_or_else(|| VolumeError::UnknownFed(old.clone()))?;
        let halves = || fed.halves.iter().map(|half| half.device.clone());
        let devices = || halves().chain([other.clone()]).map(Need::Device);
        let _claim =
            self.claims.take(|| devices().chain([Need::Visit(name.clone())]).collect()).await;
        self.check_no_overlap(&other, false).await?;
        self.check_not_on_another_thread(&other, self.thread_of(name)?.index)?;
        let replace = async |options: ReplaceOptions| {
            self.on_claimed(name, async move |worker, served| {
                Ok(worker.engine.replace(&served.volume.name(), options).await?)
            })
            .await
        };
        let (old_device, detour_device) = (old.clone(), other.clone());
        let (file, detour) =
            unblock(move || (regular_file(&old_device), regular_file(&detour_device))).await;
        if is_resize && (file.is_none() || size_bytes.is_none()) {
            return Err(VolumeError::NotResizable(old.clone()));
        }
        if let Some(size_bytes) = *size_bytes {
            for half in halves().filter(|half| is_resize || half != old) {
                lengthen(&half, size_bytes).await?;
            }
        }
        if !is_resize {
            return replace(options).await;
        }

        // A table cannot be resized where it is, so the blocks move out and back.
        let size_bytes = size_bytes.map(|bytes| bytes.min(fed.size_bytes));
        let out =
            replace(ReplaceOptions { new: other.clone(), size_bytes, ..options.clone() }).await;
        let back = match out {
            Ok(()) => {
                replace(ReplaceOptions { old: other.clone(), force: false, ..options.clone() })
                    .await
            }
            failed => failed,
        };
        if self.catalog().devices().any(|device| device == other) {
            let cause = back.err().map(|error| error.to_string()).unwrap_or_default();
            return Err(VolumeError::OnDetour { volume: name.clone(), fed: old.clone(), cause });
        }
        // A file that was there before is not ours to delete, unless we have used it.
        if detour.is_none() || back.is_ok() {
            let remove = move || regular_file(&other).map_or(Ok(()), fs::remove_file);
            if let Err(error) = unblock(remove).await {
                tracing::warn!(
                    "cannot delete {old}{DETOUR_SUFFIX}, which is no longer used: {error}"
                );
            }
        }
        back
    }
}
