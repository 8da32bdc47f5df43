//! Starting and stopping a volume, and changing the devices under it.

use std::rc::Rc;

use vdm_io::{Device, Moment};

use vdm_protocol::attributes::CacheState;

use super::reconnect::Reconnect;
use super::{Relink, Volume, housekeeping, pending};
use crate::backing::{Bed, Devices, Layout, Occasion};
use crate::catalog::{LinkRecord, VolumeRecord};
use crate::error::{CacheError, Loss};
use crate::fed::{Link, LinkStatus};
use crate::format::{DirectoryEntry, FormatError, Witness};
use crate::guard::{Change, HolderMark};
use crate::health::{Cause, Event};
use crate::journal::State;
use crate::meter::Meter;
use crate::units::Uid;

/// Open devices whose buffers are known to belong to their BED.
pub struct Reconciled {
    pub devices: Devices,
    pub witness: Witness,
    /// The BED has a holder's mark.
    pub was_marked: bool,
    /// An administrator accepts the BED as it is.
    pub is_forced: bool,
}

/// Devices that are being tried again, and why the last try failed.
pub struct Retry {
    pub since: Moment,
    pub devices: Vec<String>,
    pub reason: String,
}

/// Except for `stop`, the caller has the volume's turn.
#[derive(Clone, Copy)]
pub struct Lifecycle<'a>(pub(super) &'a Volume);

