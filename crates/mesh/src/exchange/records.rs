//! The bodies of three kinds of record: complaints, tallies and group losses.
//! `docs/reference/protocol.md` has the layouts. Those of the mesh key are in `auth`, and those of
//! multicast in `odmrp`.

use std::net::Ipv4Addr;

use bytes::{Buf, BufMut};
use faircast_common::Mac;
use faircast_common::share::Share;
use faircast_common::stamp::Stamp;

use crate::measure::Meter;
use crate::units::{Airtime, Rate};

/// No complaint starts with more hops, so a forged one goes no further than a real one.
pub const MAX_HOPS: u8 = 4;

/// What a complaint asks for. Flows with congestion control may take `headroom` times the air of its
/// subject.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Request {
    /// A queue overflows. Every stream in reach, the subject too, is to lose `level` in all.
    Yield { level: f32, headroom: f32 },
    /// The same, of the flows on the link that the subject names. A brief one would be over before the
    /// hops further up had heard of it.
    ThinLink {
        level: f32,
        headroom: f32,
        is_brief: bool,
    },
    /// Frames collide. Flows about as heavy as the subject are to come down to `level`.
    Match { level: f32 },
    /// The lambda of the paper's law.
    Paper { lambda: f32 },
    /// The subject is thinned further on, so the hop before may as well do it.
    ThinEarlier { level: f32 },
    /// The subject backs off, and is short of air. No host in reach is to take more than `headroom` times
    /// its load. While it starves, streams that take more are to lose up to `level`.
    Share {
        level: f32,
        headroom: f32,
        scope: Scope,
    },
    /// Nothing: a flow that was yielding has stopped, so there may be room.
    Relief,
}

/// Whom a request is meant for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Scope {
    /// The subject may be video: a stream that is fragile, or a flow that backs off but keeps a pace.
    pub is_stream: bool,
    /// Only the routers that send the subject.
    pub is_local: bool,
}

/// A [`Request`]'s number on the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Cause {
    Queue = 0,
    Link = 1,
    Collision = 2,
    Paper = 3,
    Downstream = 4,
    Relief = 6,
    Share = 7,
}

impl Cause {
    /// As in the JSON and the metrics.
    pub fn name(self) -> &'static str {
        match self {
            Self::Queue => "queue",
            Self::Link => "link",
            Self::Collision => "collision",
            Self::Paper => "paper",
            Self::Downstream => "downstream",
            Self::Relief => "relief",
            Self::Share => "share",
        }
    }
}

/// How much air a flow would take on one hop if nothing were lost or dropped.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Load {
    /// In steps of 9% on the wire.
    pub rate: Rate,
    /// Where the radio tells.
    pub cost: Option<Airtime>,
    pub is_group: bool,
    /// It is a group that goes by copies, and so is priced as unicast.
    pub is_copied: bool,
}

impl Load {
    /// Where a radio does not tell, a broadcast is taken to be this many times slower than unicast.
    /// Overrating a rival only has it yield as much as the subject does.
    const BROADCAST: f32 = 4.0;

    /// Of a flow that crosses its hop in broadcasts if `is_group`.
    pub(crate) fn of(meter: &Meter, cost: Option<Airtime>, is_group: bool) -> Self {
        Self {
            rate: meter.source_rate(),
            cost,
            is_group,
            is_copied: meter.is_multicast() && !is_group,
        }
    }

    /// The air that a byte of this flow takes, over that of a byte of `other`.
    pub fn dearer(self, other: Self) -> f32 {
        match (self.cost, other.cost) {
            (Some(own), Some(theirs)) => own / theirs,
            _ if self.is_group && !other.is_group => Self::BROADCAST,
            _ => 1.0,
        }
    }

