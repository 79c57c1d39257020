//! What a hook does first: it finishes with a packet of a known flow that has nothing due, and hands
//! any other to the stages, uncounted and unchanged.

use faircast_common::flow::{Flow, Tx, Verdict};
use faircast_common::header::{ESP, Header, Ipv4, Ipv6, TCP, UDP};
use faircast_common::stage::Stage;
use faircast_common::stamp::Be16;
use faircast_common::tuple::Tuple;
use faircast_common::{fan, marking};

use crate::fast_path::witness;
use crate::frame::{self, Action, ETHERNET, Frame, Skb};
use crate::packet::{Packet, Way};
use crate::{bridge, depart, maps, open, probe, table};

/// An IP header with no options, and the eight bytes behind it.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Headers<H> {
    pub ip: H,
    pub transport: [Be16; 4],
}

impl<H: Header> Headers<H> {
    /// Whether they are those of a whole, well-formed packet of UDP, TCP or ESP.
    #[inline(always)]
    pub fn are_whole(&self) -> bool {
        let len = self.ip.packet_len();
        // A probe's UDP length is wrong, and the others are told by their TTL.
        match self.ip.plain_protocol() {
            UDP => u32::from(self.transport[2].get()) + H::LEN == len && len >= H::LEN + 8,
            TCP => len >= H::LEN + 20 && self.ip.ttl() != 0,
            ESP => len >= H::LEN + 8 && self.ip.ttl() != 0,
            _ => false,
        }
    }

    #[inline(always)]
    pub fn id(&self) -> u64 {
        let [source, destination, ..] = self.transport;
        Tuple::new(&self.ip, self.ip.plain_protocol(), [source, destination]).id()
    }

    #[inline(always)]
    fn of<const LINK: u32>(frame: Skb) -> Option<Self> {
        let headers = frame.peek::<Self, LINK>()?;
        (headers.are_whole() && LINK + headers.ip.packet_len() <= frame.len()).then_some(headers)
    }
}

/// Gives a frame to the first stage. Once the agent has been killed there is none, but its
/// neighbours go on stamping a while, so what they do is still undone.
#[inline(always)]
pub fn to_stages<const LINK: u32>(frame: Skb, way: Way) -> Action {
    if let Some(packet) = Packet::current() {
        (packet.way, packet.link) = (way, LINK);
        frame.jump(Stage::Open);
        if way == Way::IN && LINK == ETHERNET {
            open::undo_alone(frame, packet);
        }
    }
    Skb::PASS
}

#[inline(always)]
pub fn arrive<const LINK: u32>(frame: Skb) -> Action {
    let is_done = match frame.ethertype() {
        _ if frame.is_overheard() && !(frame.is_for_another_host() && bridge::is_port(frame)) => {
            true
        }
        Ipv4::ETHERTYPE => count::<Ipv4, LINK>(frame).is_some(),
        Ipv6::ETHERTYPE => count::<Ipv6, LINK>(frame).is_some(),
        _ => false,
    };
    match is_done || LINK == ETHERNET && bridge::keep_report(frame) {
        true => Skb::PASS,
        false => to_stages::<LINK>(frame, Way::IN),
    }
}

#[inline(always)]
fn count<H: Header, const LINK: u32>(frame: Skb) -> Option<()> {
    let headers = Headers::<H>::of::<LINK>(frame)?;
    let (tos, (_, flow)) = (headers.ip.tos(), table::guess(headers.id())?);
    only_counts(flow, tos).then(|| flow.rx.count(frame.offer(headers.ip.packet_len())))
}

/// Whether an arriving packet with no stamp needs nothing but to be counted.
#[inline(always)]
pub fn only_counts(flow: &Flow, tos: u8) -> bool {
    flow.rx.epoch == maps::control().epoch
        && flow.rx.general == 0
        && !marking::may_be_rewritten(tos)
}

/// It `WATCHES` for the packets that the fast path has asked about.
#[inline(always)]
pub fn depart<const LINK: u32, const WATCHES: bool>(frame: Skb) -> Action {
    if let Some(action) = probe::intercept(frame) {
        return action;
    }
    // A shaper on an ifb hands each packet back to this hook.
    let mark = maps::control().egress_mark;
    if mark != 0 && !frame.mark((mark ^ frame.ifindex()) as u16 | 0x8000) {
        return Skb::PASS;
    }
    let action = match frame.ethertype() {
        Ipv4::ETHERTYPE => known::<Ipv4, LINK, WATCHES>(frame),
        Ipv6::ETHERTYPE => known::<Ipv6, LINK, WATCHES>(frame),
        _ => None,
    };
    match action {
        Some(action) => action,
        None => to_stages::<LINK>(frame, Way::OUT),
    }
}

