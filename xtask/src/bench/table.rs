//! Figures beside their targets.

use std::io;

use faircast_base::table;

#[derive(Clone, Copy)]
pub enum Target {
    None,
    AtLeast(f64),
    AtMost(f64),
}

pub struct Table(table::Table);

impl Table {
    pub fn new(title: &str) -> Self {
        Self(table::Table::new("| measured | >figure | target |").titled(title))
    }

    /// `detail` is what was measured, and `figure`, in `unit`, is what the target is about.
    pub fn row(&mut self, name: &str, detail: &str, figure: f64, unit: &str, target: Target) {
        let judge = |met| if met { "met" } else { "MISSED" };
        let (target, verdict) = match target {
            Target::None => (String::new(), ""),
            Target::AtLeast(bound) => (format!("at least {bound}{unit}"), judge(figure >= bound)),
            Target::AtMost(bound) => (format!("at most {bound}{unit}"), judge(figure <= bound)),
        };
        let digits = if figure < 1.0 { 3 } else { 2 };
        let figure = format!("{figure:.digits$}{unit}");
        self.0.push([name, detail, &figure, &target, verdict]);
    }

    pub fn print(&self) -> io::Result<()> {
        self.0.print()
    }
}
