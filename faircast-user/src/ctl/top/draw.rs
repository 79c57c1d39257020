//! The screen. As it shrinks, the plots go first, then columns, then all but the flows.

use faircast_base::text::{bitrate, printable};
use ratatui::Frame;
use ratatui::layout::Constraint::{Fill, Length};
use ratatui::layout::{Layout, Rect};
use ratatui::style::{Color, Style, Stylize};
use ratatui::text::Line;
use ratatui::widgets::{self, Block, Borders, RenderDirection, Sparkline, Table};

use super::model::{HISTORY, Metric, Model, Order, Row};
use crate::ctl::table::{duration, millis, name, or_dash, percent};
use crate::ctl::views::{NO_FLOWS, flow_name, headline};
use crate::snapshot::State;

const KEYS: &str = "q quit  ↑↓ select  s sort  r reverse  h history";
const GAP: u16 = 2;
const LEAST_HISTORY: u16 = 11;
/// Shares are plotted against at least this, so that a stray loss does not look like an outage.
const LEAST_SHARE: f32 = 0.1;

struct Column {
    heading: &'static str,
    order: Option<Order>,
    is_figure: bool,
    /// The lower, the longer it keeps its place.
    rank: u8,
    cell: fn(&Row) -> String,
}

/// The cells that change most are padded, so that the columns stand still.
const COLUMNS: [Column; 8] = [
    text("FLOW", 0, |row| flow_name(&row.flow)).sorts(Order::Flow),
    text("CLASS", 6, |row| or_dash(row.flow.class.as_ref())),
    text("STATE", 2, |row| format!("{:10}", name(row.flow.state))).sorts(Order::State),
    figure("RATE", 1, |row| {
        format!("{:>11}", bitrate(row.flow.rate_bps))
    })
    .sorts(Order::By(Metric::Rate)),
    figure("LOSS", 4, |row| or_dash(row.flow.loss.map(percent))).sorts(Order::By(Metric::Loss)),
    figure("DELAY", 7, |row| or_dash(row.flow.delay_ms.map(millis))),
    figure("YIELDS", 5, |row| percent(row.flow.yielded)).sorts(Order::By(Metric::Yields)),
    text("ASKED BY", 8, |row| or_dash(row.flow.requested_by.as_ref())),
];
const HISTORY_RANK: u8 = 3;

const fn text(heading: &'static str, rank: u8, cell: fn(&Row) -> String) -> Column {
    Column {
        heading,
        order: None,
        is_figure: false,
        rank,
        cell,
    }
}

const fn figure(heading: &'static str, rank: u8, cell: fn(&Row) -> String) -> Column {
    Column {
        is_figure: true,
        ..text(heading, rank, cell)
    }
}

impl Column {
    const fn sorts(self, order: Order) -> Self {
        let order = Some(order);
        Self { order, ..self }
    }

    fn line(&self, text: &str) -> Line<'static> {
        let line = plain(text);
        if self.is_figure {
            line.right_aligned()
        } else {
            line
        }
    }

    fn title(&self, model: &Model) -> Line<'static> {
        let arrow = match (self.order == Some(model.order), model.reversed) {
            (false, _) => "",
            (true, false) => "▾",
            (true, true) => "▴",
        };
        self.line(&format!("{}{arrow}", self.heading))
    }
}

/// All text reaches the screen through this.
fn plain(text: &str) -> Line<'static> {
    Line::from(printable(text).into_owned())
}

pub fn all(frame: &mut Frame, model: &mut Model) {
    let height = frame.area().height;
    let head = match height {
        ..6 => u16::from(model.trouble.is_some()),
        6..10 => 1,
        _ => 3,
    };
    let plots = if height < 18 || model.rows.is_empty() {
        0
    } else {
        8
    };
    let layout = [
        Length(head),
        Fill(1),
        Length(plots),
        Length((height >= 6).into()),
    ];
    let [head, body, plots, foot] = Layout::vertical(layout).areas(frame.area());
    heading(frame, head, model);
    table(frame, body, model);
    if let Some(row) = model.rows.get(model.selected) {
        detail(frame, plots, model, row);
    }
    let count = model.rows.len();
    let position = format!("{}/{count}  {KEYS}", count.min(model.selected + 1));
    frame.render_widget(plain(&position).dim(), foot);
}

fn heading(frame: &mut Frame, area: Rect, model: &Model) {
    let [daemon, mood] = model.status.as_ref().map(headline).unwrap_or_default();
    let lines = match &model.trouble {
        Some(trouble) => [
            plain("No answer from faircastd; still trying.")
                .red()
                .bold(),
            plain(trouble),
        ],
        None if area.height < 2 => [plain(&mood), Line::default()],
        None => [plain(&daemon).bold(), plain(&mood)],
    };
    for (line, area) in lines.into_iter().zip(area.rows()) {
        frame.render_widget(line, area);
    }
}

