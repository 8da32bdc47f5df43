//! A link's side of keeping blocks warm: pins, and how much each block is worth keeping.

use std::rc::Rc;

use vdm_io::{ByteRange, SharedBuf};

use super::{Freshness, Link};
use crate::format::Entry;
use crate::range_set::RangeSet;
use crate::replace::{Arrival, HEAT_MAX};

/// The most of a FED, and of a volume's share of it, that may be pinned.
const PINNED_PERCENTAGE_MAX: u64 = 50;

/// The heat of a pinned block, above that of any other.
pub const HEAT_PINNED: u32 = HEAT_MAX + 1;

impl Link {
    /// Keeps its buffers in `ranges` from being evicted. `pinned_bytes` of the FED count as its pins'.
    pub fn protect(&self, ranges: Rc<RangeSet>, pinned_bytes: u64) {
        let mut state = self.state();
        (state.protected, state.pinned_bytes) = (ranges, pinned_bytes);
    }

    fn pinned_by_others(&self) -> u64 {
        let table = self.fed.table.borrow();
        let others = table.links().filter(|(index, _)| *index != self.index);
        others.map(|(_, other)| other.pinned_bytes).sum()
    }

    /// The most that it could hold, given what other volumes have pinned.
    pub fn room_bytes(&self) -> u64 {
        let geometry = &self.fed.geometry;
        let unpinned = geometry.bytes(geometry.buffers).saturating_sub(self.pinned_by_others());
        unpinned.min(geometry.bytes(self.share_buffers()))
    }

    /// The most that it may pin.
    pub fn pin_room_bytes(&self) -> u64 {
        let geometry = &self.fed.geometry;
        let limit = |buffers| geometry.bytes(buffers) * PINNED_PERCENTAGE_MAX / 100;
        let left = limit(geometry.buffers).saturating_sub(self.pinned_by_others());
        left.min(limit(self.share_buffers()))
    }

    /// From 0, for a block that would be evicted first or is gone, to [`HEAT_PINNED`].
    pub fn heat(&self, entry: &Entry) -> u32 {
        let table = self.fed.table.borrow();
        if table.link(self.index).protected.overlaps(entry.valid) {
            return HEAT_PINNED;
        }
        table.find(entry.key).map_or(0, |(buffer, _)| table.heat(buffer))
    }

    /// Stores as many clean blocks as it can. `valid` says where each one in `data` belongs.
    pub async fn store_copies(&self, data: &SharedBuf, valid: &[ByteRange], arrival: Arrival) {
        let valid_of = |place: usize| valid[place];
        let _ = self
            .fed
            .store_each(self.index, data, valid_of, Freshness::Clean, |_| Some(arrival))
            .await;
    }
}
