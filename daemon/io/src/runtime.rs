//! Time, tasks and randomness, as a parameter so that a simulation can supply its own.

use std::future::Future;
use std::ops::{Add, Sub};
use std::time::Duration;

use futures_channel::oneshot;
use futures_util::future::{Either, LocalBoxFuture, select};

/// A reading of a runtime's monotonic clock: the time since some fixed start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment(pub Duration);

impl Add<Duration> for Moment {
    type Output = Self;

    fn add(self, later: Duration) -> Self {
        Self(self.0 + later)
    }
}

impl Sub for Moment {
    type Output = Duration;

    fn sub(self, earlier: Self) -> Duration {
        self.0.saturating_sub(earlier.0)
    }
}

/// A single-threaded executor.
pub trait Runtime {
    fn now(&self) -> Moment;

    /// Dropping the future cancels the timer.
    fn sleep_until(&self, deadline: Moment) -> LocalBoxFuture<'static, ()>;

    /// Tasks are first polled in the order in which they were spawned.
    fn spawn_boxed(&self, task: LocalBoxFuture<'static, ()>);

    /// Lets pending I/O and other tasks run before the caller goes on.
    fn yield_now(&self) -> LocalBoxFuture<'static, ()>;

    /// Runs `job` on the worker pool.
    fn offload_boxed(&self, job: Box<dyn FnOnce() + Send>);

    /// Unpredictable on a real runtime, and fixed by the seed in a simulation.
    fn random(&self) -> u64;
}

impl dyn Runtime {
    pub fn spawn(&self, task: impl Future<Output = ()> + 'static) {
        self.spawn_boxed(Box::pin(task));
    }

    pub fn sleep(&self, duration: Duration) -> LocalBoxFuture<'static, ()> {
        self.sleep_until(self.now() + duration)
    }

    /// The future's output, or `None` if `limit` passes first.
    pub async fn timeout<T>(&self, limit: Duration, future: impl Future<Output = T>) -> Option<T> {
        match select(std::pin::pin!(future), self.sleep(limit)).await {
            Either::Left((output, _)) => Some(output),
            Either::Right(_) => None,
        }
    }

    /// Starts CPU-heavy or blocking work on the worker pool.
    pub fn offload<T: Send + 'static, F: FnOnce() -> T + Send + 'static>(
        &self,
        job: F,
    ) -> impl Future<Output = T> + use<T, F> {
        let (sender, receiver) = oneshot::channel();
        self.offload_boxed(Box::new(move || drop(sender.send(job()))));
        async { receiver.await.expect("the pool runs every job") }
    }
}
