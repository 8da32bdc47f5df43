//! Scattered blocks that are locked together, and read, written or written back under that lock.

use std::cell::Cell;
use std::collections::BTreeMap;

use futures_util::future::join_all;
use vdm_io::sync::{Access, RangeGuard};
use vdm_io::{ByteRange, DeviceError, IoBuf, SharedBuf};
use vdm_protocol::lists::BLOCK_BYTES;
use vdm_protocol::trace::Op;

use super::Volume;
use super::parts::Keep;
use super::request::Request;
use crate::admission::Mode;
use crate::backing::{Devices, IoError};
use crate::copies::block_range;
use crate::error::CacheError;
use crate::fed::{Freshness, Link, StoreError};
use crate::write_back::Pace;

pub struct LockedBlocks<'a> {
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

/// Cuts sorted blocks into groups whose locks neither overlap nor touch.
fn lock_groups(blocks: &[u64], lock_bytes: u64) -> impl Iterator<Item = &[u64]> {
    let locked = move |block| block_range(block).align_out(lock_bytes);
    blocks.chunk_by(move |&first, &second| locked(first).end >= locked(second).start)
}

impl<'a> LockedBlocks<'a> {
    pub async fn lock(volume: &'a Volume, blocks: &[u64], access: Access) -> Self {
        let (blocks, lock_bytes) = (sorted(blocks.iter().copied()), volume.backing.lock_bytes());
        let ranges =
            lock_groups(&blocks, lock_bytes).map(|group| span(group).align_out(lock_bytes));
        let guards = volume.requests.lock_all(ranges, access).await;
        let stalled = guards.iter().any(RangeGuard::contended);
        volume.statistics.count(|counters| counters.state_stall_count += u64::from(stalled));
        Self { volume, access, _guards: guards }
    }

    /// Whether the cache has any of the block's data.
    pub fn is_cached(&self, block: u64) -> bool {
        self.volume.backing.has_block(block, false)
            || self.volume.fills.staging.overlaps(block_range(block))
    }

    pub fn is_dirty(&self, block: u64) -> bool {
        self.volume.backing.has_block(block, true)
    }

    /// Begins part of a list. That is never a stream, whatever its order.
    fn begin_request(&self, op: Op, range: ByteRange) -> Request {
        let (admission, mut request) = (&self.volume.admission, self.volume.new_request(op, range));
        if op != Op::Flush {
            request.decision.bypassed =
                admission.excludes(&admission.mode(), range, op == Op::Write);
        }
        self.volume.begin_request(&request);
        request
    }

    pub fn check_serving(&self, changes_data: bool) -> Result<(), DeviceError> {
        self.volume.backing.serving(changes_data).map(drop)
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
        let groups = lock_groups(&blocks, self.volume.backing.lock_bytes());
        join_all(groups.map(read_group)).await.into_iter().flatten().collect()
    }

    async fn read_range(&self, range: ByteRange) -> Result<SharedBuf, DeviceError> {
        let (volume, mode) = (self.volume, self.volume.admission.mode());
        let request = self.begin_request(Op::Read, range);
        let keep = if request.decision.bypassed { Keep::Nothing } else { Keep::Asked };
        let buf = IoBuf::recycled(range.bytes() as usize);

        let result = volume.read_locked(&mode, range, buf, keep, &request.count).await;

        volume.end_request(&request, result.is_ok());
        result.map(IoBuf::share)
    }

    /// Does the stores as if in order, up to the first that fails, and then syncs once.
    pub async fn write(&self, stores: &[Store], data: &SharedBuf) -> Written {
        assert_eq!(self.access, Access::Exclusive);
        let (volume, mode) = (self.volume, self.volume.admission.mode());
        for store in stores {
            volume.unstage(block_range(store.block));
        }
        let request = |store: &Store| self.begin_request(Op::Write, block_range(store.block));
        let requests: Vec<_> = stores.iter().map(request).collect();
        let batch =
            Batch { stores, data, mode: &mode, requests: &requests, doubtful_end: Cell::new(0) };

        let mut done = 0;
        let write = async {
            let cached = volume
                .backing
                .with_failover(true, async |devices| batch.cache(volume, devices).await);
            // The rest go one by one: a write to the BED could not be taken back if an earlier one failed.
            for ((store, request), cached) in stores.iter().zip(&requests).zip(cached.await?) {
                if !cached {
                    batch.note_attempt(done);
                    let range = block_range(store.block);
                    volume.write_locked(&mode, request, range, &store.data(data)).await?;
                }
                done += 1;
            }
            Ok(())
        };
        let mut result = write.await;
        if done > 0 {
            let request = self.begin_request(Op::Flush, ByteRange::default());
            if let Err(error) = volume.sync_devices().await {
                (done, result) = (0, Err(error));
            }
            volume.end_request(&request, done > 0);
        }
        for (index, request) in requests.iter().enumerate() {
            volume.end_request(request, index < done);
        }
        Written { durable: done, doubtful_end: batch.doubtful_end.get(), error: result.err() }
    }

