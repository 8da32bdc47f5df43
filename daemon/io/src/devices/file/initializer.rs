//! Writes zeroes over the parts of a FED file that have never been written.
//!
//! A file system marks space that it has only reserved as unwritten. The first write to each block
//! changes that mark, and the next sync must then commit the file system's journal. Writing the
//! whole file when it is made would avoid that, and take minutes. So it is done in the background:
//! at once where small writes are arriving, and everywhere else while the FED is idle.
//!
//! No data can be harmed, whenever the power fails:
//!
//! - The file system's own map says what is unwritten, so we keep no record that could be stale.
//! - Only what has just been read as zeroes is written, and every other write is locked out from
//!   the look at the map until our write has ended.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use super::space;
use crate::sync::{Access, Event, RangeGuard, RangeLock};
use crate::{ByteOffset, ByteRange, IoBuf, Reactor, Runtime, unblock};

/// The unit in which progress is kept, and how far ahead of a write we work.
const REGION_BYTES: u64 = 4 << 20;
/// The most that a write may have to wait for.
const STEP_BYTES: u64 = 1 << 20;
/// A write this long shares its commit among enough blocks, and is not worth writing twice.
const LONG_WRITE_BYTES: u64 = 256 << 10;
/// How long the FED must have been left alone to count as idle.
const IDLE_TIME: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Region {
    Unwritten,
    /// Queued, or being written.
    Taken,
    Written,
}

#[derive(Default)]
pub struct Initializer {
    /// Empty once the work has ended.
    regions: RefCell<Vec<Region>>,
    /// The regions at and just after recent small writes.
    urgent: RefCell<VecDeque<usize>>,
    writers: RangeLock,
    /// There has been I/O since this was last cleared.
    used: Cell<bool>,
    stopping: Cell<bool>,
    changed: Event,
}

impl Initializer {
    /// `None` if there is nothing to do. Every write to the file must go through [`Self::admit`].
    pub async fn start(
        reactor: &Rc<Reactor>,
        name: String,
        file: Arc<File>,
        size_bytes: u64,
    ) -> Option<Rc<Self>> {
        let surveyed = file.clone();
        let (regions, is_sparse) = unblock(move || survey(&surveyed, size_bytes)).await.ok()?;
        if !regions.contains(&Region::Unwritten) {
            return None;
        }
        let initializer = Rc::new(Self { regions: regions.into(), ..Self::default() });
        let (this, runtime) = (initializer.clone(), reactor.clone());
        reactor.spawn(async move {
            if let Err(error) = this.run(&runtime, file, size_bytes, is_sparse).await {
                tracing::warn!("cannot initialise {name}, so first writes to it are slow: {error}");
            }
            this.regions.take();
            this.changed.notify();
        });
        Some(initializer)
    }

    /// The write may go ahead while the guard is held.
    pub async fn admit(&self, range: ByteRange) -> Option<RangeGuard> {
        if self.has_ended() {
            return None;
        }
        self.note_use();
        if range.bytes() < LONG_WRITE_BYTES {
            let region = (range.start / REGION_BYTES) as usize;
            for region in [region, region + 1] {
                if self.take(region) {
                    self.urgent.borrow_mut().push_back(region);
                    self.changed.notify();
                }
            }
        }
        Some(self.writers.lock(range, Access::Shared).await)
    }

    pub fn note_use(&self) {
        self.used.set(true);
    }

    pub fn stop(&self) {
        self.stopping.set(true);
        self.changed.notify();
    }

    /// After [`Self::stop`], waits until the file has been let go.
    pub async fn ended(&self) {
        self.changed.until(|| self.has_ended()).await;
    }

    fn has_ended(&self) -> bool {
        self.regions.borrow().is_empty()
    }

    /// False unless the region still waited to be taken.
    fn take(&self, region: usize) -> bool {
        match self.regions.borrow_mut().get_mut(region) {
            Some(state @ Region::Unwritten) => *state = Region::Taken,
            _ => return false,
        }
        true
    }

    async fn run(
        &self,
        reactor: &Reactor,
        file: Arc<File>,
        size_bytes: u64,
        is_sparse: bool,
    ) -> io::Result<()> {
        let all = ByteRange { start: 0, end: size_bytes };
        let mut lowest = 0;
        while let Some(region) = self.next_region(reactor, &mut lowest, is_sparse).await {
            let range = ByteRange::at(ByteOffset(region as u64 * REGION_BYTES), REGION_BYTES);
            let began = reactor.now();
            for step in range.intersect(all).split(STEP_BYTES) {
                let _guard = self.writers.lock(step, Access::Exclusive).await;
                let (file, buf) = (file.clone(), IoBuf::recycled(step.bytes() as usize));
                // The buffer comes back, so that it returns to this thread's pool.
                unblock(move || initialize(&file, step, buf)).await?;
            }
            self.regions.borrow_mut()[region] = Region::Written;
            // Others may be using the same disk, so work that can wait takes half of its time.
            reactor.timeout(reactor.now() - began, self.called()).await;
        }
        Ok(())
    }

    async fn called(&self) {
        self.changed.until(|| self.stopping.get() || !self.urgent.borrow().is_empty()).await;
    }

    /// Waits until some region should be written. All before `lowest` have been.
    async fn next_region(
        &self,
        reactor: &Reactor,
        lowest: &mut usize,
        is_sparse: bool,
    ) -> Option<usize> {
        while !self.stopping.get() {
            if let Some(region) = self.urgent.borrow_mut().pop_front() {
                return Some(region);
            }
            let unwritten = |&region: &Region| region == Region::Unwritten;
            *lowest += self.regions.borrow()[*lowest..].iter().position(unwritten)?;
            if is_sparse {
                // Its owner has chosen not to give it space before the space is needed.
                self.called().await;
            } else if self.used.take() {
                reactor.timeout(IDLE_TIME, self.called()).await;
            } else if self.take(*lowest) {
                return Some(*lowest);
            }
        }
        None
    }
}

/// The state of each region, and whether the file lacks some of its space.
fn survey(file: &File, size_bytes: u64) -> io::Result<(Vec<Region>, bool)> {
    let mut regions = vec![Region::Written; size_bytes.div_ceil(REGION_BYTES) as usize];
    space::visit_unwritten(file, ByteRange { start: 0, end: size_bytes }, |run| {
        let (first, end) = (run.start / REGION_BYTES, run.end.div_ceil(REGION_BYTES));
        regions[first as usize..end as usize].fill(Region::Unwritten);
    })?;
    Ok((regions, file.metadata()?.blocks() * 512 < size_bytes))
}

fn initialize(file: &File, range: ByteRange, mut buf: IoBuf) -> io::Result<IoBuf> {
    let mut runs = Vec::new();
    space::visit_unwritten(file, range, |run| runs.push(run))?;
    for run in runs {
        let contents = &mut buf[..run.bytes() as usize];
        // The map does not show a buffered write until that goes out. The read costs no I/O.
        file.read_exact_at(contents, run.start)?;
        if is_zero(contents) {
            file.write_all_at(contents, run.start)?;
        }
    }
    Ok(buf)
}

fn is_zero(bytes: &[u8]) -> bool {
    bytes.chunks(4096).all(|chunk| chunk == &[0; 4096][..chunk.len()])
}
