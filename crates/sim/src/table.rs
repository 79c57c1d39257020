//! Tables in Markdown, aligned so that they also read well in a terminal.

use std::fmt;
use std::io::{self, Write};

pub struct Table {
    title: Option<&'static str>,
    rows: Vec<Vec<String>>,
}

impl Table {
    /// Here and in a row, `|` separates the cells.
    pub fn new(header: &str) -> Self {
        let mut table = Self {
            title: None,
            rows: Vec::new(),
        };
        table.row(format_args!("{header}"));
        table
    }

    pub fn titled(self, title: &'static str) -> Self {
        Self {
            title: Some(title),
            ..self
        }
    }

    pub fn row(&mut self, cells: fmt::Arguments) {
        let cells = cells.to_string();
        self.rows
            .push(cells.split('|').map(|cell| cell.trim().into()).collect());
    }

    pub fn print(&self) -> io::Result<()> {
        let mut out = io::stdout().lock();
        if let Some(title) = self.title {
            writeln!(out, "{title}:\n")?;
        }
        let width = |column: usize| {
            self.rows
                .iter()
                .map(|row| row[column].len())
                .fold(0, usize::max)
        };
        let widths: Vec<_> = (0..self.rows[0].len()).map(width).collect();
        let rule = widths.iter().map(|&width| "-".repeat(width)).collect();
        for row in [&self.rows[0], &rule].into_iter().chain(&self.rows[1..]) {
            for (cell, width) in row.iter().zip(&widths) {
                write!(out, "| {cell:width$} ")?;
            }
            writeln!(out, "|")?;
        }
        writeln!(out)
    }
}

/// Both this and [`percent`] give `-` for a mean of nothing.
pub fn decimal(value: f64, places: usize) -> String {
    if value.is_finite() {
        format!("{value:.places$}")
    } else {
        "-".into()
    }
}

pub fn percent(share: f64) -> String {
    match 100.0 * share {
        share if !share.is_finite() => "-".into(),
        share @ ..1.0 => format!("{share:.2}%"),
        share @ ..9.95 => format!("{share:.1}%"),
        share => format!("{share:.0}%"),
    }
}
