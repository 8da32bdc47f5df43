//! Housekeeping: failed FEDs, the mark on a shared BED, and the map of metadata.

use std::rc::Rc;

use vdm_io::sync::Access;
use vdm_io::{ByteOffset, ByteRange, Device, DeviceError, IoBuf};
use vdm_protocol::attributes::CacheState;

use super::accounts::Tally;
use super::watch::Change;
use super::{Fault, Seat, Volume, Wiring};
use crate::fed::{EVERYTHING, Standing};
use crate::metadata::MetadataMap;
use crate::{CacheError, Catalog};

/// What work on a still BED does to the data that it holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BedContents {
    Kept,
    Replaced,
}

impl Volume {
    pub(super) async fn keep_in_background(self: Rc<Self>) {
        let has_failed_fed = || {
            let is_unsealed = !matches!(
                self.state(),
                CacheState::SealedFedFailed
                    | CacheState::SealedCacheFailed
                    | CacheState::Recovering
            );
            is_unsealed
                && self
                    .wiring()
                    .is_some_and(|wiring| wiring.seats().any(|seat| seat.fed.check().is_err()))
        };
        let has_chores = || {
            self.is_up()
                && self.wiring().is_some_and(|wiring| {
                    (self.watch.unsettled.get() && wiring.persistent_seats().next().is_some())
                        || (self.watch.claimed.get() && wiring.dirty_buffers() == 0)
                        || self.metadata.borrow().stale
                })
        };
        loop {
            self.wake.until(|| self.stopping.get() || has_failed_fed() || has_chores()).await;
            let interrupted = self.wake.until(|| self.stopping.get() || has_failed_fed());
            self.context.runtime.timeout(self.context.tuning.lull, interrupted).await;
            if self.stopping.get() {
                return;
            }
            if has_failed_fed() {
                let _working = self.bed_work.acquire(1).await;
                self.fail_over().await;
                continue;
            }
            self.map_metadata().await;
            let _working = self.bed_work.acquire(1).await;
            if let Ok(wiring) = self.up() {
                self.tidy(&wiring, false).await;
            }
        }
    }

    /// Settles the BED, and takes our mark off it if nothing is dirty. The caller holds `bed_work`,
    /// and for `eager`, all requests.
    pub(crate) async fn tidy(&self, wiring: &Wiring, eager: bool) {
        if (self.watch.unsettled.get() || eager)
            && wiring.persistent_seats().next().is_some()
            && let Err(error) = self.settle(wiring, eager).await
        {
            return self.seal_bed("sync", &error);
        }
        let _claiming = self.watch.claiming.acquire(1).await;
        let no_writers = eager || self.requests.is_free(EVERYTHING, Access::Shared);
        if !(no_writers && wiring.dirty_buffers() == 0 && self.watch.claimed.take()) {
            return;
        }
        // Until this commit, a crash would make the buffers dirty again.
        if wiring.commit().await.is_err() {
            self.watch.claimed.set(true);
        } else if let Err(error) = wiring.bed.device.set_holder(None).await {
            self.seal_bed("unmark", &error);
        }
    }

    /// The mark that this volume puts on a BED that other hosts can open.
    pub(crate) fn holder_text(&self) -> String {
        format!(
            "volume {} on {} ({})",
            self.name(),
            self.context.settings.borrow().host_name,
            self.id
        )
    }

    /// Marks the BED before the first dirty buffer is made, so that no other host serves it stale.
    pub(super) async fn claim_bed(&self, wiring: &Wiring) -> Result<(), Fault> {
        let _claiming = self.watch.claiming.acquire(1).await;
        if !self.watch.claimed.get() {
            let marked = wiring.bed.device.set_holder(Some(self.holder_text())).await;
            marked.inspect_err(|error| self.seal_bed("mark", error))?;
            self.watch.claimed.set(true);
        }
        Ok(())
    }

    /// Goes on without each failed FED that holds nothing dirty of ours, and seals for any other.
    pub(crate) async fn fail_over(&self) {
        let _alone = self.failing_over.acquire(1).await;
        let Some(wiring) = self.wiring() else { return };
        for link in &wiring.layout.links {
            let Some((seat, error)) =
                link.seat.as_ref().and_then(|seat| Some((seat, seat.fed.check().err()?)))
            else {
                continue;
            };
            let (fed, name) = (seat.fed.name(), self.name());
            if seat.tenant().census.dirty > 0 {
                let reason = format!(
                    "the FED {fed} failed: {error}. It holds dirty data; bring it back and run `admvdisk recover {name}`"
                );
                self.seal(CacheState::SealedFedFailed, reason);
                continue;
            }
            seat.set_standing(Standing::Absent);
            // What the FED holds will be stale after our next write, and it cannot be told so.
            if self.save(|catalog| catalog.set_dropped_out(link.record.id, true)).await.is_err() {
                return;
            }
            self.harvest(seat);
            self.rewire(|wiring| {
                let links = [&mut wiring.layout]
                    .into_iter()
                    .chain(&mut wiring.next)
                    .flat_map(|layout| &mut layout.links);
                links
                    .filter(|other| other.record.id == link.record.id)
                    .for_each(|link| link.seat = None);
            });
            let notice = format!(
                "the FED {fed} failed with nothing dirty and dropped out: {error}. Mend it and run `admvdisk recover {name}`, or unlink it"
            );
            tracing::error!("volume {name}: {notice}");
            self.notice.replace(notice);
        }
    }

