//! One front-end device, or a mirrored pair, shared by the volumes in its directory.
//!
//! Invariants:
//! - The device always holds one whole committed state, data included.
//! - An entry is installed only after its data write has completed on every working half.
//! - After a failed write or sync nothing more is committed, until `revive` has checked what the
//!   device really kept.

mod blank;
mod changes;
mod cleaning;
mod commit;
mod data;
mod direct;
mod discards;
mod frozen;
mod half;
mod halves;
mod header;
mod index;
mod keeping;
mod link;
mod link_state;
mod load;
mod mapped;
mod migrate;
mod mirror;
mod open;
mod open_feds;
mod reconcile;
mod replay;
mod report;
mod review;
mod ring;
mod scan;
mod search;
mod slots;
mod snapshot;
mod table;
mod trim;

use std::cell::{Cell, RefCell};
use std::rc::Rc;

pub use blank::{Contents, header_on, is_blank, survey};
use commit::Commits;
pub use data::{Blocks, Fetched, Freshness, StoreError};
pub use frozen::FrozenLink;
pub use half::Half;
use halves::Halves;
pub use header::Header;
pub use keeping::HEAT_PINNED;
pub use link::Link;
pub use link_state::LinkStatus;
pub use open_feds::OpenFeds;
use report::FedCounters;
use review::SwapReview;
pub use scan::{Loaded, Take};
use snapshot::CommitState;
pub use table::Table;
use trim::Trimmer;
use vdm_io::sync::{Event, Semaphore};
use vdm_io::{ByteOffset, ByteRange, DeviceError, IoBuf};
use vdm_protocol::attributes::FedStats;

use crate::context::Context;
use crate::copy_state::CopyState;
use crate::format::{DirectoryEntry, Geometry, Superblock};
use crate::units::Uid;

pub const EVERYTHING: ByteRange = ByteRange { start: 0, end: u64::MAX };

pub struct Fed {
    context: Rc<Context>,
    id: Uid,
    pub geometry: Geometry,
    /// Its contents end with the process, so it holds nothing dirty and commits nothing.
    pub volatile: bool,
    /// Its I/O needs no waiting.
    pub mapped: bool,
    halves: Halves,
    table: RefCell<Table>,
    commits: Commits,
    trimmer: Trimmer,
    taking_slots: Semaphore,
    failure: RefCell<Option<DeviceError>>,
    closed: Cell<bool>,
    /// The table has changed, which may make a commit due.
    wake: Event,
    /// Slots, room or buffers may have come free.
    progress: Event,
    counters: RefCell<FedCounters>,
    pub review: SwapReview,
}

impl Fed {
    fn new(
        context: &Rc<Context>,
        open_feds: &OpenFeds,
        superblock: Superblock,
        halves: Vec<Rc<Half>>,
        mut table: Table,
        on_device: CommitState,
    ) -> Rc<Self> {
        let (device, now) = (&halves[0].device, context.runtime.now());
        let (geometry, volatile) = (superblock.geometry, device.info().volatile);
        let named_halves =
            context.registry.get().fed(superblock.id).map_or(0, |fed| fed.halves.len());
        table.slots.reserve_ring(&geometry);
        let fed = Rc::new(Self {
            context: context.clone(),
            id: superblock.id,
            geometry,
            volatile,
            mapped: device.read_now(ByteOffset(0), &mut IoBuf::recycled(4096)),
            halves: Halves::new(halves, named_halves),
            table: RefCell::new(table),
            commits: Commits::new(on_device, &geometry, volatile),
            trimmer: Trimmer::new(&geometry),
            taking_slots: Semaphore::new(1),
            failure: RefCell::default(),
            closed: Cell::new(false),
            wake: Event::default(),
            progress: Event::default(),
            counters: RefCell::new(FedCounters::since(now)),
            review: SwapReview::new(now),
        });
        open_feds.add(&fed);
        context.runtime.spawn(fed.clone().commit_in_background());
        fed
    }

    pub fn id(&self) -> Uid {
        self.id
    }

