//! The background task that decides when a round of write-back runs, and on which blocks.
//!
//! A round costs the BED a sync and each scattered block a seek, so dirty data is left to gather
//! until it has had its delay or is in the way, and then goes in long rounds.

use std::rc::Rc;
use std::time::Duration;

use vdm_io::Moment;

use super::WriteBack;
use super::round::{Outcome, Pace};
use super::sweep::Sweep;
use crate::backing::Devices;
use crate::error::CacheError;
use crate::fed::Link;

/// Of `dirty-max`: from here the flusher does not wait for the delay.
const PRESSURE_HURRY: f64 = 0.5;
/// A round begins once one in this many of a link's buffers is dirty and overdue for eviction.
const OVERDUE_SHARE: u32 = 32;

/// Why a round runs.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Reason {
    /// A request waits for a buffer.
    Stall,
    /// An asynchronous flush policy has named blocks.
    Policy,
    /// Dirty data nears its limit, or keeps replacement from its victims.
    Pressure,
    /// Pending trims and zeroes have taken half of their rows.
    Ranges,
    /// Some data has been dirty for the whole delay.
    Age,
}

/// What the flusher remembers between rounds.
#[derive(Default)]
struct Flusher {
    sweep: Sweep,
    /// No data has been dirty for longer than since then.
    dirty_since: Option<Moment>,
    /// When the pass over all dirty blocks that is in progress began.
    pass_began: Option<Moment>,
    ranges_failed: bool,
    /// Rounds in a row that got nothing clean.
    idle_rounds: u32,
}

impl WriteBack {
    /// Has the blocks at `offsets` written back at once.
    pub async fn flush_soon(&self, offsets: impl Iterator<Item = u64>) {
        let (health, wake) = (&self.backing.health, &self.backing.wake);
        let has_room = || self.eager.borrow().len() < 8 * self.context.tuning.round_buffers;
        wake.until(|| {
            has_room() || self.backing.is_bed_away() || !health.is_up() || health.is_stopping()
        })
        .await;
        if has_room() {
            self.eager.borrow_mut().extend(offsets);
            wake.notify();
        }
    }

    fn writable_devices(&self) -> Option<Rc<Devices>> {
        self.backing.devices().filter(|devices| {
            self.backing.health.is_up() && devices.bed.check().is_ok() && !self.has_journal()
        })
    }

    /// Whether the cycle flusher has anything to do. During a drain it would only be in the way.
    fn has_cycle_work(&self, devices: &Devices) -> bool {
        let is_retrying = self.backing.outage.record().is_some();
        (self.settings.get().cycles || is_retrying)
            && !self.is_draining()
            && devices.has_unwritten()
    }

    pub(super) fn is_pressed(&self, link: &Link) -> bool {
        let overdue_max = link.share_buffers().div_ceil(OVERDUE_SHARE);
        self.pressure(link) >= PRESSURE_HURRY
            || link.overdue_buffers().min(link.holdings().dirty_buffers) >= overdue_max
    }

    /// Why a round should run now, if not for the age of the data.
    fn pressing_reason(&self, devices: &Devices) -> Option<Reason> {
        if devices.links().any(|link| link.has_wanted()) {
            Some(Reason::Stall)
        } else if !self.eager.borrow().is_empty() {
            Some(Reason::Policy)
        } else if self.has_cycle_work(devices) && devices.links().any(|link| self.is_pressed(link))
        {
            Some(Reason::Pressure)
        } else if devices.links().any(|link| link.holdings().discards > link.discard_room()) {
            Some(Reason::Ranges)
        } else {
            None
        }
    }

    /// Waits until a round is due. `None` if the volume is stopping.
    async fn until_due(&self, flusher: &mut Flusher) -> Option<Reason> {
        let (backing, runtime) = (&self.backing, &self.context.runtime);
        let look = || {
            let devices = self.writable_devices();
            let reason = devices.as_ref().and_then(|devices| self.pressing_reason(devices));
            let has_work = devices.is_some_and(|devices| self.has_cycle_work(&devices));
            (backing.health.is_stopping(), reason, has_work.then(|| self.delay()))
        };
        loop {
            let seen @ (is_stopping, reason, delay) = look();
            if backing.devices().is_some_and(|devices| !devices.has_unwritten()) {
                (flusher.dirty_since, flusher.pass_began) = (None, None);
            }
            if is_stopping || reason.is_some() {
                return reason.filter(|_| !is_stopping);
            }
            let change = backing.wake.until(|| look() != seen);
            let Some(delay) = delay else {
                change.await;
                continue;
            };
            let due = *flusher.dirty_since.get_or_insert(runtime.now()) + delay;
            if due <= runtime.now() {
                return Some(Reason::Age);
            }
            runtime.timeout(due - runtime.now(), change).await;
        }
    }

    pub async fn run_in_background(self: Rc<Self>) {
        let (backing, mut flusher) = (&self.backing, Flusher::default());
        while let Some(reason) = self.until_due(&mut flusher).await {
            let productive = self.flush_round(&mut flusher, reason).await;
            flusher.idle_rounds = if productive { 0 } else { flusher.idle_rounds + 1 };
            // The sweep's blocks may merely have been written since they were picked.
            if flusher.idle_rounds == 1 && backing.outage.record().is_none() {
                flusher.sweep.refresh();
                continue;
            }
            self.pacing.end_round(productive);
            backing.wake.notify();
            if !productive {
                // What is left cannot be written, and would have us spin.
                let is_asked = || {
                    let reason =
                        self.writable_devices().and_then(|devices| self.pressing_reason(&devices));
                    backing.health.is_stopping()
                        || matches!(reason, Some(Reason::Stall | Reason::Policy))
                };
                self.context
                    .runtime
                    .timeout(self.pause_after(flusher.idle_rounds), backing.wake.until(is_asked))
                    .await;
            }
        }
    }

