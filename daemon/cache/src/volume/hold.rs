//! Scattered blocks that are held together, and read, written or written back under that hold.

use std::cell::Cell;
use std::collections::BTreeMap;

use futures_util::future::join_all;
use vdm_io::sync::{Access, RangeGuard};
use vdm_io::{ByteRange, DeviceError, IoBuf, Runtime, SharedBuf};
use vdm_protocol::lists::BLOCK_BYTES;
use vdm_protocol::trace::Op;

use super::accounts::Ticket;
use super::mode::{Mode, Verdict};
use super::read::Fills;
use super::write_back::Pace;
use super::{Fault, Seat, Volume, Wiring};
use crate::CacheError;
use crate::fed::{Freshness, StoreError};
use crate::lists::block_range;

pub struct Hold<'a> {
    volume: &'a Volume,
    access: Access,
    _guards: Vec<RangeGuard>,
}

#[derive(Clone, Copy)]
pub struct Store {
    pub block: u64,
    /// Of the block's data, in the buffer that comes with the store.
    pub data_offset: usize,
}

/// How far some stores got.
pub struct Written {
    /// This many from the first are durable.
    pub durable: usize,
    /// Those from here on did not happen. Those between may have.
    pub doubtful_end: usize,
    /// `None` if all are durable.
    pub error: Option<DeviceError>,
}

impl Store {
    fn data(&self, buffer: &SharedBuf) -> SharedBuf {
        buffer.slice(self.data_offset..self.data_offset + BLOCK_BYTES)
    }
}

/// The data of `stores`, one after another.
pub fn gather(stores: &[Store], buffer: &SharedBuf) -> SharedBuf {
    let (start, bytes) = (stores[0].data_offset, stores.len() * BLOCK_BYTES);
    if stores.windows(2).all(|pair| pair[0].data_offset + BLOCK_BYTES == pair[1].data_offset) {
        return buffer.slice(start..start + bytes);
    }
    let mut gathered = IoBuf::recycled(bytes);
    for (store, place) in stores.iter().zip(gathered.chunks_mut(BLOCK_BYTES)) {
        place.copy_from_slice(&store.data(buffer));
    }
    gathered.share()
}

fn sorted(blocks: impl Iterator<Item = u64>) -> Vec<u64> {
    let mut blocks: Vec<_> = blocks.collect();
    blocks.sort_unstable();
    blocks.dedup();
    blocks
}

fn span(sorted_blocks: &[u64]) -> ByteRange {
    block_range(sorted_blocks[0]).span(block_range(sorted_blocks[sorted_blocks.len() - 1]))
}

impl Volume {
    pub(crate) fn runtime(&self) -> &dyn Runtime {
        &*self.context.runtime
    }

    /// Whether the cache has any of the block's data, or any that is dirty.
    pub(crate) fn has_block(&self, block: u64, dirty_only: bool) -> bool {
        let (range, wiring) = (block_range(block), self.wiring.borrow());
        let entry =
            wiring.as_ref().and_then(|wiring| wiring.home(range.start)?.entry_at(range.start));
        entry.is_some_and(|entry| entry.valid.overlaps(range) && (entry.dirty || !dirty_only))
    }

    /// Whether reading the blocks would cache some, which takes an exclusive hold.
    pub(crate) fn would_fill(&self, blocks: &[u64]) -> bool {
        let lacks_any =
            |wiring: &Wiring| blocks.iter().any(|&block| wiring.lacks_any(block_range(block)));
        self.mode().caching && self.wiring.borrow().as_deref().is_some_and(lacks_any)
    }

