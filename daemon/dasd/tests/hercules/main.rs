//! The library against Hercules' own programs, which must be installed.

mod damage;
mod formats;
mod shadows;
mod speed;
mod support;
mod views;
