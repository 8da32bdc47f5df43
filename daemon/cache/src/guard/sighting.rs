//! One look at a BED, and how that compares with what was remembered of it.

use std::time::SystemTime;

use futures_util::future::join_all;
use vdm_io::{ByteOffset, ByteRange, Device, DeviceError, Fingerprint, IoBuf, SECTOR_BYTES};

use crate::format::{Probe, SAMPLES, Witness};

const SAMPLE_BYTES: u64 = 4096;
pub const WRITTEN_BEHIND: &str = "was written behind the cache's back";

/// Where partition tables and file systems keep their superblocks, and some places between.
pub(super) fn sample_ranges(size_bytes: u64) -> [ByteRange; SAMPLES] {
    let fifth = size_bytes / 5 / SAMPLE_BYTES * SAMPLE_BYTES;
    let (last, whole) =
        (size_bytes.saturating_sub(SAMPLE_BYTES), ByteRange { start: 0, end: size_bytes });
    [0, 64 << 10, 1 << 20, fifth, 2 * fifth, 3 * fifth, 4 * fifth, last]
        .map(|start| ByteRange::at(ByteOffset(start), SAMPLE_BYTES).intersect(whole))
}

/// `None` if the range is empty or cannot be read. It may come from a damaged record.
pub async fn read_place(bed: &dyn Device, range: ByteRange) -> Option<IoBuf> {
    let is_whole_sectors = (range.start | range.end).is_multiple_of(SECTOR_BYTES);
    if range.is_empty() || !is_whole_sectors || range.end > bed.info().size_bytes {
        return None;
    }
    bed.read(range.offset(), IoBuf::recycled(range.bytes() as usize)).await.ok()
}

/// Remembers what a synced device holds at the start of `written`.
pub async fn take_probe(bed: &dyn Device, written: ByteRange) -> Option<Probe> {
    let range = ByteRange::at(written.offset(), SAMPLE_BYTES).intersect(written);
    Some(Probe::new(range, &read_place(bed, range).await?))
}

/// A place that cannot be read proves nothing.
pub async fn is_intact(bed: &dyn Device, probe: Probe) -> bool {
    read_place(bed, probe.range()).await.is_none_or(|data| probe.matches(&data))
}

/// The sum of each sector of `data`, which belongs at `offset`.
pub(super) fn sector_sums(offset: u64, data: &[u8]) -> impl Iterator<Item = u32> {
    let sectors = (offset / SECTOR_BYTES..).zip(data.chunks(SECTOR_BYTES as usize));
    sectors.map(|(number, sector)| (crc_fast::crc64_nvme(sector) ^ number) as u32)
}

/// Whether `data`, read at a sample's `place`, is something that we may have left there.
pub(super) fn is_expected(witness: &Witness, sample: usize, place: ByteRange, data: &[u8]) -> bool {
    let sums = &witness.rewrites[sample];
    match witness.samples[sample] {
        Some(checksum) => checksum == crc_fast::crc64_nvme(data),
        None => sums.is_empty() || sector_sums(place.start, data).all(|sum| sums.contains(&sum)),
    }
}

pub fn differs(then: Option<u64>, now: Option<u64>) -> bool {
    then.zip(now).is_some_and(|(then, now)| then != now)
}

/// What a BED showed. A place that could not be read is left out, and proves nothing.
pub struct Sighting {
    size_bytes: u64,
    fingerprint: Fingerprint,
    modified: Option<SystemTime>,
    contents: Vec<(ByteRange, IoBuf)>,
    last_write: Option<ByteRange>,
}

/// Looks at a synced BED that nobody is writing. `remembered` has the size and the witness of each
/// earlier description that it is to be compared with.
pub async fn observe<'a>(
    bed: &dyn Device,
    remembered: impl IntoIterator<Item = (u64, &'a Witness)>,
) -> Result<Sighting, DeviceError> {
    let size_bytes = bed.info().size_bytes;
    let (mut places, mut last_write) = (sample_ranges(size_bytes).to_vec(), None);
    for (old_bytes, witness) in remembered {
        let probed = witness.last_write.map(Probe::range);
        places.extend(sample_ranges(old_bytes).into_iter().chain(probed));
        last_write = last_write.or(probed);
    }
    places.sort();
    places.dedup();
    let read = async |place| Some((place, read_place(bed, place).await?));
    let contents = join_all(places.into_iter().map(read)).await.into_iter().flatten().collect();
    let (fingerprint, modified) = (bed.fingerprint().await?, bed.modified().await?);
    Ok(Sighting { size_bytes, fingerprint, modified, contents, last_write })
}

impl Sighting {
    fn at(&self, place: ByteRange) -> Option<&[u8]> {
        self.contents.iter().find(|(range, _)| *range == place).map(|(_, data)| &data[..])
    }

    /// What to remember from now on.
    pub fn witness(&self) -> Witness {
        let checksum = |place| self.at(place).map(crc_fast::crc64_nvme);
        Witness {
            identity: self.fingerprint.identity,
            change_stamp: self.fingerprint.change_stamp,
            samples: sample_ranges(self.size_bytes).map(checksum),

            last_write: self.last_write.and_then(|range| Some(Probe::new(range, self.at(range)?))),
            ..Witness::default()
        }
    }

    fn has_contents_of(&self, size_bytes: u64, then: &Witness) -> bool {
        let is_same = |(sample, place)| {
            self.at(place).is_none_or(|data| is_expected(then, sample, place, data))
        };
        let is_intact =
            |probe: Probe| self.at(probe.range()).is_none_or(|data| probe.matches(data));
        !then.saw_stranger
            && sample_ranges(size_bytes).into_iter().enumerate().all(is_same)
            && then.last_write.is_none_or(is_intact)
    }

    fn is_after_lease(&self, then: &Witness) -> bool {
        then.lease_end.is_some() && self.modified > then.lease_end
    }

    /// How the BED differs from one of `size_bytes` that had this witness, in words.
    pub fn change_from(&self, size_bytes: u64, then: &Witness) -> Option<String> {
        if size_bytes != self.size_bytes {
            Some(format!("was resized from {size_bytes} to {} bytes", self.size_bytes))
        } else if differs(then.identity, self.fingerprint.identity) {
            Some("is not the device that was cached".into())
        } else if differs(then.change_stamp, self.fingerprint.change_stamp)
            || self.is_after_lease(then)
            || !self.has_contents_of(size_bytes, then)
        {
            Some(WRITTEN_BEHIND.into())
        } else {
            None
        }
    }

    /// Whether it is larger than `size_bytes`, and otherwise the same as far as can be told.
    /// Growing a file changes its stamp, so that is not compared.
    pub fn only_grew(&self, size_bytes: u64, then: &Witness) -> bool {
        self.size_bytes > size_bytes
            && !differs(then.identity, self.fingerprint.identity)
            && self.has_contents_of(size_bytes, then)
    }
}

#[cfg(test)]
mod tests {
    use vdm_io::sim::{DiskModel, Sim, SimDisk};

    use super::*;

    #[test]
    fn a_remembered_size_that_is_not_whole_sectors_leads_to_no_such_read() {
        let sim = Sim::new(1);
        let bed = SimDisk::new(&sim, DiskModel::plain(1 << 20));
        let look = async move { observe(&*bed, [(36_658, &Witness::default())]).await.unwrap() };
        let sighting = sim.run(look).unwrap();
        assert!(sighting.at(ByteRange { start: 32_562, end: 36_658 }).is_none());
        assert!(sighting.at(ByteRange { start: 0, end: 4096 }).is_some());
    }
}
