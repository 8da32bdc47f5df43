//! The requests that await their replies, and how each one's owner hears of it.

use std::collections::BTreeMap;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, OnceLock, PoisonError};
use std::thread::{self, ThreadId};

use super::request::Origin;
use super::wire::{Reply, WINDOW_BLOCKS};
use super::{Answer, ListError};

pub(super) type Completion = Result<Answer, ListError>;
/// Runs on the connection's thread.
pub(super) type Deliver = Box<dyn FnOnce(Completion) + Send>;

/// No critical section here can panic halfway through a change.
pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

struct Waiter {
    origin: Origin,
    weight_blocks: u64,
    deliver: Deliver,
}

#[derive(Default)]
struct State {
    waiters: BTreeMap<u64, Waiter>,
    last_tag: u64,
    weight_blocks: u64,
    lost: Option<String>,
}

#[derive(Default)]
pub(super) struct Outstanding {
    state: Mutex<State>,
    room: Condvar,
    pub receiver: OnceLock<ThreadId>,
}

impl Outstanding {
    /// Whether the caller is a callback, which would wait for its own thread.
    pub fn is_in_callback(&self) -> bool {
        self.receiver.get() == Some(&thread::current().id())
    }

    /// Waits for room in the window, and gives the request its tag.
    pub fn add(
        &self,
        origin: Origin,
        weight_blocks: u64,
        deliver: Deliver,
    ) -> Result<u64, ListError> {
        let mut state = lock(&self.state);
        loop {
            if let Some(cause) = &state.lost {
                return Err(ListError::Lost(cause.clone()));
            } else if state.weight_blocks + weight_blocks <= WINDOW_BLOCKS {
                break;
            } else if self.is_in_callback() {
                return Err(ListError::WouldDeadlock);
            }
            state = self.room.wait(state).unwrap_or_else(PoisonError::into_inner);
        }
        state.weight_blocks += weight_blocks;
        state.last_tag += 1;
        let tag = state.last_tag;
        state.waiters.insert(tag, Waiter { origin, weight_blocks, deliver });
        Ok(tag)
    }

    /// Returns false if no request has that tag.
    pub fn complete(&self, tag: u64, reply: Reply, data: Vec<u8>) -> bool {
        let mut state = lock(&self.state);
        let Some(Waiter { origin, weight_blocks, deliver }) = state.waiters.remove(&tag) else {
            return false;
        };
        state.weight_blocks -= weight_blocks;
        drop(state);
        self.room.notify_all();
        let Reply { outcomes, count, stop } = reply;
        let done = Answer { start: origin.index, outcomes, data, count };
        deliver(match stop {
            None => Ok(done),
            Some(mut stop) => {
                stop.index += origin.index;
                stop.data_offset = stop.data_offset.saturating_add(origin.data_offset);
                Err(ListError::Stopped { stop, done: Box::new(done) })
            }
        });
        true
    }

    /// Fails every request, present and future.
    pub fn lose(&self, cause: &str) {
        let mut state = lock(&self.state);
        state.lost = Some(cause.into());
        let waiters = std::mem::take(&mut state.waiters);
        drop(state);
        self.room.notify_all();
        for waiter in waiters.into_values() {
            (waiter.deliver)(Err(ListError::Lost(cause.into())));
        }
    }
}

#[derive(Default)]
pub(super) struct Mailbox {
    completion: Mutex<Option<Completion>>,
    filled: Condvar,
}

impl Mailbox {
    pub fn fill(&self, completion: Completion) {
        *lock(&self.completion) = Some(completion);
        self.filled.notify_one();
    }
}

/// A request that has been started. Dropping it does not stop the request.
#[must_use = "the request's result comes through its token"]
pub struct Token {
    pub(super) mailbox: Arc<Mailbox>,
    pub(super) outstanding: Arc<Outstanding>,
}

impl Token {
    /// Whether [`Token::wait`] would return at once.
    pub fn is_done(&self) -> bool {
        lock(&self.mailbox.completion).is_some()
    }

    pub fn wait(self) -> Result<Answer, ListError> {
        let mut completion = lock(&self.mailbox.completion);
        loop {
            if let Some(completion) = completion.take() {
                return completion;
            } else if self.outstanding.is_in_callback() {
                return Err(ListError::WouldDeadlock);
            }
            completion =
                self.mailbox.filled.wait(completion).unwrap_or_else(PoisonError::into_inner);
        }
    }
}
