//! When a FED is next reviewed for swapping, and what the last reviews found.

use std::cell::{Cell, RefCell};

use vdm_io::Moment;

use crate::context::Context;
use crate::swap::{Activity, Swap, Swapper};

pub struct SwapReview {
    swapper: RefCell<Swapper>,
    /// Buffer accesses since the last review.
    accesses: Cell<u64>,
    last: Cell<Moment>,
}

impl SwapReview {
    pub(super) fn new(now: Moment) -> Self {
        Self { swapper: RefCell::default(), accesses: Cell::new(0), last: Cell::new(now) }
    }

    #[inline]
    pub(super) fn count(&self, accesses: u64, context: &Context) {
        self.accesses.update(|sum| sum + accesses);
        if self.is_due(context) {
            context.activity.notify();
        }
    }

    #[inline]
    pub fn is_due(&self, context: &Context) -> bool {
        self.accesses.get() >= context.settings.borrow().swap.interval.max(1)
    }

    pub fn run(&self, context: &Context, activities: &[Activity]) -> Option<Swap> {
        let now = context.runtime.now();
        let elapsed = now - self.last.replace(now);
        self.accesses.set(0);
        let settings = context.settings.borrow();
        self.swapper.borrow_mut().review(&settings.swap, elapsed.as_nanos() as u64, activities)
    }
}
