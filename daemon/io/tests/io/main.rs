//! The crate against the real kernel and real servers, on both engines.

mod reactor;
mod sockets;
mod support;
