//! io_uring behind futures. An operation owns all that the kernel may touch; if its future is
//! dropped early, the ring keeps those things until the kernel has finished with them.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::future::Future;
use std::io;
use std::os::fd::AsRawFd;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use io_uring::types::{Fd, SubmitArgs, Timespec};
use io_uring::{EnterFlags, IoUring, Probe, opcode, squeue};
use nix::sys::eventfd::EventFd;
use slab::Slab;

const SUBMISSION_ENTRIES: u32 = 256;
/// More completions than this wait in the kernel, and are not lost.
const COMPLETION_ENTRIES: u32 = 4096;

const DOORBELL_KEY: u64 = u64::MAX;
const CANCEL_KEY: u64 = u64::MAX - 1;

const OPCODES_NEEDED: [u8; 8] = [
    opcode::AsyncCancel::CODE,
    opcode::Fsync::CODE,
    opcode::PollAdd::CODE,
    opcode::Read::CODE,
    opcode::Recv::CODE,
    opcode::Send::CODE,
    opcode::SendMsg::CODE,
    opcode::Write::CODE,
];

enum State {
    InFlight(Option<Waker>),
    Done(i32),
    Abandoned { _resources: Box<dyn Any> },
}

/// What becomes of an operation whose future is dropped.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum OnDrop {
    /// For waits on a peer, which might never end.
    Cancel,
    Finish,
}

pub struct Ring {
    ring: RefCell<IoUring>,
    operations: RefCell<Slab<State>>,
    doorbell: Arc<EventFd>,
    doorbell_watched: Cell<bool>,
}

impl Ring {
    pub fn new(doorbell: Arc<EventFd>) -> io::Result<Self> {
        let mut plain = IoUring::builder();
        plain.setup_cqsize(COMPLETION_ENTRIES);
        // From Linux 6.1, completions can wait until we ask for them, with no interrupt.
        let mut deferred = plain.clone();
        deferred.setup_single_issuer().setup_defer_taskrun().setup_taskrun_flag();
        let ring =
            deferred.build(SUBMISSION_ENTRIES).or_else(|_| plain.build(SUBMISSION_ENTRIES))?;
        let mut probe = Probe::new();
        ring.submitter().register_probe(&mut probe)?;
        if !ring.params().is_feature_ext_arg()
            || !ring.params().is_feature_nodrop()
            || !OPCODES_NEEDED.iter().all(|&code| probe.is_supported(code))
        {
            return Err(io::Error::other("Linux 5.11 or later is needed"));
        }
        Ok(Self {
            ring: RefCell::new(ring),
            operations: RefCell::default(),
            doorbell,
            doorbell_watched: Cell::new(false),
        })
    }

