//! Telling the device about slots that stay free, so that it need not keep their contents.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use vdm_io::ByteRange;

use super::slots::GROUP_SLOTS;
use super::{Fed, Half};
use crate::bitset::BitSet;
use crate::format::Geometry;
use crate::units::Slot;

/// Slots are trimmed once they have been free for so many lulls.
const FREE_LULLS: u32 = 60;
const TRIM_BYTES_MAX: u64 = 1 << 30;

pub struct Trimmer {
    is_running: Cell<bool>,
    /// The fewest slots that were free at a commit since it last ran.
    fewest_free: Cell<u32>,
    /// Groups of slots that have not been used since they were trimmed.
    trimmed: RefCell<BitSet>,
}

impl Trimmer {
    pub fn new(geometry: &Geometry) -> Self {
        let trimmed = RefCell::new(BitSet::new(geometry.slots.div_ceil(GROUP_SLOTS)));
        Self { is_running: Cell::new(false), fewest_free: Cell::new(u32::MAX), trimmed }
    }
}

/// Starts trimming if many slots have come free.
pub(super) fn trim_later(fed: &Rc<Fed>) {
    let (trimmer, free) = (&fed.trimmer, fed.table.borrow().slots.free_count());
    trimmer.fewest_free.update(|fewest| fewest.min(free));
    let has_grown = free - trimmer.fewest_free.get() >= GROUP_SLOTS + fed.geometry.spare_slots();
    if has_grown && !fed.volatile && !trimmer.is_running.replace(true) {
        fed.context.runtime.spawn(trim_free_slots(fed.clone()));
    }
}

async fn trim_free_slots(fed: Rc<Fed>) {
    while watch_and_trim(&fed).await {}
    fed.trimmer.is_running.set(false);
    if fed.check().is_ok() {
        trim_later(&fed);
    }
}

/// Trims the groups that are free now and stay so. Returns whether there were any.
async fn watch_and_trim(fed: &Fed) -> bool {
    fed.trimmer.fewest_free.set(fed.table.borrow().slots.free_count());
    let (mut groups, mut has_trimmed) = (untrimmed_groups(fed), false);
    if groups.is_empty() {
        return false;
    }
    let closing = fed.wake.until(|| fed.closed.get());
    fed.context.runtime.timeout(FREE_LULLS * fed.context.tuning.lull, closing).await;
    // Slots are taken lowest first, so those above all that were taken have stayed free.
    let taken_below = fed.table.borrow().slots.taken_below();
    groups.retain(|group| group * GROUP_SLOTS >= taken_below);
    let groups_max = (TRIM_BYTES_MAX / fed.geometry.bytes(GROUP_SLOTS)) as usize;
    for run in groups.chunk_by(|one, next| one + 1 == *next) {
        let mut rest = run;
        while let Some(&first) = rest.first()
            && let trimmed @ 1.. = trim_groups(fed, first, rest.len().min(groups_max)).await
        {
            (rest, has_trimmed) = (&rest[trimmed..], true);
        }
    }
    has_trimmed
}

/// The groups that are free and not yet trimmed. It starts a new watch of which slots are taken.
fn untrimmed_groups(fed: &Fed) -> Vec<u32> {
    let (slots, trimmed) =
        (&mut fed.table.borrow_mut().slots, &mut *fed.trimmer.trimmed.borrow_mut());
    for group in 0..slots.taken_below().div_ceil(GROUP_SLOTS) {
        trimmed.remove(group);
    }
    slots.forget_taken();
    let groups = 0..fed.geometry.slots / GROUP_SLOTS;
    groups.filter(|&group| slots.is_group_free(group) && !trimmed.contains(group)).collect()
}

/// Trims up to `count` groups from `first`, as far as they can be spared, and returns how many.
async fn trim_groups(fed: &Fed, first: u32, count: usize) -> usize {
    let _storing = fed.halves.storing.acquire(1).await;
    let mut groups = first..first;
    {
        // They are out of use meanwhile, or a write to one could be overtaken by the trim.
        let slots = &mut fed.table.borrow_mut().slots;
        while groups.len() < count
            && slots.free_count() >= GROUP_SLOTS + fed.geometry.spare_slots()
            && slots.withhold_group(groups.end)
        {
            groups.end += 1;
        }
    }
    let [start, end] = [groups.start, groups.end]
        .map(|group| fed.geometry.slot_offset(Slot(group * GROUP_SLOTS)).0);
    // A trim is only a hint, so its failure is none of the FED's.
    let trim = async |half: &Half| half.device.trim(ByteRange { start, end }).await.or(Ok(()));
    let is_done = !groups.is_empty() && fed.on_halves(trim).await.is_ok();
    for group in groups.clone() {
        fed.table.borrow_mut().slots.release_group(group);
        fed.trimmer.trimmed.borrow_mut().insert(group);
    }
    fed.progress.notify();
    if is_done { groups.len() } else { 0 }
}
