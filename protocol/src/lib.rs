//! Wire formats and client libraries.

#![forbid(unsafe_code)]

pub mod attributes;
pub mod client;
pub mod control;
pub mod lists;
pub mod name;
pub mod nbd;
pub mod policy;
pub mod size;
pub mod text;
pub mod trace;
