//! The licences of the crates that are linked in, most of which ask to travel with a binary.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use faircast_tests::process;
use serde::Deserialize;

use crate::workspace;

#[derive(Deserialize)]
struct Metadata {
    packages: Vec<Crate>,
}

#[derive(Deserialize)]
struct Crate {
    name: String,
    version: String,
    license: Option<String>,
    /// Our own have none.
    source: Option<String>,
    manifest_path: Box<Path>,
}

/// A list of the crates, and then each licence text once, under the crates that carry it.
pub fn gather(target: &str) -> Result<String> {
    let cargo = |arguments: &str| {
        let arguments = format!("{arguments} {target} --locked");
        process::output(workspace::cargo().args(arguments.split(' ')))
    };
    let linked = cargo("tree -p faircast-user -e normal,no-proc-macro --prefix none --target")?;
    let all: Metadata =
        serde_json::from_str(&cargo("metadata --format-version 1 --filter-platform")?)?;

    let mut notices = String::from("The programs contain these Rust crates.\n\n");
    let mut texts = BTreeMap::<String, Vec<&str>>::new();
    for it in all.packages.iter().filter(|it| it.source.is_some()) {
        let title = format!("{} v{}", it.name, it.version);
        if !linked.lines().any(|line| line == title) {
            continue;
        }
        let license = it.license.as_ref();
        let license = license.with_context(|| format!("{title} names no licence"))?;
        notices += &format!("{title}: {license}\n");
        for entry in fs::read_dir(it.manifest_path.with_file_name(""))? {
            let entry = entry?;
            let name = entry.file_name().to_string_lossy().to_uppercase();
            let is_notice = ["LICEN", "COPY", "NOTICE"].map(|start| name.starts_with(start));
            if is_notice.contains(&true) && entry.file_type()?.is_file() {
                let text = String::from_utf8_lossy(&fs::read(entry.path())?).into_owned();
                texts.entry(text).or_default().push(&it.name);
            }
        }
    }
    for (text, crates) in texts {
        notices += &format!("\n==== {}\n\n{text}", crates.join(", "));
    }
    Ok(notices)
}
