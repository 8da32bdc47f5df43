//! The bytes of a journal. `docs/internals/journal-format.md` has the crash argument.

use vdm_io::{ByteOffset, ByteRange, IoBuf, SECTOR_BYTES, SharedBuf};
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::witness::{BedWitness, SECTORS_MAX, Sector};
use crate::format::{DiscardKind, Key, PAGE_BYTES};
use crate::units::Uid;

const MAGIC: [u8; 8] = *b"VDMJOURN";
const VERSION: u32 = 1;
/// The checksum covers the rest of the header's page, from here.
const CHECKED_FROM: usize = 16;

/// After the header and its copy.
pub const DATA_START: u64 = 2 * PAGE_BYTES;
pub const ITEM_BYTES: u64 = size_of::<RawItem>() as u64;
pub const ITEM_DATA_BYTES_MAX: u64 = 1 << 20;
/// Sixteen FEDs have no more rows for ranges.
const RANGES_MAX: u64 = 1 << 19;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum JournalError {
    #[error("is not a journal")]
    NotFormatted,
    #[error(
        "is a journal of version {0}, and this program knows only {VERSION}; use a newer vdmcache"
    )]
    Newer(u32),
    #[error("is a damaged journal: {0}")]
    Damaged(&'static str),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// It is being added or has been stopped, and promises nothing.
    Unused = 0,
    /// The BED alone holds the moment.
    Retired = 1,
    /// The BED holds the moment once the checkpoint has been replayed.
    Committed = 2,
    /// Writes go straight to the BED, which holds the moment or a later one.
    WritingThrough = 3,
}

