//! A volume with what the server attaches to it on its thread: connections and a trace.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;
use std::rc::Rc;

use futures_channel::oneshot;
use vdm_cache::Volume;
use vdm_io::sync::Event;
use vdm_io::{Device, Reactor};

use super::VolumeError;
use crate::nbd::{self, Stop};
use crate::trace::{Recorder, Trace};
use crate::{ublk, vhost};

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
    client: Client,
}

/// What an operation on the volume must know about a connection.
#[derive(PartialEq, Eq)]
pub enum Client {
    /// NBD that reconnects by the volume's name.
    Resumable,
    /// It does so too, and the kernel ties it to this thread.
    Ublk,
    /// With the socket that it came through.
    VhostUser(PathBuf),
    Other,
}

/// A connection that can go on elsewhere.
enum Session {
    Nbd(Box<nbd::Session>),
    VhostUser(Box<vhost::Session>),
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
        if self.has(&Client::Resumable) || self.has(&Client::Ublk) {
            return Err(VolumeError::Attached(self.volume.name()));
        }
        self.renames_running.update(|running| running + 1);
        let outcome = rename.await;
        self.renames_running.update(|running| running - 1);
        Ok(outcome)
    }

    /// Whether [`Served::detach`] may be called.
    pub fn check_movable(&self) -> Result<(), VolumeError> {
        if self.has(&Client::Ublk) {
            Err(VolumeError::TiedToThread(self.volume.name()))
        } else {
            Ok(())
        }
    }

    fn has(&self, client: &Client) -> bool {
        self.connections.borrow().values().any(|connection| connection.client == *client)
    }

    fn check_not_being_renamed(&self) -> Result<(), VolumeError> {
        if self.renames_running.get() > 0 {
            Err(VolumeError::BeingRenamed(self.volume.name()))
        } else {
            Ok(())
        }
    }

    /// Serves a new session in the background.
    pub fn admit(self: &Rc<Self>, session: nbd::Session) -> Result<(), VolumeError> {
        self.check_not_being_removed()?;
        if session.resumable() {
            self.check_not_being_renamed()?;
        }
        self.serve_nbd(session);
        Ok(())
    }

    pub fn admit_vhost_user(self: &Rc<Self>, session: vhost::Session) -> Result<(), VolumeError> {
        self.check_not_being_removed()?;
        self.serve_vhost_user(session);
        Ok(())
    }

    /// Returns when the device's queue is being served.
    pub async fn admit_ublk(self: &Rc<Self>, session: ublk::Session) -> Result<(), VolumeError> {
        self.check_not_being_removed()?;
        self.check_not_being_renamed()?;
        let (served, (report, reported)) = (self.clone(), oneshot::channel());
        self.keep(Client::Ublk, async move |stopped| {
            let mut report = Some(report);
            let ready = || drop(report.take().map(|report| report.send(Ok(()))));
            let ended =
                ublk::serve(&served.reactor, session, &*served.volume, ready, stopped).await;
            match (ended, report) {
                (Err(error), Some(report)) => drop(report.send(Err(error))),
                (Err(error), None) => {
                    tracing::error!("volume {}: ublk: {error}", served.volume.name())
                }
                (Ok(()), _) => {}
            }
        });
        let outcome = reported.await.unwrap_or_else(|_| Err(io::Error::other("it was removed")));
        outcome.map_err(VolumeError::Ublk)
    }

    fn serve_nbd(self: &Rc<Self>, session: nbd::Session) {
        let served = self.clone();
        let client = if session.resumable() { Client::Resumable } else { Client::Other };
        self.keep(client, async move |stopped| {
            let peer = session.peer().to_string();
            let device: Rc<dyn Device> = served.volume.clone();
            let stop = async { stopped.await.unwrap_or(Stop::Close) };
            match nbd::serve(&served.reactor, session, device, stop).await {
                Ok(paused) => {
                    served.paused.borrow_mut().extend(paused.map(Box::new).map(Session::Nbd))
                }
                Err(error) => tracing::warn!("volume {}: {peer}: {error}", served.volume.name()),
            }
        });
    }

    fn serve_vhost_user(self: &Rc<Self>, session: vhost::Session) {
        let served = self.clone();
        self.keep(Client::VhostUser(session.socket().into()), async move |stopped| {
            let (peer, volume) = (session.peer(), &*served.volume);
            let resized = async |known_bytes| volume.until_resized(known_bytes).await;
            let stop = async { stopped.await.unwrap_or(Stop::Close) };
            match vhost::serve(&served.reactor, session, volume, resized, stop).await {
                Ok(None) => {}
                Ok(Some(paused)) => {
                    served.paused.borrow_mut().push(Session::VhostUser(paused.into()))
                }
                Err(error) => {
                    tracing::warn!("volume {}: vhost-user, {peer}: {error}", volume.name())
                }
            }
        });
    }

    /// Runs a connection in the background. It must end soon after it is told to stop.
    pub fn keep(
        self: &Rc<Self>,
        client: Client,
        connection: impl AsyncFnOnce(oneshot::Receiver<Stop>) + 'static,
    ) {
        let (stop, stopped) = oneshot::channel();
        let id = self.connections.borrow().last_key_value().map_or(0, |(last, _)| last + 1);
        self.connections.borrow_mut().insert(id, Connection { stop: Some(stop), client });
        let served = self.clone();
        self.reactor.spawn(async move {
            connection(stopped).await;
            served.connections.borrow_mut().remove(&id);
            served.connection_ended.notify();
        });
    }

    /// Returns when those that were `chosen` have ended.
    async fn stop_connections(&self, how: Stop, chosen: impl Fn(&Client) -> bool) {
        for open in self.connections.borrow_mut().values_mut() {
            if chosen(&open.client)
                && let Some(stop) = open.stop.take()
            {
                let _ = stop.send(how);
            }
        }
        let is_stopping = |open: &Connection| open.stop.is_none() && chosen(&open.client);
        self.connection_ended.until(|| !self.connections.borrow().values().any(is_stopping)).await;
    }

    /// [`Served::close`] for the clients of one socket.
    pub async fn close_vhost_user(&self, socket: PathBuf) {
        let unwanted = Client::VhostUser(socket);
        self.stop_connections(Stop::Close, |client| *client == unwanted).await;
    }

    /// Finishes the requests in progress, and disconnects. The caller keeps new sessions away.
    pub async fn close(&self) {
        self.stop_connections(Stop::Close, |_| true).await;
    }

    /// Finishes the requests in progress. Later ones wait in their sockets for [`Served::attach`].
    pub async fn detach(&self) -> Attachments {
        self.stop_connections(Stop::Pause, |_| true).await;
        Attachments { sessions: self.paused.take(), trace: self.recorder.detach(&self.volume) }
    }

    pub fn attach(self: &Rc<Self>, attachments: Attachments) {
        self.recorder.attach(&self.reactor, &self.volume, attachments.trace);
        for session in attachments.sessions {
            match session {
                Session::Nbd(session) => self.serve_nbd(*session),
                Session::VhostUser(session) => self.serve_vhost_user(*session),
            }
        }
    }
}
