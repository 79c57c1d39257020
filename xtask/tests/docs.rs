//! Follows every relative link of the manual, starting from the README.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;
use pulldown_cmark::{Event, Options, Parser, Tag, TagEnd};

#[derive(Default)]
struct Page {
    anchors: BTreeSet<String>,
    links: Vec<String>,
}

impl Page {
    fn read(path: &Path) -> Result<Self> {
        let (mut page, mut heading) = (Self::default(), String::new());
        for event in Parser::new_ext(&fs::read_to_string(path)?, Options::ENABLE_TABLES) {
            match event {
                Event::Start(Tag::Heading { .. }) => heading.clear(),
                Event::Text(text) | Event::Code(text) => heading.push_str(&text),
                Event::End(TagEnd::Heading(_)) => _ = page.anchors.insert(anchor(&heading)),
                Event::Start(Tag::Link { dest_url, .. } | Tag::Image { dest_url, .. })
                    if !dest_url.contains("://") =>
                {
                    page.links.push(dest_url.into_string());
                }
                _ => {}
            }
        }
        Ok(page)
    }
}

/// As GitHub names a heading.
fn anchor(heading: &str) -> String {
    let words = heading.to_lowercase().replace(' ', "-");
    words.replace(|c: char| !c.is_alphanumeric() && !"-_".contains(c), "")
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() -> Result<()> {
    let readme = Path::new(env!("CARGO_MANIFEST_DIR")).join("../README.md");
    let mut pages = BTreeMap::<PathBuf, Page>::new();
    let mut unread = vec![readme.canonicalize()?];
    let (mut anchored, mut broken) = (Vec::new(), Vec::new());
    while let Some(path) = unread.pop() {
        if pages.contains_key(&path) || path.extension().is_none_or(|kind| kind != "md") {
            continue;
        }
        let page = Page::read(&path)?;
        for link in &page.links {
            let place = format!("{}: {link}", path.display());
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = match file {
                "" => Ok(path.clone()),
                _ => path.with_file_name(file).canonicalize(),
            };
            let Ok(target) = target else {
                broken.push(place);
                continue;
            };
            if !anchor.is_empty() {
                anchored.push((place, target.clone(), anchor.to_owned()));
            }
            unread.push(target);
        }
        pages.insert(path, page);
    }
    assert!(!anchored.is_empty(), "no links were found");
    for (place, target, anchor) in anchored {
        if !pages
            .get(&target)
            .is_some_and(|page| page.anchors.contains(&anchor))
        {
            broken.push(place);
        }
    }
    assert!(broken.is_empty(), "broken links: {broken:#?}");
    Ok(())
}
