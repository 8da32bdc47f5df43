//! Whether one stored track can be read.

use crate::chain::sidecar::Record;
use crate::error::{Result, TrackFault};
use crate::format::{DEVICE_HEADER_BYTES, Header, Role, codec, track};

/// Whether the records are regular, for an image that can be read.
pub(super) fn verify(header: &Header, track: u32, image: &[u8]) -> Result<bool, TrackFault> {
    let geometry = header.geometry;
    if header.role == Role::Sidecar {
        let is_header = track == geometry.tracks();
        let slot_bytes = if is_header { DEVICE_HEADER_BYTES } else { geometry.slot_bytes() };
        return Record::decode(track, image, slot_bytes).map(|_| true);
    }
    Ok(track::is_regular(geometry, &codec::expand(geometry, track, image)?.0))
}
