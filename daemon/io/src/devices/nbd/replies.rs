//! Matches a server's replies to the requests that await them. It does no I/O, and whatever bytes
//! it is fed, it keeps only a bounded amount beyond the buffers that it was given.

use std::collections::HashMap;
use std::fmt;
use std::ops::Range;

use vdm_protocol::nbd::{
    Chunk, ChunkHeader, ChunkKind, Command, ErrorCode, ExtentDescriptor, ReplyHeader, Request,
    SimpleReply, WireError,
};

use crate::IoBuf;

/// The rest of a longer chunk is skipped. This holds the longest error, or 16,384 extents.
const PAYLOAD_BYTES_KEPT: usize = 4 + 8 * 16_384;
/// How many separate stretches of one read may have arrived, with gaps between them.
const FRAGMENTS_MAX: usize = 1024;
const MESSAGE_CHARS_KEPT: usize = 200;
const DATA_OFFSET_BYTES: usize = ChunkHeader::DATA_PREFIX_BYTES - ChunkHeader::BYTES;

/// What the handshake allows the server to send.
#[derive(Clone, Copy, Debug, Default)]
pub struct Negotiated {
    pub structured: bool,
    /// The server's number for `base:allocation`.
    pub allocation_context: Option<u32>,
}

#[derive(Debug)]
pub enum Answer {
    Done,
    /// Every byte came from the server.
    Data(IoBuf),
    Extents(Vec<ExtentDescriptor>),
}

/// A request that the server has failed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Refusal {
    pub code: ErrorCode,
    pub message: String,
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.code.fmt(f)?;
        if self.message.is_empty() { Ok(()) } else { write!(f, " ({:?})", self.message) }
    }
}

/// The server has broken the protocol, and nothing more that it sends can be believed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ReplyError {
    #[error(transparent)]
    Wire(#[from] WireError),
    #[error("it answered request {0}, which is not outstanding")]
    UnknownCookie(u64),
    #[error("it sent a kind of reply that does not suit the request")]
    WrongKind,
    #[error("it sent data outside the range that was read, twice, or in too many pieces")]
    BadFragment,
    #[error("it reported success without sending all that was asked for")]
    Incomplete,
}

struct Pending {
    request: Request,
    /// For a read.
    buf: Option<IoBuf>,
    /// The parts of `buf` that are spoken for, in order, with neighbours joined.
    covered: Vec<Range<usize>>,
    extents: Option<Vec<ExtentDescriptor>>,
    refusal: Option<Refusal>,
}

impl Pending {
    /// Claims part of a read for one chunk, and says where it lies in the buffer.
    fn cover(&mut self, offset_bytes: u64, bytes: usize) -> Result<Range<usize>, ReplyError> {
        let buf = self.buf.as_ref().ok_or(ReplyError::WrongKind)?;
        let start = offset_bytes.checked_sub(self.request.offset_bytes);
        let start = start.and_then(|start| usize::try_from(start).ok());
        let start = start.filter(|&start| start <= buf.len() && bytes <= buf.len() - start);
        let new = start.map(|start| start..start + bytes).ok_or(ReplyError::BadFragment)?;
        let index = self.covered.partition_point(|old| old.end <= new.start);
        if new.is_empty()
            || self.covered.get(index).is_some_and(|old| old.start < new.end)
            || self.covered.len() >= FRAGMENTS_MAX
        {
            return Err(ReplyError::BadFragment);
        }
        self.covered.insert(index, new.clone());
        self.covered.dedup_by(|later, earlier| {
            let adjoins = earlier.end == later.start;
            if adjoins {
                earlier.end = later.end;
            }
            adjoins
        });
        Ok(new)
    }

