//! Write-list frames in both directions. One that is accepted must mean the same when sent again,
//! and a command that is accepted must be safe to carry out on a cached volume.

#![no_main]

use std::sync::LazyLock;

use vdm_cache::lists::{Session, Terms, Vector};
use vdm_fuzz::machine::{self, DISK_BYTES, Machine};
use vdm_fuzz::{Edit, edited};
use vdm_io::IoBuf;
use vdm_protocol::lists::wire::{Command, FIRST_SLOT_WORD, HEADER_BYTES, Header, Reply, Welcome};
use vdm_protocol::lists::{BLOCK_BYTES, Outcome, ReadBlock, Reason, Stop, Version, WriteBlock};

const SLOTS: u32 = 4;
const FRAMES_MAX: usize = 8;

static FRAMES: LazyLock<Vec<Vec<u8>>> = LazyLock::new(|| {
    let last_block = DISK_BYTES / BLOCK_BYTES as u64 - 1;
    let version = Version { series: 1, number: 1 };
    let plain = WriteBlock {
        block: 1,
        has_data: true,
        changed: true,
        storage_class: 1,
        cast_out_class: 1,
        register: Some(1),
        compare: None,
        suppress_assignment: false,
    };
    let unchanged = WriteBlock { block: last_block, changed: false, register: None, ..plain };
    let compared = WriteBlock { has_data: false, compare: Some(version), ..plain };
    let commands = [
        Command::Read(vec![ReadBlock { block: 1, slot: 0 }, ReadBlock { block: 2, slot: 3 }]),
        Command::Write { blocks: vec![plain, unchanged], suppress_local: false },
        Command::Write { blocks: vec![plain, compared], suppress_local: true },
        Command::CastOut { class: 1 },
        Command::Purge,
    ];
    let outcome =
        Outcome { version, slot: Some(1), suppressed: true, changed_count: 1, cast_out_count: 1 };
    let reply = Reply { outcomes: vec![outcome], ..Stop::new(Reason::Device, "failed").into() };
    let welcome = Welcome { token: 1, series: 1, blocks: 9, slots: SLOTS, read_only: false };
    let frames = commands.iter().map(|command| command.encode(1, 1));
    frames.chain([reply.encode(1, 0), welcome.encode()]).collect()
});

/// The table is whatever follows the header, so that edits need not keep its length right.
fn split(frame: &[u8]) -> Option<(Header, &[u8])> {
    let (header, table) = frame.split_first_chunk::<HEADER_BYTES>()?;
    Some((Header::parse(header).ok()?, table))
}

/// Checks each reading of `frame`, and gives the one as a command.
fn decode(frame: &[u8]) -> Option<(Header, Command)> {
    let (header, table) = split(frame)?;
    if let Ok(welcome) = Welcome::decode(&header, table) {
        let again = welcome.encode();
        let (header, table) = split(&again).unwrap();
        assert_eq!(Welcome::decode(&header, table), Ok(welcome));
    }
    if let Ok(reply) = Reply::decode(&header, table) {
        assert_survives(&reply);
    }
    let command = Command::decode(&header, table).ok()?;
    let again = command.encode(header.tag, header.request_id);
    let (header, table) = split(&again).unwrap();
    assert_eq!(Command::decode(&header, table).as_ref(), Ok(&command));
    Some((header, command))
}

/// The text of a stop is left out, since a long one is cut.
fn assert_survives(reply: &Reply) {
    let frame = reply.encode(0, 0);
    let (header, table) = split(&frame).unwrap();
    let again = Reply::decode(&header, table).unwrap();
    let place = |reply: &Reply| reply.stop.as_ref().map(|stop| (stop.index, stop.reason));
    assert_eq!((&again.outcomes, again.count), (&reply.outcomes, reply.count));
    assert_eq!(place(&again), place(reply));
}

struct BoundedVector;

impl Vector for BoundedVector {
    fn store(&self, word: usize, _value: u64) {
        assert!(word < FIRST_SLOT_WORD + SLOTS as usize);
    }
}

libfuzzer_sys::fuzz_target!(|input: (bool, Vec<(u8, Vec<Edit>)>)| {
    let (read_only, frames) = input;
    let frames = frames.iter().take(FRAMES_MAX);
    let frames =
        frames.map(|(kind, edits)| edited(&FRAMES[usize::from(*kind) % FRAMES.len()], edits));
    let commands: Vec<_> = frames.filter_map(|frame| decode(&frame)).collect();
    if commands.is_empty() {
        return;
    }
    let Machine { sim, engine, .. } = Machine::blank();
    let work = async move {
        let volume = machine::cached_volume(&engine).await;
        let terms = Terms { slots: SLOTS, read_only, secondary: None };
        let session = Session::open(volume, Box::new(BoundedVector), terms).unwrap();
        let run = async |(header, command): (Header, Command)| {
            let data = IoBuf::copy_of(&vec![7; header.data_bytes]).share();
            assert_survives(&session.execute(command, header.request_id, data).await.0);
        };
        futures_util::future::join_all(commands.into_iter().map(run)).await;
        session.close().await;
    };
    sim.run(work).unwrap();
    sim.kill_tasks();
});
