//! How much may be read ahead of a reader: the BED's bandwidth times its latency, and a margin.

use std::time::Duration;

use vdm_io::Moment;

pub const AHEAD_BYTES_MAX: u64 = 8 << 20;
const AHEAD_BYTES_MIN: u64 = 32 << 10;
const AHEAD_BYTES_FIRST: u64 = 512 << 10;
/// How long a miss may queue behind what is read ahead, beyond a second round trip.
const QUEUE_TIME: Duration = Duration::from_millis(40);
/// A lone read of at most this much takes about the latency.
const SHORT_READ_BYTES: u64 = 16 << 10;

pub struct BedSpeed {
    latency: Option<Duration>,
    ahead_bytes: u64,
    asked_bytes: u64,
    delivered_bytes: u64,
}

/// A read in flight.
pub struct Timing {
    started: Moment,
    bytes: u64,
    /// Its own bytes, and those that were in flight before it.
    queued_bytes: u64,
}

impl Default for BedSpeed {
    fn default() -> Self {
        Self { latency: None, ahead_bytes: AHEAD_BYTES_FIRST, asked_bytes: 0, delivered_bytes: 0 }
    }
}

impl BedSpeed {
    pub fn ahead_bytes(&self) -> u64 {
        self.ahead_bytes
    }

    pub fn begin(&mut self, bytes: u64, started: Moment) -> Timing {
        self.asked_bytes += bytes;
        Timing { started, bytes, queued_bytes: self.asked_bytes - self.delivered_bytes }
    }

    pub fn end(&mut self, timing: Timing, now: Moment) {
        let Timing { started, bytes, queued_bytes } = timing;
        self.delivered_bytes += bytes;
        let elapsed = (now - started).max(Duration::from_micros(1));
        // One quick answer, as for a hole, must not keep the window shut where no read is short.
        let is_starved = self.ahead_bytes == AHEAD_BYTES_MIN && queued_bytes == bytes;
        let latency = match self.latency {
            Some(old) if queued_bytes <= SHORT_READ_BYTES || is_starved => (3 * old + elapsed) / 4,
            old => old.map_or(elapsed, |old| old.min(elapsed)),
        };
        self.latency = Some(latency);
        let allowed = 2 * latency + QUEUE_TIME;
        let in_time = (queued_bytes as f64 * allowed.div_duration_f64(elapsed)) as u64;
        let old = self.ahead_bytes;
        // A short queue shows what the BED can do at least, and only a long one what it cannot.
        let new = if elapsed > allowed && queued_bytes >= old / 4 {
            in_time.clamp(old / 2, old)
        } else {
            in_time.max(old)
        };
        self.ahead_bytes = new.clamp(AHEAD_BYTES_MIN, AHEAD_BYTES_MAX);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The window once a reader has kept it full for a while, in four requests.
    fn settled_bytes(latency_ms: u64, bytes_per_second: u64) -> u64 {
        let (mut speed, mut now) = (BedSpeed::default(), Moment::default());
        for round in 0..50 {
            let (count, bytes) = if round == 0 { (1, 4096) } else { (4, speed.ahead_bytes() / 4) };
            let timings: Vec<_> = (0..count).map(|_| speed.begin(bytes, now)).collect();
            now = now + Duration::from_millis(latency_ms);
            for timing in timings {
                now = now + Duration::from_secs_f64(bytes as f64 / bytes_per_second as f64);
                speed.end(timing, now);
            }
        }
        speed.ahead_bytes()
    }

    #[test]
    fn the_window_covers_bandwidth_times_latency_and_little_more() {
        assert_eq!(settled_bytes(5, 1 << 30), AHEAD_BYTES_MAX);
        assert!((2 << 20..6 << 20).contains(&settled_bytes(100, 20 << 20)));
        assert!(settled_bytes(5, 1 << 20) < 100 << 10);
    }
}
