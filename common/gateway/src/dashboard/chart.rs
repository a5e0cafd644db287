//! Charts as SVG. The style sheet gives them their colours, and tells their parts apart by the colours used here.

use std::error::Error;
use std::ops::Range;

use maud::{Markup, PreEscaped, html};
use plotters::coord::types::RangedCoordf64;
use plotters::prelude::*;

use super::traffic::SPAN;

const GRID: RGBColor = RGBColor(0, 0, 1);
const SERIES: [RGBColor; 2] = [RGBColor(0, 0, 2), RGBColor(0, 0, 3)];
const LOSS: RGBColor = RGBColor(0, 0, 4);
/// Text does not scale well, so bars are drawn once for a phone and once for a desktop: a class, a size, and how
/// many bars are labelled.
const BAR_LAYOUTS: [(&str, (u32, u32), usize); 2] = [("narrow", (330, 190), 4), ("broad", (1040, 230), 12)];
const LINE_SIZE: (u32, u32) = (330, 140);

type Svg = Result<String, Box<dyn Error>>;
type Chart<'a, 'svg> = ChartContext<'a, SVGBackend<'svg>, Cartesian2d<RangedCoordf64, RangedCoordf64>>;
type Labeller<'a> = &'a dyn Fn(&f64) -> String;
/// A line for each stretch without a gap.
pub(super) type Series = Vec<Vec<(f64, f64)>>;

/// Short enough for an axis.
fn short(value: f64) -> String {
    let (value, unit) = match value.abs() {
        1e6.. => (value / 1e6, "M"),
        1e3.. => (value / 1e3, "k"),
        _ => (value, ""),
    };
    format!("{}{unit}", format!("{value:.6}").trim_end_matches('0').trim_end_matches('.'))
}

fn dollar_label(usd: &f64) -> String {
    let (sign, text) = (if *usd < 0.0 { "−" } else { "" }, short(usd.abs()));
    let has_half_its_cents = text.split_once('.').is_some_and(|(_, cents)| cents.len() == 1);
    format!("{sign}${text}{}", if has_half_its_cents { "0" } else { "" })
}

fn figure(class: &str, description: &str, drawn: Svg) -> Markup {
    // All of its text is our own numbers and dates.
    html! { div class={ "chart " (class) } role="img" aria-label=(description) { (PreEscaped(drawn.unwrap_or_default())) } }
}

/// Each pair is for the horizontal axis, and then the vertical one.
struct Axes<'a> {
    ranges: (Range<f64>, Range<f64>),
    label_counts: (usize, usize),
    labels: (Labeller<'a>, Labeller<'a>),
    /// The room on the left for labels, in pixels.
    margin: u32,
}

fn draw(
    size: (u32, u32),
    axes: Axes<'_>,
    plot: impl FnOnce(&mut Chart<'_, '_>) -> Result<(), Box<dyn Error>>,
) -> Svg {
    let mut svg = String::new();
    {
        let area = SVGBackend::with_string(&mut svg, size).into_drawing_area();
        let mut chart = ChartBuilder::on(&area)
            .margin_top(8)
            .margin_right(14)
            .x_label_area_size(24)
            .y_label_area_size(axes.margin)
            .build_cartesian_2d(axes.ranges.0, axes.ranges.1)?;
        chart
            .configure_mesh()
            .disable_x_mesh()
            .max_light_lines(0)
            .bold_line_style(GRID)
            .axis_style(TRANSPARENT)
            .x_labels(axes.label_counts.0)
            .y_labels(axes.label_counts.1)
            .x_label_formatter(axes.labels.0)
            .y_label_formatter(axes.labels.1)
            .draw()?;
        plot(&mut chart)?;
        area.present()?;
    }
    Ok(svg)
}

/// Dollars, each with its label.
pub(super) fn bars(description: &str, bars: &[(String, f64)]) -> Markup {
    html! { @for (class, size, labels) in BAR_LAYOUTS { (figure(class, description, draw_bars(bars, size, labels))) } }
}

fn draw_bars(bars: &[(String, f64)], size: (u32, u32), labels: usize) -> Svg {
    let (low, high) =
        bars.iter().fold((0.0_f64, 0.0_f64), |(low, high), (_, usd)| (low.min(*usd), high.max(*usd)));
    let high = if high > low { high + (high - low) * 0.1 } else { 1.0 };
    let label = |place: &f64| {
        let bar = bars.get(place.round() as usize).filter(|_| (place - place.round()).abs() < 0.01);
        bar.map(|(label, _)| label.clone()).unwrap_or_default()
    };
    let axes = Axes {
        ranges: (-0.5..bars.len() as f64 - 0.5, low..high),
        label_counts: (labels, 5),
        labels: (&label, &dollar_label),
        margin: 56,
    };
    draw(size, axes, |chart| {
        let bars = bars.iter().enumerate().filter(|(_, (_, usd))| *usd != 0.0).map(|(place, (_, usd))| {
            let colour = if *usd < 0.0 { LOSS } else { SERIES[0] };
            Rectangle::new([(place as f64 - 0.35, 0.0), (place as f64 + 0.35, *usd)], colour.filled())
        });
        chart.draw_series(bars)?;
        Ok(())
    })
}

/// One or two series over the last minutes. The axis reaches at least to `least_top`.
pub(super) fn recent(description: &str, series: &[Series], least_top: f64) -> Markup {
    figure("recent", description, draw_lines(series, least_top))
}

fn draw_lines(series: &[Series], least_top: f64) -> Svg {
    let top = series.iter().flatten().flatten().fold(least_top, |top, (_, value)| top.max(*value)) * 1.05;
    let age = |minutes: &f64| if *minutes > -0.5 { "now".into() } else { format!("{:.0} min ago", -minutes) };
    let axes = Axes {
        ranges: (-SPAN.as_secs_f64() / 60.0..0.0, 0.0..top),
        label_counts: (4, 4),
        labels: (&age, &|value| short(*value)),
        margin: 40,
    };
    draw(LINE_SIZE, axes, |chart| {
        for (lines, colour) in series.iter().zip(SERIES) {
            for line in lines {
                let points = line.iter().map(|(seconds, value)| (seconds / 60.0, *value));
                let dot = if line.len() == 1 { 2 } else { 0 };
                chart
                    .draw_series(LineSeries::new(points, colour.filled().stroke_width(2)).point_size(dot))?;
            }
        }
        Ok(())
    })
}
