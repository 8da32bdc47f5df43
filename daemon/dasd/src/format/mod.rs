//! The bytes of Hercules files. Nothing here does I/O.

pub mod codec;
mod geometry;
mod header;
pub mod linux;
pub mod names;
mod table;
pub mod track;

use std::fmt;

pub use codec::{Compression, Method, Packed};
pub use geometry::{Ckd, FBA_GROUP_BYTES, Geometry};
pub use header::{DEVICE_HEADER_BYTES, DeviceHeader, HEADERS_BYTES, Header, Role, Totals};
pub use table::{BELOW, ByteOrder, Entry, Layout, TABLE_TRACKS};
pub use track::NullFormat;

/// The kinds of image file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "kebab-case")]
#[cfg_attr(feature = "clap", derive(clap::ValueEnum))]
pub enum Format {
    Ckd,
    Cckd,
    Cckd64,
    Fba,
    Cfba,
    Cfba64,
}

impl Format {
    pub fn is_fba(self) -> bool {
        matches!(self, Self::Fba | Self::Cfba | Self::Cfba64)
    }

    pub fn is_compressed(self) -> bool {
        !matches!(self, Self::Ckd | Self::Fba)
    }

    pub fn is_64_bit(self) -> bool {
        matches!(self, Self::Cckd64 | Self::Cfba64)
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

/// How a closed compressed file lists its free space.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum FreeEncoding {
    #[default]
    Table,
    /// Each extent points to the next, as in files from before 2006.
    Chain,
}

/// Enough zeroes for any track.
pub static ZEROES: [u8; FBA_GROUP_BYTES] = [0; FBA_GROUP_BYTES];

pub fn is_zero(bytes: &[u8]) -> bool {
    bytes == &ZEROES[..bytes.len()]
}

pub fn checksum(bytes: &[u8]) -> u64 {
    crc_fast::checksum(crc_fast::CrcAlgorithm::Crc64Nvme, bytes)
}
