//! Bytes that have been received and not yet acted on.
//!
//! All progress is kept here and none in a future, so a wait can be abandoned at any moment and
//! taken up again on another thread. An idle connection holds no buffer.

use std::cell::Cell;
use std::io::{self, ErrorKind};
use std::sync::Arc;

use vdm_io::{IoBuf, Stream};
use vdm_protocol::nbd::{Command, Request};

use super::NbdError;
use super::memory::{Account, Buffer, Charge, SMALL_BUFFER_BYTES};

/// Enough for one receive to take a deep queue of small writes.
const BUFFER_BYTES: usize = 256 << 10;
/// More than a socket holds for a client that has gone.
const LEFTOVER_BYTES_MAX: usize = 16 << 20;
/// Receiving this much of a payload shows that the client is not stalled.
const PROGRESS_BYTES: usize = 1 << 20;

/// The socket, as the inbox uses it.
pub struct Intake<'a> {
    pub stream: &'a Stream,
    pub account: &'a Arc<Account>,
    /// While a payload is awaited, a number that changes as it makes progress.
    pub awaiting: Cell<Option<(u64, usize)>>,
}

#[derive(Default)]
pub struct Inbox {
    buffer: Option<Buffer>,
    start: usize,
    end: usize,
    /// The request whose header has been taken.
    current: Option<Request>,
    /// How much of its payload has been taken.
    taken_bytes: usize,
    /// Where that went, unless it is being discarded.
    payload: Option<(IoBuf, Charge)>,
    requests: u64,
    /// The last payload was large. The next may be too, and is better not copied through here.
    expect_large: bool,
}

/// `None` if nothing has arrived.
fn try_receive(stream: &Stream, into: &mut [u8]) -> io::Result<Option<usize>> {
    match stream.try_recv(into) {
        Ok(0) => Err(ErrorKind::UnexpectedEof.into()),
        Ok(bytes) => Ok(Some(bytes)),
        Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {
            Ok(None)
        }
        Err(error) => Err(error),
    }
}

impl Inbox {
    pub fn unread(&self) -> &[u8] {
        self.buffer.as_ref().map_or(&[], |buffer| &buffer.bytes[self.start..self.end])
    }

    pub fn is_between_requests(&self) -> bool {
        self.current.is_none() && self.unread().is_empty()
    }

    /// Whether the current request's payload is still whole, in [`Inbox::unread`] or the socket.
    pub fn payload_is_untouched(&self) -> bool {
        self.payload.is_none()
    }

    fn move_into(&mut self, mut buffer: Buffer) {
        let unread = self.unread();
        buffer.bytes[..unread.len()].copy_from_slice(unread);
        (self.start, self.end) = (0, unread.len());
        self.buffer = Some(buffer);
    }

    /// Takes all that has arrived, and says whether anything had. Little may be unread.
    pub fn receive_now(&mut self, intake: &Intake) -> io::Result<bool> {
        let small = std::mem::take(&mut self.expect_large);
        self.move_into(if small {
            Buffer::small(SMALL_BUFFER_BYTES)
        } else {
            intake.account.buffer(BUFFER_BYTES)
        });
        let buffer = self.buffer.as_mut().expect("just set");
        let received = try_receive(intake.stream, &mut buffer.bytes[self.end..])?;
        self.end += received.unwrap_or(0);
        Ok(received.is_some())
    }

    /// Waits until `bytes` are unread. They must be fewer than fill a small buffer.
    pub async fn gather(&mut self, intake: &Intake<'_>, bytes: usize) -> io::Result<()> {
        while self.unread().len() < bytes {
            // A client may stop here for good, so it keeps no more than it has sent.
            match self.unread().len() {
                0 => self.buffer = None,
                unread_bytes => self.move_into(Buffer::small(unread_bytes)),
            }
            intake.stream.readable().await?;
            self.receive_now(intake)?;
        }
        Ok(())
    }

