//! The files of a new image. They get their names only once all are complete and durable, and
//! never an existing file's.

use std::ops::Range;
use std::path::{Path, PathBuf};

use super::Host;
use crate::chain::{Chain, Layer, Level, sidecar};
use crate::compressed::CompressedFile;
use crate::error::{ImageError, Result, TrackFault};
use crate::format::{
    ByteOrder, Compression, DEVICE_HEADER_BYTES, DeviceHeader, Format, Geometry, Header, Layout,
    Method, NullFormat, Packed, Role, codec, names, track,
};
use crate::fs::draft_name;
use crate::options::Options;
use crate::plain::{Part, PlainVolume};

#[derive(Clone, Debug)]
pub struct Target {
    pub path: PathBuf,
    pub format: Format,
    pub method: Method,
    /// Given a level, even tracks that have the right method are compressed again.
    pub level: Option<u32>,
    pub order: ByteOrder,
    /// Cuts a plain CKD volume into files of at most this size.
    pub part_bytes_max: Option<u64>,
}

/// What a new file takes from the volume, and not from the [`Target`].
pub struct Shape {
    pub geometry: Geometry,
    pub like: Option<DeviceHeader>,
    pub null_format: NullFormat,
}

pub struct Output {
    pub chain: Chain,
    /// The file by which the volume is opened comes first.
    pub paths: Vec<PathBuf>,
}

impl Shape {
    pub fn of(source: &Chain) -> Self {
        let like = source.levels[0].device_header();
        Self { geometry: source.geometry, like, null_format: source.null_format() }
    }
}

/// One output file.
struct Planned {
    path: PathBuf,
    tracks: Range<u32>,
}

impl Target {
    pub(super) fn unsuitable<T>(&self, reason: &'static str) -> Result<T> {
        Err(ImageError::Unsuitable { path: self.path.clone(), reason })
    }

    fn plan(&self, geometry: Geometry) -> Result<Vec<Planned>> {
        match (geometry.is_fba(), self.format.is_fba()) {
            (true, false) => {
                return self.unsuitable("an FBA volume converts to fba, cfba or cfba64");
            }
            (false, true) => {
                return self.unsuitable("a CKD volume converts to ckd, cckd or cckd64");
            }
            _ => {}
        }
        let tracks = geometry.tracks();
        let whole = vec![Planned { path: self.path.clone(), tracks: 0..tracks }];
        let (Geometry::Ckd(ckd), Format::Ckd, Some(bytes)) =
            (geometry, self.format, self.part_bytes_max)
        else {
            return Ok(whole);
        };
        let cylinders = bytes.saturating_sub(DEVICE_HEADER_BYTES as u64) / ckd.cylinder_bytes();
        if cylinders >= ckd.cylinders.into() {
            return Ok(whole);
        }
        // A first part that ends at cylinder 0 would look like the last.
        if cylinders < 2 || ckd.cylinders.div_ceil(cylinders as u32) as usize > names::PARTS_MAX {
            return self
                .unsuitable("the parts are too small: at most 27, of two cylinders or more");
        }
        let (first_name, step) = (names::first_part(&self.path), cylinders as u32 * ckd.heads);
        let part = |(number, first): (usize, u32)| Planned {
            path: names::part(&first_name, number),
            tracks: first..tracks.min(first + step),
        };
        Ok((1..).zip((0..tracks).step_by(step as usize)).map(part).collect())
    }

    async fn create_compressed(
        &self,
        host: &Host,
        path: &Path,
        role: Role,
        shape: &Shape,
    ) -> Result<Layer> {
        let layout = Layout { order: self.order, is_64_bit: self.format.is_64_bit() };
        let mut header = Header::new(shape.geometry, role, layout, shape.like.as_ref());
        header.null_format = shape.null_format;
        header.compression = Compression { method: self.method, level: self.level };
        let file = host.fs.draft(path, None).await?;
        Ok(Layer::Compressed(CompressedFile::create(file, header, 1).await?))
    }
}

