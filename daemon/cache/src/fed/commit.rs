//! Making the table in RAM durable, all at once, with one sync.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join_all;
use vdm_io::DeviceError;
use vdm_io::sync::Semaphore;

use super::ring::Ring;
use super::snapshot::{Circumstances, Commit, CommitState};
use super::trim::trim_later;
use super::{Fed, Half};
use crate::catalog::FedRecord;
use crate::format::Geometry;

/// A commit is confirmed if no other begins for this long, or else after so many such waits.
const CONFIRM_DELAY: Duration = Duration::from_millis(5);
const CONFIRM_WAITS_MAX: u32 = 20;
/// Far more commits than a half makes without the catalog having heard of them.
const EPOCH_LEAP: u64 = 1 << 20;

/// How far a FED has committed.
pub struct Commits {
    pub state: RefCell<CommitState>,
    /// The table's version as of the last completed commit.
    pub version: Cell<u64>,
    /// Held by a commit, and by whatever must not overlap one.
    pub lock: Semaphore,
    /// The last commit is not in the confirmation.
    unconfirmed: Cell<bool>,
    /// The most rows that may change between two commits.
    changes_max: u32,
}

impl Commits {
    pub fn new(state: CommitState, geometry: &Geometry, volatile: bool) -> Self {
        let is_logged = !volatile && !geometry.ring().is_empty();
        Self {
            state: RefCell::new(state),
            version: Cell::new(0),
            lock: Semaphore::new(1),
            unconfirmed: Cell::new(false),
            changes_max: if is_logged { Ring::changes_max(geometry) } else { u32::MAX },
        }
    }
}

impl Fed {
    /// Makes every change so far durable. Callers that arrive together share one commit.
    pub async fn commit(self: &Rc<Self>) -> Result<(), DeviceError> {
        let needed = self.table.borrow().version;
        let is_done = || self.commits.version.get() >= needed && !self.halves.parted.get();
        if is_done() {
            return self.check();
        }
        let _committing = self.commits.lock.acquire(1).await;
        self.check()?;
        if is_done() {
            return Ok(());
        }
        self.commit_now().await
    }

    /// The caller holds the commit lock.
    pub(super) async fn commit_now(self: &Rc<Self>) -> Result<(), DeviceError> {
        let version = self.table.borrow().version;
        self.commit_once(true).await?;
        if self.halves.parted.get() {
            self.leave_other_half_behind().await.inspect_err(|error| self.fail(error.clone()))?;
        }
        self.commits.version.set(version);
        trim_later(self);
        Ok(())
    }

    /// The caller holds the commit lock. Only with `record_halves` may anything be answered by it.
    pub(super) async fn commit_once(
        self: &Rc<Self>,
        record_halves: bool,
    ) -> Result<(), DeviceError> {
        if self.volatile {
            let table = &mut *self.table.borrow_mut();
            table.changes.clear();
            table.slots.begin_commit();
        } else {
            let circumstances = self.circumstances();
            let commit = self
                .commits
                .state
                .borrow_mut()
                .snapshot(&mut self.table.borrow_mut(), &circumstances);
            self.progress.notify();
            let mut result = self.write_commit(&commit).await;
            if result.is_ok() && record_halves {
                result = self.record_lost_halves().await;
            }
            if let Err(error) = result {
                self.commits.state.borrow_mut().abandon(&commit, &mut self.table.borrow_mut());
                self.fail(error.clone());
                return Err(error);
            }
            self.commits.state.borrow_mut().complete(&commit);
            self.confirm_soon();
        }
        self.table.borrow_mut().slots.finish_commit();
        self.progress.notify();
        Ok(())
    }

    fn circumstances(&self) -> Circumstances {
        let mirrored = self.context.registry.get().fed(self.id()).map(|fed| fed.halves.len() > 1);
        Circumstances {
            mirrored: mirrored.unwrap_or(self.commits.state.borrow().durable.mirrored),
            sector_bytes: self.halves().iter().map(|half| half.sector_bytes()).fold(0, u64::max),
            lagging_pages_max: 8 * self.context.tuning.commit_pages as usize,
        }
    }

