//! One level of a chain: the base or a shadow, with its sidecar if it has one.

use std::cell::RefCell;
use std::path::Path;
use std::rc::Rc;

use vdm_io::Openers;

use super::sidecar;
use crate::compressed::CompressedFile;
use crate::error::{ImageError, OnDamage, Result};
use crate::format::linux;
use crate::format::{DeviceHeader, Entry, Format, Geometry, HEADERS_BYTES, Header, Role};
use crate::fs::{File, FileSystem, Mode};
use crate::plain::PlainVolume;
use crate::status::{FileAccess, FileStatus};

#[expect(clippy::large_enum_variant, reason = "a chain has at most nine")]
pub enum Layer {
    Plain(PlainVolume),
    Compressed(CompressedFile),
}

pub struct Level {
    pub layer: Layer,
    sidecar: RefCell<Option<Rc<CompressedFile>>>,
}

/// What a file turned out to be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    PlainCkd,
    PlainFba,
    Compressed,
}

/// Plain FBA has no header, so only its label or its name tells it from any other file.
pub fn guess_kind(path: &Path, start: &[u8]) -> Option<Kind> {
    let is_named_fba = path.extension().is_some_and(|end| end.eq_ignore_ascii_case("fba"));
    match DeviceHeader::role_of(start) {
        Some(Role::Plain) => Some(Kind::PlainCkd),
        Some(_) => Some(Kind::Compressed),
        None if is_named_fba || start.get(512..).is_some_and(linux::is_label) => {
            Some(Kind::PlainFba)
        }
        None => None,
    }
}

pub async fn probe(fs: &dyn FileSystem, file: &dyn File, is_plain_fba: bool) -> Result<Kind> {
    if is_plain_fba {
        return Ok(Kind::PlainFba);
    }
    let (path, bytes) = (file.path(), file.length().await?);
    let marker = sidecar::name(path);
    if fs.exists(&marker).await? {
        // Only a plain FBA volume whose own sectors would mislead us has an FBA sidecar.
        let marker = fs.open(&marker, Mode::Read).await?;
        if marker.length().await? >= HEADERS_BYTES as u64 {
            let header = Header::parse(marker.path(), &marker.read(0, HEADERS_BYTES).await?)?;
            if matches!(header.geometry, Geometry::Fba { sectors } if u64::from(sectors) * 512 == bytes)
            {
                return Ok(Kind::PlainFba);
            }
        }
    }
    let start = file.read(0, bytes.min(HEADERS_BYTES as u64) as usize).await?;
    guess_kind(path, &start).ok_or_else(|| ImageError::Foreign { path: path.into() })
}

impl Level {
    pub fn new(layer: Layer) -> Rc<Self> {
        Rc::new(Self { layer, sidecar: RefCell::default() })
    }

    /// Changes nothing. The other files are opened in the same mode as `file`.
    pub async fn open(
        fs: &dyn FileSystem,
        file: Rc<dyn File>,
        kind: Kind,
        cache_tables: u32,
        on_damage: OnDamage,
    ) -> Result<Rc<Self>> {
        let (name, mode) = (sidecar::name(file.path()), file.mode());
        let level = Self::new(match kind {
            Kind::PlainCkd => Layer::Plain(PlainVolume::open_ckd(fs, file, on_damage).await?),
            Kind::PlainFba => Layer::Plain(PlainVolume::open_fba(file).await?),
            Kind::Compressed => {
                Layer::Compressed(CompressedFile::open(file, cache_tables, on_damage).await?)
            }
        });
        if fs.exists(&name).await? {
            let file = fs.open(&name, mode).await?;
            let sidecar = CompressedFile::open(file, cache_tables, on_damage).await?;
            if sidecar.header().role != Role::Sidecar
                || sidecar.header().geometry != level.geometry()
            {
                let reason = "it is the sidecar of another volume, so move it away";
                return Err(ImageError::Unrelated {
                    path: name,
                    base: level.path().into(),
                    reason,
                });
            }
            level.set_sidecar(Some(Rc::new(sidecar)));
        }
        Ok(level)
    }

