//! Everything that touches the kernel: the reactor, buffers and devices.
//!
//! The layers above see only [`Device`] and [`Runtime`], so they run unchanged on io_uring, on
//! threads and in the simulation. All `unsafe` code of the project is here or in `vdm-shm`.

mod buf;
mod checksum;
mod device;
mod devices;
mod fault;
mod huge_pages;
mod medium;
mod net;
mod openers;
mod peer_memory;
mod prefetch;
mod process;
mod reactor;
mod runtime;
pub mod sim;
mod snapshot;
pub mod sync;
pub mod ublk;

pub use buf::{BUFFER_ALIGN_BYTES, IoBuf, SharedBuf};
pub use checksum::crc32c;
pub use device::{
    ByteOffset, ByteRange, Device, DeviceError, DeviceInfo, Extent, Fingerprint, IoFuture,
    SECTOR_BYTES, ZeroMode, write_zeroes,
};
pub use devices::{
    Aligned, DasdText, DeviceSpec, Memory, NbdAddress, NbdUri, OpenOptions, RbdImage, SpecError,
    UnclosedQuote, nbd_replies, open, open_fed, stored_ranges,
};
pub use huge_pages::HugePages;
pub use net::{
    DetachedStream, Listener, Peer, PeerCertificate, PeerCredentials, Piece, Stream, TlsClient,
    TlsError, TlsServer,
};
pub use openers::{Opener, Openers, is_on_local_file_system};
pub use peer_memory::{MemoryFault, PeerMemory};
pub use prefetch::prefetch;
pub use process::{InheritedFd, set_io_flusher, take_inherited_fds};
pub use reactor::{EngineKind, EventSet, Reactor, ReactorError, ReactorOptions, unblock};
pub use runtime::{Moment, Runtime};
pub use snapshot::SnapshotNotice;
