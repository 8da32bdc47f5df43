//! What the tasks of the main thread share.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use futures_channel::oneshot;
use vdm_io::Reactor;
use vdm_protocol::control::DaemonInfo;

use crate::config::Config;
use crate::nbd;
use crate::vhost_sockets::VhostSockets;
use crate::volumes::Volumes;

pub struct Service {
    pub reactor: Rc<Reactor>,
    pub volumes: Volumes,
    pub nbd: Arc<nbd::Server>,
    pub vhost_sockets: VhostSockets,
    pub info: DaemonInfo,
    /// Replaced by a reload.
    pub config: RefCell<Rc<Config>>,
}

impl Service {
    pub fn config(&self) -> Rc<Config> {
        self.config.borrow().clone()
    }

    /// Runs `work` to its end even if the caller stops waiting. An operation that was dropped
    /// could leave a group between threads, where a shutdown would not make it durable.
    pub fn to_completion<T: 'static>(
        self: &Rc<Self>,
        work: impl AsyncFnOnce(&Volumes) -> T + 'static,
    ) -> impl Future<Output = T> {
        let (service, (answer, answered)) = (self.clone(), oneshot::channel());
        self.reactor.spawn(async move { drop(answer.send(work(&service.volumes).await)) });
        async { answered.await.expect("the task runs as long as the reactor does") }
    }
}
