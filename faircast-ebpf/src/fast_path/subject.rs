//! A packet, as far as a [`Proof`] speaks of it.

use faircast_common::flow::Flow;
use faircast_common::header::{self, ESP, Header, TCP};
use faircast_common::marking;
use faircast_common::proof::{Likeness, Proof};
use faircast_common::stamp::Be16;
use faircast_common::tuple::{Tuple, mix};

use crate::frame::{self, ETHERNET, Frame};
use crate::maps;
use crate::shortcut::Headers;

/// Where [`Subject::tcp`] starts in TCP's header.
const TCP_FLAGS: u32 = 12;

#[derive(Clone, Copy)]
pub struct Subject<H> {
    pub headers: Headers<H>,
    /// TCP's offset and flags, window and checksum. Zero in UDP.
    tcp: [Be16; 3],
    /// The bytes that the first stage will take out.
    stamp_len: u32,
}

impl<H: Header> Subject<H> {
    /// One with no stamp, read in place.
    #[inline(always)]
    pub fn peek(frame: impl Frame) -> Option<Self> {
        let headers = frame.peek::<Headers<H>, ETHERNET>()?;
        let tcp = match headers.ip.plain_protocol() {
            TCP => *maps::value(frame.at(ETHERNET + H::LEN + TCP_FLAGS))?,
            _ => Default::default(),
        };
        Some(Self {
            headers,
            tcp,
            stamp_len: 0,
        })
    }

    /// As the first stage will leave it.
    #[inline(always)]
    pub fn load(frame: impl Frame) -> Option<Self> {
        let mut ip = frame.load::<H>(ETHERNET)?;
        let stamp_len = match ip.may_hold_stamp() {
            true => ip
                .remove_stamp(&frame.load(ETHERNET + H::LEN)?)
                .map(|_| H::STAMP_LEN)?,
            false => 0,
        };
        // Only its flow's entry tells whether this is the packet's own DSCP.
        if marking::original(ip.tos()).is_some() {
            return None;
        }
        let start = ETHERNET + H::LEN + stamp_len;
        let transport = frame.load(start)?;
        let tcp = match ip.plain_protocol() {
            TCP => frame.load(start + TCP_FLAGS)?,
            _ => Default::default(),
        };
        Some(Self {
            headers: Headers { ip, transport },
            tcp,
            stamp_len,
        })
    }

    #[inline(always)]
    pub fn is_tcp(&self) -> bool {
        self.headers.ip.plain_protocol() == TCP
    }

    #[inline(always)]
    pub fn opens_a_connection(&self) -> bool {
        const SYN: u16 = 0x02;
        self.tcp[0].get() & SYN != 0
    }

    /// Whether it is of a kind that needs nothing from Linux but a route.
    #[inline(always)]
    pub fn is_eligible(&self, frame: impl Frame) -> bool {
        const URG_ACK_RST_SYN_FIN: u16 = 0x37;
        const ACK: u16 = 0x10;
        let ip = &self.headers.ip;
        let is_sound = self.headers.are_whole()
            && ip.is_sound()
            && ETHERNET + ip.packet_len() + self.stamp_len <= frame.len();
        if !is_sound || ip.ttl() <= 1 || ip.plain_protocol() == ESP {
            return false;
        }
        if self.is_tcp() && self.tcp[0].get() & URG_ACK_RST_SYN_FIN != ACK {
            return false;
        }
        if let Some(skb) = frame.skb() {
            return skb.is_for_this_host();
        }
        let checksum = match self.is_tcp() {
            true => self.tcp[2],
            false => self.headers.transport[3],
        };
        // A sender on the same machine leaves the checksum for the hardware to finish, and XDP would
        // lose the note that says so.
        checksum.get() != header::pseudo_sum(ip)
    }

    /// A flow's key is a hash that anyone can aim at, so it must not open the firewall.
    #[inline(always)]
    pub fn belongs_to(&self, Flow { tuple, .. }: &Flow) -> bool {
        let ([source, destination, ..], ip) = (self.headers.transport, &self.headers.ip);
        let own = Tuple::new(ip, ip.plain_protocol(), [source, destination]);
        let differ =
            |[a, b, c, d]: [u32; 4], [w, x, y, z]: [u32; 4]| (a ^ w) | (b ^ x) | (c ^ y) | (d ^ z);
        let ports = (own.src_port ^ tuple.src_port) | (own.dst_port ^ tuple.dst_port);
        let rest = u32::from(ports) | u32::from(own.protocol ^ tuple.protocol);
        differ(own.src, tuple.src) | differ(own.dst, tuple.dst) | rest == 0
    }

    /// For one that arrives.
    #[inline(always)]
    pub fn likeness(&self, frame: impl Frame) -> Likeness {
        Likeness {
            handling: self.headers.ip.handling(),
            sender: frame.ethernet(ETHERNET).src,
            ttl: self.headers.ip.ttl(),
            port: maps::slot(frame.ifindex()),
        }
    }

    /// The same as comparing [`Self::likeness`], with no search for the port.
    #[inline(always)]
    pub fn is_like(&self, frame: impl Frame, likeness: &Likeness) -> bool {
        self.headers.ip.handling() == likeness.handling
            && self.headers.ip.ttl() == likeness.ttl
            && maps::port(likeness.port).ifindex == frame.ifindex()
            && frame::is_same(frame.ethernet(ETHERNET).src, likeness.sender)
    }

    #[inline(always)]
    pub fn is_covered(&self, frame: impl Frame, proof: &Proof) -> bool {
        proof.covers(maps::control(), self.wire_len(frame)) && self.is_like(frame, &proof.likeness)
    }

    /// The IP bytes of each packet on the wire.
    #[inline(always)]
    pub fn wire_len(&self, frame: impl Frame) -> u32 {
        match frame.segment_len() {
            0 => self.headers.ip.packet_len(),
            payload if self.is_tcp() => H::LEN + 4 * u32::from(self.tcp[0].get() >> 12) + payload,
            payload => H::LEN + 8 + payload,
        }
    }

    /// Of what no router changes. The checksum stands for the payload.
    #[inline(always)]
    pub fn digest(&self) -> u16 {
        let ([_, _, a, b], [c, d, e]) = (self.headers.transport, self.tcp);
        let pair = |high: Be16, low: Be16| u64::from(high.get()) << 16 | u64::from(low.get());
        let ip = &self.headers.ip;
        let rest = u64::from(ip.identity()) << 32 | u64::from(ip.packet_len()) << 16;
        let hash = mix(
            mix(0, pair(a, b) << 32 | pair(c, d)),
            rest | u64::from(e.get()),
        );
        (hash >> 48) as u16
    }
}
