//! Write lists through the client library, against the real daemon.

#[path = "../support/mod.rs"]
mod support;

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::{Arc, mpsc};

use nix::libc;
use nix::sys::eventfd::EventFd;
use nix::sys::signal::Signal;
use serde_json::json;
use support::{Daemon, MIB, Site, noise, wait_until};
use vdm_protocol::control::{self, socket};
use vdm_protocol::lists::wire::Command;
use vdm_protocol::lists::{
    BLOCK_BYTES, Connection, ListError, Options, Outcome, ReadBlock, Reason, Request, SLOTS_MAX,
    WriteBlock, WriteList,
};

const PAGE: u64 = BLOCK_BYTES as u64;

/// A daemon with the volume `disk`, which keeps what is dirty.
fn start(config: &str, arguments: &str) -> (Site, Daemon) {
    let site = Site::new();
    site.sparse("bed", 8 * MIB);
    site.write("config", format!("reactors = 2\n{config}"));
    let arguments = format!("--config config --bed bed --fed fed --fed-size 8M {arguments}");
    let daemon = Daemon::start(&site, &arguments);
    daemon.admin("modify disk --flusher none");
    (site, daemon)
}

fn connect_with(daemon: &Daemon, volume: &str, options: Options) -> Result<Connection, ListError> {
    Connection::connect(daemon.control_path(), &volume.parse().unwrap(), options)
}

fn connect(daemon: &Daemon) -> Connection {
    connect_with(daemon, "disk", Options::default()).unwrap()
}

fn refusal(result: Result<Connection, ListError>) -> i32 {
    match result.err() {
        Some(ListError::Connect(error)) => error.errno().unwrap(),
        other => panic!("not refused: {other:?}"),
    }
}

fn copy(connection: &Connection, block: u64) -> Outcome {
    connection.read(&[ReadBlock { block, slot: block as u32 }]).unwrap().outcomes[0]
}

fn reason<T: std::fmt::Debug>(result: Result<T, ListError>) -> Reason {
    result.unwrap_err().stop().unwrap().reason
}

fn suspend(daemon: &mut Daemon) {
    daemon.process.signal(Signal::SIGSTOP);
    let threads = format!("/proc/{}/task", daemon.process.id());
    let is_running = |thread: std::fs::DirEntry| {
        std::fs::read_to_string(thread.path().join("stat")).is_ok_and(|it| !it.contains(") T "))
    };
    wait_until("it is stopped", || !std::fs::read_dir(&threads).unwrap().flatten().any(is_running));
}

/// A connection that has been accepted, for sending whatever bytes.
fn raw(daemon: &Daemon) -> UnixStream {
    let mut stream = UnixStream::connect(daemon.control_path()).unwrap();
    let name = "disk".parse().unwrap();
    stream
        .write_all(&control::Request::ConnectLists { name, slots: 256, duplex: None }.encode())
        .unwrap();
    assert_eq!(socket::receive(&stream, 1000).unwrap().header.errno, 0);
    stream.read_exact(&mut [0; 64]).unwrap();
    stream
}

#[test]
fn writes_by_list_and_by_nbd_invalidate_before_they_are_answered() {
    for engine in ["auto", "threads"] {
        let (_site, daemon) = start("", &format!("--io-engine {engine}"));
        let (writer, reader, mut nbd) =
            (connect(&daemon), connect(&daemon), daemon.connect("disk"));
        assert_ne!(writer.token(), reader.token());
        let copies = [0, 1, 2, 3, 300].map(|block| copy(&reader, block));
        let valid = || copies.map(|copy| reader.is_valid(&copy));
        assert_eq!(valid(), [true; 5]);
        nbd.write(512, &[1; 512]).unwrap();
        nbd.trim(PAGE, PAGE).unwrap();
        nbd.zero(2 * PAGE, PAGE).unwrap();
        assert_eq!(valid(), [false, false, false, true, true]);

        let data = noise(1, MIB);
        let blocks =
            Vec::from_iter((0..256).map(|block| WriteBlock::changed(block).register(block as u32)));
        let written = writer.write(WriteList::new(&blocks, &data)).unwrap();
        assert_eq!(valid(), [false, false, false, false, true]);
        assert!(written.outcomes.iter().all(|copy| writer.is_valid(copy)));
        let reads = Vec::from_iter((0..256).map(|block| ReadBlock { block, slot: block as u32 }));
        assert!(reader.read(&reads).unwrap().data == data && nbd.read(0, MIB).unwrap() == data);
        // Their slots are in use again, but for newer versions.
        assert_eq!(valid(), [false, false, false, false, true]);
    }
}

