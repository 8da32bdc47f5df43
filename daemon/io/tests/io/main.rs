//! The crate against the real kernel and real servers, on both engines.

mod ceph;
mod contract;
mod fed_files;
mod files;
mod locks;
mod memory;
mod nbd;
mod reactor;
mod sockets;
mod support;
mod tls;
