//! What the catalog remembers of each copy, so that one that was changed or put back is noticed.
//!
//! A stamp or probe is durably given up before a write that would make it wrong.

use std::cell::{Cell, RefCell};

use vdm_io::sync::{Access, Semaphore};
use vdm_io::{ByteRange, Device, DeviceError};

use super::Dual;
use crate::catalog::{DualRecord, StampRecord, WriteNote};
use crate::copy_state::CopyState;
use crate::format::Probe;
use crate::guard::{WRITTEN_BEHIND, take_probe};

const PROBES_MAX: usize = 8;
const TAIL_BYTES: usize = 4096;

pub struct Evidence {
    stamps: Cell<[Option<StampRecord>; 2]>,
    probes: RefCell<Vec<Probe>>,
    /// The latest writes that are not yet probed, each with its number.
    written: RefCell<Vec<(u64, ByteRange)>>,
    writes: Cell<u64>,
    /// The number of the last write that needed something given up, and of the last one that a
    /// completed save knew of.
    needed: Cell<u64>,
    saved: Cell<u64>,
    checking: Semaphore,
    /// The end of the latest write that has been done.
    pub(super) last_write: Cell<Option<Probe>>,
}

pub(super) async fn stamp_of(device: &dyn Device) -> Result<Option<StampRecord>, DeviceError> {
    let (stamp, size_bytes) = (device.fingerprint().await?.change_stamp, device.info().size_bytes);
    Ok(stamp.map(|change_stamp| StampRecord { change_stamp, size_bytes }))
}

pub(super) fn shows_change(then: Option<StampRecord>, now: Option<StampRecord>) -> bool {
    then.zip(now).is_some_and(|(then, now)| then.size_bytes == now.size_bytes && then != now)
}

fn keep_latest<T>(items: &mut Vec<T>, count: usize) {
    items.drain(..items.len().saturating_sub(count));
}

impl Evidence {
    pub fn new(record: &DualRecord) -> Self {
        Self {
            stamps: Cell::new(record.stamps),
            probes: RefCell::new(record.probes.clone()),
            written: RefCell::default(),
            writes: Cell::new(0),
            needed: Cell::new(0),
            saved: Cell::new(0),
            checking: Semaphore::new(1),
            last_write: Cell::new(None),
        }
    }

    /// Gives up what a write to `range` makes wrong. Returns whether a save must come before it.
    pub fn before_write(&self, range: ByteRange) -> bool {
        self.writes.update(|writes| writes + 1);
        let (written, probes) = (&mut *self.written.borrow_mut(), &mut *self.probes.borrow_mut());
        written.retain(|(_, other)| !other.overlaps(range));
        written.push((self.writes.get(), range));
        keep_latest(written, PROBES_MAX / 2);
        let count = probes.len();
        probes.retain(|probe| !probe.range().overlaps(range));
        if self.stamps.take() != [None; 2] || probes.len() < count {
            self.needed.set(self.writes.get());
        }
        self.saved.get() < self.needed.get()
    }

    /// Write-back may begin a write with blocks that have not changed, so its end is what tells.
    pub fn after_write(&self, range: ByteRange, data: Option<&[u8]>) {
        let bytes = range.bytes().min(TAIL_BYTES as u64) as usize;
        let data = data.unwrap_or(&[0; TAIL_BYTES]);
        let tail = ByteRange { start: range.end - bytes as u64, ..range };
        self.last_write.set(Some(Probe::new(tail, &data[data.len() - bytes..])));
    }

    /// Returns what to pass to [`Evidence::note_saved`].
    pub fn describe(&self, record: &mut DualRecord) -> u64 {
        let stamps = self.stamps.get();
        record.stamps = [0, 1].map(|index| stamps[index].filter(|_| record.copies[index].whole));
        record.probes.clone_from(&self.probes.borrow());
        self.writes.get()
    }

    pub fn note_saved(&self, described: u64) {
        self.saved.set(self.saved.get().max(described));
    }
}

