//! Our client's reading of replies. What it concludes must not depend on how the bytes were cut up,
//! nor on what its buffers held before.

#![no_main]

use arbitrary::Arbitrary;
use vdm_fuzz::{Edit, edited};
use vdm_io::IoBuf;
use vdm_io::nbd_replies::{Answer, Negotiated, Replies};
use vdm_protocol::nbd::{
    Chunk, Command, CommandFlags, ErrorCode, ExtentDescriptor, ExtentFlags, Request, SimpleReply,
};

const READ_BYTES: u32 = 16;
const COMMANDS: [Command; 4] =
    [Command::READ, Command::READ, Command::WRITE, Command::BLOCK_STATUS];

#[derive(Arbitrary, Debug)]
enum Reply {
    Simple { error: u8, data: Vec<u8> },
    None,
    Data { offset: u8, data: Vec<u8> },
    Hole { offset: u8, bytes: u8 },
    Status { context: bool, lengths: Vec<u8> },
    Error(String),
}

#[derive(Arbitrary, Debug)]
struct Input {
    structured: bool,
    step_bytes: u8,
    /// Each with its cookie, and whether it is the last chunk.
    replies: Vec<(u8, bool, Reply)>,
    edits: Vec<Edit>,
}

fn encode((cookie, done, reply): &(u8, bool, Reply)) -> Vec<u8> {
    let cookie = u64::from(cookie % 5);
    let extent =
        |&bytes: &u8| ExtentDescriptor { length_bytes: bytes.into(), flags: ExtentFlags::ZERO };
    let chunk = match *reply {
        Reply::Simple { error, ref data } => {
            let header = SimpleReply { cookie, error: ErrorCode::from_wire(error.into()) };
            return [&header.to_bytes(), &data[..]].concat();
        }
        Reply::None => Chunk::None,
        Reply::Data { offset, ref data } => Chunk::Data { offset_bytes: offset.into(), data },
        Reply::Hole { offset, bytes } => {
            Chunk::Hole { offset_bytes: offset.into(), length_bytes: bytes.into() }
        }
        Reply::Status { context, ref lengths } => Chunk::BlockStatus {
            context_id: context.into(),
            extents: lengths.iter().map(extent).collect(),
        },
        Reply::Error(ref text) => Chunk::Error { code: ErrorCode::Io, message: text.into() },
    };
    chunk.to_bytes(cookie, *done)
}

fn conclusions(structured: bool, bytes: &[u8], step_bytes: usize, stale: u8) -> Vec<String> {
    let mut replies =
        Replies::new(Negotiated { structured, allocation_context: structured.then_some(1) });
    for (cookie, command) in (0..).zip(COMMANDS) {
        let flags = CommandFlags::empty();
        let request = Request { command, flags, cookie, offset_bytes: 4, length_bytes: READ_BYTES };
        replies.expect(request, Some(IoBuf::copy_of(&[stale; READ_BYTES as usize])));
    }
    let mut seen = Vec::new();
    let outcome = bytes.chunks(step_bytes).try_for_each(|part| {
        replies.feed(part, |request, answer| {
            seen.push(match answer {
                Ok(Answer::Data(data)) => format!("{} {:?}", request.cookie, &data[..]),
                other => format!("{} {other:?}", request.cookie),
            })
        })
    });
    seen.push(format!("{outcome:?}"));
    seen
}

libfuzzer_sys::fuzz_target!(|input: Input| {
    let bytes = edited(&input.replies.iter().flat_map(encode).collect::<Vec<_>>(), &input.edits);
    assert_eq!(
        conclusions(input.structured, &bytes, usize::MAX, 0x00),
        conclusions(input.structured, &bytes, usize::from(input.step_bytes) + 1, 0xff)
    );
});
