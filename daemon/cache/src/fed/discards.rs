//! The pending trims and zeroes of all of a FED's links, in a fixed number of rows.

use std::collections::BTreeMap;

use vdm_io::{ByteRange, SECTOR_BYTES};
use zerocopy::FromZeros;

use crate::bitset::BitSet;
use crate::format::{Discard, DiscardKind, Geometry, RawDiscard};
use crate::units::LinkIndex;

/// The most rows that are set aside for each place in the directory.
const RESERVED_ROWS_MAX: u32 = 16;

/// The link has no row left for another range. Nothing was changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NoRoom;

/// One link's ranges. They are disjoint, and neighbours of one kind are merged.
#[derive(Clone, Default)]
struct Ranges {
    /// Row numbers, by where their ranges end.
    by_end: BTreeMap<u64, u32>,
    bytes: u64,
}

pub struct Discards {
    rows: Vec<RawDiscard>,
    free: BitSet,
    links: Vec<Ranges>,
    /// Rows that each link can have whatever the others hold.
    reserved: u32,
    /// The other rows, and how many of them are in use.
    shared: u32,
    shared_used: u32,
    digest: u64,
}

impl Discards {
    pub fn new(geometry: &Geometry) -> Self {
        let rows = geometry.discard_rows();
        let reserved = (rows / 2 / geometry.tenants).min(RESERVED_ROWS_MAX);
        Self {
            rows: vec![RawDiscard::new_zeroed(); rows as usize],
            free: BitSet::full(rows),
            links: vec![Ranges::default(); geometry.tenants as usize],
            reserved,
            shared: rows - reserved * geometry.tenants,
            shared_used: 0,
            digest: 0,
        }
    }

    pub fn rows(&self) -> &[RawDiscard] {
        &self.rows
    }

    /// What the rows add to the dirty digest.
    pub fn digest(&self) -> u64 {
        self.digest
    }

    #[inline]
    pub fn count(&self, link: LinkIndex) -> u32 {
        self.links[link.0 as usize].by_end.len() as u32
    }

    #[inline]
    pub fn bytes(&self, link: LinkIndex) -> u64 {
        self.links[link.0 as usize].bytes
    }

    /// How many more rows one of `links` links may take.
    pub fn room(&self, link: LinkIndex, links: u32) -> u32 {
        let count = self.count(link);
        let available =
            self.reserved.saturating_sub(count) + self.shared.saturating_sub(self.shared_used);
        let share = (self.reserved + self.shared / links).saturating_sub(count);
        available.min(share).min(self.free.len())
    }

    fn rows_in(&self, link: LinkIndex, range: ByteRange) -> impl Iterator<Item = (u32, Discard)> {
        let later = self.links[link.0 as usize].by_end.range(range.start.saturating_add(1)..);
        let later = later.map(|(_, &row)| (row, self.rows[row as usize].get().expect("in use").1));
        later.take_while(move |(_, discard)| discard.range.start < range.end && !range.is_empty())
    }

    /// The parts of the link's ranges that lie in `range`, in rising order.
    pub fn within(&self, link: LinkIndex, range: ByteRange) -> impl Iterator<Item = Discard> {
        let clip =
            move |discard: Discard| Discard { range: discard.range.intersect(range), ..discard };
        self.rows_in(link, range).map(move |(_, discard)| clip(discard))
    }

    /// Makes `range` of one kind, or with `None` clears it, in at most `room` more rows. Returns the
    /// rows that changed.
    pub fn set(
        &mut self,
        link: LinkIndex,
        range: ByteRange,
        kind: Option<DiscardKind>,
        room: u32,
    ) -> Result<Vec<u32>, NoRoom> {
        if range.is_empty() {
            return Ok(Vec::new());
        }
        let reach =
            ByteRange { start: range.start.saturating_sub(1), end: range.end.saturating_add(1) };
        let is_affected = |old: &Discard| old.range.overlaps(range) || Some(old.kind) == kind;
        let old: Vec<_> = self.rows_in(link, reach).filter(|(_, old)| is_affected(old)).collect();
        let (mut new, mut merged) = (Vec::new(), range);
        for &(_, discard) in &old {
            if Some(discard.kind) == kind {
                merged = merged.span(discard.range);
                continue;
            }
            let before = ByteRange { end: range.start, ..discard.range };
            let after = ByteRange { start: range.end, ..discard.range };
            let left = [before, after].into_iter().filter(|part| part.start < part.end);
            new.extend(left.map(|range| Discard { range, ..discard }));
        }
        new.extend(kind.map(|kind| Discard { range: merged, kind }));
        if new.len() > old.len() + room as usize {
            return Err(NoRoom);
        }
        if new.iter().eq(old.iter().map(|(_, discard)| discard)) {
            return Ok(Vec::new());
        }
        let mut changed = Vec::with_capacity(old.len() + new.len());
        for (row, discard) in old {
            self.remove(row, link, discard);
            changed.push(row);
        }
        for discard in new {
            let row = self.free.next_from(0).expect("there is room");
            self.insert(row, link, discard);
            changed.push(row);
        }
        Ok(changed)
    }

