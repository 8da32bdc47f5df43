//! When to write back, how fast, and how much to slow writers down.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use vdm_io::Moment;
use vdm_protocol::policy::Flusher;

use super::mode::Mode;
use super::sweep::Sweep;
use super::write_back::Pace;
use super::{Seat, Volume, Wiring};
use crate::units::BufferId;

/// Of `dirty-max`: from here the flusher does not pause, and from here writers are slowed.
const PRESSURE_HURRY: f64 = 0.5;
const PRESSURE_THROTTLE: f64 = 0.75;
/// Shorter delays are saved up rather than slept.
const DELAY_MIN: Duration = Duration::from_micros(200);

pub struct Pacing {
    /// Offsets of blocks to write back at once, by the asynchronous flush policies.
    eager: RefCell<Vec<u64>>,
    /// While this is above zero, writes go through the cache.
    pub drains: Cell<u32>,
    /// A moving average of the time that write-back takes for each buffer.
    buffer_cost: Cell<Duration>,
    /// When the writers slowed so far will have paid for their buffers.
    paid_until: Cell<Moment>,
}

pub struct Draining<'a>(&'a Pacing);

impl Drop for Draining<'_> {
    fn drop(&mut self) {
        self.0.drains.set(self.0.drains.get() - 1);
    }
}

impl Default for Pacing {
    fn default() -> Self {
        Self {
            eager: RefCell::default(),
            drains: Cell::new(0),
            buffer_cost: Cell::new(Duration::from_micros(20)),
            paid_until: Cell::default(),
        }
    }
}

impl Pacing {
    pub fn begin_drain(&self) -> Draining<'_> {
        self.drains.set(self.drains.get() + 1);
        Draining(self)
    }

    fn learn_cost(&self, measured: Duration) {
        // One stall of the BED must not go on slowing writers long after it is over.
        let old = self.buffer_cost.get();
        self.buffer_cost.set(((old + measured.min(4 * old)) / 2).max(Duration::from_micros(1)));
    }
}

/// The seat's dirty buffers as a fraction of what `dirty-max` allows.
#[inline]
fn pressure(seat: &Seat, mode: &Mode) -> f64 {
    let tenant = seat.tenant();
    let share = tenant.buffers_high.min(seat.fed.geometry.buffers);
    f64::from(tenant.census.dirty) * 100.0
        / (f64::from(share) * f64::from(mode.policy.dirty_max_percentage.max(1)))
}

/// Offsets of our dirty blocks that replacement has had to pass over.
fn overdue(seat: &Seat, limit: usize) -> Vec<u64> {
    let table = seat.fed.table.borrow();
    let buffers =
        table.overdue().iter().take(4 * limit).filter(|&buffer| !table.damaged.contains(buffer));
    let ours = buffers
        .map(|buffer| table.entry(BufferId(buffer)))
        .filter(|entry| entry.key.tenant() == seat.tenant);
    ours.take(limit).map(|entry| seat.fed.geometry.block_range(entry.key.block()).start).collect()
}

impl Volume {
    /// How many times its own write-back time a new dirty buffer costs its writer, if anything. It
    /// passes 1 before `dirty-max`, so dirty data levels off there, and is capped, so nobody stops.
    #[inline]
    pub(super) fn throttle_factor(&self, seat: &Seat, mode: &Mode) -> Option<f64> {
        let excess = (pressure(seat, mode) - PRESSURE_THROTTLE) / (1.0 - PRESSURE_THROTTLE);
        (excess > 0.0 && mode.policy.flusher_type == Flusher::Cycle)
            .then(|| 2.0 * excess.min(2.0).powi(2))
    }

    pub(super) async fn throttle(&self, seat: &Seat, mode: &Mode, new_buffers: u64) {
        let Some(factor) = self.throttle_factor(seat, mode).filter(|_| new_buffers > 0) else {
            return;
        };
        let (pacing, now) = (&self.pacing, self.context.runtime.now());
        let until = pacing.paid_until.get().max(now)
            + pacing.buffer_cost.get().mul_f64(factor * new_buffers as f64);
        pacing.paid_until.set(until);
        if until - now >= DELAY_MIN {
            self.context.runtime.sleep_until(until).await;
        }
    }

    pub(super) async fn flush_soon(&self, offsets: impl Iterator<Item = u64>) {
        let has_room = || self.pacing.eager.borrow().len() < 8 * self.context.tuning.round_buffers;
        self.wake.until(|| has_room() || !self.is_up() || self.stopping.get()).await;
        if has_room() {
            self.pacing.eager.borrow_mut().extend(offsets);
            self.wake.notify();
        }
    }

    /// Whether a policy or a stalled request is waiting for particular blocks.
    fn has_requests(&self, wiring: &Wiring) -> bool {
        !self.pacing.eager.borrow().is_empty()
            || wiring.seats().any(|seat| !seat.tenant().wanted.is_empty())
    }

    /// How near the fullest seat is to `dirty-max`, or `None` if the cycle flusher has nothing to do.
    fn cycle_pressure(&self, wiring: &Wiring) -> Option<f64> {
        let mode = self.mode.borrow();
        let cycles = mode.policy.flusher_type == Flusher::Cycle;
        let dirty_seats = wiring.seats().filter(|seat| cycles && seat.tenant().census.dirty > 0);
        dirty_seats.map(|seat| pressure(seat, &mode)).reduce(f64::max)
    }

