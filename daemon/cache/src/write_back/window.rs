//! How much write-back may be at the BED at once. The window follows the time that writes take, so
//! that a client's miss waits behind some tens of milliseconds of them on any BED.

use std::time::Duration;

/// The time that a write should take, its wait behind earlier ones included.
const LATENCY_TARGET: Duration = Duration::from_millis(50);
const SEEK: Duration = Duration::from_millis(8);

const BYTES_MIN: u64 = 16 << 10;
pub const BYTES_MAX: u64 = 16 << 20;
pub const WRITES_MAX: u64 = 128;
/// The time of writes that are shorter than this tells of seeks, and not of bandwidth.
const LONG_WRITE_BYTES: u64 = 16 << 10;
/// A longer gap is not bridged even if that would be faster: the BED may wear, or be paid by the byte.
const GAP_BYTES_MAX: u64 = 128 << 10;

/// What is at the BED.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Load {
    bytes: u64,
    writes: u64,
}

#[derive(Clone, Copy, Debug)]
pub struct Window {
    limit: Load,
    in_flight: Load,
    /// The time of a write that waits behind nothing.
    latency: Option<Duration>,
    gap_bytes: u64,
}

impl Default for Window {
    fn default() -> Self {
        Self {
            limit: Load { bytes: 128 << 10, writes: 8 },
            in_flight: Load::default(),
            latency: None,
            gap_bytes: GAP_BYTES_MAX,
        }
    }
}

impl Window {
    pub fn limit_bytes(&self) -> u64 {
        self.limit.bytes
    }

    /// The longest write, such that two fit.
    pub fn write_bytes(&self) -> u64 {
        (self.limit.bytes / 2).max(LONG_WRITE_BYTES)
    }

    /// The longest gap that takes less time to write than to seek over.
    pub fn gap_bytes(&self) -> u64 {
        self.gap_bytes
    }

    pub fn admits(&self, bytes: u64) -> bool {
        let Self { limit, in_flight, .. } = self;
        in_flight.writes == 0
            || (in_flight.writes < limit.writes && in_flight.bytes + bytes <= limit.bytes)
    }

    /// Returns the load that the write is part of, for [`Window::end`].
    pub fn begin(&mut self, bytes: u64) -> Load {
        self.in_flight.bytes += bytes;
        self.in_flight.writes += 1;
        self.in_flight
    }

    pub fn end(&mut self, bytes: u64, load: Load, took: Duration) {
        self.in_flight.bytes -= bytes;
        self.in_flight.writes -= 1;
        let was_alone = load.writes == 1 && bytes <= LONG_WRITE_BYTES;
        let latency = self.latency.filter(|_| !was_alone).map_or(took, |least| least.min(took));
        self.latency = Some(latency);

        // What would have taken just the target's time.
        let target = LATENCY_TARGET.max(2 * latency);
        let scale = target.as_secs_f64() / took.as_secs_f64().max(1e-6);
        let fitting = |amount: u64| (amount as f64 * scale) as u64;
        let are_long = load.bytes >= load.writes * LONG_WRITE_BYTES;
        let limit = &mut self.limit;
        if took <= target {
            // Slowly, because a link that is shaped lets a first burst through at full speed.
            limit.bytes = fitting(load.bytes).clamp(limit.bytes, limit.bytes + bytes / 8);
            limit.writes = fitting(load.writes).clamp(limit.writes, limit.writes + 1);
        } else {
            limit.writes = limit.writes.min(fitting(load.writes));
            if are_long {
                limit.bytes = limit.bytes.min(fitting(load.bytes));
            }
        }
        limit.bytes = limit.bytes.clamp(BYTES_MIN, BYTES_MAX);
        limit.writes = limit.writes.clamp(1, WRITES_MAX);

        if are_long {
            let transfer = took.saturating_sub(SEEK * load.writes as u32);
            let gap_bytes = load.bytes as f64 * SEEK.as_secs_f64() / transfer.as_secs_f64();
            self.gap_bytes = (gap_bytes as u64).min(GAP_BYTES_MAX);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use super::*;

    /// Keeps a BED busy that does one transfer at a time, and answers each `latency` later.
    /// Returns the longest that a late write took, and the share of the bandwidth that was used.
    fn drive(bytes_a_second: f64, seek: f64, latency: f64, write_bytes: u64) -> (f64, f64, Window) {
        let (mut window, mut flying) = (Window::default(), VecDeque::new());
        let (mut now, mut free_at, mut busy, mut longest) = (0.0, 0.0f64, 0.0, 0.0f64);
        for step in 0..4000 {
            let bytes = window.write_bytes().min(write_bytes);
            while window.admits(bytes) {
                let cost = seek + bytes as f64 / bytes_a_second;
                (free_at, busy) = (free_at.max(now) + cost, busy + cost);
                flying.push_back((bytes, window.begin(bytes), now, free_at + latency));
            }
            let (bytes, load, began, ends) = flying.pop_front().unwrap();
            now = ends;
            window.end(bytes, load, Duration::from_secs_f64(ends - began));
            longest = if step > 100 { longest.max(ends - began) } else { 0.0 };
        }
        (longest, busy / free_at, window)
    }

    #[test]
    fn a_write_takes_some_tens_of_milliseconds_and_the_bed_is_kept_busy() {
        for (bytes_a_second, seek, latency, write_bytes) in [
            (1e6, 0.0, 0.005, 512 << 10),
            (1e6, 0.0, 0.005, 4096),
            (150e6, 0.008, 0.0, 4096),
            (150e6, 0.0, 0.030, 512 << 10),
            (1e9, 0.0, 0.001, 512 << 10),
        ] {
            let (longest, used, _) = drive(bytes_a_second, seek, latency, write_bytes);
            assert!(longest < 0.15 && used > 0.85, "{bytes_a_second}: {longest} s, {used} used");
        }
    }

    #[test]
    fn gaps_are_bridged_on_a_disk_and_hardly_on_a_slow_link() {
        assert_eq!(drive(150e6, 0.008, 0.0, 64 << 10).2.gap_bytes(), GAP_BYTES_MAX);
        assert!(drive(1e6, 0.0, 0.0, 64 << 10).2.gap_bytes() <= 16 << 10);
    }
}
