//! Reads: hits from the FED, the rest from the BED, and then into the cache.

use std::cell::RefCell;

use futures_util::future::join_all;
use vdm_io::sync::Access;
use vdm_io::{ByteRange, DeviceError, IoBuf, SharedBuf};

use super::pending::PendingRanges;
use super::request::{Request, run_all};
use super::{FILLING_BYTES_MAX, Volume};
use crate::admission::Mode;
use crate::backing::{Devices, IoError};
use crate::error::CacheError;
use crate::fed::{Blocks, Fetched, Freshness, Link};
use crate::format::Entry;
use crate::replace::Rules;
use crate::statistics::HitCount;

/// What a cached block has to offer.
pub(super) struct CachedPart {
    pub valid: ByteRange,
    /// The valid bytes.
    pub data: SharedBuf,
}

/// Blocks that a read got from the BED, on their way into the cache.
#[derive(Default)]
pub(super) struct Fills(RefCell<Vec<(Link, Blocks)>>);

impl Fills {
    /// The reader has its data whatever happens here. A FED that fails is dealt with in the background.
    pub(super) async fn store(self, rules: Rules) {
        let mut fills = self.0.into_inner();
        fills.sort_by_key(|(_, blocks)| blocks.valid);
        for (link, blocks) in fills {
            let _ = link.store(&blocks, rules.into()).await;
        }
    }
}

