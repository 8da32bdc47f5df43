//! What backs a volume: its open devices, and what happens when one of them fails.

mod bed;
mod devices;
mod doubts;

use std::cell::{Cell, Ref, RefCell};
use std::rc::Rc;

pub use bed::Bed;
pub use devices::{Devices, Home, Layout};
pub use doubts::Doubts;
use vdm_io::sync::{Event, Semaphore};
use vdm_io::{ByteRange, DeviceError, DeviceInfo};
use vdm_protocol::attributes::CacheState;
use vdm_protocol::name::VolumeName;

use crate::catalog::{Catalog, VolumeRecord};
use crate::context::Context;
use crate::copies::{Copies, block_range};
use crate::error::CacheError;
use crate::fed::{Link, LinkStatus};
use crate::health::{self, Cause, Health};
use crate::statistics::Statistics;
use crate::units::Uid;

/// Why part of a request was not done.
#[derive(Debug)]
pub enum IoError {
    /// A FED failed. Once [`Backing::fail_over`] has dealt with that, it may be tried again.
    Fed,
    Device(DeviceError),
}

impl From<DeviceError> for IoError {
    fn from(error: DeviceError) -> Self {
        Self::Device(error)
    }
}

pub struct Backing {
    context: Rc<Context>,
    id: Uid,
    name: RefCell<VolumeName>,
    info: Cell<DeviceInfo>,
    resized: Event,
    /// `None` while the volume is down.
    devices: RefCell<Option<Rc<Devices>>>,
    /// The largest block size of its FEDs, to which locks are widened.
    lock_bytes: Cell<u64>,
    failing_over: Semaphore,
    statistics: Rc<Statistics>,
    copies: Rc<Copies>,
    pub health: Health,
    pub doubts: Doubts,
    /// Wakes the volume's background tasks, and writers that wait for them.
    pub wake: Rc<Event>,
}

impl Backing {
    pub fn new(
        context: &Rc<Context>,
        record: &VolumeRecord,
        statistics: Rc<Statistics>,
        copies: Rc<Copies>,
    ) -> Self {
        let catalog = context.registry.get();
        let feds = record.links.iter().filter_map(|link| catalog.fed(link.fed));
        Self {
            context: context.clone(),
            id: record.id,
            name: RefCell::new(record.name.clone()),
            info: Cell::new(DeviceInfo {
                sector_bytes: record.sector_bytes,
                read_only: record.read_only,
                ..DeviceInfo::plain(record.size_bytes)
            }),
            resized: Event::default(),
            devices: RefCell::default(),
            lock_bytes: Cell::new(feds.map(|fed| fed.block_bytes).max().unwrap_or(512).into()),
            failing_over: Semaphore::new(1),
            statistics,
            copies,
            health: Health::default(),
            doubts: Doubts::default(),
            wake: Rc::default(),
        }
    }

    pub fn id(&self) -> Uid {
        self.id
    }

    pub fn name(&self) -> VolumeName {
        self.name.borrow().clone()
    }

    pub fn set_name(&self, name: VolumeName) {
        self.name.replace(name);
    }

