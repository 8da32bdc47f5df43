//! The crate against the real kernel and real servers, on both engines.

mod ceph;
mod contract;
mod files;
mod memory;
mod nbd;
mod reactor;
mod sockets;
mod support;
