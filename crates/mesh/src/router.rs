//! Runs the stages in turn, and is the crate's face.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use faircast_base::Key;
use faircast_common::class::{Classes, Terms};
use faircast_common::control::{MAX_PORTS, NeighborKey, Peer};
use faircast_common::flow::{Flow, Rx};
use faircast_common::report::{self, kind};
use faircast_common::share::Share;
use faircast_common::{Mac, tuple};

use crate::allowance::Demands;
use crate::enforce::{Enforcer, Orders};
use crate::exchange::mail::{Delivery, Message};
use crate::exchange::neighbors::HELLO;
use crate::exchange::records::{Cause, Complaint, Load, Request, Tally, put, short_id};
use crate::exchange::{Counts, Exchange, Invitation, Neighbor, Outgoing};
use crate::groups::{Branches, Groups, Setting};
use crate::level::{Epoch, Health, Level, Observation, Paper};
use crate::measure::radio::{Radios, Readings};
use crate::measure::{Flows, Interval, Meter, Meters, NO_ADDRESS, Tallies};
use crate::odmrp::{CALM, CLAIMS, Odmrp, Spoken};
use crate::policy::{Law, Mode, Policy};
use crate::ports::{Interface, Ports};
use crate::units::Seconds;

pub struct Router {
    pub(crate) policy: Policy,
    pub(crate) ports: Ports,
    pub(crate) groups: Groups,
    pub(crate) exchange: Exchange,
    radios: Radios,
    pub(crate) flows: Flows,
    tallies: Tallies,
    pub(crate) level: Level,
    paper: Paper,
    pub(crate) enforcer: Enforcer,
}

/// Setting up.
impl Router {
    /// Times are `CLOCK_MONOTONIC`, which the kernel's stamps share. With a mesh key, `seed` must be
    /// random.
    pub fn new(now: Duration, law: Law, mode: Mode, seed: u64) -> Self {
        Self {
            policy: Policy {
                law,
                mode,
                ..Policy::default()
            },
            ports: Ports::default(),
            groups: Groups::new(seed),
            exchange: Exchange::new(seed),
            radios: Radios::default(),
            flows: Flows::new(now),
            tallies: Tallies::default(),
            level: Level::default(),
            paper: Paper::default(),
            enforcer: Enforcer::default(),
        }
    }

    pub fn set_policy(&mut self, law: Law, mode: Mode) {
        (self.policy.law, self.policy.mode) = (law, mode);
    }

    pub fn set_classes(&mut self, classes: Classes) {
        self.policy.classes = classes;
    }

    /// Terms by flow id, in place of those of the classes. They take no more than those allow.
    pub fn set_overrides(&mut self, overrides: BTreeMap<u64, Terms>) {
        self.policy.overrides = overrides;
    }

    /// Reports are sealed with every key, and believed if any one fits.
    pub fn set_keys(&mut self, keys: &[Key], accept_unsigned: bool) {
        self.exchange.auth.set_keys(keys, accept_unsigned);
    }

    pub fn set_on_demand(&mut self, on: bool) {
        self.groups.set_on_demand(on);
    }

    /// The bit rate at which the radios broadcast. They do not tell it.
    pub fn set_mcast_rate(&mut self, bps: Option<u64>) {
        self.radios.mcast_bps = bps;
    }

    pub fn set_groups(&mut self, setting: Setting) {
        self.groups.setting = setting;
    }

    pub fn note_source(&mut self, group: IpAddr) {
        self.groups.sources.insert(group);
    }

    pub fn set_port(&mut self, now: Duration, slot: u8, interface: Option<Interface>) {
        if !self.ports.set(slot, interface) {
            return;
        }
        match interface {
            Some(_) => self.greet(now),
            None => {
                self.exchange.forget_port(slot);
                self.radios.forget_port(slot);
            }
        }
    }

    /// `now` is when they were read.
    pub fn set_readings(&mut self, now: Duration, slot: u8, readings: Readings) {
        if self.ports.get(slot).is_some() {
            self.radios.set(now, slot, readings);
            for other in 0..MAX_PORTS as u8 {
                if let Some(shared) = self.radios.shares_air(slot, other) {
                    self.ports.share(slot, other, shared);
                }
            }
        }
    }
}

