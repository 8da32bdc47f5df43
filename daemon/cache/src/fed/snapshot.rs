//! What is on the device, and the writes that take it to the next commit. Nothing here does I/O.
//!
//! A commit writes a record to free space in the ring, or a checkpoint's over the older of the two,
//! and any pages to their sides that are not current. The state before it stays whole on the device
//! until it has completed, so recovery can always fall back to that.

use vdm_io::{ByteOffset, IoBuf, SharedBuf};
use zerocopy::FromBytes;

use super::ring::Ring;
use super::table::Table;
use crate::bitset::BitSet;
use crate::format::{
    CELL_BYTES, Change, CommitRecord, Geometry, LogRecord, PAGE_BYTES, Page, PageBody, Place,
};
use crate::units::{BufferId, Epoch, LinkIndex};

/// The most pages in one write.
const RUN_PAGES_MAX: usize = 64;

pub struct CommitState {
    geometry: Geometry,
    pub durable: CommitRecord,
    /// Which of the two record places holds the last checkpoint.
    pub record_side: bool,
    /// The highest that any page or record on the device may have.
    pub last_epoch: Epoch,
    /// Pages whose next version goes to their second side.
    pub next_side: BitSet,
    pub ring: Ring,
    /// The ring may not be built on.
    pub needs_checkpoint: bool,
    /// The directory as of the last snapshot.
    directory: Vec<PageBody>,
    /// The CRCs of those bodies, and of the table's as they were last written.
    crcs: Vec<u64>,
    pub directory_digest: u64,
    pub table_digest: u64,
}

/// What a snapshot must know of its surroundings.
pub struct Circumstances {
    pub mirrored: bool,
    pub sector_bytes: u64,
    pub lagging_pages_max: usize,
}

/// A snapshot on its way to the device.
pub struct Commit {
    record: CommitRecord,
    pages: Vec<u32>,
    /// Recovery will not check its new data, so that must be durable before anything is written.
    pub needs_data_synced: bool,
    pub writes: Vec<(ByteOffset, SharedBuf)>,
}

impl CommitState {
    pub fn new(geometry: Geometry, durable: CommitRecord) -> Self {
        Self {
            geometry,
            durable,
            record_side: false,
            last_epoch: durable.epoch,
            next_side: BitSet::new(geometry.all_pages()),
            ring: Ring::new(&geometry),
            needs_checkpoint: false,
            directory: vec![Page::EMPTY_BODY; geometry.tenants as usize],
            crcs: vec![0; geometry.all_pages() as usize],
            directory_digest: 0,
            table_digest: 0,
        }
    }

    /// Returns what that adds to the digest in which the page is the `index`th.
    fn replace_crc(&mut self, page: u32, index: u32, crc: u64) -> u64 {
        let old = std::mem::replace(&mut self.crcs[page as usize], crc);
        Page::digest(index, crc).wrapping_sub(Page::digest(index, old))
    }

    pub fn set_table_crc(&mut self, page: u32, crc: u64) {
        let change = self.replace_crc(page, page - self.geometry.first_table_page(), crc);
        self.table_digest = self.table_digest.wrapping_add(change);
    }

    pub fn set_directory(&mut self, page: u32, body: &PageBody) {
        let change = self.replace_crc(page, page, Page::body_crc(body));
        self.directory_digest = self.directory_digest.wrapping_add(change);
        self.directory[page as usize] = *body;
    }

    /// Takes the changed cells, and says how many of them, from the first, are entries with new data.
    fn take_changes(&mut self, table: &mut Table) -> (Vec<Change>, usize) {
        let Geometry { tenants, buffers, .. } = self.geometry;
        let mut rows = Vec::with_capacity(table.changes.rows.len() as usize);
        table.changes.rows.drain(|row| rows.push(row));
        let (mut changes, mut others) = (Vec::with_capacity(rows.len()), Vec::new());
        for row in rows {
            let entry = if row < buffers { table.try_entry(BufferId(row)) } else { None };
            let is_new = entry.is_some_and(|entry| !table.slots.is_durable(entry.slot));
            let change = Change::new(self.geometry.first_table_page(), row, table.row(row));
            if is_new { changes.push(change) } else { others.push(change) }
        }
        let new_entries = changes.len();
        changes.append(&mut others);

        let edited: Vec<_> =
            table.changes.pages.iter().take_while(|&page| page < tenants).collect();
        for page in edited {
            let body = table.directory_body(LinkIndex(page as u16));
            let [old, new] = [&self.directory[page as usize], &body]
                .map(|body| body.as_chunks::<CELL_BYTES>().0);
            for (index, (old, new)) in (0..).zip(old.iter().zip(new)) {
                if old != new {
                    changes.push(Change::new(page, index, *new));
                }
            }
            self.set_directory(page, &body);
            table.changes.pages.insert(tenants + page);
        }
        (changes, new_entries)
    }

