//! Cubic's congestion window (RFC 9438), in segments.

use std::time::Duration;

const C: f64 = 0.4;
const BETA: f64 = 0.7;
/// What makes it as fast as Reno, on paths where Reno would be faster.
const ALPHA: f64 = 3.0 * (1.0 - BETA) / (1.0 + BETA);
/// RFC 6928.
const INITIAL: f64 = 10.0;
/// HyStart leaves slow start only from this window on.
const HYSTART_WINDOW: f64 = 16.0;

pub struct Cubic {
    pub window: f64,
    threshold: f64,
    /// The window before the last loss, and when the curve comes back to it, in seconds.
    plateau: f64,
    plateau_at: Option<f64>,
    reno: f64,
}

impl Cubic {
    pub fn new() -> Self {
        Self {
            window: INITIAL,
            threshold: f64::INFINITY,
            plateau: 0.0,
            plateau_at: None,
            reno: 0.0,
        }
    }

    pub fn grow(&mut self, now: Duration, acked: usize, rtt: Duration, least_rtt: Duration) {
        let acked = acked as f64;
        if self.window < self.threshold {
            self.window += acked;
            let rise = (least_rtt / 8).clamp(Duration::from_millis(4), Duration::from_millis(16));
            if self.window >= HYSTART_WINDOW && rtt > least_rtt + rise {
                self.threshold = self.window;
            }
            return;
        }
        let plateau_at = *self.plateau_at.get_or_insert_with(|| {
            (self.plateau, self.reno) = (self.plateau.max(self.window), self.window);
            now.as_secs_f64() + ((self.plateau - self.window) / C).cbrt()
        });
        let curve = self.plateau + C * ((now + least_rtt).as_secs_f64() - plateau_at).powi(3);
        self.reno += ALPHA * acked / self.window;
        let target = curve.max(self.reno).clamp(self.window, 1.5 * self.window);
        self.window += (target - self.window) * (acked / self.window).min(1.0);
    }

    pub fn on_loss(&mut self) {
        // A flow whose plateau sinks makes room for a newcomer.
        self.plateau = match self.window < self.plateau {
            true => self.window * (1.0 + BETA) / 2.0,
            false => self.window,
        };
        self.threshold = (self.window * BETA).max(2.0);
        (self.window, self.plateau_at) = (self.threshold, None);
    }

    /// The first timeout in a row is also a loss.
    pub fn on_timeout(&mut self) {
        (self.window, self.plateau, self.plateau_at) = (1.0, 0.0, None);
    }
}
