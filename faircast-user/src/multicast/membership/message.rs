//! IGMP (RFC 2236, RFC 3376) and MLD (RFC 2710, RFC 3810), from the IP header on.
//!
//! The two say the same things. Source lists are read only for whether they are empty, because the
//! relay copies whole groups.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use bytes::{Buf, BufMut};

const IGMP: u8 = 2;
const ICMPV6: u8 = 58;
const HOP_BY_HOP: u8 = 0;

const IGMP_QUERY: u8 = 0x11;
const IGMP_V1_REPORT: u8 = 0x12;
const IGMP_V2_REPORT: u8 = 0x16;
const IGMP_LEAVE: u8 = 0x17;
const IGMP_V3_REPORT: u8 = 0x22;
const IGMP_ROUTER_ADVERT: u8 = 0x30;
const MLD_QUERY: u8 = 130;
const MLD_V1_REPORT: u8 = 131;
const MLD_DONE: u8 = 132;
const MLD_V2_REPORT: u8 = 143;
const MLD_ROUTER_ADVERT: u8 = 151;

const IS_INCLUDE: u8 = 1;
const IS_EXCLUDE: u8 = 2;
const TO_INCLUDE: u8 = 3;
const TO_EXCLUDE: u8 = 4;
const ALLOW: u8 = 5;
const BLOCK: u8 = 6;

const SUPPRESS: u8 = 8;
const DECISECOND: Duration = Duration::from_millis(100);

/// What a querier tells the other routers about its timers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timing {
    pub robustness: u8,
    pub interval: Duration,
}

