//! The commands. Devices are named by their canonical text, with absolute paths.

use serde::{Deserialize, Serialize};

use super::packet::{self, Header, PacketError};
use super::reply::ByteRange;
use super::update::PolicyUpdate;
use crate::name::VolumeName;
use crate::policy::RunType;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "u32", into = "u32")]
pub enum StatsFlags {
    Return = 1,
    /// Return the statistics, then set the counters to zero.
    Reset = 2,
}

impl StatsFlags {
    pub fn resets(self) -> bool {
        self == Self::Reset
    }
}

impl From<StatsFlags> for u32 {
    fn from(flags: StatsFlags) -> u32 {
        flags as u32
    }
}

impl TryFrom<u32> for StatsFlags {
    type Error = &'static str;

    fn try_from(flags: u32) -> Result<Self, Self::Error> {
        [Self::Return, Self::Reset]
            .into_iter()
            .find(|&known| u32::from(known) == flags)
            .ok_or("the flags field in the cache packet is not valid: give 1 (return) or 2 (reset)")
    }
}

/// Declares each command's number and fields once, for both directions.
macro_rules! requests {
    ($($(#[$doc:meta])* $code:literal $command:ident {
        $($(#[$attribute:meta])* $field:ident: $type:ty),* $(,)?
    })*) => {
        /// Each is answered by `Reply::Done` once it is complete, unless it names another reply.
        #[derive(Clone, Debug, PartialEq, Eq, Serialize)]
        #[serde(untagged)]
        pub enum Request {
            $($(#[$doc])* $command { $($(#[$attribute])* $field: $type),* }),*
        }

        impl Request {
            pub fn code(&self) -> u16 {
                match self {
                    $(Self::$command { .. } => $code),*
                }
            }

            pub fn decode(header: &Header, body: &[u8]) -> Result<Self, PacketError> {
                match header.code {
                    $($code => {
                        #[derive(Deserialize)]
                        #[serde(deny_unknown_fields)]
                        struct Fields { $($(#[$attribute])* $field: $type),* }
                        let Fields { $($field),* } = packet::decode_body(body)?;
                        Ok(Self::$command { $($field),* })
                    })*
                    code => Err(PacketError::UnknownCode(code)),
                }
            }
        }
    };
}

requests! {
    /// `Reply::Info`.
    1 Info {}
    /// `Reply::Volumes`.
    2 List {}
    3 Create { name: VolumeName, bed: String, cached: bool, read_only: bool }
    /// `Reply::Loss`.
    4 Delete { name: VolumeName, discard_dirty: bool }
    5 Rename { name: VolumeName, new_name: VolumeName }
    6 Insert { name: VolumeName }
    7 Extract { name: VolumeName }
    8 Link {
        name: VolumeName,
        fed: String,
        size_bytes: Option<u64>,
        block_bytes: Option<u32>,
        mirror: Option<String>,
        force: bool,
    }
    /// `Reply::Loss`.
    9 Unlink { name: VolumeName, fed: String, discard_dirty: bool }
    /// `Reply::Attributes`.
    10 GetAttributes { name: VolumeName, flags: StatsFlags }
    /// The daemon applies `update` to the policy as it stands, one update at a time.
    11 UpdateAttributes { name: VolumeName, update: PolicyUpdate }
    /// `Reply::Children`.
    12 GetChildren { name: VolumeName }
    /// `Reply::FedStats`, for one FED (ENXIO if it is not linked to the volume) or for all.
    13 GetFedStats { name: VolumeName, fed: Option<String>, flags: StatsFlags }
    /// DSKIOCGET. `Reply::Size`.
    14 GetSize { name: VolumeName }
    /// DSKIOCUSAGE. `Reply::Usage`.
    15 GetUsage { name: VolumeName }
    16 Flush { name: VolumeName }
    17 Recover { name: VolumeName, force: bool }
    /// `Reply::Progress`.
    18 GetProgress { name: VolumeName }
    /// `Reply::Feds`.
    19 ListFeds {}
    20 SetFedRunType { fed: String, runtype: RunType }
    21 DualStart { name: VolumeName, to: String, force: bool }
    22 DualStop { name: VolumeName, keep: Option<String> }
    23 ShadowAdd { name: VolumeName }
    24 ShadowMerge { name: VolumeName }
    25 ShadowDiscard { name: VolumeName }
    /// `Reply::Shadows`.
    26 ShadowList { name: VolumeName }
    /// The output file's descriptor comes with the packet's first byte. Answered once recording
    /// has begun.
    27 TraceStart { name: VolumeName, bytes_max: Option<u64>, seconds_max: Option<u64> }
    /// `Reply::Trace`, once the file is complete. A trace that has ended already is no error.
    28 TraceStop { name: VolumeName }
    /// `Reply::Trace`, for the running trace or else the last one.
    29 TraceStatus { name: VolumeName }
    /// `Reply::Advice`.
    30 GetAdvice { name: VolumeName }
    /// After its reply the connection speaks [`crate::lists`]. The export's rules say who may.
    31 ConnectLists { name: VolumeName, slots: u32, duplex: Option<VolumeName> }
    /// `bed` is the volume's Hercules image with other options.
    32 Reopen { name: VolumeName, bed: String }
    33 Widen { name: VolumeName }
    /// `socket` is an absolute path.
    34 ExportVhostUser { name: VolumeName, socket: String }
    35 StopVhostUser { name: VolumeName, socket: String }
    /// `Reply::Ublk`. The descriptor of a /dev/ublkcN comes with the packet's first byte. It fails
    /// with ESTALE if the daemon has another service generation.
    36 ServeUblk { name: VolumeName, service_generation: u64 }
    40 Grow { name: VolumeName }
    /// Answered once the BED is frozen. It stays so until the connection's next request, or its end.
    41 Freeze { name: VolumeName }
    /// Fails unless this connection's freeze has lasted until now.
    42 Thaw {}
    /// `Reply::Warmed`. Here and below, no ranges stand for the whole volume.
    43 Warm { name: VolumeName, ranges: Vec<ByteRange>, pin: bool }
    /// `Reply::Warmed`, with nothing loaded.
    44 GetWarmth { name: VolumeName, ranges: Vec<ByteRange> }
    /// `Reply::Pins`: those that remain.
    45 Unpin { name: VolumeName, ranges: Vec<ByteRange> }
    /// `Reply::Pins`.
    46 GetPins { name: VolumeName }
    47 Replace { name: VolumeName, fed: String, with: String, size_bytes: Option<u64>, force: bool }
    /// Detaches either half of a mirror.
    50 Unmirror { name: VolumeName, fed: String }
    /// With the journal that the volume has, it sets the lag.
    60 JournalStart {
        name: VolumeName,
        to: String,
        size_bytes: Option<u64>,
        lag_seconds: Option<u32>,
        force: bool,
    }
    61 JournalStop { name: VolumeName, force: bool }
    /// Replays the journal. The new volume's attributes say which moment it has.
    62 CreateWithJournal { name: VolumeName, bed: String, journal: String, force: bool }
}

impl Request {
    /// The whole packet.
    pub fn encode(&self) -> Vec<u8> {
        packet::encode(self.code(), 0, self)
    }

    /// Whether only root and the daemon's own user may send it. A new command needs privilege
    /// until it is listed here.
    pub fn needs_privilege(&self) -> bool {
        match self {
            Self::GetAttributes { flags, .. } | Self::GetFedStats { flags, .. } => flags.resets(),
            Self::Info {}
            | Self::List {}
            | Self::GetChildren { .. }
            | Self::GetSize { .. }
            | Self::GetUsage { .. }
            | Self::GetProgress { .. }
            | Self::ListFeds {}
            | Self::ShadowList { .. }
            | Self::TraceStatus { .. }
            | Self::GetAdvice { .. }
            | Self::GetPins { .. }
            | Self::ConnectLists { .. } => false,
            _ => true,
        }
    }
}
