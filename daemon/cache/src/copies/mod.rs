//! The copies of blocks that write-list clients keep, and when each goes stale.
//!
//! Invariants:
//! - A slot shows a version only while the block has it. Whatever changes a block clears its slots
//!   first, and locks it so that nobody registers it meanwhile.
//! - Whatever can lose writes calls [`Copies::invalidate_all`].
//! - A version number is given out once. A block whose record is dropped gets a new one.

pub mod classes;
pub mod roster;

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::rc::Rc;

use classes::Classes;
use roster::Roster;
use vdm_io::sync::Semaphore;
use vdm_io::{ByteOffset, ByteRange};
use vdm_protocol::lists::{BLOCK_BYTES, ListStats};

/// Each is a claim on the volume's lock, which every other request has to look through.
const LOCKED_BLOCKS_MAX: u64 = 2048;

/// What a volume's write-list sessions share.
pub struct Lists {
    pub roster: RefCell<Roster>,
    pub classes: RefCell<Classes>,
    /// Those that are closed but still have requests running included.
    pub sessions: Cell<usize>,
    pub primaries: Cell<usize>,
    pub secondaries: Cell<usize>,
    pub locked_blocks: Semaphore,
    pub casting_out: Semaphore,
}

/// Empty unless the volume has write-list connections, or blocks that they changed.
#[derive(Default)]
pub struct Copies(RefCell<Option<Rc<Lists>>>);

pub fn block_range(block: u64) -> ByteRange {
    ByteRange::at(ByteOffset(block * BLOCK_BYTES as u64), BLOCK_BYTES as u64)
}

/// The blocks that `range` touches.
fn blocks_of(range: ByteRange) -> Range<u64> {
    range.start / BLOCK_BYTES as u64..range.end.div_ceil(BLOCK_BYTES as u64)
}

impl Copies {
    pub fn start(&self, new_series: impl FnOnce() -> u64) -> Rc<Lists> {
        let new = || {
            Rc::new(Lists {
                roster: RefCell::new(Roster::new(new_series())),
                classes: RefCell::default(),
                sessions: Cell::new(0),
                primaries: Cell::new(0),
                secondaries: Cell::new(0),
                locked_blocks: Semaphore::new(LOCKED_BLOCKS_MAX),
                casting_out: Semaphore::new(1),
            })
        };
        self.0.borrow_mut().get_or_insert_with(new).clone()
    }

    pub fn end_if_unused(&self) {
        let is_unused = |lists: &mut Rc<Lists>| {
            lists.sessions.get() == 0 && lists.classes.borrow().changed_blocks() == 0
        };
        self.0.borrow_mut().take_if(is_unused);
    }

    /// The caller has locked `range` exclusively, and is about to change it.
    #[inline]
    pub fn invalidate(&self, range: ByteRange) {
        if let Some(lists) = &*self.0.borrow() {
            lists.roster.borrow_mut().invalidate(blocks_of(range));
        }
    }

    /// Any block may have changed, or may go back to an earlier value.
    pub fn invalidate_all(&self) {
        self.invalidate(ByteRange { start: 0, end: u64::MAX });
    }

    /// The volume is ending on this thread.
    pub fn revoke(&self) {
        if let Some(lists) = &*self.0.borrow() {
            lists.roster.borrow_mut().revoke_all();
        }
    }

    /// Takes the blocks of `range` that are no longer dirty out of their classes.
    #[inline]
    pub fn review_classes(&self, range: ByteRange, is_dirty: impl Fn(u64) -> bool) {
        let Some(lists) = self.0.borrow().clone() else { return };
        lists.classes.borrow_mut().retain(blocks_of(range), is_dirty);
        self.end_if_unused();
    }

    pub fn stats(&self) -> Option<ListStats> {
        let lists = self.0.borrow().clone()?;
        let (connection_count, registration_count) = lists.roster.borrow().census();
        let (storage_classes, cast_out_classes) = lists.classes.borrow().counts();
        Some(ListStats { connection_count, registration_count, storage_classes, cast_out_classes })
    }
}
