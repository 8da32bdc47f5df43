//! What a volume's FEDs must durably know before the BED is written: where clean buffers may turn
//! stale (the write intents), and that a change to the BED will be our own (the witness).

use std::cell::{Cell, RefCell};

use futures_util::future::join_all;
use vdm_io::sync::Semaphore;
use vdm_io::{ByteOffset, ByteRange, Device, DeviceError, IoBuf};

use super::{Fault, Volume, Wiring};
use crate::format::{Intents, Lease, SAMPLES, Witness};

const SAMPLE_BYTES: u64 = 4096;

/// How the BED is about to change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    /// No clean buffer will differ from it.
    Matching,
    /// It gets data that the cache does not have.
    Around,
    /// Another device with the same contents takes its place.
    Substitute,
}

pub struct BedWatch {
    region_bytes: u64,
    intents: RefCell<Intents>,
    /// Regions announced since the last settling began.
    recent: RefCell<Intents>,
    witness: Cell<Witness>,
    in_flight: RefCell<Vec<ByteRange>>,
    announcements: Cell<u64>,
    /// `announcements` when the last settling began.
    seen: Cell<u64>,
    /// Counts the warnings given to the FEDs, and those that are durable.
    warned: Cell<u64>,
    durably_warned: Cell<u64>,
    pub(super) unsettled: Cell<bool>,
    /// The BED is marked as having newer data in this cache.
    pub claimed: Cell<bool>,
    pub(super) claiming: Semaphore,
}

/// Keeps a range's intents and the witness from being settled while the write is in flight.
pub struct Announcement<'a> {
    watch: &'a BedWatch,
    range: ByteRange,
}

impl Drop for Announcement<'_> {
    fn drop(&mut self) {
        let in_flight = &mut *self.watch.in_flight.borrow_mut();
        let index = in_flight.iter().position(|&range| range == self.range).expect("it was added");
        in_flight.swap_remove(index);
    }
}

/// Where partition tables and file systems keep their superblocks, and some places between.
fn sample_ranges(size_bytes: u64) -> [ByteRange; SAMPLES] {
    let fifth = size_bytes / 5 / SAMPLE_BYTES * SAMPLE_BYTES;
    let (last, whole) =
        (size_bytes.saturating_sub(SAMPLE_BYTES), ByteRange { start: 0, end: size_bytes });
    [0, 64 << 10, 1 << 20, fifth, 2 * fifth, 3 * fifth, 4 * fifth, last]
        .map(|start| ByteRange::at(ByteOffset(start), SAMPLE_BYTES).intersect(whole))
}

/// Looks at a synced BED that nobody is writing. Samples in `known` are not read again, and one that
/// cannot be read stays unknown.
pub async fn observe(
    bed: &dyn Device,
    known: [Option<u64>; SAMPLES],
) -> Result<Witness, DeviceError> {
    let sample = async |(range, known): (ByteRange, Option<u64>)| {
        if known.is_some() || range.is_empty() {
            return known;
        }
        let data = bed.read(range.offset(), IoBuf::recycled(range.bytes() as usize)).await;
        data.ok().map(|data| crc_fast::crc64_nvme(&data))
    };
    let samples =
        join_all(sample_ranges(bed.info().size_bytes).into_iter().zip(known).map(sample)).await;
    let fingerprint = bed.fingerprint().await?;
    Ok(Witness {
        identity: fingerprint.identity,
        change_stamp: fingerprint.change_stamp,
        samples: samples.try_into().expect("one for each range"),
    })
}

/// How a BED differs from what a FED remembers of it, in words.
pub fn describe_change(lease: &Lease, size_bytes: u64, now: &Witness) -> Option<String> {
    let differs = |(then, now): (Option<u64>, Option<u64>)| {
        then.zip(now).is_some_and(|(then, now)| then != now)
    };
    let then = &lease.witness;
    if lease.bed_bytes != size_bytes {
        Some(format!("was resized from {} to {size_bytes} bytes", lease.bed_bytes))
    } else if differs((then.identity, now.identity)) {
        Some("is not the device that was cached".into())
    } else if differs((then.change_stamp, now.change_stamp))
        || then.samples.into_iter().zip(now.samples).any(differs)
    {
        Some("was written behind the cache's back".into())
    } else {
        None
    }
}

