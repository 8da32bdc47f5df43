//! Formatting a FED, opening one, and bringing back one that failed.

use std::rc::Rc;

use vdm_io::{ByteOffset, ByteRange, Device, DeviceError, IoBuf, SharedBuf};

use super::commit::Journal;
use super::{Fed, Half, Header, Health, Loaded, Table, Take};
use crate::CacheError;
use crate::catalog::FedRecord;
use crate::format::{
    CommitRecord, FormatError, Geometry, PAGE_BYTES, Place, Superblock, data_checksum,
};
use crate::host::{Context, Role};
use crate::meter::Meter;
use crate::units::{BufferId, Uid};

/// What a device that is about to be formatted holds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Contents {
    Nothing,
    /// In words.
    Something(String),
}

/// Whether the ends of a device, where every partition table and file system leaves a mark, are zero.
pub async fn is_blank(device: &dyn Device) -> Result<bool, DeviceError> {
    const END_BYTES: u64 = 4 << 20;
    let size = device.info().size_bytes;
    let head = ByteRange { start: 0, end: size.min(END_BYTES) };
    let tail = ByteRange { start: size.saturating_sub(END_BYTES).max(head.end), end: size };
    for chunk in head.split(1 << 20).chain(tail.split(1 << 20)) {
        let data = device.read(chunk.offset(), IoBuf::recycled(chunk.bytes() as usize)).await?;
        if data.chunks(512).any(|sector| sector != [0; 512]) {
            return Ok(false);
        }
    }
    Ok(true)
}

pub async fn survey(half: &Half) -> Result<Contents, CacheError> {
    let loaded = match Header::read(half).await {
        // Whatever took the first page may have been put there on purpose.
        Ok(header) if header.bad_superblock == Some(Place::Superblock0) && header.has_history() => {
            return Ok(Contents::Something("other data, over what was once a FED".into()));
        }
        Ok(header) => header.load(half, false).await,
        Err(error) => Err(error),
    };
    let holds = match loaded {
        Ok(Loaded { table, .. }) => {
            let tenants = table
                .tenants()
                .map(|(_, tenant)| tenant)
                .filter(|tenant| tenant.census.resident > 0);
            let described: Vec<_> = tenants
                .map(|tenant| match (&tenant.lease.name, &tenant.lease.bed, tenant.dirty_bytes) {
                    (name, bed, 0) => format!("a clean cache of volume {name} on {bed}"),
                    (name, bed, bytes) => format!(
                        "{bytes} bytes of volume {name} that were never written to {bed} \
                         (`admvdisk fed rescue` writes them)"
                    ),
                })
                .collect();
            described.join(" and ")
        }
        Err(CacheError::Format { source: FormatError::NotFormatted, .. }) => {
            let unused = async {
                Ok::<_, DeviceError>(is_blank(&*half.device).await? || is_unfinished(half).await?)
            };
            if unused.await.map_err(CacheError::device(&half.name))? { "" } else { "other data" }
                .to_owned()
        }
        Err(CacheError::Format { source, .. }) => format!("a FED that cannot be opened ({source})"),
        Err(error) => return Err(error),
    };
    Ok(if holds.is_empty() { Contents::Nothing } else { Contents::Something(holds) })
}

/// Whether a format was interrupted before it wrote a superblock.
async fn is_unfinished(half: &Half) -> Result<bool, DeviceError> {
    let pages = half.read(Place::ALL).await?;
    let page = |place: Place| &pages[place.range().within(Place::ALL)];
    Ok(CommitRecord::parse(page(Place::Record0)).is_some_and(|record| record.epoch.0 == 0)
        && [Place::Superblock0, Place::Record1]
            .iter()
            .all(|&place| page(place).iter().all(|&byte| byte == 0)))
}

/// Each step is synced before the next, so that a power cut leaves the old FED, none, or the new one.
pub(super) async fn write_header(half: &Half, superblock: &Superblock) -> Result<(), DeviceError> {
    let zeroes = IoBuf::zeroed(PAGE_BYTES as usize).share();
    let record = CommitRecord::first(superblock).encode();
    let at = |place: Place, page: &SharedBuf| -> (ByteOffset, SharedBuf) {
        (place.range().offset(), page.clone())
    };
    let steps = [
        Place::SUPERBLOCKS.map(|place| at(place, &zeroes)).to_vec(),
        vec![
            at(Place::Record0, &record),
            at(Place::Record1, &zeroes),
            at(Place::Confirmation, &zeroes),
        ],
        Place::SUPERBLOCKS.map(|place| at(place, &superblock.encode())).to_vec(),
    ];
    for writes in steps {
        half.write_all(&writes).await?;
        half.device.sync().await?;
    }
    Ok(())
}

