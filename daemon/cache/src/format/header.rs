//! Superblocks and commit records. Each fits in the first sector of its page.

use vdm_io::{IoBuf, SharedBuf};
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::{FORMAT_VERSION, FormatError, Geometry, PAGE_BYTES};
use crate::units::{Epoch, Uid};

const SUPERBLOCK_MAGIC: [u8; 8] = *b"VDMCFED\n";
const RECORD_MAGIC: [u8; 8] = *b"VDMCOMIT";
const SECTOR: usize = 512;

/// The first sector of a header page. Later versions keep `magic`, `checksum` and the version
/// after them where they are, so that this one can refuse them by name.
#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
struct RawSector {
    magic: [u8; 8],
    /// Of `fields`.
    checksum: U64,
    fields: [u8; SECTOR - 16],
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
struct RawSuperblock {
    version: U32,
    block_bytes: U32,
    id: U64,
    size_bytes: U64,
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
struct RawRecord {
    id: U64,
    epoch: U64,
    directory_digest: U64,
    table_digest: U64,
    dirty_digest: U64,
    pages_used: U32,
    halves: U32,
}

const _: () = assert!(size_of::<RawSector>() == SECTOR);
const _: () = assert!(size_of::<RawSuperblock>() == 24 && size_of::<RawRecord>() == 48);

fn seal(magic: [u8; 8], fields: &[u8]) -> SharedBuf {
    let mut page = IoBuf::zeroed(PAGE_BYTES as usize);
    let (sector, _) = RawSector::mut_from_prefix(&mut page).expect("a page holds a sector");
    sector.magic = magic;
    sector.fields[..fields.len()].copy_from_slice(fields);
    sector.checksum = crc_fast::crc64_nvme(&sector.fields).into();
    page.share()
}

fn unseal<T: FromBytes>(magic: [u8; 8], page: &[u8]) -> Option<T> {
    let (sector, _) = RawSector::ref_from_prefix(page).ok()?;
    let sound = sector.magic == magic && sector.checksum == crc_fast::crc64_nvme(&sector.fields);
    T::read_from_prefix(&sector.fields).ok().filter(|_| sound).map(|(fields, _)| fields)
}

/// Written once, when the FED is formatted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Superblock {
    /// Salts every page's checksum, so that nothing from an earlier format passes for ours.
    pub id: Uid,
    pub geometry: Geometry,
}

impl Superblock {
    pub fn encode(&self) -> SharedBuf {
        let raw = RawSuperblock {
            version: FORMAT_VERSION.into(),
            block_bytes: self.geometry.block_bytes.into(),
            id: self.id.0.into(),
            size_bytes: self.geometry.size_bytes.into(),
        };
        seal(SUPERBLOCK_MAGIC, raw.as_bytes())
    }

    pub fn parse(page: &[u8]) -> Result<Self, FormatError> {
        let damaged = FormatError::Damaged("its superblocks are unreadable");
        let Some(raw) = unseal::<RawSuperblock>(SUPERBLOCK_MAGIC, page) else {
            let ours = page.starts_with(&SUPERBLOCK_MAGIC);
            return Err(if ours { damaged } else { FormatError::NotFormatted });
        };
        if raw.version.get() > FORMAT_VERSION {
            return Err(FormatError::Newer(raw.version.get()));
        }
        let geometry = Geometry::new(raw.size_bytes.get(), raw.block_bytes.get());
        Ok(Self { id: Uid(raw.id.get()), geometry: geometry.or(Err(damaged))? })
    }
}

/// Sums that identify one state of the metadata. An empty FED's are all zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Digests {
    pub directory: u64,
    pub table: u64,
    /// Of the dirty entries alone: shows that damage to the table cost only clean ones.
    pub dirty: u64,
}

/// Says what the metadata adds up to once a commit is whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CommitRecord {
    pub id: Uid,
    pub epoch: Epoch,
    pub digests: Digests,
    /// Pages from this one on are empty, and recovery does not read them.
    pub pages_used: u32,
    pub mirrored: bool,
}

impl CommitRecord {
    /// The record of a new FED.
    pub fn first(superblock: &Superblock) -> Self {
        Self {
            id: superblock.id,
            epoch: Epoch(0),
            digests: Digests::default(),
            pages_used: superblock.geometry.first_table_page(),
            mirrored: false,
        }
    }

    pub fn encode(&self) -> SharedBuf {
        let raw = RawRecord {
            id: self.id.0.into(),
            epoch: self.epoch.0.into(),
            directory_digest: self.digests.directory.into(),
            table_digest: self.digests.table.into(),
            dirty_digest: self.digests.dirty.into(),
            pages_used: self.pages_used.into(),
            halves: (1 + u32::from(self.mirrored)).into(),
        };
        seal(RECORD_MAGIC, raw.as_bytes())
    }

    pub fn parse(page: &[u8]) -> Option<Self> {
        let raw = unseal::<RawRecord>(RECORD_MAGIC, page)?;
        Some(Self {
            id: Uid(raw.id.get()),
            epoch: Epoch(raw.epoch.get()),
            digests: Digests {
                directory: raw.directory_digest.get(),
                table: raw.table_digest.get(),
                dirty: raw.dirty_digest.get(),
            },
            pages_used: raw.pages_used.get(),
            mirrored: raw.halves.get() > 1,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_newer_format_is_refused_by_name() {
        let page = seal(SUPERBLOCK_MAGIC, &(FORMAT_VERSION + 1).to_le_bytes());
        assert_eq!(Superblock::parse(&page), Err(FormatError::Newer(FORMAT_VERSION + 1)));
    }

    #[test]
    fn any_flipped_bit_is_noticed() {
        let superblock = Superblock { id: Uid(7), geometry: Geometry::new(2 << 20, 4096).unwrap() };
        let mut page = superblock.encode().to_vec();
        assert_eq!(Superblock::parse(&page), Ok(superblock));
        for bit in 0..SECTOR * 8 {
            page[bit / 8] ^= 1 << (bit % 8);
            assert!(Superblock::parse(&page).is_err(), "bit {bit}");
            page[bit / 8] ^= 1 << (bit % 8);
        }
    }
}
