//! Reads: hits from the FED, the rest from the BED, and then into the cache.

use std::cell::RefCell;

use futures_util::future::join_all;
use vdm_io::sync::Access;
use vdm_io::{ByteRange, DeviceError, IoBuf, SharedBuf};

use super::accounts::{Tally, Ticket};
use super::mode::Mode;
use super::{FILLING_BYTES_MAX, Fault, Seat, Volume, Wiring, run_all};
use crate::CacheError;
use crate::fed::{Blocks, Fetched, Freshness};
use crate::format::{Entry, Key};
use crate::replace::Rules;

/// What a cached block has to offer.
pub(super) struct Held {
    pub valid: ByteRange,
    /// The valid bytes.
    pub data: SharedBuf,
}

/// Blocks that a read got from the BED, on their way into the cache.
#[derive(Default)]
pub(super) struct Fills(RefCell<Vec<(Seat, Blocks)>>);

impl Fills {
    /// The reader has its data whatever happens here. A FED that fails is dealt with in the background.
    pub(super) async fn store(self, rules: Rules) {
        let mut fills = self.0.into_inner();
        fills.sort_by_key(|(_, blocks)| blocks.valid);
        for (seat, blocks) in fills {
            let _ = seat.fed.store(seat.tenant, &blocks, rules).await;
        }
    }
}

impl Seat {
    /// `None` if the entry has left the cache, which only a clean one can.
    fn held(&self, entry: &Entry, fetched: Fetched) -> Result<Option<Held>, Fault> {
        let block = self.fed.geometry.block_range(entry.key.block());
        match fetched {
            Fetched::Sound(slot) => {
                Ok(Some(Held { valid: entry.valid, data: slot.slice(entry.valid.within(block)) }))
            }
            Fetched::Gone => Ok(None),
            Fetched::Damaged => {
                Err(DeviceError::Io(CacheError::DirtyDamaged { range: entry.valid }.to_string())
                    .into())
            }
        }
    }

    pub(super) async fn fetch_one(&self, entry: &Entry) -> Result<Option<Held>, Fault> {
        let fetched = self.fed.fetch(std::slice::from_ref(entry)).await.or(Err(Fault::Fed))?.pop();
        self.held(entry, fetched.expect("one for each entry"))
    }

    /// Counts a use of each cached block of `range`, and returns their entries.
    pub(super) fn touch(&self, range: ByteRange, write: bool, mode: &Mode) -> Vec<Entry> {
        let table = &mut *self.fed.table.borrow_mut();
        let touch = |block| {
            let (buffer, entry) = table.find(Key::new(self.tenant, block))?;
            table.hit(buffer, write, mode.rules);
            Some(entry)
        };
        self.fed.geometry.blocks(range).filter_map(touch).collect()
    }

