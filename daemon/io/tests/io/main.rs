//! The crate against the real kernel and real servers, on both engines.

mod contract;
mod files;
mod memory;
mod reactor;
mod sockets;
mod support;
