//! The lab's radio cut down to broadcast at 1 Mbit/s, and some fifty times faster than ns-3.
//!
//! Multicast results swing with the placement and the tree, so a law has to be judged on hundreds
//! of runs. This keeps what decides them: carrier sense and backoff, a receiver that locks on to
//! the first preamble it can read, and bit errors from whatever else is in the air.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::f64::consts::PI;
use std::time::Duration;

use anyhow::{Result, ensure};

use super::{Air, Airtime, Received};
use crate::lab::scene::{Hop, Node, Route, Scene};

// 802.11b's times, in nanoseconds. A bit takes 1000.
const SLOT: u64 = 20_000;
const DIFS: u64 = 50_000;
/// What is added to DIFS after a damaged frame.
const EIFS: u64 = 314_000;
const PREAMBLE: u64 = 192_000;
/// How long a frame is in the air before others notice it.
const DETECTION: u64 = 4_000;
/// The most that a host takes to hand a packet over.
const TICK: u64 = 200_000;
const BACKOFF_SLOTS: u64 = 32;
/// MAC header, LLC and FCS.
const FRAMING: u64 = 36;

// In dBm: the sender, and the weakest preamble.
const POWER: f64 = 7.5;
const SENSITIVITY: f64 = -82.0;
/// Milliwatts of thermal noise, with a noise figure of 7 dB.
const NOISE: f64 = 4.4e-10;
/// How far a preamble must stand above the rest: 4 dB.
const PREAMBLE_RATIO: f64 = 2.51;
/// The channel's width over the bit rate.
const SPREADING: f64 = 22.0;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Frame {
    nanos: u64,
    tag: u64,
    control: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    End,
    Noticed,
    Queued(Frame),
    /// The backoff has run out, unless the station has had a later turn.
    Access {
        turn: u64,
    },
}

/// A frame that is being received.
#[derive(Clone, Copy)]
struct Lock {
    from: Node,
    /// The logarithm of the chance that every bit until `since` is right.
    intact: f64,
    since: u64,
}

#[derive(Clone, Default)]
struct Station {
    queue: VecDeque<Frame>,
    last_queued: u64,
    sending: Option<Frame>,
    /// Milliwatts from all other senders.
    power: f64,
    lock: Option<Lock>,
    /// Since when the air has been idle, and the slots that remained to be waited then.
    idle: Option<u64>,
    slots: u64,
    turn: u64,
    noise: f64,
}

pub struct QuickRadio {
    now: u64,
    /// Milliwatts, by sender and receiver.
    heard: Vec<Vec<f64>>,
    stations: Vec<Station>,
    events: BinaryHeap<Reverse<(u64, Event, Node)>>,
    received: VecDeque<Received>,
    rng: fastrand::Rng,
    carrier_sense: f64,
    room: usize,
    airtime: Airtime,
}

fn milliwatts(dbm: f64) -> f64 {
    10_f64.powf(dbm / 10.0)
}

/// Two-ray ground at 2.412 GHz, with antennas 1.5 m high.
fn gain([ax, ay]: [f64; 2], [bx, by]: [f64; 2]) -> f64 {
    let metres = (ax - bx).hypot(ay - by).max(1.0);
    let free_space = (0.1243 / (4.0 * PI * metres)).powi(2);
    free_space.min((1.5 / metres).powi(4))
}

impl Station {
    fn ratio(&self, signal: f64) -> f64 {
        signal / ((self.power - signal).max(0.0) + NOISE)
    }
}

impl QuickRadio {
    pub fn start(scene: &Scene, seed: u64) -> Result<Self> {
        let is_group = |route: &Route| matches!(route, Route::Multicast { .. });
        ensure!(
            scene.flows.iter().all(|flow| is_group(&flow.route)) && scene.speed == 0.0,
            "the quick radio carries only groups among nodes that stand still, and {} has more",
            scene.name
        );
        let nodes = &scene.nodes;
        let from = |&a| Vec::from_iter(nodes.iter().map(|&b| milliwatts(POWER) * gain(a, b)));
        let station = |node| Station {
            idle: Some(0),
            noise: scene.noise.get(&node).copied().unwrap_or(0.0),
            ..Station::default()
        };
        Ok(Self {
            now: 0,
            heard: nodes.iter().map(from).collect(),
            stations: (0..nodes.len()).map(station).collect(),
            events: BinaryHeap::new(),
            received: VecDeque::new(),
            rng: fastrand::Rng::with_seed(seed),
            carrier_sense: milliwatts(scene.radio.carrier_sense_dbm),
            room: scene.radio.queue as usize,
            airtime: Airtime::default(),
        })
    }

    fn others(&self, node: Node) -> impl Iterator<Item = Node> + use<> {
        (0..self.stations.len()).filter(move |&other| other != node)
    }

    fn contend(&mut self, node: Node) {
        let station = &mut self.stations[node];
        station.turn += 1;
        if let Some(idle) = station.idle.filter(|_| !station.queue.is_empty()) {
            let (due, turn) = (idle + DIFS + station.slots * SLOT, station.turn);
            self.events
                .push(Reverse((due, Event::Access { turn }, node)));
        }
    }