fn table(frame: &mut Frame, area: Rect, model: &mut Model) {
    if model.rows.is_empty() {
        return frame.render_widget(plain(NO_FLOWS), area);
    }
    let header = u16::from(area.height > 1);
    let visible = model.scroll((area.height - header).into());
    let (model, first) = (&*model, visible.start);
    let rows = &model.rows[visible];
    let (columns, history) = fit(area.width, model, rows);
    let [left, right] = Layout::horizontal([Fill(1), Length(history)]).areas(area);

    let style = |row: &Row| match row.flow.state {
        _ if model.trouble.is_some() => Style::new().dim(),
        State::Suffering => Style::new().red(),
        State::Yielding | State::Slowed => Style::new().yellow(),
        State::Tolerating => Style::new().magenta(),
        State::Idle => Style::new().dim(),
        State::Ok | State::Exempt => Style::new(),
    };
    let lines = rows.iter().zip(first..).map(|(row, index)| {
        let cells = columns.iter().map(|(column, width)| {
            let line = column.line(&(column.cell)(row));
            // A flow is told by its destination, so a long name loses its start.
            if column.rank == 0 && line.width() > usize::from(*width) {
                line.right_aligned()
            } else {
                line
            }
        });
        let line = widgets::Row::new(cells).style(style(row));
        if index == model.selected {
            line.reversed()
        } else {
            line
        }
    });
    let titles = columns.iter().map(|(column, _)| column.title(model));
    let table = Table::new(lines, columns.iter().map(|(_, width)| *width))
        .header(widgets::Row::new(titles).bold().height(header))
        .column_spacing(GAP);
    frame.render_widget(table, left);

    let mut areas = right.rows();
    if let Some(area) = (header > 0).then(|| areas.next()).flatten() {
        let title = format!("PAST {}", label(model.metric).to_uppercase());
        frame.render_widget(plain(&title).bold().right_aligned(), area);
    }
    for (row, area) in rows.iter().zip(areas) {
        let (sparkline, _) = plot(row, model.metric, area);
        frame.render_widget(sparkline.style(style(row)), area);
    }
}

/// The columns that fit with their widths, and the width of the history.
fn fit(width: u16, model: &Model, rows: &[Row]) -> (Vec<(&'static Column, u16)>, u16) {
    let measure = |column: &'static Column| {
        let cells = rows.iter().map(|row| plain(&(column.cell)(row)).width());
        let widest = cells.fold(column.title(model).width(), usize::max);
        // A long name of a class must not crowd out the figures.
        let most = if column.rank == 0 { width } else { 20 };
        (column, widest.min(most.into()) as u16)
    };
    let mut columns: Vec<_> = COLUMNS.iter().map(measure).collect();
    // The column that the rows are sorted by stays in sight.
    let rank = |c: &Column| {
        if c.order == Some(model.order) {
            c.rank.min(1)
        } else {
            c.rank
        }
    };
    for kept in (1..=COLUMNS.len() as u8).rev() {
        columns.retain(|(column, _)| rank(column) <= kept);
        let used: u16 = columns
            .iter()
            .fold(0, |sum, (_, w)| sum.saturating_add(w + GAP));
        let spare = width.saturating_sub(used);
        if kept >= HISTORY_RANK && spare >= LEAST_HISTORY {
            return (columns, spare.min(HISTORY as u16));
        } else if kept < HISTORY_RANK && used - GAP <= width {
            return (columns, 0);
        }
    }
    // The flow's name gives way to the last figures, but keeps half of the line.
    let rest: u16 = columns[1..].iter().map(|(_, width)| width + GAP).sum();
    if rest <= width / 2 {
        columns[0].1 = width - rest;
    } else {
        columns.truncate(1);
    }
    (columns, 0)
}

fn label(metric: Metric) -> &'static str {
    match metric {
        Metric::Rate => "rate",
        Metric::Loss => "loss",
        Metric::Yields => "yields",
    }
}

/// As much history as fits, with the newest on the right, and the value of a full bar.
fn plot(row: &Row, metric: Metric, area: Rect) -> (Sparkline<'static>, f32) {
    let values = || row.history(metric).take(area.width.into());
    let least = if metric == Metric::Rate {
        1.0
    } else {
        LEAST_SHARE
    };
    let top = values().flatten().fold(least, f32::max);
    // Rounded up, so that only nothing looks like nothing.
    let steps = 8 * area.height;
    let bar = |value: f32| (value / top * f32::from(steps)).ceil() as u64;
    let sparkline = Sparkline::default()
        .data(values().map(|value| value.map(bar)))
        .max(steps.into())
        .direction(RenderDirection::RightToLeft);
    (sparkline, top)
}

fn detail(frame: &mut Frame, area: Rect, model: &Model, row: &Row) {
    let flow = &row.flow;
    let title = plain(&format!("{} ", flow_name(flow))).bold();
    let block = Block::new().borders(Borders::TOP).title(title);
    let [facts, plots] = Layout::vertical([Length(2), Fill(1)]).areas(block.inner(area));
    frame.render_widget(block, area);

    let [base, middle, top] = flow.dropped_by_layer;
    let lines = [
        format!(
            "class {}, DSCP {}, {:.0} packets/s, delay {}, asked by {}",
            or_dash(flow.class.as_ref()),
            flow.dscp,
            flow.rate_pps,
            or_dash(flow.delay_ms.map(millis)),
            or_dash(flow.requested_by.as_ref()),
        ),
        format!(
            "{} received, {} sent, {} marked, {base}/{middle}/{top} dropped by layer",
            flow.received, flow.sent, flow.marked
        ),
    ];
    for (line, area) in lines.iter().zip(facts.rows()) {
        frame.render_widget(plain(line), area);
    }

    let areas: [Rect; 3] = Layout::horizontal([Fill(1); 3]).spacing(GAP).areas(plots);
    let colors = [Color::Cyan, Color::Red, Color::Yellow];
    for ((metric, area), color) in Metric::ALL.into_iter().zip(areas).zip(colors) {
        let [caption, area] = Layout::vertical([Length(1), Fill(1)]).areas(area);
        let (sparkline, top) = plot(row, metric, area);
        let top = match metric {
            Metric::Rate => bitrate(top as u64),
            _ => percent(top),
        };
        let span = model.interval * area.width.min(HISTORY as u16).into();
        let text = format!("{} ≤ {top}, {}", label(metric), duration(span.as_secs()));
        frame.render_widget(plain(&text).dim(), caption);
        frame.render_widget(sparkline.fg(color), area);
    }
}
