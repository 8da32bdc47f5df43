//! Another NBD server as a device.

mod uri;

pub use uri::{NbdAddress, NbdUri};
