//! Keeps other volumes and programs off a file or block device. These calls block.
//!
//! A file is held with `flock`. A block device cannot be held that way, since udev ignores a disk
//! for as long as it cannot get a shared `flock` on it. So it gets a range lock instead, and so does
//! the part of a file or device that a loop device exposes.

use std::fs::{File, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::Duration;

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};

use super::Kind;
use super::layers::{EVERYTHING, layers};
use crate::ByteRange;

/// A killed process keeps its locks until its last write has ended, and udev takes one briefly.
const PATIENCE: Duration = Duration::from_secs(2);
const RETRY_PAUSE: Duration = Duration::from_millis(10);

/// Our range locks lie this far in, clear of the low bytes that qemu locks.
const RANGE_LOCK_BASE: u64 = 1 << 62;

pub struct Locked {
    /// The lock belongs to the very descriptor that does the I/O, so that no write of a dying
    /// process can land after its successor has the lock.
    pub file: File,
    /// The backing files of the loop devices that it is made of.
    pub beneath: Vec<File>,
}

/// `None` if someone else has it.
pub fn open(path: &Path, kind: Kind, read_only: bool) -> io::Result<Option<Locked>> {
    // Counted and not timed: on a host that stands still, so does the process that we wait for.
    for _ in 0..PATIENCE.as_millis() / RETRY_PAUSE.as_millis() {
        match try_open(path, kind, read_only) {
            Err(error) if is_busy(&error) => std::thread::sleep(RETRY_PAUSE),
            opened => return opened.map(Some),
        }
    }
    Ok(None)
}

fn is_busy(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::ResourceBusy | ErrorKind::WouldBlock)
}

fn try_open(path: &Path, kind: Kind, read_only: bool) -> io::Result<Locked> {
    let exclusive = if kind == Kind::Block && !read_only { libc::O_EXCL } else { 0 };
    let file = File::options().read(true).write(!read_only).custom_flags(exclusive).open(path)?;
    flock(&file, read_only)?;
    let mut beneath = Vec::new();
    if kind == Kind::Block {
        lock_range(&file, EVERYTHING, read_only)?;
        flock(&file, true)?;
        for layer in layers(path) {
            let Some(backing) = &layer.loop_backing else { continue };
            match lock_backing(backing, layer.range, read_only || layer.is_partial) {
                Ok(backing) => beneath.push(backing),
                Err(error) if is_busy(&error) => return Err(error),
                // We may be allowed to use a loop device, and not the file behind it.
                Err(_) => {}
            }
        }
    }
    Ok(Locked { file, beneath })
}

fn lock_backing(path: &Path, range: ByteRange, shared: bool) -> io::Result<File> {
    let backing = File::options().read(true).write(!shared).open(path)?;
    flock(&backing, true)?;
    lock_range(&backing, range, shared)?;
    Ok(backing)
}

fn flock(file: &File, shared: bool) -> io::Result<()> {
    match if shared { file.try_lock_shared() } else { file.try_lock() } {
        Ok(()) => Ok(()),
        Err(TryLockError::WouldBlock) => Err(ErrorKind::WouldBlock.into()),
        Err(TryLockError::Error(error)) => Err(error),
    }
}

fn lock_range(file: &File, range: ByteRange, shared: bool) -> io::Result<()> {
    let lock = libc::flock {
        l_type: if shared { libc::F_RDLCK } else { libc::F_WRLCK } as libc::c_short,
        l_whence: libc::SEEK_SET as libc::c_short,
        l_start: (RANGE_LOCK_BASE + range.start) as libc::off_t,
        l_len: range.bytes() as libc::off_t,
        l_pid: 0,
    };
    match fcntl(file, FcntlArg::F_OFD_SETLK(&lock)) {
        Err(Errno::EACCES) => Err(ErrorKind::WouldBlock.into()),
        locked => Ok(locked.map(drop)?),
    }
}
