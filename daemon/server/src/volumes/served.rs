//! A volume with what the server attaches to it on its thread: connections and a trace.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use futures_channel::oneshot;
use vdm_cache::Volume;
use vdm_io::sync::Event;
use vdm_io::{Device, Reactor};

use super::VolumeError;
use crate::nbd::{self, Session, Stop};
use crate::trace::{Recorder, Trace};

pub struct Served {
    pub volume: Rc<Volume>,
    pub recorder: Recorder,
    reactor: Rc<Reactor>,
    connections: RefCell<BTreeMap<u64, Connection>>,
    connection_ended: Event,
    paused: RefCell<Vec<Session>>,
    being_removed: Cell<bool>,
    renames_running: Cell<usize>,
}

struct Connection {
    /// `None` once used.
    stop: Option<oneshot::Sender<Stop>>,
    resumable: bool,
}

/// What goes with a volume to another thread.
pub struct Attachments {
    sessions: Vec<Session>,
    trace: Trace,
}

impl Served {
    pub fn new(reactor: Rc<Reactor>, volume: Rc<Volume>) -> Self {
        Self {
            volume,
            recorder: Recorder::default(),
            reactor,
            connections: RefCell::default(),
            connection_ended: Event::default(),
            paused: RefCell::default(),
            being_removed: Cell::new(false),
            renames_running: Cell::new(0),
        }
    }

    pub fn connection_count(&self) -> usize {
        self.connections.borrow().len()
    }

    pub fn check_not_being_removed(&self) -> Result<(), VolumeError> {
        if self.being_removed.get() {
            Err(VolumeError::BeingRemoved(self.volume.name()))
        } else {
            Ok(())
        }
    }

    /// Runs `removal` if there are no clients, and admits none meanwhile.
    pub async fn without_clients<T>(
        &self,
        removal: impl Future<Output = T>,
    ) -> Result<T, VolumeError> {
        let connections = self.connection_count();
        if connections > 0 {
            return Err(VolumeError::Connected { volume: self.volume.name(), connections });
        }
        self.check_not_being_removed()?;
        self.being_removed.set(true);
        let outcome = removal.await;
        self.being_removed.set(false);
        Ok(outcome)
    }

    /// Runs `rename` if no client would come back by the old name, and find another volume there.
    pub async fn without_resumable_clients<T>(
        &self,
        rename: impl Future<Output = T>,
    ) -> Result<T, VolumeError> {
        if self.connections.borrow().values().any(|connection| connection.resumable) {
            return Err(VolumeError::Attached(self.volume.name()));
        }
        self.renames_running.update(|running| running + 1);
        let outcome = rename.await;
        self.renames_running.update(|running| running - 1);
        Ok(outcome)
    }

    /// Serves a new session in the background.
    pub fn admit(self: &Rc<Self>, session: Session) -> Result<(), VolumeError> {
        self.check_not_being_removed()?;
        if session.resumable() && self.renames_running.get() > 0 {
            return Err(VolumeError::BeingRenamed(self.volume.name()));
        }
        self.serve(session);
        Ok(())
    }

    fn serve(self: &Rc<Self>, session: Session) {
        let served = self.clone();
        self.keep(session.resumable(), async move |stopped| {
            let peer = session.peer().to_string();
            let device: Rc<dyn Device> = served.volume.clone();
            let stop = async { stopped.await.unwrap_or(Stop::Close) };
            match nbd::serve(&served.reactor, session, device, stop).await {
                Ok(paused) => served.paused.borrow_mut().extend(paused),
                Err(error) => tracing::warn!("volume {}: {peer}: {error}", served.volume.name()),
            }
        });
    }

    /// Runs a connection in the background. It must end soon after it is told to stop.
    pub fn keep(
        self: &Rc<Self>,
        resumable: bool,
        connection: impl AsyncFnOnce(oneshot::Receiver<Stop>) + 'static,
    ) {
        let (stop, stopped) = oneshot::channel();
        let id = self.connections.borrow().last_key_value().map_or(0, |(last, _)| last + 1);
        self.connections.borrow_mut().insert(id, Connection { stop: Some(stop), resumable });
        let served = self.clone();
        self.reactor.spawn(async move {
            connection(stopped).await;
            served.connections.borrow_mut().remove(&id);
            served.connection_ended.notify();
        });
    }

    /// The caller must keep new sessions away until this returns.
    async fn stop_connections(&self, how: Stop) {
        for stop in self.connections.borrow_mut().values_mut().filter_map(|open| open.stop.take()) {
            let _ = stop.send(how);
        }
        self.connection_ended.until(|| self.connection_count() == 0).await;
    }

    /// Finishes the requests in progress, and disconnects.
    pub async fn close(&self) {
        self.stop_connections(Stop::Close).await;
    }

    /// Finishes the requests in progress. Later ones wait in their sockets for [`Served::attach`].
    pub async fn detach(&self) -> Attachments {
        self.stop_connections(Stop::Pause).await;
        Attachments { sessions: self.paused.take(), trace: self.recorder.detach(&self.volume) }
    }

    pub fn attach(self: &Rc<Self>, attachments: Attachments) {
        self.recorder.attach(&self.reactor, &self.volume, attachments.trace);
        for session in attachments.sessions {
            self.serve(session);
        }
    }
}
