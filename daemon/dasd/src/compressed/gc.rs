//! The garbage collector, which shrinks a file by moving its last pieces into holes.
//!
//! A move is an ordinary out-of-place write by the one task that changes the file, so it cannot
//! race with a writer and is as safe in a power cut.

use super::space::{Owner, Piece, Space};
use super::{CompressedFile, State};
use crate::error::Result;
use crate::format::{Entry, TABLE_TRACKS};
use crate::fs::all;

/// The most that one step moves, and so about the longest that it delays a sync.
const STEP_BYTES: u64 = 4 << 20;

/// Less free space than this is never worth a step.
const FREE_BYTES_MIN: u64 = 64 << 10;

/// Steps that may fail to shorten the file before the collector waits for another write.
const ATTEMPTS: u32 = 8;

/// Idle until a write, so that a file that is only read is never changed.
#[derive(Default)]
pub struct Collector {
    attempts_left: u32,
    shortest_bytes: u64,
}

impl Collector {
    pub fn arm(&mut self) {
        *self = Self { attempts_left: ATTEMPTS, shortest_bytes: u64::MAX };
    }

    fn note(&mut self, end: u64) {
        if end < self.shortest_bytes {
            *self = Self { attempts_left: ATTEMPTS, shortest_bytes: end };
        } else {
            self.attempts_left = self.attempts_left.saturating_sub(1);
        }
    }
}

/// How much shorter the file must get for its holes to be `free_percent` of it.
fn excess_bytes(space: &Space, free_percent: u32) -> u64 {
    if free_percent >= 100 {
        return 0;
    }
    let allowed = (space.end - space.hole_bytes) * u64::from(free_percent);
    space.hole_bytes.saturating_sub((allowed / u64::from(100 - free_percent)).max(FREE_BYTES_MIN))
}

struct Move {
    piece: Piece,
    from: u64,
    /// Claimed already. `None` for a table, which the commit places.
    to: Option<u64>,
}

/// Claims `to` for a track. A table gets its new place from the commit.
fn plan_move(space: &mut Space, piece: Piece, from: u64, to: u64) -> Move {
    if let Owner::Table(_) = piece.owner {
        return Move { piece, from, to: None };
    }
    space.claim(to, piece.owner, piece.bytes);
    Move { piece, from, to: Some(to) }
}

/// Moves pieces from the end of the file to holes further down, until one does not fit.
fn plan_shortening(space: &mut Space, excess_bytes: u64) -> Vec<Move> {
    let (mut moves, mut moved_bytes, mut limit) = (Vec::new(), 0, space.end);
    let goal = space.end - excess_bytes;
    while limit > goal
        && moved_bytes < STEP_BYTES
        && let Some((&from, &piece)) = space.pieces.range(..limit).next_back()
        // Such a piece is the destination of an earlier move.
        && moves.iter().all(|earlier: &Move| earlier.to != Some(from))
        && let Some(to) = space.first_fit(piece.bytes, from)
    {
        moves.push(plan_move(space, piece, from, to));
        // Thousands of tiny pieces make a long step too.
        moved_bytes += u64::from(piece.bytes).max(4096);
        limit = from;
    }
    moves
}

/// When no hole can take the last piece: empties the stretch with the most free space, so that
/// its holes join. What was in it goes to the end, and comes back packed in the next step.
fn plan_joining(state: &mut State, excess_bytes: u64) -> Vec<Move> {
    let end_max = state.image_end_max();
    let space = &mut state.space;
    let holes: Vec<(u64, u64)> = space.holes.iter().map(|(&at, &bytes)| (at, bytes)).collect();
    let budget = (16 * excess_bytes.max(FREE_BYTES_MIN)).min(STEP_BYTES);
    let (mut best, mut best_free, mut first, mut free) = (0..0, 0, 0, 0);
    for &(offset, bytes) in &holes {
        free += bytes;
        while offset + bytes - holes[first].0 - free > budget {
            free -= holes[first].1;
            first += 1;
        }
        if free > best_free {
            (best, best_free) = (holes[first].0..offset, free);
        }
    }
    let pieces: Vec<_> = space.pieces.range(best).map(|(&from, &piece)| (from, piece)).collect();
    let mut moves = Vec::new();
    for (from, piece) in pieces {
        if space.end + u64::from(piece.bytes) > end_max {
            break;
        }
        moves.push(plan_move(space, piece, from, space.end));
    }
    moves
}

impl CompressedFile {
    pub fn has_garbage(&self, free_percent: u32) -> bool {
        let state = self.state.borrow();
        state.collector.attempts_left > 0 && excess_bytes(&state.space, free_percent) > 0
    }

    /// One bounded step, if any is needed. It commits.
    pub async fn collect(&self, free_percent: u32) -> Result<()> {
        // Afterwards every piece is live.
        self.commit().await?;
        if !self.has_garbage(free_percent) {
            return Ok(());
        }
        let (moves, old_end) = {
            let state = &mut *self.state.borrow_mut();
            let (excess_bytes, old_end) =
                (excess_bytes(&state.space, free_percent), state.space.end);
            let mut moves = plan_shortening(&mut state.space, excess_bytes);
            // Tables alone may only be changing places with the ones that the last step wrote.
            let stuck = state.collector.attempts_left < ATTEMPTS || moves.is_empty();
            if stuck && moves.iter().all(|step| step.to.is_none()) {
                moves.extend(plan_joining(state, excess_bytes));
            }
            (moves, old_end)
        };
        let mut images = Vec::new();
        for &Move { piece, from, to } in &moves {
            match piece.owner {
                Owner::Table(index) => self.prepare(index).await?,
                Owner::Track(track) => {
                    self.prepare(track / TABLE_TRACKS).await?;
                    images.push((track, from, to.expect("images are placed"), piece.bytes));
                }
            }
        }
        let reads = images.iter().map(|&(_, from, _, bytes)| self.file.read(from, bytes.into()));
        let contents = all(reads).await?;
        self.write_pieces(images.iter().map(|&(_, _, to, _)| to).zip(contents)).await?;
        for (track, _, offset, bytes) in images {
            let entry = Entry::Image { offset, bytes, reserved_bytes: bytes };
            self.state.borrow_mut().set_entry(track, entry);
        }
        self.commit().await?;
        let (state, mut traffic) = (&mut *self.state.borrow_mut(), self.traffic.borrow_mut());
        state.collector.shortest_bytes = state.collector.shortest_bytes.min(old_end);
        state.collector.note(state.space.end);
        traffic.gc_steps += 1;
        traffic.gc_moved_bytes += moves.iter().map(|step| u64::from(step.piece.bytes)).sum::<u64>();
        Ok(())
    }
}
