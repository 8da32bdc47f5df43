//! The NBD server.
//!
//! [`Server::negotiate`] takes a new connection through the handshake, on any thread. [`serve`]
//! then answers its requests on the thread that owns the export. A read goes like this:
//!
//! 1. The `inbox` takes its header from the socket, and `request` checks it.
//! 2. `connection` offers the device a place in the `outbox`. A small hit is copied straight there.
//! 3. Any other read is charged for a buffer by `memory`. If the device cannot fill that at once,
//!    `request` runs the device's read, while the connection goes on to later requests.
//! 4. The `outbox` sends all the replies that are ready, and their memory is given back.

mod access;
mod connection;
mod handshake;
mod inbox;
mod limits;
mod memory;
mod outbox;
mod request;
#[cfg(test)]
mod tests;

use std::io;
use std::sync::Arc;

use futures_util::future::LocalBoxFuture;
use vdm_io::{DetachedStream, DeviceInfo, Peer, TlsError, TlsServer};
use vdm_protocol::name::VolumeName;
use vdm_protocol::nbd::WireError;

pub use access::{Access, BadClientRule, ClientRule};
pub use connection::{Stop, serve};
pub use limits::{Limits, LimitsError};
pub use memory::{Account, Charge, Load, Server};

/// What a listener does about STARTTLS.
#[derive(Clone, Debug)]
pub enum Tls {
    Off,
    Optional(TlsServer),
    Required(TlsServer),
}

#[derive(Clone, Debug)]
pub struct Export {
    pub name: VolumeName,
    pub access: Access,
}

/// Where the handshake finds exports.
pub trait Directory {
    /// Every export, whoever asks.
    fn exports(&self) -> LocalBoxFuture<'_, Vec<Export>>;

    /// May wait for recovery. The error tells the client why the export is down.
    fn open<'a>(&'a self, name: &'a VolumeName) -> LocalBoxFuture<'a, Result<DeviceInfo, String>>;

    /// What the exports' requests must be multiples of. Most devices take only whole sectors.
    fn block_bytes_min(&self) -> u32 {
        vdm_io::SECTOR_BYTES as u32
    }
}

/// Why a connection was closed. Other connections are not affected.
#[derive(Debug, thiserror::Error)]
pub enum NbdError {
    #[error(transparent)]
    Socket(#[from] io::Error),
    #[error(transparent)]
    Wire(#[from] WireError),
    #[error(transparent)]
    Tls(#[from] TlsError),
    /// The text is the one that the client was given, where the protocol has room for it.
    #[error("refused: {0}")]
    Refused(String),
    #[error("the client did not finish its handshake in time; see limits.handshake_seconds")]
    HandshakeTimeout,
    #[error("the client stalled while holding memory that others need; see limits.stall_seconds")]
    Stalled,
    #[error("a read failed after the start of its reply had been sent: {0}")]
    ReadCutShort(String),
    #[error("not every reply was delivered in time; see limits.close_seconds")]
    CloseTimeout,
    #[error("the client went away; those of its requests that had not begun were dropped")]
    Abandoned,
}

/// A negotiated connection that no thread is serving. Dropping it closes the connection.
pub struct Session {
    stream: DetachedStream,
    inbox: inbox::Inbox,
    account: Arc<memory::Account>,
    terms: request::Terms,
    export: VolumeName,
    peer: Peer,
}

impl Session {
    pub fn export(&self) -> &VolumeName {
        &self.export
    }

    pub fn peer(&self) -> Peer {
        self.peer
    }

    /// Whether the client used [`vdm_protocol::nbd::RESUME_SUFFIX`].
    pub fn resumable(&self) -> bool {
        self.terms.resumable
    }
}
