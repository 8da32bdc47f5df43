//! Adding, filling and detaching the second half of a mirror, while I/O goes on.

use std::rc::Rc;

use vdm_io::{ByteRange, DeviceError, ZeroMode};

use super::blank::write_header;
use super::reconcile::{COPY_BYTES, copy, copy_metadata};
use super::{Contents, Fed, Half, Header, survey};
use crate::catalog::{CopyRecord, FedRecord, OwedMirror};
use crate::copy_state::CopyState;
use crate::error::CacheError;
use crate::format::Superblock;
use crate::units::Slot;

impl Fed {
    /// Reopens and fills the half, if any, that the catalog names but that is not working. A
    /// missing file is not made again: its file system may merely be unmounted.
    pub async fn refill(self: &Rc<Self>) -> Result<(), CacheError> {
        let is_working = |copy: &&CopyRecord| {
            self.halves().iter().any(|half| half.name == copy.device && half.is_whole())
        };
        let record = self.context.registry.get().fed(self.id).cloned();
        match record.iter().flat_map(|record| &record.halves).find(|copy| !is_working(copy)) {
            Some(copy) => self.mirror_on(&copy.device, false, false).await,
            None => Ok(()),
        }
    }

    /// Tries once to add the half that the catalog says is owed. It is overwritten only if it is
    /// still the old FED with nothing dirty, or an empty one.
    pub async fn take_owed_mirror(self: &Rc<Self>) -> Result<(), CacheError> {
        let registry = &self.context.registry;
        let owed = registry.get().fed(self.id).and_then(|record| record.owed_mirror.clone());
        let Some(OwedMirror { device, former }) = owed else { return Ok(()) };
        let take = async {
            if let Some(role) = registry.get().role_of(&device) {
                return Err(CacheError::DeviceTaken { device: device.clone(), role });
            }
            let half = Half::open(&self.context, &device, None, Rc::default()).await?;
            let is_spent = async {
                let header = Header::read(&half).await?;
                let table = header.load(&half, false).await?.table;
                let is_clean =
                    table.links().all(|(index, _)| !table.holdings(index).has_unwritten());
                Ok::<_, CacheError>(is_clean && header.superblock.id == former)
            };
            let is_spent = is_spent.await;
            half.close().await;
            self.mirror_on(&device, true, is_spent?).await
        };
        let taken = take.await;
        // A FED that is closed or has failed has had no proper try.
        if taken.is_err() && self.check().is_ok() {
            let forget = |record: &mut FedRecord| record.owed_mirror = None;
            let saved = registry.update(|catalog| catalog.edit_fed(self.id, forget)).await;
            saved.map_err(CacheError::Save)?;
        }
        taken
    }

    /// Makes `device` the second half, in place of any that is not whole, while I/O goes on.
    pub async fn mirror_on(
        self: &Rc<Self>,
        device: &str,
        create: bool,
        force: bool,
    ) -> Result<(), CacheError> {
        let _resynchronising = self.halves.resynchronising.acquire(1).await;
        self.check().map_err(CacheError::device(&self.name()))?;
        // It may have been detached while this waited for its turn.
        if !create && self.context.registry.get().fed_on(device).is_none() {
            return Ok(());
        }
        let source = self.halves.first_whole();
        match self.halves.whole().as_slice() {
            whole if whole.iter().any(|half| half.name == device) => return Ok(()),
            [_, second] => {
                let name = &second.name;
                return Err(CacheError::Refused(format!(
                    "the FED is mirrored on {name} already; unlink that first"
                )));
            }
            _ => self.keep_only(&source).await,
        }
        let half = Half::open(
            &self.context,
            device,
            create.then_some(self.geometry.size_bytes),
            Rc::default(),
        )
        .await?;
        let result = self.enlist(&source, &half, force).await;
        if result.is_err() && !half.is_whole() {
            half.state.set(CopyState::Failed);
            self.keep_only(&source).await;
            half.close().await;
        }
        result
    }

    /// Stops mirroring on `device`.
    pub async fn unmirror(&self, device: &str) -> Result<(), CacheError> {
        let _resynchronising = self.halves.resynchronising.acquire(1).await;
        // No commit may be answered while it is unclear which halves the catalog counts on.
        let committing = self.commits.lock.acquire(1).await;
        let Some(kept) = self.halves.whole().into_iter().find(|half| half.name != device) else {
            return Err(CacheError::Refused(format!(
                "{device} is the only whole half of its mirror; run `admvdisk recover` first"
            )));
        };
        let forget = |record: &mut FedRecord| {
            record.halves = vec![CopyRecord { device: kept.name.clone(), whole: true }];
        };
        let saved = self.context.registry.update(|catalog| catalog.edit_fed(self.id, forget)).await;
        saved.inspect_err(|error| self.fail(error.clone())).map_err(CacheError::Save)?;
        if kept.state.replace(CopyState::Whole) != CopyState::Whole {
            // It failed while the other still counted, and is now all that the FED has.
            self.fail(DeviceError::Io(format!("{} failed as its mirror was detached", kept.name)));
        }
        let dropped = self.halves.replace([kept.clone()].into());
        self.halves.parted.set(true);
        drop(committing);
        self.close_all_but(&kept, &dropped).await;
        Ok(())
    }

    async fn keep_only(&self, kept: &Rc<Half>) {
        let dropped = self.halves.replace([kept.clone()].into());
        self.close_all_but(kept, &dropped).await;
    }

