//! The listening sockets: those that systemd passes, and those that the settings name.

use std::fs;
use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{self, Path, PathBuf};
use std::time::Duration;

use nix::unistd::Group;
use vdm_io::{Listener, Reactor, Stream};

use crate::address::{Address, TcpAddress};
use crate::config::Config;
use crate::nbd::Tls;
use crate::state::create_durably;

/// The kernel closes a killed daemon's ring, and the sockets in it, a moment after the process.
const LINGER: Duration = Duration::from_secs(2);
const RETRY_PAUSE: Duration = Duration::from_millis(50);

#[derive(Debug, thiserror::Error)]
pub enum SocketError {
    #[error("cannot listen on {address}: {cause}")]
    Bind { address: Address, cause: io::Error },
    #[error("cannot listen on {0}: it is in use; stop the program there, or name another address")]
    InUse(Address),
    #[error("cannot listen on {0:?}: it exists and is no socket; name another path")]
    NotASocket(PathBuf),
    #[error("cannot listen on {0:?}: a socket's path has at most 107 bytes; name a shorter one")]
    LongPath(PathBuf),
    #[error("there is no group named {0:?} to give the NBD sockets to")]
    NoGroup(String),
    #[error(
        "{0} is beyond loopback, and anyone who reaches it could read and write the volumes; \
         set up TLS (--tls-certificate and --tls-key), or accept that with --insecure"
    )]
    Exposed(SocketAddr),
    #[error(
        "{0} is beyond loopback, and anyone who reaches it could read the metrics, with their \
         names and paths; accept that with --insecure-metrics"
    )]
    ExposedMetrics(SocketAddr),
    #[error(
        "systemd passed a socket named {0:?} that is of no use; pass listening stream sockets \
         with FileDescriptorName=nbd, and at most one Unix socket with FileDescriptorName=control"
    )]
    Inherited(String),
}

pub struct Socket {
    listener: Listener,
    pub address: Address,
    /// The inode of the file that we made, and so remove.
    own_inode: Option<u64>,
}

pub struct Sockets {
    pub control: Socket,
    pub nbd: Vec<Socket>,
    pub metrics: Vec<Socket>,
}

impl Sockets {
    /// Clients queue in the kernel until the sockets are first accepted from.
    pub fn open(
        reactor: &Reactor,
        config: &Config,
        socket_dir: &Path,
    ) -> Result<Self, SocketError> {
        let (control, mut nbd) = inherit(reactor)?;
        let default = [Address::Unix(socket_dir.join("nbd.sock"))];
        let named =
            if config.listen.is_empty() && nbd.is_empty() { &default[..] } else { &config.listen };
        for address in named {
            match address {
                Address::Unix(path) if nbd.iter().any(|open| open.is_at(path)) => {}
                Address::Unix(path) => nbd.push(Socket::bind_for_clients(reactor, path, config)?),
                Address::Tcp(address) => {
                    for address in resolve(address)? {
                        tls_for(Some(address), config)?;
                        if !nbd.iter().any(|open| open.tcp_address() == Some(address)) {
                            nbd.push(Socket::bind_tcp(reactor, address)?);
                        }
                    }
                }
            }
        }
        let mut metrics = Vec::new();
        for address in config.metrics.as_ref().map(resolve).transpose()?.unwrap_or_default() {
            check_metrics(address, config)?;
            metrics.push(Socket::bind_tcp(reactor, address)?);
        }
        let path = config.control.clone().unwrap_or_else(|| socket_dir.join("control.sock"));
        // Anyone may read; each request that changes something is checked against its sender.
        let control = control.map_or_else(|| Socket::bind_unix(reactor, &path, 0o666), Ok)?;
        let sockets = Self { control, nbd, metrics };
        sockets.check(config)?;
        Ok(sockets)
    }

    /// Whether these settings protect every NBD listener.
    pub fn check(&self, config: &Config) -> Result<(), SocketError> {
        for socket in &self.nbd {
            socket.tls(config)?;
        }
        Ok(())
    }
}

/// The control socket and NBD sockets of socket activation.
fn inherit(reactor: &Reactor) -> Result<(Option<Socket>, Vec<Socket>), SocketError> {
    let (mut control, mut nbd) = (None, Vec::new());
    for passed in vdm_io::take_inherited_fds() {
        match (&*passed.name, Listener::from_fd(reactor, passed.fd).map(Socket::new)) {
            ("nbd", Ok(socket)) => nbd.push(socket),
            ("control", Ok(socket)) if control.is_none() && socket.tcp_address().is_none() => {
                control = Some(socket);
            }
            _ => return Err(SocketError::Inherited(passed.name)),
        }
    }
    Ok((control, nbd))
}

fn resolve(address: &TcpAddress) -> Result<Vec<SocketAddr>, SocketError> {
    let found = (&*address.host, address.port).to_socket_addrs();
    let address = Address::Tcp(address.clone());
    let mut found: Vec<_> = found.map_err(|cause| SocketError::Bind { address, cause })?.collect();
    found.sort();
    found.dedup();
    Ok(found)
}

fn is_loopback(address: SocketAddr) -> bool {
    address.ip().to_canonical().is_loopback()
}

fn check_metrics(address: SocketAddr, config: &Config) -> Result<(), SocketError> {
    if is_loopback(address) || config.insecure_metrics {
        Ok(())
    } else {
        Err(SocketError::ExposedMetrics(address))
    }
}

