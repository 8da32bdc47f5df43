//! A /dev/nbdN, and which volume it carries.

use std::str::FromStr;
use std::time::Duration;
use std::{fmt, fs};

use serde::{Deserialize, Serialize};
use vdm_protocol::name::VolumeName;

use super::error::AttachError;
use super::node::{Node, backend};

/// The kernel's own, which the device's next user expects to find.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);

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
        fs::read_to_string(self.node().sysfs("backend"))
            .is_ok_and(|tag| tag.trim_end() == backend(name))
    }

    /// The process that connected it, which tells one use of the device from the next. It is known
    /// for as long as [`Self::carries`] holds.
    pub fn connector(self) -> Option<u32> {
        fs::read_to_string(self.node().sysfs("pid")).ok()?.trim_end().parse().ok()
    }

    pub fn node(self) -> Node {
        Node(format!("nbd{}", self.0))
    }

    /// Only the timeout makes the kernel resend what a dead connection left unanswered.
    pub fn publish(self, name: &VolumeName, timeout: Duration) -> Result<(), AttachError> {
        let node = self.node();
        node.set_timeout(timeout)?;
        node.link(name)?;
        // The kernel's own event can come before the tag is in sysfs.
        node.announce_change();
        Ok(())
    }

    /// Undoes [`Self::publish`], as far as that is possible.
    pub fn withdraw(self, name: &VolumeName) {
        let has_next_user = self.connector().is_some() && !self.carries(name);
        if !has_next_user {
            let _ = self.node().set_timeout(DEFAULT_TIMEOUT);
        }
        self.node().unlink(name);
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