impl Lifecycle<'_> {
    /// Lets go of the devices, and goes on with what `open` gives. Requests wait meanwhile. An error
    /// from `open` comes with whether it was the BED that could not be opened.
    pub async fn restart(
        self,
        is_retry: bool,
        open: impl AsyncFnOnce(&VolumeRecord, &Rc<Meter>) -> Result<Reconciled, (CacheError, bool)>,
    ) -> Result<(), CacheError> {
        let (volume, health) = (self.0, &self.0.backing.health);
        let quiesced = volume.quiesce().await;
        let meter = Rc::new(Meter::default());
        health.apply(Event::RecoveryBegan { is_retry });
        volume.recovery.replace(Some(meter.clone()));
        volume.copies.invalidate_all();
        self.detach().await;
        self.notice(String::new());
        let start = async {
            let record =
                volume.record().filter(|_| !volume.is_stopping()).map(|record| record.clone());
            let record = record.ok_or((CacheError::Stopping, false))?;
            let reconciled = open(&record, &meter).await?;
            self.attach(&record, reconciled).await.map_err(|error| (error, false))?;
            volume.journal().replay().await.map_err(|error| (error, false))
        };
        let result = start.await;
        health.apply(match &result {
            Ok(()) => Event::Recovered,
            Err((error, bed_missing)) => {
                let reason = error.addressed_to(&volume.name());
                if !is_retry || health.reason() != reason {
                    tracing::error!("volume {} cannot start: {reason}", volume.name());
                }
                let damaged =
                    matches!(error, CacheError::Format { source: FormatError::Damaged(_), .. });
                Event::StartFailed {
                    reason,
                    damaged,
                    may_pass: error.may_pass(),
                    bed_missing: *bed_missing,
                }
            }
        });
        if result.is_err() {
            // Nothing may be read from a BED that a replay has left between two moments.
            self.detach().await;
        }
        volume.recovery.take();
        volume.control().load_policy();
        volume.backing.review_outage();
        volume.backing.bed_changed.notify();
        volume.context.watchdog.trouble.notify();
        drop(quiesced);
        result.map_err(|(error, _)| error)?;
        volume.control().apply_dma().await?;
        housekeeping::map_metadata(volume).await;
        Ok(())
    }

    /// Opens the BED and the journal again, if they have failed under the running volume.
    pub async fn reconnect(self) -> Result<(), CacheError> {
        Reconnect(self.0).attempt().await?;
        self.0.journal().reconnect().await
    }

    /// Has the requests that wait for the BED look at the watchdog again.
    pub fn end_waits(self) {
        self.0.backing.bed_changed.notify();
    }

    pub fn may_start_by_itself(self) -> bool {
        self.0.state() != CacheState::Recovering
            && self.0.backing.health.fault().is_some_and(|fault| fault.may_pass)
    }

    pub fn show_retry(self, retry: Option<Retry>) {
        self.0.retry.replace(retry);
    }

    /// Keeps the volume from starting by itself, because a FED has come back without some writes.
    pub fn leave_to_administrator(self, fed: &str) -> CacheError {
        let name = self.0.name();
        let reason = format!(
            "the FED {fed} came back without some writes made since the last flush; `admvdisk recover {name}` goes on without them"
        );
        tracing::error!("volume {name}: {reason}");
        let failed = Event::StartFailed {
            reason: reason.clone(),
            damaged: false,
            may_pass: false,
            bed_missing: false,
        };
        if self.0.up().is_err() {
            self.0.backing.health.apply(failed);
        }
        CacheError::Refused(reason)
    }

    /// Tells the administrator something about a volume that serves.
    pub fn notice(self, text: String) {
        self.0.backing.health.apply(Event::Noticed(text));
    }

    /// Ends the volume for good. An error says that not every answered write is durable.
    pub async fn stop(self) -> Result<(), CacheError> {
        let volume = self.0;
        volume.backing.health.apply(Event::StopBegan);
        volume.copies.revoke();
        volume.backing.generations.wake();
        volume.backing.stop_write_back();
        let _quiesced = volume.quiesce().await;
        self.detach().await;
        if volume.has_doubts() {
            return Err(CacheError::Refused(format!(
                "a device of volume {} failed, and writes made since the last flush may be lost",
                volume.name()
            )));
        }
        Ok(())
    }

    /// Makes durable what can be, notes what cannot, and lets go of the BED.
    async fn detach(self) {
        let backing = &self.0.backing;
        let Some(devices) = backing.devices() else { return };
        if devices.bed.sync().await.is_ok() && backing.up().is_ok() {
            self.0.tidy(&devices).await;
        }
        if devices.bed.owes_a_sync() {
            backing.doubts.note_lost_writes();
        }
        if devices.commit().await.is_err() {
            backing.fail_over().await;
        }
        backing.generations.try_advance(backing, Occasion::Stop).await;
        for link in backing.replace_devices(None).iter().flat_map(|devices| devices.links()) {
            backing.doubts.note_detached(&link.fed);
            self.take_offline(link);
        }
        self.0.write_back.close_journal().await;
        devices.bed.close().await;
    }

    fn take_offline(self, link: &Link) {
        self.0.backing.collect_counters(link);
        link.set_status(LinkStatus::Offline);
    }

    async fn attach(self, record: &VolumeRecord, reconciled: Reconciled) -> Result<(), CacheError> {
        let backing = &self.0.backing;
        let vouch = async {
            if let Some(journal) = self.0.journal().open(record, &reconciled).await? {
                self.0.write_back.attach_journal(&journal, &reconciled.devices);
            }
            self.vouch_for(record, &reconciled).await
        };
        if let Err(error) = vouch.await {
            self.0.write_back.close_journal().await;
            let _ = reconciled.devices.bed.device.close().await;
            return Err(error);
        }
        for link in reconciled.devices.links() {
            link.set_wake(backing.wake.clone());
            link.set_status(LinkStatus::Online);
        }
        backing.doubts.note_attached();
        if backing.doubts.has_lost_writes() {
            let notice = "a device failed and may have lost writes made since the last flush; the next flush fails to say so. Check the file system";
            tracing::error!("volume {}: {notice}", record.name);
            self.notice(notice.into());
        }
        backing.replace_devices(Some(reconciled.devices));
        backing.note_cleaned(backing.whole());
        self.describe_on_feds();
        Ok(())
    }

    /// Makes the FEDs, the BED's mark and the catalog describe the BED as it is now.
    async fn vouch_for(
        self,
        record: &VolumeRecord,
        reconciled: &Reconciled,
    ) -> Result<(), CacheError> {
        let (Reconciled { devices, witness, was_marked, .. }, guard) = (reconciled, &self.0.guard);
        let size_bytes = devices.bed.device.info().size_bytes;
        for link in devices.links() {
            pending::purge_replaced(link).await;
        }
        // Only once all are purged, or one of the FEDs could miss that the BED has changed.
        for link in devices.links() {
            link.edit_directory(|directory| directory.bed_bytes = size_bytes);
        }
        guard.reset(devices, witness.clone());
        self.0.backing.generations.advance(&self.0.backing, devices, Occasion::Start).await?;
        let state = self.0.write_back.journal().and_then(|journal| journal.state());
        // Until the replay has ended, the BED alone is of no use to another host.
        let is_needed = devices.has_unwritten() || state == Some(State::Committed);
        let marked = guard.mark.restore(devices, *was_marked, is_needed).await;
        marked.map_err(CacheError::device(&record.bed))?;
        if size_bytes != record.size_bytes {
            let VolumeRecord { name, size_bytes: old_bytes, .. } = record;
            tracing::warn!("volume {name} now has {size_bytes} bytes, not {old_bytes}");
            self.0.control().save_record(|record| record.size_bytes = size_bytes).await?;
        }
        if record.strays_under.is_some() {
            self.0.control().save_record(|record| record.strays_under = None).await?;
        }
        self.0.backing.set_size(size_bytes);
        Ok(())
    }

    /// Brings the FEDs' descriptions of the volume up to date with the catalog.
    pub fn describe_on_feds(self) {
        let (Some(record), Some(devices)) = (self.0.record(), self.0.devices()) else { return };
        let region_bytes = self.0.context.tuning.intent_region_bytes;
        for link in devices.links() {
            link.edit_directory(|directory| {
                *directory = DirectoryEntry {
                    witness: directory.witness.clone(),
                    generation: directory.generation,
                    saved_generation: directory.saved_generation,
                    step: directory.step,
                    intents: directory.intents.clone(),
                    ..record.directory_entry(directory.link, region_bytes)
                };
            });
            link.fed.commit_soon();
        }
    }

    /// Makes a change of the volume's devices or data known to both its FEDs and the catalog, so that
    /// an earlier copy of either is refused.
    pub async fn record_generation(self) {
        let backing = &self.0.backing;
        backing.generations.try_advance(backing, Occasion::Running).await;
    }

    /// Ends the link to `fed`, once `at_stake` has said what that loses. It ends when the catalog is
    /// saved. Whatever the FED still holds for it is never used again: no later link has its id.
    pub async fn remove_link(
        self,
        fed: Uid,
        discard_dirty: bool,
        at_stake: impl AsyncFnOnce(&LinkRecord) -> Loss,
    ) -> Result<(LinkRecord, Loss), CacheError> {
        let (volume, backing) = (self.0, &self.0.backing);
        let _quiesced = volume.quiesce().await;
        let record = volume.record().and_then(|record| record.link_to(fed).cloned());
        let record = record.ok_or(CacheError::Stopping)?;
        let loss = at_stake(&record).await;
        if loss != Loss::NOTHING && !discard_dirty {
            return Err(backing.up().err().unwrap_or(CacheError::Stopping));
        }
        if loss != Loss::NOTHING {
            volume.copies.invalidate_all();
        }
        // What the other FEDs hold belongs to a later moment than the journal's.
        let rolls_back = loss != Loss::NOTHING && volume.journal_status().is_some();
        if rolls_back {
            backing.seal(Cause::FedFailed, "it is going back to the moment in its journal".into());
        }
        let relink = Relink { removed: Some(record.clone()), rolls_back, ..Relink::default() };
        self.switch_links(&relink, false).await?;
        Ok((record, loss))
    }

    /// Makes a change of links take effect, which it does when the catalog is saved. The caller has
    /// quiesced the volume, and with `moved`, has left no block on a new home that is out of date.
    pub(super) async fn switch_links(self, relink: &Relink, moved: bool) -> Result<(), CacheError> {
        let (volume, backing) = (self.0, &self.0.backing);
        let mut stripe_bytes = 0;
        backing.save(|catalog| stripe_bytes = relink.apply(volume, catalog, moved)).await?;
        if let Some(record) = &relink.removed {
            let link = backing.devices().and_then(|devices| {
                devices.links().find(|link| link.fed.id() == record.fed).cloned()
            });
            backing.doubts.note_unlinked(record.fed, link.as_ref().map(|link| link.fed.clone()));
            if let Some(link) = &link {
                self.take_offline(link);
            }
            if record.dropped_out {
                self.notice(String::new());
            }
        }
        if let (Some(link), Err(_)) = (relink.added_link(), backing.up()) {
            link.set_status(LinkStatus::Sealed);
        }
        backing.edit_devices(|devices| {
            devices.layout = Layout { homes: relink.homes_after(&devices.layout), stripe_bytes };
            // There are still strays to beware of.
            devices.next = moved.then(|| devices.layout.clone());
        });
        backing.note_cleaned(backing.whole());
        self.describe_on_feds();
        volume.control().load_policy();
        if let Ok(devices) = backing.up() {
            // An added link knows nothing of the BED yet.
            volume.guard.publish(&devices);
            volume.tidy(&devices).await;
            self.record_generation().await;
        }
        Ok(())
    }

    /// Goes on with the BED that `substitute` gives, which has the same contents as the present one.
    pub async fn substitute_bed(
        self,
        substitute: impl AsyncFnOnce(&Devices, &HolderMark) -> Result<Rc<dyn Device>, CacheError>,
    ) -> Result<(), CacheError> {
        let volume = self.0;
        let switch = async |devices: &Devices| {
            let device = substitute(devices, &volume.guard.mark).await?;
            volume.backing.edit_devices(|devices| devices.bed = Bed::new(device));
            Ok(())
        };
        volume.control().while_quiesced(Change::Substitute, switch).await?;
        self.describe_on_feds();
        self.record_generation().await;
        Ok(())
    }
}
