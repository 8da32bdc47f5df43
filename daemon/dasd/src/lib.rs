//! Hercules disk images as devices.

#![forbid(unsafe_code)]
