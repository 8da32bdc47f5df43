//! The write-list frames' bytes, and what happens to bad ones.

use vdm_protocol::lists::wire::*;
use vdm_protocol::lists::*;

const SEVENTH: Version = Version { series: 0xabcd, number: 7 };

fn bytes(hex: &str) -> Vec<u8> {
    let digits: Vec<_> = hex.chars().filter_map(|digit| digit.to_digit(16)).collect();
    digits.chunks(2).map(|pair| (pair[0] << 4 | pair[1]) as u8).collect()
}

fn decode<T>(
    frame: &[u8],
    decode: fn(&Header, &[u8]) -> Result<T, FrameError>,
) -> Result<T, FrameError> {
    let (header, table) = frame.split_first_chunk().unwrap();
    decode(&Header::parse(header)?, table)
}

fn write() -> Command {
    let first = WriteBlock::changed(5).classes(2, 0x103).register(4).compare(SEVENTH);
    let second = WriteBlock::unchanged(6).without_data().suppress_assignment();
    Command::Write { blocks: vec![first, second], suppress_local: false }
}

#[test]
fn every_command_keeps_its_bytes() {
    let suppressing = Command::Write { blocks: vec![WriteBlock::changed(1)], suppress_local: true };
    for (command, kind, rest) in [
        (
            Command::Read(vec![ReadBlock { block: 5, slot: 4 }]),
            "0100",
            "0c000000 00000000  0500000000000000 04000000",
        ),
        (
            write(),
            "0200",
            "40000000 00100000
             0500000000000000 cdab000000000000 0700000000000000 04000000 0301 02 0f
             0600000000000000 0000000000000000 0000000000000000 00000000 0000 00 10",
        ),
        (
            suppressing,
            "0300",
            "20000000 00100000
             0100000000000000 0000000000000000 0000000000000000 00000000 0000 00 03",
        ),
        (Command::CastOut { class: 0x103 }, "0400", "02000000 00000000  0301"),
        (Command::Purge, "0500", "00000000 00000000"),
    ] {
        let frame =
            bytes(&format!("56444d4c 0100 {kind} 0100000000000000 0900000000000000 {rest}"));
        assert_eq!(command.encode(1, 9), frame, "{command:?}");
        assert_eq!(decode(&frame, Command::decode), Ok(command));
    }
}

#[test]
fn the_daemons_frames_keep_their_bytes() {
    let welcome = Welcome { token: 1, series: 0xabcd, blocks: 256, slots: 16, read_only: true };
    let frame = bytes(
        "56444d4c 0100 8000 0000000000000000 0000000000000000 20000000 00000000
         0100000000000000 cdab000000000000 0001000000000000 10000000 01000000",
    );
    assert_eq!(welcome.encode(), frame);
    assert_eq!(decode(&frame, Welcome::decode), Ok(welcome));

    let stored =
        Outcome { version: SEVENTH, changed_count: 2, cast_out_count: 3, ..Outcome::default() };
    let suppressed =
        Outcome { version: SEVENTH, slot: Some(4), suppressed: true, ..Outcome::default() };
    let stop = Stop { index: 2, data_offset: 8192, doubtful: 1, ..Stop::new(Reason::Device, "no") };
    let reply = Reply { outcomes: vec![stored, suppressed], count: 6, stop: Some(stop) };
    let frame = bytes(
        "56444d4c 0100 8100 0100000000000000 0000000000000000 6e000000 00000000
         0600000000000000 0200 0c00 01000000 00200000
         0200000000000000 0000000000000000 0000000000000000 0000000000000000
         cdab000000000000 0700000000000000 ffffffff 02000000 03000000
         cdab000000000000 0700000000000000 04000000 00000000 00000000
         6e6f",
    );
    assert_eq!(reply.encode(1, 0), frame);
    assert_eq!(decode(&frame, Reply::decode), Ok(reply));
}

#[test]
fn a_bad_frame_is_refused_with_its_cause() {
    for (at, byte, words) in [
        (0, b'X', "not a write-list frame"),
        (4, 2, "version 2 is not supported"),
        (6, 99, "kind 99"),
        (26, 1, "table of the wrong length"),
        (29, 0x20, "data of the wrong length"),
        (31, 1, "data of the wrong length"),
        (63, 0x2f, "unknown flag"),
    ] {
        let mut frame = write().encode(1, 9);
        frame[at] = byte;
        let error = decode(&frame, Command::decode).unwrap_err().to_string();
        assert!(error.contains(words), "{error}");
    }
    for count in [0, LIST_BLOCKS_MAX + 1] {
        let frame = Command::Read(vec![ReadBlock { block: 0, slot: 0 }; count]).encode(1, 0);
        assert!(decode(&frame, Command::decode).is_err(), "{count}");
    }
}

#[test]
fn the_largest_reply_fits_in_a_frame() {
    let stop = Stop::new(Reason::Device, "é".repeat(10_000));
    let reply = Reply { outcomes: vec![Outcome::default(); LIST_BLOCKS_MAX], ..stop.into() };
    let decoded = decode(&reply.encode(1, LIST_BLOCKS_MAX * BLOCK_BYTES), Reply::decode).unwrap();
    assert_eq!(decoded.stop.unwrap().detail, "é".repeat(1024));
}
