//! Tasks that wait for a moment, or for the reactor's next turn.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::future::{Future, poll_fn};
use std::pin::Pin;
use std::rc::Rc;
use std::sync::LazyLock;
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use crate::Moment;

/// All reactors share one start, so a moment keeps its meaning on another thread.
pub fn now() -> Moment {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    Moment(START.elapsed())
}

#[derive(Default)]
pub struct Timers {
    /// The number tells equal deadlines apart.
    sleeping: RefCell<BTreeMap<(Moment, u64), Waker>>,
    next_number: Cell<u64>,
    yielded: RefCell<Vec<Waker>>,
    turns: Cell<u64>,
}

impl Timers {
    pub fn sleep_until(self: &Rc<Self>, deadline: Moment) -> Sleep {
        let number = self.next_number.replace(self.next_number.get() + 1);
        Sleep { timers: self.clone(), key: (deadline, number) }
    }

    pub fn next_turn(self: &Rc<Self>) -> impl Future<Output = ()> + use<> {
        let timers = self.clone();
        let mut first_polled = None;
        poll_fn(move |context| {
            if *first_polled.get_or_insert(timers.turns.get()) != timers.turns.get() {
                return Poll::Ready(());
            }
            timers.yielded.borrow_mut().push(context.waker().clone());
            Poll::Pending
        })
    }

    pub fn any_yielded(&self) -> bool {
        !self.yielded.borrow().is_empty()
    }

    pub fn next_deadline(&self) -> Option<Moment> {
        self.sleeping.borrow().first_key_value().map(|(key, _)| key.0)
    }

    /// Ends a turn.
    pub fn fire(&self) {
        self.turns.set(self.turns.get() + 1);
        let mut sleeping = self.sleeping.borrow_mut();
        while let Some(first) = sleeping.first_entry()
            && first.key().0 <= now()
        {
            first.remove().wake();
        }
        for waker in self.yielded.borrow_mut().drain(..) {
            waker.wake();
        }
    }
}

pub struct Sleep {
    timers: Rc<Timers>,
    key: (Moment, u64),
}

impl Future for Sleep {
    type Output = ();

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        if self.key.0 <= now() {
            return Poll::Ready(());
        }
        self.timers.sleeping.borrow_mut().insert(self.key, context.waker().clone());
        Poll::Pending
    }
}

impl Drop for Sleep {
    fn drop(&mut self) {
        self.timers.sleeping.borrow_mut().remove(&self.key);
    }
}
