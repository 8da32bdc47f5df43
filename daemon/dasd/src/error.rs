//! What can be wrong with an image, or with a request about one.

use std::io;
use std::path::{Path, PathBuf};

use vdm_io::DeviceError;

pub(crate) type Result<T, E = ImageError> = std::result::Result<T, E>;

/// Why an operation on an image failed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ImageError {
    #[error("cannot {action} {path}: {cause}")]
    Io { path: PathBuf, action: &'static str, kind: io::ErrorKind, cause: String },
    #[error("{path} is in use by another process or volume; stop that first")]
    Busy { path: PathBuf },
    #[error("{path} is in use by {opener}; stop that, or have it detach the device, first")]
    OpenElsewhere { path: PathBuf, opener: String },
    #[error(
        "another program has changed, replaced or deleted {path} since it was opened here, so it \
         is left alone; run `vdmdasd check` on it"
    )]
    ChangedElsewhere { path: PathBuf },
    #[error("{path} already exists; remove it or choose another name")]
    Exists { path: PathBuf },
    #[error(
        "{path} is not a Hercules image: it has no eye-catcher at offset 0 and no FBA label at \
         offset 512. If it is a plain FBA image, end its name in .fba or give the `fba` option"
    )]
    Foreign { path: PathBuf },
    #[error(
        "{path} has format version {version} at offset 512, which is too new; upgrade vdmcache"
    )]
    Version { path: PathBuf, version: String },
    #[error("{path}: {damage}; run `vdmdasd check` on it")]
    Damaged { path: PathBuf, damage: Damage },
    #[error(
        "{path} has reached the 4 GiB limit of its format; run `admvdisk widen NAME` if a volume \
         uses it, or else make a 64-bit copy with `vdmdasd convert IN OUT --to cckd64` (or cfba64)"
    )]
    Full { path: PathBuf },
    #[error("{path} is a shadow file; open its base and name the shadows with the `sf` option")]
    LoneShadow { path: PathBuf },
    #[error("{path} does not belong to {base}: {reason}")]
    Unrelated { path: PathBuf, base: PathBuf, reason: &'static str },
    #[error("{path} exists but {missing} does not; restore that file or remove the later shadow")]
    ShadowGap { path: PathBuf, missing: PathBuf },
    #[error(
        "the template names both {first_dot}, as Hercules 3 reads it, and {last_dot}, as Hercules \
         4 does; put a * where the number goes, or move away the files that do not belong"
    )]
    AmbiguousShadows { first_dot: PathBuf, last_dot: PathBuf },
    #[error("{error}. That is more than {most} unreadable tracks; raise --maxerrs, or give 0")]
    TooManyErrors { most: u32, error: Box<ImageError> },
    #[error(
        "the image has no name for its shadow files; add `sf=TEMPLATE` to its options with \
         `admvdisk reopen NAME --bed DEV`"
    )]
    NoTemplate,
    #[error("the image has no shadow file: none matches the template")]
    NoShadow,
    #[error("the image already has eight shadow files; merge or discard one first")]
    TooManyShadows,
    #[error(
        "cannot merge into {path}, which is read-only; make it writable and open it without `ro`"
    )]
    MergeIntoReadOnly { path: PathBuf },
    #[error("{path} is read-only; make it writable, or open it with `ro` or `sf=TEMPLATE`")]
    Unwritable { path: PathBuf },
    #[error("the image is open read-only")]
    ReadOnly,
    #[error("the image is closed")]
    Closed,
    #[error("the volume is not formatted for Linux; use view=tracks")]
    NotLinux,
    #[error("track {track} does not hold Linux blocks of {block_bytes} bytes; use view=tracks")]
    NotBlocks { track: u32, block_bytes: usize },
    #[error("there is no partition {wanted}: the volume has {count}")]
    NoPartition { wanted: u32, count: usize },
    #[error(
        "partition {0} is empty or reaches past the end of the volume; repair the label or VTOC"
    )]
    BadPartition(u32),
    #[error("bad dasd option `{option}`: {reason}")]
    Option { option: String, reason: &'static str },
    /// The request cannot apply to this kind of image.
    #[error("{path}: {reason}")]
    Unsuitable { path: PathBuf, reason: &'static str },
}

/// What opening a file does about damage that leaves the rest of it readable.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum OnDamage {
    Refuse,
    /// Only the tracks that it affects fail. Such a file must not be written.
    Tolerate,
}

