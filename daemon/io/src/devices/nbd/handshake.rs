//! The client's side of the fixed newstyle handshake.

use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Duration;

use nix::sys::socket::{self, AddressFamily, SockFlag, SockType, UnixAddr};
use vdm_protocol::nbd::{
    BASE_ALLOCATION, BlockSizes, ClientFlags, ExportRequest, ExportSummary, Greeting, Info,
    InfoKind, MetaContextRequest, OptionCode, OptionReply, OptionReplyCode, ServerFlags,
    TransmissionFlags, WireError, encode_option,
};

use super::{NbdAddress, NbdUri, Negotiated};
use crate::{DeviceError, IoBuf, Reactor, Stream, TlsClient, TlsError, unblock};

const CONNECT_LIMIT: Duration = Duration::from_secs(10);
/// Longer transfers are cut up, so that one of them cannot take all of the replay log.
const PAYLOAD_BYTES_MAX: u32 = 8 << 20;
/// The specification's limit on a server's minimum block size.
const SECTOR_BYTES_MAX: u32 = 64 << 10;
/// Debian's and Fedora's bundles of public authorities.
const SYSTEM_AUTHORITIES: [&str; 2] =
    ["/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt"];

#[derive(Debug, thiserror::Error)]
pub enum HandshakeError {
    #[error(transparent)]
    Unreachable(#[from] io::Error),
    #[error("the server does not answer; it may be stopped, or serve one client at a time")]
    Silent,
    #[error(transparent)]
    Wire(#[from] WireError),
    #[error(transparent)]
    Tls(#[from] TlsError),
    #[error("the server {0}")]
    Unsuitable(&'static str),
    #[error("the server has no such export ({0:?})")]
    NoExport(String),
    #[error("the server refused ({0:?})")]
    Refused(String),
}

impl HandshakeError {
    pub fn describe(&self, uri: &NbdUri) -> DeviceError {
        let text = format!("cannot connect to {uri}: {self}");
        match self {
            Self::Unreachable(_) | Self::Silent | Self::NoExport(_) => DeviceError::Missing(text),
            // What TLS itself objects to is `InvalidData`. The rest is the connection's failure.
            Self::Tls(TlsError::Handshake(error)) if error.kind() != io::ErrorKind::InvalidData => {
                DeviceError::Missing(text)
            }
            Self::Wire(_) | Self::Tls(_) | Self::Unsuitable(_) => DeviceError::Invalid(text),
            Self::Refused(_) => DeviceError::Io(text),
        }
    }
}

/// What a server offers.
#[derive(Clone, Copy, Debug)]
pub struct Export {
    pub size_bytes: u64,
    pub flags: TransmissionFlags,
    /// At least 512.
    pub sector_bytes: u32,
    /// A multiple of `sector_bytes`.
    pub payload_bytes_max: u64,
    pub reports_holes: bool,
}

impl Export {
    /// Whether every request that was right for `old` is right for this one, and means as much.
    pub fn can_replace(&self, old: &Self) -> bool {
        use TransmissionFlags as Flags;
        let (gained, lost) = (self.flags - old.flags, old.flags - self.flags);
        self.sector_bytes <= old.sector_bytes
            && self.payload_bytes_max >= old.payload_bytes_max
            && self.reports_holes >= old.reports_holes
            && !gained.intersects(Flags::READ_ONLY | Flags::SEND_FLUSH)
            && (Flags::READ_ONLY | Flags::ROTATIONAL | Flags::CAN_MULTI_CONN).contains(lost)
    }
}

pub struct Connected {
    pub stream: Stream,
    pub export: Export,
    pub negotiated: Negotiated,
}

/// `patience` is how long a server that has taken the connection may take over the handshake.
pub async fn connect(
    reactor: &Reactor,
    uri: &NbdUri,
    patience: Duration,
) -> Result<Connected, HandshakeError> {
    let stream = reactor.timeout(CONNECT_LIMIT, async {
        match &uri.address {
            NbdAddress::Tcp { host, port } => Stream::connect_tcp(reactor, host, *port).await,
            NbdAddress::Unix(path) => match path.as_os_str().as_bytes() {
                [0, name @ ..] => connect_abstract(reactor, name),
                _ => Stream::connect_unix(reactor, path).await,
            },
        }
    });
    let stream = stream.await.ok_or(HandshakeError::Silent)??;
    reactor.timeout(patience, negotiate(stream, uri)).await.ok_or(HandshakeError::Silent)?
}

fn connect_abstract(reactor: &Reactor, name: &[u8]) -> io::Result<Stream> {
    let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
    let fd = socket::socket(AddressFamily::Unix, SockType::Stream, flags, None)?;
    socket::connect(fd.as_raw_fd(), &UnixAddr::new_abstract(name)?)?;
    Stream::from_fd(reactor, fd)
}

async fn receive(stream: &Stream, bytes: usize) -> io::Result<IoBuf> {
    stream.recv_exact(IoBuf::recycled(bytes), 0).await
}

async fn negotiate(mut stream: Stream, uri: &NbdUri) -> Result<Connected, HandshakeError> {
    let greeting = Greeting::parse(&receive(&stream, Greeting::BYTES).await?)?;
    if !greeting.is_some_and(|greeting| greeting.flags.contains(ServerFlags::FIXED_NEWSTYLE)) {
        return Err(HandshakeError::Unsuitable("does not use the fixed newstyle handshake"));
    }
    stream.send_bytes(&ClientFlags::FIXED_NEWSTYLE.to_bytes()).await?;
    if uri.tls {
        start_tls(&mut stream, uri).await?;
    }
    let structured = option(&stream, OptionCode::STRUCTURED_REPLY, &[], |_| Ok(())).await?.is_ok();
    let allocation_context =
        if structured { select_allocation(&stream, &uri.export).await? } else { None };
    let (summary, sizes) = select_export(&stream, &uri.export).await?;

    let sector_bytes = sizes.map_or(1, |sizes| sizes.minimum_bytes).max(512);
    let payload_bytes_max = sizes.map_or(u32::MAX, |sizes| sizes.payload_bytes_max);
    if !sector_bytes.is_power_of_two() || sector_bytes > SECTOR_BYTES_MAX.min(payload_bytes_max) {
        return Err(HandshakeError::Unsuitable("asks for impossible block sizes"));
    }
    if i64::try_from(summary.size_bytes).is_err() {
        return Err(HandshakeError::Unsuitable("reports an impossible size"));
    }
    let payload_bytes_max = payload_bytes_max.min(PAYLOAD_BYTES_MAX) / sector_bytes * sector_bytes;
    let has_flags = summary.flags.contains(TransmissionFlags::HAS_FLAGS);
    let export = Export {
        size_bytes: summary.size_bytes,
        flags: if has_flags { summary.flags } else { TransmissionFlags::empty() },
        sector_bytes,
        payload_bytes_max: payload_bytes_max.into(),
        reports_holes: allocation_context.is_some(),
    };
    Ok(Connected { stream, export, negotiated: Negotiated { structured, allocation_context } })
}

/// Sends an option, and passes on each reply before the last. The inner error is a refusal.
async fn option(
    stream: &Stream,
    code: OptionCode,
    payload: &[u8],
    mut each: impl FnMut(OptionReply<'_>) -> Result<(), WireError>,
) -> Result<Result<(), (OptionReplyCode, String)>, HandshakeError> {
    stream.send_bytes(&encode_option(code, payload)).await?;
    loop {
        // Not a byte too many is read: those after the last reply may belong to TLS.
        let mut bytes = receive(stream, OptionReply::HEADER_BYTES).await?.to_vec();
        if OptionReply::parse(&bytes)?.is_none() {
            // The header ends with the payload's length, which `parse` has just found reasonable.
            let payload_bytes = u32::from_be_bytes(*bytes.last_chunk().expect("a whole header"));
            bytes.extend(&*receive(stream, payload_bytes as usize).await?);
        }
        let reply = OptionReply::parse(&bytes)?.filter(|reply| reply.option == code);
        let reply = reply.ok_or(HandshakeError::Unsuitable("answered the wrong option"))?;
        match reply.code {
            OptionReplyCode::ACK => return Ok(Ok(())),
            OptionReplyCode::ERR_TLS_REQD => {
                return Err(HandshakeError::Unsuitable("requires TLS; use an nbds URI"));
            }
            OptionReplyCode::ERR_SHUTDOWN => {
                return Err(io::Error::other("the server is shutting down").into());
            }
            refusal if refusal.is_error() => {
                return Ok(Err((refusal, reply.message().chars().take(200).collect())));
            }
            _ => each(reply)?,
        }
    }
}

async fn start_tls(stream: &mut Stream, uri: &NbdUri) -> Result<(), HandshakeError> {
    let (directory, verify) = (uri.tls_certificates.clone(), uri.tls_verify_peer);
    let client = unblock(move || match directory {
        _ if !verify => TlsClient::unverified(directory.as_deref()),
        Some(directory) => TlsClient::from_directory(&directory),
        None => {
            let bundles = SYSTEM_AUTHORITIES.map(Path::new);
            TlsClient::load(bundles.iter().find(|path| path.exists()).unwrap_or(&bundles[0]), None)
        }
    });
    let client = client.await?;
    if option(stream, OptionCode::STARTTLS, &[], |_| Ok(())).await?.is_err() {
        return Err(HandshakeError::Unsuitable("does not offer TLS"));
    }
    let host_name = match (&uri.tls_hostname, &uri.address) {
        (Some(name), _) | (None, NbdAddress::Tcp { host: name, .. }) => name,
        (None, NbdAddress::Unix(_)) => "localhost",
    };
    Ok(stream.connect_tls(&client, host_name).await?)
}

async fn select_allocation(stream: &Stream, name: &str) -> Result<Option<u32>, HandshakeError> {
    let request = MetaContextRequest { name, queries: vec![BASE_ALLOCATION] }.to_bytes();
    let mut context = None;
    let outcome = option(stream, OptionCode::SET_META_CONTEXT, &request, |reply| {
        if let (id, BASE_ALLOCATION) = reply.meta_context()? {
            context = Some(id);
        }
        Ok(())
    });
    Ok(outcome.await?.ok().and(context))
}

async fn select_export(
    stream: &Stream,
    name: &str,
) -> Result<(ExportSummary, Option<BlockSizes>), HandshakeError> {
    let request = ExportRequest { name, wanted: vec![InfoKind::BLOCK_SIZE] }.to_bytes();
    let (mut summary, mut sizes) = (None, None);
    let outcome = option(stream, OptionCode::GO, &request, |reply| {
        match Info::parse(reply.payload)? {
            Info::Export(given) => summary = Some(given),
            Info::BlockSizes(given) => sizes = Some(given),
            _ => {}
        }
        Ok(())
    });
    match outcome.await? {
        Ok(()) => {}
        Err((OptionReplyCode::ERR_UNSUP, _)) => {
            stream.send_bytes(&encode_option(OptionCode::EXPORT_NAME, name.as_bytes())).await?;
            let answer = receive(stream, ExportSummary::BYTES + ExportSummary::PADDING_BYTES);
            summary = ExportSummary::parse(&answer.await?);
        }
        Err((OptionReplyCode::ERR_UNKNOWN, text)) => return Err(HandshakeError::NoExport(text)),
        Err((_, text)) => return Err(HandshakeError::Refused(text)),
    }
    Ok((summary.ok_or(HandshakeError::Unsuitable("did not give the export's size"))?, sizes))
}
