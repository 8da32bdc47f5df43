//! Stream sockets on a reactor, plain or under TLS.

mod certificate;
mod listener;
mod server_verifier;
mod socket;
mod stream;
mod tls;
mod tls_config;

pub use certificate::PeerCertificate;
pub use listener::Listener;
pub use socket::Piece;
pub use stream::{DetachedStream, Peer, PeerCredentials, Stream};
pub use tls_config::{TlsClient, TlsError, TlsServer};
