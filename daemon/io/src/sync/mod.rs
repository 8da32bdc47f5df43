//! Ways for the tasks of one thread to wait for each other.

mod event;
mod range_lock;
mod semaphore;

pub use event::Event;
pub use range_lock::{Access, RangeGuard, RangeLock};
pub use semaphore::{Permit, Semaphore};
