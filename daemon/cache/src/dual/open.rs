//! Opening the two copies, and deciding which of them can be trusted.

use std::any::Any;
use std::rc::Rc;

use vdm_io::Device;

use super::Dual;
use super::evidence::{shows_change, stamp_of};
use crate::catalog::{DualRecord, StampRecord, VolumeRecord};
use crate::context::Context;
use crate::error::CacheError;
use crate::guard::{WRITTEN_BEHIND, differs, is_intact, read_place};
use crate::host::Role;

/// An open copy, compared with what the catalog remembers.
struct Found {
    device: Rc<dyn Device>,
    identity: Option<u64>,
    stamp: Option<StampRecord>,
    /// Whether its probes match, and whether its stamp does. More is better.
    likeness: (bool, bool),
    /// `None` if that write is unknown, or its place cannot be read.
    has_last_write: Option<bool>,
}

const UNCHANGED: (bool, bool) = (true, true);

/// Opens a volume's BED, or the two copies of one that is dual-logged. Those must only be read
/// until [`begin_levelling`].
pub async fn open_bed(
    context: &Rc<Context>,
    record: &VolumeRecord,
    force: bool,
) -> Result<Rc<dyn Device>, CacheError> {
    if record.dual.is_some() {
        return Ok(Dual::open(context, record, force).await?);
    }
    let opened = context.open(&record.bed, Role::Bed { read_only: record.read_only }).await;
    opened.map_err(CacheError::device(&record.bed))
}

/// The volume has accepted the BED, so one copy of it may be written over the other. Returns
/// whether it has two.
pub fn begin_levelling(bed: &dyn Device) -> bool {
    let Some(dual) = (bed as &dyn Any).downcast_ref::<Dual>() else { return false };
    dual.may_level.set(true);
    dual.wake.notify();
    true
}

impl Dual {
    /// With `force`, copies that have moved are accepted, and one that has changed is filled again
    /// from the other.
    async fn open(
        context: &Rc<Context>,
        volume: &VolumeRecord,
        force: bool,
    ) -> Result<Rc<Self>, CacheError> {
        let mut record = volume.dual.clone().expect("the caller checked");
        let name = &volume.name;
        let mut failure = CacheError::Refused(format!(
            "neither copy of {name} is whole; bring back the one that served last and run `admvdisk recover {name}`"
        ));
        let mut found = [None, None];
        for (index, place) in found.iter_mut().enumerate() {
            match open_copy(context, volume, &record, index).await {
                Ok(copy) => *place = Some(copy),
                Err(error) => {
                    tracing::error!("a copy of volume {name} cannot be used: {error}");
                    failure = error;
                }
            }
        }
        for index in strangers(&record, &found, force) {
            failure = CacheError::Outdated(format!(
                "{}: it is another device than before; put it back and run `admvdisk recover {name}`. If the volume's files were only moved, add --force",
                record.copies[index].device
            ));
            tracing::error!("a copy of volume {name} cannot be used: {failure}");
            close(found[index].take()).await;
        }
        let has_whole = (0..2).any(|index| found[index].is_some() && record.copies[index].whole);
        let judged =
            if has_whole { judge(volume, &mut record, &found, force) } else { Err(failure) };
        if let Err(error) = judged {
            close(found.into_iter().flatten()).await;
            return Err(error);
        }
        if let Some(index) = copy_behind(&record, &found) {
            let device = &record.copies[index].device;
            tracing::warn!(
                "the copy on {device} lacks the last write to {name}, and is filled again"
            );
            record.copies[index].whole = false;
        }
        let dual = Self::new(context, volume, &record, found.map(|copy| Some(copy?.device)));
        if let Err(error) = dual.save().await {
            dual.close_all_but(None).await;
            return Err(CacheError::Save(error));
        }
        Ok(dual)
    }
}

/// The present size of a copy that is closed, if it is in its place.
pub(super) async fn size_of_copy(
    context: &Context,
    volume: &VolumeRecord,
    record: &DualRecord,
    index: usize,
) -> Option<u64> {
    let Found { device, identity, .. } = open_copy(context, volume, record, index).await.ok()?;
    let size_bytes = device.info().size_bytes;
    device.close().await.ok()?;
    (!differs(record.identities[index], identity)).then_some(size_bytes)
}

async fn close(copies: impl IntoIterator<Item = Found>) {
    for copy in copies {
        let _ = copy.device.close().await;
    }
}

