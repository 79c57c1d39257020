//! A gateway, its wireless link, and the hosts behind it, in seeded virtual time.

use std::net::{Ipv4Addr, SocketAddr};

use faircast_gateway::{Channel, ENVELOPE, Gateway, Settings, Transmit, control_address};
use faircast_netsim::Agenda;
use faircast_netsim::tcp::{Congestion, Segment};
use faircast_transport::machine::Cause;
use fastrand::Rng;

use super::Scene;
use super::ends::{Host, Sender};
use super::tally::{Bytes, Tally};
use crate::download::{self, Download};
use crate::link::{Link, Spec};

/// One way, in seconds: over the radio, and from a TCP sender to the gateway.
const WIRELESS_DELAY: f64 = 0.01;
const WIRED_DELAY: f64 = 0.005;
/// The grain of the hosts' timers.
const TICK: f64 = 0.01;
const PEAK_SECONDS: usize = 5;
const FIRST_PORT: u16 = 6000;

fn address(host: u8, port: u16) -> SocketAddr {
    (Ipv4Addr::new(10, 0, 0, host), port).into()
}

fn session_address(index: usize) -> SocketAddr {
    address(3, FIRST_PORT + 2 * index as u16)
}

enum Event {
    Frame,
    Tick,
    Second(usize),
    Start(usize),
    End(usize),
    Down(usize, Channel, Vec<u8>),
    Up(usize, Vec<u8>),
    /// A segment reaches the gateway.
    Segment(usize, Segment),
    /// One reaches either end, or the connection is woken.
    Tcp(usize, Option<Segment>),
}

struct Flow {
    download: Download,
    /// When its latest segment reaches the gateway.
    last: f64,
    /// Bytes in this second.
    sent: f64,
}

struct World<'a> {
    scene: &'a Scene,
    tally: &'a mut Tally,
    now: f64,
    /// Positive floats sort as their bits do.
    events: Agenda<u64, Event>,
    rng: Rng,
    sender: Sender,
    gateway: Gateway,
    down: Link,
    /// What goes this way never queues, and takes no time to send.
    up: Link,
    hosts: Vec<Option<Host>>,
    flows: Vec<Flow>,
    /// For each session and second.
    sent: Vec<Vec<Bytes>>,
    arrived: Vec<Vec<u64>>,
}

pub fn run(scene: &Scene, seed: u64, tally: &mut Tally) {
    let mut rng = Rng::with_seed(seed);
    let settings = Settings {
        law: scene.law,
        ..Settings::default()
    };
    let spec = Spec::new(scene.link_bps, WIRELESS_DELAY, scene.queue, scene.radio);
    let losses = [rng.fork(), rng.fork()];
    let gateway = Gateway::new(settings, std::array::from_fn(|_| rng.u8(..)));
    let [down, up] = losses.map(|losses| Link::seeded(spec.clone(), rng.fork(), losses));
    let flow = |&stop| Flow {
        download: Download::new(Congestion::Reno, 0.0, stop),
        last: 0.0,
        sent: 0.0,
    };
    let (sessions, seconds) = (scene.sessions.len(), scene.seconds as usize + 1);
    let world = World {
        scene,
        tally,
        now: 0.0,
        events: Agenda::default(),
        sender: Sender::new(scene.media),
        gateway,
        rng,
        down,
        up,
        hosts: (0..sessions).map(|_| None).collect(),
        flows: scene.tcp.iter().map(flow).collect(),
        sent: vec![vec![Bytes::default(); seconds]; sessions],
        arrived: vec![vec![0; seconds]; sessions],
    };
    world.run();
}

