//! From a file's bytes to text, as editors on any system save it.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};

/// Far more than any config, and little enough for a router that is pointed at the wrong file.
const MAX_BYTES: u64 = 1 << 20;
/// Words, marks and gaps. The parser spends up to 300 bytes on each, and a config with the most
/// tables that are allowed has about 45,000.
const MAX_TOKENS: usize = 1 << 16;

/// Whether something is at `path` that is not a plain file.
pub fn is_special(path: &Path) -> bool {
    path.metadata().is_ok_and(|file| !file.is_file())
}

/// No further than it takes to see that the file is too long.
pub fn read(path: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes));
    read.context("cannot read the file")?;
    Ok(bytes)
}

pub fn decode(bytes: &[u8]) -> Result<String> {
    ensure!(
        bytes.len() as u64 <= MAX_BYTES,
        "the file is over 1 MB, so it is not a config file"
    );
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
    ensure!(
        toml_parser::Source::new(&text)
            .lex()
            .nth(MAX_TOKENS)
            .is_none(),
        "the file holds far more than any config does, so it is not a config file"
    );
    Ok(text)
}
