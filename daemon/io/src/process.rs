//! Settings and inheritances of the whole process.

use std::env;
use std::io;
use std::os::fd::{FromRawFd, OwnedFd, RawFd};
use std::sync::atomic::{AtomicBool, Ordering};

use nix::errno::Errno;

const PR_SET_IO_FLUSHER: libc::c_int = 57;
const FIRST_INHERITED_FD: RawFd = 3;

/// Tells the kernel that this thread, and those it starts later, serve a block device. Their
/// allocations then never wait for the write-back that they themselves must carry out.
/// It needs CAP_SYS_RESOURCE.
pub fn set_io_flusher() -> io::Result<()> {
    let (on, unused): (libc::c_ulong, libc::c_ulong) = (1, 0);
    // SAFETY: this option takes only integers.
    Errno::result(unsafe { libc::prctl(PR_SET_IO_FLUSHER, on, unused, unused, unused) })?;
    Ok(())
}

/// A descriptor passed by systemd's socket activation.
#[derive(Debug)]
pub struct InheritedFd {
    /// Its `FileDescriptorName=`, or empty.
    pub name: String,
    pub fd: OwnedFd,
}

/// The descriptors that `LISTEN_FDS` gives to this process. Later calls return none.
pub fn take_inherited_fds() -> Vec<InheritedFd> {
    static TAKEN: AtomicBool = AtomicBool::new(false);
    let number = |name| env::var(name).ok()?.parse::<u32>().ok();
    if number("LISTEN_PID") != Some(std::process::id()) || TAKEN.swap(true, Ordering::Relaxed) {
        return Vec::new();
    }
    let names = env::var("LISTEN_FDNAMES").unwrap_or_default();
    let mut names = names.split(':');
    (FIRST_INHERITED_FD..)
        .take(number("LISTEN_FDS").unwrap_or(0) as usize)
        .map_while(|fd| {
            // SAFETY: asking for a descriptor's flags is harmless, whether or not it is open.
            if unsafe { libc::fcntl(fd, libc::F_GETFD) } != 0 {
                return None;
            }
            // SAFETY: it is open and not close-on-exec, as all that we open ourselves is. So it
            // was inherited, and `TAKEN` lets only this call claim it.
            let fd = unsafe {
                libc::fcntl(fd, libc::F_SETFD, libc::FD_CLOEXEC);
                OwnedFd::from_raw_fd(fd)
            };
            Some(InheritedFd { name: names.next().unwrap_or_default().to_owned(), fd })
        })
        .collect()
}
