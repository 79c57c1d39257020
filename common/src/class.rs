//! The operator's flow classes, as the kernel matches them.

use core::hint::black_box;

use crate::media::Format;
use crate::share::Share;
use crate::tuple::Tuple;

pub const MAX_CLASSES: usize = 32;
/// Ranges of ports, in all classes together. Each begins two spans.
pub const MAX_RANGES: usize = (SPANS - 1) / 2;
const SPANS: usize = 512;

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
    /// 1 if the flow is to have the radio's voice queue.
    pub urgent: u8,
    /// The queueing delay at which the flow complains, in [`Self::DELAY_UNIT_MILLIS`]; 0 leaves it
    /// to the law.
    pub max_delay: u8,
}

impl Terms {
    pub const DELAY_UNIT_MILLIS: u16 = 4;

    pub const DEFAULT: Self = Self {
        tolerance: Share::percent(70),
        weight: 256,
        format: Format::Auto as u8,
        number: 0,
        urgent: 0,
        max_delay: 0,
    };

    /// The number of a tunnel that no class claims.
    pub const TUNNEL: u8 = u8::MAX;

    /// Ciphertext would only mislead the parser.
    pub const fn for_tunnel(self) -> Self {
        Self {
            format: Format::Opaque as u8,
            number: Self::TUNNEL,
            ..self
        }
    }

    pub const fn is_tunnel(&self) -> bool {
        self.number == Self::TUNNEL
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
    pub terms: Terms,
    /// 0 matches any.
    pub protocol: u8,
    pub _pad: [u8; 3],
}

impl Class {
    #[inline(always)]
    fn matches(&self, tuple: &Tuple) -> bool {
        self.src.misses(&tuple.src) | self.dst.misses(&tuple.dst) == 0
            && self.dscp[usize::from(tuple.dscp >> 5 & 1)] >> (tuple.dscp & 31) & 1 == 1
            && (self.protocol == 0 || self.protocol == tuple.protocol)
    }
}

/// The ports of all classes, cut into spans at the ends of every range. One search then serves them
/// all, where a list in each class would be more than the verifier can follow.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ports {
    /// Rising from 0. The last is repeated to the end.
    starts: [u16; SPANS],
    /// Bit n is set if class n names ports, but not those of this span.
    barred: [u32; SPANS],
}

impl Ports {
    const ANY: Self = Self {
        starts: [0; SPANS],
        barred: [0; SPANS],
    };

    /// From the first and last port of each range of each class. A class with none takes any port.
    pub fn new(classes: &[&[[u16; 2]]]) -> Self {
        let (mut ports, mut start) = (Self::ANY, 0);
        for span in 0..SPANS {
            ports.starts[span] = start;
            for (ranges, class) in classes.iter().zip(0..MAX_CLASSES) {
                let holds = |&[first, last]: &[u16; 2]| (first..=last).contains(&start);
                let barred = !ranges.is_empty() && !ranges.iter().any(holds);
                ports.barred[span] |= u32::from(barred) << class;
            }
            let ranges = classes.iter().copied().flatten();
            let edges = ranges.flat_map(|&[first, last]| [first, last.wrapping_add(1)]);
            start = edges.filter(|&edge| edge > start).min().unwrap_or(start);
        }
        ports
    }

    /// A binary search without a branch. `black_box` keeps LLVM from putting them back, and from
    /// dropping the masks: Linux 6.1 knows no bounds for the OR of two variables.
    #[inline(always)]
    fn barred(&self, port: u16) -> u32 {
        let mut span = 0;
        for bit in (0..SPANS.ilog2()).rev() {
            let start = self.starts[(span | 1 << bit) % SPANS];
            let reached = black_box(u32::from(start).wrapping_sub(u32::from(port) + 1)) >> 31;
            span = black_box(span | (reached as usize) << bit);
        }
        self.barred[span % SPANS]
    }
}

#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Classes {
    pub list: [Class; MAX_CLASSES],
    /// A class takes a flow only if it takes the port at one of its ends.
    pub ports: Ports,
    pub len: u16,
    pub default: Terms,
    pub _pad: [u8; 2],
}

impl Default for Classes {
    fn default() -> Self {
        Self {
            list: [Class::default(); MAX_CLASSES],
            ports: Ports::ANY,
            len: 0,
            default: Terms::DEFAULT,
            _pad: [0; 2],
        }
    }
}

impl Classes {
    /// The terms of the first class that matches.
    #[inline(always)]
    pub fn terms(&self, tuple: &Tuple) -> Terms {
        let [source, destination] = tuple.ports();
        let barred = self.ports.barred(source) & self.ports.barred(destination);
        for (number, class) in self.list.iter().enumerate() {
            if number >= usize::from(self.len) {
                break;
            }
            if barred >> number & 1 == 0 && class.matches(tuple) {
                return class.terms;
            }
        }
        self.default
    }
}
