//! What tells a file or block device from another, and from its earlier self. These calls block.
//!
//! Device numbers and names are never used: they change between boots.

use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use nix::sys::stat::{major, makedev, minor};

use crate::devices::digest;
use crate::{Fingerprint, is_on_local_file_system};

/// Where drivers put a disk's lasting name, best first.
const NAME_ATTRIBUTES: [&str; 6] =
    ["dm/uuid", "md/uuid", "wwid", "device/wwid", "serial", "device/serial"];

/// File times advance in steps of at most two scheduler ticks.
const CLOCK_STEP: Duration = Duration::from_millis(20);
/// The step on file systems that keep only whole seconds, or every other one.
const COARSE_CLOCK_STEP: Duration = Duration::from_secs(2);

/// From `MAJOR:MINOR`.
pub fn parse_device_number(text: &str) -> Option<u64> {
    let (major, minor) = text.split_once(':')?;
    Some(makedev(major.parse().ok()?, minor.parse().ok()?))
}

/// A device's directory in /sys.
pub struct Sysfs(PathBuf);

impl Sysfs {
    pub fn block(number: u64) -> Self {
        Self(format!("/sys/dev/block/{}:{}", major(number), minor(number)).into())
    }

    pub fn char(number: u64) -> Self {
        Self(format!("/sys/dev/char/{}:{}", major(number), minor(number)).into())
    }

    #[cfg(test)]
    pub fn at(directory: PathBuf) -> Self {
        Self(directory)
    }

    fn text(&self, attribute: &str) -> Option<String> {
        let text = fs::read_to_string(self.0.join(attribute)).ok()?;
        Some(text.trim().to_owned()).filter(|text| !text.is_empty())
    }

    pub fn number(&self, attribute: &str) -> Option<u64> {
        self.text(attribute)?.parse().ok()
    }

    /// `None` unless this is a partition.
    pub fn whole_disk(&self) -> Option<Self> {
        self.text("partition").map(|_| Self(self.0.join("..")))
    }

    pub fn device_number(&self) -> Option<u64> {
        parse_device_number(&self.text("dev")?)
    }

    pub fn mapper_name(&self) -> Option<String> {
        self.text("dm/name")
    }

    /// The devices that a device-mapper, MD or similar device is made of.
    pub fn slaves(&self) -> Vec<u64> {
        let entries = fs::read_dir(self.0.join("slaves")).into_iter().flatten().flatten();
        entries.filter_map(|entry| Self(entry.path()).device_number()).collect()
    }

    pub fn loop_backing(&self) -> Option<PathBuf> {
        self.text("loop/backing_file").map(PathBuf::from)
    }

    pub fn is_dax(&self) -> bool {
        fs::read_link(self.0.join("subsystem")).is_ok_and(|subsystem| subsystem.ends_with("dax"))
    }

    pub fn is_read_only(&self) -> bool {
        self.number("ro") == Some(1)
    }

    pub fn sector_bytes(&self) -> Option<u32> {
        let disk = self.whole_disk();
        disk.as_ref().unwrap_or(self).number("queue/logical_block_size")?.try_into().ok()
    }

    fn backing_file(&self) -> Option<(PathBuf, Metadata)> {
        let path = self.loop_backing()?;
        let metadata = fs::metadata(&path).ok().filter(Metadata::is_file)?;
        Some((path, metadata))
    }

    fn identity(&self) -> Option<String> {
        if let Some(disk) = self.whole_disk() {
            return Some(format!("{} from sector {}", disk.identity()?, self.text("start")?));
        }
        if let Some((_, backing)) = self.backing_file() {
            let offset = self.text("loop/offset")?;
            return Some(format!("{} from byte {offset}", file_identity(&backing)?));
        }
        NAME_ATTRIBUTES.iter().find_map(|attribute| self.text(attribute))
    }

    /// Only of a loop device over all of its file: otherwise a neighbour's writes would count.
    fn own_backing_file(&self) -> Option<File> {
        let is_whole =
            self.number("loop/offset") == Some(0) && self.number("loop/sizelimit") == Some(0);
        File::open(self.backing_file().filter(|_| is_whole)?.0).ok()
    }

    fn change_stamp(&self) -> io::Result<Option<u64>> {
        let Some(file) = self.own_backing_file() else { return Ok(None) };
        let stamp = settled_stamp(&file.metadata()?)?;
        match file.sync_all() {
            // A read-only file system has nothing to sync.
            Err(error) if matches!(error.raw_os_error(), Some(libc::EINVAL | libc::EROFS)) => {}
            synced => synced?,
        }
        Ok(Some(stamp))
    }
}

/// `None` without a birth time, since file systems that lack one also make up their inode numbers.
fn file_identity(metadata: &Metadata) -> Option<String> {
    let born = metadata.created().ok()?.duration_since(UNIX_EPOCH).ok()?;
    Some(format!("inode {} born {}", metadata.ino(), born.as_nanos()))
}

/// Returns only when the clock has moved on, so that the next write cannot get the same time.
fn settled_stamp(metadata: &Metadata) -> io::Result<u64> {
    let step = if metadata.mtime_nsec() == 0 { COARSE_CLOCK_STEP } else { CLOCK_STEP };
    let age = SystemTime::now().duration_since(metadata.modified()?).unwrap_or_default();
    std::thread::sleep(step.saturating_sub(age));
    Ok(digest(&format!("{}.{:09}", metadata.mtime(), metadata.mtime_nsec())))
}

/// The caller must then sync the file's inode, or a power cut could take the stamp back.
pub fn fingerprint(file: &File) -> io::Result<Fingerprint> {
    let metadata = file.metadata()?;
    let (identity, change_stamp) = if metadata.is_file() {
        (file_identity(&metadata), Some(settled_stamp(&metadata)?))
    } else {
        let device = Sysfs::block(metadata.rdev());
        (device.identity(), device.change_stamp()?)
    };
    Ok(Fingerprint { identity: identity.as_deref().map(digest), change_stamp })
}

/// The modification time of a file, or of a loop device's, unless a server's clock may set it.
pub fn modified(file: &File) -> Option<SystemTime> {
    let metadata = file.metadata().ok()?;
    if !metadata.is_file() {
        return modified(&Sysfs::block(metadata.rdev()).own_backing_file()?);
    }
    metadata.modified().ok().filter(|_| is_on_local_file_system(file))
}
