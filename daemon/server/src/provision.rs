//! The volume that the command line names.

use std::rc::Rc;

use vdm_cache::{CacheError, CreateOptions, JournalOptions, LinkOptions, offline};
use vdm_io::{DeviceError, DeviceSpec, OpenOptions, Reactor};
use vdm_protocol::attributes::{CacheState, ChildType};
use vdm_protocol::name::VolumeName;

use crate::state::Store;
use crate::volumes::{VolumeError, Volumes, image_options};

#[derive(Debug, thiserror::Error)]
pub enum ProvisionError {
    #[error(
        "volume {name} exists already on {stored}, not on {given}; \
         give that as --bed, or another --name or --state-dir"
    )]
    OtherBed { name: VolumeName, stored: String, given: String },
    #[error("cannot start volume {name}: {reason}")]
    Held { name: VolumeName, reason: String },
    #[error("cannot set up volume {name}: {cause}")]
    Failed { name: VolumeName, cause: VolumeError },
    #[error("cannot set up volume {name}: {cause}; to create a FED file, give --fed-size")]
    NoFedSize { name: VolumeName, cause: VolumeError },
    #[error(
        "cannot set up volume {name}: {cause}. That is an option of `admvdisk link`: \
         start without --fed, and link the FED that way"
    )]
    NeedsLink { name: VolumeName, cause: VolumeError },
}

#[derive(Clone)]
pub struct Wanted {
    pub name: VolumeName,
    pub bed: String,
    pub feds: Vec<String>,
    pub fed_bytes: Option<u64>,
    pub journal: Option<String>,
}

/// Whether `fed` is a FED with data that `bed` lacks.
async fn has_data_for(reactor: &Rc<Reactor>, fed: &str, bed: &str) -> bool {
    let options = OpenOptions { read_only: true, create_bytes: None };
    let Ok(spec) = fed.parse() else { return false };
    let Ok(device) = vdm_io::open(reactor, &spec, options).await else { return false };
    let report = offline::dump(reactor.clone(), device.clone()).await;
    let _ = device.close().await;
    let mut volumes = report.iter().flat_map(|report| &report.volumes);
    volumes.any(|volume| volume.bed == bed && volume.dirty_bytes + volume.pending_range_bytes > 0)
}

impl Wanted {
    /// Before any volume starts: if the state has ours without a FED, and a `--fed` has data for it,
    /// the state is from before that was linked.
    pub async fn check_state(&self, reactor: &Rc<Reactor>, store: &Store) {
        let volumes = store.catalog().volumes;
        let stored = volumes.iter().find(|volume| volume.name == self.name);
        let Some(stored) = stored.filter(|volume| volume.links.is_empty()) else { return };
        for fed in &self.feds {
            if has_data_for(reactor, fed, &stored.bed).await {
                tracing::warn!(
                    "{fed} has data for volume {}, and the state file lacks it",
                    self.name
                );
                store.mark_restored(stored.id);
            }
        }
    }

    /// Makes the volume unless it exists. If it does, its image gets the options that are wanted.
    pub async fn create(&self, volumes: &Volumes) -> Result<(), ProvisionError> {
        let Some(stored) = volumes.catalog().volumes.into_iter().find(|v| v.name == self.name)
        else {
            return self.create_new(volumes).await.map_err(|cause| self.failed(cause));
        };
        // After `dual`, the same command line names a volume's other copy.
        let beds = volumes.children(&self.name, ChildType::Bed).await;
        let beds = beds.map_err(|cause| self.failed(cause))?;
        let matching =
            volumes.matching(&self.bed, beds).await.map_err(|cause| self.failed(cause))?;
        if !matching.is_empty() {
            return Ok(());
        }
        let bed = volumes.name_device(&self.bed).await.map_err(|cause| self.failed(cause))?;
        let images = image_options(&stored.bed).zip(image_options(&bed));
        if !images.is_some_and(|(old, new)| old.is_same_disk(&new)) {
            let (name, given) = (self.name.clone(), self.bed.clone());
            return Err(ProvisionError::OtherBed { name, stored: stored.bed, given });
        }
        let reopened = volumes.reopen(&self.name, bed.clone()).await;
        // A volume that has its new options but is down says why, and admvdisk can mend it.
        if volumes.catalog().volumes.iter().any(|v| v.name == self.name && v.bed == bed) {
            return Ok(());
        }
        reopened.map_err(|cause| self.failed(cause))
    }

