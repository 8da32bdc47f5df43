//! Listening sockets.

use std::fs;
use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use nix::sys::socket::{
    self as sys, Backlog, SockFlag, SockType, SockaddrStorage, UnixAddr, getsockopt, setsockopt,
    sockopt,
};

use super::Stream;
use super::stream::{ip_address, new_socket, set_nonblocking};
use crate::Reactor;
use crate::reactor::{Interest, Source};

/// Dropping it leaves a Unix socket's file in place.
pub struct Listener {
    socket: OwnedFd,
    /// An epoll descriptor that holds only `socket`. A ring outlives a killed process by a moment,
    /// and were it waiting on the socket itself, a quick restart would find the address in use.
    source: Source,
}

/// Whether `path` is a socket that nobody listens on, as a killed server leaves behind.
fn is_stale(path: &Path, address: &UnixAddr) -> io::Result<bool> {
    Ok(fs::symlink_metadata(path)?.file_type().is_socket()
        && sys::connect(new_socket(address)?.as_raw_fd(), address) == Err(Errno::ECONNREFUSED))
}

impl Listener {
    fn watching(reactor: &Reactor, socket: OwnedFd) -> io::Result<Self> {
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        epoll.add(&socket, EpollEvent::new(EpollFlags::EPOLLIN, 0))?;
        Ok(Self { socket, source: reactor.source(epoll.0) })
    }

    /// Replaces a stale socket. A live one, or any other file, gives `AddrInUse`.
    pub fn bind_unix(reactor: &Reactor, path: &Path, mode: u32) -> io::Result<Self> {
        let address = UnixAddr::new(path)?;
        let fd = new_socket(&address)?;
        match sys::bind(fd.as_raw_fd(), &address) {
            Err(Errno::EADDRINUSE) if is_stale(path, &address)? => {
                fs::remove_file(path)?;
                sys::bind(fd.as_raw_fd(), &address)?;
            }
            bound => bound?,
        }
        // Nobody can connect before `listen`, so the umask's mode never lets anyone in.
        fs::set_permissions(path, fs::Permissions::from_mode(mode))?;
        sys::listen(&fd, Backlog::MAXCONN)?;
        Self::watching(reactor, fd)
    }

    pub fn bind_tcp(reactor: &Reactor, address: SocketAddr) -> io::Result<Self> {
        let address = SockaddrStorage::from(address);
        let fd = new_socket(&address)?;
        setsockopt(&fd, sockopt::ReuseAddr, &true)?;
        sys::bind(fd.as_raw_fd(), &address)?;
        sys::listen(&fd, Backlog::MAXCONN)?;
        Self::watching(reactor, fd)
    }

    /// Takes over a socket that is listening already, such as one from systemd.
    pub fn from_fd(reactor: &Reactor, fd: OwnedFd) -> io::Result<Self> {
        if !getsockopt(&fd, sockopt::AcceptConn)?
            || getsockopt(&fd, sockopt::SockType)? != SockType::Stream
        {
            return Err(io::Error::other("it is not a listening stream socket"));
        }
        set_nonblocking(&fd)?;
        Self::watching(reactor, fd)
    }

    /// `None` for a Unix socket.
    pub fn tcp_address(&self) -> Option<SocketAddr> {
        ip_address(&sys::getsockname(self.as_fd().as_raw_fd()).ok()?)
    }

    /// `None` for a TCP socket, or an abstract Unix one.
    pub fn unix_path(&self) -> Option<PathBuf> {
        let address = sys::getsockname::<UnixAddr>(self.as_fd().as_raw_fd()).ok()?;
        address.path().map(Path::to_owned)
    }

    /// Dropping the future loses no connection. After an error, such as having no descriptors
    /// left, pause before calling again.
    pub async fn accept(&self) -> io::Result<Stream> {
        let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
        loop {
            self.source.ready(Interest::Read).await?;
            match sys::accept4(self.as_fd().as_raw_fd(), flags) {
                Ok(fd) => {
                    // SAFETY: the kernel has just made this descriptor, so nothing else owns it.
                    let fd = unsafe { OwnedFd::from_raw_fd(fd) };
                    return Stream::tuned(self.source.sibling(fd));
                }
                Err(Errno::EAGAIN | Errno::EINTR | Errno::ECONNABORTED) => {}
                Err(errno) => return Err(errno.into()),
            }
        }
    }
}

impl AsFd for Listener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
