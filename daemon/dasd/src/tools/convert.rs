//! Copies a volume into new files of any format.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use futures_util::future::join_all;
use futures_util::{StreamExt, stream};

use super::output::{Output, Shape, Target, check_vacant, repack};
use super::repair::runs;
use super::{Host, Progress, jobs_in_flight};
use crate::chain::{BATCH_TRACKS, Chain, Files, Found};
use crate::error::{ImageError, OnDamage, Result};
use crate::format::{Ckd, Compression, Entry, Format, Geometry, NullFormat, Packed, track};
use crate::fs::all;
use crate::options::Options;

/// Tracks in one job for the worker pool.
const JOB_TRACKS: usize = 16;

/// The disk starts on each stretch of this many tracks while later ones are being made.
const SYNC_TRACKS: usize = 32 * JOB_TRACKS;

/// What to copy. By default: every track without fail, with the shadows folded into the base.
#[derive(Clone, Debug, Default)]
pub struct Scope {
    /// The size of the copy. With 0 it ends after the last cylinder that is in use.
    pub cylinders: Option<u32>,
    /// So many tracks may be unreadable.
    pub errors_max: u32,
    /// Each shadow is copied to a new one with these names.
    pub shadow_template: Option<PathBuf>,
}

#[derive(Clone, Debug, serde::Serialize)]
pub struct Converted {
    pub files: Vec<String>,
    pub format: Format,
    pub tracks: u32,
    pub size_bytes: u64,
    pub sidecar_tracks: u64,
    /// They could not be read. In the copy they are empty, or end before the damage.
    pub lost_tracks: Vec<u32>,
    pub notes: Vec<String>,
}

impl fmt::Display for Converted {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { files, format, tracks, size_bytes, sidecar_tracks, lost_tracks, notes } = self;
        write!(f, "wrote {}: {format}, {tracks} tracks, {size_bytes} bytes", files.join(", "))?;
        if *sidecar_tracks > 0 {
            write!(f, "; {sidecar_tracks} tracks have more in the sidecar")?;
        }
        if !lost_tracks.is_empty() {
            write!(f, "\nLOST in the copy, if they held anything: tracks {}", runs(lost_tracks))?;
        }
        for note in notes {
            write!(f, "\nnote: {note}")?;
        }
        Ok(())
    }
}

/// A track in the output's form. With an error, it stands in for one that could not be read.
struct Copied {
    track: u32,
    packed: Packed,
    error: Option<ImageError>,
}

impl Copied {
    fn new(shape: (Geometry, Option<Compression>), track: u32, found: Result<Found>) -> Self {
        let (geometry, compression) = shape;
        let mut substitute = Packed::Null(NullFormat::Bare);
        let outcome = found.and_then(|Found { packed, origin }| {
            if let Packed::Slot(slot) = &packed
                && track::length(geometry, track, slot).is_err()
            {
                substitute = Packed::Slot(track::salvage(geometry, track, slot));
            }
            repack(geometry, track, packed, compression).map_err(|fault| origin.damaged(fault))
        });
        match outcome {
            Ok(packed) => Self { track, packed, error: None },
            Err(error) => {
                let packed = repack(geometry, track, substitute, compression).expect("it is sound");
                Self { track, packed, error: Some(error) }
            }
        }
    }
}

struct Copier<'a> {
    errors_max: u32,
    lost: RefCell<BTreeSet<u32>>,
    progress: Progress<'a>,
}