async fn open_copy(
    context: &Context,
    volume: &VolumeRecord,
    record: &DualRecord,
    index: usize,
) -> Result<Found, CacheError> {
    let name = &record.copies[index].device;
    let device = context.open(name, Role::Bed { read_only: false }).await;
    let device = device.map_err(CacheError::device(name))?;
    let examine = async {
        if device.info().size_bytes < volume.size_bytes {
            return Err(CacheError::Refused(format!(
                "{name}: it has shrunk; put it back and run `admvdisk recover`"
            )));
        }
        let identity = device.fingerprint().await.map_err(CacheError::device(name))?.identity;
        let stamp = stamp_of(&*device).await.map_err(CacheError::device(name))?;
        let mut has_contents = true;
        for &probe in &record.probes {
            has_contents &= is_intact(&*device, probe).await;
        }
        let likeness = (has_contents, !shows_change(record.stamps[index], stamp));
        let has_last_write = match record.last_write {
            Some(probe) => {
                read_place(&*device, probe.range()).await.map(|data| probe.matches(&data))
            }
            None => None,
        };
        Ok(Found { device: device.clone(), identity, stamp, likeness, has_last_write })
    };
    let found = examine.await;
    if found.is_err() {
        let _ = device.close().await;
    }
    found
}

/// The copies that are other devices than before, and must be neither read nor written. `force`
/// takes one for a moved copy if it has kept its stamp, or if no whole copy is where it was.
fn strangers(record: &DualRecord, found: &[Option<Found>; 2], force: bool) -> Vec<usize> {
    let has_moved = |index: usize, copy: &Found| differs(record.identities[index], copy.identity);
    let present = || (0..2).filter_map(|index| Some((index, found[index].as_ref()?)));
    let all_moved =
        present().all(|(index, copy)| has_moved(index, copy) || !record.copies[index].whole);
    let is_accepted = |index: usize, copy: &Found| {
        let has_stamp = copy.stamp.is_some() && copy.stamp == record.stamps[index];
        force && (all_moved || has_stamp) && copy.identity != record.identities[1 - index]
    };
    let refused =
        present().filter(|&(index, copy)| has_moved(index, copy) && !is_accepted(index, copy));
    refused.map(|(index, _)| index).collect()
}

/// The one of two whole copies that lacks the last synced write. It is an earlier copy, or it alone
/// took a later write that was never synced. The other is right in both cases.
fn copy_behind(record: &DualRecord, found: &[Option<Found>; 2]) -> Option<usize> {
    let has_write =
        |index: usize| found[index].as_ref().filter(|_| record.copies[index].whole)?.has_last_write;
    match (has_write(0)?, has_write(1)?) {
        (false, true) => Some(0),
        (true, false) => Some(1),
        _ => None,
    }
}

/// Refuses copies that have changed, or makes `record` describe them as they are now.
fn judge(
    volume: &VolumeRecord,
    record: &mut DualRecord,
    found: &[Option<Found>; 2],
    force: bool,
) -> Result<(), CacheError> {
    let name = &volume.name;
    let likeness = [0, 1].map(|index| {
        found[index].as_ref().filter(|_| record.copies[index].whole).map(|copy| copy.likeness)
    });
    let best = usize::from(likeness[1] > likeness[0]);
    let (kept, other) = (&record.copies[best].device, &record.copies[1 - best].device);
    let has_both = found.iter().all(Option::is_some);
    if volume.restored && has_both && likeness != [Some(UNCHANGED); 2] {
        return Err(CacheError::Outdated(format!(
            "the state file is too old to say which of {kept} and {other} is up to date; move the one that is not out of the way, and run `admvdisk recover {name} --force`"
        )));
    }
    let has_changed = |index: &usize| likeness[*index].is_some_and(|it| it != UNCHANGED);
    if let Some(changed) = [1 - best, best].into_iter().find(has_changed) {
        if !force {
            let outcome = if has_both {
                format!(
                    "keeps {kept} and overwrites {other}; to keep {other} instead, move {kept} out of the way first"
                )
            } else {
                "goes on with it as it is".to_owned()
            };
            return Err(CacheError::Outdated(format!(
                "the copy on {} is an earlier one, or {WRITTEN_BEHIND}. Put it back as it was and run `admvdisk recover {name}`. With --force, that {outcome}",
                record.copies[changed].device
            )));
        }
        record.copies[1 - best].whole = false;
        (record.stamps, record.probes) = ([None; 2], Vec::new());
    }
    for (index, copy) in found.iter().enumerate() {
        if let Some(copy) = copy {
            record.identities[index] = copy.identity.or(record.identities[index]);
            // Levelling is about to write to unsettled regions.
            let stamp = copy.stamp.filter(|_| record.unsettled.is_empty());
            record.stamps[index] = record.stamps[index].and(stamp);
        }
    }
    Ok(())
}
