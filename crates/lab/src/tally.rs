//! Counts arrivals against the schedule. A packet belongs to the second in which it was sent.

use std::time::Duration;

use super::delivery::{Delivery, Ratio, Transfer, Window};
use super::scene::{Flow, Node, Scene, Traffic};
use super::schedule::Packet;

/// How long the MAC queue keeps a packet.
pub const QUEUE_LIFETIME: Duration = Duration::from_secs(10);

pub struct Tally<'a> {
    scene: &'a Scene,
    packets: &'a [Packet],
    window: Window,
    /// By flow. Flows that are not in the schedule have none.
    receivers: Vec<Vec<Receiver>>,
    /// By flow, for downloads: when the receiver read, and how many bytes.
    reads: Vec<Vec<(Duration, u64)>>,
}

struct Receiver {
    node: Node,
    /// When each packet arrived: by sequence number, for those sent before the window's end.
    got: Vec<Option<Duration>>,
    duplicates: u64,
    last_arrival: Duration,
    /// Queues are first in, first out: nothing is on its way once a later packet has arrived. Only
    /// pages overtake each other.
    complete: bool,
}

impl<'a> Tally<'a> {
    /// `packets` should run on to [`Window::deadline`], so that the last ones that count meet the
    /// same load as the first.
    pub fn new(scene: &'a Scene, packets: &'a [Packet], window: Window) -> Self {
        let mut receivers: Vec<_> = scene.flows.iter().map(|_| Vec::new()).collect();
        for (index, flow) in scene.scheduled() {
            let counts = |packet: &&Packet| packet.flow == index && packet.at < window.end();
            let sent = packets.iter().filter(counts).count();
            receivers[index].extend(flow.receivers().iter().map(|&node| Receiver {
                node,
                got: vec![None; sent],
                duplicates: 0,
                last_arrival: flow.start,
                complete: sent == 0,
            }));
        }
        Self {
            scene,
            packets,
            window,
            receivers,
            reads: vec![Vec::new(); scene.flows.len()],
        }
    }

    /// Notes that packet `id` reached `node`. Nodes that are not its receivers are ignored.
    pub fn record(&mut self, id: usize, node: Node, now: Duration) {
        let Some(packet) = self.packets.get(id) else {
            return;
        };
        let mut receivers = self.receivers[packet.flow].iter_mut();
        let Some(receiver) = receivers.find(|receiver| receiver.node == node) else {
            return;
        };
        receiver.last_arrival = now;
        match receiver.got.get_mut(packet.seq) {
            Some(Some(_)) => receiver.duplicates += 1,
            Some(got) => *got = Some(now),
            None => {}
        }
        receiver.complete |= match self.scene.flows[packet.flow].traffic {
            Traffic::Pages { .. } => receiver.got.iter().all(Option::is_some),
            _ => packet.seq + 1 >= receiver.got.len(),
        };
    }

    /// Notes that the receiver of a download has read so many more bytes.
    pub fn record_read(&mut self, flow: usize, bytes: u64, now: Duration) {
        self.reads[flow].push((now, bytes));
    }

    /// One for each download that is active within the window.
    pub fn transfers(&self) -> Vec<Transfer> {
        let transfer = |(index, flow): (usize, &Flow)| {
            let end = flow.stop.unwrap_or(Duration::MAX).min(self.window.end());
            let measured = flow.start.max(self.window.start())..end;
            (matches!(flow.traffic, Traffic::Tcp { .. }) && !measured.is_empty())
                .then(|| Transfer::of(index, &self.reads[index], measured))
        };
        self.scene
            .flows
            .iter()
            .enumerate()
            .filter_map(transfer)
            .collect()
    }

    /// Whether the window is over and every packet sent in it has arrived or is lost.
    pub fn is_final(&self, now: Duration) -> bool {
        let done = |r: &Receiver| r.complete || now > r.last_arrival + QUEUE_LIFETIME;
        now >= self.window.deadline()
            || now >= self.window.end() && self.receivers.iter().flatten().all(done)
    }

    /// One for each flow in the schedule, and for each download that has a rate to be held against.
    pub fn deliveries(&self) -> Vec<Delivery> {
        let delivery = |(index, flow): (usize, &Flow)| match flow.traffic {
            Traffic::Tcp { kbps, .. } => {
                let active = flow.start..flow.stop.unwrap_or(self.window.end());
                Some(Delivery::of_download(
                    index,
                    kbps?,
                    self.window,
                    active,
                    &self.reads[index],
                ))
            }
            _ => flow.traffic.is_scheduled().then(|| self.delivery(index)),
        };
        self.scene
            .flows
            .iter()
            .enumerate()
            .filter_map(delivery)
            .collect()
    }

