//! A connection, with the same interface whether or not it is encrypted.

use std::cell::RefCell;
use std::fmt;
use std::io;
use std::net::{Shutdown, SocketAddr, ToSocketAddrs};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::path::Path;

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{
    self as sys, AddressFamily, SockFlag, SockType, SockaddrLike, SockaddrStorage, UnixAddr,
    getsockopt, setsockopt, sockopt,
};

use super::socket::{Piece, Socket, must_wait};
use super::tls::Session;
use super::{PeerCertificate, TlsClient, TlsError, TlsServer};
use crate::reactor::{Interest, Source};
use crate::{IoBuf, Reactor, unblock};

/// Room for a few 1 MiB replies on a Unix socket, whose buffer does not grow by itself as TCP's does.
const UNIX_SEND_BUFFER_BYTES: usize = 2 << 20;
/// A silent TCP peer is probed after this long, and given up after the kernel's usual probes.
const KEEPALIVE_IDLE_SECONDS: u32 = 60;
const KEEPALIVE_INTERVAL_SECONDS: u32 = 15;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PeerCredentials {
    pub pid: i32,
    pub uid: u32,
    pub gid: u32,
}

/// Who is at the other end, by the kernel's account.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Peer {
    Unix(PeerCredentials),
    Tcp(SocketAddr),
}

impl fmt::Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unix(peer) => write!(f, "process {} of user {}", peer.pid, peer.uid),
            Self::Tcp(address) => address.fmt(f),
        }
    }
}

/// One task may receive while another sends; two receives, or two sends, must not overlap.
///
/// Dropping an unfinished receive or send may lose bytes, so do that only to end the connection.
/// [`Stream::readable`] and [`Stream::writable`] can be dropped at any time.
pub struct Stream {
    socket: Socket,
    tls: Option<Box<RefCell<Session>>>,
}

/// A connection on its way to another reactor, with its TLS session if it has one.
pub struct DetachedStream {
    fd: OwnedFd,
    tls: Option<Box<RefCell<Session>>>,
}

impl DetachedStream {
    pub fn attach(self, reactor: &Reactor) -> Stream {
        Stream { socket: Socket::new(reactor.source(self.fd)), tls: self.tls }
    }
}

pub(super) fn set_nonblocking(fd: &OwnedFd) -> io::Result<()> {
    let flags = OFlag::from_bits_retain(fcntl(fd, FcntlArg::F_GETFL)?);
    fcntl(fd, FcntlArg::F_SETFL(flags | OFlag::O_NONBLOCK))?;
    Ok(())
}

pub(super) fn new_socket(address: &dyn SockaddrLike) -> io::Result<OwnedFd> {
    let family = address.family().ok_or(Errno::EAFNOSUPPORT)?;
    let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
    Ok(sys::socket(family, SockType::Stream, flags, None)?)
}

/// `None` unless it is an IP address. An IPv4 peer of an IPv6 socket is given as IPv4.
pub(super) fn ip_address(address: &SockaddrStorage) -> Option<SocketAddr> {
    let v4 = address.as_sockaddr_in().map(|&v4| SocketAddr::from(v4));
    let mut address = v4.or_else(|| address.as_sockaddr_in6().map(|&v6| v6.into()))?;
    address.set_ip(address.ip().to_canonical());
    Some(address)
}

impl Stream {
    /// Takes over a connected socket.
    pub fn from_fd(reactor: &Reactor, fd: OwnedFd) -> io::Result<Self> {
        set_nonblocking(&fd)?;
        Self::tuned(reactor.source(fd))
    }

    pub(super) fn tuned(source: Source) -> io::Result<Self> {
        let fd = source.fd();
        if sys::getsockname::<SockaddrStorage>(fd.as_raw_fd())?.family()
            == Some(AddressFamily::Unix)
        {
            // Only a privileged process may pass the system's limit; others get that limit.
            setsockopt(fd, sockopt::SndBufForce, &UNIX_SEND_BUFFER_BYTES)
                .or_else(|_| setsockopt(fd, sockopt::SndBuf, &UNIX_SEND_BUFFER_BYTES))?;
        } else {
            setsockopt(fd, sockopt::TcpNoDelay, &true)?;
            setsockopt(fd, sockopt::KeepAlive, &true)?;
            setsockopt(fd, sockopt::TcpKeepIdle, &KEEPALIVE_IDLE_SECONDS)?;
            setsockopt(fd, sockopt::TcpKeepInterval, &KEEPALIVE_INTERVAL_SECONDS)?;
        }
        Ok(Self { socket: Socket::new(source), tls: None })
    }

