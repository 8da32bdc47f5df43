//! Reading a FED's metadata back, and deciding which commit it holds. Nothing here writes.
//!
//! | Found | Taken as |
//! | --- | --- |
//! | the newest record matches, and is confirmed or its new data is sound | that commit |
//! | it is unconfirmed and does not, but the one before matches | an interrupted commit: roll back |
//! | it matches, some new data is bad, and the one before is gone | that commit, with bad buffers |
//! | only its directory and dirty entries match | damage to clean entries: drop them all |
//! | anything else | damage to report |

use futures_util::future::{join, join_all};
use futures_util::{StreamExt, stream};
use vdm_io::{ByteRange, DeviceError, IoBuf};
use zerocopy::FromBytes;

use super::commit::Journal;
use super::halves::Half;
use super::table::Table;
use crate::CacheError;
use crate::format::{
    CommitRecord, ENTRIES_PER_PAGE, Entry, FormatError, Geometry, Lease, PAGE_BYTES, Page,
    PageBody, Place, RawEntry, Superblock, data_checksum,
};
use crate::units::{BufferId, Epoch, TenantId};

const CHUNK_PAGES: u32 = 256;
const CHUNKS_IN_FLIGHT: usize = 4;
const VERIFY_BYTES_IN_FLIGHT: u32 = 1 << 20;

/// The single pages at the start of a FED.
pub struct Header {
    pub superblock: Superblock,
    pub bad_superblock: Option<Place>,
    records: [Option<CommitRecord>; 2],
    pub confirmed: Option<CommitRecord>,
}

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
    pub journal: Journal,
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
            (self.directory_repaired && header.confirmed == Some(self.journal.durable), "one copy of the directory is damaged; the other replaces it"),
            (self.take == Take::DirtyOnly, "the table is damaged; every dirty buffer is intact, and the clean ones are dropped"),
            (self.rolled_back, "the last commit was interrupted; going back to the one before"),
        ]
        .into_iter()
        .filter_map(|(found, finding)| found.then_some(finding))
        .collect()
    }
}

impl Header {
    pub async fn read(half: &Half) -> Result<Self, CacheError> {
        let refuse = |error| CacheError::format(&half.name)(error);
        let device_bytes = half.device.info().size_bytes;
        if device_bytes < Place::ALL.end {
            return Err(refuse(FormatError::NotFormatted));
        }
        let read = |place: Place| half.read(place.range());
        let [first, second] = Place::SUPERBLOCKS.map(read);
        let (first, second) = join(first, second).await;
        let parse = |page: Result<IoBuf, DeviceError>| {
            Superblock::parse(&page.map_err(CacheError::device(&half.name))?).map_err(refuse)
        };
        let (superblock, bad_superblock) = match (parse(first), parse(second)) {
            (Err(newer @ CacheError::Format { source: FormatError::Newer(_), .. }), _) => {
                return Err(newer);
            }
            (Ok(first), second) => (first, (second != Ok(first)).then_some(Place::Superblock1)),
            (Err(_), Ok(second)) => (second, Some(Place::Superblock0)),
            (Err(error), Err(_)) => return Err(error),
        };
        let Superblock { id, geometry } = superblock;
        if device_bytes < geometry.size_bytes {
            let formatted_bytes = geometry.size_bytes;
            return Err(refuse(FormatError::Shrunk { formatted_bytes, device_bytes }));
        }
        let mut records = Vec::new();
        for page in join_all([Place::Record0, Place::Record1, Place::Confirmation].map(read)).await
        {
            // An unreadable record may be the newest, so it cannot pass for an absent one.
            let record = CommitRecord::parse(&page.map_err(CacheError::device(&half.name))?);
            records.push(record.filter(|record| {
                record.id == id
                    && (geometry.first_table_page()..=geometry.pages()).contains(&record.pages_used)
            }));
        }
        Ok(Self {
            superblock,
            bad_superblock,
            records: [records[0], records[1]],
            confirmed: records[2],
        })
    }

    /// Whether anything was committed after the format.
    pub fn has_history(&self) -> bool {
        self.candidates().iter().any(|record| record.epoch > Epoch(0))
    }

    /// The commits that the device may hold, newest first: none older than the confirmed one.
    pub fn candidates(&self) -> Vec<CommitRecord> {
        let mut records: Vec<_> =
            self.records.iter().chain([&self.confirmed]).flatten().copied().collect();
        records.retain(|record| {
            self.confirmed.is_none_or(|confirmed| record.epoch >= confirmed.epoch)
        });
        records.sort_by_key(|record| std::cmp::Reverse(record.epoch));
        records.dedup();
        records
    }

