//! Moving all that a FED holds to another.

use std::rc::Rc;

use vdm_io::DeviceError;
use vdm_protocol::name::VolumeName;
use vdm_protocol::policy::RunType;

use super::{Engine, LinkOptions};
use crate::catalog::{FedRecord, OwedMirror};
use crate::error::CacheError;
use crate::fed::Fed;
use crate::volume::{Relink, Volume};
use crate::write_back::Draining;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ReplaceOptions {
    /// A FED, or one half of a mirror, whose other half goes on as the mirror of the new device.
    pub old: String,
    /// A device to format, or a FED that is in use.
    pub new: String,
    /// How much of the new device to take. By default all of it, but for a mirror or a file that has to
    /// be made, as much as now.
    pub size_bytes: Option<u64>,
    /// Format the new device whatever it holds.
    pub force: bool,
}

fn lacks_mirror(name: &VolumeName, new: &str, error: &CacheError) -> String {
    format!(
        "{new} has taken over, but has no mirror: {error}. Add one with `admvdisk link {name} --fed {new} --mirror DEV`"
    )
}

impl Engine {
    /// Moves every volume on the old FED, one after another. After an interruption some may have
    /// moved, and the same call moves the rest.
    pub async fn replace(
        &self,
        name: &VolumeName,
        options: ReplaceOptions,
    ) -> Result<(), CacheError> {
        let catalog = self.catalog();
        let record = catalog.volume(self.volume(name)?.id()).ok_or(CacheError::Stopping)?;
        let old = catalog.fed_on(&options.old).filter(|fed| record.link_to(fed.id).is_some());
        let old = old.ok_or_else(|| CacheError::NotAFed(options.old.clone()))?;
        if old.has_half(&options.new) {
            return Err(CacheError::Refused(format!(
                "{} is part of that FED already; name another device",
                options.new
            )));
        }
        let mut volumes = self.volumes();
        volumes.retain(|volume| {
            volume.record().is_some_and(|record| record.link_to(old.id).is_some())
        });
        for volume in &volumes {
            volume.up()?;
        }
        let mirror = old.halves.iter().map(|half| &half.device).find(|&half| *half != options.old);
        let old_fed = self.open_feds.get(old.id);
        let other_half = old_fed
            .iter()
            .flat_map(|fed| fed.halves().to_vec())
            .find(|half| Some(&half.name) == mirror);
        if let Some(half) =
            other_half.filter(|half| Some(half.device.info().size_bytes) < options.size_bytes)
        {
            return Err(CacheError::UnfitFed {
                device: half.name.clone(),
                why: "is too small to mirror the new FED; leave out --size".into(),
            });
        }

        // Each volume keeps its present share of a FED that is smaller.
        let held = |volume: &Volume| {
            let link = volume
                .record()
                .and_then(|record| old_fed.as_ref()?.link(record.link_to(old.id)?.id));
            1 + link.map_or(0, |link| u64::from(link.holdings().buffers))
        };
        let shares: Vec<_> = volumes.iter().map(|volume| held(volume)).collect();
        let total = shares.iter().sum();
        // No dirty data is entrusted to the new FED until it is mirrored as the old one was.
        let mut writing_through = Vec::new();
        for (volume, &share) in volumes.iter().zip(&shares) {
            let draining = self.replace_for(volume, old, &options, (share, total)).await?;
            writing_through.extend(draining.filter(|_| mirror.is_some()));
        }
        let Some(new) = self.context.registry.get().fed_on(&options.new).cloned() else {
            return Ok(());
        };
        if old.runtype != RunType::Real && catalog.fed(new.id).is_none() {
            self.set_fed_runtype(&options.new, old.runtype).await?;
        }
        if let Some(mirror) = mirror.filter(|_| new.halves.len() == 1) {
            let mirror_it = async {
                self.check_device_is_free(mirror)?;
                self.working_fed(new.id, &Rc::default()).await?.mirror_on(mirror, true, false).await
            };
            mirror_it
                .await
                .map_err(|error| CacheError::Refused(lacks_mirror(name, &options.new, &error)))?;
        }
        Ok(())
    }

    /// Gives a FED the mirror that an interrupted `replace` owes it, or tells its volumes why not.
    pub(super) async fn finish_replacing(fed: &Rc<Fed>, volumes: &[Rc<Volume>]) {
        let Err(error) = fed.take_owed_mirror().await else { return };
        for volume in volumes {
            if volume.record().is_some_and(|record| record.link_to(fed.id()).is_some()) {
                let notice = lacks_mirror(&volume.name(), &fed.name(), &error);
                tracing::error!("volume {}: {notice}", volume.name());
                volume.lifecycle().notice(notice);
            }
        }
    }

    async fn replace_for<'a>(
        &self,
        volume: &'a Volume,
        old: &FedRecord,
        options: &ReplaceOptions,
        (share, total): (u64, u64),
    ) -> Result<Option<Draining<'a>>, CacheError> {
        let (_, record, _turn) = self.administer(&volume.name()).await?;
        let Some(removed) = record.link_to(old.id).cloned() else { return Ok(None) };
        let claim = self.claim([old.name(), &options.new]).await;
        let fed = self.successor(old, options).await?;
        let other = old.halves.iter().find(|half| half.device != options.old);
        let relink = Relink {
            added: None,
            removed: Some(removed),
            moved_buffers_max: Some(u64::from(fed.geometry.buffers) * share / total),
            rolls_back: false,
            owed_mirror: other
                .map(|half| OwedMirror { device: half.device.clone(), former: old.id }),
        };
        let joined = if record.link_to(fed.id()).is_none() { Some(&fed) } else { None };
        let draining = self.relink(volume, relink, joined, Some(&claim)).await?;
        volume.control().apply_dma().await?;
        Ok(Some(draining))
    }

    async fn successor(
        &self,
        old: &FedRecord,
        options: &ReplaceOptions,
    ) -> Result<Rc<Fed>, CacheError> {
        let known = self.context.registry.get().fed_on(&options.new).map(|fed| fed.id);
        if let Some(id) = known {
            return self.working_fed(id, &Rc::default()).await;
        }
        let mut link = LinkOptions {
            fed: options.new.clone(),
            size_bytes: options.size_bytes.or((old.halves.len() > 1).then_some(old.size_bytes)),
            block_bytes: Some(old.block_bytes),
            mirror: None,
            force: options.force,
        };
        loop {
            match self.format_fed(&link).await {
                Err(CacheError::Device { source: DeviceError::Missing(_), .. })
                    if link.size_bytes.is_none() =>
                {
                    link.size_bytes = Some(old.size_bytes);
                }
                // The old block size may not suit a FED that is much smaller or larger.
                Err(CacheError::Format { .. }) if link.block_bytes.is_some() => {
                    link.block_bytes = None;
                }
                formatted => return formatted,
            }
        }
    }
}
