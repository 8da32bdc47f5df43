//! Space in the ring, and the pages that lag behind it. Nothing here does I/O.
//!
//! Invariants:
//! - Every change that a page lacks is in a record from the tail on.
//! - No record is placed over those from the tail on.

use std::collections::VecDeque;

use vdm_io::{ByteOffset, ByteRange, SECTOR_BYTES};

use crate::bitset::BitSet;
use crate::format::{Geometry, LogRecord};
use crate::units::Epoch;

/// A record's place. Positions only grow, and wrap around the ring.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Placement {
    pub epoch: Epoch,
    pub start: u64,
    pub end: u64,
}

pub struct Ring {
    area: ByteRange,
    head: u64,
    /// Where the oldest record that is needed starts. There is none after a checkpoint.
    tail: Option<u64>,
    /// Each page with the first record that changed it since it was written, oldest first.
    lagging: VecDeque<(u32, Placement)>,
    is_lagging: BitSet,
}

impl Ring {
    pub fn new(geometry: &Geometry) -> Self {
        Self {
            area: geometry.ring(),
            head: 0,
            tail: None,
            lagging: VecDeque::new(),
            is_lagging: BitSet::new(geometry.all_pages()),
        }
    }

    /// So many changes always fit: a quarter of the ring is kept free, in at most two pieces.
    pub fn changes_max(geometry: &Geometry) -> u32 {
        LogRecord::changes_in(geometry.ring().bytes() / 8)
    }

    pub fn is_empty(&self) -> bool {
        self.tail.is_none()
    }

    pub fn offset_of(&self, record: Placement) -> ByteOffset {
        self.area.offset() + record.start % self.area.bytes()
    }

    /// Where a record with so many changes would go, if it fits.
    pub fn place(&self, epoch: Epoch, changes: usize, sector_bytes: u64) -> Option<Placement> {
        let size = self.area.bytes();
        // A part of a sector is slow to write, but a tiny ring cannot afford whole ones.
        let unit = if size.is_multiple_of(sector_bytes) && size >= 8 * sector_bytes {
            sector_bytes
        } else {
            SECTOR_BYTES
        };
        let bytes = LogRecord::bytes_for(changes).next_multiple_of(unit);
        if bytes > size {
            return None;
        }
        let mut start = self.head.next_multiple_of(unit);
        if start % size + bytes > size {
            start = start.next_multiple_of(size);
        }
        let end = start + bytes;
        self.tail.is_none_or(|tail| end - tail <= size).then_some(Placement { epoch, start, end })
    }

    /// Notes that `record` changes a page which is not written with it.
    pub fn note_lag(&mut self, page: u32, record: Placement) {
        if self.is_lagging.insert(page) {
            self.lagging.push_back((page, record));
        }
    }

    /// Takes in a record, and adds to `due` the pages that its commit must write to make room for
    /// later ones. Returns the commit's log start. No other record may be placed until it has completed.
    pub fn append(&mut self, record: Placement, lagging_max: usize, due: &mut BitSet) -> Epoch {
        while let Some(&(page, since)) = self.lagging.front()
            && (record.end - since.start > self.area.bytes() / 4 * 3
                || self.lagging.len() > lagging_max)
        {
            self.lagging.pop_front();
            self.is_lagging.remove(page);
            due.insert(page);
        }
        let oldest = self.lagging.front().map_or(record, |&(_, since)| since);
        (self.head, self.tail) = (record.end, Some(oldest.start));
        oldest.epoch
    }

    /// A checkpoint: adds every page that lags to `due`.
    pub fn empty(&mut self, due: &mut BitSet) {
        self.lagging.clear();
        self.is_lagging.drain(|page| _ = due.insert(page));
        self.tail = None;
    }

    /// Recovery: takes in the next of the records that are needed, from the oldest.
    pub fn restore(&mut self, record: &LogRecord) -> Placement {
        let size = self.area.bytes();
        let start = self.head + (record.offset + size - self.head % size) % size;
        self.head = start + LogRecord::bytes_for(record.changes().map_or(0, <[_]>::len));
        self.tail.get_or_insert(start);
        Placement { epoch: record.record.epoch, start, end: self.head }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_of_the_promised_size_always_fits_and_spares_those_that_are_needed() {
        let geometry = Geometry::new(8 << 20, 4096).unwrap();
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut ring, mut needed) = (Ring::new(&geometry), Vec::<(Epoch, ByteRange)>::new());
        for epoch in (1..5000).map(Epoch) {
            let most = if rng.bool() { 20 } else { Ring::changes_max(&geometry) };
            let record = ring.place(epoch, rng.usize(..=most as usize), 512).unwrap();
            let range = ByteRange::at(ring.offset_of(record), record.end - record.start);
            assert!(geometry.ring().contains(range));
            assert!(needed.iter().all(|(_, old)| !old.overlaps(range)));
            needed.push((epoch, range));
            ring.note_lag(rng.u32(..geometry.all_pages()), record);
            let log_start = ring.append(record, 20, &mut BitSet::new(geometry.all_pages()));
            needed.retain(|&(epoch, _)| epoch >= log_start);
            assert!(ring.lagging.len() <= 20);
            let all = LogRecord::changes_in(geometry.ring().bytes()) as usize;
            assert_eq!(ring.place(epoch, all, 512), None);
        }
    }
}
