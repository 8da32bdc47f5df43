//! Finds other programs that have a file open, for those that take no locks.
//!
//! The kernel grants a lease only on a file that nobody else has open, whoever they are and in
//! whatever container. But it does so only for the file's owner or with CAP_LEASE, and it names
//! nobody. `/proc` has names, but only of the processes that we may inspect. So both are asked.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, Instant};
use std::{fmt, io, thread};

use nix::errno::Errno;
use nix::sys::statfs::{self, FsType, fstatfs};

const F_SETSIG: libc::c_int = 10;
const ZFS_SUPER_MAGIC: FsType = FsType(0x2fc1_2fc1);

/// How long a descriptor that this process has closed may live on, in a child before its `exec`.
const LINGER_TIME: Duration = Duration::from_secs(2);

/// Which of a file's other users to look for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Openers {
    All,
    /// Our own descriptor must be read-only.
    Writers,
}

/// A process that has a file open.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Opener {
    pub pid: u32,
    pub name: String,
    pub writes: bool,
}

impl fmt::Display for Opener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} (process {})", self.name, self.pid)
    }
}

/// Whether only this kernel can change the file, so that its leases and times can be believed.
pub fn is_on_local_file_system(file: &File) -> bool {
    let local = [
        statfs::EXT4_SUPER_MAGIC,
        statfs::XFS_SUPER_MAGIC,
        statfs::BTRFS_SUPER_MAGIC,
        statfs::F2FS_SUPER_MAGIC,
        statfs::TMPFS_MAGIC,
        statfs::OVERLAYFS_SUPER_MAGIC,
        ZFS_SUPER_MAGIC,
    ];
    fstatfs(file).is_ok_and(|found| local.contains(&found.filesystem_type()))
}

impl Openers {
    /// Whether there are any, or `None` if the kernel will not say. It takes a few microseconds.
    pub fn exist(self, file: &File) -> Option<bool> {
        let control = |command, argument: libc::c_int| {
            // SAFETY: these commands take an integer, and `file` keeps the descriptor open.
            Errno::result(unsafe { libc::fcntl(file.as_raw_fd(), command, argument) })
        };
        // An open during the lease sends a signal. SIGIO would end the process; this is ignored.
        control(F_SETSIG, libc::SIGURG).ok()?;
        let lease = if self == Self::All { libc::F_WRLCK } else { libc::F_RDLCK };
        match control(libc::F_SETLEASE, lease) {
            Ok(_) => control(libc::F_SETLEASE, libc::F_UNLCK).ok().map(|_| false),
            // NFS and SMB answer this whenever the server has not delegated the file.
            Err(Errno::EAGAIN) if is_on_local_file_system(file) => Some(true),
            Err(_) => None,
        }
    }

    /// Those that `/proc` shows. Processes that run this same program are left out: they take
    /// locks, or are children that are about to run another.
    pub fn visible(self, file: &File) -> io::Result<Vec<Opener>> {
        let (wanted, program) = (Wanted::new(file)?, fs::read_link("/proc/self/exe").ok());
        let mut openers = Vec::new();
        for process in entries(Path::new("/proc")) {
            let Ok(pid) = process.file_name().to_string_lossy().parse() else { continue };
            let process = process.path();
            if fs::read_link(process.join("exe")).ok() == program {
                continue;
            }
            let modes = wanted.access_modes(&process);
            let writes = modes.iter().any(|&mode| mode != libc::O_RDONLY);
            if writes || (self == Self::All && !modes.is_empty()) {
                let name = fs::read_to_string(process.join("comm")).unwrap_or_default();
                openers.push(Opener { pid, name: name.trim_end().into(), writes });
            }
        }
        Ok(openers)
    }

    /// Describes one of them, if there is any. It may block for two seconds.
    pub fn find(self, file: &File) -> io::Result<Option<String>> {
        let start = Instant::now();
        loop {
            let exist = self.exist(file);
            if exist == Some(false) {
                return Ok(None);
            }
            if let Some(opener) = self.visible(file)?.first() {
                return Ok(Some(opener.to_string()));
            }
            if exist.is_none() {
                return Ok(None);
            }
            if start.elapsed() > LINGER_TIME && self.exist(file) == Some(true) {
                // The lease tells nothing if this process has the file open twice.
                if Wanted::new(file)?.access_modes(Path::new("/proc/self")).len() > 1 {
                    return Ok(None);
                }
                return Ok(Some("a process that this user cannot see".into()));
            }
            thread::sleep(Duration::from_millis(10).max(start.elapsed() / 2));
        }
    }
}

/// A file to look for among descriptors.
struct Wanted {
    identity: (u64, u64),
    /// Of our own descriptor.
    fdinfo: String,
}

impl Wanted {
    fn new(file: &File) -> io::Result<Self> {
        let metadata = file.metadata()?;
        let fdinfo = fs::read_to_string(format!("/proc/self/fdinfo/{}", file.as_raw_fd()));
        Ok(Self { identity: (metadata.dev(), metadata.ino()), fdinfo: fdinfo.unwrap_or_default() })
    }

    /// One for each descriptor that `process`, a directory of `/proc`, has for the file.
    fn access_modes(&self, process: &Path) -> Vec<libc::c_int> {
        let mut modes = Vec::new();
        for descriptor in entries(&process.join("fdinfo")) {
            let fdinfo = fs::read_to_string(descriptor.path()).unwrap_or_default();
            // The number first, because to examine a file whose server is down would hang.
            if field(&fdinfo, "ino:") == field(&self.fdinfo, "ino:")
                && let Ok(file) = fs::metadata(process.join("fd").join(descriptor.file_name()))
                && (file.dev(), file.ino()) == self.identity
                && let Some(Ok(flags)) =
                    field(&fdinfo, "flags:").map(|text| i32::from_str_radix(text, 8))
            {
                modes.push(flags & libc::O_ACCMODE);
            }
        }
        modes
    }
}

/// Processes end, and most are not ours to inspect, so errors are no news.
fn entries(directory: &Path) -> impl Iterator<Item = fs::DirEntry> + use<> {
    fs::read_dir(directory).into_iter().flatten().flatten()
}

fn field<'a>(fdinfo: &'a str, name: &str) -> Option<&'a str> {
    fdinfo.lines().find_map(|line| line.strip_prefix(name)).map(str::trim)
}
