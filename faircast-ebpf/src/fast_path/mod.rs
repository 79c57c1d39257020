//! Forwarding between mesh ports past the stack: in XDP, and in TC for what XDP leaves. It repeats
//! only what Linux has just done, as [`faircast_common::proof`] describes.
//!
//! Every reason to leave a packet to the stack is checked before it is counted or changed.

mod subject;
pub mod witness;

use aya_ebpf::macros::map;
use aya_ebpf::maps::PerCpuArray;
use faircast_common::control::Port;
use faircast_common::flow::Flow;
use faircast_common::header::{Header, Ipv4, Ipv6};
use faircast_common::proof::{Detour, Exit, Proof};
use faircast_common::settle::settle;
use faircast_common::stage::Stage;
use faircast_common::stamp::Be16;

use self::subject::Subject;
use crate::frame::{self, Action, ETHERNET, Ethernet, Frame};
use crate::packet::{Packet, Way, by_family};
use crate::{depart, maps, shortcut, table};

/// Packets that were left to the stack, by [`Detour`].
#[map]
static DETOURS: PerCpuArray<u64> = PerCpuArray::with_max_entries(Detour::COUNT as u32, 0);

/// `None` leaves the packet to the stack.
#[inline(always)]
pub fn forward(frame: impl Frame) -> Option<Action> {
    let forwarded = match frame.ethertype() {
        Ipv4::ETHERTYPE => forward_as::<Ipv4, _>(frame),
        Ipv6::ETHERTYPE => forward_as::<Ipv6, _>(frame),
        _ => return None,
    };
    // What XDP leaves comes to TC.
    if let (Err(detour), Some(skb)) = (forwarded, frame.skb())
        && skb.is_for_this_host()
        && let Some(count) = maps::value(DETOURS.get_ptr_mut(detour.0.into()))
    {
        *count += u64::from(frame.segments());
    }
    forwarded.ok()
}

#[inline(always)]
fn forward_as<H: Header, F: Frame>(frame: F) -> Result<Action, Detour> {
    if let Some(subject) = Subject::<H>::peek(frame)
        && subject.is_eligible(frame)
        && let Some((_, flow)) = table::guess(subject.headers.id())
        && shortcut::only_counts(flow, subject.headers.ip.tos())
    {
        wait_turn(frame, &mut flow.proof)?;
        if subject.is_covered(frame, &flow.proof) && subject.belongs_to(flow) {
            return at_once(frame, subject.headers.ip, flow).ok_or(Detour::INELIGIBLE);
        }
        may_ask(frame, &mut flow.proof)?;
    }
    by_stages::<H>(frame)
}

/// For a packet that arrives with nothing due, and is covered by its flow's proof.
#[inline(always)]
fn at_once<H: Header, F: Frame>(frame: F, mut ip: H, flow: &mut Flow) -> Option<Action> {
    let (len, tos, exit) = (ip.packet_len(), ip.tos(), flow.proof.exit);
    let port = maps::port(exit.port as u8);
    if !can_take(frame, &flow.proof) {
        return None;
    }
    // In TC the egress hook does the rest.
    let leaves_here = frame.skb().is_none();
    if leaves_here
        && !(depart::is_current(&flow.tx, port.ifindex, exit.next_hop)
            && shortcut::is_routine(&flow.tx, len))
    {
        return hand_over(frame, &exit);
    }
    flow.rx.count(frame.offer(len));
    if leaves_here && !shortcut::thin(frame, flow, len, tos) {
        return Some(F::DROP);
    }
    ip.set_ttl(ip.ttl() - 1);
    address(frame, &ip, &exit, port);
    Some(frame.redirect(port.ifindex))
}

