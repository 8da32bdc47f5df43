//! The control socket's packets: one [`Request`], then one [`Reply`] or [`Failure`].
//! docs/internals/control.md gives the bytes.
//!
//! A packet is a fixed [`Header`] and a CBOR map of named fields. To stay compatible:
//! - A new command or reply takes a new number. An older daemon answers ENOTTY.
//! - A new request field is left out while it has its default (`default` and
//!   `skip_serializing_if`). An older daemon refuses a field that it does not know, so it never
//!   does half of what was asked.
//! - A new reply field has a `default`. Clients skip fields that they do not know.
//! - Any other change, a new value of an enumeration in a reply included, raises [`VERSION`].

mod packet;
mod reply;
mod request;
pub mod socket;
mod update;

pub use packet::{
    Failure, HEADER_BYTES, Header, PacketError, REPLY_BYTES_MAX, REQUEST_BYTES_MAX, VERSION,
};
pub use reply::{
    ByteRange, DaemonInfo, DiskSize, FedLoad, Loss, Pins, Reply, ShadowFile, Shadows, Statistic,
    TraceStatus, UblkDisk, VhostUserExport, Warmed,
};
pub use request::{Request, StatsFlags};
pub use update::PolicyUpdate;
