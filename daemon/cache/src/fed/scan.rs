//! Reading the metadata of one commit into a table, and checking them against its record.

use futures_util::future::{join, ready};
use futures_util::{FutureExt, StreamExt, stream};
use vdm_io::ByteRange;
use zerocopy::{FromBytes, FromZeros, IntoBytes};

use super::half::Half;
use super::header::Header;
use super::replay::Replay;
use super::snapshot::CommitState;
use super::table::Table;
use crate::error::CacheError;
use crate::format::{
    CommitRecord, DirectoryEntry, ENTRIES_PER_PAGE, Entry, FormatError, Geometry, PAGE_BYTES, Page,
    PageBody, RawDiscard, RawEntry,
};
use crate::units::{BufferId, Epoch, LinkIndex};

const CHUNK_PAGES: u32 = 256;
const CHUNKS_IN_FLIGHT: usize = 4;

/// How much of a table to take in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Take {
    All,
    /// Clean entries may be out of date.
    DirtyOnly,
    /// Whatever dirty entries make sense, although some are known to be missing or out of date.
    Salvage,
}

pub struct Loaded {
    pub table: Table,
    pub on_device: CommitState,
    pub take: Take,
    /// The entries that the commit added, if they were asked for or had to be checked.
    pub recent: Vec<Entry>,
    /// A later commit had begun.
    pub rolled_back: bool,
    /// One of the two directories was bad, and is marked to be written again.
    pub directory_repaired: bool,
}

impl Loaded {
    /// What was wrong, although nothing that was flushed is lost.
    pub fn findings(&self, header: &Header) -> Vec<&'static str> {
        [
            (header.bad_superblock.is_some(), "one superblock is damaged; the other replaces it"),
            // A cut between the writes of the two directories leaves them different too.
            (self.directory_repaired && header.confirmed == Some(self.on_device.durable), "one copy of the directory is damaged; the other replaces it"),
            (self.take == Take::DirtyOnly, "the table is damaged; every dirty buffer is intact, and the clean ones are dropped"),
            (self.rolled_back, "the last commit was interrupted; going back to the one before"),
        ]
        .into_iter()
        .filter_map(|(found, finding)| found.then_some(finding))
        .collect()
    }
}

impl Header {
    /// The metadata as of `record`, or `None` if what is there does not add up to it.
    pub async fn scan(
        &self,
        half: &Half,
        record: CommitRecord,
        take: Take,
        with_recent: bool,
    ) -> Result<Option<Loaded>, CacheError> {
        let geometry = self.superblock.geometry;
        let mut on_device = CommitState::new(geometry, record);
        let replay = Replay::new(&self.log, &record, &mut on_device.ring);
        if take == Take::All && !replay.is_complete {
            return Ok(None);
        }
        on_device.needs_checkpoint = take != Take::All;
        let mut scan = Scan {
            replay,
            geometry,
            record,
            compares_sides: with_recent && record.log_start.is_none(),
            directories: Vec::new(),
            consistent: true,
            refusal: None,
            loaded: Loaded {
                table: Table::new(geometry).map_err(CacheError::format(&half.name))?,
                on_device,
                take,
                recent: Vec::new(),
                rolled_back: false,
                directory_repaired: false,
            },
        };
        let candidates = self.candidates();
        let on_device = &mut scan.loaded.on_device;
        // If the record survives only as the confirmation, the next one replaces the bad place.
        let stale = |side: usize| self.records[side].map(|other| (other != record, other.epoch));
        on_device.record_side = match (stale(0), stale(1)) {
            (Some((false, _)), _) => false,
            (_, Some((false, _))) => true,
            (first, second) => second > first,
        };
        on_device.last_epoch = candidates.first().map_or(record.epoch, |newest| newest.epoch);
        scan.loaded.rolled_back = on_device.last_epoch > record.epoch;

        if with_recent && let Some(logged) = self.log.iter().find(|logged| logged.record == record)
        {
            let rows = logged
                .new_entries()
                .map(|change| -> RawEntry { zerocopy::transmute!(change.bytes) });
            let rows = rows.filter(|row| row.fits(&geometry));
            scan.loaded.recent = rows.map(|row| row.get(&geometry)).collect();
        }

        let pages_used =
            candidates.iter().fold(record.pages_used, |most, other| most.max(other.pages_used));
        let read = async |(first, count): (u32, u32)| {
            let bytes = u64::from(count) * PAGE_BYTES;
            let side = |side| half.read(ByteRange::at(geometry.page_offset(first, side), bytes));
            (first, join(side(false), side(true)).await)
        };
        let shared_page = pages_used.max(geometry.first_discard_page())..geometry.pages();
        let areas = [0..pages_used, shared_page, geometry.pages()..geometry.all_pages()];
        let chunks = areas.into_iter().flat_map(|area| {
            let firsts = area.clone().step_by(CHUNK_PAGES as usize);
            firsts.map(move |first| (first, CHUNK_PAGES.min(area.end - first)))
        });
        let mut chunks = stream::iter(chunks).map(read).buffered(CHUNKS_IN_FLIGHT);
        let mut failure = None;
        half.meter.start(2 * u64::from(pages_used) * PAGE_BYTES);
        let mut indexer = ready(scan.loaded.table.lend_rows()).boxed_local();
        while let Some((first, sides)) = chunks.next().await {
            // Starts the next reads, and lets other volumes be served.
            half.runtime.yield_now().await;
            half.meter.advance(2 * u64::from(CHUNK_PAGES) * PAGE_BYTES);
            match sides {
                (Ok(side0), Ok(side1)) if failure.is_none() => {
                    let Some((buffer, rows)) = scan.chunk(first, [&side0, &side1]) else {
                        continue;
                    };
                    let mut idle = indexer.await;
                    let add = move || {
                        idle.add(buffer, &rows);
                        idle
                    };
                    indexer = half.runtime.offload(add).boxed_local();
                }
                (side0, side1) => failure = failure.or(side0.err()).or(side1.err()),
            }
        }
        scan.consistent &= scan.loaded.table.take_rows_back(indexer.await);
        match (failure, scan.refusal.take()) {
            (Some(error), _) => Err(CacheError::device(&half.name)(error)),
            (_, Some(error)) => Err(CacheError::format(&half.name)(error)),
            _ => Ok(scan.finish()),
        }
    }
}