/// `None` if the entry has left the cache, which only a clean one can.
fn cached_part(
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

/// `data` as whole blocks, with zeroes around it.
fn pad(link: &Link, range: ByteRange, data: &SharedBuf) -> SharedBuf {
    let whole = range.align_out(link.block_bytes());
    if whole == range {
        return data.clone();
    }
    let mut padded = IoBuf::zeroed(whole.bytes() as usize);
    copy_overlap(range, data, whole, &mut padded);
    padded.share()
}

/// Copies what `from` and `to` have in common.
pub(super) fn copy_overlap(from: ByteRange, source: &[u8], to: ByteRange, target: &mut [u8]) {
    let common = from.intersect(to);
    if !common.is_empty() {
        target[common.within(to)].copy_from_slice(&source[common.within(from)]);
    }
}

impl Volume {
    /// The whole path of a hit on a FED that needs no waiting.
    #[inline]
    pub(super) fn read_hit_now(
        &self,
        request: &mut Request,
        range: ByteRange,
        out: &mut [u8],
    ) -> bool {
        let (devices, mode) = (self.backing.devices(), self.admission.mode());
        let Some(link) = devices.as_ref().and_then(|devices| devices.home(range.start)) else {
            return false;
        };
        // Blocks of other stripes are not on this FED, and show as misses.
        if link.fed.check().is_err() || !link.read_now(range, out, mode.rules) {
            return false;
        }
        request.decision = self.admission.decide(&mode, range, false);
        request.count.add(link.block_count(range), 0);
        true
    }

    pub(super) async fn read_into(
        &self,
        range: ByteRange,
        buf: IoBuf,
        may_fill: bool,
        count: &HitCount,
    ) -> Result<IoBuf, DeviceError> {
        let mode = self.admission.mode();
        // A fill gives blocks a new version. Readers of the same blocks wait for it, and then hit.
        let fill = may_fill
            && mode.caching
            && self.backing.devices().is_some_and(|devices| devices.lacks_any(range));
        let blocks = self.lock(range, if fill { Access::Exclusive } else { Access::Shared }).await;
        let fills = Fills::default();
        let result = self.read_locked(&mode, range, buf, fill.then_some(&fills), count).await;
        if fills.0.borrow().is_empty() {
            return result;
        }
        // Among other requests, the reader need not wait for the FED too. Alone, it does, so that
        // what a lone client's requests do to the cache does not depend on timing.
        let bytes = range.align_out(self.backing.lock_bytes()).bytes();
        let may_go_on = self.statistics.requests_in_progress() > 1 && bytes <= FILLING_BYTES_MAX;
        match self.filling.try_acquire(bytes).filter(|_| may_go_on) {
            Some(memory) => self.context.runtime.spawn(async move {
                fills.store(mode.rules).await;
                drop((blocks, memory));
            }),
            None => Box::pin(fills.store(mode.rules)).await,
        }
        result
    }

    /// The caller holds the range. If it asks for `fills` it does so exclusively, until it has stored them.
    pub(super) async fn read_locked(
        &self,
        mode: &Mode,
        range: ByteRange,
        buf: IoBuf,
        fills: Option<&Fills>,
        count: &HitCount,
    ) -> Result<IoBuf, DeviceError> {
        let mut buf = Some(buf);
        self.backing
            .with_failover(false, async |devices| {
                let mut out = buf.take().unwrap_or_else(|| IoBuf::recycled(range.bytes() as usize));
                if fills.is_none() && !devices.holds(range, false) {
                    count.add(0, self.statistics.block_count(range));
                    return self.read_bed(devices, range, out).await;
                }
                let mut rest = &mut out[..];
                let read = |segment: ByteRange| {
                    let out =
                        rest.split_off_mut(..segment.bytes() as usize).expect("segments add up");
                    let fills = fills.filter(|_| {
                        self.backing.health.is_up() && self.admits(devices, mode, segment)
                    });
                    self.read_segment(devices, mode, segment, out, fills, count)
                };
                run_all(devices.segments(range, mode.policy.cache_only_meta_data), read)
                    .await
                    .map(|()| out)
            })
            .await
    }

    pub(super) async fn read_bed(
        &self,
        devices: &Devices,
        range: ByteRange,
        buf: IoBuf,
    ) -> Result<IoBuf, IoError> {
        let read = async |buf| {
            let blocks = self.statistics.block_count(range);
            self.statistics.count(|counters| counters.bed_read_count += blocks);
            Ok(devices.bed.read(range, buf).await?)
        };
        if devices.has_discards(range) {
            let pending = PendingRanges { volume: self, devices };
            return Box::pin(pending.read_through(range, buf, true, read)).await;
        }
        read(buf).await
    }

    async fn read_segment(
        &self,
        devices: &Devices,
        mode: &Mode,
        range: ByteRange,
        out: &mut [u8],
        mut fills: Option<&Fills>,
        count: &HitCount,
    ) -> Result<(), IoError> {
        let Some(link) = devices.home(range.start) else {
            count.add(0, self.statistics.block_count(range));
            out.copy_from_slice(&self.read_bed(devices, range, IoBuf::recycled(out.len())).await?);
            return Ok(());
        };
        // The FED before the BED: were a partly valid buffer written back and evicted after we had
        // read the BED, we would have its new sectors from neither.
        let entries = link.touch(range, false, mode.rules);
        let fetched = link.fetch(&entries).await.or(Err(IoError::Fed))?;
        let mut fetched = entries.iter().zip(fetched).peekable();
        let (mut missing, mut partial) = (Vec::<ByteRange>::new(), Vec::new());
        for block in link.fed.geometry.blocks(range) {
            let whole = link.fed.geometry.block_range(block).intersect(self.backing.whole());
            let cached = match fetched.next_if(|(entry, _)| entry.key.block() == block) {
                Some((entry, Fetched::Damaged)) if !entry.valid.overlaps(range) => {
                    // A fill would put the BED's old sectors in place of the lost ones.
                    fills = None;
                    None
                }
                Some((entry, fetched)) => cached_part(link, entry, fetched)?,
                None => None,
            };
            match cached {
                Some(cached) if cached.valid.contains(whole.intersect(range)) => {
                    copy_overlap(cached.valid, &cached.data, range, out);
                    count.add(1, 0);
                }
                cached => {
                    partial.extend(cached);
                    count.add(0, 1);
                    match missing.last_mut().filter(|last| last.end == whole.start) {
                        Some(last) => last.end = whole.end,
                        None => missing.push(whole),
                    }
                }
            }
        }
        if missing.is_empty() {
            return Ok(());
        }
        let missing =
            missing.into_iter().map(|run| if fills.is_some() { run } else { run.intersect(range) });
        for result in
            join_all(missing.map(|run| self.read_missing(devices, link, run, &partial, fills)))
                .await
        {
            let (run, data) = result?;
            copy_overlap(run, &data, range, out);
        }
        Ok(())
    }

    /// Reads a run of blocks from the BED, lays over it what the cache has of them.
    async fn read_missing(
        &self,
        devices: &Devices,
        link: &Link,
        run: ByteRange,
        partial: &[CachedPart],
        fills: Option<&Fills>,
    ) -> Result<(ByteRange, SharedBuf), IoError> {
        let mut data = self.read_bed(devices, run, IoBuf::recycled(run.bytes() as usize)).await?;
        let partial = || partial.iter().filter(|cached| cached.valid.overlaps(run));
        for cached in partial() {
            copy_overlap(cached.valid, &cached.data, run, &mut data);
        }
        let data = data.share();
        if let Some(fills) = fills {
            self.statistics.count(|counters| counters.read_purge_count += partial().count() as u64);
            let blocks =
                Blocks { data: pad(link, run, &data), valid: run, freshness: Freshness::Unchanged };
            fills.0.borrow_mut().push((link.clone(), blocks));
        }
        Ok((run, data))
    }

    pub(super) async fn prefetch_request(&self, range: ByteRange) -> Result<(), DeviceError> {
        let (devices, mode) = (self.backing.serving(false)?, self.admission.mode());
        let room: u64 =
            devices.links().map(|link| link.fed.geometry.bytes(link.fed.geometry.buffers)).sum();
        if room == 0 || !mode.caching || !mode.policy.cache_reads {
            return devices.bed.device.prefetch(range).await;
        }
        // More than fits would only push out its own beginning.
        let range = ByteRange::at(range.offset(), range.bytes().min(room));
        let fetch = async |chunk: ByteRange| {
            if self.backing.devices().is_some_and(|devices| devices.lacks_any(chunk)) {
                self.read_into(
                    chunk,
                    IoBuf::recycled(chunk.bytes() as usize),
                    true,
                    &HitCount::default(),
                )
                .await?;
            }
            Ok(())
        };
        match run_all(range.split(256 << 10), fetch).await {
            Err(IoError::Device(error)) => Err(error),
            _ => Ok(()),
        }
    }
}