    pub fn name(&self) -> String {
        let catalog = self.context.registry.get();
        catalog
            .fed(self.id)
            .map_or_else(|| self.halves()[0].name.clone(), |fed| fed.name().to_owned())
    }

    /// The error that the FED failed with, if it has.
    #[inline]
    pub fn check(&self) -> Result<(), DeviceError> {
        self.failure.borrow().clone().map_or(Ok(()), Err)
    }

    fn fail(&self, error: DeviceError) {
        self.failure.borrow_mut().get_or_insert(error);
        self.progress.notify();
        for (_, link) in self.table.borrow().links() {
            link.wake.notify();
        }
    }

    pub fn is_closed(&self) -> bool {
        self.closed.get()
    }

    pub fn has_uncommitted(&self) -> bool {
        self.table.borrow().version > self.commits.version.get()
    }

    /// Whether there are changes that no commit has begun with.
    pub fn needs_another_commit(&self) -> bool {
        !self.table.borrow().changes.pages.is_empty()
    }

    /// Lets go of the devices, without a commit.
    pub async fn close(&self) {
        self.closed.set(true);
        self.confirm().await;
        self.fail(DeviceError::ShuttingDown);
        self.wake.notify();
        let _resynchronising = self.halves.resynchronising.acquire(1).await;
        self.close_halves().await;
    }

    /// Waits until nothing is in flight, so that no late write lands under the next user.
    async fn close_halves(&self) {
        let _committing = self.commits.lock.acquire(1).await;
        let _storing = self.halves.storing.acquire(u64::MAX).await;
        for half in self.halves().iter() {
            half.close().await;
        }
    }

    pub async fn set_direct(&self, direct: bool) -> Result<(), DeviceError> {
        for half in self.halves().iter().filter(|half| half.state.get() != CopyState::Failed) {
            half.device.set_direct(direct).await?;
        }
        Ok(())
    }

    /// Asks for a commit in the background, after a change that nobody waits for.
    pub fn commit_soon(&self) {
        self.wake.notify();
    }

    pub fn link(self: &Rc<Self>, id: Uid) -> Option<Link> {
        self.table.borrow().find_link(id).map(|index| Link { fed: self.clone(), index })
    }

    pub fn links(self: &Rc<Self>) -> Vec<Link> {
        self.table.borrow().links().map(|(index, _)| Link { fed: self.clone(), index }).collect()
    }

    /// Adds a volume to the directory. `None` if that is full of links that `is_named` knows.
    pub fn add_link(
        self: &Rc<Self>,
        directory: DirectoryEntry,
        is_named: impl Fn(Uid) -> bool,
    ) -> Option<Link> {
        let table = &mut *self.table.borrow_mut();
        let index = table.add_link(directory.clone()).or_else(|| {
            // An interrupted link leaves an empty place that no volume names.
            let (orphan, _) = table.links().find(|(index, link)| {
                table.holdings(*index).is_empty() && !is_named(link.directory.link)
            })?;
            table.remove_link(orphan);
            table.add_link(directory)
        })?;
        Some(Link { fed: self.clone(), index })
    }

    /// Takes a link's buffers and its place in the directory away, if it has any.
    pub async fn remove_link(self: &Rc<Self>, id: Uid) -> Result<(), DeviceError> {
        let Some(link) = self.link(id) else { return Ok(()) };
        link.clear().await;
        self.table.borrow_mut().remove_link(link.index);
        self.commit().await
    }

    #[inline]
    fn count_written(&self, bytes: usize) {
        self.counters.borrow_mut().written_bytes += bytes as u64;
    }

    /// Buffers read and written a second, since the statistics were last reset.
    pub fn load(&self) -> u64 {
        let stats = self.stats(false);
        let elapsed = self.context.runtime.now() - self.counters.borrow().since;
        (stats.read_count + stats.write_count) / elapsed.as_secs().max(1)
    }

    pub fn stats(&self, reset: bool) -> FedStats {
        report::stats(self, reset)
    }
}
