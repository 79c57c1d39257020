//! The filters that the client runs on arrival times, and the gateway on sending times.

use super::ahead;

/// The paper's alpha. One lost packet then adds 2% to the gap, well short of the threshold.
pub const ALPHA: f64 = 0.98;
pub const VIDEO_CLOCK: f64 = 90e3;

/// The smoothed inter-packet gap.
#[derive(Clone, Copy, Default)]
pub struct Gap {
    last: Option<f64>,
    /// Starts from zero at both ends, so their ratio is true from the second packet.
    pub seconds: f64,
}

impl Gap {
    /// Returns the sample.
    pub fn add(&mut self, now: f64) -> Option<f64> {
        let sample = (now - self.last.replace(now)?).max(0.0);
        self.seconds = ALPHA * self.seconds + (1.0 - ALPHA) * sample;
        Some(sample)
    }
}

/// Interarrival jitter (RFC 3550, 6.4.1). No SDP says how fast the timestamps run, so it is timed.
#[derive(Clone, Copy, Default)]
pub struct Jitter {
    last: Option<(f64, u32)>,
    elapsed: f64,
    ticks: f64,
    /// In timestamp units.
    pub value: f64,
}

impl Jitter {
    pub fn add(&mut self, now: f64, timestamp: u32) {
        let Some((then, previous)) = self.last.replace((now, timestamp)) else {
            return;
        };
        let (elapsed, ticks) = (now - then, f64::from(ahead(timestamp, previous)));
        self.value += ((elapsed * self.clock() - ticks).abs() - self.value) / 16.0;
        // More is a sender that has started again.
        if ticks.abs() < 20.0 * VIDEO_CLOCK {
            self.elapsed += elapsed;
            self.ticks += ticks;
        }
    }

    /// Timestamp units per second.
    pub fn clock(&self) -> f64 {
        let timed = self.ticks / self.elapsed;
        if self.elapsed > 0.5 && (4e3..50e3).contains(&timed) {
            timed
        } else {
            VIDEO_CLOCK
        }
    }
}

/// A rate that forgets exponentially.
#[derive(Clone, Copy)]
pub struct Meter {
    /// In seconds.
    memory: f64,
    bits: f64,
    span: f64,
    last: Option<f64>,
}

impl Meter {
    /// Keeps a stream's first burst from passing for its rate.
    const MIN_SPAN: f64 = 0.5;

    pub fn new(memory: f64) -> Self {
        Self {
            memory,
            bits: 0.0,
            span: 0.0,
            last: None,
        }
    }

    pub fn add(&mut self, now: f64, bits: f64) {
        let elapsed = now - self.last.replace(now).unwrap_or(now);
        let kept = (-elapsed.max(0.0) / self.memory).exp();
        self.bits = self.bits * kept + bits;
        self.span = self.span * kept + self.memory * (1.0 - kept);
    }

    /// As of the last packet.
    pub fn bps(&self) -> f64 {
        self.bits / self.span.max(Self::MIN_SPAN)
    }

    pub fn bps_at(mut self, now: f64) -> f64 {
        self.add(now, 0.0);
        self.bps()
    }
}
