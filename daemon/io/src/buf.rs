//! Page-aligned buffers, recycled through a bounded pool on each thread.

use std::alloc::{self, Layout};
use std::cell::RefCell;
use std::ops::{Deref, DerefMut, Range};
use std::ptr::NonNull;
use std::sync::Arc;

/// Alignment of every buffer: enough for O_DIRECT on 4096-byte sectors.
pub const BUFFER_ALIGN_BYTES: usize = 4096;

/// The most that a thread keeps in idle buffers.
const POOL_BYTES_MAX: usize = 32 << 20;

#[derive(Default)]
struct Pool {
    /// Indexed by the base-2 logarithm of the capacity.
    idle: [Vec<Allocation>; 26],
    idle_bytes: usize,
}

thread_local! {
    static POOL: RefCell<Pool> = RefCell::default();
}

/// Initialised heap memory whose size is a power of two.
struct Allocation {
    start: NonNull<u8>,
    layout: Layout,
}

// SAFETY: an allocation owns its bytes alone, as a `Box<[u8]>` does.
unsafe impl Send for Allocation {}
// SAFETY: a shared reference to it gives only shared access to the bytes.
unsafe impl Sync for Allocation {}

impl Allocation {
    fn new(bytes: usize) -> Self {
        let layout = Layout::from_size_align(bytes, BUFFER_ALIGN_BYTES).expect("a bounded size");
        // SAFETY: callers ask for at least `BUFFER_ALIGN_BYTES`, so the size is not zero.
        let start = unsafe { alloc::alloc_zeroed(layout) };
        let start = NonNull::new(start).unwrap_or_else(|| alloc::handle_alloc_error(layout));
        Self { start, layout }
    }
}

impl Drop for Allocation {
    fn drop(&mut self) {
        // SAFETY: `start` came from the global allocator with this layout and is freed only here.
        unsafe { alloc::dealloc(self.start.as_ptr(), self.layout) }
    }
}

/// An owned buffer. Its bytes never move, so the kernel can use them while an operation owns it.
pub struct IoBuf {
    /// `None` only while being dropped.
    allocation: Option<Allocation>,
    len: usize,
}

impl IoBuf {
    /// A buffer that still holds what its last user left: fill all of it before it is sent anywhere.
    pub fn recycled(len: usize) -> Self {
        let capacity = len.max(BUFFER_ALIGN_BYTES).next_power_of_two();
        let pooled = POOL.with_borrow_mut(|pool| {
            let allocation = pool.idle.get_mut(capacity.ilog2() as usize)?.pop()?;
            pool.idle_bytes -= capacity;
            Some(allocation)
        });
        Self { allocation: Some(pooled.unwrap_or_else(|| Allocation::new(capacity))), len }
    }

    pub fn zeroed(len: usize) -> Self {
        let mut buf = Self::recycled(len);
        buf.fill(0);
        buf
    }

    pub fn copy_of(bytes: &[u8]) -> Self {
        let mut buf = Self::recycled(bytes.len());
        buf.copy_from_slice(bytes);
        buf
    }

    pub fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
    }

    /// Gives up writing in exchange for cheap clones and slices.
    pub fn share(self) -> SharedBuf {
        SharedBuf { range: 0..self.len, buf: Arc::new(self) }
    }

    fn start(&self) -> *mut u8 {
        self.allocation.as_ref().expect("present until dropped").start.as_ptr()
    }
}

impl Drop for IoBuf {
    fn drop(&mut self) {
        let Some(allocation) = self.allocation.take() else { return };
        let capacity = allocation.layout.size();
        // While the thread exits the pool may be gone, and the allocation is simply freed.
        let _ = POOL.try_with(|pool| {
            let pool = &mut *pool.borrow_mut();
            if let Some(idle) = pool.idle.get_mut(capacity.ilog2() as usize)
                && pool.idle_bytes + capacity <= POOL_BYTES_MAX
            {
                idle.push(allocation);
                pool.idle_bytes += capacity;
            }
        });
    }
}

impl Deref for IoBuf {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the allocation is at least `len` bytes long and was zeroed when it was made.
        unsafe { std::slice::from_raw_parts(self.start(), self.len) }
    }
}

impl DerefMut for IoBuf {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `deref`, and `&mut self` excludes every other reference to the bytes.
        unsafe { std::slice::from_raw_parts_mut(self.start(), self.len) }
    }
}

impl std::fmt::Debug for IoBuf {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "IoBuf({} bytes)", self.len)
    }
}

/// A read-only view of part of an [`IoBuf`], which lives until its last view is dropped.
#[derive(Clone, Debug)]
pub struct SharedBuf {
    buf: Arc<IoBuf>,
    range: Range<usize>,
}

impl SharedBuf {
    pub fn slice(&self, range: Range<usize>) -> Self {
        assert!(range.start <= range.end && range.end <= self.range.len());
        let start = self.range.start;
        Self { buf: self.buf.clone(), range: start + range.start..start + range.end }
    }
}

impl Deref for SharedBuf {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.buf[self.range.clone()]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buffers_are_aligned_and_reused() {
        let first = IoBuf::copy_of(&[7; 5000]);
        let address = first.as_ptr();
        assert_eq!(address as usize % BUFFER_ALIGN_BYTES, 0);
        drop(first);
        let second = IoBuf::zeroed(8192);
        assert_eq!(second.as_ptr(), address);
        assert!(second.iter().all(|&byte| byte == 0));
    }

    #[test]
    fn slices_nest() {
        let shared = IoBuf::copy_of(b"0123456789").share();
        assert_eq!(&*shared.slice(2..8).slice(1..3), b"34");
    }
}
