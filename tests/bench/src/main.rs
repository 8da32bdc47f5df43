//! The benchmark. `docs/reference/benchmark.md` gives the method; `cases` holds what is measured.

#![forbid(unsafe_code)]

mod bench;
mod cases;
mod chart;
mod daemon;
mod floor;
mod interrupt;
mod link;
mod load;
mod mount;
mod peers;
mod process;
mod report;
mod slow_link;

use std::fs;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use clap::Parser;
use clap::builder::{PossibleValue, PossibleValuesParser};

use crate::bench::Bench;
use crate::cases::{CASES, Case, programs};
use crate::report::Row;

/// Every failure here ends one case and is only printed.
type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
const GIB: u64 = 1 << 30;

/// Takes vdmcached and other NBD servers in turns, and prints the medians as Markdown.
#[derive(Parser)]
#[command(name = "tests/bench/run")]
struct Options {
    /// The cases to run [default: all]
    #[arg(value_name = "CASE", value_parser = case_names())]
    cases: Vec<String>,
    /// How many times to run them all. Each figure is the median of these runs
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    runs: u32,
    /// Draw what the real programs gain into this file
    #[arg(long, value_name = "FILE.svg", value_parser = svg_path)]
    chart: Option<PathBuf>,
    /// The directory of the programs to measure [default: those just built]
    #[arg(long, value_name = "DIR")]
    bin: Option<PathBuf>,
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
    /// How many times each writer of the `programs` case commits
    #[arg(long, default_value_t = 1000, value_parser = clap::value_parser!(u64).range(4..=10_000))]
    commits: u64,
    /// A directory for the `programs` case to read and unpack [default: a generated one]
    #[arg(long, value_name = "DIR")]
    tree: Option<PathBuf>,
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

fn svg_path(text: &str) -> Result<PathBuf> {
    if text.ends_with(".svg") {
        Ok(text.into())
    } else {
        Err("give a name that ends in .svg".into())
    }
}

/// A case, and its rows from each run so far.
type Results = (&'static Case, Vec<Vec<Row>>);

/// Goes through all the cases before it repeats any, so that a slow spell of the machine spoils
/// one run of many cases and not every run of one. Returns whether all of them could run.
fn measure(options: &Options, results: &mut [Results]) -> bool {
    let mut complete = true;
    for run in 1..=options.runs {
        for (case, runs) in &mut *results {
            if interrupt::check_interrupt().is_err() {
                return false;
            }
            let (began, place) = (Instant::now(), format!("run {run}, case {}", case.name));
            match Bench::new(options).and_then(|bench| (case.run)(&bench)) {
                Ok(rows) => {
                    eprintln!("{place}: took {} s", began.elapsed().as_secs());
                    runs.push(rows);
                }
                Err(error) => {
                    eprintln!("{place}: failed: {error}");
                    complete = false;
                }
            }
        }
    }
    complete
}

fn publish(options: &Options, results: &[Results]) -> Result<()> {
    let (mut jobs, mut rows) = (Vec::new(), Vec::new());
    for (case, runs) in results {
        let table = if case.name == programs::NAME { &mut jobs } else { &mut rows };
        table.extend(report::combine(runs));
    }
    if !jobs.is_empty() {
        println!("{}", programs::table(&jobs));
    }
    if !rows.is_empty() {
        println!("{}", report::table(&rows));
    }
    if let Some(path) = &options.chart
        && !jobs.is_empty()
    {
        fs::write(path, chart::draw(&programs::gains(&jobs)))
            .map_err(|error| format!("cannot write {}: {error}", path.display()))?;
    }
    Ok(())
}

fn run_cases(options: &Options) -> Result<ExitCode> {
    let is_chosen =
        |name: &str| options.cases.is_empty() || options.cases.iter().any(|c| c == name);
    if options.chart.is_some() && !is_chosen(programs::NAME) {
        return Err("--chart draws the `programs` case; name that case too".into());
    }
    interrupt::catch_signals()?;
    if let Some(directory) = &options.bin {
        process::take_programs_from(std::path::absolute(directory)?);
    }
    let chosen = CASES.iter().filter(|case| is_chosen(case.name));
    let mut results: Vec<Results> = chosen.map(|case| (case, Vec::new())).collect();
    let complete = measure(options, &mut results);
    publish(options, &results)?;
    Ok(if complete { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn main() -> ExitCode {
    run_cases(&Options::parse()).unwrap_or_else(|error| {
        eprintln!("{error}");
        ExitCode::FAILURE
    })
}
