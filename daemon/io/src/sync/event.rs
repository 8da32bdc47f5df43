use std::cell::RefCell;
use std::future::poll_fn;
use std::task::{Poll, Waker};

/// Tells waiting tasks to look at their condition again.
#[derive(Default)]
pub struct Event {
    waiters: RefCell<Vec<Waker>>,
}

impl Event {
    pub fn notify(&self) {
        if !self.waiters.borrow().is_empty() {
            for waiter in self.waiters.take() {
                waiter.wake();
            }
        }
    }

    /// Waits until `condition` holds. Whoever makes it hold must call [`Event::notify`].
    pub async fn until(&self, mut condition: impl FnMut() -> bool) {
        poll_fn(|context| {
            if condition() {
                return Poll::Ready(());
            }
            let mut waiters = self.waiters.borrow_mut();
            // A task that polls repeatedly between notifications must not grow the list.
            if !waiters.iter().any(|waiter| waiter.will_wake(context.waker())) {
                waiters.push(context.waker().clone());
            }
            Poll::Pending
        })
        .await
    }
}
