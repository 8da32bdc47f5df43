//! Whether a device may be formatted, and writing the header of an empty FED.

use vdm_io::{ByteOffset, ByteRange, Device, DeviceError, IoBuf, SharedBuf};

use super::{Half, Header, Loaded};
use crate::error::CacheError;
use crate::format::{CommitRecord, FormatError, PAGE_BYTES, Place, Superblock};

/// What a device that is about to be formatted holds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Contents {
    Nothing,
    /// In words.
    Something(String),
}

const CHUNK_BYTES: u64 = 1 << 20;
/// Every partition table and file system leaves a mark this near to an end.
const END_BYTES: u64 = 4 << 20;
/// How much is read between the ends of a disk, and in pieces of what size once that is not all.
const SEARCH_BYTES: u64 = 64 << 20;
const SPOT_BYTES: u64 = 64 << 10;

async fn is_zero(device: &dyn Device, range: ByteRange) -> Result<bool, DeviceError> {
    for chunk in range.split(CHUNK_BYTES) {
        let data = device.read(chunk.offset(), IoBuf::recycled(chunk.bytes() as usize)).await?;
        if data.chunks(512).any(|sector| sector != [0; 512]) {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Whether a device holds only zeroes. All of a file's data is read. A disk could take hours, so
/// of one with much that is not a hole, only the ends and spots between them are.
pub async fn is_blank(device: &dyn Device) -> Result<bool, DeviceError> {
    let whole = ByteRange { start: 0, end: device.info().size_bytes };
    let is_file = device.fingerprint().await?.change_stamp.is_some();
    let (mut rest, mut read_bytes) = (whole, 0);
    while !rest.is_empty() {
        for extent in device.extents(rest).await? {
            let part = ByteRange::at(rest.offset(), extent.bytes);
            rest.start = part.end;
            if extent.zero {
                continue;
            }
            read_bytes += extent.bytes;
            if read_bytes > SEARCH_BYTES && !is_file {
                return is_blank_in_spots(device, whole).await;
            } else if !is_zero(device, part).await? {
                return Ok(false);
            }
        }
    }
    Ok(true)
}

async fn is_blank_in_spots(device: &dyn Device, whole: ByteRange) -> Result<bool, DeviceError> {
    let ends = [0, whole.end - END_BYTES].map(|start| ByteRange::at(ByteOffset(start), END_BYTES));
    let step_bytes = (whole.end / (SEARCH_BYTES / SPOT_BYTES)).next_multiple_of(SPOT_BYTES);
    let spot = |step: ByteRange| ByteRange::at(step.offset(), SPOT_BYTES).intersect(step);
    for range in ends.into_iter().chain(whole.split(step_bytes).map(spot)) {
        if !is_zero(device, range).await? {
            return Ok(false);
        }
    }
    Ok(true)
}

/// The header of a FED, sound or not, if a device begins with one.
pub async fn header_on(device: &dyn Device) -> Option<Result<Superblock, FormatError>> {
    let place = Place::Superblock0.range();
    if device.info().size_bytes < place.end {
        return None;
    }
    let page = device.read(place.offset(), IoBuf::recycled(place.bytes() as usize)).await.ok()?;
    Some(Superblock::parse(&page)).filter(|parsed| *parsed != Err(FormatError::NotFormatted))
}

pub async fn survey(half: &Half) -> Result<Contents, CacheError> {
    let loaded = match Header::read(half).await {
        // Whatever took the first page may have been put there on purpose.
        Ok(header) if header.bad_superblock == Some(Place::Superblock0) && header.has_history() => {
            return Ok(Contents::Something("other data, over what was once a FED".into()));
        }
        Ok(header) => header.load(half, false).await,
        Err(error) => Err(error),
    };
    let holds = match loaded {
        Ok(Loaded { table, .. }) => {
            let links = table.links().map(|(index, link)| (&link.directory, table.holdings(index)));
            let described: Vec<_> = links
                .filter(|(_, held)| !held.is_empty())
                .map(|(link, held)| {
                    match (&link.name, &link.bed, held.dirty_bytes + held.discard_bytes) {
                        (name, bed, 0) => format!("a clean cache of volume {name} on {bed}"),
                        (name, bed, bytes) => format!(
                            "{bytes} bytes of volume {name} that were never written to {bed} \
                         (`admvdisk fed rescue` writes them)"
                        ),
                    }
                })
                .collect();
            described.join(" and ")
        }
        Err(CacheError::Format { source: FormatError::NotFormatted, .. }) => {
            let unused = async {
                Ok::<_, DeviceError>(is_blank(&*half.device).await? || is_unfinished(half).await?)
            };
            if unused.await.map_err(CacheError::device(&half.name))? { "" } else { "other data" }
                .to_owned()
        }
        Err(CacheError::Format { source, .. }) => format!("a FED that cannot be opened ({source})"),
        Err(error) => return Err(error),
    };
    Ok(if holds.is_empty() { Contents::Nothing } else { Contents::Something(holds) })
}

/// Whether a format was interrupted before it wrote a superblock.
async fn is_unfinished(half: &Half) -> Result<bool, DeviceError> {
    let pages = half.read(Place::ALL).await?;
    let page = |place: Place| &pages[place.range().within(Place::ALL)];
    Ok(CommitRecord::parse(page(Place::Record0)).is_some_and(|record| record.epoch.0 == 0)
        && [Place::Superblock0, Place::Record1]
            .iter()
            .all(|&place| page(place).iter().all(|&byte| byte == 0)))
}

/// Each step is synced before the next, so that a power cut leaves the old FED, none, or the new one.
pub(super) async fn write_header(half: &Half, superblock: &Superblock) -> Result<(), DeviceError> {
    let zeroes = IoBuf::zeroed(PAGE_BYTES as usize).share();
    let record = CommitRecord::first(superblock).encode();
    let at = |place: Place, page: &SharedBuf| -> (ByteOffset, SharedBuf) {
        (place.range().offset(), page.clone())
    };
    let steps = [
        Place::SUPERBLOCKS.map(|place| at(place, &zeroes)).to_vec(),
        vec![
            at(Place::Record0, &record),
            at(Place::Record1, &zeroes),
            at(Place::Confirmation, &zeroes),
        ],
        Place::SUPERBLOCKS.map(|place| at(place, &superblock.encode())).to_vec(),
    ];
    for (step, writes) in steps.into_iter().enumerate() {
        if step == 1 {
            // Only now is nothing on the device needed. A trim is a hint, and may fail.
            let unused = ByteRange { start: Place::ALL.end, end: superblock.geometry.ring().end };
            let _ = half.device.trim(unused).await;
        }
        half.write_all(&writes).await?;
        half.device.sync().await?;
    }
    Ok(())
}
