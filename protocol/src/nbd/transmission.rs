//! The transmission phase: requests, simple replies and structured reply chunks.

use std::borrow::Cow;
use std::fmt;

use bitflags::bitflags;
use zerocopy::big_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, transmute};

use super::{Fields, STRING_BYTES_MAX, WireError, expect_magic};

const REQUEST_MAGIC: u32 = 0x2560_9513;
const SIMPLE_REPLY_MAGIC: u32 = 0x6744_6698;
const CHUNK_MAGIC: u32 = 0x668e_33ef;
const CHUNK_DONE: u16 = 1 << 0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Command(pub u16);

impl Command {
    pub const READ: Self = Self(0);
    pub const WRITE: Self = Self(1);
    pub const DISC: Self = Self(2);
    pub const FLUSH: Self = Self(3);
    pub const TRIM: Self = Self(4);
    pub const CACHE: Self = Self(5);
    pub const WRITE_ZEROES: Self = Self(6);
    pub const BLOCK_STATUS: Self = Self(7);
}

bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct CommandFlags: u16 {
        const FUA = 1 << 0;
        const NO_HOLE = 1 << 1;
        const DF = 1 << 2;
        const REQ_ONE = 1 << 3;
        const FAST_ZERO = 1 << 4;
    }

    /// The status bits of `base:allocation`.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct ExtentFlags: u32 {
        const HOLE = 1 << 0;
        const ZERO = 1 << 1;
    }
}

/// The only errors that a reply can carry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum ErrorCode {
    NotPermitted = 1,
    Io = 5,
    NoMemory = 12,
    Invalid = 22,
    NoSpace = 28,
    Overflow = 75,
    NotSupported = 95,
    Shutdown = 108,
}

impl ErrorCode {
    /// `None` for success. As the specification asks, an unknown value counts as `EINVAL`.
    pub fn from_wire(value: u32) -> Option<Self> {
        Some(match value {
            0 => return None,
            1 => Self::NotPermitted,
            5 => Self::Io,
            12 => Self::NoMemory,
            28 => Self::NoSpace,
            75 => Self::Overflow,
            95 => Self::NotSupported,
            108 => Self::Shutdown,
            _ => Self::Invalid,
        })
    }
}

impl fmt::Display for ErrorCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::NotPermitted => "operation not permitted",
            Self::Io => "input/output error",
            Self::NoMemory => "out of memory",
            Self::Invalid => "invalid request",
            Self::NoSpace => "no space left",
            Self::Overflow => "request too large",
            Self::NotSupported => "operation not supported",
            Self::Shutdown => "the server is shutting down",
        })
    }
}

/// A client's request. A WRITE's data follows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    pub command: Command,
    /// Keeps unknown bits, so that the server can refuse them.
    pub flags: CommandFlags,
    pub cookie: u64,
    pub offset_bytes: u64,
    pub length_bytes: u32,
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct RawRequest {
    magic: U32,
    flags: U16,
    command: U16,
    cookie: U64,
    offset_bytes: U64,
    length_bytes: U32,
}

impl Request {
    pub const BYTES: usize = 28;

    #[inline]
    pub fn parse(bytes: &[u8]) -> Result<Option<Self>, WireError> {
        let Ok((raw, _)) = RawRequest::read_from_prefix(bytes) else { return Ok(None) };
        expect_magic("a request", raw.magic.get().into(), REQUEST_MAGIC.into())?;
        Ok(Some(Self {
            command: Command(raw.command.get()),
            flags: CommandFlags::from_bits_retain(raw.flags.get()),
            cookie: raw.cookie.get(),
            offset_bytes: raw.offset_bytes.get(),
            length_bytes: raw.length_bytes.get(),
        }))
    }

    #[inline]
    pub fn to_bytes(self) -> [u8; Self::BYTES] {
        transmute!(RawRequest {
            magic: REQUEST_MAGIC.into(),
            flags: self.flags.bits().into(),
            command: self.command.0.into(),
            cookie: self.cookie.into(),
            offset_bytes: self.offset_bytes.into(),
            length_bytes: self.length_bytes.into(),
        })
    }

    /// How much data follows the request on the wire, whether or not the request is valid.
    #[inline]
    pub fn payload_bytes(self) -> u32 {
        if self.command == Command::WRITE { self.length_bytes } else { 0 }
    }
}

/// A whole reply, except that a successful READ's data follows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SimpleReply {
    pub cookie: u64,
    pub error: Option<ErrorCode>,
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct RawSimpleReply {
    magic: U32,
    error: U32,
    cookie: U64,
}

impl SimpleReply {
    pub const BYTES: usize = 16;

