//! One thread's event loop: tasks, timers, and the engine that carries their I/O.

mod busy_poll;
mod engine;
mod epoll;
mod event_set;
mod files;
mod pool;
mod ring;
mod tasks;
mod timers;
mod watches;

use std::cell::RefCell;
use std::future::Future;
use std::io;
use std::os::fd::BorrowedFd;
use std::pin::pin;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::future::LocalBoxFuture;

use crate::{Moment, Runtime};
use busy_poll::BusyPoll;
pub use engine::EngineKind;
pub(crate) use engine::{Engine, Source};
pub use event_set::EventSet;
pub(crate) use files::SyncScope;
pub use pool::unblock;
pub(crate) use ring::{OnDrop, Ring, kernel_length};
use tasks::Tasks;
use timers::Timers;
use watches::Watches;

/// How long ready tasks may keep the thread before I/O and timers get a turn.
const TASK_SLICE: Duration = Duration::from_micros(200);
/// Longer sleeps are taken in parts, so that no timeout overflows the kernel's types.
const WAIT_MAX: Duration = Duration::from_secs(86_400);

#[derive(Clone, Copy)]
pub(crate) enum Interest {
    Read,
    Write,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReactorOptions {
    /// The longest that the thread spins, just after activity, before it sleeps. Zero never spins.
    pub busy_poll: Duration,
}

impl Default for ReactorOptions {
    fn default() -> Self {
        Self { busy_poll: Duration::from_micros(50) }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum ReactorError {
    #[error("this host refuses io_uring ({0}); use `--io-engine threads`")]
    UringRefused(io::Error),
    #[error("cannot set up the event loop: {0}")]
    Setup(#[from] io::Error),
}

/// A single-threaded executor with I/O. Its wakers may be called from any thread.
pub struct Reactor {
    tasks: Tasks,
    timers: Rc<Timers>,
    engine: Rc<Engine>,
    busy_poll: BusyPoll,
    watches: Watches,
    random: RefCell<fastrand::Rng>,
}

impl Reactor {
    pub fn new(kind: EngineKind, options: ReactorOptions) -> Result<Rc<Self>, ReactorError> {
        let tasks = Tasks::new()?;
        // Callers make identifiers from this, which must differ between hosts booted alike.
        let seed = random_seed()?;
        Ok(Rc::new(Self {
            engine: Rc::new(Engine::new(kind, tasks.doorbell())?),
            tasks,
            timers: Rc::default(),
            busy_poll: BusyPoll::new(options.busy_poll),
            watches: Watches::default(),
            random: RefCell::new(fastrand::Rng::with_seed(seed)),
        }))
    }

    /// The engine in use: never [`EngineKind::Auto`].
    pub fn engine_kind(&self) -> EngineKind {
        self.engine.kind()
    }

    /// Changes [`ReactorOptions::busy_poll`].
    pub fn set_busy_poll(&self, limit: Duration) {
        self.busy_poll.set_limit(limit);
    }

    /// Runs tasks until `future` is done. Unfinished tasks go on at the next call.
    pub fn block_on<T>(&self, future: impl Future<Output = T>) -> T {
        let _entered = self.tasks.enter();
        let mut future = pin!(future);
        let waker = self.tasks.main_waker();
        waker.wake_by_ref();
        loop {
            let slice_end = timers::now() + TASK_SLICE;
            loop {
                if self.tasks.take_main_wake()
                    && let Poll::Ready(output) =
                        future.as_mut().poll(&mut Context::from_waker(&waker))
                {
                    // Dropped sockets close only once their cancellations have been carried out.
                    self.engine.poll();
                    return output;
                }
                self.tasks.run_round();
                if !self.tasks.any_ready() || timers::now() >= slice_end {
                    break;
                }
            }
            self.turn();
        }
    }

    /// Submits queued I/O and collects what has finished, waiting if there is nothing else to do.
    fn turn(&self) {
        self.watches.check();
        let has_just_spun = self.watches.take_given_up();
        if self.tasks.any_ready() || self.timers.any_yielded() {
            self.engine.poll();
        } else {
            let deadline = self.timers.next_deadline();
            let found_work = !has_just_spun
                && self.busy_poll.spin(deadline, || {
                    self.engine.poll();
                    self.watches.check();
                    self.tasks.any_ready()
                });
            if !found_work && !self.watches.give_up() {
                let timeout = deadline.map(|deadline| deadline - timers::now());
                self.tasks.sleep_unless_ready(|| self.engine.wait(timeout));
                self.engine.dispatch();
            }
        }
        self.timers.fire();
    }

    pub fn spawn(&self, task: impl Future<Output = ()> + 'static) {
        self.tasks.spawn(task);
    }

    /// Drops every unfinished task. Tasks that hold the reactor would otherwise keep it for ever.
    pub fn cancel_tasks(&self) {
        self.tasks.cancel_all();
        self.engine.poll();
    }

    pub fn sleep(&self, duration: Duration) -> impl Future<Output = ()> + use<> {
        self.timers.sleep_until(Moment(timers::now().0.saturating_add(duration)))
    }

    /// The future's output, or `None` if `limit` passes first.
    pub async fn timeout<T>(&self, limit: Duration, future: impl Future<Output = T>) -> Option<T> {
        (self as &dyn Runtime).timeout(limit, future).await
    }

    /// Waits until a read of `fd`, such as a pipe or an eventfd, would not block.
    pub async fn readable(&self, fd: BorrowedFd<'_>) -> io::Result<()> {
        self.source(fd.try_clone_to_owned()?).ready(Interest::Read).await
    }

    /// Waits for something that makes no event, such as a store by another process, for as long as
    /// the reactor is awake anyway. Gives false when it is about to sleep: the caller must then
    /// arrange for an event. `condition` is called between tasks.
    pub async fn watch(&self, condition: Rc<dyn Fn() -> bool>) -> bool {
        self.watches.wait(condition).await
    }

    pub(crate) fn ring(&self) -> Option<&Ring> {
        self.engine.ring()
    }

    pub(crate) fn source(&self, fd: std::os::fd::OwnedFd) -> Source {
        Source::new(self.engine.clone(), fd)
    }
}

fn random_seed() -> io::Result<u64> {
    let bytes = ::ring::rand::generate(&::ring::rand::SystemRandom::new())
        .map_err(|_| io::Error::other("the kernel gives no random numbers"))?;
    Ok(u64::from_ne_bytes(bytes.expose()))
}

impl Drop for Reactor {
    fn drop(&mut self) {
        self.cancel_tasks();
    }
}

impl Runtime for Reactor {
    fn now(&self) -> Moment {
        timers::now()
    }

    fn sleep_until(&self, deadline: Moment) -> LocalBoxFuture<'static, ()> {
        Box::pin(self.timers.sleep_until(deadline))
    }

    fn spawn_boxed(&self, task: LocalBoxFuture<'static, ()>) {
        self.tasks.spawn(task);
    }

    fn yield_now(&self) -> LocalBoxFuture<'static, ()> {
        Box::pin(self.timers.next_turn())
    }

    fn offload_boxed(&self, job: Box<dyn FnOnce() + Send>) {
        pool::WORKERS.submit(job);
    }

    fn random(&self) -> u64 {
        self.random.borrow_mut().u64(..)
    }
}
