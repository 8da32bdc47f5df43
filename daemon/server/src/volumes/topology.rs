//! The operations that give out names and devices, which are unique across threads.
//!
//! Devices here have been through [`Volumes::name_device`].

use std::rc::Rc;

use futures_util::future::join_all;
use vdm_cache::{Catalog, CreateOptions, JournalOptions, LinkOptions, Loss};
use vdm_protocol::control::PolicyUpdate;
use vdm_protocol::name::VolumeName;
use vdm_protocol::policy::RunType;

use super::claims::Need;
use super::images::check_new_bed;
use super::served::Attachments;
use super::thread::DataThread;
use super::{VolumeError, Volumes, Worker};
use crate::state::ThreadIndex;

type Passengers = Vec<(VolumeName, Attachments)>;

impl Volumes {
    pub async fn create(
        &self,
        name: VolumeName,
        bed: String,
        options: CreateOptions,
    ) -> Result<(), VolumeError> {
        // Checked first too, or the refusal would wait for that volume's drain.
        self.check_name_is_free(&name)?;
        check_new_bed(&bed).await?;
        let _claim =
            self.claims.take(|| vec![Need::Name(name.clone()), Need::Device(bed.clone())]).await;
        self.check_name_is_free(&name)?;
        self.check_device_is_free(&bed)?;
        self.check_no_overlap(&bed, options.read_only).await?;
        let job = async move |worker: Rc<Worker>| worker.engine.create(name, bed, options).await;
        Ok(self.least_loaded_thread()?.run(job).await?)
    }

    pub async fn create_with_journal(
        &self,
        name: VolumeName,
        bed: String,
        journal: String,
        force: bool,
    ) -> Result<(), VolumeError> {
        self.check_name_is_free(&name)?;
        check_new_bed(&bed).await?;
        let devices = || [&bed, &journal].into_iter().cloned().map(Need::Device);
        let _claim =
            self.claims.take(|| devices().chain([Need::Name(name.clone())]).collect()).await;
        self.check_name_is_free(&name)?;
        for device in [&bed, &journal] {
            self.check_device_is_free(device)?;
            self.check_no_overlap(device, false).await?;
        }
        let job = async move |worker: Rc<Worker>| {
            worker.engine.create_with_journal(name, bed, journal, force).await
        };
        Ok(self.least_loaded_thread()?.run(job).await?)
    }

    pub async fn has_journal_on(&self, device: String) -> Result<bool, VolumeError> {
        let _claim = self.claims.take(|| vec![Need::Device(device.clone())]).await;
        self.check_device_is_free(&device)?;
        let job = async move |worker: Rc<Worker>| worker.engine.has_journal_on(&device).await;
        Ok(self.least_loaded_thread()?.run(job).await?)
    }

    pub async fn journal_start(
        &self,
        name: &VolumeName,
        options: JournalOptions,
    ) -> Result<(), VolumeError> {
        let device = &options.device;
        let _claim = self
            .claims
            .take(|| vec![Need::Visit(name.clone()), Need::Device(device.clone())])
            .await;
        self.check_no_overlap(device, false).await?;
        self.check_not_on_another_thread(device, self.thread_of(name)?.index)?;
        self.on_claimed(name, async move |worker, served| {
            Ok(worker.engine.journal_start(&served.volume.name(), options).await?)
        })
        .await
    }

    /// Rebuilds a volume from what its FEDs say, if they know it.
    pub async fn reclaim(
        &self,
        name: VolumeName,
        bed: String,
        feds: Vec<String>,
    ) -> Result<bool, VolumeError> {
        let devices = || feds.iter().chain([&bed]).cloned().map(Need::Device);
        let _claim =
            self.claims.take(|| devices().chain([Need::Name(name.clone())]).collect()).await;
        self.check_name_is_free(&name)?;
        self.check_device_is_free(&bed)?;
        for device in feds.iter().chain([&bed]) {
            self.check_no_overlap(device, false).await?;
        }
        // FEDs that are in use already must be on one thread, and the volume goes there.
        let mut homes: Vec<_> =
            feds.iter().filter_map(|fed| self.store.thread_of_device(fed)).collect();
        homes.dedup();
        let thread = match homes[..] {
            [] => self.least_loaded_thread()?,
            [home] => self.thread(home),
            _ => return Ok(false),
        };
        Ok(thread.run(async move |worker| worker.engine.reclaim(&name, &bed, &feds).await).await?)
    }

