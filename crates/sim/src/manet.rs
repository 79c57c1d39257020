//! ADTFRC where its paper runs it (3.2): 30 nodes that roam over 400 by 800 m, with 802.11 at 2 Mbit/s.
//!
//! Routing is on demand, as with DSR but without its packets: a route is used until one of its links
//! breaks, and the next is the shortest there is after a search.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::time::Duration;

use faircast_base::table::Table;
use faircast_radio::{Frame, Node, Radio, Settings, Site, Standard};
use faircast_transport::Algorithm::{self, Adtfrc, Delay, Tfrc};
use faircast_transport::machine::{self, Ecn, Inbound, Label, Outbound};
use fastrand::Rng;

use super::contender::Contender;
use super::report::Report;

const NODES: usize = 30;
const FIELD_METRES: [f64; 2] = [400.0, 800.0];
/// ns-2's.
const RANGE_METRES: f64 = 250.0;
const SECONDS: u32 = 300;
const PACKET: usize = 1000;
/// IPv4, UDP, and the session's header and tag; then all that a data packet adds, and a report's size.
const ENVELOPE: usize = 55;
const OVERHEAD: usize = 80;
const FEEDBACK: usize = 91;
/// The seconds in which each flow of 180 kbit/s runs, and the ticks between its packets.
const CROSS: [[u32; 2]; 3] = [[50, 250], [100, 200], [130, 170]];
const CROSS_TICKS: u32 = 22;
const TICK: Duration = Duration::from_millis(2);
const TICKS_PER_SECOND: u32 = 500;
const MOVE_TICKS: u32 = 50;
/// How long a source is without a route after it broke: DSR's first request period.
const SEARCH: Duration = Duration::from_millis(500);

type Place = [f64; 2];

fn distance(a: Place, b: Place) -> f64 {
    (a[0] - b[0]).hypot(a[1] - b[1])
}

struct Mesh {
    radio: Radio,
    places: Vec<Place>,
    waypoints: Vec<Place>,
    rng: Rng,
    /// Flow `n` runs between nodes `2n` and `2n + 1`. Its route, and when that may next be sought.
    routes: [(Option<Vec<Node>>, Duration); 4],
    /// By tag: the nodes that a packet has yet to reach, and what it holds unless it is cross traffic.
    packets: BTreeMap<u64, (VecDeque<Node>, Option<machine::Frame>)>,
    tags: u64,
}

impl Mesh {
    fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let mut anywhere = |_| FIELD_METRES.map(|side| side * rng.f64());
        let [mut places, waypoints] =
            [(); 2].map(|()| Vec::from_iter((0..NODES).map(&mut anywhere)));
        // The stream begins as one of several hops.
        places[..2].copy_from_slice(&[[200.0, 50.0], [200.0, 750.0]]);
        let sites = Vec::from_iter(places.iter().map(|&position| Site {
            position,
            noise: 0.0,
        }));
        let settings = Settings {
            standard: Standard::B {
                mbps: 2.0,
                queue: 50,
            },
            carrier_sense_dbm: -82.0,
        };
        Self {
            radio: Radio::new(&settings, &sites, seed),
            places,
            waypoints,
            rng,
            routes: Default::default(),
            packets: BTreeMap::new(),
            tags: 0,
        }
    }

    fn roam(&mut self, now: Duration, metres: f64) {
        for (place, waypoint) in self.places.iter_mut().zip(&mut self.waypoints) {
            let left = distance(*place, *waypoint);
            if left <= metres {
                *waypoint = FIELD_METRES.map(|side| side * self.rng.f64());
            } else {
                *place = [0, 1].map(|i| place[i] + (waypoint[i] - place[i]) * metres / left);
            }
        }
        self.radio.move_to(&self.places);
        for flow in 0..self.routes.len() {
            self.routes[flow] = match &self.routes[flow] {
                (Some(route), _) if route.is_sorted_by(|&a, &b| self.hears(a, b)) => continue,
                (Some(_), _) => (None, now + SEARCH),
                (None, next) if *next <= now => {
                    (self.shortest(2 * flow, 2 * flow + 1), now + SEARCH)
                }
                (None, _) => continue,
            };
        }
    }

    fn hears(&self, a: Node, b: Node) -> bool {
        distance(self.places[a], self.places[b]) <= RANGE_METRES
    }

    fn shortest(&self, from: Node, to: Node) -> Option<Vec<Node>> {
        let (mut open, mut seen) = (VecDeque::from([vec![from]]), [false; NODES]);
        loop {
            let route = open.pop_front()?;
            let last = *route.last()?;
            if last == to {
                return Some(route);
            }
            for next in (0..NODES).filter(|&next| self.hears(last, next)) {
                if !std::mem::replace(&mut seen[next], true) {
                    open.push_back([&route[..], &[next]].concat());
                }
            }
        }
    }

    fn send(&mut self, flow: usize, len: usize, content: Option<machine::Frame>) -> Option<()> {
        let mut route = VecDeque::from(self.routes[flow].0.clone()?);
        if matches!(content, Some(machine::Frame::Feedback(_))) {
            route.make_contiguous().reverse();
        }
        self.tags += 1;
        let (from, to, tag) = (route.pop_front()?, route.pop_front(), self.tags);
        self.packets.insert(tag, (route, content));
        self.radio.send(
            from,
            Frame {
                to,
                len,
                tag,
                ..Frame::default()
            },
        );
        Some(())
    }

    /// The next of the stream's packets to reach its end, with its size.
    fn advance(&mut self, until: Duration) -> Option<(machine::Frame, usize)> {
        loop {
            let arrival = self.radio.advance(until)?;
            let mut frame = arrival.frame;
            frame.to = self
                .packets
                .get_mut(&frame.tag)
                .and_then(|packet| packet.0.pop_front());
            if frame.to.is_some() {
                self.radio.send(arrival.node, frame);
            } else if let Some((_, Some(content))) = self.packets.remove(&frame.tag) {
                return Some((content, frame.len));
            }
        }
    }
}

