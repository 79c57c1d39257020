//! A router's reports: reading its neighbours', and putting together its own.

use std::net::IpAddr;
use std::time::Duration;

use faircast_common::Mac;
use faircast_common::control::{MAX_PORTS, NeighborKey};
use faircast_common::flow::{Rx, Sample};
use faircast_common::report::{self, Header, Record, kind};
use faircast_common::stamp;

use super::gossip::{MAX_PRICE, price};
use super::meter::Meter;
use super::neighbors::Neighbor;
use super::records::{Complaint, MAX_HOPS, Tally, put, short_mac};
use super::{Interface, Mode, Router};

/// A report with this many stays well within any MTU.
const MAX_TALLIES: usize = 16;
/// With so many, a report that is full of mail still fits the least MTU of IPv6.
const MAX_INVITED: usize = 12;
/// Group losses go only in a report with fewer bytes of records than this.
const ROOMY: usize = 600;
/// A flow without stamps is tallied after so many packets, but within this range of seconds: at most
/// once an epoch. While nobody complains, the time is doubled.
const TALLY_PACKETS: f32 = 100.0;
const TALLY_SECONDS: [f32; 2] = [0.2, 0.7];
/// A report counts once more against the quotas for each so many records.
const RECORDS_PER_TOKEN: usize = 8;
/// A port that comes up greets this many times, because broadcasts get lost.
const GREETINGS: u8 = 2;
const NO_ADDRESS: Mac = [0; 6];
const NEWS_SPREAD: Duration = Duration::from_millis(80);
const ANSWER_SPREAD: Duration = Duration::from_millis(500);

/// A report for the port in `slot`.
#[derive(Clone, Debug)]
pub struct Outgoing {
    pub slot: u8,
    /// `None` is broadcast.
    pub to: Option<Mac>,
    pub bytes: Vec<u8>,
}