/// A flaw in a file, with its place.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Damage {
    #[error("the header's {field} at offset {offset} is {value}, which cannot be right")]
    Header { field: &'static str, offset: u64, value: u64 },
    #[error("the file ends at offset {file_bytes} but should reach offset {wanted_bytes}")]
    Truncated { file_bytes: u64, wanted_bytes: u64 },
    #[error("the file is cut short at offset {file_bytes}, in track {track}")]
    PartialCylinder { file_bytes: u64, track: u64 },
    #[error("the lookup table for track {first_track} and up, at offset {offset}, {fault}")]
    Table { first_track: u32, offset: u64, fault: TrackFault },
    #[error("track {track} at offset {offset} {fault}")]
    Track { track: u32, offset: u64, fault: TrackFault },
    #[error("the header's {field} is {stored} but should be {actual}")]
    Counter { field: &'static str, stored: u64, actual: u64 },
    #[error("the free-space list at offset {offset} disagrees with the lookup tables")]
    FreeList { offset: u64 },
}

/// What is wrong with one stored track or table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TrackFault {
    #[error("lies outside the file's data area (is the file truncated?)")]
    Outside,
    #[error("overlaps what is stored at offset {0}")]
    Overlaps(u64),
    #[error("has an impossible length")]
    Length,
    #[error("is beyond the last track of the volume")]
    Beyond,
    #[error("is marked as held by a lower file, but this is the base")]
    NoLowerFile,
    #[error("carries another track's address")]
    Address,
    #[error("has an unknown compression code")]
    Method,
    #[error("does not decompress")]
    Stream,
    #[error("expands beyond the track size")]
    TooLong,
    #[error("has no end marker after its last record")]
    Records,
    #[error("fails its checksum")]
    Checksum,
}

impl ImageError {
    pub(crate) fn io(path: &Path, action: &'static str, error: io::Error) -> Self {
        Self::Io { path: path.into(), action, kind: error.kind(), cause: error.to_string() }
    }

    pub(crate) fn damaged(path: &Path, damage: Damage) -> Self {
        Self::Damaged { path: path.into(), damage }
    }

    /// Whether the file could not be opened for writing but might be for reading.
    pub(crate) fn is_write_protection(&self) -> bool {
        use io::ErrorKind::{PermissionDenied, ReadOnlyFilesystem};
        matches!(self, Self::Io { kind: PermissionDenied | ReadOnlyFilesystem, .. })
    }
}

impl From<ImageError> for DeviceError {
    fn from(error: ImageError) -> Self {
        use io::ErrorKind::{FileTooLarge, NotFound, QuotaExceeded, StorageFull};
        let text = error.to_string();
        match error {
            ImageError::Io { kind: NotFound, .. } => Self::Missing(text),
            ImageError::Io { kind: StorageFull | QuotaExceeded | FileTooLarge, .. }
            | ImageError::Full { .. } => Self::NoSpace(text),
            ImageError::Io { .. }
            | ImageError::Damaged { .. }
            | ImageError::ChangedElsewhere { .. }
            | ImageError::NotBlocks { .. } => Self::Io(text),
            ImageError::Busy { .. } | ImageError::OpenElsewhere { .. } => Self::Busy(text),
            ImageError::ReadOnly => Self::ReadOnly,
            ImageError::Closed => Self::ShuttingDown,
            _ => Self::Invalid(text),
        }
    }
}
