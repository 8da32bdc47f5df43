//! What has changed in a table since the last snapshot.

use crate::bitset::BitSet;
use crate::format::Geometry;

pub struct Changes {
    pub rows: BitSet,
    /// The pages of those rows, and the first copies of directory pages that were edited.
    pub pages: BitSet,
    /// Pages that the next commit must write, whatever it logs.
    pub rewrites: BitSet,
}

impl Changes {
    pub fn new(geometry: &Geometry) -> Self {
        Self {
            rows: BitSet::new(geometry.buffers + geometry.discard_rows()),
            pages: BitSet::new(geometry.all_pages()),
            rewrites: BitSet::new(geometry.all_pages()),
        }
    }

    pub fn clear(&mut self) {
        for set in [&mut self.rows, &mut self.pages, &mut self.rewrites] {
            set.drain(|_| ());
        }
    }
}
