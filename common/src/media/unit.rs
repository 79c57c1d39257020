//! What the parser makes of one packet.

use crate::tuple::extra_precedence;

/// From 0, which goes last, to 7, which goes first.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank(pub u8);

impl Rank {
    /// Parameter sets, tables and audio.
    pub const ESSENTIAL: Self = Self(0);
    /// Key frames, AFx1, and packets that say nothing of themselves.
    pub const KEY: Self = Self(1);
    /// Reference frames of the lowest temporal layer, and AFx2.
    pub const REFERENCE: Self = Self(2);
    /// The highest temporal layers, and stuffing.
    pub const LEAST: Self = Self(7);

    /// Of a picture that is not a key frame.
    pub(super) const fn picture(temporal_layer: u8, reference: bool) -> Self {
        match temporal_layer {
            0..=2 => Self(2 + 2 * temporal_layer + !reference as u8),
            _ => Self::LEAST,
        }
    }

    /// Whether later pictures are predicted from one of this rank.
    pub const fn is_reference(self) -> bool {
        self.0 == Self::KEY.0 || self.0 & 1 == 0
    }
}

/// A packet's part in its stream. Numbers and not an enum, because a map may hold any bytes.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Role(u8);

impl Role {
    /// It stands alone, and its rank is that of its DSCP.
    pub const MARKED: Self = Self(0);
    /// It is video, but nothing shows where its frames are.
    pub const BLIND: Self = Self(1);
    /// Part of a picture.
    pub const PICTURE: Self = Self(2);
    /// It travels with the pictures: parameter sets, or tables and audio.
    pub const SIDE: Self = Self(3);
    /// MPEG-TS null packets.
    pub const STUFFING: Self = Self(4);
    /// A retransmission, or a packet that has been overtaken.
    pub const LATE: Self = Self(5);
}

/// Why a packet should be spared. The number is what each of its bytes costs of the
/// [allowance](crate::thin), so the weaker the evidence, the lighter the flow must be.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Claim(pub u8);

impl Claim {
    pub const NONE: Self = Self(0);
    /// RTCP, STUN, DTLS, and the control packets of SRT and RIST.
    pub const CONTROL: Self = Self(1);
    /// RTP that is not video, and small packets that are marked EF or look encrypted.
    pub const VOICE: Self = Self(2);
    /// Any other small packet.
    pub const SMALL: Self = Self(4);
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Unit {
    /// The timestamp of RTP or SRT, which a retransmission repeats.
    pub time: u32,
    /// The payload's bytes.
    pub size: u16,
    pub role: Role,
    pub rank: Rank,
    pub claim: Claim,
    /// Which of the flow's streams, below [`super::TRACKS`].
    pub track: u8,
    pub flags: u16,
}

impl Unit {
    /// A picture begins in it.
    pub const FIRST: u16 = 1;
    /// That picture is no key frame, but may begin an intra refresh.
    pub const REFRESH: u16 = 2;
    /// It also holds the end of the picture before.
    pub const STRADDLES: u16 = 4;
    /// It also holds audio, or other cells that are sent only once.
    pub const MIXED: u16 = 8;
    /// A recovery point makes [`Self::REFRESH`] certain.
    pub const RECOVERS: u16 = 16;
    /// Its codec is read, so a key frame would show.
    pub const READ: u16 = 32;
    /// Pictures of higher temporal layers that follow it may refer to ones before it.
    pub const TIED: u16 = 64;
    /// It refers to the lowest layer alone, so its own can resume here.
    pub const SYNC: u16 = 128;

    /// By DSCP drop precedence.
    pub const fn marked(dscp: u8) -> Self {
        Self {
            time: 0,
            size: 0,
            role: Role::MARKED,
            rank: Rank(Rank::KEY.0 + extra_precedence(dscp)),
            claim: Claim::NONE,
            track: 0,
            flags: 0,
        }
    }

    pub const fn has(&self, flag: u16) -> bool {
        self.flags & flag != 0
    }

    /// Whether a group of pictures begins in it.
    pub const fn begins_group(&self) -> bool {
        self.has(Self::FIRST) && self.rank.0 == Rank::KEY.0
    }

    /// 0 (base), 1 or 2, as AFx1 to AFx3.
    pub const fn layer(&self) -> u8 {
        match self.rank.0 {
            _ if self.has(Self::MIXED) => 0,
            0 | 1 => 0,
            2 => 1,
            _ => 2,
        }
    }

    /// What this packet and the `next` are together, in an aggregate that goes or stays whole.
    #[must_use]
    #[inline(always)]
    pub fn join(self, next: Self) -> Self {
        let [is_picture, goes_on] = [self, next].map(|unit| unit.role == Role::PICTURE);
        let begins = next.has(Self::FIRST) && (!self.has(Self::FIRST) || next.rank < self.rank);
        let (main, other) = match goes_on && (!is_picture || begins) {
            true => (next, self),
            false => (self, next),
        };
        let straddles = self.has(Self::STRADDLES) || is_picture && begins && !self.has(Self::FIRST);
        let is_mixed =
            other.has(Self::MIXED) || is_picture != goes_on && other.role != Role::STUFFING;
        Self {
            size: self.size.saturating_add(next.size),
            flags: main.flags
                | (Self::STRADDLES * u16::from(straddles))
                | (Self::MIXED * u16::from(is_mixed)),
            ..main
        }
    }

    #[inline(always)]
    pub(super) fn set(&mut self, role: Role, rank: Rank) {
        (self.role, self.rank, self.claim) = (role, rank, Claim::NONE);
    }
}
