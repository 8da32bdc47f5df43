//! How a simulated disk misbehaves, and its record of having done so.

use std::collections::{BTreeMap, BTreeSet};

use crate::{ByteOffset, ByteRange};

/// The numbers are probabilities for each operation.
#[derive(Clone, Copy, Debug, Default)]
pub struct Faults {
    /// A read fails, as one that came up short does.
    pub read_error: f64,
    /// A read returns a flipped bit.
    pub read_flip: f64,
    /// A write fails after any part of it was done.
    pub write_error: f64,
    /// The next write reports success but lands elsewhere.
    pub misdirect_next_write: bool,
    /// A sync fails, and any unsynced data is forgotten.
    pub sync_error: f64,
    /// An operation takes seconds.
    pub stall: f64,
    /// No operation ends until this is cleared.
    pub hangs: bool,
    pub full: bool,
    pub unwritable: Option<ByteRange>,
}

impl Faults {
    pub fn dead() -> Self {
        Self { read_error: 1.0, write_error: 1.0, sync_error: 1.0, ..Self::default() }
    }
}

/// A fault that took effect.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::VariantArray)]
pub enum Mishap {
    ReadError,
    WriteError,
    /// A write failed with only some of its sectors done.
    ShortWrite,
    SyncError,
    Stall,
    Full,
    BadSector,
    FlipInRead,
    FlipAtRest,
    MisdirectedWrite,
}

impl Mishap {
    pub const ALL: &[Self] = <Self as strum::VariantArray>::VARIANTS;
}

/// A 512-byte sector that a disk silently got wrong.
struct Distortion {
    shown: Vec<u8>,
    meant: Vec<u8>,
}

/// Everything that a disk has done wrong.
#[derive(Default)]
pub struct FaultLog {
    pub mishaps: BTreeSet<Mishap>,
    distortions: BTreeMap<u64, Vec<Distortion>>,
}

impl FaultLog {
    /// What a sound disk would have had, each time that the sector at `offset` wrongly had `shown`.
    pub fn meant_by(&self, offset: ByteOffset, shown: &[u8]) -> impl Iterator<Item = &[u8]> {
        let here = self.distortions.get(&offset.0).into_iter().flatten();
        here.filter(move |other| other.shown == shown).map(|other| &other.meant[..])
    }

    /// Notes that the whole sectors from `offset` on have `shown` in place of `meant`.
    pub(super) fn distort(&mut self, offset: ByteOffset, shown: &[u8], meant: &[u8]) {
        let sectors = (offset.0..).step_by(512).zip(shown.chunks(512).zip(meant.chunks(512)));
        for (offset, (shown, meant)) in sectors.filter(|(_, (shown, meant))| shown != meant) {
            let distortion = Distortion { shown: shown.to_vec(), meant: meant.to_vec() };
            self.distortions.entry(offset).or_default().push(distortion);
        }
    }
}
