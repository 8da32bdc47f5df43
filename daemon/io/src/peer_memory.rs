//! Memory that another process shares with us, such as a virtual machine's.
//!
//! Its owner can change it or take it away at any moment. So no reference to its bytes is ever
//! given out: they are only copied, and a fault is an error.

use std::cell::Cell;
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::ptr;
use std::sync::atomic::{AtomicU16, AtomicU64, Ordering};

use crate::fault;

/// What all such mappings may take of the address space, which our own allocations need too.
const BUDGET_BYTES: u64 = 32 << 40;
/// What one counts for at the least. That keeps their number far below `vm.max_map_count`.
const SHARE_BYTES_MIN: u64 = 2 << 30;

static SPENT_BYTES: AtomicU64 = AtomicU64::new(0);

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum MemoryFault {
    #[error("an address is misaligned, or outside the shared memory")]
    BadAddress,
    #[error("the shared memory has been taken away")]
    Vanished,
}

/// Part of [`BUDGET_BYTES`].
struct Share(u64);

impl Share {
    fn take(bytes: u64) -> io::Result<Self> {
        let bytes = bytes.max(SHARE_BYTES_MIN);
        let spend = |spent: u64| spent.checked_add(bytes).filter(|&sum| sum <= BUDGET_BYTES);
        match SPENT_BYTES.fetch_update(Ordering::Relaxed, Ordering::Relaxed, spend) {
            Ok(_) => Ok(Self(bytes)),
            Err(_) => Err(io::Error::other("clients have shared 32 TiB, which is the limit")),
        }
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        SPENT_BYTES.fetch_sub(self.0, Ordering::Relaxed);
    }
}

pub struct PeerMemory {
    /// The mapping, which is widened to whole pages of the file.
    start: *mut u8,
    mapped_bytes: usize,
    /// Where the part that was asked for begins in it.
    skipped_bytes: usize,
    bytes: u64,
    vanished: Cell<bool>,
    _share: Share,
}

// SAFETY: the mapping belongs to the process, and is unmapped only by `drop`.
unsafe impl Send for PeerMemory {}

impl PeerMemory {
    pub fn map(file: &File, offset_bytes: u64, bytes: u64) -> io::Result<Self> {
        fault::install_handler()?;
        let metadata = file.metadata()?;
        let file_bytes = if metadata.is_file() { metadata.len() } else { i64::MAX as u64 };
        if bytes == 0 || offset_bytes.checked_add(bytes).is_none_or(|end| end > file_bytes) {
            return Err(io::Error::other("the region is empty, or longer than its file"));
        }
        // On hugetlbfs this is the size of a page.
        let page_bytes = metadata.blksize().max(4096).next_power_of_two();
        let skipped_bytes = offset_bytes % page_bytes;
        let mapped_bytes = (skipped_bytes + bytes).next_multiple_of(page_bytes);
        let share = Share::take(mapped_bytes)?;
        let mapped_bytes = usize::try_from(mapped_bytes).map_err(io::Error::other)?;
        let (protection, fd) = (libc::PROT_READ | libc::PROT_WRITE, file.as_raw_fd());
        let from = (offset_bytes - skipped_bytes) as libc::off_t;
        // SAFETY: the kernel picks the address, so nothing that exists is replaced.
        let start = unsafe {
            libc::mmap(ptr::null_mut(), mapped_bytes, protection, libc::MAP_SHARED, fd, from)
        };
        if start == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        // SAFETY: the range is the new mapping, and this only keeps it out of our core dumps.
        unsafe { libc::madvise(start, mapped_bytes, libc::MADV_DONTDUMP) };
        Ok(Self {
            start: start.cast(),
            mapped_bytes,
            skipped_bytes: skipped_bytes as usize,
            bytes,
            vanished: Cell::new(false),
            _share: share,
        })
    }

    pub fn size_bytes(&self) -> u64 {
        self.bytes
    }

