//! A server's export, across lost connections.
//!
//! A server that restarts loses what it had answered but not flushed. So every change stays in a log
//! until a flush has covered it, and a new connection carries the log before anything else.
//!
//! - Overlapping changes are never in flight together, so the log's order is the server's.
//! - A change is logged only while its connection is the latest. Later, the log may have been
//!   replayed without it, so it is sent again instead.
//! - What cannot be put right ends the session for good.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::{Either, select, try_join_all};
use vdm_protocol::nbd::{Command, CommandFlags, ErrorCode, TransmissionFlags};

use super::connection::{Call, Connection, End};
use super::handshake::{self, Connected, Export};
use super::{Answer, NbdUri, Refusal};
use crate::sync::{Access, Event, Permit, RangeLock, Semaphore};
use crate::{BUFFER_ALIGN_BYTES, ByteRange, DeviceError, IoBuf, Reactor, Runtime};

/// For changes in flight and in the log. A flush starts when the log holds half of it.
const LOG_BYTES_MAX: u64 = 64 << 20;
const REPLAY_BATCH: usize = 128;
/// A request that keeps bringing the server down must not be repeated for ever.
const ATTEMPTS_MAX: u32 = 10;
const RECONNECT_PAUSE: Duration = Duration::from_millis(100);
const OPEN_PATIENCE: Duration = Duration::from_secs(15);
/// Giving up now would lose the log, so a server that is there but stalled gets longer.
const REOPEN_PATIENCE: Duration = Duration::from_secs(120);
const GOODBYE_PATIENCE: Duration = Duration::from_secs(5);

/// Why a change was not made.
pub struct ChangeError {
    pub error: DeviceError,
    /// A shorter request may do better.
    pub may_be_too_long: bool,
}

impl From<DeviceError> for ChangeError {
    fn from(error: DeviceError) -> Self {
        Self { error, may_be_too_long: false }
    }
}

impl From<ChangeError> for DeviceError {
    fn from(failure: ChangeError) -> Self {
        failure.error
    }
}

#[derive(Default)]
struct Log {
    /// Answered and not flushed, oldest first.
    changes: VecDeque<(Call, Permit)>,
    bytes: u64,
    /// How many changes flushes have covered. `None` before the first flush, which is never left
    /// out: the last user of the export may not have flushed.
    flushed_count: Option<u64>,
}

impl Log {
    fn answered_count(&self) -> u64 {
        self.flushed_count.unwrap_or(0) + self.changes.len() as u64
    }

    fn forget_up_to(&mut self, count: u64) {
        let newly_flushed = count - self.flushed_count.replace(count).unwrap_or(0);
        let forgotten = self.changes.drain(..newly_flushed as usize);
        self.bytes -= forgotten.map(|(call, _)| log_bytes(&call)).sum::<u64>();
    }
}

/// The memory that a change takes in the log.
fn log_bytes(call: &Call) -> u64 {
    call.data.as_ref().map_or(0, |data| data.len()).max(BUFFER_ALIGN_BYTES).next_power_of_two()
        as u64
}

pub struct Session {
    reactor: Rc<Reactor>,
    pub uri: NbdUri,
    pub export: Export,
    latest: RefCell<Rc<Connection>>,
    /// Whether `latest` has carried the log.
    replayed: Cell<bool>,
    reconnecting: Semaphore,
    failure: RefCell<Option<DeviceError>>,
    failed: Event,
    changing: RangeLock,
    log: RefCell<Log>,
    log_room: Semaphore,
    flushing: Semaphore,
    making_room: Cell<bool>,
}

impl Session {
    pub async fn open(reactor: &Rc<Reactor>, uri: &NbdUri) -> Result<Rc<Self>, DeviceError> {
        let connected = handshake::connect(reactor, uri, OPEN_PATIENCE).await;
        let Connected { stream, export, negotiated } = connected.map_err(|e| e.describe(uri))?;
        Ok(Rc::new(Self {
            reactor: reactor.clone(),
            uri: uri.clone(),
            export,
            latest: RefCell::new(Connection::start(reactor, stream, negotiated)),
            replayed: Cell::new(true),
            reconnecting: Semaphore::new(1),
            failure: RefCell::default(),
            failed: Event::default(),
            changing: RangeLock::default(),
            log: RefCell::default(),
            log_room: Semaphore::new(LOG_BYTES_MAX),
            flushing: Semaphore::new(1),
            making_room: Cell::new(false),
        }))
    }

    /// For requests that change nothing.
    pub async fn ask(&self, call: &Call, buf: Option<IoBuf>) -> Result<Answer, DeviceError> {
        Ok(self.call(call, buf, false).await?)
    }

