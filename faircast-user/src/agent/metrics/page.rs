//! Prometheus's text format, version 0.0.4.

use faircast_base::text::printable;

/// The samples of each metric, which the format wants together, in the order first given.
#[derive(Default)]
pub struct Page(Vec<(&'static str, String)>);

/// Adds samples that share their labels. A metric whose name ends in `_total` is a counter.
pub struct Samples<'a> {
    page: &'a mut Page,
    labels: String,
}

impl Page {
    pub fn with(&mut self, labels: &[(&str, &str)]) -> Samples<'_> {
        let pair = |(name, value): &(&str, &str)| {
            let value = printable(value).replace('\\', r"\\").replace('"', "\\\"");
            format!("{name}=\"{value}\"")
        };
        let labels = match labels {
            [] => String::new(),
            _ => format!("{{{}}}", Vec::from_iter(labels.iter().map(pair)).join(",")),
        };
        Samples { page: self, labels }
    }

    pub fn finish(self) -> String {
        self.0.into_iter().map(|(_, text)| text).collect()
    }
}

impl Samples<'_> {
    pub fn add(&mut self, name: &'static str, help: &str, value: impl ToString) -> &mut Self {
        let metrics = &mut self.page.0;
        let known = metrics.iter().position(|(known, _)| *known == name);
        let index = known.unwrap_or_else(|| {
            let kind = if name.ends_with("_total") {
                "counter"
            } else {
                "gauge"
            };
            let head = format!("# HELP faircast_{name} {help}\n# TYPE faircast_{name} {kind}\n");
            metrics.push((name, head));
            metrics.len() - 1
        });
        metrics[index].1 += &format!("faircast_{name}{} {}\n", self.labels, value.to_string());
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn samples_are_grouped_and_labels_stay_text() {
        let mut page = Page::default();
        page.with(&[]).add("a_total", "A.", 1).add("b", "B.", 0.5);
        page.with(&[("x", "\"} 1\n\\\u{1b}"), ("y", "é")])
            .add("a_total", "A.", 2);
        let expected = r#"# HELP faircast_a_total A.
# TYPE faircast_a_total counter
faircast_a_total 1
faircast_a_total{x="\"} 1\\n\\\\u{1b}",y="é"} 2
# HELP faircast_b B.
# TYPE faircast_b gauge
faircast_b 0.5
"#;
        assert_eq!(page.finish(), expected);
    }
}
