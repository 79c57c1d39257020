//! The body of a join query and of a join reply. `docs/reference/protocol.md` has the layout.

use std::net::IpAddr;
use std::time::Duration;

use bytes::{Buf, BufMut};
use faircast_common::report::{Record, kind};

use super::is_routed_group;

pub const MAX_HOPS: usize = 32;

const IPV6: u8 = 1;
const ASKS: u8 = 2;
const ENDED: u8 = 4;
const SUSPECT: u8 = 8;
// `second` has the next flag.
const FIXED: u8 = 32;
const COPIES: u8 = 64;
const CALM: u8 = 128;

const NO_ROUTE: u8 = u8::MAX;
const HOLD_UNIT: Duration = Duration::from_millis(100);

/// A node's name in the paths of one tree.
pub type Tag = u16;

/// All that one node sends into the mesh for one group.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct TreeId {
    pub group: IpAddr,
    /// Drawn when the stream starts, so a restart is a new tree and owes the old nothing.
    pub origin: u32,
}

/// The way from the source to the sender of an advert.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Route {
    /// The nodes after the source, ending with the sender.
    pub path: Vec<Tag>,
    /// The sum over the links.
    pub cost: u8,
    /// The nodes at the end of the path that would relay for nobody but the sender's children.
    pub spur: u8,
}

/// Where one node stands in one tree.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Advert {
    pub tree: TreeId,
    /// The newest of the source's queries that the sender knows of.
    pub round: u16,
    /// The source has stopped, as of that round.
    pub ended: bool,
    /// Counts the sender's adverts, so that a neighbour can tell how many it misses.
    pub serial: u8,
    pub route: Option<Route>,
    /// A join reply: the sender needs the node before it on the path to relay.
    pub joins: bool,
    /// The sender wants an answer: from that node, or from anyone if it has no route.
    pub asks: bool,
    /// How long the sender will go on relaying. This is the acknowledgement of a reply.
    pub hold: Duration,
    /// The neighbours that it relays for.
    pub children: u8,
    /// A relay that has fallen silent.
    pub suspect: Option<Tag>,
    /// The sender is configured to relay the group, whoever asks.
    pub fixed: bool,
    /// It sends the group as copies.
    pub copies: bool,
    /// It is one of a crowd, and speaks seldom.
    pub calm: bool,
}

impl Advert {
    pub fn path(&self) -> &[Tag] {
        self.route.as_ref().map_or(&[], |route| &route.path)
    }

    pub fn is_reply_to(&self, tag: Tag) -> bool {
        self.joins && self.path().iter().nth_back(1) == Some(&tag)
    }

    pub(super) fn encoded_len(&self) -> usize {
        let group = if self.tree.group.is_ipv6() { 16 } else { 4 };
        12 + group + 2 * (self.path().len() + usize::from(self.suspect.is_some()))
    }

    pub fn encode(&self) -> (u8, Vec<u8>) {
        let flag = |bit: u8, on: bool| if on { bit } else { 0 };
        let route = self.route.as_ref();
        let mut body = Vec::new();
        body.put_u8(
            flag(IPV6, self.tree.group.is_ipv6())
                | flag(ASKS, self.asks)
                | flag(ENDED, self.ended)
                | flag(SUSPECT, self.suspect.is_some())
                | flag(FIXED, self.fixed)
                | flag(COPIES, self.copies)
                | flag(CALM, self.calm),
        );
        body.put_u8(self.serial);
        body.put_u16(self.round);
        body.put_u32(self.tree.origin);
        body.put_u8(route.map_or(NO_ROUTE, |route| route.cost.min(NO_ROUTE - 1)));
        body.put_u8(u8::try_from(self.hold.as_millis() / HOLD_UNIT.as_millis()).unwrap_or(u8::MAX));
        body.put_u8(self.children.min(3) << 6 | route.map_or(0, |route| route.spur.min(0x3f)));
        body.put_u8(self.path().len() as u8);
        match self.tree.group {
            IpAddr::V4(group) => body.put_u32(group.to_bits()),
            IpAddr::V6(group) => body.put_u128(group.to_bits()),
        }
        for &tag in self.path().iter().chain(&self.suspect) {
            body.put_u16(tag);
        }
        if self.joins {
            (kind::JOIN_REPLY, body)
        } else {
            (kind::JOIN_QUERY, body)
        }
    }

