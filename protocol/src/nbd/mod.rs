//! The NBD wire format, for servers and clients. Nothing here does I/O.
//!
//! A message has `parse`, which takes the bytes received so far and gives `None` until they hold
//! all of it, and `to_bytes` or `encode`, which writes it.

mod handshake;
mod transmission;

pub use handshake::{
    BlockSizes, ClientFlags, ExportRequest, ExportSummary, Greeting, Info, InfoKind,
    MetaContextRequest, OptionCode, OptionHeader, OptionReply, OptionReplyCode, ServerFlags,
    TransmissionFlags, encode_option,
};
pub use transmission::{
    Chunk, ChunkHeader, ChunkKind, Command, CommandFlags, ErrorCode, ExtentDescriptor, ExtentFlags,
    ReplyHeader, Request, SimpleReply,
};

/// The TCP port that IANA has assigned.
pub const DEFAULT_PORT: u16 = 10809;

/// The longest export name, description, query or message.
pub const STRING_BYTES_MAX: usize = 4096;

/// The longest READ or WRITE that every server must take.
pub const PAYLOAD_BYTES_MAX: u32 = 32 << 20;

/// The metadata context that reports holes and zeroes.
pub const BASE_ALLOCATION: &str = "base:allocation";

/// Ends the export name of a client that will reconnect and resend what was not answered.
pub const RESUME_SUFFIX: &str = "@resume";

/// The peer sent bytes that the protocol does not allow.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum WireError {
    #[error("{message} starts with {found:#x}; the peer does not speak NBD, or has lost its place")]
    Magic { message: &'static str, found: u64 },
    #[error("the server uses the oldstyle NBD handshake; make it use fixed newstyle")]
    Oldstyle,
    #[error("the client set handshake flags that are not defined: {0:#x}")]
    ClientFlags(u32),
    #[error("the lengths in {0} do not add up")]
    Length(&'static str),
    #[error("a string in {0} is not UTF-8 without NUL, or is longer than 4096 bytes")]
    Text(&'static str),
    #[error("an option reply of {0} bytes is too long")]
    OptionReplyTooLong(u32),
    #[error("a reply chunk has type {0}, which was not negotiated")]
    ChunkKind(u16),
}

fn expect_magic(message: &'static str, found: u64, expected: u64) -> Result<(), WireError> {
    if found == expected { Ok(()) } else { Err(WireError::Magic { message, found }) }
}

/// Takes apart a payload whose whole length is known.
struct Fields<'a> {
    message: &'static str,
    rest: &'a [u8],
}

impl<'a> Fields<'a> {
    fn new(message: &'static str, payload: &'a [u8]) -> Self {
        Self { message, rest: payload }
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N], WireError> {
        let (field, rest) = self.rest.split_first_chunk().ok_or(WireError::Length(self.message))?;
        self.rest = rest;
        Ok(*field)
    }

    fn u16(&mut self) -> Result<u16, WireError> {
        self.array().map(u16::from_be_bytes)
    }

    fn u32(&mut self) -> Result<u32, WireError> {
        self.array().map(u32::from_be_bytes)
    }

    fn u64(&mut self) -> Result<u64, WireError> {
        self.array().map(u64::from_be_bytes)
    }

    fn bytes(&mut self, count: usize) -> Result<&'a [u8], WireError> {
        self.rest.split_off(..count).ok_or(WireError::Length(self.message))
    }

    fn text(&mut self, bytes: usize) -> Result<&'a str, WireError> {
        let text = str::from_utf8(self.bytes(bytes)?).ok();
        text.filter(|text| text.len() <= STRING_BYTES_MAX && !text.contains('\0'))
            .ok_or(WireError::Text(self.message))
    }

    /// A string after its 32-bit length.
    fn counted_text(&mut self) -> Result<&'a str, WireError> {
        let bytes = self.u32()?;
        self.text(bytes as usize)
    }

    fn remaining_text(&mut self) -> Result<&'a str, WireError> {
        self.text(self.rest.len())
    }

    fn finish<T>(self, value: T) -> Result<T, WireError> {
        if self.rest.is_empty() { Ok(value) } else { Err(WireError::Length(self.message)) }
    }
}

fn put_counted_text(out: &mut Vec<u8>, text: &str) {
    out.extend((text.len() as u32).to_be_bytes());
    out.extend(text.as_bytes());
}
