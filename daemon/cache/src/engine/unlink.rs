//! Taking a FED away from a volume.

use std::rc::Rc;

use vdm_protocol::attributes::CacheState;
use vdm_protocol::name::VolumeName;

use super::Engine;
use crate::catalog::{FedRecord, LinkRecord, VolumeRecord};
use crate::fed::{EVERYTHING, Fed, LinkStatus};
use crate::format::Entry;
use crate::units::Uid;

use crate::error::{CacheError, Loss};
use crate::volume::{Relink, Volume};

/// What becomes of the blocks of a FED that is unlinked.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Fate {
    /// They are written back, and go to the volume's other FEDs.
    Moved,
    Drained,
    /// Even the dirty ones are given up.
    Discarded,
}

impl Engine {
    /// Drains and unlinks a FED, or with `discard_dirty` gives its dirty data up. One half of a
    /// mirror goes alone, unless it is the first, both work, and nothing is to be given up.
    pub async fn unlink(
        &self,
        name: &VolumeName,
        device: &str,
        discard_dirty: bool,
    ) -> Result<Loss, CacheError> {
        self.cut_off_if_stalled(name, device, discard_dirty);
        let (volume, record, _turn) = self.administer(name).await?;
        let fed = self.linked_fed(&record, device)?;
        if fed.halves.len() == 2 {
            let open = self.working_fed(fed.id, &Rc::default()).await;
            let halves = open.iter().flat_map(|open| open.halves().to_vec());
            let sound: Vec<_> = halves.filter(|half| half.is_whole()).collect();
            let is_other_sound = sound.iter().any(|half| half.name != device);
            if fed.name() != device || (is_other_sound && (discard_dirty || sound.len() == 1)) {
                return open?.unmirror(device).await.map(|()| Loss::NOTHING);
            }
        }
        let fate = if discard_dirty { Fate::Discarded } else { Fate::Moved };
        let loss = self.unlink_fed(&volume, fed.id, fate).await?;
        let is_rolling_back = record.journal.is_some() && loss != Loss::NOTHING;
        if volume.state() == CacheState::SealedFedFailed
            || volume.devices().is_none()
            || is_rolling_back
        {
            // The FED may have been all that kept it down. If not, the volume says what else does.
            let _ = self.restart(&volume, false).await;
        }
        Ok(loss)
    }

    /// Stops mirroring on `device`, whichever half it is.
    pub async fn unmirror(&self, name: &VolumeName, device: &str) -> Result<(), CacheError> {
        let (_volume, record, _turn) = self.administer(name).await?;
        let fed = self.linked_fed(&record, device)?;
        if fed.halves.len() == 1 {
            return Err(CacheError::Refused(format!("{device} is not one half of a mirror")));
        }
        self.working_fed(fed.id, &Rc::default()).await?.unmirror(device).await
    }

    fn linked_fed(&self, record: &VolumeRecord, device: &str) -> Result<FedRecord, CacheError> {
        let catalog = self.context.registry.get();
        let fed = catalog.fed_on(device).filter(|fed| record.link_to(fed.id).is_some());
        fed.cloned().ok_or_else(|| CacheError::NotAFed(device.to_owned()))
    }

    pub(super) async fn unlink_all(
        &self,
        volume: &Volume,
        discard_dirty: bool,
    ) -> Result<Loss, CacheError> {
        let links = volume.record().map(|record| record.links.clone()).unwrap_or_default();
        // Or each FED's stripes would move on to the next one, to be drained again.
        let drains_first = !discard_dirty && links.len() > 1 && volume.up().is_ok();
        let _draining = if drains_first { Some(volume.control().drain_all().await?) } else { None };
        let fate = if discard_dirty { Fate::Discarded } else { Fate::Drained };
        let mut loss = Loss::NOTHING;
        for link in links {
            loss.merge(self.unlink_fed(volume, link.fed, fate).await?);
        }
        Ok(loss)
    }

