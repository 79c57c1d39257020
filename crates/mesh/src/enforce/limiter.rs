//! Terms for flows with congestion control of their own: TCP, QUIC and ECN-capable UDP.
//!
//! Thinning would collapse them, and left alone they would take the air that media flows give up.
//! So while anyone in reach complains, each is held to an allowance that starts at its own rate and
//! falls towards the rate of the stream that suffers, as far as its tolerance lets it. It is held
//! there by signals that its sender understands.

/// Seconds for which a flow may ignore signals: a round trip through full queues takes several.
const GRACE: f32 = 6.0;
/// Bytes a second that are never taken away: a few full packets.
const LEAST: f32 = 4000.0;
/// Seconds of its due that a flow may make up. A window below one segment stops it for a while.
const OWED: f32 = 2.0;
/// The share of the rate's error that the window's cap makes up in an epoch. It answers two late.
const GAIN: f32 = 0.3;
/// The cap's step until it has any effect: a receiver may offer a hundred times what its sender uses.
const SEARCH: f32 = 0.35;

/// What the neighbourhood asks of responsive flows.
#[derive(Clone, Copy, Debug)]
pub struct Pressure {
    pub level: f32,
    /// Each one's fair share, in bytes a second.
    pub share: f32,
    /// The most of its rate that this flow gives up, whatever the share.
    pub tolerance: f32,
}

/// A flow as the limiter sees it.
#[derive(Clone, Copy, Debug)]
pub struct Pace {
    /// Bytes a second: smoothed, and in the last epoch alone.
    pub rate: f32,
    pub latest: f32,
    /// Packets a second.
    pub packets: f32,
    pub ecn: bool,
    /// For TCP, the window that its receiver advertises; 0 if the acknowledgements go another way.
    pub window: Option<u16>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Limiter {
    /// Bytes a second; 0 while the flow is free.
    allowance: f32,
    /// The highest rate since the limiter came on: what the flow would take if left alone.
    best: f32,
    /// Bytes by which the flow is ahead of its allowance.
    ahead: f32,
    /// Seconds for which it has been ahead, and its rate when that began.
    overdue: f32,
    rate_when_told: f32,
    /// The share of packets to mark, or to drop if the flow is QUIC without ECN.
    pub signal: f32,
    /// The cap on the receiver's window; 0 for none.
    pub window: f32,
    /// Seconds for which the cap has been low enough to slow the flow.
    bound: f32,
    /// The flow has ignored its signals, and is thinned like any stream.
    pub unresponsive: bool,
}

impl Limiter {
    pub fn is_on(&self) -> bool {
        self.allowance > 0.0
    }

    /// Whether it has only now been slowed, and so left room for others.
    pub fn has_just_yielded(&self) -> bool {
        self.bound > 0.0 && self.bound < OWED
    }

    pub fn is_holding(&self) -> bool {
        self.signal > 0.0 || self.window > 0.0
    }

    pub fn update(&mut self, seconds: f32, pressure: Option<Pressure>, pace: Pace) {
        self.best = self.best.max(pace.rate);
        let floor = pressure.map_or(0.0, |pressure| (1.0 - pressure.tolerance) * self.best);
        let Some(Pressure { share, level, .. }) = pressure else {
            return *self = Self::default();
        };
        self.allowance = share.max(floor).max(LEAST);
        let bucket = self.allowance;
        let credit = (bucket / 4.0).max(OWED * floor * f32::from(floor > share));
        self.ahead =
            (self.ahead + (pace.latest - self.allowance) * seconds).clamp(-credit, bucket / 2.0);
        let ahead = self.ahead > 0.0;
        if !ahead {
            (self.overdue, self.rate_when_told) = (0.0, 0.0);
        } else {
            self.overdue += seconds;
            self.rate_when_told = self.rate_when_told.max(pace.rate);
        }
        let speeding = ahead && pace.latest > self.allowance;
        // One signal in the first epoch, and twice as many in each that follows.
        let one = 1.0 / (pace.packets * seconds).max(1.0);
        self.signal = (2.0 * self.signal).max(one).min(level.max(0.05)) * f32::from(speeding);
        match pace.window {
            Some(advertised) if !pace.ecn || self.overdue > GRACE / 4.0 || self.window > 0.0 => {
                self.steer_window(seconds, pace.latest, advertised.into());
            }
            Some(_) => {}
            None if self.unresponsive => {
                self.unresponsive = pace.rate > 0.6 * self.rate_when_told && ahead
            }
            None => {
                self.unresponsive = self.overdue > GRACE && pace.rate > 0.8 * self.rate_when_told
            }
        }
    }

