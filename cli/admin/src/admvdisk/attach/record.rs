//! What a supervisor must know of an attached volume. It is kept in /run, so that another
//! supervisor can take over, and exists only while the device may be given new connections.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use vdm_protocol::name::VolumeName;

use super::device::NbdDevice;
use super::error::AttachError;
use super::export::Terms;

pub const DIRECTORY: &str = "/run/vdmcache-attach";
pub const VERSION: u32 = 1;

pub fn path(name: &VolumeName, extension: &str) -> PathBuf {
    Path::new(DIRECTORY).join(format!("{name}.{extension}"))
}

pub fn load<T: DeserializeOwned>(
    name: &VolumeName,
    extension: &str,
) -> Result<Option<T>, AttachError> {
    let path = path(name, extension);
    let text = match fs::read(&path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        text => text.map_err(AttachError::file(&path))?,
    };
    let fields = serde_json::from_slice::<serde_json::Value>(&text).unwrap_or_default();
    match T::deserialize(&fields) {
        Ok(record) if fields["version"] == VERSION => Ok(Some(record)),
        _ => Err(AttachError::BadRecord(path)),
    }
}

pub fn save(
    record: &impl Serialize,
    name: &VolumeName,
    extension: &str,
) -> Result<(), AttachError> {
    let path = path(name, extension);
    let text = serde_json::to_vec(record).map_err(io::Error::from);
    text.and_then(|text| fs::write(&path, text)).map_err(AttachError::file(path))
}

/// Of an NBD device.
#[derive(Clone, Serialize, Deserialize)]
pub struct Record {
    pub version: u32,
    pub name: VolumeName,
    pub device: NbdDevice,
    pub control: PathBuf,
    pub connections: u8,
    pub pause_seconds: u32,
    pub terms: Terms,
}

impl Record {
    pub fn load(name: &VolumeName) -> Result<Option<Self>, AttachError> {
        load(name, "json")
    }

    pub fn save(&self) -> Result<(), AttachError> {
        save(self, &self.name, "json")
    }

    pub fn exists(name: &VolumeName) -> bool {
        path(name, "json").exists()
    }

    pub fn remove(name: &VolumeName) {
        let _ = fs::remove_file(path(name, "json"));
    }
}

/// The right to connect a volume's device, held by its supervisor for life.
pub struct Lock {
    _file: File,
}

impl Lock {
    /// `None` if another process has it.
    pub fn take(name: &VolumeName) -> Result<Option<Self>, AttachError> {
        let path = path(name, "lock");
        let file = (DirBuilder::new().recursive(true).mode(0o700).create(DIRECTORY))
            .and_then(|()| File::create(&path))
            .map_err(AttachError::file(&path))?;
        match file.try_lock() {
            Ok(()) => Ok(Some(Self { _file: file })),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(cause)) => Err(AttachError::File { path, cause }),
        }
    }
}