impl Copier<'_> {
    /// Fails if that is one unreadable track too many.
    fn lose(&self, track: u32, error: ImageError) -> Result<()> {
        let mut lost = self.lost.borrow_mut();
        lost.insert(track);
        match self.errors_max {
            0 => Err(error),
            most if lost.len() > most as usize => {
                Err(ImageError::TooManyErrors { most, error: error.into() })
            }
            _ => Ok(()),
        }
    }

    async fn copy_tracks(&self, source: &Chain, output: &Output, tracks: &[u32]) -> Result<()> {
        let (shape, output) = ((source.geometry, output.compression()), &output.chain);
        let job = async |tracks: &[u32]| {
            let found = join_all(tracks.iter().map(async |&at| (at, source.find(at).await))).await;
            let copy = move |(track, found)| Copied::new(shape, track, found);
            let copied: Vec<_> =
                source.host.runtime.offload(move || found.into_iter().map(copy).collect()).await;
            let (mut ready, mut errors) = (Vec::new(), Vec::new());
            for Copied { track, packed, error } in copied {
                ready.push((track, packed));
                errors.extend(error.map(|error| (track, error)));
            }
            // A plain file takes its tracks in any order, and from several tasks.
            if output.top().compressed().is_none() {
                output.write_packed(std::mem::take(&mut ready)).await?;
            }
            Ok::<_, ImageError>((ready, errors))
        };
        let mut jobs = stream::iter(tracks.chunks(JOB_TRACKS).map(job)).buffered(jobs_in_flight());
        let (files, mut syncs, mut done) = (output.top().files(), Vec::new(), 0);
        while let Some(outcome) = jobs.next().await {
            let (ready, errors) = outcome?;
            for (track, error) in errors {
                self.lose(track, error)?;
            }
            output.write_packed(ready).await?;
            done = tracks.len().min(done + JOB_TRACKS);
            if done.is_multiple_of(SYNC_TRACKS) {
                all(std::mem::take(&mut syncs)).await?;
                syncs.extend(files.iter().map(|file| file.sync()));
            }
            (self.progress)(done as u64, tracks.len() as u64);
        }
        all(syncs).await?;
        output.settle().await
    }

    /// Keeps the tracks view of the copy the same as that of the source.
    async fn copy_records(&self, source: &Chain, output: &Chain) -> Result<()> {
        // The levels below those of the output's top have been copied already.
        let levels = &source.levels[output.levels.len() - 1..];
        let sidecars = levels.iter().filter_map(|level| level.sidecar());
        let tracks: BTreeSet<u32> = sidecars.flat_map(|sidecar| sidecar.stored_tracks()).collect();
        for batch in Vec::from_iter(tracks).chunks(BATCH_TRACKS) {
            let mut slots = Vec::new();
            for &track in batch {
                let is_header = track == source.header_track();
                if !is_header && track >= output.geometry.tracks() {
                    continue;
                }
                let place = if is_header { output.header_track() } else { track };
                match source.read(track).await {
                    Ok(slot) => slots.push((place, Arc::new(slot))),
                    Err(error) => self.lose(track, error)?,
                }
            }
            output.write(slots).await?;
        }
        output.settle().await
    }

    /// Copies `source` so that the top of `output` holds what the files below it lack.
    async fn copy_level(&self, source: &Chain, output: &Output) -> Result<()> {
        let tracks = if output.chain.levels.len() == 1 {
            (0..output.chain.geometry.tracks()).collect()
        } else {
            shadowed_tracks(source, &output.chain).await?
        };
        self.copy_tracks(source, output, &tracks).await?;
        self.copy_records(source, &output.chain).await
    }
}

/// The tracks that the new, empty top of `output` needs in order to be like that of `source`.
async fn shadowed_tracks(source: &Chain, output: &Chain) -> Result<Vec<u32>> {
    let top = source.top().compressed().expect("a shadow is compressed");
    // A shadow's header also changes what the null entries below it mean.
    let changes_nulls =
        |chain: &Chain| chain.null_format() != chain.lowest(chain.levels.len() - 1).null_format();
    let (nulls_differ, mut tracks) = (changes_nulls(source) || changes_nulls(output), Vec::new());
    for track in 0..output.geometry.tracks() {
        if top.entry(track).await != Ok(Entry::Below)
            || source.top().has_record(track).await != Ok(false)
            || (nulls_differ && source.blank(track).await != Ok(output.blank(track).await?))
        {
            tracks.push(track);
        }
    }
    Ok(tracks)
}

/// Whether the track holds more than formatting leaves. One that cannot be read may.
async fn is_in_use(source: &Chain, track: u32) -> bool {
    if let Ok(Some(_)) = source.blank(track).await {
        return false;
    }
    let Ok(slot) = source.read(track).await else { return true };
    let Ok(end) = track::length(source.geometry, track, &slot) else { return true };
    NullFormat::of(source.geometry, track, &slot[..end]).is_none()
}

