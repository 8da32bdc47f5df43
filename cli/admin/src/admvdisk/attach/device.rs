//! A /dev/nbdN, as sysfs and /dev show it.

use std::fs::{self, File};
use std::os::unix::fs::{OpenOptionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::str::FromStr;
use std::{fmt, io};

use nix::libc;
use serde::{Deserialize, Serialize};
use vdm_protocol::name::VolumeName;

use super::error::AttachError;

/// The kernel's own, which the device's next user expects to find.
const DEFAULT_TIMEOUT_SECONDS: u32 = 30;

/// The tag that the kernel keeps with a volume's device. The udev rule makes it a link in /dev.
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

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NbdDevice(pub u32);

impl FromStr for NbdDevice {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let number = text.strip_prefix("/dev/").unwrap_or(text).strip_prefix("nbd");
        // The kernel reads the index as signed, and a negative one as "any".
        let index = number.and_then(|number| number.parse::<i32>().ok()?.try_into().ok());
        index.map(Self).ok_or("give a whole device, such as /dev/nbd0")
    }
}

impl fmt::Display for NbdDevice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "/dev/nbd{}", self.0)
    }
}

impl NbdDevice {
    pub fn of_volume(name: &VolumeName) -> Option<Self> {
        let disks = fs::read_dir("/sys/block").ok()?.flatten();
        disks
            .filter_map(|disk| disk.file_name().to_str()?.parse::<Self>().ok())
            .find(|device| device.carries(name))
    }

    /// True from the connection until the last close after the disconnection.
    pub fn carries(self, name: &VolumeName) -> bool {
        fs::read_to_string(self.sysfs("backend")).is_ok_and(|tag| tag.trim_end() == backend(name))
    }

    /// The process that connected it, which tells one use of the device from the next. It is known
    /// for as long as [`Self::carries`] holds.
    pub fn connector(self) -> Option<u32> {
        fs::read_to_string(self.sysfs("pid")).ok()?.trim_end().parse().ok()
    }

    fn sysfs(self, attribute: &str) -> PathBuf {
        format!("/sys/block/nbd{}/{attribute}", self.0).into()
    }

    fn set(self, attribute: &str, value: &str) -> Result<(), AttachError> {
        let path = self.sysfs(attribute);
        fs::write(&path, value).map_err(AttachError::file(path))
    }

    /// Only this timer makes the kernel resend what a dead connection left unanswered.
    pub fn set_timeout(self, seconds: u32) -> Result<(), AttachError> {
        self.set("queue/io_timeout", &(u64::from(seconds) * 1000).to_string())
    }

    /// Makes the volume's link, which must not depend on udev.
    pub fn publish(self, name: &VolumeName) -> Result<(), AttachError> {
        let link = link_path(name);
        let _ = fs::remove_file(&link);
        let made = fs::create_dir_all(link.parent().expect("it is in /dev"))
            .and_then(|()| symlink(format!("../nbd{}", self.0), &link));
        match made {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {} // udev was quicker.
            made => made.map_err(AttachError::file(link))?,
        }
        // The kernel's own event can come before the tag is in sysfs.
        self.announce_change();
        Ok(())
    }

    /// Undoes [`Self::set_timeout`] and [`Self::publish`], as far as that is possible.
    pub fn withdraw(self, name: &VolumeName) {
        let has_next_user = self.connector().is_some() && !self.carries(name);
        if !has_next_user {
            let _ = self.set_timeout(DEFAULT_TIMEOUT_SECONDS);
        }
        let link = link_path(name);
        let _ = fs::remove_file(&link);
        // udev would remove its links to the partitions too, but later.
        for entry in fs::read_dir(link.parent().expect("it is in /dev")).into_iter().flatten() {
            let Ok(entry) = entry else { continue };
            let file_name = entry.file_name().to_string_lossy().into_owned();
            if let Some(number) = file_name.strip_prefix(&format!("{name}-part"))
                && let Ok(target) = fs::read_link(entry.path())
                && target.ends_with(format!("nbd{}p{number}", self.0))
            {
                let _ = fs::remove_file(entry.path());
            }
        }
    }

    /// Has udev look at the device again.
    pub fn announce_change(self) {
        let _ = self.set("uevent", "change");
    }

    /// Keeps the device and its partitions from being mounted or otherwise claimed. `None` if one is.
    pub fn claim(self) -> Result<Option<File>, AttachError> {
        let path = self.to_string();
        match File::options().read(true).custom_flags(libc::O_EXCL).open(&path) {
            Err(error) if error.kind() == io::ErrorKind::ResourceBusy => Ok(None),
            opened => opened.map(Some).map_err(AttachError::file(path)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_whole_devices_parse() {
        assert_eq!("/dev/nbd12".parse(), Ok(NbdDevice(12)));
        assert_eq!("nbd0".parse(), Ok(NbdDevice(0)));
        for bad in ["/dev/nbd0p1", "/dev/sda", "nbd", "nbd-1", "nbd4294967295", "3"] {
            assert!(bad.parse::<NbdDevice>().is_err(), "{bad}");
        }
    }
}