    /// Finds the newest commit that is whole. `want_recent` asks for [`Loaded::recent`].
    pub async fn load(&self, half: &Half, want_recent: bool) -> Result<Loaded, CacheError> {
        let damaged = |what| CacheError::format(&half.name)(FormatError::Damaged(what));
        let candidates = self.candidates();
        let Some(&newest) = candidates.first() else {
            return Err(damaged("it has no commit record"));
        };
        let confirmed = self.confirmed == Some(newest);
        let attempt =
            async |record, take, with_recent, verify: bool| -> Result<Option<Loaded>, CacheError> {
                let Some(loaded) = self.scan(half, record, take, with_recent).await? else {
                    return Ok(None);
                };
                let sound = !verify || self.data_is_sound(half, &loaded.recent).await?;
                Ok(sound.then_some(loaded))
            };
        let mut attempts = vec![(newest, Take::All, !confirmed)];
        if !confirmed {
            attempts.extend(candidates.get(1).map(|&older| (older, Take::All, false)));
            attempts.push((newest, Take::All, false));
        }
        attempts.push((newest, Take::DirtyOnly, !confirmed));
        for (record, take, verify) in attempts {
            if let Some(loaded) = attempt(record, take, want_recent || verify, verify).await? {
                return Ok(loaded);
            }
        }
        Err(damaged(
            "its directory or table does not match its last commit, and dirty data may be missing",
        ))
    }

    async fn data_is_sound(&self, half: &Half, entries: &[Entry]) -> Result<bool, CacheError> {
        let geometry = &self.superblock.geometry;
        let check = async |entry: &Entry| {
            let slot = ByteRange::at(geometry.slot_offset(entry.slot), geometry.bytes(1));
            half.read(slot).await.map(|data| data_checksum(&data) == entry.checksum)
        };
        let depth = (VERIFY_BYTES_IN_FLIGHT / geometry.block_bytes) as usize;
        let results: Vec<_> =
            stream::iter(entries).map(check).buffer_unordered(depth).collect().await;
        let sound: Result<Vec<bool>, _> = results.into_iter().collect();
        Ok(!sound.map_err(CacheError::device(&half.name))?.contains(&false))
    }

    /// The metadata as of `record`, or `None` if what is there does not add up to it.
    pub async fn scan(
        &self,
        half: &Half,
        record: CommitRecord,
        take: Take,
        with_recent: bool,
    ) -> Result<Option<Loaded>, CacheError> {
        let geometry = self.superblock.geometry;
        let mut scan = Scan {
            geometry,
            record,
            with_recent,
            leases: Vec::new(),
            consistent: true,
            loaded: Loaded {
                table: Table::new(geometry).map_err(CacheError::format(&half.name))?,
                journal: Journal::new(&self.superblock, record),
                take,
                recent: Vec::new(),
                rolled_back: false,
                directory_repaired: false,
            },
        };
        let candidates = self.candidates();
        let journal = &mut scan.loaded.journal;
        // If the record survives only as the confirmation, the next one replaces the bad place.
        let stale = |side: usize| self.records[side].map(|other| (other != record, other.epoch));
        journal.record_side = match (stale(0), stale(1)) {
            (Some((false, _)), _) => false,
            (_, Some((false, _))) => true,
            (first, second) => second > first,
        };
        journal.last_epoch = candidates.first().map_or(record.epoch, |newest| newest.epoch);
        scan.loaded.rolled_back = journal.last_epoch > record.epoch;

        let pages_used =
            candidates.iter().fold(record.pages_used, |most, other| most.max(other.pages_used));
        let read = async |first: u32| {
            let bytes = u64::from(CHUNK_PAGES.min(pages_used - first)) * PAGE_BYTES;
            let side = |side| half.read(ByteRange::at(geometry.page_offset(first, side), bytes));
            (first, join(side(false), side(true)).await)
        };
        let firsts = (0..pages_used).step_by(CHUNK_PAGES as usize);
        let mut chunks = stream::iter(firsts).map(read).buffered(CHUNKS_IN_FLIGHT);
        let mut failure = None;
        half.meter.start(2 * u64::from(pages_used) * PAGE_BYTES);
        while let Some((first, sides)) = chunks.next().await {
            half.meter.advance(2 * u64::from(CHUNK_PAGES) * PAGE_BYTES);
            match sides {
                (Ok(side0), Ok(side1)) if failure.is_none() => {
                    let [side0, side1] = [&side0, &side1]
                        .map(|side| <[Page]>::ref_from_bytes(side).expect("whole pages"));
                    (first..)
                        .zip(side0.iter().zip(side1))
                        .for_each(|(page, sides)| scan.page(page, sides.into()));
                }
                (side0, side1) => failure = failure.or(side0.err()).or(side1.err()),
            }
        }
        failure
            .map_or_else(|| Ok(scan.finish()), |error| Err(CacheError::device(&half.name)(error)))
    }
}

