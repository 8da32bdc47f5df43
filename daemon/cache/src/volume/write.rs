//! Writes: back, through or around the cache.

use vdm_io::sync::Access;
use vdm_io::{ByteRange, DeviceError, IoBuf, SharedBuf};

use super::accounts::{Tally, Ticket};
use super::around::Operation;
use super::mode::Mode;
use super::read::copy_overlap;
use super::{Fault, Seat, Volume, Wiring, run_all};
use crate::fed::{Blocks, Freshness, StoreError};
use crate::format::Entry;
use crate::replace::Rules;

/// The longest write that is stored without giving other requests a turn.
const AT_ONCE_BYTES_MAX: u64 = 128 << 10;
/// The most that a stream has its write intents set ahead of it.
const AHEAD_BYTES_MAX: u64 = 64 << 20;

/// Part of a write, and the FED that it goes to.
#[derive(Clone, Copy)]
struct Segment<'a> {
    wiring: &'a Wiring,
    seat: &'a Seat,
    rules: Rules,
    range: ByteRange,
    data: &'a SharedBuf,
}

impl Volume {
    /// The whole path of a write of whole blocks to a FED that needs no waiting.
    #[inline]
    pub(super) fn write_back_now(
        &self,
        ticket: &mut Ticket,
        range: ByteRange,
        data: &[u8],
    ) -> bool {
        let (wiring, mode) = (self.wiring.borrow(), self.mode.borrow());
        let Some(wiring) = wiring.as_deref() else { return false };
        let Some(seat) = wiring.home(range.start) else { return false };
        self.invalidate_copies(range);
        ticket.verdict = self.judge(&mode, range, true);
        let is_plain = !ticket.verdict.bypassed
            && (range.start | range.end) & (seat.block_bytes() - 1) == 0
            && range.bytes() <= AT_ONCE_BYTES_MAX
            && wiring.segments(range, mode.policy.cache_only_meta_data).nth(1).is_none()
            && self.admits(wiring, &mode, range)
            && self.may_dirty(seat, &mode)
            && self.watch.claimed.get()
            && !mode.flushes_eagerly()
            && self.throttle_factor(seat, &mode).is_none()
            && seat.fed.check().is_ok();
        self.wake.notify();
        is_plain
            && range.split(seat.block_bytes()).all(|block| {
                let hit = seat.fed.write_now(
                    seat.key_at(block.start),
                    &data[block.within(range)],
                    mode.rules,
                );
                hit.inspect(|&hit| ticket.tally.add(hit.into(), (!hit).into())).is_some()
            })
    }

    #[inline]
    pub(super) fn may_dirty(&self, seat: &Seat, mode: &Mode) -> bool {
        mode.writes_back() && !seat.fed.volatile && self.pacing.drains.get() == 0
    }

    pub(super) async fn write_request(
        &self,
        ticket: &Ticket,
        range: ByteRange,
        data: &SharedBuf,
    ) -> Result<(), DeviceError> {
        let mode = self.mode();
        let _blocks = self.lock(range, Access::Exclusive).await;
        self.invalidate_copies(range);
        self.write_locked(&mode, ticket, range, data).await
    }

    /// The caller holds the range exclusively.
    pub(super) async fn write_locked(
        &self,
        mode: &Mode,
        ticket: &Ticket,
        range: ByteRange,
        data: &SharedBuf,
    ) -> Result<(), DeviceError> {
        let verdict = ticket.verdict;
        self.with_failover(true, async |wiring| {
            // Going around a dirty buffer costs a sync of the BED, which is more than a stream saves.
            let bypassed =
                verdict.bypassed && !(verdict.stream_bytes.is_some() && wiring.holds(range, true));
            ticket.overruled.set(verdict.bypassed && !bypassed);
            let segments = wiring.segments(range, mode.policy.cache_only_meta_data);
            if bypassed || !mode.caching || wiring.seats().next().is_none() {
                segments.for_each(|segment| {
                    _ = self.touch_for_write(wiring, mode, segment, &ticket.tally)
                });
                let ahead_bytes = verdict.stream_bytes.unwrap_or(0).min(AHEAD_BYTES_MAX);
                return Box::pin(self.go_around(
                    wiring,
                    range,
                    Operation::Write(data),
                    ahead_bytes,
                ))
                .await;
            }
            run_all(segments, |segment| {
                self.write_segment(
                    wiring,
                    mode,
                    segment,
                    data.slice(segment.within(range)),
                    &ticket.tally,
                )
            })
            .await
        })
        .await
    }

