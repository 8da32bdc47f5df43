//! Writing dirty buffers to the BED: what goes when, and how fast.

mod flusher;
mod pacing;
mod round;
mod sweep;

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use pacing::Pacing;
pub use round::Pace;
use vdm_io::sync::{Permit, Semaphore};
use vdm_protocol::attributes::Progress;
use vdm_protocol::policy::{Flusher, Policy};

use crate::backing::Backing;
use crate::context::Context;
use crate::guard::BedGuard;
use crate::meter::Meter;
use crate::statistics::Statistics;

/// The part of a volume's policy that concerns write-back.
#[derive(Clone, Copy)]
struct Settings {
    cycles: bool,
    dirty_max_percentage: u32,
}

impl From<&Policy> for Settings {
    fn from(policy: &Policy) -> Self {
        Self {
            cycles: policy.flusher_type == Flusher::Cycle,
            dirty_max_percentage: policy.dirty_max_percentage,
        }
    }
}

pub struct WriteBack {
    context: Rc<Context>,
    backing: Rc<Backing>,
    guard: Rc<BedGuard>,
    statistics: Rc<Statistics>,
    settings: Cell<Settings>,
    /// Held by a round, and by whatever must not run beside one.
    rounds: Semaphore,
    /// Offsets of blocks to write back at once, by the asynchronous flush policies.
    eager: RefCell<Vec<u64>>,
    /// While this is above zero, writes go through the cache.
    drains: Cell<u32>,
    /// How far the drain in progress has come.
    meter: RefCell<Option<Rc<Meter>>>,
    pacing: Pacing,
}

/// Writes go through the cache while this lasts.
pub struct Draining<'a>(&'a WriteBack);

impl Drop for Draining<'_> {
    fn drop(&mut self) {
        self.0.drains.update(|drains| drains - 1);
    }
}

impl WriteBack {
    pub fn new(
        context: &Rc<Context>,
        backing: &Rc<Backing>,
        guard: &Rc<BedGuard>,
        statistics: &Rc<Statistics>,
        policy: &Policy,
    ) -> Self {
        Self {
            context: context.clone(),
            backing: backing.clone(),
            guard: guard.clone(),
            statistics: statistics.clone(),
            settings: Cell::new(policy.into()),
            rounds: Semaphore::new(1),
            eager: RefCell::default(),
            drains: Cell::new(0),
            meter: RefCell::default(),
            pacing: Pacing::default(),
        }
    }

    pub fn configure(&self, policy: &Policy) {
        self.settings.set(policy.into());
    }

    /// Waits for the round in progress, and holds later ones back.
    pub async fn pause(&self) -> Permit {
        self.rounds.acquire(1).await
    }

    pub fn begin_drain(&self) -> Draining<'_> {
        self.drains.update(|drains| drains + 1);
        Draining(self)
    }

    #[inline]
    pub fn is_draining(&self) -> bool {
        self.drains.get() > 0
    }

    pub fn progress(&self) -> Option<Progress> {
        self.meter.borrow().as_ref().map(|meter| meter.report("draining"))
    }
}
