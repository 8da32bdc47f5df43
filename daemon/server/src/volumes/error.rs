//! Why an operation on a volume was refused or failed.

use std::io;

use nix::libc;
use vdm_cache::CacheError;
use vdm_io::{DeviceError, ReactorError};
use vdm_protocol::control::Failure;
use vdm_protocol::name::VolumeName;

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
    #[error(
        "volume {volume} has {connections} NBD or write-list connection(s); disconnect its clients first"
    )]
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
            | Self::Traced(_) => libc::EBUSY,
            Self::Ambiguous { .. }
            | Self::NoImage(_)
            | Self::NotOnImage(_)
            | Self::NotAnImage(_)
            | Self::NotFrozen
            | Self::NotResizable(_)
            | Self::Device(_) => libc::EINVAL,
            Self::OnDetour { .. } => libc::EIO,
            Self::NoTraceFile => libc::EBADF,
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
