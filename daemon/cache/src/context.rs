//! What an engine's volumes and FEDs have in common.

use std::cell::RefCell;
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
        })
    }

    /// Opens a device, and gives it a deadline.
    pub async fn open(&self, name: &str, role: Role) -> Result<Rc<dyn Device>, DeviceError> {
        // A late write through the old handle could land on top of one through the new.
        self.watchdog.check(name)?;
        Ok(self.watchdog.watch(name, self.host.open(name, role).await?))
    }

    /// Never zero, which marks a free place in a directory.
    pub fn new_uid(&self) -> Uid {
        Uid(self.runtime.random().max(1))
    }
}
