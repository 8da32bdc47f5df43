//! What an administrator can have done to a running volume: drains, and changes of policy.

use std::rc::Rc;

use vdm_io::{Device, DeviceError};
use vdm_protocol::name::VolumeName;
use vdm_protocol::policy::RunType;

use super::{Volume, housekeeping};
use crate::backing::Devices;
use crate::catalog::{Catalog, VolumeRecord};
use crate::error::CacheError;
use crate::fed::EVERYTHING;
use crate::format::Entry;
use crate::guard::Change;
use crate::health::Event;
use crate::swap::effective_runtype;
use crate::watchdog::unwatched;
use crate::write_back::Draining;

/// What work on a quiesced BED does to the data that it holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BedContents {
    Kept,
    Replaced,
}

/// Except for swapping, the caller has the volume's turn.
#[derive(Clone, Copy)]
pub struct Control<'a>(pub(super) &'a Volume);

impl<'a> Control<'a> {
    /// Changes the catalog. A failure seals the volume.
    pub async fn save(self, edit: impl FnOnce(&mut Catalog)) -> Result<(), CacheError> {
        self.0.backing.save(edit).await
    }

    /// Changes the volume's own record.
    pub async fn save_record(self, edit: impl FnOnce(&mut VolumeRecord)) -> Result<(), CacheError> {
        self.save(|catalog| catalog.edit_volume(self.0.id(), edit)).await
    }

    pub async fn rename(self, name: VolumeName) -> Result<(), CacheError> {
        self.save_record(|record| record.name = name.clone()).await?;
        self.0.backing.set_name(name);
        self.0.lifecycle().describe_on_feds();
        Ok(())
    }

    /// Shows the volume as changing its policy while `change` runs.
    pub async fn while_changing<T>(self, change: impl Future<Output = T>) -> T {
        self.0.backing.health.apply(Event::ChangeBegan);
        let result = change.await;
        self.0.backing.health.apply(Event::ChangeEnded);
        result
    }

    pub async fn make_durable(self) -> Result<(), CacheError> {
        self.0.backing.make_durable().await
    }

