//! The built programs, driven as users drive them.

mod aliases;
mod config;
mod control;
mod crashes;
mod database;
mod devices;
mod earlier_copies;
mod files;
mod guide;
mod journal;
mod live;
mod metrics;
mod operations;
mod outages;
mod pitfalls;
mod serving;
mod shadows;
mod startup;
#[path = "../support/mod.rs"]
mod support;
mod systemd;
mod threads;
mod trace;
mod vhost_user;
