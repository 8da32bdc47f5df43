//! Slowing writers down as dirty data nears its limit, and write-back down to its rate limit.

use std::cell::Cell;
use std::time::Duration;

use vdm_io::{DeviceError, Moment};

use super::{Pace, WriteBack};
use crate::fed::Link;

/// Of `dirty-max`: from here writers are slowed.
const PRESSURE_THROTTLE: f64 = 0.75;
/// Shorter delays are saved up rather than slept.
const DELAY_MIN: Duration = Duration::from_micros(200);

const RATE_SLACK: Duration = Duration::from_millis(10);

pub(super) struct Pacing {
    /// A moving average of the time that write-back takes for each buffer.
    buffer_cost: Cell<Duration>,
    /// When the writers slowed so far will have paid for their buffers.
    paid_until: Cell<Moment>,
    /// When the rate limit allows the next write.
    next_write: Cell<Moment>,
    /// Counts the rounds that got nothing clean.
    idle_rounds: Cell<u64>,
}

impl Default for Pacing {
    fn default() -> Self {
        Self {
            buffer_cost: Cell::new(Duration::from_micros(20)),
            paid_until: Cell::default(),
            next_write: Cell::default(),
            idle_rounds: Cell::new(0),
        }
    }
}

impl Pacing {
    pub fn end_round(&self, productive: bool) {
        self.idle_rounds.update(|rounds| rounds + u64::from(!productive));
    }

    pub fn forget_rate(&self) {
        self.next_write.take();
    }

    pub fn learn_cost(&self, measured: Duration) {
        // One stall of the BED must not go on slowing writers long after it is over.
        let old = self.buffer_cost.get();
        self.buffer_cost.set(((old + measured.min(4 * old)) / 2).max(Duration::from_micros(1)));
    }
}

impl WriteBack {
    /// The link's dirty buffers as a fraction of what `dirty-max` allows.
    #[inline]
    pub(super) fn pressure(&self, link: &Link) -> f64 {
        let percentage = self.settings.get().dirty_max_percentage.max(1);
        f64::from(link.holdings().dirty_buffers) * 100.0
            / (f64::from(link.share_buffers()) * f64::from(percentage))
    }

    /// How many times its own write-back time a new dirty buffer costs its writer, if anything. It
    /// passes 1 before `dirty-max`, so dirty data levels off there.
    #[inline]
    pub fn throttle_factor(&self, link: &Link) -> Option<f64> {
        let excess = (self.pressure(link) - PRESSURE_THROTTLE) / (1.0 - PRESSURE_THROTTLE);
        (excess > 0.0 && self.settings.get().cycles).then(|| 2.0 * excess.min(2.0).powi(2))
    }

    /// Whether a writer may go on at once.
    #[inline]
    pub fn has_room(&self, link: &Link) -> bool {
        self.throttle_factor(link).is_none() && !self.is_at_limit(link)
    }

    /// Dirty data would otherwise take all of a shared FED while the BED is slow or away.
    #[inline]
    fn is_at_limit(&self, link: &Link) -> bool {
        self.pressure(link) >= 1.0 && (self.settings.get().cycles || self.backing.is_bed_away())
    }

    /// Waits until a writer may make so many more buffers dirty. An error is that of the BED.
    pub async fn throttle(&self, link: &Link, new_buffers: u64) -> Result<(), DeviceError> {
        if new_buffers == 0 || self.has_room(link) {
            return Ok(());
        }
        let (pacing, backing, now) = (&self.pacing, &self.backing, self.context.runtime.now());
        if let Some(factor) = self.throttle_factor(link).filter(|_| !backing.is_bed_away()) {
            let until = pacing.paid_until.get().max(now)
                + pacing.buffer_cost.get().mul_f64(factor * new_buffers as f64);
            pacing.paid_until.set(until);
            if until - now >= DELAY_MIN {
                self.context.runtime.sleep_until(until).await;
            }
        }
        let idle_rounds = pacing.idle_rounds.get();
        let refusal = || {
            let is_full = |error: &DeviceError| matches!(error, DeviceError::NoSpace(_));
            let away = backing.devices().and_then(|devices| devices.bed.failure());
            away.or_else(|| {
                backing.outage.record().map(|record| record.error.clone()).filter(is_full)
            })
        };
        let is_over = || {
            !self.is_at_limit(link)
                || refusal().is_some()
                || self.is_draining()
                || pacing.idle_rounds.get() != idle_rounds
                || !backing.health.is_up()
                || backing.health.is_stopping()
        };
        while !is_over() {
            backing.wake.notify();
            // The limit also rises, unannounced, when another volume gives up its share of the FED.
            self.context
                .runtime
                .timeout(self.context.tuning.lull, backing.wake.until(is_over))
                .await;
        }
        refusal().filter(|_| self.is_at_limit(link)).map_or(Ok(()), Err)
    }

    /// Whether a round at this pace has to wait before its next write.
    pub(super) fn is_over_rate(&self, pace: Pace) -> bool {
        pace == Pace::Background
            && self.settings.get().bytes_a_second > 0
            && self.pacing.next_write.get() > self.context.runtime.now()
    }

    /// Waits until the rate limit allows a write, or `is_interrupted`.
    pub(super) async fn keep_to_rate(&self, is_interrupted: impl Fn() -> bool) {
        let runtime = &self.context.runtime;
        if self.is_over_rate(Pace::Background) {
            let interruption = self
                .backing
                .wake
                .until(|| is_interrupted() || !self.is_over_rate(Pace::Background));
            runtime.timeout(self.pacing.next_write.get() - runtime.now(), interruption).await;
        }
    }

    pub(super) fn charge_rate(&self, bytes: u64) {
        let (bytes_a_second, next_write) =
            (self.settings.get().bytes_a_second, &self.pacing.next_write);
        if bytes_a_second > 0 {
            let cost = self.context.tuning.lull.mul_f64(bytes as f64 / bytes_a_second as f64);
            // A timer that fires late must not lower the rate.
            let earliest = Moment(self.context.runtime.now().0.saturating_sub(RATE_SLACK));
            next_write.set(next_write.get().max(earliest) + cost);
        }
    }
}
