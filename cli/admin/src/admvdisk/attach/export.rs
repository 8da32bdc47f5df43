//! Opens NBD connections for the kernel, and learns which service generation they belong to.

use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;

use serde::{Deserialize, Serialize};
use vdm_protocol::client::Client;
use vdm_protocol::control::DaemonInfo;
use vdm_protocol::name::VolumeName;
use vdm_protocol::nbd::{
    ClientFlags, ExportRequest, ExportSummary, Greeting, Info, OptionCode, OptionReply,
    OptionReplyCode, RESUME_SUFFIX, TransmissionFlags, WireError, encode_option,
};

use super::error::{AttachError, Breach};

/// What must stay the same for a mounted file system to carry on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Terms {
    pub service_generation: u64,
    pub size_bytes: u64,
    pub read_only: bool,
}

impl Terms {
    pub fn check_kept(self, now: Self) -> Result<(), Breach> {
        check_generation(self.service_generation, now.service_generation)?;
        // The device just does not see what a volume has grown by.
        let is_kept = now.size_bytes >= self.size_bytes && now.read_only == self.read_only;
        if is_kept { Ok(()) } else { Err(Breach::Changed) }
    }
}

pub fn check_generation(agreed: u64, now: u64) -> Result<(), Breach> {
    if agreed == now { Ok(()) } else { Err(Breach::WritesLost) }
}

pub struct Connections {
    pub sockets: Vec<UnixStream>,
    pub flags: TransmissionFlags,
    pub terms: Terms,
}

pub fn ask_daemon(control: &Path) -> Result<DaemonInfo, AttachError> {
    Ok(Client::connect(control)?.info()?)
}

/// Blocks while the volume recovers. `before` is what [`ask_daemon`] last gave.
pub fn connect(
    control: &Path,
    before: &DaemonInfo,
    name: &VolumeName,
    count: u8,
) -> Result<Connections, AttachError> {
    let socket = before.listeners.iter().find_map(|listener| listener.strip_prefix("unix:"));
    let socket = Path::new(socket.ok_or(AttachError::NoUnixListener)?);
    let mut opened = Vec::new();
    for _ in 0..count {
        let outcome = negotiate(socket, name)
            .map_err(|cause| AttachError::Handshake { socket: socket.into(), cause })?;
        opened.push(outcome.map_err(AttachError::Refused)?);
    }
    // The daemon may have crashed and come back since it was asked. A generation never returns,
    // so one that is the same before and after the handshakes is theirs.
    let service_generation = before.service_generation;
    if ask_daemon(control)?.service_generation != service_generation {
        return Err(AttachError::Restarted);
    }
    let ExportSummary { size_bytes, flags } = opened.last().expect("the count is at least 1").1;
    let read_only = flags.contains(TransmissionFlags::READ_ONLY);
    Ok(Connections {
        sockets: opened.into_iter().map(|(socket, _)| socket).collect(),
        flags,
        terms: Terms { service_generation, size_bytes, read_only },
    })
}

