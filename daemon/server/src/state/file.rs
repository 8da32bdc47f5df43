//! The state directory and the bytes of its one file.
//!
//! The file is a line `vdmcache-state VERSION CRC32C`, then the JSON that the checksum covers.

use std::fs::{self, DirBuilder, File, Permissions, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

const MAGIC: &str = "vdmcache-state";
pub const PLAIN_VERSION: u32 = 1;
/// Only while a volume has a journal, which a daemon that knows just version 1 would pass over.
pub const VERSION: u32 = 2;
const FILE: &str = "state";
const NEXT_FILE: &str = "state.new";

#[derive(Debug, thiserror::Error)]
pub enum StateError {
    #[error("cannot use the state directory {path:?}: {cause}; name another with --state-dir")]
    Directory { path: PathBuf, cause: io::Error },
    #[error(
        "anyone can write to the state directory {0:?}, and so choose the devices that the daemon \
         opens; give --state-dir a directory of its own"
    )]
    Exposed(PathBuf),
    #[error(
        "the state directory {0:?} is in use by another vdmcached; \
         stop that one, or name another directory with --state-dir"
    )]
    Locked(PathBuf),
    #[error("cannot read the state file {path:?}: {cause}")]
    Read { path: PathBuf, cause: io::Error },
    #[error("cannot save the state file {path:?}: {cause}")]
    Write { path: PathBuf, cause: io::Error },
    #[error(
        "the state file {path:?} has version {version}, and this vdmcached reads only up to version \
         {VERSION}; run the newer release that wrote it"
    )]
    Newer { path: PathBuf, version: u32 },
    #[error(
        "{0:?} has a newer version than this vdmcached reads; run the release that wrote it, or remove the file if that release stopped cleanly"
    )]
    NewerSteps(PathBuf),
    #[error(
        "the state file {path:?} is damaged ({problem}) and was left as it is; move it away \
         and start each volume with its --name, --bed and every --fed, or restore it"
    )]
    Damaged { path: PathBuf, problem: String },
}

/// Tells a file from any copy of it. Each save makes a new file, so a backup that is put back finds
/// itself in another than the one that it names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FileId {
    inode: u64,
    born: SystemTime,
}

impl FileId {
    /// `None` without a birth time, since file systems that lack one also make up inode numbers.
    fn of(metadata: &fs::Metadata) -> Option<Self> {
        let born = metadata.created().ok().filter(|&born| born > SystemTime::UNIX_EPOCH)?;
        Some(Self { inode: metadata.ino(), born })
    }
}

/// Locked for as long as it lives.
pub struct StateDir {
    path: PathBuf,
    directory: File,
}

impl StateDir {
    pub fn open(path: &Path) -> Result<Self, StateError> {
        let unusable = |cause| StateError::Directory { path: path.into(), cause };
        create_durably(path, 0o700).map_err(unusable)?;
        let directory = File::open(path).map_err(unusable)?;
        directory.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => StateError::Locked(path.into()),
            TryLockError::Error(cause) => unusable(cause),
        })?;
        let mode = directory.metadata().map_err(unusable)?.mode();
        // A directory that holds other things, such as a home, is not ours to close.
        let empty = fs::read_dir(path).map_err(unusable)?.next().is_none();
        if empty && mode & nix::libc::S_ISVTX == 0 {
            directory.set_permissions(Permissions::from_mode(0o700)).map_err(unusable)?;
        } else if mode & 0o002 != 0 {
            return Err(StateError::Exposed(path.into()));
        }
        Ok(Self { path: path.into(), directory })
    }

    pub fn load<T: DeserializeOwned>(&self) -> Result<Option<T>, StateError> {
        let path = self.path.join(FILE);
        match fs::read(&path) {
            Ok(bytes) => decode(&path, &bytes).map(Some),
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(cause) => Err(StateError::Read { path, cause }),
        }
    }

    /// Which file holds the state now.
    pub fn file_id(&self) -> Option<FileId> {
        FileId::of(&fs::metadata(self.path.join(FILE)).ok()?)
    }

    /// After a power cut the file holds the old contents or the new. `contents` is told which file
    /// it is going into, and also gives the version that a reader must know.
    pub fn replace<T: Serialize>(
        &self,
        contents: impl FnOnce(Option<FileId>) -> (u32, T),
    ) -> Result<(), StateError> {
        let (path, next) = (self.path.join(FILE), self.path.join(NEXT_FILE));
        let write = || {
            let mut options = File::options();
            options.write(true).create(true).truncate(true).mode(0o600);
            let mut file = options.custom_flags(nix::libc::O_NOFOLLOW).open(&next)?;
            let (version, contents) = contents(FileId::of(&file.metadata()?));
            let body = serde_json::to_string_pretty(&contents)? + "\n";
            let text = format!("{MAGIC} {version} {}\n{body}", checksum(body.as_bytes()));
            file.write_all(text.as_bytes())?;
            // Without this the rename could reach the disk before the bytes do.
            file.sync_all()?;
            fs::rename(&next, &path)?;
            self.directory.sync_all()
        };
        write().map_err(|cause| StateError::Write { path, cause })
    }
}

