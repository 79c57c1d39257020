//! One column for each variant, and one row for each figure that applies to the scene.

use std::io::{self, Write};

use faircast_lab::scene::Route;
use tabwriter::TabWriter;

use super::summary::{Report, Summary};
use crate::variant::Variant;

struct Table<'a> {
    report: &'a Report<'a>,
    text: String,
}

impl Report<'_> {
    pub fn print(&self, mut out: impl Write) -> io::Result<()> {
        let Some(first) = self.variants.values().next() else {
            return Ok(());
        };
        let seeds = match first.runs.len() {
            1 => "one seed".to_owned(),
            count => format!("mean of {count} seeds"),
        };
        let (name, from, to) = (&self.scene.name, self.window.from, self.window.to);
        writeln!(out, "\n{name}: seconds {from} to {to}, {seeds}\n")?;

        let mut table = Table::new(self);
        table.deliveries(first);
        table.programs(first);
        table.dynamics();
        let mut aligned = TabWriter::new(Vec::new()).padding(3);
        aligned.write_all(table.text.as_bytes())?;
        let aligned = aligned.into_inner().map_err(io::Error::other)?;
        for line in String::from_utf8_lossy(&aligned).lines() {
            writeln!(out, "  {}", line.trim_end())?;
        }

        let level = self.variants.get(&Variant::Level);
        match level.and_then(|level| level.meets_required) {
            Some(true) => writeln!(out, "\n  level meets the required figures"),
            Some(false) => writeln!(out, "\n  level MISSES the required figures"),
            None => Ok(()),
        }
    }
}

impl<'a> Table<'a> {
    fn new(report: &'a Report) -> Self {
        let names = report.variants.keys().map(|name| format!("\t{name}"));
        let text = names.collect::<String>() + "\t\n";
        Self { report, text }
    }

    fn row(&mut self, label: &str, note: Option<(&str, f64)>, cell: impl Fn(&Summary) -> String) {
        let cells: Vec<_> = self.report.variants.values().map(cell).collect();
        let note = note.map_or(String::new(), |(name, value)| format!("{name} {value}"));
        self.text += &format!("{label}\t{}\t{note}\n", cells.join("\t"));
    }

    fn deliveries(&mut self, first: &Summary) {
        let reference = &self.report.reference;
        let required = |figure: Option<f64>| Some(("required", figure?));
        for (index, flow) in first.deliveries.iter().enumerate() {
            let is_camera = self.report.scene.flows[flow.flow].camera().is_some();
            let figure = if is_camera {
                ", frames shown"
            } else {
                ", delivery"
            };
            let label = self.report.flow_name(flow.flow) + figure;
            self.row(&label, required(reference.required(flow.flow)), |s| {
                s.deliveries[index].overall.to_string()
            });
            if is_camera {
                self.row("  packets", None, |s| {
                    s.deliveries[index].packets.to_string()
                });
            }
            if flow.packets.expected > 0 {
                let limit = reference.p95_limit(&first.deliveries, index);
                self.row(
                    "  delay: median, 95%",
                    limit.map(|ms| ("at most", ms)),
                    |s| s.deliveries[index].delay.to_string(),
                );
            }
            for layer in (0..flow.layers.len()).filter(|_| flow.layers.len() > 1) {
                let note = required(reference.required_base_layer.filter(|_| layer == 0));
                self.row(&format!("  AF4{}", layer + 1), note, |s| {
                    s.deliveries[index].layers[layer].to_string()
                });
            }
            if let Route::Multicast { members, .. } = &self.report.scene.flows[flow.flow].route {
                for member in members {
                    let note = required(reference.required_member(*member));
                    self.row(&format!("  member {member}"), note, |s| {
                        s.deliveries[index].members[member].to_string()
                    });
                }
                self.row("  duplicates", None, |s| {
                    s.deliveries[index].duplicates.to_string()
                });
            }
        }
        if first.deliveries.len() > 1 {
            self.row("worst flow", reference.best.map(|b| ("best", b)), |s| {
                s.worst.map_or("-".into(), |worst| format!("{worst:.3}"))
            });
        }
    }

    fn programs(&mut self, first: &Summary) {
        for (index, transfer) in first.transfers.iter().enumerate() {
            let label = self.report.flow_name(transfer.flow) + ", goodput";
            self.row(&label, None, |s| {
                format!("{:.1} kbit/s", s.transfers[index].goodput_bps / 1e3)
            });
            if transfer.longest_stall_s.is_some() {
                self.row("  longest stall", None, |s| {
                    format!("{:.1} s", s.transfers[index].longest_stall_s.unwrap_or(0.0))
                });
            }
        }
        for (index, video) in first.videos.iter().enumerate() {
            let label = self.report.flow_name(video.flow) + ", intact frames";
            self.row(&label, None, |s| s.videos[index].intact.to_string());
            self.row("  SSIM", None, |s| format!("{:.3}", s.videos[index].ssim));
        }
    }

    fn dynamics(&mut self) {
        let after = |seconds: Option<usize>| seconds.map_or("never".into(), |s| format!("{s} s"));
        if self.report.reference.best.is_some() {
            self.row("at 97% of best after", None, |s| after(s.settled_after_s));
        }
        if let Some(stop) = self.report.last_stop() {
            let label = format!("loss after second {stop} ends in");
            self.row(&label, None, |s| after(s.recovered_after_s));
        }
        if self.report.variants.keys().any(|&v| v != Variant::Plain) {
            let percent = |share: f64| format!("{:.2}%", 100.0 * share);
            self.row("reports, of all airtime", None, |s| {
                percent(s.control_share_of_airtime)
            });
            self.row("reports, of time at busiest node", None, |s| {
                percent(s.control_share_of_time)
            });
        }
        self.row("radio's longest lag", None, |s| {
            let lags = s.runs.iter().map(|run| run.lag_ms);
            format!("{} ms", lags.max().unwrap_or(0))
        });
    }
}
