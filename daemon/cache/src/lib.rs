//! The cache engine.

#![forbid(unsafe_code)]

pub mod bitset;
pub mod replace;