    #[inline]
    pub fn read(&self, at: u64, out: &mut [u8]) -> Result<(), MemoryFault> {
        let from = self.locate(at, out.len())?;
        // SAFETY: `locate` checked the bounds, and `out` cannot lie in the mapping.
        self.guarded(|| unsafe { ptr::copy_nonoverlapping(from, out.as_mut_ptr(), out.len()) })
    }

    #[inline]
    pub fn write(&self, at: u64, data: &[u8]) -> Result<(), MemoryFault> {
        let to = self.locate(at, data.len())?;
        // SAFETY: `locate` checked the bounds, and `data` cannot lie in the mapping.
        self.guarded(|| unsafe { ptr::copy_nonoverlapping(data.as_ptr(), to, data.len()) })
    }

    /// Reads a little-endian index in one piece. What the peer wrote before it can then be read.
    #[inline]
    pub fn load_index(&self, at: u64) -> Result<u16, MemoryFault> {
        let (index, mut value) = (self.locate_index(at)?, 0);
        // SAFETY: `locate_index` checked the bounds and the alignment.
        self.guarded(|| value = unsafe { AtomicU16::from_ptr(index) }.load(Ordering::Acquire))?;
        Ok(u16::from_le(value))
    }

    /// Writes a little-endian index in one piece, after all that was written before.
    #[inline]
    pub fn store_index(&self, at: u64, value: u16) -> Result<(), MemoryFault> {
        let index = self.locate_index(at)?;
        let value = value.to_le();
        // SAFETY: `locate_index` checked the bounds and the alignment.
        self.guarded(|| unsafe { AtomicU16::from_ptr(index) }.store(value, Ordering::Release))
    }

    #[inline]
    fn locate(&self, at: u64, bytes: usize) -> Result<*mut u8, MemoryFault> {
        if self.vanished.get() {
            Err(MemoryFault::Vanished)
        } else if at > self.bytes || bytes as u64 > self.bytes - at {
            Err(MemoryFault::BadAddress)
        } else {
            Ok(self.start.wrapping_add(self.skipped_bytes + at as usize))
        }
    }

    #[inline]
    fn locate_index(&self, at: u64) -> Result<*mut u16, MemoryFault> {
        let index = self.locate(at, size_of::<u16>())?.cast::<u16>();
        if index.is_aligned() { Ok(index) } else { Err(MemoryFault::BadAddress) }
    }

    #[inline]
    fn guarded(&self, copy: impl FnOnce()) -> Result<(), MemoryFault> {
        // SAFETY: the range is our whole mapping, and no reference into it outlives `copy`.
        if unsafe { fault::guarded(self.start, self.mapped_bytes, copy) }.is_err() {
            self.vanished.set(true);
            return Err(MemoryFault::Vanished);
        }
        Ok(())
    }
}

impl Drop for PeerMemory {
    fn drop(&mut self) {
        // SAFETY: the range is our mapping, or the blank memory that a fault put in its place.
        unsafe { libc::munmap(self.start.cast(), self.mapped_bytes) };
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt;

    use super::*;

    #[test]
    fn only_the_region_can_be_reached_and_only_while_its_file_holds_it() {
        let file = tempfile::tempfile().unwrap();
        file.write_all_at(b"abcd", 9000).unwrap();
        assert!(PeerMemory::map(&file, 9000, 5).is_err());
        assert!(PeerMemory::map(&file, u64::MAX, 2).is_err());
        let memory = PeerMemory::map(&file, 9000, 4).unwrap();
        assert_eq!(memory.load_index(2), Ok(u16::from_le_bytes(*b"cd")));
        for bad in [1, 4, u64::MAX] {
            assert_eq!(memory.load_index(bad), Err(MemoryFault::BadAddress));
        }
        file.set_len(0).unwrap();
        assert_eq!(memory.write(0, b"x"), Err(MemoryFault::Vanished));
        assert_eq!(memory.read(0, &mut [0]), Err(MemoryFault::Vanished));
    }
}
