//! A rustls session driven over a non-blocking socket.

use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::os::fd::AsRawFd;

use nix::sys::socket::{MsgFlags, sendmsg};

use super::PeerCertificate;
use super::socket::{Socket, must_wait};
use crate::IoBuf;
use crate::reactor::Interest;

/// How much ciphertext may wait for the socket.
const UNSENT_BYTES_MAX: usize = 128 << 10;

/// rustls takes 4 KiB at a time, which is too little for a system call.
const RECEIVE_BYTES: usize = 64 << 10;

/// The socket as rustls wants it.
struct Wire<'a>(&'a Socket);

impl Write for Wire<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.try_send(bytes)
    }

    fn write_vectored(&mut self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        let flags = MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_NOSIGNAL;
        Ok(sendmsg::<()>(self.0.source.fd().as_raw_fd(), slices, &[], flags, None)?)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub struct Session {
    connection: rustls::Connection,
    /// Bytes that `try_send` encrypted but did not count, as the socket had no room for them all.
    /// Were they counted, the caller would have no reason to come back and they would never go.
    uncounted_bytes: usize,
    /// Ciphertext, and how much of it rustls has taken. An idle session has none.
    received: Option<(IoBuf, usize)>,
    /// Why the session can receive no more.
    failure: Option<(ErrorKind, String)>,
}

impl Session {
    pub fn new(mut connection: rustls::Connection) -> Self {
        connection.set_buffer_limit(Some(UNSENT_BYTES_MAX));
        Self { connection, uncounted_bytes: 0, received: None, failure: None }
    }

    pub async fn handshake(&mut self, socket: &Socket) -> io::Result<()> {
        loop {
            let flushed = self.flush(socket);
            if must_wait(&flushed) {
                socket.source.ready(Interest::Write).await?;
                continue;
            }
            flushed?;
            if !self.connection.is_handshaking() {
                return Ok(());
            }
            if self.received.is_none() {
                socket.source.ready(Interest::Read).await?;
            }
            let received = self.decrypt_more(socket);
            if !must_wait(&received) && received? == 0 {
                return Err(io::Error::new(ErrorKind::UnexpectedEof, "the peer hung up"));
            }
        }
    }

    pub fn peer_certificate(&self) -> Option<PeerCertificate> {
        let chain = self.connection.peer_certificates()?;
        chain
            .first()
            .filter(|_| !self.connection.is_handshaking())
            .map(|der| PeerCertificate::of(der))
    }

    /// Whether `try_recv` has something to say that the socket will not announce.
    pub fn has_input(&self) -> bool {
        !self.connection.wants_read() || self.received.is_some() || self.failure.is_some()
    }

    fn decrypt_more(&mut self, socket: &Socket) -> io::Result<usize> {
        let (ciphertext, taken_bytes) = match self.received.take() {
            Some(rest) => rest,
            None => {
                let mut ciphertext = IoBuf::recycled(RECEIVE_BYTES);
                let bytes = socket.try_recv(&mut ciphertext)?;
                ciphertext.truncate(bytes);
                (ciphertext, 0)
            }
        };
        let received_bytes = self.connection.read_tls(&mut &ciphertext[taken_bytes..])?;
        let taken_bytes = taken_bytes + received_bytes;
        self.received = (taken_bytes < ciphertext.len()).then_some((ciphertext, taken_bytes));
        if let Err(error) = self.connection.process_new_packets() {
            // The alert tells the peer why, if there is room for it.
            let _ = self.flush(socket);
            return Err(io::Error::new(ErrorKind::InvalidData, error));
        }
        Ok(received_bytes)
    }

    pub fn try_recv(&mut self, socket: &Socket, out: &mut [u8]) -> io::Result<usize> {
        // Bounds the work that a peer can cause by sending records with nothing in them.
        let mut reads_left = 16 + out.len() / 1024;
        let mut filled = 0;
        while filled < out.len() && reads_left > 0 {
            match self.connection.reader().read(&mut out[filled..]) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                // Many peers close without notice. Our protocols frame their own messages, and so
                // see for themselves when one is cut short.
                Ok(0) | Err(_) => return Ok(filled),
                Ok(bytes) => {
                    filled += bytes;
                    continue;
                }
            }
            if self.failure.is_some() {
                break;
            }
            reads_left -= 1;
            let received = self.decrypt_more(socket);
            if must_wait(&received) {
                break;
            }
            self.failure = received.err().map(|error| (error.kind(), error.to_string()));
        }
        match &self.failure {
            _ if filled > 0 || out.is_empty() => Ok(filled),
            Some((kind, text)) => Err(io::Error::new(*kind, text.clone())),
            None => Err(ErrorKind::WouldBlock.into()),
        }
    }

    /// Takes as much of `bytes` as there is room for, and says how much that was.
    pub fn encrypt(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.connection.is_handshaking() {
            return Err(io::Error::new(ErrorKind::NotConnected, "the TLS handshake failed"));
        }
        if self.uncounted_bytes == 0 {
            return self.connection.writer().write(bytes);
        }
        let taken_bytes = self.uncounted_bytes.min(bytes.len());
        self.uncounted_bytes -= taken_bytes;
        Ok(taken_bytes)
    }

    pub fn flush(&mut self, socket: &Socket) -> io::Result<()> {
        while self.connection.wants_write() {
            self.connection.write_tls(&mut Wire(socket))?;
        }
        Ok(())
    }

    pub fn try_send(&mut self, socket: &Socket, bytes: &[u8]) -> io::Result<usize> {
        self.flush(socket)?;
        let taken_bytes = self.encrypt(bytes)?;
        if let Err(error) = self.flush(socket) {
            self.uncounted_bytes += taken_bytes;
            return Err(error);
        }
        Ok(taken_bytes)
    }

    pub fn close(&mut self, socket: &Socket) {
        self.connection.send_close_notify();
        // The notice is a courtesy, and not worth waiting for a peer that does not read.
        let _ = self.flush(socket);
    }
}
