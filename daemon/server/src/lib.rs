//! The vdmcached daemon.
//!
//! The main thread ([`lifecycle`]) owns the listeners, NBD handshakes, control requests and
//! metrics. Volumes live on data threads ([`volumes`]), where [`nbd`], [`vhost`] and `ublk` serve
//! their clients.

#![forbid(unsafe_code)]

mod address;
mod args;
mod config;
mod control;
mod demo;
mod exports;
mod lifecycle;
mod lists;
mod log;
mod metrics;
pub mod nbd;
mod operation;
mod paths;
mod provision;
mod service;
mod signals;
mod sockets;
mod state;
mod status;
mod systemd;
mod trace;
mod ublk;
pub mod vhost;
mod vhost_sockets;
mod volumes;

use std::process::ExitCode;

use clap::{CommandFactory, Parser};

pub fn command() -> clap::Command {
    args::Args::command()
}

pub fn main() -> ExitCode {
    let args = args::Args::parse();
    abort_on_panic();
    let config = config::Config::load(&args);
    log::start(config.as_ref().map(|config| config.log_level).unwrap_or_default());
    match config.map_err(Into::into).and_then(|config| lifecycle::run(args, config)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            tracing::error!("{error}");
            ExitCode::FAILURE
        }
    }
}

/// In every build profile: a daemon that had lost one thread would leave its clients hanging.
fn abort_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
}
