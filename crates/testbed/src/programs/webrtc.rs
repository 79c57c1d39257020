//! A call with sound and video in both directions. It is judged behind the narrow link.

use std::fs;

use anyhow::Result;
use faircast_tests::browser::Browser;
use serde_json::Value;

use super::{Job, Site, Verdict};

const REQUIRED_FRAMES_A_SECOND: f64 = 13.0;
const REQUIRED_ROUND_TRIP_MS: f64 = 150.0;

pub struct Call {
    caller: Browser,
    callee: Browser,
    marks: Vec<Value>,
}

impl Call {
    pub fn prepare(site: &Site) -> Result<Self> {
        let page = site.file("call.html");
        fs::write(&page, include_str!("call.html"))?;
        let open = |netns| {
            let mut browser = Browser::open(netns, &format!("file://{}", page.display()))?;
            browser.expect("film()")?;
            anyhow::Ok(browser)
        };
        Ok(Self {
            caller: open(&site.line.source)?,
            callee: open(&site.line.sink)?,
            marks: Vec::new(),
        })
    }
}

impl Job for Call {
    fn start(&mut self) -> Result<()> {
        let offer = self.caller.value("describe()")?;
        let answer = self.callee.value(&format!("describe({offer})"))?;
        (self.caller).value(&format!("peer.setRemoteDescription({answer})"))?;
        self.callee.expect("peer.connectionState == 'connected'")
    }

    fn mark(&mut self) -> Result<()> {
        self.marks.push(self.callee.value("totals()")?);
        Ok(())
    }

    fn finish(self: Box<Self>) -> Result<Verdict> {
        let total = |mark: usize, name: &str| self.marks[mark][name].as_f64().unwrap_or(0.0);
        let gained = |name| total(1, name) - total(0, name);
        let frames = gained("frames") / gained("seconds");
        let kbps = gained("bytes") * 8e-3 / gained("seconds");
        let round_trip = 1e3 * gained("ping_seconds") / gained("pings");
        Ok(Verdict {
            figures: format!(
                "{frames:.1} of 15 frames a second at {kbps:.0} kbit/s, {round_trip:.0} ms round trip"
            ),
            meets_required: frames >= REQUIRED_FRAMES_A_SECOND
                && round_trip <= REQUIRED_ROUND_TRIP_MS,
        })
    }
}
