//! The replies.

use serde::{Deserialize, Serialize};

use super::packet::{self, Failure, Header, PacketError};
use crate::attributes::{Attributes, Child, FedStats, Progress, Usage};
use crate::name::VolumeName;
use crate::trace::Advice;

/// Declares each reply's number and body once, for both directions.
macro_rules! replies {
    ($($(#[$doc:meta])* $code:literal $kind:ident($body:ty),)*) => {
        #[derive(Clone, Debug, PartialEq)]
        #[expect(clippy::large_enum_variant, reason = "a connection holds one reply at a time")]
        pub enum Reply {
            Done,
            $($(#[$doc])* $kind($body),)*
        }

        impl Reply {
            /// The whole packet.
            pub fn encode(&self) -> Vec<u8> {
                match self {
                    Self::Done => packet::encode(0, 0, &NoFields {}),
                    $(Self::$kind(body) => packet::encode($code, 0, body),)*
                }
            }

            /// The outer error is about the packet, the inner one about the request.
            pub fn decode(
                header: &Header,
                body: &[u8],
            ) -> Result<Result<Self, Failure>, PacketError> {
                if header.errno != 0 {
                    return Failure::decode(header, body).map(Err);
                }
                Ok(Ok(match header.code {
                    0 => packet::decode_body(body).map(|NoFields {}| Self::Done)?,
                    $($code => Self::$kind(packet::decode_body(body)?),)*
                    code => return Err(PacketError::UnknownCode(code)),
                }))
            }
        }
    };
}

replies! {
    1 Info(DaemonInfo),
    /// In order of name.
    2 Volumes(Vec<VolumeName>),
    3 Loss(Loss),
    4 Attributes(Attributes),
    5 Children(Vec<Child>),
    6 FedStats(Vec<FedStats>),
    7 Size(DiskSize),
    8 Usage(Usage),
    /// `None` while no long operation runs.
    9 Progress(Option<Progress>),
    10 Feds(Vec<FedLoad>),
    11 Shadows(Shadows),
    12 Trace(TraceStatus),
    13 Advice(Advice),
    14 Ublk(UblkDisk),
    20 Warmed(Warmed),
    21 Pins(Pins),
}

#[derive(Serialize, Deserialize)]
struct NoFields {}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct DaemonInfo {
    pub version: String,
    pub pid: u32,
    /// `uring` or `threads`.
    pub io_engine: String,
    /// NBD listeners, as `unix:PATH` or `HOST:PORT`.
    pub listeners: Vec<String>,
    /// Changes whenever writes that were answered but not flushed may have been lost.
    pub service_generation: u64,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub vhost_user: Vec<VhostUserExport>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct VhostUserExport {
    pub volume: VolumeName,
    pub socket: String,
    /// False if the daemon could not open the socket when it started. Its log says why.
    pub listening: bool,
}

/// What a ublk device is served as.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct UblkDisk {
    pub size_bytes: u64,
    /// Smaller transfers work, but are slow.
    pub sector_bytes: u32,
    pub read_only: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ByteRange {
    pub offset_bytes: u64,
    pub length_bytes: u64,
}

/// Data that an operation gave up.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Loss {
    /// `None` when a FED is gone, so that the amount is unknown.
    pub dirty_bytes: Option<u64>,
    /// The first few places in the volume.
    pub ranges: Vec<ByteRange>,
}

/// How much of some ranges, widened to whole blocks, is in the cache.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Warmed {
    pub requested_bytes: u64,
    pub cached_bytes: u64,
    pub pinned_bytes: u64,
    /// The most that the volume may pin in all.
    pub pin_limit_bytes: u64,
    /// The first few places that did not fit.
    pub missing: Vec<ByteRange>,
}

/// The parts of a volume that are kept in its cache.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pins {
    pub pinned_bytes: u64,
    /// Beyond this many bytes, pins have no effect.
    pub limit_bytes: u64,
    pub ranges: Vec<ByteRange>,
}

/// The DSKIOCGET packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DiskSize {
    pub total_sectors: u64,
    pub bytes_per_sector: u32,
}

impl DiskSize {
    pub fn from_bytes(size_bytes: u64) -> Self {
        Self { total_sectors: size_bytes / 512, bytes_per_sector: 512 }
    }
}

/// An open FED and its recent I/O rate, which is only for comparing one FED with another.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FedLoad {
    pub fed: String,
    pub load: u64,
}

/// A figure whose name ends in `_bytes` if that is its unit.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Statistic {
    pub name: String,
    pub value: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ShadowFile {
    pub path: String,
    pub statistics: Vec<Statistic>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Shadows {
    /// The base image, then its shadows from oldest to newest.
    pub files: Vec<ShadowFile>,
    /// The image's own caches.
    pub counters: Vec<Statistic>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TraceStatus {
    /// False once the file is complete, and for a volume that was never traced.
    pub running: bool,
    pub record_count: u64,
    /// Requests left out because the file could not keep up.
    pub dropped_count: u64,
    pub file_bytes: u64,
    /// Why the file could not be written.
    pub error: Option<String>,
}
