//! What `top` knows: readings and keys come in, with no I/O.

use std::cmp::Ordering;
use std::collections::{HashMap, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use ratatui::crossterm::event::KeyCode;

use super::Reading;
use crate::ctl::views::branch;
use crate::snapshot::{Flow, Status};

/// Readings kept of each flow, which for the default table take 17 MB.
pub const HISTORY: usize = 120;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Metric {
    #[default]
    Rate,
    Loss,
    Yields,
}

impl Metric {
    pub const ALL: [Self; 3] = [Self::Rate, Self::Loss, Self::Yields];

    fn of(self, flow: &Flow) -> Option<f32> {
        match self {
            Self::Rate => Some(flow.rate_bps as f32),
            Self::Loss => flow.loss,
            Self::Yields => Some(flow.yielded),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Order {
    /// Worst first.
    #[default]
    State,
    /// Largest first.
    By(Metric),
    Flow,
}

impl Order {
    fn next(self) -> Self {
        match self {
            Self::State => Self::By(Metric::Rate),
            Self::By(Metric::Rate) => Self::By(Metric::Loss),
            Self::By(Metric::Loss) => Self::By(Metric::Yields),
            Self::By(Metric::Yields) => Self::Flow,
            Self::Flow => Self::State,
        }
    }

    fn compare(self, a: &Flow, b: &Flow) -> Ordering {
        let first = match self {
            Self::State => a.state.cmp(&b.state).then(b.rate_bps.cmp(&a.rate_bps)),
            Self::By(metric) => {
                let [a, b] = [a, b].map(|flow| metric.of(flow).unwrap_or(-1.0));
                b.total_cmp(&a)
            }
            Self::Flow => Ordering::Equal,
        };
        first.then_with(|| id(a).cmp(&id(b)))
    }
}

type Id = (SocketAddr, SocketAddr, bool, u8, Option<String>);

fn id(flow: &Flow) -> Id {
    let (is_tcp, branch) = (flow.protocol == "tcp", branch(flow));
    (flow.source, flow.destination, is_tcp, flow.dscp, branch)
}

pub struct Row {
    pub flow: Flow,
    /// Newest first, by [`Metric`]. NaN where there was no reading, at half the size of an `Option`.
    history: VecDeque<[f32; 3]>,
}

impl Row {
    /// Newest first.
    pub fn history(&self, metric: Metric) -> impl Iterator<Item = Option<f32>> {
        let values = self.history.iter().map(move |all| all[metric as usize]);
        values.map(|value| (!value.is_nan()).then_some(value))
    }

    fn record(&mut self, answered: bool) {
        let value = |metric: Metric| metric.of(&self.flow).filter(|_| answered);
        let values = Metric::ALL.map(|metric| value(metric).unwrap_or(f32::NAN));
        self.history.truncate(HISTORY - 1);
        self.history.push_front(values);
    }
}

#[derive(Default)]
pub struct Model {
    pub interval: Duration,
    pub status: Option<Status>,
    /// Why the last reading failed. The rows are then those of the last that did not.
    pub trouble: Option<String>,
    pub rows: Vec<Row>,
    pub order: Order,
    pub reversed: bool,
    /// What the table's history column plots.
    pub metric: Metric,
    pub selected: usize,
    /// The user has picked a flow, so the selection moves with it instead of staying on top.
    follows: bool,
    /// The first row in view, and how many fit.
    offset: usize,
    page: usize,
}

impl Model {
    pub fn new(interval: Duration) -> Self {
        Self {
            interval,
            ..Self::default()
        }
    }

    pub fn update(&mut self, reading: Reading) {
        self.trouble = reading.as_ref().err().map(|error| format!("{error:#}"));
        if let Ok((status, flows)) = reading {
            let followed = self.followed();
            let old = self.rows.drain(..);
            let mut histories: HashMap<_, _> = old.map(|r| (id(&r.flow), r.history)).collect();
            let row = |flow| Row {
                history: histories.remove(&id(&flow)).unwrap_or_default(),
                flow,
            };
            self.rows = flows.into_iter().map(row).collect();
            self.status = Some(status);
            self.sort(followed);
        }
        for row in &mut self.rows {
            row.record(self.trouble.is_none());
        }
    }

    pub fn press(&mut self, key: KeyCode) {
        match key {
            KeyCode::Up | KeyCode::Char('k') => self.select(self.selected.saturating_sub(1)),
            KeyCode::Down | KeyCode::Char('j') => self.select(self.selected + 1),
            KeyCode::PageUp => self.select(self.selected.saturating_sub(self.page)),
            KeyCode::PageDown | KeyCode::Char(' ') => self.select(self.selected + self.page),
            KeyCode::End | KeyCode::Char('G') => self.select(usize::MAX),
            KeyCode::Home | KeyCode::Char('g') => (self.selected, self.follows) = (0, false),
            KeyCode::Char('h') => {
                self.metric = Metric::ALL[(self.metric as usize + 1) % Metric::ALL.len()];
            }
            KeyCode::Char('s') => {
                (self.order, self.reversed) = (self.order.next(), false);
                self.sort(self.followed());
            }
            KeyCode::Char('r') => {
                self.reversed ^= true;
                self.sort(self.followed());
            }
            _ => {}
        }
    }

    /// The rows that fit in `height` lines, scrolled no further than it takes to show the selection.
    pub fn scroll(&mut self, height: usize) -> std::ops::Range<usize> {
        self.page = height.max(1);
        let least = (self.selected + 1).saturating_sub(self.page);
        let most = self.rows.len().saturating_sub(self.page);
        self.offset = self.offset.min(most).clamp(least, self.selected);
        self.offset..self.rows.len().min(self.offset + height)
    }

    fn select(&mut self, index: usize) {
        self.selected = index.min(self.rows.len().saturating_sub(1));
        self.follows = true;
    }

    fn followed(&self) -> Option<Id> {
        let row = self.rows.get(self.selected).filter(|_| self.follows);
        row.map(|row| id(&row.flow))
    }

    fn sort(&mut self, followed: Option<Id>) {
        self.rows
            .sort_by(|a, b| self.order.compare(&a.flow, &b.flow));
        if self.reversed {
            self.rows.reverse();
        }
        let position = |wanted| self.rows.iter().position(|row| id(&row.flow) == wanted);
        let last = self.rows.len().saturating_sub(1);
        self.selected = followed
            .and_then(position)
            .unwrap_or(self.selected.min(last));
    }
}
