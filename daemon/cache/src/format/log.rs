//! A record in the ring: a commit record, and the cells of the metadata that the commit changed.

use vdm_io::{IoBuf, SECTOR_BYTES, SharedBuf};
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::header::RawRecord;
use super::{CommitRecord, ENTRIES_PER_PAGE};

const MAGIC: [u8; 8] = *b"VDMCHNGS";
pub const CELL_BYTES: usize = 20;

/// The new contents of one row of the table, or of as many bytes of the directory.
#[derive(Clone, Copy, FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub struct Change {
    /// Cells are numbered through all the metadata pages.
    cell: U32,
    pub bytes: [u8; CELL_BYTES],
}

impl Change {
    /// `index` may run on into the pages after `page`.
    pub fn new(page: u32, index: u32, bytes: [u8; CELL_BYTES]) -> Self {
        Self { cell: (page * ENTRIES_PER_PAGE + index).into(), bytes }
    }

    pub fn page(&self) -> u32 {
        self.cell.get() / ENTRIES_PER_PAGE
    }

    pub fn apply(&self, body: &mut [u8]) {
        let start = (self.cell.get() % ENTRIES_PER_PAGE) as usize * CELL_BYTES;
        body[start..][..CELL_BYTES].copy_from_slice(&self.bytes);
    }
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
struct RawHeader {
    magic: [u8; 8],
    /// Of `fields`.
    checksum: U64,
    fields: RawFields,
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
struct RawFields {
    record: RawRecord,
    changes: U32,
    /// So many of the changes, from the first, are entries with new data.
    new_entries: U32,
    changes_checksum: U64,
}

const HEADER_BYTES: usize = size_of::<RawHeader>();
const _: () = assert!(HEADER_BYTES == 100 && size_of::<Change>() == 24);

pub struct LogRecord {
    pub record: CommitRecord,
    /// Where it starts in the ring.
    pub offset: u64,
    /// `None` if they were torn, damaged or overwritten.
    changes: Option<SharedBuf>,
    new_entries: usize,
}

impl LogRecord {
    /// The length of a record with so many changes, before it is padded.
    pub fn bytes_for(changes: usize) -> u64 {
        (HEADER_BYTES + changes * size_of::<Change>()) as u64
    }

    pub fn changes_in(bytes: u64) -> u32 {
        (bytes.saturating_sub(HEADER_BYTES as u64) / size_of::<Change>() as u64) as u32
    }

    pub fn encode(
        record: &CommitRecord,
        changes: &[Change],
        new_entries: usize,
        padded_bytes: u64,
    ) -> SharedBuf {
        let fields = RawFields {
            record: RawRecord::new(record),
            changes: (changes.len() as u32).into(),
            new_entries: (new_entries as u32).into(),
            changes_checksum: crc_fast::crc64_nvme(changes.as_bytes()).into(),
        };
        let checksum = crc_fast::crc64_nvme(fields.as_bytes()).into();
        let mut buf = IoBuf::zeroed(padded_bytes as usize);
        buf[..HEADER_BYTES]
            .copy_from_slice(RawHeader { magic: MAGIC, checksum, fields }.as_bytes());
        buf[HEADER_BYTES..][..size_of_val(changes)].copy_from_slice(changes.as_bytes());
        buf.share()
    }

    /// Every record in a ring whose header is sound.
    pub fn find_all(ring: &SharedBuf) -> Vec<Self> {
        let offsets = (0..ring.len()).step_by(SECTOR_BYTES as usize);
        offsets.filter_map(|offset| Self::parse(ring, offset)).collect()
    }

    fn parse(ring: &SharedBuf, offset: usize) -> Option<Self> {
        let (RawHeader { magic, checksum, fields }, rest) =
            RawHeader::ref_from_prefix(&ring[offset..]).ok()?;
        if *magic != MAGIC || *checksum != crc_fast::crc64_nvme(fields.as_bytes()) {
            return None;
        }
        let (start, bytes) =
            (offset + HEADER_BYTES, fields.changes.get() as usize * size_of::<Change>());
        let is_sound = |changes| fields.changes_checksum == crc_fast::crc64_nvme(changes);
        Some(Self {
            record: fields.record.get(),
            offset: offset as u64,
            changes: rest
                .get(..bytes)
                .is_some_and(is_sound)
                .then(|| ring.slice(start..start + bytes)),
            new_entries: fields.new_entries.get() as usize,
        })
    }

    pub fn changes(&self) -> Option<&[Change]> {
        <[Change]>::ref_from_bytes(self.changes.as_ref()?).ok()
    }

    /// The rows that name data which no earlier commit names.
    pub fn new_entries(&self) -> impl Iterator<Item = &Change> {
        self.changes().unwrap_or_default().iter().take(self.new_entries)
    }
}
