//! Offline work on images.
