//! What linking, unlinking and replacing a FED have in common.

use std::rc::Rc;

use super::Engine;
use super::claims::Claim;
use crate::backing::Home;
use crate::catalog::LinkRecord;
use crate::error::CacheError;
use crate::fed::Fed;
use crate::volume::{Relink, Volume};
use crate::write_back::Draining;

impl Engine {
    /// Changes a running volume's links, adding one to `joined`. The caller has the volume's turn, and
    /// to join a FED, holds the claim. Writes go through the cache until the result is dropped.
    pub(super) async fn relink<'a>(
        &self,
        volume: &'a Volume,
        mut relink: Relink,
        joined: Option<&Rc<Fed>>,
        claim: Option<&Claim>,
    ) -> Result<Draining<'a>, CacheError> {
        let (mut taken, removed_fed) = (None, relink.removed.as_ref().map(|link| link.fed));
        let change = async {
            if let Some(fed) = joined {
                relink.added = Some(self.new_home(volume, fed).await?);
            }
            let before_switch = async {
                if let (None, Some(removed_fed)) = (claim, removed_fed) {
                    taken = Some(self.claim_fed(removed_fed).await);
                }
            };
            let draining = relink.run(volume, before_switch).await?;
            if joined.is_some() {
                volume.control().enforce_policy().await?;
            }
            Ok(draining)
        };
        let changed = volume.control().while_changing(change).await;

        let is_linked = |link: &LinkRecord| {
            volume
                .record()
                .is_some_and(|record| record.links.iter().any(|other| other.id == link.id))
        };
        if let Some(removed) = relink.removed.filter(|removed| !is_linked(removed)) {
            self.clear_up_after(&removed).await;
        }
        // After a failed save, the catalog on disk may name the link that this one lacks.
        if let Some(added) =
            relink.added.filter(|added| !is_linked(&added.record) && volume.up().is_ok())
        {
            self.clear_up_after(&added.record).await;
        }
        if let Some(fed) = joined.filter(|fed| self.context.registry.get().fed(fed.id()).is_none())
        {
            fed.close().await;
        }
        changed
    }

    async fn new_home(&self, volume: &Volume, fed: &Rc<Fed>) -> Result<Home, CacheError> {
        let (id, record) =
            (self.context.new_uid(), volume.record().ok_or(CacheError::Stopping)?.clone());
        self.check_no_forgotten_data(&record, fed)?;
        let link = self.add_to_directory(fed, &record, id)?;
        fed.commit().await.map_err(CacheError::device(&fed.name()))?;
        let weight_bytes = fed.geometry.size_bytes;
        let record = LinkRecord::new(id, fed.id(), weight_bytes);
        Ok(Home { record, link: Some(link) })
    }
}