/// What a listener asks of its clients. `address` is `None` for a Unix socket.
fn tls_for(address: Option<SocketAddr>, config: &Config) -> Result<Tls, SocketError> {
    match (config.tls_server.clone(), address.filter(|_| !config.insecure)) {
        (Some(server), Some(_)) => Ok(Tls::Required(server)),
        (Some(server), None) => Ok(Tls::Optional(server)),
        (None, Some(address)) if !is_loopback(address) => Err(SocketError::Exposed(address)),
        (None, _) => Ok(Tls::Off),
    }
}

fn bind(
    address: Address,
    attempt: impl Fn() -> io::Result<Listener>,
) -> Result<Socket, SocketError> {
    for _ in 0..LINGER.as_millis() / RETRY_PAUSE.as_millis() {
        match attempt() {
            Ok(listener) => return Ok(Socket::new(listener)),
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => {
                std::thread::sleep(RETRY_PAUSE)
            }
            Err(cause) => return Err(SocketError::Bind { address, cause }),
        }
    }
    Err(SocketError::InUse(address))
}

impl Socket {
    fn new(listener: Listener) -> Self {
        let address = match listener.tcp_address() {
            Some(address) => Address::Tcp(address.into()),
            None => Address::Unix(absolute(&listener.unix_path().unwrap_or_default())),
        };
        Self { listener, address, own_inode: None }
    }

    fn bind_tcp(reactor: &Reactor, address: SocketAddr) -> Result<Self, SocketError> {
        bind(Address::Tcp(address.into()), || Listener::bind_tcp(reactor, address))
    }

    fn bind_unix(reactor: &Reactor, path: &Path, mode: u32) -> Result<Self, SocketError> {
        if std::os::unix::net::SocketAddr::from_pathname(path).is_err() {
            return Err(SocketError::LongPath(path.into()));
        }
        if fs::symlink_metadata(path).is_ok_and(|file| !file.file_type().is_socket()) {
            return Err(SocketError::NotASocket(path.into()));
        }
        let mut socket = bind(Address::Unix(path.into()), || {
            absolute(path).parent().map_or(Ok(()), |dir| create_durably(dir, 0o755))?;
            Listener::bind_unix(reactor, path, mode)
        })?;
        socket.own_inode = inode(path);
        Ok(socket)
    }

    /// A Unix socket that leads to volumes, so only we and `socket_group` may use it.
    pub fn bind_for_clients(
        reactor: &Reactor,
        path: &Path,
        config: &Config,
    ) -> Result<Self, SocketError> {
        let Some(name) = &config.socket_group else { return Self::bind_unix(reactor, path, 0o600) };
        let group = Group::from_name(name).ok().flatten();
        let group = group.ok_or_else(|| SocketError::NoGroup(name.clone()))?;
        // The mode widens only once the group is the right one.
        let socket = Self::bind_unix(reactor, path, 0o600)?;
        std::os::unix::fs::lchown(path, None, Some(group.gid.as_raw()))
            .and_then(|()| {
                fs::set_permissions(path, std::os::unix::fs::PermissionsExt::from_mode(0o660))
            })
            .map_err(|cause| SocketError::Bind { address: socket.address.clone(), cause })?;
        Ok(socket)
    }

    /// Whether the file that we made is still there.
    pub fn has_its_file(&self) -> bool {
        let Address::Unix(path) = &self.address else { return false };
        self.own_inode.is_some_and(|own| inode(path) == Some(own))
    }

    fn is_at(&self, path: &Path) -> bool {
        self.address == Address::Unix(absolute(path))
    }

    fn tcp_address(&self) -> Option<SocketAddr> {
        self.listener.tcp_address()
    }

    pub fn tls(&self, config: &Config) -> Result<Tls, SocketError> {
        tls_for(self.tcp_address(), config)
    }

    /// Outlasts errors, such as having no descriptors left.
    pub async fn accept(&self, reactor: &Reactor) -> Stream {
        loop {
            match self.listener.accept().await {
                Ok(stream) => return stream,
                Err(error) => tracing::warn!("cannot accept a client on {}: {error}", self.address),
            }
            reactor.sleep(Duration::from_millis(500)).await;
        }
    }
}

fn absolute(path: &Path) -> PathBuf {
    path::absolute(path).unwrap_or_else(|_| path.into())
}

fn inode(path: &Path) -> Option<u64> {
    fs::symlink_metadata(path).ok().map(|file| file.ino())
}

impl Drop for Socket {
    fn drop(&mut self) {
        if let Address::Unix(path) = &self.address
            && self.has_its_file()
        {
            let _ = fs::remove_file(path);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn plain_tcp_is_for_loopback_unless_declared_insecure() {
        let mut config = Config::default();
        let allows = |config: &Config, text: &str| tls_for(text.parse().ok(), config).is_ok();
        for near in ["127.0.0.1:1", "127.9.9.9:1", "[::1]:1", "[::ffff:127.0.0.1]:1"] {
            assert!(allows(&config, near), "{near}");
        }
        let far = ["0.0.0.0:1", "[::]:1", "192.0.2.1:1", "[::ffff:192.0.2.1]:1"];
        assert!(!far.iter().any(|far| allows(&config, far)));
        config.insecure = true;
        assert!(far.iter().all(|far| allows(&config, far)));
    }

    #[test]
    fn each_refusal_names_the_option_that_lifts_it() {
        let (mut config, far) = (Config::default(), "0.0.0.0:1".parse().unwrap());
        assert!(tls_for(Some(far), &config).err().unwrap().to_string().contains("--insecure"));
        config.insecure = true;
        assert!(
            check_metrics(far, &config).unwrap_err().to_string().contains("--insecure-metrics")
        );
        config.insecure_metrics = true;
        assert!(check_metrics(far, &config).is_ok());
    }
}