/// An epoch.
impl Router {
    /// Takes in one entry of the flow table. Every entry is read before each [`Self::close_epoch`],
    /// but one that [`Self::rests`] only before one in [`crate::REST`].
    pub fn read(&mut self, now: Duration, key: u64, entry: &Flow) {
        // The kernel is still filling it in.
        if entry.tuple.protocol == 0 {
            return;
        }
        let is_singled_out =
            self.policy.overrides.contains_key(&key) || self.enforcer.advisor.follows(key);
        let busy = self.enforcer.marker.busy_ports(now);
        if let Some(interval) = self.flows.read(now, (key, entry), is_singled_out, busy)
            && self.exchange.auth.trusts(interval.from)
        {
            self.exchange.neighbors.refresh(interval.from, now);
            self.observe(now, key, &interval);
        }
    }

    /// Whether the flow just read is left to the kernel's fallback, and gets no orders of its own.
    pub fn rests(&self, key: u64) -> bool {
        self.meters().get(&key).is_some_and(|meter| meter.rests)
    }

    fn observe(&mut self, now: Duration, id: u64, interval: &Interval) {
        let meter = &self.flows.meters[&id];
        let (group, is_group) = (tuple::address(meter.entry.tuple.dst), meter.is_multicast());
        let is_member = is_group && self.groups.setting.members.contains(&group);
        // A router that only overhears a group has no claim to it.
        if is_group && !is_member && !self.groups.carried.contains(&group) {
            return;
        }
        // Copies fare as unicast does.
        let is_group = is_group && !self.groups.note_copies(now, group, interval);
        let sender = (!is_group).then_some(interval.from.mac);
        let cost = self.radios.cost_from(interval.from.port as u8, sender);
        let terms = self.policy.terms(&meter.entry);
        let millis = u16::from(terms.max_delay) * Terms::DELAY_UNIT_MILLIS;
        let hop = Observation {
            id,
            meter,
            interval,
            load: Load::of(meter, cost, is_group),
            max_delay: (millis > 0).then(|| Seconds(f32::from(millis) / 1000.0)),
            weight: f32::from(terms.weight) / 256.0,
            member: is_member && self.policy.enforces(Law::Level),
        };
        self.level.observe(&hop);
        if self.policy.law == Law::Paper {
            self.paper.observe(&hop, self.exchange.auth.is_required());
        }
    }

    /// Runs the law, once every [`crate::EPOCH`].
    pub fn close_epoch(&mut self, now: Duration) -> Orders {
        if self.flows.is_late(now) {
            self.level.forget_clocks();
        }
        let (seconds, expired) = self.flows.close(now);
        self.exchange.expire(now);
        self.radios.expire(now);
        let around = (&self.flows, &self.radios, &self.exchange.neighbors);
        self.groups.close_epoch(now, &self.second_paths(), around);

        let meters = &self.flows.meters;
        let group = |key| {
            meters
                .get(&key)
                .map(|it: &Meter| tuple::address(it.entry.tuple.dst))
        };
        (self.level).excuse(|key| group(key).is_some_and(|it| self.groups.is_moving(now, it)));
        self.complain(now, seconds);
        if self.complaints().next().is_some() {
            self.groups.note_complaint(now);
        }
        self.exchange.announce(now, self.groups.has_part());
        let is_busy = self.exchange.gossip.in_force().next().is_some();
        self.tallies.write(now, &self.flows, is_busy);
        let hello = if self.is_calm(now) { CALM } else { HELLO };
        self.exchange.set_hello(hello);

        self.flows.count_epoch();
        let mut enforcer = std::mem::take(&mut self.enforcer);
        let orders = enforcer.orders((now, seconds), &self.demands(), &self.exchange);
        self.enforcer = enforcer;
        let busy =
            self.enforcer.marker.busy_ports(now) * u8::from(self.policy.enforces(Law::Level));
        let is_wanted = |(from, it): &(NeighborKey, Invitation)| {
            busy >> (from.port % 8) & 1 == 1 || it.calls && self.policy.enforces(Law::Level)
        };
        let invitations = self.level.invitations();
        (self.exchange).invite(now, invitations.filter(is_wanted));
        self.flows.open();
        Orders { expired, ..orders }
    }

    /// Whether this router is one of a crowd that hears a broadcast, and nobody complains.
    fn is_calm(&self, now: Duration) -> bool {
        self.exchange.gossip.in_force().next().is_none()
            && self.on_demand().is_some_and(|it| it.is_calm(now))
    }