/// Where a checkpoint's table lies.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TablePlace {
    pub offset: u64,
    pub items: u64,
    pub checksum: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Header {
    pub state: State,
    pub id: Uid,
    pub volume: Uid,
    pub serial: u64,
    pub size_bytes: u64,
    pub lag_seconds: u32,
    pub checkpoints: u64,
    /// Since 1970.
    pub moment_milliseconds: u64,
    /// Of a committed checkpoint.
    pub table: TablePlace,
    pub witness: BedWitness,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Content {
    Data { position: u64, checksum: u32 },
    Discard(DiscardKind),
}

/// What a checkpoint does to one range of the BED.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Item {
    pub range: ByteRange,
    pub content: Content,
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
struct RawHeader {
    magic: [u8; 8],
    checksum: U64,
    version: U32,
    state: U32,
    id: U64,
    volume: U64,
    serial: U64,
    size_bytes: U64,
    lag_seconds: U32,
    sector_count: U32,
    checkpoints: U64,
    moment_milliseconds: U64,
    table_offset: U64,
    table_items: U64,
    table_checksum: U64,
    bed_bytes: U64,
    has_identity: U32,
    has_change_stamp: U32,
    identity: U64,
    change_stamp: U64,
    sectors: [RawSector; SECTORS_MAX],
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
struct RawSector {
    offset: U64,
    sums: [U32; 2],
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
struct RawItem {
    start: U64,
    end: U64,
    position: U64,
    checksum: U32,
    kind: U32,
}

const _: () = assert!(size_of::<RawHeader>() == 136 + 16 * SECTORS_MAX && ITEM_BYTES == 32);

impl TablePlace {
    pub fn range(self) -> ByteRange {
        let bytes = (self.items * ITEM_BYTES).next_multiple_of(PAGE_BYTES);
        ByteRange::at(ByteOffset(self.offset), bytes)
    }
}

impl Header {
    pub fn encode(&self) -> SharedBuf {
        let mut page = IoBuf::zeroed(PAGE_BYTES as usize);
        let (raw, _) = RawHeader::mut_from_prefix(&mut page).expect("a page holds it");
        let witness = &self.witness;
        *raw = RawHeader {
            magic: MAGIC,
            checksum: U64::ZERO,
            version: VERSION.into(),
            state: (self.state as u32).into(),
            id: self.id.0.into(),
            volume: self.volume.0.into(),
            serial: self.serial.into(),
            size_bytes: self.size_bytes.into(),
            lag_seconds: self.lag_seconds.into(),
            sector_count: (witness.sectors.len() as u32).into(),
            checkpoints: self.checkpoints.into(),
            moment_milliseconds: self.moment_milliseconds.into(),
            table_offset: self.table.offset.into(),
            table_items: self.table.items.into(),
            table_checksum: self.table.checksum.into(),
            bed_bytes: witness.size_bytes.into(),
            has_identity: u32::from(witness.identity.is_some()).into(),
            has_change_stamp: u32::from(witness.change_stamp.is_some()).into(),
            identity: witness.identity.unwrap_or(0).into(),
            change_stamp: witness.change_stamp.unwrap_or(0).into(),
            sectors: FromZeros::new_zeroed(),
        };
        for (raw, sector) in raw.sectors.iter_mut().zip(&witness.sectors) {
            *raw = RawSector { offset: sector.offset.into(), sums: sector.sums.map(U32::new) };
        }
        let checksum = crc_fast::crc64_nvme(&page[CHECKED_FROM..]);
        page[MAGIC.len()..CHECKED_FROM].copy_from_slice(&checksum.to_le_bytes());
        page.share()
    }

    pub fn parse(page: &[u8]) -> Result<Self, JournalError> {
        let (raw, _) = RawHeader::ref_from_prefix(page).or(Err(JournalError::NotFormatted))?;
        if raw.magic != MAGIC {
            return Err(JournalError::NotFormatted);
        } else if raw.checksum != crc_fast::crc64_nvme(&page[CHECKED_FROM..]) {
            return Err(JournalError::Damaged("its header fails its checksum"));
        } else if raw.version.get() > VERSION {
            return Err(JournalError::Newer(raw.version.get()));
        }
        let senseless = JournalError::Damaged("its header makes no sense");
        let states = [State::Unused, State::Retired, State::Committed, State::WritingThrough];
        let state = states.into_iter().find(|&state| raw.state == state as u32);
        let sectors = raw.sectors.get(..raw.sector_count.get() as usize);
        let Some((state, sectors)) = state.zip(sectors) else { return Err(senseless) };
        let sector =
            |raw: &RawSector| Sector { offset: raw.offset.get(), sums: raw.sums.map(U32::get) };
        let header = Self {
            state,
            id: Uid(raw.id.get()),
            volume: Uid(raw.volume.get()),
            serial: raw.serial.get(),
            size_bytes: raw.size_bytes.get(),
            lag_seconds: raw.lag_seconds.get(),
            checkpoints: raw.checkpoints.get(),
            moment_milliseconds: raw.moment_milliseconds.get(),
            table: TablePlace {
                offset: raw.table_offset.get(),
                items: raw.table_items.get(),
                checksum: raw.table_checksum.get(),
            },
            witness: BedWitness {
                size_bytes: raw.bed_bytes.get(),
                identity: (raw.has_identity != 0).then_some(raw.identity.get()),
                change_stamp: (raw.has_change_stamp != 0).then_some(raw.change_stamp.get()),
                sectors: sectors.iter().map(sector).collect(),
            },
        };
        if header.makes_sense() { Ok(header) } else { Err(senseless) }
    }

    fn makes_sense(&self) -> bool {
        let Self { table, witness, .. } = self;
        let is_on_bed = |sector: &Sector| {
            sector.offset < witness.size_bytes && sector.offset.is_multiple_of(SECTOR_BYTES)
        };
        let has_table = || {
            table.items <= self.size_bytes / PAGE_BYTES + RANGES_MAX
                && table.offset >= DATA_START
                && table.offset.is_multiple_of(PAGE_BYTES)
                && table.range().end <= self.size_bytes
        };
        (self.serial | self.checkpoints | self.size_bytes) < 1 << 62
            && self.size_bytes >= DATA_START
            && self.lag_seconds > 0
            && witness.size_bytes <= Key::VOLUME_BYTES_MAX
            && witness.sectors.iter().all(is_on_bed)
            && (self.state != State::Committed || has_table())
    }

    /// The items of the committed checkpoint, from the bytes at the table's place.
    pub fn parse_table(&self, bytes: &[u8]) -> Result<Vec<Item>, JournalError> {
        if crc_fast::crc64_nvme(bytes) != self.table.checksum {
            return Err(JournalError::Damaged("its table fails its checksum"));
        }
        let raw = <[RawItem]>::ref_from_bytes(bytes).expect("pages hold whole items");
        let items = raw.iter().take(self.table.items as usize).map(|raw| self.parse_item(raw));
        let items: Option<Vec<_>> = items.collect();
        items
            .filter(|items| items.is_sorted_by_key(|item| item.stored().is_some()))
            .ok_or(JournalError::Damaged("its table makes no sense"))
    }

    fn parse_item(&self, raw: &RawItem) -> Option<Item> {
        let range = ByteRange { start: raw.start.get(), end: raw.end.get() };
        let content = match raw.kind.get() {
            0 => Content::Data { position: raw.position.get(), checksum: raw.checksum.get() },
            1 => Content::Discard(DiscardKind::Trim),
            2 => Content::Discard(DiscardKind::Zero),
            3 => Content::Discard(DiscardKind::ZeroAllocated),
            _ => return None,
        };
        let lies_in = |inner: ByteRange, start, end| {
            !inner.is_empty()
                && (inner.start | inner.end).is_multiple_of(SECTOR_BYTES)
                && ByteRange { start, end }.contains(inner)
        };
        let is_stored = |stored: ByteRange| {
            range.bytes() <= ITEM_DATA_BYTES_MAX && lies_in(stored, DATA_START, self.table.offset)
        };
        let item = Item { range, content };
        (lies_in(range, 0, self.witness.size_bytes) && item.stored().is_none_or(is_stored))
            .then_some(item)
    }
}

impl Item {
    /// Where the journal has its data, if it has any.
    pub fn stored(&self) -> Option<ByteRange> {
        let Content::Data { position, .. } = self.content else { return None };
        Some(ByteRange::at(ByteOffset(position), self.range.bytes()))
    }
}

/// A table that is to lie at `offset`.
pub fn encode_table(items: &[Item], offset: u64) -> (TablePlace, SharedBuf) {
    let place = TablePlace { offset, items: items.len() as u64, checksum: 0 };
    let mut bytes = IoBuf::zeroed(place.range().bytes() as usize);
    let raw = <[RawItem]>::mut_from_bytes(&mut bytes).expect("pages hold whole items");
    for (raw, item) in raw.iter_mut().zip(items) {
        let (position, checksum, kind) = match item.content {
            Content::Data { position, checksum } => (position, checksum, 0),
            Content::Discard(kind) => (0, 0, kind as u32),
        };
        *raw = RawItem {
            start: item.range.start.into(),
            end: item.range.end.into(),
            position: position.into(),
            checksum: checksum.into(),
            kind: kind.into(),
        };
    }
    (TablePlace { checksum: crc_fast::crc64_nvme(&bytes), ..place }, bytes.share())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn example(items: &[Item]) -> (Header, SharedBuf) {
        let (table, bytes) = encode_table(items, 3 * PAGE_BYTES);
        let witness = BedWitness {
            size_bytes: 1 << 30,
            identity: Some(0),
            change_stamp: None,
            sectors: vec![Sector { offset: 512, sums: [1, 2] }],
        };
        let header = Header {
            state: State::Committed,
            id: Uid(1),
            volume: Uid(2),
            serial: 3,
            size_bytes: 1 << 20,
            lag_seconds: 30,
            checkpoints: 4,
            moment_milliseconds: 5,
            table,
            witness,
        };
        (header, bytes)
    }

    fn data(start: u64, position: u64) -> Item {
        let range = ByteRange::at(ByteOffset(start), PAGE_BYTES);
        Item { range, content: Content::Data { position, checksum: 7 } }
    }

    #[test]
    fn a_header_round_trips_and_shows_any_flipped_byte_or_a_newer_version() {
        let (header, _) = example(&[data(0, DATA_START)]);
        let page = header.encode();
        assert_eq!(Header::parse(&page), Ok(header));
        for index in 0..page.len() {
            let mut bad = page.to_vec();
            bad[index] ^= 1;
            assert!(Header::parse(&bad).is_err(), "byte {index}");
        }
        let mut newer = page.to_vec();
        newer[CHECKED_FROM] = 2;
        let checksum = crc_fast::crc64_nvme(&newer[CHECKED_FROM..]);
        newer[MAGIC.len()..CHECKED_FROM].copy_from_slice(&checksum.to_le_bytes());
        assert_eq!(Header::parse(&newer), Err(JournalError::Newer(2)));
    }

    #[test]
    fn a_table_is_refused_if_an_item_is_out_of_bounds_or_out_of_order() {
        let parse = |items: &[Item]| {
            let (header, bytes) = example(items);
            header.parse_table(&bytes).ok()
        };
        let zero = Item { content: Content::Discard(DiscardKind::Zero), ..data(0, 0) };
        let good = [zero, data(0, DATA_START)];
        assert_eq!(parse(&good).as_deref(), Some(&good[..]));
        assert_eq!(parse(&[good[1], zero]), None);
        for bad in [data(1 << 30, DATA_START), data(0, 0), data(0, 3 * PAGE_BYTES), data(0, !0)] {
            assert_eq!(parse(&[bad]), None);
        }
    }
}
