//! Between a track's slot and what a compressed file stores for it.

use std::cell::RefCell;
use std::fmt;

use libdeflater::{CompressionLvl, Compressor};

use super::track::{self, HOME_BYTES};
use super::{Geometry, NullFormat};
use crate::error::TrackFault;

/// Hercules does not compress shorter tracks.
const COMPRESSED_BYTES_MIN: usize = 512;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "kebab-case")]
#[cfg_attr(feature = "clap", derive(clap::ValueEnum))]
pub enum Method {
    None = 0,
    #[default]
    Zlib = 1,
    Bzip2 = 2,
}

impl Method {
    pub fn from_code(code: u8) -> Option<Self> {
        [Self::None, Self::Zlib, Self::Bzip2].get(usize::from(code)).copied()
    }
}

impl fmt::Display for Method {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Compression {
    pub method: Method,
    /// `None` for the library's default.
    pub level: Option<u32>,
}

/// With libdeflate, because zlib-rs makes files of programs nearly 3% larger than Hercules does.
/// Inflating stays with zlib-rs, which tells where a stream ends.
fn deflate(level: u32, data: &[u8], out: &mut [u8]) -> Option<usize> {
    thread_local! {
        /// One for each level. Making one costs a good part of compressing a track.
        static COMPRESSORS: RefCell<[Option<Compressor>; 10]> = RefCell::default();
    }
    COMPRESSORS.with_borrow_mut(|compressors| {
        let make = || Compressor::new(CompressionLvl::new(level as i32).expect("a level up to 9"));
        compressors[level as usize].get_or_insert_with(make).zlib_compress(data, out).ok()
    })
}

impl Compression {
    /// Returns the stream's length, or `None` if it does not fit in `out`.
    pub fn compress(self, data: &[u8], out: &mut [u8]) -> Option<usize> {
        match self.method {
            Method::None => None,
            Method::Zlib => deflate(self.level.unwrap_or(6).min(9), data, out),
            Method::Bzip2 => {
                // The level is only a block size, and the smallest block holds any track.
                let level = bzip2::Compression::new(self.level.unwrap_or(1).clamp(1, 9));
                let mut stream = bzip2::Compress::new(level, 0);
                let status = stream.compress(data, out, bzip2::Action::Finish).ok()?;
                (status == bzip2::Status::StreamEnd).then_some(stream.total_out() as usize)
            }
        }
    }
}

/// Fills the start of `out`, never more. Returns the bytes consumed and the bytes produced.
pub fn decompress(
    method: Method,
    data: &[u8],
    out: &mut [u8],
) -> Result<(usize, usize), TrackFault> {
    let (ended, consumed, produced) = match method {
        Method::None => {
            out.get_mut(..data.len()).ok_or(TrackFault::TooLong)?.copy_from_slice(data);
            return Ok((data.len(), data.len()));
        }
        Method::Zlib => {
            let mut stream = flate2::Decompress::new(true);
            let status = stream.decompress(data, out, flate2::FlushDecompress::Finish);
            let status = status.map_err(|_| TrackFault::Stream)?;
            (status == flate2::Status::StreamEnd, stream.total_in(), stream.total_out())
        }
        Method::Bzip2 => {
            let mut stream = bzip2::Decompress::new(false);
            let status = stream.decompress(data, out).map_err(|_| TrackFault::Stream)?;
            (status == bzip2::Status::StreamEnd, stream.total_in(), stream.total_out())
        }
    };
    if ended {
        Ok((consumed as usize, produced as usize))
    } else if produced as usize == out.len() {
        Err(TrackFault::TooLong)
    } else {
        Err(TrackFault::Stream)
    }
}

/// A track as a file holds it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Packed {
    Null(NullFormat),
    /// A compression code, the track's address, and the rest of the track.
    Image(Vec<u8>),
    /// From a plain file, and not yet examined.
    Slot(Vec<u8>),
}

/// Checks the five bytes that start a stored image.
pub fn image_method(geometry: Geometry, track: u32, image: &[u8]) -> Result<Method, TrackFault> {
    if image.get(1..HOME_BYTES) != Some(&geometry.address(track)) {
        return Err(TrackFault::Address);
    }
    // Hercules 2.17 kept hints in the upper bits.
    Method::from_code(image[0] & 3).ok_or(TrackFault::Method)
}

/// Returns the slot, and how much of `image` a reader needs.
pub fn expand(
    geometry: Geometry,
    track: u32,
    image: &[u8],
) -> Result<(Vec<u8>, usize), TrackFault> {
    let method = image_method(geometry, track, image)?;
    let mut slot = vec![0; geometry.slot_bytes()];
    let start = if geometry.is_fba() { 0 } else { HOME_BYTES };
    let (consumed, produced) = decompress(method, &image[HOME_BYTES..], &mut slot[start..])?;
    if geometry.is_fba() {
        let whole = produced == slot.len();
        return whole.then_some((slot, HOME_BYTES + consumed)).ok_or(TrackFault::Length);
    }
    slot[1..HOME_BYTES].copy_from_slice(&image[1..HOME_BYTES]);
    let length = track::length(geometry, track, &slot[..start + produced])?;
    // To the very end: zlib-rs uses the room past its output as scratch.
    slot[length..].fill(0);
    Ok((slot, if method == Method::None { length } else { HOME_BYTES + consumed }))
}

impl Packed {
    /// Drops whatever follows the end marker.
    pub fn of(
        geometry: Geometry,
        track: u32,
        slot: &[u8],
        compression: Compression,
    ) -> Result<Self, TrackFault> {
        let whole = &slot[..track::length(geometry, track, slot)?];
        if let Some(format) = NullFormat::of(geometry, track, whole) {
            return Ok(Self::Null(format));
        }
        let body = if geometry.is_fba() { whole } else { &whole[HOME_BYTES..] };
        let mut image = vec![0; HOME_BYTES + body.len()];
        image[1..HOME_BYTES].copy_from_slice(&geometry.address(track));
        if whole.len() >= COMPRESSED_BYTES_MIN
            && let Some(bytes) = compression.compress(body, &mut image[HOME_BYTES..])
        {
            image[0] = compression.method as u8;
            image.truncate(HOME_BYTES + bytes);
        } else {
            image[HOME_BYTES..].copy_from_slice(body);
        }
        Ok(Self::Image(image))
    }

    pub fn into_slot(self, geometry: Geometry, track: u32) -> Result<Vec<u8>, TrackFault> {
        match self {
            Self::Null(format) => format.slot(geometry, track),
            Self::Image(image) => Ok(expand(geometry, track, &image)?.0),
            Self::Slot(slot) => Ok(slot),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stream_cannot_expand_beyond_its_track() {
        let geometry = Geometry::Fba { sectors: 120 };
        for method in [Method::Zlib, Method::Bzip2] {
            let mut image = vec![0; 4096];
            image[0] = method as u8;
            let compression = Compression { method, level: None };
            compression.compress(&vec![7; 1 << 20], &mut image[HOME_BYTES..]).unwrap();
            assert_eq!(expand(geometry, 0, &image), Err(TrackFault::TooLong));
        }
    }
}