    /// The groups that should come here by a second path.
    pub(crate) fn second_paths(&self) -> BTreeSet<IpAddr> {
        let ids = (self.level.second_paths()).filter(|_| self.policy.enforces(Law::Level));
        let meters = ids.filter_map(|id| self.meters().get(&id));
        meters
            .map(|it| tuple::address(it.entry.tuple.dst))
            .collect()
    }

    fn complain(&mut self, now: Duration, seconds: Seconds) {
        let epoch = Epoch {
            now,
            seconds,
            gossip: &self.exchange.gossip,
            ports: &self.ports,
            flows: &self.flows,
        };
        let mut complaints = (self.level).close_epoch(&epoch, &mut self.exchange.group_losses);
        if self.policy.law == Law::Paper {
            complaints = Vec::from_iter(self.paper.close_epoch(&epoch));
        }
        let around = (&self.exchange.gossip, &self.ports);
        complaints.extend(self.enforcer.complaints(now, &self.demands(), around));
        let enforces = self.policy.mode == Mode::Enforce;
        complaints.retain(|complaint| enforces && self.ports.has(complaint.origin));
        self.exchange.gossip.set_own(now, complaints);
    }

    /// The IP bits a second that a flow which enters the mesh here should send; `None` while it may
    /// send what it likes. For some seconds, what it gives up then counts as its thinning.
    pub fn advise(&mut self, now: Duration, id: u64) -> Option<f32> {
        Some(8.0 * self.enforcer.advisor.advise(now, id)?.0)
    }

    /// For a flow that goes on under another id. Its encoder is still held back, and so does not
    /// show what it would send.
    pub fn move_advice(&mut self, from: u64, to: u64) {
        self.enforcer.advisor.rename(from, to);
    }
}

/// Reports.
impl Router {
    /// Takes in a datagram that arrived on the port in `slot`. `arrivals` reads a flow's arriving
    /// side from the kernel.
    pub fn receive(
        &mut self,
        now: Duration,
        slot: u8,
        address: IpAddr,
        bytes: &[u8],
        arrivals: impl Fn(u64) -> Option<Rx>,
    ) -> Result<(), report::Error> {
        let believed = (self.exchange).receive(now, &mut self.ports, (slot, address), bytes)?;
        let Some((from, records)) = believed else {
            return Ok(());
        };
        if let Some(odmrp) = &mut self.groups.odmrp {
            odmrp.pulses.tempo.note_report(now);
        }
        for record in records {
            if record.kind == kind::TALLY
                && let Some(tally) = Tally::decode(record.body)
                && let Some(interval) =
                    (self.flows).hear_tally(now, (from, tally), &self.ports, &arrivals)
            {
                self.observe(now, tally.flow, &interval);
            } else if let Some(odmrp) = &mut self.groups.odmrp {
                match self.ports.get(slot).filter(|_| record.kind == kind::PULSE) {
                    Some(port) => odmrp.pulses.hear(now, (from, port.mac), record.body),
                    None => odmrp.receive(now, from, record),
                }
            }
        }
        Ok(())
    }

    /// Makes this router known, and asks the neighbours to do the same.
    pub fn greet(&mut self, now: Duration) {
        self.exchange.greet(now);
    }

    /// When [`Self::reports`] next has something. A tally cannot wait: its count would go stale.
    pub fn deadline(&self) -> Duration {
        if !self.tallies.due.is_empty() {
            return self.flows.closed;
        }
        let groups = self
            .on_demand()
            .map(|it| [it.deadline(), it.pulses.deadline()]);
        let due = (groups.into_iter().flatten().flatten()).fold(self.exchange.due(), Duration::min);
        due.max(self.exchange.lull.next())
    }

    /// Lets a report that is due wait until the video that a crowd hears pauses. Call it just before
    /// [`Self::reports`]. `arrivals` reads a flow's arriving side from the kernel.
    pub fn listen(&mut self, now: Duration, arrivals: impl Fn(u64) -> Option<Rx>) {
        if now < self.deadline() {
            return;
        }
        let is_calm = self.is_calm(now);
        let meters = self.meters().iter().take_while(|_| is_calm);
        let videos = meters.filter(|(_, it)| it.is_multicast() && it.arrives_in_frames());
        let heaviest = videos.max_by_key(|(_, it)| it.rx_rate as u32);
        let packets = heaviest.and_then(|(key, _)| Some(arrivals(*key)?.packets));
        self.exchange.lull.look(now, packets);
    }

