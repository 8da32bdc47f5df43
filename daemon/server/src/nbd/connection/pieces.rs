//! A large read or write that cannot get shared memory, carried out in the connection's reserve.
//!
//! Until it has its memory, a client that will stall looks like any other, so no order of the queue
//! can keep a good client from waiting behind a thousand bad ones. This is the way out of the queue.
//! It is the last resort: a write may take effect in part, and a read may fail after its header.

use std::time::Duration;

use vdm_io::{IoBuf, Piece};
use vdm_protocol::nbd::{ChunkHeader, Command, CommandFlags, Request, SimpleReply};

use super::Connection;
use crate::nbd::NbdError;
use crate::nbd::inbox::Inbox;
use crate::nbd::memory::RESERVED_REQUEST_BYTES;
use crate::nbd::outbox::Reply;
use crate::nbd::request::Outcome;

/// The first piece of `request`, and the rest. Only the last piece is to be made durable, since its
/// sync covers the earlier ones.
fn split(request: Request) -> (Request, Option<Request>) {
    let length_bytes = RESERVED_REQUEST_BYTES as u32;
    if request.length_bytes <= length_bytes {
        return (request, None);
    }
    let rest = Request {
        offset_bytes: request.offset_bytes + u64::from(length_bytes),
        length_bytes: request.length_bytes - length_bytes,
        ..request
    };
    (Request { length_bytes, flags: request.flags - CommandFlags::FUA, ..request }, Some(rest))
}

impl Connection<'_> {
    /// Ends when a request has waited long enough for stalled clients to be closed, and nothing
    /// else of this connection is under way.
    pub(super) async fn starved(&self) {
        let stall_seconds = self.intake.account.server.limits().stall_seconds;
        self.reactor.sleep(Duration::from_secs(2 * stall_seconds)).await;
        self.answered.until(|| self.is_settled()).await;
    }

    /// Answers the current request, a READ or WRITE that has [`Connection::starved`].
    pub(super) async fn answer_in_pieces(
        &self,
        inbox: &mut Inbox,
        request: Request,
    ) -> Result<(), NbdError> {
        self.check_not_abandoned(inbox)?;
        self.in_pieces.set(true);
        let last = match request.command {
            Command::READ => self.read_in_pieces(request).await,
            _ => self.write_in_pieces(inbox, request).await.map(Some),
        };
        self.in_pieces.set(false);
        self.stopping.notify();
        if let Some(reply) = last? {
            self.deliver(reply);
        }
        inbox.finish(0);
        Ok(())
    }

    /// The outcome of the piece that was last started.
    async fn piece_done(&self) -> Reply {
        self.answered.until(|| self.piece.borrow().is_some()).await;
        self.piece.take().expect("it was awaited")
    }

    async fn write_in_pieces(
        &self,
        inbox: &mut Inbox,
        mut request: Request,
    ) -> Result<Reply, NbdError> {
        loop {
            let (piece, rest) = split(request);
            let bytes = piece.length_bytes as usize;
            inbox.begin_payload(bytes, self.intake.account.charge(bytes).await);
            inbox.receive_payload(&self.intake).await?;
            self.check_not_stale(inbox)?;
            let (data, charge) = inbox.take_payload().expect("received");
            self.start(piece, Some(data), charge);
            let reply = self.piece_done().await;
            let Some(rest) = rest else { return Ok(reply) };
            inbox.continue_with(rest);
            if let Outcome::Failed(_) = reply.outcome {
                inbox.discard_payload(&self.intake, rest.length_bytes as usize).await?;
                return Ok(reply);
            }
            request = rest;
        }
    }

    /// Sends past the outbox, which is idle. Gives back a failure that is still to be reported.
    async fn read_in_pieces(&self, request: Request) -> Result<Option<Reply>, NbdError> {
        let chunked = self.terms.structured && !request.flags.contains(CommandFlags::DF);
        let mut next = Some(request);
        while let Some((piece, rest)) = next.filter(|_| !self.outbox.broken.get()).map(split) {
            let bytes = piece.length_bytes as usize;
            let charge = self.intake.account.charge(bytes).await;
            self.start(piece, Some(IoBuf::recycled(bytes)), charge);
            let reply = self.piece_done().await;
            let first = piece.offset_bytes == request.offset_bytes;
            let data = match reply.outcome {
                Outcome::Data(data) => data,
                Outcome::Failed(failure) if !first && !chunked => {
                    return Err(NbdError::ReadCutShort(failure.message.into()));
                }
                _ => return Ok(Some(reply)),
            };
            let header = if chunked {
                Some(IoBuf::copy_of(&ChunkHeader::data_prefix(piece, rest.is_none())))
            } else if !first {
                None
            } else if self.terms.structured {
                Some(IoBuf::copy_of(&ChunkHeader::data_prefix(request, true)))
            } else {
                let header = SimpleReply { cookie: request.cookie, error: None };
                Some(IoBuf::copy_of(&header.to_bytes()))
            };
            let mut parts = header.into_iter().chain([data]).map(Piece::from).collect();
            self.outbox.broken.set(self.intake.stream.send(&mut parts).await.is_err());
            next = rest;
        }
        Ok(None)
    }
}
