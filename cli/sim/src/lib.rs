//! The vdmsim command.

#![forbid(unsafe_code)]
