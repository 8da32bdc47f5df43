//! What each message of the front end does.

use std::os::fd::{AsFd, AsRawFd, OwnedFd};

use vdm_io::{Device, EventSet, MemoryFault};
use virtio_bindings::virtio_ring::VIRTIO_RING_F_EVENT_IDX;
use zerocopy::IntoBytes;

use super::block::{self, QUEUES_MAX, Terms};
use super::error::VhostError::{self, BadMessage};
use super::guest::{Guest, Queue, signal};
use super::inflight::Inflight;
use super::memory::{Memory, REGIONS_MAX};
use super::message::{self as m, AddressBody, ConfigBody, InflightBody, Message, QueueBody};
use super::message::{RegionBody, Reply};
use super::ring::{Layout, Ring};

const F_PROTOCOL_FEATURES: u64 = 1 << 30;
const PROTOCOL_F_MQ: u64 = 1 << 0;
const PROTOCOL_F_REPLY_ACK: u64 = 1 << 3;
const PROTOCOL_F_BACKEND_REQ: u64 = 1 << 5;
const PROTOCOL_F_CONFIG: u64 = 1 << 9;
const PROTOCOL_F_INFLIGHT_SHMFD: u64 = 1 << 12;
const PROTOCOL_F_CONFIGURE_MEM_SLOTS: u64 = 1 << 15;
const PROTOCOL_FEATURES: u64 = PROTOCOL_F_MQ
    | PROTOCOL_F_REPLY_ACK
    | PROTOCOL_F_BACKEND_REQ
    | PROTOCOL_F_CONFIG
    | PROTOCOL_F_INFLIGHT_SHMFD
    | PROTOCOL_F_CONFIGURE_MEM_SLOTS;
/// Where the regions begin in the messages that carry them.
const REGIONS_OFFSET: usize = 8;

/// Whether the requests in flight must be answered first. No other message waits for a slow
/// device, since the front end stands still until it has its reply.
pub fn needs_idle_queues(message: &Message) -> bool {
    matches!(message.code, m::GET_VRING_BASE | m::RESET_OWNER | m::SET_INFLIGHT_FD)
}

pub struct Setup<'a> {
    pub guest: &'a mut Guest,
    pub kicks: &'a EventSet,
    pub device: &'a dyn Device,
    pub terms: &'a Terms,
}

