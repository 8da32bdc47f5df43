//! Looks for damage in an image's files.

use std::fmt;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};
use serde::Serialize;
use vdm_io::Openers;

use super::repair::{self, Repair};
use super::verify::verify;
use super::{Host, Progress, jobs_in_flight};
use crate::chain::sidecar;
use crate::chain::{Chain, Files, Kind, Level, probe};
use crate::compressed::{Owner, Space, Survey, free_list};
use crate::error::{Damage, ImageError, OnDamage, Result, TrackFault};
use crate::format::track::{self, HOME_BYTES};
use crate::format::{Entry, Role, codec};
use crate::fs::{File, Mode};
use crate::options::Options;

/// The most findings of one kind that are printed for a file. JSON has them all.
const LINES_MAX: usize = 50;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[cfg_attr(feature = "clap", derive(clap::ValueEnum))]
pub enum CheckLevel {
    /// Headers, lookup tables and free space.
    #[cfg_attr(feature = "clap", value(name = "0"))]
    Tables = 0,
    /// Also each track's address.
    #[cfg_attr(feature = "clap", value(name = "1"))]
    Addresses = 1,
    /// Also each track's contents.
    #[cfg_attr(feature = "clap", value(name = "3"))]
    Contents = 3,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct FileReport {
    pub path: String,
    pub damage: Vec<String>,
    /// Worth knowing, but not damage.
    pub notes: Vec<String>,
    pub repair: Option<Repair>,
}

#[derive(Clone, Debug, Serialize)]
pub struct CheckReport {
    pub level: u8,
    /// Whether no damage remains.
    pub sound: bool,
    pub files: Vec<FileReport>,
    /// About the volume as a whole.
    pub notes: Vec<String>,
}

struct Checker<'a> {
    host: &'a Host,
    level: CheckLevel,
    repair: bool,
    progress: Progress<'a>,
}

fn irregular(track: u32) -> String {
    format!("track {track} can be read, but has unusual record numbers or heads")
}

/// Compares what a closed file says about its space with what its tables imply.
async fn check_accounts(file: &dyn File, survey: &Survey) -> Result<Vec<Damage>> {
    let (header, stored) = (&survey.header, survey.header.totals);
    let mut space = Space::new(header, survey.pieces.clone());
    // We leave no hole at the end of a file, but one is allowed there.
    if let Some(bytes) = stored.size_bytes.checked_sub(space.end).filter(|&bytes| bytes > 0) {
        space.holes.insert(space.end, bytes);
        (space.hole_bytes, space.end) = (space.hole_bytes + bytes, stored.size_bytes);
    }
    let actual = space.totals();
    let trailing_list_bytes = if stored.free_list_offset == stored.size_bytes {
        (actual.free_extents + 1) * header.layout.pair_bytes() as u64
    } else {
        0
    };
    let counters = [
        ("size", stored.size_bytes, actual.size_bytes),
        ("file length", stored.size_bytes + trailing_list_bytes, survey.file_bytes),
        ("used space", stored.used_bytes, actual.used_bytes),
        ("free space", stored.free_bytes, actual.free_bytes),
        ("largest hole", stored.largest_free_bytes, actual.largest_free_bytes),
        ("count of holes", stored.free_extents, actual.free_extents),
        ("slack", stored.slack_bytes, actual.slack_bytes),
    ];
    let wrong = counters.into_iter().filter(|(_, stored, actual)| stored != actual);
    let mut damage: Vec<_> =
        wrong.map(|(field, stored, actual)| Damage::Counter { field, stored, actual }).collect();
    let is_stray = space.holes.is_empty() && stored.free_list_offset != 0;
    if is_stray || free_list::read(file, header).await? != Vec::from_iter(space.holes) {
        damage.push(Damage::FreeList { offset: stored.free_list_offset });
    }
    Ok(damage)
}

