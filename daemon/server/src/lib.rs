//! The vdmcached daemon.

#![forbid(unsafe_code)]
