//! Bytes to and from a non-blocking socket, on either engine.

use std::cell::Cell;
use std::io;
use std::ops::Deref;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::sync::Arc;

use io_uring::{opcode, types::Fd};
use nix::errno::Errno;
use nix::sys::socket::{MsgFlags, recv, send};

use crate::reactor::{Interest, OnDrop, Source, kernel_length};
use crate::{IoBuf, SharedBuf};

/// The kernel's limit on the pieces of one send.
const IOVECS_MAX: usize = 1024;

/// Part of a vectored send.
#[derive(Debug)]
pub enum Piece {
    Owned(IoBuf),
    Shared(SharedBuf),
}

impl From<IoBuf> for Piece {
    fn from(buf: IoBuf) -> Self {
        Self::Owned(buf)
    }
}

impl From<SharedBuf> for Piece {
    fn from(buf: SharedBuf) -> Self {
        Self::Shared(buf)
    }
}

impl Deref for Piece {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Owned(buf) => buf,
            Self::Shared(buf) => buf,
        }
    }
}

/// All that the kernel uses during a send. It is boxed, so that `header` stays in place.
struct Message {
    fd: Arc<OwnedFd>,
    pieces: Vec<Piece>,
    iovecs: Vec<libc::iovec>,
    header: libc::msghdr,
}

impl Message {
    /// Points the header at what follows the first `sent_bytes`. False if nothing does.
    fn aim(&mut self, mut sent_bytes: usize) -> bool {
        let unsent = self.pieces.iter().filter_map(|piece| {
            let skipped = sent_bytes.min(piece.len());
            sent_bytes -= skipped;
            let rest = &piece[skipped..];
            let iov_base = rest.as_ptr().cast_mut().cast();
            (!rest.is_empty()).then_some(libc::iovec { iov_base, iov_len: rest.len() })
        });
        self.iovecs.clear();
        self.iovecs.extend(unsent.take(IOVECS_MAX));
        self.header.msg_iov = self.iovecs.as_mut_ptr();
        self.header.msg_iovlen = self.iovecs.len() as _;
        !self.iovecs.is_empty()
    }

    fn send_now(&self) -> io::Result<usize> {
        let flags = libc::MSG_NOSIGNAL | libc::MSG_DONTWAIT;
        // SAFETY: `aim` pointed the header at bytes that `self` owns.
        let sent = unsafe { libc::sendmsg(self.fd.as_raw_fd(), &self.header, flags) };
        Ok(Errno::result(sent)? as usize)
    }
}

pub struct Socket {
    pub source: Source,
    /// Kept between sends, so that they allocate nothing.
    idle_message: Cell<Option<Box<Message>>>,
}

/// Whether the call is to be made again once the socket is ready.
pub fn must_wait<T>(result: &io::Result<T>) -> bool {
    use io::ErrorKind::{Interrupted, WouldBlock};
    result.as_ref().is_err_and(|error| matches!(error.kind(), WouldBlock | Interrupted))
}

impl Socket {
    pub fn new(source: Source) -> Self {
        Self { source, idle_message: Cell::new(None) }
    }

    fn raw_fd(&self) -> RawFd {
        self.source.fd().as_raw_fd()
    }

    pub fn try_recv(&self, out: &mut [u8]) -> io::Result<usize> {
        Ok(recv(self.raw_fd(), out, MsgFlags::MSG_DONTWAIT)?)
    }

    pub fn try_send(&self, bytes: &[u8]) -> io::Result<usize> {
        Ok(send(self.raw_fd(), bytes, MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_NOSIGNAL)?)
    }

    pub async fn recv(&self, mut buf: IoBuf, at: usize) -> (io::Result<usize>, IoBuf) {
        if let Some(ring) = self.source.ring() {
            let room = &mut buf[at..];
            let length = kernel_length(room.len());
            let entry = opcode::Recv::new(Fd(self.raw_fd()), room.as_mut_ptr(), length).build();
            let resources = (buf, self.source.fd().clone());
            let result;
            // SAFETY: the operation owns the descriptor and the buffer, whose bytes never move.
            (result, (buf, _)) = unsafe { ring.start(entry, resources, OnDrop::Cancel) }.await;
            // Some kernels honour O_NONBLOCK here instead of waiting.
            if !must_wait(&result) {
                return (result, buf);
            }
        }
        loop {
            let ready = self.source.ready(Interest::Read).await;
            let result = ready.and_then(|()| self.try_recv(&mut buf[at..]));
            if !must_wait(&result) {
                return (result, buf);
            }
        }
    }

    pub async fn send(&self, pieces: &mut Vec<Piece>) -> io::Result<()> {
        let mut message = self.idle_message.take().unwrap_or_else(|| {
            // SAFETY: a `msghdr` is integers and raw pointers, for which zero is a valid value.
            let header = unsafe { std::mem::zeroed() };
            let fd = self.source.fd().clone();
            Box::new(Message { fd, pieces: Vec::new(), iovecs: Vec::new(), header })
        });
        message.pieces.append(pieces);
        // A socket with room takes it all now, which is sooner than the reactor's next turn.
        let mut sent_bytes = match message.aim(0).then(|| message.send_now()) {
            Some(result) if !must_wait(&result) => result?,
            _ => 0,
        };
        while message.aim(sent_bytes) {
            let result;
            (result, message) = self.send_some(message).await;
            if must_wait(&result) {
                self.source.ready(Interest::Write).await?;
            } else {
                sent_bytes += result?;
            }
        }
        message.pieces.clear();
        self.idle_message.set(Some(message));
        Ok(())
    }

    async fn send_some(&self, message: Box<Message>) -> (io::Result<usize>, Box<Message>) {
        let fd = message.fd.as_raw_fd();
        let Some(ring) = self.source.ring() else { return (message.send_now(), message) };
        let entry = match message.iovecs[..] {
            [only] => opcode::Send::new(Fd(fd), only.iov_base.cast(), kernel_length(only.iov_len))
                .flags(libc::MSG_NOSIGNAL)
                .build(),
            _ => opcode::SendMsg::new(Fd(fd), &message.header)
                .flags(libc::MSG_NOSIGNAL as u32)
                .build(),
        };
        // SAFETY: `message` owns the descriptor, the header, the iovecs and the bytes, and all of
        // them are on the heap.
        unsafe { ring.start(entry, message, OnDrop::Cancel) }.await
    }

    pub fn into_fd(self) -> io::Result<OwnedFd> {
        drop(self.idle_message);
        self.source.into_fd()
    }
}