/// Null entries that name a form too long for this device.
fn check_nulls(survey: &Survey) -> Vec<Damage> {
    let header = &survey.header;
    let misfit = |&track: &u32| match survey.entry(track) {
        Some(Entry::Null(code)) => !header.null_format.select(code).fits(header.geometry),
        _ => false,
    };
    let tracks = (0..header.geometry.tracks()).filter(misfit);
    tracks.map(|track| Damage::Track { track, offset: 0, fault: TrackFault::TooLong }).collect()
}

impl Checker<'_> {
    async fn check_file(&self, path: &Path, is_plain_fba: bool) -> Result<FileReport> {
        let mut report = FileReport { path: path.display().to_string(), ..FileReport::default() };
        let outcome = async {
            let file = self.host.fs.open(path, Mode::Read).await?;
            match probe(&*self.host.fs, &*file, is_plain_fba).await? {
                Kind::Compressed => self.check_compressed(&*file, &mut report).await,
                kind => self.check_plain(file, kind, &mut report).await,
            }
        };
        match outcome.await {
            Err(ImageError::Damaged { path: other, damage }) => {
                let place =
                    if other == path { String::new() } else { format!("{}: ", other.display()) };
                report.damage.push(format!("{place}{damage}"));
                report.notes.push("the check could not go on, and cannot repair this".into());
            }
            outcome => outcome?,
        }
        Ok(report)
    }

    async fn check_compressed(&self, file: &dyn File, report: &mut FileReport) -> Result<()> {
        let survey = Survey::take(file).await?;
        let mut damage = survey.damage.clone();
        if survey.header.opened {
            let note =
                "not closed cleanly, or open in Hercules; its next writer rebuilds the free space";
            report.notes.push(note.into());
        } else if damage.is_empty() {
            damage = check_accounts(file, &survey).await?;
        }
        damage.extend(check_nulls(&survey));
        if self.level > CheckLevel::Tables {
            damage.extend(self.check_images(file, &survey, &mut report.notes).await?);
        }
        report.damage = damage.iter().map(Damage::to_string).collect();
        if self.repair && (survey.header.opened || !damage.is_empty()) {
            file.set_mode(Mode::Write).await?;
            let repair = repair::compressed(self.host, file, &survey, &damage, self.progress);
            report.repair = Some(repair.await?);
        }
        Ok(())
    }

    async fn check_images(
        &self,
        file: &dyn File,
        survey: &Survey,
        notes: &mut Vec<String>,
    ) -> Result<Vec<Damage>> {
        let header = Arc::new(survey.header.clone());
        let is_deep = self.level == CheckLevel::Contents || header.role == Role::Sidecar;
        let images = survey.pieces.iter().filter_map(|(&offset, piece)| match piece.owner {
            Owner::Track(track) => Some((track, offset, piece.bytes)),
            Owner::Table(_) => None,
        });
        let total = images.clone().count() as u64;
        let jobs = images.map(|(track, offset, bytes)| {
            let header = header.clone();
            async move {
                let image =
                    file.read(offset, if is_deep { bytes.into() } else { HOME_BYTES }).await?;
                let outcome = if is_deep {
                    self.host.runtime.offload(move || verify(&header, track, &image)).await
                } else {
                    codec::image_method(header.geometry, track, &image).map(|_| true)
                };
                Ok::<_, ImageError>((track, offset, outcome))
            }
        });
        let (mut jobs, mut damage, mut done) =
            (stream::iter(jobs).buffered(jobs_in_flight()), vec![], 0);
        while let Some((track, offset, outcome)) = jobs.try_next().await? {
            match outcome {
                Ok(is_regular) if !is_regular => notes.push(irregular(track)),
                Ok(_) => {}
                Err(fault) => damage.push(Damage::Track { track, offset, fault }),
            }
            done += 1;
            (self.progress)(done, total);
        }
        Ok(damage)
    }

    async fn check_plain(
        &self,
        file: Rc<dyn File>,
        kind: Kind,
        report: &mut FileReport,
    ) -> Result<()> {
        let options = Options::new(file.path());
        let cache_tables = options.tuning.cache_tables;
        let level = Level::open(&*self.host.fs, file, kind, cache_tables, OnDamage::Refuse).await?;
        let chain = Chain::of(self.host, options, level);
        let (geometry, mut damaged) = (chain.geometry, Vec::new());
        // Any bytes are valid FBA sectors.
        if self.level == CheckLevel::Tables || geometry.is_fba() {
            return Ok(());
        }
        let reads = (0..geometry.tracks()).map(|track| chain.find(track));
        let mut reads = stream::iter(reads).buffered(jobs_in_flight());
        while let Some(found) = reads.try_next().await? {
            let (track, offset) = (found.origin.track, found.origin.offset);
            let slot = found.into_slot(geometry)?;
            match (track::length(geometry, track, &slot), self.level) {
                (Err(fault @ TrackFault::Address), _) | (Err(fault), CheckLevel::Contents) => {
                    report.damage.push(Damage::Track { track, offset, fault }.to_string());
                    damaged.push(track);
                }
                (_, CheckLevel::Contents) if !track::is_regular(geometry, &slot) => {
                    report.notes.push(irregular(track));
                }
                _ => {}
            }
            (self.progress)((track + 1).into(), geometry.tracks().into());
        }
        if self.repair && !damaged.is_empty() {
            report.repair = Some(repair::plain(&chain, damaged).await?);
        }
        Ok(())
    }
}

