//! The choice between io_uring and epoll with threads, and waiting for a descriptor on either.

use std::fmt;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::rc::Rc;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use io_uring::{opcode, types::Fd};
use nix::sys::eventfd::EventFd;

use super::epoll::Epoll;
use super::ring::{OnDrop, Ring};
use super::{Interest, ReactorError};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum EngineKind {
    /// io_uring, or threads where the host refuses it.
    #[default]
    Auto,
    Uring,
    Threads,
}

impl fmt::Display for EngineKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Auto => "auto",
            Self::Uring => "uring",
            Self::Threads => "threads",
        })
    }
}

impl FromStr for EngineKind {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        [Self::Auto, Self::Uring, Self::Threads]
            .into_iter()
            .find(|kind| kind.to_string() == text)
            .ok_or("the I/O engines are auto, uring and threads")
    }
}

pub enum Engine {
    Uring(Box<Ring>),
    Threads(Epoll),
}

impl Engine {
    pub fn new(kind: EngineKind, doorbell: Arc<EventFd>) -> Result<Self, ReactorError> {
        if kind != EngineKind::Threads {
            match Ring::new(doorbell.clone()) {
                Ok(ring) => return Ok(Self::Uring(Box::new(ring))),
                Err(error) if kind == EngineKind::Uring => {
                    return Err(ReactorError::UringRefused(error));
                }
                Err(error) => tracing::info!("io_uring is refused ({error}); using threads"),
            }
        }
        Ok(Self::Threads(Epoll::new(doorbell)?))
    }

    pub fn kind(&self) -> EngineKind {
        match self {
            Self::Uring(_) => EngineKind::Uring,
            Self::Threads(_) => EngineKind::Threads,
        }
    }

    pub fn ring(&self) -> Option<&Ring> {
        match self {
            Self::Uring(ring) => Some(ring),
            Self::Threads(_) => None,
        }
    }

    /// Submits what is queued and wakes the tasks whose I/O has finished, without waiting.
    pub fn poll(&self) {
        match self {
            Self::Uring(ring) => ring.poll(),
            Self::Threads(epoll) => {
                epoll.wait(Some(Duration::ZERO));
                epoll.dispatch();
            }
        }
    }

    /// Submits what is queued and sleeps. [`Engine::dispatch`] must follow.
    pub fn wait(&self, timeout: Option<Duration>) {
        match self {
            Self::Uring(ring) => ring.wait(timeout),
            Self::Threads(epoll) => epoll.wait(timeout),
        }
    }

    pub fn dispatch(&self) {
        match self {
            Self::Uring(ring) => ring.dispatch(),
            Self::Threads(epoll) => epoll.dispatch(),
        }
    }
}

/// A descriptor that tasks can wait for.
pub struct Source {
    engine: Rc<Engine>,
    /// Shared with operations in flight, so that its number is not reused under them.
    fd: Arc<OwnedFd>,
    /// Used by the thread engine only.
    watch: usize,
}

impl Source {
    pub fn new(engine: Rc<Engine>, fd: OwnedFd) -> Self {
        let fd = Arc::new(fd);
        let watch = match &*engine {
            Engine::Uring(_) => 0,
            Engine::Threads(epoll) => epoll.register(fd.clone()),
        };
        Self { engine, fd, watch }
    }

    /// Another descriptor on the same reactor.
    pub fn sibling(&self, fd: OwnedFd) -> Self {
        Self::new(self.engine.clone(), fd)
    }

    pub fn fd(&self) -> &Arc<OwnedFd> {
        &self.fd
    }

    pub fn ring(&self) -> Option<&Ring> {
        self.engine.ring()
    }

    /// Always takes a turn of the reactor, so a loop around it cannot starve other tasks.
    pub async fn ready(&self, interest: Interest) -> io::Result<()> {
        let ring = match &*self.engine {
            Engine::Uring(ring) => ring,
            Engine::Threads(epoll) => return epoll.ready(self.watch, interest).await,
        };
        let events = match interest {
            Interest::Read => libc::POLLIN,
            Interest::Write => libc::POLLOUT,
        };
        let entry = opcode::PollAdd::new(Fd(self.fd.as_raw_fd()), events as u32).build();
        // SAFETY: the entry names only the descriptor, which the operation shares.
        unsafe { ring.start(entry, self.fd.clone(), OnDrop::Cancel) }.await.0.map(drop)
    }

    pub fn into_fd(self) -> io::Result<OwnedFd> {
        let fd = self.fd.clone();
        drop(self);
        // A cancelled wait may share the descriptor until the reactor's next turn.
        Arc::try_unwrap(fd).or_else(|shared| shared.try_clone())
    }
}

impl Drop for Source {
    fn drop(&mut self) {
        if let Engine::Threads(epoll) = &*self.engine {
            epoll.deregister(self.watch);
        }
    }
}