    async fn close_all_but(&self, kept: &Rc<Half>, halves: &[Rc<Half>]) {
        drop(self.commits.lock.acquire(1).await);
        drop(self.halves.storing.acquire(u64::MAX).await);
        for half in halves.iter().filter(|half| !Rc::ptr_eq(half, kept)) {
            half.close().await;
        }
    }

    async fn enlist(
        self: &Rc<Self>,
        source: &Rc<Half>,
        half: &Rc<Half>,
        force: bool,
    ) -> Result<(), CacheError> {
        half.state.set(CopyState::Filling);
        let (device, info) = (half.name.clone(), half.device.info());
        if self.volatile
            || info.volatile
            || info.read_only
            || info.size_bytes < self.geometry.size_bytes
        {
            let why = format!(
                "cannot be a mirror half: both must be persistent, writable, and at least {} bytes",
                self.geometry.size_bytes
            );
            return Err(CacheError::UnfitFed { device, why });
        }
        // The header before the catalog: a half that is named but not recognised would be refused.
        let superblock = Superblock { id: self.id, geometry: self.geometry };
        let header = Header::read(half).await.ok().filter(|header| header.superblock == superblock);
        let epoch = self.commits.state.borrow().last_epoch;
        let ahead = header.as_ref().filter(|header| header.is_ahead_of(epoch));
        if let Some(header) = ahead.filter(|_| !force) {
            let why = format!(
                "is at commit {}, ahead of {} at {}, and is not overwritten; restart the daemon with both in place, and the newer is used",
                header.newest().0,
                source.name,
                epoch.0
            );
            return Err(CacheError::UnfitFed { device, why });
        }
        if header.is_none() || ahead.is_some() {
            if !force && let Contents::Something(holds) = survey(half).await? {
                return Err(CacheError::NotBlank { device, holds });
            }
            self.start_afresh(half, ahead.is_some()).await.map_err(CacheError::device(&device))?;
        }
        let name_it = |record: &mut FedRecord| {
            record.owed_mirror = None;
            let copy = CopyRecord { device: device.clone(), whole: false };
            match record.halves.iter_mut().find(|other| other.device != source.name) {
                Some(other) => *other = copy,
                None => record.halves.push(copy),
            }
        };
        let registry = &self.context.registry;
        registry
            .update(|catalog| catalog.edit_fed(self.id, name_it))
            .await
            .map_err(CacheError::Save)?;
        self.halves.replace([source.clone(), half.clone()].into());
        self.fill(source, half).await.map_err(CacheError::device(&device))?;

        let _committing = self.commits.lock.acquire(1).await;
        // Should it fail from here on, it may look as new as the source.
        self.halves.parted.set(true);
        let confirming = source.confirming.acquire(1).await;
        copy_metadata(&superblock, source, half).await.map_err(CacheError::device(&device))?;
        drop(confirming);
        self.still_filling(half).map_err(CacheError::device(&device))?;
        half.state.set(CopyState::Whole);
        let promote = |record: &mut FedRecord| {
            for copy in record.halves.iter_mut().filter(|copy| copy.device == device) {
                copy.whole = true;
            }
        };
        // Were this to be on disk although it failed, the half could later drop out unrecorded.
        let saved = registry.update(|catalog| catalog.edit_fed(self.id, promote)).await;
        saved.inspect_err(|error| self.fail(error.clone())).map_err(CacheError::Save)?;
        self.commit_now().await.map_err(CacheError::device(&device))
    }

    /// Gives the half the header of this FED when it was new.
    async fn start_afresh(&self, half: &Half, is_ahead: bool) -> Result<(), DeviceError> {
        let geometry = self.geometry;
        if is_ahead {
            // Its records would outrank the source's, so it is disowned until they are gone.
            write_header(half, &Superblock { id: self.context.new_uid(), geometry }).await?;
            for part in geometry.ring().split(COPY_BYTES) {
                half.device.zero(part, ZeroMode::default()).await?;
            }
        }
        write_header(half, &Superblock { id: self.id, geometry }).await
    }

    fn still_filling(&self, half: &Half) -> Result<(), DeviceError> {
        self.check()?;
        match half.state.get() {
            CopyState::Filling => Ok(()),
            _ => Err(DeviceError::Io("it failed while it was being filled".into())),
        }
    }

    /// Copies every slot in use. New data reaches both halves by itself.
    async fn fill(&self, source: &Half, half: &Half) -> Result<(), DeviceError> {
        let step = (COPY_BYTES / self.geometry.bytes(1)) as u32;
        let end = self.geometry.first_ring_slot().0;
        half.meter.start(self.geometry.bytes(end));
        for first in (0..end).step_by(step as usize) {
            self.still_filling(half)?;
            // A write in flight could otherwise be overwritten by the older data that we read.
            let _alone = self.halves.storing.acquire(u64::MAX).await;
            let slots = first..(first + step).min(end);
            if slots.clone().any(|slot| !self.table.borrow().slots.is_free(Slot(slot))) {
                let range = ByteRange::at(
                    self.geometry.slot_offset(Slot(first)),
                    self.geometry.bytes(slots.len() as u32),
                );
                copy(range, source, half).await?;
            }
            half.meter.advance(COPY_BYTES);
            self.context.runtime.yield_now().await;
        }
        Ok(())
    }
}
