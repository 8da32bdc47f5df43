//! A data thread: a reactor and an engine, which run the closures that are sent to them.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use futures_channel::{mpsc, oneshot};
use futures_util::StreamExt;
use futures_util::future::LocalBoxFuture;
use vdm_cache::{Engine, Settings};
use vdm_io::{EngineKind, Reactor, ReactorOptions};
use vdm_protocol::name::VolumeName;

use super::VolumeError;
use super::host::{Shared, ThreadHost};
use super::served::Served;
use crate::state::ThreadIndex;

/// What a reload can change on a running thread.
#[derive(Clone)]
pub struct Tuning {
    pub settings: Settings,
    pub busy_poll: Duration,
}

/// The inside of a data thread.
pub struct Worker {
    pub reactor: Rc<Reactor>,
    pub engine: Rc<Engine>,
    pub host: Rc<ThreadHost>,
    served: RefCell<Vec<Rc<Served>>>,
}

impl Worker {
    pub fn served(&self, name: &VolumeName) -> Result<Rc<Served>, VolumeError> {
        let volume = self.engine.volume(name)?;
        let mut all = self.served.borrow_mut();
        // By identity and not by name, which can change under a connection.
        if let Some(served) = all.iter().find(|served| Rc::ptr_eq(&served.volume, &volume)) {
            return Ok(served.clone());
        }
        let served = Rc::new(Served::new(self.reactor.clone(), volume));
        all.push(served.clone());
        Ok(served)
    }

    pub fn all_served(&self) -> Vec<Rc<Served>> {
        let volumes = self.engine.volumes();
        volumes.iter().filter_map(|volume| self.served(&volume.name()).ok()).collect()
    }

    /// Lets go of a volume that has left the engine.
    pub fn forget(&self, gone: &Rc<Served>) {
        self.served.borrow_mut().retain(|served| !Rc::ptr_eq(served, gone));
    }

    pub fn tune(&self, tuning: Tuning) {
        self.engine.configure(tuning.settings);
        self.reactor.set_busy_poll(tuning.busy_poll);
    }
}

type Job = Box<dyn FnOnce(Rc<Worker>) -> LocalBoxFuture<'static, ()> + Send>;

/// The outside of a data thread, which runs until the process ends.
#[derive(Clone)]
pub struct DataThread {
    pub index: ThreadIndex,
    /// Each connection has at most one job here, so the limits on connections bound it.
    jobs: mpsc::UnboundedSender<Job>,
}

impl DataThread {
    pub fn start(
        index: ThreadIndex,
        kind: EngineKind,
        tuning: Tuning,
        shared: Shared,
    ) -> Result<Self, VolumeError> {
        let (jobs, mut queue) = mpsc::unbounded::<Job>();
        let (report, started) = std::sync::mpsc::channel();
        let body = move || {
            let reactor = match Reactor::new(kind, ReactorOptions { busy_poll: tuning.busy_poll }) {
                Ok(reactor) => reactor,
                Err(error) => return drop(report.send(Err(error))),
            };
            let _ = report.send(Ok(()));
            let host = Rc::new(ThreadHost::new(reactor.clone(), index, shared));
            let engine = Engine::new(reactor.clone(), host.clone(), tuning.settings);
            let worker = Rc::new(Worker { reactor, engine, host, served: RefCell::default() });
            worker.reactor.block_on(async {
                while let Some(job) = queue.next().await {
                    worker.reactor.spawn(job(worker.clone()));
                }
            });
        };
        let builder = std::thread::Builder::new().name(format!("reactor-{}", index.0));
        builder.stack_size(8 << 20).spawn(body).map_err(VolumeError::Thread)?;
        started.recv().expect("the thread reports before it ends")?;
        Ok(Self { index, jobs })
    }

    /// Jobs begin in the order of these calls, and run to their end even if nobody waits.
    pub fn run<T, F>(&self, work: F) -> impl Future<Output = T> + use<T, F>
    where
        T: Send + 'static,
        F: AsyncFnOnce(Rc<Worker>) -> T + Send + 'static,
    {
        let (answer, answered) = oneshot::channel();
        let job: Job = Box::new(|worker| Box::pin(async { drop(answer.send(work(worker).await)) }));
        self.jobs.unbounded_send(job).expect("data threads outlive their handles");
        async { answered.await.expect("every job runs to its end") }
    }
}
