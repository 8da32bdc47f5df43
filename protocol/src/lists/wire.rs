//! The frames of a write-list connection, with no I/O. docs/internals/write-lists.md gives the bytes.
//!
//! A frame is a [`Header`], a table of fixed-size entries, and whole blocks of data. Any change
//! to them, or to the shared memory, raises [`VERSION`].

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::{
    BLOCK_BYTES, LIST_BLOCKS_MAX, Outcome, ReadBlock, Reason, Stop, Version, WriteBlock, data_bytes,
};

pub const VERSION: u16 = 1;
pub const HEADER_BYTES: usize = 32;
/// The daemon stops reading a connection whose unanswered commands weigh more than this.
pub const WINDOW_BLOCKS: u64 = 1024;
/// The word of the validity vector that holds the connection's token while it is open.
pub const TOKEN_WORD: usize = 0;
/// The word of slot 0. A slot holds the version number of the copy that is valid there, or 0.
pub const FIRST_SLOT_WORD: usize = 1;

const MAGIC: [u8; 4] = *b"VDML";
const TABLE_BYTES_MAX: usize = 16 << 10;
const DETAIL_BYTES_MAX: usize = 2048;
const WEIGHT_BLOCKS_MIN: usize = 16;
const NO_SLOT: u32 = u32::MAX;

const READ: u16 = 1;
const WRITE: u16 = 2;
const WRITE_SUPPRESSING: u16 = 3;
const CAST_OUT: u16 = 4;
const PURGE: u16 = 5;
const WELCOME: u16 = 128;
const REPLY: u16 = 129;

/// In order of their numbers, from 1.
const REASONS: [Reason; 13] = {
    use Reason::*;
    [
        VersionMismatch,
        NoEntry,
        Owed,
        Differs,
        Full,
        NoSuchBlock,
        NoSuchSlot,
        ReadOnly,
        Invalid,
        Purged,
        Closed,
        Device,
        Duplex,
    ]
};

macro_rules! layouts {
    ($($name:ident[$bytes:expr] { $($field:ident: $type:ty),* })*) => {$(
        #[derive(FromBytes, IntoBytes, KnownLayout, Immutable)]
        #[repr(C)]
        struct $name { $($field: $type),* }
        const _: () = assert!(size_of::<$name>() == $bytes);
    )*};
}

layouts! {
    RawHeader[HEADER_BYTES] {
        magic: [u8; 4], version: U16, kind: U16, tag: U64, request_id: U64,
        table_bytes: U32, data_bytes: U32
    }
    RawWelcome[32] { token: U64, series: U64, blocks: U64, slots: U32, read_only: U32 }
    RawRead[12] { block: U64, slot: U32 }
    RawWrite[32] {
        block: U64, series: U64, number: U64, slot: U32, cast_out_class: U16, storage_class: u8,
        flags: u8
    }
    RawReply[52] {
        count: U64, processed: U16, reason: U16, doubtful: U32, data_offset: U32,
        suppressed: [u8; LIST_BLOCKS_MAX / 8]
    }
    RawOutcome[28] { series: U64, number: U64, slot: U32, changed_count: U32, cast_out_count: U32 }
}

bitflags::bitflags! {
    struct WriteFlags: u8 {
        const HAS_DATA = 1;
        const CHANGED = 2;
        const REGISTER = 4;
        const COMPARE = 8;
        const SUPPRESS_ASSIGNMENT = 16;
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FrameError {
    #[error("this is not a write-list frame")]
    BadMagic,
    #[error(
        "write-list version {0} is not supported, only version {VERSION}; \
         use a client and a daemon of the same release"
    )]
    UnknownVersion(u16),
    #[error("a write-list frame of kind {0} is not expected here")]
    WrongKind(u16),
    #[error("a write-list frame has {0}")]
    Malformed(&'static str),
}

const BAD_TABLE: FrameError = FrameError::Malformed("a table of the wrong length");
const BAD_DATA: FrameError = FrameError::Malformed("data of the wrong length");

/// A header whose magic, version and lengths are good.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    kind: u16,
    /// Chosen by the client, and repeated in the reply.
    pub tag: u64,
    pub request_id: u64,
    pub table_bytes: usize,
    pub data_bytes: usize,
}

impl Header {
    pub fn parse(bytes: &[u8; HEADER_BYTES]) -> Result<Self, FrameError> {
        let raw: RawHeader = zerocopy::transmute!(*bytes);
        let header = Self {
            kind: raw.kind.get(),
            tag: raw.tag.get(),
            request_id: raw.request_id.get(),
            table_bytes: raw.table_bytes.get() as usize,
            data_bytes: raw.data_bytes.get() as usize,
        };
        if raw.magic != MAGIC {
            Err(FrameError::BadMagic)
        } else if raw.version.get() != VERSION {
            Err(FrameError::UnknownVersion(raw.version.get()))
        } else if header.table_bytes > TABLE_BYTES_MAX {
            Err(BAD_TABLE)
        } else if header.data_bytes > LIST_BLOCKS_MAX * BLOCK_BYTES {
            Err(BAD_DATA)
        } else {
            Ok(header)
        }
    }

