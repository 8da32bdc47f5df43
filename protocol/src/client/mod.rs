//! A blocking client for the control socket.
//!
//! A call returns when its operation is complete, which for a drain can take hours. Follow it with
//! [`Client::progress`] on a second client.

mod paths;

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

pub use paths::{CONTROL_VARIABLE, default_control_path, default_runtime_dir, find_control_path};

use crate::attributes::{Attributes, Child, FedStats, Progress, Usage};
use crate::control::socket::{self, ReceiveError};
use crate::control::{
    ByteRange, DaemonInfo, DiskSize, Failure, FedLoad, Loss, PacketError, Pins, PolicyUpdate,
    REPLY_BYTES_MAX, Reply, Request, Shadows, StatsFlags, TraceStatus, UblkDisk, Warmed,
};
use crate::name::VolumeName;
use crate::policy::RunType;
use crate::trace::Advice;

#[derive(Debug, thiserror::Error)]
pub enum ClientError {
    #[error(
        "cannot reach the daemon at {path:?}: {cause}; \
         start vdmcached, or name its control socket with --control or {CONTROL_VARIABLE}"
    )]
    Connect { path: PathBuf, cause: io::Error },
    #[error(
        "the daemon went away before it answered ({0}); \
         once it runs again, see with `admvdisk list` whether a change took effect"
    )]
    Disconnected(io::Error),
    #[error("cannot read the daemon's reply: {0}")]
    BadReply(#[from] PacketError),
    #[error(
        "the daemon's reply does not fit the request; use commands and a daemon of one release"
    )]
    WrongReply,
    #[error(transparent)]
    Failed(#[from] Failure),
}

impl From<ReceiveError> for ClientError {
    fn from(error: ReceiveError) -> Self {
        match error {
            ReceiveError::Io(cause) => Self::Disconnected(cause),
            ReceiveError::Header(error) => error.into(),
        }
    }
}

impl ClientError {
    /// The daemon's error number, if it answered with one.
    pub fn errno(&self) -> Option<i32> {
        match self {
            Self::Failed(failure) => Some(failure.errno),
            _ => None,
        }
    }
}

pub struct Client {
    path: PathBuf,
    stream: UnixStream,
}

/// Declares a method for a request: its arguments are the request's fields.
macro_rules! methods {
    ($(
        $method:ident($($field:ident: $type:ty),*) = $command:ident $(-> $kind:ident($body:ty))?;
    )*) => {
        $(methods!(@one $method($($field: $type),*) = $command $(-> $kind($body))?);)*
    };
    (@one $method:ident($($field:ident: $type:ty),*) = $command:ident) => {
        #[doc = concat!("Sends [`Request::", stringify!($command), "`].")]
        pub fn $method(&mut self, $($field: $type),*) -> Result<(), ClientError> {
            expect_done(self.call(&Request::$command { $($field: $field.to_owned()),* }, None)?)
        }
    };
    (@one $method:ident($($field:ident: $type:ty),*) = $command:ident -> $kind:ident($body:ty)) => {
        #[doc = concat!("Sends [`Request::", stringify!($command), "`].")]
        pub fn $method(&mut self, $($field: $type),*) -> Result<$body, ClientError> {
            match self.call(&Request::$command { $($field: $field.to_owned()),* }, None)? {
                Reply::$kind(body) => Ok(body),
                _ => Err(ClientError::WrongReply),
            }
        }
    };
}

