//! The mark that tells other hosts that newer data for a shared BED is in this cache.

use std::cell::Cell;
use std::rc::Rc;

use vdm_io::sync::Semaphore;
use vdm_io::{Device, DeviceError};

use crate::backing::{Backing, Devices};
use crate::context::Context;
use crate::units::Uid;

pub struct HolderMark {
    context: Rc<Context>,
    backing: Rc<Backing>,
    is_set: Cell<bool>,
    changing: Semaphore,
}

/// Whether a BED's mark was made by another volume.
pub fn is_foreign(mark: &str, volume: Uid) -> bool {
    !mark.ends_with(&format!("({volume})"))
}

impl HolderMark {
    pub(super) fn new(context: &Rc<Context>, backing: &Rc<Backing>) -> Self {
        Self {
            context: context.clone(),
            backing: backing.clone(),
            is_set: Cell::new(false),
            changing: Semaphore::new(1),
        }
    }

    #[inline]
    pub fn is_set(&self) -> bool {
        self.is_set.get()
    }

    fn text(&self) -> String {
        let host = &self.context.settings.borrow().host_name;
        let journal = self.backing.record().and_then(|record| record.journal_name());
        let with = journal.map(|(_, device)| format!(", which has the journal {device}"));
        format!(
            "volume {} on {host}{} ({})",
            self.backing.name(),
            with.unwrap_or_default(),
            self.backing.id()
        )
    }

    /// Marks the BED before the first dirty buffer is made, so that no other host serves it stale.
    pub async fn set(&self, devices: &Devices) -> Result<(), DeviceError> {
        let _changing = self.changing.acquire(1).await;
        if !self.is_set.get() {
            if let Err(error) = devices.bed.mark(self.text()).await {
                self.backing.note_bed_failure(&devices.bed, "mark");
                return Err(error);
            }
            self.is_set.set(true);
        }
        Ok(())
    }

    pub(super) async fn clear_if(&self, devices: &Devices, is_unneeded: impl Fn() -> bool) {
        let _changing = self.changing.acquire(1).await;
        if !(is_unneeded() && self.is_set.take()) {
            return;
        }
        // Until this commit, a crash would make the buffers dirty again.
        if devices.commit().await.is_err() {
            self.is_set.set(true);
        } else if let Err(error) = devices.bed.device.set_holder(None).await {
            self.backing.bed_failed("unmark", &error);
        }
    }

    /// Takes the mark off a BED whose cache is durably clean, and that no request is using.
    pub async fn clear(&self, devices: &Devices) -> Result<(), DeviceError> {
        if self.is_set.take()
            && let Err(error) = devices.bed.device.set_holder(None).await
        {
            self.backing.bed_failed("unmark", &error);
            return Err(error);
        }
        Ok(())
    }

    /// As the volume starts, makes the mark of a BED that `was_marked` or not say whether it `is_needed`.
    pub async fn restore(
        &self,
        devices: &Devices,
        was_marked: bool,
        is_needed: bool,
    ) -> Result<(), DeviceError> {
        if (is_needed || was_marked) && !self.backing.info().read_only {
            devices.bed.device.set_holder(is_needed.then(|| self.text())).await?;
        }
        self.is_set.set(is_needed);
        Ok(())
    }

    /// Takes up the mark of a BED that has been opened again. A stale one of ours is cleared later.
    pub async fn carry_over(
        &self,
        device: &dyn Device,
        is_marked: bool,
    ) -> Result<(), DeviceError> {
        let _changing = self.changing.acquire(1).await;
        if self.is_set.get() || is_marked {
            device.set_holder(Some(self.text())).await?;
            self.is_set.set(true);
        }
        Ok(())
    }

    /// Gives a second copy of the BED the mark that the first has, or none.
    pub async fn copy_to(&self, device: &dyn Device) -> Result<(), DeviceError> {
        device.set_holder(self.is_set.get().then(|| self.text())).await
    }
}