#[test]
fn a_stopped_list_says_where_and_can_be_resumed() {
    let (_site, daemon) = start("", "");
    let connection = connect(&daemon);
    let (data, mut blocks) = (noise(2, 5 * PAGE), [0, 1, 2, 3, 4].map(WriteBlock::changed));
    let buffers = [&data[..100], &[], &data[100..9000], &data[9000..]];
    blocks[2] = blocks[2].suppress_assignment();
    let list = WriteList {
        indexes: 1..4,
        data_offset: BLOCK_BYTES,
        ..WriteList::gathered(&blocks, &buffers)
    };
    let Err(ListError::Stopped { stop, done }) = connection.write(list.clone()) else { panic!() };
    assert_eq!((stop.index, stop.data_offset, stop.reason), (2, 2 * BLOCK_BYTES, Reason::NoEntry));
    assert_eq!((done.start, done.outcomes.len()), (1, 1));

    copy(&connection, 2);
    connection.write(list.clone().resume(&stop)).unwrap();
    let expected = [&[0; BLOCK_BYTES], &data[BLOCK_BYTES..4 * BLOCK_BYTES], &[0; BLOCK_BYTES]];
    daemon.assert_starts_with("disk", &expected.concat());

    let short = connection.write(WriteList { data_offset: usize::MAX, ..list.clone() });
    assert!(matches!(short, Err(ListError::ShortData { .. })));
    for indexes in [2..2, 3..6] {
        let outside = connection.write(WriteList { indexes, ..list.clone() });
        assert!(matches!(outside, Err(ListError::BadIndexes { .. })));
    }
}

#[test]
fn a_daemon_that_ends_leaves_no_copy_valid_and_no_answered_list_lost() {
    let (_site, mut daemon) = start("", "");
    for end in [Daemon::kill, Daemon::stop] {
        let (connection, data) = (Arc::new(connect(&daemon)), noise(fastrand::u64(..), PAGE));
        let list = [WriteBlock::changed(0).register(0)];
        let copy = connection.write(WriteList::new(&list, &data)).unwrap().outcomes[0];
        // The library's thread is kept here, so it cannot be what notices.
        let ((entered, inside), (release, released)) = (mpsc::channel(), mpsc::channel::<()>());
        let keep = move |(), _| _ = (entered.send(()), released.recv());
        connection.start_with_callback(Request::CastOut { class: 9 }, 0, (), keep).unwrap();
        inside.recv().unwrap();
        let before = connection.is_valid(&copy);
        end(&mut daemon);
        let after = connection.is_valid(&copy);
        drop(release);
        assert_eq!((before, after), (true, false));
        assert!(matches!(connection.cast_out(0), Err(ListError::Lost(_))));

        daemon.start_again();
        let connection = connect(&daemon);
        assert!(connection.read(&[ReadBlock { block: 0, slot: 0 }]).unwrap().data == data);
        assert!(!connection.is_valid(&copy));
        let stale = [WriteBlock::changed(0).compare(copy.version)];
        assert_eq!(
            reason(connection.write(WriteList::new(&stale, &data))),
            Reason::VersionMismatch
        );
    }
}

#[test]
fn results_come_by_token_eventfd_and_callback() {
    let (_site, mut daemon) = start("", "");
    let (connection, eventfd) = (Arc::new(connect(&daemon)), EventFd::new().unwrap());
    let (list, reads) = ([WriteBlock::changed(5)], [ReadBlock { block: 5, slot: 0 }]);
    let (sender, results) = mpsc::channel();
    let inner = connection.clone();
    let callback = move |user_data, result: Result<_, _>| {
        sender.send((user_data, result.is_ok(), inner.cast_out(0))).unwrap()
    };

    // Starting must not wait for the daemon.
    suspend(&mut daemon);
    let write =
        connection.start(Request::Write(WriteList::new(&list, &[7; BLOCK_BYTES])), 1).unwrap();
    let read = connection.start_with_eventfd(Request::Read(&reads), 2, &eventfd).unwrap();
    connection.start_with_callback(Request::Read(&reads), 3, "mine", callback).unwrap();
    daemon.process.signal(Signal::SIGCONT);

    assert_eq!(eventfd.read(), Ok(1));
    assert!(read.is_done());
    assert_eq!(read.wait().unwrap().data, [7; BLOCK_BYTES]);
    assert_eq!(write.wait().unwrap().outcomes[0].changed_count, 1);
    assert!(matches!(results.recv(), Ok(("mine", true, Err(ListError::WouldDeadlock)))));

    // More than the window holds.
    let tokens = [(); 200].map(|()| connection.start(Request::Read(&reads), 4).unwrap());
    assert!(tokens.into_iter().all(|token| token.wait().is_ok()));
}

