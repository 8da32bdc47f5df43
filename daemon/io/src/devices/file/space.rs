//! Allocating, zeroing, freeing and mapping the space of a file or device. These calls block.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};
use nix::unistd::{Whence, lseek};

use super::Kind;
use super::status::{FileSystem, file_system};
use crate::{ByteOffset, ByteRange, Extent, SECTOR_BYTES, ZeroMode};

const EXTENTS_MAX: usize = 1024;

const KEEP_SIZE: FallocateFlags = FallocateFlags::FALLOC_FL_KEEP_SIZE;
const PUNCH_HOLE: FallocateFlags = FallocateFlags::FALLOC_FL_PUNCH_HOLE.union(KEEP_SIZE);
/// On a block device this is BLKZEROOUT.
const ZERO_RANGE: FallocateFlags = FallocateFlags::FALLOC_FL_ZERO_RANGE.union(KEEP_SIZE);

nix::ioctl_write_ptr_bad!(discard, nix::request_code_none!(0x12, 119), [u64; 2]);

nix::ioctl_read_bad!(get_flags, libc::FS_IOC_GETFLAGS, libc::c_int);
nix::ioctl_write_ptr_bad!(set_flags, libc::FS_IOC_SETFLAGS, libc::c_int);
nix::ioctl_readwrite_bad!(fiemap, nix::request_code_readwrite!(b'f', 11, 32), FileMap);

const NOCOW_FLAG: libc::c_int = 0x0080_0000;
/// Has the file's delayed allocations made first.
const MAP_SYNC: u32 = 0x1;
const EXTENT_PLACE_UNKNOWN: u32 = 0x2;
const EXTENT_UNWRITTEN: u32 = 0x800;

/// How long a call is repeated while the kernel answers EAGAIN.
const BUSY_PAUSE: Duration = Duration::from_millis(10);
const BUSY_PAUSES_MAX: u32 = 3000;

/// The kernel's `struct fiemap`, with room for its extents.
#[derive(Default)]
#[repr(C)]
pub struct FileMap {
    start: u64,
    bytes: u64,
    flags: u32,
    mapped_count: u32,
    room_count: u32,
    reserved: u32,
    extents: [MappedExtent; 32],
}

#[derive(Default)]
#[repr(C)]
struct MappedExtent {
    start: u64,
    physical_start: u64,
    bytes: u64,
    reserved: [u64; 2],
    flags: u32,
    more_reserved: [u32; 3],
}

const _: () = assert!(size_of::<FileMap>() == 32 + 32 * 56);

/// False if the file system or device cannot do it.
fn supported(mut call: impl FnMut() -> nix::Result<()>) -> io::Result<bool> {
    let mut pauses = 0;
    loop {
        match call() {
            Err(Errno::EINTR) => {}
            Err(Errno::EAGAIN) if pauses < BUSY_PAUSES_MAX => {
                pauses += 1;
                std::thread::sleep(BUSY_PAUSE);
            }
            Err(Errno::EOPNOTSUPP | Errno::ENOSYS | Errno::ENOTTY) => return Ok(false),
            result => return Ok(result.map(|()| true)?),
        }
    }
}

fn flags(file: &File) -> nix::Result<libc::c_int> {
    let mut flags = 0;
    // SAFETY: this request stores one `int`.
    unsafe { get_flags(file.as_raw_fd(), &mut flags) }?;
    Ok(flags)
}

/// Whether the file is on btrfs, and each write to it takes new space there.
pub fn is_copied_on_write(file: &File) -> bool {
    file_system(file) == FileSystem::Btrfs && flags(file).is_ok_and(|flags| flags & NOCOW_FLAG == 0)
}

/// Has an empty file overwritten in place from now on, so that its space stays its own.
pub fn forbid_copy_on_write(file: &File) {
    if is_copied_on_write(file)
        && let Ok(flags) = flags(file)
    {
        // SAFETY: this request reads one `int`. If it fails, opening the FED warns of the result.
        let _ = unsafe { set_flags(file.as_raw_fd(), &(flags | NOCOW_FLAG)) };
    }
}

/// Where a file's data lies on the device of its file system.
pub fn stored_ranges(file: &File) -> io::Result<Vec<ByteRange>> {
    let (mut ranges, mut start) = (Vec::new(), 0);
    loop {
        let mut map =
            FileMap { start, bytes: u64::MAX - start, flags: MAP_SYNC, ..FileMap::default() };
        map.room_count = map.extents.len() as u32;
        // SAFETY: the request fills at most `room_count` extents.
        unsafe { fiemap(file.as_raw_fd(), &mut map) }?;
        for extent in &map.extents[..map.mapped_count as usize] {
            start = start.max(extent.start + extent.bytes);
            if extent.flags & EXTENT_PLACE_UNKNOWN == 0 {
                ranges.push(ByteRange::at(ByteOffset(extent.physical_start), extent.bytes));
            }
        }
        if map.mapped_count < map.room_count || start == map.start {
            return Ok(ranges);
        }
    }
}

