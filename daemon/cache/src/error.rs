//! Why an administrative operation failed.

use std::fmt;

use vdm_io::{ByteRange, DeviceError};
use vdm_protocol::attributes::CacheState;
use vdm_protocol::name::VolumeName;
use vdm_protocol::policy::BadPolicy;

use crate::format::FormatError;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CacheError {
    #[error("there is no volume named {0}; `admvdisk list` shows them all")]
    NoSuchVolume(VolumeName),
    #[error("a volume named {0} exists already; choose another name")]
    NameTaken(VolumeName),
    #[error("{device} is already in use as {role}; choose another device")]
    DeviceTaken { device: String, role: String },
    #[error("{}", .source.naming(.device))]
    Device { device: String, source: DeviceError },
    #[error("{device}: {source}")]
    Format { device: String, source: FormatError },
    #[error(
        "cannot save the volume table: {0}; mend the state directory and run `admvdisk recover`"
    )]
    Save(DeviceError),
    #[error("the cache virtual disk {volume} is in an error state and cannot be used: {reason}")]
    NotUp { volume: VolumeName, state: CacheState, reason: String },
    #[error(transparent)]
    Policy(#[from] BadPolicy),
    #[error("{0} has no cache; run `admvdisk insert {0}` first")]
    NoCache(VolumeName),
    #[error("{0} has a cache already")]
    HasCache(VolumeName),
    #[error("{0} is not a front-end device for the cache; `admvdisk list` shows those that are")]
    NotAFed(String),
    #[error("{fed} is linked to {volume} already")]
    AlreadyLinked { fed: String, volume: VolumeName },
    #[error("the cache front-end device type is not valid: {device} {why}")]
    UnfitFed { device: String, why: String },
    #[error(
        "{device} is not formatted for use with the cache and holds {holds}; \
         add --force to format it, which destroys that"
    )]
    NotBlank { device: String, holds: String },
    #[error(
        "there are no more buffers available on {fed} for another volume: \
         all {volumes_max} places in its directory are taken; use another FED"
    )]
    DirectoryFull { fed: String, volumes_max: u32 },
    #[error("a cache has at most {0} FEDs; unlink one first")]
    TooManyFeds(usize),
    #[error(
        "cannot write {range} to the BED: {source}; the data stays in the cache, \
         and is tried again: mend the BED, and run the command again"
    )]
    WriteBack { range: ByteRange, source: DeviceError },
    #[error(
        "the cached copy of {range} is damaged and there is no other; write those bytes again, \
         or save the rest with `admvdisk flush` and then give them up with `admvdisk unlink --discard-dirty`"
    )]
    DirtyDamaged { range: ByteRange },
    #[error(
        "the BED {bed} {change}, and {fed} holds {dirty_bytes} bytes that were never written to \
         it. Bring back the right BED and run `admvdisk recover`; or add --force to lay those \
         bytes over this one; or give them up with `admvdisk unlink --discard-dirty`"
    )]
    BedChanged { bed: String, change: String, fed: String, dirty_bytes: u64 },
    #[error(
        "the device at {bed} is the BED of volume {owner}; put the paths right and run \
         `admvdisk recover`"
    )]
    BedSwapped { bed: String, owner: String },
    #[error(
        "newer data for {bed} is in the cache of {holder}; run `admvdisk flush` there first, \
         or give that data up with `admvdisk recover --force`"
    )]
    HeldElsewhere { bed: String, holder: String },
    /// `why` ends with the next step.
    #[error("{fed} may hold the only copy of some data, but {why}")]
    FedLost { fed: String, why: String },
    #[error("{0} is frozen for a snapshot; try again when that has been taken")]
    Frozen(VolumeName),
    /// A device or the state file is an earlier copy, or may be.
    #[error("{0}")]
    Outdated(String),
    #[error("{0}")]
    Refused(String),
    #[error("the daemon is stopping; run the command again when it is back")]
    Stopping,
}

impl CacheError {
    pub(crate) fn device(device: &str) -> impl FnOnce(DeviceError) -> Self {
        move |source| Self::Device { device: device.to_owned(), source }
    }

    pub(crate) fn format(device: &str) -> impl FnOnce(FormatError) -> Self {
        move |source| Self::Format { device: device.to_owned(), source }
    }

    pub(crate) fn fed_lost(volume: &VolumeName, fed: &str, cause: &Self) -> Self {
        let cause = match cause {
            Self::Device { device, source } if device == fed => {
                format!("it cannot be used ({})", source.to_string().replace(fed, "it"))
            }
            Self::Format { device, source } if device == fed => {
                format!("it cannot be used ({source})")
            }
            Self::UnfitFed { device, why } if device == fed => format!("it {why}"),
            other => format!("it cannot be used ({other})"),
        };
        let why = format!(
            "{cause}. Bring it back and run `admvdisk recover {volume}`, or give that data up with \
             `admvdisk unlink {volume} --fed {fed} --discard-dirty`"
        );
        Self::FedLost { fed: fed.to_owned(), why }
    }

