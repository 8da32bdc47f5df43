//! LRU at every size in one pass. An access hits in each cache at least as large as its depth in
//! the stack of blocks, most recent first (Mattson and others, 1970).
//!
//! A freed block leaves a hole, as a free buffer in each cache that held it. The next block to come
//! up from below the topmost hole fills that, and leaves a hole of its own.

use std::collections::BinaryHeap;

use super::last_use::LastUse;
use super::{Action, Step, Tally};
use crate::error::SimError;

/// Stamps are 32 bits, and there are up to four for each place in the stack.
const DEPTH_MAX: u32 = 1 << 29;
/// A batch ends once it has this many. With requests of at most 2^23 blocks, one batch therefore
/// cannot double the greatest depth.
const BATCH_KEYS: u64 = 256;
const BATCH_EVENTS: usize = 256;

const FANOUT: usize = 16;

/// For each child of a node, a 1 for each child after it.
static LATER: [[u32; FANOUT]; FANOUT] = {
    let (mut rows, mut cell) = ([[0; FANOUT]; FANOUT], 0);
    while cell < FANOUT * FANOUT {
        rows[cell / FANOUT][cell % FANOUT] = (cell % FANOUT > cell / FANOUT) as u32;
        cell += 1;
    }
    rows
};

/// Which stamps have been given up: one bit each, under a tree that counts them. The tree is wide and
/// every walk is as long as the next, so there is no branch for the CPU to guess wrong.
#[derive(Default)]
struct Stamps {
    words: Vec<u64>,
    /// From the bottom. A node has, for each child, the count in the children before it.
    levels: Vec<Vec<[u32; FANOUT]>>,
}

impl Stamps {
    fn with_room_for(stamps: usize) -> Self {
        let words = stamps.div_ceil(64).max(FANOUT);
        let above = |&nodes: &usize| (nodes > 1).then(|| nodes.div_ceil(FANOUT));
        let levels = std::iter::successors(above(&words), above);
        Self { words: vec![0; words], levels: levels.map(|n| vec![[0; FANOUT]; n]).collect() }
    }

    fn fetch_ahead(&self, stamps: impl Iterator<Item = u32>) {
        let read = |word: usize| self.words[word] as u32 ^ self.levels[0][word / FANOUT][0];
        std::hint::black_box(stamps.fold(0, |sum, stamp| sum ^ read(stamp as usize / 64)));
    }

    fn give_up(&mut self, stamp: u32) {
        let mut child = stamp as usize / 64;
        self.words[child] |= 1 << (stamp % 64);
        for level in &mut self.levels {
            let place = child % FANOUT;
            child /= FANOUT;
            for (count, later) in level[child].iter_mut().zip(&LATER[place]) {
                *count += later;
            }
        }
    }

    /// The lower stamps that are still in use.
    fn count_below(&self, stamp: u32) -> u32 {
        let mut child = stamp as usize / 64;
        let mut given_up = (self.words[child] & ((1 << (stamp % 64)) - 1)).count_ones();
        for level in &self.levels {
            given_up += level[child / FANOUT][child % FANOUT];
            child /= FANOUT;
        }
        stamp - given_up
    }
}

/// What looking a block up found.
#[derive(Clone, Copy)]
enum Event {
    Freed(u32),
    New,
    /// The action is there if it counts as a hit.
    Raised(u32, Option<Action>),
    /// It stays where it is, as moving it up would put it in smaller caches.
    Seen(u32, Action),
}

/// Work passes through `steps`, `events` and `hits` in batches. Each stage reaches all over a large
/// array, and in a batch those reads wait for memory together.
#[derive(Default)]
pub struct Stack {
    steps: Vec<Step>,
    keys_in_steps: u64,
    last_use: LastUse,
    clock: u32,
    events: Vec<Event>,
    holes: BinaryHeap<u32>,
    /// Each block and each hole has one.
    stamps: Stamps,
    hits: Vec<(u32, Action)>,
    /// An entry for each place in the stack, from the top.
    hits_at_depth: Vec<Tally>,
}

impl Stack {
    #[inline]
    pub fn apply(&mut self, step: &Step) -> Result<(), SimError> {
        self.steps.push(step.clone());
        self.keys_in_steps += step.keys.end - step.keys.start;
        if self.keys_in_steps >= BATCH_KEYS {
            self.run_batch();
        }
        if self.depth() > DEPTH_MAX {
            return Err(SimError::TooLarge("a pool of over 500 million blocks"));
        }
        Ok(())
    }

