//! Writes a compressed file afresh beside itself, then takes its place in one rename.

use std::collections::BTreeMap;
use std::fmt;
use std::path::Path;

use super::{Host, Progress};
use crate::chain::{self, BATCH_TRACKS, Kind, probe};
use crate::compressed::{CompressedFile, Stored, Survey};
use crate::error::{ImageError, Result};
use crate::format::{Entry, NullFormat, Role};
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
            return Ok((!is_implied).then_some(Stored::Null(format as u16)));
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
    substitutes: &BTreeMap<u32, Substitute>,
    progress: Progress<'_>,
) -> Result<u64> {
    let (path, tracks) = (file.path(), survey.header.entries());
    let draft = host.fs.draft(path, Some(path)).await?;
    let written = async {
        let copy = CompressedFile::create(draft, survey.header.clone(), 1).await?;
        for first in (0..tracks).step_by(BATCH_TRACKS) {
            let batch = first..tracks.min(first + BATCH_TRACKS as u32);
            let reads =
                batch.clone().map(|track| source(file, survey, track, substitutes.get(&track)));
            let stored = batch.clone().zip(all(reads).await?);
            copy.put(stored.filter_map(|(track, stored)| Some((track, stored?))).collect()).await?;
            progress(batch.end.into(), tracks.into());
        }
        copy.settle().await?;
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
    let path = &chain::paths(&*host.fs, &Options::new(path)).await?[0];
    let file = host.fs.open(path, Mode::Write).await?;
    if probe(&*host.fs, &*file, false).await? != Kind::Compressed {
        let reason = "a plain image has no free space; `vdmdasd convert` compresses it";
        return Err(ImageError::Unsuitable { path: path.into(), reason });
    }
    let survey = Survey::take(&*file).await?;
    if let Some(damage) = survey.damage.first() {
        return Err(ImageError::damaged(path, damage.clone()));
    }
    let new_bytes = rewrite(host, &*file, &survey, &BTreeMap::new(), progress).await?;
    Ok(Compacted { path: path.display().to_string(), old_bytes: survey.file_bytes, new_bytes })
}
