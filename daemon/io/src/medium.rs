use std::collections::BTreeMap;

use crate::ByteRange;

const PAGE_BYTES: u64 = 4096;

/// Sparse bytes: what has never been written reads as zero.
#[derive(Clone, Default)]
pub struct Medium {
    pages: BTreeMap<u64, Box<[u8]>>,
}

impl Medium {
    pub fn read(&self, range: ByteRange, out: &mut [u8]) {
        for part in range.split(PAGE_BYTES) {
            let out = &mut out[part.within(range)];
            match self.pages.get(&(part.start / PAGE_BYTES)) {
                Some(page) => out.copy_from_slice(&page[part.within(part.align_out(PAGE_BYTES))]),
                None => out.fill(0),
            }
        }
    }

    pub fn write(&mut self, range: ByteRange, data: &[u8]) {
        for part in range.split(PAGE_BYTES) {
            let page = self.pages.entry(part.start / PAGE_BYTES);
            let page = page.or_insert_with(|| vec![0; PAGE_BYTES as usize].into());
            page[part.within(part.align_out(PAGE_BYTES))]
                .copy_from_slice(&data[part.within(range)]);
        }
    }

    pub fn zero(&mut self, range: ByteRange) {
        for part in self.allocated(range) {
            if part.bytes() == PAGE_BYTES {
                self.pages.remove(&(part.start / PAGE_BYTES));
            } else {
                self.write(part, &[0; PAGE_BYTES as usize][..part.bytes() as usize]);
            }
        }
    }

    /// The parts of `range` that have been written, a page at a time.
    pub fn allocated(&self, range: ByteRange) -> Vec<ByteRange> {
        let pages = self.pages.range(range.start / PAGE_BYTES..range.end.div_ceil(PAGE_BYTES));
        let bytes = |page| ByteRange { start: page * PAGE_BYTES, end: (page + 1) * PAGE_BYTES };
        pages.map(|(&page, _)| bytes(page).intersect(range)).collect()
    }
}
