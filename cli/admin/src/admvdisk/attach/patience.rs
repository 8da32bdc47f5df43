//! Waiting for udev, the kernel and other programs.

use std::thread;
use std::time::{Duration, Instant};

/// For what udev or a supervisor does in a moment, unless the machine is very busy.
pub const PATIENCE: Duration = Duration::from_secs(30);
/// Tools that udev runs claim a device for a moment, and must not be taken for a mount.
pub const CLAIM_PATIENCE: Duration = Duration::from_secs(2);

/// Gives the first result that is not `None`.
pub fn retry_for<T>(patience: Duration, mut look: impl FnMut() -> Option<T>) -> Option<T> {
    let began = Instant::now();
    loop {
        let is_last_try = began.elapsed() >= patience;
        match look() {
            None if !is_last_try => thread::sleep(Duration::from_millis(50)),
            found => return found,
        }
    }
}
