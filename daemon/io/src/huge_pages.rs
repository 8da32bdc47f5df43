//! An allocator that asks for huge pages under large tables.

use std::alloc::{GlobalAlloc, Layout, System};

const PAGE_BYTES: usize = 4096;
/// Anything this large contains at least one whole huge page.
const LARGE_BYTES: usize = 4 << 20;

/// The system's allocator, with large allocations marked for transparent huge pages. A cache's
/// tables are read at random, so on small pages nearly every lookup also misses the TLB.
pub struct HugePages;

fn advise(start: *mut u8, bytes: usize) -> *mut u8 {
    if bytes >= LARGE_BYTES && !start.is_null() {
        let skipped = start.align_offset(PAGE_BYTES);
        let length = (bytes - skipped) / PAGE_BYTES * PAGE_BYTES;
        // SAFETY: the range lies within the allocation, and this advice changes no contents. If the
        // kernel refuses it, small pages serve as well.
        unsafe { libc::madvise(start.add(skipped).cast(), length, libc::MADV_HUGEPAGE) };
    }
    start
}

// SAFETY: every call goes to `System` unchanged, and its result comes back unchanged.
unsafe impl GlobalAlloc for HugePages {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promises are those that `System` asks for.
        advise(unsafe { System.alloc(layout) }, layout.size())
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as in `alloc`.
        advise(unsafe { System.alloc_zeroed(layout) }, layout.size())
    }

    unsafe fn realloc(&self, start: *mut u8, layout: Layout, new_bytes: usize) -> *mut u8 {
        // SAFETY: `start` came from `System` with this layout.
        unsafe { System.realloc(start, layout, new_bytes) }
    }

    unsafe fn dealloc(&self, start: *mut u8, layout: Layout) {
        // SAFETY: as in `realloc`.
        unsafe { System.dealloc(start, layout) }
    }
}