    /// The reports to send now.
    pub fn reports(&mut self, now: Duration) -> Vec<Outgoing> {
        let mut reports = match now < self.exchange.lull.next() {
            true => Vec::new(),
            false => self.adverts(now),
        };
        // A broadcast is lost most where the tally matters most, so it goes to the next hop alone.
        for (slot, tally) in std::mem::take(&mut self.tallies.due) {
            let to = Some(tally.next_hop).filter(|mac| mac[0] & 1 == 0 && *mac != NO_ADDRESS);
            self.add_record(&mut reports, (slot, to), kind::TALLY, &tally.encode());
        }
        self.exchange.seal(reports)
    }

    /// The broadcasts that are due, and what on-demand multicast sends apart from them.
    fn adverts(&mut self, now: Duration) -> Vec<Outgoing> {
        let (mut records, mut apart) = (Vec::new(), Vec::new());
        if let Some(odmrp) = &mut self.groups.odmrp {
            for Spoken { kind, body, to } in odmrp.poll(now) {
                put(&mut records, kind, &body);
                apart.extend(to.map(|key| (key.port as u8, Some(key.mac), kind, body)));
            }
            if !records.is_empty() || self.exchange.due() <= now {
                put(&mut records, kind::PULSE, &[]);
            }
            if let Some(pulse) = odmrp.pulse(now) {
                let slots = 0..MAX_PORTS as u8;
                apart.extend(slots.map(|slot| (slot, None, kind::PULSE, pulse.clone())));
                for key in odmrp.claims(now) {
                    apart.push((key.port as u8, Some(key.mac), kind::PULSE, CLAIMS.to_vec()));
                }
            }
        }
        let mut reports = self.exchange.broadcasts(now, &self.ports, records);
        for (slot, to, kind, body) in apart {
            self.add_record(&mut reports, (slot, to), kind, &body);
        }
        reports
    }

    /// Adds a record to the report for one neighbour on a port, or for all.
    fn add_record(
        &self,
        reports: &mut Vec<Outgoing>,
        (slot, to): (u8, Option<Mac>),
        kind: u8,
        body: &[u8],
    ) {
        let is_for_it = |report: &Outgoing| (report.slot, report.to) == (slot, to);
        if !reports.iter().any(is_for_it) {
            reports.extend(self.exchange.empty_report(&self.ports, slot, to));
        }
        if let Some(report) = reports.iter_mut().find(|report| is_for_it(report)) {
            put(&mut report.bytes, kind, body);
        }
    }

    /// Tells the neighbours to stop stamping.
    pub fn goodbyes(&mut self) -> Vec<Outgoing> {
        self.exchange.seal(self.exchange.goodbyes(&self.ports))
    }

    /// The mail in the report that [`Self::receive`] last believed.
    pub fn take_mail(&mut self) -> Option<Delivery> {
        self.exchange.mail.take()
    }

    /// The sealed reports that carry `messages`. One for a port that is down is left out.
    pub fn post(&mut self, messages: Vec<Message>) -> Vec<Outgoing> {
        let wrap = |Message { slot, to, records }| {
            let mut report = self.exchange.empty_report(&self.ports, slot, to)?;
            (records.iter()).for_each(|(kind, body)| put(&mut report.bytes, *kind, body));
            Some(report)
        };
        let reports = messages.into_iter().filter_map(wrap).collect();
        self.exchange.seal(reports)
    }
}

/// What the kernel and the operator are told.
impl Router {
    /// The kernel's table of neighbours.
    ///
    /// One that has said goodbye stays a while, with no room for a stamp, and so gets tallies. The
    /// goodbye may be forged, and a next hop that is told nothing would thin each flow again.
    pub fn peers(&self) -> impl Iterator<Item = (NeighborKey, Peer)> {
        self.exchange.neighbors.all().filter_map(|(key, neighbor)| {
            let own = self.ports.get(key.port)?;
            let peer = Peer {
                mtu: neighbor.mtu.min(own.mtu).max(1),
                probes: neighbor.reads_probes.into(),
                rewrites: self.exchange.invitations.restores(key).into(),
            };
            Some((key, peer))
        })
    }

