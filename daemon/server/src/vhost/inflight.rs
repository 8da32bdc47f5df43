//! What must outlast the daemon for a guest to carry on with the next one.
//!
//! It lies in memory that we make and the front end keeps. The front end hands it to each new
//! connection, and drops it when the guest resets its disk. It holds:
//!
//! - The [`Identity`] of the service that the guest began with.
//! - A mark on each request that has been taken from its ring and not yet answered. Requests are
//!   answered out of order, so the rings alone do not tell which those are.

use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;

use nix::sys::memfd::{MFdFlags, memfd_create};
use vdm_io::{MemoryFault, PeerMemory};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::error::VhostError;
use super::message::InflightBody;

/// Its last byte is the version of the layout.
const MAGIC: [u8; 8] = *b"vdmvblk1";
const HEADER_BYTES: u64 = size_of::<Header>() as u64;
const MARK_BYTES: u64 = size_of::<u32>() as u64;
/// Front ends may name the size of one queue, and give another more.
const MARKS_PER_QUEUE_MIN: u16 = 1024;

/// If this changes under a guest, the disk may not hold what the guest was told that it does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Identity {
    pub service_generation: u64,
    pub volume_id: u64,
}

/// The marks of each queue follow it, one for each descriptor.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Header {
    magic: [u8; 8],
    identity: Identity,
    marks_per_queue: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mark {
    Clear,
    Taken,
    /// Its answer is going to this place of the used ring. It has been given once the ring's
    /// index has passed that.
    Answering(u16),
}

impl Mark {
    fn to_bits(self) -> u32 {
        match self {
            Self::Clear => 0,
            Self::Taken => 1,
            Self::Answering(place) => 2 | u32::from(place) << 16,
        }
    }
}

pub struct Inflight {
    memory: PeerMemory,
    marks_per_queue: u64,
    /// `None` if another program made it, or a newer release. Its marks are then left alone.
    identity: Option<Identity>,
}

impl Inflight {
    /// Fills in `body`, and gives the memory for the front end to keep.
    pub fn create(body: &mut InflightBody, identity: Identity) -> io::Result<OwnedFd> {
        let marks_per_queue = u64::from({ body.queue_size }.max(MARKS_PER_QUEUE_MIN));
        body.bytes = HEADER_BYTES + u64::from(body.queues) * marks_per_queue * MARK_BYTES;
        body.file_offset = 0;
        let file = File::from(memfd_create(c"vdmcache-inflight", MFdFlags::MFD_CLOEXEC)?);
        file.set_len(body.bytes)?;
        file.write_all_at(Header { magic: MAGIC, identity, marks_per_queue }.as_bytes(), 0)?;
        Ok(file.into())
    }

    pub fn open(body: &InflightBody, file: OwnedFd) -> Result<Self, VhostError> {
        let memory = PeerMemory::map(&file.into(), body.file_offset, body.bytes);
        let (memory, mut header) = (memory.map_err(VhostError::Map)?, Header::new_zeroed());
        memory.read(0, header.as_mut_bytes())?;
        let identity = (header.magic == MAGIC).then_some(header.identity);
        Ok(Self { memory, marks_per_queue: header.marks_per_queue.min(1 << 16), identity })
    }

    pub fn began_with(&self, identity: Identity) -> bool {
        self.identity == Some(identity)
    }

    pub fn mark(&self, queue: usize, head: u16, mark: Mark) -> Result<(), MemoryFault> {
        if self.identity.is_none() {
            return Ok(());
        }
        self.memory.write(self.place(queue, head)?, &mark.to_bits().to_ne_bytes())
    }

    /// The requests that an earlier connection took and did not answer.
    pub fn unanswered(
        &self,
        queue: usize,
        size: u16,
        used_index: u16,
    ) -> Result<Vec<u16>, MemoryFault> {
        let mut heads = Vec::new();
        if self.identity.is_none() {
            return Ok(heads);
        }
        for head in 0..size {
            let mut bits = 0_u32;
            self.memory.read(self.place(queue, head)?, bits.as_mut_bytes())?;
            if [Mark::Taken, Mark::Answering(used_index)].map(Mark::to_bits).contains(&bits) {
                self.mark(queue, head, Mark::Taken)?;
                heads.push(head);
            } else if bits != 0 {
                self.mark(queue, head, Mark::Clear)?;
            }
        }
        Ok(heads)
    }

    fn place(&self, queue: usize, head: u16) -> Result<u64, MemoryFault> {
        if u64::from(head) >= self.marks_per_queue {
            return Err(MemoryFault::BadAddress);
        }
        Ok(HEADER_BYTES + (queue as u64 * self.marks_per_queue + u64::from(head)) * MARK_BYTES)
    }
}