impl Client {
    /// [`find_control_path`] gives the usual `path`.
    pub fn connect(path: impl AsRef<Path>) -> Result<Self, ClientError> {
        let path = path.as_ref().to_owned();
        match UnixStream::connect(&path) {
            Ok(stream) => Ok(Self { path, stream }),
            Err(cause) => Err(ClientError::Connect { path, cause }),
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn call(
        &mut self,
        request: &Request,
        descriptor: Option<BorrowedFd>,
    ) -> Result<Reply, ClientError> {
        let packet = request.encode();
        let mut sent = socket::send(&self.stream, &packet, descriptor);
        if sent.is_err() {
            // The daemon closes idle connections. It never had the whole request, so sending it
            // again cannot repeat an operation.
            *self = Self::connect(&self.path)?;
            sent = socket::send(&self.stream, &packet, descriptor);
        }
        // A daemon that refuses a connection or a header says why and closes at once, so there
        // may be a reply even though sending failed.
        if sent.is_err() {
            let _ = self.stream.shutdown(std::net::Shutdown::Write);
        }
        let reply = socket::receive(&self.stream, REPLY_BYTES_MAX)?;
        Ok(Reply::decode(&reply.header, &reply.body)??)
    }

    methods! {
        info() = Info -> Info(DaemonInfo);
        list() = List -> Volumes(Vec<VolumeName>);
        create(name: &VolumeName, bed: &str, cached: bool, read_only: bool) = Create;
        delete(name: &VolumeName, discard_dirty: bool) = Delete -> Loss(Loss);
        rename(name: &VolumeName, new_name: &VolumeName) = Rename;
        insert(name: &VolumeName) = Insert;
        extract(name: &VolumeName) = Extract;
        link(name: &VolumeName, fed: &str, size_bytes: Option<u64>, block_bytes: Option<u32>,
            mirror: Option<String>, force: bool) = Link;
        unlink(name: &VolumeName, fed: &str, discard_dirty: bool) = Unlink -> Loss(Loss);
        unmirror(name: &VolumeName, fed: &str) = Unmirror;
        attributes(name: &VolumeName, flags: StatsFlags) = GetAttributes -> Attributes(Attributes);
        update_attributes(name: &VolumeName, update: &PolicyUpdate) = UpdateAttributes;
        children(name: &VolumeName) = GetChildren -> Children(Vec<Child>);
        fed_stats(name: &VolumeName, fed: Option<String>, flags: StatsFlags)
            = GetFedStats -> FedStats(Vec<FedStats>);
        size(name: &VolumeName) = GetSize -> Size(DiskSize);
        usage(name: &VolumeName) = GetUsage -> Usage(Usage);
        flush(name: &VolumeName) = Flush;
        recover(name: &VolumeName, force: bool) = Recover;
        progress(name: &VolumeName) = GetProgress -> Progress(Option<Progress>);
        list_feds() = ListFeds -> Feds(Vec<FedLoad>);
        set_fed_runtype(fed: &str, runtype: RunType) = SetFedRunType;
        dual_start(name: &VolumeName, to: &str, force: bool) = DualStart;
        dual_stop(name: &VolumeName, keep: Option<String>) = DualStop;
        reopen(name: &VolumeName, bed: &str) = Reopen;
        widen(name: &VolumeName) = Widen;
        shadow_add(name: &VolumeName) = ShadowAdd;
        shadow_merge(name: &VolumeName) = ShadowMerge;
        shadow_discard(name: &VolumeName) = ShadowDiscard;
        shadow_list(name: &VolumeName) = ShadowList -> Shadows(Shadows);
        trace_stop(name: &VolumeName) = TraceStop -> Trace(TraceStatus);
        trace_status(name: &VolumeName) = TraceStatus -> Trace(TraceStatus);
        advice(name: &VolumeName) = GetAdvice -> Advice(Advice);
        grow(name: &VolumeName) = Grow;
        freeze(name: &VolumeName) = Freeze;
        thaw() = Thaw;
        warm(name: &VolumeName, ranges: &[ByteRange], pin: bool) = Warm -> Warmed(Warmed);
        warmth(name: &VolumeName, ranges: &[ByteRange]) = GetWarmth -> Warmed(Warmed);
        unpin(name: &VolumeName, ranges: &[ByteRange]) = Unpin -> Pins(Pins);
        pins(name: &VolumeName) = GetPins -> Pins(Pins);
        replace(name: &VolumeName, fed: &str, with: &str, size_bytes: Option<u64>, force: bool)
            = Replace;
        journal_start(name: &VolumeName, to: &str, size_bytes: Option<u64>,
            lag_seconds: Option<u32>, force: bool) = JournalStart;
        journal_stop(name: &VolumeName, force: bool) = JournalStop;
        create_with_journal(name: &VolumeName, bed: &str, journal: &str, force: bool)
            = CreateWithJournal;
        export_vhost_user(name: &VolumeName, socket: &str) = ExportVhostUser;
        stop_vhost_user(name: &VolumeName, socket: &str) = StopVhostUser;
    }

    /// Has the daemon serve `device`, a /dev/ublkcN that is new or in recovery.
    pub fn serve_ublk(
        &mut self,
        name: &VolumeName,
        service_generation: u64,
        device: impl AsFd,
    ) -> Result<UblkDisk, ClientError> {
        let request = Request::ServeUblk { name: name.clone(), service_generation };
        match self.call(&request, Some(device.as_fd()))? {
            Reply::Ublk(disk) => Ok(disk),
            _ => Err(ClientError::WrongReply),
        }
    }

    /// The daemon writes to `output` itself, so it needs no access to the caller's directories.
    pub fn trace_start(
        &mut self,
        name: &VolumeName,
        output: impl AsFd,
        bytes_max: Option<u64>,
        seconds_max: Option<u64>,
    ) -> Result<(), ClientError> {
        let request = Request::TraceStart { name: name.clone(), bytes_max, seconds_max };
        expect_done(self.call(&request, Some(output.as_fd()))?)
    }
}

fn expect_done(reply: Reply) -> Result<(), ClientError> {
    match reply {
        Reply::Done => Ok(()),
        _ => Err(ClientError::WrongReply),
    }
}