    fn finish(self) -> Result<Result<Answer, Refusal>, ReplyError> {
        Ok(match (self.refusal, self.buf, self.extents) {
            (Some(refusal), ..) => Err(refusal),
            // A gap would pass off what the buffer's last user left as this device's data.
            (_, Some(buf), _) if self.covered.first() == Some(&(0..buf.len())) => {
                Ok(Answer::Data(buf))
            }
            (_, None, Some(extents)) => Ok(Answer::Extents(extents)),
            (_, None, None) if self.request.command != Command::BLOCK_STATUS => Ok(Answer::Done),
            _ => return Err(ReplyError::Incomplete),
        })
    }
}

/// What the next bytes are.
enum Expecting {
    Header,
    DataOffset(ChunkHeader),
    Data { cookie: u64, rest: Range<usize>, done: bool },
    Payload { header: ChunkHeader, left_bytes: usize },
}

pub struct Replies {
    negotiated: Negotiated,
    pending: HashMap<u64, Pending>,
    expecting: Expecting,
    /// The part of a header or payload that has arrived.
    gathered: Vec<u8>,
}

fn take<'a>(bytes: &mut &'a [u8], most: usize) -> &'a [u8] {
    let taken;
    (taken, *bytes) = bytes.split_at(most.min(bytes.len()));
    taken
}

impl Replies {
    pub fn new(negotiated: Negotiated) -> Self {
        let pending = HashMap::new();
        Self { negotiated, pending, expecting: Expecting::Header, gathered: Vec::new() }
    }

    /// The cookie must not be outstanding. A read's data goes into `buf`, or else a new buffer.
    pub fn expect(&mut self, request: Request, buf: Option<IoBuf>) {
        let buf = (request.command == Command::READ)
            .then(|| buf.unwrap_or_else(|| IoBuf::recycled(request.length_bytes as usize)));
        let pending = Pending { request, buf, covered: Vec::new(), extents: None, refusal: None };
        assert!(self.pending.insert(request.cookie, pending).is_none());
    }

    /// Takes the next bytes of the stream, and calls `answered` for each request that they finish.
    /// After an error it must not be called again.
    pub fn feed(
        &mut self,
        mut bytes: &[u8],
        mut answered: impl FnMut(Request, Result<Answer, Refusal>),
    ) -> Result<(), ReplyError> {
        // A chunk with no payload ends without another byte.
        while !bytes.is_empty()
            || matches!(self.expecting, Expecting::Payload { left_bytes: 0, .. })
        {
            if let Some(cookie) = self.advance(&mut bytes)? {
                let pending = self.pending.remove(&cookie).expect("its header was checked");
                answered(pending.request, pending.finish()?);
            }
        }
        Ok(())
    }

    fn pending(&mut self, cookie: u64) -> Result<&mut Pending, ReplyError> {
        self.pending.get_mut(&cookie).ok_or(ReplyError::UnknownCookie(cookie))
    }

    fn expect_next(&mut self, next: Expecting) {
        self.expecting = next;
        self.gathered.clear();
    }

    /// Takes some bytes, and gives the cookie of the reply that they end, if they end one.
    fn advance(&mut self, bytes: &mut &[u8]) -> Result<Option<u64>, ReplyError> {
        match &mut self.expecting {
            Expecting::Header => {
                let is_short = self.gathered.len() < SimpleReply::BYTES;
                let wanted = if is_short { SimpleReply::BYTES } else { ChunkHeader::BYTES };
                self.gathered.extend(take(bytes, wanted - self.gathered.len()));
                match ReplyHeader::parse(&self.gathered)? {
                    None => {}
                    Some(ReplyHeader::Simple(reply)) => return self.begin_simple(reply),
                    Some(ReplyHeader::Chunk(header)) => self.begin_chunk(header)?,
                }
            }
            &mut Expecting::DataOffset(ChunkHeader { cookie, done, payload_bytes, .. }) => {
                self.gathered.extend(take(bytes, DATA_OFFSET_BYTES - self.gathered.len()));
                if let Some(&offset) = self.gathered.first_chunk() {
                    let data_bytes = (payload_bytes as usize).saturating_sub(DATA_OFFSET_BYTES);
                    let rest =
                        self.pending(cookie)?.cover(u64::from_be_bytes(offset), data_bytes)?;
                    self.expect_next(Expecting::Data { cookie, rest, done });
                }
            }
            &mut Expecting::Data { cookie, ref mut rest, done } => {
                let data = take(bytes, rest.len());
                let buf = self.pending.get_mut(&cookie).and_then(|pending| pending.buf.as_mut());
                buf.expect("`cover` saw it")[rest.start..][..data.len()].copy_from_slice(data);
                rest.start += data.len();
                if rest.start == rest.end {
                    self.expect_next(Expecting::Header);
                    return Ok(done.then_some(cookie));
                }
            }
            &mut Expecting::Payload { header, ref mut left_bytes } => {
                let mut payload = take(bytes, *left_bytes);
                *left_bytes -= payload.len();
                self.gathered.extend(take(&mut payload, PAYLOAD_BYTES_KEPT - self.gathered.len()));
                if *left_bytes == 0 {
                    self.end_chunk(header)?;
                    self.expect_next(Expecting::Header);
                    return Ok(header.done.then_some(header.cookie));
                }
            }
        }
        Ok(None)
    }

