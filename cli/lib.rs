//! The package that installs the five programs. Their code is in the workspace crates.