async fn create_plain(host: &Host, plan: &[Planned], shape: &Shape) -> Result<Layer> {
    let (geometry, mut parts) = (shape.geometry, Vec::new());
    let header = DeviceHeader::new(geometry, Role::Plain, false, shape.like.as_ref());
    for (number, Planned { path, tracks }) in (1..).zip(plan) {
        let file = host.fs.draft(path, None).await?;
        let bytes = match geometry {
            Geometry::Fba { sectors } => u64::from(sectors) * 512,
            Geometry::Ckd(ckd) => {
                let mut header = header.clone();
                let is_last = tracks.end == geometry.tracks();
                let last_cylinder = if is_last { 0 } else { tracks.end / ckd.heads - 1 };
                header.set_part(if plan.len() > 1 { number } else { 0 }, last_cylinder as u16);
                file.write(0, header.0.to_vec()).await?;
                DEVICE_HEADER_BYTES as u64 + tracks.len() as u64 * u64::from(ckd.track_bytes)
            }
        };
        parts.push(Part { file, first_track: tracks.start, bytes });
    }
    let header = if geometry.is_fba() { None } else { Some(header) };
    Ok(Layer::Plain(PlainVolume::new(geometry, header, parts)))
}

/// Fails if the name is taken, or a sidecar waits for a file of that name.
pub async fn check_vacant(host: &Host, path: &Path) -> Result<()> {
    for path in [path.into(), sidecar::name(path)] {
        if host.fs.exists(&path).await? {
            return Err(ImageError::Exists { path });
        }
    }
    Ok(())
}

impl Output {
    /// Whatever happens next, [`Output::finish`] is due.
    pub async fn begin(host: &Host, target: &Target, shape: &Shape) -> Result<Self> {
        let plan = target.plan(shape.geometry)?;
        for file in &plan {
            check_vacant(host, &file.path).await?;
        }
        let layer = if target.format.is_compressed() {
            target.create_compressed(host, &target.path, Role::Base, shape).await?
        } else {
            create_plain(host, &plan, shape).await?
        };
        let chain = Chain::of(host, Options::new(&plan[0].path), Level::new(layer));
        Ok(Self { chain, paths: plan.into_iter().map(|file| file.path).collect() })
    }

    /// Later writes go to the new shadow.
    pub async fn add_shadow(&mut self, path: &Path, target: &Target, shape: &Shape) -> Result<()> {
        self.paths.push(path.into());
        let layer = target.create_compressed(&self.chain.host, path, Role::Shadow, shape).await?;
        self.chain.levels.push(Level::new(layer));
        Ok(())
    }

    /// `None` for a plain file.
    pub fn compression(&self) -> Option<Compression> {
        self.chain.top().compressed().map(|file| file.header().compression)
    }

    /// Names the files if they were `written`, and otherwise removes them.
    pub async fn finish(&self, mut written: Result<()>) -> Result<()> {
        let (fs, mut leftovers) = (&self.chain.host.fs, Vec::new());
        for path in self.paths.iter().rev() {
            if written.is_ok() {
                written = fs.publish(path, false).await;
            }
            leftovers.push(if written.is_ok() { path.clone() } else { draft_name(path) });
        }
        if written.is_err() {
            let sidecars = self.chain.levels.iter().filter_map(|level| level.sidecar());
            leftovers.extend(sidecars.map(|sidecar| sidecar.file.path().into()));
            for path in leftovers {
                // The first error is the one that explains.
                let _ = fs.remove(&path).await;
            }
        }
        written
    }
}

/// Checks a track and puts it in the output's form. `compression` is `None` for a plain file.
pub fn repack(
    geometry: Geometry,
    track: u32,
    packed: Packed,
    compression: Option<Compression>,
) -> Result<Packed, TrackFault> {
    match (packed, compression) {
        (Packed::Null(format), Some(_)) if format.fits(geometry) => Ok(Packed::Null(format)),
        (Packed::Image(mut image), Some(Compression { method, level: None }))
            if method != Method::None
                && codec::image_method(geometry, track, &image)? == method =>
        {
            image.truncate(codec::expand(geometry, track, &image)?.1);
            image[0] = method as u8;
            Ok(Packed::Image(image))
        }
        (packed, Some(compression)) => {
            Packed::of(geometry, track, &packed.into_slot(geometry, track)?, compression)
        }
        (packed, None) => {
            let slot = packed.into_slot(geometry, track)?;
            track::length(geometry, track, &slot).map(|_| Packed::Slot(slot))
        }
    }
}