    /// Two connected Unix sockets.
    pub fn pair(reactor: &Reactor) -> io::Result<(Self, Self)> {
        let (one, other) = std::os::unix::net::UnixStream::pair()?;
        Ok((Self::from_fd(reactor, one.into())?, Self::from_fd(reactor, other.into())?))
    }

    pub async fn connect_unix(reactor: &Reactor, path: &Path) -> io::Result<Self> {
        Self::connect(reactor, &UnixAddr::new(path)?).await
    }

    /// Tries each address of `host` in turn.
    pub async fn connect_tcp(reactor: &Reactor, host: &str, port: u16) -> io::Result<Self> {
        let name = (host.to_owned(), port);
        let mut outcome = Err(io::Error::new(io::ErrorKind::NotFound, "the host has no address"));
        for address in unblock(move || name.to_socket_addrs()).await? {
            outcome = Self::connect(reactor, &SockaddrStorage::from(address)).await;
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    }

    async fn connect(reactor: &Reactor, address: &dyn SockaddrLike) -> io::Result<Self> {
        let source = reactor.source(new_socket(address)?);
        loop {
            match sys::connect(source.fd().as_raw_fd(), address) {
                Ok(()) | Err(Errno::EISCONN) => return Self::tuned(source),
                // Asking again gives the outcome.
                Err(Errno::EINPROGRESS | Errno::EALREADY) => source.ready(Interest::Write).await?,
                // A Unix listener's backlog is full, and there is no event for its having room.
                Err(Errno::EAGAIN) => reactor.sleep(std::time::Duration::from_millis(10)).await,
                Err(errno) => return Err(errno.into()),
            }
        }
    }

    pub fn detach(self) -> io::Result<DetachedStream> {
        Ok(DetachedStream { fd: self.socket.into_fd()?, tls: self.tls })
    }

    /// The bare socket, still non-blocking. To keep a TLS session, use [`Stream::detach`].
    pub fn into_fd(self) -> io::Result<OwnedFd> {
        self.socket.into_fd()
    }

    /// Runs the server's side of a TLS handshake. All later bytes are encrypted.
    pub async fn accept_tls(&mut self, server: &TlsServer) -> Result<(), TlsError> {
        self.start_tls(server.connection()?).await
    }

    /// Runs the client's side, and checks that the server's certificate is for `host_name`.
    pub async fn connect_tls(
        &mut self,
        client: &TlsClient,
        host_name: &str,
    ) -> Result<(), TlsError> {
        self.start_tls(client.connection(host_name)?).await
    }

    async fn start_tls(&mut self, connection: rustls::Connection) -> Result<(), TlsError> {
        assert!(self.tls.is_none(), "TLS is started once");
        // Set first, so that a failed handshake cannot leave a stream that talks in the clear.
        let session = self.tls.insert(Box::new(RefCell::new(Session::new(connection))));
        session.get_mut().handshake(&self.socket).await.map_err(TlsError::Handshake)
    }

    pub fn is_tls(&self) -> bool {
        self.tls.is_some()
    }

    /// The certificate that the peer proved to be its own.
    pub fn peer_certificate(&self) -> Option<PeerCertificate> {
        self.tls.as_ref()?.borrow().peer_certificate()
    }

    /// Receives at least one byte into `buf[at..]`, or none if the peer has closed.
    pub async fn recv(&self, mut buf: IoBuf, at: usize) -> (io::Result<usize>, IoBuf) {
        if self.tls.is_none() {
            return self.socket.recv(buf, at).await;
        }
        loop {
            let result = self.readable().await.and_then(|()| self.try_recv(&mut buf[at..]));
            if !must_wait(&result) {
                return (result, buf);
            }
        }
    }

    /// Fills `buf[at..]`.
    pub async fn recv_exact(&self, mut buf: IoBuf, mut at: usize) -> io::Result<IoBuf> {
        while at < buf.len() {
            let received;
            (received, buf) = self.recv(buf, at).await;
            match received? {
                0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                bytes => at += bytes,
            }
        }
        Ok(buf)
    }

    /// Sends every piece, in one system call if the socket has room, and leaves `pieces` empty.
    pub async fn send(&self, pieces: &mut Vec<Piece>) -> io::Result<()> {
        let Some(session) = &self.tls else { return self.socket.send(pieces).await };
        for piece in pieces.drain(..) {
            let mut rest = &piece[..];
            while !rest.is_empty() {
                let taken_bytes = session.borrow_mut().encrypt(rest)?;
                rest = &rest[taken_bytes..];
                if !rest.is_empty() {
                    self.flush(session).await?;
                }
            }
        }
        self.flush(session).await
    }

    async fn flush(&self, session: &RefCell<Session>) -> io::Result<()> {
        loop {
            let result = session.borrow_mut().flush(&self.socket);
            if !must_wait(&result) {
                return result;
            }
            self.writable().await?;
        }
    }

    /// Copies `bytes` and sends them all.
    pub async fn send_bytes(&self, bytes: &[u8]) -> io::Result<()> {
        self.send(&mut vec![IoBuf::copy_of(bytes).into()]).await
    }

    /// Fails with `WouldBlock` if nothing has arrived, and gives 0 if the peer has closed.
    pub fn try_recv(&self, out: &mut [u8]) -> io::Result<usize> {
        match &self.tls {
            Some(session) => session.borrow_mut().try_recv(&self.socket, out),
            None => self.socket.try_recv(out),
        }
    }

    /// Fails with `WouldBlock` if there is no room. The next send must begin with the bytes that
    /// this one did not count, since TLS may have encrypted them already.
    pub fn try_send(&self, bytes: &[u8]) -> io::Result<usize> {
        match &self.tls {
            Some(session) => session.borrow_mut().try_send(&self.socket, bytes),
            None => self.socket.try_send(bytes),
        }
    }

    /// Waits, holding no buffer, until [`Stream::try_recv`] is worth calling.
    pub async fn readable(&self) -> io::Result<()> {
        if self.tls.as_ref().is_some_and(|session| session.borrow().has_input()) {
            return Ok(());
        }
        self.socket.source.ready(Interest::Read).await
    }

    /// Waits until [`Stream::try_send`] is worth calling.
    pub async fn writable(&self) -> io::Result<()> {
        self.socket.source.ready(Interest::Write).await
    }

    /// Ends one or both directions, and with them any receive or send that waits there.
    pub fn shutdown(&self, how: Shutdown) {
        if let Some(session) = self.tls.as_ref().filter(|_| how != Shutdown::Read) {
            session.borrow_mut().close(&self.socket);
        }
        let how = match how {
            Shutdown::Read => sys::Shutdown::Read,
            Shutdown::Write => sys::Shutdown::Write,
            Shutdown::Both => sys::Shutdown::Both,
        };
        // It fails only if the connection has ended already.
        let _ = sys::shutdown(self.as_fd().as_raw_fd(), how);
    }

    pub fn peer(&self) -> io::Result<Peer> {
        if let Some(address) = ip_address(&sys::getpeername(self.as_fd().as_raw_fd())?) {
            return Ok(Peer::Tcp(address));
        }
        let peer = getsockopt(self, sockopt::PeerCredentials)?;
        Ok(Peer::Unix(PeerCredentials { pid: peer.pid(), uid: peer.uid(), gid: peer.gid() }))
    }

    /// Whether the peer will send no more, even if some of its bytes are still unread.
    pub fn peer_hung_up(&self) -> bool {
        let mut fds = [PollFd::new(self.as_fd(), PollFlags::from_bits_retain(libc::POLLRDHUP))];
        poll(&mut fds, PollTimeout::ZERO) == Ok(1)
    }
}

impl AsFd for Stream {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.source.fd().as_fd()
    }
}