    /// Whether the cycle flusher should not pause. During a drain it would only be in the way.
    fn is_pressed(&self, wiring: &Wiring) -> bool {
        let blocks_eviction =
            || wiring.seats().any(|seat| !seat.fed.table.borrow().overdue().is_empty());
        self.pacing.drains.get() == 0
            && self
                .cycle_pressure(wiring)
                .is_some_and(|pressure| pressure >= PRESSURE_HURRY || blocks_eviction())
    }

    /// Waits until the volume is up and meets `condition`, or is stopping.
    async fn until_up_and(&self, condition: impl Fn(&Wiring) -> bool) {
        let is_met = || self.is_up() && self.wiring.borrow().as_deref().is_some_and(&condition);
        self.wake.until(|| self.stopping.get() || is_met()).await;
    }

    pub(super) async fn flush_in_background(self: Rc<Self>) {
        let (mut sweep, mut productive, mut idle_at) = (Sweep::default(), true, None);
        loop {
            self.until_up_and(|wiring| {
                self.has_requests(wiring) || self.cycle_pressure(wiring).is_some()
            })
            .await;
            // While clients are busy and there is no pressure, leave them the machine and let rewrites gather.
            let requests = self.accounts.requests.get();
            if idle_at != Some(requests) || !productive {
                let pressure = self
                    .wiring()
                    .and_then(|wiring| self.cycle_pressure(&wiring))
                    .filter(|_| productive);
                let pause = self
                    .context
                    .tuning
                    .lull
                    .mul_f64((1.0 - pressure.unwrap_or(0.0) / PRESSURE_HURRY).max(0.05));
                let hurry = self.until_up_and(|wiring| {
                    self.has_requests(wiring) || (productive && self.is_pressed(wiring))
                });
                let undisturbed = self.context.runtime.timeout(pause, hurry).await.is_none();
                idle_at = undisturbed.then_some(requests);
            }
            if self.stopping.get() {
                return;
            }
            let idle = idle_at == Some(self.accounts.requests.get());
            productive = self.flush_round(&mut sweep, idle).await;
        }
    }

    /// Returns whether it got anything clean.
    async fn flush_round(&self, sweep: &mut Sweep, idle: bool) -> bool {
        let Ok(wiring) = self.up() else { return false };
        let round_buffers = self.context.tuning.round_buffers;
        let pressure = self.cycle_pressure(&wiring).filter(|_| self.pacing.drains.get() == 0);
        let hurried = pressure.is_some_and(|pressure| pressure >= PRESSURE_HURRY);
        let mut offsets = self.pacing.eager.take();
        let is_eager = !offsets.is_empty();
        self.wake.notify();
        let mut wanted = Vec::new();
        for seat in wiring.seats() {
            let blocks = seat.tenant().wanted.clone();
            offsets.extend(blocks.iter().map(|&block| seat.fed.geometry.block_range(block).start));
            if !blocks.is_empty() || pressure.is_some() {
                offsets.extend(overdue(seat, round_buffers));
            }
            wanted.extend(blocks.into_iter().map(|block| (seat.fed.id(), block)));
        }
        let stalled = !wanted.is_empty();
        let to_sweep = match pressure {
            // A round costs a sync however short it is, so some likely victims go along.
            _ if stalled => round_buffers.div_ceil(16).saturating_sub(offsets.len()),
            Some(_) if idle => 8 * round_buffers,
            // Nothing turns clean until a round ends, so a long one would let dirty data overshoot.
            Some(_) if hurried => (wiring.dirty_buffers() as usize / 8)
                .clamp(round_buffers.div_ceil(8), 8 * round_buffers),
            Some(_) if offsets.is_empty() => round_buffers,
            _ => 0,
        };
        // The second try is for when the first finds the end of a pass.
        for _ in 0..2 * usize::from(to_sweep > 0) {
            let swept = self.next_dirty(sweep, to_sweep, |_, damaged| !damaged).await;
            offsets.extend(&swept);
            if !swept.is_empty() {
                break;
            }
        }
        offsets.sort_unstable();
        offsets.dedup();

        let pace = match wiring.bed.misses_in_flight.get() {
            _ if stalled || hurried || is_eager => Pace::Urgent,
            0 => Pace::Considerate,
            _ => Pace::Yielding,
        };
        let (started, buffers) = (self.context.runtime.now(), offsets.len());
        // A failure has sealed the volume, which is how the administrator hears of it.
        let cleaned_bytes = self.write_back(offsets, pace).await.unwrap_or(0);
        if buffers >= round_buffers / 16 && pace == Pace::Urgent && cleaned_bytes > 0 {
            self.pacing.learn_cost((self.context.runtime.now() - started) / buffers as u32);
        }
        for seat in self.wiring().iter().flat_map(|wiring| wiring.seats()) {
            seat.tenant().wanted.retain(|&block| !wanted.contains(&(seat.fed.id(), block)));
            seat.fed.progress.notify();
        }
        cleaned_bytes > 0
    }
}
