//! One attempt at a read: from the FED, then from what is staged, and the rest from the BED.

use std::cell::RefCell;
use std::rc::Rc;

use futures_util::future::join_all;
use vdm_io::{ByteRange, IoBuf, SharedBuf};

use super::Volume;
use super::fills::Staged;
use super::parts::{CachedPart, Keep, Reader, add_run, cached_part, copy_overlap};
use super::request::run_all;
use super::staging::Piece;
use crate::admission::{Mode, View};
use crate::backing::{Devices, IoError};
use crate::fed::Fetched;
use crate::format::Entry;
use crate::replace::Placement;
use crate::statistics::HitCount;

/// Reading this much that is cached costs about as much as a second request would.
const BRIDGED_BYTES_MAX: u64 = 1 << 20;

/// The caller holds the range.
#[derive(Clone, Copy)]
pub(super) struct Reading<'a> {
    pub volume: &'a Volume,
    pub devices: &'a Devices,
    pub mode: &'a Rc<Mode>,
    pub range: ByteRange,
    pub keep: Keep<'a>,
    pub count: &'a HitCount,
}

/// What the FEDs did not have, in whole blocks.
#[derive(Default)]
struct Gaps {
    /// Blocks that nobody is fetching.
    missing: Vec<ByteRange>,
    /// Blocks that are staged.
    coming: Vec<ByteRange>,
    /// What the cache has of either kind, which is newer than the BED.
    partial: Vec<CachedPart>,
    /// One has lost dirty sectors, and a fill would put the BED's old ones in their place.
    is_damaged: bool,
}

impl Gaps {
    fn overlay(&self, range: ByteRange, data: &mut [u8]) {
        for cached in &self.partial {
            copy_overlap(cached.valid, &cached.data, range, data);
        }
    }
}

/// Segments end in any order.
fn sorted_runs(mut pieces: Vec<ByteRange>) -> Vec<ByteRange> {
    pieces.sort_unstable();
    let mut runs = Vec::new();
    for piece in pieces {
        add_run(&mut runs, piece);
    }
    runs
}

fn span(runs: &[ByteRange]) -> ByteRange {
    runs[0].span(runs[runs.len() - 1])
}

