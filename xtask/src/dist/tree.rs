//! The folder that becomes a package. Modes are set outright, whatever the umask.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use faircast_tests::process;

use crate::workspace;

pub struct Tree(pub PathBuf);

impl Tree {
    pub fn write(&self, path: &str, contents: impl AsRef<[u8]>) -> Result<()> {
        self.put(path, contents.as_ref(), 0o644)
    }

    /// Writes `path.gz`.
    pub fn compress(&self, path: &str, contents: impl AsRef<[u8]>) -> Result<()> {
        self.write(path, contents)?;
        process::output(Command::new("gzip").arg("-9n").arg(self.0.join(path))).map(drop)
    }

    /// `from` is absolute, or within the checkout.
    pub fn copy(&self, from: impl AsRef<Path>, path: &str, mode: u32) -> Result<()> {
        self.put(path, &read(from)?, mode)
    }

    /// Copies the files of a folder of the checkout. Scripts become executable.
    pub fn copy_folder(&self, from: &str, path: &str) -> Result<()> {
        let folder = Self(workspace::root().join(from));
        for file in folder.sh("find * -type f")?.lines() {
            let contents = read(folder.0.join(file))?;
            let is_script = contents.starts_with(b"#!");
            let mode = if is_script { 0o755 } else { 0o644 };
            self.put(&format!("{path}/{file}"), &contents, mode)?;
        }
        Ok(())
    }

    /// Runs a line of shell at the top of the tree.
    pub fn sh(&self, line: &str) -> Result<String> {
        process::output(Command::new("sh").args(["-ec", line]).current_dir(&self.0))
    }

    pub fn put(&self, path: &str, contents: &[u8], mode: u32) -> Result<()> {
        let file = self.0.join(path);
        fs::create_dir_all(file.parent().expect("it is inside the tree"))?;
        for directory in Path::new(path).ancestors().skip(1) {
            fs::set_permissions(self.0.join(directory), Permissions::from_mode(0o755))?;
        }
        fs::write(&file, contents).with_context(|| format!("cannot write {}", file.display()))?;
        Ok(fs::set_permissions(file, Permissions::from_mode(mode))?)
    }
}

/// `path` is absolute, or within the checkout.
pub fn read(path: impl AsRef<Path>) -> Result<Vec<u8>> {
    let path = workspace::root().join(path);
    fs::read(&path).with_context(|| format!("cannot read {}", path.display()))
}
