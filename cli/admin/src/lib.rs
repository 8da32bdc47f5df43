//! The admvdisk and vdmstat commands.

#![forbid(unsafe_code)]

pub mod admvdisk;
mod error;
mod interrupt;
#[cfg(test)]
mod mock;
mod options;
mod output;
mod report;
mod selection;
mod show;
mod snapshot;
mod table;
mod terminal;
pub mod vdmstat;
