//! Writing to the top of a chain.
//!
//! A whole track goes straight into a compressed file. Any other slot, and every slot of a plain
//! CKD file (which could tear), takes three durable steps:
//! 1. The sidecar gets a redo record. From here on the write survives: opening repeats it.
//! 2. The image gets the track, or keeps its last whole one if the slot holds none.
//! 3. The redo record becomes an overlay with what the image could not take, or goes away.

use std::rc::Rc;
use std::sync::Arc;

use futures_util::future::join_all;

use super::level::{Kind, Layer, guess_kind};
use super::sidecar::{self, Record};
use super::{Chain, raw_record};
use crate::compressed::{CompressedFile, Stored};
use crate::error::{ImageError, Result};
use crate::format::{Geometry, Header, NullFormat, Packed, Role, TABLE_TRACKS, is_zero, track};
use crate::fs::{Mode, all};

/// Tracks written together.
pub const BATCH_TRACKS: usize = 32;

pub type Slot = Arc<Vec<u8>>;

/// Decides whether a slot's contents go into the image.
type IsTrack = fn(Geometry, u32, &[u8]) -> bool;

struct Write {
    track: u32,
    slot: Slot,
    /// A readable track for the image: `slot` itself, if it holds one.
    image: Slot,
    /// How much of `image` the file keeps.
    kept_bytes: usize,
    is_journalled: bool,
}

impl Write {
    fn is_exact(&self) -> bool {
        Arc::ptr_eq(&self.slot, &self.image) && is_zero(&self.slot[self.kept_bytes..])
    }

    /// What the sidecar must hold once the image is written.
    fn remainder(&self) -> Option<Record> {
        let mut under = self.image.to_vec();
        under[self.kept_bytes..].fill(0);
        if under == *self.slot { None } else { Some(Record::overlay(&self.slot, under)) }
    }
}

impl Chain {
    /// A killed process may have left changes that a power cut could still undo. Building on them,
    /// such as by reusing space that they freed, would then damage the image.
    async fn stabilise(&self) -> Result<()> {
        for level in &self.levels {
            all(level.files().iter().map(|file| file.sync())).await?;
            self.host.fs.sync_directory(level.path()).await?;
        }
        match &self.options.shadow_template {
            Some(template) => self.host.fs.sync_directory(template).await,
            None => Ok(()),
        }
    }

    /// Due after opening, before anything is changed.
    pub async fn recover(&self) -> Result<()> {
        self.stabilise().await?;
        if self.top().mode() == Mode::Write { self.replay().await } else { Ok(()) }
    }

    /// Makes an opened chain ready for writing. It may add a shadow.
    pub async fn into_writable(self) -> Result<Self> {
        self.recover().await?;
        match (self.top().mode(), &self.options.shadow_template) {
            (Mode::Write, _) => Ok(self),
            (Mode::Read, Some(_)) => self.add_shadow().await,
            (Mode::Read, None) => Err(ImageError::Unwritable { path: self.top().path().into() }),
        }
    }

    /// Finishes the writes that a crash interrupted. Due whenever a level becomes writable.
    pub(super) async fn replay(&self) -> Result<()> {
        if let Some(file) = self.top().compressed() {
            file.reaffirm().await?;
        }
        let Some(sidecar) = self.top().sidecar() else { return Ok(()) };
        sidecar.reaffirm().await?;
        for track in sidecar.stored_tracks() {
            let Some((raw, origin)) = raw_record(&sidecar, track).await? else { continue };
            if Record::is_redo(track, &raw).map_err(|fault| origin.damaged(fault))? {
                self.write(vec![(track, Arc::new(self.read(track).await?))]).await?;
            }
        }
        Ok(())
    }

    async fn sidecar_for_writing(&self) -> Result<Rc<CompressedFile>> {
        let (fs, top) = (&self.host.fs, self.top());
        if let Some(sidecar) = top.sidecar() {
            return Ok(sidecar);
        }
        let name = sidecar::name(top.path());
        let header = Header::new(self.geometry, Role::Sidecar, sidecar::LAYOUT, None);
        let file = fs.draft(&name, Some(top.path())).await?;
        let sidecar =
            CompressedFile::create(file, header, self.options.tuning.cache_tables).await?;
        fs.publish(&name, false).await?;
        let sidecar = Rc::new(sidecar);
        top.set_sidecar(Some(sidecar.clone()));
        Ok(sidecar)
    }

