//! Freezing all that is dirty at one moment, copying it to the journal, and committing it.

use std::cell::{Cell, RefCell};
use std::pin::pin;
use std::time::Duration;

use futures_util::future::select;
use futures_util::{StreamExt, stream};
use vdm_io::{ByteRange, IoBuf, SECTOR_BYTES};

use super::format::{DATA_START, ITEM_DATA_BYTES_MAX, encode_table};
use super::witness::{BedWitness, PROBES_MAX};
use super::{Content, Failure, Item, Journal, State};
use crate::backing::{Devices, IoError};
use crate::error::CacheError;
use crate::fed::FrozenLink;
use crate::format::{DiscardKind, Entry, PAGE_BYTES, data_checksum};

const BATCHES_IN_FLIGHT: usize = 8;
/// Neighbouring blocks are joined up to this length, and go to the BED as one write.
const RUN_BYTES_MAX: u64 = 256 << 10;

/// All that the BED lacked at one moment.
pub struct Frozen {
    pub links: Vec<FrozenLink>,
    /// Since 1970.
    moment_milliseconds: u64,
}

/// Blocks of one link that are written to the journal together.
struct Batch<'a> {
    link: &'a FrozenLink,
    /// Places among the link's frozen entries, in rising order.
    places: Vec<u32>,
    stored: ByteRange,
}

impl Frozen {
    /// It does not wait, so no request comes between two FEDs.
    pub fn take(devices: &Devices, moment_milliseconds: u64) -> Self {
        Self { links: devices.links().map(|link| link.freeze()).collect(), moment_milliseconds }
    }

    /// Slots that writers wait for go first, and otherwise the lowest blocks.
    fn next_batch(&self, buffers_max: usize, position: u64) -> Option<Batch<'_>> {
        let waiting = self.links.iter().filter_map(|link| Some((link, link.next_offset()?)));
        let (link, _) = waiting.min_by_key(|&(link, offset)| (!link.is_in_the_way(), offset))?;
        let fitting = (ITEM_DATA_BYTES_MAX / link.link.block_bytes()) as usize;
        let places = link.take_next(buffers_max.min(fitting));
        let bytes: u64 = places.iter().map(|&it| link.entries[it as usize].valid.bytes()).sum();
        let stored = ByteRange { start: position, end: position + bytes }.align_out(PAGE_BYTES);
        Some(Batch { link, places, stored })
    }

    /// Places for the witness. The next checkpoint is sure to write a block that has been rewritten.
    fn probes(&self) -> Vec<u64> {
        let spread = |count: usize, is_chosen: &dyn Fn(&FrozenLink, &Entry) -> bool| {
            let mut offsets = Vec::new();
            for link in &self.links {
                let some = link.entries.iter().step_by(link.entries.len() / 4096 + 1);
                offsets.extend(some.filter(|it| is_chosen(link, it)).map(|it| it.valid.start));
            }
            let step = offsets.len().div_ceil(count).max(1);
            offsets.into_iter().step_by(step)
        };
        let is_rewritten = |link: &FrozenLink, entry: &Entry| {
            link.link.entry_at(entry.valid.start).is_none_or(|now| now.checksum != entry.checksum)
        };
        let mut probes: Vec<_> = spread(PROBES_MAX / 2, &is_rewritten).collect();
        probes.extend(spread(PROBES_MAX - probes.len(), &|_, _| true));
        probes
    }
}

impl Journal {
    /// Makes the frozen set the journal's checkpoint, and returns its items. It is given up if the
    /// journal does nothing for as long as `patience` while a FED lacks the slots that it holds.
    /// `go_on` is told the bytes of each batch before that is copied, and may end it too.
    pub async fn commit(
        &self,
        frozen: &Frozen,
        devices: &Devices,
        patience: Duration,
        go_on: impl Fn(u64) -> bool,
    ) -> Result<Vec<Item>, Failure> {
        assert!(self.state().is_some_and(|state| state != State::Committed));
        let (items, end) = self.copy(frozen, patience, go_on).await?;
        let (table, bytes) = encode_table(&items, end);
        self.check_fits(table.range())?;
        for part in table.range().split(ITEM_DATA_BYTES_MAX) {
            self.write(part.start, bytes.slice(part.within(table.range()))).await?;
        }
        // A crash could otherwise bring back clean buffers that a replay leaves behind the BED.
        devices.commit().await.or(Err(IoError::Fed))?;
        let witness = self.foresee(frozen, &items, devices).await?;
        // The header must not vouch for data that a power cut would take.
        self.sync().await?;
        self.store(|header| {
            (header.state, header.table, header.witness) = (State::Committed, table, witness);
            header.moment_milliseconds = frozen.moment_milliseconds;
            header.checkpoints += 1;
        })
        .await?;
        Ok(items)
    }

    fn check_fits(&self, stored: ByteRange) -> Result<(), CacheError> {
        if stored.end <= self.header().size_bytes {
            return Ok(());
        }
        Err(CacheError::Refused(format!("{} is too small for the dirty data", self.name)))
    }

