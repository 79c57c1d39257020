//! A router's reports: which of its neighbours' to believe, and putting together its own.

pub mod auth;
mod gossip;
mod group_loss;
mod invitations;
mod lull;
pub mod mail;
pub mod neighbors;
mod pacer;
pub mod records;

use std::net::IpAddr;
use std::time::Duration;

use faircast_common::Mac;
use faircast_common::control::{MAX_PORTS, NeighborKey};
use faircast_common::report::{self, Header, Record, Records, kind};

use self::auth::Auth;
pub use self::auth::MAX_KEYS;
pub use self::gossip::Gossip;
use self::gossip::{MAX_PRICE, price};
pub use self::group_loss::GroupLosses;
pub use self::invitations::Invitation;
use self::invitations::Invitations;
use self::lull::Lull;
use self::mail::Delivery;
pub use self::neighbors::Neighbor;
use self::neighbors::Neighbors;
use self::pacer::Pacer;
use self::records::{Complaint, MAX_HOPS, put};
use crate::ports::{Interface, Ports};

/// Group losses go only in a report with fewer bytes of records than this.
const ROOMY: usize = 600;
/// A report counts once more against the quotas for each so many records.
const RECORDS_PER_TOKEN: usize = 8;
/// A port that comes up greets this many times, because broadcasts get lost.
const GREETINGS: u8 = 2;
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

/// Since the router started.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    pub dropped: u64,
    pub marked: u64,
    pub reports_sent: u64,
    pub reports_received: u64,
    /// Malformed, or of an unknown version.
    pub reports_rejected: u64,
    /// Unsealed, forged, replayed, or from a neighbour that has yet to answer its challenge.
    pub reports_unauthenticated: u64,
    pub reports_over_limit: u64,
    /// From a new neighbour, while the table of neighbours was full.
    pub reports_without_room: u64,
}

pub struct Exchange {
    pub auth: Auth,
    pub neighbors: Neighbors,
    pub gossip: Gossip,
    pub group_losses: GroupLosses,
    pub invitations: Invitations,
    /// That of the report last believed.
    pub mail: Option<Delivery>,
    pub counts: Counts,
    pub lull: Lull,
    pacer: Pacer,
    greetings: u8,
}

impl Exchange {
    pub fn new(seed: u64) -> Self {
        Self {
            auth: Auth::new(fastrand::Rng::with_seed(seed).u64(..)),
            neighbors: Neighbors::default(),
            gossip: Gossip::default(),
            group_losses: GroupLosses::default(),
            invitations: Invitations::default(),
            mail: None,
            counts: Counts::default(),
            lull: Lull::default(),
            pacer: Pacer::new(seed),
            greetings: 0,
        }
    }

