//! Making the two halves of a mirror equal: after a crash, and when one is new or was away.

use std::rc::Rc;

use vdm_io::{ByteRange, DeviceError};

use super::blank::write_header;
use super::{Contents, Fed, Half, Header, Loaded, Take, survey};
use crate::bitset::BitSet;
use crate::catalog::{CopyRecord, FedRecord};
use crate::copy_state::CopyState;
use crate::error::CacheError;
use crate::format::{CommitRecord, Geometry, Place, Superblock, data_checksum};
use crate::units::{Slot, Uid};

const COPY_BYTES: u64 = 1 << 20;

/// Enough of a half's state to compare it with the other's, without a second table in RAM.
#[derive(PartialEq)]
struct Summary {
    record: CommitRecord,
    complete: bool,
    flawless: bool,
    sides: (bool, BitSet),
}

impl Summary {
    fn of((header, loaded): &(Header, Loaded)) -> Self {
        Self {
            record: loaded.on_device.durable,
            complete: loaded.take == Take::All,
            flawless: loaded.findings(header).is_empty(),
            sides: (loaded.on_device.record_side, loaded.on_device.next_side.clone()),
        }
    }

    fn rank(&self) -> impl Ord + use<> {
        (self.record.epoch, self.complete, self.flawless)
    }
}

/// Loads the better half and brings the other level with it. One that cannot be is marked failed.
pub async fn reconcile(id: Uid, halves: &[Rc<Half>]) -> Result<(Header, Loaded), CacheError> {
    let [first, second] = halves else { return halves[0].load(id, false).await };
    let give_up = |half: &Half, why: &dyn std::fmt::Display| {
        tracing::error!("going on without mirror half {}: {why}", half.name);
        half.state.set(CopyState::Failed);
    };
    let of_second = second.load(id, true).await.map(|state| Summary::of(&state));
    let of_first = first.load(id, true).await;
    let (state, from, to, other) = match (of_first, of_second) {
        (Err(error), Err(_)) => return Err(error),
        (Ok(state), Ok(other)) if other.rank() > Summary::of(&state).rank() => {
            let other = Summary::of(&state);
            drop(state);
            (second.load(id, true).await?, second, first, Ok(other))
        }
        (Ok(state), other) => (state, first, second, other),
        (Err(error), Ok(_)) => (second.load(id, true).await?, second, first, Err(error)),
    };
    match other {
        Err(error) => give_up(to, &error),
        Ok(other) if other.flawless && other == Summary::of(&state) => (),
        Ok(other) if other.record.epoch.0 + 1 < state.1.on_device.durable.epoch.0 => {
            give_up(to, &"it is more than one commit behind, and must be filled again");
        }
        Ok(_) => {
            if let Err(error) = level(&state, from, to).await {
                give_up(to, &error);
            }
        }
    }
    Ok(state)
}

/// Brings up a half that lacks at most the last commit, and so at most that commit's data.
async fn level(
    (header, loaded): &(Header, Loaded),
    from: &Half,
    to: &Half,
) -> Result<(), DeviceError> {
    let geometry = &header.superblock.geometry;
    for entry in &loaded.recent {
        let slot = ByteRange::at(geometry.slot_offset(entry.slot), geometry.bytes(1));
        let data = from.read(slot).await?.share();
        if data_checksum(&data) == entry.checksum {
            to.write(slot.offset(), &data).await?;
        }
    }
    copy_metadata(geometry, from, to).await
}

async fn copy(range: ByteRange, from: &Half, to: &Half) -> Result<(), DeviceError> {
    for chunk in range.split(COPY_BYTES) {
        to.write(chunk.offset(), &from.read(chunk).await?.share()).await?;
    }
    Ok(())
}

/// One sync is enough. A half that lacks data lacks only that of an unconfirmed commit, which
/// recovery checks, or is not yet whole in the catalog.
async fn copy_metadata(geometry: &Geometry, from: &Half, to: &Half) -> Result<(), DeviceError> {
    copy(geometry.paged_area(), from, to).await?;
    copy(Place::Record0.range().span(Place::Confirmation.range()), from, to).await?;
    let superblock =
        Header::read(from).await.map_err(|error| DeviceError::Io(error.to_string()))?.superblock;
    to.write_all(&Place::SUPERBLOCKS.map(|place| (place.range().offset(), superblock.encode())))
        .await?;
    to.device.sync().await
}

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

    /// Makes `device` the second half, in place of any that is not whole, while I/O goes on.
    pub async fn mirror_on(
        self: &Rc<Self>,
        device: &str,
        create: bool,
        force: bool,
    ) -> Result<(), CacheError> {
        let _resynchronising = self.resynchronising.acquire(1).await;
        self.check().map_err(CacheError::device(&self.name()))?;
        // It may have been detached while this waited for its turn.
        if !create && self.context.registry.get().fed_on(device).is_none() {
            return Ok(());
        }
        let source = self.first_whole_half();
        match self.whole_halves().as_slice() {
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
        let _resynchronising = self.resynchronising.acquire(1).await;
        // No commit may be answered while it is unclear which halves the catalog counts on.
        let committing = self.committing.acquire(1).await;
        let Some(kept) = self.whole_halves().into_iter().find(|half| half.name != device) else {
            return Err(CacheError::Refused(format!(
                "{device} is the only whole half of its mirror; run `admvdisk recover` first"
            )));
        };
        let forget = |record: &mut FedRecord| record.halves.retain(|half| half.device != device);
        let saved = self.context.registry.update(|catalog| catalog.edit_fed(self.id, forget)).await;
        saved.inspect_err(|error| self.fail(error.clone())).map_err(CacheError::Save)?;
        if kept.state.replace(CopyState::Whole) != CopyState::Whole {
            // It failed while the other still counted, and is now all that the FED has.
            self.fail(DeviceError::Io(format!("{} failed as its mirror was detached", kept.name)));
        }
        let dropped = self.halves.replace([kept.clone()].into());
        drop(committing);
        self.close_all_but(&kept, &dropped).await;
        Ok(())
    }

    async fn keep_only(&self, kept: &Rc<Half>) {
        let dropped = self.halves.replace([kept.clone()].into());
        self.close_all_but(kept, &dropped).await;
    }

    async fn close_all_but(&self, kept: &Rc<Half>, halves: &[Rc<Half>]) {
        drop(self.committing.acquire(1).await);
        drop(self.storing.acquire(u64::MAX).await);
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
        if !Header::read(half).await.is_ok_and(|header| header.superblock.id == self.id) {
            if !force && let Contents::Something(holds) = survey(half).await? {
                return Err(CacheError::NotBlank { device, holds });
            }
            let superblock = Superblock { id: self.id, geometry: self.geometry };
            write_header(half, &superblock).await.map_err(CacheError::device(&device))?;
        }
        let name_it = |record: &mut FedRecord| {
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

        let _committing = self.committing.acquire(1).await;
        drop(source.confirming.acquire(1).await);
        copy_metadata(&self.geometry, source, half).await.map_err(CacheError::device(&device))?;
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
        half.meter.start(self.geometry.bytes(self.geometry.slots));
        for first in (0..self.geometry.slots).step_by(step as usize) {
            self.still_filling(half)?;
            // A write in flight could otherwise be overwritten by the older data that we read.
            let _alone = self.storing.acquire(u64::MAX).await;
            let slots = first..(first + step).min(self.geometry.slots);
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
