//! The benchmark. `docs/benchmark.md` gives the method; `cases` holds what is measured.

#![forbid(unsafe_code)]

mod bench;
mod cases;
mod daemon;
mod floor;
mod link;
mod load;
mod peers;
mod process;
mod report;

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::Parser;
use clap::builder::{PossibleValue, PossibleValuesParser};

use crate::bench::Bench;
use crate::cases::CASES;

/// Every failure here ends one case and is only printed.
type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
const GIB: u64 = 1 << 30;

/// Takes vdmcached and other NBD servers in turns, and prints the median ratios as Markdown.
#[derive(Parser)]
#[command(name = "tests/bench/run")]
struct Options {
    /// The cases to run [default: all]
    #[arg(value_name = "CASE", value_parser = case_names())]
    cases: Vec<String>,
    /// The length of one turn
    #[arg(long = "seconds", value_name = "SECONDS", default_value = "1", value_parser = seconds)]
    turn: Duration,
    /// How many turns each server gets
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// How much data the hits are spread over
    #[arg(long, default_value_t = 256, value_parser = clap::value_parser!(u64).range(8..=1 << 20))]
    span_mib: u64,
    /// The larger FED of the `scale` case; the smaller is a tenth of it
    #[arg(long, default_value_t = 16384, value_parser = clap::value_parser!(u64).range(160..=1 << 24))]
    large_fed_mib: u64,
    /// A CSV file of `offset,length,op` in bytes for the `replay` case [default: a generated one]
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    /// How many of the trace's requests to replay
    #[arg(long, default_value_t = 5000)]
    trace_requests: usize,
    /// A directory on the disk to measure; it must take O_DIRECT
    #[arg(long, value_name = "DIR", default_value = "/var/tmp")]
    disk: PathBuf,
    /// A directory on tmpfs
    #[arg(long, value_name = "DIR", default_value = "/dev/shm")]
    tmpfs: PathBuf,
    /// One more argument for vdmcached, such as `--daemon-arg=--io-engine=threads`
    #[arg(long, value_name = "ARG")]
    daemon_arg: Vec<String>,
}

fn case_names() -> PossibleValuesParser {
    PossibleValuesParser::new(
        CASES.iter().map(|case| PossibleValue::new(case.name).help(case.about)),
    )
}

fn seconds(text: &str) -> Result<Duration> {
    Ok(Duration::try_from_secs_f64(text.parse()?)?)
}

fn run_cases(options: &Options) -> Result<ExitCode> {
    process::catch_signals()?;
    let mut status = ExitCode::SUCCESS;
    println!("{}", report::HEADER);
    for case in CASES {
        if !options.cases.is_empty() && !options.cases.iter().any(|name| name == case.name) {
            continue;
        }
        process::check_interrupt()?;
        match Bench::new(options).and_then(|bench| (case.run)(&bench)) {
            Ok(rows) => rows.iter().for_each(|row| println!("{row}")),
            Err(error) => {
                eprintln!("case {} failed: {error}", case.name);
                status = ExitCode::FAILURE;
            }
        }
    }
    Ok(status)
}

fn main() -> ExitCode {
    run_cases(&Options::parse()).unwrap_or_else(|error| {
        eprintln!("{error}");
        ExitCode::FAILURE
    })
}
