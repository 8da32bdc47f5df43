//! The run queue. A wake on the reactor's own thread is a plain push; one from another thread goes
//! through a lock-free inbox, and rings an eventfd only if the reactor sleeps.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::future::Future;
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering, fence};
use std::task::{Wake, Waker};

use async_task::{Runnable, Task};
use crossbeam::queue::SegQueue;
use nix::sys::eventfd::{EfdFlags, EventFd};
use slab::Slab;

thread_local! {
    /// The queues of the reactor that is running on this thread.
    static RUNNING: RefCell<Option<Rc<Queues>>> = const { RefCell::new(None) };
}

/// The part that other threads can reach.
struct Inbox {
    woken: SegQueue<Runnable>,
    main_woken: AtomicBool,
    asleep: AtomicBool,
    doorbell: Arc<EventFd>,
}

impl Inbox {
    fn schedule(self: &Arc<Self>, runnable: Runnable) {
        let mut runnable = Some(runnable);
        // While a thread exits its slot may be gone, and the inbox serves as well.
        let _ = RUNNING.try_with(|running| {
            if let Some(queues) = &*running.borrow()
                && Arc::ptr_eq(&queues.inbox, self)
            {
                queues.ready.borrow_mut().extend(runnable.take());
            }
        });
        if let Some(runnable) = runnable {
            self.woken.push(runnable);
            self.rouse();
        }
    }

    fn rouse(&self) {
        // Pairs with the fence in `sleep_unless_ready`: one side always sees the other's store.
        fence(Ordering::SeqCst);
        if self.asleep.load(Ordering::Relaxed) && self.asleep.swap(false, Ordering::Relaxed) {
            // This fails only when the counter is full, and then the bell is ringing already.
            let _ = self.doorbell.write(1);
        }
    }
}

impl Wake for Inbox {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.main_woken.store(true, Ordering::Release);
        self.rouse();
    }
}

struct Queues {
    ready: RefCell<VecDeque<Runnable>>,
    unfinished: RefCell<Slab<Task<()>>>,
    inbox: Arc<Inbox>,
}

pub struct Tasks(Rc<Queues>);

/// Marks the thread as running a reactor, until dropped.
pub struct Entered(Option<Rc<Queues>>);

impl Drop for Entered {
    fn drop(&mut self) {
        RUNNING.set(self.0.take());
    }
}

impl Tasks {
    pub fn new() -> io::Result<Self> {
        let doorbell = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?;
        let inbox = Arc::new(Inbox {
            woken: SegQueue::new(),
            main_woken: AtomicBool::new(false),
            asleep: AtomicBool::new(false),
            doorbell: Arc::new(doorbell),
        });
        let queues = Queues { ready: RefCell::default(), unfinished: RefCell::default(), inbox };
        Ok(Self(Rc::new(queues)))
    }

    /// Becomes readable when another thread wakes a task of the sleeping reactor.
    pub fn doorbell(&self) -> Arc<EventFd> {
        self.0.inbox.doorbell.clone()
    }

    pub fn enter(&self) -> Entered {
        let outer = RUNNING.replace(Some(self.0.clone()));
        let nested = outer.as_ref().is_some_and(|outer| Rc::ptr_eq(outer, &self.0));
        assert!(!nested, "a task must not block on its own reactor");
        Entered(outer)
    }

    pub fn main_waker(&self) -> Waker {
        self.0.inbox.clone().into()
    }

    pub fn take_main_wake(&self) -> bool {
        let woken = &self.0.inbox.main_woken;
        woken.load(Ordering::Relaxed) && woken.swap(false, Ordering::Acquire)
    }

    pub fn spawn(&self, future: impl Future<Output = ()> + 'static) {
        let mut unfinished = self.0.unfinished.borrow_mut();
        let (key, queues, inbox) = (unfinished.vacant_key(), self.0.clone(), self.0.inbox.clone());
        let future = async move {
            future.await;
            if let Some(task) = queues.unfinished.borrow_mut().try_remove(key) {
                task.detach();
            }
        };
        let (runnable, task) = async_task::spawn_local(future, move |task| inbox.schedule(task));
        unfinished.insert(task);
        self.0.ready.borrow_mut().push_back(runnable);
    }

    pub fn any_ready(&self) -> bool {
        !self.0.ready.borrow().is_empty()
            || self.0.inbox.main_woken.load(Ordering::Relaxed)
            || !self.0.inbox.woken.is_empty()
    }

    /// Polls, once each, the tasks that are ready now.
    pub fn run_round(&self) {
        let count = {
            let mut ready = self.0.ready.borrow_mut();
            ready.extend(std::iter::from_fn(|| self.0.inbox.woken.pop()));
            ready.len()
        };
        for _ in 0..count {
            let Some(runnable) = self.0.ready.borrow_mut().pop_front() else { break };
            runnable.run();
        }
    }

    /// `sleep` must return when the doorbell rings.
    pub fn sleep_unless_ready(&self, sleep: impl FnOnce()) {
        self.0.inbox.asleep.store(true, Ordering::Relaxed);
        fence(Ordering::SeqCst);
        if !self.any_ready() {
            sleep();
        }
        self.0.inbox.asleep.store(false, Ordering::Relaxed);
    }

    pub fn cancel_all(&self) {
        // A future that is being dropped may spawn another.
        while !self.0.unfinished.borrow().is_empty() {
            drop(self.0.unfinished.take());
            // A cancelled task is scheduled once more, and its future is dropped with the runnable.
            drop(self.0.ready.take());
            while self.0.inbox.woken.pop().is_some() {}
        }
    }
}
