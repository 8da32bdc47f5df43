//! Write intents: the regions of a volume whose clean buffers may differ from the BED after a crash.

use std::ops::Range;

use vdm_io::ByteRange;
use zerocopy::little_endian::U64;
use zerocopy::{FromBytes, FromZeros, IntoBytes};

pub const INTENT_BITS: u32 = 8192;
const BITMAP_BYTES: usize = INTENT_BITS as usize / 8;
const RUNS_MAX: usize = 16;

/// The longest runs of regions are kept exactly. The others go into a bitmap, in which region `n`
/// has bit `n % INTENT_BITS`, so that any number of them fit.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Intents {
    region_shift: u8,
    runs: Vec<Range<u64>>,
    bits: Box<[u8; BITMAP_BYTES]>,
}

fn bits_of(regions: &Range<u64>) -> impl Iterator<Item = usize> + use<> {
    let regions = regions.clone().take(INTENT_BITS as usize);
    regions.map(|region| (region % u64::from(INTENT_BITS)) as usize)
}

fn set_bits(bits: &mut [u8; BITMAP_BYTES], regions: &Range<u64>) {
    for bit in bits_of(regions) {
        bits[bit / 8] |= 1 << (bit % 8);
    }
}

impl Intents {
    pub(super) const ENCODED_BYTES_MAX: usize = 1 + BITMAP_BYTES + 16 * RUNS_MAX;

    pub fn none(region_bytes: u64) -> Self {
        let bits = Box::new(FromZeros::new_zeroed());
        Self { region_shift: region_bytes.ilog2() as u8, runs: Vec::new(), bits }
    }

    fn regions_of(&self, range: ByteRange) -> Range<u64> {
        range.start >> self.region_shift..((range.end - 1) >> self.region_shift) + 1
    }

    fn is_set(&self, bit: usize) -> bool {
        self.bits[bit / 8] >> (bit % 8) & 1 == 1
    }

    pub fn touches(&self, range: ByteRange) -> bool {
        let regions = self.regions_of(range);
        self.runs.iter().any(|run| run.start < regions.end && regions.start < run.end)
            || bits_of(&regions).any(|bit| self.is_set(bit))
    }

    pub fn covers(&self, range: ByteRange) -> bool {
        let regions = self.regions_of(range);
        self.runs.iter().any(|run| run.start <= regions.start && regions.end <= run.end)
            || bits_of(&regions).all(|bit| self.is_set(bit))
    }

    pub fn set(&mut self, range: ByteRange) {
        let mut new = self.regions_of(range);
        self.runs.retain(|run| {
            let is_apart = run.end < new.start || new.end < run.start;
            if !is_apart {
                new = run.start.min(new.start)..run.end.max(new.end);
            }
            is_apart
        });
        self.runs.push(new);
        if self.runs.len() > RUNS_MAX {
            let length = |&index: &usize| self.runs[index].end - self.runs[index].start;
            let shortest = (0..self.runs.len()).rev().min_by_key(length).expect("there are runs");
            set_bits(&mut self.bits, &self.runs.remove(shortest));
        }
    }

    /// Clears regions that are in neither `first` nor `second`. It never adds one.
    pub fn keep_only(&mut self, first: &Self, second: &Self) {
        let mut wanted = first.clone();
        wanted.runs.extend_from_slice(&second.runs);
        for (byte, other) in wanted.bits.iter_mut().zip(*second.bits) {
            *byte |= other;
        }
        self.runs.retain_mut(|run| {
            if bits_of(run).any(|bit| wanted.is_set(bit)) {
                return true;
            }
            let parts =
                wanted.runs.iter().map(|other| other.start.max(run.start)..other.end.min(run.end));
            let parts = parts.filter(|part| !part.is_empty());
            let span = parts.reduce(|one, next| one.start.min(next.start)..one.end.max(next.end));
            *run = span.unwrap_or_default();
            !run.is_empty()
        });
        for run in &wanted.runs {
            set_bits(&mut wanted.bits, run);
        }
        for (byte, wanted) in self.bits.iter_mut().zip(*wanted.bits) {
            *byte &= wanted;
        }
    }

    pub fn is_empty(&self) -> bool {
        self.runs.is_empty() && self.bits.iter().all(|&byte| byte == 0)
    }

    /// Always of one length, so that a change moves none of the fields that follow.
    pub(super) fn encode(&self) -> Vec<u8> {
        let mut bytes = [&[self.region_shift], &self.bits[..]].concat();
        for run in &self.runs {
            bytes.extend([run.start, run.end].map(U64::new).as_bytes());
        }
        bytes.resize(Self::ENCODED_BYTES_MAX, 0);
        bytes
    }

    pub(super) fn parse(bytes: &[u8]) -> Option<Self> {
        let ((region_shift, bitmap), runs) = (bytes.split_first()?, bytes.get(1 + BITMAP_BYTES..)?);
        let runs = <[[U64; 2]]>::ref_from_bytes(runs).ok()?.iter();
        let runs = runs.map(|[start, end]| start.get()..end.get()).filter(|run| !run.is_empty());
        let intents = Self::from_bitmap(*region_shift, &bitmap[..BITMAP_BYTES]);
        Some(Self { runs: runs.collect(), ..intents })
            .filter(|_| bytes.len() == Self::ENCODED_BYTES_MAX)
    }

    /// A longer bitmap, such as that of format 1, is folded.
    pub(super) fn from_bitmap(region_shift: u8, bitmap: &[u8]) -> Self {
        let mut intents = Self::none(1 << region_shift.min(63));
        for (index, byte) in bitmap.iter().enumerate() {
            intents.bits[index % BITMAP_BYTES] |= byte;
        }
        intents
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    fn regions(start: u64, end: u64) -> ByteRange {
        ByteRange { start: start * MIB, end: end * MIB }
    }

    #[test]
    fn a_long_run_marks_nothing_else_however_many_short_ones_there_are() {
        let mut intents = Intents::none(MIB);
        intents.set(regions(100_000, 116_384));
        for region in 0..100 {
            intents.set(regions(2 * region, 2 * region + 1));
        }
        assert!(intents.covers(regions(100_000, 116_384)) && intents.covers(regions(198, 199)));
        assert!(!intents.touches(regions(99_999, 100_000)));
        assert!(!intents.touches(regions(116_384, 116_385)));
    }

    #[test]
    fn settling_keeps_what_is_busy_and_adds_nothing() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..100 {
            let mut sets = [(); 3].map(|()| Intents::none(MIB));
            let mut busy = Vec::new();
            for _ in 0..rng.usize(..80) {
                let (start, set) = (rng.u64(..20_000), rng.usize(..3));
                let longest = 1 << rng.u32(..12);
                let range = regions(start, start + rng.u64(1..=longest));
                sets[0].set(range);
                sets[set].set(range);
                busy.extend((set > 0).then_some(range));
            }
            let [before, first, second] = sets;
            let mut after = before.clone();
            after.keep_only(&first, &second);
            assert_eq!(Intents::parse(&after.encode()).as_ref(), Some(&after));
            assert!(busy.iter().flat_map(|range| range.split(MIB)).all(|one| after.covers(one)));
            let mut all = regions(0, 23_000).split(MIB).step_by(7);
            assert!(all.all(|one| before.touches(one) || !after.touches(one)));
            assert!(!busy.is_empty() || after.is_empty());
        }
    }
}
