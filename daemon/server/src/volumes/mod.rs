//! All the volumes, seen from the main thread.
//!
//! Each group of linked volumes and FEDs lives on one data thread. [`Volumes::on_volume`] is the
//! way to reach one.

mod claims;
mod cycles;
mod error;
mod host;
mod images;
mod naming;
mod replace;
mod served;
mod thread;
mod topology;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use claims::{Claims, Need};
pub use error::VolumeError;
use futures_util::future::join_all;
use host::Shared;
pub use images::{as_image, image_of, image_options};
pub use served::{Client, Served};
use thread::DataThread;
pub use thread::{Tuning, Worker};
use vdm_cache::{CacheError, Catalog};
use vdm_io::EngineKind;
use vdm_io::sync::{Event, Semaphore};
use vdm_protocol::name::VolumeName;

use crate::state::{Store, ThreadIndex};

/// How long a stop waits for a trace's file, which may be a pipe that nobody reads.
const TRACE_CLOSE_TIME: Duration = Duration::from_secs(5);

pub struct Volumes {
    store: Arc<Store>,
    shared: Shared,
    engine_kind: EngineKind,
    tuning: RefCell<Tuning>,
    threads: RefCell<Vec<DataThread>>,
    threads_max: usize,
    claims: Claims,
    /// Held while a group is between threads, where a shutdown would not find it.
    transit: Semaphore,
    /// The last that a `mem:` device was given.
    memory_number: Cell<u64>,
    stopping: Cell<bool>,
    stop_began: Event,
}

impl Volumes {
    pub fn new(
        store: Arc<Store>,
        engine_kind: EngineKind,
        threads_max: usize,
        tuning: Tuning,
    ) -> Self {
        Self {
            shared: Shared::new(store.clone()),
            store,
            engine_kind,
            tuning: RefCell::new(tuning),
            threads: RefCell::default(),
            threads_max,
            claims: Claims::default(),
            transit: Semaphore::new(1),
            memory_number: Cell::new(0),
            stopping: Cell::new(false),
            stop_began: Event::default(),
        }
    }

    /// Spreads the stored groups over threads. They can be reached at once; the future ends when
    /// each has recovered or is down.
    pub fn restore(&self) -> Result<impl Future<Output = ()> + use<>, VolumeError> {
        let mut parts = BTreeMap::<ThreadIndex, Catalog>::new();
        for group in self.store.catalog().into_groups() {
            let index = self.least_loaded_thread()?.index;
            let part = parts.entry(index).or_default();
            part.merge(group);
            self.store.place(index, part.clone());
        }
        self.store.set_in_transit(Catalog::default());
        let adoptions = join_all(parts.into_iter().map(|(index, part)| {
            self.thread(index).run(async move |worker| worker.engine.adopt(part).await)
        }));
        Ok(async { drop(adoptions.await) })
    }

    pub fn catalog(&self) -> Catalog {
        self.store.catalog()
    }

    /// In order.
    pub fn names(&self) -> Vec<VolumeName> {
        let mut names: Vec<_> =
            self.catalog().volumes.into_iter().map(|volume| volume.name).collect();
        names.sort();
        names
    }

