//! `--top`: the live view's state, and the loop that feeds it samples and keys.

mod draw;

use std::collections::{BTreeMap, VecDeque};
use std::io::{self, IsTerminal};
use std::time::{Duration, Instant};

use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};
use signal_hook::consts::{SIGINT, SIGTERM};
use vdm_protocol::client::{Client, ClientError};
use vdm_protocol::control::StatsFlags;
use vdm_protocol::name::VolumeName;

use super::args::Schedule;
use super::rates::{Rates, Sample};
use crate::error::Error;
use crate::interrupt::Interrupt;
use crate::selection::Selection;

/// More than the widest chart shows.
const HISTORY_SAMPLES_MAX: usize = 512;
const SIGNAL_CHECK_PERIOD: Duration = Duration::from_millis(250);

struct View {
    interval: Duration,
    sample: Sample,
    /// Newest first.
    history: BTreeMap<VolumeName, VecDeque<Rates>>,
    /// An index into the sample's volumes.
    selected: usize,
    /// Why the figures are out of date.
    trouble: Option<String>,
}

impl View {
    fn new(sample: Sample, interval: Duration) -> Self {
        Self { interval, sample, history: BTreeMap::new(), selected: 0, trouble: None }
    }

    /// A failure leaves the last figures up, so that the view outlives a restart of the daemon.
    fn update(&mut self, taken: Result<Sample, ClientError>) {
        self.trouble = taken.as_ref().err().map(ClientError::to_string);
        let Ok(now) = taken else { return };
        let mut history = BTreeMap::new();
        for (volume, rates) in now.rates_since(&self.sample) {
            let mut past = self.history.remove(volume.name()).unwrap_or_default();
            past.push_front(rates);
            past.truncate(HISTORY_SAMPLES_MAX);
            history.insert(volume.name().clone(), past);
        }
        let selected = self.sample.volumes.get(self.selected).map(|volume| volume.name());
        self.selected =
            now.volumes.iter().position(|volume| Some(volume.name()) == selected).unwrap_or(0);
        (self.sample, self.history) = (now, history);
    }

    fn move_selection(&mut self, rows: isize) {
        let last = self.sample.volumes.len().saturating_sub(1);
        self.selected = self.selected.saturating_add_signed(rows).min(last);
    }

    fn latest_rates(&self, name: &VolumeName) -> Rates {
        self.history.get(name).and_then(VecDeque::front).copied().unwrap_or_default()
    }
}

pub fn run(mut client: Client, selection: &Selection, schedule: Schedule) -> Result<(), Error> {
    if !io::stdout().is_terminal() {
        return Err(Error::Usage(
            "--top needs a terminal; for a line a second, use `vdmstat 1`".to_owned(),
        ));
    }
    let mut sample = || Sample::take(&mut client, selection, StatsFlags::Return);
    let view = View::new(sample()?, schedule.interval);
    // SIGHUP must stay fatal: crossterm never returns from polling a terminal that has gone.
    let interrupt = Interrupt::catch(&[SIGINT, SIGTERM])?;
    let result = ratatui::try_init()
        .and_then(|mut terminal| show(&mut terminal, view, sample, schedule, &interrupt));
    result.and(ratatui::try_restore()).map_err(Error::Terminal)
}

fn show(
    terminal: &mut DefaultTerminal,
    mut view: View,
    mut sample: impl FnMut() -> Result<Sample, ClientError>,
    schedule: Schedule,
    interrupt: &Interrupt,
) -> io::Result<()> {
    for _ in 0..=schedule.count.unwrap_or(u64::MAX) {
        let due = Instant::now() + schedule.interval;
        while let Some(wait) = due.checked_duration_since(Instant::now()) {
            if interrupt.happened() {
                return Ok(());
            }
            terminal.draw(|frame| draw::screen(frame, &view))?;
            if !event::poll(wait.min(SIGNAL_CHECK_PERIOD))? {
                continue;
            }
            let Event::Key(key) = event::read()? else { continue };
            match key.code {
                KeyCode::Char('q') | KeyCode::Esc => return Ok(()),
                KeyCode::Char('c') if key.modifiers.contains(KeyModifiers::CONTROL) => {
                    return Ok(());
                }
                KeyCode::Up | KeyCode::Char('k') => view.move_selection(-1),
                KeyCode::Down | KeyCode::Char('j') => view.move_selection(1),
                _ => {}
            }
        }
        view.update(sample());
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use ratatui::Terminal;
    use ratatui::backend::TestBackend;

    use super::*;
    use crate::mock::snapshot;

    fn view_of(names: &[&str]) -> (View, impl Fn(&[&str], u64) -> Sample + use<>) {
        let start = Instant::now();
        let sample = move |names: &[&str], second| Sample {
            taken: start + Duration::from_secs(second),
            volumes: names.iter().map(|name| snapshot(name, second)).collect(),
        };
        let mut view = View::new(sample(names, 1), Duration::from_secs(1));
        view.update(Ok(sample(names, 2)));
        (view, sample)
    }

    fn screen(view: &View, width: u16, height: u16) -> String {
        let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
        terminal.draw(|frame| draw::screen(frame, view)).unwrap();
        terminal.backend().to_string()
    }

    #[test]
    fn a_standard_terminal_shows_every_column_and_any_size_works() {
        let (view, _) = view_of(&["db", "logs"]);
        let shown = screen(&view, 80, 24);
        for wanted in ["db", "logs", "busy%", "1000", "90.0", "shared.fed", "50.0%"] {
            assert!(shown.contains(wanted), "no {wanted} in\n{shown}");
        }
        let heights = |width| (0..16).chain([90]).map(move |height| (width, height));
        for (width, height) in [1, 5, 47, 200].into_iter().flat_map(heights) {
            screen(&view, width, height);
            screen(&view_of(&[]).0, width, height);
        }
    }

    #[test]
    fn a_narrow_terminal_drops_whole_columns_and_keeps_the_names() {
        let (mut view, _) = view_of(&["database-primary", "logs"]);
        for volume in &mut view.sample.volumes {
            volume.attributes.occupancy.dirty_bytes = 25 << 19;
        }
        let words = |shown: &str, row| -> Vec<String> {
            let line = shown.lines().nth(row).unwrap().replace('"', "");
            line.split_whitespace().map(str::to_owned).collect()
        };
        let wide = screen(&view, 200, 24);
        for width in 32..100 {
            let narrow = screen(&view, width, 24);
            // The headings, the two volumes, the latencies and the FED's headings.
            for row in [2, 3, 4, 7, 22] {
                let whole = words(&wide, row);
                assert!(words(&narrow, row).iter().all(|word| whole.contains(word)), "{narrow}");
            }
        }
        assert_eq!(
            words(&screen(&view, 60, 24), 3)[..7].join(" "),
            "database-primary 1000 0 3.9 90.0 12.5 MiB"
        );
    }

    #[test]
    fn the_selection_follows_its_volume_and_a_lost_daemon_is_shown() {
        let (mut view, sample) = view_of(&["db", "logs"]);
        view.move_selection(5);
        view.update(Ok(sample(&["a", "db", "logs"], 3)));
        assert_eq!(view.selected, 2);
        view.update(Err(ClientError::Disconnected(io::ErrorKind::UnexpectedEof.into())));
        assert!(screen(&view, 80, 24).contains("the daemon went away"));
    }
}
