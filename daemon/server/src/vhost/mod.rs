//! The vhost-user-blk server.
//!
//! The *front end*, such as QEMU, sends `message`s over a Unix socket. They share the guest's
//! `memory` and say where its queues are, which `guest` keeps track of. A read then goes like this:
//!
//! 1. `ring` finds it in a queue, and `chain` follows its descriptors to its buffers.
//! 2. `block` decodes it, and `connection` has the device fill a buffer of our own.
//! 3. That is copied to the guest, `ring` marks the request used, and the guest is interrupted.
//!
//! The guest can change its memory at any moment. So each byte of it is read once, into a copy,
//! and only copies are checked, summed or stored.

mod block;
mod chain;
mod connection;
mod error;
mod guest;
mod inflight;
mod memory;
mod message;
mod ring;
mod setup;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use vdm_io::{DetachedStream, Peer, Stream};

pub use block::Terms;
pub use connection::serve;
pub use error::VhostError;
pub use inflight::Identity;

use crate::nbd::Account;

/// A connection that no thread is serving. Dropping it closes the connection.
pub struct Session {
    stream: DetachedStream,
    inbox: message::Inbox,
    guest: guest::Guest,
    account: Arc<Account>,
    terms: Terms,
    socket: PathBuf,
    peer: Peer,
}

impl Session {
    /// `stream` is newly accepted from `socket`.
    pub fn new(
        account: Arc<Account>,
        socket: PathBuf,
        stream: Stream,
        terms: Terms,
    ) -> io::Result<Self> {
        let (peer, stream) = (stream.peer()?, stream.detach()?);
        let (inbox, guest) = Default::default();
        Ok(Self { stream, inbox, guest, account, terms, socket, peer })
    }

    pub fn socket(&self) -> &Path {
        &self.socket
    }

    pub fn peer(&self) -> Peer {
        self.peer
    }
}
