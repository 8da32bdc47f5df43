//! What a FED says about itself before its table is read: its superblocks and commit records.

use futures_util::future::{join, join_all};
use vdm_io::{ByteOffset, ByteRange, DeviceError, IoBuf, SharedBuf};

use super::half::Half;
use crate::error::CacheError;
use crate::format::{CommitRecord, FormatError, LogRecord, PAGE_BYTES, Place, Superblock};
use crate::units::{Epoch, Uid};

const RING_CHUNK_BYTES: u64 = 1 << 20;

pub struct Header {
    pub superblock: Superblock,
    pub version: u32,
    pub bad_superblock: Option<Place>,
    pub(super) records: [Option<CommitRecord>; 2],
    pub confirmed: Option<CommitRecord>,
    /// The records in the ring, newest first.
    pub(super) log: Vec<LogRecord>,
}

impl Header {
    pub async fn read(half: &Half) -> Result<Self, CacheError> {
        let refuse = |error| CacheError::format(&half.name)(error);
        let device_bytes = half.device.info().size_bytes;
        if device_bytes < Place::ALL.end {
            return Err(refuse(FormatError::NotFormatted));
        }
        let read = |place: Place| half.read(place.range());
        let [first, second] = Place::SUPERBLOCKS.map(read);
        let (first, second) = join(first, second).await;
        let parse = |page: Result<IoBuf, DeviceError>| {
            Superblock::parse_with_version(&page.map_err(CacheError::device(&half.name))?)
                .map_err(refuse)
        };
        let is_newer = |error: &CacheError| {
            let CacheError::Format { source, .. } = error else { return false };
            matches!(source, FormatError::Newer(_) | FormatError::UnknownFeature(_))
        };
        let ((superblock, version), bad_superblock) = match (parse(first), parse(second)) {
            (Err(error), _) | (_, Err(error)) if is_newer(&error) => return Err(error),
            // A migration writes one at a time.
            (Ok(first), Ok(second)) if first.0 == second.0 => {
                ((first.0, first.1.max(second.1)), None)
            }
            (Ok(first), _) => (first, Some(Place::Superblock1)),
            (Err(_), Ok(second)) => (second, Some(Place::Superblock0)),
            (Err(error), Err(_)) => return Err(error),
        };
        let Superblock { id, geometry } = superblock;
        if device_bytes < geometry.size_bytes {
            let formatted_bytes = geometry.size_bytes;
            return Err(refuse(FormatError::Shrunk { formatted_bytes, device_bytes }));
        }
        let is_ours = |record: &CommitRecord| {
            record.id == id
                && (geometry.first_table_page()..=geometry.pages()).contains(&record.pages_used)
                && record.previous.max(record.log_start) <= Some(record.epoch)
        };
        let mut records = Vec::new();
        for page in join_all([Place::Record0, Place::Record1, Place::Confirmation].map(read)).await
        {
            // An unreadable record may be the newest, so it cannot pass for an absent one.
            let record = CommitRecord::parse(&page.map_err(CacheError::device(&half.name))?);
            records.push(record.filter(is_ours));
        }
        let mut log = Vec::new();
        if version > 1 {
            let ring = read_ring(half, geometry.ring()).await;
            log = LogRecord::find_all(&ring.map_err(CacheError::device(&half.name))?);
            log.retain(|logged| is_ours(&logged.record));
            log.sort_by_key(|logged| std::cmp::Reverse(logged.record.epoch));
        }
        let (records, confirmed) = ([records[0], records[1]], records[2]);
        Ok(Self { superblock, version, bad_superblock, records, confirmed, log })
    }

    /// Reads the header of the FED that this device should be.
    pub(super) async fn of_fed(half: &Half, id: Uid) -> Result<Self, CacheError> {
        // A process that was killed may have left writes unsynced. Were we to build on them, a
        // later power cut would take them from under us.
        half.device.sync().await.map_err(CacheError::device(&half.name))?;
        let header = Self::read(half).await?;
        if header.superblock.id != id {
            let why =
                "is not the FED that was linked: it has been formatted again or swapped".into();
            return Err(CacheError::UnfitFed { device: half.name.clone(), why });
        }
        Ok(header)
    }

    fn all_records(&self) -> impl Iterator<Item = &CommitRecord> {
        let single = self.records.iter().chain([&self.confirmed]).flatten();
        single.chain(self.log.iter().map(|logged| &logged.record))
    }

    /// The last commit that was begun.
    pub fn newest(&self) -> Epoch {
        self.all_records().map(|record| record.epoch).max().unwrap_or_default()
    }

    /// The last commit that is known to have completed.
    pub fn floor(&self) -> Option<Epoch> {
        let named = self.all_records().filter_map(|record| record.previous).max();
        named.max(self.confirmed.map(|record| record.epoch))
    }

    /// Whether anything was committed after the format.
    pub fn has_history(&self) -> bool {
        self.newest() > Epoch(0)
    }

    /// The commits that the device may hold, newest first.
    pub fn candidates(&self) -> Vec<CommitRecord> {
        let floor = self.floor();
        let mut records: Vec<_> =
            self.all_records().filter(|record| Some(record.epoch) >= floor).copied().collect();
        records.sort_by_key(|record| std::cmp::Reverse(record.epoch));
        records.dedup();
        records
    }

    /// Whether this is a later state of a FED than one at `epoch` can have been level with.
    pub(super) fn is_ahead_of(&self, epoch: Epoch) -> bool {
        self.newest().0.saturating_sub(epoch.0) > 1
    }
}

/// The ring is used from its start, so it ends at a long run of zeroes if it has not yet gone round.
async fn read_ring(half: &Half, ring: ByteRange) -> Result<SharedBuf, DeviceError> {
    let (mut bytes, mut used) = (IoBuf::recycled(ring.bytes().max(PAGE_BYTES) as usize), 0);
    for start in (ring.start..ring.end).step_by(RING_CHUNK_BYTES as usize) {
        let chunk = ByteRange::at(ByteOffset(start), RING_CHUNK_BYTES).intersect(ring);
        let data = half.read(chunk).await?;
        if data.chunks(512).all(|sector| sector == [0; 512]) {
            break;
        }
        bytes[chunk.within(ring)].copy_from_slice(&data);
        used += data.len();
    }
    Ok(bytes.share().slice(0..used))
}
