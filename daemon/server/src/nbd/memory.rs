//! Counts connections and their memory, across threads.
//!
//! Each connection has a small reserve of its own, so it makes progress whatever others do. Beyond
//! that it draws on `total_bytes`. Three quarters of it are a pool for requests, which wait their
//! turn. The rest is spare, for buffers: it is never waited for, so holding it cannot deadlock.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::{Poll, Waker};

use futures_util::task::AtomicWaker;
use vdm_io::{BUFFER_ALIGN_BYTES, IoBuf};

use super::Limits;

/// A request of this size fits in the reserve, with a few small ones.
pub const RESERVED_REQUEST_BYTES: usize = 128 << 10;
const RESERVE_BYTES: u64 = RESERVED_REQUEST_BYTES as u64 + (32 << 10);
/// Unanswered requests on one connection. The kernel's client has 128.
const REQUESTS_MAX: u64 = 512;
/// The size of a socket buffer when there is no spare memory.
pub const SMALL_BUFFER_BYTES: usize = 32 << 10;
/// Connections over the limit that are kept long enough to be told so. Further ones are closed.
const REFUSALS_MAX: usize = 64;

/// What all connections of a daemon share.
pub struct Server {
    state: Mutex<State>,
    connections: AtomicUsize,
    refusals: AtomicUsize,
    refused_connections: AtomicU64,
    stalled_connections: AtomicU64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Load {
    pub connections: usize,
    /// The part of `total_bytes` that is in use.
    pub bytes: u64,
    /// Turned away by the limit on connections, since the start.
    pub refused_connections: u64,
    /// Closed for stalling, since the start.
    pub stalled_connections: u64,
}

#[derive(Default)]
struct State {
    limits: Limits,
    pool_bytes: u64,
    spare_bytes: u64,
    waiting: BTreeMap<Place, Waker>,
    tickets: u64,
    /// Rises as waiters are overtaken, until newcomers of any size queue behind them.
    overtaken_bytes: u64,
}

/// A place in the queue for the pool. Small requests go first, but not for ever.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Place {
    rank: u64,
    ticket: u64,
}

impl State {
    fn take_from_pool(&mut self, place: Place, bytes: u64) -> bool {
        // Leaving as much as it takes means that large requests cannot shut out smaller ones.
        let fits = self.pool_bytes + 2 * bytes <= self.limits.total_bytes.0 / 4 * 3;
        if !fits || self.waiting.keys().next().is_some_and(|&first| first < place) {
            return false;
        }
        if self.waiting.keys().any(|other| other.ticket < place.ticket) {
            self.overtaken_bytes += bytes.div_ceil(self.waiting.len() as u64);
        }
        self.pool_bytes += bytes;
        true
    }

    fn wake_first(&self) {
        if let Some(first) = self.waiting.values().next() {
            first.wake_by_ref();
        }
    }
}

/// Adds one to `count` unless it has reached `limit`.
fn try_count(count: &AtomicUsize, limit: usize) -> bool {
    count.fetch_update(Relaxed, Relaxed, |count| (count < limit).then_some(count + 1)).is_ok()
}

impl Server {
    /// `limits` must have passed [`Limits::check`].
    pub fn new(limits: Limits) -> Arc<Self> {
        Arc::new(Self {
            state: Mutex::new(State { limits, ..State::default() }),
            connections: AtomicUsize::new(0),
            refusals: AtomicUsize::new(0),
            refused_connections: AtomicU64::new(0),
            stalled_connections: AtomicU64::new(0),
        })
    }

    /// Lower limits close no connection.
    pub fn set_limits(&self, limits: Limits) {
        let mut state = self.state();
        state.limits = limits;
        state.wake_first();
    }