impl BedWatch {
    pub fn new(region_bytes: u64) -> Self {
        Self {
            region_bytes,
            intents: RefCell::new(Intents::none(region_bytes)),
            recent: RefCell::new(Intents::none(region_bytes)),
            witness: Cell::default(),
            in_flight: RefCell::default(),
            announcements: Cell::new(0),
            seen: Cell::new(0),
            warned: Cell::new(0),
            durably_warned: Cell::new(0),
            unsettled: Cell::new(false),
            claimed: Cell::new(false),
            claiming: Semaphore::new(1),
        }
    }

    /// Starts again from a synced BED that no clean buffer differs from.
    pub fn reset(&self, witness: Witness) {
        self.intents.replace(Intents::none(self.region_bytes));
        self.witness.set(witness);
        self.unsettled.set(false);
    }

    /// Copies the intents and witness into the FEDs' directories, for their next commits.
    pub fn publish(&self, wiring: &Wiring) {
        for seat in wiring.persistent_seats() {
            seat.fed.table.borrow_mut().edit_lease(seat.tenant, |lease| {
                lease.intents.clone_from(&self.intents.borrow());
                lease.witness = self.witness.get();
            });
            seat.fed.wake.notify();
        }
    }
}

impl Volume {
    /// Returns once `range` of the BED may be written. A stream passes in `ahead_bytes` how far it
    /// is likely to go on, so that it does not wait for a commit at every region.
    pub(crate) async fn announce(
        &self,
        range: ByteRange,
        change: Change,
        ahead_bytes: u64,
    ) -> Result<Announcement<'_>, Fault> {
        let (watch, wiring) = (&self.watch, self.wiring().ok_or(DeviceError::ShuttingDown)?);
        watch.in_flight.borrow_mut().push(range);
        let announcement = Announcement { watch, range };
        watch.announcements.set(watch.announcements.get() + 1);
        if !watch.unsettled.replace(true) {
            self.wake.notify();
        }

        let mut witness = Witness { change_stamp: None, ..watch.witness.get() };
        for (sample, place) in witness.samples.iter_mut().zip(sample_ranges(self.whole().end)) {
            sample.take_if(|_| place.overlaps(range));
        }
        witness.identity.take_if(|_| change == Change::Substitute);
        let mut is_news = watch.witness.replace(witness) != witness;
        if change == Change::Around {
            watch.recent.borrow_mut().set(range);
            if !watch.intents.borrow().covers(range) {
                let marked =
                    ByteRange { end: self.whole().end.min(range.end + ahead_bytes), ..range };
                watch.intents.borrow_mut().set(marked);
                is_news = true;
            }
        }
        if is_news {
            watch.warned.set(watch.warned.get() + 1);
            watch.publish(&wiring);
        }

        let warned = watch.warned.get();
        if watch.durably_warned.get() < warned {
            wiring.commit().await.or(Err(Fault::Fed))?;
            watch.durably_warned.set(watch.durably_warned.get().max(warned));
        }
        Ok(announcement)
    }

    /// Syncs the BED, clears the intents of regions that have been quiet since the last time (with
    /// `eager`, of all that are quiet now), and if all of it has been quiet, takes a new witness.
    /// The caller holds `bed_work`.
    pub(crate) async fn settle(&self, wiring: &Wiring, eager: bool) -> Result<(), DeviceError> {
        let watch = &self.watch;
        let announcements = watch.announcements.get();
        let was_quiet = (watch.seen.replace(announcements) == announcements || eager)
            && watch.in_flight.borrow().is_empty();
        let none = Intents::none(watch.region_bytes);
        let recent = watch.recent.replace(none.clone());
        let mut busy = if eager { none } else { recent };
        watch.in_flight.borrow().iter().for_each(|&range| busy.set(range));

        // Until the writes of a region are durable, a clean buffer read from it may be ahead of the BED.
        wiring.bed.sync().await?;
        watch.intents.borrow_mut().keep_only(&busy, &watch.recent.borrow());
        if was_quiet {
            let witness = observe(&*wiring.bed.device, watch.witness.get().samples).await?;
            if watch.announcements.get() == announcements {
                watch.witness.set(witness);
                watch.unsettled.set(!watch.intents.borrow().is_empty());
            }
        }
        self.wiring().inspect(|current| watch.publish(current));
        Ok(())
    }
}
