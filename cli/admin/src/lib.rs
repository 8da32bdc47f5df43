//! The admvdisk and vdmstat commands.

#![forbid(unsafe_code)]