    /// Returns once none of `blocks` is dirty. The lock keeps them from being rewritten meanwhile.
    pub async fn write_back(&self, blocks: &[u64]) -> Result<(), CacheError> {
        let volume = self.volume;
        let dirty = || blocks.iter().filter(|&&block| self.is_dirty(block));
        // A round does nothing if another FED drops out during it.
        for _ in 0..2 {
            let devices = volume.backing.up()?;
            let buffer_offset = |&block| {
                let range = block_range(block);
                Some(range.align_out(devices.home(range.start)?.block_bytes()).start)
            };
            volume.write_back.round(sorted(dirty().filter_map(buffer_offset)), Pace::Exact).await?;
        }
        volume.backing.up()?;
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
    requests: &'a [Request],
    doubtful_end: Cell<usize>,
}

impl Batch<'_> {
    fn note_attempt(&self, index: usize) {
        self.doubtful_end.update(|end| end.max(index + 1));
    }

    /// If every store simply makes a whole buffer dirty, does them at once. Says which were done.
    async fn cache(&self, volume: &Volume, devices: &Devices) -> Result<Vec<bool>, IoError> {
        let mut cached = vec![false; self.stores.len()];
        let mut shares = Vec::<(&Link, Vec<usize>)>::new();
        for (index, (store, request)) in self.stores.iter().zip(self.requests).enumerate() {
            let range = block_range(store.block);
            let is_plain = |link: &&Link| {
                link.block_bytes() == range.bytes()
                    && !request.decision.bypassed
                    && volume.admits(self.mode, range)
                    && volume.may_dirty(link, self.mode)
                    && !self.mode.flushes_eagerly()
            };
            let Some(link) = devices.home(range.start).filter(is_plain) else { return Ok(cached) };
            match shares.iter_mut().find(|(other, _)| std::ptr::eq(*other, link)) {
                Some((_, indexes)) => indexes.push(index),
                None => shares.push((link, vec![index])),
            }
        }
        volume.guard.mark.set(devices).await?;
        let on_links =
            shares.iter().map(|(link, indexes)| self.cache_on(volume, devices, link, indexes));
        for done in join_all(on_links).await {
            for &index in done? {
                cached[index] = true;
            }
        }
        Ok(cached)
    }

    /// Returns the first so many of `indexes` as there was room for.
    async fn cache_on<'a>(
        &self,
        volume: &Volume,
        devices: &Devices,
        link: &Link,
        indexes: &'a [usize],
    ) -> Result<&'a [usize], IoError> {
        let stores: Vec<_> = indexes.iter().map(|&index| self.stores[index]).collect();
        let range_of = |place: usize| block_range(stores[place].block);
        let touch = |place| link.touch(range_of(place), true, self.mode.rules).pop();
        let old: Vec<_> = (0..stores.len()).map(touch).collect();
        let new_dirty = old.iter().filter(|old| !old.is_some_and(|old| old.dirty)).count();
        let mut _room = None;
        if volume.write_back.has_journal() {
            let reserve =
                volume.write_back.reserve(devices, link, stores.len() as u64, new_dirty == 0);
            _room = Box::pin(reserve).await?;
            if _room.is_none() {
                return Ok(&[]);
            }
        } else {
            volume.write_back.throttle(link, new_dirty as u64).await?;
        }

        let (data, rules) = (gather(&stores, self.data), self.mode.rules);
        let (count, result) = link.store_each(&data, range_of, Freshness::Dirty, rules).await;
        volume.backing.wake.notify();
        for (&index, old) in indexes[..count].iter().zip(old) {
            self.note_attempt(index);
            self.requests[index].count.add(old.is_some().into(), old.is_none().into());
        }
        match result {
            Ok(()) | Err(StoreError::NoBuffer) => Ok(&indexes[..count]),
            Err(StoreError::Failed) => Err(IoError::Fed),
        }
    }
}
