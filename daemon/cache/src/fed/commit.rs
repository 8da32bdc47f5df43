//! Making the table in RAM durable, all at once, with one sync.
//!
//! A commit writes each changed page to its side that is not current, and its record over the
//! older of the two. The state before it stays whole on the device until it has completed, so
//! recovery can always fall back to that.

use std::rc::Rc;

use vdm_io::{ByteOffset, DeviceError, IoBuf, SharedBuf};
use zerocopy::FromBytes;

use super::Fed;
use super::table::Table;
use crate::bitset::BitSet;
use crate::format::{CommitRecord, Geometry, PAGE_BYTES, Page, Place, Superblock};
use crate::units::Epoch;

/// The most pages in one write.
const RUN_PAGES_MAX: usize = 64;
/// Pages are written together if this many in a group have changed.
const GROUP_CHANGES_MIN: usize = 4;
const GROUP_PAGES: u32 = 16;

/// What is on the device.
pub struct CommitState {
    pub durable: CommitRecord,
    /// Which of the two record places holds `durable`.
    pub record_side: bool,
    /// The highest that any page or record on the device may have.
    pub last_epoch: Epoch,
    /// Pages whose next version goes to their second side.
    pub next_side: BitSet,
    /// The CRC of each page's body as of the last snapshot.
    pub crcs: Vec<u64>,
    pub table_digest: u64,
}

/// A snapshot on its way to the device.
struct Commit {
    record: CommitRecord,
    pages: Vec<u32>,
    writes: Vec<(ByteOffset, SharedBuf)>,
}

impl CommitState {
    pub fn new(superblock: &Superblock, durable: CommitRecord) -> Self {
        let pages = superblock.geometry.all_pages();
        Self {
            durable,
            record_side: false,
            last_epoch: durable.epoch,
            next_side: BitSet::new(pages),
            crcs: vec![0; pages as usize],
            table_digest: 0,
        }
    }

    pub fn set_crc(&mut self, geometry: &Geometry, page: u32, crc: u64) {
        let old = std::mem::replace(&mut self.crcs[page as usize], crc);
        if let Some(index) = page.checked_sub(geometry.first_table_page()) {
            let change = Page::digest(index, crc).wrapping_sub(Page::digest(index, old));
            self.table_digest = self.table_digest.wrapping_add(change);
        }
    }

    /// The digest of the directory whose pages start at `first`.
    pub fn directory_digest(&self, geometry: &Geometry, first: u32) -> u64 {
        let crcs = &self.crcs[first as usize..][..geometry.tenants as usize];
        (0..).zip(crcs).fold(0, |sum, (index, &crc)| sum.wrapping_add(Page::digest(index, crc)))
    }

    /// Where many neighbouring pages have changed, adds those between them that go to the same side.
    /// They then keep changing sides together, and a few long writes do for many short ones.
    fn thicken(&self, changed: &mut BitSet) {
        let mut from = 0;
        while let Some(first) = changed.next_from(from) {
            let start = first - first % GROUP_PAGES;
            from = start + GROUP_PAGES;
            let group: Vec<u32> = (start..from.min(self.durable.pages_used)).collect();
            if group.iter().filter(|&&page| changed.contains(page)).count() < GROUP_CHANGES_MIN {
                continue;
            }
            for run in group.chunk_by(|&one, &next| {
                self.next_side.contains(one) == self.next_side.contains(next)
            }) {
                if run.iter().any(|&page| changed.contains(page)) {
                    for &page in run {
                        changed.insert(page);
                    }
                }
            }
        }
    }

    fn snapshot(
        &mut self,
        geometry: &Geometry,
        table: &mut Table,
        mirrored: Option<bool>,
    ) -> Commit {
        let mirrored = mirrored.unwrap_or(self.durable.mirrored);
        self.last_epoch.0 += 1;
        let mut record = CommitRecord { epoch: self.last_epoch, mirrored, ..self.durable };
        let mut pages = Vec::with_capacity(table.changed.len() as usize);
        table.changed.drain(|page| pages.push(page));
        table.slots.begin_commit();

        let place = |page: u32| geometry.page_offset(page, self.next_side.contains(page));
        let adjacent = pages.chunk_by(|&first, &second| place(first) + PAGE_BYTES == place(second));
        let runs: Vec<_> = adjacent
            .flat_map(|run| run.chunks(RUN_PAGES_MAX))
            .map(|run| (place(run[0]), run))
            .collect();
        let mut writes = Vec::with_capacity(runs.len() + 1);
        for (offset, run) in runs {
            let mut buf = IoBuf::recycled(run.len() * PAGE_BYTES as usize);
            let images = <[Page]>::mut_from_bytes(&mut buf).expect("whole pages");
            for (&page, image) in run.iter().zip(images) {
                table.page_body(page, &mut image.body);
                self.set_crc(geometry, page, image.seal(record.id, page, record.epoch));
            }
            writes.push((offset, buf.share()));
        }

        if pages.first().is_some_and(|&first| first < geometry.first_table_page()) {
            record.digests.directory = self.directory_digest(geometry, 0);
        }
        record.digests.table = self.table_digest;
        record.digests.dirty = table.dirty_digest();
        record.pages_used = record.pages_used.max(
            pages
                .iter()
                .rfind(|&&page| page < geometry.first_discard_page())
                .map_or(0, |last| last + 1),
        );
        let record_place = Place::RECORDS[usize::from(!self.record_side)];
        writes.push((record_place.range().offset(), record.encode()));
        Commit { record, pages, writes }
    }

