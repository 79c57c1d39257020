//! Rate over time: one panel for each path, one line for each contender.

use anyhow::Result;
use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::series::DashedLineSeries;

use super::outcome::Trace;

/// Sizes in pixels.
const CHART: (u32, u32) = (860, 340);
const LEGEND_WIDTH: u32 = 200;
const FONT: (&str, u32) = ("sans-serif", 15);
/// A longer run is averaged over several seconds, or its lines would be a blur.
const MAX_POINTS: usize = 150;
/// Okabe and Ito's palette, which colour-blind readers can tell apart, and three more.
pub const COLOURS: [RGBColor; 10] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
    RGBColor(150, 150, 150),
    RGBColor(51, 34, 136),
    RGBColor(136, 34, 85),
];

pub struct Panel {
    pub title: String,
    pub lines: Vec<(String, Trace)>,
}

pub fn svg(panels: &[Panel]) -> Result<String> {
    let mut svg = String::new();
    {
        let size = (CHART.0 + LEGEND_WIDTH, CHART.1 * panels.len() as u32);
        let root = SVGBackend::with_string(&mut svg, size).into_drawing_area();
        root.fill(&WHITE)?;
        for (panel, area) in panels.iter().zip(root.split_evenly((panels.len(), 1))) {
            let (chart, legend) = area.split_horizontally(CHART.0);
            draw_chart(panel, &chart)?;
            draw_legend(panel, &legend)?;
        }
        root.present()?;
    }
    Ok(svg)
}

fn draw_chart(panel: &Panel, area: &DrawingArea<SVGBackend, Shift>) -> Result<()> {
    let traces = || panel.lines.iter().map(|(_, trace)| trace);
    let seconds = traces()
        .map(|trace| trace.streams.len())
        .fold(1, usize::max);
    let top = traces()
        .flat_map(|trace| points(&trace.streams).chain(points(&trace.reno)))
        .fold(10.0, |top, (_, rate)| rate.max(top));
    let mut chart = ChartBuilder::on(area)
        .caption(&panel.title, (FONT.0, 18))
        .margin(12)
        .x_label_area_size(40)
        .y_label_area_size(70)
        .build_cartesian_2d(0.0..seconds as f64, 0.0..1.05 * top)?;
    chart
        .configure_mesh()
        .max_light_lines(0)
        .bold_line_style(BLACK.mix(0.08))
        .label_style(FONT)
        .x_label_formatter(&|second| format!("{}", *second as f32))
        .y_label_formatter(&|rate| format!("{rate:.0}"))
        .x_desc("seconds")
        .y_desc("kbit/s arriving")
        .draw()?;
    for (trace, colour) in traces().zip(COLOURS.iter().cycle()) {
        chart.draw_series(LineSeries::new(
            points(&trace.streams),
            colour.stroke_width(2),
        ))?;
        let reno: Vec<_> = points(&trace.reno).collect();
        chart.draw_series(DashedLineSeries::new(reno, 4, 3, colour.stroke_width(1)))?;
    }
    Ok(())
}

/// Beside the chart, where it hides no line.
fn draw_legend(panel: &Panel, area: &DrawingArea<SVGBackend, Shift>) -> Result<()> {
    let mut y = 48;
    for ((name, _), colour) in panel.lines.iter().zip(COLOURS.iter().cycle()) {
        area.draw(&PathElement::new([(4, y), (24, y)], colour.stroke_width(3)))?;
        area.draw(&Text::new(name.as_str(), (32, y - 5), FONT))?;
        y += 22;
    }
    if panel.lines.iter().any(|(_, trace)| !trace.reno.is_empty()) {
        area.draw(&Text::new("dashed: Reno beside each", (4, y), FONT))?;
    }
    Ok(())
}

/// Seconds and kbit/s.
fn points(bytes: &[u64]) -> impl Iterator<Item = (f64, f64)> {
    let step = bytes.len().div_ceil(MAX_POINTS).max(1);
    bytes.chunks(step).enumerate().map(move |(index, chunk)| {
        let seconds = chunk.len() as f64;
        let kbits = chunk.iter().sum::<u64>() as f64 * 8.0 / 1e3;
        ((index * step) as f64 + seconds / 2.0, kbits / seconds)
    })
}