    fn expect(&self, kind: u16) -> Result<(), FrameError> {
        if self.kind == kind { Ok(()) } else { Err(FrameError::WrongKind(self.kind)) }
    }
}

/// A frame without its data.
fn frame(kind: u16, tag: u64, request_id: u64, table: &[u8], data_bytes: usize) -> Vec<u8> {
    let header = RawHeader {
        magic: MAGIC,
        version: VERSION.into(),
        kind: kind.into(),
        tag: tag.into(),
        request_id: request_id.into(),
        table_bytes: (table.len() as u32).into(),
        data_bytes: (data_bytes as u32).into(),
    };
    [header.as_bytes(), table].concat()
}

fn entries<T: FromBytes + Immutable>(table: &[u8]) -> Result<&[T], FrameError> {
    let entries = <[T]>::ref_from_bytes(table).or(Err(BAD_TABLE))?;
    if (1..=LIST_BLOCKS_MAX).contains(&entries.len()) { Ok(entries) } else { Err(BAD_TABLE) }
}

/// The daemon's first frame. The validity vector's descriptor comes with it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Welcome {
    pub token: u64,
    /// Of every version that this connection is given.
    pub series: u64,
    pub blocks: u64,
    pub slots: u32,
    pub read_only: bool,
}

impl Welcome {
    pub fn encode(&self) -> Vec<u8> {
        let raw = RawWelcome {
            token: self.token.into(),
            series: self.series.into(),
            blocks: self.blocks.into(),
            slots: self.slots.into(),
            read_only: u32::from(self.read_only).into(),
        };
        frame(WELCOME, 0, 0, raw.as_bytes(), 0)
    }

