//! The background task that decides when a round of write-back runs, and on which blocks.

use std::rc::Rc;

use super::WriteBack;
use super::round::Pace;
use super::sweep::Sweep;
use crate::backing::Devices;

/// Of `dirty-max`: from here the flusher does not pause.
const PRESSURE_HURRY: f64 = 0.5;

impl WriteBack {
    /// Has the blocks at `offsets` written back at once.
    pub async fn flush_soon(&self, offsets: impl Iterator<Item = u64>) {
        let (health, wake) = (&self.backing.health, &self.backing.wake);
        let has_room = || self.eager.borrow().len() < 8 * self.context.tuning.round_buffers;
        wake.until(|| has_room() || !health.is_up() || health.is_stopping()).await;
        if has_room() {
            self.eager.borrow_mut().extend(offsets);
            wake.notify();
        }
    }

    /// Whether a policy or a stalled request is waiting for particular blocks.
    fn has_requests(&self, devices: &Devices) -> bool {
        !self.eager.borrow().is_empty() || devices.links().any(|link| link.has_wanted())
    }

    /// How near the fullest link is to `dirty-max`, or `None` if the cycle flusher has nothing to do.
    fn cycle_pressure(&self, devices: &Devices) -> Option<f64> {
        let cycles = self.settings.get().cycles;
        let dirty = devices.links().filter(|link| cycles && link.holdings().dirty_buffers > 0);
        dirty.map(|link| self.pressure(link)).reduce(f64::max)
    }

    /// Whether the cycle flusher should not pause. During a drain it would only be in the way.
    fn is_pressed(&self, devices: &Devices) -> bool {
        let blocks_eviction = || devices.links().any(|link| link.is_eviction_blocked());
        let is_high = |pressure| pressure >= PRESSURE_HURRY || blocks_eviction();
        !self.is_draining() && self.cycle_pressure(devices).is_some_and(is_high)
    }

    /// Waits until the volume is up and meets `condition`, or is stopping.
    async fn until_up_and(&self, condition: impl Fn(&Devices) -> bool) {
        let backing = &self.backing;
        let is_met =
            || backing.health.is_up() && backing.devices().as_deref().is_some_and(&condition);
        backing.wake.until(|| backing.health.is_stopping() || is_met()).await;
    }

    pub async fn run_in_background(self: Rc<Self>) {
        let (mut sweep, mut productive, mut idle_at) = (Sweep::default(), true, None);
        loop {
            self.until_up_and(|devices| {
                self.has_requests(devices) || self.cycle_pressure(devices).is_some()
            })
            .await;
            // While clients are busy and there is no pressure, leave them the machine and let rewrites gather.
            let requests = self.statistics.requests_completed();
            if idle_at != Some(requests) || !productive {
                let devices = self.backing.devices().filter(|_| productive);
                let pressure = devices.and_then(|devices| self.cycle_pressure(&devices));
                let share = (1.0 - pressure.unwrap_or(0.0) / PRESSURE_HURRY).max(0.05);
                let hurry = self.until_up_and(|devices| {
                    self.has_requests(devices) || (productive && self.is_pressed(devices))
                });
                let pause = self.context.tuning.lull.mul_f64(share);
                let undisturbed = self.context.runtime.timeout(pause, hurry).await.is_none();
                idle_at = undisturbed.then_some(requests);
            }
            if self.backing.health.is_stopping() {
                return;
            }
            let idle = idle_at == Some(self.statistics.requests_completed());
            productive = self.flush_round(&mut sweep, idle).await;
        }
    }

    /// Returns whether it got anything clean.
    async fn flush_round(&self, sweep: &mut Sweep, idle: bool) -> bool {
        let Ok(devices) = self.backing.up() else { return false };
        let round_buffers = self.context.tuning.round_buffers;
        let pressure = self.cycle_pressure(&devices).filter(|_| !self.is_draining());
        let hurried = pressure.is_some_and(|pressure| pressure >= PRESSURE_HURRY);
        let mut offsets = self.eager.take();
        let is_eager = !offsets.is_empty();
        self.backing.wake.notify();
        let mut wanted = Vec::new();
        for link in devices.links() {
            let blocks = link.wanted();
            offsets.extend(&blocks);
            if !blocks.is_empty() || pressure.is_some() {
                offsets.extend(link.overdue(round_buffers));
            }
            wanted.extend(blocks.into_iter().map(|offset| (link.fed.id(), offset)));
        }
        let stalled = !wanted.is_empty();
        let to_sweep = match pressure {
            // A round costs a sync however short it is, so some likely victims go along.
            _ if stalled => round_buffers.div_ceil(16).saturating_sub(offsets.len()),
            Some(_) if idle => 8 * round_buffers,
            // Nothing turns clean until a round ends, so a long one would let dirty data overshoot.
            Some(_) if hurried => (devices.dirty_buffers() as usize / 8)
                .clamp(round_buffers.div_ceil(8), 8 * round_buffers),
            Some(_) if offsets.is_empty() => round_buffers,
            _ => 0,
        };
        if to_sweep > 0 {
            let mut swept = self.next_dirty(sweep, to_sweep, |_, damaged| !damaged).await;
            if swept.is_empty() {
                // That was the end of a pass.
                swept = self.next_dirty(sweep, to_sweep, |_, damaged| !damaged).await;
            }
            offsets.extend(swept);
        }
        offsets.sort_unstable();
        offsets.dedup();

        let pace = if stalled || hurried || is_eager {
            Pace::Urgent
        } else if devices.bed.has_misses_in_flight() {
            Pace::Yielding
        } else {
            Pace::Considerate
        };
        let (started, buffers) = (self.context.runtime.now(), offsets.len());
        // A failure has sealed the volume, which is how the administrator hears of it.
        let cleaned_bytes = self.round(offsets, pace).await.unwrap_or(0);
        if buffers >= round_buffers / 16 && pace == Pace::Urgent && cleaned_bytes > 0 {
            self.pacing.learn_cost((self.context.runtime.now() - started) / buffers as u32);
        }
        for link in self.backing.devices().iter().flat_map(|devices| devices.links()) {
            link.release_wanted(|offset| wanted.contains(&(link.fed.id(), offset)));
        }
        cleaned_bytes > 0
    }
}