    pub async fn change(self: &Rc<Self>, mut call: Call) -> Result<(), ChangeError> {
        let _guard = self.changing.lock(call.range, Access::Exclusive).await;
        if !self.export.flags.contains(TransmissionFlags::SEND_FLUSH) {
            // Such a server's answer, to FUA if it has that, is all the promise that it can give.
            call.flags
                .set(CommandFlags::FUA, self.export.flags.contains(TransmissionFlags::SEND_FUA));
            return self.call(&call, None, false).await.map(drop);
        }
        let room = self.log_room.acquire(log_bytes(&call)).await;
        self.call(&call, None, true).await?;
        // A copy, since the caller's slice may keep a far larger buffer alive.
        call.data = call.data.map(|data| IoBuf::copy_of(&data).share());
        call.flags -= CommandFlags::FAST_ZERO;
        let mut log = self.log.borrow_mut();
        log.bytes += log_bytes(&call);
        log.changes.push_back((call, room));
        drop(log);
        if self.is_log_half_full() && !self.making_room.replace(true) {
            let session = self.clone();
            self.reactor.spawn(async move {
                while session.is_log_half_full() && session.flush().await.is_ok() {}
                session.making_room.set(false);
            });
        }
        Ok(())
    }

    fn is_log_half_full(&self) -> bool {
        self.log.borrow().bytes >= LOG_BYTES_MAX / 2
    }

    pub async fn flush(&self) -> Result<(), DeviceError> {
        let needed_count = self.log.borrow().answered_count();
        // One at a time: a server may report one lost write to only one of two flushes.
        let _turn = self.flushing.acquire(1).await;
        self.check()?;
        if !self.export.flags.contains(TransmissionFlags::SEND_FLUSH)
            || self.log.borrow().flushed_count >= Some(needed_count)
        {
            return Ok(());
        }
        let covered_count = self.log.borrow().answered_count();
        self.call(&Call::new(Command::FLUSH, ByteRange::default()), None, false).await?;
        self.check()?;
        self.log.borrow_mut().forget_up_to(covered_count);
        Ok(())
    }

    pub async fn close(&self) {
        self.failure.borrow_mut().get_or_insert(DeviceError::ShuttingDown);
        self.failed.notify();
        let latest = self.latest.borrow().clone();
        latest.leave();
        self.reactor.timeout(GOODBYE_PATIENCE, latest.ended()).await;
        self.fail(DeviceError::ShuttingDown);
    }

    /// Ends the session, and gives the error that all requests get from now on.
    pub fn fail(&self, error: DeviceError) -> DeviceError {
        self.latest.borrow().finish(End::Lost(error.to_string()));
        // Writers that wait for room must get their error too.
        self.log.take();
        self.failed.notify();
        self.failure.borrow_mut().get_or_insert(error).clone()
    }

    fn check(&self) -> Result<(), DeviceError> {
        self.failure.borrow().clone().map_or(Ok(()), Err)
    }

    async fn call(
        &self,
        call: &Call,
        mut buf: Option<IoBuf>,
        to_be_logged: bool,
    ) -> Result<Answer, ChangeError> {
        for attempt in 0..ATTEMPTS_MAX {
            if attempt > 1 {
                // A server that is shutting down may take connections for a while yet.
                self.reactor.sleep(RECONNECT_PAUSE * attempt).await;
            }
            let connection = self.connection().await?;
            match connection.call(call, buf.take()).await {
                Ok(Ok(_)) if to_be_logged && !self.is_latest(&connection) => {}
                Ok(Ok(answer)) => return Ok(answer),
                Ok(Err(refusal)) => {
                    // Most servers keep EOVERFLOW for reads, and say EINVAL here.
                    let may_be_too_long =
                        matches!(refusal.code, ErrorCode::Overflow | ErrorCode::Invalid);
                    return Err(ChangeError {
                        error: self.describe(call, &refusal),
                        may_be_too_long,
                    });
                }
                Err(_) => {}
            }
        }
        let uri = &self.uri;
        Err(self
            .fail(DeviceError::Io(format!("{uri} keeps closing the connection unanswered")))
            .into())
    }

    fn is_latest(&self, connection: &Rc<Connection>) -> bool {
        Rc::ptr_eq(connection, &self.latest.borrow()) && self.failure.borrow().is_none()
    }