    /// Recovery: takes in a row read from the device. Returns false if it cannot be right.
    pub fn restore(&mut self, row: u32, link: LinkIndex, discard: Discard) -> bool {
        let fits = (row as usize) < self.rows.len()
            && (discard.range.start | discard.range.end).is_multiple_of(SECTOR_BYTES)
            && self.rows_in(link, discard.range).next().is_none();
        if fits {
            self.insert(row, link, discard);
        }
        fits
    }

    fn insert(&mut self, row: u32, link: LinkIndex, discard: Discard) {
        self.shared_used += u32::from(self.count(link) >= self.reserved);
        let ranges = &mut self.links[link.0 as usize];
        ranges.by_end.insert(discard.range.end, row);
        ranges.bytes += discard.range.bytes();
        self.free.remove(row);
        self.rows[row as usize] = RawDiscard::new(link, discard);
        self.digest = self.digest.wrapping_add(self.rows[row as usize].dirty_digest());
    }

    fn remove(&mut self, row: u32, link: LinkIndex, discard: Discard) {
        self.digest = self.digest.wrapping_sub(self.rows[row as usize].dirty_digest());
        self.rows[row as usize].zero();
        self.free.insert(row);
        let ranges = &mut self.links[link.0 as usize];
        ranges.by_end.remove(&discard.range.end);
        ranges.bytes -= discard.range.bytes();
        self.shared_used -= u32::from(self.count(link) >= self.reserved);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LINK: LinkIndex = LinkIndex(0);
    const ALL: ByteRange = ByteRange { start: 0, end: u64::MAX };

    #[test]
    fn agrees_with_a_map_of_every_byte_and_a_refusal_changes_nothing() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut discards = Discards::new(&Geometry::new(2 << 20, 4096).unwrap());
        let (mut model, mut refusals) = ([None; 64], 0);
        for _ in 0..5000 {
            let start = rng.u64(..64);
            let range = ByteRange { start, end: rng.u64(start..=64.min(start + 12)) };
            let kind = [None, Some(DiscardKind::Trim), Some(DiscardKind::Zero)][rng.usize(..3)];
            match discards.set(LINK, range, kind, 8 - discards.count(LINK)) {
                Ok(_) => model[range.start as usize..range.end as usize].fill(kind),
                Err(NoRoom) => refusals += 1,
            }
            let (mut expected, mut start) = (Vec::new(), 0);
            for run in model.chunk_by(|one, next| one == next) {
                let range = ByteRange { start, end: start + run.len() as u64 };
                expected.extend(run[0].map(|kind| Discard { range, kind }));
                start = range.end;
            }
            assert_eq!(discards.within(LINK, ALL).collect::<Vec<_>>(), expected);
            assert_eq!(discards.bytes(LINK), model.iter().flatten().count() as u64);
        }
        assert!(refusals > 0 && discards.set(LINK, ALL, None, 0).is_ok());
        assert_eq!((discards.digest(), discards.shared_used), (0, 0));
    }

    #[test]
    fn a_stored_range_must_be_of_whole_sectors() {
        let mut discards = Discards::new(&Geometry::new(2 << 20, 4096).unwrap());
        let mut restore = |start, end| {
            discards.restore(
                0,
                LINK,
                Discard { range: ByteRange { start, end }, kind: DiscardKind::Zero },
            )
        };
        assert!(!restore(512, 1025) && !restore(511, 1024));
        assert!(restore(512, 1024));
    }

    #[test]
    fn a_link_that_takes_all_it_can_leaves_rows_for_later_ones() {
        let geometry = Geometry::new(256 << 20, 4096).unwrap();
        let mut discards = Discards::new(&geometry);
        for link in 0..geometry.tenants {
            let (index, mut start) = (LinkIndex(link as u16), 0);
            while let room @ 1.. = discards.room(index, link + 1) {
                let range = ByteRange { start, end: start + 512 };
                discards.set(index, range, Some(DiscardKind::Zero), room).unwrap();
                start += 1024;
            }
            assert!(discards.count(index) >= if link == 0 { 2000 } else { RESERVED_ROWS_MAX });
        }
    }
}
