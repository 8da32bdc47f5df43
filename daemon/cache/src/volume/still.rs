//! Holding the BED still, for work that goes behind the cache, such as a snapshot.

use std::rc::Rc;

use vdm_io::{Device, DeviceError};

use super::watch::Change;
use super::{Volume, Wiring};
use crate::CacheError;

/// What work on a still BED does to the data that it holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BedContents {
    Kept,
    Replaced,
}

impl Volume {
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
}
