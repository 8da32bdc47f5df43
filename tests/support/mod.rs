//! What the tests of the built programs share. Include it with
//! `#[path = "../support/mod.rs"] mod support;`.

#![allow(dead_code, unused_imports, reason = "each test program uses a different part")]

mod daemon;
mod database;
mod load;
mod loop_device;
mod nbd;
mod nbdkit;
mod process;
mod site;

pub use daemon::{Daemon, Launch};
pub use database::{Mounted, Postgres};
pub use load::{Ledger, Load};
pub use loop_device::LoopDevice;
pub use nbd::{Client, NbdError};
pub use nbdkit::Nbdkit;
pub use process::{Outcome, PATIENCE, Process, is_root, program, quiet, run, tool, wait_until};
pub use site::{Site, noise};

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;
pub const GIB: u64 = 1 << 30;
pub const TIB: u64 = 1 << 40;