struct Scan {
    geometry: Geometry,
    record: CommitRecord,
    with_recent: bool,
    /// Both directories, until the one to believe is known.
    leases: Vec<Option<Lease>>,
    consistent: bool,
    loaded: Loaded,
}

fn rows_of(body: &PageBody) -> &[RawEntry] {
    <[RawEntry]>::ref_from_bytes(body).expect("whole rows")
}

impl Scan {
    fn page(&mut self, number: u32, sides: [&Page; 2]) {
        let Loaded { table, journal, rolled_back, .. } = &mut self.loaded;
        let newer = usize::from(sides[1].epoch() > sides[0].epoch());
        let mut current = None;
        for side in [newer, 1 - newer] {
            let Some(crc) = sides[side].verify(self.record.id, number) else { continue };
            if sides[side].epoch() <= self.record.epoch {
                current = Some((side, crc));
                break;
            }
            // Left there, this side would become part of the first commit to reach its epoch.
            table.touch_page(number);
            journal.last_epoch = journal.last_epoch.max(sides[side].epoch());
            *rolled_back = true;
        }
        let current = current.filter(|_| number < self.record.pages_used);
        if let Some((side, crc)) = current {
            journal.set_crc(&self.geometry, number, crc);
            if side == 0 {
                journal.next_side.insert(number);
            }
        }
        let body = current.map_or(&Page::EMPTY_BODY, |(side, _)| &sides[side].body);
        if number < self.geometry.first_table_page() {
            self.leases.push(Lease::parse(body));
            if number + 1 == self.geometry.first_table_page() {
                self.choose_directory();
            }
            return;
        }
        self.table_page(number, body);
        if let Some((side, _)) = current
            && self.with_recent
            && sides[side].epoch() == self.record.epoch
        {
            self.note_recent(number, body, sides[1 - side]);
        }
    }

    fn choose_directory(&mut self) {
        let (tenants, Loaded { table, journal, take, directory_repaired, .. }) =
            (self.geometry.tenants, &mut self.loaded);
        let matches = [0, tenants].map(|first| {
            journal.directory_digest(&self.geometry, first) == self.record.digests.directory
        });
        self.consistent &= matches.contains(&true);
        let chosen = if matches[1] && !matches[0] { tenants } else { 0 };
        for index in 0..tenants {
            let mut lease = self.leases[(chosen + index) as usize].take();
            if *take == Take::Salvage {
                lease = lease.or_else(|| self.leases[(tenants - chosen + index) as usize].take());
            }
            if let Some(lease) = lease {
                table.restore_tenant(TenantId(index as u16), lease);
            }
        }
        if matches != [true, true] {
            *directory_repaired = true;
            (0..2 * tenants).for_each(|page| table.touch_page(page));
        }
    }

    fn table_page(&mut self, number: u32, body: &PageBody) {
        let Loaded { table, journal, take, .. } = &mut self.loaded;
        let first = (number - self.geometry.first_table_page()) * ENTRIES_PER_PAGE;
        table.warm(rows_of(body).iter().map(RawEntry::key));
        for (buffer, row) in (first..).zip(rows_of(body)) {
            if !row.is_free() && (*take == Take::All || row.is_dirty()) {
                self.consistent &= table.restore(BufferId(buffer), row).is_ok();
            }
        }
        if *take != Take::All {
            let mut kept = Page::EMPTY_BODY;
            table.page_body(number, &mut kept);
            journal.set_crc(&self.geometry, number, Page::body_crc(&kept));
            table.touch_page(number);
        }
    }

    fn note_recent(&mut self, number: u32, body: &PageBody, other: &Page) {
        let is_previous =
            other.epoch() < self.record.epoch && other.verify(self.record.id, number).is_some();
        let previous = if is_previous { &other.body } else { &Page::EMPTY_BODY };
        for (row, old) in rows_of(body).iter().zip(rows_of(previous)) {
            if row.fits(&self.geometry) {
                let entry = row.get(&self.geometry);
                let old = old
                    .fits(&self.geometry)
                    .then(|| Entry { dirty: entry.dirty, ..old.get(&self.geometry) });
                self.loaded.recent.extend((old != Some(entry)).then_some(entry));
            }
        }
    }

    fn finish(self) -> Option<Loaded> {
        let (digests, Loaded { table, journal, .. }) = (self.record.digests, &self.loaded);
        // No FED gets this far by committing, and later epochs must not overflow.
        let is_possible = self.consistent && journal.last_epoch < Epoch(1 << 62);
        let dirty_matches = is_possible && table.dirty_digest == digests.dirty;
        let matches = match self.loaded.take {
            Take::All => dirty_matches && journal.table_digest == digests.table,
            Take::DirtyOnly => dirty_matches,
            Take::Salvage => true,
        };
        matches.then_some(self.loaded)
    }
}
