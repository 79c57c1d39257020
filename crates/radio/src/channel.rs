//! The air: who is sending, how loud that is at each station, and which frame each one listens to.

use std::f64::consts::TAU;
use std::ops::Range;

use crate::Nanos;
use crate::frame::Node;
use crate::phy::{PREAMBLE_DB, Phy, Rate, linear};

/// Seconds after which a link has forgotten all but 1/e of its fade.
const FADING_MEMORY: f64 = 2.0;

#[derive(Clone, Copy, Default)]
struct Link {
    mean_dbm: f64,
    fade_db: f64,
}

/// Powers are in milliwatts.
pub struct Channel {
    /// By sender and receiver.
    links: Vec<Vec<Link>>,
    milliwatts: Vec<Vec<f64>>,
    senders: Vec<Node>,
    /// By station: the power of all senders, and the sender that it has locked on to.
    power: Vec<f64>,
    locks: Vec<Option<Node>>,
    /// By station, of the frame that it last locked on to: each ratio of signal to noise and
    /// interference, and since when it held.
    ratios: Vec<Vec<(Nanos, f64)>>,
    noise: f64,
    sensitivity: f64,
    carrier_sense: f64,
    preamble_ratio: f64,
    fading_db: f64,
}

impl Channel {
    pub fn new(phy: &Phy, carrier_sense_dbm: f64, places: &[[f64; 2]]) -> Self {
        let mut channel = Self {
            links: vec![vec![Link::default(); places.len()]; places.len()],
            milliwatts: vec![vec![0.0; places.len()]; places.len()],
            senders: Vec::new(),
            power: vec![0.0; places.len()],
            locks: vec![None; places.len()],
            ratios: vec![Vec::new(); places.len()],
            noise: linear(phy.noise_dbm),
            sensitivity: linear(phy.sensitivity_dbm),
            carrier_sense: linear(carrier_sense_dbm),
            preamble_ratio: linear(PREAMBLE_DB),
            fading_db: phy.fading_db,
        };
        channel.place(phy, places);
        channel
    }

    /// Without the fading.
    pub fn mean_dbm(&self, from: Node, to: Node) -> f64 {
        self.links[from][to].mean_dbm
    }

    pub fn place(&mut self, phy: &Phy, places: &[[f64; 2]]) {
        for (a, [ax, ay]) in places.iter().enumerate() {
            for (b, [bx, by]) in places.iter().enumerate() {
                let link = &mut self.links[a][b];
                link.mean_dbm = phy.received_dbm((ax - bx).hypot(ay - by));
                self.milliwatts[a][b] = linear(link.mean_dbm + link.fade_db);
            }
        }
    }

    /// Moves each link's fade on by `elapsed`, alike in both directions: a Gauss-Markov process.
    pub fn fade(&mut self, elapsed: Nanos, rng: &mut fastrand::Rng) {
        if self.fading_db == 0.0 {
            return;
        }
        let kept = (elapsed as f64 * -1e-9 / FADING_MEMORY).exp();
        let spread = self.fading_db * (1.0 - kept * kept).sqrt();
        for a in 0..self.links.len() {
            for b in 0..a {
                let normal = (-2.0 * (1.0 - rng.f64()).ln()).sqrt() * (TAU * rng.f64()).cos();
                let link = &mut self.links[a][b];
                link.fade_db = kept * link.fade_db + spread * normal;
                let milliwatts = linear(link.mean_dbm + link.fade_db);
                self.links[b][a] = self.links[a][b];
                (self.milliwatts[a][b], self.milliwatts[b][a]) = (milliwatts, milliwatts);
            }
        }
    }

    /// A station hears itself, so the air is busy for a sender too.
    pub fn is_busy(&self, at: Node) -> bool {
        self.locks[at].is_some() | (self.power[at] >= self.carrier_sense)
    }

    pub fn sensing(&self, from: Node) -> impl Iterator<Item = Node> {
        (0..self.links.len()).filter(move |&at| self.milliwatts[from][at] >= self.carrier_sense)
    }

    pub fn start(&mut self, from: Node, now: Nanos) {
        self.locks[from] = None;
        self.senders.push(from);
        self.measure(now);
    }

    /// Every station that is free, and can read the preamble, locks on to the frame.
    pub fn notice(&mut self, from: Node, now: Nanos) {
        for (at, &signal) in self.milliwatts[from].iter().enumerate() {
            if signal < self.sensitivity || self.locks[at].is_some() || self.senders.contains(&at) {
                continue;
            }
            let ratio = signal / (self.power[at] - signal + self.noise);
            if ratio >= self.preamble_ratio {
                self.locks[at] = Some(from);
                self.ratios[at].clear();
                self.ratios[at].push((now, ratio));
            }
        }
    }

    /// Returns the stations that listened to the end.
    pub fn stop(&mut self, from: Node, now: Nanos) -> Vec<Node> {
        let locks = self.locks.iter_mut().enumerate();
        let heard = locks.filter_map(|(at, lock)| lock.take_if(|l| *l == from).map(|_| at));
        let heard = heard.collect();
        self.senders.retain(|&sender| sender != from);
        self.measure(now);
        heard
    }

    /// The chance that what was sent `during` that time is intact at a station that listened to it.
    pub fn survival(&self, at: Node, rate: &Rate, during: &Range<Nanos>) -> f64 {
        let ends = self.ratios[at].iter().skip(1).map(|next| next.0);
        let stretches = self.ratios[at].iter().zip(ends.chain([Nanos::MAX]));
        rate.survival(stretches.filter_map(|(&(start, ratio), end)| {
            let nanos = end.min(during.end).saturating_sub(start.max(during.start));
            (nanos > 0).then_some((nanos, ratio))
        }))
    }

    fn measure(&mut self, now: Nanos) {
        self.power.fill(0.0);
        for &from in &self.senders {
            let powers = self.power.iter_mut().zip(&self.milliwatts[from]);
            powers.for_each(|(power, more)| *power += more);
        }
        for (at, lock) in self.locks.iter().enumerate() {
            if let &Some(from) = lock {
                let signal = self.milliwatts[from][at];
                self.ratios[at].push((now, signal / (self.power[at] - signal + self.noise)));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{MILLISECOND, Settings, Standard};

    #[test]
    fn fading_has_its_deviation_and_is_alike_both_ways() {
        let settings = Settings {
            standard: Standard::N {
                mcs: None,
                speed: 1.0,
                fading_db: 3.0,
            },
            carrier_sense_dbm: -82.0,
        };
        let mut channel = Channel::new(&settings.phy(), -82.0, &[[0.0, 0.0], [200.0, 0.0]]);
        let (mut rng, mut squares) = (fastrand::Rng::with_seed(1), 0.0);
        for _ in 0..100_000 {
            channel.fade(50 * MILLISECOND, &mut rng);
            assert_eq!(channel.milliwatts[0][1], channel.milliwatts[1][0]);
            squares += channel.links[0][1].fade_db.powi(2);
        }
        let deviation = f64::sqrt(squares / 100_000.0);
        assert!((2.8..3.2).contains(&deviation), "{deviation}");
    }
}
