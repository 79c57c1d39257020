//! A real browser, with no window.

use anyhow::Result;

use crate::netns::Netns;
use crate::process;
use crate::scratch::Scratch;

/// A page's document, once its scripts have run for a while.
pub fn document(netns: &Netns, url: &str) -> Result<String> {
    let profile = Scratch::new()?;
    let mut chromium = netns.command("chromium");
    chromium.env("HOME", profile.join("")).args([
        "--headless",
        "--no-sandbox",
        "--disable-gpu",
        "--disable-dev-shm-usage",
        "--disable-background-networking",
        "--no-proxy-server",
        "--virtual-time-budget=2000",
        "--dump-dom",
    ]);
    process::output(chromium.arg(url))
}
