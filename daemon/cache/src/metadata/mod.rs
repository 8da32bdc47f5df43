//! Finds the ranges of a volume that its own structures mark as metadata.
//!
//! The volume's contents are a client's to choose, so every count and size in them is bounded here.

mod ext4;
mod partitions;
mod xfs;

use vdm_io::{ByteOffset, ByteRange, IoBuf, SECTOR_BYTES};

const READ_BYTES_MAX: u64 = 16 << 20;
const READS_MAX: usize = 8192;
const RANGES_MAX: usize = 1 << 18;

#[derive(Default)]
pub struct MetadataMap {
    /// Sorted and disjoint, as is `sources`.
    pub ranges: Vec<ByteRange>,
    /// What was read to make the map. A write there may change it.
    pub sources: Vec<ByteRange>,
    pub stale: bool,
}

/// A partition or a whole volume being examined. Offsets are from its start.
struct Probe<'a, R> {
    area: ByteRange,
    map: &'a mut MetadataMap,
    read: &'a R,
}

/// Numbers in a block of bytes. One past the end reads as zero.
struct Fields(Vec<u8>);

impl Fields {
    fn bytes<const N: usize>(&self, at: u64) -> [u8; N] {
        self.0.get(at as usize..).and_then(|rest| rest.first_chunk()).copied().unwrap_or([0; N])
    }

    fn le16(&self, at: u64) -> u64 {
        u16::from_le_bytes(self.bytes(at)).into()
    }

    fn le32(&self, at: u64) -> u64 {
        u32::from_le_bytes(self.bytes(at)).into()
    }

    fn le64(&self, at: u64) -> u64 {
        u64::from_le_bytes(self.bytes(at))
    }

    fn be32(&self, at: u64) -> u64 {
        u32::from_be_bytes(self.bytes(at)).into()
    }
}

impl<R: AsyncFn(ByteRange) -> Option<IoBuf>> Probe<'_, R> {
    fn locate(&self, offset: u64, bytes: u64) -> ByteRange {
        ByteRange::at(ByteOffset(self.area.start.saturating_add(offset)), bytes)
            .intersect(self.area)
    }

    async fn read(&mut self, offset: u64, bytes: u64) -> Option<Fields> {
        let range = self.locate(offset, bytes.min(READ_BYTES_MAX));
        if range.is_empty() || self.map.sources.len() >= READS_MAX {
            return None;
        }
        let sectors = range.align_out(SECTOR_BYTES);
        self.map.sources.push(sectors);
        (self.read)(sectors).await.map(|data| Fields(data[range.within(sectors)].to_vec()))
    }

    fn mark(&mut self, offset: u64, bytes: u64) {
        let range = self.locate(offset, bytes);
        if self.map.ranges.len() < RANGES_MAX {
            self.map.ranges.push(range);
        }
    }

    fn mark_blocks(&mut self, first: u64, count: u64, block_bytes: u64) {
        self.mark(first.saturating_mul(block_bytes), count.saturating_mul(block_bytes));
    }
}

fn normalise(ranges: &mut Vec<ByteRange>) {
    ranges.retain(|range| !range.is_empty());
    ranges.sort_unstable();
    ranges.dedup_by(|next, kept| {
        let joins = next.start <= kept.end;
        if joins {
            *kept = kept.span(*next);
        }
        joins
    });
}

fn overlaps(sorted: &[ByteRange], range: ByteRange) -> bool {
    sorted
        .get(sorted.partition_point(|other| other.end <= range.start))
        .is_some_and(|other| other.overlaps(range))
}

impl MetadataMap {
    /// `named` are ranges that count as metadata whatever the volume holds.
    pub async fn discover(
        volume: ByteRange,
        named: Vec<ByteRange>,
        read: impl AsyncFn(ByteRange) -> Option<IoBuf>,
    ) -> Self {
        let mut map = Self { ranges: named, ..Self::default() };
        let partitions =
            partitions::find(&mut Probe { area: volume, map: &mut map, read: &read }).await;
        for area in partitions.into_iter().chain([volume]) {
            let mut probe = Probe { area: area.intersect(volume), map: &mut map, read: &read };
            ext4::mark(&mut probe).await;
            xfs::mark(&mut probe).await;
        }
        normalise(&mut map.ranges);
        normalise(&mut map.sources);
        map
    }

    pub fn overlaps(&self, range: ByteRange) -> bool {
        overlaps(&self.ranges, range)
    }

    pub fn note_write(&mut self, range: ByteRange) {
        self.stale |= overlaps(&self.sources, range);
    }
}

#[cfg(test)]
mod tests;
