//! Taking a FED away from a volume.

use std::rc::Rc;

use vdm_protocol::attributes::CacheState;
use vdm_protocol::name::VolumeName;

use super::Engine;
use crate::catalog::{FedRecord, LinkRecord};
use crate::fed::{EVERYTHING, Fed, Standing};
use crate::format::Entry;
use crate::units::Uid;
use crate::volume::Layout;
use crate::{CacheError, Loss, Volume};

impl Engine {
    /// Drains and unlinks a FED, or with `discard_dirty` gives its dirty data up. Naming the second
    /// half of a mirror detaches only that.
    pub async fn unlink(
        &self,
        name: &VolumeName,
        device: &str,
        discard_dirty: bool,
    ) -> Result<Loss, CacheError> {
        let (volume, record, _turn) = self.administer(name).await?;
        let fed = self
            .context
            .registry
            .get()
            .fed_on(device)
            .filter(|fed| record.link_to(fed.id).is_some())
            .cloned();
        let fed = fed.ok_or_else(|| CacheError::NotAFed(device.to_owned()))?;
        if fed.name() != device {
            return self
                .working_fed(fed.id, &Rc::default())
                .await?
                .unmirror(device)
                .await
                .map(|()| Loss::NOTHING);
        }
        let loss = self.unlink_fed(&volume, fed.id, discard_dirty).await?;
        if volume.state() == CacheState::SealedFedFailed || volume.wiring().is_none() {
            // The FED may have been all that kept it down. If not, the volume says what else does.
            let _ = self.restart(&volume, false).await;
        }
        Ok(loss)
    }

    pub(super) async fn unlink_all(
        &self,
        volume: &Volume,
        discard_dirty: bool,
    ) -> Result<Loss, CacheError> {
        let links = volume.record().map(|record| record.links.clone()).unwrap_or_default();
        // Or each FED's stripes would move on to the next one, to be drained again.
        let _draining = match !discard_dirty && links.len() > 1 && volume.up().is_ok() {
            true => Some(volume.drain_all().await?),
            false => None,
        };
        let mut loss = Loss::NOTHING;
        for link in links {
            loss.merge(self.unlink_fed(volume, link.fed, discard_dirty).await?);
        }
        Ok(loss)
    }

    pub(super) async fn unlink_fed(
        &self,
        volume: &Volume,
        fed: Uid,
        discard_dirty: bool,
    ) -> Result<Loss, CacheError> {
        volume.busy_state.set(Some(CacheState::ChangingPolicy));
        let result = async {
            if !discard_dirty && volume.up().is_ok() {
                drain_fed(volume, fed).await?;
            }
            self.cut_link(volume, fed, discard_dirty).await
        }
        .await;
        volume.rewire(|wiring| wiring.next = None);
        volume.busy_state.set(None);
        result
    }

    /// The link ends when the catalog is saved. Whatever the FED still holds for it is never used
    /// again, because no later link has its id.
    async fn cut_link(
        &self,
        volume: &Volume,
        fed: Uid,
        discard_dirty: bool,
    ) -> Result<Loss, CacheError> {
        let _topology = self.topology.acquire(1).await;
        let requests = volume.hold_requests().await;
        let working = volume.bed_work.acquire(1).await;
        let link = volume
            .record()
            .and_then(|record| record.link_to(fed).cloned())
            .ok_or(CacheError::Stopping)?;
        let loss = self.at_stake(&link).await;
        if loss != Loss::NOTHING && !discard_dirty {
            return Err(volume.up().err().unwrap_or(CacheError::Stopping));
        }
        if loss != Loss::NOTHING {
            volume.invalidate_all_copies();
        }
        let stripe_bytes_min = self.context.tuning.stripe_bytes;
        volume
            .save(|catalog| {
                catalog.edit_fed(fed, |record| record.discarded.push(link.id));
                catalog.edit_volume(volume.id, |record| {
                    record.links.retain(|other| other.id != link.id);
                    // With other FEDs left it stays, or their blocks would change homes.
                    if record.links.is_empty() {
                        record.stripe_bytes = stripe_bytes_min;
                    }
                });
            })
            .await?;
        // A FED that went back to its last commit no longer shows what it lost.
        let mut used: Vec<_> = volume
            .doubtful_feds
            .borrow_mut()
            .extract_if(.., |doubtful| doubtful.id() == fed)
            .collect();
        used.extend(
            volume.wiring().iter().flat_map(|wiring| wiring.seats()).map(|seat| seat.fed.clone()),
        );
        if used.iter().any(|used| used.id() == fed && used.is_closed() && used.has_uncommitted()) {
            volume.lost_writes.set(true);
        }
        volume.rewire(|wiring| {
            for seat in wiring
                .layout
                .links
                .extract_if(.., |other| other.record.id == link.id)
                .filter_map(|link| link.seat)
            {
                volume.harvest(&seat);
                seat.set_standing(Standing::Absent);
            }
            wiring.next = None;
            if wiring.layout.links.is_empty() {
                wiring.layout.stripe_bytes = stripe_bytes_min;
            }
        });
        volume.review_classes(volume.whole());
        if link.dropped_out {
            volume.notice.take();
        }
        self.describe_on_feds(volume);
        volume.load_mode();
        if let Ok(wiring) = volume.up() {
            volume.tidy(&wiring, true).await;
        }
        drop((requests, working));
        if loss != Loss::NOTHING {
            tracing::warn!("volume {}: {loss}", volume.name());
        }

        let _opening = self.lock_fed(fed).await;
        if let Some(open) = self.context.open_fed(fed)
            && let Err(error) = self.clear_up(&open, link.id).await
        {
            tracing::warn!("cannot clear the old buffers off a FED: {error}");
        }
        Ok(loss)
    }

