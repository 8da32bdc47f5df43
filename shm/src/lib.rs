//! Memory that the daemon writes and its clients read.
//!
//! It is a memfd, sealed once the daemon has mapped it. Whoever gets the descriptor can neither
//! write nor resize it, so nobody can fault, and the daemon has no reason to read it.
//!
//! This is apart from `vdm-io` because the client library needs it too.

mod pulse;

use std::io;
use std::num::NonZeroUsize;
use std::os::fd::{AsFd, OwnedFd};
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU64, Ordering, fence};

use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::mman::{MapFlags, ProtFlags, mmap, munmap};
use nix::sys::stat::fstat;
use nix::unistd::ftruncate;
pub use pulse::{Pulse, pulse};

const WORD_BYTES: usize = size_of::<u64>();

struct Mapping {
    start: NonNull<AtomicU64>,
    words: usize,
}

// SAFETY: the memory belongs to no thread, and is reached only through atomics.
unsafe impl Send for Mapping {}
// SAFETY: as for `Send`.
unsafe impl Sync for Mapping {}

impl Mapping {
    fn new(file: impl AsFd, words: usize, protection: ProtFlags) -> io::Result<Self> {
        let bytes = words.checked_mul(WORD_BYTES).and_then(NonZeroUsize::new);
        let bytes = bytes.ok_or(io::ErrorKind::InvalidInput)?;
        // SAFETY: the kernel picks the address, so nothing that exists is replaced.
        let start = unsafe { mmap(None, bytes, protection, MapFlags::MAP_SHARED, file, 0) }?;
        Ok(Self { start: start.cast(), words })
    }

    #[inline]
    fn words(&self) -> &[AtomicU64] {
        // SAFETY: the mapping is page-aligned and lasts as long as `self`, its file is sealed
        // against shrinking, and other processes change it only by atomic stores.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr(), self.words) }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: this is the whole of our own mapping, and no borrow of it outlives `self`.
        let _ = unsafe { munmap(self.start.cast(), self.words * WORD_BYTES) };
    }
}

/// The only writable view of some shared words.
pub struct Writer(Mapping);

impl Writer {
    /// `words` zeroes, and the descriptor to give to a [`Reader`].
    pub fn create(words: usize) -> io::Result<(Self, OwnedFd)> {
        let file = memfd_create(c"vdmcache", MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING)?;
        let bytes = words.checked_mul(WORD_BYTES).and_then(|bytes| bytes.try_into().ok());
        ftruncate(&file, bytes.ok_or(io::ErrorKind::InvalidInput)?)?;
        let mapping = Mapping::new(&file, words, ProtFlags::PROT_READ | ProtFlags::PROT_WRITE)?;
        let seals = SealFlag::F_SEAL_SHRINK
            | SealFlag::F_SEAL_GROW
            | SealFlag::F_SEAL_FUTURE_WRITE
            | SealFlag::F_SEAL_SEAL;
        fcntl(&file, FcntlArg::F_ADD_SEALS(seals))?;
        Ok((Self(mapping), file))
    }

    /// Every reader sees the value by the time that this returns.
    pub fn store(&self, index: usize, value: u64) {
        self.0.words()[index].store(value, Ordering::SeqCst);
    }
}

pub struct Reader(Mapping);

impl Reader {
    /// Maps the first `words` of a [`Writer`]'s descriptor.
    pub fn open(file: impl AsFd, words: usize) -> io::Result<Self> {
        let seals = SealFlag::from_bits_retain(fcntl(&file, FcntlArg::F_GET_SEALS)?);
        let held_words = usize::try_from(fstat(&file)?.st_size).unwrap_or(0) / WORD_BYTES;
        if !seals.contains(SealFlag::F_SEAL_SHRINK) || held_words < words {
            let problem = "the shared memory is too short, or could be made so";
            return Err(io::Error::new(io::ErrorKind::InvalidData, problem));
        }
        Mapping::new(file, words, ProtFlags::PROT_READ).map(Self)
    }

    /// `None` past the end.
    #[inline]
    pub fn load(&self, index: usize) -> Option<u64> {
        // Only relaxed loads are certain to work on read-only pages.
        let value = self.0.words().get(index)?.load(Ordering::Relaxed);
        fence(Ordering::Acquire);
        Some(value)
    }
}

#[cfg(test)]
mod tests {
    use nix::fcntl::{FallocateFlags, fallocate};

    use super::*;

    #[test]
    fn a_reader_sees_stores_and_can_change_nothing() {
        let (writer, file) = Writer::create(1024).unwrap();
        let reader = Reader::open(&file, 1024).unwrap();
        writer.store(1023, 7);

        let punch = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
        assert!(fallocate(&file, punch, 0, 8192).is_err());
        assert!(ftruncate(&file, 0).is_err());
        assert!(nix::unistd::write(&file, &[1; 8]).is_err());
        assert!(Mapping::new(&file, 1024, ProtFlags::PROT_WRITE).is_err());
        assert_eq!([0, 1023, 1024].map(|index| reader.load(index)), [Some(0), Some(7), None]);
    }

    #[test]
    fn memory_that_could_fault_is_refused() {
        assert!(Reader::open(Writer::create(8).unwrap().1, 9).is_err());
        let unsealed = memfd_create(c"test", MFdFlags::MFD_ALLOW_SEALING).unwrap();
        ftruncate(&unsealed, 4096).unwrap();
        assert!(Reader::open(unsealed, 1).is_err());
    }
}