#[derive(Default)]
pub struct Outbox {
    /// With the slot of the port that each leaves by.
    tallies: Vec<(u8, Tally)>,
    tallied: Duration,
    greetings: u8,
}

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
        let (header, records) =
            report::parse(bytes).inspect_err(|_| self.counts.reports_rejected += 1)?;
        let from = NeighborKey {
            mac: header.mac,
            port: slot.into(),
        };
        let Some(port) = self.ports.get(slot) else {
            return Ok(());
        };
        let invitation = (records.clone()).find(|record| record.kind == kind::INVITATION);
        let name = short_mac(port.mac).to_be_bytes();
        let neighbor = Neighbor {
            address,
            mtu: header.mtu,
            heard: now,
            restores: invitation.is_some(),
            invites: invitation.is_some_and(|record| record.body.as_chunks().0.contains(&name)),
        };
        // Two radios of one router may hear each other.
        if self.ports.overhear(slot, header.mac) {
            return Ok(());
        }
        // Before the quotas, which strangers must not be able to use up.
        if !self.auth.admit(now, port.mac, from, bytes, &records) {
            self.counts.reports_unauthenticated += 1;
            return Ok(());
        }
        if !self.neighbors.has_room(from) {
            self.counts.reports_without_room += 1;
            return Ok(());
        }
        let tokens = 1 + records.clone().count() / RECORDS_PER_TOKEN;
        if !self.neighbors.hear(from, neighbor, tokens as u32) {
            self.counts.reports_over_limit += 1;
            return Ok(());
        }
        self.counts.reports_received += 1;
        self.keep_mail(from, records.clone());
        for Record { kind, body } in records {
            match kind {
                kind::COMPLAINT => {
                    if let Some(mut complaint) = Complaint::decode(body)
                        && !self.is_own(complaint.origin)
                    {
                        complaint.hops_left = complaint.hops_left.min(MAX_HOPS);
                        complaint.ports = self.ports.air(slot.into());
                        self.gossip.hear(now, complaint);
                    }
                }
                kind::TALLY => {
                    if let Some(tally) = Tally::decode(body).filter(|_| !self.has_stalled(now)) {
                        self.hear_tally(now, from, tally, &arrivals);
                    }
                }
                kind::GROUP_LOSS => self.laws.level.groups.hear(now, body),
                kind::GREETING => self.pacer.soon(now, ANSWER_SPREAD),
                _ => self
                    .odmrp
                    .iter_mut()
                    .for_each(|odmrp| odmrp.receive(now, from, Record { kind, body })),
            }
        }
        if self.gossip.has_news(now) {
            self.pacer.soon(now, NEWS_SPREAD);
        }
        Ok(())
    }

    fn hear_tally(
        &mut self,
        now: Duration,
        from: NeighborKey,
        tally: Tally,
        arrivals: impl Fn(u64) -> Option<Rx>,
    ) {
        // On a link without addresses, a tally is for whoever receives its flow there.
        let is_for_us = |meter: &Meter| match tally.next_hop {
            NO_ADDRESS => u16::from(meter.entry.rx.port) == from.port + 1,
            next_hop => self.ports.has(next_hop),
        };
        let meter = self
            .meters
            .get_mut(&tally.flow)
            .filter(|meter| is_for_us(meter) || meter.is_multicast());
        let (Some(meter), true) = (meter, tally.stamp.is_known()) else {
            return;
        };
        let interval = arrivals(tally.flow).and_then(|rx| {
            let sample = Sample {
                packets: rx.packets,
                stamp: tally.stamp,
                from: from.mac,
                time: stamp::time(now.as_nanos() as u64),
                epoch: self.epoch,
                ..Sample::default()
            };
            meter.tally(now, sample)
        });
        if let Some(interval) = interval {
            self.observe(tally.flow, &interval);
        }
    }

    /// Makes this router known, and asks the neighbours to do the same.
    pub fn greet(&mut self, now: Duration) {
        self.outbox.greetings = GREETINGS;
        self.pacer.soon(now, NEWS_SPREAD);
    }

    /// At the end of an epoch, while the counts are fresh.
    pub(super) fn prepare_reports(&mut self, now: Duration) {
        if self.gossip.has_news(now) {
            self.pacer.soon(now, Duration::ZERO);
        }
        // Routers with no part in any group pass these on only in reports that go out anyway.
        let has_part = !(self.members.is_empty() && self.carried.is_empty());
        if has_part && self.laws.level.groups.has_news(now) {
            self.pacer.soon(now, ANSWER_SPREAD);
        }
        if self.auth.has_news(now) {
            self.pacer.soon(now, NEWS_SPREAD);
        }
        let mut due: Vec<_> = self
            .unusual()
            .map(|(_, meter)| meter)
            .filter(|meter| meter.needs_tally(now))
            .collect();
        let fastest = due.iter().map(|meter| meter.tx_rate).fold(0.0, f32::max);
        let busy = self.gossip.in_force().next().is_some();
        let seconds = (TALLY_PACKETS / fastest).clamp(TALLY_SECONDS[0], TALLY_SECONDS[1]);
        if now < self.outbox.tallied + Duration::from_secs_f32(seconds) * (2 - u32::from(busy)) {
            return;
        }
        due.sort_by(|a, b| b.byte_rate.total_cmp(&a.byte_rate));
        let tallies = due
            .into_iter()
            .take(MAX_TALLIES)
            .map(|meter| self.tally(now, meter));
        self.outbox.tallies = tallies.collect();
        if !self.outbox.tallies.is_empty() {
            self.outbox.tallied = now;
        }
    }

    fn tally(&self, now: Duration, meter: &Meter) -> (u8, Tally) {
        let (entry, trunk) = (&meter.entry, self.trunk(meter));
        let upstream = trunk
            .entry
            .rx
            .fresh_sample(self.epoch)
            .filter(|_| trunk.tallied);
        let ttl = upstream.map_or(u8::MAX, |sample| sample.stamp.ttl.saturating_sub(1));
        let mut stamp = entry.stamp(&trunk.entry.rx, ttl, now.as_nanos() as u64);
        if upstream.is_some() {
            // The kernel has not counted the drops that tallies told of.
            let before = trunk.entry.rx.survival(self.epoch);
            stamp.survival = before.times(meter.thinned().rest()).to_byte();
        }
        let tally = Tally {
            flow: entry.tuple.id(),
            next_hop: entry.tx.next_hop,
            stamp,
        };
        (entry.tx.port - 1, tally)
    }

    /// When [`Self::reports`] next has something. A tally cannot wait: its count would go stale.
    pub fn deadline(&self) -> Duration {
        if !self.outbox.tallies.is_empty() {
            return self.closed;
        }
        let odmrp = self.odmrp.as_ref().and_then(|odmrp| odmrp.deadline());
        odmrp.map_or(self.pacer.due(), |due| due.min(self.pacer.due()))
    }

    /// The reports to send now.
    pub fn reports(&mut self, now: Duration) -> Vec<Outgoing> {
        let mut reports = self.broadcasts(now);
        // A broadcast is lost most where the tally matters most, so it goes to the next hop alone.
        for (slot, tally) in std::mem::take(&mut self.outbox.tallies) {
            let to = Some(tally.next_hop).filter(|mac| mac[0] & 1 == 0 && *mac != NO_ADDRESS);
            if !reports
                .iter()
                .any(|report| (report.slot, report.to) == (slot, to))
            {
                reports.extend(self.empty_report(slot, to, true));
            }
            if let Some(report) = reports
                .iter_mut()
                .find(|report| (report.slot, report.to) == (slot, to))
            {
                put(&mut report.bytes, kind::TALLY, &tally.encode());
            }
        }
        self.seal(reports)
    }

    pub(super) fn seal(&mut self, mut reports: Vec<Outgoing>) -> Vec<Outgoing> {
        for report in &mut reports {
            self.auth.seal(&mut report.bytes);
        }
        self.counts.reports_sent += reports.len() as u64;
        reports
    }

    fn broadcasts(&mut self, now: Duration) -> Vec<Outgoing> {
        let mut records = Vec::new();
        let odmrp = self
            .odmrp
            .iter_mut()
            .filter(|odmrp| odmrp.deadline().is_some_and(|due| due <= now));
        for (kind, body) in odmrp.flat_map(|odmrp| odmrp.poll(now)) {
            put(&mut records, kind, &body);
        }
        let due = now >= self.pacer.due();
        if records.is_empty() && !due {
            return Vec::new();
        }
        let complaints = self.gossip.tell(now);
        for body in self.laws.level.groups.tell(now) {
            if records.len() < ROOMY {
                put(&mut records, kind::GROUP_LOSS, &body);
            }
        }
        let price = complaints.iter().map(price).max().unwrap_or(MAX_PRICE);
        self.pacer.sent(now, price * u32::from(due));
        if self.outbox.greetings > 0 {
            self.outbox.greetings -= 1;
            put(&mut records, kind::GREETING, &[]);
            if self.outbox.greetings > 0 {
                self.pacer.soon(now + ANSWER_SPREAD, ANSWER_SPREAD);
            }
        }
        let mut reports = self.on_every_port(true);
        for report in &mut reports {
            for complaint in complaints
                .iter()
                .filter(|c| c.ports >> report.slot & 1 == 1)
            {
                put(&mut report.bytes, kind::COMPLAINT, &complaint.encode());
            }
            report.bytes.extend(&records);
            self.auth.tell(now, report.slot, &mut report.bytes);
        }
        reports
    }

    /// Tells the neighbours to stop stamping. Each gets its own too, which a radio sends until it
    /// has arrived.
    pub fn goodbyes(&mut self) -> Vec<Outgoing> {
        let mut goodbyes = self.on_every_port(false);
        let own =
            |(key, _): (NeighborKey, _)| self.empty_report(key.port as u8, Some(key.mac), false);
        goodbyes.extend(self.neighbors.iter().filter_map(own));
        self.seal(goodbyes)
    }

    fn on_every_port(&self, staying: bool) -> Vec<Outgoing> {
        (0..MAX_PORTS as u8)
            .filter_map(|slot| self.empty_report(slot, None, staying))
            .collect()
    }

    pub(super) fn empty_report(
        &self,
        slot: u8,
        to: Option<Mac>,
        staying: bool,
    ) -> Option<Outgoing> {
        let Interface { mac, mtu, .. } = self.ports.get(slot)?;
        let mtu = if staying { mtu } else { 0 };
        let mut bytes = Header { mac, mtu }.to_bytes().to_vec();
        if staying {
            let invited = (self.laws.level.short_queues())
                .filter(|from| from.port == slot.into() && self.mode == Mode::Enforce)
                .take(MAX_INVITED)
                .flat_map(|from| short_mac(from.mac).to_be_bytes());
            put(&mut bytes, kind::INVITATION, &Vec::from_iter(invited));
        }
        Some(Outgoing { slot, to, bytes })
    }
}
