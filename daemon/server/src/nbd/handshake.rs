//! The fixed newstyle handshake.
//!
//! It never receives beyond the option at hand, so bytes sent in the clear after STARTTLS cannot
//! pass for encrypted ones, and requests that follow GO stay in the socket.

use std::io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
use std::sync::Arc;
use std::time::Duration;

use vdm_io::{IoBuf, Moment, Peer, Reactor, Runtime, Stream};
use vdm_protocol::name::VolumeName;
use vdm_protocol::nbd::{
    BASE_ALLOCATION, BlockSizes, ClientFlags, ExportRequest, ExportSummary, Greeting, Info,
    InfoKind, MetaContextRequest, OptionCode, OptionHeader, OptionReply, OptionReplyCode as Code,
    PAYLOAD_BYTES_MAX, RESUME_SUFFIX, STRING_BYTES_MAX, ServerFlags, WireError,
};

use super::inbox::Inbox;
use super::request::{ALLOCATION_CONTEXT_ID, Terms};
use super::{Directory, Export, NbdError, Server, Session, Tls};

/// A longer option is read and refused.
const OPTION_BYTES_MAX: usize = 32 << 10;
/// A longer option is refused unread, which ends the connection.
const SKIPPED_BYTES_MAX: usize = 1 << 20;
const PREFERRED_BYTES_MIN: u32 = 4096;

/// Why an option was not carried out.
enum Setback {
    /// The client is told, and may go on.
    Refused(Code, String),
    Fatal(NbdError),
}

impl From<NbdError> for Setback {
    fn from(error: NbdError) -> Self {
        Self::Fatal(error)
    }
}

impl From<WireError> for Setback {
    fn from(error: WireError) -> Self {
        Self::Refused(Code::ERR_INVALID, error.to_string())
    }
}

fn refuse<T>(code: Code, why: impl Into<String>) -> Result<T, Setback> {
    Err(Setback::Refused(code, why.into()))
}

struct Choice {
    export: VolumeName,
    terms: Terms,
    sector_bytes: u32,
}

struct Handshake<'a> {
    reactor: &'a Reactor,
    tls: &'a Tls,
    directory: &'a dyn Directory,
    stream: Stream,
    peer: Peer,
    deadline: Moment,
    /// The server is full, so the client is kept only to be told that.
    over_limit: bool,
    structured: bool,
    /// The export for which the client selected `base:allocation`.
    allocation_for: Option<VolumeName>,
    /// Why the last GO was refused, for the log if the client then leaves.
    refusal: Option<String>,
    unsent: Vec<u8>,
}

impl Server {
    /// Takes a new connection up to its choice of an export. `None` means that the client left
    /// without asking for one. The future may be dropped, which closes the connection.
    pub async fn negotiate(
        self: &Arc<Self>,
        reactor: &Reactor,
        stream: Stream,
        tls: &Tls,
        directory: &dyn Directory,
    ) -> Result<Option<Session>, NbdError> {
        let admission = self.admit();
        if let Err(None) = admission {
            return Err(NbdError::Refused(FULL.into()));
        }
        let mut handshake = Handshake {
            reactor,
            tls,
            directory,
            peer: stream.peer()?,
            stream,
            deadline: reactor.now() + Duration::from_secs(self.limits().handshake_seconds),
            over_limit: admission.is_err(),
            structured: false,
            allocation_for: None,
            refusal: None,
            unsent: Vec::new(),
        };
        let choice = match handshake.run().await {
            Err(NbdError::Socket(error))
                if matches!(error.kind(), UnexpectedEof | ConnectionReset | BrokenPipe) =>
            {
                None
            }
            result => result?,
        };
        let (Some(Choice { export, terms, .. }), Ok(account)) = (choice, admission) else {
            return handshake.refusal.map_or(Ok(None), |why| Err(NbdError::Refused(why)));
        };
        let (stream, peer) = (handshake.stream.detach()?, handshake.peer);
        Ok(Some(Session { stream, inbox: Inbox::default(), account, terms, export, peer }))
    }
}

const FULL: &str = "the server has too many connections; try later, or raise limits.connections";

async fn before<T, E: Into<NbdError>>(
    reactor: &Reactor,
    deadline: Moment,
    work: impl Future<Output = Result<T, E>>,
) -> Result<T, NbdError> {
    let left = deadline - reactor.now();
    // A client that always has more to say would otherwise never meet the timer.
    let outcome = if left.is_zero() { None } else { reactor.timeout(left, work).await };
    outcome.ok_or(NbdError::HandshakeTimeout)?.map_err(Into::into)
}