impl Half {
    pub async fn open(
        context: &Context,
        device: &str,
        create_bytes: Option<u64>,
        meter: Rc<Meter>,
    ) -> Result<Rc<Self>, CacheError> {
        let opened = context.host.open(device, Role::Fed { create_bytes }).await;
        let opened = opened.map_err(CacheError::device(device))?;
        Ok(Self::new(device, opened, context.runtime.clone(), meter))
    }

    /// Reads the header of the FED that this device should be.
    pub(super) async fn header_of(&self, id: Uid) -> Result<Header, CacheError> {
        // A process that was killed may have left writes unsynced. Were we to build on them, a
        // later power cut would take them from under us.
        self.device.sync().await.map_err(CacheError::device(&self.name))?;
        let header = Header::read(self).await?;
        if header.superblock.id != id {
            let why =
                "is not the FED that was linked: it has been formatted again or swapped".into();
            return Err(CacheError::UnfitFed { device: self.name.clone(), why });
        }
        Ok(header)
    }

    pub(super) async fn load(
        &self,
        id: Uid,
        want_recent: bool,
    ) -> Result<(Header, Loaded), CacheError> {
        let header = self.header_of(id).await?;
        let loaded = header.load(self, want_recent).await?;
        Ok((header, loaded))
    }
}

impl Fed {
    /// Makes an empty FED. The table needs no initialising: the new id disowns every old page.
    pub async fn format(
        context: &Rc<Context>,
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
        let journal = Journal::new(&superblock, CommitRecord::first(&superblock));
        Ok(Self::new(context, superblock, vec![half], table, journal))
    }

    /// Closes the FED and leaves its device empty, however much it held.
    pub async fn erase(&self) -> Result<(), DeviceError> {
        self.fail(DeviceError::ShuttingDown);
        let superblock = Superblock { id: self.context.new_uid(), geometry: self.geometry };
        let mut result = Ok(());
        {
            let _resynchronising = self.resynchronising.acquire(1).await;
            let _committing = self.committing.acquire(1).await;
            for half in self.halves().iter().filter(|half| half.health.get() != Health::Failed) {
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
            return Self::format(context, halves.remove(0), Superblock { id: record.id, geometry })
                .await;
        }
        let recovered = super::mirror::reconcile(record.id, &halves).await;
        for half in &halves {
            if recovered.is_err() || !half.is_whole() {
                half.close().await;
            }
        }
        halves.retain(|half| half.is_whole());
        let (header, loaded) = recovered?;
        Self::resume(context, &header, halves, loaded).await
    }

    /// Goes on from a loaded state, and first makes that the only one the device can give.
    pub async fn resume(
        context: &Rc<Context>,
        header: &Header,
        halves: Vec<Rc<Half>>,
        loaded: Loaded,
    ) -> Result<Rc<Self>, CacheError> {
        let name = halves[0].name.clone();
        loaded.findings(header).iter().for_each(|finding| tracing::warn!("{name}: {finding}"));
        let fed = Self::new(context, header.superblock, halves, loaded.table, loaded.journal);
        let repairs = Vec::from_iter(
            header.bad_superblock.map(|place| (place.range().offset(), header.superblock.encode())),
        );
        let settle = async {
            fed.on_halves(async |half| half.write_all(&repairs).await).await?;
            let _committing = fed.committing.acquire(1).await;
            fed.commit_now().await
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
        let _resynchronising = self.resynchronising.acquire(1).await;
        self.close_halves().await;
        let half =
            Half::open(&self.context, &self.first_whole_half().name, None, meter.clone()).await?;
        self.halves.replace([half.clone()].into());
        let durable = self.journal.borrow().durable;
        let header = half.header_of(self.id).await?;
        let on_device = header.scan(&half, durable, Take::All, false).await?;
        // An offline rescue would have made commits of its own.
        let last_epoch = self.journal.borrow().last_epoch;
        if on_device.is_none_or(|loaded| loaded.journal.last_epoch > last_epoch) {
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
        let _committing = self.committing.acquire(1).await;
        self.failure.take();
        self.commit_now().await.map_err(CacheError::device(&half.name))?;
        Ok(true)
    }
}
