//! One compressed file: a base, a shadow or a sidecar.
//!
//! Invariants:
//! - Nothing that the first-level table on disk can reach is ever overwritten. Images and
//!   second-level tables go to free space, and are synced before the first-level table names them.
//!   Hercules updates table entries in place, but they are not aligned and could tear.
//! - Space is reused only after its replacement is durable and its last reader is done.
//! - The "opened" bit is durable before the first change, and is cleared only once the free list is.
//! - One task at a time changes the file. Any number read it meanwhile.

pub mod free_list;
mod gc;
mod space;
mod survey;

use std::cell::{Ref, RefCell};
use std::collections::BTreeMap;
use std::num::NonZero;
use std::rc::Rc;

use lru::LruCache;
pub use space::{Owner, Space};
pub use survey::Survey;
use vdm_io::ByteRange;
use vdm_io::sync::{Access, RangeLock};

use crate::error::{Damage, ImageError, OnDamage, Result, TrackFault};
use crate::format::{
    BELOW, DEVICE_HEADER_BYTES, Entry, FreeEncoding, HEADERS_BYTES, Header, Layout, NullFormat,
    Role, TABLE_TRACKS,
};
use crate::fs::File;
use crate::status::Traffic;

const EVERYTHING: ByteRange = ByteRange { start: 0, end: u64::MAX };

/// With more than these waiting for a commit, one is due.
const CHANGED_TABLES_MAX: usize = 256;
const RETIRED_PIECES_MAX: usize = 256;

/// What a file has for one track.
#[derive(Clone, Debug)]
pub enum Stored {
    Below,
    Null(u16),
    Image(Vec<u8>),
}

pub struct CompressedFile {
    pub file: Rc<dyn File>,
    layout: Layout,
    state: RefCell<State>,
    /// What keeps tracks from being looked up, in a file opened in spite of damage.
    unreadable: BTreeMap<u32, Damage>,
    /// Shared from looking an offset up until it has been read.
    readers: RangeLock,
    pub traffic: RefCell<Traffic>,
}

struct State {
    header: Header,
    /// As on disk.
    l1: Vec<u64>,
    changed: BTreeMap<u32, Vec<Entry>>,
    cache: LruCache<u32, Vec<Entry>>,
    space: Space,
    /// Pieces that the next commit frees.
    retired: Vec<u64>,
    free_encoding: FreeEncoding,
    collector: gc::Collector,
}

impl State {
    /// `None` if the table must be read first.
    fn table<T>(&mut self, index: u32, look: impl FnOnce(&[Entry]) -> T) -> Option<T> {
        const TRACKS: usize = TABLE_TRACKS as usize;
        match (self.changed.get(&index), self.l1[index as usize]) {
            (Some(table), _) => Some(look(table)),
            (None, 0) => Some(look(&[Entry::DEFAULT_NULL; TRACKS])),
            (None, BELOW) => Some(look(&[Entry::Below; TRACKS])),
            (None, _) => self.cache.get(&index).map(|table| look(table)),
        }
    }

    /// The first-level entry that makes a table unnecessary, if one does.
    fn shorthand(&self, index: u32, table: &[Entry]) -> Option<u64> {
        let header = &self.header;
        let in_use = header.entries().saturating_sub(index * TABLE_TRACKS).min(TABLE_TRACKS);
        let mut entries = table[..in_use as usize].iter();
        if header.role != Role::Base {
            return entries.all(|&entry| entry == Entry::Below).then_some(BELOW);
        }
        let is_default = |code| {
            header.geometry.is_fba() || header.null_format.select(code) == header.null_format
        };
        entries.all(|entry| matches!(*entry, Entry::Null(code) if is_default(code))).then_some(0)
    }

    /// Finds room for all of the pieces, or for none.
    fn allocate(&mut self, pieces: &[(Owner, u16)], end_max: u64) -> Option<Vec<u64>> {
        let mut offsets = Vec::new();
        for &(owner, bytes) in pieces {
            let offset = self.space.first_fit(bytes, u64::MAX).unwrap_or(self.space.end);
            if offset == self.space.end && offset + u64::from(bytes) > end_max {
                for offset in offsets {
                    self.space.release(offset);
                }
                return None;
            }
            self.space.claim(offset, owner, bytes);
            offsets.push(offset);
        }
        Some(offsets)
    }

    /// The track's table must be among the changed ones.
    fn set_entry(&mut self, track: u32, entry: Entry) {
        let table = self.changed.get_mut(&(track / TABLE_TRACKS)).expect("prepared by the caller");
        let old = std::mem::replace(&mut table[(track % TABLE_TRACKS) as usize], entry);
        if let Entry::Image { offset, .. } = old {
            self.retired.push(offset);
        }
    }

