//! The command line.

use std::path::PathBuf;

use clap::{Parser, value_parser};
use vdm_protocol::policy::{Policy, ReadAhead};
use vdm_protocol::size;

use crate::input::Format;
use crate::policy::PolicyName;

const EXAMPLES: &str = "\
Examples:
  vdmsim db.trace
      The hit ratio at each size, beside what was measured, and the knee.
  vdmsim db.trace --policy adaptive,lru,opt --plot db.svg
  vdmsim usr.csv.gz --sizes 1G,4G --block-size 4K,64K --json
  vdmsim db.trace web.trace logs.trace --exclude logs
      Two volumes sharing a FED, and the third left out.
  vdmsim db.trace web.trace --pool db --pool web@64K --budget 8G
      The best split of 8 GiB between two FEDs.";

/// Replays block traces to show what a cache of any size would do.
#[derive(Debug, Parser)]
#[command(name = "vdmsim", version, after_help = EXAMPLES)]
pub struct Args {
    /// Trace files, plain or compressed with gzip, zstd, bzip2 or xz; - is standard input.
    /// Several are replayed together, by their times
    #[arg(required = true, value_name = "TRACE")]
    pub traces: Vec<PathBuf>,

    /// The traces' format [default: told from the content]
    #[arg(long, value_name = "F", ignore_case = true)]
    pub format: Option<Format>,

    /// Replacement policies [default: the traced volume's, or adaptive]
    #[arg(long, value_delimiter = ',', ignore_case = true)]
    pub policy: Vec<PolicyName>,

    /// Cache sizes in buffers [default: a range up to all that the trace uses]
    #[arg(long, value_delimiter = ',', value_name = "N,N,...")]
    pub buffers: Vec<u64>,

    /// Cache sizes in bytes, such as 512M,2G
    #[arg(long, value_delimiter = ',', value_name = "SIZE,...", value_parser = size::parse)]
    pub sizes: Vec<u64>,

    /// Block sizes to compare [default: the traced volume's, or 4K]
    #[arg(long, value_delimiter = ',', value_name = "SIZE,...", value_parser = parse_block_size)]
    pub block_size: Vec<u32>,

    /// Volumes that share one cache; repeat it for more caches. Volumes that no pool names share
    /// another. * matches any text
    #[arg(long, value_name = "VOLUME,...[@BLOCK-SIZE]", value_parser = parse_pool)]
    pub pool: Vec<PoolArg>,

    /// Volumes whose reads take a buffer yet always go to the BED
    #[arg(long, value_delimiter = ',', value_name = "VOLUME,...")]
    pub reread: Vec<String>,

    /// Volumes to leave out
    #[arg(long, value_delimiter = ',', value_name = "VOLUME,...")]
    pub exclude: Vec<String>,

    /// Split this much cache among the pools, so that the fewest bytes miss
    #[arg(long, value_name = "SIZE", value_parser = size::parse, conflicts_with_all = ["buffers", "sizes"])]
    pub budget: Option<u64>,

    /// Replay the first N requests without counting them
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub warm_up: u64,

    /// Cache the requests that went around the cache when they were recorded
    #[arg(long)]
    pub no_bypass: bool,

    /// Read ahead as the daemon does; auto also admits streams as it does [default: the traced volume's, or off]
    #[arg(long, value_name = "auto|off", value_parser = parse_read_ahead)]
    pub read_ahead: Option<ReadAhead>,

    /// What a read hit adds to a buffer's count [default: the traced volume's, or 1]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(..=i64::from(Policy::RETENTION_MAX)))]
    pub read_retention: Option<u32>,

    /// What a write hit adds to a buffer's count [default: the traced volume's, or 1]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(..=i64::from(Policy::RETENTION_MAX)))]
    pub write_retention: Option<u32>,

    /// How much of the cache one search may cover [default: the traced volume's, or 10]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(..=100))]
    pub search_percentage: Option<u32>,

    /// Print an array with one object for each pool, policy and size
    #[arg(long)]
    pub json: bool,

    /// Also draw the curves
    #[arg(long, value_name = "FILE.svg")]
    pub plot: Option<PathBuf>,

    /// Simulate nothing, and write the requests as offset,length,op; - is standard output
    #[arg(long, value_name = "FILE", conflicts_with_all = [
        "policy", "buffers", "sizes", "block_size", "pool", "reread", "budget", "warm_up",
        "no_bypass", "read_ahead", "read_retention", "write_retention", "search_percentage", "json", "plot",
    ])]
    pub export_csv: Option<PathBuf>,
}

#[derive(Clone, Debug)]
pub struct PoolArg {
    pub patterns: Vec<String>,
    pub block_bytes: Option<u32>,
}

#[derive(Debug, thiserror::Error)]
#[error("give a power of two from 512 to 1M as the block size")]
struct BadBlockSize;

pub fn is_block_size(bytes: u64) -> bool {
    bytes.is_power_of_two() && (512..=1 << 20).contains(&bytes)
}

fn parse_block_size(text: &str) -> Result<u32, BadBlockSize> {
    let bytes = size::parse(text).ok().filter(|&bytes| is_block_size(bytes));
    bytes.map(|bytes| bytes as u32).ok_or(BadBlockSize)
}

fn parse_read_ahead(text: &str) -> Result<ReadAhead, &'static str> {
    match text.to_lowercase().as_str() {
        "auto" => Ok(ReadAhead::Auto),
        "off" => Ok(ReadAhead::Off),
        _ => Err("give auto or off"),
    }
}

fn parse_pool(text: &str) -> Result<PoolArg, BadBlockSize> {
    let (names, block_bytes) = match text.rsplit_once('@') {
        Some((names, size)) => (names, Some(parse_block_size(size)?)),
        None => (text, None),
    };
    Ok(PoolArg { patterns: names.split(',').map(|name| name.trim().into()).collect(), block_bytes })
}
