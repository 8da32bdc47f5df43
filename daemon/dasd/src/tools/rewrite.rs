//! Writes a compressed file afresh beside itself, then takes its place in one rename.

use std::collections::BTreeMap;
use std::fmt;
use std::path::Path;

use vdm_io::Openers;

use super::{Host, Progress};
use crate::chain::{BATCH_TRACKS, Files, Kind, probe};
use crate::compressed::{CompressedFile, Stored, Survey};
use crate::error::{ImageError, Result};
use crate::format::{Entry, Header, NullFormat, Role};
use crate::fs::{File, Mode, all, draft_name};
use crate::options::Options;

/// What a track becomes in place of what the tables say.
pub enum Substitute {
    /// Null in a base, and taken from the file below in a shadow.
    Nothing,
    Null(NullFormat),
    /// The bytes at this place, with a correct header for this compression code.
    Image {
        offset: u64,
        bytes: u16,
        code: u8,
    },
}

/// `None` if the new file has the same already.
async fn source(
    file: &dyn File,
    survey: &Survey,
    track: u32,
    substitute: Option<&Substitute>,
) -> Result<Option<Stored>> {
    let header = &survey.header;
    let image = match (substitute, survey.entry(track)) {
        (Some(Substitute::Nothing), _) | (None, None | Some(Entry::Below)) => return Ok(None),
        (Some(&Substitute::Null(format)), _) => return Ok(Some(Stored::Null(format as u16))),
        (None, Some(Entry::Null(code))) => {
            let format = header.null_format.select(code);
            let is_implied = header.role == Role::Base && format == header.null_format;
            return Ok(if is_implied { None } else { Some(Stored::Null(format as u16)) });
        }
        (None, Some(Entry::Image { offset, bytes, .. })) => file.read(offset, bytes.into()).await?,
        (Some(&Substitute::Image { offset, bytes, code }), _) => {
            let mut image = file.read(offset, bytes.into()).await?;
            image[0] = code;
            image[1..5].copy_from_slice(&header.geometry.address(track));
            image
        }
    };
    // `dasdinit` stores such a track, and `cckdcdsk` then objects to it.
    let is_bare = header.role != Role::Sidecar
        && !header.geometry.is_fba()
        && NullFormat::of(header.geometry, track, &image) == Some(NullFormat::Bare);
    Ok(Some(if is_bare { Stored::Null(NullFormat::Bare as u16) } else { Stored::Image(image) }))
}

/// `file` is open for writing, which keeps others away. Returns the new length.
pub async fn rewrite(
    host: &Host,
    file: &dyn File,
    survey: &Survey,
    header: Header,
    substitutes: &BTreeMap<u32, Substitute>,
    progress: Progress<'_>,
) -> Result<u64> {
    let (path, tracks) = (file.path(), survey.header.entries());
    let draft = host.fs.draft(path, Some(path)).await?;
    let written = async {
        let copy = CompressedFile::create(draft, header, 1).await?;
        for first in (0..tracks).step_by(BATCH_TRACKS) {
            let batch = first..tracks.min(first + BATCH_TRACKS as u32);
            let reads =
                batch.clone().map(|track| source(file, survey, track, substitutes.get(&track)));
            let stored = batch.clone().zip(all(reads).await?);
            copy.put(stored.filter_map(|(track, stored)| Some((track, stored?))).collect()).await?;
            progress(batch.end.into(), tracks.into());
        }
        copy.settle().await?;
        // Hercules may have started meanwhile, and would go on with a file that has no name.
        file.check_free_of(Openers::All).await?;
        host.fs.publish(path, true).await?;
        copy.file.length().await
    };
    let written = written.await;
    if written.is_err() {
        // The first error is the one that explains.
        let _ = host.fs.remove(&draft_name(path)).await;
    }
    written
}

#[derive(Clone, Debug, serde::Serialize)]
pub struct Compacted {
    pub path: String,
    pub old_bytes: u64,
    pub new_bytes: u64,
}

impl fmt::Display for Compacted {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "compacted {} from {} to {} bytes", self.path, self.old_bytes, self.new_bytes)
    }
}

/// Removes all free space from one base or shadow file.
pub async fn compact(host: &Host, path: &Path, progress: Progress<'_>) -> Result<Compacted> {
    let path = &host.fs.follow(path).await?;
    let file = host.fs.open(path, Mode::Write).await?;
    if probe(&*host.fs, &*file, false).await? != Kind::Compressed {
        let reason = "a plain image has no free space; `vdmdasd convert` compresses it";
        return Err(ImageError::Unsuitable { path: path.into(), reason });
    }
    let survey = sound_survey(&*file).await?;
    let header = survey.header.clone();
    let new_bytes = rewrite(host, &*file, &survey, header, &BTreeMap::new(), progress).await?;
    Ok(Compacted { path: path.display().to_string(), old_bytes: survey.file_bytes, new_bytes })
}

/// Gives the 64-bit format to the file that takes an image's writes. Its name and tracks stay.
pub async fn widen(host: &Host, options: &Options, progress: Progress<'_>) -> Result<()> {
    let files = Files::find(&*host.fs, options).await?;
    let path = files.paths.last().expect("a chain has a base");
    if options.read_only_base && files.paths.len() == 1 {
        return Err(ImageError::ReadOnly);
    }
    let file = host.fs.open(path, Mode::Write).await?;
    let is_plain_fba = options.plain_fba && files.paths.len() == 1;
    if probe(&*host.fs, &*file, is_plain_fba).await? != Kind::Compressed {
        let reason = "a plain image has no limit of 4 GiB";
        return Err(ImageError::Unsuitable { path: path.into(), reason });
    }
    let survey = sound_survey(&*file).await?;
    if survey.header.layout.is_64_bit {
        return Err(ImageError::Unsuitable { path: path.into(), reason: "it is 64-bit already" });
    }
    let header = survey.header.widened();
    rewrite(host, &*file, &survey, header, &BTreeMap::new(), progress).await.map(drop)
}

async fn sound_survey(file: &dyn File) -> Result<Survey> {
    let survey = Survey::take(file).await?;
    match survey.damage.first() {
        Some(damage) => Err(ImageError::damaged(file.path(), damage.clone())),
        None => Ok(survey),
    }
}
