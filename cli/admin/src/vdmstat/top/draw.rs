//! The live view's layout: all volumes, then the selected one's history, then the FEDs.

use ratatui::Frame;
use ratatui::layout::Constraint::{Fill, Length, Min};
use ratatui::layout::{Layout, Rect};
use ratatui::style::{Color, Style, Stylize};
use ratatui::text::{Line, Span};
use ratatui::widgets::{
    Block, Borders, Paragraph, RenderDirection, Row, Sparkline, Table, TableState, Wrap,
};
use vdm_protocol::attributes::{CacheState, FedStats};
use vdm_protocol::text::escape;

use super::View;
use crate::show::{duration, percent, rate, share, shorten, size, word};
use crate::snapshot::{Snapshot, data_block_bytes, feds_of};
use crate::vdmstat::lines::{COLUMNS, cells, layout};
use crate::vdmstat::rates::{Rates, RequestRates};

const FED_BAR_WIDTH: u16 = 20;
const FED_NAME_WIDTH_MIN: u16 = 20;

pub fn screen(frame: &mut Frame, view: &View) {
    let feds = feds_of(&view.sample.volumes);
    let with_heading = |rows: usize, limit: u16| Length(rows.min(limit.into()) as u16 + 1);
    let height = frame.area().height;
    let [title_area, volumes_area, detail_area, feds_area] = Layout::vertical([
        Length(1),
        with_heading(view.sample.volumes.len(), height / 3),
        Fill(1),
        with_heading(feds.len(), height / 5),
    ])
    .spacing(1)
    .areas(frame.area());

    frame.render_widget(title(view), title_area);
    volumes(frame, volumes_area, view);
    match (&view.trouble, view.sample.volumes.get(view.selected)) {
        (Some(trouble), _) => frame.render_widget(warning(trouble), detail_area),
        (None, Some(volume)) => detail(frame, detail_area, view, volume),
        (None, None) => frame.render_widget(Line::from("There are no volumes."), detail_area),
    }
    frame.render_widget(fed_table(&feds, feds_area.width), feds_area);
}

fn title(view: &View) -> Line<'static> {
    let every = format!("  every {} s", view.interval.as_secs_f64());
    Line::from(vec!["vdmstat".bold(), every.into(), "    up/down: select   q: quit".dim()])
}

fn warning(text: &str) -> Paragraph<'_> {
    Paragraph::new(escape(text)).red().wrap(Wrap { trim: true })
}

fn state_style(state: CacheState) -> Style {
    match state {
        CacheState::Up => Style::new(),
        CacheState::ChangingPolicy | CacheState::Recovering => Style::new().yellow(),
        _ => Style::new().red(),
    }
}

fn right(text: impl Into<String>) -> Line<'static> {
    Line::from(text.into()).right_aligned()
}

/// As many of the first `parts` as fit whole. A figure that was cut short would read as another.
fn whole_parts(parts: &[String], width: u16) -> String {
    let mut text = String::new();
    for part in parts {
        if text.chars().count() + part.chars().count() > width.into() {
            break;
        }
        text += part;
    }
    text
}

fn volumes(frame: &mut Frame, area: Rect, view: &View) {
    let (name_width, columns) = layout(&view.sample.volumes, area.width.into());
    let rows = view.sample.volumes.iter().map(|volume| {
        let cells = cells(volume, &view.latest_rates(volume.name()));
        let figures = columns.iter().map(|&column| right(&cells[column]));
        let name = Line::from(shorten(volume.name().as_str(), name_width));
        Row::new([name].into_iter().chain(figures)).style(state_style(volume.attributes.state))
    });
    let (mut headings, mut widths) = (vec![Line::from("volume")], vec![Length(name_width as u16)]);
    for &column in &columns {
        let (heading, width) = COLUMNS[column];
        headings.push(right(heading));
        // The figures share out the spare width, so that they stay near the names on a wide screen.
        widths.push(Min(width as u16));
    }
    let table = Table::new(rows, widths)
        .header(Row::new(headings).bold())
        .row_highlight_style(Style::new().reversed());
    frame.render_stateful_widget(table, area, &mut TableState::new().with_selected(view.selected));
}

