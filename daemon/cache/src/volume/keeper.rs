//! Housekeeping in quiet moments: write intents, the mark on a shared BED, and the map of metadata.

use std::rc::Rc;

use vdm_io::sync::Access;
use vdm_io::{ByteOffset, ByteRange, IoBuf};
use vdm_protocol::attributes::CacheState;

use super::accounts::Tally;
use super::{Fault, Volume, Wiring};
use crate::fed::EVERYTHING;
use crate::metadata::MetadataMap;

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
}
