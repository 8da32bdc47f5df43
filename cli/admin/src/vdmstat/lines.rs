//! A line an interval for each volume.

use serde::Serialize;
use vdm_protocol::attributes::CacheState;

use super::rates::{Rates, Sample};
use crate::error::Error;
use crate::output::Output;
use crate::show::{duration, rate, size, word};
use crate::snapshot::Snapshot;

const LINES_PER_HEADING: usize = 22;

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

pub fn cells(snapshot: &Snapshot, rates: &Rates) -> [String; COLUMNS.len()] {
    let tenths =
        |percentage: Option<f64>| percentage.map_or("-".to_owned(), |value| format!("{value:.1}"));
    [
        rate(rates.reads.requests_per_second),
        rate(rates.writes.requests_per_second),
        rate(rates.mebibytes_per_second()),
        tenths(rates.read_hit_percentage),
        tenths(rates.write_hit_percentage),
        size(snapshot.attributes.occupancy.dirty_bytes),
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
        let widths = now.volumes.iter().map(|volume| volume.name().as_str().len());
        let name_width = widths.fold("volume".len(), usize::max);
        if name_width != self.name_width || self.since_heading >= LINES_PER_HEADING {
            *self = Self { name_width, since_heading: 0 };
            output.text(self.line("volume", COLUMNS.map(|(heading, _)| heading.to_owned())))?;
        }
        for (snapshot, rates) in now.rates_since(before) {
            let mut line = self.line(snapshot.name().as_str(), cells(snapshot, &rates));
            if snapshot.attributes.state != CacheState::Up {
                line += &format!("  {}", word(snapshot.attributes.state));
            }
            output.text(line)?;
            self.since_heading += 1;
        }
        Ok(())
    }

    fn line(&self, name: &str, cells: [String; COLUMNS.len()]) -> String {
        let figures =
            cells.iter().zip(COLUMNS).map(|(cell, (_, width))| format!(" {cell:>width$}"));
        format!("{name:0$} ", self.name_width) + &figures.collect::<String>()
    }
}
