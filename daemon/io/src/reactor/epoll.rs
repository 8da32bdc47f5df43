//! Socket readiness for the thread engine.
//!
//! Watches are level-triggered and are taken away only when they fire with nobody waiting, so a
//! busy connection costs no `epoll_ctl`.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::epoll::{self, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::eventfd::EventFd;
use slab::Slab;

use super::{Interest, WAIT_MAX};

const DOORBELL_KEY: u64 = u64::MAX;
const EVENTS_PER_TURN: usize = 256;
/// Below this, rounding a timeout up to epoll's whole milliseconds would matter.
const PRECISE_BELOW: Duration = Duration::from_millis(10);

/// Indexed by [`Interest`].
const FLAGS: [EpollFlags; 2] = [EpollFlags::EPOLLIN, EpollFlags::EPOLLOUT];

#[derive(Default)]
struct Waiters {
    wakers: Vec<Waker>,
    times_fired: u64,
}

struct Watch {
    fd: Arc<OwnedFd>,
    armed: EpollFlags,
    /// Indexed by [`Interest`].
    waiters: [Waiters; 2],
}

pub struct Epoll {
    epoll: epoll::Epoll,
    watches: RefCell<Slab<Watch>>,
    events: RefCell<(Box<[EpollEvent]>, usize)>,
    doorbell: Arc<EventFd>,
}

impl Epoll {
    pub fn new(doorbell: Arc<EventFd>) -> io::Result<Self> {
        let epoll = epoll::Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        epoll.add(&*doorbell, EpollEvent::new(EpollFlags::EPOLLIN, DOORBELL_KEY))?;
        let events = RefCell::new((vec![EpollEvent::empty(); EVENTS_PER_TURN].into(), 0));
        Ok(Self { epoll, watches: RefCell::default(), events, doorbell })
    }

    pub fn register(&self, fd: Arc<OwnedFd>) -> usize {
        let watch = Watch { fd, armed: EpollFlags::empty(), waiters: Default::default() };
        self.watches.borrow_mut().insert(watch)
    }

    pub fn deregister(&self, key: usize) {
        let mut watch = self.watches.borrow_mut().remove(key);
        // Taking away a watch on an open descriptor cannot fail.
        let _ = self.arm(key, &mut watch, EpollFlags::empty());
    }

    fn arm(&self, key: usize, watch: &mut Watch, flags: EpollFlags) -> io::Result<()> {
        let mut event = EpollEvent::new(flags, key as u64);
        match (watch.armed.is_empty(), flags.is_empty()) {
            _ if watch.armed == flags => {}
            (true, _) => self.epoll.add(&watch.fd, event)?,
            (_, true) => self.epoll.delete(&watch.fd)?,
            _ => self.epoll.modify(&watch.fd, &mut event)?,
        }
        watch.armed = flags;
        Ok(())
    }

    pub async fn ready(&self, key: usize, interest: Interest) -> io::Result<()> {
        let mut fired_before = None;
        poll_fn(|context| {
            let watch = &mut self.watches.borrow_mut()[key];
            let waiters = &mut watch.waiters[interest as usize];
            if *fired_before.get_or_insert(waiters.times_fired) != waiters.times_fired {
                return Poll::Ready(Ok(()));
            }
            if !waiters.wakers.iter().any(|waker| waker.will_wake(context.waker())) {
                waiters.wakers.push(context.waker().clone());
            }
            self.arm(key, watch, watch.armed | FLAGS[interest as usize])?;
            Poll::Pending
        })
        .await
    }

    /// Sleeps until there is something to dispatch.
    pub fn wait(&self, timeout: Option<Duration>) {
        let timeout = match timeout {
            None => EpollTimeout::NONE,
            Some(Duration::ZERO) => EpollTimeout::ZERO,
            Some(short) if short < PRECISE_BELOW => {
                let mut fds = [PollFd::new(self.epoll.0.as_fd(), PollFlags::POLLIN)];
                let _ = ppoll(&mut fds, Some(short.into()), None);
                EpollTimeout::ZERO
            }
            Some(long) => long.min(WAIT_MAX).try_into().unwrap_or(EpollTimeout::MAX),
        };
        let (events, count) = &mut *self.events.borrow_mut();
        // The only failure with these arguments is a signal.
        *count = self.epoll.wait(events, timeout).unwrap_or(0);
    }

    pub fn dispatch(&self) {
        let (events, count) = &mut *self.events.borrow_mut();
        for event in &events[..std::mem::take(count)] {
            if event.data() == DOORBELL_KEY {
                let _ = self.doorbell.read();
                continue;
            }
            let key = event.data() as usize;
            let watch = &mut self.watches.borrow_mut()[key];
            let mut wanted = watch.armed;
            for (waiters, flag) in watch.waiters.iter_mut().zip(FLAGS) {
                if event.events().intersects(flag | EpollFlags::EPOLLERR | EpollFlags::EPOLLHUP) {
                    if waiters.wakers.is_empty() {
                        wanted -= flag;
                    }
                    waiters.times_fired += 1;
                    for waker in waiters.wakers.drain(..) {
                        waker.wake();
                    }
                }
            }
            // Narrowing a watch on an open descriptor cannot fail.
            let _ = self.arm(key, watch, wanted);
        }
    }
}
