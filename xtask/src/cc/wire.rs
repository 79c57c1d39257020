//! A path between two UDP ports, kept in step with the wall clock. Every carrier meets the same one.

use std::collections::VecDeque;
use std::time::Duration;

use faircast_radio::{Frame, Radio, Settings, Site, Standard};
use fastrand::Rng;

/// Bytes of IPv4 and UDP.
pub const HEADERS: usize = 28;
/// One way, and the most that a packet waits for the link.
const DELAY: Duration = Duration::from_millis(15);
const QUEUE: Duration = Duration::from_millis(200);
const BPS: f64 = 5e6;
/// A rate that carries the clip, and half of which does not.
const HALVING_BPS: f64 = 3e6;
/// Seconds: the mean time between two bursts of loss, and the mean length of one.
const BURSTS: [f64; 2] = [1.0, 0.03];
const HOPS: usize = 3;
const HOP_METRES: f64 = 200.0;

#[derive(Clone, Copy, PartialEq)]
pub enum Weather {
    /// The share of packets that are lost each way, after they have used the link.
    Loss(f64),
    Bursts,
    /// At this time.
    Halving(Duration),
    Radio,
}

impl Weather {
    pub fn name(self) -> String {
        match self {
            Self::Loss(0.0) => "clean".into(),
            Self::Loss(share) => format!("{}% loss", share * 100.0),
            Self::Bursts => "bursts".into(),
            Self::Halving(_) => "halving".into(),
            Self::Radio => "802.11n".into(),
        }
    }

    /// What the path takes when nothing waits.
    pub fn delay(self) -> Duration {
        match self {
            Self::Radio => Duration::ZERO,
            _ => DELAY,
        }
    }
}

pub struct Wire {
    weather: Weather,
    radio: Radio,
    /// Towards the receiver and back, with the time of arrival.
    flying: [VecDeque<(Duration, Vec<u8>)>; 2],
    busy_until: Duration,
    burst: std::ops::Range<f64>,
    /// Apart, so that the bursts do not depend on the traffic.
    bursts: Rng,
    losses: Rng,
}

impl Wire {
    pub fn new(weather: Weather, seed: u64) -> Self {
        let settings = Settings {
            standard: Standard::N {
                mcs: None,
                speed: 1.0,
                fading_db: 3.0,
            },
            carrier_sense_dbm: -82.0,
        };
        let sites = Vec::from_iter((0..=HOPS).map(|node| Site {
            position: [HOP_METRES * node as f64, 0.0],
            noise: 0.0,
        }));
        let mut bursts = Rng::with_seed(seed);
        Self {
            weather,
            radio: Radio::new(&settings, &sites, seed),
            flying: Default::default(),
            busy_until: Duration::ZERO,
            burst: 0.0..0.0,
            losses: bursts.fork(),
            bursts,
        }
    }

    pub fn send(&mut self, now: Duration, back: bool, bytes: &[u8]) {
        let len = bytes.len() + HEADERS;
        let bps = match self.weather {
            Weather::Radio => {
                let frame = Frame {
                    len,
                    flow: back.into(),
                    bytes: bytes.into(),
                    ..Frame::default()
                };
                return self.relay(if back { HOPS } else { 0 }, frame);
            }
            Weather::Halving(at) if now >= at => HALVING_BPS / 2.0,
            Weather::Halving(_) => HALVING_BPS,
            _ => BPS,
        };
        let mut left = now;
        if !back {
            if self.busy_until > now + QUEUE {
                return;
            }
            left = self.busy_until.max(now) + Duration::from_secs_f64(len as f64 * 8.0 / bps);
            self.busy_until = left;
        }
        self.flying[usize::from(back)].push_back((left + DELAY, bytes.into()));
    }

    fn relay(&mut self, node: usize, mut frame: Frame) {
        frame.to = Some(if frame.flow == 0 { node + 1 } else { node - 1 });
        self.radio.send(node, frame);
    }

    fn is_lost(&mut self, at: Duration) -> bool {
        match self.weather {
            Weather::Loss(share) => self.losses.f64() < share,
            Weather::Bursts => {
                while self.burst.end <= at.as_secs_f64() {
                    let [gap, len] = BURSTS.map(|mean| -mean * (1.0 - self.bursts.f64()).ln());
                    self.burst = self.burst.end + gap..self.burst.end + gap + len;
                }
                self.burst.contains(&at.as_secs_f64())
            }
            _ => false,
        }
    }

    /// The next packet that has arrived, and whether it went back.
    pub fn poll(&mut self, now: Duration) -> Option<(bool, Vec<u8>)> {
        while self.weather == Weather::Radio
            && let Some(arrival) = self.radio.advance(now)
        {
            match arrival.node {
                0 | HOPS => return Some((arrival.node == 0, arrival.frame.bytes)),
                node => self.relay(node, arrival.frame),
            }
        }
        for way in 0..2 {
            while let Some((at, bytes)) = self.flying[way].pop_front_if(|(at, _)| *at <= now) {
                if !self.is_lost(at) {
                    return Some((way == 1, bytes));
                }
            }
        }
        None
    }
}