    pub fn decode(header: &Header, table: &[u8]) -> Result<Self, FrameError> {
        header.expect(WELCOME)?;
        let raw = RawWelcome::ref_from_bytes(table).or(Err(BAD_TABLE))?;
        Ok(Self {
            token: raw.token.get(),
            series: raw.series.get(),
            blocks: raw.blocks.get(),
            slots: raw.slots.get(),
            read_only: raw.read_only != 0,
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Command {
    Read(Vec<ReadBlock>),
    Write {
        blocks: Vec<WriteBlock>,
        suppress_local: bool,
    },
    CastOut {
        class: u16,
    },
    /// Of the waiting commands that have the header's request id.
    Purge,
}

impl Command {
    /// Its share of [`WINDOW_BLOCKS`]. A purge has none, so it is never stuck behind its targets.
    pub fn weight_blocks(&self) -> u64 {
        let blocks = match self {
            Self::Read(blocks) => blocks.len(),
            Self::Write { blocks, .. } => blocks.len(),
            Self::CastOut { .. } => 0,
            Self::Purge => return 0,
        };
        blocks.max(WEIGHT_BLOCKS_MIN) as u64
    }

    fn data_bytes(&self) -> usize {
        if let Self::Write { blocks, .. } = self { data_bytes(blocks) } else { 0 }
    }

    /// The frame up to its data.
    pub fn encode(&self, tag: u64, request_id: u64) -> Vec<u8> {
        let frame = |kind, table: &[u8]| frame(kind, tag, request_id, table, self.data_bytes());
        match self {
            Self::Read(blocks) => {
                let raw =
                    |read: &ReadBlock| RawRead { block: read.block.into(), slot: read.slot.into() };
                frame(READ, blocks.iter().map(raw).collect::<Vec<_>>().as_bytes())
            }
            Self::Write { blocks, suppress_local } => frame(
                if *suppress_local { WRITE_SUPPRESSING } else { WRITE },
                blocks.iter().map(RawWrite::new).collect::<Vec<_>>().as_bytes(),
            ),
            Self::CastOut { class } => frame(CAST_OUT, &class.to_le_bytes()),
            Self::Purge => frame(PURGE, &[]),
        }
    }

    pub fn decode(header: &Header, table: &[u8]) -> Result<Self, FrameError> {
        let read = |raw: &RawRead| ReadBlock { block: raw.block.get(), slot: raw.slot.get() };
        let command = match (header.kind, table) {
            (READ, _) => Self::Read(entries(table)?.iter().map(read).collect()),
            (WRITE | WRITE_SUPPRESSING, _) => Self::Write {
                blocks: entries(table)?.iter().map(RawWrite::parse).collect::<Result<_, _>>()?,
                suppress_local: header.kind == WRITE_SUPPRESSING,
            },
            (CAST_OUT, &[low, high]) => Self::CastOut { class: u16::from_le_bytes([low, high]) },
            (PURGE, []) => Self::Purge,
            (CAST_OUT | PURGE, _) => return Err(BAD_TABLE),
            (kind, _) => return Err(FrameError::WrongKind(kind)),
        };
        if command.data_bytes() == header.data_bytes { Ok(command) } else { Err(BAD_DATA) }
    }
}

impl RawWrite {
    fn new(write: &WriteBlock) -> Self {
        let mut flags = WriteFlags::empty();
        flags.set(WriteFlags::HAS_DATA, write.has_data);
        flags.set(WriteFlags::CHANGED, write.changed);
        flags.set(WriteFlags::REGISTER, write.register.is_some());
        flags.set(WriteFlags::COMPARE, write.compare.is_some());
        flags.set(WriteFlags::SUPPRESS_ASSIGNMENT, write.suppress_assignment);
        let version = write.compare.unwrap_or_default();
        Self {
            block: write.block.into(),
            series: version.series.into(),
            number: version.number.into(),
            slot: write.register.unwrap_or(0).into(),
            cast_out_class: write.cast_out_class.into(),
            storage_class: write.storage_class,
            flags: flags.bits(),
        }
    }

    fn parse(&self) -> Result<WriteBlock, FrameError> {
        let flags =
            WriteFlags::from_bits(self.flags).ok_or(FrameError::Malformed("an unknown flag"))?;
        let version = Version { series: self.series.get(), number: self.number.get() };
        Ok(WriteBlock {
            block: self.block.get(),
            has_data: flags.contains(WriteFlags::HAS_DATA),
            changed: flags.contains(WriteFlags::CHANGED),
            storage_class: self.storage_class,
            cast_out_class: self.cast_out_class.get(),
            register: flags.contains(WriteFlags::REGISTER).then_some(self.slot.get()),
            compare: flags.contains(WriteFlags::COMPARE).then_some(version),
            suppress_assignment: flags.contains(WriteFlags::SUPPRESS_ASSIGNMENT),
        })
    }
}

/// The end of a command. Indexes and offsets count from the first block that was sent.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Reply {
    pub outcomes: Vec<Outcome>,
    pub count: u64,
    /// Its index is the number of outcomes.
    pub stop: Option<Stop>,
}

impl From<Stop> for Reply {
    fn from(stop: Stop) -> Self {
        Self { stop: Some(stop), ..Self::default() }
    }
}

impl Reply {
    /// The frame up to its data.
    pub fn encode(&self, tag: u64, data_bytes: usize) -> Vec<u8> {
        let stop = self.stop.as_ref();
        let mut head = RawReply {
            count: self.count.into(),
            processed: (self.outcomes.len() as u16).into(),
            reason: stop.map_or(0, |stop| stop.reason as u16).into(),
            doubtful: stop.map_or(0, |stop| stop.doubtful as u32).into(),
            data_offset: stop.map_or(0, |stop| stop.data_offset as u32).into(),
            suppressed: Default::default(),
        };
        let mut outcomes = Vec::with_capacity(self.outcomes.len());
        for (index, outcome) in self.outcomes.iter().enumerate() {
            head.suppressed[index / 8] |= u8::from(outcome.suppressed) << (index % 8);
            outcomes.push(RawOutcome {
                series: outcome.version.series.into(),
                number: outcome.version.number.into(),
                slot: outcome.slot.unwrap_or(NO_SLOT).into(),
                changed_count: outcome.changed_count.into(),
                cast_out_count: outcome.cast_out_count.into(),
            });
        }
        let detail = stop.map_or("", |stop| &stop.detail);
        let detail = &detail[..detail.floor_char_boundary(DETAIL_BYTES_MAX)];
        let table = [head.as_bytes(), outcomes.as_bytes(), detail.as_bytes()].concat();
        frame(REPLY, tag, 0, &table, data_bytes)
    }

    pub fn decode(header: &Header, table: &[u8]) -> Result<Self, FrameError> {
        header.expect(REPLY)?;
        let (head, rest) = RawReply::ref_from_prefix(table).or(Err(BAD_TABLE))?;
        let processed = usize::from(head.processed.get());
        let (outcomes, detail) = <[RawOutcome]>::ref_from_prefix_with_elems(rest, processed)
            .ok()
            .filter(|_| processed <= LIST_BLOCKS_MAX)
            .ok_or(BAD_TABLE)?;
        let outcome = |(index, raw): (usize, &RawOutcome)| Outcome {
            version: Version { series: raw.series.get(), number: raw.number.get() },
            slot: Some(raw.slot.get()).filter(|&slot| slot != NO_SLOT),
            suppressed: head.suppressed[index / 8] >> (index % 8) & 1 == 1,
            changed_count: raw.changed_count.get(),
            cast_out_count: raw.cast_out_count.get(),
        };
        let stop = match usize::from(head.reason.get()).checked_sub(1) {
            None => None,
            Some(reason) => Some(Stop {
                index: processed,
                data_offset: head.data_offset.get() as usize,
                reason: *REASONS.get(reason).ok_or(FrameError::Malformed("an unknown reason"))?,
                doubtful: head.doubtful.get() as usize,
                detail: String::from_utf8_lossy(detail).into(),
            }),
        };
        let outcomes = outcomes.iter().enumerate().map(outcome).collect();
        Ok(Self { outcomes, count: head.count.get(), stop })
    }
}

const _: () = {
    let mut index = 0;
    while index < REASONS.len() {
        assert!(REASONS[index] as usize == index + 1);
        index += 1;
    }
};
