//! Which bytes of which tracks make up the device.

mod label;

use std::ops::Range;

pub use label::Label;
use vdm_io::ByteRange;

use crate::chain::Chain;
use crate::error::{ImageError, Result};
use crate::format::linux::Blocks;
use crate::format::{DEVICE_HEADER_BYTES, Geometry, NullFormat};
use crate::options::ViewKind;

#[derive(Clone, Copy, Debug)]
pub enum Mapping {
    /// A CKD volume as a plain file: a device header, then whole slots.
    Flat,
    /// An FBA volume.
    Sectors,
    Blocks(Blocks),
}

#[derive(Debug)]
pub struct View {
    pub kind: ViewKind,
    pub mapping: Mapping,
    /// The part of the whole disk that the device shows.
    window: ByteRange,
    /// Where track 0 starts on the whole disk.
    origin: u64,
    /// The bytes of the device that one track holds.
    pub track_bytes: u64,
    header_track: u32,
    pub metadata: Vec<ByteRange>,
}

/// The part of a request that lies on one track.
#[derive(Clone, Debug)]
pub struct Share {
    pub track: u32,
    /// Counted in the track's bytes of the device.
    pub start: usize,
    /// Its place in the request.
    pub bytes: Range<usize>,
    pub is_whole_track: bool,
}

impl View {
    pub async fn new(chain: &Chain) -> Result<Self> {
        let options = &chain.options;
        let label = match Label::read(chain).await {
            // This view is how one gets at the rest of a damaged volume.
            Err(ImageError::Damaged { .. }) if options.view == Some(ViewKind::Tracks) => {
                Label::default()
            }
            outcome => outcome?,
        };
        let chosen = options.view.or(options.partition.map(|_| ViewKind::Blocks));
        let kind = chosen.unwrap_or(label.default_view(chain.geometry));
        let (tracks, slot_bytes) =
            (u64::from(chain.geometry.tracks()), chain.geometry.slot_bytes() as u64);
        let header_bytes = DEVICE_HEADER_BYTES as u64;
        let (mapping, origin, track_bytes, disk_bytes, label_bytes) = match (chain.geometry, kind) {
            (Geometry::Fba { sectors }, _) => {
                (Mapping::Sectors, 0, slot_bytes, u64::from(sectors) * 512, 1024)
            }
            (_, ViewKind::Tracks) => {
                let disk_bytes = header_bytes + tracks * slot_bytes;
                (Mapping::Flat, header_bytes, slot_bytes, disk_bytes, header_bytes + slot_bytes)
            }
            (_, ViewKind::Blocks) => {
                let blocks = label.blocks.ok_or(ImageError::NotLinux)?;
                let bytes = blocks.track_bytes() as u64;
                (Mapping::Blocks(blocks), 0, bytes, tracks * bytes, 3 * blocks.block_bytes as u64)
            }
        };
        let window = match options.partition {
            None => ByteRange { start: 0, end: disk_bytes },
            Some(wanted) => {
                let missing = ImageError::NoPartition { wanted, count: label.partitions.len() };
                let index = (wanted as usize).checked_sub(1);
                let found = index.and_then(|index| label.partitions.get(index));
                let Range { start, end } = found.ok_or(missing)?.clone();
                if start >= end || end > disk_bytes || !(start | end).is_multiple_of(512) {
                    return Err(ImageError::BadPartition(wanted));
                }
                ByteRange { start, end }
            }
        };
        let at = |track: u32| origin + u64::from(track) * track_bytes;
        let vtoc =
            label.vtoc_tracks.map(|vtoc| ByteRange { start: at(vtoc.start), end: at(vtoc.end) });
        let metadata = [ByteRange { start: 0, end: label_bytes }]
            .into_iter()
            .chain(vtoc)
            .map(|range| range.intersect(window))
            .filter(|range| !range.is_empty())
            .map(|range| ByteRange {
                start: range.start - window.start,
                end: range.end - window.start,
            })
            .collect();
        let header_track = chain.header_track();
        Ok(Self { kind, mapping, window, origin, track_bytes, header_track, metadata })
    }

    pub fn size_bytes(&self) -> u64 {
        self.window.bytes()
    }

    /// Where the device's first whole track starts.
    pub fn first_track_offset(&self) -> u64 {
        (self.origin + self.track_bytes - self.window.start % self.track_bytes) % self.track_bytes
    }

    /// Differs between views that show the same image differently.
    pub fn signature(&self) -> [u64; 3] {
        [self.window.start, self.origin, self.track_bytes]
    }

    /// Cuts a range of the device at track boundaries.
    pub fn shares(&self, range: ByteRange) -> impl Iterator<Item = Share> {
        let (start, end) = (self.window.start + range.start, self.window.start + range.end);
        let mut at = start;
        std::iter::from_fn(move || {
            let (track, within, unit) = match at.checked_sub(self.origin) {
                Some(offset) => (
                    (offset / self.track_bytes) as u32,
                    offset % self.track_bytes,
                    self.track_bytes,
                ),
                None => (self.header_track, at, self.origin),
            };
            let length = (unit - within).min(end - at);
            let bytes = (at - start) as usize..(at + length - start) as usize;
            at += length;
            let is_whole_track = length == unit;
            (length > 0).then_some(Share { track, start: within as usize, bytes, is_whole_track })
        })
    }

    /// Whether a null track of this form reads as zeroes.
    pub fn is_zero(&self, track: u32, format: NullFormat) -> bool {
        match self.mapping {
            Mapping::Flat => false,
            Mapping::Sectors => true,
            Mapping::Blocks(blocks) => {
                blocks.is_ordinary(track)
                    && (format != NullFormat::Linux || blocks.block_bytes == 4096)
            }
        }
    }
}
