//! The record of a BED that has failed and is being tried again.

use std::cell::{Ref, RefCell};
use std::time::Duration;

use vdm_io::{ByteRange, DeviceError, Moment};

/// How long to wait after so many failures in a row. `lull` is a second outside the simulation.
pub fn back_off(failures: u32, lull: Duration, lulls_max: u32) -> Duration {
    (lull / 8 * (1 << failures.min(16))).min(lull * lulls_max)
}

pub struct Record {
    pub since: Moment,
    /// Of the latest failure.
    pub reason: String,
    pub error: DeviceError,
    pub failures: u32,
    /// What write-back could not write. The outage lasts until it has, although the BED opens.
    pub unwritten: Option<ByteRange>,
}

#[derive(Default)]
pub struct Outage(RefCell<Option<Record>>);

impl Outage {
    #[inline]
    pub fn record(&self) -> Option<Ref<'_, Record>> {
        Ref::filter_map(self.0.borrow(), Option::as_ref).ok()
    }

    pub fn failures(&self) -> u32 {
        self.record().map_or(0, |record| record.failures)
    }

    /// Returns whether it begins an outage.
    pub(super) fn note_failure(&self, now: Moment, reason: String, error: DeviceError) -> bool {
        let earlier = self.0.take();
        let begins = earlier.is_none();
        let (since, failures, unwritten) =
            earlier.map_or((now, 0, None), |old| (old.since, old.failures, old.unwritten));
        self.0.replace(Some(Record { since, reason, error, failures: failures + 1, unwritten }));
        begins
    }

    /// Says why the BED could not be opened again.
    pub fn note_reason(&self, reason: String) {
        if let Some(record) = &mut *self.0.borrow_mut() {
            record.reason = reason;
        }
    }

    pub fn note_unwritten(&self, range: ByteRange) {
        if let Some(record) = &mut *self.0.borrow_mut() {
            record.unwritten = Some(range);
        }
    }

    /// Write-back has written `range`.
    pub fn note_written(&self, range: ByteRange) {
        if let Some(record) = &mut *self.0.borrow_mut() {
            record.unwritten.take_if(|unwritten| unwritten.overlaps(range));
        }
    }

    /// Returns when it began, if there was one.
    pub(super) fn end(&self) -> Option<Moment> {
        self.0.take().map(|record| record.since)
    }
}