    /// What would be lost if the link ended now.
    async fn at_stake(&self, link: &LinkRecord) -> Loss {
        if link.dropped_out
            || self.context.registry.get().fed(link.fed).is_some_and(|fed| fed.volatile)
        {
            return Loss::NOTHING;
        }
        let Some(fed) = self.context.open_fed(link.fed) else { return Loss::UNKNOWN };
        let Some(tenant) = fed.table.borrow().tenant_of(link.id) else { return Loss::UNKNOWN };
        let mut loss = Loss::NOTHING;
        let count = async |entries: &[Entry]| {
            entries.iter().for_each(|entry| loss.add(entry.valid));
            true
        };
        fed.visit(tenant, EVERYTHING, true, count).await;
        loss
    }

    async fn clear_up(&self, fed: &Rc<Fed>, link: Uid) -> Result<(), CacheError> {
        if self.context.registry.get().fed(fed.id()).is_some() {
            return self.expel_discarded(fed).await;
        }
        let name = fed.name();
        // Buffers of volumes that the catalog does not know may be waiting for a rescue.
        let has_others = fed
            .table
            .borrow()
            .tenants()
            .any(|(_, tenant)| tenant.lease.link != link && tenant.census.resident > 0);
        let cleared = match fed.check() {
            Ok(()) if has_others => fed.expel(link).await,
            Ok(()) => fed.erase().await,
            failed => failed,
        };
        fed.close().await;
        cleared.map_err(CacheError::device(&name))
    }

    /// Frees what the FED holds for links that have ended. The caller has locked the FED.
    pub(super) async fn expel_discarded(&self, fed: &Rc<Fed>) -> Result<(), CacheError> {
        let discarded = self
            .context
            .registry
            .get()
            .fed(fed.id())
            .map(|record| record.discarded.clone())
            .unwrap_or_default();
        if discarded.is_empty() {
            return Ok(());
        }
        for &link in &discarded {
            fed.expel(link).await.map_err(CacheError::device(&fed.name()))?;
        }
        let forget =
            |record: &mut FedRecord| record.discarded.retain(|link| !discarded.contains(link));
        self.context
            .registry
            .update(|catalog| catalog.edit_fed(fed.id(), forget))
            .await
            .map_err(CacheError::Save)
    }
}

async fn drain_fed(volume: &Volume, fed: Uid) -> Result<(), CacheError> {
    volume.rewire(|wiring| {
        let links =
            wiring.layout.links.iter().filter(|link| link.record.fed != fed).cloned().collect();
        wiring.next = Some(Layout { links, stripe_bytes: wiring.layout.stripe_bytes });
    });
    drop(volume.hold_requests().await);
    let wiring = volume.up()?;
    volume.drain(|entry| wiring.is_moving(entry.valid.start)).await?;
    volume.make_durable().await
}
