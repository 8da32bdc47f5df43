//! How the dasd driver of Linux on Z turns records into blocks, and finds partitions among them.

use std::ops::Range;

use crate::error::{ImageError, Result};
use crate::format::track::{self, Record};
use crate::format::{ByteOrder, Geometry};

/// Label kinds, in EBCDIC.
const VOL1: &[u8] = &[0xe5, 0xd6, 0xd3, 0xf1];
const LNX1: &[u8] = &[0xd3, 0xd5, 0xe7, 0xf1];
const CMS1: &[u8] = &[0xc3, 0xd4, 0xe2, 0xf1];

/// What the driver puts after the key and data of a short block.
const FILLER: u8 = 0xe5;

pub const DSCB_BYTES: usize = 140;
const DSCB_FORMAT: usize = 44;
const DSCB_FIRST_TRACK: usize = 107;
const DSCB_LAST_TRACK: usize = 111;

const CMS_BLOCK_BYTES: usize = 12;
const CMS_BLOCKS: usize = 28;
/// The first block of the one file that fills a reserved minidisk, or 0 on any other.
const CMS_RESERVED_START: usize = 52;

const LNX_VERSION: usize = 79;
/// Present in version 2.
const LNX_BLOCKS: usize = 80;

pub fn is_label(block: &[u8]) -> bool {
    [VOL1, LNX1, CMS1].iter().any(|kind| block.starts_with(kind))
}

fn number(bytes: &[u8], offset: usize, width: usize) -> u64 {
    ByteOrder::Big.get(&bytes[offset..][..width])
}

/// The track at a cylinder and head. The head's upper 12 bits extend the cylinder.
fn track_at(bytes: &[u8], offset: usize, heads: u32) -> u64 {
    let (cylinder, head) = (number(bytes, offset, 2), number(bytes, offset + 2, 2));
    match heads {
        ..=16 => (cylinder | (head >> 4) << 16) * u64::from(heads) + (head & 15),
        _ => cylinder * u64::from(heads) + head,
    }
}

/// The track and record at which a `VOL1` label, key included, says that the VTOC starts.
pub fn vtoc_address(label: &[u8], heads: u32) -> Option<(u64, u8)> {
    (label.len() >= 20 && label.starts_with(VOL1)).then(|| (track_at(label, 15, heads), label[19]))
}

/// A DSCB's format, and the tracks of its first extent.
pub fn dscb(record: &[u8], heads: u32) -> (u8, Range<u64>) {
    let last = track_at(record, DSCB_LAST_TRACK, heads);
    (record[DSCB_FORMAT] ^ 0xf0, track_at(record, DSCB_FIRST_TRACK, heads)..last + 1)
}

/// The bytes of the one partition of a disk that has no VTOC. `blocks` is `None` for FBA.
pub fn sole_partition(label: &[u8], blocks: Option<Blocks>, disk_bytes: u64) -> Range<u64> {
    let (first_block, block_bytes) =
        blocks.map_or((2, 512), |blocks| (3, blocks.block_bytes as u64));
    if label.starts_with(CMS1) {
        // CMS counts in blocks of its own size, which on FBA may be more than a sector.
        let fields = [CMS_BLOCK_BYTES, CMS_BLOCKS, CMS_RESERVED_START];
        let [unit, count, reserved] = fields.map(|offset| number(label, offset, 4));
        return match reserved {
            0 => first_block * unit..count * unit,
            _ => reserved * unit..count.saturating_sub(1) * unit,
        };
    }
    let is_sized = label.starts_with(LNX1) && label[LNX_VERSION] == 0xf2;
    let end = if is_sized {
        number(label, LNX_BLOCKS, 8).saturating_mul(block_bytes)
    } else {
        disk_bytes
    };
    first_block * block_bytes..end
}

/// The volume serial in a label that starts with its kind.
pub fn serial(label: &[u8]) -> Option<String> {
    let character = |&code: &u8| match code {
        0xc1..=0xc9 => b'A' + (code - 0xc1),
        0xd1..=0xd9 => b'J' + (code - 0xd1),
        0xe2..=0xe9 => b'S' + (code - 0xe2),
        0xf0..=0xf9 => b'0' + (code - 0xf0),
        0x40 => b' ',
        0x5b => b'$',
        0x60 => b'-',
        0x7b => b'#',
        0x7c => b'@',
        _ => b'?',
    } as char;
    let text: String =
        label.get(4..10).filter(|_| is_label(label))?.iter().map(character).collect();
    Some(text.trim_end().into())
}

/// The way in which a CKD volume is cut into blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Blocks {
    pub geometry: Geometry,
    /// The compatible disk layout, whose label and VTOC records are shorter than a block.
    pub is_cdl: bool,
    pub block_bytes: usize,
    pub per_track: usize,
}

