//! Reading a FED's metadata back, and deciding which commit it holds. Nothing here writes.
//!
//! | Found | Taken as |
//! | --- | --- |
//! | the newest record matches, and is confirmed or its new data is sound | that commit |
//! | it is unconfirmed and does not, but the one before matches | an interrupted commit: roll back |
//! | it matches, some new data is bad, and the one before is gone | that commit, with bad buffers |
//! | only its directory and dirty entries match | damage to clean entries: drop them all |
//! | anything else | damage to report |

use futures_util::{StreamExt, stream};
use vdm_io::ByteRange;

use super::half::Half;
use super::header::Header;
use super::scan::{Loaded, Take};
use crate::error::CacheError;
use crate::format::{Entry, FormatError, data_checksum};

const VERIFY_BYTES_IN_FLIGHT: u32 = 1 << 20;

impl Header {
    /// Finds the newest commit that is whole. `want_recent` asks for [`Loaded::recent`].
    pub async fn load(&self, half: &Half, want_recent: bool) -> Result<Loaded, CacheError> {
        let damaged = |what| CacheError::format(&half.name)(FormatError::Damaged(what));
        let candidates = self.candidates();
        let Some(&newest) = candidates.first() else {
            return Err(damaged("it has no commit record"));
        };
        let confirmed = self.floor() == Some(newest.epoch);
        // A checkpoint of format 2 is written only once its data is durable.
        let must_verify = !confirmed && (newest.log_start.is_some() || newest.previous.is_none());
        let attempt =
            async |record, take, with_recent, verify: bool| -> Result<Option<Loaded>, CacheError> {
                let Some(loaded) = self.scan(half, record, take, with_recent).await? else {
                    return Ok(None);
                };
                let sound = !verify || self.data_is_sound(half, &loaded.recent).await?;
                Ok(sound.then_some(loaded))
            };
        let mut attempts = vec![(newest, Take::All, must_verify)];
        if !confirmed {
            let mut older = candidates[1..].iter();
            let older =
                older.find(|older| newest.previous.is_none_or(|epoch| older.epoch == epoch));
            attempts.extend(older.map(|&older| (older, Take::All, false)));
        }
        if must_verify {
            attempts.push((newest, Take::All, false));
        }
        attempts.push((newest, Take::DirtyOnly, must_verify));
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
