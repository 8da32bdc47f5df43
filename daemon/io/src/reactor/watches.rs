//! Conditions that the reactor tests at every turn and while it spins.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Poll, Waker};

use slab::Slab;

struct Watch {
    condition: Rc<dyn Fn() -> bool>,
    waker: Waker,
    outcome: Option<bool>,
}

#[derive(Default)]
pub struct Watches {
    all: RefCell<Slab<Watch>>,
    given_up: Cell<bool>,
}

/// Removes its watch when dropped.
struct Registration<'a> {
    watches: &'a Watches,
    key: usize,
}

impl Drop for Registration<'_> {
    fn drop(&mut self) {
        self.watches.all.borrow_mut().remove(self.key);
    }
}

impl Watches {
    pub async fn wait(&self, condition: Rc<dyn Fn() -> bool>) -> bool {
        let watch = Watch { condition, waker: Waker::noop().clone(), outcome: None };
        let key = self.all.borrow_mut().insert(watch);
        let _registration = Registration { watches: self, key };
        poll_fn(|context| {
            let watch = &mut self.all.borrow_mut()[key];
            watch.waker.clone_from(context.waker());
            watch.outcome.map_or(Poll::Pending, Poll::Ready)
        })
        .await
    }

    /// Ends the waits whose conditions hold.
    pub fn check(&self) {
        for (_, watch) in self.all.borrow_mut().iter_mut() {
            if watch.outcome.is_none() && (watch.condition)() {
                watch.outcome = Some(true);
                watch.waker.wake_by_ref();
            }
        }
    }

    /// Ends every wait. True if there was one, whose task must run before the reactor sleeps.
    pub fn give_up(&self) -> bool {
        for (_, watch) in self.all.borrow_mut().iter_mut() {
            if watch.outcome.is_none() {
                watch.outcome = Some(false);
                watch.waker.wake_by_ref();
                self.given_up.set(true);
            }
        }
        self.given_up.get()
    }

    /// Whether the last turn ended in [`Watches::give_up`], so that spinning again is of no use.
    pub fn take_given_up(&self) -> bool {
        self.given_up.take()
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;
    use std::rc::Rc;

    use crate::{EngineKind, Reactor, ReactorOptions};

    #[test]
    fn a_watch_sees_a_change_and_ends_before_the_reactor_sleeps() {
        let reactor = Reactor::new(EngineKind::Auto, ReactorOptions::default()).unwrap();
        let flag = Rc::new(Cell::new(false));
        let (seen, set) = (flag.clone(), flag.clone());
        let condition = Rc::new(move || seen.get());
        assert!(!reactor.block_on(reactor.watch(condition.clone())));
        reactor.spawn(async move { set.set(true) });
        assert!(reactor.block_on(reactor.watch(condition)));
    }
}
