//! Opening a volume's devices: at boot, and for `recover`.

use std::rc::Rc;

use vdm_io::sync::{Access, RangeGuard};
use vdm_io::{ByteOffset, ByteRange, Device, DeviceError};

use vdm_protocol::attributes::CacheState;
use vdm_protocol::name::VolumeName;

use super::Engine;
use super::currency::check_currency;
use super::grow::take_up_growth;
use super::reconcile::reconcile;
use super::start_terms::Start;
use crate::backing::{Bed, Devices, Home, Layout};
use crate::catalog::{LinkRecord, VolumeRecord};
use crate::dual::{grown_record, open_bed};
use crate::error::CacheError;
use crate::fed::{Fed, LinkStatus, header_on};
use crate::format::{DirectoryEntry, FormatError};

use crate::meter::Meter;
use crate::units::Uid;
use crate::volume::{Reconciled, Volume};

impl Engine {
    /// Reopens the volume's devices and resumes. `force` accepts a BED that has changed, or that
    /// another host has marked.
    pub async fn recover(&self, name: &VolumeName, force: bool) -> Result<(), CacheError> {
        let (volume, _, _turn) = self.administer(name).await?;
        // An earlier failure to save may have left some other version on disk.
        volume.control().save(|_| ()).await?;
        // A restart that found no BED would take down a volume whose cache still serves.
        let reconnected = volume.lifecycle().reconnect().await;
        if volume.up().is_ok() && !force {
            reconnected?;
        }
        self.close_idle_feds(&volume).await;
        self.start(&volume, Start { force, may_grow: true, ..Start::of(&volume) }).await?;
        for home in &volume.up()?.layout.homes {
            let Some(link) = &home.link else {
                let notice = volume.attributes(false).state_reason;
                return Err(CacheError::Refused(format!("{name} is {notice}")));
            };
            link.fed.refill().await?;
        }
        match volume.dual() {
            Some(dual) => dual.until_identical().await,
            None => Ok(()),
        }
    }

    /// Closes those of a volume's FEDs that are open only to be counted. The administrator may have
    /// put the right one in their place, and the table in RAM must not be written over it.
    async fn close_idle_feds(&self, volume: &Volume) {
        let links = volume.record().map(|record| record.links.clone()).unwrap_or_default();
        for link in links {
            let _opening = self.lock_fed(link.fed).await;
            let Some(fed) = self.open_feds.get(link.fed) else { continue };
            let needs_it = |other: &Rc<Volume>| {
                other.record().is_some_and(|record| record.link_to(link.fed).is_some())
                    && (other.devices().is_some()
                        || other.state() == CacheState::Recovering
                        || other.has_doubts())
            };
            let is_offline = fed.links().iter().all(|link| link.status() == LinkStatus::Offline);
            if is_offline && fed.check().is_ok() && !self.volumes().iter().any(needs_it) {
                fed.close().await;
            }
        }
    }

    /// The caller has the volume's turn. Requests wait meanwhile.
    pub(super) async fn restart(&self, volume: &Volume, force: bool) -> Result<(), CacheError> {
        self.start(volume, Start { force, ..Start::of(volume) }).await
    }

    pub(super) async fn start(&self, volume: &Volume, start: Start) -> Result<(), CacheError> {
        let open = async |record: &VolumeRecord, meter: &Rc<Meter>| {
            let grown = if start.grow { grown_record(&self.context, record).await } else { None };
            if let Some(grown) = &grown {
                let saved = volume.control().save_record(|record| record.clone_from(grown)).await;
                saved.map_err(|error| (error, false))?;
            }
            self.open_devices(volume, grown.as_ref().unwrap_or(record), start, meter).await
        };
        volume.lifecycle().restart(start.is_retry, open).await
    }

    /// An error comes with whether it was the BED that could not be opened.
    pub(super) async fn open_devices(
        &self,
        volume: &Volume,
        record: &VolumeRecord,
        start: Start,
        meter: &Rc<Meter>,
    ) -> Result<Reconciled, (CacheError, bool)> {
        // The FEDs first, so that the buffers of a missing BED are there to be counted.
        let mut feds = Vec::new();
        for link in &record.links {
            feds.push(self.working_fed(link.fed, meter).await);
        }
        let current =
            check_currency(record, &feds, start.force).await.map_err(|error| (error, false))?;
        let mut homes = Vec::new();
        for (link, fed) in record.links.iter().zip(feds) {
            homes.push(self.open_home(volume, record, link, start, fed).await);
        }
        let bed = open_bed(&self.context, &current, start.force).await.map_err(|error| {
            let is_missing = !matches!(error, CacheError::Outdated(_));
            (error, is_missing)
        })?;
        let check = async {
            let homes = homes.into_iter().collect::<Result<_, _>>()?;
            let layout = Layout { homes, stripe_bytes: record.stripe_bytes };
            let devices = Devices { bed: Bed::new(bed.clone()), layout, next: None };
            self.check_is_no_fed(record, &*bed).await?;
            take_up_growth(volume, record, &devices, start).await?;
            let reconciled = reconcile(volume, record, &devices, start.force).await?;
            for home in &devices.layout.homes {
                // What an absent FED holds will be stale after our first write.
                if home.link.is_none() && !home.record.dropped_out {
                    let id = home.record.id;
                    volume.control().save(|catalog| catalog.set_dropped_out(id, true)).await?;
                }
            }
            Ok(reconciled)
        };
        let reconciled = check.await;
        if reconciled.is_err() {
            let _ = bed.close().await;
        }
        reconciled.map_err(|error| (error, false))
    }

