//! The client library against a scripted peer.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::thread;

use tempfile::TempDir;
use vdm_protocol::client::{Client, ClientError};
use vdm_protocol::control::{Failure, REQUEST_BYTES_MAX, Reply, socket};

use crate::samples::db;

pub fn connected() -> (Client, UnixStream, UnixListener, TempDir) {
    let dir = tempfile::tempdir().unwrap();
    let listener = UnixListener::bind(dir.path().join("control")).unwrap();
    let client = Client::connect(dir.path().join("control")).unwrap();
    (client, listener.accept().unwrap().0, listener, dir)
}

#[test]
fn a_trace_passes_its_descriptor() {
    let (mut client, mut daemon, ..) = connected();
    let (reader, writer) = io::pipe().unwrap();
    daemon.write_all(&Reply::Done.encode()).unwrap();
    client.trace_start(&db(), writer, None, None).unwrap();
    let descriptor = socket::receive(&daemon, REQUEST_BYTES_MAX).unwrap().descriptor;
    File::from(descriptor.unwrap()).write_all(b"trace").unwrap();
    assert_eq!(io::read_to_string(reader).unwrap(), "trace");
}

#[test]
fn failures_and_unfitting_replies_are_never_success() {
    let (mut client, mut daemon, ..) = connected();
    let replies = [
        Failure::new(5, "a\x1bb").encode(),
        Failure::new(0, "").encode(),
        Reply::Volumes(vec![]).encode(),
    ];
    daemon.write_all(&replies.concat()).unwrap();
    let error = client.flush(&db()).unwrap_err();
    assert_eq!((error.errno(), error.to_string().as_str()), (Some(5), r"a\u{1b}b"));
    assert!(client.flush(&db()).is_err());
    assert!(matches!(client.flush(&db()), Err(ClientError::WrongReply)));
}

#[test]
fn a_closed_idle_connection_is_reopened_but_a_delivered_request_is_not_repeated() {
    let (mut client, idle, listener, _dir) = connected();
    drop(idle);
    let daemon = thread::spawn(move || {
        let mut stream = listener.accept().unwrap().0;
        socket::receive(&stream, REQUEST_BYTES_MAX).unwrap();
        stream.write_all(&Reply::Done.encode()).unwrap();
        socket::receive(&stream, REQUEST_BYTES_MAX).unwrap();
        listener
    });
    client.flush(&db()).unwrap();
    assert!(matches!(client.shadow_add(&db()), Err(ClientError::Disconnected(_))));
    let listener = daemon.join().unwrap();
    listener.set_nonblocking(true).unwrap();
    assert!(listener.accept().is_err());
}
