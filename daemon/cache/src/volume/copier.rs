//! Copying cached blocks to the FEDs that are about to become their homes.
//!
//! Nothing is locked, and every copy is stored as clean. So a copy may be out of date, or ahead of
//! the BED, until the caller has copied again what changed and has drained the originals.

use std::cell::Cell;

use futures_util::future::join_all;
use vdm_io::{ByteRange, IoBuf, SharedBuf};

use super::parts::copy_overlap;
use crate::backing::Layout;
use crate::fed::{EVERYTHING, Fetched, HEAT_PINNED, Link};
use crate::format::Entry;
use crate::meter::Meter;
use crate::range_set::RangeSet;
use crate::replace::{Arrival, Placement, Rules};
use crate::units::Uid;

/// How much is read and then written in one step.
const BATCH_BYTES: u64 = 1 << 20;
/// From this heat on a block has been hit, and may push others out of a full FED.
const HEAT_HIT: u32 = 2;

struct Target<'a> {
    id: Uid,
    link: &'a Link,
    /// How many buffers the copies have taken, and may take.
    taken: Cell<u64>,
    room: u64,
    room_if_hit: u64,
}

/// A source's block, or the target's if that is larger.
#[derive(Clone, Copy)]
struct Unit {
    range: ByteRange,
    heat: u32,
}

pub(super) struct Copier<'a> {
    from: &'a Layout,
    to: &'a Layout,
    targets: Vec<Target<'a>>,
    rules: Rules,
    meter: &'a Meter,
    may_go_on: &'a dyn Fn() -> bool,
}

impl<'a> Copier<'a> {
    /// No link that is new takes more than `new_buffers_max`.
    pub fn new(
        (from, to): (&'a Layout, &'a Layout),
        new_buffers_max: u64,
        rules: Rules,
        meter: &'a Meter,
        may_go_on: &'a dyn Fn() -> bool,
    ) -> Self {
        let mut targets = Vec::new();
        for home in &to.homes {
            let Some(link) = &home.link else { continue };
            let (id, share) = (home.record.id, link.room_bytes() / link.block_bytes());
            let is_new = from.homes.iter().all(|old| old.record.id != id);
            let free = share.saturating_sub(link.holdings().buffers.into());
            let (room, room_if_hit) =
                if is_new { (free.min(new_buffers_max), 0) } else { (free, share / 2) };
            targets.push(Target { id, link, taken: Cell::new(0), room, room_if_hit });
        }
        Self { from, to, targets, rules, meter, may_go_on }
    }

    fn sources(&self) -> impl Iterator<Item = (Uid, &'a Link)> {
        self.from.homes.iter().filter_map(|home| Some((home.record.id, home.link.as_ref()?)))
    }

    /// Where an entry of the link `source` is going, if it is that link's own and is going anywhere.
    fn target_of(&self, source: Uid, entry: &Entry) -> Option<usize> {
        let home_in = |layout: &Layout| layout.home(entry.valid.start).map(|home| home.record.id);
        let next = home_in(self.to).filter(|&next| next != source)?;
        let target = self.targets.iter().position(|target| target.id == next);
        target.filter(|_| home_in(self.from) == Some(source))
    }

    /// Copies what the new homes lack, the hottest first if they have no room for all.
    pub async fn copy_all(&self) {
        let mut needed = vec![0; self.targets.len()];
        for (id, source) in self.sources() {
            let count = async |entries: &[Entry]| {
                for target in entries.iter().filter_map(|entry| self.target_of(id, entry)) {
                    needed[target] +=
                        source.block_bytes().div_ceil(self.targets[target].link.block_bytes());
                }
                true
            };
            source.visit(EVERYTHING, false, count).await;
        }
        let needs = || self.targets.iter().zip(&needed);
        let bytes = |(target, needed): (&Target, &u64)| {
            let buffers = *needed.min(&target.room.max(target.room_if_hit));
            buffers.saturating_sub(target.taken.get()) * target.link.block_bytes()
        };
        self.meter.start(needs().map(bytes).sum());
        let all_fit = needs().all(|(target, &needed)| needed <= target.room);
        for heat_min in (0..=if all_fit { 0 } else { HEAT_PINNED }).rev() {
            self.copy(EVERYTHING, heat_min).await;
        }
    }

    /// Drops the copies in ranges that clients have changed, and makes them anew.
    pub async fn copy_again(&self, changed: &RangeSet) {
        for range in changed.iter() {
            for target in &self.targets {
                let is_copy = |entry: &Entry| {
                    let block = target.link.block_of(entry);
                    self.from.home(block.start).is_none_or(|home| home.record.id != target.id)
                };
                let dropped = target.link.purge(range, is_copy).await;
                target.taken.update(|taken| taken.saturating_sub(dropped));
            }
        }
        let mut batches = vec![Vec::new(); self.targets.len()];
        for range in changed.iter() {
            self.collect(range, 0, &mut batches).await;
        }
        self.finish(batches).await;
    }

