use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::future::{Future, poll_fn};
use std::rc::Rc;
use std::sync::{Arc, Mutex};
use std::task::{Poll, Waker};
use std::time::Duration;

use async_task::{Runnable, Task};
use futures_util::future::LocalBoxFuture;

use crate::{Moment, Runtime};

/// Virtual time after which a future that has not finished is taken never to finish.
const PATIENCE: Duration = Duration::from_secs(3600);

type Timers = Rc<RefCell<BTreeMap<(Moment, u64), Waker>>>;

/// A deterministic [`Runtime`]. Time passes only when every task waits.
pub struct Sim {
    ready: Arc<Mutex<VecDeque<Runnable>>>,
    tasks: RefCell<Vec<Task<()>>>,
    timers: Timers,
    timers_made: Cell<u64>,
    now: Rc<Cell<Moment>>,
    rng: RefCell<fastrand::Rng>,
    ios: Cell<u64>,
    cut_at_io: Cell<Option<u64>>,
}

/// Why [`Sim::run`] ended before its future did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stopped {
    /// The I/O chosen by [`Sim::cut_after`] began. Every task has been dropped.
    Cut,
    /// The future waits for something that will not happen.
    Stuck,
}

struct Timer {
    timers: Timers,
    key: (Moment, u64),
}

impl Drop for Timer {
    fn drop(&mut self) {
        self.timers.borrow_mut().remove(&self.key);
    }
}

impl Sim {
    pub fn new(seed: u64) -> Rc<Self> {
        Rc::new(Self {
            ready: Arc::default(),
            tasks: RefCell::default(),
            timers: Rc::default(),
            timers_made: Cell::new(0),
            now: Rc::default(),
            rng: RefCell::new(fastrand::Rng::with_seed(seed)),
            ios: Cell::new(0),
            cut_at_io: Cell::new(None),
        })
    }

    pub fn runtime(self: &Rc<Self>) -> Rc<dyn Runtime> {
        self.clone()
    }

    /// A number below `limit`.
    pub fn below(&self, limit: u64) -> u64 {
        self.rng.borrow_mut().u64(..limit)
    }

    pub fn chance(&self, probability: f64) -> bool {
        probability > 0.0 && self.rng.borrow_mut().f64() < probability
    }

    /// Simulated devices call this as each operation begins.
    pub fn count_io(&self) {
        self.ios.set(self.ios.get() + 1);
    }

    pub fn ios(&self) -> u64 {
        self.ios.get()
    }

    /// Stops the machine as the `ios`th operation from now begins, or never.
    pub fn cut_after(&self, ios: Option<u64>) {
        self.cut_at_io.set(ios.map(|ios| self.ios.get() + ios));
    }

    /// Whether any task waits for the clock, and so would wake an idle machine.
    pub fn has_timers(&self) -> bool {
        !self.timers.borrow().is_empty()
    }

    /// Runs all tasks until `future` finishes. Tasks that it spawned stay for the next call.
    pub fn run<T: 'static>(&self, future: impl Future<Output = T> + 'static) -> Result<T, Stopped> {
        let output = Rc::new(Cell::new(None));
        let (done, give_up) = (output.clone(), self.now.get() + PATIENCE);
        self.spawn_boxed(Box::pin(async move { done.set(Some(future.await)) }));
        loop {
            if self.cut_at_io.get().is_some_and(|cut| self.ios.get() >= cut) {
                self.kill_tasks();
                return Err(Stopped::Cut);
            }
            if let Some(output) = output.take() {
                return Ok(output);
            }
            if let Some(runnable) = self.next_ready() {
                runnable.run();
                continue;
            }
            let timer = self.timers.borrow_mut().pop_first();
            let Some(((at, _), waker)) = timer.filter(|((at, _), _)| *at < give_up) else {
                return Err(Stopped::Stuck);
            };
            self.now.set(at.max(self.now.get()));
            waker.wake();
        }
    }

    /// Drops every task where it stands, as the end of the process does.
    pub fn kill_tasks(&self) {
        self.cut_at_io.set(None);
        while !self.tasks.borrow().is_empty() {
            drop(self.tasks.take());
            while let Some(cancelled) = self.next_ready() {
                drop(cancelled);
            }
        }
    }

    fn next_ready(&self) -> Option<Runnable> {
        self.ready.lock().expect("no panic while locked").pop_front()
    }
}

impl Runtime for Sim {
    fn now(&self) -> Moment {
        self.now.get()
    }

    fn sleep_until(&self, deadline: Moment) -> LocalBoxFuture<'static, ()> {
        let key = (deadline, self.timers_made.replace(self.timers_made.get() + 1));
        let (timer, now) = (Timer { timers: self.timers.clone(), key }, self.now.clone());
        Box::pin(poll_fn(move |context| {
            let Timer { timers, key } = &timer;
            if now.get() >= deadline {
                return Poll::Ready(());
            }
            timers.borrow_mut().insert(*key, context.waker().clone());
            Poll::Pending
        }))
    }

    fn spawn_boxed(&self, task: LocalBoxFuture<'static, ()>) {
        let ready = self.ready.clone();
        let schedule =
            move |runnable| ready.lock().expect("no panic while locked").push_back(runnable);
        let (runnable, task) = async_task::spawn_local(task, schedule);
        let mut tasks = self.tasks.borrow_mut();
        if tasks.len() == tasks.capacity() {
            tasks.retain(|task| !task.is_finished());
        }
        tasks.push(task);
        runnable.schedule();
    }

    fn yield_now(&self) -> LocalBoxFuture<'static, ()> {
        self.sleep_until(self.now.get() + Duration::from_micros(1 + self.below(50)))
    }

    fn offload_boxed(&self, job: Box<dyn FnOnce() + Send>) {
        let delay = self.yield_now();
        self.spawn_boxed(Box::pin(async move {
            delay.await;
            job();
        }));
    }

    fn random(&self) -> u64 {
        self.rng.borrow_mut().u64(..)
    }
}
