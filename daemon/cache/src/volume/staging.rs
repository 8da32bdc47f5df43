//! Blocks that are on their way from the BED, or have arrived and are in no buffer yet.
//!
//! Invariant: a staged block holds what a read of it would return. Blocks are staged only while no
//! change to them is in progress, and every change unstages its blocks before it begins. So nothing
//! here needs a lock, and no write waits for it.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use vdm_io::sync::Event;
use vdm_io::{ByteRange, SharedBuf};

use crate::replace::Placement;

/// One request to the BED.
pub(super) struct Fetch {
    pub range: ByteRange,
    /// `None` if its blocks take no buffers, and are let go once they have been read.
    pub placement: Option<Placement>,
    /// Holds `None` if it failed.
    data: OnceCell<Option<SharedBuf>>,
    arrived: Event,
    /// How much of it is still staged.
    staged_bytes: Cell<u64>,
}

impl Fetch {
    /// The whole range, or `None` if the BED did not give it.
    pub async fn data(&self) -> Option<&SharedBuf> {
        self.arrived.until(|| self.data.get().is_some()).await;
        self.data.get()?.as_ref()
    }

    pub fn staged_bytes(&self) -> u64 {
        self.staged_bytes.get()
    }
}

/// Whole blocks that one fetch brings.
#[derive(Clone)]
pub(super) struct Piece {
    pub range: ByteRange,
    pub fetch: Rc<Fetch>,
    /// They were read ahead, and nobody has asked for them yet.
    pub unused: bool,
}

#[derive(Default)]
pub(super) struct Staging {
    /// By where they end. No two overlap.
    pieces: RefCell<BTreeMap<u64, Piece>>,
    /// Of the pieces that are going to take buffers.
    incoming_bytes: Cell<u64>,
    /// Notified when a fetch has nothing staged any more, or its memory is wanted.
    pub emptied: Event,
}

impl Staging {
    /// Stages the `wanted` runs of a request for `range`, and those that are read `ahead`.
    pub fn begin(
        &self,
        range: ByteRange,
        placement: Option<Placement>,
        wanted: &[ByteRange],
        ahead: &[ByteRange],
    ) -> Rc<Fetch> {
        let (data, arrived, staged_bytes) = Default::default();
        let fetch = Rc::new(Fetch { range, placement, data, arrived, staged_bytes });
        for (runs, unused) in [(wanted, false), (ahead, true)] {
            for &range in runs {
                self.remove(range);
                self.insert(Piece { range, fetch: fetch.clone(), unused });
            }
        }
        fetch
    }

    /// Hands the BED's answer to the reads that wait for it. Only the first call counts.
    pub fn deliver(&self, fetch: &Fetch, data: Option<SharedBuf>) {
        let _ = fetch.data.set(data);
        fetch.arrived.notify();
    }

    /// Unstages what is left of a fetch, and returns that.
    pub fn end(&self, fetch: &Rc<Fetch>) -> Vec<Piece> {
        self.deliver(fetch, None);
        let left = self.pieces_of(fetch);
        for piece in &left {
            self.remove(piece.range);
        }
        left
    }

    pub fn pieces_of(&self, fetch: &Rc<Fetch>) -> Vec<Piece> {
        let mut pieces = self.within(fetch.range);
        pieces.retain(|piece| Rc::ptr_eq(&piece.fetch, fetch));
        pieces
    }

    /// What is staged of some whole blocks that a read wants. They count as used from now on.
    pub fn claim(&self, blocks: ByteRange, read_end: u64, block_bytes: u64) -> Vec<Piece> {
        let pieces = self.within(blocks);
        for piece in pieces.iter().filter(|piece| piece.unused || piece.fetch.placement.is_none()) {
            let mut kept = Piece { unused: false, ..piece.clone() };
            if piece.fetch.placement.is_none() {
                // The stream's next read may want the rest of the last block.
                kept.range.start = kept.range.start.max(read_end - read_end % block_bytes);
            }
            self.remove(piece.range);
            self.insert(kept);
        }
        pieces
    }

    /// Unstages a block of `fetch` that is about to take a buffer. `None` if it is no longer staged.
    pub fn take(&self, fetch: &Rc<Fetch>, block: ByteRange) -> Option<Piece> {
        let piece = self.within(block).pop()?;
        if piece.range != block || !Rc::ptr_eq(&piece.fetch, fetch) {
            return None;
        }
        self.remove(block);
        Some(piece)
    }

    #[inline]
    pub fn overlaps(&self, range: ByteRange) -> bool {
        let pieces = self.pieces.borrow();
        let next = pieces.range(range.start + 1..).next();
        next.is_some_and(|(_, piece)| piece.range.overlaps(range))
    }

    pub fn incoming_bytes(&self) -> u64 {
        self.incoming_bytes.get()
    }

    /// Unstages some whole blocks. Reads that have claimed them still get them.
    #[inline]
    pub fn remove(&self, range: ByteRange) {
        while self.overlaps(range) {
            let piece = {
                let pieces = &mut *self.pieces.borrow_mut();
                let (&end, _) = pieces.range(range.start + 1..).next().expect("one overlaps");
                pieces.remove(&end).expect("it was just found")
            };
            let ByteRange { start, end } = piece.range;
            self.count(&piece, -1);
            self.insert(Piece { range: ByteRange { start, end: range.start }, ..piece.clone() });
            self.insert(Piece { range: ByteRange { start: range.end, end }, ..piece.clone() });
            if piece.fetch.staged_bytes() == 0 {
                self.emptied.notify();
            }
        }
    }

    /// The staged parts of `range`, in order.
    fn within(&self, range: ByteRange) -> Vec<Piece> {
        let pieces = self.pieces.borrow();
        let later = pieces.range(range.start + 1..).map(|(_, piece)| piece);
        let cut = |piece: &Piece| Piece { range: piece.range.intersect(range), ..piece.clone() };
        later.take_while(|piece| piece.range.start < range.end).map(cut).collect()
    }

    fn insert(&self, piece: Piece) {
        if !piece.range.is_empty() {
            self.count(&piece, 1);
            self.pieces.borrow_mut().insert(piece.range.end, piece);
        }
    }

    fn count(&self, piece: &Piece, sign: i64) {
        let add = |bytes: u64| bytes.strict_add_signed(sign * piece.range.bytes() as i64);
        piece.fetch.staged_bytes.update(add);
        if piece.fetch.placement.is_some() {
            self.incoming_bytes.update(add);
        }
    }
}
