//! Changing what volumes cache: by policy, by run type, and by swapping.

use std::rc::Rc;

use vdm_protocol::attributes::CacheState;
use vdm_protocol::name::VolumeName;
use vdm_protocol::policy::{Policy, RunType};

use super::Engine;
use crate::fed::Fed;
use crate::swap::{Activity, Swap};
use crate::{CacheError, Settings, Volume};

impl Engine {
    /// Saves a policy and puts it into effect, which may take a drain.
    pub async fn modify(&self, name: &VolumeName, policy: Policy) -> Result<(), CacheError> {
        policy.check()?;
        let (volume, _, _turn) = self.administer(name).await?;
        if policy.stat_fed_bytes > 0 {
            self.geometry(policy.stat_fed_bytes, Some(volume.block_bytes()))
                .map_err(CacheError::format("the modelled FED"))?;
        }
        volume
            .save(|catalog| catalog.edit_volume(volume.id, |record| record.policy = policy))
            .await?;
        enforce(&volume).await?;
        self.apply_dma(&volume).await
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
                let _turn = volume.admin.acquire(1).await;
                enforce(&volume).await?;
            }
        }
        Ok(())
    }

    /// Takes up new daemon-wide settings. A change of run type takes effect in the background.
    pub fn configure(&self, settings: Settings) {
        let (runtype, may_swap) = (settings.runtype, settings.swap.enabled);
        let old = self.context.settings.replace(settings);
        for volume in self.volumes() {
            if old.runtype != runtype || (volume.swapped_out.get() && !may_swap) {
                volume.swapped_out.set(false);
                self.enforce_in_background(volume);
            }
        }
    }

    fn enforce_in_background(&self, volume: Rc<Volume>) {
        self.context.runtime.spawn(async move {
            let _turn = volume.admin.acquire(1).await;
            enforce(&volume)
                .await
                .unwrap_or_else(|error| tracing::error!("volume {}: {error}", volume.name()));
        });
    }

    /// A FED uses buffered transfers if any of its volumes asks for them.
    pub(super) async fn apply_dma(&self, volume: &Volume) -> Result<(), CacheError> {
        let (Some(record), Ok(wiring)) =
            (volume.record().map(|record| record.clone()), volume.up())
        else {
            return Ok(());
        };
        wiring
            .bed
            .device
            .set_direct(!record.policy.disable_dma_to_vme)
            .await
            .map_err(CacheError::device(&record.bed))?;
        for fed in wiring.seats().map(|seat| &seat.fed) {
            let buffered =
                self.context.registry.get().volumes.iter().any(|other| {
                    other.link_to(fed.id()).is_some() && other.policy.disable_dma_to_vme
                });
            fed.set_direct(!buffered).await.map_err(CacheError::device(&fed.name()))?;
        }
        Ok(())
    }

    pub(super) async fn swap_in_background(self: Rc<Self>) {
        let due = || {
            let interval = self.context.settings.borrow().swap.interval.max(1);
            self.context.open_feds().into_iter().find(|fed| fed.unreviewed.get().0 >= interval)
        };
        while !self.stopped.get() {
            self.context.activity.until(|| self.stopped.get() || due().is_some()).await;
            due().inspect(|fed| self.review(fed));
        }
    }

    fn review(&self, fed: &Rc<Fed>) {
        let now = self.context.runtime.now();
        let (_, since) = fed.unreviewed.replace((0, now));
        let (mut sharers, mut activities) = (Vec::new(), Vec::new());
        for volume in self.volumes() {
            let Some(wiring) = volume.wiring() else { continue };
            let Some(seat) = wiring.seats().find(|seat| Rc::ptr_eq(&seat.fed, fed)) else {
                continue;
            };
            let mut tenant = seat.tenant();
            activities.push(Activity {
                volume: seat.tenant.0.into(),
                buffers: tenant.census.resident.into(),
                may_swap: volume.record().is_some_and(|record| record.policy.swap),
                swapped_out: volume.swapped_out.get(),
                ..std::mem::take(&mut tenant.activity)
            });
            sharers.push((u32::from(seat.tenant.0), volume.clone()));
        }
        let settings = self.context.settings.borrow();
        let (chosen, out) = match fed.swapper.borrow_mut().review(
            &settings.swap,
            (now - since).as_nanos() as u64,
            &activities,
        ) {
            Some(Swap::Out(chosen)) => (chosen, true),
            Some(Swap::In(chosen)) => (chosen, false),
            None => return,
        };
        for (_, volume) in sharers.into_iter().filter(|(tenant, _)| *tenant == chosen) {
            tracing::info!(
                "volume {} is swapped {} {}",
                volume.name(),
                if out { "out of" } else { "back into" },
                fed.name()
            );
            if out {
                volume.count_swap_out();
            }
            volume.swapped_out.set(out);
            self.enforce_in_background(volume);
        }
    }
}

/// The caller has the volume's turn.
async fn enforce(volume: &Volume) -> Result<(), CacheError> {
    volume.busy_state.set(Some(CacheState::ChangingPolicy));
    let result = volume.enforce_mode().await;
    volume.busy_state.set(None);
    result
}
