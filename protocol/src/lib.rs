//! Wire formats and client libraries.

#![forbid(unsafe_code)]

pub mod attributes;
pub mod name;
pub mod nbd;
pub mod policy;
pub mod trace;
