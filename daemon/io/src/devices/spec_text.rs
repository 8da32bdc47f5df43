//! What the parsers of all kinds of device share: their errors, and the rules for paths.

use std::path::{Component, Path, PathBuf};

use vdm_protocol::size::BadSize;

use super::UnclosedQuote;
use crate::DeviceError;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SpecError {
    #[error("a device needs a path, and this one is empty")]
    EmptyPath,
    #[error("{0:?} cannot name a device: it has a control character, or is not UTF-8")]
    NotText(String),
    #[error("cannot make {path:?} absolute: {reason}")]
    Unresolved { path: PathBuf, reason: String },
    #[error(
        "{0:?} is not a known kind of device: give PATH, pmem:PATH, mem:SIZE, an nbd://, nbds:// \
         or nbd+unix:// URI, rbd:POOL/IMAGE or dasd:PATH"
    )]
    UnknownKind(String),
    #[error(transparent)]
    Size(#[from] BadSize),
    #[error(transparent)]
    Quote(#[from] UnclosedQuote),
    #[error("mem: needs a size that is a multiple of 512, from 512 bytes to under 8 EiB, not {0}")]
    MemorySize(u64),
    #[error("{uri:?} is not a usable NBD URI: {reason}")]
    Uri { uri: String, reason: String },
    #[error(
        "{0:?} does not name a Ceph image: give \
         rbd:POOL/[NAMESPACE/]IMAGE[@SNAPSHOT][:KEY=VALUE]..."
    )]
    Rbd(String),
    #[error("{key}= cannot be part of a Ceph image's name: {reason}")]
    RbdOption { key: String, reason: &'static str },
}

impl From<SpecError> for DeviceError {
    fn from(error: SpecError) -> Self {
        Self::Invalid(error.to_string())
    }
}

pub(super) fn check_text(text: &str) -> Result<(), SpecError> {
    if text.contains(char::is_control) { Err(SpecError::NotText(text.into())) } else { Ok(()) }
}

/// Symbolic links stay as typed: those in /dev/disk outlast the names that they point to.
pub(super) fn absolute(path: &str) -> Result<PathBuf, SpecError> {
    if path.is_empty() {
        return Err(SpecError::EmptyPath);
    }
    let unresolved = |error: std::io::Error| SpecError::Unresolved {
        path: path.into(),
        reason: error.to_string(),
    };
    let mut resolved = PathBuf::new();
    for component in std::path::absolute(Path::new(path)).map_err(unresolved)?.components() {
        if component != Component::ParentDir {
            resolved.push(component);
            continue;
        }
        // The parent of a link is that of its target.
        if resolved.is_symlink() {
            resolved = resolved.canonicalize().map_err(unresolved)?;
        }
        resolved.pop();
    }
    check_text(
        resolved.to_str().ok_or_else(|| SpecError::NotText(resolved.display().to_string()))?,
    )?;
    Ok(resolved)
}
