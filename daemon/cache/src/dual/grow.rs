//! Growing a volume that is kept on two devices.

use vdm_io::ByteRange;

use super::open::size_of_copy;
use super::region_bytes;
use crate::catalog::VolumeRecord;
use crate::context::Context;
use crate::format::Key;

/// The record of a stopped volume with all the space that both of its copies have, if that is more
/// than now. The new space is unsettled, so that it is made identical when the copies are opened.
pub async fn grown_record(context: &Context, volume: &VolumeRecord) -> Option<VolumeRecord> {
    let mut dual = volume.dual.clone()?;
    let mut size_bytes = Key::VOLUME_BYTES_MAX;
    for index in 0..2 {
        size_bytes = size_bytes.min(size_of_copy(context, volume, &dual, index).await?);
    }
    size_bytes -= size_bytes % u64::from(volume.sector_bytes);
    if size_bytes <= volume.size_bytes {
        return None;
    }
    let (old, new) = (region_bytes(context, volume.size_bytes), region_bytes(context, size_bytes));
    let unsettled = dual.unsettled.iter().map(|&region| {
        let start = u64::from(region) * old;
        ByteRange { start, end: volume.size_bytes.min(start + old) }
    });
    let ranges = unsettled.chain([ByteRange { start: volume.size_bytes, end: size_bytes }]);
    let mut regions: Vec<_> =
        ranges.flat_map(|range| range.split(new)).map(|part| (part.start / new) as u32).collect();
    regions.dedup();
    dual.unsettled = regions;
    Some(VolumeRecord { size_bytes, dual: Some(dual), ..volume.clone() })
}
