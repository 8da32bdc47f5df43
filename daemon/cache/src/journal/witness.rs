//! What a journal remembers of its BED, so that it is never replayed onto another, or a newer one.

use futures_util::future::join_all;
use vdm_io::{ByteOffset, ByteRange, Device, DeviceError, SECTOR_BYTES};

use crate::format::{PAGE_BYTES, data_checksum};
use crate::guard::{differs, read_place};

/// Places that a checkpoint has written. Four more are fixed.
pub const PROBES_MAX: usize = 12;
pub const SECTORS_MAX: usize = (4 + PROBES_MAX) * (PAGE_BYTES / SECTOR_BYTES) as usize;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sector {
    pub offset: u64,
    /// Of what it holds before a replay, and after.
    pub sums: [u32; 2],
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct BedWitness {
    pub size_bytes: u64,
    pub identity: Option<u64>,
    pub change_stamp: Option<u64>,
    pub sectors: Vec<Sector>,
}

/// How a BED differs from the witness.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mismatch {
    Smaller,
    Contents,
    /// The contents match as far as they are known.
    Identity,
    ChangeStamp,
}

impl Sector {
    pub fn range(self) -> ByteRange {
        ByteRange::at(ByteOffset(self.offset), SECTOR_BYTES)
    }
}

/// The sectors of the pages at `offsets`. A page that cannot be read is left out, and proves nothing.
async fn read_sectors(bed: &dyn Device, offsets: impl Iterator<Item = u64>) -> Vec<Sector> {
    let whole = ByteRange { start: 0, end: bed.info().size_bytes };
    let page = |offset| ByteRange::at(ByteOffset(offset), 1).align_out(PAGE_BYTES).intersect(whole);
    let mut pages: Vec<_> = offsets.map(page).collect();
    pages.sort_unstable();
    pages.dedup();
    let read = async |page: ByteRange| Some((page, read_place(bed, page).await?));
    let mut sectors = Vec::new();
    for (page, data) in join_all(pages.into_iter().map(read)).await.into_iter().flatten() {
        for sector in page.split(SECTOR_BYTES) {
            let sum = data_checksum(&data[sector.within(page)]);
            sectors.push(Sector { offset: sector.start, sums: [sum; 2] });
        }
    }
    sectors
}

impl BedWitness {
    /// Looks at a synced BED that nobody is writing, where superblocks lie and at `probes`.
    pub async fn take(bed: &dyn Device, probes: &[u64]) -> Result<Self, DeviceError> {
        let size_bytes = bed.info().size_bytes;
        let fixed = [0, 64 << 10, 1 << 20, size_bytes - 1];
        let mut sectors = read_sectors(bed, probes.iter().copied().chain(fixed)).await;
        sectors.truncate(SECTORS_MAX);
        let seen = bed.fingerprint().await?;
        Ok(Self { size_bytes, identity: seen.identity, change_stamp: seen.change_stamp, sectors })
    }

    /// Gives up all that a write could change.
    pub fn forget_contents(&mut self) {
        (self.change_stamp, self.sectors) = (None, Vec::new());
    }

    pub fn places(&self) -> Vec<u64> {
        self.sectors.iter().map(|sector| sector.offset).collect()
    }

    pub async fn compare(&self, bed: &dyn Device) -> Result<Option<Mismatch>, DeviceError> {
        let size_bytes = bed.info().size_bytes;
        if size_bytes < self.size_bytes {
            return Ok(Some(Mismatch::Smaller));
        }
        let found = read_sectors(bed, self.places().into_iter()).await;
        let has_changed = |then: &Sector| {
            found.iter().any(|now| now.offset == then.offset && !then.sums.contains(&now.sums[0]))
        };
        let seen = bed.fingerprint().await?;
        // Growing a file changes its stamp.
        let change_stamp = seen.change_stamp.filter(|_| size_bytes == self.size_bytes);
        Ok(if self.sectors.iter().any(has_changed) {
            Some(Mismatch::Contents)
        } else if differs(self.identity, seen.identity) {
            Some(Mismatch::Identity)
        } else {
            differs(self.change_stamp, change_stamp).then_some(Mismatch::ChangeStamp)
        })
    }
}
