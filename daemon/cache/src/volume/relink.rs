//! Giving a running volume other FEDs, and taking its blocks along.
//!
//! Requests use the old homes until the catalog is saved, and the new ones from then on. On either
//! side of that moment a FED may hold strays: clean blocks whose home it is not. Nothing reads a
//! stray, and all are dropped, here or at the next start, before the homes can change again.

use std::cell::RefCell;
use std::rc::Rc;

use vdm_io::ByteRange;
use vdm_protocol::attributes::Progress;

use super::Volume;
use super::copier::Copier;
use crate::backing::{Devices, Home, Layout};
use crate::catalog::{Catalog, FedRecord, LinkRecord, OwedMirror, VolumeRecord};
use crate::error::CacheError;
use crate::fed::{Link, LinkStatus};
use crate::meter::Meter;
use crate::range_set::RangeSet;
use crate::write_back::Draining;

/// Beyond this many, changed ranges are remembered more coarsely.
const CHANGES_MAX: usize = 1 << 16;
/// How often changes are copied while requests go on, so that few are left for the pause.
const CATCH_UPS_MAX: usize = 8;
const PAUSED_BYTES_WANTED: u64 = 1 << 20;

/// A change of a volume's links.
#[derive(Default)]
pub struct Relink {
    /// Its FED durably knows the volume.
    pub added: Option<Home>,
    pub removed: Option<LinkRecord>,
    /// The most buffers that the added link takes at once. `None` drops the blocks that would move.
    pub moved_buffers_max: Option<u64>,
    /// What the other FEDs hold is given up too.
    pub rolls_back: bool,
    /// The device that is going to mirror the added FED.
    pub owed_mirror: Option<OwedMirror>,
}

/// The move in progress.
#[derive(Default)]
pub(super) struct Move {
    /// Ranges that clients have changed since they were last copied. `None` while nothing is copied.
    changed: RefCell<Option<Vec<ByteRange>>>,
    meter: Meter,
}

impl Move {
    /// Notes a write, trim or zero as it ends.
    #[inline]
    pub fn note_change(&self, range: ByteRange) {
        let Some(changed) = &mut *self.changed.borrow_mut() else { return };
        changed.push(range);
        if changed.len() >= 2 * CHANGES_MAX {
            let mut unit_bytes = 4096;
            while changed.len() > CHANGES_MAX {
                let merged: RangeSet =
                    changed.iter().map(|range| range.align_out(unit_bytes)).collect();
                (*changed, unit_bytes) = (merged.iter().collect(), 2 * unit_bytes);
            }
        }
    }

    fn take_changes(&self, block_bytes: u64) -> RangeSet {
        let changed = self.changed.borrow_mut().as_mut().map(std::mem::take).unwrap_or_default();
        changed.into_iter().map(|range| range.align_out(block_bytes)).collect()
    }

    pub fn progress(&self) -> Option<Progress> {
        self.changed.borrow().as_ref().map(|_| self.meter.report("moving blocks"))
    }
}

impl Relink {
    fn keeps(&self, link: &LinkRecord) -> bool {
        self.removed.as_ref().is_none_or(|removed| removed.id != link.id)
    }

    pub(super) fn homes_after(&self, before: &Layout) -> Vec<Home> {
        before
            .homes
            .iter()
            .filter(|home| self.keeps(&home.record))
            .chain(&self.added)
            .cloned()
            .collect()
    }

    fn stripe_bytes_after(&self, volume: &Volume, record: &VolumeRecord) -> u64 {
        // With other FEDs left it never shrinks, or their blocks would change homes.
        let is_kept = record.links.iter().any(|link| self.keeps(link));
        let stripe_bytes =
            if is_kept { record.stripe_bytes } else { volume.context.tuning.stripe_bytes };
        stripe_bytes.max(self.added_link().map_or(0, Link::block_bytes))
    }

    /// Makes the change in the catalog. Returns the size of a stripe after it.
    pub(super) fn apply(&self, volume: &Volume, catalog: &mut Catalog, moved: bool) -> u64 {
        if let Some(removed) = &self.removed {
            catalog.edit_fed(removed.fed, |fed| fed.discarded.push(removed.id));
        }
        if let Some(Home { record, link: Some(Link { fed, .. }) }) = &self.added {
            catalog.add_fed(FedRecord::new(
                fed.id(),
                &fed.halves()[0].name,
                &fed.geometry,
                fed.volatile,
            ));
            catalog.edit_fed(record.fed, |fed| {
                fed.discarded.retain(|&link| link != record.id);
                if self.owed_mirror.is_some() && fed.halves.len() == 1 {
                    fed.owed_mirror.clone_from(&self.owed_mirror);
                }
            });
        }
        let mut stripe_bytes = 0;
        catalog.edit_volume(volume.id(), |record| {
            stripe_bytes = self.stripe_bytes_after(volume, record);
            record.stripe_bytes = stripe_bytes;
            record.links.retain(|link| self.keeps(link));
            for link in &mut record.links {
                link.dropped_out |= self.rolls_back;
            }
            record.links.extend(self.added.iter().map(|home| home.record.clone()));
            if moved {
                record.strays_under = Some(record.links_digest());
            }
        });
        stripe_bytes
    }

