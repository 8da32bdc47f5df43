//! Recognises sequential streams among interleaved requests.

use vdm_io::ByteRange;

const STREAMS: usize = 16;
/// Random requests do not push out a stream this long, unless few of the others are shorter.
const ESTABLISHED_BYTES: u64 = 128 << 10;
const SHORT_STREAMS_MIN: usize = 4;
/// How far out of order the requests of a long stream may come.
const SLACK_BYTES_MAX: u64 = 1 << 20;
/// A stream that has been flushed stops being a log once it has gone this far with no other flush.
const LOG_FLUSH_BYTES_MAX: u64 = 32 << 20;

#[derive(Clone, Copy, Default)]
pub struct Stream {
    pub next: u64,
    pub bytes: u64,
    pub requests: u32,
    /// Where reading ahead has got to.
    pub ahead: u64,
    /// What it has skipped lately, and late requests may yet fill in.
    skipped_bytes: u64,
    /// Its length at the last flush.
    flushed_at: Option<u64>,
}

impl Stream {
    pub fn is_log(&self) -> bool {
        self.flushed_at.is_some_and(|length| self.bytes - length < LOG_FLUSH_BYTES_MAX)
    }

    #[inline]
    fn is_continued_by(&self, range: ByteRange) -> bool {
        // Nearly every stream is far away, and the processor cannot guess on which side.
        if range.start.abs_diff(self.next) > 2 * SLACK_BYTES_MAX + range.bytes() {
            return false;
        }
        let slack_bytes = (self.bytes / 4).min(SLACK_BYTES_MAX);
        if range.start > self.next {
            self.skipped_bytes + (range.start - self.next) <= slack_bytes
        } else if range.end > self.next {
            self.bytes > 0
        } else {
            self.next - range.start <= 2 * slack_bytes && range.bytes() <= self.skipped_bytes
        }
    }

    fn advance(&mut self, range: ByteRange) {
        self.requests = self.requests.saturating_add(1);
        if range.end <= self.next {
            self.skipped_bytes -= range.bytes();
            self.bytes += range.bytes();
            return;
        }
        if range.start > self.next {
            self.skipped_bytes += range.start - self.next;
        } else {
            // Some holes are never filled in.
            self.skipped_bytes = self.skipped_bytes.saturating_sub(range.bytes() / 16);
        }
        self.bytes += range.end - range.start.max(self.next);
        self.next = range.end;
    }
}

/// The most recent streams first. A random request starts a stream that nothing continues.
#[derive(Default)]
pub struct Streams([Stream; STREAMS]);

impl Streams {
    /// The stream that `range` would continue, or else an empty one that starts there.
    #[inline]
    pub fn before(&self, range: ByteRange) -> Stream {
        let found = self.0.iter().find(|stream| stream.is_continued_by(range));
        found.copied().unwrap_or(Stream { next: range.start, ..Stream::default() })
    }

    /// Returns the stream as it was before.
    #[inline]
    pub fn record(&mut self, range: ByteRange) -> Stream {
        let found = self.0.iter().position(|stream| stream.is_continued_by(range));
        let (index, before) = match found {
            Some(index) => (index, self.0[index]),
            None => (self.least_useful(), Stream { next: range.start, ..Stream::default() }),
        };
        self.0.copy_within(..index, 1);
        self.0[0] = before;
        self.0[0].advance(range);
        before
    }

    /// The stream that a recorded request was part of, if it is still followed.
    pub fn including(&mut self, range: ByteRange) -> Option<&mut Stream> {
        self.0.iter_mut().find(|stream| {
            let behind = stream.next.checked_sub(range.end);
            behind.is_some_and(|behind| behind < stream.bytes.min(4 * SLACK_BYTES_MAX))
        })
    }

    /// The stream that `range` was read ahead for, unless it has passed or been forgotten.
    pub fn approaching(&mut self, range: ByteRange) -> Option<&mut Stream> {
        self.0.iter_mut().find(|stream| stream.next < range.end && range.end <= stream.ahead)
    }

    pub fn note_flush(&mut self) {
        for stream in &mut self.0 {
            stream.flushed_at = Some(stream.bytes);
        }
    }

    fn least_useful(&self) -> usize {
        let is_short = |stream: &Stream| stream.bytes < ESTABLISHED_BYTES;
        match self.0.iter().rposition(is_short) {
            Some(index)
                if self.0[..=index].iter().filter(|s| is_short(s)).count() >= SHORT_STREAMS_MIN =>
            {
                index
            }
            _ => STREAMS - 1,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn range(start: u64, bytes: u64) -> ByteRange {
        ByteRange { start, end: start + bytes }
    }

    #[test]
    fn a_stream_is_followed_through_other_requests() {
        let mut streams = Streams::default();
        for step in 0..100 {
            assert_eq!(streams.record(range(step << 16, 1 << 16)).bytes, step << 16);
            for other in 0..if step < 2 { 5 } else { 50 } {
                streams.record(range((1 << 30) + ((step * 50 + other) << 20), 4096));
            }
        }
        assert_eq!(streams.before(range(7 << 30, 512)).bytes, 0);
    }

    #[test]
    fn requests_may_overlap_or_change_places_but_not_stay_in_one() {
        let mut streams = Streams::default();
        for block in 0..100 {
            streams.record(range(block * 4096, 8192));
        }
        for block in [103, 101, 102, 105, 104] {
            assert!(streams.record(range(block * 4096, 4096)).bytes > 400_000);
        }
        assert_eq!(streams.before(range(106 * 4096, 4096)).bytes, 106 * 4096);
        assert_eq!(streams.before(range(104 * 4096, 4096)).bytes, 0);
    }
}
