//! Keeping the witness of a BED true while we write to it.
//!
//! Invariants:
//! - Whatever a power cut leaves of our own writes, the BED matches the witness on the FEDs.
//! - No part of the witness is given up or taken anew before it has been compared with the BED, so
//!   a stranger's write is never adopted as ours.

use std::cell::{Cell, RefCell};

use futures_util::future::join_all;
use vdm_io::sync::{Access, RangeGuard, RangeLock, Semaphore};
use vdm_io::{ByteRange, Device, DeviceError, IoBuf};

use super::sighting::{
    differs, is_expected, is_intact, read_place, sample_ranges, sector_sums, take_probe,
};
use super::{Change, Operation};
use crate::backing::Bed;
use crate::format::{REWRITES_MAX, Witness};

/// Why the witness could not be brought forward.
pub enum WitnessError {
    /// Somebody else wrote to the BED. The part of the witness that shows it is kept.
    Stranger,
    Device(DeviceError),
}

impl From<DeviceError> for WitnessError {
    fn from(error: DeviceError) -> Self {
        Self::Device(error)
    }
}

pub struct BedWitness {
    current: RefCell<Witness>,
    /// The size that the places of its samples follow from.
    size_bytes: Cell<u64>,
    last_written: Cell<Option<ByteRange>>,
    /// A sample's place is locked while it is written or read.
    places: RangeLock,
    checking_stamp: Semaphore,
}

impl Default for BedWitness {
    fn default() -> Self {
        Self {
            current: RefCell::default(),
            size_bytes: Cell::new(0),
            last_written: Cell::new(None),
            places: RangeLock::default(),
            checking_stamp: Semaphore::new(1),
        }
    }
}

impl BedWitness {
    pub fn get(&self) -> Witness {
        self.current.borrow().clone()
    }

    pub fn reset(&self, size_bytes: u64, witness: Witness) {
        self.size_bytes.set(size_bytes);
        self.current.replace(witness);
        self.last_written.set(None);
    }

    /// The samples that `range` touches, with their places.
    fn samples_in(&self, range: ByteRange) -> impl Iterator<Item = (usize, ByteRange)> + use<> {
        let places = sample_ranges(self.size_bytes.get()).into_iter().enumerate();
        places.filter(move |(_, place)| !place.intersect(range).is_empty())
    }

    /// Gives up all that describes the BED's contents.
    pub fn forget_contents(&self) {
        let identity = self.current.borrow().identity;
        self.current.replace(Witness { identity, ..Witness::default() });
    }

    /// Gives up the parts that cannot outlast a change of `range`. Returns whether there were any,
    /// which the FEDs must then durably know before the change is made.
    pub async fn before_change(
        &self,
        bed: &Bed,
        range: ByteRange,
        change: Change,
    ) -> Result<bool, WitnessError> {
        if self.current.borrow().saw_stranger {
            return Err(WitnessError::Stranger);
        }
        if self.current.borrow().change_stamp.is_some() {
            let _alone = self.checking_stamp.acquire(1).await;
            if self.current.borrow().change_stamp.is_some() {
                bed.check()?;
                let now = bed.device.fingerprint().await?;
                self.check_stamp(bed, now.change_stamp)?;
            }
        }
        let witness = &mut *self.current.borrow_mut();
        let mut is_news = witness.change_stamp.take().is_some();
        is_news |= witness.last_write.take_if(|probe| probe.range().overlaps(range)).is_some();
        if change == Change::Substitute {
            is_news |= witness.identity.take().is_some();
        }
        Ok(is_news)
    }

    /// Whether the kernel has reported a stranger's write, which stays in the witness from then on.
    pub fn sees_stranger(&self, bed: &dyn Device) -> bool {
        let witness = &mut *self.current.borrow_mut();
        witness.saw_stranger |= bed.take_foreign_write();
        witness.saw_stranger
    }

    fn check_stamp(&self, bed: &Bed, now: Option<u64>) -> Result<(), WitnessError> {
        if differs(self.current.borrow().change_stamp, now) && !bed.device.has_grown() {
            return Err(WitnessError::Stranger);
        }
        Ok(())
    }

    /// Holds the samples in `range` for an operation on it.
    pub async fn lock_samples(&self, range: ByteRange) -> Option<RangeGuard> {
        let span = self.samples_in(range).map(|(_, place)| place).reduce(ByteRange::span)?;
        Some(self.places.lock(span, Access::Exclusive).await)
    }

