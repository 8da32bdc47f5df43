use std::cell::RefCell;
use std::collections::BTreeMap;
use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Poll, Waker};

/// A first-come, first-served budget. With one unit it is a mutex.
#[derive(Clone)]
pub struct Semaphore(Rc<RefCell<State>>);

struct State {
    total: u64,
    available: u64,
    next_ticket: u64,
    waiting: BTreeMap<u64, Option<Waker>>,
}

/// Units of a [`Semaphore`], returned when dropped.
pub struct Permit {
    semaphore: Semaphore,
    units: u64,
    /// The place in the queue, until the units are granted.
    ticket: Option<u64>,
}

impl State {
    fn wake_first(&mut self) {
        if let Some(waker) = self.waiting.values_mut().next().and_then(Option::take) {
            waker.wake();
        }
    }
}

impl Semaphore {
    pub fn new(total: u64) -> Self {
        let state = State { total, available: total, next_ticket: 0, waiting: BTreeMap::new() };
        Self(Rc::new(RefCell::new(state)))
    }

    /// A request for more than the total gets the total.
    pub fn try_acquire(&self, units: u64) -> Option<Permit> {
        let mut state = self.0.borrow_mut();
        let units = units.min(state.total);
        if !state.waiting.is_empty() || state.available < units {
            return None;
        }
        state.available -= units;
        Some(Permit { semaphore: self.clone(), units, ticket: None })
    }

    /// A request for more than the total waits for the total.
    pub async fn acquire(&self, units: u64) -> Permit {
        if let Some(permit) = self.try_acquire(units) {
            return permit;
        }
        let (ticket, units) = {
            let mut state = self.0.borrow_mut();
            state.next_ticket += 1;
            (state.next_ticket, units.min(state.total))
        };
        let mut permit = Permit { semaphore: self.clone(), units, ticket: Some(ticket) };
        poll_fn(|context| {
            let mut state = self.0.borrow_mut();
            let first = state.waiting.keys().next().is_none_or(|&first| first >= ticket);
            if !first || state.available < units {
                state.waiting.insert(ticket, Some(context.waker().clone()));
                return Poll::Pending;
            }
            state.available -= units;
            state.waiting.remove(&ticket);
            state.wake_first();
            Poll::Ready(())
        })
        .await;
        permit.ticket = None;
        permit
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let mut state = self.semaphore.0.borrow_mut();
        match self.ticket {
            Some(ticket) => drop(state.waiting.remove(&ticket)),
            None => state.available += self.units,
        }
        state.wake_first();
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn a_large_waiter_is_not_overtaken_and_can_give_up() {
        let semaphore = Semaphore::new(4);
        let held = semaphore.try_acquire(2).unwrap();
        let mut large = Box::pin(semaphore.acquire(4));
        assert!(large.as_mut().now_or_never().is_none());
        assert!(semaphore.try_acquire(1).is_none());
        drop(large);
        assert!(semaphore.try_acquire(2).is_some());
        drop(held);
        assert!(semaphore.acquire(9).now_or_never().is_some());
    }
}