    /// Images stop short of the format's limit, so that their tables always fit.
    fn image_end_max(&self) -> u64 {
        let layout = self.header.layout;
        layout.file_bytes_max() - self.l1.len() as u64 * layout.table_bytes() as u64
    }
}

fn by_track(damage: Vec<Damage>) -> BTreeMap<u32, Damage> {
    let mut tracks = BTreeMap::new();
    for damage in damage {
        let affected = match damage {
            Damage::Table { first_track, .. } => first_track..first_track + TABLE_TRACKS,
            // The fault may be its neighbour's, and reading it will tell.
            Damage::Track { fault: TrackFault::Overlaps(_), .. } => continue,
            Damage::Track { track, .. } => track..track + 1,
            _ => continue,
        };
        tracks.extend(affected.map(|track| (track, damage.clone())));
    }
    tracks
}

impl CompressedFile {
    /// Changes nothing. Free space is worked out from the tables, never taken from the stored list.
    pub async fn open(file: Rc<dyn File>, cache_tables: u32, on_damage: OnDamage) -> Result<Self> {
        let Survey { header, l1, pieces, damage, .. } = Survey::take(&*file).await?;
        if let (Some(damage), OnDamage::Refuse) = (damage.first(), on_damage) {
            return Err(ImageError::damaged(file.path(), damage.clone()));
        }
        let free_encoding = free_list::encoding(&*file, &header).await?.unwrap_or_default();
        let space = Space::new(&header, pieces);
        let mut this = Self::new(file, header, l1, space, cache_tables);
        this.state.get_mut().free_encoding = free_encoding;
        this.unreadable = by_track(damage);
        Ok(this)
    }

    /// Durably lays out an empty `file` with no tracks.
    pub async fn create(file: Rc<dyn File>, mut header: Header, cache_tables: u32) -> Result<Self> {
        let l1 =
            vec![if header.role == Role::Base { 0 } else { BELOW }; header.l1_entries as usize];
        let space = Space::new(&header, BTreeMap::new());
        (header.opened, header.totals) = (false, space.totals());
        file.write(0, [header.encode(), header.layout.encode_words(&l1)].concat()).await?;
        file.sync().await?;
        Ok(Self::new(file, header, l1, space, cache_tables))
    }

    fn new(file: Rc<dyn File>, header: Header, l1: Vec<u64>, space: Space, tables: u32) -> Self {
        let layout = header.layout;
        let state = State {
            header,
            l1,
            changed: BTreeMap::new(),
            cache: LruCache::new(NonZero::new(tables as usize).unwrap_or(NonZero::<usize>::MIN)),
            space,
            retired: Vec::new(),
            free_encoding: FreeEncoding::Table,
            collector: gc::Collector::default(),
        };
        let (readers, traffic) = Default::default();
        Self { file, layout, state: state.into(), unreadable: BTreeMap::new(), readers, traffic }
    }

