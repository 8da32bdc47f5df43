//! An open BED, and what is known about which writes to it are durable.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use vdm_io::sync::Semaphore;
use vdm_io::{ByteRange, Device, DeviceError, IoBuf};

pub struct Bed {
    pub device: Rc<dyn Device>,
    /// Writes, zeroes and trims that have completed.
    changes: Cell<u64>,
    /// How many of them a flush must cover: up to the last one that has no copy in the cache.
    owed: Cell<u64>,
    synced: Cell<u64>,
    /// One sync at a time, or a success could hide the failure of another beside it.
    syncing: Semaphore,
    /// A device may forget the data that it failed to sync, and then sync with success.
    sync_failure: RefCell<Option<DeviceError>>,
    write_failure: RefCell<Option<DeviceError>>,
}

impl Bed {
    pub fn new(device: Rc<dyn Device>) -> Rc<Self> {
        Rc::new(Self {
            device,
            changes: Cell::new(0),
            owed: Cell::new(0),
            synced: Cell::new(0),
            syncing: Semaphore::new(1),
            sync_failure: RefCell::default(),
            write_failure: RefCell::default(),
        })
    }

    pub async fn read(&self, range: ByteRange, buf: IoBuf) -> Result<IoBuf, DeviceError> {
        self.device.read(range.offset(), buf).await
    }

    /// Notes the outcome of a write, zero or trim. `only_copy` says that the cache does not hold it dirty.
    pub fn note_change(&self, result: &Result<(), DeviceError>, only_copy: bool) {
        // Even one that failed may have changed some sectors.
        self.changes.set(self.changes.get() + 1);
        match result {
            Ok(()) if only_copy => self.owed.set(self.changes.get()),
            Ok(()) | Err(DeviceError::Unsupported) => (),
            Err(error) => _ = self.write_failure.borrow_mut().get_or_insert(error.clone()),
        }
    }

    pub fn failure(&self) -> Option<DeviceError> {
        self.sync_failure.borrow().clone().or_else(|| self.write_failure.borrow().clone())
    }

    pub fn may_have_lost_writes(&self) -> bool {
        self.sync_failure.borrow().is_some() && self.owed.get() > self.synced.get()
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
        if let Err(error) = self.device.sync().await {
            self.sync_failure.replace(Some(error.clone()));
            return Err(error);
        }
        self.synced.set(covered);
        Ok(())
    }
}
