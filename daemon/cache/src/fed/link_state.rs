//! What a FED keeps in RAM about each link in its directory.

use std::rc::Rc;

use vdm_io::sync::Event;
use vdm_io::{ByteRange, SECTOR_BYTES};

use crate::format::{DirectoryEntry, Entry};
use crate::range_set::RangeSet;
use crate::swap::Activity;
use crate::units::Block;

const ZONE_SHIFT: u32 = 26;
const ZONES: u64 = 4096;

/// What may be done with a link's buffers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum LinkStatus {
    /// Its volume is not running: the buffers await recovery and nobody may take them.
    #[default]
    Offline,
    Online,
    /// Its volume writes nothing back, so only its clean buffers can be taken.
    Sealed,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Census {
    pub resident: u32,
    pub dirty: u32,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct LinkCounters {
    pub reads: u64,
    pub writes: u64,
    /// Its buffers that were evicted.
    pub drops: u64,
    /// Evictions that it caused.
    pub evictions: u64,
    /// Its buffers that were read ahead, and evicted with no hit.
    pub unused_drops: u64,
    pub flush_stalls: u64,
    pub damaged: u64,
}

pub struct LinkState {
    pub directory: DirectoryEntry,
    pub status: LinkStatus,
    pub census: Census,
    pub resident_sectors: u64,
    pub dirty_bytes: u64,
    /// A census for each 64 MiB of the volume, wrapping around, so that a huge trim or block-status
    /// request need not search where nothing is cached.
    zones: Vec<Census>,
    pub buffers_low: u32,
    pub buffers_high: u32,
    /// Its buffers in these ranges are not evicted.
    pub protected: Rc<RangeSet>,
    pub pinned_bytes: u64,
    pub counters: LinkCounters,
    /// What it has done since the FED's last review for swapping.
    pub activity: Activity,
    /// Dirty blocks that a stalled request waits to evict.
    pub wanted: Vec<Block>,
    /// One has waited for them in vain, so only clean buffers are evicted until they are written.
    pub is_late: bool,
    /// Wakes the volume's background tasks.
    pub wake: Rc<Event>,
}

impl LinkState {
    pub fn new(directory: DirectoryEntry) -> Self {
        Self {
            directory,
            status: LinkStatus::Offline,
            census: Census::default(),
            resident_sectors: 0,
            dirty_bytes: 0,
            zones: vec![Census::default(); ZONES as usize],
            buffers_low: 0,
            buffers_high: u32::MAX,
            protected: Rc::default(),
            pinned_bytes: 0,
            counters: LinkCounters::default(),
            activity: Activity::default(),
            wanted: Vec::new(),
            is_late: false,
            wake: Rc::default(),
        }
    }

    /// Counts an entry in (`sign` 1) or out (-1).
    #[inline]
    pub fn count(&mut self, entry: &Entry, sign: i32) {
        let dirty_sign = sign * i32::from(entry.dirty);
        let zone = &mut self.zones[((entry.valid.start >> ZONE_SHIFT) % ZONES) as usize];
        for census in [&mut self.census, zone] {
            census.resident = census.resident.strict_add_signed(sign);
            census.dirty = census.dirty.strict_add_signed(dirty_sign);
        }
        let bytes = entry.valid.bytes() as i64;
        let sectors = bytes / SECTOR_BYTES as i64;
        self.resident_sectors = self.resident_sectors.strict_add_signed(sectors * i64::from(sign));
        self.dirty_bytes = self.dirty_bytes.strict_add_signed(bytes * i64::from(dirty_sign));
    }

    /// False only if no buffer (or with `dirty_only`, no dirty one) lies in `range`.
    pub fn may_hold(&self, range: ByteRange, dirty_only: bool) -> bool {
        (range.start >> ZONE_SHIFT..=(range.end - 1) >> ZONE_SHIFT)
            .take(ZONES as usize)
            .map(|zone| self.zones[(zone % ZONES) as usize])
            .any(|census| if dirty_only { census.dirty > 0 } else { census.resident > 0 })
    }
}
