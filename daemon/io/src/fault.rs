//! Turns SIGBUS in a mapping into an error.
//!
//! Faulty memory, a shrunken file and a full file system all raise that signal, which would end
//! every volume of the process. The handler instead puts blank memory where the mapping was, lets
//! the copy finish there, and leaves a note.

use std::io;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering, compiler_fence};

use libc::{c_int, c_void, siginfo_t};
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};

pub struct BusError;

/// The mapping that this thread is copying to or from.
struct Access {
    start: AtomicUsize,
    /// Zero between copies.
    bytes: AtomicUsize,
    faulted: AtomicBool,
}

thread_local! {
    // Constant and without a destructor, so a signal handler may use it.
    static ACCESS: Access = const {
        Access { start: AtomicUsize::new(0), bytes: AtomicUsize::new(0), faulted: AtomicBool::new(false) }
    };
}

pub fn install_handler() -> io::Result<()> {
    static INSTALLED: OnceLock<nix::Result<()>> = OnceLock::new();
    let installed = INSTALLED.get_or_init(|| {
        let handler = SigHandler::SigAction(on_bus_error);
        let action = SigAction::new(handler, SaFlags::SA_ONSTACK, SigSet::empty());
        // SAFETY: the handler uses only atomics and plain system calls.
        unsafe { sigaction(Signal::SIGBUS, &action) }.map(drop)
    });
    Ok((*installed)?)
}

extern "C" fn on_bus_error(signal: c_int, info: *mut siginfo_t, _context: *mut c_void) {
    // SAFETY: the kernel passes valid details, which for this signal hold an address.
    let address = unsafe { (*info).si_addr() }.addr();
    let absorbed = ACCESS.with(|access| {
        let start = access.start.load(Ordering::Relaxed);
        let bytes = access.bytes.load(Ordering::Relaxed);
        if address.wrapping_sub(start) >= bytes {
            return false;
        }
        access.faulted.store(true, Ordering::Relaxed);
        let protection = libc::PROT_READ | libc::PROT_WRITE;
        let flags = libc::MAP_FIXED | libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
        // SAFETY: the caller of `guarded` allowed this range to be replaced.
        unsafe {
            libc::mmap(start as *mut c_void, bytes, protection, flags, -1, 0) != libc::MAP_FAILED
        }
    });
    if !absorbed {
        // SAFETY: both calls are allowed in a handler. They end the process as if we had none.
        unsafe {
            libc::signal(signal, libc::SIG_DFL);
            libc::raise(signal);
        }
    }
}

/// Runs `copy`. After an error, the range holds blank memory instead of the mapping.
///
/// # Safety
/// The range must be a whole mapping that the caller owns, with no references into it.
pub unsafe fn guarded(start: *mut u8, bytes: usize, copy: impl FnOnce()) -> Result<(), BusError> {
    ACCESS.with(|access| {
        access.faulted.store(false, Ordering::Relaxed);
        access.start.store(start.addr(), Ordering::Relaxed);
        access.bytes.store(bytes, Ordering::Relaxed);
        // The handler runs on this thread, so only the compiler could reorder these.
        compiler_fence(Ordering::SeqCst);
        copy();
        compiler_fence(Ordering::SeqCst);
        access.bytes.store(0, Ordering::Relaxed);
        if access.faulted.load(Ordering::Relaxed) { Err(BusError) } else { Ok(()) }
    })
}
