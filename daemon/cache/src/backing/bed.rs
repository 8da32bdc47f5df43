//! An open BED, and what is known about which writes to it are durable.
//!
//! A BED that has failed is not read or written again. Another takes its place once the device has
//! been opened afresh.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use vdm_io::sync::Semaphore;
use vdm_io::{ByteOffset, ByteRange, Device, DeviceError, IoBuf};

/// What it would mean if the BED forgot a change.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stake {
    /// The cache still has it.
    Nothing,
    Hint,
    OnlyCopy,
}

pub struct Bed {
    pub device: Rc<dyn Device>,
    /// Writes, zeroes and trims that have completed.
    changes: Cell<u64>,
    /// How many of them a flush must cover: up to the last one that has no copy in the cache.
    owed: Cell<u64>,
    /// The same without trims, which are hints, and no loss if the BED forgets them.
    at_risk: Cell<u64>,
    synced: Cell<u64>,
    /// Unknown until it has been asked to.
    zeroes_quickly: Cell<Option<bool>>,
    /// One unit for each change in flight.
    changing: Semaphore,
    /// One sync at a time, or a success could hide the failure of another beside it.
    syncing: Semaphore,
    /// A device may forget the data that it failed to sync, and then sync with success.
    sync_failure: RefCell<Option<DeviceError>>,
    failure: RefCell<Option<DeviceError>>,
    /// The volume has acted on the failure.
    is_reported: Cell<bool>,
    is_closed: Cell<bool>,
}

impl Bed {
    pub fn new(device: Rc<dyn Device>) -> Rc<Self> {
        Rc::new(Self {
            device,
            changes: Cell::new(0),
            owed: Cell::new(0),
            at_risk: Cell::new(0),
            synced: Cell::new(0),
            zeroes_quickly: Cell::new(None),
            changing: Semaphore::new(u32::MAX.into()),
            syncing: Semaphore::new(1),
            sync_failure: RefCell::default(),
            failure: RefCell::default(),
            is_reported: Cell::new(false),
            is_closed: Cell::new(false),
        })
    }

    /// The first error that put the device in doubt.
    #[inline]
    pub fn failure(&self) -> Option<DeviceError> {
        self.failure.borrow().clone()
    }

    pub fn check(&self) -> Result<(), DeviceError> {
        self.failure().map_or(Ok(()), Err)
    }

    pub fn fail(&self, error: &DeviceError) {
        self.failure.borrow_mut().get_or_insert_with(|| error.clone());
    }

    /// True only the first time.
    pub(super) fn take_news(&self) -> bool {
        !self.is_reported.replace(true)
    }

    pub async fn read(&self, range: ByteRange, buf: IoBuf) -> Result<IoBuf, DeviceError> {
        self.check()?;
        let result = self.device.read(range.offset(), buf).await;
        if let Err(error) = &result {
            Box::pin(self.probe(error)).await;
        }
        result
    }

    /// After a read has failed, tells one bad sector from a device that is gone.
    pub async fn probe(&self, error: &DeviceError) {
        let info = self.device.info();
        let sector_bytes = u64::from(info.sector_bytes).min(info.size_bytes);
        for offset in [0, info.size_bytes - sector_bytes] {
            let buf = IoBuf::recycled(sector_bytes as usize);
            if self.check().is_err() || self.device.read(ByteOffset(offset), buf).await.is_ok() {
                return;
            }
        }
        self.fail(error);
    }

    /// Does a write, zero or trim.
    pub async fn change(
        &self,
        stake: Stake,
        change: impl AsyncFnOnce(&dyn Device) -> Result<(), DeviceError>,
    ) -> Result<(), DeviceError> {
        self.check()?;
        let _changing = self.changing.acquire(1).await;
        let result = change(&*self.device).await;
        // Even one that failed may have changed some sectors.
        self.changes.update(|changes| changes + 1);
        match &result {
            Ok(()) if stake != Stake::Nothing => {
                self.owed.set(self.changes.get());
                if stake == Stake::OnlyCopy {
                    self.at_risk.set(self.changes.get());
                }
            }
            Ok(()) | Err(DeviceError::Unsupported) => (),
            Err(error) => self.fail(error),
        }
        result
    }

    /// Sets the holder's mark. Most devices have none, and a write need not wait for one of those.
    pub async fn mark(&self, holder: String) -> Result<(), DeviceError> {
        let marked = async {
            self.check()?;
            self.device.set_holder(Some(holder)).await
        };
        let Err(error) = marked.await else { return Ok(()) };
        self.fail(&error);
        if self.device.can_be_marked() { Err(error) } else { Ok(()) }
    }

    /// Once the BED has failed, no more begin.
    pub async fn until_no_changes(&self) {
        drop(self.changing.acquire(u64::MAX).await);
    }

    pub fn may_have_lost_writes(&self) -> bool {
        self.sync_failure.borrow().is_some() && self.owes_a_sync()
    }

    /// Whether a write that the cache has no copy of is not yet durable.
    pub fn owes_a_sync(&self) -> bool {
        self.at_risk.get() > self.synced.get()
    }

    pub fn zeroes_quickly(&self) -> Option<bool> {
        self.zeroes_quickly.get()
    }

    /// One success outweighs refusals, which may be of a range that is not aligned.
    pub fn note_quick_zero(&self, succeeded: bool) {
        self.zeroes_quickly.update(|known| Some(succeeded || known == Some(true)));
    }

    /// No sync will make durable what is not so yet.
    pub fn note_sync_failure(&self, error: DeviceError) {
        self.fail(&error);
        self.sync_failure.borrow_mut().get_or_insert(error);
    }

    /// Makes every completed change durable.
    pub async fn sync(&self) -> Result<(), DeviceError> {
        self.sync_through(self.changes.get()).await
    }

    /// Does nothing unless a write went around the cache since the last sync.
    pub async fn sync_owed(&self) -> Result<(), DeviceError> {
        self.sync_through(self.owed.get()).await
    }

    async fn sync_through(&self, needed: u64) -> Result<(), DeviceError> {
        if self.synced.get() >= needed {
            return Ok(());
        }
        let _syncing = self.syncing.acquire(1).await;
        if self.synced.get() >= needed {
            return Ok(());
        }
        self.sync_failure.borrow().clone().map_or(Ok(()), Err)?;
        let covered = self.changes.get();
        let result = self.device.sync().await;
        match &result {
            Ok(()) => self.synced.set(covered),
            // It has stalled, and may yet succeed.
            Err(stalled @ DeviceError::Busy(_)) => self.fail(stalled),
            Err(error) => self.note_sync_failure(error.clone()),
        }
        result
    }

    pub fn is_closed(&self) -> bool {
        self.is_closed.get()
    }

    pub async fn close(&self) {
        if !self.is_closed.replace(true)
            && let Err(error) = self.device.close().await
        {
            tracing::warn!("cannot close a BED: {error}");
        }
    }
}
