//! A line an interval for each volume.

use serde::Serialize;
use vdm_protocol::attributes::CacheState;

use super::rates::{Rates, Sample};
use crate::error::Error;
use crate::output::Output;
use crate::report::lag;
use crate::show::{duration, rate, shorten, word};
use crate::snapshot::Snapshot;
use crate::terminal;

const LINES_PER_HEADING: usize = 22;
const LAG_WIDTH: usize = "  lag 100.0s".len();

/// Headings and widths. The widths are fixed, so that lines printed at different times line up.
pub const COLUMNS: [(&str, usize); 10] = [
    ("r/s", 5),
    ("w/s", 5),
    ("MiB/s", 5),
    ("rhit%", 5),
    ("whit%", 5),
    ("dirty", 10),
    ("stall/s", 7),
    ("r-p99", 5),
    ("w-p99", 5),
    ("busy%", 5),
];

/// A narrow terminal loses columns from the end of this list, after any that are not in it.
const MOST_WANTED: [&str; 9] =
    ["r/s", "w/s", "rhit%", "dirty", "MiB/s", "r-p99", "stall/s", "w-p99", "busy%"];

/// The places in [`COLUMNS`] of those that fit whole into `room`, with a space before each.
fn columns_within(room: usize) -> Vec<usize> {
    let rank = |column: &usize| {
        MOST_WANTED.iter().position(|&wanted| wanted == COLUMNS[*column].0).unwrap_or(usize::MAX)
    };
    let mut columns: Vec<_> = (0..COLUMNS.len()).collect();
    columns.sort_by_key(rank);
    while columns.iter().map(|&column| 1 + COLUMNS[column].1).sum::<usize>() > room {
        columns.pop();
    }
    columns.sort_unstable();
    columns
}

/// The width for the names, and the columns that fit beside them. Long names give way to figures.
pub fn layout(volumes: &[Snapshot], width: usize) -> (usize, Vec<usize>) {
    let longest =
        volumes.iter().map(|volume| volume.name().as_str().len()).fold("volume".len(), usize::max);
    let name_width = longest.min(width / 2);
    (name_width, columns_within(width - name_width))
}

pub fn cells(snapshot: &Snapshot, rates: &Rates) -> [String; COLUMNS.len()] {
    let tenths =
        |percentage: Option<f64>| percentage.map_or("-".to_owned(), |value| format!("{value:.1}"));
    [
        rate(rates.reads.requests_per_second),
        rate(rates.writes.requests_per_second),
        rate(rates.mebibytes_per_second()),
        tenths(rates.read_hit_percentage),
        tenths(rates.write_hit_percentage),
        snapshot.dirty(),
        rate(rates.stalls_per_second()),
        duration(rates.reads.p99_nanoseconds),
        duration(rates.writes.p99_nanoseconds),
        tenths(Some(rates.busy_percentage)),
    ]
}

#[derive(Serialize)]
struct JsonLine<'a> {
    #[serde(flatten)]
    snapshot: &'a Snapshot,
    interval: Rates,
}

#[derive(Default)]
pub struct Lines {
    name_width: usize,
    columns: Vec<usize>,
    since_heading: usize,
}

impl Lines {
    pub fn print(
        &mut self,
        output: &mut Output,
        before: &Sample,
        now: &Sample,
    ) -> Result<(), Error> {
        if output.json {
            for (snapshot, interval) in now.rates_since(before) {
                output.json_line(&JsonLine { snapshot, interval })?;
            }
            return Ok(());
        }
        let has_lag = now.volumes.iter().any(|volume| volume.attributes.journal.is_some());
        // One more space follows the names.
        let room = terminal::width().saturating_sub(1 + if has_lag { LAG_WIDTH } else { 0 });
        let (name_width, columns) = layout(&now.volumes, room);
        if name_width != self.name_width
            || columns != self.columns
            || self.since_heading >= LINES_PER_HEADING
        {
            *self = Self { name_width, columns, since_heading: 0 };
            output.text(self.line("volume", COLUMNS.map(|(heading, _)| heading.to_owned())))?;
        }
        for (snapshot, rates) in now.rates_since(before) {
            let mut line = self.line(snapshot.name().as_str(), cells(snapshot, &rates));
            if let Some(journal) = &snapshot.attributes.journal {
                line += &format!("  lag {}", lag(journal));
            }
            for wait in &snapshot.attributes.device_waits {
                line += &format!("  {} {} s", word(wait.kind), wait.seconds);
            }
            if snapshot.attributes.state != CacheState::Up {
                line += &format!("  {}", word(snapshot.attributes.state));
            }
            output.text(line)?;
            self.since_heading += 1;
        }
        Ok(())
    }

    fn line(&self, name: &str, cells: [String; COLUMNS.len()]) -> String {
        let mut line = format!("{:1$} ", shorten(name, self.name_width), self.name_width);
        for &column in &self.columns {
            line += &format!(" {:>1$}", cells[column], COLUMNS[column].1);
        }
        line
    }
}
