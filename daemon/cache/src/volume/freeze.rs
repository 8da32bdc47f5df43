//! Holding the BED equal to the volume at one moment, so that a snapshot can be taken of it.
//!
//! Nothing is stored: after a power cut the BED is simply written again.

use std::pin::pin;
use std::rc::Rc;

use futures_util::future::{Either, select};
use vdm_io::Device;
use vdm_io::sync::Permit;

use super::Volume;
use crate::backing::Backing;
use crate::error::CacheError;
use crate::fed::LinkStatus;
use crate::guard::BedGuard;

/// Nothing writes the BED while this lasts. Clients' writes stay on the FEDs, or wait.
pub struct Freeze {
    backing: Rc<Backing>,
    guard: Rc<BedGuard>,
    _turn: Permit,
    _write_back: Permit,
}

impl Freeze {
    pub async fn begin(volume: &Volume, turn: Permit) -> Result<Rc<Self>, CacheError> {
        let _draining = volume.control().drain_all().await?;
        let (_requests, write_back) = volume.quiesce().await;
        volume.tidy(&*volume.up()?).await;
        // Writes have gone through the cache since the drain, and a snapshot sees only what is synced.
        volume.backing.make_durable().await?;
        volume.guard.set_frozen(true);
        // Or requests, other volumes' too, would wait for a dirty buffer to be written back.
        volume.backing.stop_write_back();
        let (backing, guard) = (volume.backing.clone(), volume.guard.clone());
        let freeze = Rc::new(Self { backing, guard, _turn: turn, _write_back: write_back });
        volume.freeze.replace(Rc::downgrade(&freeze));
        Ok(freeze)
    }

    /// The snapshot may be the very one that an administrator has frozen the volume for.
    async fn join_or_begin(volume: &Volume) -> Result<Rc<Self>, CacheError> {
        let mut joined = None;
        let frozen = volume.backing.wake.until(|| {
            joined = volume.freeze.borrow().upgrade();
            joined.is_some()
        });
        let turn = match select(pin!(frozen), pin!(volume.take_turn())).await {
            Either::Left(_) => None,
            Either::Right((turn, _)) => Some(turn),
        };
        match turn {
            Some(turn) => Self::begin(volume, turn).await,
            None => Ok(joined.expect("it was waited for")),
        }
    }

    /// Keeps the BED frozen while `work` runs. A volume that stops cuts it short.
    pub async fn during<T>(self: Rc<Self>, work: impl Future<Output = T>) -> Result<T, CacheError> {
        let stopping = self.backing.wake.until(|| self.backing.health.is_stopping());
        match select(pin!(stopping), pin!(work)).await {
            Either::Left(_) => Err(CacheError::Stopping),
            Either::Right((done, _)) => Ok(done),
        }
    }
}

impl Drop for Freeze {
    fn drop(&mut self) {
        self.guard.set_frozen(false);
        let Ok(devices) = self.backing.up() else { return };
        if !self.backing.health.is_stopping() && !self.backing.is_bed_away() {
            for link in devices.links().filter(|link| link.fed.check().is_ok()) {
                link.set_status(LinkStatus::Online);
            }
        }
    }
}

/// Freezes the volume for each snapshot that its BED announces, until that is closed.
pub(super) async fn answer_snapshots(volume: Rc<Volume>, bed: Rc<dyn Device>) {
    while let Ok(notice) = bed.next_snapshot().await {
        let allow = async { Freeze::join_or_begin(&volume).await?.during(notice.allow()).await };
        match allow.await {
            Ok(()) => {
                tracing::info!("volume {} was frozen for a snapshot of its BED", volume.name())
            }
            Err(error) => {
                tracing::warn!("volume {} refuses a snapshot of its BED: {error}", volume.name())
            }
        }
    }
}