/// Checks a file (a shadow alone, too), the shadows that `options` names, and their sidecars.
/// `repair` implies the deepest level.
pub async fn check(
    host: &Host,
    options: Options,
    level: CheckLevel,
    repair: bool,
    progress: Progress<'_>,
) -> Result<CheckReport> {
    let level = if repair { CheckLevel::Contents } else { level };
    let (checker, mut files) = (Checker { host, level, repair, progress }, Vec::new());
    let found = Files::find(&*host.fs, &options).await?;
    found.check_unambiguous()?;
    let paths = &found.paths;
    if repair {
        // What looks like damage in a file that is being written may be none, and the reverse.
        for path in paths {
            host.fs.open(path, Mode::Read).await?.check_free_of(Openers::Writers).await?;
        }
    }
    for (index, path) in paths.iter().enumerate() {
        // First, because a plain file is read through it.
        let sidecar = sidecar::name(path);
        if host.fs.exists(&sidecar).await? {
            files.push(checker.check_file(&sidecar, false).await?);
        }
        files.push(checker.check_file(path, options.plain_fba && index == 0).await?);
    }
    let sound = files.iter().all(|file| file.damage.is_empty() || file.repair.is_some());
    if sound && paths.len() > 1 {
        // Sound files may still not belong together.
        Chain::open(host, options, Mode::Read).await?;
    }
    Ok(CheckReport { level: level as u8, sound, files, notes: Vec::from_iter(found.note()) })
}

impl fmt::Display for CheckReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, FileReport { path, damage, notes, repair }) in self.files.iter().enumerate() {
            if index > 0 {
                writeln!(f)?;
            }
            for (kind, lines) in [("", damage), ("note: ", notes)] {
                for line in lines.iter().take(LINES_MAX) {
                    writeln!(f, "{path}: {kind}{line}")?;
                }
                if lines.len() > LINES_MAX {
                    writeln!(f, "{path}: and {} more; --json lists all", lines.len() - LINES_MAX)?;
                }
            }
            match (repair, damage.is_empty()) {
                (Some(repair), _) => write!(f, "{path}: {repair}")?,
                (None, true) => write!(f, "{path}: no damage found at level {}", self.level)?,
                (None, false) => write!(f, "{path}: damaged; --repair salvages what it can")?,
            }
        }
        for note in &self.notes {
            write!(f, "\nnote: {note}")?;
        }
        Ok(())
    }
}
