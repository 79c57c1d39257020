//! The version, date and maintainer that a package carries.

use std::process::Command;
use std::{env, fs};

use anyhow::Result;
use faircast_tests::process;

use crate::workspace;

pub struct Release {
    /// A later commit has a higher one, so that `apt` sees an upgrade.
    pub version: String,
    /// Seconds since 1970.
    pub time: u64,
    pub maintainer: String,
}

impl Release {
    /// Outside Git, the crate's version and the time of its manifest.
    pub fn of_checkout() -> Result<Self> {
        let mut git = Command::new("git");
        git.args(["log", "-1", "--date=format-local:%Y%m%d.%H%M%S"]);
        git.arg("--format=%ct +%cd.g%h").env("TZ", "UTC");
        let commit = process::output(git.current_dir(workspace::root())).unwrap_or_default();
        let (time, suffix) = match commit.trim().split_once(' ') {
            Some((time, suffix)) => (time.parse()?, suffix),
            None => {
                let modified = fs::metadata(workspace::root().join("Cargo.toml"))?.modified()?;
                (
                    modified.duration_since(std::time::UNIX_EPOCH)?.as_secs(),
                    "",
                )
            }
        };
        let name = env::var("DEBFULLNAME").unwrap_or("The FairCast authors".into());
        let address = env::var("DEBEMAIL").unwrap_or("nobody@faircast.invalid".into());
        Ok(Self {
            version: format!("{}{suffix}", env!("CARGO_PKG_VERSION")),
            time,
            maintainer: format!("{name} <{address}>"),
        })
    }

    /// The start of a command that makes the same archive each time. The archive's name follows.
    /// It is plain gzip, which libdeflate packs 3.5% tighter than gzip does.
    pub fn tar(&self) -> String {
        format!(
            "tar --format=gnu --sort=name --numeric-owner --owner=0 --group=0 --mtime=@{} \
             --use-compress-program='libdeflate-gzip -12' -cf",
            self.time
        )
    }

    pub fn date(&self, format: &str) -> Result<String> {
        let time = format!("--date=@{}", self.time);
        let date = process::output(Command::new("date").args(["--utc", &time, format]))?;
        Ok(date.trim().to_owned())
    }

    pub fn changelog(&self) -> Result<String> {
        Ok(format!(
            "faircast ({}) unstable; urgency=medium\n\n  \
             * Built from the source tree, whose Git history lists the changes.\n\n -- {}  {}\n",
            self.version,
            self.maintainer,
            self.date("--rfc-email")?
        ))
    }
}
