//! FIFOs of buffers that share one array of links, so that a buffer costs four bytes in any of them.

#[derive(Clone, Copy, Default)]
pub struct Queue {
    head: u32,
    tail: u32,
    len: u32,
}

impl Queue {
    pub fn len(&self) -> u32 {
        self.len
    }

    #[inline]
    pub fn push_back(&mut self, links: &mut [u32], buffer: u32) {
        if self.len == 0 {
            self.head = buffer;
        } else {
            links[self.tail as usize] = buffer;
        }
        self.tail = buffer;
        self.len += 1;
    }

    pub fn push_front(&mut self, links: &mut [u32], buffer: u32) {
        if self.len == 0 {
            self.tail = buffer;
        }
        links[buffer as usize] = self.head;
        self.head = buffer;
        self.len += 1;
    }

    pub fn pop_front(&mut self, links: &[u32]) -> Option<u32> {
        self.len = self.len.checked_sub(1)?;
        let buffer = self.head;
        self.head = links[buffer as usize];
        Some(buffer)
    }
}
