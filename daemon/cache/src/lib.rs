//! The cache engine.

#![forbid(unsafe_code)]

pub mod bitset;
pub mod predict;
pub mod replace;
pub mod swap;
