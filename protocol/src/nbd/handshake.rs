//! The fixed newstyle handshake: greeting, options and their replies.

use std::borrow::Cow;

use bitflags::bitflags;
use zerocopy::big_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, transmute};

use super::{Fields, WireError, expect_magic, put_counted_text};

const GREETING_MAGIC: u64 = u64::from_be_bytes(*b"NBDMAGIC");
const OPTION_MAGIC: u64 = u64::from_be_bytes(*b"IHAVEOPT");
const OLDSTYLE_MAGIC: u64 = 0x0000_4202_8186_1253;
const OPTION_REPLY_MAGIC: u64 = 0x0003_e889_0455_65a9;

bitflags! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct ServerFlags: u16 {
        const FIXED_NEWSTYLE = 1 << 0;
        const NO_ZEROES = 1 << 1;
    }

    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct ClientFlags: u32 {
        const FIXED_NEWSTYLE = 1 << 0;
        const NO_ZEROES = 1 << 1;
    }

    /// What an export can do.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct TransmissionFlags: u16 {
        const HAS_FLAGS = 1 << 0;
        const READ_ONLY = 1 << 1;
        const SEND_FLUSH = 1 << 2;
        const SEND_FUA = 1 << 3;
        const ROTATIONAL = 1 << 4;
        const SEND_TRIM = 1 << 5;
        const SEND_WRITE_ZEROES = 1 << 6;
        const SEND_DF = 1 << 7;
        const CAN_MULTI_CONN = 1 << 8;
        const SEND_RESIZE = 1 << 9;
        const SEND_CACHE = 1 << 10;
        const SEND_FAST_ZERO = 1 << 11;
    }
}

/// The server's first message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Greeting {
    pub flags: ServerFlags,
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct RawGreeting {
    magic: U64,
    style: U64,
    flags: U16,
}

impl Greeting {
    pub const BYTES: usize = 18;

    pub fn parse(bytes: &[u8]) -> Result<Option<Self>, WireError> {
        let Ok((raw, _)) = RawGreeting::read_from_prefix(bytes) else { return Ok(None) };
        expect_magic("the greeting", raw.magic.get(), GREETING_MAGIC)?;
        if raw.style.get() == OLDSTYLE_MAGIC {
            return Err(WireError::Oldstyle);
        }
        expect_magic("the handshake", raw.style.get(), OPTION_MAGIC)?;
        Ok(Some(Self { flags: ServerFlags::from_bits_retain(raw.flags.get()) }))
    }

    pub fn to_bytes(self) -> [u8; Self::BYTES] {
        transmute!(RawGreeting {
            magic: GREETING_MAGIC.into(),
            style: OPTION_MAGIC.into(),
            flags: self.flags.bits().into(),
        })
    }
}

impl ClientFlags {
    pub const BYTES: usize = 4;

    pub fn parse(bytes: &[u8]) -> Result<Option<Self>, WireError> {
        let Some(&raw) = bytes.first_chunk() else { return Ok(None) };
        let bits = u32::from_be_bytes(raw);
        Self::from_bits(bits).map(Some).ok_or(WireError::ClientFlags(bits))
    }

