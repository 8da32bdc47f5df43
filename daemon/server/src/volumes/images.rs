//! The operations that apply only to a volume on a Hercules image.

use std::any::Any;
use std::rc::Rc;

use vdm_cache::Volume;
use vdm_dasd::fs::{FileSystem, RealFileSystem};
use vdm_dasd::tools::{self, Host, Reopening};
use vdm_dasd::{DasdDevice, ImageError, Options};
use vdm_io::{Device, DeviceError};
use vdm_protocol::attributes::ChildType;
use vdm_protocol::name::VolumeName;

use super::claims::Need;
use super::{VolumeError, Volumes, Worker};

/// `None` unless the device is an image.
pub fn image_options(device: &str) -> Option<Options> {
    device.strip_prefix("dasd:")?.parse().ok()
}

pub fn as_image(bed: Rc<dyn Device>) -> Option<Rc<DasdDevice>> {
    (bed as Rc<dyn Any>).downcast().ok()
}

pub fn image_of(volume: &Volume) -> Result<Rc<DasdDevice>, VolumeError> {
    volume.bed().and_then(as_image).ok_or_else(|| VolumeError::NoImage(volume.name()))
}

fn image_host(worker: &Worker) -> Host {
    Host { runtime: worker.reactor.clone(), fs: Rc::new(RealFileSystem) }
}

/// Refuses a new volume whose template names two sets of shadows. Opening it would only warn.
pub(super) async fn check_new_bed(bed: &str) -> Result<(), DeviceError> {
    let Some(options) = image_options(bed) else { return Ok(()) };
    match tools::check_unambiguous(&RealFileSystem, &options).await {
        Err(error @ ImageError::AmbiguousShadows { .. }) => Err(error.into()),
        _ => Ok(()),
    }
}

impl Volumes {
    fn stored_image(&self, name: &VolumeName) -> Result<Options, VolumeError> {
        let stored = self.catalog().volumes.into_iter().find(|volume| volume.name == *name);
        let stored = stored.ok_or_else(|| VolumeError::Unknown(name.clone()))?;
        image_options(&stored.bed).ok_or_else(|| VolumeError::NotOnImage(name.clone()))
    }

    /// Gives the volume's image the options that `bed` has.
    pub async fn reopen(&self, name: &VolumeName, bed: String) -> Result<(), VolumeError> {
        let needs =
            [Need::Visit(name.clone()), Need::Policy(name.clone()), Need::Device(bed.clone())];
        let _claim = self.claims.take(|| needs.to_vec()).await;
        let old = self.stored_image(name)?;
        let new = image_options(&bed).ok_or_else(|| VolumeError::NotAnImage(bed.clone()))?;
        if old == new {
            return Ok(());
        }
        if let Some(user) = self.catalog().volumes.into_iter().find(|volume| volume.bed == bed) {
            return Err(VolumeError::DeviceTaken { device: bed, volume: user.name });
        }
        self.on_claimed(name, async move |worker, served| {
            let judge = async || {
                let reopening = tools::plan_reopening(&RealFileSystem, &old, &new).await?;
                Ok(reopening == Reopening::MoreFiles)
            };
            Ok(worker.engine.reopen_bed(&served.volume.name(), bed, judge).await?)
        })
        .await
    }

    /// Lifts the limit of 4 GiB from the file that takes the volume's writes.
    pub async fn widen(&self, name: &VolumeName) -> Result<(), VolumeError> {
        let needs = [Need::Visit(name.clone()), Need::Policy(name.clone())];
        let _claim = self.claims.take(|| needs.to_vec()).await;
        let options = self.stored_image(name)?;
        self.on_claimed(name, async move |worker, served| {
            let host = image_host(&worker);
            let widen = async { Ok(tools::widen(&host, &options, &|_, _| ()).await?) };
            Ok(worker.engine.rewrite_bed(&served.volume.name(), widen).await?)
        })
        .await
    }

    /// Starts dual logging, and first creates `to` if it is an image that does not exist.
    pub async fn dual_start_creating(
        &self,
        name: &VolumeName,
        to: String,
        force: bool,
    ) -> Result<(), VolumeError> {
        let options = match image_options(&to) {
            Some(options) if RealFileSystem.exists(&options.path).await == Ok(false) => options,
            _ => return self.dual_start(name, to, force).await,
        };
        let created = self.on_volume(name, async move |worker, served| {
            let (host, source) = (image_host(&worker), image_of(&served.volume).ok());
            let size_bytes = served.volume.info().size_bytes;
            let created = tools::create_for_dual(&host, options, source.as_deref(), size_bytes);
            Ok(created.await.map_err(DeviceError::from)?)
        });
        let options = created.await?;
        let to = format!("dasd:{options}");
        // Its label is all that there is to overwrite.
        let started = self.dual_start(name, to.clone(), true).await;
        if started.is_err() && self.catalog().devices().all(|device| device != to) {
            // It would stand in the way of a corrected command. The first error explains.
            let _ = RealFileSystem.remove(&options.path).await;
        }
        started
    }

    /// The one of the volume's BEDs that `typed` means. An image's path is enough.
    pub async fn find_bed(&self, name: &VolumeName, typed: &str) -> Result<String, VolumeError> {
        let found = self.find_child(name, typed, ChildType::Bed).await?;
        let Some(wanted) = image_options(&found) else { return Ok(found) };
        let mut beds = self.children(name, ChildType::Bed).await?;
        beds.retain(|bed| image_options(bed).is_some_and(|bed| bed.path == wanted.path));
        Ok(if beds.len() == 1 { beds.remove(0) } else { found })
    }
}