    pub fn compressed(&self) -> Option<&CompressedFile> {
        match &self.layer {
            Layer::Plain(_) => None,
            Layer::Compressed(file) => Some(file),
        }
    }

    pub fn sidecar(&self) -> Option<Rc<CompressedFile>> {
        self.sidecar.borrow().clone()
    }

    pub fn set_sidecar(&self, sidecar: Option<Rc<CompressedFile>>) {
        self.sidecar.replace(sidecar);
    }

    pub async fn has_record(&self, track: u32) -> Result<bool> {
        match self.sidecar() {
            Some(sidecar) => Ok(sidecar.entry(track).await? != Entry::Below),
            None => Ok(false),
        }
    }

    fn first_file(&self) -> &Rc<dyn File> {
        match &self.layer {
            Layer::Plain(plain) => &plain.parts[0].file,
            Layer::Compressed(compressed) => &compressed.file,
        }
    }

    pub fn path(&self) -> &Path {
        self.first_file().path()
    }

    pub fn mode(&self) -> Mode {
        self.first_file().mode()
    }

    pub fn files(&self) -> Vec<Rc<dyn File>> {
        let mut files = match &self.layer {
            Layer::Plain(plain) => plain.parts.iter().map(|part| part.file.clone()).collect(),
            Layer::Compressed(compressed) => vec![compressed.file.clone()],
        };
        files.extend(self.sidecar().map(|sidecar| sidecar.file.clone()));
        files
    }

    /// All of the files or none.
    pub async fn set_mode(&self, mode: Mode) -> Result<()> {
        let (files, old_mode) = (self.files(), self.mode());
        for (done, file) in files.iter().enumerate() {
            if let Err(error) = file.set_mode(mode).await {
                for file in &files[..done] {
                    file.set_mode(old_mode).await?;
                }
                return Err(error);
            }
        }
        Ok(())
    }

    pub async fn check_free_of(&self, openers: Openers) -> Result<()> {
        for file in self.files() {
            file.check_free_of(openers).await?;
        }
        Ok(())
    }

    pub fn close(&self) {
        for file in self.files() {
            file.close();
        }
    }

    pub fn role(&self) -> Role {
        self.compressed().map_or(Role::Plain, |file| file.header().role)
    }

    pub fn geometry(&self) -> Geometry {
        match &self.layer {
            Layer::Plain(plain) => plain.geometry,
            Layer::Compressed(file) => file.header().geometry,
        }
    }

    pub fn device_header(&self) -> Option<DeviceHeader> {
        match &self.layer {
            Layer::Plain(plain) => plain.header.clone(),
            Layer::Compressed(file) => Some(file.header().device.clone()),
        }
    }

    pub fn format(&self) -> Format {
        match &self.layer {
            Layer::Plain(plain) if plain.geometry.is_fba() => Format::Fba,
            Layer::Plain(_) => Format::Ckd,
            Layer::Compressed(file) => file.header().format(),
        }
    }

    pub fn status(&self, level: usize) -> FileStatus {
        let (size_bytes, free_bytes, free_extents, stored_tracks, traffic) = match &self.layer {
            Layer::Plain(plain) => {
                let bytes = plain.parts.iter().map(|part| part.bytes).sum();
                (bytes, 0, 0, plain.geometry.tracks().into(), *plain.traffic.borrow())
            }
            Layer::Compressed(file) => {
                let (totals, tracks) = (file.space().totals(), file.stored_tracks().len() as u64);
                let traffic = *file.traffic.borrow();
                (totals.size_bytes, totals.free_bytes, totals.free_extents, tracks, traffic)
            }
        };
        FileStatus {
            level,
            path: self.path().display().to_string(),
            format: self.format(),
            access: match self.mode() {
                Mode::Read => FileAccess::ReadOnly,
                Mode::Write => FileAccess::ReadWrite,
            },
            size_bytes,
            free_bytes,
            free_extents,
            stored_tracks,
            sidecar_tracks: self.sidecar().map_or(0, |file| file.stored_tracks().len() as u64),
            traffic,
        }
    }
}
