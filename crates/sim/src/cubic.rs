//! TCP Cubic that always has data (RFC 9438), with HyStart and with SACK: every loss shows in the next
//! ACK, and its repair is just one more segment. Windows count segments, and times are in seconds.

use crate::reno::{Ack, Segment};

const C: f64 = 0.4;
const BETA: f64 = 0.7;
const INITIAL_WINDOW: f64 = 10.0;
/// Slow start ends when the RTT has risen by this much, the most that HyStart allows.
const HYSTART_RISE: f64 = 0.016;
const MIN_RTO_MARGIN: f64 = 0.2;

pub struct Sender {
    window: f64,
    /// `None` in slow start. Otherwise `W_max`, and when the curve returns to it.
    curve: Option<(f64, f64)>,
    /// `W_est`.
    reno: f64,
    unacked: u64,
    next: u64,
    /// Losses below this belong to a window that has already been answered.
    recover: u64,
    lost: u64,
    least_rtt: f64,
    deadline: f64,
}

impl Sender {
    pub fn new() -> Self {
        Self {
            window: INITIAL_WINDOW,
            curve: None,
            reno: 0.0,
            unacked: 0,
            next: 0,
            recover: 0,
            lost: 0,
            least_rtt: f64::INFINITY,
            deadline: f64::INFINITY,
        }
    }

    pub fn poll_segment(&mut self, now: f64) -> Option<Segment> {
        ((self.next - self.unacked + 1) as f64 <= self.window).then(|| {
            self.deadline = self.deadline.min(now + 3.0);
            self.next += 1;
            Segment {
                seq: self.next - 1,
                sent: now,
            }
        })
    }

    pub fn on_ack(&mut self, now: f64, ack: Ack) {
        let rtt = now - ack.echo;
        self.least_rtt = self.least_rtt.min(rtt);
        self.deadline = now + 2.0 * rtt + MIN_RTO_MARGIN;
        self.unacked = self.unacked.max(ack.highest + 1);
        let lost = (ack.highest + 1).saturating_sub(ack.received);
        let has_lost = std::mem::replace(&mut self.lost, lost) < lost;
        if ack.highest <= self.recover {
            return;
        }
        if has_lost {
            self.reduce(now);
        } else if let Some((plateau, at)) = self.curve {
            self.reno += 3.0 * (1.0 - BETA) / (1.0 + BETA) / self.window;
            let cubic = plateau + C * (now + self.least_rtt - at).powi(3);
            let target = cubic.max(self.reno).clamp(self.window, 1.5 * self.window);
            self.window += (target - self.window) / self.window;
        } else if self.window >= 16.0 && rtt > self.least_rtt + HYSTART_RISE {
            (self.curve, self.reno) = (Some((self.window, now)), self.window);
        } else {
            self.window += 1.0;
        }
    }

    pub fn on_tick(&mut self, now: f64) {
        if now >= self.deadline {
            self.reduce(now);
            (self.unacked, self.deadline) = (self.next, f64::INFINITY);
        }
    }

    fn reduce(&mut self, now: f64) {
        let sinking = self.curve.is_some_and(|(plateau, _)| self.window < plateau);
        let plateau = self.window * if sinking { (1.0 + BETA) / 2.0 } else { 1.0 };
        self.window = (self.window * BETA).max(2.0);
        self.curve = Some((plateau, now + ((plateau - self.window) / C).cbrt()));
        (self.reno, self.recover) = (self.window, self.next);
    }
}
