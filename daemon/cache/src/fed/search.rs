//! Going through a volume's entries in a range of any size, without holding up requests.

use vdm_io::ByteRange;

use super::{Link, Table};
use crate::format::{Entry, Geometry, Key};
use crate::units::{BufferId, LinkIndex};

/// A search in progress. It finds every entry that stays in the table from its start to its end.
struct Search {
    geometry: Geometry,
    link: LinkIndex,
    range: ByteRange,
    dirty_only: bool,
    cursor: Cursor,
}

/// Whichever is shorter: looking up each block, or going through the rows.
enum Cursor {
    Offset(u64),
    Row(u32),
}

impl Search {
    /// Examines `stride` more candidates. Returns false when the search is over.
    fn advance(&mut self, table: &Table, stride: usize, found: &mut Vec<Entry>) -> bool {
        let Self { geometry, link, range, dirty_only, ref mut cursor } = *self;
        let blocks = geometry.block_at(range.start)..=geometry.block_at(range.end - 1);
        for _ in 0..stride {
            let entry = match cursor {
                Cursor::Offset(offset) if *offset < range.end => {
                    let block = geometry.block_at(*offset);
                    *offset = geometry.block_range(block).end;
                    table.find(Key::new(link, block)).map(|(_, entry)| entry)
                }
                Cursor::Row(row) if *row < geometry.buffers => {
                    let next = if dirty_only { table.dirty().next_from(*row) } else { Some(*row) };
                    let Some(next) = next else { return false };
                    *row = next + 1;
                    table.try_entry(BufferId(next))
                }
                _ => return false,
            };
            found.extend(entry.filter(|entry| {
                entry.key.link() == link
                    && blocks.contains(&entry.key.block())
                    && (entry.dirty || !dirty_only)
            }));
        }
        true
    }
}

impl Link {
    /// Shows `visit` the entries in `range`, a few at a time, until it returns false.
    pub async fn visit(
        &self,
        range: ByteRange,
        dirty_only: bool,
        mut visit: impl AsyncFnMut(&[Entry]) -> bool,
    ) {
        if range.is_empty() || !self.may_hold(range, dirty_only) {
            return;
        }
        let (fed, geometry) = (&self.fed, self.fed.geometry);
        let rows = if dirty_only { fed.table.borrow().dirty().len() } else { geometry.buffers };
        let is_short = geometry.block_count(range) <= u64::from(rows / 4) + 4;
        let cursor = if is_short { Cursor::Offset(range.start) } else { Cursor::Row(0) };
        let mut search = Search { geometry, link: self.index, range, dirty_only, cursor };
        let (stride, mut found) = (fed.context.tuning.scan_stride, Vec::new());
        loop {
            let more = search.advance(&fed.table.borrow(), stride, &mut found);
            if !visit(&found).await || !more {
                return;
            }
            found.clear();
            fed.context.runtime.yield_now().await;
        }
    }

    /// Drops the buffers in `range` that `doomed` chooses, and counts them.
    pub async fn purge(&self, range: ByteRange, doomed: impl Fn(&Entry) -> bool) -> u64 {
        let (fed, mut purged) = (&self.fed, 0);
        let purge = async |entries: &[Entry]| {
            let found_at = fed.table.borrow().version;
            for entry in entries {
                // In an unchanged table, one that is spared need not be looked up again.
                if !doomed(entry) && fed.table.borrow().version == found_at {
                    continue;
                }
                fed.room().await;
                let table = &mut *fed.table.borrow_mut();
                if let Some((buffer, _)) = table.find(entry.key).filter(|(_, now)| doomed(now)) {
                    table.purge(buffer);
                    purged += 1;
                    fed.wake.notify();
                    fed.progress.notify();
                }
            }
            true
        };
        self.visit(range, false, purge).await;
        purged
    }
}
