//! One socket to a server, with many requests in flight on it.
//!
//! No request is ever timed out. A stalled server may still carry it out, and would then overwrite
//! whatever had been sent another way in the meantime.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::net::Shutdown;
use std::rc::Rc;

use futures_channel::oneshot;
use vdm_protocol::nbd::{Command, CommandFlags, ErrorCode, Request};

use super::{Answer, Negotiated, Refusal, Replies, ReplyError};
use crate::sync::Event;
use crate::{ByteRange, IoBuf, Piece, Reactor, SharedBuf, Stream};

const RECEIVE_BUFFER_BYTES: usize = 256 << 10;

/// A request that can be made on any connection.
#[derive(Clone)]
pub struct Call {
    pub command: Command,
    pub flags: CommandFlags,
    /// Shorter than 4 GiB.
    pub range: ByteRange,
    /// For a write.
    pub data: Option<SharedBuf>,
}

impl Call {
    pub fn new(command: Command, range: ByteRange) -> Self {
        Self { command, flags: CommandFlags::empty(), range, data: None }
    }
}

/// Why a connection is over.
#[derive(Clone, Debug, thiserror::Error)]
pub enum End {
    /// Another connection may do better.
    #[error("{0}")]
    Lost(String),
    #[error("the server broke the NBD protocol: {0}")]
    Violation(ReplyError),
    /// Answered writes may be gone, and a second flush might hide that.
    #[error("the server failed a flush: {0}")]
    FlushFailed(Refusal),
}

pub struct Connection {
    stream: Stream,
    replies: RefCell<Replies>,
    callers: RefCell<HashMap<u64, oneshot::Sender<Result<Answer, Refusal>>>>,
    next_cookie: Cell<u64>,
    unsent: RefCell<Vec<(Request, Option<SharedBuf>)>>,
    /// The last request is to be a DISC, after which the server finishes its work and closes.
    leaving: Cell<bool>,
    sendable: Event,
    end: RefCell<Option<End>>,
    ended: Event,
}

impl Connection {
    pub fn start(reactor: &Reactor, stream: Stream, negotiated: Negotiated) -> Rc<Self> {
        let connection = Rc::new(Self {
            stream,
            replies: RefCell::new(Replies::new(negotiated)),
            callers: RefCell::default(),
            next_cookie: Cell::new(0),
            unsent: RefCell::default(),
            leaving: Cell::new(false),
            sendable: Event::default(),
            end: RefCell::default(),
            ended: Event::default(),
        });
        let (sender, receiver) = (connection.clone(), connection.clone());
        reactor.spawn(async move { sender.send_requests().await });
        reactor.spawn(async move { receiver.finish(receiver.receive_replies().await) });
        connection
    }

    pub fn end(&self) -> Option<End> {
        self.end.borrow().clone()
    }

    pub async fn ended(&self) -> End {
        self.ended.until(|| self.end.borrow().is_some()).await;
        self.end().expect("just seen")
    }

    /// Asks the server to finish what it has and close.
    pub fn leave(&self) {
        self.leaving.set(true);
        self.sendable.notify();
    }

    /// Closes the socket at once. The first reason stands.
    pub fn finish(&self, end: End) {
        self.end.borrow_mut().get_or_insert(end);
        self.stream.shutdown(Shutdown::Both);
        self.callers.take();
        self.sendable.notify();
        self.ended.notify();
    }

    /// A read's data goes into `buf`, if there is one.
    pub async fn call(
        &self,
        call: &Call,
        buf: Option<IoBuf>,
    ) -> Result<Result<Answer, Refusal>, End> {
        if self.end.borrow().is_none() && !self.leaving.get() {
            let (caller, answer) = oneshot::channel();
            let request = self.queue(call);
            self.replies.borrow_mut().expect(request, buf);
            self.callers.borrow_mut().insert(request.cookie, caller);
            self.sendable.notify();
            if let Ok(answer) = answer.await {
                return Ok(answer);
            }
        }
        Err(self.ended().await)
    }

    fn queue(&self, call: &Call) -> Request {
        let request = Request {
            command: call.command,
            flags: call.flags,
            cookie: self.next_cookie.replace(self.next_cookie.get() + 1),
            offset_bytes: call.range.start,
            length_bytes: call.range.bytes().try_into().expect("callers split long ranges"),
        };
        self.unsent.borrow_mut().push((request, call.data.clone()));
        request
    }

    async fn send_requests(&self) {
        let mut pieces = Vec::new();
        loop {
            let is_over = || self.end.borrow().is_some();
            let has_work = || !self.unsent.borrow().is_empty() || self.leaving.get();
            self.sendable.until(|| is_over() || has_work()).await;
            if is_over() {
                return;
            }
            let is_last = self.leaving.get();
            if is_last {
                self.queue(&Call::new(Command::DISC, ByteRange::default()));
            }
            self.take_unsent(&mut pieces);
            if self.stream.send(&mut pieces).await.is_err() || is_last {
                // The receiver ends the connection, once it has the replies that were on their way.
                return self.stream.shutdown(Shutdown::Write);
            }
        }
    }

    fn take_unsent(&self, pieces: &mut Vec<Piece>) {
        let mut unsent = self.unsent.borrow_mut();
        for run in unsent.split_inclusive_mut(|(_, data)| data.is_some()) {
            let mut headers = IoBuf::recycled(run.len() * Request::BYTES);
            for ((request, _), room) in run.iter().zip(headers.as_chunks_mut().0) {
                *room = request.to_bytes();
            }
            pieces.push(headers.into());
            pieces.extend(run.last_mut().and_then(|(_, data)| data.take()).map(Piece::from));
        }
        unsent.clear();
    }

    async fn receive_replies(&self) -> End {
        let mut buf = IoBuf::recycled(RECEIVE_BUFFER_BYTES);
        loop {
            let received;
            (received, buf) = self.stream.recv(buf, 0).await;
            let bytes = match received {
                Ok(0) => return End::Lost("the server closed the connection".into()),
                Ok(bytes) => &buf[..bytes],
                Err(error) => return End::Lost(error.to_string()),
            };
            let answered = |request, answer| self.deliver(request, answer);
            if let Err(error) = self.replies.borrow_mut().feed(bytes, answered) {
                return End::Violation(error);
            }
        }
    }

    fn deliver(&self, request: Request, answer: Result<Answer, Refusal>) {
        let caller = self.callers.borrow_mut().remove(&request.cookie);
        match answer {
            // The caller waits for the end, and then asks the server's successor.
            Err(Refusal { code: ErrorCode::Shutdown, .. }) => self.leave(),
            Err(refusal) if request.command == Command::FLUSH => {
                self.finish(End::FlushFailed(refusal));
            }
            answer => drop(caller.map(|caller| caller.send(answer))),
        }
    }
}
