//! Where everything lies on a FED. All of it follows from the size and the block size.

use vdm_io::{ByteOffset, ByteRange};

use super::{ENTRIES_PER_PAGE, FormatError, PAGE_BYTES};
use crate::units::{Block, Slot};

/// The single pages at the start of a FED.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    Superblock0,
    Record0,
    Record1,
    /// A copy of the last commit record whose sync is known to have completed.
    Confirmation,
    Superblock1,
}

impl Place {
    pub const ALL: ByteRange = ByteRange { start: 0, end: 5 * PAGE_BYTES };
    pub const SUPERBLOCKS: [Self; 2] = [Self::Superblock0, Self::Superblock1];
    pub const RECORDS: [Self; 2] = [Self::Record0, Self::Record1];

    pub fn range(self) -> ByteRange {
        ByteRange::at(ByteOffset(self as u64 * PAGE_BYTES), PAGE_BYTES)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    pub size_bytes: u64,
    pub block_bytes: u32,
    pub tenants: u32,
    pub buffers: u32,
    /// More than `buffers`, so that a new version never has to overwrite a committed one.
    pub slots: u32,
    data_start: u64,
}

impl Geometry {
    pub const BLOCK_BYTES_MIN: u32 = 4 << 10;
    pub const BLOCK_BYTES_MAX: u32 = 1 << 20;
    const DISCARD_ROWS_MAX: u32 = 16384;
    const RING_BYTES_MAX: u32 = 8 << 20;
    const SLOTS_MIN: u64 = 8;
    const SLOTS_MAX: u64 = 1 << 31;

    pub fn new(size_bytes: u64, block_bytes: u32) -> Result<Self, FormatError> {
        if !block_bytes.is_power_of_two()
            || !(Self::BLOCK_BYTES_MIN..=Self::BLOCK_BYTES_MAX).contains(&block_bytes)
        {
            return Err(FormatError::BadBlockSize(block_bytes));
        }
        let tenants = (size_bytes >> 23).clamp(8, 256);
        let blocks = size_bytes / u64::from(block_bytes);
        if blocks > Self::SLOTS_MAX {
            return Err(FormatError::TooManyBuffers(block_bytes));
        }
        let pages = 2 * tenants + blocks.div_ceil(ENTRIES_PER_PAGE.into());
        let data_start = Place::ALL.end + 2 * pages * PAGE_BYTES;
        let slots = size_bytes.saturating_sub(data_start) / u64::from(block_bytes);
        if slots < Self::SLOTS_MIN {
            return Err(FormatError::BlockTooLarge(block_bytes));
        }
        let spare = (slots / 32).clamp((slots / 4).min(32), 16384);
        Ok(Self {
            size_bytes,
            block_bytes,
            tenants: tenants as u32,
            buffers: (slots - spare) as u32,
            slots: slots as u32,
            data_start,
        })
    }

    pub fn spare_slots(&self) -> u32 {
        self.first_ring_slot().0 - self.buffers
    }

    /// The ring takes the last slots: a quarter of those beyond the buffers, if two are then left.
    #[inline]
    pub fn first_ring_slot(&self) -> Slot {
        let extra = self.slots - self.buffers;
        let most = Self::RING_BYTES_MAX >> self.block_bytes.trailing_zeros();
        Slot(self.slots - (extra / 4).clamp(1, most).min(extra - 2))
    }

    pub fn ring(&self) -> ByteRange {
        let [start, end] =
            [self.first_ring_slot(), Slot(self.slots)].map(|slot| self.slot_offset(slot).0);
        ByteRange { start, end }
    }

    /// Metadata pages are numbered through the directory, its duplicate, and then the table.
    pub fn first_table_page(&self) -> u32 {
        2 * self.tenants
    }

    /// The pages up to the last with a row for a buffer.
    pub fn pages(&self) -> u32 {
        self.first_table_page() + self.buffers.div_ceil(ENTRIES_PER_PAGE)
    }

