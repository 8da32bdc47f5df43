//! Tells when misses keep to so few regions that the free buffers could hold them all.
//!
//! The learned window looks a short way into the future, since what it fetches in vain evicts
//! something. While there is room, it pays to fetch a block that is wanted much later.

pub const REGION_BYTES: u64 = 512 << 10;
const REGIONS_MAX: u64 = 256;
/// The regions that are remembered would fill at most this fraction of the free room.
const FREE_FRACTION: u64 = 4;

#[derive(Default)]
pub struct Density {
    /// Those that have had a miss.
    regions: Vec<u64>,
    /// A bit for each of the latest misses, set if its region had had one.
    repeats: u64,
}

impl Density {
    /// Notes a miss, and says whether to fetch its whole region.
    pub fn is_dense_at(&mut self, offset: u64, free_bytes: u64) -> bool {
        let region = offset / REGION_BYTES;
        let regions_max = (free_bytes / FREE_FRACTION / REGION_BYTES).min(REGIONS_MAX);
        if self.regions.len() as u64 >= regions_max {
            self.regions.clear();
        }
        let is_repeat = self.regions.contains(&region);
        if !is_repeat {
            self.regions.push(region);
        }
        self.repeats = self.repeats << 1 | u64::from(is_repeat);
        is_repeat && self.repeats.count_ones() >= u64::BITS / 2
    }
}
