//! Which rate to set an encoder to, and when. Each change may cost a key frame or a reconnection.

use std::time::Duration;

use crate::control::RECONNECT;
use crate::snapshot::mesh::Advice;

/// A rate that is off by less than this share is left as it is. It is within what the daemon allows
/// an encoder that follows.
const ENOUGH: f32 = 0.1;
/// Pieces of advice over which the flow's rate is averaged: 3 s, which hold a key frame or two.
const AVERAGED: u32 = 15;

pub struct Setpoint {
    /// All rates are kbit/s.
    full: u32,
    is_full_given: bool,
    sent: f32,
    samples: u32,
    /// What the encoder has; `None` while it is as it was found, and 0 if that is in doubt.
    set: Option<u32>,
    every: Duration,
    next: Duration,
    found: Duration,
}

impl Setpoint {
    pub fn new(full: Option<u32>, every: Duration) -> Self {
        Self {
            full: full.unwrap_or(0),
            is_full_given: full.is_some(),
            sent: 0.0,
            samples: 0,
            set: full.map(|_| 0),
            every,
            next: Duration::ZERO,
            found: Duration::ZERO,
        }
    }

    /// Takes in the advice, and gives the rate to set now, if any.
    pub fn update(&mut self, now: Duration, advice: &Advice) -> Option<u32> {
        if advice.flow.is_some() {
            self.found = now;
            self.learn(advice.sent_bps as f32 / 1000.0);
        } else if now < self.found + RECONNECT {
            return None;
        }
        let allowed = (advice.allowed_bps / 1000).clamp(1, u32::MAX.into()) as u32;
        let wanted = if advice.limited {
            allowed.min(self.full)
        } else {
            self.full
        };
        let current = self.set.unwrap_or(self.full);
        let has_moved = wanted.abs_diff(current) as f32 > ENOUGH * current as f32
            || !advice.limited && wanted != current;
        (has_moved && now >= self.next).then_some(wanted)
    }

    /// The full rate is the most that the flow has kept up while nothing had been set.
    fn learn(&mut self, kbps: f32) {
        self.samples = (self.samples + 1).min(AVERAGED);
        self.sent += (kbps - self.sent) / self.samples as f32;
        if !self.is_full_given && self.set.is_none() && self.samples == AVERAGED {
            self.full = self.full.max(self.sent.round() as u32);
        }
    }

    /// After a run that began at `began`. One that failed may have set anything.
    pub fn ran(&mut self, began: Duration, kbps: Option<u32>) {
        (self.set, self.next) = (Some(kbps.unwrap_or(0)), began + self.every);
    }

    /// The rate to leave the encoder at, unless it has it.
    pub fn owed(&self) -> Option<u32> {
        self.set.filter(|&set| set != self.full).map(|_| self.full)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each phase is its seconds, and the limit in kbit/s: 0 for none, and `None` while the flow is
    /// missing. The encoder sends 2000 by itself. Gives each run's second and rate.
    fn runs(full: Option<u32>, phases: &[(u64, Option<u64>)]) -> Vec<(u64, u32)> {
        let mut setpoint = Setpoint::new(full, Duration::from_secs(5));
        let (mut now, mut runs) = (Duration::ZERO, Vec::<(u64, u32)>::new());
        for &(seconds, limit) in phases {
            for _ in 0..5 * seconds {
                let advice = Advice {
                    flow: limit.map(|_| String::new()),
                    limited: limit > Some(0),
                    allowed_bps: 1000 * limit.unwrap_or(0),
                    sent_bps: 1000 * runs.last().map_or(2000, |run| run.1.into()),
                    ..Advice::default()
                };
                if let Some(kbps) = setpoint.update(now, &advice) {
                    setpoint.ran(now, Some(kbps));
                    runs.push((now.as_secs(), kbps));
                }
                now += Duration::from_millis(200);
            }
        }
        runs.extend(setpoint.owed().map(|kbps| (now.as_secs(), kbps)));
        runs
    }

    #[test]
    fn it_runs_when_the_advice_has_moved_enough_and_no_sooner_than_asked() {
        assert_eq!(runs(None, &[(60, Some(0)), (60, Some(1900))]), []);
        let phases = [(10, 0), (1, 1500), (9, 1000), (10, 950), (10, 0)];
        let phases = phases.map(|(seconds, limit)| (seconds, Some(limit)));
        assert_eq!(runs(None, &phases), [(10, 1500), (15, 1000), (30, 2000)]);
    }

    #[test]
    fn the_rate_is_restored_at_the_end_and_for_a_flow_that_stays_away() {
        let phases = [
            (10, Some(900)),
            (5, None),
            (10, Some(900)),
            (20, None),
            (5, Some(900)),
        ];
        let expected = [(2, 900), (34, 2000), (45, 900), (50, 2000)];
        assert_eq!(runs(None, &phases), expected);
        let phases = [(10, Some(0)), (10, Some(9000)), (10, Some(900))];
        assert_eq!(
            runs(Some(4000), &phases),
            [(0, 4000), (20, 900), (30, 4000)]
        );
    }
}
