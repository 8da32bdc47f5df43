//! Slowing writers down as dirty data nears its limit.

use std::cell::Cell;
use std::time::Duration;

use vdm_io::Moment;

use super::WriteBack;
use crate::fed::Link;

/// Of `dirty-max`: from here writers are slowed.
const PRESSURE_THROTTLE: f64 = 0.75;
/// Shorter delays are saved up rather than slept.
const DELAY_MIN: Duration = Duration::from_micros(200);

pub(super) struct Pacing {
    /// A moving average of the time that write-back takes for each buffer.
    buffer_cost: Cell<Duration>,
    /// When the writers slowed so far will have paid for their buffers.
    paid_until: Cell<Moment>,
}

impl Default for Pacing {
    fn default() -> Self {
        Self { buffer_cost: Cell::new(Duration::from_micros(20)), paid_until: Cell::default() }
    }
}

impl Pacing {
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
    /// passes 1 before `dirty-max`, so dirty data levels off there, and is capped, so nobody stops.
    #[inline]
    pub fn throttle_factor(&self, link: &Link) -> Option<f64> {
        let excess = (self.pressure(link) - PRESSURE_THROTTLE) / (1.0 - PRESSURE_THROTTLE);
        (excess > 0.0 && self.settings.get().cycles).then(|| 2.0 * excess.min(2.0).powi(2))
    }

    pub async fn throttle(&self, link: &Link, new_buffers: u64) {
        let Some(factor) = self.throttle_factor(link).filter(|_| new_buffers > 0) else {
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
}