    pub fn decode(record: Record) -> Option<Self> {
        let joins = match record.kind {
            kind::JOIN_QUERY => false,
            kind::JOIN_REPLY => true,
            _ => return None,
        };
        let (&[flags, serial], mut rest) = record.body.split_first_chunk()?;
        let round = rest.try_get_u16().ok()?;
        let origin = rest.try_get_u32().ok()?;
        let (&[cost, hold, shape, hops], mut rest) = rest.split_first_chunk()?;
        let group = match flags & IPV6 {
            0 => IpAddr::V4(rest.try_get_u32().ok()?.into()),
            _ => IpAddr::V6(rest.try_get_u128().ok()?.into()),
        };
        if !is_routed_group(group) || usize::from(hops) > MAX_HOPS {
            return None;
        }
        let path = (0..hops)
            .map(|_| rest.try_get_u16().ok())
            .collect::<Option<_>>()?;
        let suspect = match flags & SUSPECT {
            0 => None,
            _ => Some(rest.try_get_u16().ok()?),
        };
        let spur = shape & 0x3f;
        Some(Self {
            tree: TreeId { group, origin },
            round,
            ended: flags & ENDED != 0,
            serial,
            route: (cost != NO_ROUTE).then_some(Route { path, cost, spur }),
            joins,
            asks: flags & ASKS != 0,
            hold: HOLD_UNIT * hold.into(),
            children: shape >> 6,
            suspect,
            fixed: flags & FIXED != 0,
            copies: flags & COPIES != 0,
            calm: flags & CALM != 0,
        })
    }
}

/// Serial number arithmetic (RFC 1982).
pub fn is_newer(round: u16, than: u16) -> bool {
    round.wrapping_sub(than).cast_signed() > 0
}

#[cfg(test)]
mod tests {
    use super::*;

    const BYTES: [u8; 22] = [
        0x4a, 7, 1, 2, 0xde, 0xad, 0xbe, 0xef, 9, 65, 0x82, 2, 239, 77, 0, 1, 0x11, 0x12, 0x21,
        0x22, 0x31, 0x32,
    ];

    fn decode(body: &[u8]) -> Option<Advert> {
        let kind = kind::JOIN_REPLY;
        Advert::decode(Record { kind, body })
    }

    #[test]
    fn layout_is_as_documented() {
        let advert = Advert {
            tree: TreeId {
                group: [239, 77, 0, 1].into(),
                origin: 0xdead_beef,
            },
            round: 0x0102,
            ended: false,
            serial: 7,
            route: Some(Route {
                path: vec![0x1112, 0x2122],
                cost: 9,
                spur: 2,
            }),
            joins: true,
            asks: true,
            hold: Duration::from_millis(6500),
            children: 2,
            suspect: Some(0x3132),
            fixed: false,
            copies: true,
            calm: false,
        };
        assert_eq!(advert.encode(), (kind::JOIN_REPLY, BYTES.to_vec()));
        assert!(advert.is_reply_to(0x1112));
        assert_eq!(decode(&BYTES), Some(advert));
    }

    #[test]
    fn every_hold_is_sent_exactly() {
        for hold in 0..=u8::MAX {
            let mut body = BYTES;
            body[9] = hold;
            assert_eq!(decode(&body).unwrap().encode().1, body);
        }
    }

    #[test]
    fn a_body_may_grow_but_not_shrink() {
        let mut longer = [&BYTES[..], &[1, 2, 3]].concat();
        longer[0] |= 0x10;
        assert_eq!(decode(&longer), decode(&BYTES));
        assert!((0..BYTES.len()).all(|len| decode(&BYTES[..len]).is_none()));
    }

    #[test]
    fn a_second_upstream_follows_the_last_field() {
        use super::super::second;

        let mut advert = decode(&BYTES).unwrap();
        let mut body = BYTES.to_vec();
        assert_eq!(second::named(&advert, &[&body[..], &[1, 2]].concat()), None);
        second::append(&mut body, 0x4142);
        assert_eq!(body, [&[0x5a], &BYTES[1..], &[0x41, 0x42]].concat());
        assert_eq!(decode(&body).as_ref(), Some(&advert));
        assert_eq!(second::named(&advert, &body), Some(0x4142));
        assert_eq!(second::named(&advert, &body[..body.len() - 1]), None);

        (advert.tree.group, advert.suspect) = ("ff05::1".parse().unwrap(), None);
        assert_eq!(advert.encoded_len(), advert.encode().1.len());
    }

    #[test]
    fn only_routed_groups_have_trees() {
        for address in [[224, 0, 0, 251], [10, 0, 0, 1]] {
            let mut body = BYTES;
            body[12..16].copy_from_slice(&address);
            assert_eq!(decode(&body), None);
        }
    }
}
