//! Sends a group's first packets on to the children that ask for it just after they have gone by.

use std::collections::{BTreeSet, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use faircast_common::control::NeighborKey;
use faircast_common::header::{self, Header, Ipv4, Ipv6, UDP};
use faircast_common::held::Held;
use faircast_common::tuple;
use faircast_mesh::Router;
use faircast_mesh::groups::Way;
use faircast_mesh::odmrp::YOUNG;

use super::ports::Port;

const MAX_KEPT: usize = 64;

struct Kept {
    since: Duration,
    group: IpAddr,
    ethertype: u16,
    packet: Vec<u8>,
    /// The ports where it was broadcast, and the neighbours that have had a copy.
    broadcast: u8,
    served: BTreeSet<NeighborKey>,
}

#[derive(Default)]
pub struct Latecomers(VecDeque<Kept>);

impl Latecomers {
    /// The router's branches must still be those that the kernel has gone by.
    pub fn keep(&mut self, now: Duration, held: &Held, router: &Router) {
        let mut packet = Vec::from(held.bytes.get(..held.len.into()).unwrap_or_default());
        let prepared = match packet.first().map(|byte| byte >> 4) {
            Some(4) => prepare::<Ipv4>(&mut packet, held.hops),
            _ => prepare::<Ipv6>(&mut packet, held.hops),
        };
        let Some((group, ethertype)) = prepared else {
            return;
        };
        let (mut broadcast, mut served) = (held.sent, BTreeSet::new());
        for (&(_, slot), branch) in router.branches().range((group, 0)..=(group, u8::MAX)) {
            if branch.way == Way::Copies && broadcast >> slot & 1 == 1 {
                let port = slot.into();
                broadcast &= !(1 << slot);
                served.extend(branch.children.iter().map(|&mac| NeighborKey { mac, port }));
            }
        }
        if self.0.len() == MAX_KEPT {
            // The group that has the most gives one up, so that it cannot push out a lone message.
            let share = |it: &Kept| self.0.iter().filter(|k| k.group == it.group).count();
            let spare = (0..MAX_KEPT)
                .rev()
                .max_by_key(|&index| share(&self.0[index]));
            spare.map(|index| self.0.remove(index));
        }
        self.0.push_back(Kept {
            since: now,
            group,
            ethertype,
            packet,
            broadcast,
            served,
        });
    }

    pub fn serve(&mut self, now: Duration, router: &Router, ports: &[Port]) {
        self.0.retain(|kept| now < kept.since + YOUNG);
        let Some(odmrp) = router.on_demand() else {
            return;
        };
        for kept in &mut self.0 {
            for child in odmrp.first_children(now, kept.group) {
                if kept.broadcast >> child.port & 1 == 0 && kept.served.insert(child) {
                    ports[usize::from(child.port)].send_copy(
                        child.mac,
                        kept.ethertype,
                        &kept.packet,
                    );
                }
            }
        }
    }
}

/// Makes a packet fit to send, so many `hops` older. Gives its group and its ethertype.
fn prepare<H: Header>(packet: &mut Vec<u8>, hops: u8) -> Option<(IpAddr, u16)> {
    let start = packet.get_mut(..size_of::<H>())?.as_mut_ptr().cast::<H>();
    // SAFETY: a header is plain integers, and there is room for one.
    let mut ip = unsafe { start.read_unaligned() };
    ip.set_ttl(ip.ttl().checked_sub(hops)?);
    // SAFETY: likewise.
    unsafe { start.write_unaligned(ip) };
    let len = ip.packet_len() as usize;
    let payload = packet.get_mut(size_of::<H>()..len)?;
    // A sender leaves the sum of the addresses for its interface to finish, and a veth does not.
    if ip.plain_protocol() == UDP
        && payload.get(6..8) == Some(&header::pseudo_sum(&ip).to_be_bytes())
    {
        let word = |pair: &[u8]| u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0));
        let sum = !header::fold(payload.chunks(2).map(word).sum());
        payload[6..8].copy_from_slice(&if sum == 0 { u16::MAX } else { sum }.to_be_bytes());
    }
    packet.truncate(len);
    Some((tuple::address(ip.addresses().1), H::ETHERTYPE))
}
