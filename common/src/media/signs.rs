//! What a codec's reader finds in one payload, knowing nothing of those before it.

use core::ops::{BitOr, BitOrAssign};

use super::{Rank, Unit};

/// Flags, and in the lowest three bits the rank of the picture, if the payload shows one.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Signs(u16);

impl Signs {
    pub const NONE: Self = Self(0);
    /// The payload is not of this codec.
    pub const MISFIT: Self = Self(1 << 3);
    /// A picture's first slice.
    pub const FIRST: Self = Self(1 << 4);
    /// The rest of something that an earlier packet began.
    pub const CONTINUES: Self = Self(1 << 5);
    /// Any parameter set.
    pub const PARAMETERS: Self = Self(1 << 6);
    /// A sequence parameter set, which senders repeat where a decoder can start.
    pub const SEQUENCE: Self = Self(1 << 7);
    /// A recovery point that is whole at once, as in an open group.
    pub const RECOVERY: Self = Self(1 << 8);
    /// One that takes several pictures: an intra refresh.
    pub const REFRESH: Self = Self(1 << 9);
    /// It holds several units, joined by start codes.
    pub(super) const JOINED: Self = Self(1 << 10);

    /// [`Unit::TIED`] and [`Unit::SYNC`].
    pub(super) const TIED: Self = Self(Unit::TIED << 5);
    pub(super) const SYNC: Self = Self(Unit::SYNC << 5);

    /// Those two, as a unit's flags.
    pub(super) const fn switching(self) -> u16 {
        self.0 >> 5 & (Unit::TIED | Unit::SYNC)
    }

    pub const fn picture(rank: Rank) -> Self {
        Self(rank.0 as u16 & 7)
    }

    /// [`Rank::ESSENTIAL`] if there is no picture.
    pub const fn rank(self) -> Rank {
        Rank(self.0 as u8 & 7)
    }

    pub const fn has_picture(self) -> bool {
        self.0 & 7 != 0
    }

    /// Any of `flags`.
    pub const fn has(self, flags: Self) -> bool {
        self.0 & flags.0 != 0
    }

    pub const fn when(self, condition: bool) -> Self {
        Self(self.0 * condition as u16)
    }

    /// Whether units that follow in the payload can add nothing: all slices of a picture share its
    /// rank, and all else comes before them.
    pub(super) const fn is_final(self) -> bool {
        self.has_picture() || self.has(Self::MISFIT)
    }
}

impl BitOr for Signs {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitOrAssign for Signs {
    fn bitor_assign(&mut self, other: Self) {
        self.0 |= other.0;
    }
}
