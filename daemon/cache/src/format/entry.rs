//! A row of the table. The same 20 bytes serve in RAM and on the FED.

use vdm_io::{ByteRange, SECTOR_BYTES};
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::Geometry;
use crate::units::{Block, LinkIndex, Slot, mix};

const BLOCK_BITS: u32 = 48;
const DIRTY: u64 = 1 << 63;

/// A block of one link. Never zero, which marks a free row.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Key(pub u64);

impl Key {
    pub const VOLUME_BYTES_MAX: u64 = (Geometry::BLOCK_BYTES_MIN as u64) << BLOCK_BITS;

    pub fn new(link: LinkIndex, block: Block) -> Self {
        Self((u64::from(link.0) + 1) << BLOCK_BITS | block.0)
    }

    pub fn link(self) -> LinkIndex {
        LinkIndex(((self.0 >> BLOCK_BITS) as u16).wrapping_sub(1))
    }

    #[deprecated = "use `link`"]
    pub fn tenant(self) -> LinkIndex {
        self.link()
    }

    pub fn block(self) -> Block {
        Block(self.0 & ((1 << BLOCK_BITS) - 1))
    }
}

#[derive(Clone, Copy, PartialEq, Eq, FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub struct RawEntry {
    /// The key, with the dirty flag in the top bit.
    key: U64,
    slot: U32,
    checksum: U32,
    first_sector: U16,
    sectors: U16,
}

const _: () = assert!(size_of::<RawEntry>() == 20);

/// One version of one block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry {
    pub key: Key,
    pub dirty: bool,
    pub slot: Slot,
    /// Of the whole slot, which holds zeroes outside `valid`.
    pub checksum: u32,
    /// The bytes of the volume that the slot holds: one run of sectors within the block.
    pub valid: ByteRange,
}

pub fn data_checksum(slot_contents: &[u8]) -> u32 {
    vdm_io::crc32c(slot_contents)
}

impl RawEntry {
    pub fn new(entry: &Entry, geometry: &Geometry) -> Self {
        let block = geometry.block_range(entry.key.block());
        Self {
            key: (entry.key.0 | if entry.dirty { DIRTY } else { 0 }).into(),
            slot: entry.slot.0.into(),
            checksum: entry.checksum.into(),
            first_sector: (((entry.valid.start - block.start) / SECTOR_BYTES) as u16).into(),
            sectors: ((entry.valid.bytes() / SECTOR_BYTES) as u16).into(),
        }
    }

    #[inline]
    pub fn is_free(&self) -> bool {
        self.key == 0
    }

    #[inline]
    pub fn key(&self) -> Key {
        Key(self.key.get() & !DIRTY)
    }

    #[inline]
    pub fn is_dirty(&self) -> bool {
        self.key.get() & DIRTY != 0
    }

    /// Whether [`RawEntry::get`] would give a slot and a range that exist.
    #[inline]
    pub fn fits(&self, geometry: &Geometry) -> bool {
        let end_sector = u64::from(self.first_sector.get()) + u64::from(self.sectors.get());
        u32::from(self.key().link().0) < geometry.tenants
            && self.key().block() < geometry.block_at(Key::VOLUME_BYTES_MAX)
            && self.slot.get() < geometry.slots
            && self.sectors != 0
            && end_sector * SECTOR_BYTES <= geometry.block_bytes.into()
    }

    #[inline]
    pub fn get(&self, geometry: &Geometry) -> Entry {
        let block = geometry.block_range(self.key().block());
        let start = block.offset() + u64::from(self.first_sector.get()) * SECTOR_BYTES;
        Entry {
            key: self.key(),
            dirty: self.is_dirty(),
            slot: Slot(self.slot.get()),
            checksum: self.checksum.get(),
            valid: ByteRange::at(start, u64::from(self.sectors.get()) * SECTOR_BYTES),
        }
    }

    /// What this row adds to the dirty digest.
    pub fn dirty_digest(&self) -> u64 {
        if !self.is_dirty() {
            return 0;
        }
        let range = u64::from(self.first_sector.get()) << 16 | u64::from(self.sectors.get());
        let version = u64::from(self.slot.get()) << 32 | u64::from(self.checksum.get());
        mix(mix(mix(self.key.get()) ^ range) ^ version)
    }
}
