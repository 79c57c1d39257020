//! The air: who is sending, how loud that is at each station, and which frame each one listens to.

use std::f64::consts::TAU;
use std::ops::Range;

use crate::Nanos;
use crate::frame::Node;
use crate::phy::{PREAMBLE_DB, Phy, Rate, linear};

/// Seconds after which a link has forgotten all but 1/e of its fade.
const FADING_MEMORY: f64 = 2.0;

/// One transmission as one station heard it.
pub struct Reception {
    from: Node,
    /// Each ratio of signal to noise and interference, and since when it held.
    ratios: Vec<(Nanos, f64)>,
}

impl Reception {
    /// The chance that the part sent `during` that time is intact.
    pub fn survival(&self, rate: &Rate, during: &Range<Nanos>) -> f64 {
        let ends = self.ratios.iter().skip(1).map(|next| next.0);
        let stretches = self.ratios.iter().zip(ends.chain([Nanos::MAX]));
        rate.survival(stretches.filter_map(|(&(start, ratio), end)| {
            let nanos = end.min(during.end).saturating_sub(start.max(during.start));
            (nanos > 0).then_some((nanos, ratio))
        }))
    }
}

#[derive(Clone, Copy, Default)]
struct Link {
    mean_dbm: f64,
    fade_db: f64,
    milliwatts: f64,
}

/// Powers are in milliwatts.
pub struct Channel {
    /// By sender and receiver.
    links: Vec<Vec<Link>>,
    senders: Vec<Node>,
    /// By station: the power of all senders, and the frame that it has locked on to.
    power: Vec<f64>,
    locks: Vec<Option<Reception>>,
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
            senders: Vec::new(),
            power: vec![0.0; places.len()],
            locks: places.iter().map(|_| None).collect(),
            noise: linear(phy.noise_dbm),
            sensitivity: linear(phy.sensitivity_dbm),
            carrier_sense: linear(carrier_sense_dbm),
            preamble_ratio: linear(PREAMBLE_DB),
            fading_db: phy.fading_db,
        };
        channel.place(phy, places);
        channel
    }

    pub fn place(&mut self, phy: &Phy, places: &[[f64; 2]]) {
        for (links, [ax, ay]) in self.links.iter_mut().zip(places) {
            for (link, [bx, by]) in links.iter_mut().zip(places) {
                link.mean_dbm = phy.received_dbm((ax - bx).hypot(ay - by));
                link.milliwatts = linear(link.mean_dbm + link.fade_db);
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
                link.milliwatts = linear(link.mean_dbm + link.fade_db);
                self.links[b][a] = self.links[a][b];
            }
        }
    }

    /// A station hears itself, so the air is busy for a sender too.
    pub fn is_busy(&self, at: Node) -> bool {
        self.locks[at].is_some() || self.power[at] >= self.carrier_sense
    }

    pub fn sensing(&self, from: Node) -> impl Iterator<Item = Node> {
        (0..self.links.len())
            .filter(move |&at| self.links[from][at].milliwatts >= self.carrier_sense)
    }

    pub fn start(&mut self, from: Node, now: Nanos) {
        self.locks[from] = None;
        self.senders.push(from);
        self.measure(now);
    }

    /// Every station that is free, and can read the preamble, locks on to the frame.
    pub fn notice(&mut self, from: Node, now: Nanos) {
        for at in 0..self.locks.len() {
            if self.locks[at].is_none()
                && self.links[from][at].milliwatts >= self.sensitivity
                && !self.senders.contains(&at)
                && self.ratio(from, at) >= self.preamble_ratio
            {
                let ratios = vec![(now, self.ratio(from, at))];
                self.locks[at] = Some(Reception { from, ratios });
            }
        }
    }

    /// Returns what each station that listened to the end has heard.
    pub fn stop(&mut self, from: Node, now: Nanos) -> Vec<(Node, Reception)> {
        let locks = self.locks.iter_mut().enumerate();
        let heard = locks.filter_map(|(at, lock)| Some((at, lock.take_if(|l| l.from == from)?)));
        let heard = heard.collect();
        self.senders.retain(|&sender| sender != from);
        self.measure(now);
        heard
    }

    fn ratio(&self, from: Node, at: Node) -> f64 {
        let others = self.senders.iter().filter(|&&other| other != from);
        let interference: f64 = others.map(|&other| self.links[other][at].milliwatts).sum();
        self.links[from][at].milliwatts / (interference + self.noise)
    }

    fn measure(&mut self, now: Nanos) {
        for at in 0..self.locks.len() {
            let senders = self.senders.iter();
            self.power[at] = senders.map(|&from| self.links[from][at].milliwatts).sum();
            if let Some(mut lock) = self.locks[at].take() {
                lock.ratios.push((now, self.ratio(lock.from, at)));
                self.locks[at] = Some(lock);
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
            assert_eq!(
                channel.links[0][1].milliwatts,
                channel.links[1][0].milliwatts
            );
            squares += channel.links[0][1].fade_db.powi(2);
        }
        let deviation = f64::sqrt(squares / 100_000.0);
        assert!((2.8..3.2).contains(&deviation), "{deviation}");
    }
}
