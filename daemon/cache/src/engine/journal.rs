//! Adding a journal to a live volume, stopping it, and adopting one that a lost host has left.

use vdm_protocol::name::VolumeName;
use vdm_protocol::policy::Policy;

use super::{CreateOptions, Engine};
use crate::catalog::{Catalog, VolumeRecord};
use crate::error::CacheError;
use crate::format::JOURNAL_NAME_BYTES_MAX;
use crate::journal::{Journal, Plan, State};

const LAG_SECONDS_MAX: u32 = 24 * 60 * 60;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct JournalOptions {
    pub device: String,
    /// By default 1 GiB for a file that has to be made, and otherwise the device, up to 4 GiB.
    pub size_bytes: Option<u64>,
    /// 30 by default.
    pub lag_seconds: Option<u32>,
    /// Take the device whatever it holds.
    pub force: bool,
}

/// Refuses what a volume cannot have beside a journal.
pub(super) fn check_fits_journal(
    name: &VolumeName,
    policy: &Policy,
    is_dual: bool,
) -> Result<(), CacheError> {
    let (feature, way_out) = if is_dual {
        ("dual logging", format!("`admvdisk dual {name} --stop`"))
    } else if policy.cache_only_meta_data {
        ("--cache-only-meta-data", format!("`admvdisk modify {name} --cache-only-meta-data off`"))
    } else {
        return Ok(());
    };
    Err(CacheError::Refused(format!(
        "a volume cannot have both a journal and {feature}; do without one, by `admvdisk journal {name} --stop` or {way_out}"
    )))
}

fn check_name(device: &str) -> Result<(), CacheError> {
    if device.len() > JOURNAL_NAME_BYTES_MAX {
        return Err(CacheError::Refused(format!(
            "the name of a journal has at most {JOURNAL_NAME_BYTES_MAX} bytes; use a shorter path"
        )));
    }
    Ok(())
}

impl Engine {
    /// Drains the volume and gives it a journal. For the journal that it has, sets the lag.
    pub async fn journal_start(
        &self,
        name: &VolumeName,
        options: JournalOptions,
    ) -> Result<(), CacheError> {
        let JournalOptions { device, size_bytes, lag_seconds, force } = options;
        if lag_seconds.is_some_and(|lag| !(1..=LAG_SECONDS_MAX).contains(&lag)) {
            return Err(CacheError::Refused("the lag must be from 1 second to 24 hours".into()));
        }
        let (volume, record, _turn) = self.administer(name).await?;
        volume.up()?;
        if let Some(status) = volume.journal_status() {
            let is_same_size =
                size_bytes.is_none_or(|size| size.abs_diff(status.size_bytes) < 4096);
            if status.device != device || !is_same_size {
                return Err(CacheError::Refused(format!(
                    "{name} has a journal of {} bytes on {} already; run `admvdisk journal {name} --stop` first",
                    status.size_bytes, status.device
                )));
            }
            return volume.journal().set_lag(lag_seconds.unwrap_or(status.lag_max_seconds)).await;
        } else if record.read_only {
            return Err(CacheError::Refused(format!("{name} is read-only, and needs no journal")));
        }
        check_fits_journal(name, &record.policy, record.dual.is_some())?;
        check_name(&device)?;
        let _claim = self.claim([device.as_str()]).await;
        self.check_device_is_free(&device)?;
        let plan = Plan { volume: record.id, size_bytes, lag_seconds, force };
        let journal = Journal::format(&self.context, &device, plan).await?;
        volume.control().while_changing(volume.journal().add(&journal)).await
    }

    /// Goes on without the journal. A volume that is not up may still need it, so that takes `force`.
    pub async fn journal_stop(&self, name: &VolumeName, force: bool) -> Result<(), CacheError> {
        let (volume, record, _turn) = self.administer(name).await?;
        let was_up = volume.up().is_ok();
        if record.journal.is_none() {
            return Err(CacheError::Refused(format!("{name} has no journal")));
        } else if !was_up && !force {
            return Err(CacheError::Refused(format!(
                "{name} is not up, and if a FED is lost, only the journal can make its BED whole; if the FEDs are intact, add --force"
            )));
        }
        volume.journal().stop().await?;
        if volume.devices().is_none() {
            // The journal may have been all that kept it down. If not, the volume says what else does.
            let _ = self.restart(&volume, false).await;
        }
        Ok(())
    }

    /// Whether a device that no volume uses has a journal that was not stopped.
    pub async fn has_journal_on(&self, device: &str) -> Result<bool, CacheError> {
        let _claim = self.claim([device]).await;
        self.check_device_is_free(device)?;
        Journal::is_on(&self.context, device).await.map_err(CacheError::device(device))
    }

    /// Makes a volume, as yet without FEDs, of a BED and its journal, which is replayed. `force`
    /// accepts a BED that the journal does not recognise.
    pub async fn create_with_journal(
        &self,
        name: VolumeName,
        bed: String,
        device: String,
        force: bool,
    ) -> Result<(), CacheError> {
        if device == bed {
            return Err(CacheError::Refused("a BED cannot be its own journal".into()));
        }
        check_name(&device)?;
        let _claim = self.claim([name.as_str(), &bed, &device]).await;
        self.check_device_is_free(&device)?;
        let journal = Journal::open(&self.context, &device).await?;
        let plan = async {
            let record =
                self.plan_volume(name, bed.clone(), CreateOptions::default(), true).await?;
            self.take_over(&journal, record, force).await
        };
        let planned = plan.await;
        journal.close().await;
        if planned.is_err()
            && let Some(unused) = self.context.take_kept(&bed)
        {
            let _ = unused.close().await;
        }
        self.enrol(Catalog { volumes: vec![planned?], feds: Vec::new() }).await
    }

    /// Makes the journal that of a new volume, and shuts the host that had it out.
    async fn take_over(
        &self,
        journal: &Journal,
        record: VolumeRecord,
        force: bool,
    ) -> Result<VolumeRecord, CacheError> {
        let bed = self.context.take_kept(&record.bed).expect("planning keeps it open");
        self.context.keep_open(&record.bed, bed.clone());
        // The volume keeps its id, so that it may clear the holder's mark that the lost host set.
        let (id, device) = (journal.header().volume, &journal.name);
        let refusal = if journal.state() == Some(State::Unused) {
            Some(format!("the journal {device} was stopped, and is older than any BED"))
        } else if record.read_only {
            Some(format!("{} is read-only, so a journal cannot be replayed onto it", record.bed))
        } else {
            let catalog = self.context.registry.get();
            catalog.volume(id).map(|it| format!("{device} is a copy of the journal of {}", it.name))
        };
        if let Some(refusal) = refusal {
            return Err(CacheError::Refused(refusal));
        }
        bed.sync().await.map_err(CacheError::device(&record.bed))?;
        journal.check_bed((&record.bed, &*bed), force).await?;
        let new_id = self.context.new_uid();
        let adopt = journal.store(|header| {
            header.id = new_id;
            if force {
                header.witness.identity = None;
                header.witness.forget_contents();
            }
        });
        adopt.await?;
        Ok(VolumeRecord { id, journal: Some(journal.record()), ..record })
    }
}