    /// Lets the locked samples in `range` hold what `operation` puts there, as well as what they
    /// hold now. Returns whether there were any, which the FEDs must then durably know first.
    pub async fn before_operation(
        &self,
        bed: &Bed,
        range: ByteRange,
        operation: Operation<'_>,
    ) -> Result<bool, WitnessError> {
        if let Operation::Write(_) = operation {
            self.last_written.set(Some(range));
        }
        let mut is_news = false;
        for (sample, place) in self.samples_in(range) {
            if !self.current.borrow().knows(sample) {
                continue;
            }
            let part = place.intersect(range);
            let sums: Option<Vec<u32>> = match operation {
                // Memory can be left with any part of a sector written.
                _ if bed.device.read_now(part.offset(), &mut [0; 512]) => None,
                Operation::Write(data) => {
                    Some(sector_sums(part.start, &data[part.within(range)]).collect())
                }
                Operation::Zero(_) | Operation::ZeroIfQuick => {
                    Some(sector_sums(part.start, &vec![0; part.bytes() as usize]).collect())
                }
                Operation::Trim => None,
            };
            self.allow(bed, sample, place, sums).await?;
            is_news = true;
        }
        Ok(is_news)
    }

    /// Adds `sums` to what a sample's sectors may hold. With `None` they may hold anything.
    async fn allow(
        &self,
        bed: &Bed,
        sample: usize,
        place: ByteRange,
        sums: Option<Vec<u32>>,
    ) -> Result<(), WitnessError> {
        bed.check()?;
        let mut allowed = self.current.borrow().rewrites[sample].clone();
        let is_full = allowed.len() + sums.as_ref().map_or(0, Vec::len) > REWRITES_MAX;
        if is_full {
            // After this the older versions cannot come back.
            bed.sync().await?;
        }
        if is_full || allowed.is_empty() {
            let data = self.read_sample(bed, sample, place).await?;
            allowed = data.map_or(Vec::new(), |data| sector_sums(place.start, &data).collect());
        }
        match sums {
            Some(sums) if !allowed.is_empty() => allowed.extend(sums),
            _ => allowed.clear(),
        }
        allowed.sort_unstable();
        allowed.dedup();
        let witness = &mut *self.current.borrow_mut();
        (witness.samples[sample], witness.rewrites[sample]) = (None, allowed);
        Ok(())
    }

    /// Reads a sample whose place is locked, and checks it.
    async fn read_sample(
        &self,
        bed: &Bed,
        sample: usize,
        place: ByteRange,
    ) -> Result<Option<IoBuf>, WitnessError> {
        let data = read_place(&*bed.device, place).await;
        match &data {
            Some(data) if !is_expected(&self.current.borrow(), sample, place, data) => {
                Err(WitnessError::Stranger)
            }
            _ => Ok(data),
        }
    }

    /// Narrows each sample that has been written to the one value that it now durably has.
    pub async fn settle_samples(&self, bed: &Bed) -> Result<(), WitnessError> {
        let settle = async |(sample, place): (usize, ByteRange)| {
            if self.current.borrow().samples[sample].is_some() {
                return Ok(());
            }
            let _locked = self.places.lock(place, Access::Exclusive).await;
            // A write that failed may yet land.
            bed.check()?;
            bed.sync().await?;
            if let Some(data) = self.read_sample(bed, sample, place).await? {
                let witness = &mut *self.current.borrow_mut();
                witness.samples[sample] = Some(crc_fast::crc64_nvme(&data));
                witness.rewrites[sample].clear();
            }
            Ok(())
        };
        let whole = ByteRange { start: 0, end: self.size_bytes.get() };
        join_all(self.samples_in(whole).map(settle)).await.into_iter().collect()
    }

    /// Takes the parts that only a synced BED at rest has, unless `is_still_quiet` then says no.
    pub async fn settle_quiet(
        &self,
        bed: &Bed,
        is_still_quiet: impl Fn() -> bool,
    ) -> Result<(), WitnessError> {
        let probe = match self.last_written.get() {
            Some(range) => take_probe(&*bed.device, range).await,
            None => None,
        };
        let replaced = self.current.borrow().last_write.filter(|_| probe.is_some());
        let was_intact = match replaced {
            Some(old) => is_intact(&*bed.device, old).await,
            None => true,
        };
        let now = bed.device.fingerprint().await?;
        if self.sees_stranger(&*bed.device) {
            return Err(WitnessError::Stranger);
        }
        if is_still_quiet() {
            if !was_intact {
                return Err(WitnessError::Stranger);
            }
            self.check_stamp(bed, now.change_stamp)?;
            self.last_written.set(None);
            let witness = &mut *self.current.borrow_mut();
            (witness.identity, witness.change_stamp) = (now.identity, now.change_stamp);
            witness.last_write = probe.or(witness.last_write);
        }
        Ok(())
    }
}
