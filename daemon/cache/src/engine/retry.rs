//! Trying again, with no administrator, the devices that a volume has lost or could not open.
//! A BED that fails under a running volume is the volume's own affair.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;

use vdm_io::DeviceError;
use vdm_protocol::attributes::ChildStatus;
use vdm_protocol::name::VolumeName;

use super::Engine;
use super::start_terms::Start;
use crate::backing::back_off;
use crate::error::CacheError;
use crate::fed::Fed;
use crate::host::Role;
use crate::units::Uid;
use crate::volume::{Retry, Volume};

/// The longest waits between two tries, in lulls.
const DOWN_WAIT_MAX: u32 = 5;
const DEGRADED_WAIT_MAX: u32 = 60;

/// What a volume lacks.
enum Need {
    /// It is down or sealed for a reason that may pass.
    Start,
    /// It runs without a FED that dropped out.
    Fed(Uid),
    MirrorHalf(Rc<Fed>),
    DualCopy(String),
}

fn absent_devices(volume: &Volume) -> Vec<String> {
    let children = volume.children().into_iter();
    let absent =
        children.filter(|child| matches!(child.status, ChildStatus::Missing | ChildStatus::Failed));
    absent.map(|child| child.device).collect()
}

fn needs(volume: &Volume) -> Vec<Need> {
    if volume.is_stopping() {
        return Vec::new();
    }
    let Ok(devices) = volume.up() else {
        return Vec::from_iter(volume.lifecycle().may_start_by_itself().then_some(Need::Start));
    };
    // A restart without the BED would take the volume down.
    if devices.bed.failure().is_some() {
        return Vec::new();
    }
    let (absent, mut needs) = (absent_devices(volume), Vec::new());
    let lacks_a_half = |fed: &Fed| {
        let halves = volume
            .children()
            .into_iter()
            .filter(|child| child.device == fed.name() || child.copy_of == Some(fed.name()));
        halves.into_iter().any(|half| absent.contains(&half.device))
    };
    for home in &devices.layout.homes {
        match &home.link {
            None => needs.push(Need::Fed(home.record.fed)),
            Some(link) if link.fed.check().is_ok() && lacks_a_half(&link.fed) => {
                needs.push(Need::MirrorHalf(link.fed.clone()))
            }
            Some(_) => (),
        }
    }
    if let Some(record) = volume.record().filter(|record| record.dual.is_some()) {
        let copies =
            absent.iter().filter(|device| record.beds().contains(&device.as_str())).cloned();
        needs.extend(copies.map(Need::DualCopy));
    }
    needs
}

impl Engine {
    pub(super) async fn retry_in_background(self: Rc<Self>) {
        let retried = Rc::new(RefCell::new(BTreeSet::new()));
        let next = || {
            let is_new = |volume: &Rc<Volume>| !retried.borrow().contains(&Rc::as_ptr(volume));
            self.volumes().into_iter().find(|volume| is_new(volume) && !needs(volume).is_empty())
        };
        let trouble = &self.context.watchdog.trouble;
        loop {
            trouble.until(|| self.stopped.get() || next().is_some()).await;
            let Some(volume) = next().filter(|_| !self.stopped.get()) else { return };
            retried.borrow_mut().insert(Rc::as_ptr(&volume));
            let (engine, retried) = (self.clone(), retried.clone());
            self.context.runtime.spawn(async move {
                engine.retry(&volume).await;
                retried.borrow_mut().remove(&Rc::as_ptr(&volume));
                engine.context.watchdog.trouble.notify();
            });
        }
    }

