//! Opening, creating and measuring a file or device. These calls block.

use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind, Seek, SeekFrom};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use nix::fcntl::{FcntlArg, OFlag, fcntl};

use super::identity::Sysfs;
use super::locks::{self, Locked};
use super::status::{self, Status};
use super::{Kind, describe, space};
use crate::{BUFFER_ALIGN_BYTES, DeviceError, IoBuf, OpenOptions, SECTOR_BYTES, unblock};

const OWNER_ONLY: u32 = 0o600;

/// A locked file.
pub struct Opened {
    pub locked: Locked,
    pub path: PathBuf,
    pub file_system: status::FileSystem,
    pub kind: Kind,
    pub size_bytes: u64,
    /// The unit of O_DIRECT transfers, if they are possible.
    pub direct_sector_bytes: Option<u32>,
    pub read_only: bool,
}

impl Opened {
    pub async fn at(path: &Path, options: OpenOptions) -> Result<Self, DeviceError> {
        let path = path.to_owned();
        unblock(move || Self::open(&path, options)).await
    }

    fn open(path: &Path, options: OpenOptions) -> Result<Self, DeviceError> {
        let name = path.display().to_string();
        let failed = |action| {
            let name = &name;
            move |error| describe(action, name, &error)
        };
        let create_bytes = options.create_bytes.filter(|_| !options.read_only);
        let create_bytes = create_bytes.map(|bytes| bytes - bytes % SECTOR_BYTES);
        let created = create_bytes.is_some() && create(path).map_err(failed("create"))?;
        // Checked before opening, which on a FIFO would hang and on a tape would rewind it.
        let kind = Kind::of(&fs::metadata(path).map_err(failed("open"))?).ok_or_else(|| {
            DeviceError::Invalid(format!("{name} is neither a file nor a block device"))
        })?;
        let locked = locks::open(path, kind, options.read_only).map_err(failed("open"))?;
        let locked = locked.ok_or_else(|| {
            DeviceError::Busy(format!(
                "{name} is in use: it is mounted, or another volume or program has locked it \
                 or what it is made of"
            ))
        })?;
        let file = &locked.file;
        if let (Some(bytes), Kind::Regular) = (create_bytes, kind) {
            reserve(file, path, bytes, created).map_err(failed("allocate space for"))?;
        }
        let size_bytes = size_now(file, kind).map_err(failed("measure"))?;
        if size_bytes == 0 && kind == Kind::Block {
            return Err(DeviceError::Missing(format!("{name} has nothing attached to it yet")));
        }
        if size_bytes < SECTOR_BYTES {
            return Err(DeviceError::Invalid(format!(
                "{name} has {size_bytes} bytes, which is less than one sector; give it a size"
            )));
        }
        let metadata = file.metadata().map_err(failed("examine"))?;
        // Such a device can be opened for writing, and then fails every write.
        let write_protected = kind == Kind::Block && Sysfs::block(metadata.rdev()).is_read_only();
        if write_protected && !options.read_only {
            return Err(DeviceError::Invalid(format!(
                "{name} is write-protected; it can only be used read-only"
            )));
        }
        Ok(Self {
            path: path.into(),
            kind,
            size_bytes,
            file_system: status::file_system(file),
            direct_sector_bytes: direct_sector_bytes(file, kind, &metadata),
            read_only: options.read_only,
            locked,
        })
    }
}

fn directory_of(path: &Path) -> &Path {
    path.parent().filter(|parent| *parent != Path::new("")).unwrap_or(Path::new("."))
}

/// Makes an empty file if there is none, and says whether it did.
fn create(path: &Path) -> io::Result<bool> {
    // A mistyped device name must not become a file in /dev, which is in RAM.
    let file_system = |path: &Path| fs::metadata(path).map(|metadata| metadata.dev()).ok();
    if path.starts_with("/dev") && file_system(directory_of(path)) == file_system("/dev".as_ref()) {
        return Ok(false);
    }
    match File::options().write(true).create_new(true).mode(OWNER_ONLY).open(path) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(false),
        created => created.map(|_| true),
    }
}

/// Gives an empty file its size, or fills the holes of one that has a size already.
fn reserve(file: &File, path: &Path, bytes: u64, created: bool) -> io::Result<()> {
    let metadata = file.metadata()?;
    if metadata.len() > 0 {
        let is_sparse = metadata.blocks() * 512 < metadata.len();
        return if is_sparse { space::fill_holes(file, bytes.min(metadata.len())) } else { Ok(()) };
    }
    space::forbid_copy_on_write(file);
    let reserved = file
        .set_permissions(fs::Permissions::from_mode(OWNER_ONLY))
        .and_then(|()| space::allocate(file, bytes))
        .and_then(|()| file.sync_all())
        .and_then(|()| File::open(directory_of(path))?.sync_all());
    if reserved.is_err() {
        // The first error is the one to report.
        let _ = file.set_len(0);
        if created {
            let _ = fs::remove_file(path);
        }
    }
    reserved
}

pub fn size_now(mut file: &File, kind: Kind) -> io::Result<u64> {
    match kind {
        Kind::Regular => Ok(Status::of(file)?.size_bytes),
        Kind::Block => file.seek(SeekFrom::End(0)),
        Kind::DeviceDax => {
            Sysfs::char(file.metadata()?.rdev()).number("size").ok_or(ErrorKind::NotFound.into())
        }
    }
}

pub fn set_direct(file: &File, direct: bool) -> io::Result<()> {
    let mut flags = OFlag::from_bits_retain(fcntl(file, FcntlArg::F_GETFL)?);
    flags.set(OFlag::O_DIRECT, direct);
    fcntl(file, FcntlArg::F_SETFL(flags))?;
    Ok(())
}

nix::ioctl_read_bad!(logical_sector_bytes, libc::BLKSSZGET, libc::c_int);

fn direct_sector_bytes(file: &File, kind: Kind, metadata: &Metadata) -> Option<u32> {
    set_direct(file, true).and_then(|()| set_direct(file, false)).ok()?;
    if kind == Kind::Block {
        let mut bytes = 0;
        // SAFETY: this request stores one `int`.
        unsafe { logical_sector_bytes(file.as_raw_fd(), &mut bytes) }.ok()?;
        return bytes.try_into().ok();
    }
    let bytes = status::stated_direct_alignment(file).or_else(|| {
        probe_direct_alignment(file, Sysfs::block(metadata.dev()).sector_bytes().unwrap_or(512))
    })?;
    (1..=4096).contains(&bytes).then_some(bytes.max(512))
}

/// The smallest unit, from `least_bytes` up, that an O_DIRECT read is not refused for.
fn probe_direct_alignment(file: &File, least_bytes: u32) -> Option<u32> {
    set_direct(file, true).ok()?;
    let mut buf = IoBuf::recycled(BUFFER_ALIGN_BYTES);
    let mut units = [512, 1024, 2048, 4096].into_iter().filter(|&bytes| bytes >= least_bytes);
    let found = units.find(|&bytes| {
        let read = file.read_at(&mut buf[..bytes as usize], 0);
        !read.is_err_and(|error| error.raw_os_error() == Some(libc::EINVAL))
    });
    set_direct(file, false).ok().and(found)
}
