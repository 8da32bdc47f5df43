//! Where long streams have been, so that one is known when it comes again.

use std::collections::VecDeque;

use vdm_io::ByteRange;

const PASSES_MAX: usize = 256;
/// A pass is extended only while it is among the latest so many.
const OPEN_PASSES: usize = 16;

/// One stream's way over a range, with the clock at its two ends.
struct Pass {
    range: ByteRange,
    began: u64,
    ended: u64,
}

#[derive(Default)]
pub struct History {
    /// The latest first.
    passes: VecDeque<Pass>,
    /// Counts the bytes of all long streams.
    clock: u64,
}

impl History {
    pub fn record(&mut self, range: ByteRange) {
        let began = self.clock;
        self.clock += range.bytes();
        let mut open = self.passes.iter_mut().take(OPEN_PASSES);
        if let Some(pass) = open.find(|pass| pass.range.end == range.start) {
            (pass.range.end, pass.ended) = (range.end, self.clock);
        } else {
            self.passes.truncate(PASSES_MAX - 1);
            self.passes.push_front(Pass { range, began, ended: self.clock });
        }
    }

    /// How many bytes long streams have moved since one was last at `offset`. A cache must be that
    /// large to have kept the block until now.
    pub fn bytes_since(&self, offset: u64) -> Option<u64> {
        let covers = |pass: &&Pass| (pass.range.start..pass.range.end).contains(&offset);
        let Pass { range, began, ended } = *self.passes.iter().find(covers)?;
        let along = u128::from(offset - range.start) * u128::from(ended - began);
        Some(self.clock - began - (along / u128::from(range.bytes())) as u64)
    }
}
