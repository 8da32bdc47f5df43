use std::cell::RefCell;
use std::collections::VecDeque;
use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Poll, Waker};

use crate::ByteRange;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Shared,
    Exclusive,
}

/// Orders overlapping operations by arrival, and lets the others run together.
#[derive(Clone, Default)]
pub struct RangeLock(Rc<RefCell<Queue>>);

#[derive(Default)]
struct Queue {
    /// Holders and waiters, in order of arrival.
    claims: VecDeque<Claim>,
    next_ticket: u64,
    waiting: usize,
}

struct Claim {
    ticket: u64,
    range: ByteRange,
    access: Access,
    /// How many earlier claims conflict with this one.
    blockers: usize,
    waker: Option<Waker>,
    /// It waits for earlier claims, and no later one waits for it.
    is_barrier: bool,
}

impl Claim {
    fn conflicts(&self, range: ByteRange, access: Access) -> bool {
        !self.is_barrier
            && self.range.overlaps(range)
            && (self.access == Access::Exclusive || access == Access::Exclusive)
    }
}

impl Queue {
    fn position(&self, ticket: u64) -> usize {
        self.claims.partition_point(|claim| claim.ticket < ticket)
    }
}

/// A place in a [`RangeLock`]'s queue, and then the lock itself.
pub struct RangeGuard {
    lock: RangeLock,
    ticket: u64,
    contended: bool,
}

impl RangeLock {
    /// Whether `lock` would return at once.
    pub fn is_free(&self, range: ByteRange, access: Access) -> bool {
        !self.0.borrow().claims.iter().any(|claim| claim.conflicts(range, access))
    }

    pub async fn lock(&self, range: ByteRange, access: Access) -> RangeGuard {
        let guard = self.enqueue(range, access);
        self.granted(&guard).await;
        guard
    }

    /// Locks ranges that do not overlap. They all join the queue at once, so callers cannot deadlock.
    pub async fn lock_all(
        &self,
        ranges: impl Iterator<Item = ByteRange>,
        access: Access,
    ) -> Vec<RangeGuard> {
        let guards: Vec<_> = ranges.map(|range| self.enqueue(range, access)).collect();
        for guard in &guards {
            self.granted(guard).await;
        }
        guards
    }

    /// Waits until all that hold or await a lock now have let go, and holds nobody back meanwhile.
    pub async fn barrier(&self) {
        let guard = self.enqueue(ByteRange { start: 0, end: u64::MAX }, Access::Exclusive);
        self.0.borrow_mut().claims.back_mut().expect("just queued").is_barrier = true;
        self.granted(&guard).await;
    }

    async fn granted(&self, guard: &RangeGuard) {
        if guard.contended {
            poll_fn(|context| {
                let mut queue = self.0.borrow_mut();
                let position = queue.position(guard.ticket);
                let claim = &mut queue.claims[position];
                if claim.blockers == 0 {
                    return Poll::Ready(());
                }
                claim.waker = Some(context.waker().clone());
                Poll::Pending
            })
            .await;
        }
    }

    fn enqueue(&self, range: ByteRange, access: Access) -> RangeGuard {
        let mut queue = self.0.borrow_mut();
        let blockers = queue.claims.iter().filter(|claim| claim.conflicts(range, access)).count();
        let ticket = queue.next_ticket;
        queue.next_ticket += 1;
        if blockers > 0 {
            queue.waiting += 1;
        }
        queue.claims.push_back(Claim {
            ticket,
            range,
            access,
            blockers,
            waker: None,
            is_barrier: false,
        });
        RangeGuard { lock: self.clone(), ticket, contended: blockers > 0 }
    }
}

impl RangeGuard {
    /// Whether the holder had to wait.
    pub fn contended(&self) -> bool {
        self.contended
    }
}

impl Drop for RangeGuard {
    fn drop(&mut self) {
        let queue = &mut *self.lock.0.borrow_mut();
        let position = queue.position(self.ticket);
        let gone = queue.claims.remove(position).expect("a guard's claim is queued");
        if gone.blockers > 0 {
            queue.waiting -= 1;
        }
        if queue.waiting == 0 {
            return;
        }
        for later in queue.claims.range_mut(position..) {
            if gone.conflicts(later.range, later.access) {
                later.blockers -= 1;
                if later.blockers == 0 {
                    queue.waiting -= 1;
                    if let Some(waker) = later.waker.take() {
                        waker.wake();
                    }
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn a_barrier_waits_for_earlier_claims_and_holds_up_no_later_one() {
        let (lock, range) = (RangeLock::default(), ByteRange { start: 0, end: 10 });
        let earlier = lock.lock(range, Access::Shared).now_or_never().unwrap();
        let mut barrier = Box::pin(lock.barrier());
        assert!(barrier.as_mut().now_or_never().is_none());
        let _later = lock.lock(range, Access::Shared).now_or_never().unwrap();
        drop(earlier);
        assert!(barrier.now_or_never().is_some());
    }

    #[test]
    fn a_reader_does_not_overtake_a_waiting_writer() {
        let lock = RangeLock::default();
        let range = |start, end| ByteRange { start, end };
        let reader = lock.lock(range(0, 10), Access::Shared).now_or_never().unwrap();
        let mut writer = Box::pin(lock.lock(range(5, 20), Access::Exclusive));
        assert!(writer.as_mut().now_or_never().is_none());
        assert!(!lock.is_free(range(15, 16), Access::Shared));
        assert!(lock.is_free(range(0, 5), Access::Shared));
        drop(reader);
        assert!(writer.now_or_never().unwrap().contended());
        assert!(lock.is_free(range(0, 20), Access::Exclusive));
    }
}
