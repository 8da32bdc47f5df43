//! Hercules disk images as devices.
//!
//! From the top down: [`DasdDevice`] maps bytes to tracks through a view. The track store caches
//! tracks and defers their writes. A chain finds each track in a base file or its shadows, each of
//! which may have a sidecar. `docs/internals/image-format.md` has the crash argument.

#![forbid(unsafe_code)]

mod chain;
mod compressed;
mod device;
mod error;
mod format;
pub mod fs;
mod options;
mod plain;
mod status;
mod store;
pub mod tools;
mod view;

pub use device::{DasdDevice, open};
pub use error::{Damage, ImageError, TrackFault};
pub use format::{ByteOrder, Format, FreeEncoding, Method};
pub use options::{Options, Tuning, ViewKind};
pub use status::{Counters, FileAccess, FileStatus, Status, Traffic};
