//! Why a command failed.

use std::io;
use std::path::PathBuf;

use vdm_cache::CacheError;
use vdm_io::{DeviceError, ReactorError};
use vdm_protocol::client::ClientError;
use vdm_protocol::name::VolumeName;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Usage(String),
    #[error(transparent)]
    Client(#[from] ClientError),
    #[error(transparent)]
    Reactor(#[from] ReactorError),
    #[error("{}", .cause.naming(.device))]
    Device { device: String, cause: DeviceError },
    #[error("{}", about_fed(.fed, .cause))]
    Offline { fed: String, cause: Box<CacheError> },
    #[error("{0} is damaged; `admvdisk fed rescue` saves the dirty data that is still whole")]
    FedDamaged(String),
    #[error("some dirty data did not reach {0}; check the file system before you use it")]
    RescueIncomplete(String),
    #[error(transparent)]
    Attach(Box<dyn std::error::Error + Send + Sync>),
    #[error("cannot write the output: {0}")]
    Output(io::Error),
    #[error("cannot use the terminal: {0}")]
    Terminal(io::Error),
    #[error("cannot catch signals: {0}")]
    Signals(io::Error),
    #[error("nothing is named {0:?}; `admvdisk list` shows the volumes")]
    NoMatch(String),
    #[error("{name} was created, but a FED was not linked: {cause}")]
    CreatedButNotLinked { name: VolumeName, cause: Box<Error> },
    #[error("{0} does not exist; to create it, give its size, as in --fed-size 16G")]
    FedNeedsSize(String),
    #[error("not every volume was modified; these were not: {0}")]
    NotModified(String),
    #[error("no other volume has a FED that {0} could join; name a device with --fed")]
    NoFedToJoin(VolumeName),
    #[error(
        "discarding the newest shadow of {0} loses everything written since it was added; \
         give --force to do so, or keep the writes with `admvdisk shadow merge {0}`"
    )]
    DiscardNeedsForce(VolumeName),
    #[error("{0:?} exists; choose another name, or give --force to replace it")]
    TraceFileExists(PathBuf),
    #[error("{0:?} is in use as a device; choose another name")]
    TraceFileInUse(PathBuf),
    #[error("{0:?} is not a plain file; choose another name")]
    TraceFileSpecial(PathBuf),
    #[error("cannot create {path:?}: {cause}")]
    TraceFile { path: PathBuf, cause: io::Error },
    #[error("the trace ended early: {0}")]
    TraceCutShort(String),
    #[error("cannot run {program}: {cause}")]
    CommandNotRun { program: String, cause: io::Error },
    #[error("{program} ended with status {status}")]
    CommandFailed { program: String, status: u8 },
    #[error(
        "the daemon stopped while {0} was frozen, so its BED may have changed; \
         delete any snapshot that the command took, and take another"
    )]
    ThawedEarly(VolumeName),
    #[error(
        "{path:?} is not on a file system that lies directly on {volume}, or on a partition of it; \
         give --range instead"
    )]
    NotOnVolume { path: PathBuf, volume: VolumeName },
    #[error("cannot find the blocks of {path:?}: {cause}")]
    FileNotMapped { path: PathBuf, cause: io::Error },
}

/// The offline operations know their device only as "the FED".
fn about_fed(fed: &str, cause: &CacheError) -> String {
    let cause = cause.to_string();
    format!("{fed}: {}", cause.strip_prefix("the FED: ").unwrap_or(&cause))
}

impl Error {
    pub fn exit_status(&self) -> u8 {
        match self {
            Self::Usage(_) => 2,
            Self::CommandNotRun { cause, .. } if cause.kind() == io::ErrorKind::NotFound => 127,
            Self::CommandNotRun { .. } => 126,
            Self::CommandFailed { status, .. } => *status,
            _ => 1,
        }
    }

    pub fn errno(&self) -> Option<i32> {
        match self {
            Self::Client(error) => error.errno(),
            Self::Offline { cause, .. } => Some(cause.errno()),
            Self::FedNeedsSize(_) => Some(nix::libc::ENOENT),
            _ => None,
        }
    }
}
