//! Finds the buffer that holds a key, in 5⅓ bytes a buffer.

use vdm_io::prefetch;

use crate::format::{Key, RawEntry};
use crate::units::{BufferId, mix};

/// Neighbouring blocks are cached, read and written back together, so this many share a line of
/// cells, and with it one miss of the processor's cache.
const LANES: usize = 8;

/// An open-addressed hash table of buffer numbers. The keys themselves stay in the table's rows;
/// the bits that a buffer number does not need hold some of the hash, to spare most looks at them.
///
/// A probe keeps to its lane, from line to line. Were it to go along the line, neighbours would
/// form clusters, and every probe would be `LANES` times as long.
pub struct Index {
    /// Zero, or the tag together with the buffer number plus one.
    cells: Vec<u32>,
    number_mask: u32,
}

impl Index {
    pub fn new(buffers: u32) -> Self {
        let cells = (buffers as usize * 4 / 3 + 1).next_multiple_of(LANES);
        Self { cells: vec![0; cells], number_mask: u32::MAX >> buffers.leading_zeros() }
    }

    #[inline]
    fn lines(&self) -> usize {
        self.cells.len() / LANES
    }

    #[inline]
    fn home_and_tag(&self, key: Key) -> (usize, u32) {
        let hash = mix(key.0 / LANES as u64);
        let line = (u128::from(hash) * self.lines() as u128) >> 64;
        // Without the hash, a stride of `LANES` blocks would crowd into one lane.
        let lane = key.0.wrapping_add(hash) as usize % LANES;
        (line as usize * LANES + lane, hash as u32 & !self.number_mask)
    }

    /// The end of a lane leads into the next one, so a probe can reach every cell.
    #[inline]
    fn next(&self, position: usize) -> usize {
        if position + LANES < self.cells.len() { position + LANES } else { (position + 1) % LANES }
    }

    /// How many steps of a probe lead from one cell to another.
    fn distance(&self, from: usize, to: usize) -> usize {
        let [from, to] = [from, to].map(|cell| cell % LANES * self.lines() + cell / LANES);
        if to >= from { to - from } else { to + self.cells.len() - from }
    }

    #[inline]
    fn buffer_at(&self, position: usize) -> BufferId {
        BufferId((self.cells[position] & self.number_mask) - 1)
    }

    /// Starts fetching the cells that probes for `keys` are likely to see.
    #[inline]
    pub fn anticipate(&self, keys: impl Iterator<Item = Key>) {
        let mut last_line = None;
        for key in keys {
            let line = Some(key.0 / LANES as u64);
            if std::mem::replace(&mut last_line, line) != line {
                let start =
                    self.cells.as_ptr().wrapping_add(self.home_and_tag(key).0 / LANES * LANES);
                // Two of our lines fill one of the processor's.
                for line in [0, 2, 4] {
                    prefetch(start.wrapping_add(line * LANES));
                }
            }
        }
    }

    /// Where `key` is, or else the empty cell where it would go.
    #[inline(always)]
    fn probe(&self, key: Key, rows: &[RawEntry]) -> Result<usize, usize> {
        let (mut position, tag) = self.home_and_tag(key);
        while self.cells[position] != 0 {
            if self.cells[position] & !self.number_mask == tag
                && rows[self.buffer_at(position).0 as usize].key() == key
            {
                return Ok(position);
            }
            position = self.next(position);
        }
        Err(position)
    }

    #[inline]
    pub fn get(&self, key: Key, rows: &[RawEntry]) -> Option<BufferId> {
        self.probe(key, rows).ok().map(|position| self.buffer_at(position))
    }

    /// Returns false, and does nothing, if the key is there already.
    #[inline(always)]
    pub fn insert(&mut self, key: Key, buffer: BufferId, rows: &[RawEntry]) -> bool {
        let Err(position) = self.probe(key, rows) else { return false };
        self.cells[position] = self.home_and_tag(key).1 | (buffer.0 + 1);
        true
    }

