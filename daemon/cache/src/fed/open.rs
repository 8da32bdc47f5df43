//! Formatting a FED, opening one, and bringing back one that failed.

use std::rc::Rc;

use vdm_io::{ByteRange, DeviceError};

use super::blank::write_header;
use super::migrate::vacate_ring;
use super::reconcile::{open_copy, recover_halves};
use super::snapshot::CommitState;
use super::{Fed, Half, Header, Loaded, OpenFeds, Table, Take};
use crate::catalog::{FedRecord, VolumeRecord};
use crate::context::Context;
use crate::copy_state::CopyState;
use crate::error::CacheError;
use crate::format::{
    CommitRecord, FORMAT_VERSION, FormatError, Geometry, Superblock, data_checksum,
};

use crate::meter::Meter;
use crate::units::BufferId;

/// A half that was being filled looks damaged under the other's name, so while that other is away,
/// it is the one to ask for.
async fn blame_absent_half(
    context: &Context,
    record: &FedRecord,
    damage: CacheError,
) -> CacheError {
    for copy in record.halves.iter().filter(|_| record.halves.len() > 1) {
        match Half::open(context, &copy.device, None, Rc::default()).await {
            Ok(half) => half.close().await,
            Err(absent) => {
                tracing::warn!("{damage}; it may be a mirror half that was being filled");
                return absent;
            }
        }
    }
    damage
}

/// The half that is not `in_use`, if it cannot be read and the catalog may be too old to judge it.
async fn unseen_half(context: &Context, record: &FedRecord, in_use: &[Rc<Half>]) -> Option<String> {
    let is_restored =
        |volume: &VolumeRecord| volume.restored && volume.link_to(record.id).is_some();
    if !context.registry.get().volumes.iter().any(is_restored) {
        return None;
    }
    let other =
        record.halves.iter().find(|copy| in_use.iter().all(|half| half.name != copy.device))?;
    let Some((half, _)) = open_copy(context, record.id, &other.device, &Rc::default()).await else {
        return Some(other.device.clone());
    };
    half.close().await;
    None
}

impl Fed {
    /// Makes an empty FED. The table needs no initialising: the new id disowns every old page.
    pub async fn format(
        context: &Rc<Context>,
        open_feds: &OpenFeds,
        half: Rc<Half>,
        superblock: Superblock,
    ) -> Result<Rc<Self>, CacheError> {
        let make = async {
            let table = Table::new(superblock.geometry).map_err(CacheError::format(&half.name))?;
            write_header(&half, &superblock)
                .await
                .map_err(CacheError::device(&half.name))
                .map(|()| table)
        };
        let table = match make.await {
            Ok(table) => table,
            Err(error) => {
                half.close().await;
                return Err(error);
            }
        };
        let on_device = CommitState::new(superblock.geometry, CommitRecord::first(&superblock));
        Ok(Self::new(context, open_feds, superblock, vec![half], table, on_device))
    }

    /// Closes the FED and leaves its device empty, however much it held.
    pub async fn erase(&self) -> Result<(), DeviceError> {
        self.fail(DeviceError::ShuttingDown);
        let superblock = Superblock { id: self.context.new_uid(), geometry: self.geometry };
        let mut result = Ok(());
        {
            let _resynchronising = self.halves.resynchronising.acquire(1).await;
            let _committing = self.commits.lock.acquire(1).await;
            for half in self.halves().iter().filter(|half| half.state.get() != CopyState::Failed) {
                let _confirming = half.confirming.acquire(1).await;
                result = result.and(write_header(half, &superblock).await);
            }
        }
        self.close().await;
        result
    }

    /// Opens and recovers a linked FED. Mirror halves that are not whole are left to `refill`.
    pub async fn open(
        context: &Rc<Context>,
        open_feds: &OpenFeds,
        record: &FedRecord,
        meter: &Rc<Meter>,
    ) -> Result<Rc<Self>, CacheError> {
        let (mut halves, mut failure) = (Vec::new(), None);
        for copy in record.halves.iter().filter(|copy| copy.whole) {
            match Half::open(context, &copy.device, None, meter.clone()).await {
                Ok(half) => halves.push(half),
                Err(error) => failure = Some(error),
            }
        }
        if halves.is_empty() {
            return Err(failure.unwrap_or_else(|| CacheError::NotAFed(record.name().to_owned())));
        }
        if record.volatile {
            let geometry = Geometry::new(record.size_bytes, record.block_bytes);
            let geometry = geometry.map_err(CacheError::format(record.name()))?;
            return Self::format(
                context,
                open_feds,
                halves.remove(0),
                Superblock { id: record.id, geometry },
            )
            .await;
        }
        let recovered = recover_halves(context, record, &mut halves, meter).await;
        for half in &halves {
            if recovered.is_err() || !half.is_whole() {
                half.close().await;
            }
        }
        halves.retain(|half| half.is_whole());
        let (header, loaded) = match recovered {
            Err(damage @ CacheError::Format { source: FormatError::Damaged(_), .. }) => {
                return Err(blame_absent_half(context, record, damage).await);
            }
            recovered => recovered?,
        };
        let unseen = unseen_half(context, record, &halves).await;
        let fed = Self::resume(context, open_feds, &header, halves, loaded).await?;
        fed.halves.unseen.replace(unseen);
        Ok(fed)
    }

