//! A base file and its shadows, read and written a track at a time.
//!
//! Invariants:
//! - Only the top level is written, by one task at a time, and never a track that is being read.
//! - An overlay counts only over a track of its own level, so no change below can void it.

mod files;
mod level;
mod shadows;
pub mod sidecar;
mod write;

use std::cell::RefCell;
use std::path::{Path, PathBuf};
use std::rc::Rc;

pub use files::Files;
pub use level::{Kind, Layer, Level, probe};
use sidecar::Record;
use vdm_io::{Openers, Runtime};
pub use write::{BATCH_TRACKS, Slot};

use crate::compressed::{CompressedFile, Stored};
use crate::error::{Damage, ImageError, OnDamage, Result, TrackFault};
use crate::format::{
    DEVICE_HEADER_BYTES, DeviceHeader, Entry, Geometry, NullFormat, Packed, Role, checksum, track,
};
use crate::fs::{FileSystem, Mode, all};
use crate::options::Options;

/// Where files are, and what runs the work on them.
#[derive(Clone)]
pub struct Host {
    pub runtime: Rc<dyn Runtime>,
    pub fs: Rc<dyn FileSystem>,
}

/// A clone shares the files. Shadow operations return a new chain.
#[derive(Clone)]
pub struct Chain {
    pub host: Host,
    pub options: Rc<Options>,
    /// As they were found at opening.
    pub files: Rc<Files>,
    pub geometry: Geometry,
    pub levels: Vec<Rc<Level>>,
    failure: Rc<RefCell<Option<ImageError>>>,
}

/// A track and where it came from.
pub struct Found {
    pub packed: Packed,
    pub origin: Origin,
}

pub struct Origin {
    pub path: PathBuf,
    pub track: u32,
    pub offset: u64,
}

impl Origin {
    pub fn damaged(&self, fault: TrackFault) -> ImageError {
        let damage = Damage::Track { track: self.track, offset: self.offset, fault };
        ImageError::damaged(&self.path, damage)
    }
}

impl Found {
    pub fn into_slot(self, geometry: Geometry) -> Result<Vec<u8>> {
        let Self { packed, origin } = self;
        packed.into_slot(geometry, origin.track).map_err(|fault| origin.damaged(fault))
    }
}

impl Chain {
    /// A chain of one file.
    pub fn of(host: &Host, options: Options, base: Rc<Level>) -> Self {
        let (host, geometry, failure) = (host.clone(), base.geometry(), Rc::default());
        let files = Rc::new(Files::lone(base.path().into()));
        Self { host, options: Rc::new(options), files, geometry, levels: vec![base], failure }
    }

    /// Changes nothing. With [`Mode::Write`], the top level is opened for writing if it may be.
    pub async fn open(host: &Host, options: Options, mode: Mode) -> Result<Self> {
        let chain = Self::open_to_read(host, options, OnDamage::Refuse).await?;
        if mode == Mode::Write {
            chain.unprotect().await?;
        }
        Ok(chain)
    }

    pub async fn open_to_read(host: &Host, options: Options, on_damage: OnDamage) -> Result<Self> {
        let fs = &*host.fs;
        let files = Rc::new(Files::find(fs, &options).await?);
        let mut levels: Vec<Rc<Level>> = Vec::new();
        for path in &files.paths {
            let file = fs.open(path, Mode::Read).await?;
            let kind = probe(fs, &*file, options.plain_fba && levels.is_empty()).await?;
            let level = Level::open(fs, file, kind, options.tuning.cache_tables, on_damage).await?;
            check_place(&level, levels.first().map(|base| &**base))?;
            levels.push(level);
        }
        let base = Self::of(host, options, levels[0].clone());
        Ok(Self { levels, files, ..base })
    }

    /// Fails if another program may write a file that we only read, and so void what we know of it.
    pub async fn check_no_other_writer(&self) -> Result<()> {
        for level in self.levels.iter().filter(|level| level.mode() == Mode::Read) {
            level.check_free_of(Openers::Writers).await?;
        }
        Ok(())
    }