    /// Runs `work` on the volume's thread, where the volume stays until `work` ends. Anything
    /// that `work` leaves running must be part of [`Served::detach`] and [`Served::close`].
    pub async fn on_volume<T: Send + 'static>(
        &self,
        name: &VolumeName,
        work: impl AsyncFnOnce(Rc<Worker>, Rc<Served>) -> Result<T, VolumeError> + Send + 'static,
    ) -> Result<T, VolumeError> {
        let _claim = self.claims.take(|| vec![Need::Visit(name.clone())]).await;
        self.on_claimed(name, work).await
    }

    /// [`Volumes::on_volume`] for a caller whose claim covers the name.
    async fn on_claimed<T: Send + 'static>(
        &self,
        name: &VolumeName,
        work: impl AsyncFnOnce(Rc<Worker>, Rc<Served>) -> Result<T, VolumeError> + Send + 'static,
    ) -> Result<T, VolumeError> {
        let (thread, name) = (self.thread_of(name)?, name.clone());
        let job = async move |worker: Rc<Worker>| {
            let served = worker.served(&name)?;
            work(worker, served).await
        };
        thread.run(job).await
    }

    /// Runs `work` on every data thread at once. It misses a group that is between threads.
    pub async fn on_each_thread<T: Send + 'static>(
        &self,
        work: impl AsyncFnOnce(Rc<Worker>) -> T + Clone + Send + 'static,
    ) -> Vec<T> {
        let jobs = join_all(self.threads.borrow().iter().map(|thread| thread.run(work.clone())));
        jobs.await
    }

    /// Looks at every volume that is not between threads, in order of name.
    pub async fn survey<T: Send + 'static>(&self, look: fn(&Served) -> T) -> Vec<T> {
        let threads = self.on_each_thread(async move |worker| {
            let all = worker.all_served();
            all.iter().map(|served| (served.volume.name(), look(served))).collect::<Vec<_>>()
        });
        // A volume that moved meanwhile may have been seen on both threads.
        let by_name: BTreeMap<_, _> = threads.await.into_iter().flatten().collect();
        by_name.into_values().collect()
    }

    pub async fn tune(&self, tuning: Tuning) {
        self.tuning.replace(tuning.clone());
        self.on_each_thread(async move |worker| worker.tune(tuning)).await;
    }

    /// Ends all service. Without errors, every answered write is durable.
    pub async fn shutdown(&self) -> Vec<CacheError> {
        self.stopping.set(true);
        self.stop_began.notify();
        self.on_each_thread(async |worker| worker.engine.begin_stop()).await;
        let _transit = self.transit.acquire(1).await;
        let outcomes = self.on_each_thread(async |worker| {
            let all = worker.all_served();
            join_all(all.iter().map(|served| served.close())).await;
            let outcome = worker.engine.shutdown().await;
            let traces =
                all.iter().map(|served| served.recorder.stop(&worker.reactor, &served.volume));
            worker.reactor.timeout(TRACE_CLOSE_TIME, join_all(traces)).await;
            outcome
        });
        outcomes.await.into_iter().filter_map(Result::err).collect()
    }

    pub async fn until_stopping(&self) {
        self.stop_began.until(|| self.stopping.get()).await;
    }

    /// Whether some volume's contents end with the process.
    pub fn any_volatile(&self) -> bool {
        self.catalog().volumes.iter().any(|volume| naming::is_memory(&volume.bed))
    }

    fn check_running(&self) -> Result<(), VolumeError> {
        if self.stopping.get() { Err(VolumeError::Stopping) } else { Ok(()) }
    }

    fn thread(&self, index: ThreadIndex) -> DataThread {
        self.threads.borrow()[index.0].clone()
    }

    fn thread_of(&self, name: &VolumeName) -> Result<DataThread, VolumeError> {
        self.check_running()?;
        let index = self.store.thread_of_volume(name);
        index.map(|index| self.thread(index)).ok_or_else(|| VolumeError::Unknown(name.clone()))
    }

    /// An empty thread, or else a new one, or else the one with the fewest volumes.
    fn least_loaded_thread(&self) -> Result<DataThread, VolumeError> {
        self.check_running()?;
        let mut threads = self.threads.borrow_mut();
        let load = |thread: &DataThread| self.store.volume_count(thread.index);
        if threads.len() < self.threads_max && threads.iter().all(|thread| load(thread) > 0) {
            let (index, tuning) = (ThreadIndex(threads.len()), self.tuning.borrow().clone());
            match DataThread::start(index, self.engine_kind, tuning, self.shared.clone()) {
                Ok(thread) => threads.push(thread),
                Err(error) if threads.is_empty() => return Err(error),
                Err(error) => tracing::warn!("going on with {} reactor(s): {error}", index.0),
            }
        }
        Ok(threads.iter().min_by_key(|thread| load(thread)).expect("at least one").clone())
    }
}
