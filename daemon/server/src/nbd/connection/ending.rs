//! How a connection ends early: its client has gone or stalls, or the server stops it.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;
use std::time::Duration;

use futures_util::future::select;
use vdm_protocol::nbd::Command;

use super::{Connection, Stop};
use crate::nbd::NbdError;
use crate::nbd::inbox::Inbox;
use crate::nbd::request::Failure;

thread_local! {
    /// The call of [`super::serve`] that last changed data on this thread.
    static LAST_WRITER: Cell<u64> = const { Cell::new(0) };
}

impl Connection<'_> {
    /// Must pass just before each change of data, with no wait in between.
    ///
    /// A client that gives up on a connection resends its writes on another, and may then overwrite
    /// them. The first copies, still in our buffers, must not land last. While no other connection
    /// has written there is nothing newer to harm, so a lone writer never pays for the system call.
    pub(super) fn check_not_stale(&self, inbox: &mut Inbox) -> Result<(), NbdError> {
        if LAST_WRITER.get() != self.serving {
            self.check_not_abandoned(inbox)?;
            LAST_WRITER.set(self.serving);
        }
        Ok(())
    }

    /// Fails if the client has hung up without a DISC.
    pub(super) fn check_not_abandoned(&self, inbox: &mut Inbox) -> Result<(), NbdError> {
        if !self.disconnect_follows.get() && self.intake.stream.peer_hung_up() {
            if !inbox.ends_with_disconnect(&self.intake) {
                return Err(NbdError::Abandoned);
            }
            self.disconnect_follows.set(true);
        }
        Ok(())
    }

    /// Answers ESHUTDOWN until the client sends DISC, or every request has had its reply.
    pub(super) async fn refuse_requests(&self, inbox: &mut Inbox) -> Result<(), NbdError> {
        loop {
            while inbox.is_between_requests() && !inbox.receive_now(&self.intake)? {
                if self.is_settled() {
                    return Ok(());
                }
                let settled = self.answered.until(|| self.is_settled());
                select(pin!(settled), pin!(self.intake.stream.readable())).await;
            }
            let request = inbox.request(&self.intake).await?;
            if request.command == Command::DISC {
                return Ok(());
            }
            self.refuse(inbox, request, Failure::SHUTDOWN).await?;
        }
    }

    /// Passes `stop` on, and ends when the connection has had long enough to obey.
    pub(super) async fn stop_in_time(&self, stop: impl Future<Output = Stop>) {
        let stop = stop.await;
        self.stop.update(|earlier| earlier.or(Some(stop)));
        let limit = Duration::from_secs(self.intake.account.server.limits().close_seconds);
        // In a pause, a slow device is no reason to cut the client off.
        while stop == Stop::Pause && !self.in_flight.borrow().is_empty() {
            self.reactor.sleep(limit).await;
        }
        self.reactor.sleep(limit).await;
    }

    /// Ends when the client has stood still for a whole period, while others wait for its memory.
    pub(super) async fn watch_for_stall(&self) {
        let account = self.intake.account;
        let waits = || (self.intake.awaiting.get(), self.outbox.sending.get());
        let is_suspect = || account.holds_pool_memory() && waits() != (None, None);
        loop {
            poll_fn(|_| if is_suspect() { Poll::Ready(()) } else { Poll::Pending }).await;
            let (payload, send) = waits();
            self.reactor.sleep(Duration::from_secs(account.server.limits().stall_seconds)).await;
            let stuck =
                payload.is_some() && payload == waits().0 || send.is_some() && send == waits().1;
            if stuck && is_suspect() && account.server.pool_has_waiters() {
                return account.server.count_stall();
            }
        }
    }
}
