//! The engine under simulated faults and power cuts.

#![forbid(unsafe_code)]
