//! Serves a ublk device, which `admvdisk attach --ublk` makes, starts and recovers.
//!
//! Each tag of the kernel's queue has a loop of its own. A request that is left unanswered when the
//! process ends is not lost: the kernel gives it to the next daemon.

use std::cell::Cell;
use std::io;
use std::os::fd::OwnedFd;
use std::pin::pin;
use std::sync::Arc;

use futures_util::future::select;
use futures_util::stream::{FuturesUnordered, StreamExt};
use nix::libc;
use vdm_io::sync::Event;
use vdm_io::ublk::{Kind, Queue, Request, Tag};
use vdm_io::{Device, DeviceError, IoBuf, Reactor, Runtime};

use crate::nbd::Account;
use crate::operation::Operation;

pub struct Session {
    /// The /dev/ublkcN.
    pub device: OwnedFd,
    pub account: Arc<Account>,
    pub read_only: bool,
}

/// Serves until the device is removed or `stop` ends. `ready` is called once the kernel can start
/// the device, and never if that fails.
///
/// Never drop this future: the device's operations must run to their end.
pub async fn serve(
    reactor: &Reactor,
    session: Session,
    device: &dyn Device,
    ready: impl FnOnce(),
    stop: impl Future,
) -> io::Result<()> {
    let server = Server {
        queue: Queue::open(reactor, session.device)?,
        device,
        account: session.account,
        read_only: session.read_only,
        is_stopping: Cell::new(false),
        failure: Cell::new(None),
        busy_tags: Cell::new(0),
        changed: Event::default(),
    };
    let tags: FuturesUnordered<_> = server.queue.tags().map(|tag| server.attend(tag)).collect();
    let stopped = async {
        // One turn submits the fetches, and the next shows any that the kernel refused.
        reactor.yield_now().await;
        reactor.yield_now().await;
        if !server.is_stopping.get() {
            ready();
            select(pin!(stop), pin!(server.changed.until(|| server.is_stopping.get()))).await;
        }
        server.is_stopping.set(true);
        server.changed.until(|| server.busy_tags.get() == 0).await;
    };
    select(tags.collect::<()>(), pin!(stopped)).await;
    // This submits the last answers.
    reactor.yield_now().await;
    server.failure.take().map_or(Ok(()), Err)
}

struct Server<'a> {
    queue: Queue<'a>,
    device: &'a dyn Device,
    account: Arc<Account>,
    read_only: bool,
    is_stopping: Cell<bool>,
    failure: Cell<Option<io::Error>>,
    /// The tags whose requests have begun and are not yet answered.
    busy_tags: Cell<usize>,
    changed: Event,
}

impl Server<'_> {
    async fn attend(&self, tag: Tag) {
        let mut next = self.queue.fetch(tag).await;
        while let Ok(Some(request)) = next
            && !self.is_stopping.get()
        {
            self.busy_tags.update(|count| count + 1);
            let outcome = self.carry_out(tag, request).await;
            self.busy_tags.update(|count| count - 1);
            if self.is_stopping.get() {
                self.changed.notify();
            }
            let errno = match outcome {
                Ok(bytes) => Ok(bytes),
                Err(DeviceError::ShuttingDown) => break,
                Err(DeviceError::NoSpace(_)) => Err(libc::ENOSPC),
                Err(error) => {
                    tracing::debug!("{request:?} failed: {error}");
                    Err(libc::EIO)
                }
            };
            next = self.queue.answer(tag, errno).await;
        }
        if let Err(error) = next {
            self.failure.set(Some(error));
        }
        self.is_stopping.set(true);
        self.changed.notify();
    }

    /// Gives the bytes that were transferred.
    async fn carry_out(&self, tag: Tag, request: Request) -> Result<u32, DeviceError> {
        let Request { kind, range, fua } = request;
        let operation = match kind {
            Kind::Read => Operation::Read(range),
            Kind::Write => Operation::Write(range),
            Kind::Flush => Operation::Flush,
            Kind::Discard => Operation::Trim(range),
            Kind::WriteZeroes { no_unmap } => Operation::Zero { range, no_hole: no_unmap },
            Kind::Unknown => return Err(DeviceError::Unsupported),
        };
        if !operation.is_allowed(self.device, self.read_only) {
            return Err(DeviceError::Invalid("it is beyond the end, or read-only".into()));
        }
        let not_copied = |error| DeviceError::Io(format!("cannot copy its data: {error}"));
        let _charge = self.account.charge(operation.data_bytes()).await;
        let mut data = IoBuf::recycled(operation.data_bytes());
        if kind == Kind::Write {
            self.queue.take_data(tag, &mut data).map_err(not_copied)?;
        }
        let read = if operation.execute_now(self.device, &mut data, fua) {
            (kind == Kind::Read).then_some(data)
        } else {
            operation.execute(self.device, data, fua).await?
        };
        if let Some(data) = read {
            self.queue.give_data(tag, &data).map_err(not_copied)?;
        }
        Ok(operation.data_bytes() as u32)
    }
}
