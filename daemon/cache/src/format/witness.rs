//! What is remembered of a BED, so that a change behind the cache is noticed.

use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};
use vdm_io::{ByteOffset, ByteRange};
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

/// How many places on a BED have their contents remembered.
pub const SAMPLES: usize = 8;
/// The most sector sums for one sample: three versions of each of its sectors.
pub const REWRITES_MAX: usize = 24;

/// What the BED looked like. A part is durably given up, or widened, before we write what would
/// change it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Witness {
    pub identity: Option<u64>,
    pub change_stamp: Option<u64>,
    pub samples: [Option<u64>; SAMPLES],
    /// For a sample that is being written, the sums of all that its sectors may hold.
    pub rewrites: [Vec<u32>; SAMPLES],
    /// The last thing that we wrote, which an earlier copy of the BED lacks.
    pub last_write: Option<Probe>,
    /// No write of ours gives the BED a later modification time.
    pub lease_end: Option<SystemTime>,
    /// The kernel has reported a write by another process.
    pub saw_stranger: bool,
}

/// The checksum of a few sectors.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Probe {
    pub offset_bytes: u64,
    pub length_bytes: u16,
    pub checksum: u64,
}

impl Probe {
    pub fn new(range: ByteRange, data: &[u8]) -> Self {
        let checksum = crc_fast::crc64_nvme(data);
        Self { offset_bytes: range.start, length_bytes: range.bytes() as u16, checksum }
    }

    pub fn range(self) -> ByteRange {
        ByteRange::at(ByteOffset(self.offset_bytes), self.length_bytes.into())
    }

    pub fn matches(self, data: &[u8]) -> bool {
        self.checksum == crc_fast::crc64_nvme(data)
    }
}

/// The parts of a witness that follow our own writes.
#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub(super) struct RawWrites {
    probe_offset: U64,
    probe_checksum: U64,
    /// Zero if there is no probe.
    probe_sectors: u8,
    rewrite_counts: [u8; SAMPLES],
    rewrites: [[U32; REWRITES_MAX]; SAMPLES],
}

/// The parts of a witness that tell a stranger's writes from ours while there is no stamp.
#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub(super) struct RawWriters {
    /// In milliseconds since 1970, or zero.
    lease_end: U64,
    saw_stranger: u8,
}

impl Witness {
    pub(super) fn encode_writers(&self) -> RawWriters {
        let since_1970 =
            self.lease_end.and_then(|end| end.duration_since(SystemTime::UNIX_EPOCH).ok());
        let milliseconds = since_1970.and_then(|time| time.as_millis().try_into().ok());
        RawWriters {
            lease_end: U64::new(milliseconds.unwrap_or(0)),
            saw_stranger: self.saw_stranger.into(),
        }
    }

    pub(super) fn parse_writers(&mut self, raw: &RawWriters) {
        let end = SystemTime::UNIX_EPOCH.checked_add(Duration::from_millis(raw.lease_end.get()));
        self.lease_end = end.filter(|_| raw.lease_end != 0);
        self.saw_stranger = raw.saw_stranger != 0;
    }

    /// Whether anything is known of what a sample holds.
    pub fn knows(&self, sample: usize) -> bool {
        self.samples[sample].is_some() || !self.rewrites[sample].is_empty()
    }

    pub(super) fn encode_writes(&self) -> RawWrites {
        let sum = |sums: &Vec<u32>, index| U32::new(sums.get(index).copied().unwrap_or(0));
        let probe = self.last_write;
        RawWrites {
            probe_offset: probe.map_or(0, |probe| probe.offset_bytes).into(),
            probe_checksum: probe.map_or(0, |probe| probe.checksum).into(),
            probe_sectors: probe.map_or(0, |probe| (probe.length_bytes / 512) as u8),
            rewrite_counts: self.rewrites.each_ref().map(|sums| sums.len() as u8),
            rewrites: self
                .rewrites
                .each_ref()
                .map(|sums| std::array::from_fn(|index| sum(sums, index))),
        }
    }

    pub(super) fn parse_writes(&mut self, raw: &RawWrites) {
        let is_probe =
            (1..=8).contains(&raw.probe_sectors) && raw.probe_offset.get().is_multiple_of(512);
        self.last_write = is_probe.then(|| Probe {
            offset_bytes: raw.probe_offset.get(),
            length_bytes: u16::from(raw.probe_sectors) * 512,
            checksum: raw.probe_checksum.get(),
        });
        self.rewrites = std::array::from_fn(|sample| {
            let sums = raw.rewrites[sample].iter().take(raw.rewrite_counts[sample].into());
            sums.map(|sum| sum.get()).collect()
        });
    }
}
