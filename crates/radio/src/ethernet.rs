//! Between a [`Frame`] and the bytes of a TAP device. Node N has the address `02:00:00:00:00:N+1`.

use std::hash::{DefaultHasher, Hash, Hasher};

use crate::frame::{ECN, Frame};

const HEADER: usize = 14;
const IPV4: [u8; 2] = [0x08, 0x00];
const IPV6: [u8; 2] = [0x86, 0xdd];
const HOP_BY_HOP: u8 = 0;
const TCP: u8 = 6;
const UDP: u8 = 17;

/// What Linux's flow dissector reads. Options do not count, so a stamp leaves a packet in its flow.
struct Dissected<'a> {
    tos: u8,
    addresses: &'a [u8],
    protocol: u8,
    /// Absent from fragments.
    ports: Option<[u8; 4]>,
}

fn dissect<'a>(ethertype: [u8; 2], ip: &'a [u8]) -> Option<Dissected<'a>> {
    let (tos, addresses, protocol, transport) = match ethertype {
        IPV4 => {
            let header: &[u8; 20] = ip.first_chunk()?;
            let is_fragment = header[6] & 0x3f != 0 || header[7] != 0;
            let len = usize::from(header[0] & 15) * 4;
            let transport = ip.get(len..).filter(|_| !is_fragment);
            (header[1], &header[12..], header[9], transport)
        }
        IPV6 => {
            let (header, rest) = ip.split_first_chunk::<40>()?;
            let (protocol, transport) = match (header[6], rest) {
                (HOP_BY_HOP, &[next, len, ..]) => (next, rest.get(8 + 8 * usize::from(len)..)),
                (next, _) => (next, Some(rest)),
            };
            let tos = header[0] << 4 | header[1] >> 4;
            (tos, &header[8..], protocol, transport)
        }
        _ => return None,
    };
    let transport = transport.filter(|_| matches!(protocol, TCP | UDP));
    Some(Dissected {
        tos,
        addresses,
        protocol,
        ports: transport.and_then(<[u8]>::first_chunk).copied(),
    })
}

impl Frame {
    /// UDP to `control_port` is control. `None` for a runt, or an address that no node can have.
    pub fn from_ethernet(bytes: &[u8], control_port: u16) -> Option<Self> {
        let (header, packet) = bytes.split_first_chunk::<HEADER>()?;
        let to = match header[..6] {
            [first, ..] if first & 1 == 1 => None,
            [2, 0, 0, 0, 0, host] => Some(usize::from(host).checked_sub(1)?),
            _ => return None,
        };
        let ethertype = [header[12], header[13]];
        let ip = dissect(ethertype, packet);
        let mut flow = DefaultHasher::new();
        let key = ip.as_ref().map(|ip| (ip.addresses, ip.protocol, ip.ports));
        (to, ethertype, key).hash(&mut flow);
        let is_control = |ip: &Dissected| {
            ip.protocol == UDP
                && ip
                    .ports
                    .is_some_and(|p| p[2..] == control_port.to_be_bytes())
        };
        Some(Self {
            to,
            len: packet.len(),
            flow: flow.finish(),
            tos: ip.as_ref().map_or(0, |ip| ip.tos),
            control: ip.as_ref().is_some_and(is_control),
            tag: 0,
            bytes: bytes.to_vec(),
        })
    }

    /// The bytes that [`Frame::from_ethernet`] took, with the radio's mark if it set one.
    pub fn into_ethernet(mut self) -> Vec<u8> {
        if self.is_marked()
            && let Some((header, ip)) = self.bytes.split_first_chunk_mut::<HEADER>()
        {
            match [header[12], header[13]] {
                IPV4 => mark_ipv4(ip),
                _ => ip[1] |= ECN << 4,
            }
        }
        self.bytes
    }
}

/// RFC 1624, equation 3.
fn mark_ipv4(header: &mut [u8]) {
    let word = |header: &[u8], at: usize| u16::from_be_bytes([header[at], header[at + 1]]);
    let old = word(header, 0);
    header[1] |= ECN;
    let add = |a: u16, b: u16| {
        let (sum, carry) = a.overflowing_add(b);
        sum + u16::from(carry)
    };
    let checksum = !add(add(!word(header, 10), !old), word(header, 0));
    header[10..12].copy_from_slice(&checksum.to_be_bytes());
}

#[cfg(test)]
mod tests {
    use super::*;

    const CONTROL: u16 = 6797;

    fn sum(header: &[u8]) -> u16 {
        let words = header
            .chunks(2)
            .map(|w| u32::from(w[0]) << 8 | u32::from(w[1]));
        ((words.sum::<u32>() - 1) % 0xffff + 1) as u16
    }

    /// UDP to node 2, with or without eight bytes of options.
    fn datagram(ipv6: bool, tos: u8, port: u16, options: bool) -> Vec<u8> {
        let mut ip = vec![0; if ipv6 { 40 } else { 20 }];
        if ipv6 {
            ip[..2].copy_from_slice(&(0x6000 | u16::from(tos) << 4).to_be_bytes());
            ip[6] = if options { HOP_BY_HOP } else { UDP };
            ip.extend(
                options
                    .then_some([UDP, 0, 1, 4, 0, 0, 0, 0])
                    .iter()
                    .flatten(),
            );
        } else {
            ip.extend(options.then_some([1; 8]).iter().flatten());
            (ip[0], ip[1], ip[9]) = (0x40 | (ip.len() / 4) as u8, tos, UDP);
            let checksum = !sum(&ip);
            ip[10..12].copy_from_slice(&checksum.to_be_bytes());
        }
        let ethertype = if ipv6 { IPV6 } else { IPV4 };
        let addresses = [2, 0, 0, 0, 0, 3, 2, 0, 0, 0, 0, 1];
        let udp = [[0, 9], port.to_be_bytes(), [0, 8], [0, 0]];
        [&addresses[..], &ethertype, &ip, udp.as_flattened()].concat()
    }

    fn frame(bytes: &[u8]) -> Frame {
        Frame::from_ethernet(bytes, CONTROL).unwrap()
    }

    #[test]
    fn ports_tell_flows_apart_and_options_do_not() {
        for ipv6 in [false, true] {
            let [plain, stamped, report] = [(1, false), (1, true), (CONTROL, true)]
                .map(|(port, options)| frame(&datagram(ipv6, 0xb8, port, options)));
            assert_eq!((plain.to, plain.tos), (Some(2), 0xb8));
            assert_eq!((stamped.flow, stamped.len), (plain.flow, plain.len + 8));
            assert_ne!(report.flow, plain.flow);
            assert!(report.control && !stamped.control);
        }
    }

    #[test]
    fn a_mark_changes_only_the_ecn_field_and_the_checksum() {
        for (ipv6, options) in [(false, false), (false, true), (true, true)] {
            let mut marked = frame(&datagram(ipv6, 0x8a, 1, options));
            assert!(marked.mark());
            assert_eq!(marked.into_ethernet(), datagram(ipv6, 0x8b, 1, options));
        }
    }

    #[test]
    fn a_truncated_packet_is_carried_as_it_is() {
        for ipv6 in [false, true] {
            let whole = datagram(ipv6, 0, 1, true);
            for len in 0..whole.len() {
                let carried = Frame::from_ethernet(&whole[..len], CONTROL);
                let expected = (len >= HEADER).then(|| whole[..len].to_vec());
                assert_eq!(carried.map(Frame::into_ethernet), expected);
            }
        }
    }
}
