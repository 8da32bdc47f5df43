//! Block devices over files. They need root.

use super::tool;

/// Detached when dropped.
pub struct LoopDevice {
    pub path: String,
}

impl LoopDevice {
    #[track_caller]
    pub fn over(file: &str, sector_bytes: u32) -> Self {
        let arguments = ["--find", "--show", "--sector-size", &sector_bytes.to_string(), file];
        Self { path: tool("losetup", &arguments).succeeds().trim().into() }
    }
}

impl Drop for LoopDevice {
    fn drop(&mut self) {
        tool("losetup", &["--detach", &self.path]);
    }
}
