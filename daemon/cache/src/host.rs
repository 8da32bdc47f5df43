//! What the engine asks of the program around it.

use std::rc::Rc;
use std::time::Duration;

use vdm_io::{Device, IoFuture};
use vdm_protocol::policy::RunType;

use crate::catalog::{Catalog, StepNote, WriteNote};
use crate::swap::SwapSettings;

pub trait Host {
    /// Opens and locks a device by its canonical description.
    fn open<'a>(&'a self, device: &'a str, role: Role) -> IoFuture<'a, Rc<dyn Device>>;

    /// Replaces this engine's part of the stored state, atomically and durably.
    fn save(&self, catalog: Catalog) -> IoFuture<'_, ()>;

    /// The time since 1970, by which a journal names its moment. Zero if it is unknown.
    fn wall_clock(&self) -> Duration {
        Duration::ZERO
    }

    /// Keeps a note for [`Catalog::take_up_steps`] at the next start, if that needs no waiting.
    fn note_step(&self, _note: StepNote) {}

    /// The same for [`Catalog::take_up_writes`].
    fn note_write(&self, _note: WriteNote) {}
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Bed {
        read_only: bool,
    },
    /// With `create_bytes`, a missing or empty file is made that large.
    Fed {
        create_bytes: Option<u64>,
    },
}

#[derive(Clone, Debug)]
pub struct Settings {
    pub runtype: RunType,
    pub swap: SwapSettings,
    /// Shown to another host that finds a shared BED marked as cached here.
    pub host_name: String,
    /// The machine's RAM, which limits how many buffers a new FED may have.
    pub memory_bytes: u64,
    /// A device that leaves a request unanswered for this long has stalled.
    pub device_timeout: Duration,
    /// How long a request that needs a failed BED waits for it to come back.
    pub bed_wait: Duration,
    pub tuning: Tuning,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            runtype: RunType::Real,
            swap: SwapSettings::default(),
            host_name: "another host".into(),
            memory_bytes: 16 << 30,
            device_timeout: Duration::from_secs(60),
            bed_wait: Duration::from_secs(120),
            tuning: Tuning::default(),
        }
    }
}

/// Scales that the simulation shrinks, so that a short run meets every boundary.
#[derive(Clone, Copy, Debug)]
pub struct Tuning {
    pub fed_bytes_min: u64,
    /// A volume with several FEDs spreads itself over them in pieces of at least this size.
    pub stripe_bytes: u64,
    /// The size of a region of the write-intent bitmap. A power of two.
    pub intent_region_bytes: u64,
    /// How long background work waits for more of the same to gather.
    pub lull: Duration,
    /// A commit starts once this many table pages have changed. Changes wait at four times as many,
    /// and eight times as many may lag behind the ring.
    pub commit_pages: u32,
    /// Buffers in a round of write-back that is in no hurry. A hurried one has eight times as many.
    pub round_buffers: usize,
    /// Candidates examined between two chances for other work to run.
    pub scan_stride: usize,
    /// A stream is fetched ahead of its reader once it is this long.
    pub steady_stream_bytes: u64,
    /// One reader has at most this fraction of the cache read ahead for it.
    pub read_ahead_fraction: u64,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            fed_bytes_min: 2 << 20,
            stripe_bytes: 64 << 10,
            intent_region_bytes: 1 << 20,
            lull: Duration::from_secs(1),
            commit_pages: 1024,
            round_buffers: 1024,
            scan_stride: 4096,
            steady_stream_bytes: 1 << 20,
            read_ahead_fraction: 8,
        }
    }
}