#[test]
fn a_request_that_waits_for_a_stalled_bed_can_be_purged() {
    let (site, daemon) = start("", "");
    site.sparse("far", MIB);
    let mut far = support::Launch::new(&site, "--bed far").named("far").start();
    daemon.admin(&format!("create near --bed {}", far.uri("disk")));
    let connection = connect_with(&daemon, "near", Options::default()).unwrap();
    let list = [WriteBlock::changed(0)];
    let write = |byte, id| {
        connection.start(Request::Write(WriteList::new(&list, &[byte; BLOCK_BYTES])), id)
    };

    suspend(&mut far);
    let (begun, waiting) = (write(1, 7).unwrap(), write(2, 7).unwrap());
    assert_eq!((connection.purge(8).unwrap(), connection.purge(7).unwrap()), (0, 1));
    assert_eq!(reason(waiting.wait()), Reason::Purged);
    assert!(!begun.is_done());
    far.process.signal(Signal::SIGCONT);
    begun.wait().unwrap();
    daemon.assert_starts_with("near", &[1; BLOCK_BYTES]);
}

#[test]
fn vdmstat_counts_classes_until_they_are_cast_out() {
    let (site, daemon) = start("", "");
    let connection = connect(&daemon);
    let blocks = [(0, 10), (1, 20), (2, 10)]
        .map(|(block, class)| WriteBlock::changed(block).classes(3, class));
    connection.write(WriteList::new(&blocks, &[7; 3 * BLOCK_BYTES])).unwrap();
    copy(&connection, 9);
    assert_eq!(connection.cast_out(10).unwrap(), 2);
    let bed = site.read("bed");
    assert_eq!([0, 1, 2].map(|block| bed[block * BLOCK_BYTES]), [7, 0, 7]);
    let expected = json!({
        "connection_count": 1,
        "registration_count": 1,
        "storage_classes": [{"class": 3, "changed_count": 1}],
        "cast_out_classes": [{"class": 20, "changed_count": 1}],
    });
    assert_eq!(daemon.stat("disk")["write_lists"], expected);
    let report = daemon.vdmstat("disk").succeeds();
    assert!(
        report.lines().any(|line| line.split_whitespace().eq(["cast-out", "20", "1"])),
        "{report}"
    );

    drop(connection);
    daemon.admin("flush disk");
    wait_until("nothing is left of the lists", || daemon.stat("disk")["write_lists"].is_null());
}

#[test]
fn the_exports_rules_hold_for_both_volumes() {
    let stranger = nix::unistd::geteuid().as_raw() + 1;
    let config =
        format!("[exports.shown]\nread_only = true\n[exports.secret]\nallow = ['uid:{stranger}']");
    let (site, daemon) = start(&config, "");
    for name in ["shown", "secret", "small"] {
        daemon.admin(&format!("create {name} --bed {}", site.sparse(name, MIB)));
    }
    let duplex = |to: &str| Options { duplex: Some(to.parse().unwrap()), ..Options::default() };
    for (volume, options, errno) in [
        ("secret", Options::default(), libc::EACCES),
        ("absent", Options::default(), libc::ENOENT),
        ("disk", Options { slots: SLOTS_MAX + 1, duplex: None }, libc::EINVAL),
        ("disk", duplex("secret"), libc::EACCES),
        ("disk", duplex("shown"), libc::EROFS),
        ("disk", duplex("small"), libc::EINVAL),
        ("disk", duplex("disk"), libc::EINVAL),
    ] {
        assert_eq!(
            refusal(connect_with(&daemon, volume, options.clone())),
            errno,
            "{volume} {options:?}"
        );
    }
    let reader = connect_with(&daemon, "shown", Options::default()).unwrap();
    let held = copy(&reader, 0);
    let announce = [WriteBlock::changed(0).without_data()];
    assert_eq!(reason(reader.write(WriteList::new(&announce, &[]))), Reason::ReadOnly);
    assert_eq!(reason(reader.cast_out(0)), Reason::ReadOnly);
    assert!(reader.is_read_only() && reader.is_valid(&held));
    daemon.admvdisk("remove shown").fails_with("disconnect its clients");
}

