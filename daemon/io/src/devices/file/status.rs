//! What the kernel knows of a file and of its file system, without asking a server.

use std::ffi::{CStr, CString};
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use nix::errno::Errno;
use nix::sys::stat::makedev;
use nix::sys::statfs::{
    BTRFS_SUPER_MAGIC, EXT4_SUPER_MAGIC, F2FS_SUPER_MAGIC, FsType, TMPFS_MAGIC, fstatfs,
};

const XFS_SUPER_MAGIC: FsType = FsType(0x5846_5342);

/// It leaves out the times, since asking for them would make the next write update the inode.
pub struct Status {
    /// The file system's device number, and the inode's number on it.
    pub inode: (u64, u64),
    pub link_count: u32,
    pub size_bytes: u64,
}

fn statx(fd: RawFd, path: &CStr, mask: u32) -> io::Result<libc::statx> {
    // SAFETY: a `statx` is all integers, for which zero is a valid value.
    let mut facts: libc::statx = unsafe { std::mem::zeroed() };
    let flags = libc::AT_EMPTY_PATH | libc::AT_STATX_DONT_SYNC;
    // SAFETY: the path is a C string, and `facts` is the structure that the call fills.
    Errno::result(unsafe { libc::statx(fd, path.as_ptr(), flags, mask, &mut facts) })?;
    Ok(facts)
}

impl Status {
    pub fn of(file: &File) -> io::Result<Self> {
        Self::ask(file.as_raw_fd(), c"")
    }

    pub fn at(path: &Path) -> io::Result<Self> {
        Self::ask(libc::AT_FDCWD, &CString::new(path.as_os_str().as_bytes())?)
    }

    fn ask(fd: RawFd, path: &CStr) -> io::Result<Self> {
        let facts = statx(fd, path, libc::STATX_INO | libc::STATX_NLINK | libc::STATX_SIZE)?;
        let device = makedev(facts.stx_dev_major.into(), facts.stx_dev_minor.into());
        Ok(Self {
            inode: (device, facts.stx_ino),
            link_count: facts.stx_nlink,
            size_bytes: facts.stx_size,
        })
    }
}

/// The unit of O_DIRECT transfers, or 0 if there are none. `None` before Linux 6.1, and on file
/// systems that do not say.
pub fn stated_direct_alignment(file: &File) -> Option<u32> {
    let facts = statx(file.as_raw_fd(), c"", libc::STATX_DIOALIGN).ok()?;
    (facts.stx_mask & libc::STATX_DIOALIGN != 0).then_some(facts.stx_dio_offset_align)
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FileSystem {
    /// Overwrites a block where it lies.
    InPlace,
    Btrfs,
    Tmpfs,
    /// It may be remote.
    Other,
}

pub fn file_system(file: &File) -> FileSystem {
    match fstatfs(file).map(|facts| facts.filesystem_type()) {
        Ok(EXT4_SUPER_MAGIC | XFS_SUPER_MAGIC | F2FS_SUPER_MAGIC) => FileSystem::InPlace,
        Ok(BTRFS_SUPER_MAGIC) => FileSystem::Btrfs,
        Ok(TMPFS_MAGIC) => FileSystem::Tmpfs,
        _ => FileSystem::Other,
    }
}
