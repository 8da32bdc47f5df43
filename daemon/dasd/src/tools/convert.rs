//! Copies a volume into a new file of any format.

use std::collections::BTreeSet;
use std::fmt;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use futures_util::{StreamExt, stream};

use super::{Host, Progress, jobs_in_flight};
use crate::chain::{BATCH_TRACKS, Chain, Found, Layer, Level, sidecar};
use crate::compressed::CompressedFile;
use crate::error::{ImageError, Result, TrackFault};
use crate::format::{
    ByteOrder, Compression, DEVICE_HEADER_BYTES, Format, Geometry, Header, Layout, Method, Packed,
    Role, codec, names, track,
};
use crate::fs::{Mode, all, draft_name};
use crate::options::Options;
use crate::plain::{Part, PlainVolume};

/// Tracks in one job for the worker pool.
const JOB_TRACKS: u32 = 16;

/// The disk starts on each stretch of this many tracks while later ones are being made.
const SYNC_TRACKS: u32 = 32 * JOB_TRACKS;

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

#[derive(Clone, Debug, serde::Serialize)]
pub struct Converted {
    pub files: Vec<String>,
    pub format: Format,
    pub tracks: u32,
    pub size_bytes: u64,
    pub sidecar_tracks: u64,
}

impl fmt::Display for Converted {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { files, format, tracks, size_bytes, sidecar_tracks } = self;
        write!(f, "wrote {}: {format}, {tracks} tracks, {size_bytes} bytes", files.join(", "))?;
        if *sidecar_tracks > 0 {
            write!(f, "; {sidecar_tracks} tracks have more in the sidecar")?;
        }
        Ok(())
    }
}

/// One output file.
struct Planned {
    path: PathBuf,
    tracks: Range<u32>,
}

impl Target {
    fn unsuitable<T>(&self, reason: &'static str) -> Result<T> {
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
            path: names::numbered(&first_name, number),
            tracks: first..tracks.min(first + step),
        };
        Ok((1..).zip((0..tracks).step_by(step as usize)).map(part).collect())
    }

    async fn create(&self, source: &Chain, plan: &[Planned]) -> Result<Layer> {
        let (fs, geometry) = (&source.host.fs, source.geometry);
        if self.format.is_compressed() {
            let layout = Layout { order: self.order, is_64_bit: self.format.is_64_bit() };
            let like = source.levels[0].device_header();
            let mut header = Header::new(geometry, Role::Base, layout, like.as_ref());
            header.null_format = source.null_format();
            header.compression = Compression { method: self.method, level: self.level };
            let file = fs.draft(&self.path, None).await?;
            return Ok(Layer::Compressed(CompressedFile::create(file, header, 1).await?));
        }
        let mut parts = Vec::new();
        for (number, Planned { path, tracks }) in (1..).zip(plan) {
            let file = fs.draft(path, None).await?;
            let bytes = match geometry {
                Geometry::Fba { sectors } => u64::from(sectors) * 512,
                Geometry::Ckd(ckd) => {
                    let mut header = source.flat_header();
                    let is_last = tracks.end == geometry.tracks();
                    let last_cylinder = if is_last { 0 } else { tracks.end / ckd.heads - 1 };
                    header.set_part(if plan.len() > 1 { number } else { 0 }, last_cylinder as u16);
                    file.write(0, header.0.to_vec()).await?;
                    DEVICE_HEADER_BYTES as u64 + tracks.len() as u64 * u64::from(ckd.track_bytes)
                }
            };
            parts.push(Part { file, first_track: tracks.start, bytes });
        }
        let header = (!geometry.is_fba()).then(|| source.flat_header());
        Ok(Layer::Plain(PlainVolume::new(geometry, header, parts)))
    }
}

