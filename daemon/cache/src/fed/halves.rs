//! Doing I/O on every half of a FED, and going on without one that fails.

use std::cell::{Cell, Ref, RefCell};
use std::rc::Rc;

use futures_util::future::join_all;
use vdm_io::DeviceError;
use vdm_io::sync::Semaphore;

use super::{Fed, Half};
use crate::catalog::FedRecord;
use crate::copy_state::CopyState;
use crate::format::Place;

/// The devices of a FED, and which of them count.
pub struct Halves {
    /// Replaced as a whole, so that an operation can keep the set it started with.
    list: RefCell<Rc<[Rc<Half>]>>,
    /// A half has dropped out, and the other has yet to leave it behind.
    pub parted: Cell<bool>,
    /// A half that could not be compared with the other when a restored volume opened the FED.
    pub unseen: RefCell<Option<String>>,
    /// One unit for each data write in flight. A copy between halves takes them all.
    pub storing: Semaphore,
    /// Held while a half is added, filled or taken away.
    pub resynchronising: Semaphore,
}

impl Halves {
    /// The catalog names `named` halves, which may be more than are working.
    pub fn new(list: Vec<Rc<Half>>, named: usize) -> Self {
        Self {
            parted: Cell::new(list.len() < named),
            list: RefCell::new(list.into()),
            unseen: RefCell::default(),
            storing: Semaphore::new(u32::MAX.into()),
            resynchronising: Semaphore::new(1),
        }
    }

    #[inline]
    pub fn borrow(&self) -> Ref<'_, Rc<[Rc<Half>]>> {
        self.list.borrow()
    }

    pub fn replace(&self, list: Rc<[Rc<Half>]>) -> Rc<[Rc<Half>]> {
        self.list.replace(list)
    }

    pub fn whole(&self) -> Vec<Rc<Half>> {
        self.borrow().iter().filter(|half| half.is_whole()).cloned().collect()
    }

    pub fn first_whole(&self) -> Rc<Half> {
        let list = self.borrow();
        list.iter().find(|half| half.is_whole()).expect("the last whole half stays so").clone()
    }

    /// A half that failed once is not asked again: it may have forgotten what it acknowledged.
    /// Gives the error back if no other half is whole.
    fn lose(&self, half: &Half, error: DeviceError) -> Result<(), DeviceError> {
        let is_ours = self.borrow().iter().any(|ours| std::ptr::eq(&**ours, half));
        if !is_ours || half.state.get() == CopyState::Failed {
            return Ok(());
        }
        if half.is_whole() && self.whole().len() == 1 {
            return Err(error);
        }
        tracing::error!(
            "mirror half {} failed: {error}; going on with the other. Replace it with \
             `admvdisk link --mirror`, or mend it and run `admvdisk recover`",
            half.name
        );
        half.state.set(CopyState::Failed);
        self.parted.set(true);
        Ok(())
    }
}

impl Fed {
    pub fn halves(&self) -> Rc<[Rc<Half>]> {
        self.halves.borrow().clone()
    }

    /// A half that may be newer than the one in use, unless the catalog is current.
    pub fn unseen_half(&self) -> Option<String> {
        let (catalog, unseen) = (self.context.registry.get(), self.halves.unseen.borrow().clone()?);
        Some(unseen)
            .filter(|unseen| catalog.fed_on(unseen).is_some() && self.halves.whole().len() == 1)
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

    pub(super) fn lose_half(&self, half: &Half, error: DeviceError) {
        if let Err(error) = self.halves.lose(half, error) {
            self.fail(error);
        }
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
        // The half that is left may have become whole just before a save that failed.
        let correct = |record: &mut FedRecord| {
            for half in &mut record.halves {
                half.whole = is_whole(&half.device);
            }
        };
        registry.update(|catalog| catalog.edit_fed(self.id(), correct)).await
    }
}