    pub fn to_bytes(self) -> [u8; Self::BYTES] {
        self.bits().to_be_bytes()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OptionCode(pub u32);

impl OptionCode {
    pub const EXPORT_NAME: Self = Self(1);
    pub const ABORT: Self = Self(2);
    pub const LIST: Self = Self(3);
    pub const STARTTLS: Self = Self(5);
    pub const INFO: Self = Self(6);
    pub const GO: Self = Self(7);
    pub const STRUCTURED_REPLY: Self = Self(8);
    pub const LIST_META_CONTEXT: Self = Self(9);
    pub const SET_META_CONTEXT: Self = Self(10);
}

/// The start of a client's option. The payload follows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OptionHeader {
    pub option: OptionCode,
    pub payload_bytes: u32,
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct RawOptionHeader {
    magic: U64,
    option: U32,
    payload_bytes: U32,
}

impl OptionHeader {
    pub const BYTES: usize = 16;

    pub fn parse(bytes: &[u8]) -> Result<Option<Self>, WireError> {
        let Ok((raw, _)) = RawOptionHeader::read_from_prefix(bytes) else { return Ok(None) };
        expect_magic("an option", raw.magic.get(), OPTION_MAGIC)?;
        let option = OptionCode(raw.option.get());
        Ok(Some(Self { option, payload_bytes: raw.payload_bytes.get() }))
    }

    pub fn to_bytes(self) -> [u8; Self::BYTES] {
        transmute!(RawOptionHeader {
            magic: OPTION_MAGIC.into(),
            option: self.option.0.into(),
            payload_bytes: self.payload_bytes.into(),
        })
    }
}

/// A whole option: its header, then `payload`.
pub fn encode_option(option: OptionCode, payload: &[u8]) -> Vec<u8> {
    [&OptionHeader { option, payload_bytes: payload.len() as u32 }.to_bytes(), payload].concat()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OptionReplyCode(pub u32);

impl OptionReplyCode {
    const ERROR: u32 = 1 << 31;

    pub const ACK: Self = Self(1);
    pub const SERVER: Self = Self(2);
    pub const INFO: Self = Self(3);
    pub const META_CONTEXT: Self = Self(4);
    pub const ERR_UNSUP: Self = Self(Self::ERROR + 1);
    pub const ERR_POLICY: Self = Self(Self::ERROR + 2);
    pub const ERR_INVALID: Self = Self(Self::ERROR + 3);
    pub const ERR_TLS_REQD: Self = Self(Self::ERROR + 5);
    pub const ERR_UNKNOWN: Self = Self(Self::ERROR + 6);
    pub const ERR_SHUTDOWN: Self = Self(Self::ERROR + 7);
    pub const ERR_TOO_BIG: Self = Self(Self::ERROR + 9);

    pub fn is_error(self) -> bool {
        self.0 & Self::ERROR != 0
    }
}

/// One of the server's answers to an option.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OptionReply<'a> {
    pub option: OptionCode,
    pub code: OptionReplyCode,
    pub payload: &'a [u8],
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct RawOptionReply {
    magic: U64,
    option: U32,
    code: U32,
    payload_bytes: U32,
}

impl<'a> OptionReply<'a> {
    pub const HEADER_BYTES: usize = size_of::<RawOptionReply>();
    pub const PAYLOAD_BYTES_MAX: u32 = 64 << 10;

    /// The reply took up [`OptionReply::wire_bytes`] of `bytes`.
    pub fn parse(bytes: &'a [u8]) -> Result<Option<Self>, WireError> {
        let Ok((raw, rest)) = RawOptionReply::read_from_prefix(bytes) else { return Ok(None) };
        expect_magic("an option reply", raw.magic.get(), OPTION_REPLY_MAGIC)?;
        let payload_bytes = raw.payload_bytes.get();
        if payload_bytes > Self::PAYLOAD_BYTES_MAX {
            return Err(WireError::OptionReplyTooLong(payload_bytes));
        }
        let (option, code) = (OptionCode(raw.option.get()), OptionReplyCode(raw.code.get()));
        Ok(rest.get(..payload_bytes as usize).map(|payload| Self { option, code, payload }))
    }

    pub fn wire_bytes(&self) -> usize {
        Self::HEADER_BYTES + self.payload.len()
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        let raw = RawOptionReply {
            magic: OPTION_REPLY_MAGIC.into(),
            option: self.option.0.into(),
            code: self.code.0.into(),
            payload_bytes: (self.payload.len() as u32).into(),
        };
        out.extend(raw.as_bytes());
        out.extend(self.payload);
    }

    /// The text of an error reply. It comes from the peer: print it with `{:?}`.
    pub fn message(&self) -> Cow<'a, str> {
        String::from_utf8_lossy(self.payload)
    }

    /// The export that a `SERVER` reply names.
    pub fn export_name(&self) -> Result<&'a str, WireError> {
        Fields::new("an entry of the export list", self.payload).counted_text()
    }

    /// The id and the name in a `META_CONTEXT` reply.
    pub fn meta_context(&self) -> Result<(u32, &'a str), WireError> {
        let mut fields = Fields::new("a metadata context", self.payload);
        Ok((fields.u32()?, fields.remaining_text()?))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct InfoKind(pub u16);

impl InfoKind {
    pub const EXPORT: Self = Self(0);
    pub const NAME: Self = Self(1);
    pub const DESCRIPTION: Self = Self(2);
    pub const BLOCK_SIZE: Self = Self(3);
}

/// The payload of `INFO` and `GO`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ExportRequest<'a> {
    pub name: &'a str,
    pub wanted: Vec<InfoKind>,
}

impl<'a> ExportRequest<'a> {
    pub fn parse(payload: &'a [u8]) -> Result<Self, WireError> {
        let mut fields = Fields::new("an export request", payload);
        let name = fields.counted_text()?;
        let count = fields.u16()?;
        let wanted = (0..count).map(|_| fields.u16().map(InfoKind)).collect::<Result<_, _>>()?;
        fields.finish(Self { name, wanted })
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut out = Vec::new();
        put_counted_text(&mut out, self.name);
        out.extend((self.wanted.len() as u16).to_be_bytes());
        out.extend(self.wanted.iter().flat_map(|kind| kind.0.to_be_bytes()));
        out
    }
}

/// The payload of `LIST_META_CONTEXT` and `SET_META_CONTEXT`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MetaContextRequest<'a> {
    pub name: &'a str,
    pub queries: Vec<&'a str>,
}

impl<'a> MetaContextRequest<'a> {
    pub fn parse(payload: &'a [u8]) -> Result<Self, WireError> {
        let mut fields = Fields::new("a metadata context request", payload);
        let name = fields.counted_text()?;
        let count = fields.u32()?;
        let queries = (0..count).map(|_| fields.counted_text()).collect::<Result<_, _>>()?;
        fields.finish(Self { name, queries })
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut out = Vec::new();
        put_counted_text(&mut out, self.name);
        out.extend((self.queries.len() as u32).to_be_bytes());
        for query in &self.queries {
            put_counted_text(&mut out, query);
        }
        out
    }
}

/// An export's size and abilities: the answer to `EXPORT_NAME`, and part of that to `GO`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ExportSummary {
    pub size_bytes: u64,
    pub flags: TransmissionFlags,
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct RawExportSummary {
    size_bytes: U64,
    flags: U16,
}

impl ExportSummary {
    pub const BYTES: usize = 10;
    /// The zeroes that end the answer to `EXPORT_NAME`, unless both sides set `NO_ZEROES`.
    pub const PADDING_BYTES: usize = 124;

    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let (raw, _) = RawExportSummary::read_from_prefix(bytes).ok()?;
        let flags = TransmissionFlags::from_bits_retain(raw.flags.get());
        Some(Self { size_bytes: raw.size_bytes.get(), flags })
    }