    /// Takes in a datagram that arrived on the port in `slot`. If it is believed, gives its sender and
    /// its records, of which some are for others to read.
    pub fn receive<'a>(
        &mut self,
        now: Duration,
        ports: &mut Ports,
        (slot, address): (u8, IpAddr),
        bytes: &'a [u8],
    ) -> Result<Option<(NeighborKey, Records<'a>)>, report::Error> {
        let (header, records) =
            report::parse(bytes).inspect_err(|_| self.counts.reports_rejected += 1)?;
        // Two radios of one router may hear each other.
        let Some(port) = ports
            .get(slot)
            .filter(|_| !ports.overhear(slot, header.mac))
        else {
            return Ok(None);
        };
        let from = NeighborKey {
            mac: header.mac,
            port: slot.into(),
        };
        let invitation = records.clone().find(|it| it.kind == kind::INVITATION);
        let neighbor = Neighbor {
            address,
            mtu: header.mtu,
            heard: now,
            reads_probes: invitation.is_some(),
            invitation: (
                Invitation::read(invitation.map_or(&[], |it| it.body), port.mac),
                now,
            ),
        };
        let tokens = 1 + records.clone().count() / RECORDS_PER_TOKEN;
        // The seal comes before the quotas, which strangers must not be able to use up.
        if !self.auth.admit(now, port.mac, from, bytes, &records) {
            self.counts.reports_unauthenticated += 1;
        } else if !self.neighbors.has_room(from) {
            self.counts.reports_without_room += 1;
        } else if !self.neighbors.hear(from, neighbor, tokens as u32) {
            self.counts.reports_over_limit += 1;
        } else {
            self.counts.reports_received += 1;
            self.believe(now, ports, from, records.clone());
            return Ok(Some((from, records)));
        }
        Ok(None)
    }

    fn believe(&mut self, now: Duration, ports: &Ports, from: NeighborKey, records: Records) {
        self.mail = Delivery::new(from, self.auth.shared_keys(from) > 0, records.clone());
        for Record { kind, body } in records {
            match kind {
                kind::COMPLAINT => {
                    if let Some(mut complaint) = Complaint::decode(body)
                        && !ports.has(complaint.origin)
                    {
                        complaint.hops_left = complaint.hops_left.min(MAX_HOPS);
                        complaint.ports = ports.air(from.port);
                        self.gossip.hear(now, complaint);
                    }
                }
                kind::GROUP_LOSS => self.group_losses.hear(now, body),
                kind::GREETING => self.pacer.soon(now, ANSWER_SPREAD),
                _ => {}
            }
        }
        if self.gossip.has_news(now) {
            self.pacer.soon(now, NEWS_SPREAD);
        }
    }

    pub fn expire(&mut self, now: Duration) {
        self.auth.expire(now);
        self.neighbors.expire(now, |key| self.auth.trusts(key));
        self.group_losses.expire(now);
    }

    pub fn forget_port(&mut self, slot: u8) {
        self.neighbors.forget_port(slot);
        self.auth.forget_port(slot);
    }

    /// Makes this router known, and asks the neighbours to do the same.
    pub fn greet(&mut self, now: Duration) {
        self.greetings = GREETINGS;
        self.pacer.soon(now, NEWS_SPREAD);
    }

    /// Brings the next report forward if there is news. A router with no part in any group passes the
    /// groups' losses on only in reports that go out anyway.
    pub fn announce(&mut self, now: Duration, has_groups: bool) {
        if self.gossip.has_news(now) {
            self.pacer.soon(now, Duration::ZERO);
        }
        if has_groups && self.group_losses.has_news(now) {
            self.pacer.soon(now, ANSWER_SPREAD);
        }
        if self.auth.has_news(now) {
            self.pacer.soon(now, NEWS_SPREAD);
        }
    }

    pub fn invite(&mut self, now: Duration, new: impl Iterator<Item = (NeighborKey, Invitation)>) {
        if self.invitations.set(now, new) {
            self.pacer.soon(now, NEWS_SPREAD);
        }
    }

    /// Sets the most time between two reports, from the next on.
    pub fn set_hello(&mut self, hello: Duration) {
        self.pacer.hello = hello;
    }

    pub fn due(&self) -> Duration {
        self.pacer.due()
    }

    /// The unsealed reports for all neighbours, if one is due or there are `records` to send.
    pub fn broadcasts(
        &mut self,
        now: Duration,
        ports: &Ports,
        mut records: Vec<u8>,
    ) -> Vec<Outgoing> {
        let due = now >= self.pacer.due();
        if records.is_empty() && !due {
            return Vec::new();
        }
        let complaints = self.gossip.tell(now);
        for body in self.group_losses.tell(now) {
            if records.len() < ROOMY {
                put(&mut records, kind::GROUP_LOSS, &body);
            }
        }
        let price = complaints.iter().map(price).max().unwrap_or(MAX_PRICE);
        self.pacer.sent(now, price * u32::from(due));
        if self.greetings > 0 {
            self.greetings -= 1;
            put(&mut records, kind::GREETING, &[]);
            if self.greetings > 0 {
                self.pacer.soon(now + ANSWER_SPREAD, ANSWER_SPREAD);
            }
        }
        let all = (0..MAX_PORTS as u8).filter_map(|slot| self.empty_report(ports, slot, None));
        let mut reports = Vec::from_iter(all);
        for Outgoing { slot, bytes, .. } in &mut reports {
            for complaint in complaints.iter().filter(|c| c.ports >> *slot & 1 == 1) {
                put(bytes, kind::COMPLAINT, &complaint.encode());
            }
            bytes.extend(&records);
            self.auth.tell(now, *slot, bytes);
        }
        reports
    }

    /// Tells the neighbours to stop stamping. Each gets its own too, which a radio sends until it
    /// has arrived.
    pub fn goodbyes(&self, ports: &Ports) -> Vec<Outgoing> {
        let all = (0..MAX_PORTS as u8).map(|slot| (slot, None));
        let each = (self.neighbors.iter()).map(|(key, _)| (key.port as u8, Some(key.mac)));
        let goodbye = |(slot, to)| {
            let (mac, mtu) = (ports.get(slot)?.mac, 0);
            let bytes = Header { mac, mtu }.to_bytes().to_vec();
            Some(Outgoing { slot, to, bytes })
        };
        all.chain(each).filter_map(goodbye).collect()
    }

    /// `None` if the port is down.
    pub fn empty_report(&self, ports: &Ports, slot: u8, to: Option<Mac>) -> Option<Outgoing> {
        let Interface { mac, mtu, .. } = ports.get(slot)?;
        let mut bytes = Header { mac, mtu }.to_bytes().to_vec();
        put(&mut bytes, kind::INVITATION, &self.invitations.write(slot));
        Some(Outgoing { slot, to, bytes })
    }

    pub fn seal(&mut self, mut reports: Vec<Outgoing>) -> Vec<Outgoing> {
        for report in &mut reports {
            self.auth.seal(&mut report.bytes);
        }
        self.counts.reports_sent += reports.len() as u64;
        reports
    }
}