    /// The table has room for a row for each block of the device. Those after the buffers' rows
    /// hold pending trims and zeroes.
    pub fn discard_rows(&self) -> u32 {
        let blocks = self.size_bytes / u64::from(self.block_bytes);
        let unused = blocks.next_multiple_of(ENTRIES_PER_PAGE.into()) - u64::from(self.buffers);
        (unused as u32).min((self.buffers / 2).clamp(16, Self::DISCARD_ROWS_MAX))
    }

    pub fn page_of_row(&self, row: u32) -> u32 {
        self.first_table_page() + row / ENTRIES_PER_PAGE
    }

    pub fn first_discard_page(&self) -> u32 {
        self.page_of_row(self.buffers)
    }

    /// Those that hold only trims and zeroes included.
    pub fn all_pages(&self) -> u32 {
        self.page_of_row(self.buffers + self.discard_rows() - 1) + 1
    }

    /// Each metadata page has two sides, and a commit writes the one that is not current.
    pub fn page_offset(&self, page: u32, side: bool) -> ByteOffset {
        let index = match (page < self.pages(), side) {
            (true, false) => page,
            (true, true) | (false, false) => page + self.pages(),
            (false, true) => page + self.all_pages(),
        };
        ByteOffset(Place::ALL.end + u64::from(index) * PAGE_BYTES)
    }

    /// Both sides of all metadata pages.
    pub fn paged_area(&self) -> ByteRange {
        ByteRange::at(self.page_offset(0, false), 2 * u64::from(self.all_pages()) * PAGE_BYTES)
    }

    pub fn slot_offset(&self, slot: Slot) -> ByteOffset {
        ByteOffset(self.data_start + self.bytes(slot.0))
    }

    pub fn bytes(&self, blocks: u32) -> u64 {
        u64::from(blocks) * u64::from(self.block_bytes)
    }

    /// The block of a volume that holds this byte.
    pub fn block_at(&self, offset: u64) -> Block {
        Block(offset >> self.block_bytes.trailing_zeros())
    }

    pub fn block_range(&self, block: Block) -> ByteRange {
        ByteRange::at(ByteOffset(block.0 * u64::from(self.block_bytes)), self.block_bytes.into())
    }

    pub fn block_count(&self, range: ByteRange) -> u64 {
        self.block_at(range.end - 1).0 - self.block_at(range.start).0 + 1
    }

    /// The blocks that `range` touches.
    pub fn blocks(&self, range: ByteRange) -> impl Iterator<Item = Block> + use<> {
        (self.block_at(range.start).0..=self.block_at(range.end - 1).0).map(Block)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn areas_never_overlap_or_pass_the_end() {
        for size_bytes in [2 << 20, (5 << 20) + 512, 1 << 30, 16 << 30, 8 << 40] {
            for block_bytes in [4 << 10, 64 << 10] {
                let geometry = Geometry::new(size_bytes, block_bytes).unwrap();
                assert!(geometry.paged_area().end <= geometry.slot_offset(Slot(0)).0);
                assert!(geometry.slot_offset(Slot(geometry.slots)).0 <= size_bytes);
                assert!(geometry.spare_slots() >= 2);
            }
        }
    }

    #[test]
    fn the_layout_is_fixed() {
        let geometry = Geometry::new(1 << 30, 4096).unwrap();
        assert_eq!((geometry.tenants, geometry.slots, geometry.buffers), (128, 259_055, 250_960));
        assert_eq!(geometry.slot_offset(Slot(0)), ByteOffset(12_652_544));
        assert_eq!((geometry.first_ring_slot(), geometry.discard_rows()), (Slot(257_032), 11_384));
    }

    #[test]
    fn impossible_shapes_are_refused() {
        assert_eq!(Geometry::new(2 << 20, 1 << 20), Err(FormatError::BlockTooLarge(1 << 20)));
        assert_eq!(Geometry::new(2 << 20, 6000), Err(FormatError::BadBlockSize(6000)));
        assert_eq!(Geometry::new(u64::MAX, 4096), Err(FormatError::TooManyBuffers(4096)));
    }
}
