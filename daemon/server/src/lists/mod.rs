//! Write-list connections. Each begins on the control socket, and moves to its volume's thread.

mod connection;
mod duplex;

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::rc::Rc;
use std::sync::atomic::{AtomicUsize, Ordering};

use nix::libc;
use vdm_cache::lists::{Secondary, Session, Terms, Vector};
use vdm_io::{Peer, Reactor, Stream};
use vdm_protocol::control::{Failure, Reply, socket};
use vdm_protocol::lists::SLOTS_MAX;
use vdm_protocol::lists::wire::{FIRST_SLOT_WORD, Welcome};
use vdm_protocol::name::VolumeName;
use vdm_shm::Writer;

use crate::exports;
use crate::service::Service;
use crate::volumes::Client;

/// With each one's window, this bounds the memory that they take.
const CONNECTIONS_MAX: usize = 256;

static CONNECTIONS: AtomicUsize = AtomicUsize::new(0);

/// One of [`CONNECTIONS_MAX`].
struct Place(());

impl Place {
    fn take() -> Result<Self, Failure> {
        let (others, place) = (CONNECTIONS.fetch_add(1, Ordering::Relaxed), Self(()));
        if others >= CONNECTIONS_MAX {
            let message = format!(
                "the daemon has its limit of {CONNECTIONS_MAX} write-list connections; close some"
            );
            return Err(Failure::new(libc::EAGAIN, message));
        }
        Ok(place)
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        CONNECTIONS.fetch_sub(1, Ordering::Relaxed);
    }
}

struct SharedVector(Writer);

impl Vector for SharedVector {
    fn store(&self, word: usize, value: u64) {
        self.0.store(word, value);
    }
}

/// A control request to connect.
pub struct Application {
    pub peer: Peer,
    pub name: VolumeName,
    pub slots: u32,
    pub duplex: Option<VolumeName>,
}

/// Answers the request, and closes the connection if it is refused.
pub async fn admit(service: &Service, stream: Stream, application: Application) {
    let Ok(socket) = stream.into_fd().map(UnixStream::from) else { return };
    let (peer, name) = (application.peer, application.name.clone());
    match hand_over(service, &socket, application).await {
        Ok(()) => tracing::debug!("volume {name}: {peer} connected for write lists"),
        Err(failure) => {
            tracing::warn!("volume {name}: no write lists for {peer}: {failure}");
            let _ = socket::send(&socket, &failure.encode(), None);
        }
    }
}

async fn hand_over(
    service: &Service,
    socket: &UnixStream,
    Application { peer, name, slots, duplex }: Application,
) -> Result<(), Failure> {
    if slots > SLOTS_MAX {
        let message = format!("a connection has at most {SLOTS_MAX} slots; ask for fewer");
        return Err(Failure::new(libc::EINVAL, message));
    }
    let read_only = exports::open_for(service, peer, &name).await?.read_only;
    let place = Place::take()?;
    let secondary = match duplex {
        Some(second) if exports::open_for(service, peer, &second).await?.read_only => {
            let message = format!("the export {second} is read-only; duplex to another");
            return Err(Failure::new(libc::EROFS, message));
        }
        Some(second) => Some(duplex::open(&service.volumes, &second).await?),
        None => None,
    };
    let prepare = || {
        Ok((
            vdm_shm::pulse()?,
            Writer::create(FIRST_SLOT_WORD + slots as usize)?,
            socket.try_clone()?,
        ))
    };
    let (pulse, (vector, vector_file), socket) = prepare().map_err(|error: io::Error| {
        let message = format!("cannot make a validity vector, which takes Linux 5.1: {error}");
        Failure::new(error.raw_os_error().unwrap_or(libc::EIO), message)
    })?;
    let handover = service.volumes.on_volume(&name, async move |worker, served| {
        served.check_not_being_removed()?;
        let secondary = secondary.map(|remote| Box::new(remote) as Box<dyn Secondary>);
        let terms = Terms { slots, read_only, secondary };
        let session = Session::open(served.volume.clone(), Box::new(SharedVector(vector)), terms)?;
        let (reactor, volume) = (worker.reactor.clone(), served.volume.name());
        served.keep(Client::Other, async move |stop| {
            let _place = place;
            let served = match greet(&reactor, socket, pulse, vector_file, session.welcome()) {
                Ok(stream) => connection::serve(reactor, session, stream, stop).await,
                Err(error) => Err(error.into()),
            };
            if let Err(error) = served {
                tracing::warn!("volume {volume}: write lists of {peer}: {error}");
            }
        });
        Ok(())
    });
    Ok(handover.await?)
}

/// The socket does not block. It lacks room only if the client left earlier replies unread.
fn greet(
    reactor: &Rc<Reactor>,
    socket: UnixStream,
    pulse: impl AsFd,
    vector: OwnedFd,
    welcome: Welcome,
) -> io::Result<Stream> {
    socket::send(&socket, &Reply::Done.encode(), Some(pulse.as_fd()))?;
    socket::send(&socket, &welcome.encode(), Some(vector.as_fd()))?;
    Stream::from_fd(reactor, socket.into())
}