    fn describe(&self, call: &Call, refusal: &Refusal) -> DeviceError {
        let action = match call.command {
            Command::READ | Command::CACHE => "read",
            Command::WRITE => "write",
            Command::WRITE_ZEROES => "zero",
            Command::TRIM => "trim",
            _ => "map",
        };
        let text = format!("cannot {action} {} of {}: {refusal}", call.range, self.uri);
        match refusal.code {
            ErrorCode::NoSpace => DeviceError::NoSpace(text),
            ErrorCode::NotSupported if call.flags.contains(CommandFlags::FAST_ZERO) => {
                DeviceError::Unsupported
            }
            _ => DeviceError::Io(text),
        }
    }

    /// The latest connection, if requests may use it.
    fn usable(&self) -> Result<Option<Rc<Connection>>, DeviceError> {
        self.check()?;
        let latest = self.latest.borrow().clone();
        match latest.end() {
            None => Ok(self.replayed.get().then_some(latest)),
            Some(End::Lost(_)) => Ok(None),
            Some(end) => {
                let text = format!("{} cannot be used until it is reopened: {end}", self.uri);
                Err(self.fail(match end {
                    End::FlushFailed(Refusal { code: ErrorCode::NoSpace, .. }) => {
                        DeviceError::NoSpace(text)
                    }
                    _ => DeviceError::Io(text),
                }))
            }
        }
    }

    /// Reconnects only when there is a request to make, so an idle device outlasts any outage.
    async fn connection(&self) -> Result<Rc<Connection>, DeviceError> {
        if let Some(connection) = self.usable()? {
            return Ok(connection);
        }
        let _turn = self.reconnecting.acquire(1).await;
        let give_up = self.reactor.now() + self.uri.reconnect_limit;
        let mut obstacle = None;
        loop {
            if let Some(connection) = self.usable()? {
                return Ok(connection);
            }
            match obstacle {
                None => tracing::warn!("lost the connection to {}; reconnecting", self.uri),
                Some(error) if self.reactor.now() >= give_up => return Err(self.fail(error)),
                Some(_) => self.reactor.sleep(RECONNECT_PAUSE).await,
            }
            let failed = pin!(self.failed.until(|| self.failure.borrow().is_some()));
            // Boxed, so that the rare path does not swell every request's future.
            obstacle = match select(Box::pin(self.reconnect()), failed).await {
                Either::Left((Err(error), _)) => Some(error),
                _ => Some(self.dropped_again()),
            };
        }
    }

    fn dropped_again(&self) -> DeviceError {
        DeviceError::Missing(format!("{} closes each new connection", self.uri))
    }

    async fn reconnect(&self) -> Result<(), DeviceError> {
        let uri = &self.uri;
        // It is still open if whoever began a replay on it has gone away.
        let old = self.latest.borrow().clone();
        old.leave();
        old.ended().await;
        let connected = handshake::connect(&self.reactor, uri, REOPEN_PATIENCE).await;
        let Connected { stream, export, negotiated } = connected.map_err(|e| e.describe(uri))?;
        self.usable()?;
        let (old_bytes, new_bytes) = (self.export.size_bytes, export.size_bytes);
        if new_bytes != old_bytes {
            let text = format!("{uri} had {old_bytes} bytes, and came back with {new_bytes}");
            return Err(self.fail(DeviceError::Io(text)));
        }
        if !export.can_replace(&self.export) {
            let text = format!("{uri} came back with other block sizes or abilities");
            return Err(self.fail(DeviceError::Io(text)));
        }
        let connection = Connection::start(&self.reactor, stream, negotiated);
        self.replayed.set(false);
        self.latest.replace(connection.clone());
        let changes: Vec<_> =
            self.log.borrow().changes.iter().map(|(call, _)| call.clone()).collect();
        for batch in changes.chunks(REPLAY_BATCH) {
            self.replay(&connection, batch).await?;
        }
        self.replayed.set(true);
        tracing::info!("reconnected to {uri}, and repeated {} unflushed changes", changes.len());
        Ok(())
    }

    async fn replay(&self, connection: &Connection, mut calls: &[Call]) -> Result<(), DeviceError> {
        let repeat = async |call| match connection.call(call, None).await {
            Ok(Ok(_)) => Ok(()),
            Ok(Err(refusal)) => Err(self.fail(self.describe(call, &refusal))),
            Err(_) => Err(self.dropped_again()),
        };
        while !calls.is_empty() {
            let overlaps_earlier =
                |&at: &usize| calls[..at].iter().any(|call| call.range.overlaps(calls[at].range));
            let together;
            (together, calls) =
                calls.split_at((1..calls.len()).find(overlaps_earlier).unwrap_or(calls.len()));
            try_join_all(together.iter().map(&repeat)).await?;
        }
        Ok(())
    }
}
