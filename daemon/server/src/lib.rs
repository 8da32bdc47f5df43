//! The vdmcached daemon.

#![forbid(unsafe_code)]

pub mod nbd;
