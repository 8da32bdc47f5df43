//! Where files lie on the volume that their file system is mounted from.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use nix::sys::stat::{major, minor};
use vdm_io::stored_ranges;
use vdm_protocol::control::ByteRange;
use vdm_protocol::name::VolumeName;

use crate::error::Error;

pub struct Locator<'a> {
    name: &'a VolumeName,
    size_bytes: u64,
    pub ranges: Vec<ByteRange>,
}

fn text(device: &Path, attribute: &str) -> Option<String> {
    Some(fs::read_to_string(device.join(attribute)).ok()?.trim().to_owned())
}

fn number(device: &Path, attribute: &str) -> Option<u64> {
    text(device, attribute)?.parse().ok()
}

/// Where a block device in /sys begins on the volume, unless it is known to be on something else.
fn start_on_volume(device: &Path, name: &VolumeName, size_bytes: u64) -> Option<u64> {
    if device.join("partition").exists() {
        return Some(
            number(device, "start")? * 512 + start_on_volume(&device.join(".."), name, size_bytes)?,
        );
    }
    if let Some(attached) =
        text(device, "backend").as_deref().and_then(|text| text.strip_prefix("vdm/"))
    {
        return (attached == name.as_str()).then_some(0);
    }
    // Other clients do not say what they are connected to, so the size must do.
    if let Some(file) = text(device, "loop/backing_file") {
        return number(device, "loop/offset")
            .filter(|_| fs::metadata(file).is_ok_and(|file| file.len() == size_bytes));
    }
    let is_stacked =
        fs::read_dir(device.join("slaves")).is_ok_and(|mut below| below.next().is_some());
    (!is_stacked && number(device, "size")? * 512 == size_bytes).then_some(0)
}

impl<'a> Locator<'a> {
    pub fn new(name: &'a VolumeName, size_bytes: u64) -> Self {
        Self { name, size_bytes, ranges: Vec::new() }
    }

    /// Adds a file, or a directory with all that is under it on the same file system.
    pub fn add(&mut self, path: &Path) -> Result<(), Error> {
        let device = fs::metadata(path).map_err(unreadable(path))?.dev();
        let start = self
            .start_of(device)
            .ok_or_else(|| Error::NotOnVolume { path: path.into(), volume: self.name.clone() })?;
        let mut pending = vec![fs::canonicalize(path).map_err(unreadable(path))?];
        while let Some(path) = pending.pop() {
            match self.visit(&path, device, start, &mut pending) {
                // It was deleted since its directory was read.
                Err(cause) if cause.kind() == io::ErrorKind::NotFound => (),
                visited => visited.map_err(unreadable(&path))?,
            }
        }
        Ok(())
    }

    fn start_of(&self, device: u64) -> Option<u64> {
        let sysfs = PathBuf::from(format!("/sys/dev/block/{}:{}", major(device), minor(device)));
        start_on_volume(&sysfs, self.name, self.size_bytes)
    }

    fn visit(
        &mut self,
        path: &Path,
        device: u64,
        start: u64,
        pending: &mut Vec<PathBuf>,
    ) -> io::Result<()> {
        let metadata = fs::symlink_metadata(path)?;
        if metadata.dev() != device {
            return Ok(());
        }
        if metadata.is_dir() {
            for entry in fs::read_dir(path)? {
                pending.push(entry?.path());
            }
        } else if metadata.is_file() {
            for range in stored_ranges(&File::open(path)?)? {
                self.ranges.push(ByteRange {
                    offset_bytes: start + range.start,
                    length_bytes: range.bytes(),
                });
            }
        }
        Ok(())
    }
}

fn unreadable(path: &Path) -> impl FnOnce(io::Error) -> Error {
    move |cause| Error::FileNotMapped { path: path.into(), cause }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::mock::name;

    #[test]
    fn a_partition_counts_from_its_disk_and_other_disks_are_refused() {
        let disk = tempfile::tempdir().unwrap();
        let (partition, db) = (disk.path().join("p1"), name("db"));
        fs::create_dir(&partition).unwrap();
        let set = |device: &Path, attribute, text| fs::write(device.join(attribute), text).unwrap();
        set(&partition, "partition", "1\n");
        set(&partition, "start", "2048\n");
        set(disk.path(), "size", "8192\n");
        assert_eq!(start_on_volume(&partition, &db, 4 << 20), Some(1 << 20));
        assert_eq!(start_on_volume(&partition, &db, 8 << 20), None);
        set(disk.path(), "backend", "vdm/db\n");
        assert_eq!(start_on_volume(&partition, &db, 8 << 20), Some(1 << 20));
        assert_eq!(start_on_volume(&partition, &name("logs"), 4 << 20), None);
    }
}
