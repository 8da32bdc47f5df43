//! Going through a volume's entries in a range of any size, without holding up requests.

use vdm_io::ByteRange;

use super::{Fed, Table};
use crate::format::{Entry, Geometry, Key};
use crate::units::{BufferId, TenantId};

/// A search in progress. It finds every entry that stays in the table from its start to its end.
struct Search {
    geometry: Geometry,
    tenant: TenantId,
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
        let Self { geometry, tenant, range, dirty_only, ref mut cursor } = *self;
        let blocks = geometry.block_at(range.start)..=geometry.block_at(range.end - 1);
        for _ in 0..stride {
            let entry = match cursor {
                Cursor::Offset(offset) if *offset < range.end => {
                    let block = geometry.block_at(*offset);
                    *offset = geometry.block_range(block).end;
                    table.find(Key::new(tenant, block)).map(|(_, entry)| entry)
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
                entry.key.tenant() == tenant
                    && blocks.contains(&entry.key.block())
                    && (entry.dirty || !dirty_only)
            }));
        }
        true
    }
}

impl Fed {
    /// Shows `visit` the tenant's entries in `range`, a few at a time, until it returns false.
    pub async fn visit(
        &self,
        tenant: TenantId,
        range: ByteRange,
        dirty_only: bool,
        mut visit: impl AsyncFnMut(&[Entry]) -> bool,
    ) {
        if range.is_empty() || !self.table.borrow().tenant(tenant).may_hold(range, dirty_only) {
            return;
        }
        let geometry = self.geometry;
        let rows = if dirty_only { self.table.borrow().dirty().len() } else { geometry.buffers };
        let cursor = match geometry.block_count(range) <= u64::from(rows / 4) + 4 {
            true => Cursor::Offset(range.start),
            false => Cursor::Row(0),
        };
        let mut search = Search { geometry, tenant, range, dirty_only, cursor };
        let (stride, mut found) = (self.context.tuning.scan_stride, Vec::new());
        loop {
            let more = search.advance(&self.table.borrow(), stride, &mut found);
            if !visit(&found).await || !more {
                return;
            }
            found.clear();
            self.context.runtime.yield_now().await;
        }
    }

    /// Drops the tenant's buffers in `range` that `doomed` chooses, and counts them.
    pub async fn purge(
        &self,
        tenant: TenantId,
        range: ByteRange,
        doomed: impl Fn(&Entry) -> bool,
    ) -> u64 {
        let mut purged = 0;
        let purge = async |entries: &[Entry]| {
            let found_at = self.table.borrow().version;
            for entry in entries {
                // In an unchanged table, one that is spared need not be looked up again.
                if !doomed(entry) && self.table.borrow().version == found_at {
                    continue;
                }
                self.room().await;
                let table = &mut *self.table.borrow_mut();
                if let Some((buffer, _)) = table.find(entry.key).filter(|(_, now)| doomed(now)) {
                    table.purge(buffer);
                    purged += 1;
                    self.wake.notify();
                    self.progress.notify();
                }
            }
            true
        };
        self.visit(tenant, range, false, purge).await;
        purged
    }
}
