//! The sockets of `admvdisk export --vhost-user`. Each serves one volume, whatever it is renamed to.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::future::{Either, select};
use futures_util::stream::FuturesUnordered;
use vdm_cache::Uid;
use vdm_io::sync::{Event, Semaphore};
use vdm_io::{Reactor, Runtime, Stream, unblock};
use vdm_protocol::control::VhostUserExport;
use vdm_protocol::name::VolumeName;

use crate::config::Config;
use crate::sockets::Socket;
use crate::state::{ExportRecord, Store};
use crate::volumes::VolumeError;

pub struct VhostSockets {
    reactor: Rc<Reactor>,
    store: Arc<Store>,
    /// Those of the stored exports that could be opened.
    open: RefCell<BTreeMap<PathBuf, Rc<Socket>>>,
    has_changed: Cell<bool>,
    changed: Event,
    /// Held while an export is added or withdrawn.
    editing: Semaphore,
}

impl VhostSockets {
    /// Opens the stored exports. One that cannot be opened stays stored, and keeps no volume down.
    pub fn restore(reactor: Rc<Reactor>, store: Arc<Store>, config: &Config) -> Self {
        let mut open = BTreeMap::new();
        for ExportRecord { socket: path, .. } in store.exports() {
            match Socket::bind_for_clients(&reactor, &path, config) {
                Ok(socket) => drop(open.insert(path, Rc::new(socket))),
                Err(error) => tracing::error!("{error}; then repeat its `admvdisk export`"),
            }
        }
        let (has_changed, changed) = Default::default();
        Self { reactor, store, open: open.into(), has_changed, changed, editing: Semaphore::new(1) }
    }

    pub fn list(&self) -> Vec<VhostUserExport> {
        let describe = |ExportRecord { socket, .. }| {
            let (_, volume) = self.volume_at(&socket)?;
            let listening = self.open.borrow().contains_key(&socket);
            Some(VhostUserExport { volume, socket: socket.to_string_lossy().into(), listening })
        };
        self.store.exports().into_iter().filter_map(describe).collect()
    }

    pub fn volume_at(&self, socket: &Path) -> Option<(Uid, VolumeName)> {
        let export = self.store.exports().into_iter().find(|export| export.socket == socket)?;
        let mut volumes = self.store.catalog().volumes.into_iter();
        volumes.find(|volume| volume.id == export.volume).map(|volume| (volume.id, volume.name))
    }

    /// Repeating it is no error, and opens a socket that could not be opened at the start.
    pub async fn add(
        &self,
        name: &VolumeName,
        path: PathBuf,
        config: &Config,
    ) -> Result<(), VolumeError> {
        let _editing = self.editing.acquire(1).await;
        let volume = self.id_of(name)?;
        match self.volume_at(&path) {
            _ if !path.is_absolute() => return Err(VolumeError::RelativeSocket(path)),
            Some((other, volume_name)) if other != volume => {
                return Err(VolumeError::SocketTaken { socket: path, volume: volume_name });
            }
            Some(_) if self.open.borrow().get(&path).is_some_and(|open| open.has_its_file()) => {
                return Ok(());
            }
            _ => {}
        }
        let socket = Socket::bind_for_clients(&self.reactor, &path, config)?;
        let mut exports = self.store.exports();
        exports.retain(|export| export.socket != path);
        exports.push(ExportRecord { volume, socket: path.clone() });
        self.save(exports).await?;
        self.open.borrow_mut().insert(path, Rc::new(socket));
        self.announce_change().await;
        Ok(())
    }

    pub async fn withdraw(&self, name: &VolumeName, path: &Path) -> Result<(), VolumeError> {
        let _editing = self.editing.acquire(1).await;
        let unwanted = ExportRecord { volume: self.id_of(name)?, socket: path.into() };
        let mut exports = self.store.exports();
        let Some(place) = exports.iter().position(|export| *export == unwanted) else {
            return Err(VolumeError::NotExported { volume: name.clone(), socket: path.into() });
        };
        exports.remove(place);
        self.save(exports).await?;
        self.close_unused().await;
        Ok(())
    }

    /// Closes the sockets that no longer lead to a volume.
    pub async fn close_unused(&self) {
        self.open.borrow_mut().retain(|path, _| self.volume_at(path).is_some());
        self.announce_change().await;
    }

    /// At a stop. QEMU stands still while it waits for a reply, but tries again if it is refused.
    pub fn close_all(&self) {
        self.open.take();
    }

    /// The next client of any socket, and that socket's path. Only one task may call it.
    pub async fn accept(&self) -> (PathBuf, Stream) {
        loop {
            self.has_changed.set(false);
            let open = self.open.borrow().clone();
            let mut arrivals = FuturesUnordered::new();
            for (path, socket) in open {
                arrivals.push(async move { (path, socket.accept(&self.reactor).await) });
            }
            let mut changed = pin!(self.changed.until(|| self.has_changed.get()));
            match select(changed.as_mut(), arrivals.next()).await {
                Either::Left(_) => {}
                Either::Right((Some(arrival), _)) => return arrival,
                Either::Right((None, changed)) => changed.await,
            }
        }
    }

    fn id_of(&self, name: &VolumeName) -> Result<Uid, VolumeError> {
        let mut volumes = self.store.catalog().volumes.into_iter();
        let volume = volumes.find(|volume| volume.name == *name);
        volume.map(|volume| volume.id).ok_or_else(|| VolumeError::Unknown(name.clone()))
    }

    async fn save(&self, exports: Vec<ExportRecord>) -> Result<(), VolumeError> {
        let store = self.store.clone();
        Ok(unblock(move || store.save_exports(exports)).await?)
    }

    /// Returns when [`VhostSockets::accept`] has let go of the old sockets, whose files then go.
    async fn announce_change(&self) {
        self.has_changed.set(true);
        self.changed.notify();
        self.reactor.yield_now().await;
    }
}