/// The inner error is the daemon's reason for refusing.
fn negotiate(
    socket: &Path,
    name: &VolumeName,
) -> io::Result<Result<(UnixStream, ExportSummary), String>> {
    let wire = |error: WireError| io::Error::other(error);
    let mut stream = UnixStream::connect(socket)?;
    let mut greeting = [0; Greeting::BYTES];
    stream.read_exact(&mut greeting)?;
    Greeting::parse(&greeting).map_err(wire)?;
    let request = ExportRequest { name: &format!("{name}{RESUME_SUFFIX}"), wanted: Vec::new() };
    stream.write_all(&ClientFlags::FIXED_NEWSTYLE.to_bytes())?;
    stream.write_all(&encode_option(OptionCode::GO, &request.to_bytes()))?;

    let (mut received, mut summary) = (Vec::new(), None);
    loop {
        let Some(reply) = OptionReply::parse(&received).map_err(wire)? else {
            // Reading ahead is safe: after its ACK the daemon is silent until it gets a request.
            let mut chunk = [0; 256];
            match stream.read(&mut chunk)? {
                0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                bytes => received.extend(&chunk[..bytes]),
            }
            continue;
        };
        if reply.code.is_error() {
            return Ok(Err(reply.message().into_owned()));
        }
        if reply.code == OptionReplyCode::ACK {
            let summary = summary.ok_or_else(|| io::Error::other("it gave no size"))?;
            return Ok(Ok((stream, summary)));
        }
        if let Info::Export(export) = Info::parse(reply.payload).map_err(wire)? {
            summary = Some(export);
        }
        received.drain(..reply.wire_bytes());
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::net::UnixListener;
    use std::thread;

    use vdm_protocol::control::{REPLY_BYTES_MAX, Reply, socket};
    use vdm_protocol::nbd::{OptionHeader, ServerFlags};

    use super::*;

    /// Connects to a daemon that had generation 1 when asked, and `after` once it has negotiated.
    fn connect_while_generation_becomes(after: u64) -> Result<Connections, AttachError> {
        let dir = tempfile::tempdir().unwrap();
        let (nbd_path, control_path) = (dir.path().join("nbd"), dir.path().join("control"));
        let nbd = UnixListener::bind(&nbd_path).unwrap();
        let control = UnixListener::bind(&control_path).unwrap();
        let listeners = vec!["127.0.0.1:1".into(), format!("unix:{}", nbd_path.display())];
        let before = DaemonInfo { listeners, service_generation: 1, ..DaemonInfo::default() };
        let later = Reply::Info(DaemonInfo { service_generation: after, ..before.clone() });
        let daemon = thread::spawn(move || {
            let mut client = nbd.accept().unwrap().0;
            client.write_all(&Greeting { flags: ServerFlags::all() }.to_bytes()).unwrap();
            let mut asked = [0; ClientFlags::BYTES + OptionHeader::BYTES + 15];
            client.read_exact(&mut asked).unwrap();
            assert!(asked.ends_with(b"db@resume\0\0"));
            let flags = TransmissionFlags::READ_ONLY;
            let export = Info::Export(ExportSummary { size_bytes: 4096, flags }).to_bytes();
            let mut replies = Vec::new();
            for (code, payload) in
                [(OptionReplyCode::INFO, &export[..]), (OptionReplyCode::ACK, &[])]
            {
                OptionReply { option: OptionCode::GO, code, payload }.encode(&mut replies);
            }
            client.write_all(&replies).unwrap();
            let asker = control.accept().unwrap().0;
            socket::receive(&asker, REPLY_BYTES_MAX).unwrap();
            socket::send(&asker, &later.encode(), None).unwrap();
        });
        let connections = connect(&control_path, &before, &"db".parse().unwrap(), 1);
        daemon.join().unwrap();
        connections
    }

    #[test]
    fn a_crash_between_asking_and_connecting_is_noticed() {
        assert!(matches!(connect_while_generation_becomes(2), Err(AttachError::Restarted)));
        let terms = connect_while_generation_becomes(1).unwrap().terms;
        assert_eq!(terms, Terms { service_generation: 1, size_bytes: 4096, read_only: true });
    }

    #[test]
    fn any_change_of_terms_but_growth_is_a_breach() {
        let terms = Terms { service_generation: 1, size_bytes: 4096, read_only: false };
        assert_eq!(terms.check_kept(terms), Ok(()));
        assert_eq!(terms.check_kept(Terms { size_bytes: 8192, ..terms }), Ok(()));
        let check = |now| terms.check_kept(now).unwrap_err();
        assert_eq!(check(Terms { service_generation: 2, ..terms }), Breach::WritesLost);
        assert_eq!(check(Terms { size_bytes: 512, ..terms }), Breach::Changed);
        assert_eq!(check(Terms { read_only: true, ..terms }), Breach::Changed);
    }
}
