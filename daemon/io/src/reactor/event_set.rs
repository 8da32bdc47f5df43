//! Waiting for writes to eventfds that belong to another process.

use std::io;
use std::os::fd::BorrowedFd;

use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};

use super::{Interest, Reactor, Source};

/// The watches are edge-triggered, so the eventfds are never read. A read could block: their
/// owner decides whether they do, and may read them too.
pub struct EventSet {
    epoll: Epoll,
    source: Source,
}

impl EventSet {
    pub fn new(reactor: &Reactor) -> io::Result<Self> {
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        Ok(Self { source: reactor.source(epoll.0.try_clone()?), epoll })
    }

    pub fn add(&self, event: BorrowedFd<'_>) -> io::Result<()> {
        Ok(self.epoll.add(event, EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLET, 0))?)
    }

    /// Closing `event` is not enough, since the other process still has it open.
    pub fn remove(&self, event: BorrowedFd<'_>) {
        // It fails only for one that was never added.
        let _ = self.epoll.delete(event);
    }

    /// Ends if any has been written to since the last wait ended.
    pub async fn wait(&self) -> io::Result<()> {
        self.source.ready(Interest::Read).await?;
        // Those that do not fit, or that a signal leaves behind, end the next wait at once.
        let _ = self.epoll.wait(&mut [EpollEvent::empty(); 32], EpollTimeout::ZERO);
        Ok(())
    }
}