    pub async fn remove(
        &self,
        name: &VolumeName,
        discard_dirty: bool,
    ) -> Result<Loss, VolumeError> {
        let removal = self.on_volume(name, async move |worker, served| {
            let name = served.volume.name();
            let loss = served.without_clients(worker.engine.remove(&name, discard_dirty)).await??;
            drop(served.recorder.detach(&served.volume));
            worker.forget(&served);
            Ok(loss)
        });
        removal.await
    }

    pub async fn rename(&self, name: &VolumeName, new_name: VolumeName) -> Result<(), VolumeError> {
        self.check_name_is_free(&new_name)?;
        let _claim = self
            .claims
            .take(|| vec![Need::Visit(name.clone()), Need::Name(new_name.clone())])
            .await;
        self.check_name_is_free(&new_name)?;
        self.on_claimed(name, async move |worker, served| {
            let name = served.volume.name();
            Ok(served.without_resumable_clients(worker.engine.rename(&name, new_name)).await??)
        })
        .await
    }

    pub async fn modify(&self, name: &VolumeName, update: PolicyUpdate) -> Result<(), VolumeError> {
        let _claim =
            self.claims.take(|| vec![Need::Visit(name.clone()), Need::Policy(name.clone())]).await;
        self.on_claimed(name, async move |worker, served| {
            let policy = update.apply(served.volume.attributes(false).policy);
            Ok(worker.engine.modify(&served.volume.name(), policy).await?)
        })
        .await
    }

    pub async fn dual_start(
        &self,
        name: &VolumeName,
        to: String,
        force: bool,
    ) -> Result<(), VolumeError> {
        let _claim =
            self.claims.take(|| vec![Need::Visit(name.clone()), Need::Device(to.clone())]).await;
        self.check_no_overlap(&to, false).await?;
        self.check_not_on_another_thread(&to, self.thread_of(name)?.index)?;
        self.on_claimed(name, async move |worker, served| {
            Ok(worker.engine.dual_start(&served.volume.name(), to, force).await?)
        })
        .await
    }

    pub async fn set_fed_runtype(&self, fed: &str, runtype: RunType) -> Result<(), VolumeError> {
        let fed = self.name_device(fed).await?;
        let _claim = self.claims.take(|| vec![Need::Device(fed.clone())]).await;
        self.check_running()?;
        let index =
            self.store.thread_of_fed(&fed).ok_or_else(|| VolumeError::UnknownFed(fed.clone()))?;
        let job =
            async move |worker: Rc<Worker>| worker.engine.set_fed_runtype(&fed, runtype).await;
        Ok(self.thread(index).run(job).await?)
    }

    /// If the FED is in use on another thread, the volume's group moves there first.
    pub async fn link(&self, name: &VolumeName, options: LinkOptions) -> Result<(), VolumeError> {
        let devices = [&options.fed].into_iter().chain(&options.mirror).cloned().map(Need::Device);
        let staying: Vec<_> = devices.chain([Need::Visit(name.clone())]).collect();
        let destination = || {
            let here = self.store.thread_of_volume(name)?;
            self.store.thread_of_fed(&options.fed).filter(|&there| there != here)
        };
        let needs = || match destination() {
            Some(_) => [staying.clone(), whole_group(&self.store.group_of(name))].concat(),
            None => staying.clone(),
        };
        let mut claim = self.claims.take(needs).await;
        for device in [&options.fed].into_iter().chain(&options.mirror) {
            self.check_no_overlap(device, false).await?;
        }
        let (here, destination) = (self.thread_of(name)?, destination());
        for device in [&options.fed].into_iter().chain(&options.mirror) {
            self.check_not_on_another_thread(device, destination.unwrap_or(here.index))?;
        }
        if let Some(there) = destination {
            self.move_group(name, &here, &self.thread(there)).await?;
            claim.reduce_to(staying);
        }
        self.on_claimed(name, async move |worker, served| {
            Ok(worker.engine.link(&served.volume.name(), options).await?)
        })
        .await
    }

