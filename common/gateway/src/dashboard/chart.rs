//! Charts as SVG. The style sheet gives them their colours, and tells their parts apart by the colours used here.

use std::error::Error;

use maud::{Markup, PreEscaped, html};
use plotters::prelude::*;

use super::traffic::SPAN;

const GRID: RGBColor = RGBColor(0, 0, 1);
const SERIES: [RGBColor; 2] = [RGBColor(0, 0, 2), RGBColor(0, 0, 3)];
const LOSS: RGBColor = RGBColor(0, 0, 4);
/// Text does not scale well, so bars are drawn once for a phone and once for a desktop: a class, a size, and how
/// many bars are labelled.
const BAR_LAYOUTS: [(&str, (u32, u32), usize); 2] = [("narrow", (330, 190), 4), ("broad", (1040, 230), 12)];
const LINE_SIZE: (u32, u32) = (330, 140);

type Drawn = Result<String, Box<dyn Error>>;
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

fn figure(class: &str, description: &str, drawn: Drawn) -> Markup {
    // All of its text is our own numbers and dates.
    html! { div class={ "chart " (class) } role="img" aria-label=(description) { (PreEscaped(drawn.unwrap_or_default())) } }
}

/// Dollars, each with its label.
pub(super) fn bars(description: &str, bars: &[(String, f64)]) -> Markup {
    html! { @for (class, size, labels) in BAR_LAYOUTS { (figure(class, description, draw_bars(bars, size, labels))) } }
}

fn draw_bars(bars: &[(String, f64)], size: (u32, u32), labels: usize) -> Drawn {
    let (low, high) =
        bars.iter().fold((0.0_f64, 0.0_f64), |(low, high), (_, usd)| (low.min(*usd), high.max(*usd)));
    let high = if high > low { high + (high - low) * 0.1 } else { 1.0 };
    let label = |place: &f64| {
        let bar = bars.get(place.round() as usize).filter(|_| (place - place.round()).abs() < 0.01);
        bar.map(|(label, _)| label.clone()).unwrap_or_default()
    };
    let mut svg = String::new();
    {
        let area = SVGBackend::with_string(&mut svg, size).into_drawing_area();
        let mut chart = ChartBuilder::on(&area)
            .margin_top(8)
            .margin_right(14)
            .x_label_area_size(24)
            .y_label_area_size(56)
            .build_cartesian_2d(-0.5..bars.len() as f64 - 0.5, low..high)?;
        chart
            .configure_mesh()
            .disable_x_mesh()
            .max_light_lines(0)
            .bold_line_style(GRID)
            .axis_style(TRANSPARENT)
            .x_labels(labels)
            .y_labels(5)
            .x_label_formatter(&label)
            .y_label_formatter(&|usd| format!("{}${}", if *usd < 0.0 { "−" } else { "" }, short(usd.abs())))
            .draw()?;
        chart.draw_series(bars.iter().enumerate().filter(|(_, (_, usd))| *usd != 0.0).map(
            |(place, (_, usd))| {
                let colour = if *usd < 0.0 { LOSS } else { SERIES[0] };
                Rectangle::new([(place as f64 - 0.35, 0.0), (place as f64 + 0.35, *usd)], colour.filled())
            },
        ))?;
        area.present()?;
    }
    Ok(svg)
}

/// One or two series over the last minutes. The axis reaches at least to `least_top`.
pub(super) fn recent(description: &str, series: &[Series], least_top: f64) -> Markup {
    figure("recent", description, draw_lines(series, least_top))
}

fn draw_lines(series: &[Series], least_top: f64) -> Drawn {
    let top = series.iter().flatten().flatten().fold(least_top, |top, (_, value)| top.max(*value)) * 1.05;
    let mut svg = String::new();
    {
        let area = SVGBackend::with_string(&mut svg, LINE_SIZE).into_drawing_area();
        let mut chart = ChartBuilder::on(&area)
            .margin_top(8)
            .margin_right(14)
            .x_label_area_size(24)
            .y_label_area_size(40)
            .build_cartesian_2d(-SPAN.as_secs_f64() / 60.0..0.0, 0.0..top)?;
        chart
            .configure_mesh()
            .disable_x_mesh()
            .max_light_lines(0)
            .bold_line_style(GRID)
            .axis_style(TRANSPARENT)
            .x_labels(4)
            .y_labels(4)
            .x_label_formatter(&|minutes| {
                if *minutes > -0.5 { "now".into() } else { format!("{:.0} min ago", -minutes) }
            })
            .y_label_formatter(&|value| short(*value))
            .draw()?;
        for (lines, colour) in series.iter().zip(SERIES) {
            for line in lines {
                let points = line.iter().map(|(seconds, value)| (seconds / 60.0, *value));
                let dot = if line.len() == 1 { 2 } else { 0 };
                chart
                    .draw_series(LineSeries::new(points, colour.filled().stroke_width(2)).point_size(dot))?;
            }
        }
        area.present()?;
    }
    Ok(svg)
}