impl Reading<'_> {
    pub async fn run(self, mut out: IoBuf) -> Result<IoBuf, IoError> {
        let Self { volume, devices, mode, range, count, .. } = self;
        let is_cacheless = !mode.caching || devices.links().next().is_none();
        if is_cacheless && !devices.holds(range, false) {
            count.add(0, volume.statistics.block_count(range));
            return volume.read_bed(devices, range, out, Reader::Client).await;
        }
        // Before the FEDs are asked, since a block leaves the staging only to enter one of them.
        let lock_bytes = volume.backing.lock_bytes();
        let staged = volume.fills.staging.claim(range.align_out(lock_bytes), range.end, lock_bytes);
        let (gaps, mut rest) = (RefCell::default(), &mut out[..]);
        let read = |segment: ByteRange| {
            let out = rest.split_off_mut(..segment.bytes() as usize).expect("segments add up");
            self.read_cached(segment, out, &staged, &gaps)
        };
        run_all(devices.segments(range, false), read).await?;
        let gaps: Gaps = gaps.into_inner();
        if gaps.missing.is_empty() && gaps.coming.is_empty() {
            if count.read_ahead.get() > 0 {
                self.prefetch();
            }
            return Ok(out);
        }
        Box::pin(self.read_gaps(gaps, &staged, out)).await
    }

    /// The FED before the BED: were a partly valid buffer written back and evicted after we had read
    /// the BED, we would have its new sectors from neither.
    async fn read_cached(
        self,
        range: ByteRange,
        out: &mut [u8],
        staged: &[Piece],
        gaps: &RefCell<Gaps>,
    ) -> Result<(), IoError> {
        let Self { volume, devices, mode, count, .. } = self;
        let Some(link) = devices.home(range.start) else {
            count.add(0, volume.statistics.block_count(range));
            add_run(&mut gaps.borrow_mut().missing, range);
            return Ok(());
        };
        let first_use = |entry: &Entry| self.note_first_use(entry.valid);
        let entries = link.touch_noting(range, false, mode.rules, first_use);
        let fetched = link.fetch(&entries).await.or(Err(IoError::Fed))?;
        let (mut fetched, gaps) = (entries.iter().zip(fetched).peekable(), &mut *gaps.borrow_mut());
        for block in link.fed.geometry.blocks(range) {
            let whole = link.fed.geometry.block_range(block).intersect(volume.backing.whole());
            let cached = match fetched.next_if(|(entry, _)| entry.key.block() == block) {
                Some((entry, Fetched::Damaged)) if !entry.valid.overlaps(range) => {
                    gaps.is_damaged = true;
                    None
                }
                Some((entry, fetched)) => cached_part(link, entry, fetched)?,
                None => None,
            };
            match cached {
                Some(cached) if cached.valid.contains(whole.intersect(range)) => {
                    copy_overlap(cached.valid, &cached.data, range, out);
                    count.add(1, 0);
                    continue;
                }
                cached => gaps.partial.extend(cached),
            }
            if let Some(piece) = staged.iter().find(|piece| piece.range.contains(whole)) {
                if piece.unused {
                    self.note_first_use(whole);
                }
                count.add(1, 0);
                add_run(&mut gaps.coming, whole);
            } else {
                self.note_wanted(whole);
                count.add(0, 1);
                add_run(&mut gaps.missing, whole);
            }
        }
        Ok(())
    }

    async fn read_gaps(
        self,
        mut gaps: Gaps,
        staged: &[Piece],
        mut out: IoBuf,
    ) -> Result<IoBuf, IoError> {
        let Self { volume, devices, range, .. } = self;
        let missing = sorted_runs(std::mem::take(&mut gaps.missing));
        let groups: Vec<_> =
            missing.chunk_by(|one, next| next.start - one.end <= BRIDGED_BYTES_MAX).collect();
        let placement = self.placement().filter(|_| !gaps.is_damaged);
        let stage = |runs: &&[ByteRange]| {
            let longer = if groups.len() == 1 { self.lengthen(span(runs)) } else { span(runs) };
            Some(volume.fills.stage(devices, runs, longer, placement?))
        };
        let fetches: Vec<_> = groups.iter().map(stage).collect();
        // These start after our own request, so a disk sees them all in order.
        self.prefetch();
        if placement.is_none() && missing.first().is_some_and(|run| run.contains(range)) {
            out = volume.read_bed(devices, range, out, Reader::Client).await?;
            gaps.overlay(range, &mut out);
            return Ok(out);
        }
        let reads =
            groups.iter().zip(fetches).map(|(runs, staged)| self.read_missing(runs, staged, &gaps));
        for parts in join_all(reads).await {
            for (part, data) in parts? {
                copy_overlap(part, &data, range, &mut out);
            }
        }
        for piece in staged {
            for run in gaps.coming.iter().map(|run| run.intersect(piece.range).intersect(range)) {
                if run.is_empty() {
                    continue;
                }
                let data = match piece.fetch.data().await {
                    Some(data) => data.slice(run.within(piece.fetch.range)),
                    None => self.read_plainly(run, &gaps).await?,
                };
                copy_overlap(run, &data, range, &mut out);
            }
        }
        Ok(out)
    }

    /// Reads some runs in one request. If that fails, what the client asked for is tried alone.
    async fn read_missing(
        self,
        runs: &[ByteRange],
        staged: Option<Staged>,
        gaps: &Gaps,
    ) -> Result<Vec<(ByteRange, SharedBuf)>, IoError> {
        let asked = || runs.iter().map(|run| run.intersect(self.range));
        let (whole, result) = match staged {
            Some(staged) => (staged.fetch.range, self.read_and_fill(staged, gaps).await),
            None => {
                let whole = span(runs).intersect(self.range);
                (whole, self.read_plainly(whole, gaps).await)
            }
        };
        match result {
            Ok(data) => Ok(asked().map(|run| (run, data.slice(run.within(whole)))).collect()),
            Err(error) if whole == runs[0] || asked().eq([whole]) => Err(error),
            Err(_) => {
                let mut parts = Vec::new();
                for run in asked() {
                    parts.push((run, self.read_plainly(run, gaps).await?));
                }
                Ok(parts)
            }
        }
    }

    async fn read_and_fill(self, staged: Staged, gaps: &Gaps) -> Result<SharedBuf, IoError> {
        let mut data = staged.read(self.devices, Reader::Client).await?;
        gaps.overlay(staged.fetch.range, &mut data);
        let data = data.share();
        match self.keep {
            Keep::Surely => staged.fill(data.clone(), self.mode).await,
            _ => staged.fill_soon(data.clone(), self.mode.clone()),
        }
        Ok(data)
    }

    async fn read_plainly(self, range: ByteRange, gaps: &Gaps) -> Result<SharedBuf, IoError> {
        let buf = IoBuf::recycled(range.bytes() as usize);
        let mut data = self.volume.read_bed(self.devices, range, buf, Reader::Client).await?;
        gaps.overlay(range, &mut data);
        Ok(data.share())
    }

    /// `None` if what misses takes no buffers.
    fn placement(self) -> Option<Placement> {
        match self.keep {
            _ if !self.mode.caching || !self.volume.backing.health.is_up() => None,
            Keep::Nothing => None,
            Keep::Decided(decision) => (!decision.bypassed).then_some(decision.placement),
            Keep::Asked | Keep::Surely => Some(Placement::Ordinary),
        }
    }

    fn reads_ahead(self) -> bool {
        matches!(self.keep, Keep::Decided(_)) && self.mode.reads_ahead()
    }

    fn lengthen(self, missing: ByteRange) -> ByteRange {
        match self.keep {
            Keep::Decided(decision) if self.reads_ahead() && decision.long_stream.is_none() => {
                let mut planner = self.volume.admission.planner();
                let plan =
                    |view: &View| planner.lengthen(self.range, missing, decision.run_bytes, view);
                self.volume.fills.with_view(self.devices, plan)
            }
            _ => missing,
        }
    }

    fn prefetch(self) {
        if self.reads_ahead() {
            self.volume.fills.prefetch(self.range);
        }
    }

    fn note_first_use(self, block: ByteRange) {
        self.count.read_ahead.update(|blocks| blocks + 1);
        self.note_wanted(block);
    }

    fn note_wanted(self, block: ByteRange) {
        let block_bytes = self.volume.backing.lock_bytes();
        self.volume.admission.planner().note_wanted(
            block.start / block_bytes,
            self.range,
            block_bytes,
        );
    }
}
