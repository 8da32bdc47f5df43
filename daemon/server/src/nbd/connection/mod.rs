//! One connection's transmission phase.
//!
//! A single task reads requests, drives those that must wait, and sends replies. Each request
//! reaches the device before the next is looked at, so overlapping ones take effect in the order
//! of their arrival, whichever path they take.

mod ending;
mod pieces;

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io::ErrorKind::{ConnectionReset, UnexpectedEof};
use std::net::Shutdown;
use std::pin::pin;
use std::rc::Rc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::{Context, Poll};

use futures_util::future::{Either, LocalBoxFuture, select};
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use vdm_io::sync::Event;
use vdm_io::{ByteOffset, Device, IoBuf, Reactor, Runtime};
use vdm_protocol::nbd::{Command, CommandFlags, ErrorCode, Request};

use super::inbox::{Inbox, Intake};
use super::memory::{Charge, SMALL_BUFFER_BYTES};
use super::outbox::{Outbox, Reply};
use super::request::{Failure, Outcome, Terms, changes_data, data_bytes, execute};
use super::{NbdError, Session};

/// Hits up to this size go straight between the socket buffers and the device.
const IN_PLACE_BYTES_MAX: usize = SMALL_BUFFER_BYTES / 2;
/// After this much work, replies go out and other tasks run. The client then digests one part of a
/// deep queue while we work on the next.
const TURN_BYTES: usize = 64 << 10;
/// What a request counts towards a turn, at the least.
const REQUEST_BYTES_MIN: usize = 1 << 10;
/// What a read that waits for the device counts. Its I/O is submitted when the turn ends, and the
/// device should work on the first of a deep queue while we start the rest.
const WAITING_READ_BYTES: usize = TURN_BYTES / 4;
/// A larger request is worth a system call to see whether its client is still there.
const CHEAP_BYTES_MAX: usize = 1 << 20;

static SERVINGS: AtomicU64 = AtomicU64::new(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    /// Answer the requests that have begun, then give the session back.
    Pause,
    /// Answer the requests that have begun, refuse the rest, and close.
    Close,
}

/// Answers requests until the client leaves or `stop` ends. Gives the session back after a pause.
///
/// Never drop this future: the device's operations must run to their end. When it returns, none of
/// them is left.
pub async fn serve(
    reactor: &Reactor,
    session: Session,
    device: Rc<dyn Device>,
    stop: impl Future<Output = Stop>,
) -> Result<Option<Session>, NbdError> {
    let Session { stream, mut inbox, account, terms, export, peer } = session;
    let stream = stream.attach(reactor);
    let connection = Connection {
        reactor,
        device: &*device,
        terms,
        serving: SERVINGS.fetch_add(1, Ordering::Relaxed),
        intake: Intake { stream: &stream, account: &account, awaiting: Cell::new(None) },
        outbox: Outbox::new(&account, terms.structured),
        in_flight: RefCell::default(),
        stop: Cell::new(None),
        disconnect_follows: Cell::new(false),
        in_pieces: Cell::new(false),
        piece: RefCell::new(None),
        stopping: Event::default(),
        answered: Event::default(),
    };
    let ending = connection.run(&mut inbox, stop).await;
    if let Ok(Stop::Pause) = ending {
        drop(connection);
        return Ok(Some(Session { stream: stream.detach()?, inbox, account, terms, export, peer }));
    }
    stream.shutdown(Shutdown::Both);
    drop((inbox, connection.outbox));
    let mut in_flight = connection.in_flight.into_inner();
    while in_flight.next().await.is_some() {}
    match ending {
        Err(NbdError::Socket(error)) if matches!(error.kind(), UnexpectedEof | ConnectionReset) => {
            Ok(None)
        }
        ending => ending.map(|_| None),
    }
}

struct Connection<'a> {
    reactor: &'a Reactor,
    device: &'a dyn Device,
    terms: Terms,
    serving: u64,
    intake: Intake<'a>,
    outbox: Outbox<'a>,
    in_flight: RefCell<FuturesUnordered<LocalBoxFuture<'a, Reply>>>,
    stop: Cell<Option<Stop>>,
    /// The client has hung up, and all that it sent is in the inbox, up to a DISC.
    disconnect_follows: Cell<bool>,
    /// A request is being carried out in pieces. The inbox does not hold its progress, so a stop
    /// must wait for it.
    in_pieces: Cell<bool>,
    /// The outcome of its latest piece.
    piece: RefCell<Option<Reply>>,
    stopping: Event,
    answered: Event,
}

