//! The vdmdasd command.

#![forbid(unsafe_code)]
