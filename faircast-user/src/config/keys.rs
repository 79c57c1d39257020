//! `key_file`: where the mesh keys are, and who else can get at them.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use serde::Deserialize;

use crate::transport::Key;

/// One path, or a list during a rotation.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(try_from = "toml::Value")]
pub struct KeyFiles(pub Vec<PathBuf>);

impl TryFrom<toml::Value> for KeyFiles {
    type Error = &'static str;

    fn try_from(value: toml::Value) -> Result<Self, Self::Error> {
        let paths = super::list::one_or_more(&value).iter();
        let paths: Option<_> = paths.map(|path| path.as_str().map(PathBuf::from)).collect();
        paths
            .map(Self)
            .ok_or("give the path of a file in quotes, or a list of them")
    }
}

/// What is wrong, if any user may read or replace the key. A group may: that is how a service's
/// user is let in.
pub fn exposure(path: &Path) -> Option<String> {
    let file = fs::metadata(path).ok()?;
    (file.permissions().mode() & 0o006 != 0).then(|| {
        let path = path.display();
        format!("the key file {path} is open to every user; run `chmod o= {path}`")
    })
}

pub fn read(path: &Path) -> Result<Key> {
    let key = Key::from_file(path)?;
    exposure(path).map_or(Ok(key), |exposure| Err(anyhow::anyhow!(exposure)))
}
