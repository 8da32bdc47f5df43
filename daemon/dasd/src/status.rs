//! Statistics of an open image.

use std::fmt;

use serde::Serialize;

use crate::format::Format;
use crate::options::ViewKind;

/// What was done to one file since it was opened.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Traffic {
    pub track_reads: u64,
    pub track_writes: u64,
    pub l2_reads: u64,
    pub l2_hits: u64,
    pub gc_steps: u64,
    pub gc_moved_bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum FileAccess {
    ReadOnly,
    ReadWrite,
}

/// The base or one shadow.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct FileStatus {
    /// 0 for the base.
    pub level: usize,
    pub path: String,
    pub format: Format,
    pub access: FileAccess,
    pub size_bytes: u64,
    pub free_bytes: u64,
    pub free_extents: u64,
    pub stored_tracks: u64,
    /// Tracks that are half rewritten or have bytes past their end marker.
    pub sidecar_tracks: u64,
    #[serde(flatten)]
    pub traffic: Traffic,
}

/// The track cache, read-ahead and deferred writes. All count tracks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Counters {
    pub cached_tracks: u64,
    pub cache_hits: u64,
    pub cache_misses: u64,
    pub read_aheads: u64,
    /// Read ahead, and evicted before anyone asked.
    pub read_aheads_wasted: u64,
    /// Waiting to be written now.
    pub deferred_tracks: u64,
    pub deferred_writes: u64,
    /// Changes to a track that was waiting already, which cost no further compression.
    pub merged_writes: u64,
    pub throttled_writes: u64,
    pub faked_writes: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Status {
    pub view: ViewKind,
    pub files: Vec<FileStatus>,
    pub counters: Counters,
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "LEVEL MODE        BYTES FREE HOLES  TRACKS SIDECAR    READS   WRITES L2-READS  L2-HITS \
             GC-STEPS     GC-BYTES FILE"
        )?;
        for file in &self.files {
            let traffic = &file.traffic;
            writeln!(
                f,
                "{:>5} {:>4} {:>12} {:>3}% {:>5} {:>7} {:>7} {:>8} {:>8} {:>8} {:>8} {:>8} {:>12} {}",
                file.level,
                if file.access == FileAccess::ReadWrite { "rw" } else { "ro" },
                file.size_bytes,
                file.free_bytes * 100 / file.size_bytes.max(1),
                file.free_extents,
                file.stored_tracks,
                file.sidecar_tracks,
                traffic.track_reads,
                traffic.track_writes,
                traffic.l2_reads,
                traffic.l2_hits,
                traffic.gc_steps,
                traffic.gc_moved_bytes,
                file.path,
            )?;
        }
        let Counters { cached_tracks, cache_hits, cache_misses, .. } = self.counters;
        let Counters { read_aheads, read_aheads_wasted, .. } = self.counters;
        let Counters { deferred_tracks, deferred_writes, merged_writes, .. } = self.counters;
        let Counters { throttled_writes, faked_writes, .. } = self.counters;
        writeln!(f, "view:        {}", self.view)?;
        writeln!(f, "track cache: {cached_tracks} held, {cache_hits} hits, {cache_misses} misses")?;
        writeln!(f, "read-ahead:  {read_aheads} tracks, {read_aheads_wasted} never used")?;
        write!(
            f,
            "writes:      {deferred_tracks} waiting, {deferred_writes} done, {merged_writes} merged, \
             {throttled_writes} throttled, {faked_writes} faked"
        )
    }
}