    /// `None` once the volume has been removed.
    pub fn record(&self) -> Option<Ref<'_, VolumeRecord>> {
        Ref::filter_map(self.context.registry.get(), |catalog| catalog.volume(self.id)).ok()
    }

    #[inline]
    pub fn info(&self) -> DeviceInfo {
        self.info.get()
    }

    pub fn set_size(&self, size_bytes: u64) {
        self.info.set(DeviceInfo { size_bytes, ..self.info.get() });
        self.resized.notify();
    }

    pub async fn until_resized(&self, known_bytes: u64) {
        self.resized.until(|| self.info().size_bytes != known_bytes).await;
    }

    #[inline]
    pub fn whole(&self) -> ByteRange {
        ByteRange { start: 0, end: self.info.get().size_bytes }
    }

    #[inline]
    pub fn lock_bytes(&self) -> u64 {
        self.lock_bytes.get()
    }

    /// Makes locks cover whole blocks of a FED that is about to be linked.
    pub fn widen_locks(&self, block_bytes: u64) {
        self.lock_bytes.set(self.lock_bytes.get().max(block_bytes));
    }

    #[inline]
    pub fn devices(&self) -> Option<Rc<Devices>> {
        self.devices.borrow().clone()
    }

    pub fn replace_devices(&self, devices: Option<Devices>) -> Option<Rc<Devices>> {
        self.devices.replace(devices.map(Rc::new))
    }

    /// Does nothing while the volume is down.
    pub fn edit_devices(&self, edit: impl FnOnce(&mut Devices)) {
        if let Some(devices) = &mut *self.devices.borrow_mut() {
            edit(Rc::make_mut(devices));
        }
        self.wake.notify();
    }

    /// The devices of a volume that is neither down nor sealed.
    pub fn up(&self) -> Result<Rc<Devices>, CacheError> {
        match self.health.fault() {
            Some(fault) => Err(CacheError::NotUp {
                volume: self.name(),
                state: fault.cause.into(),
                reason: fault.reason.clone(),
            }),
            None => self.devices().ok_or(CacheError::Stopping),
        }
    }

    /// The devices for a client's request. With only its BED failed, a volume can still be read and
    /// flushed, as long as no answered write is in doubt.
    pub fn serving(&self, changes_data: bool) -> Result<Rc<Devices>, DeviceError> {
        let refusal = match self.up() {
            Ok(devices) => return Ok(devices),
            Err(CacheError::Stopping) => return Err(DeviceError::ShuttingDown),
            Err(refusal) => refusal,
        };
        if let (CacheState::SealedBedFailed, Some(devices)) =
            (self.health.reported(), self.devices())
        {
            match devices.bed.failure() {
                _ if !changes_data && !devices.bed.may_have_lost_writes() => return Ok(devices),
                Some(full @ DeviceError::NoSpace(_)) if changes_data => return Err(full),
                _ => (),
            }
        }
        Err(DeviceError::Io(refusal.to_string()))
    }

    /// Runs `attempt` on the current devices, and again if a FED fails under it and drops out.
    pub async fn with_failover<T>(
        &self,
        changes_data: bool,
        mut attempt: impl AsyncFnMut(&Devices) -> Result<T, IoError>,
    ) -> Result<T, DeviceError> {
        loop {
            let devices = self.serving(changes_data)?;
            match attempt(&devices).await {
                Ok(done) => return Ok(done),
                Err(IoError::Device(error)) => return Err(error),
                Err(IoError::Fed) => Box::pin(self.fail_over()).await,
            }
        }
    }

    /// Stops changes to the volume until `recover`.
    pub fn seal(&self, cause: Cause, reason: String) {
        self.copies.invalidate_all();
        if self.health.apply(health::Event::Sealed(cause, reason.clone())) {
            tracing::error!("volume {} is sealed: {reason}", self.name());
            self.stop_write_back();
        }
    }

    pub fn seal_bed(&self, action: &str, error: &DeviceError) {
        let name = self.name();
        let reason = format!(
            "cannot {action} the BED: {error}. All dirty data is kept; mend the BED and run `admvdisk recover {name}`"
        );
        self.seal(Cause::BedFailed, reason);
    }

    /// Releases requests that are stalled on our dirty buffers, which would wait for ever.
    pub fn stop_write_back(&self) {
        for link in self.devices().iter().flat_map(|devices| devices.links()) {
            link.set_status(LinkStatus::Sealed);
        }
        self.wake.notify();
    }

    /// Goes on without each failed FED that holds nothing dirty of ours, and seals for any other.
    pub async fn fail_over(&self) {
        let _alone = self.failing_over.acquire(1).await;
        let Some(devices) = self.devices() else { return };
        for home in &devices.layout.homes {
            let Some(link) = &home.link else { continue };
            let Err(error) = link.fed.check() else { continue };
            let (fed, name) = (link.fed.name(), self.name());
            if link.holdings().dirty_buffers > 0 {
                let reason = format!(
                    "the FED {fed} failed: {error}. It holds dirty data; bring it back and run `admvdisk recover {name}`"
                );
                self.seal(Cause::FedFailed, reason);
                continue;
            }
            link.set_status(LinkStatus::Offline);
            // What the FED holds will be stale after our next write, and it cannot be told so.
            if self.save(|catalog| catalog.set_dropped_out(home.record.id, true)).await.is_err() {
                return;
            }
            self.collect_counters(link);
            self.edit_devices(|devices| devices.drop_out(home.record.id));
            let notice = format!(
                "the FED {fed} failed with nothing dirty and dropped out: {error}. Mend it and run `admvdisk recover {name}`, or unlink it"
            );
            tracing::error!("volume {name}: {notice}");
            self.health.apply(health::Event::Noticed(notice));
        }
    }

    /// Changes the catalog. If that fails nobody knows which version a restart would find, so the
    /// volume takes no more writes until `recover` has saved it again.
    pub async fn save(&self, edit: impl FnOnce(&mut Catalog)) -> Result<(), CacheError> {
        let saved = self.context.registry.update(edit).await.map_err(CacheError::Save);
        if let Err(error) = &saved {
            self.seal(Cause::CacheFailed, error.to_string());
        }
        saved
    }

    /// Syncs the BED and commits the FEDs.
    pub async fn make_durable(&self) -> Result<(), CacheError> {
        let devices = self.up()?;
        if let Err(error) = devices.bed.sync().await {
            self.seal_bed("sync", &error);
        } else if devices.commit().await.is_err() {
            self.fail_over().await;
        }
        self.up().map(drop)
    }

    /// Moves the counts that a FED keeps for the volume into its statistics.
    pub fn collect_counters(&self, link: &Link) {
        let theirs = link.take_counters();
        self.statistics.count(|ours| {
            ours.allocate_purge_count += theirs.evictions;
            ours.flush_stall_count += theirs.flush_stalls;
            ours.damaged_buffer_count += theirs.damaged;
        });
    }

    /// Whether the cache has any of a write-list block's data, or any that is dirty.
    pub fn has_block(&self, block: u64, dirty_only: bool) -> bool {
        let (range, devices) = (block_range(block), self.devices.borrow());
        let entry =
            devices.as_ref().and_then(|devices| devices.home(range.start)?.entry_at(range.start));
        entry.is_some_and(|entry| entry.valid.overlaps(range) && (entry.dirty || !dirty_only))
    }

    /// Buffers that overlap `range` may have stopped being dirty.
    #[inline]
    pub fn note_cleaned(&self, range: ByteRange) {
        let blocks = range.align_out(self.lock_bytes.get());
        self.copies.review_classes(blocks, |block| self.has_block(block, true));
    }
}