    /// `data` as whole blocks, with zeroes around it.
    fn pad(&self, range: ByteRange, data: &SharedBuf) -> SharedBuf {
        let whole = range.align_out(self.block_bytes());
        if whole == range {
            return data.clone();
        }
        let mut padded = IoBuf::zeroed(whole.bytes() as usize);
        copy_overlap(range, data, whole, &mut padded);
        padded.share()
    }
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
        ticket: &mut Ticket,
        range: ByteRange,
        out: &mut [u8],
    ) -> bool {
        let (wiring, mode) = (self.wiring.borrow(), self.mode.borrow());
        let Some(seat) = wiring.as_ref().and_then(|wiring| wiring.home(range.start)) else {
            return false;
        };
        // Blocks of other stripes are not on this FED, and show as misses.
        if seat.fed.check().is_err() || !seat.fed.read_now(seat.tenant, range, out, mode.rules) {
            return false;
        }
        ticket.verdict = self.judge(&mode, range, false);
        ticket.tally.add(seat.block_count(range), 0);
        true
    }

    pub(super) async fn read_into(
        &self,
        range: ByteRange,
        buf: IoBuf,
        may_fill: bool,
        tally: &Tally,
    ) -> Result<IoBuf, DeviceError> {
        let mode = self.mode();
        // A fill gives blocks a new version. Readers of the same blocks wait for it, and then hit.
        let fill =
            may_fill && mode.caching && self.wiring().is_some_and(|wiring| wiring.lacks_any(range));
        let blocks = self.lock(range, if fill { Access::Exclusive } else { Access::Shared }).await;
        let fills = Fills::default();
        let result = self.read_locked(&mode, range, buf, fill.then_some(&fills), tally).await;
        if fills.0.borrow().is_empty() {
            return result;
        }
        // Among other requests, the reader need not wait for the FED too. Alone, it does, so that
        // what a lone client's requests do to the cache does not depend on timing.
        let bytes = range.align_out(self.lock_bytes.get()).bytes();
        let may_go_on = self.accounts.in_progress.get() > 1 && bytes <= FILLING_BYTES_MAX;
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
        tally: &Tally,
    ) -> Result<IoBuf, DeviceError> {
        let mut buf = Some(buf);
        self.with_failover(false, async |wiring| {
            let mut out = buf.take().unwrap_or_else(|| IoBuf::recycled(range.bytes() as usize));
            if fills.is_none() && !wiring.holds(range, false) {
                tally.add(0, self.accounts.block_count(range));
                return self.read_bed(wiring, range, out).await;
            }
            let mut rest = &mut out[..];
            let read = |segment: ByteRange| {
                let out = rest.split_off_mut(..segment.bytes() as usize).expect("segments add up");
                let fills = fills.filter(|_| self.is_up() && self.admits(wiring, mode, segment));
                self.read_segment(wiring, mode, segment, out, fills, tally)
            };
            run_all(wiring.segments(range, mode.policy.cache_only_meta_data), read)
                .await
                .map(|()| out)
        })
        .await
    }

    pub(super) async fn read_bed(
        &self,
        wiring: &Wiring,
        range: ByteRange,
        buf: IoBuf,
    ) -> Result<IoBuf, Fault> {
        let bed = &wiring.bed;
        self.accounts.counters.borrow_mut().bed_read_count += self.accounts.block_count(range);
        bed.misses_in_flight.set(bed.misses_in_flight.get() + 1);
        let result = bed.device.read(range.offset(), buf).await;
        bed.misses_in_flight.set(bed.misses_in_flight.get() - 1);
        Ok(result?)
    }

    async fn read_segment(
        &self,
        wiring: &Wiring,
        mode: &Mode,
        range: ByteRange,
        out: &mut [u8],
        mut fills: Option<&Fills>,
        tally: &Tally,
    ) -> Result<(), Fault> {
        let Some(seat) = wiring.home(range.start) else {
            tally.add(0, self.accounts.block_count(range));
            out.copy_from_slice(&self.read_bed(wiring, range, IoBuf::recycled(out.len())).await?);
            return Ok(());
        };
        // The FED before the BED: were a partly valid buffer written back and evicted after we had
        // read the BED, we would have its new sectors from neither.
        let entries = seat.touch(range, false, mode);
        let fetched = seat.fed.fetch(&entries).await.or(Err(Fault::Fed))?;
        let mut fetched = entries.iter().zip(fetched).peekable();
        let (mut missing, mut partial) = (Vec::<ByteRange>::new(), Vec::new());
        for block in seat.fed.geometry.blocks(range) {
            let whole = seat.fed.geometry.block_range(block).intersect(self.whole());
            let held = match fetched.next_if(|(entry, _)| entry.key.block() == block) {
                Some((entry, Fetched::Damaged)) if !entry.valid.overlaps(range) => {
                    // A fill would put the BED's old sectors in place of the lost ones.
                    fills = None;
                    None
                }
                Some((entry, fetched)) => seat.held(entry, fetched)?,
                None => None,
            };
            match held {
                Some(held) if held.valid.contains(whole.intersect(range)) => {
                    copy_overlap(held.valid, &held.data, range, out);
                    tally.add(1, 0);
                }
                held => {
                    partial.extend(held);
                    tally.add(0, 1);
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
            join_all(missing.map(|run| self.read_missing(wiring, seat, run, &partial, fills))).await
        {
            let (run, data) = result?;
            copy_overlap(run, &data, range, out);
        }
        Ok(())
    }

    /// Reads a run of blocks from the BED, lays over it what the cache has of them.
    async fn read_missing(
        &self,
        wiring: &Wiring,
        seat: &Seat,
        run: ByteRange,
        partial: &[Held],
        fills: Option<&Fills>,
    ) -> Result<(ByteRange, SharedBuf), Fault> {
        let mut data = self.read_bed(wiring, run, IoBuf::recycled(run.bytes() as usize)).await?;
        let partial = || partial.iter().filter(|held| held.valid.overlaps(run));
        partial().for_each(|held| copy_overlap(held.valid, &held.data, run, &mut data));
        let data = data.share();
        if let Some(fills) = fills {
            self.accounts.counters.borrow_mut().read_purge_count += partial().count() as u64;
            let blocks =
                Blocks { data: seat.pad(run, &data), valid: run, freshness: Freshness::Unchanged };
            fills.0.borrow_mut().push((seat.clone(), blocks));
        }
        Ok((run, data))
    }

    pub(super) async fn prefetch_request(&self, range: ByteRange) -> Result<(), DeviceError> {
        let (wiring, mode) = (self.serving(false)?, self.mode());
        let room: u64 =
            wiring.seats().map(|seat| seat.fed.geometry.bytes(seat.fed.geometry.buffers)).sum();
        if room == 0 || !mode.caching || !mode.policy.cache_reads {
            return wiring.bed.device.prefetch(range).await;
        }
        // More than fits would only push out its own beginning.
        let range = ByteRange::at(range.offset(), range.bytes().min(room));
        let fetch = async |chunk: ByteRange| {
            if self.wiring().is_some_and(|wiring| wiring.lacks_any(chunk)) {
                self.read_into(
                    chunk,
                    IoBuf::recycled(chunk.bytes() as usize),
                    true,
                    &Tally::default(),
                )
                .await?;
            }
            Ok(())
        };
        match run_all(range.split(256 << 10), fetch).await {
            Err(Fault::Device(error)) => Err(error),
            _ => Ok(()),
        }
    }
}