impl Handshake<'_> {
    async fn receive(&self, bytes: usize) -> Result<IoBuf, NbdError> {
        before(self.reactor, self.deadline, self.stream.recv_exact(IoBuf::recycled(bytes), 0)).await
    }

    async fn send(&mut self) -> Result<(), NbdError> {
        let bytes = std::mem::take(&mut self.unsent);
        before(self.reactor, self.deadline, self.stream.send_bytes(&bytes)).await
    }

    fn reply(&mut self, option: OptionCode, code: Code, payload: &[u8]) {
        OptionReply { option, code, payload }.encode(&mut self.unsent);
    }

    async fn run(&mut self) -> Result<Option<Choice>, NbdError> {
        self.unsent.extend(Greeting { flags: ServerFlags::all() }.to_bytes());
        self.send().await?;
        let flags = ClientFlags::parse(&self.receive(ClientFlags::BYTES).await?)?.expect("whole");
        loop {
            let header = self.receive(OptionHeader::BYTES).await?;
            let header = OptionHeader::parse(&header)?.expect("whole");
            let option = header.option;
            match self.answer(header, flags).await {
                Ok(choice) => {
                    self.send().await?;
                    if choice.is_some() || option == OptionCode::ABORT {
                        return Ok(choice);
                    }
                }
                Err(Setback::Fatal(error)) => return Err(error),
                // This option has no error reply.
                Err(Setback::Refused(_, why)) if option == OptionCode::EXPORT_NAME => {
                    return Err(NbdError::Refused(why));
                }
                Err(Setback::Refused(code, why)) => {
                    let text = &why[..why.floor_char_boundary(STRING_BYTES_MAX)];
                    self.reply(option, code, text.as_bytes());
                    self.send().await?;
                    if header.payload_bytes as usize > SKIPPED_BYTES_MAX {
                        return Err(NbdError::Refused(why));
                    }
                    if option == OptionCode::GO {
                        self.refusal = Some(why);
                    }
                }
            }
        }
    }

    /// `None` if the payload was too long to keep.
    async fn receive_payload(&self, bytes: usize) -> Result<Option<IoBuf>, NbdError> {
        if bytes <= OPTION_BYTES_MAX {
            return self.receive(bytes).await.map(Some);
        }
        for start in (0..bytes).step_by(OPTION_BYTES_MAX) {
            self.receive(OPTION_BYTES_MAX.min(bytes - start)).await?;
        }
        Ok(None)
    }

    async fn answer(
        &mut self,
        OptionHeader { option, payload_bytes }: OptionHeader,
        flags: ClientFlags,
    ) -> Result<Option<Choice>, Setback> {
        let too_long = || {
            let why = format!(
                "an option of {payload_bytes} bytes is over the limit of {OPTION_BYTES_MAX}"
            );
            Setback::Refused(Code::ERR_TOO_BIG, why)
        };
        if payload_bytes as usize > SKIPPED_BYTES_MAX {
            return Err(too_long());
        }
        let payload = self.receive_payload(payload_bytes as usize).await?;
        let payload = || payload.as_deref().ok_or_else(too_long);
        let needs_tls = matches!(self.tls, Tls::Required(_)) && !self.stream.is_tls();
        let mut choice = None;
        match option {
            OptionCode::ABORT => {}
            _ if needs_tls && option != OptionCode::STARTTLS => {
                return refuse(Code::ERR_TLS_REQD, "this listener needs TLS; use an nbds:// URI");
            }
            OptionCode::STARTTLS | OptionCode::LIST | OptionCode::STRUCTURED_REPLY
                if payload_bytes > 0 =>
            {
                return refuse(Code::ERR_INVALID, "this option takes no data");
            }
            OptionCode::STARTTLS => return self.start_tls(flags).await.map(|()| None),
            OptionCode::EXPORT_NAME => return self.export_name(payload()?, flags).await.map(Some),
            OptionCode::LIST => self.list().await?,
            OptionCode::STRUCTURED_REPLY => self.structured = true,
            OptionCode::INFO => drop(self.describe(option, payload()?).await?),
            OptionCode::GO => choice = Some(self.describe(option, payload()?).await?),
            OptionCode::LIST_META_CONTEXT => drop(self.contexts(option, payload()?).await?),
            OptionCode::SET_META_CONTEXT => {
                // A failed attempt clears the selection too.
                self.allocation_for = None;
                self.allocation_for = self.contexts(option, payload()?).await?;
            }
            OptionCode(other) => return refuse(Code::ERR_UNSUP, format!("no option {other}")),
        }
        self.reply(option, Code::ACK, &[]);
        Ok(choice)
    }

    async fn start_tls(&mut self, flags: ClientFlags) -> Result<(), Setback> {
        let (Tls::Optional(identity) | Tls::Required(identity)) = self.tls else {
            return refuse(Code::ERR_POLICY, "this listener has no TLS certificate");
        };
        if self.stream.is_tls() || !flags.contains(ClientFlags::FIXED_NEWSTYLE) {
            return refuse(Code::ERR_INVALID, "TLS starts once, in a fixed newstyle handshake");
        }
        self.reply(OptionCode::STARTTLS, Code::ACK, &[]);
        self.send().await?;
        before(self.reactor, self.deadline, self.stream.accept_tls(identity)).await?;
        // Anyone could have forged what was agreed in the clear.
        (self.structured, self.allocation_for) = (false, None);
        Ok(())
    }

    /// The exports that this client may open, and how many there are in all.
    async fn visible_exports(&self) -> Result<(Vec<Export>, usize), Setback> {
        if self.over_limit {
            return refuse(Code::ERR_POLICY, FULL);
        }
        let mut exports = self.directory.exports().await;
        let (total, certificate) = (exports.len(), self.stream.peer_certificate());
        exports.retain(|export| export.access.admits(self.peer, certificate.as_ref()));
        Ok((exports, total))
    }

    /// A forbidden export is answered like a missing one, so that its name stays secret.
    async fn find(&self, asked: &str) -> Result<Export, Setback> {
        let name = asked.strip_suffix(RESUME_SUFFIX).unwrap_or(asked);
        let (exports, total) = self.visible_exports().await?;
        let meant = |export: &Export| export.name.as_str() == name || name.is_empty() && total == 1;
        exports.into_iter().find(meant).ok_or_else(|| {
            let shown = &name[..name.floor_char_boundary(2 * VolumeName::BYTES_MAX)];
            let what =
                if name.is_empty() { "default export".into() } else { format!("export {shown:?}") };
            let why = format!("no {what} is open to this client; list the exports, and name one");
            Setback::Refused(Code::ERR_UNKNOWN, why)
        })
    }

    async fn choose(&mut self, asked: &str) -> Result<Choice, Setback> {
        let Export { name, access } = self.find(asked).await?;
        let began = self.reactor.now();
        let opened = self.directory.open(&name).await;
        self.deadline = self.deadline + (self.reactor.now() - began);
        let info = opened.map_err(|why| Setback::Refused(Code::ERR_UNKNOWN, why))?;
        let terms = Terms {
            size_bytes: info.size_bytes,
            read_only: info.read_only || access.read_only,
            structured: self.structured,
            allocation: self.allocation_for.as_ref() == Some(&name),
            block_bytes_min: self.directory.block_bytes_min(),
            resumable: asked.ends_with(RESUME_SUFFIX),
        };
        Ok(Choice { export: name, terms, sector_bytes: info.sector_bytes })
    }

    async fn export_name(&mut self, name: &[u8], flags: ClientFlags) -> Result<Choice, Setback> {
        let choice = self.choose(&String::from_utf8_lossy(name)).await?;
        self.unsent.extend(choice.terms.summary().to_bytes());
        if !flags.contains(ClientFlags::NO_ZEROES) {
            self.unsent.extend([0; ExportSummary::PADDING_BYTES]);
        }
        Ok(choice)
    }

    async fn list(&mut self) -> Result<(), Setback> {
        for Export { name, .. } in self.visible_exports().await?.0 {
            let name = name.as_str().as_bytes();
            let entry = [&(name.len() as u32).to_be_bytes(), name].concat();
            self.reply(OptionCode::LIST, Code::SERVER, &entry);
        }
        Ok(())
    }

    async fn describe(&mut self, option: OptionCode, payload: &[u8]) -> Result<Choice, Setback> {
        let request = ExportRequest::parse(payload)?;
        let choice = self.choose(request.name).await?;
        let mut tell = |info: Info| self.reply(option, Code::INFO, &info.to_bytes());
        tell(Info::Export(choice.terms.summary()));
        if request.wanted.contains(&InfoKind::NAME) {
            tell(Info::Name(choice.export.as_str()));
        }
        // These are the protocol's defaults, so a client that does not ask is served too.
        tell(Info::BlockSizes(BlockSizes {
            minimum_bytes: choice.terms.block_bytes_min,
            preferred_bytes: choice.sector_bytes.max(PREFERRED_BYTES_MIN),
            payload_bytes_max: PAYLOAD_BYTES_MAX,
        }));
        Ok(choice)
    }

    /// Gives the export's name if the queries select `base:allocation`.
    async fn contexts(
        &mut self,
        option: OptionCode,
        payload: &[u8],
    ) -> Result<Option<VolumeName>, Setback> {
        let listing = option == OptionCode::LIST_META_CONTEXT;
        let MetaContextRequest { name, queries } = MetaContextRequest::parse(payload)?;
        if !listing && !self.structured {
            return refuse(Code::ERR_INVALID, "ask for structured replies first");
        }
        let export = self.find(name).await?;
        let wildcard = listing && (queries.is_empty() || queries.contains(&"base:"));
        if !wildcard && !queries.contains(&BASE_ALLOCATION) {
            return Ok(None);
        }
        let id = if listing { 0 } else { ALLOCATION_CONTEXT_ID };
        let context = [&id.to_be_bytes(), BASE_ALLOCATION.as_bytes()].concat();
        self.reply(option, Code::META_CONTEXT, &context);
        Ok(Some(export.name))
    }
}
