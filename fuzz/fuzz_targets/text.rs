//! The escaping of foreign text.

#![no_main]

use faircast_base::text::{printable, printable_json};

faircast_fuzz::target!(["é\x1b[2J\u{9b}\u{202e}\u{e0041}\\\"\n"], check);

fn check(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    let shown = printable(&text);
    assert!(!shown.contains(char::is_control) && printable(&shown) == shown);
    let json = serde_json::to_string(&text).unwrap();
    let json = printable_json(&json);
    assert_eq!(printable(&json), json);
    assert_eq!(serde_json::from_str::<String>(&json).unwrap(), text);
}
