//! Changing what volumes cache: by policy, by run type, and by swapping.

use std::rc::Rc;

use vdm_protocol::name::VolumeName;
use vdm_protocol::policy::{Policy, RunType};

use super::Engine;
use super::journal::check_fits_journal;
use crate::error::CacheError;
use crate::fed::Fed;
use crate::host::Settings;
use crate::swap::{Activity, Swap};
use crate::volume::Volume;

impl Engine {
    /// Saves a policy and puts it into effect, which may take a drain.
    pub async fn modify(&self, name: &VolumeName, policy: Policy) -> Result<(), CacheError> {
        policy.check()?;
        let (volume, record, _turn) = self.administer(name).await?;
        if record.journal.is_some() {
            check_fits_journal(name, &policy, false)?;
        }
        if policy.stat_fed_bytes > 0 {
            self.geometry(policy.stat_fed_bytes, Some(volume.block_bytes()))
                .map_err(CacheError::format("the modelled FED"))?;
        }
        volume.control().save_record(|record| record.policy = policy).await?;
        enforce(&volume).await?;
        volume.control().apply_dma().await
    }

    pub async fn set_fed_runtype(&self, device: &str, runtype: RunType) -> Result<(), CacheError> {
        let fed = self.context.registry.get().fed_on(device).map(|fed| fed.id);
        let fed = fed.ok_or_else(|| CacheError::NotAFed(device.to_owned()))?;
        let saved = self
            .context
            .registry
            .update(|catalog| catalog.edit_fed(fed, |record| record.runtype = runtype))
            .await;
        saved.map_err(CacheError::Save)?;
        for volume in self.volumes() {
            if volume.record().is_some_and(|record| record.link_to(fed).is_some()) {
                let _turn = volume.take_turn().await;
                enforce(&volume).await?;
            }
        }
        Ok(())
    }

    /// Takes up new daemon-wide settings. A change of run type takes effect in the background.
    pub fn configure(&self, settings: Settings) {
        let (runtype, may_swap) = (settings.runtype, settings.swap.enabled);
        self.context.watchdog.set_deadline(settings.device_timeout);
        let old = self.context.settings.replace(settings);
        for volume in self.volumes() {
            if old.runtype != runtype || (volume.control().is_swapped_out() && !may_swap) {
                volume.control().set_swapped_out(false);
                self.enforce_in_background(volume);
            }
        }
    }

    fn enforce_in_background(&self, volume: Rc<Volume>) {
        self.context.runtime.spawn(async move {
            let _turn = volume.take_turn().await;
            if let Err(error) = enforce(&volume).await {
                tracing::error!("volume {}: {error}", volume.name());
            }
        });
    }

    pub(super) async fn swap_in_background(self: Rc<Self>) {
        let due = || self.open_feds.all().into_iter().find(|fed| fed.review.is_due(&self.context));
        while !self.stopped.get() {
            self.context.activity.until(|| self.stopped.get() || due().is_some()).await;
            if let Some(fed) = due() {
                self.review(&fed);
            }
        }
    }

    fn review(&self, fed: &Rc<Fed>) {
        let (mut sharers, mut activities) = (Vec::new(), Vec::new());
        for volume in self.volumes() {
            let Some(devices) = volume.devices() else { continue };
            let Some(link) = devices.links().find(|link| Rc::ptr_eq(&link.fed, fed)) else {
                continue;
            };
            let activity = Activity {
                may_swap: volume.record().is_some_and(|record| record.policy.swap),
                swapped_out: volume.control().is_swapped_out(),
                ..link.take_activity()
            };
            sharers.push((activity.volume, volume.clone()));
            activities.push(activity);
        }
        let (chosen, out) = match fed.review.run(&self.context, &activities) {
            Some(Swap::Out(chosen)) => (chosen, true),
            Some(Swap::In(chosen)) => (chosen, false),
            None => return,
        };
        for (_, volume) in sharers.into_iter().filter(|(number, _)| *number == chosen) {
            let way = if out { "out of" } else { "back into" };
            tracing::info!("volume {} is swapped {way} {}", volume.name(), fed.name());
            volume.control().set_swapped_out(out);
            self.enforce_in_background(volume);
        }
    }
}

/// The caller has the volume's turn.
async fn enforce(volume: &Volume) -> Result<(), CacheError> {
    volume.control().while_changing(volume.control().enforce_policy()).await
}