    /// Changes the catalog. If that fails nobody knows which version a restart would find, so the
    /// volume takes no more writes until `recover` has saved it again.
    pub(crate) async fn save(&self, edit: impl FnOnce(&mut Catalog)) -> Result<(), CacheError> {
        let saved = self.context.registry.update(edit).await.map_err(CacheError::Save);
        saved.inspect_err(|error| self.seal(CacheState::SealedCacheFailed, error.to_string()))
    }

    pub(crate) fn rewire(&self, edit: impl FnOnce(&mut Wiring)) {
        if let Some(wiring) = &mut *self.wiring.borrow_mut() {
            edit(Rc::make_mut(wiring));
        }
        self.wake.notify();
    }

    /// Syncs the BED and commits the FEDs.
    pub(crate) async fn make_durable(&self) -> Result<(), CacheError> {
        let wiring = self.up()?;
        if let Err(error) = wiring.bed.sync().await {
            self.seal_bed("sync", &error);
        } else if wiring.commit().await.is_err() {
            self.fail_over().await;
        }
        self.up().map(drop)
    }

    /// Finds the volume's metadata again, if it may have moved.
    pub(crate) async fn map_metadata(&self) {
        let (Ok(wiring), mode) = (self.up(), self.mode()) else { return };
        if !std::mem::take(&mut self.metadata.borrow_mut().stale) {
            return;
        }
        let read = async |range: ByteRange| {
            self.read_into(range, IoBuf::recycled(range.bytes() as usize), false, &Tally::default())
                .await
                .ok()
        };
        let named = mode
            .policy
            .metadata_ranges
            .iter()
            .map(|range| ByteRange::at(ByteOffset(range.offset_bytes), range.length_bytes));
        let map = MetadataMap::discover(
            self.whole(),
            named.chain(wiring.bed.device.metadata_ranges()).collect(),
            read,
        )
        .await;
        // A map made for an earlier policy would lack the ranges that this one names.
        if Rc::ptr_eq(&mode, &self.mode()) {
            let current = &mut *self.metadata.borrow_mut();
            *current = MetadataMap { stale: current.stale, ..map };
        }
    }

    /// Drains the cache, holds client I/O, and runs `work` on the synced BED.
    pub async fn with_still_bed<T>(
        &self,
        work: impl AsyncFnOnce(Rc<dyn Device>) -> Result<T, DeviceError>,
        contents: BedContents,
    ) -> Result<T, CacheError> {
        let _admin = self.admin.acquire(1).await;
        let change = if contents == BedContents::Kept { Change::Matching } else { Change::Around };
        let bed_name = self.record().map(|record| record.bed.clone()).unwrap_or_default();
        let _draining = self.drain_all().await?;
        self.while_still(change, async |wiring| {
            work(wiring.bed.device.clone()).await.map_err(CacheError::device(&bed_name))
        })
        .await
    }

    /// Runs `work` with everything durable, nothing in flight, and the whole BED announced.
    pub(crate) async fn while_still<T>(
        &self,
        change: Change,
        work: impl AsyncFnOnce(&Wiring) -> Result<T, CacheError>,
    ) -> Result<T, CacheError> {
        let _requests = self.hold_requests().await;
        let _working = self.bed_work.acquire(1).await;
        self.make_durable().await?;
        let _announcement = loop {
            self.up()?;
            match self.announce(self.whole(), change, 0).await {
                Ok(announcement) => break announcement,
                Err(_) => self.fail_over().await,
            }
        };
        let wiring = self.up()?;
        if change == Change::Around {
            self.invalidate_all_copies();
        }
        let result = work(&wiring).await;
        if change == Change::Around {
            self.purge(&wiring, self.whole(), false).await;
            self.metadata.borrow_mut().stale = self.mode().policy.cache_only_meta_data;
        }
        result
    }

    /// Moves the counts that a FED keeps for us into our own.
    pub(crate) fn harvest(&self, seat: &Seat) {
        let (ours, theirs) =
            (&mut *self.accounts.counters.borrow_mut(), &mut seat.tenant().counters);
        ours.allocate_purge_count += std::mem::take(&mut theirs.evictions);
        ours.flush_stall_count += std::mem::take(&mut theirs.flush_stalls);
        ours.damaged_buffer_count += std::mem::take(&mut theirs.damaged);
    }
}
