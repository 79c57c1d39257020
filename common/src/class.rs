//! The operator's flow classes, as the kernel matches them.

use crate::media::Format;
use crate::share::Share;
use crate::tuple::Tuple;

pub const MAX_CLASSES: usize = 32;

/// What a class asks for its flows.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Terms {
    /// The most that FairCast may take, over all hops. Zero exempts the flow.
    pub tolerance: Share,
    /// In 256ths. A flow's loss is the level divided by its weight.
    pub weight: u16,
    /// A [`Format`].
    pub format: u8,
    /// The class's place in the config, from 1; 0 is the default class.
    pub number: u8,
}

impl Terms {
    pub const DEFAULT: Self = Self {
        tolerance: Share::percent(70),
        weight: 256,
        format: Format::Auto as u8,
        number: 0,
    };

    /// For a tunnel that no class claims. Drops would fall blindly on all that it holds.
    pub const TUNNEL: Self = Self {
        tolerance: Share::NONE,
        format: Format::Opaque as u8,
        number: u8::MAX,
        ..Self::DEFAULT
    };

    pub const fn is_tunnel(&self) -> bool {
        self.number == Self::TUNNEL.number
    }

    /// The total loss that a flow accepts when its neighbourhood stands at `level`.
    pub fn loss_at(&self, level: Share) -> Share {
        let loss = u32::from(level.0) * 256 / u32::from(self.weight.max(1));
        Share(loss.min(self.tolerance.0.into()) as u16)
    }
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Prefix {
    pub bits: [u32; 4],
    pub mask: [u32; 4],
}

impl Prefix {
    /// Zero if `address` is inside. Arithmetic, because each branch multiplies the verifier's work.
    #[inline(always)]
    fn misses(&self, address: &[u32; 4]) -> u32 {
        let word = |i: usize| (address[i] ^ self.bits[i]) & self.mask[i];
        word(0) | word(1) | word(2) | word(3)
    }
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Class {
    pub src: Prefix,
    pub dst: Prefix,
    /// Bit n matches DSCP class n.
    pub dscp: [u32; 2],
    /// The first and last port of a range that either end must be in.
    pub ports: [u16; 2],
    pub terms: Terms,
    /// 0 matches any.
    pub protocol: u8,
    pub _pad: u8,
}

impl Class {
    #[inline(always)]
    fn matches(&self, tuple: &Tuple) -> bool {
        let [first, last] = self.ports;
        let within = |port: u16| port.wrapping_sub(first) <= last.wrapping_sub(first);
        self.src.misses(&tuple.src) | self.dst.misses(&tuple.dst) == 0
            && self.dscp[usize::from(tuple.dscp >> 5 & 1)] >> (tuple.dscp & 31) & 1 == 1
            && (self.protocol == 0 || self.protocol == tuple.protocol)
            && (within(tuple.ports()[1]) || within(tuple.ports()[0]))
    }
}

#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Classes {
    pub list: [Class; MAX_CLASSES],
    pub len: u16,
    pub default: Terms,
}

impl Default for Classes {
    fn default() -> Self {
        Self {
            list: [Class::default(); MAX_CLASSES],
            len: 0,
            default: Terms::DEFAULT,
        }
    }
}

impl Classes {
    /// The terms of the first class that matches.
    #[inline(always)]
    pub fn terms(&self, tuple: &Tuple) -> Terms {
        for (number, class) in self.list.iter().enumerate() {
            if number >= usize::from(self.len) {
                break;
            }
            if class.matches(tuple) {
                return class.terms;
            }
        }
        self.default
    }
}