impl Connection<'_> {
    async fn run(
        &self,
        inbox: &mut Inbox,
        stop: impl Future<Output = Stop>,
    ) -> Result<Stop, NbdError> {
        let mut conversation = pin!(self.converse(inbox));
        let mut sender = pin!(self.outbox.run(self.intake.stream, &self.answered));
        let mut overdue = pin!(self.stop_in_time(stop));
        let mut stalled = pin!(self.watch_for_stall());
        // Each part sees what those before it did in the same poll, with no wake-up between them.
        poll_fn(|context| {
            if overdue.as_mut().poll(context).is_ready() {
                return Poll::Ready(Err(NbdError::CloseTimeout));
            }
            if let Poll::Ready(ending) = conversation.as_mut().poll(context) {
                return Poll::Ready(ending);
            }
            self.collect_replies(context);
            let _never_ends = sender.as_mut().poll(context);
            stalled.as_mut().poll(context).map(|()| Err(NbdError::Stalled))
        })
        .await
    }

    async fn converse(&self, inbox: &mut Inbox) -> Result<Stop, NbdError> {
        let stopped = self.stopping.until(|| self.stop.get().is_some() && !self.in_pieces.get());
        let mut ended = match select(pin!(stopped), pin!(self.answer_requests(inbox))).await {
            Either::Left(_) => None,
            Either::Right((result, _)) => Some(result),
        };
        self.intake.awaiting.set(None);
        if ended.is_none() && self.stop.get() == Some(Stop::Close) && !self.terms.resumable {
            ended = Some(self.refuse_requests(inbox).await);
        }
        self.answered.until(|| self.is_settled()).await;
        match ended {
            Some(result) => result.map(|()| Stop::Close),
            None => Ok(self.stop.get().expect("it was stopped")),
        }
    }

    fn is_settled(&self) -> bool {
        self.in_flight.borrow().is_empty() && self.outbox.is_idle()
    }

    /// Ends at a DISC. It can be dropped and called again, since the inbox keeps its place.
    async fn answer_requests(&self, inbox: &mut Inbox) -> Result<(), NbdError> {
        let mut turn_bytes = 0;
        loop {
            if inbox.unread().is_empty() {
                turn_bytes = 0;
            } else if turn_bytes >= TURN_BYTES {
                turn_bytes = 0;
                self.reactor.yield_now().await;
            }
            let request = inbox.request(&self.intake).await?;
            if request.command == Command::DISC {
                return Ok(());
            }
            if turn_bytes == 0 && inbox.payload_is_untouched() {
                self.anticipate(request, inbox.unread());
            }
            let waiting = self.in_flight.borrow().len();
            match self.check(request) {
                Err(failure) => self.refuse(inbox, request, failure).await?,
                Ok(()) if request.command == Command::READ => self.read(inbox, request).await?,
                Ok(()) if request.command == Command::WRITE => self.write(inbox, request).await?,
                Ok(()) => {
                    let charge = self.intake.account.charge(data_bytes(request)).await;
                    if changes_data(request) {
                        self.check_not_stale(inbox)?;
                    }
                    inbox.finish(0);
                    self.start(request, None, charge);
                }
            }
            let is_waiting_read =
                request.command == Command::READ && self.in_flight.borrow().len() > waiting;
            let least_bytes = if is_waiting_read { WAITING_READ_BYTES } else { REQUEST_BYTES_MIN };
            turn_bytes += data_bytes(request).max(least_bytes);
        }
    }

    /// Tells the device where the reads and writes of this turn begin.
    fn anticipate(&self, mut request: Request, mut unread: &[u8]) {
        let (mut offsets, mut count) = ([ByteOffset(0); TURN_BYTES / 4096], 0);
        while count < offsets.len() && matches!(request.command, Command::READ | Command::WRITE) {
            offsets[count] = ByteOffset(request.offset_bytes);
            count += 1;
            unread = unread.get(request.payload_bytes() as usize..).unwrap_or_default();
            let Ok(Some(next)) = Request::parse(unread) else { break };
            (request, unread) = (next, &unread[Request::BYTES..]);
        }
        if count > 1 {
            self.device.anticipate(&offsets[..count]);
        }
    }

    async fn read(&self, inbox: &mut Inbox, request: Request) -> Result<(), NbdError> {
        let (offset, bytes) = (ByteOffset(request.offset_bytes), request.length_bytes as usize);
        let read_now = |data: &mut [u8]| self.device.read_now(offset, data);
        let small = bytes <= IN_PLACE_BYTES_MAX;
        let wanted = !self.outbox.broken.get();
        if wanted && !(small && self.outbox.try_reply(request, bytes, read_now)) {
            let Some(charge) = self.charge(inbox, bytes).await? else {
                return Box::pin(self.answer_in_pieces(inbox, request)).await;
            };
            let mut data = IoBuf::recycled(bytes);
            if !small && read_now(&mut data) {
                self.outbox.push(Reply { request, outcome: Outcome::Data(data), charge });
            } else {
                self.start(request, Some(data), charge);
            }
        }
        inbox.finish(0);
        Ok(())
    }

    async fn write(&self, inbox: &mut Inbox, request: Request) -> Result<(), NbdError> {
        let (offset, bytes) = (ByteOffset(request.offset_bytes), request.length_bytes as usize);
        let durable = request.flags.contains(CommandFlags::FUA);
        let write_now = |data: &[u8]| !durable && self.device.write_now(offset, data);
        let small = bytes <= IN_PLACE_BYTES_MAX;
        if inbox.payload_is_untouched() {
            // For a large write, this keeps a client that sends only a header from taking memory.
            inbox.gather(&self.intake, bytes.min(IN_PLACE_BYTES_MAX)).await?;
            if small {
                self.check_not_stale(inbox)?;
                if self.outbox.try_reply(request, 0, |_| write_now(&inbox.unread()[..bytes])) {
                    inbox.finish(bytes);
                    return Ok(());
                }
            }
            let Some(charge) = self.charge(inbox, bytes).await? else {
                return Box::pin(self.answer_in_pieces(inbox, request)).await;
            };
            inbox.begin_payload(bytes, charge);
        }
        inbox.receive_payload(&self.intake).await?;
        self.check_not_stale(inbox)?;
        let (data, charge) = inbox.take_payload().expect("received");
        inbox.finish(0);
        if !small && write_now(&data) {
            self.outbox.push(Reply { request, outcome: Outcome::Done, charge });
        } else {
            self.start(request, Some(data), charge);
        }
        Ok(())
    }

    /// Memory for a read or write, or `None` if others have held it for too long.
    async fn charge(&self, inbox: &mut Inbox, bytes: usize) -> Result<Option<Charge>, NbdError> {
        let charge =
            match select(pin!(self.intake.account.charge(bytes)), pin!(self.starved())).await {
                Either::Left((charge, _)) => charge,
                Either::Right(_) => return Ok(None),
            };
        // Otherwise clients that left while they waited would each take their turn at great cost.
        if bytes > CHEAP_BYTES_MAX {
            self.check_not_abandoned(inbox)?;
        }
        Ok(Some(charge))
    }

    fn start(&self, request: Request, data: Option<IoBuf>, charge: Charge) {
        let device = self.device;
        let job =
            async move { Reply { request, outcome: execute(device, request, data).await, charge } };
        let mut job = job.boxed_local();
        // Left to `in_flight`, the first poll would come after later requests had taken effect.
        match job.as_mut().now_or_never() {
            Some(reply) => self.deliver(reply),
            None => self.in_flight.borrow().push(job),
        }
    }

    fn collect_replies(&self, context: &mut Context) {
        let mut in_flight = self.in_flight.borrow_mut();
        while let Poll::Ready(Some(reply)) = in_flight.poll_next_unpin(context) {
            self.deliver(reply);
        }
    }

    /// A client that has learnt that the volume grew may use the new space without reconnecting.
    fn check(&self, request: Request) -> Result<(), Failure> {
        self.terms.check(request).or_else(|_| {
            Terms {
                size_bytes: self.device.info().size_bytes.max(self.terms.size_bytes),
                ..self.terms
            }
            .check(request)
        })
    }

    fn deliver(&self, reply: Reply) {
        match &reply.outcome {
            _ if self.in_pieces.get() => {
                self.piece.replace(Some(reply));
                self.answered.notify();
            }
            Outcome::Failed(Failure { code: ErrorCode::Shutdown, .. }) if self.terms.resumable => {
                // The kernel's client would fail this request, but resends it if we just close.
                self.stop.set(Some(Stop::Close));
                self.stopping.notify();
                self.answered.notify();
            }
            _ => self.outbox.push(reply),
        }
    }

    async fn refuse(
        &self,
        inbox: &mut Inbox,
        request: Request,
        failure: Failure,
    ) -> Result<(), NbdError> {
        inbox.discard_payload(&self.intake, request.payload_bytes() as usize).await?;
        let charge = self.intake.account.charge(0).await;
        self.outbox.push(Reply { request, outcome: Outcome::Failed(failure), charge });
        inbox.finish(0);
        Ok(())
    }
}
