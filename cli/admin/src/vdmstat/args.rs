//! vdmstat's command line.

use std::time::Duration;

use clap::{ArgGroup, Parser};

use crate::error::Error;
use crate::options::CommonOptions;
use crate::selection::Selection;

const AFTER_HELP: &str = "\
Examples:
  A report on every volume:
    vdmstat
  A line every 2 seconds:
    vdmstat db 2
  The counters as JSON, which then start again:
    vdmstat --json --reset db
  Events a minute by FED and volume, every 10 seconds:
    vdmstat --rates 'vm*' 10
  What a larger or smaller FED would do:
    vdmstat --advise db
  A live full-screen view:
    vdmstat --top

Exit status: 0 done, 1 failed, 2 wrong usage.";

/// Show how the caches of a running vdmcached are doing
#[derive(Parser)]
#[command(name = "vdmstat", version, after_help = AFTER_HELP, max_term_width = 100)]
#[command(override_usage = "vdmstat [OPTIONS] [NAME...] [INTERVAL [COUNT]]")]
#[command(group = ArgGroup::new("view").args(["top", "rates", "pages", "advise"]))]
#[command(mut_arg("json", |json| json.help("Print one JSON value; with an interval, one object a line")))]
pub struct Cli {
    /// Volumes, where * stands for any text [default: all]. Then perhaps the seconds between
    /// reports, and how many to make
    #[arg(value_name = "NAME")]
    words: Vec<String>,
    /// A volume whose name is a number, and so would be taken for the interval
    #[arg(long, value_name = "NAME")]
    volume: Vec<String>,
    #[command(flatten)]
    pub common: CommonOptions,
    /// Set the counters to zero after reading them; needs root or the daemon's user
    #[arg(long, conflicts_with = "view")]
    pub reset: bool,
    /// Show a live full-screen view
    #[arg(long, conflicts_with = "json")]
    pub top: bool,
    /// Show reads, writes and drops a minute, by FED and volume. NAME may also be a FED
    #[arg(long)]
    pub rates: bool,
    /// Show who occupies each FED. NAME may also be a FED
    #[arg(long)]
    pub pages: bool,
    /// Show the hit rate that caches of other sizes would have had
    #[arg(long)]
    pub advise: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Schedule {
    pub interval: Duration,
    /// `None` goes on until interrupted.
    pub count: Option<u64>,
}

impl Cli {
    /// The last one or two words are the schedule if they are numbers.
    pub fn operands(&self) -> Result<(Selection, Option<Schedule>), Error> {
        let is_number = |word: &&String| word.chars().all(|c| c.is_ascii_digit() || c == '.');
        let numbers = self.words.iter().rev().take(2).take_while(is_number).count();
        let (names, numbers) = self.words.split_at(self.words.len() - numbers);
        let schedule = match numbers.first() {
            Some(seconds) => Some(Schedule {
                interval: interval(seconds)?,
                count: numbers.get(1).map(|text| count(text)).transpose()?,
            }),
            None => None,
        };
        Ok((Selection::new([&self.volume, names].concat()), schedule))
    }
}

fn interval(text: &str) -> Result<Duration, Error> {
    let seconds = text.parse().ok().filter(|seconds| (0.01..=86_400.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or_else(|| {
        Error::Usage(format!("the interval {text:?} is not valid: give 0.01 to 86400 seconds"))
    })
}

fn count(text: &str) -> Result<u64, Error> {
    text.parse().ok().filter(|&count| count > 0).ok_or_else(|| {
        Error::Usage(format!("the count {text:?} is not valid: give a whole number from 1 up"))
    })
}
