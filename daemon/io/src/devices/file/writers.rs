//! Learns from the kernel that another process has written to a file or block device.
//!
//! fanotify names the process behind each write. It merges the events of one process, so our own
//! take no room, and it needs no privilege to tell them from those of others.

use std::cell::{Cell, RefCell};
use std::fs::File;
use std::os::fd::AsFd;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::{Either, select};
use nix::sys::fanotify::{EventFFlags, Fanotify, InitFlags, MarkFlags, MaskFlags};

use crate::sync::Event;
use crate::{DeviceError, Reactor};

/// While we write, our own events wake us no more often than this.
const PAUSE: Duration = Duration::from_millis(50);

#[derive(Default)]
pub struct Writers {
    /// `None` if the kernel does not tell, and once closed.
    events: RefCell<Option<Rc<Fanotify>>>,
    has_seen_other: Cell<bool>,
    closed: Event,
}

/// Earlier kernels may report a write through io_uring in the name of whichever process was running.
fn names_the_right_process() -> bool {
    let Ok(system) = nix::sys::utsname::uname() else { return false };
    let release = system.release().to_string_lossy();
    let mut numbers = release.split(['.', '-']).map(|number| number.parse::<u32>().ok());
    (numbers.next().flatten(), numbers.next().flatten()) >= (Some(6), Some(1))
}

/// This blocks.
pub fn subscribe(file: &File) -> Option<Fanotify> {
    if !names_the_right_process() {
        return None;
    }
    let without_descriptors = InitFlags::from_bits_retain(libc::FAN_REPORT_FID);
    let flags = InitFlags::FAN_CLOEXEC | InitFlags::FAN_NONBLOCK | without_descriptors;
    let events = Fanotify::init(flags, EventFFlags::O_RDONLY).ok()?;
    events.mark(MarkFlags::FAN_MARK_ADD, MaskFlags::FAN_MODIFY, file, None::<&str>).ok()?;
    Some(events)
}

impl Writers {
    pub fn new(events: Option<Fanotify>) -> Self {
        Self { events: RefCell::new(events.map(Rc::new)), ..Self::default() }
    }

    fn read_events(&self) {
        let Some(events) = &*self.events.borrow() else { return };
        let ours = std::process::id().cast_signed();
        while let Ok(batch) = events.read_events() {
            if batch.iter().any(|event| event.pid() != ours) {
                self.has_seen_other.set(true);
            }
        }
    }

    /// Whether another process has written since the last call.
    pub fn take_other(&self) -> bool {
        self.read_events();
        self.has_seen_other.take()
    }

    pub async fn until_other(&self, reactor: &Reactor) -> Result<(), DeviceError> {
        let is_closed = || self.events.borrow().is_none();
        loop {
            let events = self.events.borrow().clone().ok_or(DeviceError::Unsupported)?;
            let (readable, closed) =
                (reactor.readable(events.as_fd()), self.closed.until(is_closed));
            if let Either::Left((Err(_), _)) = select(pin!(readable), pin!(closed)).await {
                return Err(DeviceError::Unsupported);
            }
            self.read_events();
            if self.has_seen_other.get() {
                return Ok(());
            }
            reactor.timeout(PAUSE, self.closed.until(is_closed)).await;
        }
    }

    pub fn close(&self) {
        self.events.take();
        self.closed.notify();
    }
}
