//! The changes in the ring that one commit needs beside its pages.

use super::ring::{Placement, Ring};
use crate::format::{Change, CommitRecord, LogRecord};
use crate::units::Epoch;

pub struct Replay {
    /// No record is missing or torn.
    pub is_complete: bool,
    /// Oldest first.
    records: Vec<Placement>,
    /// Each with the index of its record. They are in the order of pages, and then of records.
    changes: Vec<(Change, u32)>,
    /// The pages that lacked changes, each with the first record that has one.
    lagging: Vec<(u32, u32)>,
}

impl Replay {
    /// Follows `log`, which has the newest record first, back from `commit`. Gives `ring` the records.
    pub fn new(log: &[LogRecord], commit: &CommitRecord, ring: &mut Ring) -> Self {
        let (mut needed, mut wanted, mut is_complete) = (Vec::new(), Some(commit.epoch), true);
        if let Some(log_start) = commit.log_start {
            for logged in log.iter().take_while(|logged| logged.record.epoch >= log_start) {
                // Commits that were interrupted leave records that no later one names.
                if Some(logged.record.epoch) <= wanted {
                    is_complete &=
                        Some(logged.record.epoch) == wanted && logged.changes().is_some();
                    wanted = logged.record.previous;
                    needed.push(logged);
                }
            }
            is_complete &= wanted < Some(log_start);
        }
        let (mut records, mut changes) = (Vec::new(), Vec::new());
        for (index, logged) in (0..).zip(needed.into_iter().rev()) {
            records.push(ring.restore(logged));
            changes
                .extend(logged.changes().unwrap_or_default().iter().map(|&change| (change, index)));
        }
        changes.sort_by_key(|(change, _)| change.page());
        Self { is_complete, records, changes, lagging: Vec::new() }
    }

    /// Brings up to date the `body` that `page` was written with in epoch `written`. The changes of
    /// both copies of the directory are logged under the first, so those are `logged_as` another.
    pub fn apply(&mut self, page: u32, logged_as: u32, written: Epoch, body: &mut [u8]) {
        let start = self.changes.partition_point(|(change, _)| change.page() < logged_as);
        let changes =
            self.changes[start..].iter().take_while(|(change, _)| change.page() == logged_as);
        let mut newer =
            changes.filter(|&&(_, index)| self.records[index as usize].epoch > written).peekable();
        self.lagging.extend(newer.peek().map(|&&(_, index)| (index, page)));
        for (change, _) in newer {
            change.apply(body);
        }
    }

    /// Tells the ring which pages are still to be written.
    pub fn finish(mut self, ring: &mut Ring) {
        self.lagging.sort_unstable();
        for (index, page) in self.lagging {
            ring.note_lag(page, self.records[index as usize]);
        }
    }
}
