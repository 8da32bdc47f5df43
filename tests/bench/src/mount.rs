//! A file system on an NBD export, through nbdfuse and a loop device. That works on kernels that
//! have no NBD driver, and it is the same path for every server.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::Result;
use crate::bench::{Bench, Medium};
use crate::link::Address;
use crate::process::{Process, Undo, output};

/// The kernel's default of 128 KiB. A loop device would keep what its last user set.
const READ_AHEAD_SECTORS: &str = "256";

/// An export as a block device. The fields are dropped from the top of the stack down.
pub struct BlockDevice {
    path: String,
    mount_point: PathBuf,
    _loop_device: Undo,
    _fuse_mount: Undo,
    _nbdfuse: Process,
}

impl BlockDevice {
    pub fn attach(bench: &Bench, address: &Address) -> Result<Self> {
        let [fuse, mount_point] = ["fuse", "mount"].map(|name| bench.path(Medium::Tmpfs, name));
        fs::create_dir(&fuse)?;
        fs::create_dir(&mount_point)?;
        let file = fuse.join("nbd");
        let mut nbdfuse =
            Process::start(bench, Command::new("nbdfuse").arg(&fuse).arg(address.uri()))?;
        nbdfuse.wait_until(|| Ok(fs::metadata(&file)?))?;
        // The kernel lets go of a loop device's file a moment after it is detached.
        let mut unmount = Command::new("umount");
        unmount.arg("--lazy").arg(&fuse);
        let fuse_mount = Undo(unmount);

        let mut losetup = Command::new("losetup");
        let path = output(losetup.args(["--find", "--show", "--direct-io=on"]).arg(&file))?;
        let path = String::from_utf8(path)?.trim().to_owned();
        let mut detach = Command::new("losetup");
        detach.args(["--detach", &path]);
        let loop_device = Undo(detach);
        output(Command::new("blockdev").args(["--setra", READ_AHEAD_SECTORS, &path]))?;
        Ok(Self {
            path,
            mount_point,
            _loop_device: loop_device,
            _fuse_mount: fuse_mount,
            _nbdfuse: nbdfuse,
        })
    }

    /// Gives `work` the root of the file system, none of which is in the page cache.
    pub fn mounted<T>(&self, options: &str, work: impl FnOnce(&Path) -> Result<T>) -> Result<T> {
        output(Command::new("blockdev").args(["--flushbufs", &self.path]))?;
        output(Command::new("mount").args(["-o", options, &self.path]).arg(&self.mount_point))?;
        let result = work(&self.mount_point);
        let unmounted = output(Command::new("umount").arg(&self.mount_point));
        let value = result?;
        unmounted?;
        Ok(value)
    }
}
