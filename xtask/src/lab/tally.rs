//! Counts arrivals against the schedule. A packet belongs to the second in which it was sent.

use std::time::Duration;

use super::delivery::{Delivery, Ratio, Window};
use super::scene::{Node, Scene};
use super::schedule::Packet;

/// How long the MAC queue keeps a packet.
pub const QUEUE_LIFETIME: Duration = Duration::from_secs(10);

pub struct Tally<'a> {
    scene: &'a Scene,
    packets: &'a [Packet],
    window: Window,
    /// By flow. Flows that are not constant-rate have none.
    receivers: Vec<Vec<Receiver>>,
}

struct Receiver {
    node: Node,
    /// By sequence number, for the packets sent before the window's end.
    got: Vec<bool>,
    duplicates: u64,
    last_arrival: Duration,
    /// Queues are first in, first out: nothing is on its way once a later packet has arrived.
    complete: bool,
}

impl<'a> Tally<'a> {
    /// `packets` should run on to [`Window::deadline`], so that the last ones that count meet the
    /// same load as the first.
    pub fn new(scene: &'a Scene, packets: &'a [Packet], window: Window) -> Self {
        let mut receivers: Vec<_> = scene.flows.iter().map(|_| Vec::new()).collect();
        for (index, flow, _) in scene.streams() {
            let counts = |packet: &&Packet| packet.flow == index && packet.at < window.end();
            let sent = packets.iter().filter(counts).count();
            receivers[index].extend(flow.receivers().iter().map(|&node| Receiver {
                node,
                got: vec![false; sent],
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
        receiver.complete |= packet.seq + 1 >= receiver.got.len();
        match receiver.got.get_mut(packet.seq) {
            Some(true) => receiver.duplicates += 1,
            Some(got) => *got = true,
            None => {}
        }
    }

    /// Whether the window is over and every packet sent in it has arrived or is lost.
    pub fn is_final(&self, now: Duration) -> bool {
        let done = |r: &Receiver| r.complete || now > r.last_arrival + QUEUE_LIFETIME;
        now >= self.window.deadline()
            || now >= self.window.end() && self.receivers.iter().flatten().all(done)
    }

    /// One for each constant-rate flow.
    pub fn deliveries(&self) -> Vec<Delivery> {
        let streams = self.scene.streams();
        streams
            .map(|(flow, _, stream)| self.delivery(flow, stream.layers))
            .collect()
    }

    fn delivery(&self, flow: usize, layers: usize) -> Delivery {
        let mut delivery = Delivery::new(flow, layers, self.window);
        for receiver in &self.receivers[flow] {
            delivery.duplicates += receiver.duplicates;
            let member = delivery.members.entry(receiver.node).or_default();
            let packets = self.packets.iter().filter(|packet| packet.flow == flow);
            for (packet, &got) in packets.zip(&receiver.got) {
                let one = Ratio::of(got);
                delivery.by_second[packet.at.as_secs() as usize] += one;
                if packet.at >= self.window.start() {
                    delivery.overall += one;
                    delivery.layers[packet.layer] += one;
                    *member += one;
                }
            }
        }
        delivery
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::lab::schedule::schedule;

    const WINDOW: Window = Window { from: 2, to: 5 };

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