impl Blocks {
    /// Applies the driver's test to tracks 0 and 2.
    pub fn detect(geometry: Geometry, first: &[u8], third: &[u8]) -> Option<Self> {
        let Geometry::Ckd(ckd) = geometry else { return None };
        let has = |number, key_bytes, data_bytes| {
            track::record(first, number)
                .is_some_and(|record| record.has_shape(key_bytes, data_bytes))
        };
        let ordinary = [track::record(third, 1), track::record(first, 4)].into_iter().flatten();
        let (block_bytes, per_track) = ordinary
            .filter(|record| record.key.is_empty())
            .find_map(|record| Some((record.data.len(), ckd.linux_blocks(record.data.len())?)))?;
        let is_cdl = has(1, 4, 24) && has(2, 4, 144) && has(3, 4, 80);
        let is_ldl = (1..=4).all(|number| has(number, 0, block_bytes));
        (is_cdl || is_ldl).then_some(Self { geometry, is_cdl, block_bytes, per_track })
    }

    /// An MVS volume can pass the driver's test by chance, but its track 0 is not full of blocks.
    pub fn fills(&self, first: &[u8]) -> bool {
        self.locate(0, first, 0..self.track_bytes()).is_ok()
    }

    pub fn track_bytes(&self) -> usize {
        self.block_bytes * self.per_track
    }

    fn is_short(&self, track: u32, block: usize) -> bool {
        self.is_cdl && (track == 1 || (track == 0 && block < 3))
    }

    /// Whether the track can be laid out anew, without label or VTOC records.
    pub fn is_ordinary(&self, track: u32) -> bool {
        !self.is_short(track, 0)
    }

    pub fn formatted(&self, track: u32) -> Vec<u8> {
        track::formatted(self.geometry, track, self.per_track, self.block_bytes)
            .expect("the blocks fit on a track of their device")
    }

    /// Whether the track was never formatted. It reads as zeroes, and a write formats it.
    fn is_unformatted(&self, track: u32, slot: &[u8]) -> bool {
        self.is_ordinary(track)
            && track::length(self.geometry, track, slot).is_ok_and(|end| end <= 37)
    }

    /// For each block that `bytes` of the track touches: its share of `bytes`, counted from their
    /// start, and where the slot keeps as much of that share as it keeps.
    fn locate(
        &self,
        track: u32,
        slot: &[u8],
        bytes: Range<usize>,
    ) -> Result<Vec<(Range<usize>, Range<usize>)>> {
        let foreign = ImageError::NotBlocks { track, block_bytes: self.block_bytes };
        if !track::is_whole(self.geometry, track, slot) {
            return Err(foreign);
        }
        let records: Vec<Record> = track::records(slot).skip(1).collect();
        let blocks = bytes.start / self.block_bytes..bytes.end.div_ceil(self.block_bytes);
        let locate = |block: usize| {
            let record = records.iter().find(|record| usize::from(record.number) == block + 1)?;
            if !self.is_short(track, block) && !record.has_shape(0, self.block_bytes) {
                return None;
            }
            let (origin, stored) = (block * self.block_bytes, record.key_and_data());
            let (start, end) = (bytes.start.max(origin), bytes.end.min(origin + self.block_bytes));
            let in_slot = |at: usize| stored.end.min(stored.start + at - origin);
            Some((start - bytes.start..end - bytes.start, in_slot(start)..in_slot(end)))
        };
        blocks.map(locate).collect::<Option<_>>().ok_or(foreign)
    }

    pub fn read(&self, track: u32, slot: &[u8], start: usize, out: &mut [u8]) -> Result<()> {
        if self.is_unformatted(track, slot) {
            out.fill(0);
            return Ok(());
        }
        for (share, stored) in self.locate(track, slot, start..start + out.len())? {
            let (kept, rest) = out[share].split_at_mut(stored.len());
            kept.copy_from_slice(&slot[stored]);
            rest.fill(FILLER);
        }
        Ok(())
    }

    /// Returns the new slot, and whether a short block dropped anything but padding.
    pub fn write(
        &self,
        track: u32,
        old: &[u8],
        start: usize,
        data: &[u8],
    ) -> Result<(Vec<u8>, bool)> {
        let mut slot =
            if self.is_unformatted(track, old) { self.formatted(track) } else { old.to_vec() };
        let mut dropped = false;
        for (share, stored) in self.locate(track, &slot, start..start + data.len())? {
            let (kept, rest) = data[share].split_at(stored.len());
            slot[stored].copy_from_slice(kept);
            dropped |= rest.iter().any(|&byte| byte != 0 && byte != FILLER);
        }
        Ok((slot, dropped))
    }
}