    fn advance(&mut self, commit: &Commit) {
        self.durable = commit.record;
        self.record_side = !self.record_side;
        for &page in &commit.pages {
            if !self.next_side.remove(page) {
                self.next_side.insert(page);
            }
        }
    }
}

impl Fed {
    /// Makes every change so far durable. Callers that arrive together share one commit.
    pub async fn commit(self: &Rc<Self>) -> Result<(), DeviceError> {
        let needed = self.table.borrow().version;
        if self.committed.get() >= needed {
            return self.check();
        }
        let _committing = self.committing.acquire(1).await;
        self.check()?;
        if self.committed.get() >= needed {
            return Ok(());
        }
        self.commit_now().await
    }

    /// The caller holds `committing`.
    pub(super) async fn commit_now(self: &Rc<Self>) -> Result<(), DeviceError> {
        let version = self.table.borrow().version;
        if self.volatile {
            let table = &mut *self.table.borrow_mut();
            table.changed.drain(|_| ());
            table.slots.begin_commit();
        } else {
            let mirrored =
                self.context.registry.get().fed(self.id()).map(|fed| fed.halves.len() > 1);
            if !self.mapped && self.table.borrow().changed.len() as usize >= GROUP_CHANGES_MIN {
                self.on_device.borrow().thicken(&mut self.table.borrow_mut().changed);
            }
            let commit = self.on_device.borrow_mut().snapshot(
                &self.geometry,
                &mut self.table.borrow_mut(),
                mirrored,
            );
            self.progress.notify();
            if let Err(error) = self.write_commit(&commit).await {
                // If the device comes back, these go to the same sides again under a new epoch.
                for &changed in &commit.pages {
                    self.table.borrow_mut().touch_page(changed);
                }
                self.fail(error.clone());
                return Err(error);
            }
            self.on_device.borrow_mut().advance(&commit);
            self.confirm();
        }
        self.table.borrow_mut().slots.finish_commit();
        self.committed.set(version);
        self.progress.notify();
        Ok(())
    }

    async fn write_commit(&self, commit: &Commit) -> Result<(), DeviceError> {
        // Entries vouch for their data and the record for the pages, so nothing needs ordering.
        self.on_halves(async |half| half.write_all(&commit.writes).await).await?;
        self.on_halves(async |half| half.device.sync().await).await?;
        self.counters.borrow_mut().syncs += 1;
        self.record_lost_halves().await
    }

    /// Notes on the device, with no sync, that the last commit completed. Recovery then takes a
    /// mismatch for damage to report, not for an interrupted commit to roll back.
    fn confirm(self: &Rc<Self>) {
        for half in self.halves().iter().filter(|half| half.is_whole()) {
            let Some(confirming) = half.confirming.try_acquire(1) else { continue };
            let (fed, half) = (self.clone(), half.clone());
            self.context.runtime.spawn(async move {
                let (_confirming, mut written) = (confirming, None);
                loop {
                    let record = fed.on_device.borrow().durable;
                    if written.replace(record.epoch) == Some(record.epoch) {
                        break;
                    }
                    let offset = Place::Confirmation.range().offset();
                    if let Err(error) = half.write(offset, &record.encode()).await {
                        break fed.lose_half(&half, error);
                    }
                }
            });
        }
    }

    /// Whether changes will soon have to wait unless a commit starts.
    pub(super) fn commit_is_urgent(&self) -> bool {
        let table = self.table.borrow();
        let short_of_slots = table.slots.free_count() < self.geometry.spare_slots().div_ceil(2);
        let retired = table.slots.retired_count();
        table.changed.len() >= self.context.tuning.commit_pages
            || (short_of_slots && retired > 0)
            || retired >= self.geometry.spare_slots() as usize
    }

    /// Whether the table may change. This bounds a snapshot, and the list of retired slots.
    pub(super) fn has_room(&self) -> bool {
        let table = self.table.borrow();
        table.changed.len() < 4 * self.context.tuning.commit_pages
            && table.slots.retired_count() < 4 * self.geometry.spare_slots() as usize
    }

    /// Waits until the table may change. A failed FED commits nothing, so it always may.
    pub(super) async fn room(&self) {
        if !self.has_room() {
            self.wake.notify();
            self.progress.until(|| self.has_room() || self.check().is_err()).await;
        }
    }

    /// Commits what nobody asked to have committed, so that slots come free and a crash leaves
    /// the cache warm.
    pub(super) async fn commit_in_background(self: Rc<Self>) {
        let is_due = || self.has_uncommitted() && self.check().is_ok();
        loop {
            self.wake.until(|| is_due() || self.closed.get()).await;
            let hurry = self.wake.until(|| self.commit_is_urgent() || self.closed.get());
            self.context.runtime.timeout(self.context.tuning.lull, hurry).await;
            if self.closed.get() {
                return;
            }
            // A failure is kept in the FED, and its volumes act on it.
            let _ = self.commit().await;
        }
    }
}