fn detail(frame: &mut Frame, area: Rect, view: &View, volume: &Snapshot) {
    let attributes = &volume.attributes;
    let heading = [
        format!("{}: ", shorten(attributes.name.as_str(), usize::from(area.width / 2))),
        word(attributes.state),
        format!(", {}", size(attributes.size_bytes)),
        format!(", {}", volume.mode()),
    ];
    let heading = whole_parts(&heading, area.width) + " ";
    let block = Block::new()
        .borders(Borders::TOP)
        .title(heading.bold())
        .title_style(state_style(attributes.state));
    let inside = block.inner(area);
    frame.render_widget(block, area);
    let reason = warning(&attributes.state_reason);
    if attributes.state != CacheState::Up && !attributes.state_reason.is_empty() {
        return frame.render_widget(reason, inside);
    }
    // A volume that is up can have something to report too, such as a lost mirror half.
    let reason_rows = if attributes.state_reason.is_empty() { 0 } else { 2 };
    let [reason_area, inside] = Layout::vertical([Length(reason_rows), Fill(1)]).areas(inside);
    frame.render_widget(reason, reason_area);

    let latest = view.latest_rates(volume.name());
    let [latency_area, upper, lower] =
        Layout::vertical([Length(1), Fill(1), Fill(1)]).areas(inside);
    let halves = Layout::horizontal([Fill(1); 2]).spacing(1);
    let ([requests_area, hits_area], [data_area, bed_area]) =
        (halves.areas(upper), halves.areas(lower));
    let latency = |kind, rates: RequestRates| {
        format!("  {kind} {}/{}", duration(rates.p50_nanoseconds), duration(rates.p99_nanoseconds))
    };
    let latencies = [
        "p50/p99:".to_owned(),
        latency("read", latest.reads),
        latency("write", latest.writes),
        latency("flush", latest.flushes),
    ];
    frame.render_widget(Line::from(whole_parts(&latencies, latency_area.width)), latency_area);

    let inside_width = requests_area.width.min(hits_area.width).saturating_sub(2);
    let series = |value: fn(&Rates) -> f64| -> Vec<f64> {
        let history = view.history.get(volume.name()).into_iter().flatten();
        history.take(inside_width.into()).map(value).collect()
    };
    let requests =
        series(|rates| rates.reads.requests_per_second + rates.writes.requests_per_second);
    let bed_buffers = series(|rates| rates.bed_reads_per_second + rates.bed_writes_per_second);
    let rate_chart = |unit: &str, newest_first: &[f64], colour| {
        let peak = newest_first.iter().copied().fold(0.0, f64::max);
        let now = newest_first.first().copied().unwrap_or(0.0);
        let title = [format!(" {} {unit}", rate(now)), format!(", peak {}", rate(peak))];
        chart(whole_parts(&title, inside_width), newest_first, peak, colour)
    };
    frame.render_widget(rate_chart("requests/s", &requests, Color::Cyan), requests_area);
    frame.render_widget(
        rate_chart("MiB/s", &series(Rates::mebibytes_per_second), Color::Cyan),
        data_area,
    );
    frame.render_widget(rate_chart("BED buffers/s", &bed_buffers, Color::Yellow), bed_area);
    let hits = series(|rates| rates.read_hit_percentage.unwrap_or(0.0));
    let hits_title = [format!(" read hits {}", percent(latest.read_hit_percentage))];
    let hits_title = whole_parts(&hits_title, inside_width);
    frame.render_widget(chart(hits_title, &hits, 100.0, Color::Green), hits_area);
}

fn chart(title: String, newest_first: &[f64], top: f64, colour: Color) -> Sparkline<'static> {
    const STEPS: u64 = 1000;
    Sparkline::default()
        .block(Block::bordered().border_style(Style::new().dim()).title((title + " ").not_dim()))
        .direction(RenderDirection::RightToLeft)
        .data(newest_first.iter().map(|value| (value / top * STEPS as f64) as u64))
        .max(STEPS)
        .fg(colour)
}

fn fed_table(feds: &[&FedStats], width: u16) -> Table<'static> {
    let mut figures = vec![10, 6, 6, FED_BAR_WIDTH];
    let taken = |figures: &[u16]| figures.iter().map(|width| width + 1).sum::<u16>();
    while !figures.is_empty() && taken(&figures) + FED_NAME_WIDTH_MIN > width {
        figures.pop();
    }
    let (name_width, shown) = (width - taken(&figures), 1 + figures.len());
    let rows = feds.iter().map(|fed| {
        let cells = [
            Line::from(shorten(&escape(&fed.fed), name_width.into())),
            right(size(data_block_bytes(fed.total_data_blocks_count))),
            right(share(fed.allocated_buffer_nodes_count, fed.total_buffers_count)),
            right(share(fed.dirty_buffers_count, fed.total_buffers_count)),
            fed_bar(fed),
        ];
        Row::new(cells.into_iter().take(shown))
    });
    let legend = Line::from(vec!["█".yellow(), " dirty ".into(), "▒".green(), " clean".into()]);
    let headings = [Line::from("FED"), right("size"), right("used"), right("dirty"), legend];
    Table::new(rows, [name_width].into_iter().chain(figures).map(Length))
        .header(Row::new(headings.into_iter().take(shown)).bold())
}

fn fed_bar(fed: &FedStats) -> Line<'static> {
    let width = usize::from(FED_BAR_WIDTH);
    let cells = |buffers: u64| {
        ((buffers as f64 / fed.total_buffers_count as f64 * width as f64).ceil() as usize)
            .min(width)
    };
    let dirty = cells(fed.dirty_buffers_count);
    let used = cells(fed.allocated_buffer_nodes_count).max(dirty);
    let parts: [Span; 3] = [
        "█".repeat(dirty).yellow(),
        "▒".repeat(used - dirty).green(),
        "·".repeat(width - used).dim(),
    ];
    Line::from_iter(parts)
}