    /// Refuses a BED whose path now leads to one of our FEDs.
    async fn check_is_no_fed(
        &self,
        record: &VolumeRecord,
        bed: &dyn Device,
    ) -> Result<(), CacheError> {
        let Some(Ok(header)) = header_on(bed).await else { return Ok(()) };
        let Some(fed) = self.context.registry.get().fed(header.id).cloned() else { return Ok(()) };
        Err(CacheError::Refused(format!(
            "the device at {} is the FED that belongs at {}; put the paths right and run `admvdisk recover {}`",
            record.bed,
            fed.name(),
            record.name
        )))
    }

    pub(super) async fn lock_fed(&self, id: Uid) -> RangeGuard {
        self.opening.lock(ByteRange::at(ByteOffset(id.0 / 2), 1), Access::Exclusive).await
    }

    /// The FED, working: opened if it was not, and brought back if it had failed.
    pub(super) async fn working_fed(
        &self,
        id: Uid,
        meter: &Rc<Meter>,
    ) -> Result<Rc<Fed>, CacheError> {
        let _opening = self.lock_fed(id).await;
        let mut fed = self.open_feds.get(id);
        let record = self.context.registry.get().fed(id).cloned().ok_or(CacheError::Stopping)?;
        if let Some(failed) = fed.clone().filter(|fed| fed.check().is_err()) {
            let revived = if failed.volatile { Ok(false) } else { failed.revive(meter).await };
            // Reviving tries only the half that failed last. The other may have every flushed write too.
            let has_other = record.halves.iter().filter(|half| half.whole).count() > 1;
            if !revived.or_else(|error| if has_other { Ok(false) } else { Err(error) })? {
                failed.close().await;
                fed = None;
            }
        }
        let fed = match fed {
            Some(fed) => fed,
            None => Fed::open(&self.context, &self.open_feds, &record, meter).await?,
        };
        self.remove_discarded(&fed).await?;
        Ok(fed)
    }

    async fn open_home(
        &self,
        volume: &Volume,
        record: &VolumeRecord,
        home: &LinkRecord,
        start: Start,
        opened: Result<Rc<Fed>, CacheError>,
    ) -> Result<Home, CacheError> {
        let fed = self.context.registry.get().fed(home.fed).cloned().ok_or(CacheError::Stopping)?;
        // A FED in RAM is told nothing of what happens to the BED.
        let is_stale = home.dropped_out || fed.volatile;
        let is_kept = start.grow && start.was_running && !home.dropped_out;
        let name = fed.name().to_owned();
        let find = async {
            let fed = opened?;
            let link = match fed.link(home.id) {
                Some(link) => link,
                None if is_stale => self.add_to_directory(&fed, record, home.id)?,
                None => {
                    let why = "has no record of this volume".into();
                    return Err(CacheError::UnfitFed { device: name.clone(), why });
                }
            };
            if is_stale && !is_kept {
                link.clear().await;
                let blank =
                    record.directory_entry(home.id, self.context.tuning.intent_region_bytes);
                link.edit_directory(|directory| {
                    *directory = DirectoryEntry { step: directory.step.max(blank.step), ..blank }
                });
                // The stale buffers must be durably gone before the catalog trusts the FED again.
                fed.commit().await.map_err(CacheError::device(&name))?;
            }
            Ok(link)
        };
        let link = match find.await {
            Ok(link) => link,
            Err(error) if is_stale || (home.drained && !record.restored && is_gone(&error)) => {
                volume
                    .lifecycle()
                    .notice(format!("running without its FED, which holds nothing dirty: {error}"));
                return Ok(Home { record: home.clone(), link: None });
            }
            Err(damaged @ CacheError::Format { source: FormatError::Damaged(_), .. }) => {
                return Err(damaged);
            }
            Err(error) => return Err(CacheError::fed_lost(&record.name, &name, &error)),
        };
        if home.dropped_out {
            volume.control().save(|catalog| catalog.set_dropped_out(home.id, false)).await?;
        }
        Ok(Home { record: home.clone(), link: Some(link) })
    }
}

/// Whether a FED is lost, rather than in other hands: those may have made it dirty since.
fn is_gone(error: &CacheError) -> bool {
    !matches!(
        error,
        CacheError::Device { source: DeviceError::Busy(_), .. }
            | CacheError::Format { source: FormatError::Newer(_), .. }
            | CacheError::UnfitFed { .. }
    )
}