    fn delivery(&self, index: usize) -> Delivery {
        let flow = &self.scene.flows[index];
        let mut delivery = Delivery::new(index, flow.layers(), self.window);
        let sent = self.packets.iter().take_while(|p| p.at < self.window.end());
        let sent: Vec<_> = sent.filter(|packet| packet.flow == index).collect();
        for receiver in &self.receivers[index] {
            delivery.duplicates += receiver.duplicates;
            let member = delivery.members.entry(receiver.node).or_default();
            let mut decodable = false;
            for frame in sent.chunk_by(|a, b| a.frame == b.frame) {
                let first = frame[0];
                let arrivals = &receiver.got[first.seq..][..frame.len()];
                let whole = arrivals
                    .iter()
                    .try_fold(first.at, |last, at| Some(last.max((*at)?)));
                let delay = whole.map(|at| at - first.at);
                let is_key = flow
                    .camera()
                    .is_none_or(|camera| first.frame % camera.gop == 0);
                decodable = whole.is_some() && (decodable || is_key);
                let one = Ratio::of(decodable && delay < Some(flow.deadline));
                delivery.by_second[first.at.as_secs() as usize] += one;
                if first.at >= self.window.start() {
                    delivery.overall += one;
                    delivery.layers[first.layer] += one;
                    *member += one;
                    delivery.packets += Ratio {
                        received: arrivals.iter().flatten().count() as u64,
                        expected: frame.len() as u64,
                    };
                    delivery.delay.0.extend(delay);
                }
            }
        }
        delivery
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::schedule::Schedule;

    const WINDOW: Window = Window { from: 2, to: 5 };

    fn schedule(scene: &Scene, seed: u64, until: Duration) -> Vec<Packet> {
        Schedule::new(scene, seed, until).unwrap().packets
    }

    #[test]
    fn a_hole_costs_the_rest_of_its_group_and_a_late_frame_only_itself() {
        let scene = Scene::load("n-quiet").unwrap();
        let packets = schedule(&scene, 1, WINDOW.end());
        let mut tally = Tally::new(&scene, &packets, WINDOW);
        for (id, packet) in packets.iter().enumerate() {
            match (packet.frame, packet.part) {
                (70, 1) => {}
                (95, 0) => tally.record(id, 3, packet.at + scene.flows[0].deadline),
                _ => tally.record(id, 3, packet.at + Duration::from_millis(7)),
            }
        }
        let camera = &tally.deliveries()[0];
        assert_eq!(camera.overall.expected, 90);
        assert_eq!(camera.overall.received, 90 - 20 - 1);
        assert_eq!(camera.packets.received, camera.packets.expected - 1);
        assert_eq!(camera.delay.milliseconds(), Some([7.0, 7.0]));
    }

    #[test]
    fn packets_count_by_send_time_and_layer() {
        let scene = Scene::load("layers").unwrap();
        let packets = schedule(&scene, 1, WINDOW.deadline());
        let mut tally = Tally::new(&scene, &packets, WINDOW);
        for (id, packet) in packets.iter().enumerate() {
            if packet.layer == 0 && packet.at >= WINDOW.start() {
                tally.record(id, 4, WINDOW.deadline());
            }
        }
        let [top, middle, _] = &tally.deliveries()[..] else {
            panic!("three flows");
        };
        let layers: Vec<_> = top.layers.iter().map(|layer| layer.share()).collect();
        assert_eq!(layers, [Some(1.0), Some(0.0), Some(0.0)]);
        assert_eq!(top.by_second[1].share(), Some(0.0));
        assert_eq!(middle.overall.share(), Some(0.0), "4 is not its receiver");
    }

    #[test]
    fn a_group_gets_the_mean_of_its_members_and_copies_count_once() {
        let scene = Scene::load("multicast").unwrap();
        let packets = schedule(&scene, 1, WINDOW.end());
        let mut tally = Tally::new(&scene, &packets, WINDOW);
        for id in (0..packets.len()).chain(0..packets.len()) {
            tally.record(id, 8, WINDOW.end());
        }
        let audio = &tally.deliveries()[1];
        let sent = packets.iter().filter(|packet| packet.flow == 1).count();
        assert_eq!(audio.overall.share(), Some(1.0 / 3.0));
        assert_eq!(audio.members[&8].share(), Some(1.0));
        assert_eq!(audio.duplicates, sent as u64);
    }

    #[test]
    fn the_count_waits_for_queued_packets() {
        let scene = Scene::load("long-short").unwrap();
        let packets = schedule(&scene, 1, WINDOW.deadline());
        let mut tally = Tally::new(&scene, &packets, WINDOW);
        let now = WINDOW.end();
        let last_of = |flow| packets.iter().rposition(|p| p.flow == flow).unwrap();

        tally.record(last_of(0), 7, now);
        assert!(!tally.is_final(now));
        assert!(tally.is_final(now + QUEUE_LIFETIME));
        tally.record(last_of(1), 5, now);
        assert!(tally.is_final(now));
    }
}
