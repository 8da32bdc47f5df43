//! Allocating, zeroing, freeing and mapping the space of a file or device. These calls block.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};
use nix::unistd::{Whence, lseek};

use super::Kind;
use crate::{ByteRange, Extent, SECTOR_BYTES, ZeroMode};

const EXTENTS_MAX: usize = 1024;

const KEEP_SIZE: FallocateFlags = FallocateFlags::FALLOC_FL_KEEP_SIZE;
const PUNCH_HOLE: FallocateFlags = FallocateFlags::FALLOC_FL_PUNCH_HOLE.union(KEEP_SIZE);
/// On a block device this is BLKZEROOUT.
const ZERO_RANGE: FallocateFlags = FallocateFlags::FALLOC_FL_ZERO_RANGE.union(KEEP_SIZE);

nix::ioctl_write_ptr_bad!(discard, nix::request_code_none!(0x12, 119), [u64; 2]);

/// False if the file system or device cannot do it.
fn supported(mut call: impl FnMut() -> nix::Result<()>) -> io::Result<bool> {
    loop {
        match call() {
            Err(Errno::EINTR) => {}
            Err(Errno::EOPNOTSUPP | Errno::ENOSYS | Errno::ENOTTY) => return Ok(false),
            result => return Ok(result.map(|()| true)?),
        }
    }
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