    /// The same request each time, until [`Inbox::finish`].
    pub async fn request(&mut self, intake: &Intake<'_>) -> Result<Request, NbdError> {
        if let Some(request) = self.current {
            return Ok(request);
        }
        self.gather(intake, Request::BYTES).await?;
        let request = Request::parse(self.unread())?.expect("gathered");
        self.start += Request::BYTES;
        Ok(*self.current.insert(request))
    }

    /// Ends the current request, of whose payload `unread_bytes` were used in place.
    pub fn finish(&mut self, unread_bytes: usize) {
        self.start += unread_bytes;
        (self.current, self.taken_bytes) = (None, 0);
        self.requests += 1;
    }

    /// Makes `rest` the current request, once the start of its payload has been taken and written.
    pub fn continue_with(&mut self, rest: Request) {
        (self.current, self.taken_bytes) = (Some(rest), 0);
    }

    /// Gives the current request's payload of `bytes` a buffer of its own.
    pub fn begin_payload(&mut self, bytes: usize, charge: Charge) {
        let mut payload = IoBuf::recycled(bytes);
        self.taken_bytes = bytes.min(self.unread().len());
        payload[..self.taken_bytes].copy_from_slice(&self.unread()[..self.taken_bytes]);
        self.start += self.taken_bytes;
        self.payload = Some((payload, charge));
    }

    /// Fills that buffer, for [`Inbox::take_payload`].
    pub async fn receive_payload(&mut self, intake: &Intake<'_>) -> io::Result<()> {
        let (payload, _) = self.payload.as_mut().expect("the payload was begun");
        let bytes = payload.len();
        while self.taken_bytes < bytes {
            (self.buffer, self.start, self.end) = (None, 0, 0);
            self.expect_large = bytes > 2 * SMALL_BUFFER_BYTES;
            intake.awaiting.set(Some((self.requests, self.taken_bytes / PROGRESS_BYTES)));
            intake.stream.readable().await?;
            let received = try_receive(intake.stream, &mut payload[self.taken_bytes..])?;
            self.taken_bytes += received.unwrap_or(0);
        }
        intake.awaiting.set(None);
        Ok(())
    }

    pub fn take_payload(&mut self) -> Option<(IoBuf, Charge)> {
        self.payload.take()
    }

    /// Consumes what is left of the current request's payload of `bytes`.
    pub async fn discard_payload(&mut self, intake: &Intake<'_>, bytes: usize) -> io::Result<()> {
        self.payload = None;
        while self.taken_bytes < bytes {
            self.gather(intake, 1).await?;
            let skipped_bytes = self.unread().len().min(bytes - self.taken_bytes);
            self.start += skipped_bytes;
            self.taken_bytes += skipped_bytes;
        }
        Ok(())
    }

    /// Takes all that a client left when it hung up, and says whether that includes a DISC.
    /// If not, the connection must end: what was left is gone.
    pub fn ends_with_disconnect(&mut self, intake: &Intake) -> bool {
        let mut left = self.unread().to_vec();
        let mut next = self.current.map_or(0, |r| r.payload_bytes() as usize - self.taken_bytes);
        let mut chunk = IoBuf::recycled(BUFFER_BYTES);
        loop {
            match Request::parse(left.get(next..).unwrap_or_default()) {
                Ok(Some(request)) if request.command == Command::DISC => break,
                Ok(Some(request)) => next += Request::BYTES + request.payload_bytes() as usize,
                Ok(None) if left.len() < LEFTOVER_BYTES_MAX => {
                    let Ok(Some(bytes)) = try_receive(intake.stream, &mut chunk) else {
                        return false;
                    };
                    left.extend_from_slice(&chunk[..bytes]);
                }
                _ => return false,
            }
        }
        let Some(mut buffer) = intake.account.exact_buffer(left.len()) else { return false };
        buffer.bytes.copy_from_slice(&left);
        (self.buffer, self.start, self.end) = (Some(buffer), 0, left.len());
        true
    }
}
