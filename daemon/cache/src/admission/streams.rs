//! Recognises sequential streams among interleaved requests.

use std::cell::RefCell;

use vdm_io::ByteRange;

const STREAMS: usize = 16;

#[derive(Clone, Copy, Default)]
struct Stream {
    next: u64,
    bytes: u64,
}

/// The most recent streams first. A random request starts a stream that nothing continues.
#[derive(Default)]
pub struct Streams(RefCell<[Stream; STREAMS]>);

impl Streams {
    /// How many bytes led sequentially up to `range`.
    pub fn run_before(&self, range: ByteRange) -> u64 {
        self.0
            .borrow()
            .iter()
            .find(|stream| stream.next == range.start)
            .map_or(0, |stream| stream.bytes)
    }

    pub fn record(&self, range: ByteRange) {
        let streams = &mut *self.0.borrow_mut();
        let found = streams.iter().position(|stream| stream.next == range.start);
        let bytes = found.map_or(0, |index| streams[index].bytes) + range.bytes();
        streams.copy_within(..found.unwrap_or(STREAMS - 1), 1);
        streams[0] = Stream { next: range.end, bytes };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stream_is_followed_through_other_requests() {
        let (streams, range) = (Streams::default(), |start| ByteRange { start, end: start + 10 });
        for step in 0..100 {
            assert_eq!(streams.run_before(range(1000 + step * 10)), step * 10);
            streams.record(range(1000 + step * 10));
            (0..5).for_each(|other| streams.record(range(1_000_000 + step * 500 + other * 50)));
        }
        assert_eq!(streams.run_before(range(7)), 0);
    }
}
