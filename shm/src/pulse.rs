//! A shared word that tells whether this process is alive, however it dies.
//!
//! The word is a robust futex, held for ever by a thread that does nothing else. The kernel
//! replaces the holder's id when that thread ends. It does so before the process's files are
//! closed, and so before another daemon can lock the devices and change them.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::{Mutex, OnceLock, PoisonError, mpsc};

use nix::errno::Errno;
use nix::unistd::gettid;

use crate::{Reader, WORD_BYTES, Writer};

/// Of a futex. The kernel clears these bits and sets `FUTEX_OWNER_DIED`.
const HOLDER_BITS: u32 = 0x3fff_ffff;

/// Another process's [`pulse`].
pub struct Pulse(Reader);

impl Pulse {
    pub fn open(file: impl AsFd) -> io::Result<Self> {
        Reader::open(file, 1).map(Self)
    }

    #[inline]
    pub fn is_alive(&self) -> bool {
        let [a, b, c, d, ..] = self.0.load(0).unwrap_or(0).to_ne_bytes();
        u32::from_ne_bytes([a, b, c, d]) & HOLDER_BITS != 0
    }
}

/// The descriptor of this process's pulse, which starts at the first call.
pub fn pulse() -> io::Result<BorrowedFd<'static>> {
    static FILE: OnceLock<OwnedFd> = OnceLock::new();
    static STARTING: Mutex<()> = Mutex::new(());
    let _alone = STARTING.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some(file) = FILE.get() {
        return Ok(file.as_fd());
    }
    let (report, started) = mpsc::channel();
    std::thread::Builder::new().name("pulse".into()).spawn(move || {
        let held = hold_futex();
        let holding = held.is_ok();
        if report.send(held).is_ok() && holding {
            loop {
                std::thread::park();
            }
        }
    })?;
    let file = started.recv().map_err(io::Error::other)??;
    Ok(FILE.get_or_init(|| file).as_fd())
}

/// Replaces the calling thread's robust list, so that thread must never lock a robust mutex.
fn hold_futex() -> io::Result<OwnedFd> {
    let (futex, file) = Writer::create(1)?;
    // Not on the heap, which the OOM killer may take away before the kernel has read the list.
    let (list, _) = Writer::create(4)?;
    let head = list.0.start.as_ptr().cast::<usize>();
    let (futex_address, entry_address) =
        (futex.0.start.as_ptr().expose_provenance(), head.expose_provenance() + 3 * WORD_BYTES);
    // `struct robust_list_head`: the first entry, the way from an entry to its futex, and none pending.
    let fields = [entry_address, futex_address.wrapping_sub(entry_address), 0];
    // SAFETY: `list` has room for the head and, behind it, the entry, which closes the ring. Its
    // descriptor is closed, so nothing else can reach it. Both mappings are leaked below if the
    // kernel keeps the address.
    Errno::result(unsafe {
        head.cast::<[usize; 3]>().write(fields);
        head.byte_add(3 * WORD_BYTES).write(head.addr());
        libc::syscall(libc::SYS_set_robust_list, head, size_of_val(&fields))
    })?;
    let [a, b, c, d] = gettid().as_raw().to_ne_bytes();
    futex.store(0, u64::from_ne_bytes([a, b, c, d, 0, 0, 0, 0]));
    std::mem::forget((futex, list));
    Ok(file)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_kernel_stops_the_pulse_when_its_holder_ends() {
        let holder = std::thread::spawn(|| {
            let pulse = Pulse::open(hold_futex().unwrap()).unwrap();
            assert!(pulse.is_alive());
            pulse
        });
        assert!(!holder.join().unwrap().is_alive());
        assert!(Pulse::open(pulse().unwrap()).unwrap().is_alive());
    }
}