    /// Makes the top level writable, if it is allowed to be.
    async fn unprotect(&self) -> Result<bool> {
        if self.top_is_protected() {
            return Ok(false);
        }
        match self.top().set_mode(Mode::Write).await {
            Err(error) if error.is_write_protection() => Ok(false),
            outcome => outcome.map(|()| true),
        }
    }

    /// Whether the `ro` option forbids writing the top level.
    fn top_is_protected(&self) -> bool {
        self.options.read_only_base && self.levels.len() == 1
    }

    /// The chain as it was when it had only so many levels.
    pub fn lowest(&self, levels: usize) -> Self {
        Self { levels: self.levels[..levels].to_vec(), ..self.clone() }
    }

    pub fn top(&self) -> &Rc<Level> {
        self.levels.last().expect("a chain has a base")
    }

    /// The top file's null format applies to every level.
    pub fn null_format(&self) -> NullFormat {
        self.top().compressed().map_or(NullFormat::EndOfFile, |file| file.header().null_format)
    }

    /// The number under which the flat image's device header is read and written like a track.
    pub fn header_track(&self) -> u32 {
        self.geometry.tracks()
    }

    pub fn slot_bytes(&self, track: u32) -> usize {
        if track == self.header_track() { DEVICE_HEADER_BYTES } else { self.geometry.slot_bytes() }
    }

    pub fn flat_header(&self) -> DeviceHeader {
        DeviceHeader::new(
            self.geometry,
            Role::Plain,
            false,
            self.levels[0].device_header().as_ref(),
        )
    }

    /// The first error that left the files in a state we cannot build on.
    pub fn failure(&self) -> Option<ImageError> {
        self.failure.borrow().clone()
    }

    /// After a failed write or sync, a retry could succeed without the data being on the disk.
    pub fn sealing<T>(&self, outcome: Result<T>) -> Result<T> {
        if let Err(error) = &outcome {
            self.failure.borrow_mut().get_or_insert_with(|| error.clone());
        }
        outcome
    }

    /// A level's record for a track.
    pub async fn record(&self, level: &Level, track: u32) -> Result<Option<Record>> {
        let Some(sidecar) = level.sidecar() else { return Ok(None) };
        let Some((raw, origin)) = raw_record(&sidecar, track).await? else { return Ok(None) };
        let slot_bytes = self.slot_bytes(track);
        let record = self.host.runtime.offload(move || Record::decode(track, &raw, slot_bytes));
        record.await.map(Some).map_err(|fault| origin.damaged(fault))
    }

    /// What one level's image holds.
    async fn held(&self, level: &Level, track: u32, null: NullFormat) -> Result<Option<Found>> {
        let (packed, path, offset) = match &level.layer {
            Layer::Plain(plain) => {
                let (file, offset, _) = plain.locate(track);
                (Packed::Slot(plain.read(track).await?), file.path(), offset)
            }
            Layer::Compressed(file) => match file.fetch(track).await? {
                (Stored::Below, _) => return Ok(None),
                (Stored::Null(code), offset) => {
                    (Packed::Null(null.select(code)), level.path(), offset)
                }
                (Stored::Image(image), offset) => (Packed::Image(image), level.path(), offset),
            },
        };
        Ok(Some(Found { packed, origin: Origin { path: path.into(), track, offset } }))
    }

    fn nowhere(&self, track: u32) -> ImageError {
        let origin = Origin { path: self.levels[0].path().into(), track, offset: 0 };
        origin.damaged(TrackFault::NoLowerFile)
    }

    /// The track as Hercules sees it once recovery is done.
    pub async fn find(&self, track: u32) -> Result<Found> {
        let null = self.null_format();
        for level in self.levels.iter().rev() {
            if let Some(Record::Redo(slot)) = self.record(level, track).await?
                && track::is_whole(self.geometry, track, &slot)
            {
                let origin = Origin { path: sidecar::name(level.path()), track, offset: 0 };
                return Ok(Found { packed: Packed::Slot(slot), origin });
            }
            if let Some(found) = self.held(level, track, null).await? {
                return Ok(found);
            }
        }
        Err(self.nowhere(track))
    }