/// Like `mkdir -p`, with `mode` whatever the umask, and each new name synced.
pub fn create_durably(path: &Path, mode: u32) -> io::Result<()> {
    let Some(parent) = path.parent().filter(|_| !path.is_dir()) else { return Ok(()) };
    create_durably(parent, 0o755)?;
    match DirBuilder::new().mode(mode).create(path) {
        Err(_) if path.is_dir() => return Ok(()),
        created => created?,
    }
    fs::set_permissions(path, Permissions::from_mode(mode))?;
    File::open(parent)?.sync_all()
}

fn checksum(body: &[u8]) -> String {
    format!("{:08x}", crc_fast::checksum(crc_fast::CrcAlgorithm::Crc32Iscsi, body))
}

fn decode<T: DeserializeOwned>(path: &Path, bytes: &[u8]) -> Result<T, StateError> {
    let damaged =
        |problem: &str| StateError::Damaged { path: path.into(), problem: problem.into() };
    let (header, body) =
        bytes.split_at(bytes.iter().position(|&byte| byte == b'\n').map_or(0, |end| end + 1));
    let mut words = str::from_utf8(header).unwrap_or_default().split_whitespace();
    match (words.next(), words.next().map(str::parse), words.next()) {
        (Some(MAGIC), Some(Ok(PLAIN_VERSION..=VERSION)), Some(stored))
            if stored == checksum(body) =>
        {
            serde_json::from_slice(body).map_err(|error| damaged(&error.to_string()))
        }
        (Some(MAGIC), Some(Ok(PLAIN_VERSION..=VERSION)), _) => {
            Err(damaged("its checksum is wrong"))
        }
        (Some(MAGIC), Some(Ok(version)), _) if version > VERSION => {
            Err(StateError::Newer { path: path.into(), version })
        }
        _ => Err(damaged("its first line is not a header")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_cut_or_flipped_bit_reads_as_other_contents() {
        let temp = tempfile::tempdir().unwrap();
        let dir = StateDir::open(temp.path()).unwrap();
        assert_eq!(dir.load::<Vec<u32>>().unwrap(), None);
        dir.replace(|_| (PLAIN_VERSION, [10, 20])).unwrap();
        assert_eq!(dir.load().unwrap(), Some([10, 20]));
        let good = fs::read(temp.path().join(FILE)).unwrap();
        let read = |bytes: &[u8]| decode::<Vec<u32>>(Path::new(FILE), bytes);
        for index in 0..good.len() {
            assert!(matches!(read(&good[..index]), Err(StateError::Damaged { .. })));
            for bit in 0..8 {
                let mut bad = good.clone();
                bad[index] ^= 1 << bit;
                assert!(read(&bad).is_err(), "byte {index}, bit {bit}");
            }
        }
    }

    #[test]
    fn only_a_directory_of_its_own_is_made_private() {
        // A new one each time: a child that another test is starting may keep the last one locked.
        let open_as = |mode, files: &[&str]| {
            let temp = tempfile::tempdir().unwrap();
            for name in files {
                fs::write(temp.path().join(name), "").unwrap();
            }
            fs::set_permissions(temp.path(), Permissions::from_mode(mode)).unwrap();
            StateDir::open(temp.path()).map(|_| temp.path().metadata().unwrap().mode() & 0o7777)
        };
        assert_eq!(open_as(0o755, &[]).unwrap(), 0o700);
        assert!(matches!(open_as(0o1777, &[]), Err(StateError::Exposed(_))));
        assert_eq!(open_as(0o755, &["letter.txt"]).unwrap(), 0o755);
        assert!(matches!(open_as(0o777, &["letter.txt"]), Err(StateError::Exposed(_))));
    }
}
