//! A request's buffers, found by following its descriptors.

use vdm_io::MemoryFault;
use virtio_bindings::virtio_ring::{VRING_DESC_F_INDIRECT, VRING_DESC_F_NEXT, VRING_DESC_F_WRITE};
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, FromZeros, IntoBytes};

use super::error::QueueError;
use super::memory::Memory;

/// In one request. It is what ends a loop, and leaves room for a `writev` with header and status.
const DESCRIPTORS_MAX: usize = 1024 + 3;
pub const DESCRIPTOR_BYTES: u64 = size_of::<Descriptor>() as u64;

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct Descriptor {
    address: U64,
    bytes: U32,
    flags: U16,
    next: U16,
}

impl Descriptor {
    fn has(&self, flag: u32) -> bool {
        u32::from(self.flags.get()) & flag != 0
    }
}

/// An array of descriptors, whose end does not overflow.
#[derive(Clone, Copy)]
pub struct Table {
    pub address: u64,
    pub count: u32,
}

#[derive(Clone, Copy)]
struct Segment {
    address: u64,
    bytes: u64,
}

/// Pieces of guest memory that count as one run of bytes, however the guest has cut it.
#[derive(Clone, Default)]
pub struct Buffers {
    segments: Vec<Segment>,
    bytes: u64,
}

impl Buffers {
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Fills `out` from `skip` bytes in.
    #[inline]
    pub fn read(&self, memory: &Memory, skip: u64, out: &mut [u8]) -> Result<(), MemoryFault> {
        self.visit(skip, out.len(), |address, part| memory.read(address, &mut out[part]))
    }

    #[inline]
    pub fn write(&self, memory: &Memory, skip: u64, data: &[u8]) -> Result<(), MemoryFault> {
        self.visit(skip, data.len(), |address, part| memory.write(address, &data[part]))
    }

    #[inline]
    fn visit(
        &self,
        mut skip: u64,
        bytes: usize,
        mut copy: impl FnMut(u64, std::ops::Range<usize>) -> Result<(), MemoryFault>,
    ) -> Result<(), MemoryFault> {
        let mut done = 0;
        for segment in &self.segments {
            let skipped = skip.min(segment.bytes);
            skip -= skipped;
            let count = (segment.bytes - skipped).min((bytes - done) as u64) as usize;
            if count > 0 {
                copy(segment.address + skipped, done..done + count)?;
                done += count;
            }
        }
        if done == bytes { Ok(()) } else { Err(MemoryFault::BadAddress) }
    }

    fn clear(&mut self) {
        self.segments.clear();
        self.bytes = 0;
    }
}

/// It is reused, so that following a chain allocates nothing.
#[derive(Clone, Default)]
pub struct Chain {
    /// The index of its first descriptor, by which the guest knows the request.
    pub head: u16,
    pub readable: Buffers,
    /// Never empty: its last byte takes the request's status.
    pub writable: Buffers,
}

impl Chain {
    pub fn follow(
        &mut self,
        memory: &Memory,
        mut table: Table,
        head: u16,
    ) -> Result<(), QueueError> {
        self.head = head;
        self.readable.clear();
        self.writable.clear();
        let (mut index, mut is_indirect) = (head, false);
        for _ in 0..DESCRIPTORS_MAX {
            if u32::from(index) >= table.count {
                return Err(QueueError::BadIndex);
            }
            let mut descriptor = Descriptor::new_zeroed();
            let place = table.address + u64::from(index) * DESCRIPTOR_BYTES;
            memory.read(place, descriptor.as_mut_bytes())?;
            let (address, bytes) = (descriptor.address.get(), u64::from(descriptor.bytes.get()));
            address.checked_add(bytes).ok_or(MemoryFault::BadAddress)?;
            if descriptor.has(VRING_DESC_F_INDIRECT) {
                if is_indirect || !bytes.is_multiple_of(DESCRIPTOR_BYTES) {
                    return Err(QueueError::BadTable);
                }
                table = Table { address, count: (bytes / DESCRIPTOR_BYTES) as u32 };
                (index, is_indirect) = (0, true);
                continue;
            }
            let buffers = if descriptor.has(VRING_DESC_F_WRITE) {
                &mut self.writable
            } else if self.writable.segments.is_empty() {
                &mut self.readable
            } else {
                return Err(QueueError::BadLayout);
            };
            buffers.segments.push(Segment { address, bytes });
            buffers.bytes += bytes;
            if !descriptor.has(VRING_DESC_F_NEXT) {
                return if self.writable.bytes > 0 { Ok(()) } else { Err(QueueError::BadLayout) };
            }
            index = descriptor.next.get();
        }
        Err(QueueError::TooLong)
    }
}