    /// Steers the cap by the rate that results, so the window's scale need not be known.
    fn steer_window(&mut self, seconds: f32, rate: f32, advertised: f32) {
        // What the flow is ahead or behind is made up within `OWED`.
        let wanted = self.allowance - self.ahead / OWED;
        if self.bound > 0.0 || rate < wanted && self.window > 0.0 {
            self.bound += seconds;
        }
        let step = match self.bound > 0.0 {
            true => (wanted / rate.max(1.0)).clamp(0.5, 2.0).powf(GAIN),
            false if rate > wanted => SEARCH,
            false => return,
        };
        let current = if self.window > 0.0 {
            self.window
        } else {
            advertised
        };
        self.window = (current * step).max(1.0).min(advertised);
        // A flow that something else holds back is free, and is searched for again.
        if self.window == advertised {
            (self.window, self.bound) = (0.0, 0.0);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PRESSURE: Option<Pressure> = Some(Pressure {
        level: 0.3,
        share: 20_000.0,
        tolerance: 1.0,
    });

    /// `sender` gives the next rate from the last. Returns the mean over the second half.
    fn run(
        limiter: &mut Limiter,
        seconds: u32,
        pressure: Option<Pressure>,
        window: Option<u16>,
        sender: impl Fn(f32, &Limiter) -> f32,
    ) -> f32 {
        let (mut rate, mut sum) = (100_000.0, 0.0);
        for epoch in 0..4 * seconds {
            rate = sender(rate, limiter);
            let pace = Pace {
                rate,
                latest: rate,
                packets: rate / 1000.0,
                ecn: window.is_none(),
                window,
            };
            limiter.update(0.25, pressure, pace);
            sum += if epoch >= 2 * seconds { rate } else { 0.0 };
        }
        sum / (2 * seconds) as f32
    }

    #[test]
    fn tcp_is_held_to_its_share_whatever_its_window_scale_and_then_freed() {
        for rate_per_unit in [5.0, 200.0, 4000.0] {
            let tcp = |_, limiter: &Limiter| match limiter.window {
                0.0 => 100_000.0,
                cap => (cap.floor() * rate_per_unit).min(100_000.0),
            };
            let mut limiter = Limiter::default();
            let held = run(&mut limiter, 40, PRESSURE, Some(60_000), tcp);
            assert!((15_000.0..25_000.0).contains(&held), "{held}");
            run(&mut limiter, 9, None, Some(60_000), tcp);
            assert!(!limiter.is_on() && !limiter.is_holding());
        }
    }

    #[test]
    fn no_complaint_takes_more_of_tcp_than_its_tolerance() {
        // On a short path, any window of a segment or more is as good as an open one.
        let rows = [
            (0.1, 5.0, 0.0),
            (0.7, 4000.0, 0.0),
            (0.2, 1e5, 12.0),
            (0.5, 1e5, 12.0),
        ];
        for (tolerance, rate_per_unit, segment) in rows {
            let tcp = |_, limiter: &Limiter| match limiter.window {
                0.0 => 100_000.0,
                cap if cap < segment => 0.0,
                cap => (cap.floor() * rate_per_unit).min(100_000.0),
            };
            let pressure = Some(Pressure {
                level: 1.0,
                share: 0.0,
                tolerance,
            });
            let held = run(&mut Limiter::default(), 120, pressure, Some(60_000), tcp);
            let taken = 1.0 - held / 100_000.0;
            assert!((taken - tolerance).abs() < 0.02, "{taken} of {tolerance}");
        }
    }

    #[test]
    fn a_flow_that_heeds_marks_is_never_thinned_and_one_that_does_not_is() {
        let aimd = |rate: f32, limiter: &Limiter| {
            assert!(!limiter.unresponsive);
            if limiter.signal > 0.0 {
                rate / 2.0
            } else {
                rate + 2000.0
            }
        };
        let held = run(&mut Limiter::default(), 40, PRESSURE, None, aimd);
        assert!((12_000.0..25_000.0).contains(&held), "{held}");

        let mut limiter = Limiter::default();
        run(&mut limiter, 2, PRESSURE, None, |rate, _| rate);
        assert!(
            limiter.signal > 0.0 && !limiter.unresponsive,
            "marks come first"
        );
        run(&mut limiter, 5, PRESSURE, None, |rate, _| rate);
        assert!(limiter.unresponsive);
    }
}