    fn pause_after(&self, idle_rounds: u32) -> Duration {
        let lull = self.context.tuning.lull;
        match self.backing.outage.record() {
            Some(_) => self.back_off(),
            None => (lull / 256 * (1 << idle_rounds.min(16))).min(4 * lull),
        }
    }

    /// Returns whether it got anything clean.
    async fn flush_round(&self, flusher: &mut Flusher, reason: Reason) -> bool {
        let Ok(devices) = self.backing.up() else { return false };
        let mut passed_ranges = false;
        // A BED that is full may have room after its trims. One that refuses a range may take blocks.
        let is_outage = self.backing.outage.record().is_some();
        let wants_ranges = matches!(reason, Reason::Ranges | Reason::Age) || is_outage;
        let skips_ranges = std::mem::take(&mut flusher.ranges_failed);
        if wants_ranges && !skips_ranges {
            let passed = self.pass_on_some().await;
            (passed_ranges, flusher.ranges_failed) = (passed == Ok(true), passed.is_err());
            if reason == Reason::Ranges || passed.is_err() {
                return passed_ranges;
            }
        }
        // A long zero takes many batches, and they need not each wait for the delay.
        let is_unfinished = passed_ranges && self.has_long_discards(&devices);
        let dirty_since = flusher.dirty_since;
        let round_buffers = self.context.tuning.round_buffers;
        let mut offsets = self.eager.take();
        self.backing.wake.notify();
        let mut wanted = Vec::new();
        for link in devices.links() {
            let blocks = link.wanted();
            offsets.extend(&blocks);
            wanted.extend(blocks.into_iter().map(|offset| (link.fed.id(), offset)));
            if matches!(reason, Reason::Stall | Reason::Pressure) {
                offsets.extend(link.overdue(8 * round_buffers));
            }
        }
        let dirty_buffers = devices.dirty_buffers() as usize;
        let is_high = devices.links().any(|link| self.pressure(link) >= PRESSURE_HURRY);
        let length = match reason {
            Reason::Policy => 0,
            // A round costs a sync however short it is, so some likely victims go along.
            Reason::Stall => (dirty_buffers / 16).min(round_buffers),
            // Nothing turns clean until a round ends, so a longer one would let dirty data overshoot.
            Reason::Pressure if is_high || offsets.is_empty() => dirty_buffers.div_ceil(4),
            Reason::Pressure => 0,
            Reason::Age | Reason::Ranges => usize::MAX,
        };
        let to_sweep = length.min(32 * round_buffers).saturating_sub(offsets.len());
        let swept = self.sweep_on(flusher, to_sweep, reason).await;
        if is_unfinished {
            flusher.dirty_since = dirty_since;
        }
        if swept.is_empty() && reason == Reason::Age && offsets.is_empty() {
            return passed_ranges;
        }
        offsets.extend(&swept);
        offsets.sort_unstable();
        offsets.dedup();

        let is_throttling = devices.links().any(|link| self.throttle_factor(link).is_some());
        let is_urgent = is_throttling || matches!(reason, Reason::Stall | Reason::Policy);
        let pace = if is_urgent { Pace::Urgent } else { Pace::Background };
        let (started, buffers) = (self.context.runtime.now(), offsets.len());
        let outcome = match self.round(offsets, pace).await {
            Ok(outcome) => outcome,
            // The outage says so. The blocks behind a bad sector must have their turn too.
            Err(CacheError::WriteBack { range, .. }) => {
                Outcome { cleaned_bytes: 0, first_left: Some(range.end) }
            }
            Err(_) => Outcome::default(),
        };
        if let Some(first_left) = outcome.first_left {
            flusher.sweep.put_back(&swept[swept.partition_point(|&offset| offset < first_left)..]);
        }
        if buffers >= round_buffers / 16 && is_urgent && outcome.cleaned_bytes > 0 {
            self.pacing.learn_cost((self.context.runtime.now() - started) / buffers as u32);
        }
        for link in self.backing.devices().iter().flat_map(|devices| devices.links()) {
            link.release_wanted(|offset| wanted.contains(&(link.fed.id(), offset)));
        }
        outcome.cleaned_bytes > 0 || (outcome.first_left.is_some() && devices.bed.check().is_ok())
    }

    /// The next `limit` dirty blocks in address order.
    async fn sweep_on(&self, flusher: &mut Flusher, limit: usize, reason: Reason) -> Vec<u64> {
        if limit == 0 {
            return Vec::new();
        }
        let mut swept = self.next_of_pass(flusher, limit).await;
        if swept.is_empty() && reason != Reason::Age {
            swept = self.next_of_pass(flusher, limit).await;
        }
        swept
    }

    /// Empty at the end of a pass.
    async fn next_of_pass(&self, flusher: &mut Flusher, limit: usize) -> Vec<u64> {
        if flusher.pass_began.is_none() {
            flusher.sweep = Sweep::default();
            flusher.pass_began = Some(self.context.runtime.now());
        }
        let swept = self.next_dirty(&mut flusher.sweep, limit, |_, damaged| !damaged).await;
        if swept.is_empty() {
            // Whatever is dirty now was written while the pass ran.
            flusher.dirty_since = flusher.pass_began.take();
        }
        swept
    }
}
