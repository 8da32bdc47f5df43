//! The load generator: one send for all waiting requests and one receive for all ready replies,
//! so that it costs less than the servers it measures.

use std::time::{Duration, Instant};

use vdm_protocol::nbd::{Command, CommandFlags, ReplyHeader, Request, SimpleReply};

use crate::link::{Address, Link};
use crate::{KIB, MIB, Result, interrupt};

pub const BLOCK_BYTES: u64 = 4 * KIB;

const INBOX_BYTES: usize = 4 << 20;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    Read,
    Write,
    /// A write, then a flush once it is answered. The pair counts once.
    WriteFlush,
    WriteFua,
    /// NBD_CMD_CACHE.
    Cache,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Operation {
    pub action: Action,
    pub offset_bytes: u64,
    pub bytes: u32,
}

/// Requests of one kind and size, and how many are kept in flight.
#[derive(Clone, Copy)]
pub struct Load {
    pub action: Action,
    pub bytes: u64,
    pub depth: usize,
}

impl Load {
    pub const READS: Self = Self { action: Action::Read, bytes: BLOCK_BYTES, depth: 32 };
    pub const SINGLE_READS: Self = Self { depth: 1, ..Self::READS };
    pub const LARGE_READS: Self = Self { bytes: MIB, depth: 4, ..Self::READS };
    /// Reads would not do, since a FED that is behind drops their fills.
    pub const FILLS: Self = Self { action: Action::Cache, ..Self::LARGE_READS };
    pub const WRITES: Self = Self { action: Action::Write, ..Self::READS };
    pub const FLUSHED_WRITES: Self = Self { action: Action::WriteFlush, ..Self::SINGLE_READS };
    pub const FUA_WRITES: Self = Self { action: Action::WriteFua, ..Self::SINGLE_READS };

    pub fn at(self, offset_bytes: u64) -> Operation {
        Operation { action: self.action, offset_bytes, bytes: self.bytes as u32 }
    }

    /// Endless operations at uniformly random offsets below `span_bytes`.
    pub fn random(self, span_bytes: u64) -> impl Iterator<Item = Operation> {
        let mut random = fastrand::Rng::new();
        let places = span_bytes / self.bytes;
        std::iter::repeat_with(move || self.at(random.u64(..places) * self.bytes))
    }

    /// Runs [`Load::random`] for `time`.
    pub fn run(self, address: &Address, span_bytes: u64, time: Duration) -> Result<Outcome> {
        Driver::new(address, self.depth)?.until(time).run(self.random(span_bytes))
    }

    /// Operations a second in [`Load::run`].
    pub fn rate(self, address: &Address, span_bytes: u64, time: Duration) -> Result<f64> {
        Ok(self.run(address, span_bytes, time)?.rate())
    }

    /// Visits each of `offsets` once.
    pub fn visit(self, address: &Address, offsets: impl Iterator<Item = u64>) -> Result<Outcome> {
        Driver::new(address, self.depth)?.run(offsets.map(|offset| self.at(offset)))
    }

    /// Visits the first `span_bytes` in order.
    pub fn sweep(self, address: &Address, span_bytes: u64) -> Result<Outcome> {
        self.visit(address, (0..span_bytes / self.bytes).map(|index| index * self.bytes))
    }
}

/// Makes every answered write durable.
pub fn flush(address: &Address) -> Result<()> {
    let mut driver = Driver::new(address, 1)?;
    driver.queue(0, Command::FLUSH, 0, 0);
    driver.in_flight = 1;
    driver.run(std::iter::empty()).map(drop)
}

#[derive(Default)]
pub struct Outcome {
    pub operations: u64,
    pub elapsed: Duration,
    latencies: Vec<Duration>,
}

impl Outcome {
    pub fn rate(&self) -> f64 {
        self.operations as f64 / self.elapsed.as_secs_f64()
    }

    /// Needs [`Driver::timing_each`].
    pub fn p99_microseconds(mut self) -> Result<f64> {
        self.latencies.sort();
        let latency = self.latencies.get(self.latencies.len() * 99 / 100);
        Ok(latency.ok_or("no request was timed")?.as_secs_f64() * 1e6)
    }
}

/// What a cookie stands for.
#[derive(Clone, Copy)]
struct Slot {
    started: Instant,
    reply_data_bytes: usize,
    flush_next: bool,
    flags: CommandFlags,
}

/// One connection under load.
pub struct Driver {
    link: Link,
    slots: Vec<Slot>,
    in_flight: usize,
    outbox: Vec<u8>,
    payload: Vec<u8>,
    time_limit: Duration,
    timing_each: bool,
}

