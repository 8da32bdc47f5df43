//! A split virtqueue that is being served: the guest's available ring, and our used ring.

use std::collections::VecDeque;
use std::sync::atomic::{Ordering, fence};

use vdm_io::MemoryFault;
use virtio_bindings::virtio_ring::{VRING_AVAIL_F_NO_INTERRUPT, VRING_USED_F_NO_NOTIFY};

use super::chain::{DESCRIPTOR_BYTES, Table};
use super::error::QueueError;
use super::memory::Memory;

/// Each ring is flags, an index, the entries, and an event index for the other ring.
const INDEX: u64 = 2;
const ENTRIES: u64 = 4;
const AVAILABLE_ENTRY_BYTES: u64 = 2;
const USED_ENTRY_BYTES: u64 = 8;

/// Where a queue lies, in the guest's addresses.
#[derive(Clone, Copy)]
pub struct Layout {
    /// A power of two.
    pub size: u16,
    pub descriptors: u64,
    pub available: u64,
    pub used: u64,
    /// VIRTIO_RING_F_EVENT_IDX was agreed.
    pub has_event_index: bool,
}

pub struct Ring {
    layout: Layout,
    next_available: u16,
    next_used: u16,
    /// What `next_used` was when we last decided about an interrupt.
    announced_used: u16,
    /// Requests that an earlier connection took, which come before the ring's own.
    inherited: VecDeque<u16>,
}

impl Ring {
    pub fn start(
        memory: &Memory,
        layout: Layout,
        next_available: u16,
    ) -> Result<Self, MemoryFault> {
        let span_bytes = u64::from(layout.size) * DESCRIPTOR_BYTES;
        for start in [layout.descriptors, layout.available, layout.used] {
            start.checked_add(span_bytes).ok_or(MemoryFault::BadAddress)?;
        }
        let next_used = memory.load_index(layout.used + INDEX)?;
        let inherited = VecDeque::new();
        Ok(Self { layout, next_available, next_used, announced_used: next_used, inherited })
    }

    /// Carries on from a connection that answered all that it took, except for `unanswered`.
    pub fn inherit(&mut self, unanswered: Vec<u16>) {
        self.next_available = self.next_used.wrapping_add(unanswered.len() as u16);
        self.inherited = unanswered.into();
    }

    pub fn table(&self) -> Table {
        Table { address: self.layout.descriptors, count: self.layout.size.into() }
    }

    pub fn next_available(&self) -> u16 {
        self.next_available
    }

    pub fn next_used(&self) -> u16 {
        self.next_used
    }

    /// Whether the request that [`Ring::take`] would take is an earlier connection's.
    pub fn next_is_inherited(&self) -> bool {
        !self.inherited.is_empty()
    }

    /// How many requests wait.
    pub fn waiting(&self, memory: &Memory) -> Result<usize, QueueError> {
        let end = memory.load_index(self.layout.available + INDEX)?;
        match end.wrapping_sub(self.next_available) {
            count if count > self.layout.size => Err(QueueError::Overrun),
            count => Ok(self.inherited.len() + usize::from(count)),
        }
    }

    /// The head of one of the requests that wait.
    pub fn peek(&self, memory: &Memory, position: usize) -> Result<u16, MemoryFault> {
        if let Some(&head) = self.inherited.get(position) {
            return Ok(head);
        }
        let index = self.next_available.wrapping_add((position - self.inherited.len()) as u16);
        memory
            .load_index(self.layout.available + ENTRIES + self.slot(index) * AVAILABLE_ENTRY_BYTES)
    }

    pub fn take(&mut self) {
        if self.inherited.pop_front().is_none() {
            self.next_available = self.next_available.wrapping_add(1);
        }
    }

    /// Gives a request back to the guest.
    pub fn put(
        &mut self,
        memory: &Memory,
        head: u16,
        written_bytes: u32,
    ) -> Result<(), MemoryFault> {
        let entry = u64::from(head) | u64::from(written_bytes) << 32;
        let place = self.layout.used + ENTRIES + self.slot(self.next_used) * USED_ENTRY_BYTES;
        memory.write(place, &entry.to_le_bytes())?;
        self.next_used = self.next_used.wrapping_add(1);
        memory.store_index(self.layout.used + INDEX, self.next_used)
    }

    /// Whether the guest wants an interrupt for what has been put since the last call.
    pub fn take_interrupt(&mut self, memory: &Memory) -> Result<bool, MemoryFault> {
        let count = self.next_used.wrapping_sub(self.announced_used);
        if count == 0 {
            return Ok(false);
        }
        self.announced_used = self.next_used;
        // The guest stores its wish and then reads our index. One side must see the other's store.
        fence(Ordering::SeqCst);
        let Layout { available, size, .. } = self.layout;
        if self.layout.has_event_index {
            let event = available + ENTRIES + u64::from(size) * AVAILABLE_ENTRY_BYTES;
            Ok(self.next_used.wrapping_sub(memory.load_index(event)?).wrapping_sub(1) < count)
        } else {
            Ok(u32::from(memory.load_index(available)?) & VRING_AVAIL_F_NO_INTERRUPT == 0)
        }
    }

    /// Says whether the guest is to kick for its next request. A kick costs it an exit to its host.
    pub fn want_kicks(&self, memory: &Memory, wanted: bool) -> Result<(), MemoryFault> {
        let Layout { used, size, .. } = self.layout;
        if !self.layout.has_event_index {
            memory.store_index(used, if wanted { 0 } else { VRING_USED_F_NO_NOTIFY as u16 })?;
        } else if wanted {
            let event = used + ENTRIES + u64::from(size) * USED_ENTRY_BYTES;
            memory.store_index(event, self.next_available)?;
        }
        // As for interrupts, with the parts exchanged.
        fence(Ordering::SeqCst);
        Ok(())
    }

    fn slot(&self, index: u16) -> u64 {
        (index & (self.layout.size - 1)).into()
    }
}
