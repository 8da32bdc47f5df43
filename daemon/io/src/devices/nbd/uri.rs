//! The standard NBD URI.
//!
//! A general URI parser would not do. Those for the web rewrite `.` and `..` in what is here an
//! export's name, and strict ones refuse the unescaped socket paths that people write.

use std::fmt;
use std::net::Ipv6Addr;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use vdm_protocol::nbd::{DEFAULT_PORT, STRING_BYTES_MAX};

use crate::devices::spec_text::{SpecError, absolute, check_text};

const ESCAPED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'.').remove(b'_').remove(b'~');

const RECONNECT_LIMIT_DEFAULT: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum NbdAddress {
    Tcp {
        host: String,
        port: u16,
    },
    /// A path that begins with a NUL is a name in the abstract namespace.
    Unix(PathBuf),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NbdUri {
    pub address: NbdAddress,
    pub export: String,
    pub tls: bool,
    /// The directory that holds `ca-cert.pem`, and perhaps a client certificate.
    pub tls_certificates: Option<PathBuf>,
    /// The name in the server's certificate, if it is not the host's.
    pub tls_hostname: Option<String>,
    /// False to take any certificate from the server.
    pub tls_verify_peer: bool,
    /// How long to keep trying after the connection is lost.
    pub reconnect_limit: Duration,
}

fn decode(text: &str) -> Result<String, String> {
    let is_escape = |after: &str| after.bytes().take(2).filter(u8::is_ascii_hexdigit).count() == 2;
    if !text.split('%').skip(1).all(is_escape) {
        return Err("write % as %25".into());
    }
    let decoded = percent_decode_str(text).decode_utf8().map_err(|error| error.to_string())?;
    check_text(&decoded).map_err(|error| error.to_string())?;
    Ok(decoded.into_owned())
}

fn decode_path(text: &str) -> Result<PathBuf, String> {
    absolute(&decode(text)?).map_err(|error| error.to_string())
}

fn decode_socket(text: &str) -> Result<PathBuf, String> {
    match text.strip_prefix("%00") {
        Some(name) => Ok(format!("\0{}", decode(name)?).into()),
        None => decode_path(text),
    }
}

/// The standard has only 0 and 1, and libnbd adds the words.
fn parse_verify_peer(text: &str) -> Result<bool, String> {
    match &*text.to_ascii_lowercase() {
        "1" | "true" | "yes" | "on" => Ok(true),
        "0" | "false" | "no" | "off" => Ok(false),
        _ => Err("tls-verify-peer takes 0 or 1".into()),
    }
}

fn parse_authority(authority: &str) -> Result<NbdAddress, String> {
    let (host, port) = match authority.rsplit_once(':') {
        Some((host, port)) if !port.contains(']') => {
            let port = port.parse().ok().filter(|&port| port != 0);
            (host, port.ok_or("the port must be from 1 to 65535")?)
        }
        _ => (authority, DEFAULT_PORT),
    };
    let is_name = |host: &str| host.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
    let host = match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
        Some(v6) => v6.parse::<Ipv6Addr>().map_err(|error| error.to_string())?.to_string(),
        None if host.is_empty() => "localhost".into(),
        None if is_name(host) => host.to_ascii_lowercase(),
        None => return Err("the host must be a name, an IPv4 address or [an IPv6 address]".into()),
    };
    Ok(NbdAddress::Tcp { host, port })
}

