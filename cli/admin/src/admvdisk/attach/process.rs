//! What a supervisor needs of its process: threads, signals, memory and a log.

use std::io::{self, Write};
use std::sync::mpsc::Sender;
use std::{fs, thread};

use nix::sys::mman::{MlockAllFlags, mlockall};
use sd_notify::NotifyState;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use vdm_protocol::text::escape;

/// Stacks are locked in memory whole.
const STACK_BYTES: usize = 256 << 10;

pub fn feed_stop_signals<E: Send + 'static>(report: &Sender<E>, stop: fn() -> E) -> io::Result<()> {
    let mut signals = Signals::new([SIGTERM, SIGINT, SIGHUP])?;
    feed(report, move || signals.forever().next().map(|_| stop()))
}

/// Sends what `next` gives from a new thread, until it gives nothing.
pub fn feed<E: Send + 'static>(
    report: &Sender<E>,
    next: impl FnMut() -> Option<E> + Send + 'static,
) -> io::Result<()> {
    let report = report.clone();
    let forward = move || std::iter::from_fn(next).try_for_each(|event| report.send(event)).is_ok();
    thread::Builder::new().stack_size(STACK_BYTES).spawn(forward).map(drop)
}

/// During a pause, dirty pages cannot be written until this process has acted. So it must never
/// wait for them, nor be killed to make room. Threads inherit this, so it comes before any starts.
pub fn withstand_low_memory() {
    let locked = mlockall(MlockAllFlags::MCL_CURRENT | MlockAllFlags::MCL_FUTURE);
    let outcomes = [
        ("become an I/O flusher", vdm_io::set_io_flusher()),
        ("lock its memory", locked.map_err(io::Error::from)),
        ("avoid the OOM killer", fs::write("/proc/self/oom_score_adj", "-1000")),
    ];
    for (what, outcome) in outcomes {
        if let Err(error) = outcome {
            log(&format!("the supervisor cannot {what} ({error}), so low memory can stall it"));
        }
    }
}

pub fn log(line: &str) {
    let line = escape(line);
    let _ = writeln!(io::stderr(), "admvdisk: {line}");
    let _ = sd_notify::notify(&[NotifyState::Status(&line)]);
}