/// For a packet with something due, or that no proof covers.
#[inline(always)]
fn by_stages<H: Header>(frame: impl Frame) -> Result<Action, Detour> {
    let subject = Subject::<H>::load(frame).ok_or(Detour::INELIGIBLE)?;
    // A flow's first packet has no entry, and nor has control traffic.
    let flow = table::entry(table::find(subject.headers.id()))
        .filter(|flow| flow.rx.general == 0 && subject.belongs_to(flow))
        .ok_or(Detour::INELIGIBLE)?;
    let proof = &mut flow.proof;
    if subject.opens_a_connection() {
        proof.restart();
    }
    settle(proof);
    if !subject.is_eligible(frame) {
        return Err(Detour::INELIGIBLE);
    }
    wait_turn(frame, proof)?;
    if subject.is_covered(frame, proof) {
        let handed = can_take(frame, proof).then(|| hand_over(frame, &proof.exit));
        return handed.flatten().ok_or(Detour::INELIGIBLE);
    }
    settle(proof);
    may_ask(frame, proof)?;
    let is_alike = subject.is_like(frame, &proof.likeness);
    let detour = proof.ask(
        maps::control(),
        subject.digest(),
        is_alike,
        subject.is_tcp(),
    );
    settle(proof);
    proof.likeness = subject.likeness(frame);
    Err(detour)
}

#[inline(always)]
fn wait_turn(frame: impl Frame, proof: &mut Proof) -> Result<(), Detour> {
    if frame.skb().is_some() {
        proof.turn.reach_tc();
    } else if !proof.turn.take(maps::tick) {
        return Err(Detour::PROVING);
    }
    Ok(())
}

/// For a packet that is not covered. `Ok` if it may be asked about, which takes TC: GRO may yet merge
/// what XDP sees.
#[inline(always)]
fn may_ask(frame: impl Frame, proof: &mut Proof) -> Result<(), Detour> {
    if frame.skb().is_none() {
        proof.turn.pause(maps::tick());
        return Err(Detour::PROVING);
    }
    let detour = proof.detour(maps::control(), frame.ethernet(ETHERNET).src);
    detour.map_or(Ok(()), Err)
}

#[inline(always)]
fn hand_over(frame: impl Frame, exit: &Exit) -> Option<Action> {
    let packet = Packet::current()?;
    (packet.way, packet.link, packet.exit) = (Way::THROUGH, ETHERNET, *exit);
    frame.jump(Stage::Open);
    None
}

/// Sends on a packet that the stages have counted.
#[inline(always)]
pub fn resume<F: Frame>(frame: F, packet: &mut Packet) -> Action {
    #[inline(always)]
    fn readdress<H: Header>(frame: impl Frame, packet: &Packet, port: &Port) -> bool {
        let Some(mut header) = frame.load::<H>(ETHERNET) else {
            return false;
        };
        header.set_ttl(packet.ttl);
        address(frame, &header, &packet.exit, port);
        true
    }
    let port = maps::port(packet.exit.port as u8);
    packet.ttl = packet.ttl.wrapping_sub(1);
    if !by_family!(readdress(frame, packet, port)) {
        return F::PASS;
    }
    if frame.skb().is_some() {
        return frame.redirect(port.ifindex);
    }
    (packet.way, packet.ifindex) = (Way::OUT, port.ifindex);
    (packet.port, packet.ethernet.dst) = (packet.exit.port as u8, packet.exit.next_hop);
    depart::begin(frame, packet)
}

#[inline(always)]
fn address<H: Header>(frame: impl Frame, header: &H, exit: &Exit, port: &Port) {
    let ethernet = Ethernet {
        dst: exit.next_hop,
        src: frame::words(port.mac),
        ethertype: Be16::new(H::ETHERTYPE),
    };
    frame.address(&ethernet, header);
    if let Some(skb) = frame.skb() {
        skb.set_priority(exit.priority);
    }
}

/// Only a live agent ends a round. And an XDP redirect to a driver that cannot take it fails after
/// the program has returned.
#[inline(always)]
fn can_take(frame: impl Frame, proof: &Proof) -> bool {
    let mut needed = Port::MESH | Port::ETHERNET;
    if frame.skb().is_none() {
        needed |= Port::XDP_TRANSMIT;
        let own = frame::words(maps::port(proof.likeness.port).mac);
        if !frame::is_same(frame.ethernet(ETHERNET).dst, own) {
            return false;
        }
    }
    maps::port(proof.exit.port as u8).flags & needed == needed && maps::is_leased()
}
