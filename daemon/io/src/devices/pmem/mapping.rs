//! A shared mapping of a file. Another process could change its bytes, so no reference to them is
//! ever made: they are only copied.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::ptr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use libc::c_int;

use crate::fault::{self, BusError};
use crate::{ByteOffset, prefetch};

/// Other threads' `mmap` calls wait while one such step is being faulted in.
const PREFAULT_STEP_BYTES: usize = 2 << 20;

/// A block goes to a slot that has not been touched for long. An ordinary store would first have to
/// fetch the old contents.
#[cfg(target_arch = "x86_64")]
const UNCACHED_STORE_BYTES_MIN: usize = 4096;

/// Makes the file system's own records durable before a page can be stored to. Only DAX takes it.
const SYNCHRONOUS: c_int = libc::MAP_SHARED_VALIDATE | libc::MAP_SYNC;

pub struct Mapping {
    file: Arc<File>,
    start: *mut u8,
    bytes: usize,
    protection: c_int,
    flags: c_int,
    /// After a fault, the file could not be mapped again.
    lost: AtomicBool,
    prefault_stopped: AtomicBool,
}

// SAFETY: the mapping belongs to the process, and is unmapped only by `drop`.
unsafe impl Send for Mapping {}
// SAFETY: the bytes are only copied, and only by the device's thread; the other one just advises.
unsafe impl Sync for Mapping {}

impl Mapping {
    pub fn new(file: Arc<File>, bytes: u64, writable: bool) -> io::Result<Self> {
        fault::install_handler()?;
        let bytes = usize::try_from(bytes).map_err(io::Error::other)?;
        let protection = libc::PROT_READ | if writable { libc::PROT_WRITE } else { 0 };
        let map = |flags| {
            // SAFETY: the kernel picks the address, so nothing that exists is replaced.
            match unsafe {
                libc::mmap(ptr::null_mut(), bytes, protection, flags, file.as_raw_fd(), 0)
            } {
                libc::MAP_FAILED => Err(io::Error::last_os_error()),
                start => Ok((start.cast(), flags)),
            }
        };
        // Elsewhere we have no stores that go around the cache, and leave the flushing to the kernel.
        let synchronous = if cfg!(target_arch = "x86_64") { map(SYNCHRONOUS).ok() } else { None };
        let (start, flags) = synchronous.map_or_else(|| map(libc::MAP_SHARED), Ok)?;
        let (lost, prefault_stopped) = Default::default();
        Ok(Self { file, start, bytes, protection, flags, lost, prefault_stopped })
    }

    /// Whether a store is durable when it returns.
    pub fn is_synchronous(&self) -> bool {
        self.flags == SYNCHRONOUS
    }

    pub fn load(&self, offset: ByteOffset, out: &mut [u8]) -> Result<(), BusError> {
        self.access(offset, out.len(), |mapped| {
            // SAFETY: `access` checked the bounds, and `out` cannot lie in the mapping.
            unsafe { ptr::copy_nonoverlapping(mapped, out.as_mut_ptr(), out.len()) }
        })
    }

    /// Starts bringing these bytes into the processor's cache.
    #[inline]
    pub fn prefetch(&self, offset: ByteOffset, bytes: usize) {
        for line in (0..bytes).step_by(64) {
            prefetch(self.start.wrapping_add(offset.0 as usize + line));
        }
    }

    pub fn store(&self, offset: ByteOffset, data: &[u8]) -> Result<(), BusError> {
        assert!(self.protection & libc::PROT_WRITE != 0);
        self.access(offset, data.len(), |mapped| {
            #[cfg(target_arch = "x86_64")]
            if self.is_synchronous() || data.len() >= UNCACHED_STORE_BYTES_MIN {
                // SAFETY: `access` checked the bounds, and the mapping is writable.
                return unsafe { store_around_cache(mapped, data) };
            }
            // SAFETY: as above, and `data` cannot lie in the mapping.
            unsafe { ptr::copy_nonoverlapping(data.as_ptr(), mapped, data.len()) }
        })
    }

    fn access(
        &self,
        offset: ByteOffset,
        bytes: usize,
        copy: impl FnOnce(*mut u8),
    ) -> Result<(), BusError> {
        assert!(bytes <= self.bytes && offset.0 <= (self.bytes - bytes) as u64);
        if self.lost.load(Relaxed) {
            return Err(BusError);
        }
        let mapped = self.start.wrapping_add(offset.0 as usize);
        // SAFETY: the range is our whole mapping, to which no reference exists.
        let copied = unsafe { fault::guarded(self.start, self.bytes, || copy(mapped)) };
        if copied.is_err() {
            let (flags, fd) = (self.flags | libc::MAP_FIXED, self.file.as_raw_fd());
            // SAFETY: this replaces only the blank memory that the fault left in our own range.
            let start =
                unsafe { libc::mmap(self.start.cast(), self.bytes, self.protection, flags, fd, 0) };
            self.lost.store(start == libc::MAP_FAILED, Relaxed);
        }
        copied
    }

    /// Maps every page now, so that hits take no faults. This blocks.
    pub fn prefault(&self) {
        for at in (0..self.bytes).step_by(PREFAULT_STEP_BYTES) {
            let (start, bytes) =
                (self.start.wrapping_add(at), PREFAULT_STEP_BYTES.min(self.bytes - at));
            // SAFETY: the range is within the mapping, and this advice changes no contents. Faulting
            // for writing would: it dirties every page and sets the file's time.
            let refused =
                unsafe { libc::madvise(start.cast(), bytes, libc::MADV_POPULATE_READ) } != 0;
            if refused || self.prefault_stopped.load(Relaxed) {
                return;
            }
        }
    }

    pub fn stop_prefaulting(&self) {
        self.prefault_stopped.store(true, Relaxed);
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // After a failed `mmap` the range may have been given to someone else.
        if !self.lost.load(Relaxed) {
            // SAFETY: the range is our mapping, and no pointer into it outlives `access`.
            unsafe { libc::munmap(self.start.cast(), self.bytes) };
        }
    }
}

/// Copies with non-temporal stores, which need no cache-line write-back, and waits for them.
///
/// # Safety
/// `to` must be writable for `data.len()` bytes.
#[cfg(target_arch = "x86_64")]
unsafe fn store_around_cache(to: *mut u8, data: &[u8]) {
    use std::arch::x86_64::{__m128i, _mm_loadu_si128, _mm_sfence, _mm_stream_si128};
    let to = to.cast::<__m128i>();
    let (words, rest) = data.as_chunks::<16>();
    assert!(rest.is_empty() && to.is_aligned());
    for (index, word) in words.iter().enumerate() {
        // SAFETY: both are in bounds, `to` is aligned, and the fence follows before any other use.
        unsafe { _mm_stream_si128(to.add(index), _mm_loadu_si128(word.as_ptr().cast())) };
    }
    // SAFETY: every x86-64 processor has SSE.
    unsafe { _mm_sfence() };
}

#[cfg(all(test, target_arch = "x86_64"))]
mod tests {
    use crate::IoBuf;

    #[test]
    fn stores_around_the_cache_copy_exactly_from_unaligned_memory() {
        let data: Vec<u8> = (0..1025).map(|index| (index % 251) as u8 + 1).collect();
        let mut target = IoBuf::zeroed(2048);
        // SAFETY: the target has 1536 bytes from there.
        unsafe { super::store_around_cache(target[512..].as_mut_ptr(), &data[1..]) };
        assert_eq!(*target, [&[0; 512], &data[1..], &[0; 512]].concat());
    }
}