#[test]
fn duplexing_crosses_threads_and_a_move_disconnects() {
    let (site, mut daemon) = start("", "");
    daemon.admin(&format!("create second --bed {}", site.sparse("second", 8 * MIB)));
    let options = Options { duplex: Some("second".parse().unwrap()), ..Options::default() };
    let connection = connect_with(&daemon, "disk", options).unwrap();
    let watcher = connect_with(&daemon, "second", Options::default()).unwrap();
    let copies = [0, 1].map(|block| copy(&watcher, block));

    copy(&connection, 1);
    let register = [WriteBlock::unchanged(0).without_data().register(0)];
    connection.write(WriteList::new(&register, &[])).unwrap();
    let blocks = [0, 1].map(|block| WriteBlock::changed(block).suppress_assignment());
    let list = WriteList::new(&blocks, &[7; 2 * BLOCK_BYTES]).suppress_local();
    assert_eq!(connection.write(list).unwrap().suppress_vector()[0], 0b01);
    assert_eq!(copies.map(|copy| watcher.is_valid(&copy)), [true, false]);
    daemon.assert_starts_with("second", &[[0; BLOCK_BYTES], [7; BLOCK_BYTES]].concat());

    daemon.admin("link second --fed fed");
    daemon.wait_for_log("moving the group of second");
    assert!(!watcher.is_valid(&copies[0]));
    assert_eq!(
        reason(connection.write(WriteList::new(&blocks[1..], &[8; BLOCK_BYTES]))),
        Reason::Duplex
    );
    daemon.stop();
}

#[test]
fn clients_that_stall_or_talk_nonsense_hold_up_nobody() {
    let (_site, mut daemon) = start("", "");
    let reads = Command::Read(Vec::from_iter(
        (0..256).map(|block| ReadBlock { block, slot: block as u32 }),
    ));
    let write = Command::Write { blocks: vec![WriteBlock::changed(0)], suppress_local: false };
    let (mut deaf, mut halting) = (raw(&daemon), raw(&daemon));
    for tag in 0..16 {
        deaf.write_all(&reads.encode(tag, 0)).unwrap();
    }
    halting.write_all(&[write.encode(1, 0), vec![1; 100]].concat()).unwrap();
    let mut newer = reads.encode(1, 0);
    newer[4] = 9;
    for nonsense in [noise(3, 1000), newer] {
        let mut stream = raw(&daemon);
        stream.write_all(&nonsense).unwrap();
        assert_eq!(stream.read(&mut [0]).unwrap_or(0), 0);
    }
    daemon.wait_for_log("version 9 is not supported");

    let registrations = || daemon.stat("disk")["write_lists"]["registration_count"].clone();
    wait_until("the deaf client has read", || registrations() == 256);
    let connection = connect(&daemon);
    connection.write(WriteList::new(&[WriteBlock::changed(0)], &[7; BLOCK_BYTES])).unwrap();
    daemon.connect("disk").write_fua(PAGE, &[8; 512]).unwrap();
    drop(deaf);
    wait_until("its registrations are freed", || registrations() == 0);

    let mut deaf = raw(&daemon);
    for tag in 0..16 {
        deaf.write_all(&reads.encode(tag, 0)).unwrap();
    }
    wait_until("another has read", || registrations() == 256);
    daemon.stop();
}

#[test]
fn a_dead_clients_unread_list_is_dropped() {
    let (_site, mut daemon) = start("", "");
    let write = Command::Write { blocks: vec![WriteBlock::changed(0)], suppress_local: false };
    let mut stream = raw(&daemon);
    suspend(&mut daemon);
    stream.write_all(&[write.encode(1, 0), vec![1; BLOCK_BYTES]].concat()).unwrap();
    stream.shutdown(std::net::Shutdown::Both).unwrap();
    daemon.process.signal(Signal::SIGCONT);
    wait_until("it has left", || daemon.stat("disk")["write_lists"]["connection_count"] != 1);
    daemon.assert_starts_with("disk", &[0; BLOCK_BYTES]);
}

#[test]
fn connections_are_limited() {
    let (_site, daemon) = start("", "");
    let mut open = Vec::from_iter((0..256).map(|_| raw(&daemon)));
    assert_eq!(refusal(connect_with(&daemon, "disk", Options::default())), libc::EAGAIN);
    open.pop();
    wait_until("there is room", || connect_with(&daemon, "disk", Options::default()).is_ok());
}
