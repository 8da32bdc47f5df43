//! Cutting a round's blocks into runs, each of which goes to the BED as one write.

use vdm_io::{ByteRange, DeviceInfo};

use crate::backing::Devices;

/// The longest unit of a BED that is gathered whole.
const UNIT_BYTES_MAX: u64 = 4 << 20;

/// The pieces, such as tracks or large sectors, that a BED would rather have whole.
#[derive(Clone, Copy)]
pub(super) struct Units {
    start: u64,
    bytes: u64,
}

impl Units {
    pub fn of(devices: &Devices) -> Option<Self> {
        let bed = &devices.bed.device;
        let DeviceInfo { write_unit_bytes, sector_bytes, .. } = bed.info();
        let bytes = u64::from(write_unit_bytes.max(sector_bytes));
        let units = Self { start: bed.write_unit_start(), bytes };
        (write_unit_bytes > 0 || bytes > 4096).then_some(units).filter(|_| bytes <= UNIT_BYTES_MAX)
    }

    pub fn around(self, offset: u64) -> ByteRange {
        if offset < self.start {
            return ByteRange { start: 0, end: self.start };
        }
        let start = offset - (offset - self.start) % self.bytes;
        ByteRange { start, end: start + self.bytes }
    }
}

pub(super) struct Runs<'a> {
    devices: &'a Devices,
    size_bytes: u64,
    units: Option<Units>,
    /// The sorted offsets of the dirty blocks that are left.
    rest: &'a [u64],
    last_end: Option<u64>,
}

impl<'a> Runs<'a> {
    pub fn new(devices: &'a Devices, size_bytes: u64, offsets: &'a [u64]) -> Self {
        Self { devices, size_bytes, units: Units::of(devices), rest: offsets, last_end: None }
    }

    /// The first block that no run has had.
    pub fn first_left(&self) -> Option<u64> {
        self.rest.first().copied()
    }

    /// Whole blocks: dirty ones, and cached ones that fill gaps of up to `gap_bytes` between them or
    /// complete a unit. It goes past `run_bytes` only to the end of a block or unit.
    pub fn next(&mut self, run_bytes: u64, gap_bytes: u64) -> Option<ByteRange> {
        let first = self.first_left()?;
        let start = match self.last_end {
            // Even across two writes, that saves a seek.
            Some(last_end) if self.can_bridge(last_end, first, gap_bytes) => last_end,
            last_end => self.unit_start(first).max(last_end.unwrap_or(0)),
        };
        let mut end = self.block(first).end;
        loop {
            self.rest = &self.rest[self.rest.iter().take_while(|&&next| next < end).count()..];
            let unit_end = self.unit_end(end);
            match self.first_left() {
                Some(next) if next < unit_end && self.is_cached(end, next) => {
                    end = self.block(next).end;
                }
                Some(next) if next - start < run_bytes && self.can_bridge(end, next, gap_bytes) => {
                    end = self.block(next).end;
                }
                _ => {
                    if end < unit_end && self.is_cached(end, unit_end) {
                        end = self.block(unit_end - 1).end;
                    }
                    break;
                }
            }
        }
        self.last_end = Some(end);
        Some(ByteRange { start, end: end.min(self.size_bytes) })
    }

    fn block(&self, offset: u64) -> ByteRange {
        let link = self.devices.home(offset).expect("runs are of cached blocks");
        ByteRange { start: offset, end: offset + 1 }.align_out(link.block_bytes())
    }

    /// A BED that has units is written a unit at a time anyway, and an image's shadow file would
    /// grow by those in the gap.
    fn can_bridge(&self, from: u64, to: u64, gap_bytes: u64) -> bool {
        from == to || (self.units.is_none() && to - from <= gap_bytes && self.is_cached(from, to))
    }

    fn is_cached(&self, mut from: u64, to: u64) -> bool {
        while from < to {
            let Some(link) = self.devices.home(from) else { return false };
            let block = self.block(from).intersect(ByteRange { start: 0, end: self.size_bytes });
            if link.entry_at(from).is_none_or(|entry| entry.valid != block) {
                return false;
            }
            from = block.end;
        }
        true
    }

    /// Where a run that begins with the block at `offset` should begin.
    fn unit_start(&self, offset: u64) -> u64 {
        match self.units.map(|units| units.around(offset).start) {
            Some(start) if start < offset && self.is_cached(start, offset) => {
                self.block(start).start
            }
            _ => offset,
        }
    }

    /// The end of the unit that the block before `end` begins in. A block that reaches into the next
    /// unit does not draw that one in, or a run could go on for ever.
    fn unit_end(&self, end: u64) -> u64 {
        let last = self.block(end.min(self.size_bytes) - 1).start;
        self.units.map_or(end, |units| units.around(last).end.min(self.size_bytes))
    }
}
