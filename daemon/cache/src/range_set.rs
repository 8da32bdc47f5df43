//! Sets of bytes.

use vdm_io::ByteRange;

/// Ranges in rising order that neither overlap nor touch.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RangeSet(Vec<ByteRange>);

impl FromIterator<ByteRange> for RangeSet {
    fn from_iter<T: IntoIterator<Item = ByteRange>>(ranges: T) -> Self {
        let mut ranges: Vec<_> = ranges.into_iter().filter(|range| !range.is_empty()).collect();
        ranges.sort_unstable();
        ranges.dedup_by(|next, last| {
            let joins = next.start <= last.end;
            if joins {
                *last = last.span(*next);
            }
            joins
        });
        Self(ranges)
    }
}

impl RangeSet {
    pub fn iter(&self) -> impl ExactSizeIterator<Item = ByteRange> {
        self.0.iter().copied()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn bytes(&self) -> u64 {
        self.iter().map(ByteRange::bytes).sum()
    }

    /// Its ranges that end after `offset`.
    #[inline]
    fn after(&self, offset: u64) -> &[ByteRange] {
        &self.0[self.0.partition_point(|range| range.end <= offset)..]
    }

    #[inline]
    pub fn overlaps(&self, range: ByteRange) -> bool {
        self.after(range.start).first().is_some_and(|next| next.overlaps(range))
    }

    pub fn union(&self, other: &Self) -> Self {
        self.iter().chain(other.iter()).collect()
    }

    pub fn without(&self, other: &Self) -> Self {
        let mut kept = Vec::new();
        for mut rest in self.iter() {
            for hole in other.after(rest.start).iter().take_while(|hole| hole.start < rest.end) {
                kept.push(ByteRange { start: rest.start, end: hole.start });
                rest.start = hole.end;
            }
            kept.push(rest);
        }
        kept.into_iter().collect()
    }

    /// Its lowest so many bytes.
    pub fn first(&self, mut bytes: u64) -> Self {
        let cut = |range: ByteRange| {
            let taken = range.bytes().min(bytes);
            bytes -= taken;
            ByteRange::at(range.offset(), taken)
        };
        self.iter().map(cut).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn set(ranges: &[(u64, u64)]) -> RangeSet {
        ranges.iter().map(|&(start, end)| ByteRange { start, end }).collect()
    }

    #[test]
    fn ranges_are_merged_cut_and_found() {
        let some = set(&[(20, 30), (0, 5), (5, 10), (22, 25), (40, 40)]);
        assert_eq!((some.iter().len(), some.bytes()), (2, 20));
        assert_eq!(
            some.without(&set(&[(0, 2), (4, 6), (9, 29)])),
            set(&[(2, 4), (6, 9), (29, 30)])
        );
        assert_eq!(some.first(13), set(&[(0, 10), (20, 23)]));
        assert!(some.overlaps(ByteRange { start: 15, end: 21 }));
        assert!(!some.overlaps(ByteRange { start: 10, end: 20 }));
    }
}
