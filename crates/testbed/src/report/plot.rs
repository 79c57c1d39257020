//! Delivery over time: one panel for each variant, one line for each flow.

use std::path::Path;

use anyhow::Result;
use faircast_lab::delivery::Delivery;
use faircast_sim::COLOURS;
use plotters::prelude::*;
use plotters::series::DashedLineSeries;

use super::summary::Report;

const PANEL: (u32, u32) = (420, 320);
/// A single second holds too few packets to draw a readable line.
const SMOOTHING_SECONDS: usize = 3;

pub fn draw(report: &Report, svg: &Path) -> Result<()> {
    let count = report.variants.len();
    let root = SVGBackend::new(svg, (PANEL.0 * count as u32, PANEL.1)).into_drawing_area();
    root.fill(&WHITE)?;
    let end = report.window.to as f64;

    let panels = root.split_evenly((1, count));
    for (index, (variant, summary)) in report.variants.iter().enumerate() {
        let mut chart = ChartBuilder::on(&panels[index])
            .caption(
                format!("{}: {}", report.scene.name, variant.title()),
                ("sans-serif", 18),
            )
            .margin(12)
            .x_label_area_size(36)
            .y_label_area_size(44)
            .build_cartesian_2d(0.0..end, 0.0..1.02)?;
        chart
            .configure_mesh()
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.08))
            .label_style(("sans-serif", 14))
            .x_label_formatter(&|second| format!("{second:.0}"))
            .x_desc("seconds")
            .y_desc("delivery")
            .draw()?;

        let swatch =
            |style: ShapeStyle| move |(x, y)| PathElement::new([(x, y), (x + 16, y)], style);
        for (flow, colour) in summary.deliveries.iter().zip(COLOURS.iter().cycle()) {
            let style = colour.stroke_width(2);
            chart
                .draw_series(LineSeries::new(points(flow), style))?
                .label(report.flow_name(flow.flow))
                .legend(swatch(style));
        }
        if let Some(best) = report.reference.best {
            let style = BLACK.mix(0.5).stroke_width(1);
            chart
                .draw_series(DashedLineSeries::new(
                    [(0.0, best), (end, best)],
                    5,
                    4,
                    style,
                ))?
                .label("best")
                .legend(swatch(style));
        }
        if index + 1 == count {
            chart
                .configure_series_labels()
                .position(SeriesLabelPosition::LowerRight)
                .label_font(("sans-serif", 14))
                .background_style(WHITE.mix(0.8))
                .draw()?;
        }
    }
    Ok(root.present()?)
}

fn points(flow: &Delivery) -> impl Iterator<Item = (f64, f64)> {
    let seconds = flow.by_second.len();
    let sending = (0..seconds).filter(|&second| flow.by_second[second].expected > 0);
    sending.filter_map(move |second| {
        let reach = SMOOTHING_SECONDS / 2;
        let around = second.saturating_sub(reach)..seconds.min(second + reach + 1);
        Some((second as f64 + 0.5, flow.during(around).share()?))
    })
}
