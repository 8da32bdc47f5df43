//! A block device of either driver, as sysfs and /dev show it.

use std::fs::{self, File};
use std::os::unix::fs::{OpenOptionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;
use std::{fmt, io};

use nix::libc;
use vdm_protocol::name::VolumeName;

use super::error::AttachError;
use super::patience::{CLAIM_PATIENCE, retry_for};

/// A volume's link, within /dev. The udev rule learns it from the device, or from a note.
pub fn backend(name: &VolumeName) -> String {
    format!("vdm/{name}")
}

pub fn link_path(name: &VolumeName) -> PathBuf {
    Path::new("/dev").join(backend(name))
}

/// Waits a while for udev's pending events, if there is a udev.
pub fn let_udev_settle() {
    let mut udevadm = Command::new("udevadm");
    let _ = udevadm.args(["settle", "--timeout=10"]).stderr(Stdio::null()).status();
}

/// The kernel's name for it, such as `nbd0`.
pub struct Node(pub String);

impl fmt::Display for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "/dev/{}", self.0)
    }
}

impl Node {
    pub fn sysfs(&self, attribute: &str) -> PathBuf {
        format!("/sys/block/{}/{attribute}", self.0).into()
    }

    pub fn sector_bytes(&self) -> Result<u64, AttachError> {
        let path = self.sysfs("queue/logical_block_size");
        let text = fs::read_to_string(&path).map_err(AttachError::file(&path))?;
        text.trim_end().parse().map_err(io::Error::other).map_err(AttachError::file(path))
    }

    fn set(&self, attribute: &str, value: &str) -> Result<(), AttachError> {
        let path = self.sysfs(attribute);
        fs::write(&path, value).map_err(AttachError::file(path))
    }

    /// How long a request may take before its driver looks into it.
    pub fn set_timeout(&self, timeout: Duration) -> Result<(), AttachError> {
        self.set("queue/io_timeout", &timeout.as_millis().to_string())
    }

    /// Has udev look at the device again.
    pub fn announce_change(&self) {
        let _ = self.set("uevent", "change");
    }

    /// Makes the volume's link, which must not depend on udev.
    pub fn link(&self, name: &VolumeName) -> Result<(), AttachError> {
        let link = link_path(name);
        let _ = fs::remove_file(&link);
        let made = fs::create_dir_all(link.parent().expect("it is in /dev"))
            .and_then(|()| symlink(format!("../{}", self.0), &link));
        match made {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()), // udev was quicker.
            made => made.map_err(AttachError::file(link)),
        }
    }

    pub fn unlink(&self, name: &VolumeName) {
        let link = link_path(name);
        let _ = fs::remove_file(&link);
        // udev would remove its links to the partitions too, but later.
        for entry in fs::read_dir(link.parent().expect("it is in /dev")).into_iter().flatten() {
            let Ok(entry) = entry else { continue };
            let file_name = entry.file_name().to_string_lossy().into_owned();
            if let Some(number) = file_name.strip_prefix(&format!("{name}-part"))
                && let Ok(target) = fs::read_link(entry.path())
                && target.ends_with(format!("{}p{number}", self.0))
            {
                let _ = fs::remove_file(entry.path());
            }
        }
    }

    /// Keeps the device and its partitions from being mounted or otherwise claimed, unless one is.
    pub fn claim(&self) -> Result<File, AttachError> {
        let path = self.to_string();
        let open = || match File::options().read(true).custom_flags(libc::O_EXCL).open(&path) {
            Err(error) if error.kind() == io::ErrorKind::ResourceBusy => None,
            opened => Some(opened.map_err(AttachError::file(&path))),
        };
        retry_for(CLAIM_PATIENCE, open).unwrap_or_else(|| Err(AttachError::InUse(path.clone())))
    }
}
