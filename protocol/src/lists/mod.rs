//! Write lists: several processes keep coherent local copies of a volume's blocks.
//! docs/internals/write-lists.md is the manual.
//!
//! ```no_run
//! use vdm_protocol::lists::{Connection, Options, ReadBlock, WriteBlock, WriteList};
//!
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let pool = Connection::connect("/run/vdmcache/control.sock", &"db".parse()?, Options::default())?;
//! let mut page = pool.read(&[ReadBlock { block: 7, slot: 0 }])?;
//! page.data[0] += 1;
//! let update = WriteBlock::changed(7).register(0).compare(page.outcomes[0].version);
//! let written = pool.write(WriteList::new(&[update], &page.data))?;
//! // True until somebody else changes block 7.
//! pool.is_valid(&written.outcomes[0]);
//! # Ok(())
//! # }
//! ```

mod client;
mod completion;
mod error;
mod link;
mod request;
pub mod wire;

pub use client::{Connection, Options};
pub use completion::Token;
pub use error::ListError;
pub use request::{Data, Request, WriteList};

pub use crate::attributes::{ClassCount, ListStats};

/// Block `n` is this many bytes of the volume, from `n * BLOCK_BYTES`.
pub const BLOCK_BYTES: usize = 4096;
pub const LIST_BLOCKS_MAX: usize = 256;
/// Of one connection.
pub const SLOTS_MAX: u32 = 1 << 20;

/// Names one value of one block. No other value or block ever has the same version, but a block
/// that nobody has registered may get a new version without having changed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Version {
    /// Drawn at random whenever the daemon starts counting.
    pub series: u64,
    /// Never 0.
    pub number: u64,
}

/// A block to read, and the slot of the validity vector in which to register it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReadBlock {
    pub block: u64,
    pub slot: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct WriteBlock {
    pub block: u64,
    /// It takes the next [`BLOCK_BYTES`] of the list's data.
    pub has_data: bool,
    /// It gets a new version, and other copies become invalid. Unchanged data is checked against
    /// the volume, and never written to it.
    pub changed: bool,
    pub storage_class: u8,
    pub cast_out_class: u16,
    /// The slot in which to register the writer's copy.
    pub register: Option<u32>,
    /// The list stops here unless the block has this version.
    pub compare: Option<Version>,
    /// The list stops here unless the block is registered by someone, or is in the cache.
    pub suppress_assignment: bool,
}

impl WriteBlock {
    /// New data.
    pub fn changed(block: u64) -> Self {
        Self { changed: true, ..Self::unchanged(block) }
    }

    /// Data that the volume has already.
    pub fn unchanged(block: u64) -> Self {
        Self { block, has_data: true, ..Self::default() }
    }

    pub fn without_data(self) -> Self {
        Self { has_data: false, ..self }
    }

    pub fn classes(self, storage_class: u8, cast_out_class: u16) -> Self {
        Self { storage_class, cast_out_class, ..self }
    }

    pub fn register(self, slot: u32) -> Self {
        Self { register: Some(slot), ..self }
    }

    pub fn compare(self, version: Version) -> Self {
        Self { compare: Some(version), ..self }
    }

    pub fn suppress_assignment(self) -> Self {
        Self { suppress_assignment: true, ..self }
    }
}

/// How much data these blocks take.
pub fn data_bytes(blocks: &[WriteBlock]) -> usize {
    blocks.iter().filter(|block| block.has_data).count() * BLOCK_BYTES
}

/// What became of one block. Keep it with the local copy, for [`Connection::is_valid`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Outcome {
    pub version: Version,
    /// Where the copy is registered.
    pub slot: Option<u32>,
    /// Nothing was stored: the writer has the only copy.
    pub suppressed: bool,
    /// After a write of changed data: the changed blocks in its storage class, itself included.
    pub changed_count: u32,
    /// The same for its cast-out class.
    pub cast_out_count: u32,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Answer {
    /// The index of the block that `outcomes` begins with.
    pub start: usize,
    /// One for each block that was processed.
    pub outcomes: Vec<Outcome>,
    /// The blocks that were read, one after another.
    pub data: Vec<u8>,
    /// How many blocks were cast out, or requests purged.
    pub count: u64,
}

impl Answer {
    /// Bit `index % 8` of byte `index / 8` is set if that block's write was suppressed.
    pub fn suppress_vector(&self) -> [u8; LIST_BLOCKS_MAX / 8] {
        let mut vector = [0; LIST_BLOCKS_MAX / 8];
        for (index, outcome) in (self.start..LIST_BLOCKS_MAX).zip(&self.outcomes) {
            vector[index / 8] |= u8::from(outcome.suppressed) << (index % 8);
        }
        vector
    }
}

/// Where and why a request ended early. Every earlier block was processed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("stopped at index {index}: {reason}{}{detail}", if .detail.is_empty() { "" } else { ": " })]
pub struct Stop {
    pub index: usize,
    /// Where the data of the blocks from `index` on begins, in bytes.
    pub data_offset: usize,
    pub reason: Reason,
    /// How many blocks from `index` on may or may not have been written. It is 0 unless the
    /// reason is `Device` or `Duplex`. No copy of them is valid, and no later block was written.
    pub doubtful: usize,
    pub detail: String,
}

impl Stop {
    /// At the first block.
    pub fn new(reason: Reason, detail: impl ToString) -> Self {
        Self { index: 0, data_offset: 0, reason, doubtful: 0, detail: detail.to_string() }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Reason {
    #[error("the block has another version; read it again")]
    VersionMismatch = 1,
    #[error("assignment was suppressed, and the block is neither registered nor cached")]
    NoEntry,
    #[error("a connection has a newer copy than the volume; try again once it has written that")]
    Owed,
    #[error("the data is marked unchanged, but is not what the volume holds")]
    Differs,
    #[error("the volume has its limit of changed blocks; cast some out")]
    Full,
    #[error("the block is past the end of the volume")]
    NoSuchBlock,
    #[error("the slot is past the end of the validity vector")]
    NoSuchSlot,
    #[error("the export is read-only")]
    ReadOnly,
    #[error("the request is not valid")]
    Invalid,
    #[error("the request was purged before it began")]
    Purged,
    #[error("the connection is closing; connect again")]
    Closed,
    #[error("the volume failed")]
    Device,
    #[error("the second volume failed")]
    Duplex,
}
