//! The vhost-user server, against a guest whose rings hold anything and a front end that may say
//! anything. It must end, keep no memory, leave a read-only export unchanged, and store nothing
//! outside the memory that it was given.

#![no_main]

use std::fs::File;
use std::future::pending;
use std::net::Shutdown;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;

use arbitrary::Arbitrary;
use nix::sys::eventfd::EventFd;
use nix::sys::memfd::{MFdFlags, memfd_create};
use vdm_fuzz::{Edit, edited, reactor};
use vdm_io::{ByteOffset, ByteRange, Memory, Stream};
use vdm_protocol::control::socket;
use vdm_server::nbd::{Limits, Load, Server};
use vdm_server::vhost::{Identity, Session, Terms, serve};

const DISK_BYTES: u64 = 256 << 10;
/// It begins and ends within a page, so that the server has bytes mapped which are not the guest's.
const MARGIN_BYTES: usize = 1024;
const MEMORY_BYTES: usize = 16 << 10;
const QUEUE_SIZE: usize = 32;
const AVAILABLE: usize = 0x200;
const USED: usize = 0x300;
const HEADERS: usize = 0x500;
const DATA: usize = 0x800;

#[derive(Arbitrary, Debug)]
struct Request {
    kind: u8,
    sector: u16,
    sectors: u8,
    is_indirect: bool,
}

#[derive(Arbitrary, Debug)]
struct Input {
    read_only: bool,
    features: u64,
    requests: [Request; 8],
    ring_edits: Vec<Edit>,
    /// Sent once the queue runs, each with the guest's memory, an eventfd or neither.
    messages: Vec<(u8, Vec<u8>, Option<bool>)>,
}

/// A descriptor table, the available ring and the headers, all of them valid.
fn rings(requests: &[Request]) -> Vec<u8> {
    let mut memory = vec![0; DATA];
    let mut put = |at: usize, bytes: &[u8]| memory[at..][..bytes.len()].copy_from_slice(bytes);
    for (index, request) in requests.iter().enumerate() {
        let (head, header) = (4 * index, HEADERS + 48 * index);
        let kind = [0, 1, 4, 8, 11, 13, 2][usize::from(request.kind % 7)];
        let (sector, sectors) =
            (u64::from(request.sector % 600), usize::from(request.sectors % 16));
        put(header, &[kind, sector, sector, sectors as u64].map(u64::to_le_bytes).concat());
        let (address, bytes, flags) = match kind {
            11 | 13 => (header + 16, 16, 1),
            1 => (DATA, 512 * sectors, 1),
            _ => (DATA, 512 * sectors, 3),
        };
        let first = if request.is_indirect { 0 } else { head };
        let chain = [
            (header, 16, 1, first + 1),
            (address, bytes, flags, first + 2),
            (header + 32, 1, 2, 0),
            (16 * head, 48, 4, 0),
        ];
        for (place, (address, bytes, flags, next)) in (head..).zip(chain) {
            let words = [address, bytes | flags << 32 | next << 48];
            put(16 * place, &words.map(usize::to_le_bytes).concat());
        }
        let offered = if request.is_indirect { head + 3 } else { head };
        put(AVAILABLE + 4 + 2 * index, &(offered as u16).to_le_bytes());
    }
    put(AVAILABLE + 2, &(requests.len() as u16).to_le_bytes());
    memory
}

fn send(stream: &UnixStream, code: u32, body: &[u8], descriptor: Option<BorrowedFd>) {
    let header = [code, 1, body.len() as u32].map(u32::to_ne_bytes).concat();
    socket::send(stream, &[&header, body].concat(), descriptor).unwrap();
}

fn words<const COUNT: usize>(values: [usize; COUNT]) -> Vec<u8> {
    values.map(usize::to_ne_bytes).concat()
}

libfuzzer_sys::fuzz_target!(|input: Input| {
    let mut contents = edited(&rings(&input.requests), &input.ring_edits);
    contents.resize(MEMORY_BYTES, 1);
    let memory = File::from(memfd_create(c"guest", MFdFlags::empty()).unwrap());
    let margin = [0xa5; MARGIN_BYTES];
    memory.write_all_at(&[&margin, &contents[..], &margin].concat(), 0).unwrap();

    let ((ours, theirs), event) = (UnixStream::pair().unwrap(), EventFd::new().unwrap());
    send(&theirs, 2, &input.features.to_ne_bytes(), None);
    send(&theirs, 37, &words([0, 0, MEMORY_BYTES, 0, MARGIN_BYTES]), Some(memory.as_fd()));
    send(&theirs, 8, &words([QUEUE_SIZE << 32]), None);
    send(&theirs, 9, &words([0, 0, USED, AVAILABLE, 0]), None);
    send(&theirs, 12, &words([0]), Some(event.as_fd()));
    let mut has_shared_more = false;
    for (code, body, descriptor) in input.messages.iter().take(8) {
        has_shared_more |= *descriptor == Some(true);
        let descriptor = descriptor.map(|file| if file { memory.as_fd() } else { event.as_fd() });
        send(&theirs, u32::from(code % 41), &body[..body.len().min(300)], descriptor);
    }
    // The queue gets a turn between any two messages.
    for _ in 0..4 {
        send(&theirs, 1, &[], None);
    }
    theirs.shutdown(Shutdown::Write).unwrap();

    let (reactor, server) = (reactor(), Server::new(Limits::default()));
    let device = Memory::new(DISK_BYTES).open(false);
    let identity = Identity { service_generation: 1, volume_id: 1 };
    let terms = Terms { name: "disk".parse().unwrap(), read_only: input.read_only, identity };
    let stream = Stream::from_fd(&reactor, ours.into()).unwrap();
    let session = Session::new(server.admit().ok().unwrap(), "socket".into(), stream, terms);
    let served = serve(&reactor, session.unwrap(), &*device, async |_| pending().await, pending());
    drop(reactor.block_on(served));

    assert_eq!(server.load(), Load::default());
    if input.read_only {
        let extents = reactor.block_on(device.extents(ByteRange::at(ByteOffset(0), DISK_BYTES)));
        assert!(extents.unwrap().iter().all(|extent| extent.hole));
    }
    for start in [0, MARGIN_BYTES + MEMORY_BYTES] {
        let mut found = [0; MARGIN_BYTES];
        memory.read_exact_at(&mut found, start as u64).unwrap();
        assert!(has_shared_more || found == margin);
    }
});
