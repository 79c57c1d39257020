//! Aligned tables, as plain text or in Markdown.

use std::fmt;
use std::io::{self, Write};

use unicode_width::UnicodeWidthStr;

use crate::text::printable;

/// Each cell stays one line of plain text, whatever has been put in it.
#[derive(Default)]
pub struct Table {
    title: Option<String>,
    /// Whether each column is aligned to the right.
    right: Vec<bool>,
    rows: Vec<Vec<String>>,
}

impl Table {
    /// `|` separates the headings. One that starts with `>` is that of a right-aligned column.
    pub fn new(header: &str) -> Self {
        let (mut table, headings) = (Self::default(), header.split('|').map(str::trim));
        table.right = headings.clone().map(|h| h.starts_with('>')).collect();
        table.push(headings.map(|heading| heading.trim_start_matches('>')));
        table
    }

    pub fn titled(mut self, title: &str) -> Self {
        self.title = Some(title.into());
        self
    }

    pub fn push(&mut self, cells: impl IntoIterator<Item = impl AsRef<str>>) {
        let cells = cells.into_iter().map(|c| printable(c.as_ref()).into());
        self.rows.push(cells.collect());
    }

    /// `|` separates the cells.
    pub fn row(&mut self, cells: fmt::Arguments) {
        self.push(cells.to_string().split('|').map(str::trim));
    }

    fn aligned(&self) -> Vec<Vec<String>> {
        let mut widths = vec![1; self.rows.iter().map(Vec::len).fold(0, usize::max)];
        for (column, cell) in self.rows.iter().flat_map(|row| row.iter().enumerate()) {
            widths[column] = cell.width().max(widths[column]);
        }
        let pad = |(column, cell): (usize, &String)| {
            let space = " ".repeat(widths[column] - cell.width());
            match self.right.get(column) {
                Some(true) => space + cell,
                _ => format!("{cell}{space}"),
            }
        };
        let rows = self.rows.iter();
        Vec::from_iter(rows.map(|row| row.iter().enumerate().map(pad).collect()))
    }

    pub fn plain(&self) -> String {
        let line = |row: &Vec<String>| format!("{}\n", row.join("  ").trim_end());
        self.aligned().iter().map(line).collect()
    }

    /// Prints the title, and the table in Markdown.
    pub fn print(&self) -> io::Result<()> {
        let (mut out, mut rows) = (io::stdout().lock(), self.aligned());
        if let Some(title) = &self.title {
            writeln!(out, "{title}:\n")?;
        }
        if let Some(header) = rows.first() {
            rows.insert(1, header.iter().map(|h| "-".repeat(h.width())).collect());
        }
        for row in rows {
            writeln!(out, "| {} |", row.join(" | "))?;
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