impl Timing {
    /// For a query that does not say (RFC 3376 sections 8.1 and 8.2).
    pub const DEFAULT: Self = Self {
        robustness: 2,
        interval: Duration::from_secs(125),
    };
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Query {
    pub from: IpAddr,
    /// `None` asks about all groups.
    pub group: Option<IpAddr>,
    pub max_response: Duration,
    pub timing: Timing,
    /// The group's timer is to be left alone: the S flag is set, or only some sources are meant.
    pub suppress: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    Query(Query),
    Join(IpAddr),
    /// From an IGMPv1 host, which never says that it leaves and is slow to answer.
    OldJoin(IpAddr),
    /// A host may have stopped listening.
    Leave(IpAddr),
}

/// A packet to send.
#[derive(Debug, PartialEq, Eq)]
pub struct Packet {
    pub to: IpAddr,
    pub bytes: Vec<u8>,
}

/// What a packet says, or `None` unless it is whole, sound and from this link.
pub fn parse(packet: &[u8]) -> Option<Vec<Event>> {
    let (from, message) = match packet.first()? >> 4 {
        4 => open_ipv4(packet)?,
        6 => open_ipv6(packet)?,
        _ => return None,
    };
    let (&[kind, code, _, _], mut rest) = message.split_first_chunk()?;
    let event = match (from.is_ipv4(), kind) {
        (true, IGMP_V3_REPORT) | (false, MLD_V2_REPORT) => return records(from, rest),
        (true, IGMP_QUERY) => {
            // Only version 3 has the floating-point form, and version 1 has no time at all.
            let deciseconds = match (rest.len(), code) {
                (4, 0) => 100,
                (4, _) => code.into(),
                _ => expand(code.into(), 4),
            };
            query(from, DECISECOND * deciseconds, rest)?
        }
        (false, MLD_QUERY) => {
            let code = rest.try_get_u32().ok()? >> 16;
            let millis = match rest.len() {
                16 => code,
                _ => expand(code, 12),
            };
            query(from, Duration::from_millis(millis.into()), rest)?
        }
        (true, IGMP_V1_REPORT) => Event::OldJoin(address(from, &mut rest)?),
        (true, IGMP_V2_REPORT) => Event::Join(address(from, &mut rest)?),
        (true, IGMP_LEAVE) => Event::Leave(address(from, &mut rest)?),
        (false, MLD_V1_REPORT) => Event::Join(address(from, &mut rest.get(4..)?)?),
        (false, MLD_DONE) => Event::Leave(address(from, &mut rest.get(4..)?)?),
        _ => return None,
    };
    Some(vec![event])
}

fn open_ipv4(packet: &[u8]) -> Option<(IpAddr, &[u8])> {
    let fixed: &[u8; 20] = packet.first_chunk()?;
    let packet = packet.get(..usize::from((&fixed[2..]).get_u16()))?;
    let (header, message) = packet.split_at_checked(usize::from(fixed[0] & 0x0f) * 4)?;
    let is_fragment = (&fixed[6..]).get_u16() & 0x3fff != 0;
    let sound = header.len() >= 20 && checksum(&[header]) == 0 && checksum(&[message]) == 0;
    let from = Ipv4Addr::from((&fixed[12..]).get_u32());
    (sound && !is_fragment && fixed[8..10] == [1, IGMP]).then_some((from.into(), message))
}

fn open_ipv6(packet: &[u8]) -> Option<(IpAddr, &[u8])> {
    let (fixed, payload) = packet.split_first_chunk::<40>()?;
    let payload = payload.get(..usize::from((&fixed[4..]).get_u16()))?;
    let &[next, options] = payload.first_chunk()?;
    let message = payload.get((usize::from(options) + 1) * 8..)?;
    let from = Ipv6Addr::from((&fixed[8..]).get_u128());
    // A host that has no address yet reports from `::` (RFC 3810 section 5.2.13).
    let on_link = from.is_unicast_link_local() || from.is_unspecified();
    let sound = next == ICMPV6 && icmpv6_checksum(&fixed[8..], message) == 0;
    (sound && on_link && fixed[6..8] == [HOP_BY_HOP, 1]).then_some((from.into(), message))
}

/// Takes an address of the same family as `like`.
fn address(like: IpAddr, bytes: &mut &[u8]) -> Option<IpAddr> {
    Some(match like {
        IpAddr::V4(_) => IpAddr::V4(bytes.try_get_u32().ok()?.into()),
        IpAddr::V6(_) => IpAddr::V6(bytes.try_get_u128().ok()?.into()),
    })
}

fn query(from: IpAddr, max_response: Duration, mut rest: &[u8]) -> Option<Event> {
    let group = address(from, &mut rest)?;
    // The older versions end here.
    let &[flags, interval, high, low] = match rest {
        [] => &[0; 4],
        _ => rest.first_chunk()?,
    };
    let mut timing = Timing::DEFAULT;
    if flags & 7 != 0 {
        timing.robustness = flags & 7;
    }
    if interval != 0 {
        timing.interval = Duration::from_secs(expand(interval.into(), 4).into());
    }
    Some(Event::Query(Query {
        from,
        group: (!group.is_unspecified()).then_some(group),
        max_response,
        timing,
        suppress: flags & SUPPRESS != 0 || [high, low] != [0, 0],
    }))
}

fn records(from: IpAddr, mut rest: &[u8]) -> Option<Vec<Event>> {
    let address_len = if from.is_ipv4() { 4 } else { 16 };
    let mut events = Vec::new();
    for _ in 0..rest.try_get_u32().ok()? as u16 {
        let [kind, auxiliary, high, low] = rest.try_get_u32().ok()?.to_be_bytes();
        let sources = usize::from(u16::from_be_bytes([high, low]));
        let group = address(from, &mut rest)?;
        rest = rest.get(sources * address_len + usize::from(auxiliary) * 4..)?;
        match (kind, sources) {
            (IS_EXCLUDE | TO_EXCLUDE, _) | (IS_INCLUDE | TO_INCLUDE | ALLOW, 1..) => {
                events.push(Event::Join(group));
            }
            (TO_INCLUDE, 0) | (BLOCK, 1..) => events.push(Event::Leave(group)),
            _ => {}
        }
    }
    Some(events)
}

/// The value of a time code with a mantissa of `bits` (RFC 3376 section 4.1.1).
fn expand(code: u32, bits: u32) -> u32 {
    if code >> (bits + 3) == 0 {
        return code;
    }
    let (exponent, mantissa) = (code >> bits & 7, code & ((1 << bits) - 1));
    (mantissa | 1 << bits) << (exponent + 3)
}

impl Query {
    /// As IGMPv3 or MLDv2, which older hosts answer too. Times must be short enough to need no
    /// exponent: 12 s for the response, and 127 s for the interval.
    pub fn to_packet(self) -> Packet {
        let millis = self.max_response.as_millis();
        let (mut message, all_hosts) = match self.from {
            IpAddr::V4(_) => (
                vec![IGMP_QUERY, (millis / 100) as u8, 0, 0],
                IpAddr::from([224, 0, 0, 1]),
            ),
            IpAddr::V6(_) => (
                vec![MLD_QUERY, 0, 0, 0, (millis >> 8) as u8, millis as u8, 0, 0],
                IpAddr::from([0xff02, 0, 0, 0, 0, 0, 0, 1]),
            ),
        };
        match self.group {
            Some(group) => message.extend(octets(group)),
            None => message.put_bytes(0, octets(self.from).len()),
        }
        message.put_u8(self.timing.robustness | if self.suppress { SUPPRESS } else { 0 });
        message.extend([self.timing.interval.as_secs() as u8, 0, 0]);
        seal(self.from, self.group.unwrap_or(all_hosts), message)
    }
}

/// Asks snooping switches, and the router's own bridge, for all multicast (RFC 4286 section 3).
pub fn router_advert(from: IpAddr, every: Duration, timing: Timing) -> Packet {
    let (kind, all_snoopers) = match from {
        IpAddr::V4(_) => (IGMP_ROUTER_ADVERT, [224, 0, 0, 106].into()),
        IpAddr::V6(_) => (MLD_ROUTER_ADVERT, [0xff02, 0, 0, 0, 0, 0, 0, 0x6a].into()),
    };
    let mut message = vec![kind, every.as_secs() as u8, 0, 0];
    message.put_u16(timing.interval.as_secs() as u16);
    message.put_u16(timing.robustness.into());
    seal(from, all_snoopers, message)
}

/// Fills in the checksum, and adds an IP header with a TTL of 1 and a router alert.
pub fn seal(from: IpAddr, to: IpAddr, mut message: Vec<u8>) -> Packet {
    let addresses = [octets(from), octets(to)].concat();
    let len_with = |headers: usize| ((headers + message.len()) as u16).to_be_bytes();
    let (mut bytes, sum);
    if from.is_ipv4() {
        let [high, low] = len_with(24);
        let fixed = [0x46, 0xc0, high, low, 0, 0, 0x40, 0, 1, IGMP, 0, 0];
        bytes = [&fixed[..], &addresses, &[0x94, 4, 0, 0]].concat();
        let header_sum = checksum(&[&bytes]);
        bytes[10..12].copy_from_slice(&header_sum.to_be_bytes());
        sum = checksum(&[&message]);
    } else {
        let [high, low] = len_with(8);
        let fixed = [0x60, 0, 0, 0, high, low, HOP_BY_HOP, 1];
        bytes = [&fixed[..], &addresses, &[ICMPV6, 0, 5, 2, 0, 0, 1, 0]].concat();
        sum = icmpv6_checksum(&addresses, &message);
    }
    message[2..4].copy_from_slice(&sum.to_be_bytes());
    bytes.extend(message);
    Packet { to, bytes }
}

fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(v4) => v4.octets().to_vec(),
        IpAddr::V6(v6) => v6.octets().to_vec(),
    }
}

