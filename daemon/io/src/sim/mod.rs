//! A machine that exists only in a seed: an executor with a virtual clock, and disks that lose
//! what real ones may lose.

mod disk;
mod executor;
mod faults;

pub use disk::{DiskModel, Image, SimDisk, Traffic};
pub use executor::{Sim, Stopped};
pub use faults::{FaultLog, Faults, Mishap};
