//! The vdmdasd command.

#![forbid(unsafe_code)]

mod arguments;

use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;
use std::rc::Rc;
use std::time::Duration;

use arguments::{Arguments, Operation};
use clap::error::ErrorKind;
use clap::{CommandFactory, Parser};
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;
use vdm_dasd::ImageError;
use vdm_dasd::fs::RealFileSystem;
use vdm_dasd::tools::{self, Host};
use vdm_io::{EngineKind, Reactor, ReactorError, ReactorOptions};
use vdm_protocol::text::escape;

#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error(transparent)]
    Image(#[from] ImageError),
    #[error(transparent)]
    Reactor(#[from] ReactorError),
    #[error("cannot write the result: {0}")]
    Output(#[from] io::Error),
}

/// The progress bar, which shows only on a terminal, and then the result.
struct Console {
    json: bool,
    bar: ProgressBar,
}

impl Console {
    fn new(json: bool) -> Self {
        let style = ProgressStyle::with_template("{wide_bar} {pos}/{len} tracks, {eta} left");
        Self { json, bar: ProgressBar::no_length().with_style(style.expect("a fixed template")) }
    }

    fn progress(&self, done: u64, total: u64) {
        if self.bar.length() != Some(total) {
            self.bar.set_length(total);
        }
        self.bar.set_position(done);
    }

    fn print(&self, result: &(impl Display + Serialize)) -> io::Result<()> {
        self.bar.finish_and_clear();
        let text = if self.json {
            serde_json::to_string_pretty(result)?
        } else {
            // A file name must not be able to drive the terminal.
            result.to_string().split('\n').map(escape).collect::<Vec<_>>().join("\n")
        };
        match writeln!(io::stdout(), "{text}") {
            // The reader has seen enough, and the work is done.
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
            outcome => outcome,
        }
    }
}

pub fn command() -> clap::Command {
    Arguments::command()
}

pub fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let console = Console::new(arguments.json);
    let options = ReactorOptions { busy_poll: Duration::ZERO };
    let outcome =
        Reactor::new(EngineKind::Threads, options).map_err(Failure::from).and_then(|reactor| {
            let host = Host { runtime: reactor.clone(), fs: Rc::new(RealFileSystem) };
            reactor.block_on(run(&host, arguments.operation, &console))
        });
    console.bar.finish_and_clear();
    outcome.unwrap_or_else(|failure| {
        // With standard error closed, the status is all that we can give.
        let _ = writeln!(io::stderr(), "vdmdasd: {}", escape(&failure.to_string()));
        ExitCode::FAILURE
    })
}

async fn run(host: &Host, operation: Operation, console: &Console) -> Result<ExitCode, Failure> {
    let progress = &|done, total| console.progress(done, total);
    match operation {
        Operation::Info(image) => console.print(&tools::info(host, image.options()).await?)?,
        Operation::Convert(convert) => {
            let usage = |reason| command().error(ErrorKind::ArgumentConflict, reason).exit();
            let target = convert.target().unwrap_or_else(usage);
            let (options, scope) = (convert.image.options(), convert.scope());
            console
                .print(&tools::convert_scope(host, options, &target, &scope, progress).await?)?;
        }
        Operation::Check { image, level, repair } => {
            let report = tools::check(host, image.options(), level, repair, progress).await?;
            console.print(&report)?;
            return Ok(if report.sound { ExitCode::SUCCESS } else { ExitCode::FAILURE });
        }
        Operation::Compact { image } => {
            console.print(&tools::compact(host, &image, progress).await?)?
        }
        Operation::Merge { image, all } => {
            console.print(&tools::merge(host, image.options(), all, progress).await?)?;
        }
    }
    Ok(ExitCode::SUCCESS)
}