    fn begin_simple(&mut self, reply: SimpleReply) -> Result<Option<u64>, ReplyError> {
        let SimpleReply { cookie, error } = reply;
        self.expect_next(Expecting::Header);
        let pending = self.pending(cookie)?;
        if let Some(code) = error {
            pending.refusal = Some(Refusal { code, message: String::new() });
        } else if let Some(buf) = &pending.buf {
            let rest = pending.cover(pending.request.offset_bytes, buf.len())?;
            self.expect_next(Expecting::Data { cookie, rest, done: true });
            return Ok(None);
        }
        Ok(Some(cookie))
    }

    fn begin_chunk(&mut self, header: ChunkHeader) -> Result<(), ReplyError> {
        self.pending(header.cookie)?;
        if !self.negotiated.structured {
            return Err(ReplyError::WrongKind);
        }
        self.expect_next(match header.kind {
            ChunkKind::OFFSET_DATA => Expecting::DataOffset(header),
            _ => Expecting::Payload { header, left_bytes: header.payload_bytes as usize },
        });
        Ok(())
    }

    fn end_chunk(&mut self, header: ChunkHeader) -> Result<(), ReplyError> {
        let pending = self.pending.get_mut(&header.cookie).expect("its header was checked");
        match Chunk::parse(header.kind, &self.gathered)? {
            Chunk::None if header.done => {}
            Chunk::Hole { offset_bytes, length_bytes } => {
                let hole = pending.cover(offset_bytes, length_bytes as usize)?;
                pending.buf.as_mut().expect("`cover` saw it")[hole].fill(0);
            }
            Chunk::BlockStatus { context_id, extents }
                if pending.request.command == Command::BLOCK_STATUS
                    && self.negotiated.allocation_context == Some(context_id)
                    && pending.extents.is_none() =>
            {
                pending.extents = Some(extents);
            }
            Chunk::Error { code, message } => {
                let message = message.chars().take(MESSAGE_CHARS_KEPT).collect();
                pending.refusal.get_or_insert(Refusal { code, message });
            }
            _ => return Err(ReplyError::WrongKind),
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const READ: u64 = 1;
    const WRITE: u64 = 2;
    const STATUS: u64 = 3;

    /// Feeds `stream` to a parser that awaits a read of 4 bytes at 100, a write and a block status.
    fn parse(stream: &[u8], step_bytes: usize) -> Result<Vec<String>, ReplyError> {
        let mut replies =
            Replies::new(Negotiated { structured: true, allocation_context: Some(9) });
        for (cookie, command) in
            [(READ, Command::READ), (WRITE, Command::WRITE), (STATUS, Command::BLOCK_STATUS)]
        {
            let flags = Default::default();
            let request = Request { command, flags, cookie, offset_bytes: 100, length_bytes: 4 };
            replies.expect(request, Some(IoBuf::copy_of(b"LEAK")));
        }
        let mut answers = Vec::new();
        for piece in stream.chunks(step_bytes) {
            replies.feed(piece, |_, answer| {
                answers.push(match answer {
                    Ok(Answer::Data(data)) => data.escape_ascii().to_string(),
                    Ok(Answer::Extents(extents)) => format!("{} extents", extents.len()),
                    Ok(Answer::Done) => "done".into(),
                    Err(refusal) => refusal.to_string(),
                });
            })?;
        }
        Ok(answers)
    }

    fn data(offset_bytes: u64, data: &[u8], done: bool) -> Vec<u8> {
        Chunk::Data { offset_bytes, data }.to_bytes(READ, done)
    }

    fn status(context_id: u32, count: usize) -> Vec<u8> {
        let extents = vec![ExtentDescriptor { length_bytes: 1, flags: Default::default() }; count];
        Chunk::BlockStatus { context_id, extents }.to_bytes(STATUS, true)
    }

    fn success(cookie: u64) -> Vec<u8> {
        SimpleReply { cookie, error: None }.to_bytes().into()
    }

    fn interleaved() -> Vec<u8> {
        [
            data(103, b"d", false),
            Chunk::Error { code: ErrorCode::NoSpace, message: "\x1b[2J".into() }
                .to_bytes(WRITE, true),
            Chunk::Hole { offset_bytes: 100, length_bytes: 1 }.to_bytes(READ, false),
            status(9, 2),
            data(101, b"bc", false),
            Chunk::None.to_bytes(READ, true),
        ]
        .concat()
    }

    #[test]
    fn replies_may_be_interleaved_and_cut_anywhere() {
        for step_bytes in 1..60 {
            let expected = [r#"no space left ("\u{1b}[2J")"#, "2 extents", r"\x00bcd"];
            assert_eq!(parse(&interleaved(), step_bytes).unwrap(), expected);
            let simple = [success(READ), b"abcd".into(), success(WRITE)].concat();
            assert_eq!(parse(&simple, step_bytes).unwrap(), ["abcd", "done"]);
        }
        assert_eq!(parse(&status(9, 100_000), 4096).unwrap(), ["16384 extents"]);
    }

    #[test]
    fn a_server_that_breaks_the_rules_is_caught() {
        use ReplyError::{BadFragment, Incomplete, UnknownCookie, WrongKind};
        for (stream, expected) in [
            (success(77), UnknownCookie(77)),
            ([success(WRITE), success(WRITE)].concat(), UnknownCookie(WRITE)),
            (data(100, b"abc", true), Incomplete),
            (Chunk::None.to_bytes(READ, true), Incomplete),
            (success(STATUS), Incomplete),
            (data(99, b"abcd", true), BadFragment),
            (data(101, b"abcd", true), BadFragment),
            (data(u64::MAX, b"a", true), BadFragment),
            (data(100, b"", true), BadFragment),
            ([data(100, b"ab", false), data(101, b"bc", true)].concat(), BadFragment),
            (Chunk::Data { offset_bytes: 100, data: b"a" }.to_bytes(WRITE, true), WrongKind),
            (status(8, 1), WrongKind),
        ] {
            assert_eq!(parse(&stream, 7), Err(expected));
        }
    }

    #[test]
    fn damaged_streams_neither_panic_nor_leak_the_buffer() {
        let mut random = fastrand::Rng::with_seed(1);
        let sound = interleaved();
        for _ in 0..20_000 {
            let mut stream = sound.clone();
            for _ in 0..random.u8(1..4) {
                stream[random.usize(..sound.len())] =
                    [0, 1, 2, 5, 100, 102, 255][random.usize(..7)];
            }
            let answers = parse(&stream, random.usize(1..64)).unwrap_or_default();
            assert!(!answers.concat().contains(['L', 'E', 'A', 'K']), "{answers:?}");
        }
    }
}