    /// The longest multicast packet that may leave `slot` with a stamp in it; 0 if no neighbour
    /// there runs FairCast.
    pub fn multicast_mtu(&self, slot: u8) -> u16 {
        let room = match self.groups.are_stamped(self.flows.closed) {
            true => self.ports.get(slot).map_or(0, |port| port.mtu),
            false => 1,
        };
        (self.exchange.neighbors.least_mtu(slot).unwrap_or(0)).min(room)
    }

    /// With relays on demand.
    pub fn on_demand(&self) -> Option<&Odmrp> {
        self.groups.odmrp.as_ref()
    }

    /// The groups that enter the mesh here, and that on-demand multicast has found a member for.
    pub fn requested(&self, now: Duration) -> impl Iterator<Item = IpAddr> {
        (self.groups.odmrp.iter()).flat_map(move |odmrp| odmrp.requested(now))
    }

    /// The groups that on-demand multicast has chosen this router to relay.
    pub fn forwarding(&self) -> impl Iterator<Item = IpAddr> {
        (self.groups.odmrp.iter()).flat_map(|odmrp| odmrp.forwarding(self.flows.closed))
    }

    /// Where on-demand multicast has this router send each group, and how.
    pub fn branches(&self) -> &Branches {
        &self.groups.branches
    }

    pub fn demands(&self) -> Demands<'_> {
        Demands::new(
            (&self.flows, &self.radios),
            (&self.exchange, &self.ports),
            (&self.policy, &self.paper),
        )
    }

    /// The complaint for which a departing flow with congestion control is being held back here.
    pub fn slowed_for(&self, meter: &Meter) -> Option<Complaint> {
        self.enforcer.policing.held_by(meter.entry.tuple.id())
    }

    /// Whether the neighbours are being asked to give a flow with congestion control more air.
    pub fn is_short_of_air(&self, meter: &Meter) -> bool {
        let id = short_id(meter.entry.tuple.id());
        let asks = |c: &Complaint| c.cause == Cause::Share && !c.scope.is_local;
        self.complaints().any(|c| c.subject == id && asks(c))
    }

    /// The share of a flow that is dropped here, or that its sender is made to give up.
    pub fn taken(&self, meter: &Meter) -> Share {
        let forgone = self
            .enforcer
            .policing
            .directive(meter.entry.tuple.id())
            .forgone;
        meter.thinned().max(Share::from_byte(forgone))
    }

    /// Whether a flow with congestion control finds a queue on the hop to this router.
    pub fn waits(&self, meter: &Meter) -> bool {
        self.level.waits(meter)
    }

    /// Whether it is also a stream that has fallen behind its source.
    pub fn is_behind(&self, meter: &Meter) -> bool {
        self.waits(meter) && meter.is_behind()
    }

    /// Whether a flow has congestion control.
    pub fn responds(&self, meter: &Meter) -> bool {
        self.flows.responds(meter)
    }

    pub fn complaints(&self) -> impl Iterator<Item = &Complaint> {
        (self.exchange.gossip.in_force()).filter(|c| c.request() != Request::Relief)
    }

    pub fn health(&self, from: NeighborKey) -> Option<Health> {
        self.level.health(from)
    }

    pub fn meters(&self) -> &Meters {
        &self.flows.meters
    }

    /// The meter of a flow's arrivals, which for multicast is not that of a branch.
    pub fn trunk<'a>(&'a self, meter: &'a Meter) -> &'a Meter {
        self.flows.trunk(meter)
    }

    pub fn neighbors(&self) -> impl Iterator<Item = (NeighborKey, &Neighbor)> {
        self.exchange.neighbors.iter()
    }

    /// How many of this router's keys seal a neighbour's reports; 0 until it is authenticated.
    pub fn shared_keys(&self, key: NeighborKey) -> usize {
        self.exchange.auth.shared_keys(key)
    }

    pub fn is_own(&self, mac: Mac) -> bool {
        self.ports.has(mac)
    }

    pub fn radios(&self) -> &Radios {
        &self.radios
    }

    pub fn classes(&self) -> &Classes {
        &self.policy.classes
    }

    pub fn counts(&self) -> Counts {
        Counts {
            dropped: self.flows.dropped,
            marked: self.flows.marked,
            ..self.exchange.counts
        }
    }
}
