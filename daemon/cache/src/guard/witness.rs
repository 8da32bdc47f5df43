//! What a BED looks like, so that a change behind the cache is noticed.

use futures_util::future::join_all;
use vdm_io::{ByteOffset, ByteRange, Device, DeviceError, IoBuf};

use crate::format::{DirectoryEntry, SAMPLES, Witness};

const SAMPLE_BYTES: u64 = 4096;

/// Where partition tables and file systems keep their superblocks, and some places between.
pub(super) fn sample_ranges(size_bytes: u64) -> [ByteRange; SAMPLES] {
    let fifth = size_bytes / 5 / SAMPLE_BYTES * SAMPLE_BYTES;
    let (last, whole) =
        (size_bytes.saturating_sub(SAMPLE_BYTES), ByteRange { start: 0, end: size_bytes });
    [0, 64 << 10, 1 << 20, fifth, 2 * fifth, 3 * fifth, 4 * fifth, last]
        .map(|start| ByteRange::at(ByteOffset(start), SAMPLE_BYTES).intersect(whole))
}

/// Looks at a synced BED that nobody is writing. Samples in `known` are not read again, and one that
/// cannot be read stays unknown.
pub async fn observe(
    bed: &dyn Device,
    known: [Option<u64>; SAMPLES],
) -> Result<Witness, DeviceError> {
    observe_first(bed, bed.info().size_bytes, known).await
}

/// Whether a BED that is larger than a FED remembers is otherwise as it was. Growing a file changes
/// its stamp, so that says nothing.
pub async fn only_grew(bed: &dyn Device, directory: &DirectoryEntry) -> Result<bool, DeviceError> {
    let now = observe_first(bed, directory.bed_bytes, Default::default()).await?;
    let now = Witness { change_stamp: None, ..now };
    Ok(describe_change(directory, directory.bed_bytes, &now).is_none())
}

async fn observe_first(
    bed: &dyn Device,
    size_bytes: u64,
    known: [Option<u64>; SAMPLES],
) -> Result<Witness, DeviceError> {
    let sample = async |(range, known): (ByteRange, Option<u64>)| {
        if known.is_some() || range.is_empty() {
            return known;
        }
        let data = bed.read(range.offset(), IoBuf::recycled(range.bytes() as usize)).await;
        data.ok().map(|data| crc_fast::crc64_nvme(&data))
    };
    let samples = join_all(sample_ranges(size_bytes).into_iter().zip(known).map(sample)).await;
    let fingerprint = bed.fingerprint().await?;
    Ok(Witness {
        identity: fingerprint.identity,
        change_stamp: fingerprint.change_stamp,
        samples: samples.try_into().expect("one for each range"),
    })
}

/// How a BED differs from what a FED remembers of it, in words.
pub fn describe_change(
    directory: &DirectoryEntry,
    size_bytes: u64,
    now: &Witness,
) -> Option<String> {
    let differs = |(then, now): (Option<u64>, Option<u64>)| {
        then.zip(now).is_some_and(|(then, now)| then != now)
    };
    let then = &directory.witness;
    if directory.bed_bytes != size_bytes {
        Some(format!("was resized from {} to {size_bytes} bytes", directory.bed_bytes))
    } else if differs((then.identity, now.identity)) {
        Some("is not the device that was cached".into())
    } else if differs((then.change_stamp, now.change_stamp))
        || then.samples.into_iter().zip(now.samples).any(differs)
    {
        Some("was written behind the cache's back".into())
    } else {
        None
    }
}
