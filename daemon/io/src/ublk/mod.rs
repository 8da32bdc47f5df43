//! Linux's ublk driver, whose block devices are served by a process.
//!
//! [`Control`] makes and removes devices, and needs CAP_SYS_ADMIN. [`Queue`] serves one, and needs
//! only its character device. Layouts and numbers are those of `linux/ublk_cmd.h`.

mod control;
mod queue;

pub use control::{Control, DeviceId, Geometry, State, Status};
pub use queue::{Kind, Queue, Request, Tag};

/// A device has one queue, since one thread serves it, and this many requests in flight.
const QUEUE_DEPTH: u16 = 128;
const TRANSFER_BYTES_MAX: u32 = 1 << 20;
