//! What only OpenWrt has.

use std::fs;
use std::path::Path;
use std::process::Command;

#[derive(Default)]
pub struct OpenWrt {
    /// As `uci show` prints the network's and the firewall's settings.
    pub uci: String,
    /// Why the service has not applied its config.
    pub fault: Option<String>,
}

impl OpenWrt {
    /// `None` on any other system.
    pub fn read() -> Option<Self> {
        let show = |config| {
            let output = Command::new("uci").args(["show", config]).output().ok()?;
            String::from_utf8(output.stdout).ok()
        };
        Path::new("/etc/openwrt_release").exists().then(|| Self {
            uci: ["network", "firewall"]
                .into_iter()
                .filter_map(show)
                .collect(),
            fault: fs::read_to_string("/var/etc/faircastd.fault").ok(),
        })
    }

    /// The first section of this kind in which `option` has `value`, such as `network.@device[0]`.
    pub fn section(&self, kind: &str, option: &str, value: &str) -> Option<&str> {
        let setting = format!(".{option}='{value}'");
        let is_of_kind = |section: &&str| self.uci.contains(&format!("{section}={kind}\n"));
        let lines = self.uci.lines();
        lines
            .filter_map(|line| line.strip_suffix(&setting))
            .find(is_of_kind)
    }
}
