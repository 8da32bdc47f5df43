//! Requests as a program makes them, and the part of one that goes to the daemon.

use std::ops::Range;

use super::wire::Command;
use super::{LIST_BLOCKS_MAX, ListError, ReadBlock, Stop, WriteBlock, data_bytes};

#[derive(Clone, Debug)]
pub enum Request<'a> {
    /// Reads blocks and registers the copies.
    Read(&'a [ReadBlock]),
    Write(WriteList<'a>),
    /// Writes the changed blocks of a cast-out class to the BED.
    CastOut {
        class: u16,
    },
}

#[derive(Clone, Copy, Debug)]
pub enum Data<'a> {
    Buffer(&'a [u8]),
    /// Taken as one run of bytes. They may have any lengths.
    Buffers(&'a [&'a [u8]]),
}

#[derive(Clone, Debug)]
pub struct WriteList<'a> {
    /// At most [`LIST_BLOCKS_MAX`].
    pub blocks: &'a [WriteBlock],
    /// The blocks to process.
    pub indexes: Range<usize>,
    pub data: Data<'a>,
    /// Where the data of those blocks begins, in bytes.
    pub data_offset: usize,
    /// Store nothing for a block that only this connection has registered and that is not in the
    /// cache. Every block must then be changed, and suppress assignment.
    pub suppress_local: bool,
}

impl<'a> WriteList<'a> {
    /// All of `blocks`, with their data in one buffer.
    pub fn new(blocks: &'a [WriteBlock], data: &'a [u8]) -> Self {
        let (indexes, data) = (0..blocks.len(), Data::Buffer(data));
        Self { blocks, indexes, data, data_offset: 0, suppress_local: false }
    }

    /// All of `blocks`, with their data in several buffers.
    pub fn gathered(blocks: &'a [WriteBlock], buffers: &'a [&'a [u8]]) -> Self {
        Self { data: Data::Buffers(buffers), ..Self::new(blocks, &[]) }
    }

    pub fn suppress_local(self) -> Self {
        Self { suppress_local: true, ..self }
    }

    /// The rest of the list, from the block at which it stopped.
    pub fn resume(self, stop: &Stop) -> Self {
        Self { indexes: stop.index..self.indexes.end, data_offset: stop.data_offset, ..self }
    }

    fn pieces(&self, mut wanted_bytes: usize) -> Result<Vec<&'a [u8]>, ListError> {
        let buffers = match &self.data {
            Data::Buffer(buffer) => std::slice::from_ref(buffer),
            Data::Buffers(buffers) => buffers,
        };
        let (mut pieces, mut skip_bytes) = (Vec::new(), self.data_offset);
        for buffer in buffers {
            let rest = buffer.get(skip_bytes..).unwrap_or_default();
            let piece = &rest[..rest.len().min(wanted_bytes)];
            skip_bytes = skip_bytes.saturating_sub(buffer.len());
            wanted_bytes -= piece.len();
            if !piece.is_empty() {
                pieces.push(piece);
            }
        }
        match wanted_bytes {
            0 => Ok(pieces),
            missing_bytes => Err(ListError::ShortData { missing_bytes }),
        }
    }
}

/// Where in the program's list the blocks that were sent begin.
#[derive(Clone, Copy, Default)]
pub(super) struct Origin {
    pub index: usize,
    pub data_offset: usize,
}

pub(super) struct Prepared<'a> {
    pub command: Command,
    pub data: Vec<&'a [u8]>,
    pub origin: Origin,
}

impl From<Command> for Prepared<'_> {
    fn from(command: Command) -> Self {
        Self { command, data: Vec::new(), origin: Origin::default() }
    }
}

impl<'a> Request<'a> {
    pub(super) fn prepare(&self) -> Result<Prepared<'a>, ListError> {
        match self {
            Self::Read(blocks) => Ok(Command::Read(chosen(blocks, 0..blocks.len())?).into()),
            Self::CastOut { class } => Ok(Command::CastOut { class: *class }.into()),
            Self::Write(list) => {
                let blocks = chosen(list.blocks, list.indexes.clone())?;
                Ok(Prepared {
                    data: list.pieces(data_bytes(&blocks))?,
                    command: Command::Write { blocks, suppress_local: list.suppress_local },
                    origin: Origin { index: list.indexes.start, data_offset: list.data_offset },
                })
            }
        }
    }
}

fn chosen<T: Clone>(blocks: &[T], indexes: Range<usize>) -> Result<Vec<T>, ListError> {
    match blocks.get(indexes.clone()) {
        Some(chosen) if !chosen.is_empty() && blocks.len() <= LIST_BLOCKS_MAX => Ok(chosen.into()),
        _ => Err(ListError::BadIndexes { indexes, blocks: blocks.len() }),
    }
}
