//! Text for people. What comes from the network or a file must not act on whatever displays it.

use std::borrow::Cow;

/// Controls, and the invisible characters that reorder, break or hide text. The joiners U+200C and
/// U+200D stay: Persian and the Indic scripts are spelled with them.
fn is_active(c: char) -> bool {
    c.is_control()
        || matches!(c,
            '\u{61c}'
            | '\u{200b}'
            | '\u{200e}'..='\u{200f}'
            | '\u{2028}'..='\u{202e}'
            | '\u{2060}'..='\u{206f}'
            | '\u{feff}'
            | '\u{fff9}'..='\u{fffb}'
            | '\u{e0000}'..='\u{e007f}')
}

/// `text` on one line, with each active character written out, as `\n` or `\u{1b}`. Doing it twice
/// changes nothing more.
pub fn printable(text: &str) -> Cow<'_, str> {
    replace(text, is_active, |c, out| out.extend(c.escape_default()))
}

/// Valid JSON with the same values, and the active characters that JSON allows in a string escaped.
pub fn printable_json(json: &str) -> Cow<'_, str> {
    let escape = |c: char, out: &mut String| {
        let mut units = [0; 2];
        let units = c.encode_utf16(&mut units).iter();
        out.extend(units.map(|unit| format!("\\u{unit:04x}")));
    };
    replace(json, |c| c > ' ' && is_active(c), escape)
}

/// As much of the start of `text` as fits in `bytes`.
pub fn prefix(text: &str, bytes: usize) -> &str {
    let mut ends = (0..=bytes.min(text.len())).rev();
    ends.find_map(|end| text.get(..end)).unwrap_or_default()
}

fn replace(text: &str, wanted: fn(char) -> bool, escape: fn(char, &mut String)) -> Cow<'_, str> {
    if !text.contains(wanted) {
        return text.into();
    }
    let mut out = String::new();
    for c in text.chars() {
        if wanted(c) {
            escape(c, &mut out);
        } else {
            out.push(c);
        }
    }
    out.into()
}

/// A rate for people, such as `1.25 Mbit/s`.
pub fn bitrate(bps: u64) -> String {
    match bps {
        ..1_000_000 => format!("{:.0} kbit/s", bps as f64 / 1e3),
        1_000_000..1_000_000_000 => format!("{:.2} Mbit/s", bps as f64 / 1e6),
        _ => format!("{:.2} Gbit/s", bps as f64 / 1e9),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOSTILE: &str = "a\x1b[2J\r\n\x7f\u{9b}\u{202e}\u{2066}\u{2028}\u{e0041}z";

    #[test]
    fn active_characters_are_written_out_once() {
        let shown = r"a\u{1b}[2J\r\n\u{7f}\u{9b}\u{202e}\u{2066}\u{2028}\u{e0041}z";
        assert_eq!(printable(HOSTILE), shown);
        assert_eq!(printable(shown), shown);
    }

    #[test]
    fn names_in_any_script_are_left_alone() {
        for name in ["vidéo \"1\"", "摄像头", "می\u{200c}رود", "🚁"] {
            assert_eq!(printable(name), name);
        }
    }

    #[test]
    fn json_keeps_its_values() {
        let json = serde_json::to_string(HOSTILE).unwrap() + "\n";
        let shown = printable_json(&json);
        assert!(shown.trim_end().bytes().all(|b| b.is_ascii_graphic()));
        assert_eq!(serde_json::from_str::<String>(&shown).unwrap(), HOSTILE);
    }
}
