//! Which bytes of a compressed file hold what.

use std::collections::BTreeMap;

use crate::format::{Header, Totals};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Owner {
    Table(u32),
    Track(u32),
}

/// A table or a track image.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Piece {
    pub owner: Owner,
    pub bytes: u16,
    /// At least `bytes`. The difference is slack.
    pub reserved_bytes: u16,
}

/// Pieces and holes tile the file from its first-level table to `end`. No two holes touch, and
/// none touches `end`.
pub struct Space {
    pub pieces: BTreeMap<u64, Piece>,
    /// Offset to length.
    pub holes: BTreeMap<u64, u64>,
    pub hole_bytes: u64,
    pub end: u64,
    slack_bytes: u64,
    /// Hercules' free list cannot describe a smaller hole.
    hole_bytes_min: u64,
}

impl Space {
    /// `pieces` must not overlap.
    pub fn new(header: &Header, pieces: BTreeMap<u64, Piece>) -> Self {
        let (mut holes, mut end, mut slack_bytes) = (BTreeMap::new(), header.data_offset(), 0);
        for (&offset, piece) in &pieces {
            if offset > end {
                holes.insert(end, offset - end);
            }
            end = offset + u64::from(piece.reserved_bytes);
            slack_bytes += u64::from(piece.reserved_bytes - piece.bytes);
        }
        let hole_bytes_min = header.layout.pair_bytes() as u64;
        Self { pieces, hole_bytes: holes.values().sum(), holes, end, slack_bytes, hole_bytes_min }
    }

    /// The lowest hole that starts before `limit` and can take `bytes`.
    pub fn first_fit(&self, bytes: u16, limit: u64) -> Option<u64> {
        let bytes = u64::from(bytes);
        let fits = |hole: u64| hole == bytes || hole >= bytes + self.hole_bytes_min;
        self.holes.range(..limit).find(|&(_, &hole)| fits(hole)).map(|(&offset, _)| offset)
    }

    /// `offset` is `end`, or comes from [`Space::first_fit`].
    pub fn claim(&mut self, offset: u64, owner: Owner, bytes: u16) {
        self.pieces.insert(offset, Piece { owner, bytes, reserved_bytes: bytes });
        let bytes = u64::from(bytes);
        if offset == self.end {
            self.end += bytes;
            return;
        }
        let hole = self.holes.remove(&offset).expect("a piece goes at the start of a hole");
        self.hole_bytes -= bytes;
        if hole > bytes {
            self.holes.insert(offset + bytes, hole - bytes);
        }
    }

    pub fn release(&mut self, offset: u64) {
        let piece = self.pieces.remove(&offset).expect("a piece is released once");
        self.slack_bytes -= u64::from(piece.reserved_bytes - piece.bytes);
        self.hole_bytes += u64::from(piece.reserved_bytes);
        let (mut start, mut end) = (offset, offset + u64::from(piece.reserved_bytes));
        end += self.holes.remove(&end).unwrap_or(0);
        if let Some((&before, &bytes)) = self.holes.range(..start).next_back()
            && before + bytes == start
        {
            self.holes.remove(&before);
            start = before;
        }
        if end == self.end {
            self.end = start;
            self.hole_bytes -= end - start;
        } else {
            self.holes.insert(start, end - start);
        }
    }

    /// All but the free list's offset.
    pub fn totals(&self) -> Totals {
        let free_bytes = self.hole_bytes + self.slack_bytes;
        Totals {
            size_bytes: self.end,
            used_bytes: self.end - free_bytes,
            free_list_offset: 0,
            free_bytes,
            largest_free_bytes: self.holes.values().copied().max().unwrap_or(0),
            free_extents: self.holes.len() as u64,
            slack_bytes: self.slack_bytes,
        }
    }
}
