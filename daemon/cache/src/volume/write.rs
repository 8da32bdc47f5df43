//! Writes: back, through or around the cache.

use vdm_io::sync::Access;
use vdm_io::{ByteRange, DeviceError, IoBuf, SharedBuf};

use super::Volume;
use super::around::WriteAround;
use super::parts::{Reader, copy_overlap, fetch_one};
use super::request::{Request, run_all};
use crate::admission::Mode;
use crate::backing::{Devices, IoError};
use crate::fed::{Blocks, Freshness, Link, LinkStatus, StoreError};
use crate::format::Entry;
use crate::guard::Operation;
use crate::replace::Arrival;
use crate::statistics::HitCount;

/// The longest write that is stored without giving other requests a turn.
const NO_WAIT_BYTES_MAX: u64 = 128 << 10;
/// The most that a stream has its write intents set ahead of it.
const AHEAD_BYTES_MAX: u64 = 64 << 20;

/// Part of a write, and the FED that it goes to.
#[derive(Clone, Copy)]
struct Segment<'a> {
    devices: &'a Devices,
    link: &'a Link,
    arrival: Arrival,
    range: ByteRange,
    data: &'a SharedBuf,
}

impl Volume {
    /// The whole path of a write of whole blocks to a FED that needs no waiting.
    #[inline]
    pub(super) fn write_back_now(
        &self,
        request: &mut Request,
        range: ByteRange,
        data: &[u8],
    ) -> bool {
        let (devices, mode) = (self.backing.devices(), self.admission.mode());
        let Some(devices) = devices.as_deref() else { return false };
        let Some(link) = devices.home(range.start) else { return false };
        self.copies.invalidate(range);
        self.unstage(range);
        request.decision = self.decide(&mode, range, true);
        let is_plain = !request.decision.bypassed
            && (range.start | range.end) & (link.block_bytes() - 1) == 0
            && range.bytes() <= NO_WAIT_BYTES_MAX
            && devices.segments(range, mode.policy.cache_only_meta_data).nth(1).is_none()
            && self.admits(&mode, range)
            && self.may_dirty(link, &mode)
            && self.guard.mark.is_set()
            && !mode.flushes_eagerly()
            && self.write_back.has_room(link)
            && self.write_back.journal_has_room(devices, link, link.block_count(range))
            && link.fed.check().is_ok()
            && link.status() != LinkStatus::Offline;
        self.backing.wake.notify();
        if !is_plain {
            return false;
        }
        for block in range.split(link.block_bytes()) {
            let Some(hit) = link.write_now(
                block.start,
                &data[block.within(range)],
                request.decision.arrival(&mode),
            ) else {
                return false;
            };
            request.count.add(hit.into(), (!hit).into());
        }
        true
    }

    pub(super) fn around<'a>(&'a self, devices: &'a Devices) -> WriteAround<'a> {
        WriteAround {
            backing: &self.backing,
            guard: &self.guard,
            write_back: &self.write_back,
            statistics: &self.statistics,
            devices,
        }
    }

    #[inline]
    pub(super) fn may_dirty(&self, link: &Link, mode: &Mode) -> bool {
        mode.writes_back()
            && !link.fed.volatile
            && !self.write_back.is_draining()
            && !self.write_back.must_write_through()
    }

    pub(super) async fn write_request(
        &self,
        request: &Request,
        range: ByteRange,
        data: &SharedBuf,
    ) -> Result<(), DeviceError> {
        let mode = self.admission.mode();
        let _blocks = self.lock(range, Access::Exclusive).await;
        self.copies.invalidate(range);
        self.write_locked(&mode, request, range, data).await
    }

    /// The caller holds the range exclusively.
    pub(super) async fn write_locked(
        &self,
        mode: &Mode,
        request: &Request,
        range: ByteRange,
        data: &SharedBuf,
    ) -> Result<(), DeviceError> {
        let decision = request.decision;
        self.backing
            .with_failover(true, async |devices| {
                // Going around a dirty buffer costs a sync of the BED, which is more than a stream saves.
                let is_costly = || {
                    self.guard.is_frozen()
                        || self.write_back.has_journal()
                        || devices.bed.check().is_err()
                        || devices.holds(range, true)
                        || devices.has_discards(range)
                };
                let bypassed =
                    decision.bypassed && !(decision.long_stream.is_some() && is_costly());
                request.overruled.set(decision.bypassed && !bypassed);
                let segments = devices.segments(range, mode.policy.cache_only_meta_data);
                if bypassed || !mode.caching || devices.links().next().is_none() {
                    for segment in segments {
                        self.touch_for_write(devices, mode, segment, &request.count);
                    }
                    let ahead_bytes = decision
                        .long_stream
                        .map_or(0, |stream| stream.run_bytes)
                        .min(AHEAD_BYTES_MAX);
                    let around =
                        self.around(devices).write(range, Operation::Write(data), ahead_bytes);
                    return Box::pin(around).await;
                }
                run_all(segments, |segment| {
                    self.write_segment(
                        devices,
                        mode,
                        segment,
                        data.slice(segment.within(range)),
                        decision.arrival(mode),
                        &request.count,
                    )
                })
                .await
            })
            .await
    }

