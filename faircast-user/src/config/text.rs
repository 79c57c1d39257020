//! From a file's bytes to text, as editors on any system save it.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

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
    // Its tables take 130 kB of a router's package, where the init script writes the file anyway.
    #[cfg(feature = "agent")]
    let (text, ..) = encoding_rs::UTF_8.decode(bytes);
    #[cfg(not(feature = "agent"))]
    let text = String::from_utf8_lossy(bytes);
    let is_broken = |line: &str| line.contains([char::REPLACEMENT_CHARACTER, '\0']);
    if let Some(index) = text.lines().position(is_broken) {
        bail!("line {} is not UTF-8; save the file as UTF-8", index + 1);
    }
    ensure!(
        toml_parser::Source::new(&text)
            .lex()
            .nth(MAX_TOKENS)
            .is_none(),
        "the file holds far more than any config does, so it is not a config file"
    );
    Ok(text.into_owned())
}