    pub fn load(&self) -> Load {
        let state = self.state();
        Load {
            connections: self.connections.load(Relaxed),
            bytes: state.pool_bytes + state.spare_bytes,
            refused_connections: self.refused_connections.load(Relaxed),
            stalled_connections: self.stalled_connections.load(Relaxed),
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("no panic under the lock")
    }

    pub(super) fn limits(&self) -> Limits {
        self.state().limits.clone()
    }

    pub(super) fn pool_has_waiters(&self) -> bool {
        !self.state().waiting.is_empty()
    }

    pub(super) fn count_stall(&self) {
        self.stalled_connections.fetch_add(1, Relaxed);
    }

    /// Over the limit, gives leave to tell the client so, if there is still room for that.
    pub fn admit(self: &Arc<Self>) -> Result<Arc<Account>, Option<Refusal<'_>>> {
        if try_count(&self.connections, self.limits().connections) {
            return Ok(Arc::new(Account {
                server: self.clone(),
                requests: AtomicU64::new(0),
                reserve_bytes: AtomicU64::new(0),
                pool_bytes: AtomicU64::new(0),
                repaid: AtomicWaker::new(),
            }));
        }
        self.refused_connections.fetch_add(1, Relaxed);
        Err(try_count(&self.refusals, REFUSALS_MAX).then(|| Refusal(self)))
    }
}

pub struct Refusal<'a>(&'a Server);

impl Drop for Refusal<'_> {
    fn drop(&mut self) {
        self.0.refusals.fetch_sub(1, Relaxed);
    }
}

/// What one connection holds. One thread uses it at a time.
pub struct Account {
    pub server: Arc<Server>,
    requests: AtomicU64,
    reserve_bytes: AtomicU64,
    pool_bytes: AtomicU64,
    repaid: AtomicWaker,
}

#[derive(Clone, Copy)]
enum Source {
    Reserve,
    Pool,
    Spare,
}

/// Memory that is counted until this is dropped.
pub struct Charge {
    account: Arc<Account>,
    source: Source,
    bytes: u64,
}

/// Leaves the queue for the pool when dropped.
struct Waiter<'a> {
    server: &'a Server,
    place: Option<Place>,
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        if let Some(place) = self.place {
            let mut state = self.server.state();
            state.waiting.remove(&place);
            state.wake_first();
        }
    }
}

/// What an [`IoBuf`] of this length takes.
fn capacity(bytes: usize) -> u64 {
    if bytes == 0 { 0 } else { bytes.max(BUFFER_ALIGN_BYTES).next_power_of_two() as u64 }
}

impl Account {
    pub fn holds_pool_memory(&self) -> bool {
        self.pool_bytes.load(Relaxed) > 0
    }

    /// Waits until one more request may be in flight, with a buffer of `data_bytes`.
    pub async fn charge(self: &Arc<Self>, data_bytes: usize) -> Charge {
        // One more page stands for the request's state and its reply's header.
        let bytes = capacity(data_bytes) + BUFFER_ALIGN_BYTES as u64;
        let mut waiter = Waiter { server: &self.server, place: None };
        let source = poll_fn(|context| {
            let source = self.try_take(bytes, &mut waiter.place, context.waker());
            if source.is_none() {
                self.repaid.register(context.waker());
            }
            source.map_or(Poll::Pending, Poll::Ready)
        })
        .await;
        self.requests.fetch_add(1, Relaxed);
        Charge { account: self.clone(), source, bytes }
    }

    fn try_take(&self, bytes: u64, queued: &mut Option<Place>, waker: &Waker) -> Option<Source> {
        if self.requests.load(Relaxed) >= REQUESTS_MAX {
            return None;
        }
        if self.reserve_bytes.load(Relaxed) + bytes <= RESERVE_BYTES {
            self.reserve_bytes.fetch_add(bytes, Relaxed);
            return Some(Source::Reserve);
        }
        let mut state = self.server.state();
        let held_bytes = self.pool_bytes.load(Relaxed);
        // Once queued it must stay ready to go, or it would hold up everyone behind it.
        if queued.is_none()
            && held_bytes > 0
            && held_bytes + bytes > state.limits.connection_bytes.0
        {
            return None;
        }
        state.tickets += 1;
        let new_place = Place { rank: state.overtaken_bytes + bytes, ticket: state.tickets };
        let place = queued.unwrap_or(new_place);
        if state.take_from_pool(place, bytes) {
            self.pool_bytes.fetch_add(bytes, Relaxed);
            return Some(Source::Pool);
        }
        state.waiting.insert(place, waker.clone());
        *queued = Some(place);
        None
    }

