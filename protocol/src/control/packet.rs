//! Framing, with no I/O: read [`HEADER_BYTES`], parse them, then read the body that they announce.

use nix::errno::Errno;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use zerocopy::little_endian::{I32, U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::text::escape;

pub const VERSION: u16 = 0;
pub const HEADER_BYTES: usize = 16;
pub const REQUEST_BYTES_MAX: usize = 64 << 10;
pub const REPLY_BYTES_MAX: usize = 16 << 20;

const MAGIC: [u8; 4] = *b"VDMC";
/// Bounds the stack that a body can make its reader use.
const NESTING_MAX: usize = 16;

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct RawHeader {
    magic: [u8; 4],
    version: U16,
    code: U16,
    errno: I32,
    body_bytes: U32,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum PacketError {
    #[error("this is not a vdmcache control packet; check that the socket is the control socket")]
    BadMagic,
    #[error(
        "control packet version {0} is not supported, only version {VERSION}; \
         use commands and a daemon of the same release"
    )]
    UnknownVersion(u16),
    #[error("a control packet of {body_bytes} bytes is over the limit of {body_bytes_max}")]
    Oversized { body_bytes: usize, body_bytes_max: usize },
    #[error("control command {0} is not known; use commands and a daemon of the same release")]
    UnknownCode(u16),
    #[error("the control packet is not valid: {0}")]
    Malformed(String),
}

impl PacketError {
    pub fn errno(&self) -> i32 {
        let errno = match self {
            Self::BadMagic => Errno::EPROTO,
            Self::UnknownVersion(_) => Errno::EPROTONOSUPPORT,
            Self::Oversized { .. } => Errno::EMSGSIZE,
            Self::UnknownCode(_) => Errno::ENOTTY,
            Self::Malformed(_) => Errno::EINVAL,
        };
        errno as i32
    }
}

/// A header whose magic, version and length are good. After a bad one the stream's framing is
/// lost, so the daemon sends the [`Failure`] and closes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// The number of the command, or of the kind of reply.
    pub code: u16,
    pub errno: i32,
    pub body_bytes: usize,
}

impl Header {
    /// `body_bytes_max` is [`REQUEST_BYTES_MAX`] or [`REPLY_BYTES_MAX`].
    pub fn parse(bytes: &[u8; HEADER_BYTES], body_bytes_max: usize) -> Result<Self, PacketError> {
        let raw: RawHeader = zerocopy::transmute!(*bytes);
        let body_bytes = raw.body_bytes.get() as usize;
        if raw.magic != MAGIC {
            Err(PacketError::BadMagic)
        } else if raw.version.get() != VERSION {
            Err(PacketError::UnknownVersion(raw.version.get()))
        } else if body_bytes > body_bytes_max {
            Err(PacketError::Oversized { body_bytes, body_bytes_max })
        } else {
            Ok(Self { code: raw.code.get(), errno: raw.errno.get(), body_bytes })
        }
    }
}

pub(super) fn encode(code: u16, errno: i32, body: &impl Serialize) -> Vec<u8> {
    let mut packet = vec![0; HEADER_BYTES];
    ciborium::into_writer(body, &mut packet).expect("every packet type has a CBOR form");
    let header = RawHeader {
        magic: MAGIC,
        version: VERSION.into(),
        code: code.into(),
        errno: errno.into(),
        body_bytes: u32::try_from(packet.len() - HEADER_BYTES).unwrap_or(u32::MAX).into(),
    };
    packet[..HEADER_BYTES].copy_from_slice(header.as_bytes());
    packet
}

pub(super) fn decode_body<T: DeserializeOwned>(mut body: &[u8]) -> Result<T, PacketError> {
    use ciborium::de::{Error, from_reader_with_recursion_limit};

    let problem = match from_reader_with_recursion_limit(&mut body, NESTING_MAX) {
        Ok(value) if body.is_empty() => return Ok(value),
        Ok(_) => "bytes follow its last field".to_owned(),
        Err(Error::Io(_)) => "it ends inside a field".to_owned(),
        Err(Error::Syntax(offset)) => format!("byte {offset} of its body is not CBOR"),
        Err(Error::RecursionLimitExceeded) => "it is nested too deeply".to_owned(),
        Err(Error::Semantic(_, message)) => escape(&message).into_owned(),
    };
    Err(PacketError::Malformed(problem))
}

/// The reply to a request that was refused or that failed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}", escape(.message))]
pub struct Failure {
    pub errno: i32,
    pub message: String,
}

#[derive(Serialize, Deserialize)]
struct FailureBody {
    message: String,
}

impl Failure {
    pub fn new(errno: i32, message: impl ToString) -> Self {
        Self { errno, message: message.to_string() }
    }

    /// The whole packet.
    pub fn encode(&self) -> Vec<u8> {
        // Errno 0 would read as success.
        let errno = if self.errno == 0 { Errno::EIO as i32 } else { self.errno };
        encode(0, errno, &FailureBody { message: self.message.clone() })
    }

    pub(super) fn decode(header: &Header, body: &[u8]) -> Result<Self, PacketError> {
        let FailureBody { message } = decode_body(body)?;
        Ok(Self { errno: header.errno, message })
    }
}

impl From<PacketError> for Failure {
    fn from(error: PacketError) -> Self {
        Self::new(error.errno(), error)
    }
}
