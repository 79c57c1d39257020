//! Fractions in fixed point: eBPF has no floats.

/// A fraction from 0 to 1, in units of 1/65535.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Share(pub u16);

impl Share {
    pub const NONE: Self = Self(0);
    pub const ALL: Self = Self(u16::MAX);

    pub const fn percent(percent: u16) -> Self {
        Self((percent as u32 * 65535 / 100) as u16)
    }

    /// Saturates outside 0 to 1; NaN gives 0.
    pub fn from_f32(value: f32) -> Self {
        Self((value * 65535.0 + 0.5) as u16)
    }

    pub fn to_f32(self) -> f32 {
        f32::from(self.0) / 65535.0
    }

    /// From the wire, where 255 is 1.
    pub const fn from_byte(byte: u8) -> Self {
        Self(byte as u16 * 257)
    }

    pub const fn to_byte(self) -> u8 {
        ((self.0 as u32 + 128) / 257) as u8
    }

    /// `1 - self`.
    pub const fn rest(self) -> Self {
        Self(u16::MAX - self.0)
    }

    pub const fn times(self, other: Self) -> Self {
        Self((self.0 as u32 * other.0 as u32 / 65535) as u16)
    }

    /// `self / whole`, at most 1.
    pub const fn over(self, whole: Self) -> Self {
        if self.0 >= whole.0 {
            Self::ALL
        } else {
            Self((self.0 as u32 * 65535 / whole.0 as u32) as u16)
        }
    }

    /// This share of `amount`, rounded.
    pub const fn of(self, amount: u32) -> u32 {
        ((amount as u64 * self.0 as u64 + 0x8000) >> 16) as u32
    }
}