    /// Takes spare memory, unless that would bring its use above `1 / divisor` of the total.
    fn spare_buffer(self: &Arc<Self>, length: usize, divisor: u64) -> Option<Buffer> {
        let bytes = capacity(length);
        let mut state = self.server.state();
        if state.spare_bytes + bytes > state.limits.total_bytes.0 / divisor {
            return None;
        }
        state.spare_bytes += bytes;
        drop(state);
        let charge = Charge { account: self.clone(), source: Source::Spare, bytes };
        Some(Buffer { bytes: IoBuf::recycled(length), charge: Some(charge) })
    }

    /// A socket buffer of `length`, or a small one.
    pub fn buffer(self: &Arc<Self>, length: usize) -> Buffer {
        self.spare_buffer(length, 8).unwrap_or_else(|| Buffer::small(SMALL_BUFFER_BYTES))
    }

    /// A buffer for which a smaller one will not do. Half of the spare memory is kept for these.
    pub fn exact_buffer(self: &Arc<Self>, length: usize) -> Option<Buffer> {
        if length <= SMALL_BUFFER_BYTES {
            Some(Buffer::small(length))
        } else {
            self.spare_buffer(length, 4)
        }
    }
}

impl Drop for Account {
    fn drop(&mut self) {
        self.server.connections.fetch_sub(1, Relaxed);
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        let account = &*self.account;
        match self.source {
            Source::Spare => return account.server.state().spare_bytes -= self.bytes,
            Source::Reserve => drop(account.reserve_bytes.fetch_sub(self.bytes, Relaxed)),
            Source::Pool => {
                account.pool_bytes.fetch_sub(self.bytes, Relaxed);
                let mut state = account.server.state();
                state.pool_bytes -= self.bytes;
                state.wake_first();
            }
        }
        account.requests.fetch_sub(1, Relaxed);
        account.repaid.wake();
    }
}

/// It holds anything until it is filled.
pub struct Buffer {
    pub bytes: IoBuf,
    pub charge: Option<Charge>,
}

impl Buffer {
    /// A connection holds only a few of these, so they are not counted.
    pub fn small(length: usize) -> Self {
        assert!(length <= SMALL_BUFFER_BYTES);
        Self { bytes: IoBuf::recycled(length), charge: None }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    const MIB: usize = 1 << 20;

    fn account(server: &Arc<Server>) -> Arc<Account> {
        server.admit().ok().unwrap()
    }

    fn fill_pool(server: &Arc<Server>, bytes: usize) -> Vec<Charge> {
        std::iter::from_fn(|| account(server).charge(bytes).now_or_never()).collect()
    }

    #[test]
    fn small_requests_pass_a_large_waiter_but_not_for_ever() {
        let server = Server::new(Limits::default());
        let mut held = fill_pool(&server, 32 * MIB);
        let (large, small) = (account(&server), account(&server));
        let mut waiting = Box::pin(large.charge(32 * MIB));
        assert!(waiting.as_mut().now_or_never().is_none());
        let passed = std::iter::from_fn(|| small.charge(MIB).now_or_never()).take(99).count();
        assert_eq!(passed, 31);
        held.pop();
        assert!(waiting.now_or_never().is_some());
        assert!(small.charge(MIB).now_or_never().is_some());
    }

    #[test]
    fn the_reserve_works_when_the_pool_is_empty_and_everything_is_given_back() {
        let server = Server::new(Limits::default());
        let held = fill_pool(&server, MIB / 4);
        assert!(account(&server).charge(MIB / 8).now_or_never().is_some());
        drop(held);
        assert_eq!(server.load(), Load::default());
        assert!(!server.pool_has_waiters());
    }

    #[test]
    fn one_connection_is_limited_in_bytes_and_in_requests() {
        for (bytes, expected) in [(MIB, 63), (0, REQUESTS_MAX as usize)] {
            let account = account(&Server::new(Limits::default()));
            let held: Vec<_> =
                std::iter::from_fn(|| account.charge(bytes).now_or_never()).collect();
            assert_eq!(held.len(), expected);
        }
    }
}