    async fn copy(&self, range: ByteRange, heat_min: u32) {
        let mut batches = vec![Vec::new(); self.targets.len()];
        self.collect(range, heat_min, &mut batches).await;
        self.finish(batches).await;
    }

    async fn finish(&self, batches: Vec<Vec<Unit>>) {
        for (target, batch) in self.targets.iter().zip(batches) {
            self.copy_batch(target, &batch).await;
        }
    }

    /// Adds the units in `range` that are hot enough to their targets' batches, and copies each batch
    /// that fills.
    async fn collect(&self, range: ByteRange, heat_min: u32, batches: &mut [Vec<Unit>]) {
        for (id, source) in self.sources() {
            let choose = async |entries: &[Entry]| {
                for entry in entries {
                    let Some(index) = self.target_of(id, entry) else { continue };
                    let (target, batch) = (&self.targets[index], &mut batches[index]);
                    let block_bytes = target.link.block_bytes();
                    let range = source.block_of(entry).align_out(block_bytes);
                    let (heat, buffers) = (source.heat(entry), range.bytes() / block_bytes);
                    let room = if heat >= HEAT_HIT {
                        target.room.max(target.room_if_hit)
                    } else {
                        target.room
                    };
                    if heat < heat_min
                        || target.taken.get() + buffers > room
                        || target.link.holds(range, false)
                        || batch.iter().any(|unit| unit.range.overlaps(range))
                    {
                        continue;
                    }
                    target.taken.update(|taken| taken + buffers);
                    batch.push(Unit { range, heat });
                    if batch.len() as u64 * range.bytes() >= BATCH_BYTES {
                        self.copy_batch(target, &std::mem::take(batch)).await;
                    }
                }
                (self.may_go_on)()
            };
            source.visit(range, false, choose).await;
        }
    }

    /// What the present homes have in the units, in rising order. What cannot be read is left out.
    async fn read(&self, units: &[Unit]) -> Vec<(ByteRange, SharedBuf)> {
        let read_from = async |(id, source): (Uid, &Link)| {
            let blocks = units.iter().flat_map(|unit| unit.range.split(source.block_bytes()));
            let entries = blocks.filter_map(|block| source.entry_at(block.start));
            let entries: Vec<_> =
                entries.filter(|entry| self.target_of(id, entry).is_some()).collect();
            let mut parts = Vec::new();
            for (entry, fetched) in
                entries.iter().zip(source.fetch(&entries).await.unwrap_or_default())
            {
                if let Fetched::Sound(slot) = fetched {
                    parts.push((
                        entry.valid,
                        slot.slice(entry.valid.within(source.block_of(entry))),
                    ));
                }
            }
            parts
        };
        let mut parts: Vec<_> =
            join_all(self.sources().map(read_from)).await.into_iter().flatten().collect();
        parts.sort_by_key(|(valid, _)| *valid);
        parts
    }

    async fn copy_batch(&self, target: &Target<'_>, units: &[Unit]) {
        if units.is_empty() || !(self.may_go_on)() {
            return;
        }
        let (parts, block_bytes) = (self.read(units).await, target.link.block_bytes());
        let total_bytes: u64 = units.iter().map(|unit| unit.range.bytes()).sum();
        let (mut data, mut valid) = (IoBuf::zeroed(total_bytes as usize), Vec::new());
        for block in units.iter().flat_map(|unit| unit.range.split(block_bytes)) {
            let first = parts.partition_point(|(part, _)| part.end <= block.start);
            let end = parts.partition_point(|(part, _)| part.start < block.end);
            // A buffer holds one run of sectors.
            let runs = parts[first..end].chunk_by(|(one, _), (next, _)| one.end == next.start);
            let span = |run: &[(ByteRange, SharedBuf)]| {
                run[0].0.span(run[run.len() - 1].0).intersect(block)
            };
            let Some(run) = runs.max_by_key(|run| span(run).bytes()) else { continue };
            let place = &mut data[valid.len() * block_bytes as usize..][..block_bytes as usize];
            for (part, bytes) in run {
                copy_overlap(*part, bytes, block, place);
            }
            valid.push(span(run));
        }
        let data = data.share().slice(0..valid.len() * block_bytes as usize);
        let arrival =
            Arrival { placement: Placement::Returning, optional: true, ..self.rules.into() };
        target.link.store_copies(&data, &valid, arrival).await;
        for unit in units {
            for _ in 1..unit.heat {
                target.link.touch(unit.range, false, self.rules);
            }
        }
        self.meter.advance(total_bytes);
    }
}
