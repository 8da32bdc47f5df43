//! What an engine gets from the daemon: its devices, and its part of the state file.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, SystemTime};

use vdm_cache::{Catalog, Engine, Host, Role, StepNote, WriteNote};
use vdm_io::sync::Semaphore;
use vdm_io::{Device, DeviceError, DeviceSpec, IoFuture, Memory, OpenOptions, Reactor, unblock};

use crate::state::{Note, Store, ThreadIndex};

/// What the hosts of all threads have in common.
#[derive(Clone)]
pub struct Shared {
    store: Arc<Store>,
    /// The contents of `mem:` BEDs, which must outlast being closed and opened again.
    memory_beds: Arc<Mutex<BTreeMap<String, Memory>>>,
}

impl Shared {
    pub fn new(store: Arc<Store>) -> Self {
        Self { store, memory_beds: Arc::default() }
    }

    fn memory_beds(&self) -> MutexGuard<'_, BTreeMap<String, Memory>> {
        self.memory_beds.lock().expect("a panic ends the process")
    }

    fn save(&self, thread: ThreadIndex, catalog: Catalog) -> Result<(), DeviceError> {
        let old = self.store.save(thread, catalog.clone());
        let old = old.map_err(|error| DeviceError::Io(error.to_string()))?;
        for gone in old.devices().filter(|&old| catalog.devices().all(|kept| kept != old)) {
            // Freed after the lock is released, since it may be large.
            let _contents = self.memory_beds().remove(gone);
        }
        Ok(())
    }
}

pub struct ThreadHost {
    reactor: Rc<Reactor>,
    thread: ThreadIndex,
    shared: Shared,
    /// Held while this thread's part of the store changes.
    saving: Semaphore,
    /// The devices that another process had when we last tried them, with what was said.
    held_elsewhere: RefCell<BTreeMap<String, String>>,
}

impl ThreadHost {
    pub fn new(reactor: Rc<Reactor>, thread: ThreadIndex, shared: Shared) -> Self {
        let saving = Semaphore::new(1);
        Self { reactor, thread, shared, saving, held_elsewhere: RefCell::default() }
    }

    pub fn why_held(&self, device: &str) -> Option<String> {
        self.held_elsewhere.borrow().get(device).cloned()
    }

    /// Tells the store what the engine has after a group has come or gone, which saves nothing.
    pub async fn note_catalog(&self, engine: &Engine) {
        // During a save the engine's catalog is still the old one, and would undo the new.
        let _saving = self.saving.acquire(1).await;
        self.shared.store.place(self.thread, engine.catalog());
    }

    pub async fn note_departure(&self, engine: &Engine, group: Catalog) {
        self.shared.store.set_in_transit(group);
        self.note_catalog(engine).await;
    }

    async fn open_device(&self, device: &str, role: Role) -> Result<Rc<dyn Device>, DeviceError> {
        match (device.parse()?, role) {
            (DeviceSpec::Memory { size_bytes, .. }, Role::Bed { read_only }) => {
                let mut beds = self.shared.memory_beds();
                Ok(beds
                    .entry(device.into())
                    .or_insert_with(|| Memory::new(size_bytes))
                    .open(read_only))
            }
            (DeviceSpec::Dasd(text), Role::Bed { read_only }) => {
                Ok(vdm_dasd::open(self.reactor.clone(), &text, read_only).await?)
            }
            (spec, Role::Bed { read_only }) => {
                vdm_io::open(&self.reactor, &spec, OpenOptions { read_only, create_bytes: None })
                    .await
            }
            (spec, Role::Fed { create_bytes }) => {
                vdm_io::open_fed(&self.reactor, &spec, create_bytes).await
            }
        }
    }
}

impl Host for ThreadHost {
    fn open<'a>(&'a self, device: &'a str, role: Role) -> IoFuture<'a, Rc<dyn Device>> {
        Box::pin(async move {
            let opened = self.open_device(device, role).await;
            for warning in opened.iter().flat_map(|device| device.warnings()) {
                tracing::warn!("{warning}");
            }
            let mut held = self.held_elsewhere.borrow_mut();
            match &opened {
                Err(DeviceError::Busy(reason)) => held.insert(device.into(), reason.clone()),
                _ => held.remove(device),
            };
            opened
        })
    }

    fn wall_clock(&self) -> Duration {
        SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
    }

    fn note_step(&self, note: StepNote) {
        self.shared.store.note(Note::Step(note));
    }

    fn note_write(&self, note: WriteNote) {
        self.shared.store.note(Note::Write(note));
    }

    fn save(&self, catalog: Catalog) -> IoFuture<'_, ()> {
        Box::pin(async move {
            let _saving = self.saving.acquire(1).await;
            let (shared, thread) = (self.shared.clone(), self.thread);
            unblock(move || shared.save(thread, catalog)).await
        })
    }
}
