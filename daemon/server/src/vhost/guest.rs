//! All that the front end has set up, and the way of a request through it.
//!
//! A queue on which the guest breaks the rules is left alone until it is started again.

use std::os::fd::{AsFd, OwnedFd};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use virtio_bindings::virtio_blk::VIRTIO_BLK_S_OK;

use super::block::Failure;
use super::chain::Chain;
use super::error::QueueError;
use super::inflight::{Inflight, Mark};
use super::memory::Memory;
use super::message::AddressBody;
use super::ring::Ring;

#[derive(Default)]
pub struct Queue {
    pub size: u16,
    /// Where in the available ring it starts.
    pub base: u16,
    pub addresses: Option<AddressBody>,
    /// Eventfds: the guest has a request, we have an answer, and the queue is broken.
    pub kick: Option<OwnedFd>,
    pub call: Option<OwnedFd>,
    pub error: Option<OwnedFd>,
    pub is_disabled: bool,
    /// `None` while it is stopped or broken.
    pub ring: Option<Ring>,
}

/// How a request that is being answered was taken from its ring.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Taken {
    /// Not at all: it is the first that waits, and has been dealt with on the spot.
    NotYet,
    /// By [`Guest::take`].
    Earlier,
}

#[derive(Default)]
pub struct Guest {
    pub memory: Memory,
    pub queues: Vec<Queue>,
    pub features: u64,
    pub inflight: Option<Inflight>,
    /// It began with another service generation or volume, so all its requests fail.
    pub is_cut_off: bool,
    /// Where we can send messages of our own.
    pub channel: Option<OwnedFd>,
    /// The disk's size as the front end last heard it on this connection, or 0.
    pub known_bytes: u64,
    /// The first queue that broke, until it has been logged. A guest must not flood the log.
    breakage: Option<(usize, QueueError)>,
    has_broken: bool,
}

impl Guest {
    pub fn has_feature(&self, bit: u32) -> bool {
        self.features & 1 << bit != 0
    }

    pub fn is_running(&self) -> bool {
        self.queues.iter().any(|queue| queue.ring.is_some())
    }

    /// Whether [`Guest::peek`] would find a request, or a fault, on some queue.
    pub fn has_requests(&self) -> bool {
        let enabled = self.queues.iter().filter(|queue| !queue.is_disabled);
        enabled.flat_map(|queue| &queue.ring).any(|ring| ring.waiting(&self.memory) != Ok(0))
    }

    /// Follows the first requests that wait on a queue, and says how many. They are not taken.
    pub fn peek(&mut self, queue: usize, chains: &mut [Chain]) -> usize {
        let Queue { ring: Some(ring), is_disabled: false, .. } = &self.queues[queue] else {
            return 0;
        };
        let (memory, mut count) = (&self.memory, 0);
        let mut follow = || {
            for chain in chains.iter_mut().take(ring.waiting(memory)?) {
                chain.follow(memory, ring.table(), ring.peek(memory, count)?)?;
                count += 1;
            }
            Ok(())
        };
        let outcome = follow();
        // Sound requests that come before a broken one are served first.
        if count == 0 {
            self.break_on(queue, outcome);
        }
        count
    }

    /// Takes the first request that waits, to answer it later.
    pub fn take(&mut self, queue: usize, head: u16) {
        let Some(ring) = &mut self.queues[queue].ring else { return };
        ring.take();
        if let Some(inflight) = &self.inflight {
            let marked = inflight.mark(queue, head, Mark::Taken);
            self.break_on(queue, marked.map_err(Into::into));
        }
    }

    /// `outcome` has the data for the guest, if there is any.
    pub fn answer(
        &mut self,
        queue: usize,
        chain: &Chain,
        taken: Taken,
        outcome: Result<&[u8], Failure>,
    ) {
        let answered = self.try_answer(queue, chain, taken, outcome);
        self.break_on(queue, answered);
    }

    fn try_answer(
        &mut self,
        queue: usize,
        chain: &Chain,
        taken: Taken,
        outcome: Result<&[u8], Failure>,
    ) -> Result<(), QueueError> {
        let (Some(ring), memory) = (&mut self.queues[queue].ring, &self.memory) else {
            return Ok(());
        };
        let (status, data_bytes) = match outcome {
            Ok(data) if chain.writable.write(memory, 0, data).is_ok() => {
                (VIRTIO_BLK_S_OK as u8, data.len() as u32)
            }
            Ok(_) => (Failure::Io as u8, 0),
            Err(failure) => (failure as u8, 0),
        };
        chain.writable.write(memory, chain.writable.bytes() - 1, &[status])?;
        // One that is taken and answered in one step needs no mark: the used index accounts for it.
        let is_marked = taken == Taken::Earlier || ring.next_is_inherited();
        if taken == Taken::NotYet {
            ring.take();
        }
        match &self.inflight {
            Some(inflight) if is_marked => {
                inflight.mark(queue, chain.head, Mark::Answering(ring.next_used()))?;
                ring.put(memory, chain.head, data_bytes + 1)?;
                Ok(inflight.mark(queue, chain.head, Mark::Clear)?)
            }
            _ => Ok(ring.put(memory, chain.head, data_bytes + 1)?),
        }
    }

    /// Tells the guest of the answers since the last call, where it wants to be told.
    pub fn interrupt(&mut self) {
        for index in 0..self.queues.len() {
            let queue = &mut self.queues[index];
            match queue.ring.as_mut().map(|ring| ring.take_interrupt(&self.memory)) {
                None | Some(Ok(false)) => {}
                Some(Ok(true)) => signal(&queue.call),
                Some(Err(fault)) => self.break_on(index, Err(fault.into())),
            }
        }
    }

    pub fn want_kicks(&mut self, wanted: bool) {
        for index in 0..self.queues.len() {
            if let Some(ring) = &self.queues[index].ring {
                let outcome = ring.want_kicks(&self.memory, wanted);
                self.break_on(index, outcome.map_err(Into::into));
            }
        }
    }

    pub fn break_on(&mut self, index: usize, outcome: Result<(), QueueError>) {
        let Err(error) = outcome else { return };
        let queue = &mut self.queues[index];
        queue.stop();
        // It may have answers that it has not been told of.
        signal(&queue.call);
        signal(&queue.error);
        if !std::mem::replace(&mut self.has_broken, true) {
            self.breakage = Some((index, error));
        }
    }

    pub fn take_breakage(&mut self) -> Option<(usize, QueueError)> {
        self.breakage.take()
    }
}

impl Queue {
    pub fn stop(&mut self) {
        if let Some(ring) = self.ring.take() {
            self.base = ring.next_available();
        }
    }
}

/// The front end decides whether its eventfd blocks, so one that is full is not written to.
pub fn signal(event: &Option<OwnedFd>) {
    let Some(event) = event else { return };
    if poll(&mut [PollFd::new(event.as_fd(), PollFlags::POLLOUT)], PollTimeout::ZERO) != Ok(0) {
        let _ = nix::unistd::write(event, &1_u64.to_ne_bytes());
    }
}
