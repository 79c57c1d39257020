//! Figures beside their targets.

use std::io::{self, Write};

use tabwriter::TabWriter;

#[derive(Clone, Copy)]
pub enum Target {
    None,
    AtLeast(f64),
    AtMost(f64),
}

pub struct Table {
    title: String,
    rows: String,
}

impl Table {
    pub fn new(title: &str) -> Self {
        Self {
            title: title.to_owned(),
            rows: String::new(),
        }
    }

    /// `detail` is what was measured, and `figure`, in `unit`, is what the target is about.
    pub fn row(&mut self, name: &str, detail: &str, figure: f64, unit: &str, target: Target) {
        let judge = |relation, bound: f64, met| {
            format!(
                "{relation} {bound}{unit}\t{}",
                if met { "met" } else { "MISSED" }
            )
        };
        let verdict = match target {
            Target::None => "\t".to_owned(),
            Target::AtLeast(bound) => judge("at least", bound, figure >= bound),
            Target::AtMost(bound) => judge("at most", bound, figure <= bound),
        };
        let digits = if figure < 1.0 { 3 } else { 2 };
        self.rows += &format!("{name}\t{detail}\t{figure:.digits$}{unit}\t{verdict}\n");
    }

    pub fn print(&self) -> io::Result<()> {
        let mut aligned = TabWriter::new(Vec::new()).padding(3);
        aligned.write_all(self.rows.as_bytes())?;
        let aligned = aligned.into_inner().map_err(io::Error::other)?;
        let mut out = io::stdout().lock();
        writeln!(out, "{}\n", self.title)?;
        for line in String::from_utf8_lossy(&aligned).lines() {
            writeln!(out, "  {}", line.trim_end())?;
        }
        writeln!(out)
    }
}