    /// Counts hits and misses. Returns the entries of the blocks that are cached.
    fn touch_for_write(
        &self,
        devices: &Devices,
        mode: &Mode,
        range: ByteRange,
        count: &HitCount,
    ) -> Vec<Entry> {
        let Some(link) = devices.home(range.start) else {
            count.add(0, self.statistics.block_count(range));
            return Vec::new();
        };
        let cached = link.touch(range, true, mode.rules);
        count.add(cached.len() as u64, link.block_count(range) - cached.len() as u64);
        cached
    }

    pub(super) async fn write_segment(
        &self,
        devices: &Devices,
        mode: &Mode,
        range: ByteRange,
        data: SharedBuf,
        arrival: Arrival,
        count: &HitCount,
    ) -> Result<(), IoError> {
        let cached = self.touch_for_write(devices, mode, range, count);
        let around = || Box::pin(self.around(devices).write(range, Operation::Write(&data), 0));
        let Some(link) = devices.home(range.start).filter(|_| self.admits(mode, range)) else {
            return around().await;
        };
        let segment = Segment { devices, link, arrival, range, data: &data };
        if !self.may_dirty(link, mode) {
            return Box::pin(self.write_through(segment)).await;
        }
        if !self.guard.mark.is_set() {
            Box::pin(self.guard.mark.set(devices)).await?;
        }
        let already_dirty = cached.iter().filter(|entry| entry.dirty).count() as u64;
        let (blocks, mut room) = (link.block_count(range), None);
        if self.write_back.has_journal() {
            let reserve = self.write_back.reserve(devices, link, blocks, already_dirty == blocks);
            room = Box::pin(reserve).await?;
            if room.is_none() {
                return Box::pin(self.write_through(segment)).await;
            }
        } else {
            self.write_back.throttle(link, blocks - already_dirty).await?;
        }
        let stored = self.store(segment, Freshness::Dirty).await;
        drop(room);
        self.backing.wake.notify();
        if !stored? {
            return around().await;
        }
        if mode.flushes_eagerly() {
            let is_new =
                |offset: &u64| cached.iter().all(|entry| link.block_of(entry).start != *offset);
            let blocks = range
                .align_out(link.block_bytes())
                .split(link.block_bytes())
                .map(|block| block.start);
            self.write_back
                .flush_soon(
                    blocks.filter(|offset| mode.policy.async_flush_on_all_writes || is_new(offset)),
                )
                .await;
        }
        Ok(())
    }

    async fn write_through(&self, segment: Segment<'_>) -> Result<(), IoError> {
        let Segment { devices, range, data, .. } = segment;
        // The intent must stay set until the old clean buffers have been replaced.
        let around = self.around(devices);
        let _intent = around.change_bed(range, Operation::Write(data), 0).await?;
        if !matches!(self.store(segment, Freshness::Clean).await, Ok(true)) {
            around.purge(range, false).await;
        }
        Ok(())
    }

    /// Puts the segment in the cache, merged with what is there. Returns false if there is no room.
    async fn store(&self, segment: Segment<'_>, freshness: Freshness) -> Result<bool, IoError> {
        let Segment { link, arrival, range, data, .. } = segment;
        let blocks = if range.align_out(link.block_bytes()) == range {
            Blocks { data: data.clone(), valid: range, freshness }
        } else {
            Box::pin(self.merge(segment, freshness)).await?
        };
        match link.store(&blocks, arrival).await {
            Ok(()) => Ok(true),
            Err(StoreError::NoBuffer) => Ok(false),
            Err(StoreError::Failed) => Err(IoError::Fed),
        }
    }

    /// Completes the first and last block of a write from their cached versions. A buffer holds one
    /// run of sectors, so the BED is read only if old and new leave a gap between them.
    async fn merge(&self, segment: Segment<'_>, freshness: Freshness) -> Result<Blocks, IoError> {
        let Segment { devices, link, range, data, .. } = segment;
        let whole = range.align_out(link.block_bytes());
        let (mut merged, mut valid) = (IoBuf::zeroed(whole.bytes() as usize), range);
        for entry in link.cut_by(range) {
            let Some(old) = fetch_one(link, &entry).await? else { continue };
            if old.valid.end < range.start || range.end < old.valid.start {
                let block = old.valid.align_out(link.block_bytes()).intersect(self.backing.whole());
                let below = self
                    .read_bed(
                        devices,
                        block,
                        IoBuf::recycled(block.bytes() as usize),
                        Reader::Client,
                    )
                    .await?;
                copy_overlap(block, &below, whole, &mut merged);
                valid = valid.span(block);
            }
            copy_overlap(old.valid, &old.data, whole, &mut merged);
            valid = valid.span(old.valid);
        }
        copy_overlap(range, data, whole, &mut merged);
        Ok(Blocks { data: merged.share(), valid, freshness })
    }
}
