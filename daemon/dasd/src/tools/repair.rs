//! Salvages what it can from a damaged file, and keeps the damaged bytes under another name.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::rewrite::{Substitute, rewrite};
use super::verify::verify;
use super::{Host, Progress};
use crate::chain::{BATCH_TRACKS, Chain};
use crate::compressed::{Owner, Survey, free_list};
use crate::error::{Damage, Result, TrackFault};
use crate::format::track::{self, HOME_BYTES};
use crate::format::{Entry, Geometry, Method, NullFormat, Role, TABLE_TRACKS, codec};
use crate::fs::{File, Mode, with_suffix};

/// How much of a file is searched in one job, and the longest image that may start in it.
const WINDOW_BYTES: u64 = 1 << 20;
const IMAGE_BYTES_MAX: u64 = u16::MAX as u64;

#[derive(Clone, Debug, Default, serde::Serialize)]
pub struct Repair {
    /// Found again, or with a corrected address.
    pub salvaged_tracks: Vec<u32>,
    /// Now empty, cut short, or taken from the file below. Under a lost table, some were empty anyway.
    pub lost_tracks: Vec<u32>,
    /// Where the damaged bytes are now.
    pub backup: Option<String>,
}

/// `3-5, 9`.
pub(super) fn runs(tracks: &[u32]) -> String {
    let run = |run: &[u32]| match run {
        [first, .., last] => format!("{first}-{last}"),
        _ => run[0].to_string(),
    };
    tracks.chunk_by(|a, b| a + 1 == *b).map(run).collect::<Vec<_>>().join(", ")
}

impl fmt::Display for Repair {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "repaired")?;
        if !self.salvaged_tracks.is_empty() {
            let tracks = runs(&self.salvaged_tracks);
            write!(f, "\n  salvaged, possibly in an older version: tracks {tracks}")?;
        }
        if !self.lost_tracks.is_empty() {
            write!(f, "\n  LOST, if they held anything: tracks {}", runs(&self.lost_tracks))?;
        }
        if let Some(path) = &self.backup {
            write!(f, "\n  the damaged bytes are kept in {path}")?;
        }
        Ok(())
    }
}

async fn backup_name(host: &Host, path: &Path) -> Result<PathBuf> {
    let (mut name, mut number) = (with_suffix(path, ".damaged"), 1);
    while host.fs.exists(&name).await? {
        number += 1;
        name = with_suffix(path, &format!(".damaged{number}"));
    }
    Ok(name)
}

/// Finds the images that start in the first `starts` bytes of `window`. With `at_boundary`, the
/// window begins where an image would. Returns each image's track, offset and length, then the
/// offset at which to go on, and whether that is a boundary.
fn search(
    geometry: Geometry,
    window: &[u8],
    starts: usize,
    mut at_boundary: bool,
) -> (Vec<(u32, usize, usize)>, usize, bool) {
    let (mut images, mut at) = (Vec::new(), 0);
    while at < starts {
        let rest = &window[at..window.len().min(at + IMAGE_BYTES_MAX as usize)];
        let candidate = match *rest {
            [1, _, _, _, _, method, ..] if method & 0x0f == 8 => Some(rest),
            [2, _, _, _, _, b'B', b'Z', b'h', ..] => Some(rest),
            // Nothing vouches for uncompressed FBA sectors but their place.
            [0, ..] if geometry.is_fba() => {
                rest.get(..HOME_BYTES + geometry.slot_bytes()).filter(|_| at_boundary)
            }
            [0, _, _, _, _, _, _, _, _, 0, 0, 0, 8, ..] => {
                Some(&rest[..rest.len().min(geometry.slot_bytes())])
            }
            _ => None,
        };
        let found = candidate.and_then(|image| {
            let track = geometry.track_at(image[1..HOME_BYTES].try_into().ok()?)?;
            let (slot, bytes) = codec::expand(geometry, track, image).ok()?;
            track::is_regular(geometry, &slot).then_some((track, at, bytes))
        });
        at += found.map_or(1, |(_, _, bytes)| bytes);
        at_boundary = found.is_some();
        images.extend(found);
    }
    (images, at, at_boundary)
}

/// The parts of the file that no sound table or image claims. Those on a closed file's free list
/// are left out, because the tracks in them are known to be out of date.
async fn unclaimed(
    file: &dyn File,
    survey: &Survey,
    lost: &BTreeSet<u32>,
) -> Result<Vec<Range<u64>>> {
    let is_lost = |owner| matches!(owner, Owner::Track(track) if lost.contains(&track));
    let sound = survey.pieces.iter().filter(|(_, piece)| !is_lost(piece.owner));
    let mut claimed = free_list::read(file, &survey.header).await?;
    claimed.extend(sound.map(|(&offset, piece)| (offset, piece.bytes.into())));
    claimed.push((survey.file_bytes, 0));
    claimed.sort_unstable();
    let (mut gaps, mut at) = (Vec::new(), survey.header.data_offset());
    for (offset, bytes) in claimed {
        let gap = at..offset.min(survey.file_bytes);
        if !gap.is_empty() {
            gaps.push(gap);
        }
        at = at.max(offset.saturating_add(bytes));
    }
    Ok(gaps)
}

