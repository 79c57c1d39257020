//! Carries a TCP flow over the same links as the streams.

use faircast_netsim::tcp::Segment;
use fastrand::Rng;

use super::{Event, World};
use crate::download::{self, Download};
use crate::link::Link;
use crate::scenario::Scenario;

pub enum Step {
    Wake,
    LastHop(Segment),
    Arrive(Segment),
}

pub struct Connection {
    download: Download,
    last_hop: Option<Link>,
    /// When the latest ACK reaches the sender.
    last_ack: f64,
}

impl Connection {
    pub fn new(scenario: &Scenario, download: Download, rng: &mut Rng) -> Self {
        Self {
            download,
            last_hop: scenario.last_hop.clone().map(|spec| Link::new(spec, rng)),
            last_ack: 0.0,
        }
    }
}

impl World<'_> {
    pub(super) fn step_tcp(&mut self, index: usize, step: Step) {
        let (time, mtu) = (self.time(), self.scenario.mtu);
        let arrived = match step {
            Step::Wake => None,
            Step::Arrive(segment) => Some(segment),
            Step::LastHop(segment) => {
                let size = download::size(&segment, mtu.into());
                let hop = self.tcp[index].last_hop.as_mut();
                if let Ok(time) = hop.map_or(Ok(time), |link| link.forward(time, size)) {
                    self.at(time, Event::Tcp(index, Step::Arrive(segment)));
                }
                return;
            }
        };
        if let Some(Segment::Data(_)) = arrived {
            self.outcome.tcp_bytes += u64::from(mtu) * u64::from(self.measuring());
            if let Some(bytes) = self.trace.reno.get_mut(time as usize) {
                *bytes += u64::from(mtu);
            }
        }
        let (sent, wake) = self.tcp[index].download.step(time, arrived);
        for segment in sent {
            self.send_tcp(index, segment);
        }
        if let Some(time) = wake {
            self.at(time, Event::Tcp(index, Step::Wake));
        }
    }

    fn send_tcp(&mut self, index: usize, segment: Segment) {
        let (time, mtu) = (self.time(), self.scenario.mtu);
        let (tcp, size) = (&mut self.tcp[index], download::size(&segment, mtu.into()));
        if !tcp.download.ends.goes_back(&segment) {
            if let Ok(time) = self.shared.forward(time, size) {
                self.at(time, Event::Tcp(index, Step::LastHop(segment)));
            }
            return;
        }
        let hop = tcp.last_hop.as_mut();
        let fate = hop.map_or(Ok(time), |link| link.back(time, size));
        if let Ok(time) = fate.and_then(|time| self.shared.back(time, size)) {
            // Up to one packet's time late, or the flow would lock in phase with the queue.
            let jitter = self.rng.f64() * f64::from(mtu) * 8.0 / self.scenario.shared.bps;
            let time = tcp.last_ack.max(time + jitter);
            tcp.last_ack = time;
            self.at(time, Event::Tcp(index, Step::Arrive(segment)));
        }
    }
}
