//! The cache engine: volumes, FEDs, and every ordering rule between them.
//!
//! It makes no system calls. Devices, the clock and the state directory come in through
//! [`vdm_io::Device`], [`vdm_io::Runtime`] and [`Host`], so the simulation runs this very code.

#![forbid(unsafe_code)]

mod admission;
mod backing;
pub mod bitset;
mod catalog;
mod context;
mod copies;
mod copy_state;
mod dual;
mod engine;
mod error;
mod fed;
pub mod format;
mod guard;
mod health;
mod host;
mod journal;
pub mod lists;
mod metadata;
mod meter;
pub mod offline;
pub mod predict;
mod range_set;
mod registry;
pub mod replace;
mod statistics;
pub mod swap;
mod units;
mod volume;
mod watchdog;
mod write_back;

pub use catalog::{
    Catalog, CopyRecord, DualRecord, FedRecord, JournalRecord, LinkRecord, OwedMirror, StampRecord,
    StepNote, VolumeRecord, WriteNote,
};
pub use engine::{CreateOptions, Engine, JournalOptions, LinkOptions, ReplaceOptions};
pub use error::{CacheError, Loss};
pub use host::{Host, Role, Settings, Tuning};
pub use units::Uid;
pub use volume::{BedContents, Volume};
