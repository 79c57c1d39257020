//! What every program must leave alone, even when told to drop everything and stamp the rest.

use anyhow::Result;
use faircast_tests::packet::{ETHERNET_LEN, Family, Packet, TCP};
use faircast_tests::rig::{self, Hook, WEST};

use crate::row::{self, MAX_FLOWS, Row, raw, row};

#[test]
fn odd_frames_pass_untouched() -> Result<()> {
    row::check(|family| {
        let mut rows = Vec::new();
        for hook in [Hook::In(WEST), Hook::Out, Hook::Lan, Hook::Xdp] {
            let udp = match hook {
                Hook::Out => rig::leaving(family),
                _ => rig::arriving(family),
            };
            for (what, frame) in odd_frames(&udp).into_iter().chain(control_traffic(&udp)) {
                let harsh = || raw(what, hook, frame.clone()).for_peer().at_level(100);
                rows.push(harsh().untracked());
                // Nor may it be taken for a packet of the flow that it resembles.
                rows.push(
                    harsh()
                        .following(Hook::In(WEST), &rig::arriving(family))
                        .following(Hook::Out, &rig::leaving(family))
                        .leaves(&udp, |f| (f.rx.packets, f.tx.offered), (1, 1)),
                );
            }
        }
        rows
    })
}

#[test]
fn limits_let_packets_pass() -> Result<()> {
    row::check(limit_rows)
}

fn odd_frames(udp: &Packet) -> Vec<(&'static str, Vec<u8>)> {
    let family = udp.family();
    let transport = ETHERNET_LEN + family.header_len();
    let length = ETHERNET_LEN + family.pick(2, 4);
    let patched = |at: usize, bytes: &[u8]| {
        let mut frame = udp.frame();
        frame[at..][..bytes.len()].copy_from_slice(bytes);
        frame
    };
    let router_alert = family.pick(vec![0x94, 4, 0, 0], vec![5, 2, 0, 0, 1, 0]);
    let mut frames = vec![
        (
            "a fragment whose first is missing",
            udp.with(|p| p.fragment = Some(185)).frame(),
        ),
        (
            "a router alert",
            udp.with(|p| p.options = router_alert).frame(),
        ),
        ("ARP's ethertype", patched(12, &[0x08, 0x06])),
        ("an 802.3 length", patched(12, &[0, 100])),
        (
            "the other IP version",
            patched(ETHERNET_LEN, &[family.pick(0x65, 0x40)]),
        ),
        ("an IP length beyond the frame", patched(length, &[4, 0])),
        ("an IP length of zero", patched(length, &[0, 0])),
        (
            "a UDP length beyond the packet",
            patched(transport + 4, &[4, 0]),
        ),
        (
            "a UDP length within its header",
            patched(transport + 4, &[0, 7]),
        ),
        ("no transport header", udp.frame()[..transport].to_vec()),
        ("half a UDP header", udp.frame()[..transport + 4].to_vec()),
        ("half the payload", udp.frame()[..transport + 40].to_vec()),
        ("AH", udp.with(|p| p.protocol = 51).frame()),
    ];
    if family == Family::V4 {
        frames.push(("an IHL of 4", patched(ETHERNET_LEN, &[0x44])));
        frames.push(("an IHL of 15", patched(ETHERNET_LEN, &[0x4f])));
    }
    frames
}

fn control_traffic(udp: &Packet) -> Vec<(&'static str, Vec<u8>)> {
    let family = udp.family();
    let to = |v4, v6| udp.with(|p| p.addresses[1] = family.address(v4, v6));
    let port = |port| udp.with(|p| p.ports[1] = port);
    let packets = [
        ("ICMP", udp.with(|p| p.protocol = family.pick(1, 58))),
        ("OSPF", udp.with(|p| p.protocol = 89)),
        ("a DNS query", port(53)),
        ("a DNS answer", udp.with(|p| p.ports[0] = 53)),
        ("DHCP", port(family.pick(67, 547))),
        ("Babel", port(6696)),
        ("OLSR", port(698)),
        ("a report", port(6797)),
        ("CS6", udp.with(|p| p.dscp = 48)),
        ("a link-local group", to("224.0.0.111", "ff02::1:6")),
        ("everyone", to("255.255.255.255", "ff02::1")),
    ];
    packets.map(|(what, packet)| (what, packet.frame())).into()
}

fn limit_rows(family: Family) -> Vec<Row> {
    let udp = rig::leaving(family);
    let tcp = udp.with(|p| p.protocol = TCP);
    let nth = |n: u32| udp.with(|p| p.ports[0] = 20000 + n as u16);
    let crowded = |row: Row| (0..MAX_FLOWS).fold(row, |row, n| row.following(Hook::Out, &nth(n)));
    let harsh = |what, packet| row(what, Hook::Out, packet).for_peer().at_level(100);
    let known = nth(0);
    vec![
        harsh("the level does drop a plain datagram", &udp).dropped(),
        harsh("TCP", &tcp).leaves(&tcp, |f| f.tx.sent, 1),
        harsh("an expired lease", &udp).unleased(),
        harsh("a lease that expires within the epoch", &udp)
            .following(Hook::Out, &udp)
            .unleased(),
        harsh("an interface that the agent has not named", &udp).given(|rig| {
            rig.next_epoch()?;
            let mut control = rig.control;
            control.ports[rig::EAST].ifindex = 0;
            rig.plane.set_control(&control)
        }),
        crowded(harsh("a new flow and a full table", &udp)).counts(|c| &mut c.untracked),
        crowded(harsh("an old flow and a full table", &known))
            .following(Hook::Out, &udp)
            .dropped(),
        crowded(row(
            "arriving at a full table",
            Hook::In(WEST),
            &rig::arriving(family),
        ))
        .counts(|c| &mut c.untracked),
    ]
}
