//! Writes that were answered and may be lost, of which no client has been told.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use crate::fed::Fed;
use crate::units::Uid;

#[derive(Default)]
pub struct Doubts {
    /// The next flush says so by failing.
    lost_writes: Cell<bool>,
    /// FEDs that failed with changes uncommitted. They may yet come back with all of them.
    feds: RefCell<Vec<Rc<Fed>>>,
}

impl Doubts {
    pub fn any(&self) -> bool {
        self.lost_writes.get() || !self.feds.borrow().is_empty()
    }

    pub fn note_lost_writes(&self) {
        self.lost_writes.set(true);
    }

    pub fn has_lost_writes(&self) -> bool {
        self.lost_writes.get()
    }

    /// Returns whether there is a loss to report, which the caller then does.
    pub fn take_lost_writes(&self) -> bool {
        self.lost_writes.take()
    }

    /// The volume is letting go of a FED that it will open again.
    pub fn note_detached(&self, fed: &Rc<Fed>) {
        if fed.check().is_err() && fed.has_uncommitted() {
            self.feds.borrow_mut().push(fed.clone());
        }
    }

    /// The FEDs are open again. One that was revived is the same one still; any other went back to
    /// its last commit.
    pub fn note_attached(&self) {
        if self.feds.take().iter().any(|fed| fed.is_closed()) {
            self.note_lost_writes();
        }
    }

    /// A FED is being unlinked. `in_use` is what the volume has open of it, if anything.
    pub fn note_unlinked(&self, id: Uid, in_use: Option<Rc<Fed>>) {
        let doubtful: Vec<_> =
            self.feds.borrow_mut().extract_if(.., |fed| fed.id() == id).collect();
        // A FED that went back to its last commit no longer shows what it lost.
        if doubtful.iter().chain(&in_use).any(|fed| fed.is_closed() && fed.has_uncommitted()) {
            self.note_lost_writes();
        }
    }
}