    /// This flow's air over that of `other`.
    pub fn over(self, other: Self) -> f32 {
        self.rate * self.dearer(other) / other.rate.max(Rate(1.0))
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Complaint {
    pub cause: Cause,
    /// How much further it may be relayed.
    pub hops_left: u8,
    /// So many of those go unused. The others tell how far it has come.
    pub spare_hops: u8,
    /// Counts the origin's complaints, so that the newest wins whichever way it comes.
    pub sequence: u8,
    /// With `cause` and `headroom`, the [`Request`]. 0 withdraws it.
    pub lambda: f32,
    /// The subject's.
    pub load: Load,
    pub headroom: f32,
    pub scope: Scope,
    /// The suffering flow as [`short_id`]; for [`Cause::Link`], the sender as [`short_mac`].
    pub subject: u32,
    pub origin: Mac,
    /// For the operator's eyes only.
    pub address: Option<Ipv4Addr>,
    /// Not on the wire: this router's ports that share the air in question, as a set of slots.
    pub ports: u8,
}

pub fn short_id(id: u64) -> u32 {
    id as u32
}

pub fn short_mac([_, _, low @ ..]: Mac) -> u32 {
    u32::from_be_bytes(low)
}

/// Steps of the rate's byte for each doubling.
const RATE_STEPS: f32 = 8.0;

pub fn rate_to_byte(rate: f32) -> u8 {
    (rate.log2() * RATE_STEPS).round() as u8
}

fn rate_from_byte(byte: u8) -> f32 {
    (f32::from(byte) / RATE_STEPS).exp2()
}

/// A cost is sent as the rate of a link that carries so many bytes in 2^-4 s, which fits a byte up to
/// far beyond Wi-Fi's rates.
const COST_UNIT: f32 = 1.0 / 16.0;

impl Complaint {
    /// The lambda of a request that thins nothing, since 0 would withdraw it.
    const LEAST: f32 = 1.0 / 65535.0;

    pub fn request(&self) -> Request {
        let (level, headroom) = (
            self.lambda * f32::from(self.lambda > Self::LEAST),
            self.headroom,
        );
        match self.cause {
            Cause::Queue => Request::Yield { level, headroom },
            Cause::Link => Request::ThinLink {
                level,
                headroom,
                is_brief: self.scope.is_local,
            },
            Cause::Collision => Request::Match { level },
            Cause::Paper => Request::Paper { lambda: level },
            Cause::Downstream => Request::ThinEarlier { level },
            Cause::Relief => Request::Relief,
            Cause::Share => Request::Share {
                level,
                headroom,
                scope: self.scope,
            },
        }
    }

    #[must_use]
    pub fn asking(mut self, request: Request) -> Self {
        let (cause, level, headroom) = match request {
            Request::Yield { level, headroom } => (Cause::Queue, level, headroom),
            Request::ThinLink {
                level,
                headroom,
                is_brief,
            } => {
                self.scope.is_local = is_brief;
                (Cause::Link, level, headroom)
            }
            Request::Match { level } => (Cause::Collision, level, 1.0),
            Request::Paper { lambda } => (Cause::Paper, lambda, 1.0),
            Request::ThinEarlier { level } => (Cause::Downstream, level, 1.0),
            Request::Share {
                level,
                headroom,
                scope,
            } => {
                self.scope = scope;
                (Cause::Share, level, headroom)
            }
            Request::Relief => (Cause::Relief, 0.0, 1.0),
        };
        Self {
            cause,
            lambda: level.max(Self::LEAST),
            headroom,
            ..self
        }
    }

    /// Whether it is still to be passed on.
    pub fn travels(&self) -> bool {
        self.hops_left > self.spare_hops
    }

    /// One that asks for nothing.
    pub fn blank(cause: Cause, origin: Mac, address: Option<Ipv4Addr>) -> Self {
        Self {
            cause,
            hops_left: 0,
            spare_hops: 0,
            sequence: 0,
            lambda: 0.0,
            load: Load::default(),
            headroom: 1.0,
            scope: Scope::default(),
            subject: 0,
            origin,
            address,
            ports: 0,
        }
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut body = Vec::with_capacity(22);
        body.put_u8((self.cause as u8) << 4 | self.hops_left & 0x0f);
        body.put_u8(self.sequence);
        body.put_u16(Share::from_f32(self.lambda).0);
        body.put_u8(rate_to_byte(self.load.rate.0));
        body.put_u32(self.subject);
        body.put_slice(&self.origin);
        body.put_u32(self.address.map_or(0, Ipv4Addr::to_bits));
        let flags = [
            self.load.is_copied,
            self.scope.is_local,
            self.scope.is_stream,
            self.load.is_group,
        ];
        let flags = flags.iter().fold(0, |all, flag| all << 1 | u8::from(*flag));
        body.put_u8(flags << 4 | self.spare_hops & 0x0f);
        body.put_u8(rate_to_byte(self.headroom));
        body.put_u8((self.load.cost).map_or(0, |cost| rate_to_byte(COST_UNIT / cost.0)));
        body
    }

    /// `None` if it is too short, or has a cause that this version does not know.
    pub fn decode(mut body: &[u8]) -> Option<Self> {
        let first = body.try_get_u8().ok()?;
        let causes = [
            Cause::Queue,
            Cause::Link,
            Cause::Collision,
            Cause::Paper,
            Cause::Downstream,
            Cause::Relief,
            Cause::Share,
        ];
        let cause = causes.into_iter().find(|it| *it as u8 == first >> 4)?;
        let (sequence, lambda) = (body.try_get_u8().ok()?, body.try_get_u16().ok()?);
        let (rate, subject) = (body.try_get_u8().ok()?, body.try_get_u32().ok()?);
        let origin = take(&mut body)?;
        let address = Ipv4Addr::from(take::<4>(&mut body)?);
        let [flags, headroom, cost] = take(&mut body)?;
        Some(Self {
            cause,
            hops_left: first & 0x0f,
            spare_hops: flags & 0x0f,
            sequence,
            lambda: Share(lambda).to_f32(),
            load: Load {
                rate: Rate(rate_from_byte(rate)),
                cost: (cost != 0).then(|| Airtime(COST_UNIT / rate_from_byte(cost))),
                is_group: flags & 0x10 != 0,
                is_copied: flags & 0x80 != 0,
            },
            headroom: rate_from_byte(headroom),
            scope: Scope {
                is_stream: flags & 0x20 != 0,
                is_local: flags & 0x40 != 0,
            },
            subject,
            origin,
            address: Some(address).filter(|address| !address.is_unspecified()),
            ports: 0,
        })
    }
}

/// A stamp for a flow whose packets have no room for one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tally {
    pub flow: u64,
    pub next_hop: Mac,
    /// Its TTL starts at 255 and falls with each hop, which tells upstream from downstream.
    pub stamp: Stamp,
}

impl Tally {
    pub fn encode(&self) -> Vec<u8> {
        [
            &self.flow.to_be_bytes()[..],
            &self.next_hop,
            &self.stamp.to_bytes(),
        ]
        .concat()
    }

