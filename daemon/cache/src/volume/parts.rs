//! What the paths of reads, fills and writes share: parts of blocks, and who wants them.

use vdm_io::{ByteRange, DeviceError, SharedBuf};

use crate::admission::Decision;
use crate::backing::IoError;
use crate::error::CacheError;
use crate::fed::{Fetched, Link};
use crate::format::Entry;

/// Who wants a read of the BED.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Reader {
    Client,
    /// Nobody does yet, so it must fail rather than wait for a BED that is away.
    Prefetch,
}

/// What a read puts in the cache.
#[derive(Clone, Copy)]
pub(super) enum Keep<'a> {
    Nothing,
    /// What admission allows, of its own blocks and of those that it reads ahead.
    Decided(&'a Decision),
    /// Its own blocks, if the FED can take them in the background.
    Asked,
    /// Its own blocks, before it ends, whatever that must wait for.
    Surely,
}

/// What a cached block has to offer.
pub(super) struct CachedPart {
    pub valid: ByteRange,
    /// The valid bytes.
    pub data: SharedBuf,
}

/// `None` if the entry has left the cache, which only a clean one can.
pub(super) fn cached_part(
    link: &Link,
    entry: &Entry,
    fetched: Fetched,
) -> Result<Option<CachedPart>, IoError> {
    match fetched {
        Fetched::Sound(slot) => {
            let data = slot.slice(entry.valid.within(link.block_of(entry)));
            Ok(Some(CachedPart { valid: entry.valid, data }))
        }
        Fetched::Gone => Ok(None),
        Fetched::Damaged => {
            let damage = CacheError::DirtyDamaged { range: entry.valid };
            Err(DeviceError::Io(damage.to_string()).into())
        }
    }
}

pub(super) async fn fetch_one(link: &Link, entry: &Entry) -> Result<Option<CachedPart>, IoError> {
    let fetched = link.fetch(std::slice::from_ref(entry)).await.or(Err(IoError::Fed))?.pop();
    cached_part(link, entry, fetched.expect("one for each entry"))
}

/// Appends to runs in rising order, joining neighbours.
pub(super) fn add_run(runs: &mut Vec<ByteRange>, run: ByteRange) {
    match runs.last_mut() {
        Some(last) if last.end == run.start => last.end = run.end,
        _ => runs.push(run),
    }
}

/// Copies what `from` and `to` have in common.
pub(super) fn copy_overlap(from: ByteRange, source: &[u8], to: ByteRange, target: &mut [u8]) {
    let common = from.intersect(to);
    if !common.is_empty() {
        target[common.within(to)].copy_from_slice(&source[common.within(from)]);
    }
}
