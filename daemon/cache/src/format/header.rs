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
    /// A program must refuse the FED if it does not know one of these bits. None has a meaning yet.
    required_features: U64,
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub(super) struct RawRecord {
    id: U64,
    epoch: U64,
    directory_digest: U64,
    table_digest: U64,
    dirty_digest: U64,
    pages_used: U32,
    halves: U32,
    /// Zero in format 1, which lacks the fields after it.
    version: U32,
    previous: U64,
    /// Zero for a checkpoint.
    log_start: U64,
}

const _: () = assert!(size_of::<RawSector>() == SECTOR);
const _: () = assert!(size_of::<RawSuperblock>() == 32 && size_of::<RawRecord>() == 68);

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

/// Written when the FED is formatted or migrated.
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
            required_features: U64::ZERO,
        };
        seal(SUPERBLOCK_MAGIC, raw.as_bytes())
    }

    pub fn parse(page: &[u8]) -> Result<Self, FormatError> {
        Self::parse_with_version(page).map(|(superblock, _)| superblock)
    }

    pub fn parse_with_version(page: &[u8]) -> Result<(Self, u32), FormatError> {
        let damaged = FormatError::Damaged("its superblocks are unreadable");
        let Some(raw) = unseal::<RawSuperblock>(SUPERBLOCK_MAGIC, page) else {
            let ours = page.starts_with(&SUPERBLOCK_MAGIC);
            return Err(if ours { damaged } else { FormatError::NotFormatted });
        };
        if raw.version.get() > FORMAT_VERSION {
            return Err(FormatError::Newer(raw.version.get()));
        }
        if raw.required_features != 0 {
            return Err(FormatError::UnknownFeature(raw.required_features.get()));
        }
        let geometry = Geometry::new(raw.size_bytes.get(), raw.block_bytes.get());
        Ok((
            Self { id: Uid(raw.id.get()), geometry: geometry.or(Err(damaged))? },
            raw.version.get(),
        ))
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
    /// The last commit that had completed. Format 1 does not say.
    pub previous: Option<Epoch>,
    /// The oldest commit whose record in the ring is needed. A checkpoint needs none.
    pub log_start: Option<Epoch>,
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
            previous: Some(Epoch(0)),
            log_start: None,
        }
    }

    pub fn encode(&self) -> SharedBuf {
        seal(RECORD_MAGIC, RawRecord::new(self).as_bytes())
    }

    pub fn parse(page: &[u8]) -> Option<Self> {
        unseal::<RawRecord>(RECORD_MAGIC, page).map(|raw| raw.get())
    }
}

impl RawRecord {
    pub(super) fn new(record: &CommitRecord) -> Self {
        Self {
            id: record.id.0.into(),
            epoch: record.epoch.0.into(),
            directory_digest: record.digests.directory.into(),
            table_digest: record.digests.table.into(),
            dirty_digest: record.digests.dirty.into(),
            pages_used: record.pages_used.into(),
            halves: (1 + u32::from(record.mirrored)).into(),
            version: record.previous.map_or(0, |_| FORMAT_VERSION).into(),
            previous: record.previous.unwrap_or_default().0.into(),
            log_start: record.log_start.unwrap_or_default().0.into(),
        }
    }

    pub(super) fn get(&self) -> CommitRecord {
        CommitRecord {
            id: Uid(self.id.get()),
            epoch: Epoch(self.epoch.get()),
            digests: Digests {
                directory: self.directory_digest.get(),
                table: self.table_digest.get(),
                dirty: self.dirty_digest.get(),
            },
            pages_used: self.pages_used.get(),
            mirrored: self.halves.get() > 1,
            previous: (self.version != 0).then_some(Epoch(self.previous.get())),
            log_start: (self.log_start != 0).then_some(Epoch(self.log_start.get())),
        }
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
    fn an_unknown_required_feature_is_refused() {
        let superblock = Superblock { id: Uid(7), geometry: Geometry::new(2 << 20, 4096).unwrap() };
        let mut raw: RawSuperblock = unseal(SUPERBLOCK_MAGIC, &superblock.encode()).unwrap();
        raw.required_features = 4.into();
        let page = seal(SUPERBLOCK_MAGIC, raw.as_bytes());
        assert_eq!(Superblock::parse(&page), Err(FormatError::UnknownFeature(4)));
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