    /// Counts hits and misses. Returns the entries of the blocks that are cached.
    fn touch_for_write(
        &self,
        wiring: &Wiring,
        mode: &Mode,
        range: ByteRange,
        tally: &Tally,
    ) -> Vec<Entry> {
        let Some(seat) = wiring.home(range.start) else {
            tally.add(0, self.accounts.block_count(range));
            return Vec::new();
        };
        let cached = seat.touch(range, true, mode);
        tally.add(cached.len() as u64, seat.block_count(range) - cached.len() as u64);
        cached
    }

    async fn write_segment(
        &self,
        wiring: &Wiring,
        mode: &Mode,
        range: ByteRange,
        data: SharedBuf,
        tally: &Tally,
    ) -> Result<(), Fault> {
        let cached = self.touch_for_write(wiring, mode, range, tally);
        let around = || Box::pin(self.go_around(wiring, range, Operation::Write(&data), 0));
        let Some(seat) = wiring.home(range.start).filter(|_| self.admits(wiring, mode, range))
        else {
            return around().await;
        };
        let segment = Segment { wiring, seat, rules: mode.rules, range, data: &data };
        if !self.may_dirty(seat, mode) {
            return Box::pin(self.write_through(segment)).await;
        }
        if !self.watch.claimed.get() {
            Box::pin(self.claim_bed(wiring)).await?;
        }
        let already_dirty = cached.iter().filter(|entry| entry.dirty).count() as u64;
        self.throttle(seat, mode, seat.block_count(range) - already_dirty).await;
        let stored = self.store(segment, Freshness::Dirty).await;
        self.wake.notify();
        if !stored? {
            return around().await;
        }
        if mode.flushes_eagerly() {
            let is_new =
                |offset: &u64| cached.iter().all(|entry| entry.key != seat.key_at(*offset));
            let blocks = range
                .align_out(seat.block_bytes())
                .split(seat.block_bytes())
                .map(|block| block.start);
            self.flush_soon(
                blocks.filter(|offset| mode.policy.async_flush_on_all_writes || is_new(offset)),
            )
            .await;
        }
        Ok(())
    }

    async fn write_through(&self, segment: Segment<'_>) -> Result<(), Fault> {
        let Segment { wiring, range, data, .. } = segment;
        // The intent must stay set until the old clean buffers have been replaced.
        let _announcement = self.change_bed(wiring, range, Operation::Write(data), 0).await?;
        if !matches!(self.store(segment, Freshness::Clean).await, Ok(true)) {
            self.purge(wiring, range, false).await;
        }
        Ok(())
    }

    /// Puts the segment in the cache, merged with what is there. Returns false if there is no room.
    async fn store(&self, segment: Segment<'_>, freshness: Freshness) -> Result<bool, Fault> {
        let Segment { seat, rules, range, data, .. } = segment;
        let blocks = match range.align_out(seat.block_bytes()) == range {
            true => Blocks { data: data.clone(), valid: range, freshness },
            false => Box::pin(self.merge(segment, freshness)).await?,
        };
        match seat.fed.store(seat.tenant, &blocks, rules).await {
            Ok(()) => Ok(true),
            Err(StoreError::NoBuffer) => Ok(false),
            Err(StoreError::Failed) => Err(Fault::Fed),
        }
    }

    /// Completes the first and last block of a write from their cached versions. A buffer holds one
    /// run of sectors, so the BED is read only if old and new leave a gap between them.
    async fn merge(&self, segment: Segment<'_>, freshness: Freshness) -> Result<Blocks, Fault> {
        let Segment { wiring, seat, range, data, .. } = segment;
        let whole = range.align_out(seat.block_bytes());
        let (mut merged, mut valid) = (IoBuf::zeroed(whole.bytes() as usize), range);
        for entry in seat.cut_by(range) {
            let Some(old) = seat.fetch_one(&entry).await? else { continue };
            if old.valid.end < range.start || range.end < old.valid.start {
                let block = old.valid.align_out(seat.block_bytes()).intersect(self.whole());
                let below =
                    self.read_bed(wiring, block, IoBuf::recycled(block.bytes() as usize)).await?;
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
