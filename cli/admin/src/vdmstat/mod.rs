//! vdmstat: reports on volumes and FEDs.

mod advice;
mod args;
mod lines;
mod rates;
mod sharing;
#[cfg(test)]
mod tests;
mod top;

use std::io::{self, Write};
use std::process::ExitCode;
use std::thread;
use std::time::{Duration, Instant};

use clap::{CommandFactory, Parser};
use serde::Serialize;
use vdm_protocol::client::Client;
use vdm_protocol::control::StatsFlags;

use self::advice::AdviceReport;
use self::args::{Cli, Schedule};
use self::lines::Lines;
use self::rates::Sample;
use self::sharing::{PagesReport, RatesReport};
use crate::error::Error;
use crate::output::Output;
use crate::selection::{Selection, fed_names};
use crate::snapshot::feds_of;
use crate::{report, terminal};

/// For the views that cannot do without an interval.
const DEFAULT_INTERVAL: Duration = Duration::from_secs(1);

pub fn command() -> clap::Command {
    Cli::command()
}

pub fn main() -> ExitCode {
    terminal::set_width(terminal::width_of(io::stdout()));
    run(Cli::parse(), &mut io::stdout()).into()
}

fn run(cli: Cli, stdout: &mut dyn Write) -> u8 {
    cli.common.run("vdmstat", stdout, |output| perform(&cli, output))
}

fn perform(cli: &Cli, output: &mut Output) -> Result<(), Error> {
    let (selection, schedule) = cli.operands()?;
    let mut client = cli.common.connect()?;
    if cli.rates || cli.pages {
        return Reporter { client, output, selection, schedule }.sharing(cli.rates);
    }
    selection.check(&client.list()?.iter().map(|name| name.as_str()).collect::<Vec<_>>())?;
    if cli.top {
        return top::run(
            client,
            &selection,
            schedule.unwrap_or(Schedule { interval: DEFAULT_INTERVAL, count: None }),
        );
    }
    let reporter = Reporter { client, output, selection, schedule };
    let flags = if cli.reset { StatsFlags::Reset } else { StatsFlags::Return };
    match schedule {
        _ if cli.advise => reporter.advice(),
        Some(schedule) => reporter.lines(schedule, flags),
        None => reporter.totals(flags),
    }
}

struct Reporter<'a, 'b> {
    client: Client,
    output: &'a mut Output<'b>,
    selection: Selection,
    schedule: Option<Schedule>,
}

impl Reporter<'_, '_> {
    fn sample(&mut self, flags: StatsFlags) -> Result<Sample, Error> {
        Ok(Sample::take(&mut self.client, &self.selection, flags)?)
    }

    fn totals(mut self, flags: StatsFlags) -> Result<(), Error> {
        let volumes = self.sample(flags)?.volumes;
        self.print_each(&volumes, |volume| report::compose(volume, report::statistics(volume)))
    }

    fn lines(mut self, schedule: Schedule, flags: StatsFlags) -> Result<(), Error> {
        if flags.resets() {
            self.sample(flags)?;
        }
        let mut before = self.sample(StatsFlags::Return)?;
        let mut lines = Lines::default();
        self.repeat(schedule, schedule.interval, |this| {
            let now = this.sample(StatsFlags::Return)?;
            lines.print(this.output, &before, &now)?;
            before = now;
            Ok(())
        })
    }

    fn advice(mut self) -> Result<(), Error> {
        self.repeat(self.schedule_or_once(), Duration::ZERO, |this| {
            let volumes = this.sample(StatsFlags::Return)?.volumes;
            let reports = volumes.iter().map(|volume| AdviceReport::take(&mut this.client, volume));
            let reports = reports.collect::<Result<Vec<_>, _>>()?;
            this.print_each(&reports, AdviceReport::text)
        })
    }

    /// Reads every volume, because a name may be that of a FED, which only its volumes tell of.
    fn sharing(mut self, rates: bool) -> Result<(), Error> {
        let sample = |client: &mut Client| {
            Sample::take(client, &Selection::new(Vec::new()), StatsFlags::Return)
        };
        let mut before = sample(&mut self.client)?;
        let feds = feds_of(&before.volumes).into_iter().flat_map(|fed| fed_names(&fed.fed));
        let names: Vec<_> =
            before.volumes.iter().map(|volume| volume.name().as_str()).chain(feds).collect();
        self.selection.check(&names)?;

        let schedule = self.schedule_or_once();
        self.repeat(schedule, if rates { schedule.interval } else { Duration::ZERO }, |this| {
            let now = sample(&mut this.client)?;
            if rates {
                let report = RatesReport::new(&before, &now, &this.selection);
                this.print(&report, report.text())?;
            } else {
                let report = PagesReport::new(&now, &this.selection);
                this.print(&report, report.text())?;
            }
            before = now;
            Ok(())
        })
    }

    fn schedule_or_once(&self) -> Schedule {
        self.schedule.unwrap_or(Schedule { interval: DEFAULT_INTERVAL, count: Some(1) })
    }

    fn repeat(
        &mut self,
        schedule: Schedule,
        first_delay: Duration,
        mut report: impl FnMut(&mut Self) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let mut due = Instant::now() + first_delay;
        for _ in 0..schedule.count.unwrap_or(u64::MAX) {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            report(self)?;
            if self.output.is_closed() {
                break;
            }
            // Keeps to the beat, but makes no burst of reports after being suspended.
            due = (due + schedule.interval).max(Instant::now() + schedule.interval / 2);
        }
        Ok(())
    }

    fn print(&mut self, value: &impl Serialize, text: String) -> Result<(), Error> {
        match self.schedule {
            None => self.output.report(value, text),
            Some(_) if self.output.json => self.output.json_line(value),
            Some(_) => self.output.text(text + "\n"),
        }
    }

    /// Prints a report for each volume.
    fn print_each<T: Serialize>(
        &mut self,
        reports: &[T],
        text: impl Fn(&T) -> String,
    ) -> Result<(), Error> {
        match reports {
            _ if self.schedule.is_some() => {
                for report in reports {
                    self.print(report, text(report))?;
                }
                Ok(())
            }
            [] => self.output.report(&reports, "There are no volumes."),
            [only] if self.selection.is_one_name() => self.output.report(only, text(only)),
            _ => self
                .output
                .report(&reports, reports.iter().map(text).collect::<Vec<_>>().join("\n")),
        }
    }
}