    /// Durably sets or removes records.
    async fn put_records(&self, records: Vec<(u32, Option<Record>)>) -> Result<()> {
        if records.is_empty() {
            return Ok(());
        }
        let sidecar = self.sidecar_for_writing().await?;
        let encoded = records.into_iter().map(|(track, record)| {
            self.host.runtime.offload(move || {
                (track, record.map_or(Stored::Below, |record| Stored::Image(record.encode(track))))
            })
        });
        sidecar.put(join_all(encoded).await).await?;
        sidecar.commit().await
    }

    async fn plan(&self, track: u32, slot: Slot, is_track: IsTrack) -> Result<Write> {
        let (geometry, top) = (self.geometry, self.top());
        let image = if is_track(geometry, track, &slot) {
            slot.clone()
        } else {
            Arc::new(self.last_whole(track).await?)
        };
        let is_plain = top.compressed().is_none();
        let length = track::length(geometry, track, &image).expect("checked above");
        let kept_bytes = if is_plain { image.len() } else { length };
        let mut write = Write { track, slot, image, kept_bytes, is_journalled: false };
        // An old overlay must not outlive its track: a later track might match its checksum.
        write.is_journalled =
            (is_plain && !geometry.is_fba()) || !write.is_exact() || top.has_record(track).await?;
        Ok(write)
    }

    /// The image's track. If that is damaged, an empty one: the caller is replacing it anyway.
    async fn last_whole(&self, track: u32) -> Result<Vec<u8>> {
        match async { self.unpack(self.find(track).await?).await }.await {
            Ok(slot) if track::length(self.geometry, track, &slot).is_ok() => Ok(slot),
            Ok(_) | Err(ImageError::Damaged { .. }) => {
                Ok(NullFormat::Bare.slot(self.geometry, track).expect("it fits on any track"))
            }
            Err(error) => Err(error),
        }
    }

    /// Writes slots, each track at most once. They are durable after [`Chain::commit`].
    pub async fn write(&self, slots: Vec<(u32, Slot)>) -> Result<()> {
        let (headers, slots): (Vec<_>, Vec<_>) =
            slots.into_iter().partition(|(track, _)| *track == self.header_track());
        for (track, slot) in headers {
            let usual = self.flat_header().0.to_vec();
            let needed = usual != *slot || self.levels.len() > 1;
            if self.read(track).await? != *slot {
                let record = if needed { Some(Record::overlay(&slot, usual)) } else { None };
                self.put_records(vec![(track, record)]).await?;
            }
        }
        self.write_slots(slots, track::is_whole).await
    }

    /// Like [`Chain::write`], for tracks from another image: these go in however odd they are.
    pub async fn write_tracks(&self, slots: Vec<(u32, Slot)>) -> Result<()> {
        self.write_slots(slots, |geometry, track, slot| {
            track::length(geometry, track, slot).is_ok()
        })
        .await
    }

    async fn write_slots(&self, slots: Vec<(u32, Slot)>, is_track: IsTrack) -> Result<()> {
        let plans = slots.into_iter().map(|(track, slot)| self.plan(track, slot, is_track));
        let writes = all(plans).await?;
        let packed = self.pack(&writes).await;
        self.allow(&packed).await?;
        self.keep_recognisable(&writes).await?;

        let journalled = || writes.iter().filter(|write| write.is_journalled);
        let redo = |write: &Write| (write.track, Some(Record::Redo(write.slot.to_vec())));
        self.put_records(journalled().map(redo).collect()).await?;
        self.put(packed).await?;
        if journalled().next().is_some() {
            self.commit().await?;
        }
        self.put_records(journalled().map(|write| (write.track, write.remainder())).collect()).await
    }

    async fn pack(&self, writes: &[Write]) -> Vec<(u32, Packed)> {
        let Some(file) = self.top().compressed() else {
            return writes
                .iter()
                .map(|write| (write.track, Packed::Slot(write.image.to_vec())))
                .collect();
        };
        let (geometry, compression) = (self.geometry, file.header().compression);
        let jobs = writes.iter().map(|write| {
            let (track, image) = (write.track, write.image.clone());
            self.host.runtime.offload(move || {
                (track, Packed::of(geometry, track, &image, compression).expect("a readable track"))
            })
        });
        join_all(jobs).await
    }

    /// A plain FBA volume is known by its label, which its user is free to overwrite. An empty
    /// sidecar then says what the file is.
    async fn keep_recognisable(&self, writes: &[Write]) -> Result<()> {
        let top = self.top();
        if let Some(first) = writes.iter().find(|write| write.track == 0)
            && self.geometry.is_fba()
            && top.compressed().is_none()
            && !self.options.plain_fba
            && guess_kind(top.path(), &first.slot) != Some(Kind::PlainFba)
        {
            self.sidecar_for_writing().await?;
        }
        Ok(())
    }