    fn run_batch(&mut self) {
        let mut batch = std::mem::take(&mut self.steps);
        self.last_use.fetch_ahead(batch.iter().map(|step| &step.keys));
        for step in batch.drain(..) {
            self.take_step(&step);
        }
        (self.steps, self.keys_in_steps) = (batch, 0);
    }

    fn take_step(&mut self, step: &Step) {
        let hit = Some(step.action).filter(|&action| step.counted && action != Action::Reread);
        if matches!(step.action, Action::WriteAround | Action::Discard) {
            let hit = hit.filter(|&action| action == Action::WriteAround);
            self.last_use.forget(step.keys.clone(), |stamp| {
                self.events.extend(hit.map(|action| Event::Seen(stamp, action)));
                self.events.push(Event::Freed(stamp));
            });
            return;
        }
        for key in step.keys.clone() {
            if self.clock as usize == self.stamps.words.len() * 64 {
                self.renumber();
            } else if self.events.len() >= BATCH_EVENTS {
                self.run_events();
            }
            if step.action == Action::ReadAround {
                let found = self.last_use.get(key).zip(hit);
                self.events.extend(found.map(|(stamp, action)| Event::Seen(stamp, action)));
            } else {
                let previous = self.last_use.set(key, self.clock);
                self.events.push(previous.map_or(Event::New, |stamp| Event::Raised(stamp, hit)));
                self.clock += 1;
            }
        }
    }

    pub fn into_curve(mut self) -> Curve {
        self.run_batch();
        self.run_events();
        let mut hits = self.hits_at_depth;
        for depth in 1..hits.len() {
            hits[depth].reads += hits[depth - 1].reads;
            hits[depth].writes += hits[depth - 1].writes;
        }
        Curve { hits }
    }

    fn depth(&self) -> u32 {
        self.hits_at_depth.len() as u32
    }

    fn run_events(&mut self) {
        let mut events = std::mem::take(&mut self.events);
        self.stamps.fetch_ahead(events.iter().map(|event| match *event {
            Event::Freed(stamp) | Event::Raised(stamp, _) | Event::Seen(stamp, _) => stamp,
            Event::New => 0,
        }));
        for event in events.drain(..) {
            if let Event::Raised(stamp, Some(action)) | Event::Seen(stamp, action) = event {
                self.hits.push((self.depth() - 1 - self.stamps.count_below(stamp), action));
            }
            match event {
                Event::Freed(stamp) => self.holes.push(stamp),
                Event::New => self.vacate(None),
                Event::Raised(stamp, _) => self.vacate(Some(stamp)),
                Event::Seen(..) => {}
            }
        }
        self.events = events;
        for (depth, action) in self.hits.drain(..) {
            self.hits_at_depth[depth as usize].add(action, 1);
        }
    }

    /// Makes room at the top for a block that had this stamp, or none.
    #[inline]
    fn vacate(&mut self, previous: Option<u32>) {
        let vacated = if self.holes.peek().copied() > previous {
            let filled = self.holes.pop();
            self.holes.extend(previous);
            filled
        } else {
            previous
        };
        match vacated {
            Some(stamp) => self.stamps.give_up(stamp),
            None => self.deepen(),
        }
    }

    fn deepen(&mut self) {
        let old = &mut self.hits_at_depth;
        if old.len() == old.capacity() {
            // Only a new allocation gets huge pages; one that grows in place does not.
            let mut roomier = Vec::with_capacity(2 * old.len() + 1);
            roomier.extend_from_slice(old);
            *old = roomier;
        }
        self.hits_at_depth.push(Tally::default());
    }

    /// Closes the gaps between stamps, so that memory follows the blocks and not the trace's length.
    #[cold]
    fn renumber(&mut self) {
        self.run_events();
        let stamps = &self.stamps;
        self.last_use.map_times(|stamp| stamps.count_below(stamp));
        self.holes = self.holes.iter().map(|&stamp| stamps.count_below(stamp)).collect();
        self.clock = self.depth();
        self.stamps = Stamps::with_room_for(self.clock as usize * 4);
    }
}

pub struct Curve {
    /// For caches of 1, 2, 3... buffers.
    hits: Vec<Tally>,
}

impl Curve {
    /// The most blocks that were ever in use at once. A cache this large never evicts.
    pub fn footprint_buffers(&self) -> u64 {
        self.hits.len() as u64
    }

    pub fn hits(&self, buffers: u64) -> Tally {
        let index = buffers.min(self.footprint_buffers()).checked_sub(1);
        index.map_or(Tally::default(), |index| self.hits[index as usize])
    }
}
