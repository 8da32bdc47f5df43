//! The socket of a write-list connection.

use std::error::Error;
use std::io::{self, IoSlice, Read};
use std::net::Shutdown;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use rustix::io::retry_on_intr;
use rustix::net::{SendFlags, sendmsg};

use super::ListError;
use super::completion::{Outstanding, lock};
use super::wire::{HEADER_BYTES, Header, Reply};
use crate::client::ClientError;
use crate::control::{self, REPLY_BYTES_MAX, socket};

/// The kernel's limit on the pieces of one send.
const PIECES_MAX: usize = 1024;

pub(super) struct Link {
    stream: UnixStream,
    sending: Mutex<()>,
    /// The daemon may not have noticed yet.
    lost: AtomicBool,
}

impl Link {
    pub fn new(stream: UnixStream) -> Self {
        Self { stream, sending: Mutex::default(), lost: false.into() }
    }

    #[inline]
    pub fn is_lost(&self) -> bool {
        self.lost.load(Ordering::Acquire)
    }

    pub fn send<'a>(&self, pieces: impl Iterator<Item = &'a [u8]>) -> io::Result<()> {
        let mut pieces: Vec<_> = pieces.map(IoSlice::new).collect();
        let mut unsent = &mut pieces[..];
        let _turn = lock(&self.sending);
        while !unsent.is_empty() {
            let some = &unsent[..unsent.len().min(PIECES_MAX)];
            let sent_bytes = retry_on_intr(|| {
                sendmsg(&self.stream, some, &mut Default::default(), SendFlags::NOSIGNAL)
            })?;
            IoSlice::advance_slices(&mut unsent, sent_bytes);
        }
        Ok(())
    }

    pub fn cut(&self) {
        self.lost.store(true, Ordering::Release);
        let _ = self.stream.shutdown(Shutdown::Both);
    }

    pub fn receive_until_lost(&self, outstanding: &Outstanding) {
        outstanding.receiver.get_or_init(|| thread::current().id());
        let cause = loop {
            match self.receive_reply(outstanding) {
                Ok(()) => (),
                Err(cause) => break cause,
            }
        };
        self.cut();
        outstanding.lose(&cause.to_string());
    }

    fn receive_reply(&self, outstanding: &Outstanding) -> Result<(), Box<dyn Error>> {
        let (header, table, _) = receive_head(&self.stream).map_err(|error| match error {
            ListError::Lost(cause) => cause,
            error => error.to_string(),
        })?;
        let mut data = vec![0; header.data_bytes];
        (&self.stream).read_exact(&mut data)?;
        if !outstanding.complete(header.tag, Reply::decode(&header, &table)?, data) {
            return Err("the daemon answered a request that was not made".into());
        }
        Ok(())
    }
}

/// Turns a control connection into a write-list one. The daemon's pulse comes with the reply.
pub(super) fn ask(stream: &UnixStream, request: &control::Request) -> Result<OwnedFd, ClientError> {
    // A daemon that refuses the connection says why and closes, so there may be a reply anyway.
    if socket::send(stream, &request.encode(), None).is_err() {
        let _ = stream.shutdown(Shutdown::Write);
    }
    let packet = socket::receive(stream, REPLY_BYTES_MAX)?;
    control::Reply::decode(&packet.header, &packet.body)??;
    packet.descriptor.ok_or(ClientError::WrongReply)
}

/// A frame up to its data.
pub(super) fn receive_head(
    stream: &UnixStream,
) -> Result<(Header, Vec<u8>, Option<OwnedFd>), ListError> {
    let lost = |cause: io::Error| match cause.kind() {
        io::ErrorKind::UnexpectedEof => ListError::Lost("it was closed".into()),
        _ => ListError::Lost(cause.to_string()),
    };
    let (mut header, mut descriptor) = ([0; HEADER_BYTES], None);
    socket::fill(stream, &mut header, &mut descriptor).map_err(lost)?;
    let header = Header::parse(&header)?;
    let mut table = vec![0; header.table_bytes];
    socket::fill(stream, &mut table, &mut descriptor).map_err(lost)?;
    Ok((header, table, descriptor))
}