    async fn create_new(&self, volumes: &Volumes) -> Result<(), VolumeError> {
        let bed = volumes.name_device(&self.bed).await?;
        let mut feds = Vec::new();
        for fed in &self.feds {
            feds.push(volumes.name_device(fed).await?);
        }
        // The state directory may have been lost, and the FEDs may hold the only copy of some data.
        if volumes.reclaim(self.name.clone(), bed.clone(), feds).await? {
            return Ok(());
        }
        let created = match self.journal_to_replay(volumes).await? {
            Some(journal) => {
                volumes.create_with_journal(self.name.clone(), bed, journal, false).await
            }
            None => volumes.create(self.name.clone(), bed, CreateOptions::default()).await,
        };
        if created.is_err() {
            // The engine keeps a volume that is down but can be mended, and says why.
            return if volumes.names().contains(&self.name) { Ok(()) } else { created };
        }
        let linked = self.add_missing(volumes).await;
        // Half a volume would stand in the way of a corrected command line. No client has seen it.
        if linked.is_err()
            && let Err(error) = volumes.remove(&self.name, false).await
        {
            tracing::warn!("volume {} stays, without all of its FEDs: {error}", self.name);
        }
        linked
    }

    /// Once the volume has recovered, gives it the FEDs and the journal that it lacks.
    pub async fn complete(&self, volumes: &Volumes) -> Result<(), ProvisionError> {
        let look = volumes.on_volume(&self.name, async |worker, served| {
            let children = served.volume.children();
            let held = children.iter().find_map(|child| worker.host.why_held(&child.device));
            Ok((served.volume.attributes(false), held))
        });
        match look.await.map(|(volume, held)| (volume.state, volume.cached, held)) {
            Ok((CacheState::Down, _, Some(reason))) => {
                Err(ProvisionError::Held { name: self.name.clone(), reason })
            }
            Ok((CacheState::Up, false, _)) if !self.feds.is_empty() => {
                let name = &self.name;
                tracing::warn!(
                    "the cache of {name} was extracted, so --fed is not linked; run `admvdisk insert {name}` first"
                );
                Ok(())
            }
            Ok((CacheState::Up, _, _)) => {
                self.add_missing(volumes).await.map_err(|cause| self.failed(cause))
            }
            // The daemon must stay up, for admvdisk to mend the volume with.
            Ok(_) | Err(_) => Ok(()),
        }
    }

    /// Without that journal, the BED may be half way between two moments.
    async fn journal_to_replay(&self, volumes: &Volumes) -> Result<Option<String>, VolumeError> {
        let Some(typed) = &self.journal else { return Ok(None) };
        let device = volumes.name_device(typed).await?;
        Ok(volumes.has_journal_on(device.clone()).await?.then_some(device))
    }

    async fn add_missing(&self, volumes: &Volumes) -> Result<(), VolumeError> {
        self.link_missing(volumes).await?;
        let Some(typed) = &self.journal else { return Ok(()) };
        let device = volumes.name_device(typed).await?;
        let mut all = volumes.catalog().volumes.into_iter();
        let stored = all.find(|it| it.name == self.name).and_then(|it| it.journal);
        if stored.is_some_and(|stored| stored.device == device) {
            return Ok(());
        }
        volumes.journal_start(&self.name, JournalOptions { device, ..Default::default() }).await
    }

    async fn link_missing(&self, volumes: &Volumes) -> Result<(), VolumeError> {
        let mut unmatched = volumes.children(&self.name, ChildType::Fed).await?;
        for fed in &self.feds {
            // Each FED answers for one `--fed`, since two `mem:` FEDs can be written alike.
            if let Some(linked) = volumes.matching(fed, unmatched.clone()).await?.first() {
                unmatched.retain(|other| other != linked);
                let (device, size_bytes) = (linked.clone(), self.fed_bytes);
                let renew = volumes.on_volume(&self.name, async move |worker, _| {
                    Ok(worker.engine.renew(&device, size_bytes).await?)
                });
                if let Err(error) = renew.await {
                    tracing::error!("volume {} runs without {fed}: {error}", self.name);
                }
                continue;
            }
            let fed = volumes.name_device(fed).await?;
            let options = LinkOptions {
                fed,
                size_bytes: self.fed_bytes,
                block_bytes: None,
                mirror: None,
                force: false,
            };
            volumes.link(&self.name, options).await?;
        }
        Ok(())
    }

    fn failed(&self, cause: VolumeError) -> ProvisionError {
        let name = self.name.clone();
        let is_fed_path = |device: &str| {
            let path = device.strip_prefix("pmem:").unwrap_or(device);
            let mut feds = self.feds.iter().filter_map(|fed| fed.parse::<DeviceSpec>().ok());
            path.starts_with('/') && feds.any(|fed| fed.canonical() == device)
        };
        match &cause {
            VolumeError::Cache(CacheError::Device { device, source: DeviceError::Missing(_) })
                if self.fed_bytes.is_none() && is_fed_path(device) =>
            {
                ProvisionError::NoFedSize { name, cause }
            }
            // It advises an option that we lack.
            VolumeError::Cache(CacheError::NotBlank { .. }) => {
                ProvisionError::NeedsLink { name, cause }
            }
            _ => ProvisionError::Failed { name, cause },
        }
    }
}
