//! A stand-in for one node's eBPF programs: the same entries and decisions, without the headers.

use std::collections::BTreeMap;
use std::time::Duration;

use faircast_common::Mac;
use faircast_common::class::Classes;
use faircast_common::control::Peer;
use faircast_common::fan;
use faircast_common::flow::{Flow, Offer, Route, Tx, Verdict};
use faircast_common::header::{Header, Ipv4};
use faircast_common::marking;
use faircast_common::stamp::Stamp;
use faircast_common::tuple::Tuple;
use faircast_mesh::{Orders, Router};
use faircast_netsim::tcp::{MSS, Segment};

use super::ends::Message;

pub const MTU: u16 = 1500;
/// The same in IPv6.
pub const STAMP_LEN: u16 = Ipv4::STAMP_LEN as u16;
const IFINDEX: u32 = 2;
/// The ECN field of a packet that has met congestion.
pub const CE: u8 = 3;

#[derive(Clone, Copy)]
pub enum Content {
    /// UDP, and its place in the schedule.
    Scheduled(usize),
    Tcp(Segment),
    Srt(Message),
}

#[derive(Clone, Copy)]
pub struct Packet {
    /// An index into the scene's flows.
    pub flow: usize,
    pub content: Content,
    pub tuple: Tuple,
    /// The radio picks its queue by the DSCP, and may mark a packet whose ECN field is not 0.
    pub dscp: u8,
    pub ecn: u8,
    /// IP bytes, without the stamp.
    pub len: u16,
    pub stamp: Option<Stamp>,
}

impl Packet {
    pub fn tos(&self) -> u8 {
        self.dscp << 2 | self.ecn
    }

    fn offer(&self) -> Offer {
        match self.content {
            Content::Tcp(burst) if burst.count() > 1 => {
                Offer::new(self.len.into(), burst.count(), MSS)
            }
            _ => Offer::single(self.len.into()),
        }
    }

    /// Undoes a rewrite. True if a queue had marked the packet meanwhile.
    pub fn restore(&mut self) -> bool {
        let carried = self.tos();
        let original = marking::original(carried);
        original.map(|tos| self.set_tos(tos)).is_some() && marking::is_marked(carried)
    }

    fn set_tos(&mut self, tos: u8) {
        (self.dscp, self.ecn) = (tos >> 2, tos & CE);
    }
}

/// Writes all that the kernel reads of a segment: the rest of its header, and the first of its data.
pub fn write_tcp(segment: Segment, is_rtsp: bool, payload: &mut Vec<u8>) {
    payload.clear();
    payload.extend([0, 0, 0, 0, 5 << 4, 0, 0, 0, 0, 0, 0, 0]);
    if is_rtsp && segment.is_first() {
        payload.extend(b"RTSP/1.0");
    }
}

pub struct Kernel {
    pub flows: BTreeMap<u64, Flow>,
    pub orders: Orders,
    pub lease: Duration,
    classes: Classes,
    rng: fastrand::Rng,
}

impl Kernel {
    pub fn new(classes: Classes, seed: u64) -> Self {
        Self {
            flows: BTreeMap::new(),
            orders: Orders::default(),
            lease: Duration::ZERO,
            classes,
            rng: fastrand::Rng::with_seed(seed),
        }
    }

    fn entry(&mut self, key: u64, tuple: Tuple) -> &mut Flow {
        self.flows.entry(key).or_insert_with(|| {
            let mut flow = Flow {
                tuple,
                ..Flow::default()
            };
            flow.tx.terms = self.classes.terms(&tuple);
            flow.seed(self.rng.u32(..));
            flow
        })
    }

    /// A group's packet has come a second time.
    pub fn count_duplicate(&mut self, packet: &Packet) {
        self.entry(packet.tuple.id(), packet.tuple).rx.duplicates += 1;
    }

    /// Leaves the packet as the host's stack sees it.
    pub fn arrive(&mut self, now: Duration, packet: &mut Packet, from: Mac) {
        let is_marked = packet.restore();
        let (id, epoch) = (packet.tuple.id(), self.orders.epoch);
        let flow = self.entry(id, packet.tuple);
        flow.rx.count(packet.offer());
        flow.rx.marked = flow.rx.marked.wrapping_add(is_marked.into());
        if flow.rx.epoch != epoch {
            flow.rx.begin(epoch);
            flow.rx.port = 1;
        }
        if let Some(stamp) = packet.stamp {
            flow.sample(stamp, from, now.as_nanos() as u64, epoch);
        }
    }

    /// The packet as it goes on the air, unless it is dropped. `payload` is what follows its UDP header.
    pub fn depart(
        &mut self,
        now: Duration,
        mut packet: Packet,
        payload: &[u8],
        next_hop: Mac,
        router: &Router,
    ) -> Option<Packet> {
        let (id, epoch, level) = (packet.tuple.id(), self.orders.epoch, self.orders.levels[0]);
        let is_group = packet.tuple.multicast != 0;
        let key = match is_group {
            true => fan::branch_key(id, IFINDEX, next_hop),
            false => id,
        };
        let is_leased = now < self.lease;
        let rx = self.flows.get(&id).map(|flow| flow.rx).unwrap_or_default();
        let directive = self.orders.directives.get(&key).copied();
        let flow = self.entry(key, packet.tuple);
        if flow.tx.epoch != epoch || flow.tx.next_hop != next_hop {
            flow.tx.set(Tx::ECN, packet.ecn != 0);
            let peer = router.peers().find(|(key, _)| key.mac == next_hop);
            let peer = peer.map(|(_, peer)| peer).unwrap_or_default();
            let peer = match is_group {
                false => peer,
                true if fan::is_copy(next_hop) => Peer::plain(peer.mtu),
                true => Peer::plain(router.multicast_mtu(0)),
            };
            let route = Route {
                epoch,
                port: 0,
                next_hop,
                peer,
                upstream: rx.survival(epoch),
                directive: directive.unwrap_or(flow.fallback(level)),
            };
            flow.refresh(&route, STAMP_LEN);
        }
        flow.inspect(packet.dscp, payload);
        let verdict = match flow.tx.has(Tx::POLICED) && is_leased {
            true => flow.police(packet.offer(), packet.ecn != 0, now.as_nanos() as u64),
            false => flow.admit(packet.offer(), || is_leased),
        };
        match verdict {
            Verdict::Pass => {}
            Verdict::Mark => packet.ecn = CE,
            Verdict::Drop => return None,
        }
        // A probe travels with its packet here, as a stamp does.
        let len = packet.len.into();
        let due = is_leased && (flow.is_stamp_due(len) || flow.tx.is_probe_due(len));
        if is_leased {
            packet.set_tos(flow.tx.rewrite(packet.tos()));
        }
        packet.stamp = due.then(|| flow.stamp(&rx, 0, now.as_nanos() as u64));
        if due {
            flow.stamped();
        }
        Some(packet)
    }
}
