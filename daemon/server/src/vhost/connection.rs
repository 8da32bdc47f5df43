//! Serving one front end.
//!
//! A single task obeys messages, takes requests, and drives those that must wait. Each request
//! reaches the device before the next is looked at, so overlapping ones take effect in the order
//! of their queue.

use std::cell::{Cell, RefCell};
use std::convert::Infallible;
use std::future::{pending, poll_fn};
use std::io;
use std::os::fd::AsFd;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::future::{Either, LocalBoxFuture, select};
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use vdm_io::sync::Event;
use vdm_io::{ByteOffset, Device, DeviceError, EventSet, IoBuf, Reactor, Runtime, Stream};
use virtio_bindings::virtio_blk::VIRTIO_BLK_F_FLUSH;

use super::block::{Failure, HEADER_BYTES, Request, Terms};
use super::chain::Chain;
use super::guest::{Guest, Taken};
use super::message::{self, Inbox, Message};
use super::setup::{Setup, needs_idle_queues};
use super::{Session, VhostError};
use crate::nbd::{Account, Charge, Stop};
use crate::operation::Operation;

/// After this many requests of a queue, or this much data, the guest is interrupted and other
/// tasks run. The guest then digests one part of a deep queue while we work on the next.
const TURN_REQUESTS: usize = 16;
const TURN_BYTES: usize = 64 << 10;

/// Serves until the front end leaves or `stop` ends. Gives the session back after a pause.
/// `resized` ends when the device's size is other than the one that it is given.
///
/// Never drop this future: the device's operations must run to their end. When it returns, none of
/// them is left.
pub async fn serve(
    reactor: &Reactor,
    session: Session,
    device: &dyn Device,
    resized: impl AsyncFn(u64),
    stop: impl Future<Output = Stop>,
) -> Result<Option<Session>, VhostError> {
    let Session { stream, mut inbox, guest, account, terms, socket, peer } = session;
    let (stream, kicks) = (stream.attach(reactor), EventSet::new(reactor)?);
    for kick in guest.queues.iter().flat_map(|queue| &queue.kick) {
        kicks.add(kick.as_fd())?;
    }
    let connection = Connection {
        reactor,
        device,
        terms: &terms,
        account: &account,
        kicks,
        guest: Rc::new(RefCell::new(guest)),
        in_flight: RefCell::default(),
        device_closed: Cell::new(false),
        answered: Event::default(),
    };
    let ending = connection.drive(connection.converse(&stream, &mut inbox, resized, stop)).await;
    connection.drive(connection.until_idle()).await;
    if ending? == Stop::Close || connection.device_closed.get() {
        return Ok(None);
    }
    let guest = connection.guest.take();
    drop(connection);
    Ok(Some(Session { stream: stream.detach()?, inbox, guest, account, terms, socket, peer }))
}

/// A request that had to wait for the device.
struct Finished {
    queue: usize,
    chain: Chain,
    outcome: Result<Option<IoBuf>, DeviceError>,
    _charge: Charge,
}

struct Connection<'a> {
    reactor: &'a Reactor,
    device: &'a dyn Device,
    terms: &'a Terms,
    account: &'a Arc<Account>,
    kicks: EventSet,
    /// Never borrowed across a wait, since the reactor looks at the rings between tasks.
    guest: Rc<RefCell<Guest>>,
    in_flight: RefCell<FuturesUnordered<LocalBoxFuture<'a, Finished>>>,
    /// A request was left for the next daemon to answer.
    device_closed: Cell<bool>,
    answered: Event,
}