    async fn write_commit(&self, commit: &Commit) -> Result<(), DeviceError> {
        if commit.needs_data_synced {
            self.sync().await?;
        }
        // Entries vouch for their data and the record for the pages, so nothing needs ordering. A
        // half that is being filled gets no metadata until it has all the data.
        self.count_written(commit.writes.iter().map(|(_, data)| data.len()).sum());
        self.on_halves(
            async |half| {
                if half.is_whole() { half.write_all(&commit.writes).await } else { Ok(()) }
            },
        )
        .await?;
        self.sync().await
    }

    async fn sync(&self) -> Result<(), DeviceError> {
        self.on_halves(async |half| half.device.sync().await).await?;
        self.counters.borrow_mut().syncs += 1;
        Ok(())
    }

    /// Puts the only whole half so far ahead that no copy of the other can pass for it, under any
    /// name or catalog. The other is no longer whole in the catalog, so it will not go on alone too.
    async fn leave_other_half_behind(self: &Rc<Self>) -> Result<(), DeviceError> {
        if self.halves.whole().len() == 1 {
            self.record_lost_halves().await?;
            self.commits.state.borrow_mut().last_epoch.0 += EPOCH_LEAP;
            self.commit_once(true).await?;
            let epoch = self.commits.state.borrow().durable.epoch;
            let raise = |record: &mut FedRecord| record.commit_min = epoch.0;
            self.context.registry.update(|catalog| catalog.edit_fed(self.id, raise)).await?;
        }
        self.halves.parted.set(false);
        Ok(())
    }

    /// The next commit would confirm the last, so a busy FED seldom writes the confirmation.
    fn confirm_soon(self: &Rc<Self>) {
        if self.commits.unconfirmed.replace(true) {
            return;
        }
        let fed = self.clone();
        self.context.runtime.spawn(async move {
            for _ in 0..CONFIRM_WAITS_MAX {
                let begun = fed.commits.state.borrow().last_epoch;
                fed.context.runtime.sleep(CONFIRM_DELAY.min(fed.context.tuning.lull)).await;
                if fed.commits.state.borrow().last_epoch == begun {
                    break;
                }
            }
            fed.confirm().await;
        });
    }

    /// Notes on the device, with no sync, that the last commit completed. Recovery then takes a
    /// mismatch for damage to report, not for an interrupted commit to roll back.
    pub(super) async fn confirm(&self) {
        if !self.commits.unconfirmed.replace(false) || self.check().is_err() {
            return;
        }
        let Circumstances { sector_bytes, .. } = self.circumstances();
        let record = self.commits.state.borrow().durable.encode();
        let sector = &record.slice(0..record.len().min(sector_bytes as usize));
        self.count_written(sector.len());
        let confirm = async |half: Rc<Half>| {
            if let Err(error) = half.write_confirmation(sector).await {
                self.lose_half(&half, error);
            }
        };
        join_all(self.halves.whole().into_iter().map(confirm)).await;
    }

    /// Empties the ring before an orderly stop, so that the next start has nothing to replay. A FED
    /// that no volume has changed is left as it is.
    pub async fn checkpoint(self: &Rc<Self>) {
        let _committing = self.commits.lock.acquire(1).await;
        let is_used =
            self.commits.version.get() > 0 && !self.halves.parted.get() && self.check().is_ok();
        if is_used && !self.commits.state.borrow().ring.is_empty() {
            self.commits.state.borrow_mut().needs_checkpoint = true;
            if let Err(error) = self.commit_now().await {
                tracing::warn!("cannot write the table of {}: {error}", self.name());
            }
        }
    }

    /// Whether changes will soon have to wait unless a commit starts.
    pub(super) fn commit_is_urgent(&self) -> bool {
        let table = self.table.borrow();
        let short_of_slots = table.slots.free_count() < self.geometry.spare_slots().div_ceil(2);
        let retired = table.slots.retired_count();
        table.changes.pages.len() >= self.context.tuning.commit_pages
            || table.changes.rows.len() >= self.commits.changes_max / 2
            || (short_of_slots && retired > 0)
            || retired >= self.geometry.spare_slots() as usize
    }

    /// Whether the table may change. This bounds a snapshot, and the list of retired slots.
    pub(super) fn has_room(&self) -> bool {
        let table = self.table.borrow();
        table.changes.pages.len() < 4 * self.context.tuning.commit_pages
            && table.changes.rows.len() < self.commits.changes_max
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
