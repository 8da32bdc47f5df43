//! The devices of a running volume, and which FED caches which block.
//!
//! Each stripe of a volume has one home FED. A block is therefore never on two FEDs, and no FED's
//! commits need ordering against another's.

use std::cell::RefMut;
use std::rc::Rc;

use futures_util::future::join_all;
use vdm_io::{ByteRange, DeviceError};

use super::Bed;
use crate::catalog::LinkRecord;
use crate::fed::{Fed, Standing, Tenant};
use crate::format::{Entry, Key};
use crate::units::{TenantId, mix};

/// The most of a request that is handled in one piece.
const SEGMENT_BYTES: u64 = 1 << 20;

/// A volume's place on a FED.
#[derive(Clone)]
pub struct Seat {
    pub fed: Rc<Fed>,
    pub tenant: TenantId,
}

#[derive(Clone)]
pub struct Link {
    pub record: LinkRecord,
    /// `None` if the FED has dropped out. Its stripes then go uncached.
    pub seat: Option<Seat>,
}

#[derive(Clone)]
pub struct Layout {
    pub links: Vec<Link>,
    /// At least the block size of every FED.
    pub stripe_bytes: u64,
}

/// Replaced as a whole, so that a request keeps the one it started with.
#[derive(Clone)]
pub struct Wiring {
    pub bed: Rc<Bed>,
    pub layout: Layout,
    /// The layout being changed to. Blocks whose home it moves are not cached meanwhile.
    pub next: Option<Layout>,
}

impl Seat {
    #[inline]
    pub fn tenant(&self) -> RefMut<'_, Tenant> {
        RefMut::map(self.fed.table.borrow_mut(), |table| table.tenant_mut(self.tenant))
    }

    pub fn set_standing(&self, standing: Standing) {
        // A tenant that is dropping out must not come back through a seal.
        if standing != Standing::Stuck || self.tenant().standing == Standing::Active {
            self.tenant().standing = standing;
        }
        self.fed.progress.notify();
    }

    #[inline]
    pub fn key_at(&self, offset: u64) -> Key {
        Key::new(self.tenant, self.fed.geometry.block_at(offset))
    }

    pub fn entry_at(&self, offset: u64) -> Option<Entry> {
        self.fed.table.borrow().find(self.key_at(offset)).map(|(_, entry)| entry)
    }

    #[inline]
    pub fn block_bytes(&self) -> u64 {
        self.fed.geometry.bytes(1)
    }

    #[inline]
    pub fn block_count(&self, range: ByteRange) -> u64 {
        self.fed.geometry.block_count(range)
    }
}

impl Layout {
    /// Weighted rendezvous hashing: a new FED takes its share evenly from the others, and one that
    /// goes moves nothing but its own stripes. Stored FEDs depend on every bit of this.
    #[inline]
    pub fn home(&self, offset: u64) -> Option<&Link> {
        if self.links.len() <= 1 {
            return self.links.first();
        }
        let stripe = offset / self.stripe_bytes;
        self.links.iter().min_by_key(|link| {
            let hash = mix(mix(stripe) ^ link.record.id.0) | 1;
            // Minus the logarithm of hash / 2^64, in fixed point, linear between powers of two.
            let fraction = (hash << hash.leading_zeros() << 1) >> 32;
            let distance = ((u64::from(hash.leading_zeros()) + 1) << 32) - fraction;
            (
                (u128::from(distance) << 64) / u128::from(link.record.weight_bytes.max(1)),
                link.record.id.0,
            )
        })
    }
}

impl Wiring {
    #[inline]
    pub fn home(&self, offset: u64) -> Option<&Seat> {
        self.layout.home(offset)?.seat.as_ref()
    }

    pub fn seats(&self) -> impl Iterator<Item = &Seat> {
        self.layout.links.iter().filter_map(|link| link.seat.as_ref())
    }

    pub fn persistent_seats(&self) -> impl Iterator<Item = &Seat> {
        self.seats().filter(|seat| !seat.fed.volatile)
    }

    #[inline]
    pub fn is_moving(&self, offset: u64) -> bool {
        let home_in = |layout: &Layout| layout.home(offset).map(|link| link.record.id);
        self.next.as_ref().is_some_and(|next| home_in(next) != home_in(&self.layout))
    }

    /// Cuts a request into pieces that each have one home. `fine` makes them no larger than a stripe.
    #[inline]
    pub fn segments(
        &self,
        range: ByteRange,
        fine: bool,
    ) -> impl Iterator<Item = ByteRange> + use<> {
        let striped = fine || self.layout.links.len() > 1 || self.next.is_some();
        range.split(if striped { self.layout.stripe_bytes } else { SEGMENT_BYTES })
    }

    pub fn dirty_buffers(&self) -> u64 {
        self.seats().map(|seat| u64::from(seat.tenant().census.dirty)).sum()
    }

    pub fn dirty_bytes(&self) -> u64 {
        self.seats().map(|seat| seat.tenant().dirty_bytes).sum()
    }

    /// Whether any block in `range`, which is no longer than a request, is cached or dirty.
    pub fn holds(&self, range: ByteRange, dirty_only: bool) -> bool {
        self.seats().any(|seat| {
            let table = seat.fed.table.borrow();
            let is_held = |block| {
                table
                    .find(Key::new(seat.tenant, block))
                    .is_some_and(|(_, entry)| entry.dirty || !dirty_only)
            };
            table.tenant(seat.tenant).may_hold(range, dirty_only)
                && seat.fed.geometry.blocks(range).any(is_held)
        })
    }

    /// Whether some part of `range` that has a FED to go to is not on it.
    pub fn lacks_any(&self, range: ByteRange) -> bool {
        self.segments(range, false).any(|segment| {
            self.home(segment.start).is_some_and(|seat| {
                let is_there = |part: ByteRange| {
                    seat.entry_at(part.start).is_some_and(|entry| entry.valid.contains(part))
                };
                !segment.split(seat.block_bytes()).all(is_there)
            })
        })
    }

    pub async fn commit(&self) -> Result<(), DeviceError> {
        join_all(self.persistent_seats().map(|seat| seat.fed.commit())).await.into_iter().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::units::Uid;

    fn homes(weights: &[u64]) -> Vec<u64> {
        let link = |(id, &weight_bytes)| Link {
            record: LinkRecord { id: Uid(mix(id)), fed: Uid(id), weight_bytes, dropped_out: false },
            seat: None,
        };
        let layout =
            Layout { links: (1..).zip(weights).map(link).collect(), stripe_bytes: 1 << 16 };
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