#[inline(always)]
fn known<H: Header, const LINK: u32, const WATCHES: bool>(frame: Skb) -> Option<Action> {
    let headers = Headers::<H>::of::<LINK>(frame)?;
    let (len, tos, ttl) = (headers.ip.packet_len(), headers.ip.tos(), headers.ip.ttl());
    let (mut key, next_hop) = (headers.id(), frame.ethernet(LINK).dst);
    // A group's own entry only counts arrivals, so it is never current, and a broadcast is sifted.
    if headers.ip.is_routed_multicast() && fan::is_copy(frame::mac(next_hop)) {
        key = fan::branch_key(key, frame.ifindex(), frame::mac(next_hop));
    }
    let (slot, flow) = table::guess(key)?;
    if WATCHES {
        witness::watch::<H>(frame, flow);
    }
    if !depart::is_current(&flow.tx, frame.ifindex(), next_hop) {
        return None;
    }
    if is_routine(&flow.tx, len) {
        return Some(if thin(frame, flow, len, tos) {
            Skb::PASS
        } else {
            Skb::DROP
        });
    }
    if is_predicted::<H, LINK>(frame, flow, len, tos) {
        return Some(
            match flow.admit_predicted(frame.offer(len), maps::is_leased) {
                Verdict::Drop => Skb::DROP,
                _ => Skb::PASS,
            },
        );
    }
    let packet = Packet::current()?;
    (packet.way, packet.flags, packet.slot) = (Way::OUT, 0, slot);
    (packet.ifindex, packet.ethernet.dst) = (frame.ifindex(), next_hop);
    (packet.version, packet.tos, packet.ttl) = (H::VERSION, tos, ttl);
    (packet.start, packet.len, packet.skipped) = (LINK, len, 0);
    (packet.payload, packet.size) = (LINK + H::LEN + 8, len - H::LEN - 8);
    Some(depart::read(frame, packet, flow))
}

/// Whether [`thin`] is all that a departing packet of a current flow needs.
#[inline(always)]
pub fn is_routine(tx: &Tx, len: u32) -> bool {
    !tx.has(Tx::INSPECT) && leaves_unchanged(tx, len)
}

#[inline(always)]
fn leaves_unchanged(tx: &Tx, len: u32) -> bool {
    tx.flags & Tx::POLICED | tx.marking.0 == 0
        && len > tx.stamp_room.into()
        && !tx.is_probe_due(len)
}

/// Takes in a packet that only continues a picture, and leaves unchanged or not at all.
#[inline(always)]
fn is_predicted<H: Header, const LINK: u32>(
    frame: Skb,
    flow: &mut Flow,
    len: u32,
    tos: u8,
) -> bool {
    if !flow.inspector.expects_more() || !leaves_unchanged(&flow.tx, len) || frame.is_aggregate() {
        return false;
    }
    let at = LINK + H::LEN + 8;
    let in_place = frame.at::<[u32; 3]>(at).filter(|_| LINK == ETHERNET);
    let header = maps::value(in_place).copied().or_else(|| frame.load(at));
    let size = len - H::LEN - 8;
    header.is_some_and(|words| (flow.inspector).continues(tos >> 2, size, words.map(u32::from_be)))
}

/// False to drop the packet.
#[inline(always)]
pub fn thin(frame: impl Frame, flow: &mut Flow, len: u32, tos: u8) -> bool {
    flow.admit_unread(frame.offer(len), tos >> 2, maps::is_leased) != Verdict::Drop
}

/// Only a group's packets from a LAN are of any concern.
#[inline(always)]
pub fn from_lan(frame: Skb) -> Action {
    #[inline(always)]
    fn is_unicast<H: Header>(frame: Skb) -> bool {
        (frame.peek::<H, ETHERNET>()).is_some_and(|header| !header.is_routed_multicast())
    }
    let passes = match frame.ethertype() {
        Ipv4::ETHERTYPE => is_unicast::<Ipv4>(frame),
        Ipv6::ETHERTYPE => is_unicast::<Ipv6>(frame),
        _ => true,
    };
    match passes || frame.is_overheard() {
        true => Skb::PASS,
        false => to_stages::<ETHERNET>(frame, Way::LAN),
    }
}
