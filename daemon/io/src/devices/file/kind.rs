//! The kinds of file that can be a device.

use std::fs::Metadata;
use std::os::unix::fs::{FileTypeExt, MetadataExt};

use super::identity::Sysfs;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Regular,
    Block,
    /// A character device that can only be mapped.
    DeviceDax,
}

impl Kind {
    pub(super) fn of(metadata: &Metadata) -> Option<Self> {
        match metadata.file_type() {
            kind if kind.is_file() => Some(Self::Regular),
            kind if kind.is_block_device() => Some(Self::Block),
            kind if kind.is_char_device() && Sysfs::char(metadata.rdev()).is_dax() => {
                Some(Self::DeviceDax)
            }
            _ => None,
        }
    }
}
