//! What a source's RTP timestamps mean in real time.

use super::Frame;
use crate::ahead;
use crate::meter::VIDEO_CLOCK;
use crate::wire::SenderInfo;

const NTP_SECOND: f64 = (1u64 << 32) as f64;

#[derive(Clone, Copy)]
pub struct Clock {
    /// An arrival, and its timestamp.
    anchor: (f64, u32),
    /// The sender's last report, and its arrival.
    report: Option<(SenderInfo, f64)>,
    /// Only then is its rate known.
    video: bool,
}

impl Clock {
    pub fn new(now: f64, timestamp: u32) -> Self {
        Self {
            anchor: (now, timestamp),
            report: None,
            video: false,
        }
    }

    pub fn on_frame(&mut self, frame: &Frame, video: bool) {
        self.anchor = (frame.arrived, frame.timestamp);
        self.video = video;
    }

    pub fn on_report(&mut self, now: f64, info: SenderInfo) {
        self.report = Some((info, now));
    }

    /// An NTP time and the timestamp of the same instant, which is `now` if the rate is known. The
    /// time is the sender's if it has told it, so that its audio and video stay in step. Otherwise
    /// it counts from `epoch`.
    pub fn pair(&self, now: f64, epoch: u64) -> (u64, u32) {
        let later = |ntp: u64, seconds: f64| ntp.wrapping_add_signed((seconds * NTP_SECOND) as i64);
        let (ntp, timestamp, at) = match (self.report, self.anchor) {
            (Some((info, at)), _) => (info.ntp, info.timestamp, at),
            (None, (at, timestamp)) => (later(epoch, at), timestamp, at),
        };
        let elapsed = if self.video { now - at } else { 0.0 };
        (later(ntp, elapsed), timestamp.wrapping_add(ticks(elapsed)))
    }

    /// What to add to this video's timestamps to get those of `other`.
    pub fn offset_to(&self, other: &Self) -> u32 {
        let by_arrival = (other.anchor.1.wrapping_sub(self.anchor.1))
            .wrapping_add(ticks(self.anchor.0 - other.anchor.0));
        let by_reports = self.report.zip(other.report).map(|((own, _), (other, _))| {
            let apart = own.ntp.wrapping_sub(other.ntp) as i64 as f64 / NTP_SECOND;
            (other.timestamp.wrapping_sub(own.timestamp)).wrapping_add(ticks(apart))
        });
        // Two senders' wall clocks need not agree.
        by_reports
            .filter(|&offset| ahead(offset, by_arrival).unsigned_abs() < ticks(2.0))
            .unwrap_or(by_arrival)
    }
}

fn ticks(seconds: f64) -> u32 {
    (seconds * VIDEO_CLOCK).round() as i64 as u32
}
