//! The volumes and FEDs of one thread, and the operations that administrators do on them.

mod claims;
mod currency;
mod dual;
mod grow;
mod journal;
mod link;
mod policy;
mod reclaim;
mod reconcile;
mod relink;
mod renew;
mod reopen;
mod replace;
mod retry;
mod start;
mod start_terms;
mod unlink;
mod warm;

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use futures_util::future::join_all;
pub use journal::JournalOptions;
pub use link::LinkOptions;
pub use replace::ReplaceOptions;
use vdm_io::sync::{Permit, RangeLock};
use vdm_io::{DeviceInfo, Runtime};
use vdm_protocol::name::VolumeName;
use vdm_protocol::policy::Policy;

use crate::catalog::{Catalog, VolumeRecord};
use crate::context::Context;
use crate::error::{CacheError, Loss};
use crate::fed::{Fed, OpenFeds, header_on};
use crate::format::Key;
use crate::host::{Host, Role, Settings};
use crate::volume::{Freeze, Volume};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CreateOptions {
    pub cached: bool,
    pub read_only: bool,
}

impl Default for CreateOptions {
    fn default() -> Self {
        Self { cached: true, read_only: false }
    }
}

pub struct Engine {
    context: Rc<Context>,
    open_feds: Rc<OpenFeds>,
    volumes: RefCell<Vec<Rc<Volume>>>,
    claims: RangeLock,
    /// Locked at a FED's id while it is opened or closed.
    opening: RangeLock,
    stopped: Cell<bool>,
}

impl Engine {
    pub fn new(runtime: Rc<dyn Runtime>, host: Rc<dyn Host>, settings: Settings) -> Rc<Self> {
        let engine = Rc::new(Self {
            context: Context::new(runtime, host, settings),
            open_feds: Rc::default(),
            volumes: RefCell::default(),
            claims: RangeLock::default(),
            opening: RangeLock::default(),
            stopped: Cell::new(false),
        });
        engine.context.runtime.spawn(engine.clone().swap_in_background());
        engine.context.runtime.spawn(engine.clone().retry_in_background());
        engine
    }

    pub fn catalog(&self) -> Catalog {
        self.context.registry.get().clone()
    }

    pub fn volumes(&self) -> Vec<Rc<Volume>> {
        self.volumes.borrow().clone()
    }

    pub fn volume(&self, name: &VolumeName) -> Result<Rc<Volume>, CacheError> {
        let found = self.volumes.borrow().iter().find(|volume| volume.name() == *name).cloned();
        found.ok_or_else(|| CacheError::NoSuchVolume(name.clone()))
    }

    /// The volumes that links join to this one, itself included.
    pub fn group_of(&self, name: &VolumeName) -> Vec<VolumeName> {
        let group = self.volume(name).map(|volume| self.catalog().take_group(volume.id()));
        group.into_iter().flat_map(|group| group.volumes).map(|record| record.name).collect()
    }

    /// Each open FED with the buffers that it reads and writes a second.
    pub fn fed_loads(&self) -> Vec<(String, u64)> {
        let working = self.open_feds.all().into_iter().filter(|fed| fed.check().is_ok());
        working.map(|fed| (fed.name(), fed.load())).collect()
    }

    /// Waits for the volume's turn to be administered.
    async fn administer(
        &self,
        name: &VolumeName,
    ) -> Result<(Rc<Volume>, VolumeRecord, Permit), CacheError> {
        let volume = self.volume(name)?;
        // Were this to wait, an operation in the freeze's own command would never end.
        if volume.is_frozen() {
            return Err(CacheError::Frozen(name.clone()));
        }
        let turn = volume.take_turn().await;
        let record = volume.record().map(|record| record.clone());
        match record {
            _ if self.stopped.get() => Err(CacheError::Stopping),
            Some(record) if !volume.is_stopping() => Ok((volume, record, turn)),
            _ => Err(CacheError::NoSuchVolume(name.clone())),
        }
    }

    /// Takes over and starts the volumes of a saved catalog. Those that cannot start stay down.
    pub async fn adopt(&self, catalog: Catalog) {
        let records = catalog.volumes.clone();
        self.context.registry.transfer(|ours| ours.merge(catalog)).await;
        let volumes: Vec<_> = records
            .iter()
            .map(|record| Volume::new(&self.context, &self.open_feds, record))
            .collect();
        self.volumes.borrow_mut().extend(volumes.iter().cloned());
        let start = async |volume: &Rc<Volume>| {
            let _turn = volume.take_turn().await;
            // The reason stays with the volume.
            let _ = self.restart(volume, false).await;
        };
        join_all(volumes.iter().map(start)).await;
        // Until a volume has started on it, nothing shows that the catalog is right about its halves.
        for fed in self.feds_in_service(&volumes) {
            let volumes = volumes.clone();
            self.context.runtime.spawn(async move {
                Self::finish_replacing(&fed, &volumes).await;
                if let Err(error) = fed.refill().await {
                    tracing::error!("a mirror stays degraded: {error}");
                }
            });
        }
    }

