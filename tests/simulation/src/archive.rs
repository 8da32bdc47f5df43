//! Earlier copies of the state file and of devices.

use std::cell::{Cell, RefCell};

use vdm_cache::Catalog;
use vdm_io::sim::Image;

pub enum Copy {
    State(Catalog),
    Disk(String, Image),
}

#[derive(Default)]
pub struct Archive {
    /// Those that the last moments before a crash may be all that is newer than.
    pub recent: RefCell<Vec<Copy>>,
    /// Every volume has started since these were made.
    pub old: RefCell<Vec<Copy>>,
    /// The count of troubles when `recent` was last emptied.
    pub troubles: Cell<u64>,
}
