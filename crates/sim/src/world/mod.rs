//! The event loop, in seeded virtual time.

mod source;
mod stream;
mod tcp;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use faircast_netsim::Agenda;
use faircast_netsim::tcp::Congestion;
use faircast_transport::machine::{Feedback, Inbound, Outbound, Run};
use fastrand::Rng;

use super::contender::Contender;
use super::download::Download;
use super::link::{Link, exponential};
use super::outcome::{Outcome, Trace};
use super::scenario::{STAGGER, Scenario};
use stream::{Flow, Packet};
use tcp::{Connection, Step};

/// IPv4, UDP, and the session's header and tag.
const ENVELOPE: usize = 55;

pub fn run(scenario: &Scenario, contender: &Contender, seeds: Range<u64>) -> Outcome {
    let mut outcome = Outcome::default();
    for seed in seeds {
        World::new(scenario, contender, seed, &mut outcome).run();
    }
    outcome
}

enum Event {
    Start(usize),
    Wake(usize),
    Frame(usize, u64),
    Cross(usize),
    LastHop(Packet),
    Arrive(Packet),
    Feedback(usize, Feedback),
    GivenUp(usize, Vec<Run>),
    Tcp(usize, Step),
}

struct World<'a> {
    scenario: &'a Scenario,
    contender: &'a Contender,
    outcome: &'a mut Outcome,
    now: Duration,
    events: Agenda<Duration, Event>,
    shared: Link,
    flows: Vec<Flow>,
    tcp: Vec<Connection>,
    trace: Trace,
    rng: Rng,
}

impl<'a> World<'a> {
    fn new(
        scenario: &'a Scenario,
        contender: &'a Contender,
        seed: u64,
        outcome: &'a mut Outcome,
    ) -> Self {
        let mut rng = Rng::with_seed(seed);
        let mut options = contender.options.clone();
        options.mtu = scenario.mtu;
        let flows = (0..scenario.flows)
            .map(|_| Flow {
                sender: Outbound::new(Duration::ZERO, options.clone(), ENVELOPE),
                receiver: Inbound::default(),
                last_hop: scenario
                    .last_hop
                    .clone()
                    .map(|spec| Link::new(spec, &mut rng)),
                ledger: Arc::default(),
                frames: BTreeMap::new(),
                wake: None,
            })
            .collect();
        let shared = Link::new(scenario.shared.clone(), &mut rng);
        let reno = (0..scenario.reno_flows).map(|_| Download::new(Congestion::Reno, 0.0, f64::MAX));
        let cubic =
            (scenario.cubic.iter()).map(|it| Download::new(Congestion::Cubic, it.start, it.end));
        let connect = |download| Connection::new(scenario, download, &mut rng);
        let tcp = Vec::from_iter(reno.chain(cubic).map(connect));
        let seconds = scenario.measured.end as usize;
        let trace = Trace {
            streams: vec![0; seconds],
            reno: vec![0; if tcp.is_empty() { 0 } else { seconds }],
        };
        Self {
            scenario,
            contender,
            outcome,
            now: Duration::ZERO,
            events: Agenda::default(),
            shared,
            flows,
            tcp,
            trace,
            rng,
        }
    }

    fn time(&self) -> f64 {
        self.now.as_secs_f64()
    }

    fn measuring(&self) -> bool {
        self.scenario.measured.contains(&self.time())
    }

    fn at(&mut self, time: f64, event: Event) {
        self.events.add(Duration::from_secs_f64(time), event);
    }

    fn run(mut self) {
        let Scenario {
            measured,
            cross,
            start,
            ..
        } = self.scenario;
        (0..self.flows.len())
            .for_each(|flow| self.at(start + STAGGER * flow as f64, Event::Start(flow)));
        (0..self.tcp.len()).for_each(|index| self.at(0.0, Event::Tcp(index, Step::Wake)));
        cross
            .iter()
            .enumerate()
            .for_each(|(index, (span, _))| self.at(span.start, Event::Cross(index)));
        // The last frames need time to arrive.
        let end = Duration::from_secs_f64(measured.end + 2.0);
        while let Some((now, event)) = self.events.next(|time| time < end) {
            self.now = now;
            if let Some(flow) = self.handle(event) {
                self.service(flow);
            }
        }
        if self.outcome.runs == 0.0 {
            self.outcome.trace = self.trace;
        }
        self.outcome.seconds += measured.end - measured.start;
        self.outcome.runs += 1.0;
        for flow in self.flows {
            let (score, total) = (
                flow.ledger.lock().expect("one thread").score,
                &mut self.outcome.score,
            );
            total.losses += score.losses;
            total.congestion += score.congestion;
            total.missed += score.missed;
            total.false_alarms += score.false_alarms;
        }
    }

    /// Returns the flow that may now have something to do.
    fn handle(&mut self, event: Event) -> Option<usize> {
        let (now, time) = (self.now, self.time());
        match event {
            Event::Start(flow) => {
                self.start(flow);
                Some(flow)
            }
            Event::Wake(flow) => self.flows[flow]
                .wake
                .take_if(|wake| *wake == now)
                .map(|_| flow),
            Event::Frame(flow, frame) => {
                self.capture(flow, frame);
                Some(flow)
            }
            Event::Cross(index) => {
                let (span, bps) = &self.scenario.cross[index];
                _ = self.shared.forward(time, 1000);
                let next = time + exponential(&mut self.rng, 8000.0 / bps);
                if span.contains(&next) {
                    self.at(next, Event::Cross(index));
                }
                None
            }
            Event::LastHop(packet) => {
                let hop = self.flows[packet.flow].last_hop.as_mut();
                let fate = hop.map_or(Ok(time), |link| link.forward(time, packet.size));
                self.carry(packet, fate, Event::Arrive);
                None
            }
            Event::Arrive(packet) => {
                let flow = packet.flow;
                self.arrive(packet);
                Some(flow)
            }
            Event::Tcp(index, step) => {
                self.step_tcp(index, step);
                None
            }
            Event::GivenUp(flow, runs) => {
                self.flows[flow].receiver.on_given_up(now, &runs);
                Some(flow)
            }
            Event::Feedback(flow, feedback) => {
                self.flows[flow].sender.on_feedback(now, &feedback);
                Some(flow)
            }
        }
    }
}