    /// Cuts sorted blocks into groups whose locks neither overlap nor touch.
    fn lock_groups<'a>(&self, blocks: &'a [u64]) -> impl Iterator<Item = &'a [u64]> + use<'a> {
        let lock_bytes = self.lock_bytes.get();
        let locked = move |block| block_range(block).align_out(lock_bytes);
        blocks.chunk_by(move |&first, &second| locked(first).end >= locked(second).start)
    }

    pub(crate) async fn hold(&self, blocks: &[u64], access: Access) -> Hold<'_> {
        let blocks = sorted(blocks.iter().copied());
        let ranges =
            self.lock_groups(&blocks).map(|group| span(group).align_out(self.lock_bytes.get()));
        let guards = self.requests.lock_all(ranges, access).await;
        let stalled = guards.iter().any(RangeGuard::contended);
        self.accounts.counters.borrow_mut().state_stall_count += u64::from(stalled);
        Hold { volume: self, access, _guards: guards }
    }

    /// Opens the account of part of a list. That is never a stream, whatever its order.
    fn list_ticket(&self, op: Op, range: ByteRange) -> Ticket {
        let mut ticket = self.ticket(op, range);
        if op != Op::Flush {
            let verdict = self.judge(&self.mode(), range, op == Op::Write);
            let bypassed = verdict.bypassed && verdict.stream_bytes.is_none();
            ticket.verdict = Verdict { bypassed, stream_bytes: None };
        }
        self.open_account(&ticket);
        ticket
    }
}

impl Hold<'_> {
    pub fn check_serving(&self, changes_data: bool) -> Result<(), DeviceError> {
        self.volume.serving(changes_data).map(drop)
    }

    pub async fn read(&self, blocks: &[u64]) -> BTreeMap<u64, Result<SharedBuf, DeviceError>> {
        let blocks = sorted(blocks.iter().copied());
        // One run after another, since two runs of a group may fill the same buffer.
        let read_group = async |group: &[u64]| {
            let mut found = Vec::with_capacity(group.len());
            for run in group.chunk_by(|first, second| first + 1 == *second) {
                let data = self.read_range(span(run)).await;
                for &block in run {
                    let range = block_range(block);
                    let data = match &data {
                        Ok(data) => Ok(data.slice(range.within(span(run)))),
                        // One bad block must not fail its neighbours.
                        Err(_) if run.len() > 1 => self.read_range(range).await,
                        Err(error) => Err(error.clone()),
                    };
                    found.push((block, data));
                }
            }
            found
        };
        let groups = self.volume.lock_groups(&blocks);
        join_all(groups.map(read_group)).await.into_iter().flatten().collect()
    }

    async fn read_range(&self, range: ByteRange) -> Result<SharedBuf, DeviceError> {
        let (volume, mode) = (self.volume, self.volume.mode());
        let ticket = volume.list_ticket(Op::Read, range);
        let fill = self.access == Access::Exclusive && mode.caching && !ticket.verdict.bypassed;
        let buf = IoBuf::recycled(range.bytes() as usize);
        let fills = Fills::default();
        let result =
            volume.read_locked(&mode, range, buf, fill.then_some(&fills), &ticket.tally).await;
        fills.store(mode.rules).await;
        volume.close_account(&ticket, result.is_ok());
        result.map(IoBuf::share)
    }

    /// Does the stores as if in order, up to the first that fails, and then syncs once.
    pub async fn write(&self, stores: &[Store], data: &SharedBuf) -> Written {
        assert_eq!(self.access, Access::Exclusive);
        let (volume, mode) = (self.volume, self.volume.mode());
        let ticket = |store: &Store| volume.list_ticket(Op::Write, block_range(store.block));
        let tickets: Vec<_> = stores.iter().map(ticket).collect();
        let batch =
            Batch { stores, data, mode: &mode, tickets: &tickets, doubtful_end: Cell::new(0) };

        let mut done = 0;
        let write = async {
            let cached =
                volume.with_failover(true, async |wiring| batch.cache(volume, wiring).await);
            // The rest go one by one: a write to the BED could not be taken back if an earlier one failed.
            for ((store, ticket), cached) in stores.iter().zip(&tickets).zip(cached.await?) {
                if !cached {
                    batch.note_attempt(done);
                    let range = block_range(store.block);
                    volume.write_locked(&mode, ticket, range, &store.data(data)).await?;
                }
                done += 1;
            }
            Ok(())
        };
        let mut result = write.await;
        if done > 0 {
            let ticket = volume.list_ticket(Op::Flush, ByteRange::default());
            if let Err(error) = volume.sync_devices().await {
                (done, result) = (0, Err(error));
            }
            volume.close_account(&ticket, done > 0);
        }
        for (index, ticket) in tickets.iter().enumerate() {
            volume.close_account(ticket, index < done);
        }
        Written { durable: done, doubtful_end: batch.doubtful_end.get(), error: result.err() }
    }

    /// Returns once none of `blocks` is dirty. The hold keeps them from being rewritten meanwhile.
    pub async fn write_back(&self, blocks: &[u64]) -> Result<(), CacheError> {
        let volume = self.volume;
        let dirty = || blocks.iter().filter(|&&block| volume.has_block(block, true));
        // A round does nothing if another FED drops out during it.
        for _ in 0..2 {
            let wiring = volume.up()?;
            let buffer_offset = |&block| {
                let range = block_range(block);
                Some(range.align_out(wiring.home(range.start)?.block_bytes()).start)
            };
            volume.write_back(sorted(dirty().filter_map(buffer_offset)), Pace::Urgent).await?;
        }
        volume.up()?;
        dirty()
            .next()
            .map_or(Ok(()), |&block| Err(CacheError::DirtyDamaged { range: block_range(block) }))
    }
}