    pub fn snapshot(&mut self, table: &mut Table, circumstances: &Circumstances) -> Commit {
        self.last_epoch.0 += 1;
        let epoch = self.last_epoch;
        let (changes, new_entries) = self.take_changes(table);
        let has_new_data = !table.slots.are_all_durable();
        table.slots.begin_commit();

        let may_log = !std::mem::take(&mut self.needs_checkpoint) && table.slots.is_ring_free();
        let placement = self.ring.place(epoch, changes.len(), circumstances.sector_bytes);
        let placement = placement.filter(|_| may_log);
        let (changed, due) = (&mut table.changes.pages, &mut table.changes.rewrites);
        let used = changed.iter().chain(due.iter());
        let used = used.filter(|&page| page < self.geometry.first_discard_page());
        let pages_used = used.fold(self.durable.pages_used, |most, page| most.max(page + 1));
        // Recovery has not looked at these, so an interrupted commit may have left a side there.
        for page in self.durable.pages_used..pages_used {
            due.insert(page);
        }
        changed.drain(|page| match placement {
            Some(placement) if !due.contains(page) => self.ring.note_lag(page, placement),
            _ => _ = due.insert(page),
        });
        let mut log_start = None;
        match placement {
            Some(placement) => {
                log_start = Some(self.ring.append(placement, circumstances.lagging_pages_max, due))
            }
            None => self.ring.empty(due),
        }

        let mut pages = Vec::with_capacity(due.len() as usize);
        due.drain(|page| pages.push(page));
        let mut writes = self.page_writes(&pages, table);
        let mut record = CommitRecord {
            epoch,
            previous: Some(self.durable.epoch),
            log_start,
            pages_used,
            mirrored: circumstances.mirrored,
            ..self.durable
        };
        record.digests.directory = self.directory_digest;
        record.digests.table = self.table_digest;
        record.digests.dirty = table.dirty_digest();
        writes.push(match placement {
            Some(placement) => (
                self.ring.offset_of(placement),
                LogRecord::encode(&record, &changes, new_entries, placement.end - placement.start),
            ),
            None => {
                (Place::RECORDS[usize::from(!self.record_side)].range().offset(), record.encode())
            }
        });
        Commit { record, pages, needs_data_synced: placement.is_none() && has_new_data, writes }
    }

    fn page_writes(&mut self, pages: &[u32], table: &Table) -> Vec<(ByteOffset, SharedBuf)> {
        let place = |page: u32| self.geometry.page_offset(page, self.next_side.contains(page));
        let adjacent = pages.chunk_by(|&first, &second| place(first) + PAGE_BYTES == place(second));
        let runs: Vec<_> = adjacent
            .flat_map(|run| run.chunks(RUN_PAGES_MAX))
            .map(|run| (place(run[0]), run))
            .collect();
        let mut writes = Vec::with_capacity(runs.len() + 1);
        for (offset, run) in runs {
            let mut buf = IoBuf::recycled(run.len() * PAGE_BYTES as usize);
            let images = <[Page]>::mut_from_bytes(&mut buf).expect("whole pages");
            for (&page, image) in run.iter().zip(images) {
                if page < self.geometry.first_table_page() {
                    image.body = self.directory[(page % self.geometry.tenants) as usize];
                    image.seal(self.durable.id, page, self.last_epoch);
                } else {
                    table.page_body(page, &mut image.body);
                    let crc = image.seal(self.durable.id, page, self.last_epoch);
                    self.set_table_crc(page, crc);
                }
            }
            writes.push((offset, buf.share()));
        }
        writes
    }

    pub fn complete(&mut self, commit: &Commit) {
        self.durable = commit.record;
        if commit.record.log_start.is_none() {
            self.record_side = !self.record_side;
        }
        for &page in &commit.pages {
            if !self.next_side.remove(page) {
                self.next_side.insert(page);
            }
        }
    }

    /// If the device comes back, the commit's pages go to the same sides again under a new epoch.
    pub fn abandon(&mut self, commit: &Commit, table: &mut Table) {
        self.needs_checkpoint = true;
        for &page in &commit.pages {
            table.rewrite_page(page);
        }
    }
}