    pub fn header(&self) -> Ref<'_, Header> {
        Ref::map(self.state.borrow(), |state| &state.header)
    }

    pub fn space(&self) -> Ref<'_, Space> {
        Ref::map(self.state.borrow(), |state| &state.space)
    }

    /// The tracks that have an image here, as of the last commit or later, in rising order.
    pub fn stored_tracks(&self) -> Vec<u32> {
        let track = |owner| if let Owner::Track(track) = owner { Some(track) } else { None };
        let mut tracks: Vec<u32> =
            self.space().pieces.values().filter_map(|piece| track(piece.owner)).collect();
        tracks.sort_unstable();
        tracks.dedup();
        tracks
    }

    pub fn has_changes(&self) -> bool {
        !self.state.borrow().changed.is_empty()
    }

    pub fn commit_is_due(&self) -> bool {
        let state = self.state.borrow();
        state.changed.len() > CHANGED_TABLES_MAX || state.retired.len() > RETIRED_PIECES_MAX
    }

    /// The caller shares `readers`, or is the one task that changes the file.
    async fn table<T>(&self, index: u32, look: impl Fn(&[Entry]) -> T) -> Result<T> {
        if let Some(seen) = self.state.borrow_mut().table(index, &look) {
            self.traffic.borrow_mut().l2_hits += 1;
            return Ok(seen);
        }
        self.traffic.borrow_mut().l2_reads += 1;
        let offset = self.state.borrow().l1[index as usize];
        let bytes = self.file.read(offset, self.layout.table_bytes()).await?;
        let table = self.layout.decode_table(&bytes);
        let seen = look(&table);
        let mut state = self.state.borrow_mut();
        // A commit may have replaced the table during the read.
        if state.l1[index as usize] == offset {
            state.cache.put(index, table);
        }
        Ok(seen)
    }

    async fn look_up(&self, track: u32) -> Result<Entry> {
        if let Some(damage) = self.unreadable.get(&track) {
            return Err(ImageError::damaged(self.file.path(), damage.clone()));
        }
        self.table(track / TABLE_TRACKS, |table| table[(track % TABLE_TRACKS) as usize]).await
    }

    /// An image's offset may be out of date at once: use [`CompressedFile::fetch`] to read it.
    pub async fn entry(&self, track: u32) -> Result<Entry> {
        let _reading = self.readers.lock(EVERYTHING, Access::Shared).await;
        self.look_up(track).await
    }

    /// Also returns the image's offset, for messages.
    pub async fn fetch(&self, track: u32) -> Result<(Stored, u64)> {
        let _reading = self.readers.lock(EVERYTHING, Access::Shared).await;
        Ok(match self.look_up(track).await? {
            Entry::Below => (Stored::Below, 0),
            Entry::Null(code) => (Stored::Null(code), 0),
            Entry::Image { offset, bytes, .. } => {
                self.traffic.borrow_mut().track_reads += 1;
                (Stored::Image(self.file.read(offset, bytes.into()).await?), offset)
            }
        })
    }

    /// Durably. The device header never changes, so this is a single sector.
    async fn write_header(&self, change: impl FnOnce(&mut Header)) -> Result<()> {
        let mut header = self.header().clone();
        change(&mut header);
        let sector = header.encode().split_off(DEVICE_HEADER_BYTES);
        self.file.write(DEVICE_HEADER_BYTES as u64, sector).await?;
        self.file.sync().await?;
        self.state.borrow_mut().header = header;
        Ok(())
    }

    /// After a failed sync, the kernel may show a header or first-level table that it will never
    /// write. Writing them again makes what we read the truth, before we reuse the space they free.
    pub async fn reaffirm(&self) -> Result<()> {
        if !self.header().opened {
            return Ok(());
        }
        tracing::info!(
            "{} was not closed cleanly; rebuilt its free space",
            self.file.path().display()
        );
        let l1 = self.layout.encode_words(&self.state.borrow().l1);
        self.file.write(HEADERS_BYTES as u64, l1).await?;
        self.write_header(|_| ()).await
    }

    /// Makes a table one of the changed ones, which the next commit writes to a new place.
    async fn prepare(&self, index: u32) -> Result<()> {
        if !self.header().opened {
            self.write_header(|header| header.opened = true).await?;
        }
        if !self.state.borrow().changed.contains_key(&index) {
            let mut table = self.table(index, <[Entry]>::to_vec).await?;
            let mut state = self.state.borrow_mut();
            if state.l1[index as usize] == 0 {
                table.fill(Entry::Null(state.header.null_format as u16));
            }
            state.changed.insert(index, table);
        }
        Ok(())
    }

    /// Joins neighbours into one write.
    async fn write_pieces(&self, pieces: impl IntoIterator<Item = (u64, Vec<u8>)>) -> Result<()> {
        let mut runs: Vec<(u64, Vec<u8>)> = Vec::new();
        for (offset, bytes) in pieces {
            match runs.last_mut() {
                Some((start, run)) if *start + run.len() as u64 == offset => {
                    run.extend_from_slice(&bytes);
                }
                _ => runs.push((offset, bytes)),
            }
        }
        self.file.write_many(runs).await
    }

    fn full(&self) -> ImageError {
        ImageError::Full { path: self.file.path().into() }
    }

    /// Readers see the tracks at once; a power cut keeps them only after a commit.
    pub async fn put(&self, tracks: Vec<(u32, Stored)>) -> Result<()> {
        let (mut entries, mut wanted, mut images) = (Vec::new(), Vec::new(), Vec::new());
        for (track, stored) in tracks {
            self.prepare(track / TABLE_TRACKS).await?;
            entries.push(match stored {
                Stored::Below => (track, Entry::Below),
                Stored::Null(code) => (track, Entry::Null(code)),
                Stored::Image(image) => {
                    let bytes = u16::try_from(image.len()).expect("a track is under 64 KiB");
                    wanted.push((Owner::Track(track), bytes));
                    images.push(image);
                    (track, Entry::Image { offset: 0, bytes, reserved_bytes: bytes })
                }
            });
        }
        let end_max = self.state.borrow().image_end_max();
        let offsets = self.state.borrow_mut().allocate(&wanted, end_max);
        let offsets = offsets.ok_or_else(|| self.full())?;
        self.write_pieces(offsets.iter().copied().zip(images)).await?;
        self.traffic.borrow_mut().track_writes += entries.len() as u64;
        let (mut state, mut offsets) = (self.state.borrow_mut(), offsets.into_iter());
        for (track, mut entry) in entries {
            if let Entry::Image { offset, .. } = &mut entry {
                *offset = offsets.next().expect("one for each image");
            }
            state.set_entry(track, entry);
        }
        state.collector.arm();
        Ok(())
    }

    /// Makes every completed [`CompressedFile::put`] durable.
    pub async fn commit(&self) -> Result<()> {
        self.commit_tables(true).await
    }

    /// Commits, then changes the header's null format. No track may depend on the old one.
    pub async fn set_null_format(&self, format: NullFormat) -> Result<()> {
        // A missing table would stand for the new format.
        self.commit_tables(false).await?;
        self.write_header(|header| header.null_format = format).await
    }

    async fn commit_tables(&self, use_shorthand: bool) -> Result<()> {
        let (l1, tables, changed) = {
            let state = &mut *self.state.borrow_mut();
            let (Some(&first), Some(&last)) =
                (state.changed.keys().next(), state.changed.keys().next_back())
            else {
                return Ok(());
            };
            let (mut l1, mut indexes) = (state.l1.clone(), Vec::new());
            for (&index, table) in &state.changed {
                match state.shorthand(index, table).filter(|_| use_shorthand) {
                    Some(entry) => l1[index as usize] = entry,
                    None => indexes.push(index),
                }
            }
            let bytes = self.layout.table_bytes() as u16;
            let wanted: Vec<_> =
                indexes.iter().map(|&index| (Owner::Table(index), bytes)).collect();
            let offsets = state.allocate(&wanted, self.layout.file_bytes_max());
            let mut tables = Vec::new();
            for (index, offset) in indexes.into_iter().zip(offsets.ok_or_else(|| self.full())?) {
                l1[index as usize] = offset;
                tables.push((offset, self.layout.encode_table(&state.changed[&index])));
            }
            (l1, tables, first as usize..=last as usize)
        };
        if !tables.is_empty() {
            self.write_pieces(tables).await?;
            // Were the first-level table to reach the disk first, it would name garbage.
            self.file.sync().await?;
        }
        let offset = HEADERS_BYTES + changed.start() * self.layout.word_bytes();
        self.file.write(offset as u64, self.layout.encode_words(&l1[changed])).await?;
        self.file.sync().await?;
        {
            let state = &mut *self.state.borrow_mut();
            let old_l1 = std::mem::replace(&mut state.l1, l1);
            for (index, table) in std::mem::take(&mut state.changed) {
                let old = old_l1[index as usize];
                if old != 0 && old != BELOW {
                    state.retired.push(old);
                }
                state.cache.put(index, table);
            }
        }
        self.release_retired().await
    }

    async fn release_retired(&self) -> Result<()> {
        drop(self.readers.lock(EVERYTHING, Access::Exclusive).await);
        let (old_end, end) = {
            let state = &mut *self.state.borrow_mut();
            let old_end = state.space.end;
            for offset in state.retired.drain(..) {
                state.space.release(offset);
            }
            (old_end, state.space.end)
        };
        if end < old_end { self.file.set_length(end).await } else { Ok(()) }
    }

    /// Commits, and leaves the file as a clean close does. It can be written again afterwards.
    pub async fn settle(&self) -> Result<()> {
        self.commit().await?;
        if !self.header().opened {
            return Ok(());
        }
        let (list, mut totals) = {
            let mut state = self.state.borrow_mut();
            state.collector = gc::Collector::default();
            (
                free_list::encode(&state.space, self.layout, state.free_encoding),
                state.space.totals(),
            )
        };
        totals.free_list_offset = list.first().map_or(0, |(offset, _)| *offset);
        let list_end = list.last().map_or(0, |(offset, bytes)| offset + bytes.len() as u64);
        self.write_pieces(list).await?;
        self.file.set_length(totals.size_bytes.max(list_end)).await?;
        // Hercules allocates from the list as soon as the bit is clear.
        self.file.sync().await?;
        self.write_header(|header| (header.opened, header.totals) = (false, totals)).await
    }
}
