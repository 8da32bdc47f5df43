//! Formatting a blank device that has taken the place of a FED which held nothing dirty.

use std::rc::Rc;

use vdm_protocol::name::VolumeName;

use super::{Engine, LinkOptions};
use crate::catalog::FedRecord;
use crate::error::CacheError;
use crate::fed::{Half, is_blank};

impl Engine {
    /// If every volume has gone on without the FED at `device`, and that is now blank, links them
    /// all to it again. With `size_bytes`, a missing file is made. Returns whether it did.
    pub async fn renew(&self, device: &str, size_bytes: Option<u64>) -> Result<bool, CacheError> {
        let catalog = self.catalog();
        let Some(fed) = catalog.fed_on(device) else { return Ok(false) };
        let mut users: Vec<&VolumeName> = Vec::new();
        for record in &catalog.volumes {
            let Some(link) = record.link_to(fed.id) else { continue };
            if !link.dropped_out || self.volume(&record.name)?.up().is_err() {
                return Ok(false);
            }
            users.push(&record.name);
        }
        if !self.is_replaced_by_blank(fed, size_bytes).await {
            return Ok(false);
        }
        tracing::warn!("{device} is blank and held nothing dirty; formatting it again");
        for name in &users {
            self.unlink(name, fed.name(), false).await?;
        }
        let options = LinkOptions {
            fed: fed.name().to_owned(),
            size_bytes,
            block_bytes: Some(fed.block_bytes),
            mirror: fed.halves.get(1).map(|half| half.device.clone()),
            force: false,
        };
        for name in users {
            self.link(name, options.clone()).await?;
        }
        if fed.runtype != Default::default() {
            self.set_fed_runtype(device, fed.runtype).await?;
        }
        Ok(true)
    }

    async fn is_replaced_by_blank(&self, fed: &FedRecord, size_bytes: Option<u64>) -> bool {
        let _opening = self.lock_fed(fed.id).await;
        if self.open_feds.get(fed.id).is_some() {
            return false;
        }
        for copy in &fed.halves {
            let opened = Half::open(&self.context, &copy.device, size_bytes, Rc::default()).await;
            let Ok(half) = opened else { return false };
            let blank = is_blank(&*half.device).await;
            half.close().await;
            if blank != Ok(true) {
                return false;
            }
        }
        true
    }
}