    fn feds_in_service(&self, volumes: &[Rc<Volume>]) -> Vec<Rc<Fed>> {
        let is_in_service = |fed: &Rc<Fed>| {
            let mut running = volumes.iter().filter_map(|volume| volume.devices());
            running.any(|devices| devices.links().any(|link| link.fed.id() == fed.id()))
        };
        self.open_feds.all().into_iter().filter(is_in_service).collect()
    }

    /// Stops the group of `name` with all its writes durable, for another engine to adopt.
    pub async fn release(&self, name: &VolumeName) -> Result<Catalog, CacheError> {
        let id = self.volume(name)?.id();
        let members = self.group_of(name);
        let volumes: Vec<_> =
            self.volumes().into_iter().filter(|volume| members.contains(&volume.name())).collect();
        let busy = |name: &VolumeName| {
            CacheError::Refused(format!("{name} is being changed; try again when that is done"))
        };
        let turns =
            volumes.iter().map(|volume| volume.try_take_turn().ok_or_else(|| busy(&volume.name())));
        let _turns = turns.collect::<Result<Vec<_>, _>>()?;
        let _claim = self.claim(self.catalog().take_group(id).devices()).await;
        if self.group_of(name) != members {
            return Err(busy(name));
        }
        if let Some(volume) = volumes.iter().find(|volume| volume.has_doubts()) {
            let name = volume.name();
            return Err(CacheError::Refused(format!(
                "{name} has yet to tell a client that writes were lost; try again after its next flush"
            )));
        }
        for volume in volumes.iter().filter(|volume| volume.devices().is_some()) {
            // What a sealed volume knows about its failed devices exists only on this thread.
            volume.control().make_durable().await?;
        }
        for volume in &volumes {
            if let Err(error) = volume.lifecycle().stop().await {
                tracing::error!("{error}");
            }
        }
        let group = self.context.registry.transfer(|catalog| catalog.take_group(id)).await;
        for fed in group.feds.iter().filter_map(|record| self.open_feds.get(record.id)) {
            fed.close().await;
        }
        self.volumes.borrow_mut().retain(|volume| volume.record().is_some());
        Ok(group)
    }

    /// Ends the waits for BEDs that are away, and shortens every device's deadline, so that the
    /// requests in progress end soon. [`Engine::shutdown`] follows.
    pub fn begin_stop(&self) {
        self.context.watchdog.begin_stop();
        for volume in self.volumes() {
            volume.lifecycle().end_waits();
        }
    }

    /// Makes every answered write durable and closes all devices. Only volumes with a journal
    /// are drained.
    pub async fn shutdown(&self) -> Result<(), CacheError> {
        self.stopped.set(true);
        self.begin_stop();
        self.context.activity.notify();
        self.context.watchdog.trouble.notify();
        let stop = async |volume: Rc<Volume>| {
            // A BED that has stalled must not keep what is already on the FEDs from being safe.
            if let Some(devices) = volume.devices() {
                let _ = devices.commit().await;
            }
            volume.journal().checkpoint_and_stop().await
        };
        // Any other may have been refused, and had the right one copied over it since.
        let in_service = self.feds_in_service(&self.volumes());
        let results = join_all(self.volumes().into_iter().map(stop)).await;
        for fed in self.open_feds.all() {
            if in_service.iter().any(|other| Rc::ptr_eq(other, &fed)) {
                fed.checkpoint().await;
            }
            fed.close().await;
        }
        results.into_iter().collect()
    }

    pub async fn create(
        &self,
        name: VolumeName,
        bed: String,
        options: CreateOptions,
    ) -> Result<(), CacheError> {
        let _claim = self.claim([name.as_str(), &bed]).await;
        let record = self.plan_volume(name, bed, options, false).await?;
        let id = record.id;
        let enrolled = self.enrol(Catalog { volumes: vec![record], feds: Vec::new() }).await;
        // Only a BED that another host has marked has a way on, by `recover --force`.
        if matches!(enrolled, Err(CacheError::Device { .. }))
            && let Some(volume) = self.volumes().into_iter().find(|volume| volume.id() == id)
        {
            let _turn = volume.take_turn().await;
            if volume.up().is_err() {
                self.forget(&volume).await?.ok();
            }
        }
        enrolled
    }

