//! The inside of a CKD track: a home address, records, and an end marker.

use std::ops::Range;

use super::{Geometry, is_zero};
use crate::error::TrackFault;

pub const HOME_BYTES: usize = 5;
const COUNT_BYTES: usize = 8;
const END_MARKER: [u8; COUNT_BYTES] = [0xff; COUNT_BYTES];
const LINUX_NULL_BYTES: usize = 49277;

/// The empty tracks that a compressed file need not store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NullFormat {
    EndOfFile = 0,
    Bare = 1,
    /// Twelve zeroed blocks of 4096 bytes.
    Linux = 2,
}

impl NullFormat {
    pub fn from_code(code: u16) -> Option<Self> {
        [Self::EndOfFile, Self::Bare, Self::Linux].get(usize::from(code)).copied()
    }

    /// The form that a table entry's `code` selects under a header that names `self`.
    pub fn select(self, code: u16) -> Self {
        match Self::from_code(code) {
            Some(Self::EndOfFile) if self == Self::Linux => self,
            format => format.unwrap_or(self),
        }
    }

    /// The number and size of the records after record 0.
    fn records(self) -> (usize, usize) {
        match self {
            Self::EndOfFile => (1, 0),
            Self::Bare => (0, 0),
            Self::Linux => (12, 4096),
        }
    }

    /// Whether a track of the device has room for it.
    pub fn fits(self, geometry: Geometry) -> bool {
        self != Self::Linux || geometry.slot_bytes() >= LINUX_NULL_BYTES
    }

    pub fn slot(self, geometry: Geometry, track: u32) -> Result<Vec<u8>, TrackFault> {
        if geometry.is_fba() {
            return Ok(vec![0; geometry.slot_bytes()]);
        }
        let (records, data_bytes) = self.records();
        formatted(geometry, track, records, data_bytes).ok_or(TrackFault::TooLong)
    }

    /// The form that `image`, a track up to its end marker, has exactly.
    pub fn of(geometry: Geometry, track: u32, image: &[u8]) -> Option<Self> {
        let format = match (geometry, image.len()) {
            (Geometry::Fba { .. }, _) => return is_zero(image).then_some(Self::EndOfFile),
            (_, 29) => Self::Bare,
            (_, 37) => Self::EndOfFile,
            (_, LINUX_NULL_BYTES) if is_zero(&image[29..29 + 4096]) => Self::Linux,
            _ => return None,
        };
        format.slot(geometry, track).ok()?.starts_with(image).then_some(format)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    pub head: u16,
    pub number: u8,
    pub key: Range<usize>,
    pub data: Range<usize>,
}

impl Record {
    pub fn key_and_data(&self) -> Range<usize> {
        self.key.start..self.data.end
    }

    pub fn has_shape(&self, key_bytes: usize, data_bytes: usize) -> bool {
        (self.key.len(), self.data.len()) == (key_bytes, data_bytes)
    }
}

/// The records that lie wholly inside `slot`, record 0 included.
pub fn records(slot: &[u8]) -> impl Iterator<Item = Record> {
    let mut offset = HOME_BYTES;
    std::iter::from_fn(move || {
        let count = slot.get(offset..offset + COUNT_BYTES).filter(|&count| count != END_MARKER)?;
        let key = offset + COUNT_BYTES..offset + COUNT_BYTES + usize::from(count[5]);
        let data = key.end..key.end + usize::from(u16::from_be_bytes([count[6], count[7]]));
        offset = data.end;
        let head = u16::from_be_bytes([count[2], count[3]]);
        (data.end <= slot.len()).then_some(Record { head, number: count[4], key, data })
    })
}

/// Record `number`, which must not be 0.
pub fn record(slot: &[u8], number: u8) -> Option<Record> {
    records(slot).skip(1).find(|record| record.number == number)
}

/// How much of `slot` is the track, if Hercules could read it as track `track`.
pub fn length(geometry: Geometry, track: u32, slot: &[u8]) -> Result<usize, TrackFault> {
    if geometry.is_fba() {
        return Ok(slot.len());
    }
    if slot.first() != Some(&0) || slot.get(1..HOME_BYTES) != Some(&geometry.address(track)) {
        return Err(TrackFault::Address);
    }
    let end = records(slot).last().map_or(HOME_BYTES, |record| record.data.end);
    slot[end..].starts_with(&END_MARKER).then_some(end + COUNT_BYTES).ok_or(TrackFault::Records)
}

/// Whether the records are what `cckdcdsk` expects. It also wants record 0 to carry the track's
/// cylinder, but VM minidisks count cylinders from their own start.
pub fn is_regular(geometry: Geometry, slot: &[u8]) -> bool {
    let Geometry::Ckd(ckd) = geometry else { return true };
    let mut records = records(slot);
    records.next().is_some_and(|first| {
        first.number == 0 && first.has_shape(0, 8) && first.head.to_be_bytes() == slot[3..5]
    }) && records.all(|record| record.number != 0 && u32::from(record.head) < ckd.heads)
}

/// Whether `slot` holds a track that belongs in an image, not one that is half rewritten.
pub fn is_whole(geometry: Geometry, track: u32, slot: &[u8]) -> bool {
    is_regular(geometry, slot) && length(geometry, track, slot).is_ok()
}

/// A slot with `records` zeroed, keyless records after record 0, if they fit.
pub fn formatted(
    geometry: Geometry,
    track: u32,
    records: usize,
    data_bytes: usize,
) -> Option<Vec<u8>> {
    let address = geometry.address(track);
    let mut slot = vec![0; geometry.slot_bytes()];
    slot[1..HOME_BYTES].copy_from_slice(&address);
    let mut offset = HOME_BYTES;
    for number in 0..=records {
        let data_bytes = if number == 0 { 8 } else { data_bytes };
        let count = slot.get_mut(offset..offset + COUNT_BYTES)?;
        count[..4].copy_from_slice(&address);
        count[4] = number as u8;
        count[6..].copy_from_slice(&(data_bytes as u16).to_be_bytes());
        offset += COUNT_BYTES + data_bytes;
    }
    slot.get_mut(offset..offset + COUNT_BYTES)?.copy_from_slice(&END_MARKER);
    Some(slot)
}

/// A sound track with the records of a damaged CKD one, as far as they can be followed.
pub fn salvage(geometry: Geometry, track: u32, slot: &[u8]) -> Vec<u8> {
    let mut sound = formatted(geometry, track, 0, 0).expect("record 0 fits on any track");
    let room = &slot[..slot.len() - COUNT_BYTES];
    let in_sequence = records(room).enumerate().take_while(|(index, record)| {
        usize::from(record.number) == *index && (*index > 0 || record.has_shape(0, 8))
    });
    if let Some((_, last)) = in_sequence.last() {
        sound[HOME_BYTES..last.data.end].copy_from_slice(&slot[HOME_BYTES..last.data.end]);
        sound[last.data.end..][..COUNT_BYTES].copy_from_slice(&END_MARKER);
    }
    sound
}

#[cfg(test)]
mod tests {
    use super::*;
    use NullFormat::{Bare, EndOfFile, Linux};

    #[test]
    fn the_header_and_the_entry_together_select_a_null_format() {
        let row = |header: NullFormat| [0, 1, 2, 3].map(|code| header.select(code));
        assert_eq!(row(EndOfFile), [EndOfFile, Bare, Linux, EndOfFile]);
        assert_eq!(row(Bare), [EndOfFile, Bare, Linux, Bare]);
        assert_eq!(row(Linux), [Linux, Bare, Linux, Linux]);
    }
}