    pub fn decode(mut body: &[u8]) -> Option<Self> {
        Some(Self {
            flow: body.try_get_u64().ok()?,
            next_hop: take(&mut body)?,
            stamp: Stamp::from_bytes(take(&mut body)?),
        })
    }
}

/// A sample of a group's members. The subject and the rate are as in a complaint.
pub struct GroupLoss {
    pub subject: u32,
    pub rate: f32,
    pub members: Vec<MemberLoss>,
}

pub struct MemberLoss {
    pub tag: u16,
    pub loss: f32,
    pub hops_left: u8,
    /// Seconds since it was measured; at most 31 on the wire.
    pub age: u64,
}

impl GroupLoss {
    pub fn encode(&self) -> Vec<u8> {
        let mut body = self.subject.to_be_bytes().to_vec();
        body.put_u8(rate_to_byte(self.rate));
        for member in &self.members {
            body.put_u16(member.tag);
            body.put_u8(Share::from_f32(member.loss).to_byte());
            body.put_u8(member.hops_left << 5 | member.age.min(0x1f) as u8);
        }
        body
    }

    pub fn decode(mut body: &[u8]) -> Option<Self> {
        let member = |&[high, low, loss, travel]: &[u8; 4]| MemberLoss {
            tag: u16::from_be_bytes([high, low]),
            loss: Share::from_byte(loss).to_f32(),
            hops_left: travel >> 5,
            age: (travel & 0x1f).into(),
        };
        Some(Self {
            subject: body.try_get_u32().ok()?,
            rate: rate_from_byte(body.try_get_u8().ok()?),
            members: body.as_chunks().0.iter().map(member).collect(),
        })
    }
}

/// Adds a record to a report.
pub fn put(report: &mut Vec<u8>, kind: u8, body: &[u8]) {
    if let Ok(len) = u8::try_from(body.len()) {
        report.extend([kind, len]);
        report.extend(body);
    }
}

fn take<const N: usize>(body: &mut &[u8]) -> Option<[u8; N]> {
    let (first, rest) = body.split_first_chunk()?;
    *body = rest;
    Some(*first)
}
