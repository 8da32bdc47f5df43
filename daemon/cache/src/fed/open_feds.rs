//! The FEDs that an engine has open.

use std::cell::RefCell;
use std::rc::{Rc, Weak};

use super::Fed;
use crate::units::Uid;

/// It owns none of them: each FED lives in its own background task until it is closed.
#[derive(Default)]
pub struct OpenFeds(RefCell<Vec<Weak<Fed>>>);

impl OpenFeds {
    pub(super) fn add(&self, fed: &Rc<Fed>) {
        let feds = &mut *self.0.borrow_mut();
        feds.retain(|other| other.strong_count() > 0);
        feds.push(Rc::downgrade(fed));
    }

    pub fn all(&self) -> Vec<Rc<Fed>> {
        self.0.borrow().iter().filter_map(Weak::upgrade).filter(|fed| !fed.is_closed()).collect()
    }

    pub fn get(&self, id: Uid) -> Option<Rc<Fed>> {
        self.all().into_iter().find(|fed| fed.id() == id)
    }
}
