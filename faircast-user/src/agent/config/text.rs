//! From a file's bytes to text, as editors on any system save it.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};

/// Far more than any config, and little enough for a router that is pointed at the wrong file.
const MAX_BYTES: u64 = 1 << 20;

pub fn read(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes));
    read.context("cannot read the file")?;
    ensure!(
        bytes.len() as u64 <= MAX_BYTES,
        "the file is over 1 MB, so it is not a config file"
    );
    decode(&bytes)
}

pub fn decode(bytes: &[u8]) -> Result<String> {
    let utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, odd) = rest.as_chunks();
        let text: Result<String, _> = char::decode_utf16(pairs.iter().copied().map(unit)).collect();
        text.ok()
            .filter(|_| odd.is_empty())
            .context("the file is broken UTF-16; save it as UTF-8")
    };
    let text = match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes)?,
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes)?,
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => {
            str::from_utf8(rest).map(str::to_owned).map_err(|error| {
                let line = rest[..error.valid_up_to()]
                    .split(|&byte| byte == b'\n')
                    .count();
                anyhow!("line {line} is not UTF-8; save the file as UTF-8")
            })?
        }
    };
    ensure!(
        !text.contains('\0'),
        "the file is not UTF-8 text; save it as UTF-8"
    );
    Ok(text)
}

/// The number of the line that holds `offset`, and its start.
pub fn line_at(text: &str, offset: usize) -> Option<(usize, String)> {
    let number = text.get(..offset)?.split('\n').count();
    let line = text.lines().nth(number - 1).unwrap_or_default().trim();
    Some((
        number,
        line.chars().filter(|c| !c.is_control()).take(60).collect(),
    ))
}