    /// Stops or resumes the backoff, which then waits `extra` longer.
    fn sense(&mut self, node: Node, extra: u64) {
        let station = &mut self.stations[node];
        let engaged = station.sending.is_some() || station.lock.is_some();
        match (engaged || station.power > self.carrier_sense, station.idle) {
            (true, Some(idle)) => {
                let waited = self.now.saturating_sub(idle + DIFS) / SLOT;
                (station.idle, station.slots) = (None, station.slots.saturating_sub(waited));
            }
            (false, None) => station.idle = Some(self.now + extra),
            _ => return,
        }
        self.contend(node);
    }

    /// Changes the power at `node`, after counting the bit errors under the old one.
    fn add_power(&mut self, node: Node, change: f64) {
        let station = &mut self.stations[node];
        if let Some(mut lock) = station.lock {
            let ratio = station.ratio(self.heard[lock.from][node]);
            if ratio < 1.0 {
                let bit_error = 0.5 * (-SPREADING * ratio).exp();
                lock.intact += (self.now - lock.since) as f64 / 1000.0 * (1.0 - bit_error).ln();
            }
            lock.since = self.now;
            station.lock = Some(lock);
        }
        station.power += change;
    }

    fn enqueue(&mut self, node: Node, frame: Frame) {
        let station = &mut self.stations[node];
        if station.queue.len() >= self.room {
            return;
        }
        station.queue.push_back(frame);
        if station.queue.len() > 1 || station.sending.is_some() {
            return;
        }
        match station.idle {
            None if station.slots == 0 => station.slots = self.rng.u64(..BACKOFF_SLOTS),
            Some(idle) if idle + DIFS + station.slots * SLOT <= self.now => {
                (station.idle, station.slots) = (Some(self.now), 0);
            }
            _ => {}
        }
        self.contend(node);
    }

    fn transmit(&mut self, node: Node) {
        let station = &mut self.stations[node];
        let Some(frame) = station.queue.pop_front() else {
            return;
        };
        (station.sending, station.idle) = (Some(frame), None);
        station.slots = self.rng.u64(..BACKOFF_SLOTS);
        let seconds = frame.nanos as f64 * 1e-9;
        self.airtime.all += seconds;
        self.airtime.control += if frame.control { seconds } else { 0.0 };
        for (after, event) in [(DETECTION, Event::Noticed), (frame.nanos, Event::End)] {
            self.events.push(Reverse((self.now + after, event, node)));
        }
        for other in self.others(node) {
            self.add_power(other, self.heard[node][other]);
        }
    }

    fn notice(&mut self, from: Node) {
        let weakest = milliwatts(SENSITIVITY);
        for node in self.others(from) {
            let (station, signal) = (&mut self.stations[node], self.heard[from][node]);
            let free = station.sending.is_none() && station.lock.is_none();
            if free && signal >= weakest && station.ratio(signal) >= PREAMBLE_RATIO {
                let (intact, since) = (0.0, self.now);
                station.lock = Some(Lock {
                    from,
                    intact,
                    since,
                });
            }
            self.sense(node, 0);
        }
    }

    fn finish(&mut self, from: Node) {
        let Some(Frame { tag, .. }) = self.stations[from].sending.take() else {
            return;
        };
        for node in self.others(from) {
            self.add_power(node, -self.heard[from][node]);
            let station = &mut self.stations[node];
            let lock = station.lock.take_if(|lock| lock.from == from);
            let intact = lock.map(|lock| self.rng.f64() < lock.intact.exp());
            if intact == Some(true) && self.rng.f64() >= station.noise {
                let time = self.now();
                self.received.push_back(Received {
                    time,
                    node,
                    from,
                    tag,
                });
            }
            self.sense(node, if intact == Some(false) { EIFS } else { 0 });
        }
        self.sense(from, 0);
    }
}

impl Air for QuickRadio {
    fn now(&self) -> Duration {
        Duration::from_nanos(self.now)
    }

    fn queue(&mut self, from: Node, to: Hop, len: usize, tag: u64, control: bool) -> Result<()> {
        ensure!(to.is_none(), "the quick radio has no unicast");
        let nanos = PREAMBLE + 8000 * (len as u64 + FRAMING);
        let due = &mut self.stations[from].last_queued;
        *due = (self.now + self.rng.u64(..TICK)).max(*due + 1);
        let frame = Frame {
            nanos,
            tag,
            control,
        };
        self.events
            .push(Reverse((*due, Event::Queued(frame), from)));
        Ok(())
    }

    fn advance(&mut self, until: Duration) -> Result<Option<Received>> {
        let until = until.as_nanos() as u64;
        while self.received.is_empty() {
            let next = self.events.peek().filter(|next| next.0.0 <= until);
            let Some(&Reverse((time, event, node))) = next else {
                self.now = self.now.max(until);
                break;
            };
            self.events.pop();
            self.now = time;
            match event {
                Event::Queued(frame) => self.enqueue(node, frame),
                Event::Access { turn } if turn == self.stations[node].turn => self.transmit(node),
                Event::Access { .. } => {}
                Event::Noticed => self.notice(node),
                Event::End => self.finish(node),
            }
        }
        Ok(self.received.pop_front())
    }

    fn take_airtime(&mut self) -> Result<Airtime> {
        Ok(std::mem::take(&mut self.airtime))
    }
}
