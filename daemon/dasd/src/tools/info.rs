//! A description of an image.

use std::fmt;

use serde::Serialize;

use super::Host;
use crate::chain::{Chain, Kind, Layer, Level};
use crate::compressed::free_list;
use crate::error::{ImageError, OnDamage, Result};
use crate::format::{ByteOrder, Format, FreeEncoding, Geometry, Method, Role};
use crate::fs::Mode;
use crate::options::{Options, ViewKind};
use crate::view::Label;

#[derive(Clone, Debug, Serialize)]
pub struct Info {
    pub format: Format,
    pub device: &'static str,
    pub cylinders: Option<u32>,
    pub heads: Option<u32>,
    pub sectors: Option<u32>,
    /// For FBA, groups of 120 sectors.
    pub tracks: u32,
    pub track_bytes: usize,
    pub serial: Option<String>,
    /// `cdl` or `ldl`.
    pub linux_layout: Option<&'static str>,
    pub block_bytes: Option<usize>,
    /// `None` for a shadow without its base.
    pub default_view: Option<ViewKind>,
    pub partitions: Vec<Partition>,
    pub files: Vec<FileInfo>,
    pub notes: Vec<String>,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Partition {
    pub number: usize,
    pub offset_bytes: u64,
    pub size_bytes: u64,
}

#[derive(Clone, Debug, Serialize)]
pub struct FileInfo {
    pub path: String,
    pub format: Format,
    pub shadow: bool,
    pub size_bytes: u64,
    pub sidecar_tracks: u64,
    #[serde(flatten)]
    pub compressed: Option<CompressedInfo>,
}

#[derive(Clone, Debug, Serialize)]
pub struct CompressedInfo {
    pub compression: Method,
    pub byte_order: ByteOrder,
    pub null_format: u8,
    pub closed_cleanly: bool,
    pub stored_tracks: u64,
    pub free_bytes: u64,
    pub free_extents: u64,
    pub free_encoding: Option<FreeEncoding>,
}

async fn describe(level: &Level) -> Result<Vec<FileInfo>> {
    let status = level.status(0);
    let (format, sidecar_tracks) = (status.format, status.sidecar_tracks);
    let file = match &level.layer {
        Layer::Compressed(file) => file,
        Layer::Plain(plain) => {
            let parts = plain.parts.iter().map(|part| FileInfo {
                path: part.file.path().display().to_string(),
                format,
                shadow: false,
                size_bytes: part.bytes,
                sidecar_tracks: if part.first_track == 0 { sidecar_tracks } else { 0 },
                compressed: None,
            });
            return Ok(parts.collect());
        }
    };
    let header = file.header().clone();
    let compressed = Some(CompressedInfo {
        compression: header.compression.method,
        byte_order: header.layout.order,
        null_format: header.null_format as u8,
        closed_cleanly: !header.opened,
        stored_tracks: status.stored_tracks,
        free_bytes: status.free_bytes,
        free_extents: status.free_extents,
        free_encoding: free_list::encoding(&*file.file, &header).await?,
    });
    let (shadow, size_bytes) = (header.role == Role::Shadow, file.file.length().await?);
    Ok(vec![FileInfo { path: status.path, format, shadow, size_bytes, sidecar_tracks, compressed }])
}

/// The path may also be that of a shadow file alone.
pub async fn info(host: &Host, options: Options) -> Result<Info> {
    let cache_tables = options.tuning.cache_tables;
    let mut notes = Vec::new();
    let (levels, label) = match Chain::open(host, options, Mode::Read).await {
        Ok(chain) => {
            notes.extend(chain.files.note());
            if let Err(conflict) = chain.files.check_unambiguous() {
                notes.push(conflict.to_string());
            }
            (chain.levels.clone(), Some(Label::read(&chain).await?))
        }
        Err(ImageError::LoneShadow { path }) => {
            let file = host.fs.open(&path, Mode::Read).await?;
            let level =
                Level::open(&*host.fs, file, Kind::Compressed, cache_tables, OnDamage::Refuse);
            (vec![level.await?], None)
        }
        Err(error) => return Err(error),
    };
    let mut files = Vec::new();
    for level in &levels {
        files.extend(describe(level).await?);
    }
    let geometry = levels[0].geometry();
    let default_view = label.as_ref().map(|label| label.default_view(geometry));
    let label = label.unwrap_or_default();
    let blocks = label.blocks.filter(|_| label.is_linux);
    let (ckd, sectors) = match geometry {
        Geometry::Ckd(ckd) => (Some(ckd), None),
        Geometry::Fba { sectors } => (None, Some(sectors)),
    };
    let partitions = (1..).zip(&label.partitions).map(|(number, bytes)| Partition {
        number,
        offset_bytes: bytes.start,
        size_bytes: bytes.end.saturating_sub(bytes.start),
    });
    Ok(Info {
        format: levels[0].format(),
        device: geometry.device_name(),
        cylinders: ckd.map(|ckd| ckd.cylinders),
        heads: ckd.map(|ckd| ckd.heads),
        sectors,
        tracks: geometry.tracks(),
        track_bytes: geometry.slot_bytes(),
        linux_layout: blocks.map(|blocks| if blocks.is_cdl { "cdl" } else { "ldl" }),
        block_bytes: blocks.map(|blocks| blocks.block_bytes),
        default_view,
        partitions: partitions.filter(|_| default_view == Some(ViewKind::Blocks)).collect(),
        serial: label.serial,
        files,
        notes,
    })
}

impl fmt::Display for Info {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "format:    {}\ndevice:    {}", self.format, self.device)?;
        if let (Some(cylinders), Some(heads)) = (self.cylinders, self.heads) {
            write!(f, ", {cylinders} cylinders of {heads} tracks of {} bytes", self.track_bytes)?;
        }
        if let Some(sectors) = self.sectors {
            write!(f, ", {sectors} sectors")?;
        }
        if let Some(serial) = &self.serial {
            write!(f, "\nserial:    {serial}")?;
        }
        if let (Some(layout), Some(bytes)) = (self.linux_layout, self.block_bytes) {
            write!(f, "\nlayout:    Linux {}, blocks of {bytes} bytes", layout.to_uppercase())?;
        }
        if let Some(view) = self.default_view {
            write!(f, "\nview:      {view} by default")?;
        }
        for Partition { number, offset_bytes, size_bytes } in &self.partitions {
            write!(f, "\npartition: {number}, {size_bytes} bytes at offset {offset_bytes}")?;
        }
        for file in &self.files {
            write!(f, "\n{file}")?;
        }
        for note in &self.notes {
            write!(f, "\nnote:      {note}")?;
        }
        Ok(())
    }
}

impl fmt::Display for FileInfo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let role = if self.shadow { "shadow:" } else { "file:" };
        write!(f, "{role:<10} {}, {} bytes", self.path, self.size_bytes)?;
        if let Some(file) = &self.compressed {
            let order = if file.byte_order == ByteOrder::Big { "big" } else { "little" };
            write!(
                f,
                "\n           compression {}, {order}-endian, null format {}\
                 \n           {} tracks stored, {} bytes free in {} holes",
                file.compression,
                file.null_format,
                file.stored_tracks,
                file.free_bytes,
                file.free_extents
            )?;
            if !file.closed_cleanly {
                write!(f, "\n           open in Hercules, or not closed cleanly")?;
            }
        }
        if self.sidecar_tracks > 0 {
            write!(f, "\n           {} tracks have more in the sidecar", self.sidecar_tracks)?;
        }
        Ok(())
    }
}
