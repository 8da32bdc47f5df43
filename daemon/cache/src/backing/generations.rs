//! The numbers by which a volume's FEDs and the catalog show which of them is an earlier copy.
//!
//! A new generation is committed on the FEDs, then saved in the catalog, and then noted on the FEDs
//! as saved. So wherever the power is cut, for each link that has not dropped out:
//! `saved_generation` on the FED <= `generation` in the catalog <= `generation` on the FED.
//!
//! A save is too slow to follow each flush. So a FED also counts steps, and the host is told of each
//! once it is committed. What the host remembers of them is never ahead of the FED either.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use vdm_io::sync::{Event, Semaphore};
use vdm_io::{DeviceError, Moment};
use vdm_protocol::policy::Policy;

use super::{Backing, Devices};
use crate::catalog::{Catalog, StepNote, VolumeRecord};
use crate::error::CacheError;
use crate::format::DirectoryEntry;
use crate::units::Uid;

/// Background saves take at most about one part in this many of the time.
const REST_PER_SAVE: u32 = 20;
/// The shortest time between two steps.
const STEP_INTERVAL: Duration = Duration::from_millis(2);

/// Why a generation ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Occasion {
    /// The volume is about to serve. No request is in progress.
    Start,
    Running,
    /// It is letting go of its devices. No request is in progress.
    Stop,
}

pub struct Generations {
    /// The volume's data has changed since the present generation began.
    is_due: Cell<bool>,
    wake: Event,
    advancing: Semaphore,
    next_step: Cell<Moment>,
}

impl Default for Generations {
    fn default() -> Self {
        Self {
            is_due: Cell::new(false),
            wake: Event::default(),
            advancing: Semaphore::new(1),
            next_step: Cell::default(),
        }
    }
}

/// The links whose FEDs hold nothing that the BED lacks.
fn drained_links(devices: &Devices) -> Vec<Uid> {
    let drained = devices.persistent_links().filter(|link| !link.holdings().has_unwritten());
    drained.map(|link| link.directory().link).collect()
}

impl Generations {
    /// A request that changes data has ended.
    #[inline]
    pub fn note_change(&self) {
        if !self.is_due.replace(true) {
            self.wake.notify();
        }
    }

    /// Lets the background task see that the volume is stopping.
    pub fn wake(&self) {
        self.wake.notify();
    }

    /// Commits the FEDs, for a flush or before a write to the BED. That is a step for each that
    /// has something to commit, if one is due.
    pub async fn commit(&self, backing: &Backing, devices: &Devices) -> Result<(), DeviceError> {
        let (now, mut notes) = (backing.context.runtime.now(), Vec::new());
        if now >= self.next_step.get() {
            for link in devices.persistent_links().filter(|link| link.fed.needs_another_commit()) {
                link.edit_directory(|directory| {
                    directory.step = directory.step.saturating_add(1);
                    let DirectoryEntry { link, generation, step, .. } = *directory;
                    notes.push(StepNote { link, generation, step });
                });
                self.next_step.set(now + STEP_INTERVAL);
            }
        }
        devices.commit().await?;
        for note in notes {
            backing.context.host.note_step(note);
        }
        Ok(())
    }

    /// Begins a new generation, after which no earlier copy of a FED or of the catalog is taken for
    /// the present one. A failure leaves the numbers valid. Only at a start must it be acted on.
    pub async fn advance(
        &self,
        backing: &Backing,
        devices: &Devices,
        occasion: Occasion,
    ) -> Result<(), CacheError> {
        let _alone = self.advancing.acquire(1).await;
        // Those that the caller has may have lost a link while we waited.
        let running = backing.devices();
        let devices = match (occasion, &running) {
            (Occasion::Start, _) => devices,
            (_, Some(running)) => running,
            (_, None) => return Ok(()),
        };
        let Some(mut record) = backing.record().map(|record| record.clone()) else { return Ok(()) };
        self.is_due.set(false);
        let on_feds = devices.persistent_links().map(|link| link.directory().generation);
        let highest = on_feds.chain(record.links.iter().map(|link| link.generation)).max();
        let next = highest.unwrap_or(0).saturating_add(1);
        let mut told = Vec::new();
        for link in devices.persistent_links() {
            link.edit_directory(|directory| directory.generation = next);
            told.push(link.directory().link);
        }
        let drained = drained_links(devices);
        devices.commit().await.map_err(|source| {
            let failed = devices.links().find(|link| link.fed.check().is_err());
            let fed = failed.map(|link| link.fed.name()).unwrap_or_default();
            CacheError::fed_lost(&record.name, &fed, &CacheError::device(&fed)(source))
        })?;

        let note = |record: &mut VolumeRecord| {
            let stays_drained = occasion == Occasion::Stop || !record.may_hold_dirty();
            for link in record.links.iter_mut().filter(|link| told.contains(&link.id)) {
                (link.generation, link.step) = (next, 0);
                if occasion != Occasion::Running {
                    link.drained = stays_drained && drained.contains(&link.id);
                }
            }
            record.restored &= occasion != Occasion::Start;
        };
        let before = record.clone();
        note(&mut record);
        if record == before {
            return Ok(());
        }
        let edit = |catalog: &mut Catalog| catalog.edit_volume(backing.id(), note);
        backing.context.registry.update(edit).await.map_err(CacheError::Save)?;

        let running = backing.devices();
        let devices = running.as_deref().unwrap_or(devices);
        for link in devices.persistent_links() {
            if told.contains(&link.directory().link) {
                link.edit_directory(|directory| directory.saved_generation = next);
                link.fed.commit_soon();
            }
        }
        // A FED that has failed is dealt with by whoever uses it next.
        let _ = devices.commit().await;
        Ok(())
    }

    /// [`Generations::advance`] for a volume that goes on whether or not it succeeds.
    pub async fn try_advance(&self, backing: &Backing, occasion: Occasion) {
        if let Some(devices) = backing.devices()
            && let Err(error) = self.advance(backing, &devices, occasion).await
        {
            tracing::warn!("volume {} stays in its generation: {error}", backing.name());
        }
    }

    /// Notes which FEDs are drained for good, once every request follows `policy`.
    pub async fn note_drained(&self, backing: &Backing, policy: &Policy) -> Result<(), CacheError> {
        let note = |record: &mut VolumeRecord| {
            let drained = backing.devices().map(|devices| drained_links(&devices));
            if record.policy == *policy && !record.may_hold_dirty() {
                for link in &mut record.links {
                    link.drained |= drained.iter().flatten().any(|&id| id == link.id);
                }
            }
        };
        let Some(before) = backing.record().map(|record| record.clone()) else { return Ok(()) };
        let mut after = before.clone();
        note(&mut after);
        if after == before {
            return Ok(());
        }
        backing.save(|catalog| catalog.edit_volume(backing.id(), note)).await
    }

    /// Ends a generation soon after each change, with no request waiting for it.
    pub async fn run_in_background(backing: Rc<Backing>) {
        let Backing { context, health, generations, .. } = &*backing;
        let (runtime, mut rest) = (&context.runtime, context.tuning.lull);
        loop {
            generations.wake.until(|| generations.is_due.get() || health.is_stopping()).await;
            runtime.timeout(rest, generations.wake.until(|| health.is_stopping())).await;
            if health.is_stopping() {
                return;
            }
            let began = runtime.now();
            if generations.is_due.take() && backing.up().is_ok() {
                generations.try_advance(&backing, Occasion::Running).await;
            }
            let lull = context.tuning.lull;
            rest = ((runtime.now() - began) * REST_PER_SAVE).clamp(lull, 10 * lull);
        }
    }
}