struct Scan {
    geometry: Geometry,
    record: CommitRecord,
    replay: Replay,
    /// A checkpoint's new entries are among those that differ from the other sides of their pages.
    compares_sides: bool,
    /// Both directories, until the one to believe is known.
    directories: Vec<PageBody>,
    consistent: bool,
    refusal: Option<FormatError>,
    loaded: Loaded,
}

fn rows_of(body: &PageBody) -> &[RawEntry] {
    <[RawEntry]>::ref_from_bytes(body).expect("whole rows")
}

impl Scan {
    /// Takes in both sides of the pages from `first` on. Returns the rows that it kept of them, with
    /// the others free, and the buffer of the first.
    fn chunk(&mut self, first: u32, sides: [&[u8]; 2]) -> Option<(BufferId, Vec<RawEntry>)> {
        let [side0, side1] = sides.map(|side| <[Page]>::ref_from_bytes(side).expect("whole pages"));
        let mut kept = Vec::with_capacity(side0.len() * ENTRIES_PER_PAGE as usize);
        for (number, sides) in (first..).zip(side0.iter().zip(side1)) {
            self.page(number, sides.into(), &mut kept);
        }
        let buffer = first.saturating_sub(self.geometry.first_table_page()) * ENTRIES_PER_PAGE;
        (!kept.is_empty() && first < self.geometry.pages()).then_some((BufferId(buffer), kept))
    }

    fn page(&mut self, number: u32, sides: [&Page; 2], kept: &mut Vec<RawEntry>) {
        let Loaded { table, on_device, rolled_back, .. } = &mut self.loaded;
        let newer = usize::from(sides[1].epoch() > sides[0].epoch());
        let mut current = None;
        for side in [newer, 1 - newer] {
            let Some(crc) = sides[side].verify(self.record.id, number) else { continue };
            if sides[side].epoch() <= self.record.epoch {
                current = Some((side, crc));
                break;
            }
            // Left there, this side would become part of the first commit to reach its epoch.
            table.rewrite_page(number);
            on_device.last_epoch = on_device.last_epoch.max(sides[side].epoch());
            *rolled_back = true;
        }
        let current = current.filter(|_| {
            number < self.record.pages_used || number >= self.geometry.first_discard_page()
        });
        if let Some((0, _)) = current {
            on_device.next_side.insert(number);
        }
        let written = current.map_or(Epoch(0), |(side, _)| sides[side].epoch());
        let body = current.map_or(&Page::EMPTY_BODY, |(side, _)| &sides[side].body);
        if number < self.geometry.first_table_page() {
            let mut body = *body;
            self.replay.apply(number, number % self.geometry.tenants, written, &mut body);
            self.directories.push(body);
            if number + 1 == self.geometry.first_table_page() {
                self.choose_directory();
            }
            return;
        }
        on_device.set_table_crc(number, current.map_or(0, |(_, crc)| crc));
        let start = kept.len();
        kept.extend_from_slice(rows_of(body));
        self.replay.apply(number, number, written, kept[start..].as_mut_bytes());
        self.table_page(number, &mut kept[start..]);
        if let Some((side, _)) = current
            && self.compares_sides
            && written == self.record.epoch
        {
            self.note_recent(number, body, sides[1 - side]);
        }
    }

