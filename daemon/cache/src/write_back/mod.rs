//! Writing dirty buffers to the BED: what goes when, and how fast.

mod checkpoint;
mod discards;
mod flusher;
mod journaling;
mod pacing;
mod round;
mod runs;
mod sweep;
mod window;

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use discards::Arrivals;
use journaling::Journaling;
use pacing::Pacing;
pub use round::Pace;
use vdm_io::sync::{Permit, Semaphore};
use vdm_protocol::attributes::Progress;
use vdm_protocol::policy::{Flusher, Policy};
use window::Window;

use crate::backing::{Backing, back_off};
use crate::context::Context;
use crate::guard::BedGuard;
use crate::meter::Meter;
use crate::statistics::Statistics;

/// The part of a volume's policy that concerns write-back.
#[derive(Clone, Copy)]
struct Settings {
    cycles: bool,
    dirty_max_percentage: u32,
    delay_seconds: u32,
    /// 0 for no limit.
    bytes_a_second: u64,
}

impl From<&Policy> for Settings {
    fn from(policy: &Policy) -> Self {
        Self {
            cycles: policy.flusher_type == Flusher::Cycle,
            dirty_max_percentage: policy.dirty_max_percentage,
            delay_seconds: policy.write_back_delay_seconds,
            bytes_a_second: policy.write_back_rate_bytes,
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
    /// How many wait for the round in progress to end.
    pausers: Cell<u32>,
    window: RefCell<Window>,
    /// Offsets of blocks to write back at once, by the asynchronous flush policies.
    eager: RefCell<Vec<u64>>,
    /// While this is above zero, writes go through the cache.
    drains: Cell<u32>,
    /// How far the drain in progress has come.
    meter: RefCell<Option<Rc<Meter>>>,
    pacing: Pacing,
    arrivals: Arrivals,
    clearing_trims: Cell<u32>,
    journaling: Journaling,
}

/// Adds one to a count while it lasts.
pub struct Counted<'a>(&'a Cell<u32>);

/// Writes go through the cache while this lasts.
pub type Draining<'a> = Counted<'a>;

impl<'a> Counted<'a> {
    fn new(count: &'a Cell<u32>) -> Self {
        count.update(|count| count + 1);
        Self(count)
    }
}

impl Drop for Counted<'_> {
    fn drop(&mut self) {
        self.0.update(|count| count - 1);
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
            pausers: Cell::new(0),
            window: RefCell::default(),
            eager: RefCell::default(),
            drains: Cell::new(0),
            meter: RefCell::default(),
            pacing: Pacing::default(),
            arrivals: Arrivals::default(),
            clearing_trims: Cell::new(0),
            journaling: Journaling::default(),
        }
    }

    pub fn configure(&self, policy: &Policy) {
        self.settings.set(policy.into());
        self.pacing.forget_rate();
    }

    /// A lull is the engine's second, which the simulation shrinks.
    fn delay(&self) -> Duration {
        let delay = self.context.tuning.lull * self.settings.get().delay_seconds.max(1);
        if self.backing.outage.record().is_some() { delay.min(self.back_off()) } else { delay }
    }

    /// The wait after a round that the BED failed.
    fn back_off(&self) -> Duration {
        back_off(self.backing.outage.failures() + 2, self.context.tuning.lull, 30)
    }

    /// Ends the round in progress early if nobody is waiting for it, and holds later ones back.
    pub async fn pause(&self) -> Permit {
        let _waiting = self.hurry();
        self.between_rounds().await
    }

    /// Rounds that nobody waits for are short while the result lasts.
    fn hurry(&self) -> Counted<'_> {
        self.backing.wake.notify();
        Counted::new(&self.pausers)
    }

    /// Waits for the round in progress, and holds later ones back.
    pub async fn between_rounds(&self) -> Permit {
        self.rounds.acquire(1).await
    }

    pub fn begin_drain(&self) -> Draining<'_> {
        // Writers that wait at `dirty-max` go through instead.
        self.backing.wake.notify();
        Counted::new(&self.drains)
    }

    #[inline]
    pub fn is_draining(&self) -> bool {
        self.drains.get() > 0
    }

    fn advance_meter(&self, bytes: u64) {
        if let Some(meter) = &*self.meter.borrow() {
            meter.advance(bytes);
        }
    }

    pub fn progress(&self) -> Option<Progress> {
        self.meter.borrow().as_ref().map(|meter| meter.report("draining"))
    }
}