    /// Goes on from a loaded state, and first makes that the only one the device can give.
    pub async fn resume(
        context: &Rc<Context>,
        open_feds: &OpenFeds,
        header: &Header,
        halves: Vec<Rc<Half>>,
        loaded: Loaded,
    ) -> Result<Rc<Self>, CacheError> {
        let name = halves[0].name.clone();
        let findings = loaded.findings(header);
        for finding in &findings {
            tracing::warn!("{name}: {finding}");
        }
        if header.version < FORMAT_VERSION {
            tracing::info!("{name}: migrating from format {} to {FORMAT_VERSION}", header.version);
        }
        let is_settled = findings.is_empty() && header.confirmed == Some(loaded.on_device.durable);
        let fed = Self::new(
            context,
            open_feds,
            header.superblock,
            halves,
            loaded.table,
            loaded.on_device,
        );
        let settle = async {
            let _committing = fed.commits.lock.acquire(1).await;
            fed.on_halves(async |half| half.renew_superblocks(&header.superblock).await).await?;
            if !fed.table.borrow().slots.is_ring_free() {
                vacate_ring(&fed).await?;
            }
            if !is_settled || fed.has_uncommitted() {
                // A half that is away stays whole in the catalog until a volume starts without it.
                let version = fed.table.borrow().version;
                fed.commit_once(false).await?;
                fed.commits.version.set(version);
            }
            Ok(())
        };
        if let Err(error) = settle.await {
            fed.close().await;
            return Err(CacheError::device(&name)(error));
        }
        Ok(fed)
    }

    /// Reopens a FED that failed, and goes on with the table in RAM if the device kept everything
    /// that it names. Returns false if it did not: the FED must then be closed and opened afresh.
    pub async fn revive(self: &Rc<Self>, meter: &Rc<Meter>) -> Result<bool, CacheError> {
        let _resynchronising = self.halves.resynchronising.acquire(1).await;
        self.close_halves().await;
        let half =
            Half::open(&self.context, &self.halves.first_whole().name, None, meter.clone()).await?;
        if self.halves.replace([half.clone()].into()).len() > 1 {
            self.halves.parted.set(true);
        }
        let durable = self.commits.state.borrow().durable;
        let header = Header::of_fed(&half, self.id).await?;
        let is_earlier = header.newest() < durable.epoch;
        if is_earlier && self.links().iter().any(|link| link.holdings().has_unwritten()) {
            return Err(CacheError::Outdated(format!(
                "{} came back as an earlier copy, which lacks flushed writes",
                half.name
            )));
        }
        let on_device = header.scan(&half, durable, Take::All, false).await?;
        // An offline rescue would have made commits of its own.
        let last_epoch = self.commits.state.borrow().last_epoch;
        if on_device.is_none_or(|loaded| loaded.on_device.last_epoch > last_epoch) {
            return Ok(false);
        }
        for buffer in (0..self.geometry.buffers).map(BufferId) {
            let Some(entry) = self.table.borrow().try_entry(buffer) else { continue };
            if self.table.borrow().slots.is_durable(entry.slot) {
                continue;
            }
            let offset = self.geometry.slot_offset(entry.slot);
            let data = half.read(ByteRange::at(offset, self.geometry.bytes(1))).await;
            let data = data.map_err(CacheError::device(&half.name))?.share();
            if data_checksum(&data) == entry.checksum {
                // After a failed sync a cache may show data that it will never write out.
                half.write(offset, &data).await.map_err(CacheError::device(&half.name))?;
            } else if entry.dirty {
                return Ok(false);
            } else if self.table.borrow().current(&entry).is_some() {
                self.table.borrow_mut().purge(buffer);
            }
        }
        let _committing = self.commits.lock.acquire(1).await;
        self.failure.take();
        self.commit_now().await.map_err(CacheError::device(&half.name))?;
        Ok(true)
    }
}