    /// Writes tracks that are in the top level's own form and have no sidecar record.
    pub async fn write_packed(&self, tracks: Vec<(u32, Packed)>) -> Result<()> {
        self.allow(&tracks).await?;
        self.put(tracks).await
    }

    async fn put(&self, tracks: Vec<(u32, Packed)>) -> Result<()> {
        if tracks.is_empty() {
            return Ok(());
        }
        match &self.top().layer {
            Layer::Plain(plain) => {
                let slot = |(track, packed)| match packed {
                    Packed::Slot(slot) => (track, slot),
                    _ => unreachable!("a plain file takes slots"),
                };
                plain.write(tracks.into_iter().map(slot).collect()).await
            }
            Layer::Compressed(file) => {
                let stored = |(track, packed)| match packed {
                    Packed::Null(format) => (track, Stored::Null(format as u16)),
                    Packed::Image(image) => (track, Stored::Image(image)),
                    Packed::Slot(_) => unreachable!("a compressed file takes no slots"),
                };
                file.put(tracks.into_iter().map(stored).collect()).await
            }
        }
    }

    /// Under a header that names the Linux null format, no entry can mean an end-of-file track, and
    /// `cckdcdsk` rejects that track as an image. So the first one makes every Linux null track
    /// explicit, and then changes the header.
    async fn allow(&self, tracks: &[(u32, Packed)]) -> Result<()> {
        let is_end_of_file = |(_, packed): &(_, _)| *packed == Packed::Null(NullFormat::EndOfFile);
        let Some(top) = self.top().compressed().filter(|_| {
            self.null_format() == NullFormat::Linux
                && !self.geometry.is_fba()
                && tracks.iter().any(is_end_of_file)
        }) else {
            return Ok(());
        };
        for first in (0..self.geometry.tracks()).step_by(TABLE_TRACKS as usize) {
            let (mut entries, mut records) = (Vec::new(), Vec::new());
            for track in first..self.geometry.tracks().min(first + TABLE_TRACKS) {
                let Some((NullFormat::Linux, level)) = self.null_entry(track).await? else {
                    continue;
                };
                entries.push((track, Stored::Null(NullFormat::Linux as u16)));
                // The new entry hides the lower level, so that level's overlay comes up with it.
                if !Rc::ptr_eq(level, self.top()) && level.has_record(track).await? {
                    records.push((track, self.record(level, track).await?));
                }
            }
            self.put_records(records).await?;
            top.put(entries).await?;
        }
        top.set_null_format(NullFormat::EndOfFile).await
    }

    pub fn has_changes(&self) -> bool {
        match &self.top().layer {
            Layer::Plain(plain) => plain.has_changes(),
            Layer::Compressed(file) => file.has_changes(),
        }
    }

    pub async fn commit(&self) -> Result<()> {
        match &self.top().layer {
            Layer::Plain(plain) => plain.commit().await,
            Layer::Compressed(file) => file.commit().await,
        }
    }

    /// Commits if too much memory or file space is waiting for it.
    pub async fn commit_if_due(&self) -> Result<()> {
        let is_due = self.top().compressed().is_some_and(CompressedFile::commit_is_due);
        if is_due { self.commit().await } else { Ok(()) }
    }

    pub fn has_garbage(&self) -> bool {
        let has_garbage =
            |file: &CompressedFile| file.has_garbage(self.options.tuning.free_percent);
        self.top().compressed().is_some_and(has_garbage)
    }

    pub async fn collect(&self) -> Result<()> {
        match self.top().compressed() {
            Some(file) => file.collect(self.options.tuning.free_percent).await,
            None => Ok(()),
        }
    }

    /// Leaves the files as after a clean close. They then stay untouched until the next write.
    pub async fn settle(&self) -> Result<()> {
        let top = self.top();
        if top.mode() == Mode::Read {
            return Ok(());
        }
        self.commit().await?;
        while self.has_garbage() {
            self.collect().await?;
        }
        if let Some(file) = top.compressed() {
            file.settle().await?;
        }
        let Some(sidecar) = top.sidecar() else { return Ok(()) };
        if sidecar.space().pieces.is_empty() && !self.geometry.is_fba() {
            top.set_sidecar(None);
            return self.host.fs.remove(sidecar.file.path()).await;
        }
        while sidecar.has_garbage(self.options.tuning.free_percent) {
            sidecar.collect(self.options.tuning.free_percent).await?;
        }
        sidecar.settle().await
    }
}