async fn search_file(
    host: &Host,
    file: &dyn File,
    survey: &Survey,
    lost: &BTreeSet<u32>,
) -> Result<BTreeMap<u32, Substitute>> {
    let (geometry, mut found) = (survey.header.geometry, BTreeMap::new());
    for gap in unclaimed(file, survey, lost).await? {
        let (mut start, mut at_boundary) = (gap.start, true);
        while start < gap.end {
            let starts = WINDOW_BYTES.min(gap.end - start);
            let bytes = (starts + IMAGE_BYTES_MAX).min(gap.end - start);
            let window = file.read(start, bytes as usize).await?;
            let job = move || (search(geometry, &window, starts as usize, at_boundary), window);
            let ((images, searched, ends_at_boundary), window) = host.runtime.offload(job).await;
            for (track, at, bytes) in images.into_iter().filter(|image| lost.contains(&image.0)) {
                let (offset, bytes) = (start + at as u64, bytes as u16);
                found.insert(track, Substitute::Image { offset, bytes, code: window[at] });
            }
            (start, at_boundary) = (start + searched as u64, ends_at_boundary);
        }
    }
    Ok(found)
}

/// The image that the track's own entry names, if it is sound after all (the fault was its
/// neighbour's) or if only its five-byte header is not.
async fn reconsider(file: &dyn File, survey: &Survey, track: u32) -> Result<Option<Substitute>> {
    let (header, address) = (&survey.header, survey.header.geometry.address(track));
    let Some(Entry::Image { offset, bytes, .. }) = survey.entry(track) else { return Ok(None) };
    if !survey.contains(offset, bytes) || usize::from(bytes) < HOME_BYTES {
        return Ok(None);
    }
    let mut image = file.read(offset, bytes.into()).await?;
    if verify(header, track, &image).is_ok() {
        return Ok(Some(Substitute::Image { offset, bytes, code: image[0] & 3 }));
    }
    let was_addressed = image[1..HOME_BYTES] == address;
    image[1..HOME_BYTES].copy_from_slice(&address);
    let code = [Method::Zlib, Method::Bzip2, Method::None]
        .map(|method| method as u8)
        .into_iter()
        .find(|&code| {
            image[0] = code;
            // Without the address, only record 0 shows that this is not some other track.
            codec::expand(header.geometry, track, &image).is_ok_and(|(slot, _)| {
                was_addressed
                    || (!header.geometry.is_fba() && slot[HOME_BYTES..].starts_with(&address))
            })
        });
    Ok(code.map(|code| Substitute::Image { offset, bytes, code }))
}

pub async fn compressed(
    host: &Host,
    file: &dyn File,
    survey: &Survey,
    damage: &[Damage],
    progress: Progress<'_>,
) -> Result<Repair> {
    let (mut lost, mut substitutes) = (BTreeSet::new(), BTreeMap::new());
    for damage in damage {
        match *damage {
            Damage::Table { first_track, .. } => {
                lost.extend(first_track..first_track + TABLE_TRACKS)
            }
            Damage::Track { track, offset: 0, fault: TrackFault::TooLong } => {
                substitutes.insert(track, Substitute::Null(NullFormat::Bare));
            }
            Damage::Track { track, .. } => drop(lost.insert(track)),
            _ => {}
        }
    }
    lost.retain(|&track| track < survey.header.entries());
    let mut found = BTreeMap::new();
    if !lost.is_empty() && survey.header.role != Role::Sidecar {
        found = search_file(host, file, survey, &lost).await?;
        for &track in &lost {
            found.extend(reconsider(file, survey, track).await?.map(|image| (track, image)));
        }
    }
    let (salvaged_tracks, lost_tracks): (_, Vec<_>) =
        lost.into_iter().partition(|track| found.contains_key(track));
    // A damaged header may name an empty track that the device cannot hold.
    let header = &survey.header;
    let needs_bare = header.role == Role::Base && !header.null_format.fits(header.geometry);
    let empty =
        || if needs_bare { Substitute::Null(NullFormat::Bare) } else { Substitute::Nothing };
    substitutes.extend(lost_tracks.iter().map(|&track| (track, empty())).chain(found));
    let mut backup = None;
    if !damage.is_empty() {
        let name = backup_name(host, file.path()).await?;
        host.fs.link(file.path(), &name).await?;
        backup = Some(name.display().to_string());
    }
    rewrite(host, file, survey, survey.header.clone(), &substitutes, progress).await?;
    Ok(Repair { salvaged_tracks, lost_tracks, backup })
}

/// Mends `tracks` in place, after saving their slots one after another in a new file.
pub async fn plain(chain: &Chain, tracks: Vec<u32>) -> Result<Repair> {
    let (host, geometry) = (&chain.host, chain.geometry);
    chain.top().set_mode(Mode::Write).await?;
    let chain = chain.clone().into_writable().await?;
    let slot = async |track| chain.find(track).await?.into_slot(geometry);
    let name = backup_name(host, chain.top().path()).await?;
    let backup = host.fs.draft(&name, Some(chain.top().path())).await?;
    for (offset, &track) in (0..).step_by(geometry.slot_bytes()).zip(&tracks) {
        backup.write(offset, slot(track).await?).await?;
    }
    backup.sync().await?;
    host.fs.publish(&name, false).await?;
    let mut repair = Repair { backup: Some(name.display().to_string()), ..Repair::default() };
    for batch in tracks.chunks(BATCH_TRACKS) {
        let mut slots = Vec::new();
        for &track in batch {
            let old = slot(track).await?;
            let new = track::salvage(geometry, track, &old);
            let end = track::length(geometry, track, &new).expect("salvage makes a sound track");
            let is_intact = old[HOME_BYTES..end] == new[HOME_BYTES..end];
            if is_intact {
                repair.salvaged_tracks.push(track);
            } else {
                repair.lost_tracks.push(track);
            }
            slots.push((track, Arc::new(new)));
        }
        chain.write_tracks(slots).await?;
    }
    chain.settle().await?;
    Ok(repair)
}