    /// The record of a new volume, whose BED stays open for [`Engine::enrol`]. The caller holds the claim.
    /// A BED that `is_known` to a FED may hold whatever its clients wrote, even the header of another.
    async fn plan_volume(
        &self,
        name: VolumeName,
        bed: String,
        options: CreateOptions,
        is_known: bool,
    ) -> Result<VolumeRecord, CacheError> {
        if self.stopped.get() {
            return Err(CacheError::Stopping);
        }
        self.check_name_is_free(&name)?;
        self.check_device_is_free(&bed)?;
        let device = self.context.open(&bed, Role::Bed { read_only: options.read_only }).await;
        let device = device.map_err(CacheError::device(&bed))?;
        let DeviceInfo { size_bytes, sector_bytes, read_only, .. } = device.info();
        if !is_known && header_on(&*device).await.is_some() {
            device.close().await.map_err(CacheError::device(&bed))?;
            return Err(CacheError::Refused(format!(
                "{bed} is a FED, so it cannot be a BED; were the two exchanged? `admvdisk fed dump {bed}` shows what it caches. If that is no longer needed, zero its first MiB"
            )));
        }
        if size_bytes == 0 || size_bytes > Key::VOLUME_BYTES_MAX {
            device.close().await.map_err(CacheError::device(&bed))?;
            return Err(CacheError::Refused(format!(
                "{bed} has {size_bytes} bytes; a BED needs from 512 bytes to 1 EiB"
            )));
        }
        self.context.keep_open(&bed, device);
        Ok(VolumeRecord {
            id: self.context.new_uid(),
            name,
            bed,
            size_bytes,
            sector_bytes,
            read_only: options.read_only || read_only,
            cached: options.cached,
            policy: Policy::default(),
            links: Vec::new(),
            stripe_bytes: self.context.tuning.stripe_bytes,
            dual: None,
            restored: false,
            pins: Vec::new(),
            strays_under: None,
            journal: None,
        })
    }

    /// Saves and starts one new volume. If it cannot start it stays, down, because `recover --force`
    /// may be the way on. The caller holds the claim.
    async fn enrol(&self, addition: Catalog) -> Result<(), CacheError> {
        let record = addition.volumes[0].clone();
        let start = async {
            let saved = self.context.registry.update(|catalog| catalog.merge(addition)).await;
            saved.map_err(CacheError::Save)?;
            let volume = Volume::new(&self.context, &self.open_feds, &record);
            self.volumes.borrow_mut().push(volume.clone());
            let _turn = volume.take_turn().await;
            self.restart(&volume, false).await
        };
        let started = start.await;
        if let Some(unused) = self.context.take_kept(&record.bed) {
            let _ = unused.close().await;
        }
        started
    }

    /// Takes a volume out of the catalog, and gives the outcome of stopping it.
    async fn forget(&self, volume: &Volume) -> Result<Result<(), CacheError>, CacheError> {
        volume
            .control()
            .save(|catalog| catalog.volumes.retain(|record| record.id != volume.id()))
            .await?;
        let stopped = volume.lifecycle().stop().await;
        self.volumes.borrow_mut().retain(|other| other.id() != volume.id());
        Ok(stopped)
    }

    /// Unlinks every FED, and forgets the volume. The BED's data stays.
    pub async fn remove(&self, name: &VolumeName, discard_dirty: bool) -> Result<Loss, CacheError> {
        let (volume, record, _turn) = self.administer(name).await?;
        let loss = self.unlink_all(&volume, discard_dirty).await?;
        if volume.up().is_err() {
            // Starting takes our mark off the BED. One that cannot be reached keeps it.
            let _ = self.restart(&volume, false).await;
        }
        let _claim = self.claim([name.as_str(), &record.bed]).await;
        let stopped = self.forget(&volume).await?;
        if discard_dirty { Ok(loss) } else { stopped.map(|()| loss) }
    }

    pub async fn rename(&self, name: &VolumeName, new: VolumeName) -> Result<(), CacheError> {
        let (volume, _, _turn) = self.administer(name).await?;
        let _claim = self.claim([new.as_str()]).await;
        self.check_name_is_free(&new)?;
        volume.control().rename(new).await
    }

    /// Puts a cache, as yet without FEDs, into a volume. The BED's size is read again.
    pub async fn insert(&self, name: &VolumeName) -> Result<(), CacheError> {
        let (volume, record, _turn) = self.administer(name).await?;
        if record.cached {
            return Err(CacheError::HasCache(name.clone()));
        }
        volume.up()?;
        self.restart(&volume, false).await?;
        volume.control().save_record(|record| record.cached = true).await
    }

    /// Drains and unlinks every FED, and takes the cache out.
    pub async fn extract(&self, name: &VolumeName) -> Result<(), CacheError> {
        let (volume, record, _turn) = self.administer(name).await?;
        if !record.cached {
            return Err(CacheError::NoCache(name.clone()));
        }
        self.unlink_all(&volume, false).await?;
        volume.control().save_record(|record| record.cached = false).await
    }

    /// Writes all dirty data to the BED.
    pub async fn flush(&self, name: &VolumeName) -> Result<(), CacheError> {
        let (volume, _, _turn) = self.administer(name).await?;
        volume.control().flush().await
    }

    /// Makes the BED equal the volume at one moment, and keeps it so while `work` runs.
    pub async fn while_frozen<T>(
        &self,
        name: &VolumeName,
        work: impl Future<Output = T>,
    ) -> Result<T, CacheError> {
        let (volume, _, turn) = self.administer(name).await?;
        Freeze::begin(&volume, turn).await?.during(work).await
    }

    fn check_name_is_free(&self, name: &VolumeName) -> Result<(), CacheError> {
        self.volume(name).map_or(Ok(()), |_| Err(CacheError::NameTaken(name.clone())))
    }

    fn check_device_is_free(&self, device: &str) -> Result<(), CacheError> {
        let role = self.context.registry.get().role_of(device);
        role.map_or(Ok(()), |role| Err(CacheError::DeviceTaken { device: device.to_owned(), role }))
    }
}
