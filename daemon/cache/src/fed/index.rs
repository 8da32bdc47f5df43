//! Finds the buffer that holds a key, in 5⅓ bytes a buffer.

use crate::format::{Key, RawEntry};
use crate::units::{BufferId, mix};

/// An open-addressed hash table of buffer numbers. The keys themselves stay in the table's rows;
/// the bits that a buffer number does not need hold some of the hash, to spare most looks at them.
pub struct Index {
    /// Zero, or the tag together with the buffer number plus one.
    cells: Vec<u32>,
    number_mask: u32,
}

impl Index {
    pub fn new(buffers: u32) -> Self {
        let cells = buffers as usize * 4 / 3 + 1;
        Self { cells: vec![0; cells], number_mask: u32::MAX >> buffers.leading_zeros() }
    }

    #[inline]
    fn home_and_tag(&self, key: Key) -> (usize, u32) {
        let hash = mix(key.0);
        let home = (u128::from(hash) * self.cells.len() as u128) >> 64;
        (home as usize, hash as u32 & !self.number_mask)
    }

    #[inline]
    fn next(&self, position: usize) -> usize {
        if position + 1 == self.cells.len() { 0 } else { position + 1 }
    }

    #[inline]
    fn buffer_at(&self, position: usize) -> BufferId {
        BufferId((self.cells[position] & self.number_mask) - 1)
    }

    /// Brings the keys' cells into the processor's cache. These loads overlap, where those of
    /// lookups would each wait for the one before.
    pub fn warm(&self, keys: impl Iterator<Item = Key>) {
        std::hint::black_box(keys.fold(0, |sum, key| sum ^ self.cells[self.home_and_tag(key).0]));
    }

    /// Where `key` is, or else the empty cell where it would go.
    #[inline]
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
    #[inline]
    pub fn insert(&mut self, key: Key, buffer: BufferId, rows: &[RawEntry]) -> bool {
        let Err(position) = self.probe(key, rows) else { return false };
        self.cells[position] = self.home_and_tag(key).1 | (buffer.0 + 1);
        true
    }

    /// The key's row must still be in `rows`.
    pub fn remove(&mut self, key: Key, rows: &[RawEntry]) {
        let mut gap = self.probe(key, rows).expect("the key is indexed");
        let mut position = self.next(gap);
        let len = self.cells.len();
        let distance =
            |from: usize, to: usize| if to >= from { to - from } else { to + len - from };
        // A cell that probed its way past the gap moves into it, or it could not be found again.
        while self.cells[position] != 0 {
            let (home, _) = self.home_and_tag(rows[self.buffer_at(position).0 as usize].key());
            if distance(home, position) >= distance(gap, position) {
                self.cells[gap] = self.cells[position];
                gap = position;
            }
            position = self.next(position);
        }
        self.cells[gap] = 0;
    }
}
