//! Why an operation on a volume was refused or failed.

use std::io;
use std::path::PathBuf;

use nix::libc;
use vdm_cache::CacheError;
use vdm_io::{DeviceError, Peer, ReactorError};
use vdm_protocol::control::Failure;
use vdm_protocol::name::VolumeName;

use crate::sockets::SocketError;
use crate::state::StateError;

#[derive(Debug, thiserror::Error)]
pub enum VolumeError {
    #[error("there is no volume named {0}; `admvdisk list` shows the volumes")]
    Unknown(VolumeName),
    #[error("a volume named {0} exists already; choose another name")]
    NameTaken(VolumeName),
    #[error("{device} is in use by volume {volume}; choose another device")]
    DeviceTaken { device: String, volume: VolumeName },
    #[error(
        "{device} is in use by volume {volume}: it is the same as {other}, or overlaps \
         it; choose another device"
    )]
    Overlap { device: String, other: String, volume: VolumeName },
    #[error("{device} is the same as {other}, or overlaps it; choose another device")]
    OverlapOfNew { device: String, other: String },
    #[error("{device} is volume {volume} itself, or is built on it; choose another device")]
    Cycle { device: String, volume: VolumeName },
    #[error("{fed} is not a FED of volume {volume}; `admvdisk list {volume}` shows its devices")]
    NotLinked { fed: String, volume: VolumeName },
    #[error("{0} is not a FED of any volume; `admvdisk list` shows the devices")]
    UnknownFed(String),
    #[error("{device} could mean any of {}; name one of those", .candidates.join(", "))]
    Ambiguous { device: String, candidates: Vec<String> },
    #[error("volume {volume} has {connections} connection(s); disconnect its clients first")]
    Connected { volume: VolumeName, connections: usize },
    #[error("volume {0} is being removed")]
    BeingRemoved(VolumeName),
    #[error("volume {0} is being renamed")]
    BeingRenamed(VolumeName),
    #[error("volume {0} has a client that reconnects by name; run `admvdisk detach {0}` first")]
    Attached(VolumeName),
    #[error(
        "the configuration restricts the clients of {volume}, and would not restrict those of \
         {new_name}; add [exports.\"{new_name}\"] to it and reload first"
    )]
    WouldExpose { volume: VolumeName, new_name: VolumeName },
    #[error("the rules of the export {volume} do not allow {peer}; add a uid: rule")]
    NotAllowed { volume: VolumeName, peer: Peer },
    #[error("{0}")]
    Unavailable(String),
    #[error("the daemon has its limit of connections; close some, or raise limits.connections")]
    TooManyConnections,
    #[error("the socket {0:?} must be given by its absolute path")]
    RelativeSocket(PathBuf),
    #[error("{socket:?} is the socket of volume {volume}; name another path")]
    SocketTaken { socket: PathBuf, volume: VolumeName },
    #[error("volume {volume} is not exported at {socket:?}; `admvdisk info` shows the sockets")]
    NotExported { volume: VolumeName, socket: PathBuf },
    #[error("a request to serve a ublk device must come with its descriptor")]
    NoUblkDevice,
    #[error("the daemon has another service generation than the one that was asked for")]
    OtherGeneration,
    #[error("cannot serve the ublk device: {0}")]
    Ublk(io::Error),
    #[error(
        "this link would move volume {0} to another thread, which its ublk device cannot follow; \
         run `admvdisk detach {0}` first"
    )]
    TiedToThread(VolumeName),
    #[error("the BED of volume {0} is not an open dasd: image, so it has no shadows")]
    NoImage(VolumeName),
    #[error("the BED of volume {0} is not a dasd: image, and this applies only to those")]
    NotOnImage(VolumeName),
    #[error("{0} is not a dasd: image; give the volume's image with its new options")]
    NotAnImage(String),
    #[error("volume {0} is being traced already; wait for that trace to end")]
    Traced(VolumeName),
    #[error("a request to trace must come with the descriptor of its output file")]
    NoTraceFile,
    #[error("this connection has no volume frozen")]
    NotFrozen,
    #[error(
        "{0} can replace itself only if it is a file, and --size gives its new size; \
         otherwise move to another FED and back"
    )]
    NotResizable(String),
    #[error(
        "{cause}. The FED is now on {fed}.moving; move it back with \
         `admvdisk replace {volume} --fed {fed}.moving --with {fed}`"
    )]
    OnDetour { volume: VolumeName, fed: String, cause: String },
    #[error("only root and the daemon's own user may change volumes or reset counters")]
    NotPermitted,
    #[error("the daemon is stopping; try again once it has restarted")]
    Stopping,
    #[error("cannot start a thread: {0}")]
    Thread(io::Error),
    #[error(transparent)]
    Socket(#[from] SocketError),
    #[error(transparent)]
    State(#[from] StateError),
    #[error(transparent)]
    Reactor(#[from] ReactorError),
    #[error(transparent)]
    Device(#[from] DeviceError),
    #[error(transparent)]
    Cache(#[from] CacheError),
}

impl VolumeError {
    fn errno(&self) -> i32 {
        match self {
            Self::Unknown(_) => libc::ENOENT,
            Self::NameTaken(_) => libc::EEXIST,
            Self::NotLinked { .. } | Self::UnknownFed(_) => libc::ENXIO,
            Self::DeviceTaken { .. }
            | Self::Overlap { .. }
            | Self::OverlapOfNew { .. }
            | Self::Cycle { .. }
            | Self::Connected { .. }
            | Self::BeingRemoved(_)
            | Self::BeingRenamed(_)
            | Self::Attached(_)
            | Self::SocketTaken { .. }
            | Self::TiedToThread(_)
            | Self::Traced(_) => libc::EBUSY,
            Self::Ambiguous { .. }
            | Self::NoImage(_)
            | Self::NotOnImage(_)
            | Self::NotAnImage(_)
            | Self::NotFrozen
            | Self::NotResizable(_)
            | Self::Device(_) => libc::EINVAL,
            Self::OnDetour { .. } => libc::EIO,
            Self::NotExported { .. } => libc::ENXIO,
            Self::NotAllowed { .. } => libc::EACCES,
            Self::Unavailable(_) | Self::Ublk(_) | Self::State(_) => libc::EIO,
            Self::TooManyConnections => libc::EAGAIN,
            Self::RelativeSocket(_) | Self::Socket(_) => libc::EINVAL,
            Self::OtherGeneration => libc::ESTALE,
            Self::NoTraceFile | Self::NoUblkDevice => libc::EBADF,
            Self::NotPermitted | Self::WouldExpose { .. } => libc::EPERM,
            Self::Stopping => libc::ESHUTDOWN,
            Self::Thread(_) | Self::Reactor(_) => libc::EAGAIN,
            Self::Cache(error) => error.errno(),
        }
    }
}

impl From<VolumeError> for Failure {
    fn from(error: VolumeError) -> Self {
        Self::new(error.errno(), error)
    }
}
