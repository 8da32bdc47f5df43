//! What an engine's volumes and FEDs have in common.

use std::cell::RefCell;
use std::rc::Rc;

use vdm_io::Runtime;
use vdm_io::sync::Event;

use crate::host::{Host, Settings, Tuning};
use crate::registry::Registry;
use crate::units::Uid;

pub struct Context {
    pub runtime: Rc<dyn Runtime>,
    pub host: Rc<dyn Host>,
    pub registry: Registry,
    pub settings: RefCell<Settings>,
    pub tuning: Tuning,
    /// Notified when a FED is due a review for swapping.
    pub activity: Event,
}

impl Context {
    pub fn new(runtime: Rc<dyn Runtime>, host: Rc<dyn Host>, settings: Settings) -> Rc<Self> {
        Rc::new(Self {
            runtime,
            registry: Registry::new(host.clone()),
            host,
            tuning: settings.tuning,
            settings: RefCell::new(settings),
            activity: Event::default(),
        })
    }

    /// Never zero, which marks a free place in a directory.
    pub fn new_uid(&self) -> Uid {
        Uid(self.runtime.random().max(1))
    }
}