/// The stores of one list.
struct Batch<'a> {
    stores: &'a [Store],
    data: &'a SharedBuf,
    mode: &'a Mode,
    tickets: &'a [Ticket],
    doubtful_end: Cell<usize>,
}

impl Batch<'_> {
    fn note_attempt(&self, index: usize) {
        self.doubtful_end.update(|end| end.max(index + 1));
    }

    /// If every store simply makes a whole buffer dirty, does them at once. Says which were done.
    async fn cache(&self, volume: &Volume, wiring: &Wiring) -> Result<Vec<bool>, Fault> {
        let mut cached = vec![false; self.stores.len()];
        let mut shares = Vec::<(&Seat, Vec<usize>)>::new();
        for (index, (store, ticket)) in self.stores.iter().zip(self.tickets).enumerate() {
            let range = block_range(store.block);
            let is_plain = |seat: &&Seat| {
                seat.block_bytes() == range.bytes()
                    && !ticket.verdict.bypassed
                    && volume.admits(wiring, self.mode, range)
                    && volume.may_dirty(seat, self.mode)
                    && !self.mode.flushes_eagerly()
            };
            let Some(seat) = wiring.home(range.start).filter(is_plain) else { return Ok(cached) };
            match shares.iter_mut().find(|(other, _)| std::ptr::eq(*other, seat)) {
                Some((_, indexes)) => indexes.push(index),
                None => shares.push((seat, vec![index])),
            }
        }
        volume.claim_bed(wiring).await?;
        let on_seats = shares.iter().map(|(seat, indexes)| self.cache_on(volume, seat, indexes));
        for done in join_all(on_seats).await {
            done?.iter().for_each(|&index| cached[index] = true);
        }
        Ok(cached)
    }

    /// Returns the first so many of `indexes` as there was room for.
    async fn cache_on<'a>(
        &self,
        volume: &Volume,
        seat: &Seat,
        indexes: &'a [usize],
    ) -> Result<&'a [usize], Fault> {
        let stores: Vec<_> = indexes.iter().map(|&index| self.stores[index]).collect();
        let range_of = |place: usize| block_range(stores[place].block);
        let touch = |place| seat.touch(range_of(place), true, self.mode).pop();
        let old: Vec<_> = (0..stores.len()).map(touch).collect();
        let new_dirty = old.iter().filter(|old| !old.is_some_and(|old| old.dirty)).count();
        volume.throttle(seat, self.mode, new_dirty as u64).await;

        let (data, rules) = (gather(&stores, self.data), self.mode.rules);
        let (count, result) =
            seat.fed.store_each(seat.tenant, &data, range_of, Freshness::Dirty, rules).await;
        volume.wake.notify();
        for (&index, old) in indexes[..count].iter().zip(old) {
            self.note_attempt(index);
            self.tickets[index].tally.add(old.is_some().into(), old.is_none().into());
        }
        match result {
            Ok(()) | Err(StoreError::NoBuffer) => Ok(&indexes[..count]),
            Err(StoreError::Failed) => Err(Fault::Fed),
        }
    }
}