    #[inline]
    pub fn to_bytes(self) -> [u8; Self::BYTES] {
        transmute!(RawSimpleReply {
            magic: SIMPLE_REPLY_MAGIC.into(),
            error: self.error.map_or(0, |code| code as u32).into(),
            cookie: self.cookie.into(),
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ChunkKind(pub u16);

impl ChunkKind {
    const ERROR_BIT: u16 = 1 << 15;

    pub const NONE: Self = Self(0);
    pub const OFFSET_DATA: Self = Self(1);
    pub const OFFSET_HOLE: Self = Self(2);
    pub const BLOCK_STATUS: Self = Self(5);
    pub const ERROR: Self = Self(Self::ERROR_BIT + 1);
    pub const ERROR_OFFSET: Self = Self(Self::ERROR_BIT + 2);

    pub fn is_error(self) -> bool {
        self.0 & Self::ERROR_BIT != 0
    }
}

/// The start of one part of a structured reply. The payload follows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ChunkHeader {
    pub cookie: u64,
    pub kind: ChunkKind,
    /// This is the reply's last chunk.
    pub done: bool,
    pub payload_bytes: u32,
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct RawChunkHeader {
    magic: U32,
    flags: U16,
    kind: U16,
    cookie: U64,
    payload_bytes: U32,
}

#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct RawDataPrefix {
    header: [u8; ChunkHeader::BYTES],
    offset_bytes: U64,
}

impl ChunkHeader {
    pub const BYTES: usize = 20;
    pub const DATA_PREFIX_BYTES: usize = 28;

    #[inline]
    pub fn to_bytes(self) -> [u8; Self::BYTES] {
        transmute!(RawChunkHeader {
            magic: CHUNK_MAGIC.into(),
            flags: if self.done { CHUNK_DONE } else { 0 }.into(),
            kind: self.kind.0.into(),
            cookie: self.cookie.into(),
            payload_bytes: self.payload_bytes.into(),
        })
    }

    /// What precedes the data in a chunk that holds all of `read`. `done` ends the reply.
    #[inline]
    pub fn data_prefix(read: Request, done: bool) -> [u8; Self::DATA_PREFIX_BYTES] {
        let header = Self {
            cookie: read.cookie,
            kind: ChunkKind::OFFSET_DATA,
            done,
            payload_bytes: read.length_bytes + size_of::<U64>() as u32,
        };
        let offset_bytes = read.offset_bytes.into();
        transmute!(RawDataPrefix { header: header.to_bytes(), offset_bytes })
    }
}

/// The start of whatever a server sends next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReplyHeader {
    Simple(SimpleReply),
    Chunk(ChunkHeader),
}

impl ReplyHeader {
    /// The header took up [`ReplyHeader::wire_bytes`] of `bytes`.
    #[inline]
    pub fn parse(bytes: &[u8]) -> Result<Option<Self>, WireError> {
        let Ok((simple, _)) = RawSimpleReply::read_from_prefix(bytes) else { return Ok(None) };
        if simple.magic.get() == SIMPLE_REPLY_MAGIC {
            let error = ErrorCode::from_wire(simple.error.get());
            return Ok(Some(Self::Simple(SimpleReply { cookie: simple.cookie.get(), error })));
        }
        expect_magic("a reply", simple.magic.get().into(), CHUNK_MAGIC.into())?;
        Ok(RawChunkHeader::read_from_prefix(bytes).ok().map(|(raw, _)| {
            Self::Chunk(ChunkHeader {
                cookie: raw.cookie.get(),
                kind: ChunkKind(raw.kind.get()),
                done: raw.flags.get() & CHUNK_DONE != 0,
                payload_bytes: raw.payload_bytes.get(),
            })
        }))
    }

    #[inline]
    pub fn wire_bytes(self) -> usize {
        match self {
            Self::Simple(_) => SimpleReply::BYTES,
            Self::Chunk(_) => ChunkHeader::BYTES,
        }
    }

    #[inline]
    pub fn cookie(self) -> u64 {
        match self {
            Self::Simple(reply) => reply.cookie,
            Self::Chunk(header) => header.cookie,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ExtentDescriptor {
    pub length_bytes: u32,
    pub flags: ExtentFlags,
}

/// The payload of a chunk.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Chunk<'a> {
    None,
    Data {
        offset_bytes: u64,
        data: &'a [u8],
    },
    Hole {
        offset_bytes: u64,
        length_bytes: u32,
    },
    BlockStatus {
        context_id: u32,
        extents: Vec<ExtentDescriptor>,
    },
    /// The message comes from the peer: print it with `{:?}`.
    Error {
        code: ErrorCode,
        message: Cow<'a, str>,
    },
}

impl<'a> Chunk<'a> {
    pub fn parse(kind: ChunkKind, payload: &'a [u8]) -> Result<Self, WireError> {
        let mut fields = Fields::new("a reply chunk", payload);
        match kind {
            ChunkKind::NONE => fields.finish(Self::None),
            ChunkKind::OFFSET_DATA => {
                Ok(Self::Data { offset_bytes: fields.u64()?, data: fields.rest })
            }
            ChunkKind::OFFSET_HOLE => {
                let hole = Self::Hole { offset_bytes: fields.u64()?, length_bytes: fields.u32()? };
                fields.finish(hole)
            }
            ChunkKind::BLOCK_STATUS => {
                let context_id = fields.u32()?;
                let mut extents = Vec::new();
                while extents.is_empty() || !fields.rest.is_empty() {
                    let length_bytes = fields.u32()?;
                    let flags = ExtentFlags::from_bits_retain(fields.u32()?);
                    extents.push(ExtentDescriptor { length_bytes, flags });
                }
                Ok(Self::BlockStatus { context_id, extents })
            }
            // Every error chunk starts alike, whatever its type adds after the message.
            kind if kind.is_error() => {
                let code = ErrorCode::from_wire(fields.u32()?).unwrap_or(ErrorCode::Invalid);
                let message_bytes = fields.u16()?;
                let message = String::from_utf8_lossy(fields.bytes(message_bytes.into())?);
                Ok(Self::Error { code, message })
            }
            ChunkKind(other) => Err(WireError::ChunkKind(other)),
        }
    }

    /// The chunk with its header.
    pub fn to_bytes(&self, cookie: u64, done: bool) -> Vec<u8> {
        let mut out = vec![0; ChunkHeader::BYTES];
        let kind = match self {
            Self::None => ChunkKind::NONE,
            Self::Data { offset_bytes, data } => {
                out.extend(offset_bytes.to_be_bytes());
                out.extend(*data);
                ChunkKind::OFFSET_DATA
            }
            Self::Hole { offset_bytes, length_bytes } => {
                out.extend(offset_bytes.to_be_bytes());
                out.extend(length_bytes.to_be_bytes());
                ChunkKind::OFFSET_HOLE
            }
            Self::BlockStatus { context_id, extents } => {
                out.extend(context_id.to_be_bytes());
                for extent in extents {
                    out.extend(extent.length_bytes.to_be_bytes());
                    out.extend(extent.flags.bits().to_be_bytes());
                }
                ChunkKind::BLOCK_STATUS
            }
            Self::Error { code, message } => {
                let message = &message[..message.floor_char_boundary(STRING_BYTES_MAX)];
                out.extend((*code as u32).to_be_bytes());
                out.extend((message.len() as u16).to_be_bytes());
                out.extend(message.as_bytes());
                ChunkKind::ERROR
            }
        };
        let payload_bytes = (out.len() - ChunkHeader::BYTES) as u32;
        let header = ChunkHeader { cookie, kind, done, payload_bytes };
        out[..ChunkHeader::BYTES].copy_from_slice(&header.to_bytes());
        out
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_has_the_specified_bytes() {
        let request = Request {
            command: Command::WRITE_ZEROES,
            flags: CommandFlags::NO_HOLE,
            cookie: 9,
            offset_bytes: 0x200,
            length_bytes: 0x1000,
        };
        let bytes = b"\x25\x60\x95\x13\0\x02\0\x06\0\0\0\0\0\0\0\x09\0\0\0\0\0\0\x02\0\0\0\x10\0";
        assert_eq!(&request.to_bytes(), bytes);
        assert_eq!(Request::parse(bytes), Ok(Some(request)));
        assert_eq!(Request::parse(&bytes[..27]), Ok(None));
        assert!(Request::parse(&[0; 28]).is_err());
    }

    #[test]
    fn every_chunk_comes_back_as_it_was_sent() {
        let extents = vec![ExtentDescriptor { length_bytes: 512, flags: ExtentFlags::all() }];
        for chunk in [
            Chunk::None,
            Chunk::Data { offset_bytes: 7, data: b"abc" },
            Chunk::Hole { offset_bytes: 7, length_bytes: 8 },
            Chunk::BlockStatus { context_id: 1, extents },
            Chunk::Error { code: ErrorCode::NoSpace, message: "full".into() },
        ] {
            let bytes = chunk.to_bytes(3, true);
            assert_eq!(ReplyHeader::parse(&bytes[..19]), Ok(None));
            let Ok(Some(ReplyHeader::Chunk(header))) = ReplyHeader::parse(&bytes) else { panic!() };
            assert_eq!((header.cookie, header.done), (3, true));
            assert_eq!(header.payload_bytes as usize, bytes.len() - 20);
            assert_eq!(Chunk::parse(header.kind, &bytes[20..]), Ok(chunk));
        }
    }

    #[test]
    fn an_error_chunk_is_never_a_success() {
        let chunk = Chunk::parse(ChunkKind(0x8fff), &[0; 6]);
        assert_eq!(chunk, Ok(Chunk::Error { code: ErrorCode::Invalid, message: "".into() }));
    }
}
