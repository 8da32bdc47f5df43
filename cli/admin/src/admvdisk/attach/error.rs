//! Why attaching, supervising or detaching failed.

use std::io;
use std::path::PathBuf;

use vdm_protocol::client::ClientError;
use vdm_protocol::name::VolumeName;

#[derive(Debug, thiserror::Error)]
pub enum AttachError {
    #[error("only root may attach and detach volumes; try again with sudo")]
    NotRoot,
    #[error(transparent)]
    Client(#[from] ClientError),
    #[error("the daemon serves NBD on no Unix socket; give it `--listen unix:PATH`")]
    NoUnixListener,
    #[error("cannot open the volume at {socket:?}: {cause}")]
    Handshake { socket: PathBuf, cause: io::Error },
    #[error("the daemon refused the volume: {0}")]
    Refused(String),
    #[error("the daemon restarted meanwhile; try again")]
    Restarted,
    #[error(
        "the kernel has no NBD driver, and `modprobe nbd` did not load one; install a kernel with \
         that module, or try --ublk"
    )]
    NoDriver,
    #[error("the kernel's NBD driver failed: {0}; `dmesg` may say why")]
    Driver(io::Error),
    #[error(
        "the kernel has no ublk driver, and `modprobe ublk_drv` did not load one; install a kernel \
         with that module, from Linux 6.6 on, or leave out --ublk"
    )]
    NoUblk,
    #[error("the kernel's ublk driver is too old; use Linux 6.6 or later, or leave out --ublk")]
    OldUblk,
    #[error("the kernel's ublk driver failed: {0}")]
    Ublk(io::Error),
    #[error("the volume is recovering")]
    Recovering,
    #[error("{0} is in use; name another device, or leave out --device")]
    DeviceTaken(String),
    #[error("{name} is already attached as {device}")]
    Attached { name: VolumeName, device: String },
    #[error("another admvdisk is attaching or detaching {0}; try again when it is done")]
    Busy(VolumeName),
    #[error("{device} lost its connection to {name} but is still open; unmount it first")]
    Stale { name: VolumeName, device: String },
    #[error("{0} is not attached")]
    NotAttached(VolumeName),
    #[error("{0} is in use, and stays connected; unmount it, then run `admvdisk detach`")]
    InUse(String),
    #[error("a program has {0} open, so it is not detached; `fuser -v {0}*` shows which")]
    StillOpen(String),
    #[error("{device} is disconnected, but its last writes may be lost: {cause}")]
    Flush { device: String, cause: io::Error },
    #[error("disconnected {device}, because {why}; unmount it, attach it again and check it")]
    GaveUp { device: String, why: Breach },
    #[error("cannot start the supervisor: {0}; --foreground shows more")]
    Supervisor(io::Error),
    #[error("cannot use {path:?}: {cause}")]
    File { path: PathBuf, cause: io::Error },
    #[error("{0:?} is damaged or from a newer release; detach the volume and attach it again")]
    BadRecord(PathBuf),
}

/// Why a device must not go on as though nothing had happened.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Breach {
    #[error("the daemon did not stop cleanly, and may have lost writes that it had answered")]
    WritesLost,
    #[error("the volume came back smaller, or with other write protection")]
    Changed,
    #[error("the volume did not come back within {0} seconds")]
    Away(u32),
}

impl AttachError {
    pub fn file(path: impl Into<PathBuf>) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self::File { path: path.into(), cause }
    }
}