impl Connection<'_> {
    /// Runs `work`, and with it the requests in flight.
    async fn drive<T>(&self, work: impl Future<Output = T>) -> T {
        let mut work = pin!(work);
        poll_fn(|context| {
            let progress = work.as_mut().poll(context);
            self.collect_answers(context);
            let mut guest = self.guest.borrow_mut();
            guest.interrupt();
            if let Some((queue, error)) = guest.take_breakage() {
                let name = &self.terms.name;
                tracing::warn!(
                    "volume {name}: a guest's queue {queue} is stopped until it is reset: {error}"
                );
            }
            progress
        })
        .await
    }

    async fn until_idle(&self) {
        self.answered.until(|| self.in_flight.borrow().is_empty()).await;
    }

    /// The queues rest while a message is obeyed, so none changes under a request being taken.
    async fn converse(
        &self,
        stream: &Stream,
        inbox: &mut Inbox,
        resized: impl AsyncFn(u64),
        stop: impl Future<Output = Stop>,
    ) -> Result<Stop, VhostError> {
        let mut stop = pin!(stop);
        loop {
            let message = {
                let mut received = pin!(inbox.receive(stream));
                let mut announcer = pin!(self.announce_sizes(&resized));
                let mut server = pin!(self.serve_queues());
                // A hang-up is seen before the queues: their writes must not land on a successor's.
                let event = poll_fn(|context| {
                    if let Poll::Ready(message) = received.as_mut().poll(context) {
                        return Poll::Ready(message);
                    }
                    let _never_ends = announcer.as_mut().poll(context);
                    server.as_mut().poll(context).map(|ended| Ok(ended.map(|()| None)?))
                });
                match select(stop.as_mut(), pin!(event)).await {
                    Either::Left((stop, _)) => return Ok(stop),
                    Either::Right((message, _)) => message?,
                }
            };
            match message {
                Some(message) => self.obey(stream, message).await?,
                None => return Ok(Stop::Close),
            }
        }
    }

    async fn obey(&self, stream: &Stream, message: Message) -> Result<(), VhostError> {
        if needs_idle_queues(&message) {
            self.until_idle().await;
        }
        let (guest, code) = (&mut *self.guest.borrow_mut(), message.code);
        let mut setup = Setup { guest, kicks: &self.kicks, device: self.device, terms: self.terms };
        if let Some(reply) = setup.obey(message)? {
            reply.send(stream.as_fd(), code)?;
        }
        Ok(())
    }

    /// QEMU ignores a notice while the disk is stopped. It does not read the size when it
    /// reconnects either, so such a connection gets a notice at once.
    async fn announce_sizes(&self, resized: &impl AsyncFn(u64)) -> Infallible {
        while self.guest.borrow().is_running() && self.guest.borrow().channel.is_some() {
            let known_bytes = self.guest.borrow().known_bytes;
            resized(known_bytes).await;
            let mut guest = self.guest.borrow_mut();
            guest.known_bytes = self.device.info().size_bytes;
            if let Some(Err(error)) = guest.channel.as_ref().map(message::announce_config_change) {
                tracing::warn!("volume {}: cannot tell a guest its size: {error}", self.terms.name);
            }
        }
        pending().await
    }

    /// Ends when the device closes. It can be dropped, since it waits only between requests.
    async fn serve_queues(&self) -> io::Result<()> {
        let guest = self.guest.clone();
        let has_requests: Rc<dyn Fn() -> bool> = Rc::new(move || guest.borrow().has_requests());
        let mut chains = vec![Chain::default(); TURN_REQUESTS];
        let queue_count = self.guest.borrow().queues.len();
        self.guest.borrow_mut().want_kicks(false);
        while !self.device_closed.get() {
            for queue in 0..queue_count {
                if self.take_turn(queue, &mut chains).await {
                    self.reactor.yield_now().await;
                }
            }
            if has_requests() || self.reactor.watch(has_requests.clone()).await {
                continue;
            }
            self.guest.borrow_mut().want_kicks(true);
            if !has_requests() {
                let closed = self.answered.until(|| self.device_closed.get());
                if let Either::Left((kicked, _)) =
                    select(pin!(self.kicks.wait()), pin!(closed)).await
                {
                    kicked?;
                }
            }
            self.guest.borrow_mut().want_kicks(false);
        }
        Ok(())
    }

    /// False if no request was waiting.
    async fn take_turn(&self, queue: usize, chains: &mut [Chain]) -> bool {
        let count = self.guest.borrow_mut().peek(queue, chains);
        if count == 0 {
            return false;
        }
        let mut requests = [Err(Failure::Io); TURN_REQUESTS];
        let (mut offsets, mut transfers) = ([ByteOffset(0); TURN_REQUESTS], 0);
        for (request, chain) in requests.iter_mut().zip(&chains[..count]) {
            *request = self.decode(chain);
            if let Ok(Request::Device(Operation::Read(range) | Operation::Write(range))) = request {
                offsets[transfers] = range.offset();
                transfers += 1;
            }
        }
        if transfers > 1 {
            self.device.anticipate(&offsets[..transfers]);
        }
        let mut turn_bytes = 0;
        for (request, chain) in requests.into_iter().zip(&chains[..count]) {
            match request {
                Ok(Request::Device(operation)) => {
                    let charge = self.account.charge(operation.data_bytes()).await;
                    self.start(queue, chain, operation, charge);
                    turn_bytes += operation.data_bytes();
                }
                Ok(Request::Serial) => {
                    let serial = self.terms.serial();
                    let bytes = (chain.writable.bytes() - 1).min(serial.len() as u64);
                    self.answer_now(queue, chain, Ok(&serial[..bytes as usize]));
                }
                Err(failure) => self.answer_now(queue, chain, Err(failure)),
            }
            if turn_bytes >= TURN_BYTES {
                break;
            }
        }
        true
    }

    fn decode(&self, chain: &Chain) -> Result<Request, Failure> {
        let guest = self.guest.borrow();
        match Request::decode(&guest.memory, chain)? {
            Request::Device(operation)
                if guest.is_cut_off || !operation.is_allowed(self.device, self.terms.read_only) =>
            {
                Err(Failure::Io)
            }
            request => Ok(request),
        }
    }

    fn start(&self, queue: usize, chain: &Chain, operation: Operation, charge: Charge) {
        let (device, mut data) = (self.device, IoBuf::recycled(operation.data_bytes()));
        let is_write = matches!(operation, Operation::Write(_));
        let guest = self.guest.borrow();
        // A driver that cannot flush takes each answer to mean that its write is durable.
        let durable = !guest.has_feature(VIRTIO_BLK_F_FLUSH);
        let is_unreadable =
            is_write && chain.readable.read(&guest.memory, HEADER_BYTES, &mut data).is_err();
        drop(guest);
        if is_unreadable {
            return self.answer_now(queue, chain, Err(Failure::Io));
        } else if operation.execute_now(device, &mut data, durable) {
            return self.answer_now(queue, chain, Ok(if is_write { &[] } else { &data }));
        }
        self.guest.borrow_mut().take(queue, chain.head);
        let chain = chain.clone();
        let job = async move {
            let outcome = operation.execute(device, data, durable).await;
            Finished { queue, chain, outcome, _charge: charge }
        };
        let mut job = job.boxed_local();
        // Left to `in_flight`, the first poll would come after later requests had taken effect.
        match job.as_mut().now_or_never() {
            Some(finished) => self.answer(finished),
            None => self.in_flight.borrow().push(job),
        }
    }

    fn answer_now(&self, queue: usize, chain: &Chain, outcome: Result<&[u8], Failure>) {
        self.guest.borrow_mut().answer(queue, chain, Taken::NotYet, outcome);
    }

    fn collect_answers(&self, context: &mut Context) {
        let mut in_flight = self.in_flight.borrow_mut();
        while let Poll::Ready(Some(finished)) = in_flight.poll_next_unpin(context) {
            self.answer(finished);
            if in_flight.is_empty() {
                self.answered.notify();
            }
        }
    }

    fn answer(&self, finished: Finished) {
        let mut guest = self.guest.borrow_mut();
        let outcome = match &finished.outcome {
            Ok(data) => Ok(data.as_deref().unwrap_or_default()),
            // It keeps its mark, so the next daemon carries it out.
            Err(DeviceError::ShuttingDown) if guest.inflight.is_some() => {
                self.device_closed.set(true);
                return self.answered.notify();
            }
            Err(error) => {
                tracing::debug!("volume {}: a guest's request failed: {error}", self.terms.name);
                Err(Failure::Io)
            }
        };
        guest.answer(finished.queue, &finished.chain, Taken::Earlier, outcome);
    }
}
