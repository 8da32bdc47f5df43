//! A test's own directory.

use std::fs::{File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use tempfile::TempDir;

/// Holds a test's devices, sockets and state. Programs started through it run inside it, so
/// their arguments can name its files without a directory.
pub struct Site(TempDir);

impl Site {
    pub fn new() -> Self {
        // Other users may pass through, as they may through /run/vdmcache.
        let permissions = Permissions::from_mode(0o711);
        Self(tempfile::Builder::new().prefix("vdm").permissions(permissions).tempdir().unwrap())
    }

    pub fn dir(&self) -> &Path {
        self.0.path()
    }

    pub fn path(&self, name: &str) -> String {
        self.dir().join(name).into_os_string().into_string().unwrap()
    }

    /// Makes or resizes a sparse file, and returns its path.
    pub fn sparse(&self, name: &str, bytes: u64) -> String {
        let path = self.path(name);
        File::options().create(true).append(true).open(&path).unwrap().set_len(bytes).unwrap();
        path
    }

    /// Returns the file's path.
    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> String {
        let path = self.path(name);
        std::fs::write(&path, contents).unwrap();
        path
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.path(name)).unwrap()
    }

    pub fn rename(&self, from: &str, to: &str) {
        std::fs::rename(self.path(from), self.path(to)).unwrap();
    }
}

/// Incompressible bytes that depend only on the seed.
pub fn noise(seed: u64, bytes: u64) -> Vec<u8> {
    let mut data = vec![0; bytes as usize];
    fastrand::Rng::with_seed(seed).fill(&mut data);
    data
}
