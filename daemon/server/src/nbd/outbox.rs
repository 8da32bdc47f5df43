//! Replies on their way to the client. One send carries all that are ready.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;

use vdm_io::sync::Event;
use vdm_io::{BUFFER_ALIGN_BYTES, IoBuf, Piece, Stream};
use vdm_protocol::nbd::{Chunk, ChunkHeader, Request, SimpleReply};

use super::memory::{Account, Buffer, Charge};
use super::request::{ALLOCATION_CONTEXT_ID, Outcome};

const STAGE_BYTES: usize = 128 << 10;
/// Sends are cut near this size, so that a slow client can be told from one that does not read.
const SEND_BYTES: usize = 1 << 20;

pub struct Reply {
    pub request: Request,
    pub outcome: Outcome,
    pub charge: Charge,
}

pub struct Outbox<'a> {
    account: &'a Arc<Account>,
    structured: bool,
    /// Replies written in place by the fast path, and their length.
    stage: RefCell<Option<(Buffer, usize)>>,
    ready: RefCell<VecDeque<Reply>>,
    /// While a send is in progress, its number.
    pub sending: Cell<Option<u64>>,
    /// A send has failed, so replies are thrown away.
    pub broken: Cell<bool>,
}

/// The pieces of one send.
#[derive(Default)]
struct Batch {
    pieces: Vec<Piece>,
    /// The last piece while it has room for more headers, and its length.
    tail: Option<(IoBuf, usize)>,
    bytes: usize,
    charges: Vec<Charge>,
}

impl Batch {
    fn copy(&mut self, bytes: &[u8]) {
        if self.tail.as_ref().is_some_and(|(tail, used)| used + bytes.len() > tail.len()) {
            self.seal();
        }
        let new_tail = || (IoBuf::recycled(bytes.len().max(BUFFER_ALIGN_BYTES)), 0);
        let (tail, used) = self.tail.get_or_insert_with(new_tail);
        tail[*used..][..bytes.len()].copy_from_slice(bytes);
        *used += bytes.len();
        self.bytes += bytes.len();
    }

    fn seal(&mut self) {
        if let Some((mut tail, used)) = self.tail.take() {
            tail.truncate(used);
            self.pieces.push(tail.into());
        }
    }
}

impl<'a> Outbox<'a> {
    pub fn new(account: &'a Arc<Account>, structured: bool) -> Self {
        let (stage, ready, sending, broken) = Default::default();
        Self { account, structured, stage, ready, sending, broken }
    }

    fn is_empty(&self) -> bool {
        self.stage.borrow().is_none() && self.ready.borrow().is_empty()
    }

    pub fn is_idle(&self) -> bool {
        self.is_empty() && self.sending.get().is_none()
    }

    pub fn push(&self, reply: Reply) {
        self.ready.borrow_mut().push_back(reply);
    }

    /// Passes on what precedes the `data_bytes` of a successful reply.
    fn with_header<T>(
        &self,
        request: Request,
        data_bytes: usize,
        take: impl FnOnce(&[u8]) -> T,
    ) -> T {
        if self.structured && data_bytes > 0 {
            take(&ChunkHeader::data_prefix(request, true))
        } else {
            take(&SimpleReply { cookie: request.cookie, error: None }.to_bytes())
        }
    }

    /// Answers `request` if there is room and `work` succeeds. It is given the reply's data to fill.
    pub fn try_reply(
        &self,
        request: Request,
        data_bytes: usize,
        work: impl FnOnce(&mut [u8]) -> bool,
    ) -> bool {
        let mut stage = self.stage.borrow_mut();
        let (buffer, used) = stage.get_or_insert_with(|| (self.account.buffer(STAGE_BYTES), 0));
        self.with_header(request, data_bytes, |header| {
            let end = *used + header.len() + data_bytes;
            let Some(room) = buffer.bytes.get_mut(*used..end) else { return false };
            let (header_room, data) = room.split_at_mut(header.len());
            let done = work(data);
            if done {
                header_room.copy_from_slice(header);
                *used = end;
            }
            done
        })
    }

    /// Adds `reply` to `batch`, except for its data, which it gives back.
    fn encode(&self, reply: Reply, batch: &mut Batch) -> Option<IoBuf> {
        let Reply { request, outcome, charge } = reply;
        batch.charges.push(charge);
        let mut chunk = |chunk: Chunk| batch.copy(&chunk.to_bytes(request.cookie, true));
        match outcome {
            Outcome::Done => self.with_header(request, 0, |header| batch.copy(header)),
            Outcome::Data(data) => {
                self.with_header(request, data.len(), |header| batch.copy(header));
                return Some(data);
            }
            Outcome::Extents(extents) => {
                chunk(Chunk::BlockStatus { context_id: ALLOCATION_CONTEXT_ID, extents });
            }
            Outcome::Failed(failure) if self.structured => {
                chunk(Chunk::Error { code: failure.code, message: failure.message });
            }
            Outcome::Failed(failure) => {
                batch.copy(
                    &SimpleReply { cookie: request.cookie, error: Some(failure.code) }.to_bytes(),
                );
            }
        }
        None
    }

    /// Fills `batch`, and gives back data that follows it but is too large for one send.
    fn collect(&self, batch: &mut Batch) -> Option<IoBuf> {
        if let Some((Buffer { bytes, charge }, used)) =
            self.stage.take().filter(|stage| stage.1 > 0)
        {
            (batch.tail, batch.bytes) = (Some((bytes, used)), used);
            batch.charges.extend(charge);
        }
        while batch.bytes < SEND_BYTES {
            let reply = self.ready.borrow_mut().pop_front()?;
            let Some(data) = self.encode(reply, batch) else { continue };
            if data.len() > SEND_BYTES {
                return Some(data);
            }
            batch.seal();
            batch.bytes += data.len();
            batch.pieces.push(data.into());
        }
        None
    }

    /// Sends replies for ever, and notifies `sent` after each batch.
    ///
    /// Nothing wakes it for a new reply: poll it after whatever may have added one.
    pub async fn run(&self, stream: &Stream, sent: &Event) {
        let mut batch = Batch::default();
        let mut sends = 0;
        let mut send = async |pieces: &mut Vec<Piece>| {
            sends += 1;
            self.sending.set(Some(sends));
            // A client may send DISC and close at once. Its requests must still be carried out.
            if !self.broken.get() && !pieces.is_empty() {
                self.broken.set(stream.send(pieces).await.is_err());
            }
            pieces.clear();
            self.sending.set(None);
        };
        loop {
            poll_fn(|_| if self.is_empty() { Poll::Pending } else { Poll::Ready(()) }).await;
            let large = self.collect(&mut batch).map(IoBuf::share);
            batch.seal();
            match large {
                None => send(&mut batch.pieces).await,
                Some(data) => {
                    for start in (0..data.len()).step_by(SEND_BYTES) {
                        batch
                            .pieces
                            .push(data.slice(start..data.len().min(start + SEND_BYTES)).into());
                        send(&mut batch.pieces).await;
                    }
                }
            }
            batch.bytes = 0;
            batch.charges.clear();
            sent.notify();
        }
    }
}