    /// Ends once the volume has lacked nothing for a whole wait, so that the waits for a device
    /// that comes and goes grow too.
    async fn retry(&self, volume: &Volume) {
        let (runtime, trouble) = (&self.context.runtime, &self.context.watchdog.trouble);
        let (mut since, mut reason) = (runtime.now(), String::new());
        for tries in 1.. {
            let is_up = volume.up().is_ok();
            let retry = Retry { since, devices: absent_devices(volume), reason: reason.clone() };
            volume.lifecycle().show_retry(Some(retry).filter(|_| !needs(volume).is_empty()));
            let lulls_max = if is_up { DEGRADED_WAIT_MAX } else { DOWN_WAIT_MAX };
            let wait = back_off(tries + 2 * u32::from(is_up), self.context.tuning.lull, lulls_max);
            let has_changed = || self.stopped.get() || (is_up && volume.up().is_err());
            runtime.timeout(wait, trouble.until(has_changed)).await;
            let lacking = needs(volume);
            if self.stopped.get() || lacking.is_empty() {
                break;
            }
            for need in lacking {
                if let Err(error) = self.supply(volume, need).await {
                    reason = error.addressed_to(&volume.name());
                }
            }
            if needs(volume).is_empty() && volume.up().is_ok() {
                tracing::info!("volume {} has all its devices again", volume.name());
                since = runtime.now();
            }
        }
        volume.lifecycle().show_retry(None);
    }

    async fn supply(&self, volume: &Volume, need: Need) -> Result<(), CacheError> {
        // Clients are paused for a restart only once the device has been seen to work.
        match &need {
            Need::MirrorHalf(fed) => return fed.refill().await,
            Need::DualCopy(device) => {
                self.probe(device).await.map_err(CacheError::device(device))?
            }
            Need::Fed(_) | Need::Start => (),
        }
        let _turn = volume.take_turn().await;
        if self.stopped.get() || needs(volume).is_empty() {
            return Ok(());
        }
        let record = volume.record().map(|record| record.clone()).ok_or(CacheError::Stopping)?;
        // With those that the volume still has although they were closed.
        let mut feds = self.open_feds.all();
        if let Some(devices) = volume.devices() {
            feds.extend(devices.links().map(|link| link.fed.clone()));
        }
        for fed in &feds {
            if record.link_to(fed.id()).is_some() && !self.revive_without_loss(fed).await? {
                return Err(volume.lifecycle().leave_to_administrator(&fed.name()));
            }
        }
        if let Need::Fed(id) = need
            && record.link_to(id).is_some()
        {
            self.working_fed(id, &Rc::default()).await?;
        }
        if volume.up().is_err() {
            // An earlier failure to save may have left some other version on disk.
            volume.control().save(|_| ()).await?;
        } else if needs(volume).is_empty() {
            return Ok(());
        }
        self.start(volume, Start { is_retry: true, ..Start::of(volume) }).await
    }

    /// Stops waiting for a half of a FED that is about to be unlinked, if that loses nothing.
    pub(super) fn cut_off_if_stalled(&self, name: &VolumeName, device: &str, discard_dirty: bool) {
        let Some(devices) = self.volume(name).ok().and_then(|volume| volume.devices()) else {
            return;
        };
        for fed in devices.links().map(|link| &link.fed) {
            let halves = fed.halves();
            let has_other = halves.iter().any(|half| half.name != device && half.is_whole());
            let links = fed.links();
            let is_expendable = links.iter().all(|link| !link.holdings().has_unwritten())
                || (discard_dirty && links.len() == 1);
            if halves.iter().any(|half| half.name == device) && (has_other || is_expendable) {
                self.context.watchdog.cut_off(device);
            }
        }
    }

    async fn probe(&self, name: &str) -> Result<(), DeviceError> {
        let device = match self.context.open(name, Role::Bed { read_only: false }).await {
            // The volume still has the copy open, although it has failed.
            Err(DeviceError::Busy(_)) => return self.context.watchdog.check(name),
            opened => opened?,
        };
        device.close().await
    }

    /// Returns false if going on with the FED would lose writes that were answered.
    async fn revive_without_loss(&self, fed: &Rc<Fed>) -> Result<bool, CacheError> {
        let _opening = self.lock_fed(fed.id()).await;
        let has_dirty = fed.links().iter().any(|link| link.holdings().has_unwritten());
        if fed.check().is_ok() || !has_dirty || !fed.has_uncommitted() {
            return Ok(true);
        }
        Ok(!fed.is_closed() && fed.revive(&Rc::default()).await?)
    }
}