fn parse(text: &str) -> Result<NbdUri, String> {
    let (scheme, rest) = text.split_once("://").ok_or("it must begin like nbd://HOST")?;
    let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (authority, export) = rest.split_once('/').unwrap_or((rest, ""));
    let (tls, unix) = match scheme {
        "nbd" => (false, false),
        "nbds" => (true, false),
        "nbd+unix" => (false, true),
        "nbds+unix" => (true, true),
        _ => return Err("the schemes are nbd, nbds, nbd+unix and nbds+unix".into()),
    };
    let (mut socket, mut tls_certificates, mut tls_hostname) = (None, None, None);
    let (mut tls_verify_peer, mut reconnect_limit) = (true, RECONNECT_LIMIT_DEFAULT);
    // A user's name is only for pre-shared keys, and is not sent with certificates.
    let authority = authority.rsplit_once('@').filter(|_| tls).map_or(authority, |(_, host)| host);
    for parameter in query.split('&').filter(|parameter| !parameter.is_empty()) {
        match parameter.split_once('=') {
            Some(("socket", path)) if unix => socket = Some(decode_socket(path)?),
            Some(("tls-certificates", path)) if tls => tls_certificates = Some(decode_path(path)?),
            Some(("tls-hostname", name)) if tls => tls_hostname = Some(decode(name)?),
            Some(("tls-verify-peer", choice)) if tls => {
                tls_verify_peer = parse_verify_peer(choice)?
            }
            Some(("tls-type", "x509")) if tls => {}
            Some(("tls-type" | "tls-psk-file", _)) if tls => {
                return Err(
                    "the only tls-type is x509, without pre-shared keys or anonymous TLS; \
                            give the server a certificate"
                        .into(),
                );
            }
            Some(("x-reconnect", seconds)) => {
                let seconds: u32 =
                    seconds.parse().map_err(|_| "x-reconnect takes whole seconds")?;
                reconnect_limit = Duration::from_secs(seconds.into());
            }
            _ => {
                return Err(format!(
                    "{parameter:?} does not apply: there is x-reconnect=, socket= for +unix, and \
                     tls-certificates=, tls-hostname=, tls-verify-peer= and tls-type= for nbds"
                ));
            }
        }
    }
    let address = match socket {
        None if !unix => parse_authority(authority)?,
        Some(path) if authority.is_empty() => NbdAddress::Unix(path),
        _ => return Err(format!("write it as {scheme}:///EXPORT?socket=PATH")),
    };
    let export = decode(export)?;
    if export.len() > STRING_BYTES_MAX {
        return Err(format!("an export's name has at most {STRING_BYTES_MAX} bytes"));
    }
    Ok(NbdUri {
        address,
        export,
        tls,
        tls_certificates,
        tls_hostname,
        tls_verify_peer,
        reconnect_limit,
    })
}

impl FromStr for NbdUri {
    type Err = SpecError;

    fn from_str(text: &str) -> Result<Self, SpecError> {
        parse(text).map_err(|reason| SpecError::Uri { uri: text.into(), reason })
    }
}

impl fmt::Display for NbdUri {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.tls { "nbds" } else { "nbd" })?;
        let mut socket = None;
        match &self.address {
            NbdAddress::Tcp { host, port } if host.contains(':') => {
                write!(f, "://[{host}]:{port}")?;
            }
            NbdAddress::Tcp { host, port } => write!(f, "://{host}:{port}")?,
            NbdAddress::Unix(path) => {
                socket = path.to_str();
                f.write_str("+unix://")?;
            }
        }
        write!(f, "/{}", utf8_percent_encode(&self.export, ESCAPED))?;
        let reconnect = (self.reconnect_limit != RECONNECT_LIMIT_DEFAULT)
            .then(|| self.reconnect_limit.as_secs().to_string());
        let mut separator = '?';
        for (key, value) in [
            ("socket", socket),
            ("tls-certificates", self.tls_certificates.as_ref().and_then(|path| path.to_str())),
            ("tls-hostname", self.tls_hostname.as_deref()),
            ("tls-verify-peer", if self.tls_verify_peer { None } else { Some("0") }),
            ("x-reconnect", reconnect.as_deref()),
        ] {
            if let Some(value) = value {
                write!(f, "{separator}{key}={}", utf8_percent_encode(value, ESCAPED))?;
                separator = '&';
            }
        }
        Ok(())
    }
}