impl Dual {
    pub(super) fn whole_copies(&self) -> impl Iterator<Item = (usize, &dyn Device)> {
        let whole = (0..2).filter(|&index| self.copies[index].state.get() == CopyState::Whole);
        whole.filter_map(|index| Some((index, self.copies[index].device.as_deref()?)))
    }

    /// A save is too slow to follow each sync, so the host is told of the write before it.
    pub(super) fn note_synced(&self, last_write: Option<Probe>) {
        if let Some(probe) = last_write {
            self.context.host.note_write(WriteNote { volume: self.volume, probe });
        }
    }

    /// Goes on without a copy that the kernel says another process has written, unless it is the last.
    pub(super) fn leave_written_copies(&self) -> Result<(), DeviceError> {
        for (index, device) in self.whole_copies() {
            if device.take_foreign_write() {
                self.lose(index, DeviceError::Io(format!("it {WRITTEN_BEHIND}")))?;
                self.context.watchdog.trouble.notify();
            }
        }
        Ok(())
    }

    /// Goes on without a copy that somebody else has written since its stamp was taken.
    pub(super) async fn check_stamps(&self) -> Result<(), DeviceError> {
        if self.evidence.stamps.get() == [None; 2] {
            return Ok(());
        }
        let _alone = self.evidence.checking.acquire(1).await;
        for (index, device) in self.whole_copies() {
            let Some(then) = self.evidence.stamps.get()[index] else { continue };
            let now = stamp_of(device).await;
            // Otherwise another request has begun to write meanwhile.
            let is_unwritten = self.evidence.stamps.get()[index].is_some();
            match now {
                Ok(now) if is_unwritten && shows_change(Some(then), now) && !device.has_grown() => {
                    self.lose(index, DeviceError::Io(format!("it {WRITTEN_BEHIND}")))?;
                }
                Ok(_) => (),
                Err(error) => self.lose(index, error)?,
            }
        }
        Ok(())
    }

    /// The writes that have ended, and that a sync from now on will let us probe.
    pub(super) fn ended_writes(&self) -> Vec<(u64, ByteRange)> {
        let mut written = self.evidence.written.borrow().clone();
        written.retain(|&(_, range)| self.writes.is_free(range, Access::Exclusive));
        written
    }

    pub(super) async fn take_probes(&self, synced: Vec<(u64, ByteRange)>) {
        for write in synced {
            let source = self.source_index();
            let probe = take_probe(self.source_device(), write.1).await;
            // A sync that is failing may have made the source forget; see `ask_source`.
            drop(self.syncing.acquire(1).await);
            let written = &mut *self.evidence.written.borrow_mut();
            if written.contains(&write) && source == self.source_index() {
                written.retain(|other| *other != write);
                self.evidence.probes.borrow_mut().extend(probe);
            }
        }
        let probes = &mut *self.evidence.probes.borrow_mut();
        if probes.len() > PROBES_MAX {
            keep_latest(probes, PROBES_MAX);
            // The catalog still has the older ones, and no write would know to wait for that.
            self.evidence.writes.update(|writes| writes + 1);
            self.evidence.needed.set(self.evidence.writes.get());
        }
    }

    /// Takes the stamps that are lacking, if nothing is being written. Returns whether it took any.
    pub(super) async fn take_stamps(&self) -> bool {
        let (writes, mut stamps) = (self.evidence.writes.get(), self.evidence.stamps.get());
        let whole = ByteRange { start: 0, end: self.info.size_bytes };
        let is_at_rest = || {
            self.marked.borrow().is_empty()
                && self.writes.is_free(whole, Access::Exclusive)
                && self.evidence.writes.get() == writes
        };
        for (index, device) in self.whole_copies() {
            if is_at_rest() && stamps[index].is_none() {
                stamps[index] = stamp_of(device).await.ok().flatten();
            }
        }
        is_at_rest() && self.evidence.stamps.replace(stamps) != stamps
    }
}
