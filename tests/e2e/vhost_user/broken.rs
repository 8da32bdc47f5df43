//! Guests and front ends that break the rules, and harm only themselves.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use vhost::VhostBackend;
use vmm_sys_util::eventfd::EventFd;

use super::exporting;
use super::machine::*;
use crate::support::*;

#[test]
fn a_wrong_request_fails_and_changes_nothing() {
    let site = Site::new();
    let (daemon, socket) = exporting(&site, "");
    let mut machine = Machine::boot(&socket);
    let last = 8 * MIB / 512 - 1;
    machine.put(FREE, &[7; 1024]);
    for (kind, sector, buffer, status) in [
        (WRITE, last, (FREE, 1024, 0), IO_ERROR),
        (WRITE, 1 << 55, (FREE, 512, 0), IO_ERROR),
        (WRITE, (1 << 55) - 1, (FREE, 1024, 0), IO_ERROR),
        (WRITE, 0, (FREE, 513, 0), IO_ERROR),
        (WRITE, 0, (FREE, 512, WRITABLE), IO_ERROR),
        (WRITE, 0, (MEMORY_BYTES - 512, 1024, 0), IO_ERROR),
        (READ, 0, (FREE, 512, 0), IO_ERROR),
        (READ, 0, (1 << 40, 512, WRITABLE), IO_ERROR),
        (READ, 0, (FREE, 0xffff_f000, WRITABLE), IO_ERROR),
        (99, 0, (FREE, 512, 0), UNSUPPORTED),
    ] {
        assert_eq!(machine.run(kind, sector, &[buffer]), status, "{kind} {sector} {buffer:?}");
    }
    assert_eq!(machine.read(last, 512), Ok(vec![0; 512]));
    assert_eq!(daemon.count("vm", "write_count"), 0);
}

#[test]
fn a_wrong_chain_stops_its_queue_until_a_reset() {
    let site = Site::new();
    let (daemon, socket) = exporting(&site, "");
    let (mut machine, mut neighbour) = (Machine::boot(&socket), Machine::boot(&socket));
    machine.put_descriptors(FREE + 4096, &[(FREE + 4096, 16, INDIRECT, 0)]);
    let status = (FREE, 1, WRITABLE, 0);
    let chains: [(u16, &[Descriptor]); 10] = [
        (QUEUE_SIZE, &[]),
        (0, &[(FREE, 16, NEXT, 0)]),
        (0, &[(FREE, 16, NEXT, QUEUE_SIZE)]),
        (0, &[(FREE, 16, 0, 0)]),
        (0, &[(FREE, 1, WRITABLE | NEXT, 1), (FREE, 16, 0, 0)]),
        (0, &[(u64::MAX - 7, 16, NEXT, 1), status]),
        (0, &[(FREE, 16, NEXT, 1), (MEMORY_BYTES, 1, WRITABLE, 0)]),
        (0, &[(FREE + 4096, 16, INDIRECT, 0)]),
        (0, &[(FREE + 4096, 17, INDIRECT, 0)]),
        (0, &[(1 << 40, 16, INDIRECT, 0)]),
    ];
    for (head, chain) in chains {
        machine.put_descriptors(0, chain);
        machine.offer(head);
        wait_until(&format!("{chain:?} is refused"), || machine.broken.read().is_ok());
        assert!(!machine.has_answer());
        assert_eq!(neighbour.write(0, &[1; 512]), OK);
        machine.reset();
        assert_eq!(machine.read(0, 512), Ok(vec![1; 512]));
        machine.reset();
    }
    machine.put(AVAILABLE + 2, &(QUEUE_SIZE + 1).to_le_bytes());
    machine.kick();
    wait_until("the overrun is refused", || machine.broken.read().is_ok());
    assert_eq!(daemon.log().matches("is stopped until it is reset").count(), 1);
}

#[test]
fn memory_that_vanishes_and_a_full_eventfd_harm_nobody_else() {
    let site = Site::new();
    let (mut daemon, socket) = exporting(&site, "");
    let mut machine = Machine::boot(&socket);
    machine.memory.set_len(FREE).unwrap();
    assert_eq!(machine.run(WRITE, 0, &[(FREE, 512, 0)]), IO_ERROR);
    assert_eq!(machine.run(READ, 0, &[(FREE, 512, WRITABLE)]), IO_ERROR);

    let blocking = EventFd::new(0).unwrap();
    blocking.write(u64::MAX - 1).unwrap();
    machine.front_end.as_ref().unwrap().set_vring_call(0, &blocking).unwrap();
    machine.submit(0, FLUSH, 0, &[]);
    assert_eq!(machine.answer(), (0, OK));

    machine.memory.set_len(0).unwrap();
    machine.kick();
    daemon.wait_for_log("has been taken away");
    assert_eq!(Machine::boot(&socket).read(0, 512), Ok(vec![0; 512]));
    daemon.stop();
}

#[test]
fn a_wrong_or_unfinished_message_ends_only_its_own_connection() {
    let site = Site::new();
    let (mut daemon, socket) = exporting(&site, "");
    let mut silent = UnixStream::connect(&socket).unwrap();
    silent.write_all(&[1, 0, 0]).unwrap();
    for (words, complaint) in [
        (&[0x2054_4547, 0x5448_202f, 0x312f_5054][..], "does not speak version 1"),
        (&[999, 1, 0], "the message 999"),
        (&[8, 1, 4, 0], "too short"),
        (&[8, 1, 8, 0, 3], "wrong size"),
        (&[8, 1, 8, 256, 4], "no such queue"),
        (&[5, 1, 8, 1, 0], "one file descriptor"),
        (&[24, 1, 12, 0, u32::MAX, 0], "no room for the configuration"),
    ] {
        let mut stream = UnixStream::connect(&socket).unwrap();
        let bytes: Vec<_> = words.iter().flat_map(|word: &u32| word.to_ne_bytes()).collect();
        stream.write_all(&bytes).unwrap();
        assert_eq!(stream.read(&mut [0]).unwrap(), 0);
        daemon.wait_for_log(complaint);
    }
    assert_eq!(Machine::boot(&socket).write(0, &[1; 512]), OK);
    daemon.stop();
}