/// Checks a track and puts it in the output's form. `compression` is `None` for a plain file.
fn repack(
    geometry: Geometry,
    track: u32,
    packed: Packed,
    compression: Option<Compression>,
) -> Result<Packed, TrackFault> {
    match (packed, compression) {
        (Packed::Null(format), Some(_)) => Ok(Packed::Null(format)),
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

async fn copy_tracks(source: &Chain, output: &Chain, progress: Progress<'_>) -> Result<()> {
    let (geometry, tracks) = (source.geometry, source.geometry.tracks());
    let compression = output.top().compressed().map(|file| file.header().compression);
    let job = async |first: u32| {
        let end = tracks.min(first + JOB_TRACKS);
        let found = all((first..end).map(|track| source.find(track))).await?;
        let repack = move |Found { packed, origin }| {
            let packed = repack(geometry, origin.track, packed, compression);
            Ok((origin.track, packed.map_err(|fault| origin.damaged(fault))?))
        };
        let packed = source.host.runtime.offload(move || found.into_iter().map(repack).collect());
        let mut packed: Result<Vec<_>> = packed.await;
        // A plain file takes its tracks in any order, and from several tasks.
        if let (None, Ok(slots)) = (compression, &mut packed) {
            output.write_packed(std::mem::take(slots)).await?;
        }
        Ok::<_, ImageError>((end, packed?))
    };
    let jobs = (0..tracks).step_by(JOB_TRACKS as usize).map(job);
    let mut jobs = stream::iter(jobs).buffered(jobs_in_flight());
    let (files, mut syncs) = (output.top().files(), Vec::new());
    while let Some(outcome) = jobs.next().await {
        let (end, packed) = outcome?;
        output.write_packed(packed).await?;
        if end.is_multiple_of(SYNC_TRACKS) {
            all(std::mem::take(&mut syncs)).await?;
            syncs.extend(files.iter().map(|file| file.sync()));
        }
        progress(end.into(), tracks.into());
    }
    all(syncs).await?;
    output.settle().await
}

/// Keeps the tracks view of the copy the same as that of the source.
async fn copy_records(source: &Chain, output: &Chain) -> Result<()> {
    let sidecars = source.levels.iter().filter_map(|level| level.sidecar());
    let tracks: BTreeSet<u32> = sidecars.flat_map(|sidecar| sidecar.stored_tracks()).collect();
    for batch in Vec::from_iter(tracks).chunks(BATCH_TRACKS) {
        let slots = all(batch.iter().map(|&track| source.read(track))).await?;
        output.write(batch.iter().copied().zip(slots.into_iter().map(Arc::new)).collect()).await?;
    }
    output.settle().await
}

/// The output gets its name only once it is complete and durable, and never an existing file's.
pub async fn convert(
    host: &Host,
    options: Options,
    target: &Target,
    progress: Progress<'_>,
) -> Result<Converted> {
    let source = match Chain::open(host, options.clone(), Mode::Read).await {
        // The request says what the file is.
        Err(ImageError::Foreign { .. }) if target.format.is_fba() => {
            Chain::open(host, Options { plain_fba: true, ..options }, Mode::Read).await?
        }
        outcome => outcome?,
    };
    let plan = target.plan(source.geometry)?;
    for path in plan.iter().map(|file| file.path.clone()).chain([sidecar::name(&plan[0].path)]) {
        if host.fs.exists(&path).await? {
            return Err(ImageError::Exists { path });
        }
    }
    let level = Level::new(target.create(&source, &plan).await?);
    let output = Chain::of(host, Options::new(&plan[0].path), level);
    let written = async {
        copy_tracks(&source, &output, progress).await?;
        copy_records(&source, &output).await?;
        // The first part last, since it is the name by which the volume is opened.
        for file in plan.iter().rev() {
            host.fs.publish(&file.path, false).await?;
        }
        Ok(())
    };
    if let Err(error) = written.await {
        let sidecar = output.top().sidecar().map(|sidecar| sidecar.file.path().into());
        for path in plan.iter().map(|file| draft_name(&file.path)).chain(sidecar) {
            // The first error is the one that explains.
            let _ = host.fs.remove(&path).await;
        }
        return Err(error);
    }
    let status = output.top().status(0);
    Ok(Converted {
        files: plan.iter().map(|file| file.path.display().to_string()).collect(),
        format: target.format,
        tracks: source.geometry.tracks(),
        size_bytes: status.size_bytes,
        sidecar_tracks: status.sidecar_tracks,
    })
}
