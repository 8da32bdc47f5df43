//! What a test does to a disk behind the back of its user.

use std::time::SystemTime;

use super::{Contents, Mishap, SimDisk};
use crate::medium::Medium;
use crate::{ByteOffset, ByteRange, IoBuf};

/// A copy of what a [`SimDisk`] held durably at one moment.
pub struct Image {
    durable: Medium,
    changes_made: u64,
    modified: SystemTime,
    holder: Option<String>,
}

impl SimDisk {
    /// What a read would return now.
    pub fn peek(&self, range: ByteRange) -> IoBuf {
        let mut buf = IoBuf::recycled(range.bytes() as usize);
        self.contents.borrow().current.read(range, &mut buf);
        buf
    }

    /// Changes the medium durably and at once, as another program would.
    pub fn poke(&self, offset: ByteOffset, data: &[u8]) {
        let (range, contents) =
            (ByteRange::at(offset, data.len() as u64), &mut *self.contents.borrow_mut());
        contents.changes_made += 1;
        contents.current.write(range, data);
        contents.durable.write(range, data);
        self.modified.set(self.now());
        self.is_poked.set(self.reports_pokes.get());
        self.poked.notify();
    }

    pub fn image(&self) -> Image {
        let Contents { durable, changes_made, .. } = &*self.contents.borrow();
        let holder = self.holder.borrow().clone();
        Image {
            durable: durable.clone(),
            changes_made: *changes_made,
            modified: self.modified.get(),
            holder,
        }
    }

    /// Copies an image over the disk, as another program would.
    pub fn put_back(&self, image: &Image) {
        let contents = &mut *self.contents.borrow_mut();
        (contents.current, contents.durable) = (image.durable.clone(), image.durable.clone());
        contents.unsynced.clear();
        self.modified.set(self.now());
        contents.changes_made += 1;
    }

    /// Makes it as if nothing had happened since the image was taken.
    pub fn rewind(&self, image: &Image) {
        self.put_back(image);
        self.contents.borrow_mut().changes_made = image.changes_made;
        self.modified.set(image.modified);
        self.holder.replace(image.holder.clone());
    }

    /// Decay, which leaves the change stamp as it was.
    pub fn flip_bit(&self, offset: ByteOffset) {
        let (sector, bit) = (ByteRange::at(offset, 1).align_out(512), 1 << self.sim.below(8));
        let Contents { current, durable, unsynced, .. } = &mut *self.contents.borrow_mut();
        // Reads get an unsynced change, which would otherwise undo the decay at some later cut.
        let is_covered = unsynced.iter().any(|change| change.range.overlaps(sector));
        for medium in [durable].into_iter().chain((!is_covered).then_some(current)) {
            let mut meant = [0; 512];
            medium.read(sector, &mut meant);
            let mut shown = meant;
            shown[(offset.0 - sector.start) as usize] ^= bit;
            medium.write(sector, &shown);
            self.fault_log.borrow_mut().distort(sector.offset(), &shown, &meant);
        }
        self.log(Mishap::FlipAtRest);
    }
}
