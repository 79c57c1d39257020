//! Aligned tables, and lines of plain text.

use faircast_base::table::Table;
use faircast_base::text::printable;

pub use crate::snapshot::name;
pub use crate::snapshot::units::{duration, millis, percent, seconds};

/// A heading, as [`Table::new`] takes it, and how an item's cell is made.
pub type Column<T> = (&'static str, fn(&T) -> String);

pub fn table<T>(items: &[T], columns: &[Column<T>]) -> String {
    let mut table = Table::new(&Vec::from_iter(columns.iter().map(|c| c.0)).join("|"));
    for item in items {
        table.push(columns.iter().map(|(_, cell)| cell(item)));
    }
    table.plain()
}

/// Like a table's cells, each line stays one line of plain text, whatever has been put in it.
pub fn lines(lines: impl IntoIterator<Item = String>) -> String {
    let lines = lines.into_iter();
    lines
        .map(|line| format!("{}\n", printable(&line)))
        .collect()
}

pub fn or_dash(value: Option<impl ToString>) -> String {
    value.map_or_else(|| "-".to_owned(), |value| value.to_string())
}