fn icmpv6_checksum(addresses: &[u8], message: &[u8]) -> u16 {
    let len = (message.len() as u16).to_be_bytes();
    checksum(&[addresses, &len, &[0, ICMPV6], message])
}

/// RFC 1071. Only the last part may have an odd length.
fn checksum(parts: &[&[u8]]) -> u16 {
    let words = parts.iter().flat_map(|part| part.chunks(2));
    !words.fold(0u16, |sum, word| {
        let word = u16::from_be_bytes([word[0], word.get(1).copied().unwrap_or(0)]);
        let (sum, carry) = sum.overflowing_add(word);
        sum + u16::from(carry)
    })
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;

    const V4: [&str; 2] = ["192.168.1.7", "239.1.2.3"];
    const V6: [&str; 2] = ["fe80::7", "ff05::1:3"];

    fn addresses(family: [&str; 2]) -> [IpAddr; 2] {
        family.map(|address| address.parse().unwrap())
    }

    /// A packet of `head`, the family's group, and `tail`.
    fn packet(family: [&str; 2], head: &[u8], tail: &[u8]) -> Vec<u8> {
        let [host, group] = addresses(family);
        seal(host, group, [head, &octets(group), tail].concat()).bytes
    }

    #[test]
    fn older_hosts_join_and_leave() {
        let rows = [
            (V4, &[0x12, 0, 0, 0][..], Event::OldJoin as fn(_) -> _),
            (V4, &[0x16, 0, 0, 0], Event::Join),
            (V4, &[0x17, 0, 0, 0], Event::Leave),
            (V6, &[131, 0, 0, 0, 0, 0, 0, 0], Event::Join),
            (V6, &[132, 0, 0, 0, 0, 0, 0, 0], Event::Leave),
        ];
        for (family, head, event) in rows {
            let expected = vec![event(addresses(family)[1])];
            assert_eq!(parse(&packet(family, head, &[])), Some(expected));
        }
    }

    #[test]
    fn each_record_of_a_report_is_read() {
        for (family, kind) in [(V4, 0x22), (V6, 143)] {
            let [host, group] = addresses(family);
            let mut message = vec![kind, 0, 0, 0, 0, 0, 0, 14];
            for (record, sources) in (1..=7).flat_map(|record| [(record, 0), (record, 2)]) {
                message.extend([record, 1, 0, sources]);
                message.extend(octets(group));
                message.extend(octets(host).repeat(sources.into()));
                message.extend([0xaa; 4]);
            }
            let (join, leave) = (Event::Join(group), Event::Leave(group));
            let expected = vec![join, join, join, leave, join, join, join, join, leave];
            let whole = seal(host, group, message.clone());
            assert_eq!(parse(&whole.bytes), Some(expected));
            message.pop();
            assert_eq!(parse(&seal(host, group, message).bytes), None);
        }
    }

    #[test]
    fn queries_of_every_version_give_their_times() {
        let rows: [(_, &[u8], &[u8], _); 6] = [
            (V4, &[0x11, 0, 0, 0], &[], Some((10_000, 2, 125))),
            (V4, &[0x11, 200, 0, 0], &[], Some((20_000, 2, 125))),
            (
                V4,
                &[0x11, 0x91, 0, 0],
                &[3, 0xff, 0, 0],
                Some((27_200, 3, 31_744)),
            ),
            (V4, &[0x11, 100, 0, 0], &[2, 125], None),
            (
                V6,
                &[130, 0, 0, 0, 0x90, 1, 0, 0],
                &[],
                Some((0x9001, 2, 125)),
            ),
            (
                V6,
                &[130, 0, 0, 0, 0x90, 1, 0, 0],
                &[0, 20, 0, 0],
                Some((0x1001 << 4, 2, 20)),
            ),
        ];
        for (family, head, tail, expected) in rows {
            let times = parse(&packet(family, head, tail)).map(|events| match events[..] {
                [
                    Event::Query(Query {
                        max_response,
                        timing,
                        ..
                    }),
                ] => (
                    max_response.as_millis(),
                    timing.robustness,
                    timing.interval.as_secs(),
                ),
                _ => panic!("{events:?}"),
            });
            assert_eq!(times, expected, "{head:?} {tail:?}");
        }
    }

    #[test]
    fn a_query_reads_back() {
        for [from, group] in [V4, V6].map(addresses) {
            for group in [None, Some(group)] {
                let query = Query {
                    from,
                    group,
                    max_response: Duration::from_secs(5),
                    timing: Timing::DEFAULT,
                    suppress: group.is_some(),
                };
                let events = parse(&query.to_packet().bytes);
                assert_eq!(events, Some(vec![Event::Query(query)]));
            }
        }
    }

    #[test]
    fn damaged_and_routed_packets_are_refused() {
        let v4 = packet(V4, &[0x16, 0, 0, 0], &[]);
        let v6 = packet(V6, &[131, 0, 0, 0, 0, 0, 0, 0], &[]);
        // No checksum covers the flow label or the options of IPv6.
        for (packet, covered) in [(v4, [0..20, 20..32]), (v6, [4..42, 48..72])] {
            assert!((0..packet.len()).all(|len| parse(&packet[..len]).is_none()));
            for at in covered.into_iter().flatten() {
                let mut damaged = packet.clone();
                damaged[at] ^= 2;
                assert_eq!(parse(&damaged), None, "byte {at}");
            }
        }
        let global = packet(["2001:db8::7", V6[1]], &[131, 0, 0, 0, 0, 0, 0, 0], &[]);
        assert_eq!(parse(&global), None);
    }

    #[test]
    fn any_message_yields_no_more_events_than_it_has_room_for() {
        let mut rng = Rng::with_seed(1);
        for _ in 0..20_000 {
            let [host, group] = addresses(if rng.bool() { V4 } else { V6 });
            let kind = rng.choice([0x11, 0x16, 0x22, 130, 131, 143]).unwrap();
            let mut message = vec![kind, rng.u8(..), 0, 0];
            message.extend((0..rng.u8(..60)).map(|_| rng.u8(..) >> rng.u8(..8) >> rng.u8(..8)));
            let room = message.len() / 8;
            let events = parse(&seal(host, group, message).bytes);
            assert!(events.unwrap_or_default().len() <= room);
        }
    }
}