    /// The message, with the volume's name in the command that it offers first.
    pub(crate) fn addressed_to(&self, volume: &VolumeName) -> String {
        self.to_string().replace("`admvdisk recover`", &format!("`admvdisk recover {volume}`"))
    }

    /// Whether the same thing may succeed later, with nobody's help.
    pub(crate) fn may_pass(&self) -> bool {
        use DeviceError::{Busy, Io, Missing, NoSpace};
        matches!(
            self,
            Self::Device { source: Missing(_) | Busy(_) | Io(_) | NoSpace(_), .. }
                | Self::Save(_)
                | Self::FedLost { .. }
        )
    }

    /// The Linux error number for a control reply.
    pub fn errno(&self) -> i32 {
        const ENOENT: i32 = 2;
        const EIO: i32 = 5;
        const ENXIO: i32 = 6;
        const EBUSY: i32 = 16;
        const EEXIST: i32 = 17;
        const EINVAL: i32 = 22;
        const ENOSPC: i32 = 28;
        const EROFS: i32 = 30;
        const ESHUTDOWN: i32 = 108;
        match self {
            Self::Device { source, .. } | Self::WriteBack { source, .. } => match source {
                DeviceError::Io(_) => EIO,
                DeviceError::NoSpace(_) => ENOSPC,
                DeviceError::Missing(_) => ENOENT,
                DeviceError::Busy(_) => EBUSY,
                DeviceError::Invalid(_) | DeviceError::Unsupported => EINVAL,
                DeviceError::ReadOnly => EROFS,
                DeviceError::ShuttingDown => ESHUTDOWN,
            },
            Self::NoSuchVolume(_) => ENOENT,
            Self::NameTaken(_) | Self::HasCache(_) | Self::AlreadyLinked { .. } => EEXIST,
            Self::DeviceTaken { .. } | Self::HeldElsewhere { .. } | Self::Frozen(_) => EBUSY,
            Self::NotAFed(_) => ENXIO,
            Self::DirectoryFull { .. } | Self::TooManyFeds(_) => ENOSPC,
            Self::Format { source: FormatError::Damaged(_), .. }
            | Self::Save(_)
            | Self::NotUp { .. }
            | Self::DirtyDamaged { .. }
            | Self::BedChanged { .. }
            | Self::BedSwapped { .. }
            | Self::Outdated(_)
            | Self::FedLost { .. } => EIO,
            Self::Format { .. }
            | Self::Policy(_)
            | Self::NoCache(_)
            | Self::UnfitFed { .. }
            | Self::NotBlank { .. }
            | Self::Refused(_) => EINVAL,
            Self::Stopping => ESHUTDOWN,
        }
    }
}

/// Data that an operation was told to give up.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Loss {
    /// `None` if the FED could not be read to find out.
    pub dirty_bytes: Option<u64>,
    /// The first few places.
    pub ranges: Vec<ByteRange>,
}

impl Loss {
    const RANGES_MAX: usize = 16;
    pub const NOTHING: Self = Self { dirty_bytes: Some(0), ranges: Vec::new() };
    pub const UNKNOWN: Self = Self { dirty_bytes: None, ranges: Vec::new() };

    pub(crate) fn add(&mut self, range: ByteRange) {
        self.dirty_bytes = self.dirty_bytes.map(|bytes| bytes + range.bytes());
        if let Some(last) = self.ranges.last_mut().filter(|last| last.end == range.start) {
            last.end = range.end;
        } else if self.ranges.len() < Self::RANGES_MAX {
            self.ranges.push(range);
        }
    }

    pub(crate) fn merge(&mut self, other: Self) {
        self.dirty_bytes =
            self.dirty_bytes.zip(other.dirty_bytes).map(|(ours, theirs)| ours + theirs);
        self.ranges.extend(other.ranges);
        self.ranges.truncate(Self::RANGES_MAX);
    }
}

impl fmt::Display for Loss {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.dirty_bytes {
            Some(0) => return write!(f, "nothing was lost"),
            Some(bytes) => write!(f, "lost {bytes} bytes that were never written to the BED")?,
            None => write!(f, "lost every write that had not reached the BED, an unknown amount")?,
        }
        for (index, range) in self.ranges.iter().enumerate() {
            write!(f, "{} {range}", if index == 0 { ", among them" } else { "," })?;
        }
        write!(f, "; check the file system before you use it")
    }
}