async fn geometry_of_copy(source: &Chain, cylinders: Option<u32>) -> Result<Geometry> {
    let Some(mut cylinders) = cylinders else { return Ok(source.geometry) };
    let path = source.levels[0].path().into();
    let Geometry::Ckd(ckd) = source.geometry else {
        return Err(ImageError::Unsuitable { path, reason: "an FBA volume has no cylinders" });
    };
    if cylinders > ckd.cylinders {
        let reason = "it has fewer cylinders than that; `vdmdasd info` shows how many";
        return Err(ImageError::Unsuitable { path, reason });
    }
    if cylinders == 0 {
        let mut last = source.geometry.tracks() - 1;
        while last >= ckd.heads && !is_in_use(source, last).await {
            last -= 1;
        }
        cylinders = last / ckd.heads + 1;
    }
    Ok(Geometry::Ckd(Ckd { cylinders, ..ckd }))
}

/// The names for copies of the source's shadows.
async fn plan_shadows(source: &Chain, target: &Target, scope: &Scope) -> Result<Vec<PathBuf>> {
    if scope.shadow_template.is_none() {
        return Ok(Vec::new());
    }
    if !target.format.is_compressed() {
        return target.unsuitable("Hercules has shadows only over a compressed file");
    }
    let shadow_template = scope.shadow_template.clone();
    let options = Options { shadow_template, ..Options::new(&target.path) };
    let files = Files::find_none(&*source.host.fs, &options).await?;
    let mut paths = Vec::new();
    for level in 1..source.levels.len() {
        paths.push(files.new_shadow(level)?);
        check_vacant(&source.host, &paths[level - 1]).await?;
    }
    Ok(paths)
}

/// Copies a whole volume, with its shadows folded in.
pub async fn convert(
    host: &Host,
    options: Options,
    target: &Target,
    progress: Progress<'_>,
) -> Result<Converted> {
    convert_scope(host, options, target, &Scope::default(), progress).await
}

/// The source is never changed.
pub async fn convert_scope(
    host: &Host,
    options: Options,
    target: &Target,
    scope: &Scope,
    progress: Progress<'_>,
) -> Result<Converted> {
    let on_damage = if scope.errors_max == 0 { OnDamage::Refuse } else { OnDamage::Tolerate };
    let source = match Chain::open_to_read(host, options.clone(), on_damage).await {
        // The request says what the file is.
        Err(ImageError::Foreign { .. }) if target.format.is_fba() => {
            Chain::open_to_read(host, Options { plain_fba: true, ..options }, on_damage).await?
        }
        outcome => outcome?,
    };
    source.files.check_unambiguous()?;
    let shadows = plan_shadows(&source, target, scope).await?;
    let geometry = geometry_of_copy(&source, scope.cylinders).await?;
    let shape = |level: &Chain| Shape { geometry, ..Shape::of(level) };
    let base = source.lowest(source.levels.len() - shadows.len());
    let copier = Copier { errors_max: scope.errors_max, lost: RefCell::default(), progress };
    let mut output = Output::begin(host, target, &shape(&base)).await?;
    let written = async {
        copier.copy_level(&base, &output).await?;
        for (levels, path) in (2..).zip(&shadows) {
            let level = source.lowest(levels);
            output.add_shadow(path, target, &shape(&level)).await?;
            copier.copy_level(&level, &output).await?;
        }
        Ok(())
    };
    let written = written.await;
    output.finish(written).await?;

    let mut notes = Vec::from_iter(source.files.note());
    if let Err(error) = source.check_no_other_writer().await {
        notes.push(format!("the copy may lack recent writes, or mix old and new: {error}"));
    }
    let statuses: Vec<_> = output.chain.levels.iter().map(|level| level.status(0)).collect();
    Ok(Converted {
        files: output.paths.iter().map(|path| path.display().to_string()).collect(),
        format: target.format,
        tracks: geometry.tracks(),
        size_bytes: statuses.iter().map(|status| status.size_bytes).sum(),
        sidecar_tracks: statuses.iter().map(|status| status.sidecar_tracks).sum(),
        lost_tracks: copier.lost.take().into_iter().collect(),
        notes,
    })
}
