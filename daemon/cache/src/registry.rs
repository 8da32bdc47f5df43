//! The catalog as last saved, and the one way to change it.

use std::cell::{Ref, RefCell};
use std::rc::Rc;

use vdm_io::DeviceError;
use vdm_io::sync::Semaphore;

use crate::catalog::Catalog;
use crate::host::Host;

pub struct Registry {
    host: Rc<dyn Host>,
    catalog: RefCell<Catalog>,
    saving: Semaphore,
}

impl Registry {
    pub fn new(host: Rc<dyn Host>) -> Self {
        Self { host, catalog: RefCell::default(), saving: Semaphore::new(1) }
    }

    pub fn get(&self) -> Ref<'_, Catalog> {
        self.catalog.borrow()
    }

    /// After an error, either version may be the one on disk: the caller must not act on the
    /// change, nor go on in a way that the change would make wrong.
    pub async fn update(&self, edit: impl FnOnce(&mut Catalog)) -> Result<(), DeviceError> {
        let _saving = self.saving.acquire(1).await;
        let mut catalog = self.get().clone();
        edit(&mut catalog);
        let Catalog { volumes, feds } = &mut catalog;
        feds.retain(|fed| volumes.iter().any(|volume| volume.link_to(fed.id).is_some()));
        for volume in volumes.iter_mut().filter(|volume| volume.may_hold_dirty()) {
            if self.get().volume(volume.id).is_some_and(|old| !old.may_hold_dirty()) {
                // In the same save as the policy that lets its FEDs turn dirty.
                for link in &mut volume.links {
                    link.drained = false;
                }
            }
        }
        self.host.save(catalog.clone()).await?;
        self.catalog.replace(catalog);
        Ok(())
    }

    /// Changes which records this engine answers for, without saving.
    pub async fn transfer<T>(&self, edit: impl FnOnce(&mut Catalog) -> T) -> T {
        let _saving = self.saving.acquire(1).await;
        edit(&mut self.catalog.borrow_mut())
    }
}