impl World<'_> {
    fn at(&mut self, time: f64, event: Event) {
        self.events.add(time.to_bits(), event);
    }

    fn run(mut self) {
        let scene = self.scene;
        self.at(1.0, Event::Second(0));
        for (index, session) in scene.sessions.iter().enumerate() {
            for span in &session.spans {
                self.at(span.start, Event::Start(index));
                self.at(span.end, Event::End(index));
            }
        }
        (0..self.flows.len()).for_each(|index| self.at(0.0, Event::Tcp(index, None)));
        self.at(0.0, Event::Tick);
        self.at(0.0, Event::Frame);
        loop {
            let wake = self.gateway.wake();
            let due = |time| f64::from_bits(time) <= wake && f64::from_bits(time) < scene.seconds;
            if let Some((time, event)) = self.events.next(due) {
                self.now = f64::from_bits(time);
                self.handle(event);
            } else if wake < scene.seconds {
                self.now = self.now.max(wake);
                while let Some(transmit) = self.gateway.poll(self.now) {
                    self.transmit(transmit);
                }
            } else {
                break;
            }
        }
        self.tally.capacity += scene.link_bps / 8.0 * scene.seconds;
        for receiver in self.gateway.stats(self.now).receivers {
            self.tally.frames[0] += receiver.sent_frames as f64;
            self.tally.frames[1] += receiver.dropped_frames as f64;
        }
        if self.tally.first_run.is_empty() {
            self.arrived.iter_mut().for_each(|trace| _ = trace.pop());
            self.tally.first_run = self.arrived;
        }
    }

    fn handle(&mut self, event: Event) {
        let now = self.now;
        match event {
            Event::Frame => {
                let (packets, interval) = self.sender.frame(now, &mut self.rng);
                for packet in packets {
                    self.gateway.on_rtp(now, address(1, 4000), &packet);
                }
                self.at(now + interval, Event::Frame);
            }
            Event::Tick => {
                (0..self.hosts.len()).for_each(|index| self.poll_host(index));
                self.at(now + TICK, Event::Tick);
            }
            Event::Second(second) => {
                self.count(second);
                self.at(now + 1.0, Event::Second(second + 1));
            }
            Event::Start(index) => {
                let session = &self.scene.sessions[index];
                self.hosts[index] = Some(Host::new(now, session.plain, &mut self.rng));
                self.list();
                if let Some(bps) = session.start_bps {
                    self.gateway.set_start_rate(session_address(index), bps);
                }
            }
            Event::End(index) => {
                self.hosts[index] = None;
                self.list();
            }
            Event::Down(index, channel, datagram) => {
                let size = (datagram.len() + ENVELOPE) as u64;
                if channel == Channel::Rtp {
                    self.tally.arrived += size as f64;
                    self.arrived[index][now as usize] += size;
                }
                if let Some(host) = &mut self.hosts[index] {
                    host.receive(now, address(2, 5001), &datagram);
                }
            }
            Event::Up(index, report) => {
                let from = control_address(session_address(index));
                self.gateway.on_rtcp(now, from, &report);
            }
            Event::Segment(index, segment) => {
                let size = download::size(&segment, self.sender.packet_size());
                if let Ok(time) = self.down.forward(now, size) {
                    self.at(time, Event::Tcp(index, Some(segment)));
                }
            }
            Event::Tcp(index, arrived) => self.step_flow(index, arrived),
        }
    }

    fn list(&mut self) {
        let present = (0..self.hosts.len()).filter(|&index| self.hosts[index].is_some());
        let listed: Vec<_> = present.map(session_address).collect();
        self.gateway.set_receivers(self.now, &listed);
    }

    fn transmit(&mut self, Transmit { channel, to, bytes }: Transmit) {
        // A request for a key frame goes over the wire, to a sender that ignores it.
        let Some(offset) = to.port().checked_sub(FIRST_PORT) else {
            return;
        };
        let (index, size) = (usize::from(offset) / 2, bytes.len() + ENVELOPE);
        let fate = self.down.forward(self.now, size);
        let sent = &mut self.sent[index][self.now as usize];
        if channel == Channel::Rtp {
            sent.rtp += size as f64;
            self.tally.offered += 1.0;
            self.tally.lost += f64::from(fate.is_err());
            match fate {
                Err(Cause::Congestion) => self.tally.overflowed += 1.0,
                _ => self.tally.queued += self.down.busy_until() - self.now,
            }
        } else {
            sent.rtcp += size as f64;
        }
        if let Ok(time) = fate {
            let time = (self.scene.batch).map_or(time, |batch| (time / batch).ceil() * batch);
            self.at(time, Event::Down(index, channel, bytes));
        }
    }

    fn poll_host(&mut self, index: usize) {
        let now = self.now;
        let (host, own) = (
            self.hosts[index].as_mut(),
            control_address(session_address(index)),
        );
        if let Some(report) = host.and_then(|host| host.poll(now, own)) {
            self.sent[index][now as usize].rtcp += (report.len() + ENVELOPE) as f64;
            if let Ok(time) = self.up.back(now, 0) {
                self.at(time, Event::Up(index, report));
            }
        }
    }

    fn step_flow(&mut self, index: usize, arrived: Option<Segment>) {
        let (now, size) = (self.now, self.sender.packet_size() as f64);
        if let Some(Segment::Data(_)) = arrived {
            self.tally.arrived += size;
        }
        let (sent, wake) = self.flows[index].download.step(now, arrived);
        for segment in sent {
            let flow = &mut self.flows[index];
            if !flow.download.ends.goes_back(&segment) {
                // Up to one packet's time late, or the flow would lock in phase with the queue.
                let jitter = self.rng.f64() * size * 8.0 / self.scene.link_bps;
                flow.sent += size;
                flow.last = flow.last.max(now + WIRED_DELAY + jitter);
                let time = flow.last;
                self.at(time, Event::Segment(index, segment));
            } else if let Ok(time) = self.up.back(now, 0) {
                self.at(time + WIRED_DELAY, Event::Tcp(index, Some(segment)));
            }
        }
        if let Some(time) = wake {
            self.at(time, Event::Tcp(index, None));
        }
    }

    fn count(&mut self, second: usize) {
        let mut sessions = Vec::new();
        for (session, sent) in self.scene.sessions.iter().zip(&self.sent) {
            let start = second as f64;
            let Some(span) = session.spans.iter().find(|span| span.contains(&start)) else {
                continue;
            };
            sessions.push(sent[second]);
            let window = &sent[(second + 1).saturating_sub(PEAK_SECONDS)..=second];
            if start + 1.0 - span.start >= PEAK_SECONDS as f64 {
                let sum = |part: fn(&Bytes) -> f64| window.iter().map(part).sum::<f64>();
                let share = sum(|bytes| bytes.rtcp) / sum(|bytes| bytes.rtp);
                self.tally.rtcp_peak = self.tally.rtcp_peak.max(share);
            }
        }
        let flows = self.flows.iter_mut().zip(&self.scene.tcp);
        let running = flows.filter(|(_, end)| **end > second as f64);
        let flows: Vec<_> = running.map(|(f, _)| std::mem::take(&mut f.sent)).collect();
        self.tally.add_second(&sessions, &flows);
        for receiver in self.gateway.stats(self.now).receivers {
            self.tally.longest_lag = self.tally.longest_lag.max(receiver.lag_ms / 1e3);
        }
    }
}
