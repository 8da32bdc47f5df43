//! What an engine's volumes and FEDs have in common.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use vdm_io::sync::Event;
use vdm_io::{Device, DeviceError, Runtime};

use crate::host::{Host, Role, Settings, Tuning};
use crate::registry::Registry;
use crate::units::Uid;
use crate::watchdog::Watchdog;

pub struct Context {
    pub runtime: Rc<dyn Runtime>,
    pub host: Rc<dyn Host>,
    pub watchdog: Rc<Watchdog>,
    pub registry: Registry,
    pub settings: RefCell<Settings>,
    pub tuning: Tuning,
    /// Notified when a FED is due a review for swapping.
    pub activity: Event,
    /// Devices that are open for their next user. Some servers take only one connection, ever.
    kept_open: RefCell<BTreeMap<String, Rc<dyn Device>>>,
}

impl Context {
    pub fn new(runtime: Rc<dyn Runtime>, host: Rc<dyn Host>, settings: Settings) -> Rc<Self> {
        Rc::new(Self {
            watchdog: Watchdog::new(runtime.clone(), settings.device_timeout),
            runtime,
            registry: Registry::new(host.clone()),
            host,
            tuning: settings.tuning,
            settings: RefCell::new(settings),
            activity: Event::default(),
            kept_open: RefCell::default(),
        })
    }

    /// Opens a device, and gives it a deadline.
    pub async fn open(&self, name: &str, role: Role) -> Result<Rc<dyn Device>, DeviceError> {
        if let Some(device) = self.take_kept(name) {
            return Ok(device);
        }
        // A late write through the old handle could land on top of one through the new.
        self.watchdog.check(name)?;
        Ok(self.watchdog.watch(name, self.host.open(name, role).await?))
    }

    /// The next [`Context::open`] of `name` returns `device`.
    pub fn keep_open(&self, name: &str, device: Rc<dyn Device>) {
        self.kept_open.borrow_mut().insert(name.to_owned(), device);
    }

    pub fn take_kept(&self, name: &str) -> Option<Rc<dyn Device>> {
        self.kept_open.borrow_mut().remove(name)
    }

    /// Never zero, which marks a free place in a directory.
    pub fn new_uid(&self) -> Uid {
        Uid(self.runtime.random().max(1))
    }
}