    /// Writes everything back and durably notes that, however fast clients write. They write
    /// through until the result is dropped.
    pub async fn drain_all(self) -> Result<Draining<'a>, CacheError> {
        // Or clients' writes would have to wait for the BED too.
        self.0.lifecycle().reconnect().await?;
        self.0.journal().catch_up().await?;
        let draining = self.0.write_back.begin_drain();
        self.0.wait_for_requests().await;
        self.0.write_back.drain(|_| true).await?;
        self.make_durable().await?;
        Ok(draining)
    }

    /// Leaves the BED complete, and fit to be used alone.
    pub async fn flush(self) -> Result<(), CacheError> {
        let _draining = self.drain_all().await?;
        let quiesced = self.0.quiesce().await;
        self.0.tidy(&*self.0.up()?).await;
        self.make_durable().await?;
        drop(quiesced);
        if let Some(dual) = self.0.dual().filter(|dual| dual.progress().is_none()) {
            dual.settle_now().await.map_err(CacheError::device("the BED"))?;
        }
        self.0.lifecycle().record_generation().await;
        Ok(())
    }

    /// Empties the cache of the chosen blocks, which requests must have stopped making dirty.
    async fn vacate(self, chosen: impl Fn(&Entry) -> bool) -> Result<(), CacheError> {
        self.0.write_back.drain(&chosen).await?;
        for link in self.0.up()?.links() {
            link.purge(EVERYTHING, |entry| !entry.dirty && chosen(entry)).await;
        }
        Ok(())
    }

    pub(super) async fn work_on_bed<T>(
        self,
        work: impl AsyncFnOnce(Rc<dyn Device>) -> Result<T, DeviceError>,
        contents: BedContents,
    ) -> Result<T, CacheError> {
        let change = if contents == BedContents::Kept { Change::Matching } else { Change::Around };
        let bed_name = self.0.record().map(|record| record.bed.clone()).unwrap_or_default();
        let _draining = self.drain_all().await?;
        self.while_quiesced(change, async |devices| {
            work(unwatched(devices.bed.device.clone())).await.map_err(CacheError::device(&bed_name))
        })
        .await
    }

    /// Runs `work` with everything durable, nothing in flight, and the right to write the whole BED.
    pub(super) async fn while_quiesced<T>(
        self,
        change: Change,
        work: impl AsyncFnOnce(&Devices) -> Result<T, CacheError>,
    ) -> Result<T, CacheError> {
        let Volume { backing, guard, copies, admission, .. } = self.0;
        let _quiesced = self.0.quiesce().await;
        backing.make_durable().await?;
        self.0.journal().give_up_contents().await?;
        let intent = loop {
            backing.up()?;
            match guard.begin_write(backing.whole(), change, 0).await {
                Ok(intent) => break intent,
                Err(_) => backing.fail_over().await,
            }
        };
        let devices = backing.up()?;
        if change == Change::Around {
            intent.forget_contents().await.map_err(CacheError::device("a FED"))?;
            copies.invalidate_all();
        }
        let result = work(&devices).await;
        if change == Change::Around {
            self.0.around(&devices).purge(backing.whole(), false).await;
            admission.forget_metadata();
        }
        result
    }

    pub fn is_swapped_out(self) -> bool {
        self.0.admission.is_swapped_out()
    }

    /// It takes effect when the policy is next enforced.
    pub fn set_swapped_out(self, swapped_out: bool) {
        self.0.statistics.count(|counters| counters.swap_out_count += u64::from(swapped_out));
        self.0.admission.set_swapped_out(swapped_out);
    }

    /// Takes up the catalog's policy for new requests. What is cached stays as it is.
    pub(super) fn load_policy(self) {
        let Volume { context, backing, admission, write_back, statistics, .. } = self.0;
        let Some(record) = backing.record() else { return };
        let (catalog, policy) = (context.registry.get(), &record.policy);
        let feds = || record.links.iter().filter_map(|link| catalog.fed(link.fed));
        let daemon = context.settings.borrow().runtype;
        let runtype = effective_runtype(daemon, feds().map(|fed| fed.runtype), policy.runtype);
        for link in backing.devices().iter().flat_map(|devices| devices.links()) {
            link.set_share(policy.low_percentage, policy.high_percentage);
        }
        let sizes: Vec<_> = feds().map(|fed| (fed.size_bytes, fed.block_bytes)).collect();
        statistics.configure(&sizes, (runtype == RunType::Stat).then_some(policy.stat_fed_bytes));
        admission.configure(policy.clone(), runtype);
        write_back.configure(policy);
        self.0.warmer().load_pins();
        backing.wake.notify();
    }

    /// Takes up the catalog's policy, and writes back or drops what it would not have cached.
    pub async fn enforce_policy(self) -> Result<(), CacheError> {
        let Volume { backing, admission, write_back, .. } = self.0;
        self.load_policy();
        let (Ok(devices), mode) = (backing.up(), admission.mode()) else { return Ok(()) };
        housekeeping::map_metadata(self.0).await;
        self.0.wait_for_requests().await;
        if !mode.caching || mode.policy.cache_only_meta_data {
            // A segment that is partly metadata is cached whole, so clients could keep this from ending.
            let _draining = write_back.begin_drain();
            self.vacate(|entry| !mode.caching || !admission.is_cacheable(&mode, entry.valid))
                .await?;
        }
        if !mode.writes_back() {
            write_back.drain(|_| true).await?;
            backing.generations.note_drained(backing, &mode.policy).await?;
        }
        for link in devices.links() {
            let may_go_on = || backing.health.is_up() && !backing.health.is_stopping();
            link.shrink_to_share(mode.rules, may_go_on).await;
        }
        Ok(())
    }

    /// A FED uses buffered transfers if any of its volumes asks for them.
    pub async fn apply_dma(self) -> Result<(), CacheError> {
        let record = self.0.record().map(|record| record.clone());
        let (Some(record), Ok(devices)) = (record, self.0.up()) else { return Ok(()) };
        // One that is away is told when it is opened again.
        if devices.bed.check().is_ok() {
            let set = devices.bed.device.set_direct(!record.policy.disable_dma_to_vme).await;
            set.map_err(CacheError::device(&record.bed))?;
        }
        for fed in devices.links().map(|link| &link.fed) {
            let wants_buffered = |other: &VolumeRecord| {
                other.link_to(fed.id()).is_some() && other.policy.disable_dma_to_vme
            };
            let buffered = self.0.context.registry.get().volumes.iter().any(wants_buffered);
            fed.set_direct(!buffered).await.map_err(CacheError::device(&fed.name()))?;
        }
        Ok(())
    }
}