    fn choose_directory(&mut self) {
        let Loaded { table, on_device, take, directory_repaired, .. } = &mut self.loaded;
        let (first, second) = self.directories.split_at(self.geometry.tenants as usize);
        let matches = [first, second].map(|bodies| {
            let digests =
                (0..).zip(bodies).map(|(index, body)| Page::digest(index, Page::body_crc(body)));
            digests.fold(0, u64::wrapping_add) == self.record.digests.directory
        });
        self.consistent &= matches.contains(&true);
        let (chosen, other) =
            if matches == [false, true] { (second, first) } else { (first, second) };
        for (index, (body, other)) in (0..).zip(chosen.iter().zip(other)) {
            on_device.set_directory(index, body);
            let mut directory = match DirectoryEntry::try_parse(body) {
                Ok(directory) => directory,
                Err(error) => {
                    self.consistent = false;
                    if matches.contains(&true) && matches!(error, FormatError::UnknownFeature(_)) {
                        self.refusal = Some(error);
                    }
                    None
                }
            };
            if *take == Take::Salvage {
                directory = directory.or_else(|| DirectoryEntry::parse(other));
            }
            if let Some(directory) = directory {
                table.restore_link(LinkIndex(index as u16), directory);
            }
        }
        if matches != [true, true] {
            *directory_repaired = true;
            for page in 0..self.geometry.first_table_page() {
                table.rewrite_page(page);
            }
        }
    }

    /// Frees the rows that are not taken in.
    fn table_page(&mut self, number: u32, rows: &mut [RawEntry]) {
        let Loaded { table, take, .. } = &mut self.loaded;
        let first = (number - self.geometry.first_table_page()) * ENTRIES_PER_PAGE;
        for (buffer, row) in (first..).zip(rows.iter_mut()) {
            if buffer >= self.geometry.buffers {
                let discard: RawDiscard = zerocopy::transmute!(*row);
                self.consistent &= discard.is_free() || table.restore_discard(buffer, &discard);
                row.zero();
            } else if row.is_free() || (*take != Take::All && !row.is_dirty()) {
                row.zero();
            } else if !table.restore(BufferId(buffer), row) {
                self.consistent = false;
                row.zero();
            }
        }
        if *take != Take::All {
            table.rewrite_page(number);
        }
    }

    fn note_recent(&mut self, number: u32, body: &PageBody, other: &Page) {
        let is_previous =
            other.epoch() < self.record.epoch && other.verify(self.record.id, number).is_some();
        let previous = if is_previous { &other.body } else { &Page::EMPTY_BODY };
        let first = (number - self.geometry.first_table_page()) * ENTRIES_PER_PAGE;
        let buffers = self.geometry.buffers.saturating_sub(first) as usize;
        for (row, old) in rows_of(body).iter().zip(rows_of(previous)).take(buffers) {
            if row.fits(&self.geometry) {
                let entry = row.get(&self.geometry);
                let old = old
                    .fits(&self.geometry)
                    .then(|| Entry { dirty: entry.dirty, ..old.get(&self.geometry) });
                self.loaded.recent.extend((old != Some(entry)).then_some(entry));
            }
        }
    }

    fn finish(mut self) -> Option<Loaded> {
        self.replay.finish(&mut self.loaded.on_device.ring);
        let (digests, Loaded { table, on_device, .. }) = (self.record.digests, &self.loaded);
        // No FED gets this far by committing, and later epochs must not overflow.
        let is_possible = self.consistent && on_device.last_epoch < Epoch(1 << 62);
        let dirty_matches = is_possible && table.dirty_digest() == digests.dirty;
        let matches = match self.loaded.take {
            Take::All => dirty_matches && on_device.table_digest == digests.table,
            Take::DirtyOnly => dirty_matches,
            Take::Salvage => true,
        };
        matches.then_some(self.loaded)
    }
}