impl Driver {
    pub fn new(address: &Address, depth: usize) -> Result<Self> {
        let slot = Slot {
            started: Instant::now(),
            reply_data_bytes: 0,
            flush_next: false,
            flags: CommandFlags::empty(),
        };
        Ok(Self {
            link: Link::open(address)?,
            slots: vec![slot; depth],
            in_flight: 0,
            outbox: Vec::new(),
            payload: Vec::new(),
            time_limit: Duration::MAX,
            timing_each: false,
        })
    }

    /// Starts nothing new after `time_limit`.
    pub fn until(self, time_limit: Duration) -> Self {
        Self { time_limit, ..self }
    }

    pub fn timing_each(self) -> Self {
        Self { timing_each: true, ..self }
    }

    fn queue(&mut self, slot: usize, command: Command, offset_bytes: u64, length_bytes: u32) {
        let (flags, cookie) = (self.slots[slot].flags, slot as u64);
        let request = Request { command, flags, cookie, offset_bytes, length_bytes };
        self.outbox.extend_from_slice(&request.to_bytes());
        let payload_bytes = request.payload_bytes() as usize;
        if payload_bytes > 0 {
            self.payload.resize_with(self.payload.len().max(payload_bytes), || fastrand::u8(..));
            // No server may save work by noticing that the data is unchanged.
            fastrand::fill(&mut self.payload[..8]);
            self.outbox.extend_from_slice(&self.payload[..payload_bytes]);
        }
    }

    fn start(&mut self, slot: usize, operation: Operation, started: Instant) {
        let reading = operation.action == Action::Read;
        self.slots[slot] = Slot {
            started,
            reply_data_bytes: if reading { operation.bytes as usize } else { 0 },
            flush_next: operation.action == Action::WriteFlush,
            flags: match operation.action {
                Action::WriteFua => CommandFlags::FUA,
                _ => CommandFlags::empty(),
            },
        };
        let command = match operation.action {
            Action::Read => Command::READ,
            Action::Cache => Command::CACHE,
            Action::Write | Action::WriteFlush | Action::WriteFua => Command::WRITE,
        };
        self.queue(slot, command, operation.offset_bytes, operation.bytes);
        self.in_flight += 1;
    }

    /// The slot that a reply header answers.
    fn answered_slot(&self, bytes: &[u8]) -> Result<Option<usize>> {
        match ReplyHeader::parse(bytes)? {
            None => Ok(None),
            Some(ReplyHeader::Simple(SimpleReply { cookie, error: None }))
                if cookie < self.slots.len() as u64 =>
            {
                Ok(Some(cookie as usize))
            }
            Some(other) => Err(format!("the server answered {other:?}").into()),
        }
    }

    pub fn run(mut self, mut operations: impl Iterator<Item = Operation>) -> Result<Outcome> {
        let mut outcome = Outcome::default();
        let mut inbox = vec![0; INBOX_BYTES];
        let (mut held, mut sent) = (0, 0);
        // The slot whose reply is arriving, and how much of its data is still to come.
        let mut arriving = None;
        let began = Instant::now();
        for (slot, operation) in (0..self.slots.len()).zip(&mut operations) {
            self.start(slot, operation, began);
        }
        while self.in_flight > 0 {
            interrupt::check_interrupt()?;
            sent += self.link.send(&self.outbox[sent..])?;
            if sent * 2 >= self.outbox.len() {
                self.outbox.drain(..std::mem::take(&mut sent));
            }
            held += self.link.receive(&mut inbox[held..], !self.outbox.is_empty())?;
            let now = Instant::now();
            let mut used = 0;
            loop {
                let (slot, data_bytes) = match arriving.take() {
                    Some(partial) => partial,
                    None => {
                        let Some(slot) = self.answered_slot(&inbox[used..held])? else { break };
                        used += SimpleReply::BYTES;
                        (slot, self.slots[slot].reply_data_bytes)
                    }
                };
                if data_bytes > held - used {
                    arriving = Some((slot, data_bytes - (held - used)));
                    used = held;
                    break;
                }
                used += data_bytes;
                if std::mem::take(&mut self.slots[slot].flush_next) {
                    self.queue(slot, Command::FLUSH, 0, 0);
                    continue;
                }
                self.in_flight -= 1;
                outcome.operations += 1;
                if self.timing_each {
                    outcome.latencies.push(now - self.slots[slot].started);
                }
                if now - began < self.time_limit
                    && let Some(operation) = operations.next()
                {
                    self.start(slot, operation, now);
                }
            }
            inbox.copy_within(used..held, 0);
            held -= used;
        }
        outcome.elapsed = began.elapsed();
        self.queue(0, Command::DISC, 0, 0);
        self.link.send_all(&self.outbox[sent..])?;
        Ok(outcome)
    }
}
