//! The process's worker threads. There are two pools, so that a stalled device cannot hold up
//! compression, nor a long conversion hold up a sync.

use std::future::Future;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicIsize, AtomicUsize, Ordering::SeqCst};
use std::thread;

use crossbeam::channel::{Receiver, Sender, unbounded};
use futures_channel::oneshot;

type Job = Box<dyn FnOnce() + Send>;

/// The thread engine's queue depth, over all devices.
const BLOCKING_THREADS_MAX: usize = 128;

/// More threads than cores, since some jobs read a file between their bouts of work.
pub static WORKERS: LazyLock<Pool> = LazyLock::new(|| {
    let cores = thread::available_parallelism().map_or(1, usize::from);
    Pool::new("vdm-worker", (2 * cores).max(8))
});

static BLOCKING: LazyLock<Pool> = LazyLock::new(|| Pool::new("vdm-blocking", BLOCKING_THREADS_MAX));

/// Starts a blocking system call on a thread that is kept for such calls.
pub fn unblock<T: Send + 'static, F: FnOnce() -> T + Send + 'static>(
    job: F,
) -> impl Future<Output = T> + use<T, F> {
    let (sender, receiver) = oneshot::channel();
    BLOCKING.submit(Box::new(move || drop(sender.send(job()))));
    async { receiver.await.expect("the pool runs every job") }
}

/// Threads are started as jobs need them, and then stay.
pub struct Pool {
    name: &'static str,
    threads_max: usize,
    threads: AtomicUsize,
    /// Threads less unfinished jobs.
    spare: AtomicIsize,
    sender: Sender<Job>,
    receiver: Receiver<Job>,
}

impl Pool {
    fn new(name: &'static str, threads_max: usize) -> Self {
        let (sender, receiver) = unbounded();
        Self { name, threads_max, threads: 0.into(), spare: 0.into(), sender, receiver }
    }

    pub fn submit(&'static self, job: Job) {
        self.sender.send(job).expect("the pool holds its own receiver");
        let one_more = |threads| (threads < self.threads_max).then_some(threads + 1);
        if self.spare.fetch_sub(1, SeqCst) > 0
            || self.threads.fetch_update(SeqCst, SeqCst, one_more).is_err()
        {
            return;
        }
        let worker = || {
            for job in &self.receiver {
                self.run(job);
            }
        };
        if thread::Builder::new().name(self.name.into()).spawn(worker).is_ok() {
            self.spare.fetch_add(1, SeqCst);
        } else if self.threads.fetch_sub(1, SeqCst) == 1 {
            // With no thread at all, stalling the caller is better than never answering it.
            for job in self.receiver.try_iter() {
                self.run(job);
            }
        }
    }

    fn run(&self, job: Job) {
        // The panic reaches whoever waits for the job, as a dropped channel.
        let _ = catch_unwind(AssertUnwindSafe(job));
        self.spare.fetch_add(1, SeqCst);
    }
}