    /// The key's row must still be in `rows`.
    pub fn remove(&mut self, key: Key, rows: &[RawEntry]) {
        let mut gap = self.probe(key, rows).expect("the key is indexed");
        let mut position = self.next(gap);
        // A cell that probed its way past the gap moves into it, or it could not be found again.
        while self.cells[position] != 0 {
            let (home, _) = self.home_and_tag(rows[self.buffer_at(position).0 as usize].key());
            if self.distance(home, position) >= self.distance(gap, position) {
                self.cells[gap] = self.cells[position];
                gap = position;
            }
            position = self.next(position);
        }
        self.cells[gap] = 0;
    }
}

/// Fills in a recovering table's rows and index. That is half of the work, and it can be done on
/// another thread.
pub struct Indexer {
    pub rows: Vec<RawEntry>,
    pub index: Index,
    /// Rows whose key an earlier row has. They are not indexed.
    pub repeats: Vec<BufferId>,
}

impl Indexer {
    pub fn add(&mut self, first: BufferId, rows: &[RawEntry]) {
        const BATCH_ROWS: usize = 16;
        const AHEAD_BATCHES: usize = 8;
        self.rows[first.0 as usize..][..rows.len()].copy_from_slice(rows);
        let mut coming = rows.chunks(BATCH_ROWS).skip(AHEAD_BATCHES);
        for (first, batch) in (first.0..).step_by(BATCH_ROWS).zip(rows.chunks(BATCH_ROWS)) {
            self.index.anticipate(coming.next().unwrap_or_default().iter().map(RawEntry::key));
            for (buffer, row) in (first..).map(BufferId).zip(batch) {
                if !row.is_free() && !self.index.insert(row.key(), buffer, &self.rows) {
                    self.repeats.push(buffer);
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use zerocopy::FromZeros;

    use super::*;
    use crate::format::{Entry, Geometry};
    use crate::units::{Block, LinkIndex, Slot};

    fn row(key: Key) -> RawEntry {
        let geometry = Geometry::new(2 << 20, 4096).unwrap();
        let valid = geometry.block_range(key.block());
        RawEntry::new(&Entry { key, dirty: false, slot: Slot(0), checksum: 0, valid }, &geometry)
    }

    fn key(block: u64) -> Key {
        Key::new(LinkIndex(0), Block(block))
    }

    /// Small ones overflow their lanes all the time.
    #[test]
    fn a_full_index_agrees_with_a_search_of_the_rows() {
        let mut rng = fastrand::Rng::with_seed(1);
        for buffers in [1, 5, 6, 17, 100] {
            let mut index = Index::new(buffers);
            let mut rows = vec![RawEntry::new_zeroed(); buffers as usize];
            for _ in 0..5000 {
                let (key, buffer) = (key(rng.u64(..3 * u64::from(buffers))), rng.u32(..buffers));
                let found = rows.iter().position(|row| row.key() == key);
                assert_eq!(index.get(key, &rows), found.map(|found| BufferId(found as u32)));
                if found.is_some() {
                    assert!(!index.insert(key, BufferId(buffer), &rows));
                    continue;
                }
                if !rows[buffer as usize].is_free() {
                    index.remove(rows[buffer as usize].key(), &rows);
                }
                assert!(index.insert(key, BufferId(buffer), &rows));
                rows[buffer as usize] = row(key);
            }
        }
    }

    #[test]
    fn probes_stay_short_for_runs_and_strides() {
        for stride in [1, 2, 8, 4096] {
            let rows: Vec<_> = (0..30_000).map(|step| row(key(step * stride))).collect();
            let (mut index, mut steps) = (Index::new(rows.len() as u32), 0);
            for (buffer, key) in (0..).zip(rows.iter().map(RawEntry::key)) {
                let cell = index.probe(key, &rows).unwrap_err();
                steps += index.distance(index.home_and_tag(key).0, cell);
                index.insert(key, BufferId(buffer), &rows);
            }
            assert!(steps < 2 * rows.len(), "{steps} steps at a stride of {stride}");
        }
    }
}