    /// Queues `entry`, which the reactor's next turn submits. The future gives `resources` back.
    ///
    /// # Safety
    /// `resources` must own the descriptor and all memory that `entry` names, and that memory must
    /// stay in place when `resources` is moved.
    pub unsafe fn start<T: Unpin + 'static>(
        &self,
        entry: squeue::Entry,
        resources: T,
        on_drop: OnDrop,
    ) -> Operation<'_, T> {
        let key = self.operations.borrow_mut().insert(State::InFlight(None));
        // SAFETY: the operation, or the table after it, holds `resources` until the completion.
        unsafe { self.push(&entry.user_data(key as u64)) };
        Operation { ring: self, key, resources: Some(resources), on_drop }
    }

    /// # Safety
    /// What `entry` names must stay valid until it completes.
    unsafe fn push(&self, entry: &squeue::Entry) {
        // SAFETY: the caller's promise is the one that the queue asks for.
        while unsafe { self.ring.borrow_mut().submission().push(entry) }.is_err() {
            self.poll();
        }
    }

    /// Submits and dispatches without waiting. With nothing to do it makes no system call.
    pub fn poll(&self) {
        {
            let mut ring = self.ring.borrow_mut();
            let queue = ring.submission();
            let (queued, pending) = (queue.len() as u32, queue.taskrun() || queue.cq_overflow());
            drop(queue);
            if queued > 0 || pending {
                let flags = EnterFlags::GETEVENTS.bits();
                // SAFETY: no argument is passed, and `push` vouches for the queued entries.
                check(unsafe { ring.submitter().enter::<libc::sigset_t>(queued, 0, flags, None) });
            }
        }
        self.dispatch();
    }

    /// Submits, and sleeps until there is something to dispatch.
    pub fn wait(&self, timeout: Option<Duration>) {
        if !self.doorbell_watched.get() {
            let watch = opcode::PollAdd::new(Fd(self.doorbell.as_raw_fd()), libc::POLLIN as u32);
            let watch = watch.build().user_data(DOORBELL_KEY);
            // SAFETY: the entry names no memory, and `self` keeps the doorbell open.
            if unsafe { self.ring.borrow_mut().submission().push(&watch) }.is_err() {
                // Making room may wake tasks, so this is no time to sleep.
                return self.poll();
            }
            self.doorbell_watched.set(true);
        }
        let ring = self.ring.borrow();
        check(match timeout.map(|timeout| Timespec::from(timeout.min(super::WAIT_MAX))) {
            Some(limit) => {
                ring.submitter().submit_with_args(1, &SubmitArgs::new().timespec(&limit))
            }
            None => ring.submit_and_wait(1),
        });
    }

    pub fn dispatch(&self) {
        let mut operations = self.operations.borrow_mut();
        for completion in self.ring.borrow_mut().completion() {
            match completion.user_data() {
                CANCEL_KEY => {}
                DOORBELL_KEY => {
                    let _ = self.doorbell.read();
                    self.doorbell_watched.set(false);
                }
                key => {
                    let done = State::Done(completion.result());
                    match std::mem::replace(&mut operations[key as usize], done) {
                        State::InFlight(Some(waker)) => waker.wake(),
                        State::InFlight(None) => {}
                        _ => drop(operations.remove(key as usize)),
                    }
                }
            }
        }
    }
}

/// As much of `bytes` as one operation can move, in whole pages if that is not all.
pub fn kernel_length(bytes: usize) -> u32 {
    bytes.min(1 << 30) as u32
}

/// Entries that the kernel did not take stay queued for the next turn.
fn check(entered: io::Result<usize>) {
    use libc::{EAGAIN, EBUSY, EINTR, ENOMEM, ETIME};
    if let Err(error) = entered {
        let passing = matches!(error.raw_os_error(), Some(EINTR | ETIME | EBUSY | EAGAIN | ENOMEM));
        assert!(passing, "io_uring_enter failed: {error}");
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        // Freeing the buffers sooner would let the kernel write into memory that has a new owner.
        let abandoned = |(_, state): (usize, &State)| matches!(state, State::Abandoned { .. });
        while self.operations.borrow().iter().any(abandoned) {
            self.wait(None);
            self.dispatch();
        }
    }
}

pub struct Operation<'a, T: 'static> {
    ring: &'a Ring,
    key: usize,
    /// `None` once the output has been given.
    resources: Option<T>,
    on_drop: OnDrop,
}

impl<T: Unpin> Future for Operation<'_, T> {
    type Output = (io::Result<usize>, T);

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        assert!(self.resources.is_some(), "polled after its end");
        let mut operations = self.ring.operations.borrow_mut();
        match &mut operations[self.key] {
            State::InFlight(Some(waker)) => waker.clone_from(context.waker()),
            &mut State::Done(code) => {
                operations.remove(self.key);
                let result = usize::try_from(code).map_err(|_| io::Error::from_raw_os_error(-code));
                return Poll::Ready((result, self.resources.take().expect("checked above")));
            }
            state => *state = State::InFlight(Some(context.waker().clone())),
        }
        Poll::Pending
    }
}

impl<T> Drop for Operation<'_, T> {
    fn drop(&mut self) {
        let Some(resources) = self.resources.take() else { return };
        let mut operations = self.ring.operations.borrow_mut();
        if let State::Done(_) = operations[self.key] {
            operations.remove(self.key);
            return;
        }
        operations[self.key] = State::Abandoned { _resources: Box::new(resources) };
        drop(operations);
        if self.on_drop == OnDrop::Cancel {
            let cancel = opcode::AsyncCancel::new(self.key as u64).build().user_data(CANCEL_KEY);
            // SAFETY: a cancellation names no memory. It is queued ahead of any later user of the
            // key, so it cannot hit the wrong operation.
            unsafe { self.ring.push(&cancel) };
        }
    }
}
