//! Puts a mistake in words: the line, the key, and what was probably meant.

use std::fmt::Display;
use std::path::Path;

use anyhow::{Error, anyhow};
use faircast_base::text::{prefix, printable};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

const MAX_QUOTE: usize = 60;
const MAX_MESSAGE: usize = 400;

/// The parsers' words, and an operator's.
const PLAINER: [(&str, &str); 9] = [
    (
        "map, expected a sequence",
        "one table, expected a list of them; double the brackets",
    ),
    ("expected a sequence", "expected a list in brackets"),
    ("expected f64", "expected a number without quotes"),
    ("expected u16", "expected a whole number without quotes"),
    ("expected u64", "expected a whole number without quotes"),
    ("expected u32", "expected a whole number without quotes"),
    (
        "expected a boolean",
        "expected true or false, without quotes",
    ),
    (
        "must be quoted, expected literal string",
        "must be in straight quotes",
    ),
    (
        "newline, expected newline",
        "newline; save the file with LF or CRLF line ends",
    ),
];

type Node<'a> = Spanned<DeValue<'a>>;

/// A mistake that shows only once the file has been parsed.
#[derive(Debug)]
pub struct Fault {
    /// Keys and indices, such as `class.2.name`. Steps that the file lacks are ignored.
    path: String,
    pub message: String,
}

impl Fault {
    pub fn new(path: impl Display, message: impl Display) -> Self {
        Self {
            path: path.to_string(),
            message: message.to_string(),
        }
    }

    pub fn explain(&self, text: &str) -> Error {
        let root = tree(text);
        let node = self.path.split('.').fold(&root, |node, step| {
            let next = match step.parse::<usize>() {
                Ok(index) => node.get_ref().get(index),
                Err(_) => node.get_ref().get(step),
            };
            next.unwrap_or(node)
        });
        at(text, &root, node.span().start, &self.message)
    }
}

/// `belongs_on_top` tells the keys that are settings, and so must come before any table.
pub fn explain(text: &str, error: &toml::de::Error, belongs_on_top: fn(&str) -> bool) -> Error {
    let mut message = error.message().replace('\n', "; ");
    if let Some((start, expected)) = message.rsplit_once("`, expected ")
        && let Some((kind @ ("unknown field" | "unknown variant"), given)) = start.split_once(" `")
        && given.len() <= MAX_QUOTE
    {
        let hint = match near_miss(given, expected.split('`').skip(1).step_by(2)) {
            Some(name) if name.eq_ignore_ascii_case(given) => {
                Some(format!("letter case matters, so did you mean `{name}`?"))
            }
            _ if kind == "unknown field" && belongs_on_top(given) => {
                Some("move it above the first table".to_owned())
            }
            name => name.map(|name| format!("did you mean `{name}`?")),
        };
        if let Some(hint) = hint {
            message = format!("{start}`; {hint}");
        }
    }
    for (theirs, ours) in PLAINER {
        message = message.replace(theirs, ours);
    }
    let Some(span) = error.span() else {
        return anyhow!(message);
    };
    if text.trim_start().starts_with("```") {
        message = "this is a Markdown fence; remove it, and the one at the end".to_owned();
    }
    let culprit = text.get(span.start..).unwrap_or_default();
    let culprit = prefix(culprit, span.len().max(4));
    if let Some(cause) = culprit.chars().find_map(paste_damage) {
        message = format!("{message} ({cause})");
    }
    at(text, &tree(text), span.start, &message)
}

/// What web pages, word processors and input methods put in, and the eye does not catch.
fn paste_damage(c: char) -> Option<&'static str> {
    Some(match c {
        '\u{a0}' | '\u{2000}'..='\u{200b}' | '\u{202f}' | '\u{3000}' => {
            "there is a non-breaking or other special space: retype it"
        }
        '\u{2018}'..='\u{201f}' => "there is a curly quote: retype it",
        '\u{ff01}'..='\u{ff5e}' => "there are full-width characters: retype them",
        '\u{feff}' => "there is a byte-order mark, as where two files were joined: remove it",
        _ => return None,
    })
}

fn near_miss<'a>(given: &str, names: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    // The flag's name is the likeliest guess at that key.
    let given = given.to_lowercase().replace("iface", "interface");
    let scored = names.map(|name| (strsim::jaro_winkler(&given, &name.to_lowercase()), name));
    let (score, name) = scored.max_by(|a, b| a.0.total_cmp(&b.0))?;
    (score > 0.8).then_some(name)
}

/// As much of the file as makes sense.
fn tree(text: &str) -> Node<'_> {
    let (table, _) = DeTable::parse_recoverable(text);
    Spanned::new(table.span(), DeValue::Table(table.into_inner()))
}

/// The innermost key that `offset` is part of, and its value.
fn entry_at<'a>(node: &'a Node<'a>, offset: usize) -> Option<(&'a str, &'a Node<'a>)> {
    match node.get_ref() {
        DeValue::Array(items) => items.iter().find_map(|item| entry_at(item, offset)),
        DeValue::Table(table) => table.iter().find_map(|(key, value)| {
            let within = key.span().contains(&offset) || value.span().contains(&offset);
            entry_at(value, offset).or(within.then_some((key.get_ref(), value)))
        }),
        _ => None,
    }
}

fn at(text: &str, root: &Node, offset: usize, message: &str) -> Error {
    let number = prefix(text, offset).split('\n').count();
    let line = text.lines().nth(number - 1).unwrap_or_default().trim();
    let entry = entry_at(root, offset);
    let key = entry.map_or("", |(key, _)| key);
    let quote = shorten(line, MAX_QUOTE);
    let place = match () {
        () if line.is_empty() || is_bare_secret(line) => String::new(),
        () if names_secret(line) || names_secret(key) => match key {
            "" => String::new(),
            _ => format!(", `{}`", shorten(key, MAX_QUOTE)),
        },
        () if quote.contains(&shorten(key, MAX_QUOTE)) => format!(", `{quote}`"),
        () => format!(", `{quote}` in `{}`", shorten(key, MAX_QUOTE)),
    };
    let mut message = message.to_owned();
    if let Some((_, value)) = entry.filter(|(key, _)| names_secret(key)) {
        let items = value.get_ref().as_array();
        let items = items.map_or(std::slice::from_ref(value), |items| items);
        let strings = items.iter().filter_map(|item| item.get_ref().as_str());
        for pasted in strings.filter(|string| may_be_secret(string)).take(16) {
            message = message.replace(pasted, "...");
        }
    }
    anyhow!("line {number}{place}: {}", shorten(&message, MAX_MESSAGE))
}

fn shorten(text: &str, most: usize) -> String {
    let kept = prefix(text, most);
    let more = if kept.len() < text.len() { "..." } else { "" };
    printable(&kept.replace('\t', " ")).into_owned() + more
}

/// Errors go to logs, and somebody will paste a key where its path belongs.
fn names_secret(text: &str) -> bool {
    let text = text.to_lowercase();
    ["key", "secret", "pass", "psk"]
        .iter()
        .any(|word| text.contains(word))
}

fn may_be_secret(value: &str) -> bool {
    let path = Path::new(value);
    let has_directory = |parent: &Path| parent != Path::new("/") && parent.is_dir();
    value.len() >= 16 && !path.exists() && !path.parent().is_some_and(has_directory)
}

/// As when a key file is given for the config.
fn is_bare_secret(line: &str) -> bool {
    let base64 = |c: char| c.is_ascii_alphanumeric() || "+/-_".contains(c);
    line.len() >= 16 && line.trim_end_matches('=').chars().all(base64)
}
