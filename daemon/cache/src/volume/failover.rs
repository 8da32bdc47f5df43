//! Going on without a FED that has failed, or sealing the volume where that would lose data.

use std::rc::Rc;

use vdm_protocol::attributes::CacheState;

use super::{Volume, Wiring};
use crate::fed::Standing;
use crate::{CacheError, Catalog};

impl Volume {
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
}