#[derive(Clone, Copy)]
struct Setting {
    metres_per_second: f64,
    /// The share of packets that are lost beyond what the link layer repairs.
    errors: f64,
    cross: bool,
}

/// Bits of IP that arrive in a second.
fn run(setting: Setting, cc: Algorithm, seed: u64, seconds: u32) -> f64 {
    let (mut mesh, mut errors) = (Mesh::new(seed), Rng::with_seed(seed));
    let mut sender = Outbound::new(Duration::ZERO, Contender::new(cc).options, ENVELOPE);
    let mut receiver = Inbound::default();
    sender.open(Duration::ZERO, Duration::from_millis(20));
    receiver.open(Duration::ZERO, Box::new(move || cc.classifier()));
    if cc == Delay {
        receiver.hasten();
    }
    let mut bytes = 0;
    for tick in 0..seconds * TICKS_PER_SECOND {
        let now = TICK * tick;
        while let Some((frame, size)) = mesh.advance(now) {
            match frame {
                _ if errors.f64() < setting.errors => {}
                machine::Frame::Data(data) => {
                    bytes += size;
                    receiver.on_data(mesh.radio.now(), data, size, Ecn::NotEct);
                }
                machine::Frame::Feedback(feedback) => {
                    sender.on_feedback(mesh.radio.now(), &feedback)
                }
                _ => {}
            }
        }
        if tick % MOVE_TICKS == 0 {
            mesh.roam(
                now,
                setting.metres_per_second * (TICK * MOVE_TICKS).as_secs_f64(),
            );
        }
        for ([from, to], flow) in CROSS.into_iter().zip(1..) {
            let is_on = setting.cross && (from..to).contains(&(tick / TICKS_PER_SECOND));
            if is_on && tick % CROSS_TICKS == flow {
                mesh.send(flow as usize, PACKET, None);
            }
        }
        while sender.has_room() {
            sender.push(now, vec![0; PACKET - OVERHEAD].into(), Label::default());
        }
        while let Some(transmit) = sender.poll_transmit(now) {
            mesh.send(0, transmit.size, Some(machine::Frame::Data(transmit.data)));
        }
        while let Some(feedback) = receiver.poll_feedback(now) {
            mesh.send(0, FEEDBACK, Some(machine::Frame::Feedback(feedback)));
        }
        while receiver.poll_datagram(now).is_some() {}
    }
    8.0 * bytes as f64 / f64::from(seconds)
}

pub fn study(report: &mut Report) -> io::Result<()> {
    let mut table = Table::new(
        "m/s | channel errors | cross traffic | tfrc, kbit/s | adtfrc | ratio | delay | ratio",
    );
    let settings = [
        (5.0, 0.0, false),
        (20.0, 0.0, false),
        (5.0, 0.05, false),
        (5.0, 0.05, true),
        (5.0, 0.2, false),
    ];
    for (metres_per_second, errors, cross) in settings {
        let setting = Setting {
            metres_per_second,
            errors,
            cross,
        };
        let [tfrc, adtfrc, delay] = [Tfrc, Adtfrc, Delay].map(|cc| {
            let runs = report
                .seeds
                .clone()
                .map(|seed| run(setting, cc, seed, SECONDS));
            runs.sum::<f64>() / report.seeds.clone().count() as f64 / 1e3
        });
        table.row(format_args!(
            "{metres_per_second} | {}% | {} | {tfrc:.0} | {adtfrc:.0} | {:.2} | {delay:.0} | {:.2}",
            errors * 100.0,
            if cross { "yes" } else { "no" },
            adtfrc / tfrc,
            delay / tfrc
        ));
    }
    table.print()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn adtfrc_outruns_tfrc_over_moving_nodes_with_many_errors() {
        let setting = Setting {
            metres_per_second: 5.0,
            errors: 0.2,
            cross: false,
        };
        let [tfrc, adtfrc] = [Tfrc, Adtfrc].map(|cc| run(setting, cc, 0, 20));
        assert!(tfrc > 0.0 && adtfrc > 1.5 * tfrc, "{tfrc} {adtfrc}");
    }
}