    pub async fn unpack(&self, found: Found) -> Result<Vec<u8>> {
        let geometry = self.geometry;
        match found.packed {
            Packed::Image(_) => self.host.runtime.offload(move || found.into_slot(geometry)).await,
            _ => found.into_slot(geometry),
        }
    }

    /// Exactly the bytes that were last written to the slot.
    pub async fn read(&self, track: u32) -> Result<Vec<u8>> {
        // Taken first: it may change during the read, but only after the entries that it governs.
        let null = self.null_format();
        let is_header = track == self.header_track();
        for level in self.levels.iter().rev() {
            let record = match self.record(level, track).await? {
                Some(Record::Redo(slot)) => return Ok(slot),
                Some(record) if is_header => return Ok(record.apply(self.flat_header().0.to_vec())),
                None if is_header => continue,
                record => record,
            };
            if let Some(found) = self.held(level, track, null).await? {
                let slot = self.unpack(found).await?;
                // The record may have been copied up to this level since we looked for it.
                let record = match record {
                    None if level.has_record(track).await? => self.record(level, track).await?,
                    record => record,
                };
                return Ok(match record {
                    Some(record) => record.apply(slot),
                    None => slot,
                });
            }
        }
        if is_header { Ok(self.flat_header().0.to_vec()) } else { Err(self.nowhere(track)) }
    }

    /// If the images have a null entry for the track: its form, and the level that has it.
    async fn null_entry(&self, track: u32) -> Result<Option<(NullFormat, &Rc<Level>)>> {
        let null = self.null_format();
        for level in self.levels.iter().rev() {
            let Some(file) = level.compressed() else { break };
            match file.entry(track).await? {
                Entry::Below => {}
                Entry::Null(code) => return Ok(Some((null.select(code), level))),
                Entry::Image { .. } => break,
            }
        }
        Ok(None)
    }

    /// The track's form, if it is known to be empty without reading it.
    pub async fn blank(&self, track: u32) -> Result<Option<NullFormat>> {
        let format = self.null_entry(track).await?.map(|(format, _)| format);
        for level in &self.levels {
            if level.has_record(track).await? {
                return Ok(None);
            }
        }
        Ok(format)
    }

    /// A number for the base file's identity, and one for the state of every file.
    pub async fn stamps(&self) -> Result<(u64, u64)> {
        let files: Vec<_> = self.levels.iter().flat_map(|level| level.files()).collect();
        let stamps = all(files.iter().map(|file| file.stamp())).await?;
        let sum = |words: &[u64]| checksum(&sidecar::LAYOUT.encode_words(words));
        let all_words = stamps.iter().flat_map(|stamp| [stamp.identity, stamp.change]).flatten();
        Ok((sum(&stamps[0].identity), sum(&all_words.collect::<Vec<_>>())))
    }

    pub fn close(&self) {
        for level in &self.levels {
            level.close();
        }
    }
}

async fn raw_record(sidecar: &CompressedFile, track: u32) -> Result<Option<(Vec<u8>, Origin)>> {
    let (Stored::Image(raw), offset) = sidecar.fetch(track).await? else { return Ok(None) };
    Ok(Some((raw, Origin { path: sidecar.file.path().into(), track, offset })))
}

/// Checks that `level` can be a base, or else a shadow of `base`.
fn check_place(level: &Level, base: Option<&Level>) -> Result<()> {
    let path: &Path = level.path();
    let Some(base) = base else {
        return match level.role() {
            Role::Plain | Role::Base => Ok(()),
            Role::Shadow => Err(ImageError::LoneShadow { path: path.into() }),
            Role::Sidecar => {
                let reason = "this is a sidecar; name the image beside it";
                Err(ImageError::Unsuitable { path: path.into(), reason })
            }
        };
    };
    let reason = match level.role() {
        Role::Shadow if level.geometry() == base.geometry() => return Ok(()),
        Role::Shadow => "its device type or size differs",
        _ => "it is not a shadow file",
    };
    Err(ImageError::Unrelated { path: path.into(), base: base.path().into(), reason })
}
