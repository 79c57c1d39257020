//! Carries a TCP flow over the same links as the streams.

use std::ops::Range;

use fastrand::Rng;

use super::{Event, World};
use crate::cubic;
use crate::link::Link;
use crate::reno::{self, Ack, Receiver, Segment};
use crate::scenario::Scenario;

/// IPv4 and TCP with timestamps.
const ACK_SIZE: usize = 52;
/// The grain of the retransmission timer, in seconds.
const TICK: f64 = 0.01;

pub enum Step {
    Tick,
    LastHop(Segment),
    Arrive(Segment),
    Ack(Ack),
}

enum Sender {
    Reno(reno::Sender),
    /// It has data during this span.
    Cubic(cubic::Sender, Range<f64>),
}

impl Sender {
    fn poll_segment(&mut self, now: f64) -> Option<Segment> {
        match self {
            Self::Reno(reno) => reno.poll_segment(now),
            Self::Cubic(cubic, span) if span.contains(&now) => cubic.poll_segment(now),
            Self::Cubic(..) => None,
        }
    }
}

pub struct Connection {
    sender: Sender,
    receiver: Receiver,
    last_hop: Option<Link>,
    /// When the latest ACK reaches the sender.
    last_ack: f64,
}

impl Connection {
    pub fn new(scenario: &Scenario, cubic: Option<Range<f64>>, rng: &mut Rng) -> Self {
        Self {
            sender: match cubic {
                Some(span) => Sender::Cubic(cubic::Sender::new(), span),
                None => Sender::Reno(reno::Sender::new()),
            },
            receiver: Receiver::default(),
            last_hop: scenario.last_hop.clone().map(|spec| Link::new(spec, rng)),
            last_ack: 0.0,
        }
    }
}

impl World<'_> {
    pub(super) fn step_tcp(&mut self, index: usize, step: Step) {
        let (time, size) = (self.time(), usize::from(self.scenario.mtu));
        let tcp = &mut self.tcp[index];
        match step {
            Step::Tick => {
                match &mut tcp.sender {
                    Sender::Reno(reno) => reno.on_tick(time),
                    Sender::Cubic(cubic, _) => cubic.on_tick(time),
                }
                self.at(time + TICK, Event::Tcp(index, Step::Tick));
            }
            Step::LastHop(segment) => {
                let hop = tcp.last_hop.as_mut();
                if let Ok(time) = hop.map_or(Ok(time), |link| link.forward(time, size)) {
                    self.at(time, Event::Tcp(index, Step::Arrive(segment)));
                }
            }
            Step::Arrive(segment) => self.acknowledge(index, segment, size),
            Step::Ack(ack) => match &mut tcp.sender {
                Sender::Reno(reno) => reno.on_ack(time, ack),
                Sender::Cubic(cubic, _) => cubic.on_ack(time, ack),
            },
        }
        while let Some(segment) = self.tcp[index].sender.poll_segment(time) {
            if let Ok(time) = self.shared.forward(time, size) {
                self.at(time, Event::Tcp(index, Step::LastHop(segment)));
            }
        }
    }

    fn acknowledge(&mut self, index: usize, segment: Segment, size: usize) {
        let time = self.time();
        if self.measuring() {
            self.outcome.tcp_bytes += size as u64;
        }
        if let Some(bytes) = self.trace.reno.get_mut(time as usize) {
            *bytes += size as u64;
        }
        let tcp = &mut self.tcp[index];
        let ack = tcp.receiver.on_segment(segment);
        let hop = tcp.last_hop.as_mut();
        let fate = hop.map_or(Ok(time), |link| link.back(time, ACK_SIZE));
        if let Ok(time) = fate.and_then(|time| self.shared.back(time, ACK_SIZE)) {
            // Up to one packet's time late, or the flow would lock in phase with the queue.
            let jitter = self.rng.f64() * size as f64 * 8.0 / self.scenario.shared.bps;
            let time = tcp.last_ack.max(time + jitter);
            tcp.last_ack = time;
            self.at(time, Event::Tcp(index, Step::Ack(ack)));
        }
    }
}