    pub fn to_bytes(self) -> [u8; Self::BYTES] {
        let flags = self.flags.bits().into();
        transmute!(RawExportSummary { size_bytes: self.size_bytes.into(), flags })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BlockSizes {
    pub minimum_bytes: u32,
    pub preferred_bytes: u32,
    pub payload_bytes_max: u32,
}

/// The payload of an `INFO` reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Info<'a> {
    Export(ExportSummary),
    Name(&'a str),
    Description(&'a str),
    BlockSizes(BlockSizes),
    /// Clients must ignore it.
    Unknown(InfoKind),
}

impl<'a> Info<'a> {
    pub fn parse(payload: &'a [u8]) -> Result<Self, WireError> {
        let mut fields = Fields::new("an export's details", payload);
        let info = match InfoKind(fields.u16()?) {
            InfoKind::EXPORT => Self::Export(ExportSummary {
                size_bytes: fields.u64()?,
                flags: TransmissionFlags::from_bits_retain(fields.u16()?),
            }),
            InfoKind::NAME => Self::Name(fields.remaining_text()?),
            InfoKind::DESCRIPTION => Self::Description(fields.remaining_text()?),
            InfoKind::BLOCK_SIZE => Self::BlockSizes(BlockSizes {
                minimum_bytes: fields.u32()?,
                preferred_bytes: fields.u32()?,
                payload_bytes_max: fields.u32()?,
            }),
            other => return Ok(Self::Unknown(other)),
        };
        fields.finish(info)
    }

    pub fn to_bytes(self) -> Vec<u8> {
        let tagged = |kind: InfoKind, body: &[u8]| [&kind.0.to_be_bytes(), body].concat();
        match self {
            Self::Export(summary) => tagged(InfoKind::EXPORT, &summary.to_bytes()),
            Self::Name(name) => tagged(InfoKind::NAME, name.as_bytes()),
            Self::Description(text) => tagged(InfoKind::DESCRIPTION, text.as_bytes()),
            Self::BlockSizes(sizes) => {
                let words = [sizes.minimum_bytes, sizes.preferred_bytes, sizes.payload_bytes_max];
                tagged(InfoKind::BLOCK_SIZE, words.map(U32::new).as_bytes())
            }
            Self::Unknown(kind) => tagged(kind, &[]),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_greeting_has_the_specified_bytes() {
        let greeting = Greeting { flags: ServerFlags::all() };
        assert_eq!(&greeting.to_bytes(), b"NBDMAGICIHAVEOPT\0\x03");
        assert_eq!(Greeting::parse(&greeting.to_bytes()), Ok(Some(greeting)));
        assert_eq!(Greeting::parse(b"NBDMAGIC"), Ok(None));
        let old = b"NBDMAGIC\0\0\x42\x02\x81\x86\x12\x53\0\0";
        assert_eq!(Greeting::parse(old), Err(WireError::Oldstyle));
    }

    #[test]
    fn a_request_with_a_missing_or_spare_byte_is_refused() {
        let go = ExportRequest { name: "disk", wanted: vec![InfoKind::BLOCK_SIZE] };
        let bytes = go.to_bytes();
        assert_eq!(bytes, b"\0\0\0\x04disk\0\x01\0\x03");
        assert_eq!(ExportRequest::parse(&bytes), Ok(go));
        assert!((0..bytes.len()).all(|end| ExportRequest::parse(&bytes[..end]).is_err()));
        assert!(ExportRequest::parse(&[&bytes[..], &[0]].concat()).is_err());
    }

    #[test]
    fn a_huge_query_count_is_an_error_and_no_allocation() {
        assert!(MetaContextRequest::parse(b"\0\0\0\0\xff\xff\xff\xff").is_err());
    }

    #[test]
    fn an_option_reply_is_parsed_only_when_whole() {
        let sizes = BlockSizes { minimum_bytes: 1, preferred_bytes: 2, payload_bytes_max: 3 };
        let payload = Info::BlockSizes(sizes).to_bytes();
        let reply =
            OptionReply { option: OptionCode::GO, code: OptionReplyCode::INFO, payload: &payload };
        let mut bytes = Vec::new();
        reply.encode(&mut bytes);
        assert_eq!(bytes.len(), 20 + 14);
        assert_eq!(OptionReply::parse(&bytes[..33]), Ok(None));
        assert_eq!(OptionReply::parse(&bytes), Ok(Some(reply)));
        assert_eq!(Info::parse(&payload), Ok(Info::BlockSizes(sizes)));
    }
}
