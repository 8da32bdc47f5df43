//! The devices of a running volume, and which FED caches which block.
//!
//! Each stripe of a volume has one home FED. A block is therefore never on two FEDs, and no FED's
//! commits need ordering against another's.

use std::rc::Rc;

use futures_util::future::join_all;
use vdm_io::{ByteRange, DeviceError};

use super::bed::Bed;
use crate::catalog::LinkRecord;
use crate::fed::{EVERYTHING, Link};
use crate::format::Discard;
use crate::units::{Uid, mix};

/// The most of a request that is handled in one piece.
const SEGMENT_BYTES: u64 = 1 << 20;

/// A FED that some of the volume's stripes belong on.
#[derive(Clone)]
pub struct Home {
    pub record: LinkRecord,
    /// `None` if the FED has dropped out. Its stripes then go uncached.
    pub link: Option<Link>,
}

#[derive(Clone)]
pub struct Layout {
    pub homes: Vec<Home>,
    /// At least the block size of every FED.
    pub stripe_bytes: u64,
}

/// Replaced as a whole, so that a request keeps the ones it started with.
#[derive(Clone)]
pub struct Devices {
    pub bed: Rc<Bed>,
    pub layout: Layout,
    /// The layout being changed to. Meanwhile a FED may hold strays: clean blocks whose home it is not.
    pub next: Option<Layout>,
}

impl Layout {
    /// Weighted rendezvous hashing: a new FED takes its share evenly from the others, and one that
    /// goes moves nothing but its own stripes. Stored FEDs depend on every bit of this.
    #[inline]
    pub fn home(&self, offset: u64) -> Option<&Home> {
        if self.homes.len() <= 1 {
            return self.homes.first();
        }
        let stripe = offset / self.stripe_bytes;
        self.homes.iter().min_by_key(|home| {
            let hash = mix(mix(stripe) ^ home.record.id.0) | 1;
            // Minus the logarithm of hash / 2^64, in fixed point, linear between powers of two.
            let fraction = (hash << hash.leading_zeros() << 1) >> 32;
            let distance = ((u64::from(hash.leading_zeros()) + 1) << 32) - fraction;
            (
                (u128::from(distance) << 64) / u128::from(home.record.weight_bytes.max(1)),
                home.record.id.0,
            )
        })
    }
}

impl Devices {
    #[inline]
    pub fn home(&self, offset: u64) -> Option<&Link> {
        self.layout.home(offset)?.link.as_ref()
    }

    pub fn links(&self) -> impl Iterator<Item = &Link> {
        self.layout.homes.iter().filter_map(|home| home.link.as_ref())
    }

    pub fn persistent_links(&self) -> impl Iterator<Item = &Link> {
        self.links().filter(|link| !link.fed.volatile)
    }

    #[inline]
    pub fn is_moving(&self, offset: u64) -> bool {
        let home_in = |layout: &Layout| layout.home(offset).map(|home| home.record.id);
        self.next.as_ref().is_some_and(|next| home_in(next) != home_in(&self.layout))
    }

    /// Whether `link` is the home of the block at `offset`.
    pub fn is_home(&self, link: &Link, offset: u64) -> bool {
        self.home(offset).is_some_and(|home| std::ptr::eq(home, link))
    }

    pub async fn drop_strays(&self) {
        for link in self.links() {
            link.purge(EVERYTHING, |entry| !entry.dirty && !self.is_home(link, entry.valid.start))
                .await;
        }
    }

    /// Cuts a request into pieces that each have one home. `fine` makes them no larger than a stripe.
    #[inline]
    pub fn segments(
        &self,
        range: ByteRange,
        fine: bool,
    ) -> impl Iterator<Item = ByteRange> + use<> {
        let striped = fine || self.layout.homes.len() > 1 || self.next.is_some();
        range.split(if striped { self.layout.stripe_bytes } else { SEGMENT_BYTES })
    }

    pub fn dirty_buffers(&self) -> u64 {
        self.links().map(|link| u64::from(link.holdings().dirty_buffers)).sum()
    }

    /// Of dirty buffers and pending ranges.
    pub fn unwritten_bytes(&self) -> u64 {
        self.links().map(|link| link.holdings().dirty_bytes + link.holdings().discard_bytes).sum()
    }

    /// Whether the cache has anything that the BED lacks.
    pub fn has_unwritten(&self) -> bool {
        self.links().any(|link| link.holdings().has_unwritten())
    }

    #[inline]
    pub fn has_discards(&self, range: ByteRange) -> bool {
        self.links().any(|link| link.has_discards(range))
    }

    /// The parts of the pending trims and zeroes that lie in `range`, in order.
    pub fn discards(&self, range: ByteRange) -> Vec<Discard> {
        let mut discards: Vec<_> = self.links().flat_map(|link| link.discards(range)).collect();
        discards.sort_unstable_by_key(|discard| discard.range);
        discards
    }

    /// Whether any block in `range`, which is no longer than a request, is cached or dirty.
    pub fn holds(&self, range: ByteRange, dirty_only: bool) -> bool {
        self.links().any(|link| link.holds(range, dirty_only))
    }

    /// Goes on without a link, whose stripes stay where they are.
    pub fn drop_out(&mut self, link: Uid) {
        let layouts = [&mut self.layout].into_iter().chain(&mut self.next);
        for home in layouts.flat_map(|layout| &mut layout.homes) {
            if home.record.id == link {
                home.link = None;
            }
        }
    }

    /// Whether some part of `range` that has a FED to go to is not on it.
    pub fn lacks_any(&self, range: ByteRange) -> bool {
        self.segments(range, false).any(|segment| {
            self.home(segment.start).is_some_and(|link| {
                let is_there = |part: ByteRange| {
                    link.entry_at(part.start).is_some_and(|entry| entry.valid.contains(part))
                };
                !segment.split(link.block_bytes()).all(is_there)
            })
        })
    }

    pub async fn commit(&self) -> Result<(), DeviceError> {
        join_all(self.persistent_links().map(|link| link.fed.commit())).await.into_iter().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    fn homes(weights: &[u64]) -> Vec<u64> {
        let home = |(id, &weight_bytes)| Home {
            record: LinkRecord::new(Uid(mix(id)), Uid(id), weight_bytes),
            link: None,
        };
        let layout =
            Layout { homes: (1..).zip(weights).map(home).collect(), stripe_bytes: 1 << 16 };
        (0..10_000).map(|stripe| layout.home(stripe << 16).unwrap().record.fed.0).collect()
    }

    #[test]
    fn stripes_spread_by_weight_and_move_only_to_a_new_fed() {
        let (before, after) = (homes(&[1 << 30, 3 << 30]), homes(&[1 << 30, 3 << 30, 4 << 30]));
        let share = |homes: &[u64], fed| homes.iter().filter(|&&home| home == fed).count();
        assert!(share(&before, 1).abs_diff(2500) < 300, "{}", share(&before, 1));
        assert!(share(&after, 3).abs_diff(5000) < 300, "{}", share(&after, 3));
        assert!(before.iter().zip(&after).all(|(before, after)| before == after || *after == 3));
    }
}
