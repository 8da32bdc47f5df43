//! Finding a volume's dirty blocks in address order, and draining them.

use std::collections::VecDeque;
use std::rc::Rc;

use vdm_io::ByteRange;

use super::WriteBack;
use super::round::Pace;
use super::runs::Units;
use crate::backing::Devices;
use crate::error::CacheError;
use crate::fed::{EVERYTHING, Link};
use crate::format::Entry;
use crate::meter::Meter;

const ROUND_BYTES_MAX: u64 = 128 << 20;

/// A pass over a volume's dirty blocks in address order. Keeping them all sorted would cost more
/// memory than the table, so it picks out the next thirty-second of the cache at a time.
#[derive(Default)]
pub(super) struct Sweep {
    from: u64,
    queue: VecDeque<u64>,
}

impl Sweep {
    /// Has what is left of the pass picked again.
    pub fn refresh(&mut self) {
        self.from = self.queue.front().copied().unwrap_or(self.from);
        self.queue.clear();
    }

    /// Takes back the last of what it gave, which a round did not come to.
    pub fn put_back(&mut self, offsets: &[u64]) {
        for &offset in offsets.iter().rev() {
            self.queue.push_front(offset);
        }
    }
}

impl WriteBack {
    /// The offsets of up to `limit` more dirty blocks that `chosen` picks, given whether each is
    /// known to be damaged. Empty at the end of the pass, and then it starts again.
    pub(super) async fn next_dirty(
        &self,
        sweep: &mut Sweep,
        limit: usize,
        chosen: impl Fn(&Entry, bool) -> bool,
    ) -> Vec<u64> {
        let _paused = self.pause().await;
        let Some(devices) = self.backing.devices() else { return Vec::new() };
        // The round that failed may have been too long for the BED to sync within its deadline.
        let round_bytes = ROUND_BYTES_MAX >> self.backing.outage.failures().min(7);
        let limit = limit.min((round_bytes / self.backing.lock_bytes()) as usize);
        if sweep.queue.is_empty() {
            let buffers: usize =
                devices.links().map(|link| link.fed.geometry.buffers as usize).sum();
            sweep.queue = lowest_dirty(&devices, sweep.from, (buffers / 32).max(2 * limit), chosen)
                .await
                .into();
            let block_end = |&last: &u64| {
                last + devices.home(last).map_or(self.backing.lock_bytes(), Link::block_bytes)
            };
            sweep.from = sweep.queue.back().map_or(0, block_end);
        }
        let mut taken = limit.min(sweep.queue.len());
        // A track that two rounds share would be compressed and written twice.
        if let Some(units) = Units::of(&devices).filter(|_| taken > 0) {
            let unit = units.around(sweep.queue[taken - 1]);
            taken += sweep.queue.range(taken..).take_while(|&&next| next < unit.end).count();
        }
        sweep.queue.drain(..taken).collect()
    }

    /// Writes back the chosen dirty blocks, which requests must have stopped making.
    pub async fn drain(&self, chosen: impl Fn(&Entry) -> bool) -> Result<(), CacheError> {
        let (_hurry, meter) = (self.hurry(), Rc::new(Meter::default()));
        meter.start(self.backing.up()?.unwritten_bytes());
        let outer = self.meter.replace(Some(meter));
        let result = self.drain_in_passes(chosen).await;
        self.meter.replace(outer);
        result
    }

    async fn drain_in_passes(&self, chosen: impl Fn(&Entry) -> bool) -> Result<(), CacheError> {
        let limit = 32 * self.context.tuning.round_buffers;
        let (mut sweep, mut first_pass, mut found) = (Sweep::default(), true, false);
        loop {
            if self.backing.health.is_stopping() {
                return Err(CacheError::Stopping);
            }
            if self.pass_on_some().await? {
                continue;
            }
            // A damaged buffer gets one more chance: the fault may have been in the reading.
            let offsets = self
                .next_dirty(&mut sweep, limit, |entry, damaged| {
                    (first_pass || !damaged) && chosen(entry)
                })
                .await;
            if !offsets.is_empty() {
                found = true;
                if let Some(first_left) = self.round(offsets.clone(), Pace::Drain).await?.first_left
                {
                    sweep.put_back(
                        &offsets[offsets.partition_point(|&offset| offset < first_left)..],
                    );
                }
            } else if std::mem::take(&mut found) {
                first_pass = false;
            } else {
                break;
            }
        }
        let devices = self.backing.up()?;
        let stuck = lowest_dirty(&devices, 0, 1, |entry, _| chosen(entry)).await;
        match stuck.first().and_then(|&offset| devices.home(offset)?.entry_at(offset)) {
            Some(entry) => Err(CacheError::DirtyDamaged { range: entry.valid }),
            None => Ok(()),
        }
    }
}

/// The lowest `limit` offsets, from `from` on, of the dirty blocks that `chosen` picks.
async fn lowest_dirty(
    devices: &Devices,
    from: u64,
    limit: usize,
    chosen: impl Fn(&Entry, bool) -> bool,
) -> Vec<u64> {
    let (mut lowest, mut bound) = (Vec::new(), u64::MAX);
    for link in devices.links() {
        let collect = async |entries: &[Entry]| {
            for entry in entries {
                let offset = link.block_of(entry).start;
                if (from..bound).contains(&offset) && chosen(entry, link.is_damaged(entry)) {
                    lowest.push(offset);
                }
                if lowest.len() >= 2 * limit {
                    bound = *lowest.select_nth_unstable(limit).1;
                    lowest.truncate(limit);
                }
            }
            true
        };
        link.visit(ByteRange { start: from, ..EVERYTHING }, true, collect).await;
    }
    lowest.sort_unstable();
    lowest.dedup();
    lowest.truncate(limit);
    lowest
}