    /// Clients only notice a pause. The caller has claimed the whole group.
    async fn move_group(
        &self,
        name: &VolumeName,
        from: &DataThread,
        to: &DataThread,
    ) -> Result<(), VolumeError> {
        let _transit = self.transit.acquire(1).await;
        self.check_running()?;
        tracing::info!(
            "moving the group of {name} from reactor {} to {}",
            from.index.0,
            to.index.0
        );
        // Other groups may be saved at any moment of the move, and the file must not lose this one.
        self.store.set_in_transit(self.store.group_of(name));
        let name = name.clone();
        let moved = match from.run(async move |worker| leave(&worker, &name).await).await {
            Ok((group, passengers)) => {
                to.run(async move |worker| arrive(&worker, group, passengers).await).await;
                Ok(())
            }
            Err(error) => Err(error),
        };
        self.store.set_in_transit(Catalog::default());
        moved
    }

    fn check_name_is_free(&self, name: &VolumeName) -> Result<(), VolumeError> {
        if self.names().contains(name) { Err(VolumeError::NameTaken(name.clone())) } else { Ok(()) }
    }

    /// A device's lock would not do: NBD servers have none, and a volume that is down holds none.
    fn check_device_is_free(&self, device: &str) -> Result<(), VolumeError> {
        match self.user_of(device) {
            Some(volume) => Err(VolumeError::DeviceTaken { device: device.into(), volume }),
            None => Ok(()),
        }
    }

    /// Each engine judges the devices that it has itself.
    pub(super) fn check_not_on_another_thread(
        &self,
        device: &str,
        thread: ThreadIndex,
    ) -> Result<(), VolumeError> {
        if self.store.thread_of_device(device) == Some(thread) {
            Ok(())
        } else {
            self.check_device_is_free(device)
        }
    }
}

fn whole_group(group: &Catalog) -> Vec<Need> {
    let names = group.volumes.iter().map(|volume| Need::Name(volume.name.clone()));
    names.chain(group.devices().map(|device| Need::Device(device.into()))).collect()
}

async fn leave(worker: &Worker, name: &VolumeName) -> Result<(Catalog, Passengers), VolumeError> {
    let names = worker.engine.group_of(name);
    let members = names.iter().map(|name| worker.served(name)).collect::<Result<Vec<_>, _>>()?;
    for served in &members {
        served.check_movable()?;
    }
    let attachments = join_all(members.iter().map(|served| served.detach())).await;
    let passengers = names.into_iter().zip(attachments).collect();
    for served in &members {
        worker.forget(served);
    }
    match worker.engine.release(name).await {
        Ok(group) => {
            worker.host.note_departure(&worker.engine, group.clone()).await;
            Ok((group, passengers))
        }
        Err(error) => {
            resume(worker, passengers);
            Err(error.into())
        }
    }
}

async fn arrive(worker: &Worker, group: Catalog, passengers: Passengers) {
    worker.engine.adopt(group).await;
    worker.host.note_catalog(&worker.engine).await;
    resume(worker, passengers);
}

fn resume(worker: &Worker, passengers: Passengers) {
    for (name, attachments) in passengers {
        match worker.served(&name) {
            Ok(served) => served.attach(attachments),
            Err(error) => tracing::error!("disconnecting the clients of {name}: {error}"),
        }
    }
}
