//! Places to listen, as people write them.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use serde::Deserialize;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadAddress {
    #[error("{0:?} is not HOST:PORT, as in 127.0.0.1:10809 or [::1]:10809")]
    Tcp(String),
    #[error("{0:?} is neither unix:PATH nor HOST:PORT, as in 127.0.0.1:10809 or [::1]:10809")]
    Any(String),
}

/// `HOST:PORT`, not yet resolved.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct TcpAddress {
    pub host: String,
    pub port: u16,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub enum Address {
    Unix(PathBuf),
    Tcp(TcpAddress),
}

impl FromStr for TcpAddress {
    type Err = BadAddress;

    fn from_str(text: &str) -> Result<Self, BadAddress> {
        let parse = || {
            let (host, port) = text.trim().rsplit_once(':')?;
            let host = match host.strip_prefix('[') {
                Some(bracketed) => bracketed.strip_suffix(']')?,
                None if host.contains([':', '/']) => return None,
                None => host,
            };
            (!host.is_empty()).then_some(Self { host: host.into(), port: port.parse().ok()? })
        };
        parse().ok_or_else(|| BadAddress::Tcp(text.into()))
    }
}

impl FromStr for Address {
    type Err = BadAddress;

    fn from_str(text: &str) -> Result<Self, BadAddress> {
        match text.trim().strip_prefix("unix:") {
            Some("") => None,
            Some(path) => Some(Self::Unix(path.into())),
            None => text.parse().ok().map(Self::Tcp),
        }
        .ok_or_else(|| BadAddress::Any(text.into()))
    }
}

impl TryFrom<String> for TcpAddress {
    type Error = BadAddress;

    fn try_from(text: String) -> Result<Self, BadAddress> {
        text.parse()
    }
}

impl TryFrom<String> for Address {
    type Error = BadAddress;

    fn try_from(text: String) -> Result<Self, BadAddress> {
        text.parse()
    }
}

impl From<std::net::SocketAddr> for TcpAddress {
    fn from(address: std::net::SocketAddr) -> Self {
        Self { host: address.ip().to_string(), port: address.port() }
    }
}

impl fmt::Display for TcpAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port } = self;
        if host.contains(':') { write!(f, "[{host}]:{port}") } else { write!(f, "{host}:{port}") }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
            Self::Tcp(address) => address.fmt(f),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_read_back_and_half_written_ones_are_refused() {
        for good in ["unix:/a:1", "unix:a", "localhost:0", "[::1]:10809", "127.0.0.1:65535"] {
            assert_eq!(good.parse::<Address>().unwrap().to_string(), good);
        }
        for bad in ["", "unix:", "/run/a.sock", ":80", "::1:80", "[::1:80", "a:65536", "a", "80"] {
            assert_eq!(bad.parse::<Address>(), Err(BadAddress::Any(bad.into())));
        }
    }
}
