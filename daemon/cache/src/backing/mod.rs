//! What backs a volume: its open devices, and what happens when one of them fails.

mod bed;
mod devices;
mod doubts;
mod generations;
mod outage;

use std::cell::{Cell, Ref, RefCell};
use std::rc::Rc;
use std::time::Duration;

pub use bed::{Bed, Stake};
pub use devices::{Devices, Home, Layout};
pub use doubts::Doubts;
pub use generations::{Generations, Occasion};
pub use outage::{Outage, back_off};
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

/// How often a request is tried on a BED that fails it each time that it is opened.
const BED_TRIES_MAX: u32 = 5;
/// Far more than a volume has FEDs to lose. A request that went on would never give up the thread.
const FED_TRIES_MAX: u32 = 1000;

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
    pub outage: Outage,
    /// The BED has failed or come back, or the volume's state has changed.
    pub bed_changed: Event,
    pub generations: Generations,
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
            outage: Outage::default(),
            bed_changed: Event::default(),
            generations: Generations::default(),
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

    /// Runs `attempt` on the current devices, and again if a FED fails under it and drops out,
    /// or the BED fails and comes back in time.
    pub async fn with_failover<T>(
        &self,
        changes_data: bool,
        mut attempt: impl AsyncFnMut(&Devices) -> Result<T, IoError>,
    ) -> Result<T, DeviceError> {
        let (mut bed_tries, mut fed_tries, mut patient_until) = (0, 0, None);
        loop {
            let devices = self.serving(changes_data)?;
            match attempt(&devices).await {
                Ok(done) => return Ok(done),
                Err(IoError::Device(error))
                    if devices
                        .bed
                        .failure()
                        .as_ref()
                        .is_some_and(|_| error != DeviceError::Unsupported) =>
                {
                    self.note_bed_failure(&devices.bed, "read");
                    bed_tries += 1;
                    let now = self.context.runtime.now();
                    let until =
                        *patient_until.get_or_insert(now + self.context.settings.borrow().bed_wait);
                    // A client such as QEMU has its own way to wait for space.
                    let is_full = changes_data && matches!(error, DeviceError::NoSpace(_));
                    if is_full
                        || bed_tries >= BED_TRIES_MAX
                        || !Box::pin(self.wait_for_bed(until - now)).await
                    {
                        return Err(error);
                    }
                }
                Err(IoError::Device(error)) => return Err(error),
                Err(IoError::Fed) if fed_tries == FED_TRIES_MAX => {
                    let name = self.name();
                    return Err(DeviceError::Io(format!(
                        "a FED of {name} keeps refusing requests; run `admvdisk recover {name}`"
                    )));
                }
                Err(IoError::Fed) => {
                    fed_tries += 1;
                    Box::pin(self.fail_over()).await;
                }
            }
        }
    }

    /// Tells write-list clients that any block may have changed.
    pub fn invalidate_copies(&self) {
        self.copies.invalidate_all();
    }

    /// Stops changes to the volume until `recover`.
    pub fn seal(&self, cause: Cause, reason: String) {
        self.copies.invalidate_all();
        if self.health.apply(health::Event::Sealed(cause, reason.clone())) {
            tracing::error!("volume {} is sealed: {reason}", self.name());
            self.stop_write_back();
            self.context.watchdog.trouble.notify();
        }
    }

    /// The BED has failed to do something. It is opened again in the background, unless writes
    /// that were answered may be lost with it.
    pub fn bed_failed(&self, action: &str, error: &DeviceError) {
        if let Some(devices) = self.devices() {
            devices.bed.fail(error);
            self.note_bed_failure(&devices.bed, action);
        }
    }

    /// Acts on the failure of a BED, if it has failed and is still the volume's.
    pub fn note_bed_failure(&self, bed: &Rc<Bed>, action: &str) {
        let is_current = self.devices().is_some_and(|devices| Rc::ptr_eq(&devices.bed, bed));
        let Some(error) = bed.failure().filter(|_| is_current) else { return };
        let name = self.name();
        if bed.may_have_lost_writes() {
            let reason = format!(
                "cannot {action} the BED: {error}. Writes since the last flush may be lost, and all dirty data is kept; mend the BED and run `admvdisk recover {name}`"
            );
            return self.seal(Cause::BedFailed, reason);
        }
        if !bed.take_news() {
            return;
        }
        let reason = format!("cannot {action} the BED: {error}");
        if self.outage.note_failure(self.context.runtime.now(), reason.clone(), error) {
            tracing::error!(
                "volume {name}: {reason}; the cache serves what it can while that is tried again"
            );
        }
        self.stop_write_back();
    }

    /// Whether the BED has failed, and has yet to be opened again.
    pub fn is_bed_away(&self) -> bool {
        self.devices.borrow().as_ref().is_some_and(|devices| devices.bed.failure().is_some())
    }

    /// Ends the outage if the BED is back and nothing that it refused is left to write.
    pub fn review_outage(&self) {
        let Some(devices) = self.devices().filter(|devices| devices.bed.failure().is_none()) else {
            return;
        };
        let unwritten = self.outage.record().and_then(|record| record.unwritten);
        if !unwritten.is_some_and(|range| {
            devices.has_discards(range)
                || devices.holds(ByteRange::at(range.offset(), range.bytes().min(4 << 20)), true)
        }) && let Some(since) = self.outage.end()
        {
            let seconds = (self.context.runtime.now() - since).as_secs();
            tracing::warn!("volume {}: the BED works again, after {seconds} s", self.name());
        }
    }

    /// Returns whether the BED came back within `limit`.
    async fn wait_for_bed(&self, limit: Duration) -> bool {
        let is_hopeless = || {
            !self.health.is_up() || self.health.is_stopping() || self.context.watchdog.is_stopping()
        };
        let outcome = self.bed_changed.until(|| !self.is_bed_away() || is_hopeless());
        self.context.runtime.timeout(limit, outcome).await;
        !self.is_bed_away()
    }

    /// Releases requests that are stalled on our dirty buffers, which would wait for ever.
    pub fn stop_write_back(&self) {
        for link in self.devices().iter().flat_map(|devices| devices.links()) {
            link.set_status(LinkStatus::Sealed);
        }
        self.bed_changed.notify();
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
            if link.holdings().has_unwritten() {
                let reason = format!(
                    "the FED {fed} failed: {error}. It holds dirty data; bring it back, and {name} resumes by itself or with `admvdisk recover {name}`"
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
                "the FED {fed} failed with nothing dirty and dropped out: {error}. It is taken back once it works, unless you unlink it"
            );
            tracing::error!("volume {name}: {notice}");
            self.health.apply(health::Event::Noticed(notice));
            self.context.watchdog.trouble.notify();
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
        let synced = devices.bed.sync().await.and_then(|()| devices.bed.check());
        if synced.is_err() {
            self.note_bed_failure(&devices.bed, "sync");
        } else if devices.commit().await.is_err() {
            self.fail_over().await;
        }
        self.up()?;
        synced.map_err(|source| self.bed_error(source))
    }

    pub fn bed_error(&self, source: DeviceError) -> CacheError {
        let device = self.record().map(|record| record.bed.clone()).unwrap_or_default();
        CacheError::Device { device, source }
    }

    /// Moves the counts that a FED keeps for the volume into its statistics.
    pub fn collect_counters(&self, link: &Link) {
        let theirs = link.take_counters();
        self.statistics.count(|ours| {
            ours.allocate_purge_count += theirs.evictions;
            ours.read_ahead_unused_count += theirs.unused_drops;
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
