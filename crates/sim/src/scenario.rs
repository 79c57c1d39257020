//! The path and its traffic. Times are in seconds.

use std::ops::Range;

use faircast_transport::Options;

use super::link::Spec;

pub const STAGGER: f64 = 10.0;
pub const FRAMES_PER_SECOND: f64 = 25.0;

#[derive(Clone, Copy)]
pub enum Source {
    /// Always has data, in packets of this mean size.
    Greedy(usize),
    /// A key frame of five times the size each second, at this many bits per second in all.
    Video(f64),
    /// Video from an encoder that follows `allowed_bps`.
    Following,
}

#[derive(Clone)]
pub struct Scenario {
    /// Every flow crosses this link,
    pub shared: Spec,
    /// and then its own copy of this one.
    pub last_hop: Option<Spec>,
    pub source: Source,
    pub mtu: u16,
    /// They begin [`STAGGER`] apart, from `start` on.
    pub flows: usize,
    pub start: f64,
    /// TCP flows that run from the start, and always have data.
    pub reno_flows: usize,
    /// When one Cubic flow runs.
    pub cubic: Option<Range<f64>>,
    /// Unresponsive Poisson traffic on the shared link: when, and how many bits per second.
    pub cross: Vec<(Range<f64>, f64)>,
    /// The run ends with this span, and only what happens within it counts.
    pub measured: Range<f64>,
}

impl Scenario {
    pub fn new(shared: Spec, source: Source, measured: Range<f64>) -> Self {
        Self {
            shared,
            last_hop: None,
            source,
            mtu: Options::default().mtu,
            flows: 1,
            start: 0.0,
            reno_flows: 0,
            cubic: None,
            cross: Vec::new(),
            measured,
        }
    }
}
