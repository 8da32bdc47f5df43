//! Write lists: which connection has a copy of which block, and when that copy goes stale.
//!
//! Invariants:
//! - A slot shows a version only while the block has it. Whatever changes a block clears its slots
//!   first, and holds it so that nobody registers it meanwhile.
//! - A list holds its blocks until they are durable, so nobody can see or build on a value that
//!   it may still lose. Whatever can lose other writes calls [`Volume::invalidate_all_copies`].
//! - A version number is given out once. A block whose record is dropped gets a new one.

mod classes;
mod roster;
mod session;
mod write;

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::rc::Rc;

use classes::Classes;
use futures_util::future::LocalBoxFuture;
use roster::Roster;
pub use session::{Session, Terms};
use vdm_io::sync::Semaphore;
use vdm_io::{ByteOffset, ByteRange, SharedBuf};
use vdm_protocol::lists::wire::Reply;
use vdm_protocol::lists::{BLOCK_BYTES, ListStats, WriteBlock};

use crate::Volume;

/// Each is a claim on the volume's lock, which every other request has to look through.
const HELD_BLOCKS_MAX: u64 = 2048;

/// A connection's validity vector, laid out as [`vdm_protocol::lists::wire`] says. It cannot be
/// read, so nothing that a client does to it matters here.
pub trait Vector {
    /// The client must see the value by the time that this returns.
    fn store(&self, word: usize, value: u64);
}

/// The second volume of a duplexed connection, which may be on another thread.
pub trait Secondary {
    fn blocks(&self) -> u64;

    fn write(&self, blocks: Vec<WriteBlock>, data: SharedBuf) -> LocalBoxFuture<'_, Reply>;
}

/// What a volume has while it has write-list connections or blocks that they changed.
pub(crate) struct Lists {
    roster: RefCell<Roster>,
    classes: RefCell<Classes>,
    /// Those that are closed but still have requests running included.
    sessions: Cell<usize>,
    primaries: Cell<usize>,
    secondaries: Cell<usize>,
    held_blocks: Semaphore,
    casting_out: Semaphore,
}

pub(crate) fn block_range(block: u64) -> ByteRange {
    ByteRange::at(ByteOffset(block * BLOCK_BYTES as u64), BLOCK_BYTES as u64)
}

/// The blocks that `range` touches.
fn blocks_of(range: ByteRange) -> Range<u64> {
    range.start / BLOCK_BYTES as u64..range.end.div_ceil(BLOCK_BYTES as u64)
}

impl Volume {
    fn start_lists(&self) -> Rc<Lists> {
        let new = || {
            Rc::new(Lists {
                roster: RefCell::new(Roster::new(self.runtime().random())),
                classes: RefCell::default(),
                sessions: Cell::new(0),
                primaries: Cell::new(0),
                secondaries: Cell::new(0),
                held_blocks: Semaphore::new(HELD_BLOCKS_MAX),
                casting_out: Semaphore::new(1),
            })
        };
        self.lists.borrow_mut().get_or_insert_with(new).clone()
    }

    fn end_unused_lists(&self) {
        let is_unused = |lists: &mut Rc<Lists>| {
            lists.sessions.get() == 0 && lists.classes.borrow().changed_blocks() == 0
        };
        self.lists.borrow_mut().take_if(is_unused);
    }

    /// The caller holds `range` exclusively, and is about to change it.
    #[inline]
    pub(crate) fn invalidate_copies(&self, range: ByteRange) {
        if let Some(lists) = &*self.lists.borrow() {
            lists.roster.borrow_mut().invalidate(blocks_of(range));
        }
    }

    /// Any block may have changed, or may go back to an earlier value.
    pub(crate) fn invalidate_all_copies(&self) {
        self.invalidate_copies(ByteRange { start: 0, end: u64::MAX });
    }

    /// The volume is ending on this thread.
    pub(crate) fn revoke_lists(&self) {
        if let Some(lists) = &*self.lists.borrow() {
            lists.roster.borrow_mut().revoke_all();
        }
    }

    /// Buffers that overlap `range` may have stopped being dirty.
    #[inline]
    pub(crate) fn review_classes(&self, range: ByteRange) {
        let Some(lists) = self.lists.borrow().clone() else { return };
        let blocks = blocks_of(range.align_out(self.lock_bytes.get()));
        lists.classes.borrow_mut().retain(blocks, |block| self.has_block(block, true));
        self.end_unused_lists();
    }

    pub(crate) fn list_stats(&self) -> Option<ListStats> {
        let lists = self.lists.borrow().clone()?;
        let (connection_count, registration_count) = lists.roster.borrow().census();
        let (storage_classes, cast_out_classes) = lists.classes.borrow().counts();
        Some(ListStats { connection_count, registration_count, storage_classes, cast_out_classes })
    }
}
