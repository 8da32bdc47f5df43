//! Reading a FED's metadata back, and deciding which commit it holds. Nothing here writes.
//!
//! | Found | Taken as |
//! | --- | --- |
//! | the newest record matches, and is confirmed or its new data is sound | that commit |
//! | it is unconfirmed and does not, but the one before matches | an interrupted commit: roll back |
//! | it matches, some new data is bad, and the one before is gone | that commit, with bad buffers |
//! | only its directory and dirty entries match | damage to clean entries: drop them all |
//! | anything else | damage to report |

use futures_util::future::{join, join_all};
use futures_util::{StreamExt, stream};
use vdm_io::{ByteRange, DeviceError, IoBuf};

use super::commit::CommitState;
use super::halves::Half;
use super::table::Table;
use crate::error::CacheError;
use crate::format::{CommitRecord, Entry, FormatError, Place, Superblock, data_checksum};
use crate::units::{Epoch, Uid};

const VERIFY_BYTES_IN_FLIGHT: u32 = 1 << 20;

/// The single pages at the start of a FED.
pub struct Header {
    pub superblock: Superblock,
    pub bad_superblock: Option<Place>,
    pub(super) records: [Option<CommitRecord>; 2],
    pub confirmed: Option<CommitRecord>,
}

/// How much of a table to take in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Take {
    All,
    /// Clean entries may be out of date.
    DirtyOnly,
    /// Whatever dirty entries make sense, although some are known to be missing or out of date.
    Salvage,
}

pub struct Loaded {
    pub table: Table,
    pub on_device: CommitState,
    pub take: Take,
    /// The entries that the commit added, if they were asked for or had to be checked.
    pub recent: Vec<Entry>,
    /// A later commit had begun.
    pub rolled_back: bool,
    /// One of the two directories was bad, and is marked to be written again.
    pub directory_repaired: bool,
}

impl Loaded {
    /// What was wrong, although nothing that was flushed is lost.
    pub fn findings(&self, header: &Header) -> Vec<&'static str> {
        [
            (header.bad_superblock.is_some(), "one superblock is damaged; the other replaces it"),
            // A cut between the writes of the two directories leaves them different too.
            (self.directory_repaired && header.confirmed == Some(self.on_device.durable), "one copy of the directory is damaged; the other replaces it"),
            (self.take == Take::DirtyOnly, "the table is damaged; every dirty buffer is intact, and the clean ones are dropped"),
            (self.rolled_back, "the last commit was interrupted; going back to the one before"),
        ]
        .into_iter()
        .filter_map(|(found, finding)| found.then_some(finding))
        .collect()
    }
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
            Superblock::parse(&page.map_err(CacheError::device(&half.name))?).map_err(refuse)
        };
        let (superblock, bad_superblock) = match (parse(first), parse(second)) {
            (Err(newer @ CacheError::Format { source: FormatError::Newer(_), .. }), _) => {
                return Err(newer);
            }
            (Ok(first), second) => (first, (second != Ok(first)).then_some(Place::Superblock1)),
            (Err(_), Ok(second)) => (second, Some(Place::Superblock0)),
            (Err(error), Err(_)) => return Err(error),
        };
        let Superblock { id, geometry } = superblock;
        if device_bytes < geometry.size_bytes {
            let formatted_bytes = geometry.size_bytes;
            return Err(refuse(FormatError::Shrunk { formatted_bytes, device_bytes }));
        }
        let mut records = Vec::new();
        for page in join_all([Place::Record0, Place::Record1, Place::Confirmation].map(read)).await
        {
            // An unreadable record may be the newest, so it cannot pass for an absent one.
            let record = CommitRecord::parse(&page.map_err(CacheError::device(&half.name))?);
            records.push(record.filter(|record| {
                record.id == id
                    && (geometry.first_table_page()..=geometry.pages()).contains(&record.pages_used)
            }));
        }
        Ok(Self {
            superblock,
            bad_superblock,
            records: [records[0], records[1]],
            confirmed: records[2],
        })
    }

    /// Whether anything was committed after the format.
    pub fn has_history(&self) -> bool {
        self.candidates().iter().any(|record| record.epoch > Epoch(0))
    }

    /// The commits that the device may hold, newest first: none older than the confirmed one.
    pub fn candidates(&self) -> Vec<CommitRecord> {
        let mut records: Vec<_> =
            self.records.iter().chain([&self.confirmed]).flatten().copied().collect();
        records.retain(|record| {
            self.confirmed.is_none_or(|confirmed| record.epoch >= confirmed.epoch)
        });
        records.sort_by_key(|record| std::cmp::Reverse(record.epoch));
        records.dedup();
        records
    }

    /// Finds the newest commit that is whole. `want_recent` asks for [`Loaded::recent`].
    pub async fn load(&self, half: &Half, want_recent: bool) -> Result<Loaded, CacheError> {
        let damaged = |what| CacheError::format(&half.name)(FormatError::Damaged(what));
        let candidates = self.candidates();
        let Some(&newest) = candidates.first() else {
            return Err(damaged("it has no commit record"));
        };
        let confirmed = self.confirmed == Some(newest);
        let attempt =
            async |record, take, with_recent, verify: bool| -> Result<Option<Loaded>, CacheError> {
                let Some(loaded) = self.scan(half, record, take, with_recent).await? else {
                    return Ok(None);
                };
                let sound = !verify || self.data_is_sound(half, &loaded.recent).await?;
                Ok(sound.then_some(loaded))
            };
        let mut attempts = vec![(newest, Take::All, !confirmed)];
        if !confirmed {
            attempts.extend(candidates.get(1).map(|&older| (older, Take::All, false)));
            attempts.push((newest, Take::All, false));
        }
        attempts.push((newest, Take::DirtyOnly, !confirmed));
        for (record, take, verify) in attempts {
            if let Some(loaded) = attempt(record, take, want_recent || verify, verify).await? {
                return Ok(loaded);
            }
        }
        Err(damaged(
            "its directory or table does not match its last commit, and dirty data may be missing",
        ))
    }

    async fn data_is_sound(&self, half: &Half, entries: &[Entry]) -> Result<bool, CacheError> {
        let geometry = &self.superblock.geometry;
        let check = async |entry: &Entry| {
            let slot = ByteRange::at(geometry.slot_offset(entry.slot), geometry.bytes(1));
            half.read(slot).await.map(|data| data_checksum(&data) == entry.checksum)
        };
        let depth = (VERIFY_BYTES_IN_FLIGHT / geometry.block_bytes) as usize;
        let results: Vec<_> =
            stream::iter(entries).map(check).buffer_unordered(depth).collect().await;
        let sound: Result<Vec<bool>, _> = results.into_iter().collect();
        Ok(!sound.map_err(CacheError::device(&half.name))?.contains(&false))
    }
}

impl Half {
    /// Reads the header of the FED that this device should be.
    pub(super) async fn header_of(&self, id: Uid) -> Result<Header, CacheError> {
        // A process that was killed may have left writes unsynced. Were we to build on them, a
        // later power cut would take them from under us.
        self.device.sync().await.map_err(CacheError::device(&self.name))?;
        let header = Header::read(self).await?;
        if header.superblock.id != id {
            let why =
                "is not the FED that was linked: it has been formatted again or swapped".into();
            return Err(CacheError::UnfitFed { device: self.name.clone(), why });
        }
        Ok(header)
    }

    pub(super) async fn load(
        &self,
        id: Uid,
        want_recent: bool,
    ) -> Result<(Header, Loaded), CacheError> {
        let header = self.header_of(id).await?;
        let loaded = header.load(self, want_recent).await?;
        Ok((header, loaded))
    }
}