/// Visits, in order, the runs of `range` that are holes, or are reserved and were never written.
pub fn visit_unwritten(
    file: &File,
    range: ByteRange,
    mut visit: impl FnMut(ByteRange),
) -> io::Result<()> {
    let (mut mapped_end, mut written_end) = (range.start, range.start);
    while mapped_end < range.end {
        let mut map =
            FileMap { start: mapped_end, bytes: range.end - mapped_end, ..FileMap::default() };
        map.room_count = map.extents.len() as u32;
        // SAFETY: the request fills at most `room_count` extents.
        unsafe { fiemap(file.as_raw_fd(), &mut map) }?;
        for extent in &map.extents[..map.mapped_count as usize] {
            // btrfs may also report extents that lie outside the range.
            let part = ByteRange::at(ByteOffset(extent.start), extent.bytes).intersect(range);
            if part.is_empty() {
                continue;
            }
            mapped_end = mapped_end.max(part.end);
            if extent.flags & EXTENT_UNWRITTEN == 0 {
                if written_end < part.start {
                    visit(ByteRange { start: written_end, end: part.start });
                }
                written_end = written_end.max(part.end);
            }
        }
        if map.mapped_count < map.room_count {
            break;
        }
        if mapped_end == map.start {
            // The rest is unknown, and so counts as written.
            return Ok(());
        }
    }
    if written_end < range.end {
        visit(ByteRange { start: written_end, end: range.end });
    }
    Ok(())
}

fn try_fallocate(file: &File, flags: FallocateFlags, range: ByteRange) -> io::Result<bool> {
    supported(|| fallocate(file, flags, range.start as i64, range.bytes() as i64))
}

/// Gives an empty file `bytes` of zeroes that have their space.
pub fn allocate(file: &File, bytes: u64) -> io::Result<()> {
    // Otherwise the attempt would fill the file system, and fail its other users, before failing.
    let room = nix::sys::statvfs::fstatvfs(file)?;
    if room.blocks() > 0 && bytes / room.fragment_size().max(1) > room.blocks_free() {
        return Err(Errno::ENOSPC.into());
    }
    let all = ByteRange { start: 0, end: bytes };
    if all.is_empty() || try_fallocate(file, FallocateFlags::empty(), all)? {
        return Ok(());
    }
    let zeroes = vec![0; 1 << 20];
    for part in all.split(zeroes.len() as u64) {
        file.write_all_at(&zeroes[..part.bytes() as usize], part.start)?;
    }
    Ok(())
}

/// Reserves space for the first `bytes`, where the file system can. The contents stay.
pub fn fill_holes(file: &File, bytes: u64) -> io::Result<()> {
    if bytes > 0 {
        try_fallocate(file, KEEP_SIZE, ByteRange { start: 0, end: bytes })?;
    }
    Ok(())
}

/// False if only writing zeroes will do it.
pub fn zero(file: &File, kind: Kind, range: ByteRange, mode: ZeroMode) -> io::Result<bool> {
    if kind == Kind::DeviceDax {
        return Ok(false);
    }
    if !mode.no_hole && try_fallocate(file, PUNCH_HOLE, range)? {
        return Ok(true);
    }
    // For a block device with no command for it, the kernel writes the zeroes itself.
    let may_be_slow = kind == Kind::Block;
    Ok(!(mode.fast_only && may_be_slow) && try_fallocate(file, ZERO_RANGE, range)?)
}

pub fn trim(file: &File, kind: Kind, range: ByteRange) -> io::Result<()> {
    let start_and_length = [range.start, range.bytes()];
    match kind {
        Kind::Regular => try_fallocate(file, PUNCH_HOLE, range).map(drop),
        Kind::Block => {
            // SAFETY: BLKDISCARD reads two 64-bit numbers.
            supported(|| unsafe { discard(file.as_raw_fd(), &start_and_length) }.map(drop))
                .map(drop)
        }
        Kind::DeviceDax => Ok(()),
    }
}

/// A sector that is partly data counts as data.
pub fn extents(file: &File, range: ByteRange) -> io::Result<Vec<Extent>> {
    let seek = |from: u64, whence, otherwise| match lseek(file, from as i64, whence) {
        Ok(found) => Ok((found as u64).min(range.end)),
        Err(Errno::ENXIO) => Ok(range.end),
        // The file system cannot tell.
        Err(Errno::EINVAL | Errno::EOPNOTSUPP) => Ok(otherwise),
        Err(errno) => Err(errno),
    };
    let mut extents = Vec::new();
    let mut start = range.start;
    while start < range.end && extents.len() < EXTENTS_MAX {
        let data_start = seek(start, Whence::SeekData, start)? / SECTOR_BYTES * SECTOR_BYTES;
        let hole = data_start > start;
        let end = if hole {
            data_start
        } else {
            seek(start, Whence::SeekHole, range.end)?.max(start + 1).next_multiple_of(SECTOR_BYTES)
        };
        extents.push(Extent { bytes: end - start, hole, zero: hole });
        start = end;
    }
    Ok(extents)
}
