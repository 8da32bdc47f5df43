//! Doing I/O on every half of a FED, and going on without one that fails.

use std::cell::RefCell;
use std::rc::Rc;

use futures_util::future::join_all;
use vdm_io::DeviceError;

use super::{Fed, Half};
use crate::catalog::FedRecord;
use crate::copy_state::CopyState;
use crate::format::Place;

/// The halves, replaced as a whole so that an operation can keep the set it started with.
pub type Halves = RefCell<Rc<[Rc<Half>]>>;

impl Fed {
    pub fn halves(&self) -> Rc<[Rc<Half>]> {
        self.halves.borrow().clone()
    }

    pub(super) fn whole_halves(&self) -> Vec<Rc<Half>> {
        self.halves().iter().filter(|half| half.is_whole()).cloned().collect()
    }

    pub(super) fn first_whole_half(&self) -> Rc<Half> {
        let halves = self.halves.borrow();
        halves.iter().find(|half| half.is_whole()).expect("the last whole half stays so").clone()
    }

    /// Does `operation` on every working half. It succeeds if a whole one is left that did it.
    pub(super) async fn on_halves(
        &self,
        operation: impl AsyncFn(&Half) -> Result<(), DeviceError>,
    ) -> Result<(), DeviceError> {
        self.check()?;
        let attempt = async |half: &Rc<Half>| {
            if half.state.get() != CopyState::Failed
                && let Err(error) = operation(half).await
            {
                self.lose_half(half, error);
            }
        };
        match &*self.halves() {
            [only] => attempt(only).await,
            halves => drop(join_all(halves.iter().map(attempt)).await),
        }
        self.check()
    }

    /// A half that failed once is not asked again: it may have forgotten what it acknowledged.
    pub(super) fn lose_half(&self, half: &Half, error: DeviceError) {
        let is_ours = self.halves().iter().any(|ours| std::ptr::eq(&**ours, half));
        if !is_ours || half.state.get() == CopyState::Failed {
            return;
        }
        if half.is_whole() && self.whole_halves().len() == 1 {
            return self.fail(error);
        }
        tracing::error!(
            "mirror half {} failed: {error}; going on with the other. Replace it with \
             `admvdisk link --mirror`, or mend it and run `admvdisk recover`",
            half.name
        );
        half.state.set(CopyState::Failed);
        self.parted.set(true);
    }

    /// After a read error, tells one bad sector from a device that is gone.
    pub(super) async fn probe(&self, half: &Half) {
        for place in Place::SUPERBLOCKS {
            match half.read(place.range()).await {
                Ok(_) => return,
                Err(error) if place == Place::Superblock1 => self.lose_half(half, error),
                Err(_) => (),
            }
        }
    }

    /// Marks in the catalog the halves that have fallen behind. Until that is saved, a restart
    /// without the good half would take a stale one for the truth.
    pub(super) async fn record_lost_halves(&self) -> Result<(), DeviceError> {
        let halves = self.halves();
        let is_whole =
            |device: &str| halves.iter().any(|half| half.name == device && half.is_whole());
        let registry = &self.context.registry;
        let overstated = registry.get().fed(self.id()).is_some_and(|record| {
            record.halves.iter().any(|half| half.whole && !is_whole(&half.device))
        });
        if !overstated {
            return Ok(());
        }
        let demote = |record: &mut FedRecord| {
            for half in &mut record.halves {
                half.whole &= is_whole(&half.device);
            }
        };
        registry.update(|catalog| catalog.edit_fed(self.id(), demote)).await
    }
}