impl Setup<'_> {
    pub fn obey(&mut self, mut message: Message) -> Result<Option<Reply>, VhostError> {
        let reply = match message.code {
            m::GET_FEATURES => Reply::of(self.terms.features() | F_PROTOCOL_FEATURES),
            m::GET_PROTOCOL_FEATURES => Reply::of(PROTOCOL_FEATURES),
            m::GET_QUEUE_NUM => Reply::of(QUEUES_MAX as u64),
            m::GET_MAX_MEM_SLOTS => Reply::of(REGIONS_MAX as u64),
            m::GET_CONFIG => self.configuration(message)?,
            m::GET_INFLIGHT_FD => {
                let mut body: InflightBody = message.field(0)?;
                let file = Inflight::create(&mut body, self.terms.identity)?;
                // Front ends differ on whether the body is padded.
                message.body[..size_of::<InflightBody>()].copy_from_slice(body.as_bytes());
                Reply { body: message.body, descriptor: Some(file) }
            }
            m::GET_VRING_BASE => {
                let QueueBody { queue, .. } = message.field(0)?;
                Reply::of(QueueBody { queue, value: self.stop(queue)?.into() })
            }
            // No field can be written, so this is refused.
            m::SET_CONFIG => return Ok(message.needs_reply.then(|| Reply::of(1_u64))),
            _ => {
                self.change(&mut message)?;
                return Ok(message.needs_reply.then(|| Reply::of(0_u64)));
            }
        };
        Ok(Some(reply))
    }

    fn change(&mut self, message: &mut Message) -> Result<(), VhostError> {
        match message.code {
            // Each protocol feature is a message that the front end may or may not send.
            m::SET_OWNER | m::SET_PROTOCOL_FEATURES => {}
            m::RESET_OWNER => {
                for queue in 0..self.guest.queues.len() {
                    self.stop(queue as u32)?;
                }
            }
            m::SET_FEATURES => self.guest.features = message.field(0)?,
            m::SET_BACKEND_REQ_FD => self.guest.channel = Some(message.descriptor()?),
            m::SET_MEM_TABLE => self.replace_memory(message)?,
            m::ADD_MEM_REG => {
                self.guest.memory.add(&message.field(REGIONS_OFFSET)?, message.descriptor()?)?
            }
            m::REM_MEM_REG => self.guest.memory.remove(&message.field(REGIONS_OFFSET)?),
            m::SET_INFLIGHT_FD => self.resume(message)?,
            m::SET_VRING_NUM => {
                let QueueBody { queue, value } = message.field(0)?;
                let size = u16::try_from(value).ok().filter(|size| size.is_power_of_two());
                self.queue(queue)?.size = size.ok_or(BadMessage("a queue has a wrong size"))?;
            }
            m::SET_VRING_ADDR => {
                let addresses: AddressBody = message.field(0)?;
                self.queue(addresses.queue)?.addresses = Some(addresses);
            }
            m::SET_VRING_BASE => {
                let QueueBody { queue, value } = message.field(0)?;
                self.queue(queue)?.base = value as u16;
            }
            m::SET_VRING_ENABLE => {
                let QueueBody { queue, value } = message.field(0)?;
                self.queue(queue)?.is_disabled = value == 0;
            }
            m::SET_VRING_KICK => {
                let (queue, kick) = event(message)?;
                self.start(queue, kick.ok_or(BadMessage("a queue has no eventfd for kicks"))?)?;
            }
            m::SET_VRING_CALL => {
                let (queue, call) = event(message)?;
                let queue = self.queue(queue)?;
                queue.call = call;
                // The last interrupt may have gone to the old one.
                if queue.ring.is_some() {
                    signal(&queue.call);
                }
            }
            m::SET_VRING_ERR => {
                let (queue, error) = event(message)?;
                self.queue(queue)?.error = error;
            }
            code => return Err(VhostError::UnknownMessage(code)),
        }
        Ok(())
    }

    fn configuration(&mut self, mut message: Message) -> Result<Reply, VhostError> {
        let ConfigBody { offset, bytes, .. } = message.field(0)?;
        let room = &mut message.body[size_of::<ConfigBody>()..];
        if room.len() != bytes as usize {
            return Err(BadMessage("it has no room for the configuration that it asks for"));
        }
        let info = self.device.info();
        let mut fields = block::configuration(info).into_iter().skip(offset as usize);
        room.fill_with(|| fields.next().unwrap_or(0));
        if offset == 0 {
            self.guest.known_bytes = info.size_bytes;
        }
        Ok(Reply { body: message.body, descriptor: None })
    }

    fn replace_memory(&mut self, message: &mut Message) -> Result<(), VhostError> {
        if message.field::<u32>(0)? as usize != message.descriptors.len() {
            return Err(BadMessage("each region of memory needs one file descriptor"));
        }
        let mut memory = Memory::default();
        for (index, file) in std::mem::take(&mut message.descriptors).into_iter().enumerate() {
            memory.add(&message.field(REGIONS_OFFSET + index * size_of::<RegionBody>())?, file)?;
        }
        self.guest.memory = memory;
        Ok(())
    }

    fn resume(&mut self, message: &mut Message) -> Result<(), VhostError> {
        let inflight = Inflight::open(&message.field(0)?, message.descriptor()?)?;
        let is_cut_off = !inflight.began_with(self.terms.identity);
        if is_cut_off && !self.guest.is_cut_off {
            tracing::warn!(
                "volume {}: a guest has come back after a crash, or from another disk, so writes \
                 that it was told were done may be missing; its requests fail until it is rebooted",
                self.terms.name
            );
        }
        (self.guest.inflight, self.guest.is_cut_off) = (Some(inflight), is_cut_off);
        Ok(())
    }

    fn queue(&mut self, index: u32) -> Result<&mut Queue, VhostError> {
        let (queues, index) = (&mut self.guest.queues, index as usize);
        if index >= QUEUES_MAX {
            return Err(BadMessage("there is no such queue"));
        } else if index >= queues.len() {
            queues.resize_with(index + 1, Queue::default);
        }
        Ok(&mut queues[index])
    }

    fn start(&mut self, index: u32, kick: OwnedFd) -> Result<(), VhostError> {
        let kicks = self.kicks;
        let queue = self.queue(index)?;
        kicks.add(kick.as_fd())?;
        if let Some(old) = queue.kick.replace(kick) {
            // The queue was started before, and may be broken: only a stop ends that.
            kicks.remove(old.as_fd());
            return Ok(());
        }
        let (Some(addresses), 1..) = (queue.addresses, queue.size) else {
            return Err(BadMessage("a queue is started before it has a size and addresses"));
        };
        let index = index as usize;
        // The guest chose the addresses, so wrong ones are no reason to drop the front end.
        let started = self.ring(index, addresses).map(|ring| {
            self.guest.queues[index].ring = Some(ring);
        });
        self.guest.break_on(index, started.map_err(Into::into));
        // An earlier connection may have ended between an answer and its interrupt.
        signal(&self.guest.queues[index].call);
        Ok(())
    }

    fn ring(&self, index: usize, addresses: AddressBody) -> Result<Ring, MemoryFault> {
        let (memory, Queue { size, base, .. }) = (&self.guest.memory, &self.guest.queues[index]);
        let translate = |address| memory.guest_address_of(address).ok_or(MemoryFault::BadAddress);
        let layout = Layout {
            size: *size,
            descriptors: translate(addresses.descriptors)?,
            available: translate(addresses.available)?,
            used: translate(addresses.used)?,
            has_event_index: self.guest.has_feature(VIRTIO_RING_F_EVENT_IDX),
        };
        let mut ring = Ring::start(memory, layout, *base)?;
        // After losing a connection, the front end can only guess at the base.
        if let Some(inflight) = &self.guest.inflight {
            ring.inherit(inflight.unanswered(index, *size, ring.next_used())?);
        }
        Ok(ring)
    }

    /// Gives the place in the available ring where it stopped.
    fn stop(&mut self, index: u32) -> Result<u16, VhostError> {
        self.guest.interrupt();
        let kicks = self.kicks;
        let queue = self.queue(index)?;
        queue.stop();
        if let Some(kick) = queue.kick.take() {
            kicks.remove(kick.as_fd());
        }
        Ok(queue.base)
    }
}

/// The queue that a message is about, and the eventfd that it brings, if any.
fn event(message: &mut Message) -> Result<(u32, Option<OwnedFd>), VhostError> {
    let (queue, event) = (message.field::<u64>(0)? as u8, message.descriptors.pop());
    // A write to a file could hold up the whole thread.
    if let Some(event) = &event
        && let Ok(target) = std::fs::read_link(format!("/proc/self/fd/{}", event.as_raw_fd()))
        && target.is_absolute()
    {
        return Err(BadMessage("it has a file in place of an eventfd"));
    }
    Ok((queue.into(), event))
}
