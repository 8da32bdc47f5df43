//! The vdmsim command: replays block traces against caches that hold no data.

#![forbid(unsafe_code)]

mod analysis;
mod args;
mod error;
mod export;
mod input;
mod overwrite;
mod plot;
mod policy;
mod pool;
mod report;
mod results;
mod study;

use std::ffi::OsString;
use std::io::{self, Write};
use std::process::ExitCode;

use args::Args;
use clap::{CommandFactory, Parser};
use error::SimError;
use input::Traces;
use vdm_protocol::text::escape;

pub fn command() -> clap::Command {
    Args::command()
}

pub fn main() -> ExitCode {
    run(std::env::args_os(), &mut io::stdout().lock(), &mut io::stderr()).into()
}

/// The whole program, but for its streams. Returns the exit status.
pub fn run(
    arguments: impl IntoIterator<Item = impl Into<OsString> + Clone>,
    output: &mut dyn Write,
    messages: &mut dyn Write,
) -> u8 {
    let args = match Args::try_parse_from(arguments) {
        Ok(args) => args,
        Err(error) => {
            let _ = error.print();
            return error.exit_code() as u8;
        }
    };
    let mut warnings = Vec::new();
    let result = execute(&args, output, &mut warnings);
    for warning in warnings {
        let _ = writeln!(messages, "vdmsim: warning: {}", escape(&warning));
    }
    match result {
        Ok(()) => 0,
        Err(SimError::Output(error)) if error.kind() == io::ErrorKind::BrokenPipe => 0,
        Err(error) => {
            let _ = writeln!(messages, "vdmsim: {}", escape(&error.to_string()));
            if error.is_usage() { 2 } else { 1 }
        }
    }
}

fn execute(
    args: &Args,
    output: &mut dyn Write,
    warnings: &mut Vec<String>,
) -> Result<(), SimError> {
    let mut traces = Traces::open(&args.traces, args.format)?;
    for path in args.plot.iter().chain(&args.export_csv) {
        if traces.includes(path) {
            return Err(SimError::WouldOverwrite(path.clone()));
        }
    }
    if let Some(path) = &args.plot {
        overwrite::check_plot(path)?;
    }
    if let Some(path) = &args.export_csv {
        overwrite::check_export(path)?;
        export::write_csv(&mut traces, &args.exclude, path, output)?;
        *warnings = traces.warnings();
        return Ok(());
    }
    let study = study::run(&mut traces, args);
    *warnings = traces.warnings();
    let study = study?;
    if let Some(path) = &args.plot {
        std::fs::write(path, plot::draw(&study))
            .map_err(|source| SimError::Write { path: path.clone(), source })?;
    }
    let text = if args.json { report::json(&study) } else { report::text(&study) };
    output.write_all(text.as_bytes()).and_then(|()| output.flush()).map_err(SimError::Output)
}