    /// Returns the items, and where their data ends.
    async fn copy(
        &self,
        frozen: &Frozen,
        patience: Duration,
        go_on: impl Fn(u64) -> bool,
    ) -> Result<(Vec<Item>, u64), Failure> {
        let discards = frozen.links.iter().flat_map(|link| &link.discards);
        let mut items: Vec<_> = discards
            .map(|discard| Item { range: discard.range, content: Content::Discard(discard.kind) })
            .collect();
        items.sort_unstable_by_key(|item| item.range);
        let (mut end, copied, failure) = (DATA_START, Cell::new(0), RefCell::new(None));
        let buffers_max = (self.context.tuning.round_buffers / 4).max(3);
        let batches = std::iter::from_fn(|| {
            if failure.borrow().is_some() {
                return None;
            }
            let batch = frozen.next_batch(buffers_max, end)?;
            if !go_on(batch.stored.bytes()) {
                failure.replace(Some(Failure::Interrupted));
                return None;
            }
            end = batch.stored.end;
            Some(batch)
        });
        // None is abandoned, since a write that is dropped can still land.
        let copy = async {
            let copies = stream::iter(batches).map(|batch| self.copy_batch(batch));
            let mut copies = copies.buffer_unordered(BATCHES_IN_FLIGHT);
            while let Some(result) = copies.next().await {
                copied.update(|count| count + 1);
                match result {
                    Ok(more) => items.extend(more),
                    Err(error) => _ = failure.borrow_mut().get_or_insert(error),
                }
            }
        };
        let give_way = async {
            loop {
                let seen = copied.get();
                self.context.runtime.sleep(patience).await;
                if copied.get() == seen && frozen.links.iter().any(FrozenLink::is_in_the_way) {
                    failure.borrow_mut().get_or_insert(Failure::Interrupted);
                    for link in &frozen.links {
                        link.release_all();
                    }
                }
            }
        };
        select(pin!(copy), pin!(give_way)).await;
        items.sort_by_key(Item::stored);
        failure.into_inner().map_or(Ok((items, end)), Err)
    }

    async fn copy_batch(&self, batch: Batch<'_>) -> Result<Vec<Item>, Failure> {
        let Batch { link, places, stored } = batch;
        self.check_fits(stored)?;
        let blocks = link.read_and_release(&places).await.or(Err(IoError::Fed))?;
        let mut data = IoBuf::recycled(stored.bytes() as usize);
        let (mut runs, mut filled) = (Vec::<(ByteRange, usize)>::new(), 0);
        for (place, block) in places.into_iter().zip(blocks) {
            let valid = link.entries[place as usize].valid;
            let block = block.ok_or(CacheError::DirtyDamaged { range: valid })?;
            data[filled..][..block.len()].copy_from_slice(&block);
            match runs.last_mut() {
                Some((run, _)) if run.end == valid.start && run.bytes() < RUN_BYTES_MAX => {
                    run.end = valid.end;
                }
                _ => runs.push((valid, filled)),
            }
            filled += block.len();
        }
        data[filled..].fill(0);
        let item = |(range, start): (ByteRange, usize)| {
            let checksum = data_checksum(&data[start..][..range.bytes() as usize]);
            Item {
                range,
                content: Content::Data { position: stored.start + start as u64, checksum },
            }
        };
        let items = runs.into_iter().map(item).collect();
        self.write(stored.start, data.share()).await?;
        Ok(items)
    }

    /// A witness that holds for the BED now, and at any point of a replay of `items`.
    async fn foresee(
        &self,
        frozen: &Frozen,
        items: &[Item],
        devices: &Devices,
    ) -> Result<BedWitness, Failure> {
        let bed = &*devices.bed.device;
        let mut witness = BedWitness::take(bed, &frozen.probes()).await.map_err(Failure::of_bed)?;
        witness.change_stamp = None;
        // Memory can be left with any part of a sector written.
        let is_mapped = bed.read_now(Default::default(), &mut [0; SECTOR_BYTES as usize]);
        for item in items {
            let sectors = &mut witness.sectors;
            let first = sectors.partition_point(|sector| sector.offset < item.range.start);
            let touched = first..sectors.partition_point(|sector| sector.offset < item.range.end);
            if touched.is_empty() {
                continue;
            }
            // Under data, a range leaves a third value for a while.
            let is_rewritten = sectors[touched.clone()].iter().any(|it| it.sums[0] != it.sums[1]);
            if is_mapped || is_rewritten || item.content == Content::Discard(DiscardKind::Trim) {
                sectors.drain(touched);
                continue;
            }
            let data = self.read_items(std::slice::from_ref(item)).await?.pop().flatten();
            for sector in &mut sectors[touched] {
                sector.sums[1] = data_checksum(match &data {
                    Some(data) => &data[sector.range().within(item.range)],
                    None => &[0; SECTOR_BYTES as usize],
                });
            }
        }
        Ok(witness)
    }
}