    pub(super) async fn unlink_fed(
        &self,
        volume: &Volume,
        fed: Uid,
        fate: Fate,
    ) -> Result<Loss, CacheError> {
        if fate == Fate::Discarded || volume.up().is_err() {
            let cut = self.cut_link(volume, fed, fate == Fate::Discarded);
            return volume.control().while_changing(cut).await;
        }
        let relink = Relink {
            added: None,
            removed: volume.record().and_then(|record| record.link_to(fed).cloned()),
            moved_buffers_max: (fate == Fate::Moved).then_some(0),
            rolls_back: false,
            owed_mirror: None,
        };
        self.relink(volume, relink, None, None).await.map(|_| Loss::NOTHING)
    }

    async fn cut_link(
        &self,
        volume: &Volume,
        fed: Uid,
        discard_dirty: bool,
    ) -> Result<Loss, CacheError> {
        let _claim = self.claim_fed(fed).await;
        let at_stake = async |link: &LinkRecord| self.at_stake(volume, link).await;
        let (link, loss) = volume.lifecycle().remove_link(fed, discard_dirty, at_stake).await?;
        if loss != Loss::NOTHING && volume.journal_status().is_none() {
            tracing::warn!("volume {}: {loss}", volume.name());
        }
        self.clear_up_after(&link).await;
        Ok(loss)
    }

    /// Frees what a FED holds for a link that has ended. The caller holds the claim.
    pub(super) async fn clear_up_after(&self, link: &LinkRecord) {
        let _opening = self.lock_fed(link.fed).await;
        if let Some(open) = self.open_feds.get(link.fed)
            && let Err(error) = self.clear_up(&open, link.id).await
        {
            tracing::warn!("cannot clear the old buffers off a FED: {error}");
        }
    }

    /// What would be lost if the link ended now.
    async fn at_stake(&self, volume: &Volume, known: &LinkRecord) -> Loss {
        if !volume.knows_dirty(known) {
            return Loss::UNKNOWN;
        }
        let link = self.open_feds.get(known.fed).and_then(|fed| fed.link(known.id));
        let Some(link) = link.filter(|_| !known.dropped_out) else { return Loss::NOTHING };
        let mut loss = Loss::NOTHING;
        let count = async |entries: &[Entry]| {
            for entry in entries {
                loss.add(entry.valid);
            }
            true
        };
        link.visit(EVERYTHING, true, count).await;
        for discard in link.discards(EVERYTHING) {
            loss.add(discard.range);
        }
        loss
    }

    async fn clear_up(&self, fed: &Rc<Fed>, link: Uid) -> Result<(), CacheError> {
        if self.context.registry.get().fed(fed.id()).is_some() {
            return self.remove_discarded(fed).await;
        }
        let name = fed.name();
        // Buffers of volumes that the catalog does not know may be waiting for a rescue.
        let has_others = fed
            .links()
            .iter()
            .any(|other| other.directory().link != link && !other.holdings().is_empty());
        let cleared = match fed.check() {
            Ok(()) if has_others => fed.remove_link(link).await,
            Ok(()) => fed.erase().await,
            failed => failed,
        };
        fed.close().await;
        cleared.map_err(CacheError::device(&name))
    }

    /// Frees what the FED holds for links that have ended. The caller has locked the FED.
    pub(super) async fn remove_discarded(&self, fed: &Rc<Fed>) -> Result<(), CacheError> {
        let mut discarded = self
            .context
            .registry
            .get()
            .fed(fed.id())
            .map(|record| record.discarded.clone())
            .unwrap_or_default();
        // A link that blocks are being moved to is discarded only if that is interrupted.
        discarded
            .retain(|&link| fed.link(link).is_none_or(|link| link.status() == LinkStatus::Offline));
        if discarded.is_empty() {
            return Ok(());
        }
        for &link in &discarded {
            fed.remove_link(link).await.map_err(CacheError::device(&fed.name()))?;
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
