//! The config file. `docs/reference/configuration.md` describes every key.

mod blame;
mod check;
mod class;
mod keys;
mod list;
mod settings;
#[cfg(test)]
mod tests;
mod text;

use std::path::Path;

use anyhow::{Context, Result};

pub use self::check::HOSTS_STREAMS;
pub use self::settings::{Config, Group, Listen};
pub use self::text::is_special;

/// Whether the file's top level has such a key.
fn is_setting(key: &str) -> bool {
    // From text, as a file is: a second way to read a `Config` is 75 kB of a router's program.
    let is_unknown = |error: toml::de::Error| error.message().starts_with("unknown field");
    key.chars().all(|c| c.is_ascii_lowercase() || c == '_')
        && !toml::from_str::<Config>(&format!("'{key}' = true")).is_err_and(is_unknown)
}

impl Config {
    pub fn load(path: &Path) -> Result<Self> {
        Self::load_with(path, |_| {})
    }

    /// `amend` may change the settings before they are checked.
    pub(crate) fn load_with(path: &Path, amend: impl FnOnce(&mut Self)) -> Result<Self> {
        let config = text::read(path).and_then(|bytes| Self::parse(&bytes, amend));
        config.with_context(|| path.display().to_string())
    }

    /// Reads the key files that the text names.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        Self::parse(bytes, |_| {})
    }

    fn parse(bytes: &[u8], amend: impl FnOnce(&mut Self)) -> Result<Self> {
        let text = text::decode(bytes)?;
        let parsed = toml::from_str(&text);
        let mut config: Self = parsed.map_err(|error| blame::explain(&text, &error, is_setting))?;
        amend(&mut config);
        config.complete().map_err(|fault| fault.explain(&text))?;
        Ok(config)
    }
}
