//! A trim or zero that has been answered and has not reached the BED. It takes one row.

use vdm_io::ByteRange;
use zerocopy::little_endian::{U16, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::RawEntry;
use crate::units::{LinkIndex, mix};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DiscardKind {
    Trim = 1,
    Zero = 2,
    /// A zero whose space must stay allocated.
    ZeroAllocated = 3,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Discard {
    pub range: ByteRange,
    pub kind: DiscardKind,
}

#[derive(Clone, Copy, FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub struct RawDiscard {
    start: U64,
    end: U64,
    link: U16,
    /// Zero in a free row.
    kind: U16,
}

const _: () = assert!(size_of::<RawDiscard>() == size_of::<RawEntry>());

impl RawDiscard {
    pub fn new(link: LinkIndex, Discard { range, kind }: Discard) -> Self {
        Self {
            start: range.start.into(),
            end: range.end.into(),
            link: link.0.into(),
            kind: (kind as u16).into(),
        }
    }

    pub fn is_free(&self) -> bool {
        self.kind == 0
    }

    /// `None` for a row that is free or makes no sense.
    pub fn get(&self) -> Option<(LinkIndex, Discard)> {
        let kinds = [DiscardKind::Trim, DiscardKind::Zero, DiscardKind::ZeroAllocated];
        let kind = kinds.into_iter().find(|&kind| self.kind == kind as u16)?;
        let range = ByteRange { start: self.start.get(), end: self.end.get() };
        (range.start < range.end).then_some((LinkIndex(self.link.get()), Discard { range, kind }))
    }

    /// What this row adds to the dirty digest.
    pub fn dirty_digest(&self) -> u64 {
        let owner = u64::from(self.link.get()) << 16 | u64::from(self.kind.get());
        mix(mix(mix(owner) ^ self.start.get()) ^ self.end.get())
    }
}
