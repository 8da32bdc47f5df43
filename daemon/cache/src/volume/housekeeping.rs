//! Work for quiet moments: failed FEDs, the BED's guard, and the map of metadata. It also starts the
//! tasks that a new BED and pins call for.

use std::cell::RefCell;
use std::rc::{Rc, Weak};

use vdm_io::sync::Access;
use vdm_io::{ByteOffset, ByteRange, Device, IoBuf};
use vdm_protocol::attributes::CacheState;
use vdm_protocol::policy::Policy;

use super::Volume;
use super::freeze::answer_snapshots;
use super::parts::Keep;
use super::warm::Warmer;
use crate::backing::Backing;
use crate::fed::EVERYTHING;
use crate::metadata::MetadataMap;
use crate::statistics::HitCount;

fn has_failed_fed(backing: &Backing) -> bool {
    let is_handled = matches!(
        backing.health.reported(),
        CacheState::SealedFedFailed | CacheState::SealedCacheFailed | CacheState::Recovering
    );
    !is_handled
        && backing
            .devices()
            .is_some_and(|devices| devices.links().any(|link| link.fed.check().is_err()))
}

pub(super) async fn run_in_background(volume: Rc<Volume>) {
    let Volume { context, backing, admission, guard, write_back, requests, .. } = &*volume;
    let watched_bed = RefCell::new(None::<Weak<dyn Device>>);
    let unwatched_bed = || {
        let is_watched = |bed: &_| {
            watched_bed.borrow().as_ref().is_some_and(|watched| watched.ptr_eq(&Rc::downgrade(bed)))
        };
        volume.bed().filter(|bed| !is_watched(bed))
    };
    let has_tasks = || unwatched_bed().is_some() || volume.warmer().are_pins_due();
    let is_urgent = || backing.health.is_stopping() || has_failed_fed(backing) || has_tasks();
    let has_chores = || {
        let devices =
            backing.devices().filter(|_| backing.health.is_up() && !backing.is_bed_away());
        devices.is_some_and(|devices| guard.is_untidy(&devices) || admission.is_metadata_stale())
    };
    loop {
        backing.wake.until(|| is_urgent() || has_chores()).await;
        context.runtime.timeout(context.tuning.lull, backing.wake.until(is_urgent)).await;
        if backing.health.is_stopping() {
            return;
        }
        if has_tasks() {
            if let Some(bed) = unwatched_bed() {
                watched_bed.replace(Some(Rc::downgrade(&bed)));
                context.runtime.spawn(answer_snapshots(volume.clone(), bed));
                let volume = volume.clone();
                context.runtime.spawn(async move { volume.guard.watch().await });
            }
            Warmer::warm_pins_in_background(&volume);
            continue;
        }
        if has_failed_fed(backing) {
            let _paused = write_back.pause().await;
            backing.fail_over().await;
            continue;
        }
        backing.review_outage();
        map_metadata(&volume).await;
        let _paused = write_back.between_rounds().await;
        if let Ok(devices) = backing.up() {
            guard.tidy(&devices, false, || requests.is_free(EVERYTHING, Access::Shared)).await;
        }
    }
}

/// Finds the volume's metadata again, if it may have moved.
pub(super) async fn map_metadata(volume: &Volume) {
    let Ok(devices) = volume.up() else { return };
    let read = async |range: ByteRange| {
        let buf = IoBuf::recycled(range.bytes() as usize);
        volume.read_into(range, buf, Keep::Nothing, &HitCount::default()).await.ok()
    };
    let discover = async |policy: &Policy| {
        let named = policy.metadata_ranges.iter();
        let named =
            named.map(|range| ByteRange::at(ByteOffset(range.offset_bytes), range.length_bytes));
        let named = named.chain(devices.bed.device.metadata_ranges()).collect();
        MetadataMap::discover(volume.backing.whole(), named, read).await
    };
    volume.admission.map_metadata(discover).await;
}