    pub(super) fn added_link(&self) -> Option<&Link> {
        self.added.as_ref()?.link.as_ref()
    }

    /// The caller has the volume's turn. Writes go through the cache until the result is dropped.
    pub async fn run<'a>(
        &self,
        volume: &'a Volume,
        before_switch: impl Future<Output = ()>,
    ) -> Result<Draining<'a>, CacheError> {
        let relinked = self.copy_and_switch(volume, before_switch).await;
        volume.moving.changed.take();
        if let (Err(_), Some(link)) = (&relinked, self.added_link()) {
            let is_added = |other: &Link| other.fed.id() == link.fed.id();
            if let Ok(devices) = volume.up() {
                // If only the sync after the switch failed, requests are using the link.
                if !devices.layout.homes.iter().flat_map(|home| &home.link).any(is_added) {
                    link.set_status(LinkStatus::Offline);
                }
            } else {
                // After a failed save the catalog on disk may name the link, so it must not be removed yet.
                link.set_status(LinkStatus::Sealed);
            }
        }
        let cleared = drop_strays(volume).await;
        volume.backing.edit_devices(|devices| devices.next = None);
        let draining = relinked?;
        cleared.map(|()| draining)
    }

    async fn copy_and_switch<'a>(
        &self,
        volume: &'a Volume,
        before_switch: impl Future<Output = ()>,
    ) -> Result<Draining<'a>, CacheError> {
        let (backing, moving) = (&volume.backing, &volume.moving);
        volume.lifecycle().reconnect().await?;
        let Devices { bed, layout: before, .. } = Devices::clone(&*backing.up()?);
        let stripe_bytes =
            self.stripe_bytes_after(volume, &*volume.record().ok_or(CacheError::Stopping)?);
        let after = Layout { homes: self.homes_after(&before), stripe_bytes };
        let mode = volume.admission.mode();
        if let Some(link) = self.added_link() {
            backing.widen_locks(link.block_bytes());
            link.set_wake(backing.wake.clone());
            link.set_share(0, mode.policy.high_percentage);
            link.set_status(LinkStatus::Online);
        }
        let has_blocks = before.homes.iter().flat_map(|home| &home.link).next().is_some();
        let copies = self.moved_buffers_max.is_some() && has_blocks && !after.homes.is_empty();
        if copies {
            backing.save(|catalog| self.announce(volume, catalog)).await?;
            moving.changed.replace(Some(Vec::new()));
        }
        backing.edit_devices(|devices| devices.next = Some(after.clone()));
        let may_go_on = || copies && backing.health.is_up() && !volume.is_stopping();
        let new_buffers_max = self.moved_buffers_max.unwrap_or(0);
        let copier =
            Copier::new((&before, &after), new_buffers_max, mode.rules, &moving.meter, &may_go_on);
        if copies {
            copier.copy_all().await;
        }

        volume.journal().catch_up().await?;
        let draining = volume.write_back.begin_drain();
        volume.wait_for_requests().await;
        let devices = backing.up()?;
        volume.write_back.drain(|entry| devices.is_moving(entry.valid.start)).await?;
        if copies {
            // For the blocks that clients have read in meanwhile.
            copier.copy_all().await;
        }
        before_switch.await;
        for _ in 0..CATCH_UPS_MAX {
            let changed = moving.take_changes(backing.lock_bytes());
            copier.copy_again(&changed).await;
            // So that the pause has little left to sync.
            self.make_durable(volume).await?;
            if changed.bytes() <= PAUSED_BYTES_WANTED {
                break;
            }
        }

        let _quiesced = volume.quiesce().await;
        copier.copy_again(&moving.take_changes(backing.lock_bytes())).await;
        // The copies are clean, so the BED must durably equal them, and no original may come back dirty.
        self.make_durable(volume).await?;
        if copies && !Rc::ptr_eq(&bed, &backing.up()?.bed) {
            // It may have lost writes that some copies have.
            return Err(CacheError::Refused(format!(
                "the BED of {} failed while blocks were being moved; run the command again",
                volume.name()
            )));
        }
        volume.lifecycle().switch_links(self, copies).await?;
        backing.make_durable().await?;
        Ok(draining)
    }

    /// Says that there may be strays, and that a power cut leaves the added link to be discarded.
    fn announce(&self, volume: &Volume, catalog: &mut Catalog) {
        catalog.edit_volume(volume.id(), |record| {
            record.strays_under = Some(record.links_digest());
        });
        if let Some(Home { record, .. }) = &self.added {
            catalog.edit_fed(record.fed, |fed| fed.discarded.push(record.id));
        }
    }

    async fn make_durable(&self, volume: &Volume) -> Result<(), CacheError> {
        if volume.is_stopping() {
            return Err(CacheError::Stopping);
        }
        volume.backing.make_durable().await?;
        match self.added_link() {
            Some(link) => link.fed.commit().await.map_err(CacheError::device(&link.fed.name())),
            None => Ok(()),
        }
    }
}

async fn drop_strays(volume: &Volume) -> Result<(), CacheError> {
    if volume.record().is_some_and(|record| record.strays_under.is_some()) {
        volume.devices().ok_or(CacheError::Stopping)?.drop_strays().await;
        volume.backing.make_durable().await?;
        volume.control().save_record(|record| record.strays_under = None).await?;
    }
    Ok(())
}
