//! Drives the library's sender and receiver, and records the fate of their packets.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use faircast_transport::Algorithm;
use faircast_transport::machine::{Cause, Data, Ecn, Inbound, Outbound};

use super::{Event, World};
use crate::judge::{Judge, Ledger};
use crate::link::Link;

const FEEDBACK_SIZE: usize = 91;
const TICK: Duration = Duration::from_millis(1);

pub struct Packet {
    pub flow: usize,
    pub data: Data,
    pub size: usize,
    pub sent: f64,
}

pub struct Flow {
    pub sender: Outbound,
    pub receiver: Inbound,
    pub last_hop: Option<Link>,
    pub ledger: Arc<Mutex<Ledger>>,
    /// The datagrams that each measured frame still lacks.
    pub frames: BTreeMap<u64, usize>,
    pub wake: Option<Duration>,
}

impl World<'_> {
    pub(super) fn start(&mut self, index: usize) {
        let links = [Some(&self.scenario.shared), self.scenario.last_hop.as_ref()];
        let rtt = links
            .iter()
            .flatten()
            .map(|link| 2.0 * (link.delay + 700.0 / link.bps))
            .sum();
        let flow = &mut self.flows[index];
        let (make, ledger) = (self.contender.classifier.clone(), flow.ledger.clone());
        flow.sender.open(self.now, Duration::from_secs_f64(rtt));
        flow.receiver.open(
            self.now,
            Box::new(move || {
                Box::new(Judge {
                    classifier: make(),
                    ledger: ledger.clone(),
                })
            }),
        );
        flow.sender.extend(self.scenario.mtu);
        if self.contender.options.cc == Algorithm::Delay {
            flow.receiver.hasten();
        }
        self.at(self.time(), Event::Frame(index, 0));
    }

    pub(super) fn arrive(&mut self, packet: Packet) {
        let Packet {
            flow,
            data,
            size,
            sent,
        } = packet;
        let (now, time) = (self.now, self.time());
        if let Some(bytes) = self.trace.streams.get_mut(time as usize) {
            *bytes += size as u64;
        }
        if self.measuring() {
            self.outcome.arrived += 1;
            self.outcome.arrived_bytes += size as u64;
            self.outcome.delay += time - sent;
        }
        let flow = &mut self.flows[flow];
        flow.ledger.lock().expect("one thread").connection = data.connection;
        flow.receiver.on_data(now, data, size, Ecn::NotEct);
    }

    pub(super) fn carry(
        &mut self,
        packet: Packet,
        fate: Result<f64, Cause>,
        next: fn(Packet) -> Event,
    ) {
        match fate {
            Ok(time) => self.at(time, next(packet)),
            Err(cause) if self.measuring() => {
                self.outcome.overflowed += u64::from(cause == Cause::Congestion);
                self.outcome.corrupted += u64::from(cause == Cause::Channel);
                self.note(&packet, cause);
            }
            Err(cause) => self.note(&packet, cause),
        }
    }

    fn note(&self, packet: &Packet, cause: Cause) {
        self.flows[packet.flow]
            .ledger
            .lock()
            .expect("one thread")
            .causes
            .insert((packet.data.connection, packet.data.seq.into()), cause);
    }

    pub(super) fn service(&mut self, index: usize) {
        self.service_sender(index);
        self.service_receiver(index);
        let flow = &mut self.flows[index];
        let next = flow
            .sender
            .timeout()
            .into_iter()
            .chain(flow.receiver.timeout())
            .min();
        if let Some(next) = next.filter(|&next| flow.wake.is_none_or(|wake| next + TICK < wake)) {
            // A timer is up to a tick late, as tokio's are. Perfect ones would lock in phase
            // with the queue, and decide who is dropped.
            let next = next + TICK.mul_f64(self.rng.f64());
            flow.wake = Some(next);
            self.events.add(next, Event::Wake(index));
        }
    }

    fn service_sender(&mut self, flow: usize) {
        let time = self.time();
        loop {
            self.top_up(flow);
            let sender = &mut self.flows[flow].sender;
            let Some(transmit) = sender.poll_transmit(self.now) else {
                if let Some(runs) = sender.poll_given_up() {
                    let links = [Some(&self.scenario.shared), self.scenario.last_hop.as_ref()];
                    let delay: f64 = links.iter().flatten().map(|link| link.delay).sum();
                    self.at(time + delay, Event::GivenUp(flow, runs));
                }
                return;
            };
            if self.scenario.measured.contains(&time) {
                self.outcome.sent += 1;
                self.outcome.connections += sender.stats().connections as u64;
                let wait = (self.shared.busy_until() - time) * 1e3;
                *self.outcome.waits.entry(wait.ceil() as u32).or_default() += 1;
            }
            let fate = self.shared.forward(time, transmit.size);
            self.carry(
                Packet {
                    flow,
                    data: transmit.data,
                    size: transmit.size,
                    sent: time,
                },
                fate,
                Event::LastHop,
            );
        }
    }

    fn service_receiver(&mut self, index: usize) {
        let (time, measuring) = (self.time(), self.measuring());
        while let Some(feedback) = self.flows[index].receiver.poll_feedback(self.now) {
            let hop = self.flows[index].last_hop.as_mut();
            let fate = hop.map_or(Ok(time), |link| link.back(time, FEEDBACK_SIZE));
            if let Ok(time) = fate.and_then(|time| self.shared.back(time, FEEDBACK_SIZE)) {
                self.at(time, Event::Feedback(index, feedback));
            }
        }
        let flow = &mut self.flows[index];
        while let Some(datagram) = flow.receiver.poll_datagram(self.now) {
            self.outcome.payload_bytes += if measuring { datagram.len() as u64 } else { 0 };
            let frame = datagram
                .first_chunk()
                .map(|&bytes| u64::from_be_bytes(bytes));
            if let Some(lacking) = frame.and_then(|frame| flow.frames.get_mut(&frame)) {
                *lacking -= 1;
                self.outcome.frames_shown += u64::from(*lacking == 0);
            }
        }
    }
}
