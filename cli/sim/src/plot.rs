//! Hit ratio against cache size, as SVG: one panel for each pool.

use plotters::coord::Shift;
use plotters::element::DashedPathElement;
use plotters::prelude::*;
use vdm_protocol::size;
use vdm_protocol::text::escape;

use crate::policy::PolicyName;
use crate::report::title;
use crate::results::{Pool, Study};

const PANEL_PIXELS: (u32, u32) = (900, 480);
const FONT: &str = "sans-serif";
const GREY: RGBColor = RGBColor(110, 110, 110);

type Drawn = Result<(), DrawingAreaErrorKind<std::io::Error>>;

/// From Okabe and Ito's palette, which colour-blind readers can tell apart.
fn colour(policy: PolicyName) -> RGBColor {
    match policy {
        PolicyName::Adaptive => RGBColor(0, 114, 178),
        PolicyName::Lru => RGBColor(230, 159, 0),
        PolicyName::Classic => RGBColor(204, 121, 167),
        PolicyName::Opt => RGBColor(0, 158, 115),
    }
}

pub fn draw(study: &Study) -> String {
    let mut svg = String::new();
    let pixels = (PANEL_PIXELS.0, PANEL_PIXELS.1 * study.pools.len() as u32);
    let draw_all = |page: DrawingArea<SVGBackend, Shift>| {
        page.fill(&WHITE)?;
        let panels = page.split_evenly((study.pools.len(), 1));
        for (panel, pool) in panels.iter().zip(&study.pools) {
            draw_pool(panel, pool, &study.policies)?;
        }
        page.present()
    };
    draw_all(SVGBackend::with_string(&mut svg, pixels).into_drawing_area())
        .expect("drawing into memory cannot fail");
    svg
}

fn draw_pool(
    panel: &DrawingArea<SVGBackend, Shift>,
    pool: &Pool,
    policies: &[PolicyName],
) -> Drawn {
    // The axis runs in powers of two, and so has no place for a cache of nothing.
    let x_of = |buffers: u64| (buffers > 0).then(|| (pool.bytes(buffers) as f64).log2());
    let actual = pool.actual.and_then(|a| Some((x_of(a.buffers?)?, a.hit_ratio() * 100.0)));
    let xs = || pool.sizes.iter().filter_map(|&buffers| x_of(buffers)).chain(actual.map(|a| a.0));
    let left = xs().reduce(f64::min).unwrap_or(20.0).floor();
    let right = xs().fold(left + 1.0, f64::max).ceil();

    let mut chart = ChartBuilder::on(panel)
        .caption(escape(&title(pool)), (FONT, 22))
        .margin(14)
        .margin_right(40)
        .x_label_area_size(48)
        .y_label_area_size(66)
        .build_cartesian_2d(left..right, 0.0..100.0)?;
    let size_label = |x: &f64| match x.round() {
        whole if (x - whole).abs() < 0.001 => size::format(whole.exp2() as u64),
        _ => String::new(),
    };
    chart
        .configure_mesh()
        .max_light_lines(0)
        .bold_line_style(RGBColor(225, 225, 225))
        .x_labels(((right - left) as usize + 1).min(12))
        .x_label_formatter(&size_label)
        .y_label_formatter(&|percent| format!("{percent:.0}%"))
        .x_desc("Cache size")
        .y_desc("Hit ratio")
        .label_style((FONT, 15))
        .axis_desc_style((FONT, 17))
        .draw()?;

    for (&policy, misses) in policies.iter().zip(&pool.misses) {
        let points = (pool.sizes.iter().zip(misses)).filter_map(|(&buffers, &misses)| {
            Some((x_of(buffers)?, pool.hit_ratio(misses) * 100.0))
        });
        let style = colour(policy).filled().stroke_width(2);
        chart
            .draw_series(LineSeries::new(points, style).point_size(3))?
            .label(policy.name())
            .legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], style));
    }
    if let Some(buffers) = pool.knee_buffers
        && let Some(knee) = x_of(buffers).filter(|knee| (left..=right).contains(knee))
    {
        chart
            .draw_series(DashedLineSeries::new([(knee, 0.0), (knee, 100.0)], 6, 4, GREY.into()))?
            .label(format!("knee of LRU: {}", size::format(pool.bytes(buffers))))
            .legend(|(x, y)| DashedPathElement::new([(x, y), (x + 20, y)], 6, 4, GREY));
    }
    if let Some(point) = actual {
        let style = BLACK.stroke_width(2);
        chart
            .draw_series([Cross::new(point, 6, style)])?
            .label("actual")
            .legend(move |(x, y)| Cross::new((x + 10, y), 5, style));
    }

    // Curves rise to the right, so one of these two corners is clear.
    let early = pool.sizes.iter().position(|&n| x_of(n) >= Some(left + (right - left) / 4.0));
    let starts_high =
        early.is_some_and(|at| pool.misses.iter().any(|m| pool.hit_ratio(m[at]) > 0.65));
    let corner =
        if starts_high { SeriesLabelPosition::LowerRight } else { SeriesLabelPosition::UpperLeft };
    chart
        .configure_series_labels()
        .position(corner)
        .label_font((FONT, 15))
        .background_style(WHITE.mix(0.85))
        .border_style(GREY)
        .draw()
}
