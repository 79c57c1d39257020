//! What became of a flow's packets, and the figures drawn from that.

use std::collections::BTreeMap;
use std::fmt;
use std::iter::Sum;
use std::ops::{AddAssign, Range};
use std::time::Duration;

use anyhow::{Result, ensure};
use serde::ser::SerializeStruct;
use serde::{Serialize, Serializer};

use super::scene::{Node, Scene};

/// The seconds of a run that count.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Window {
    pub from: usize,
    pub to: usize,
}

impl Window {
    /// Either end may be left to the scene. 802.11n settles sooner, and has more packets to count.
    pub fn of(scene: &Scene, from: Option<usize>, to: Option<usize>) -> Result<Self> {
        let (start, end) = if scene.radio.is_n() {
            (10, 40)
        } else {
            (30, 70)
        };
        let to = to.unwrap_or(end);
        ensure!((1..=3600).contains(&to), "set --seconds from 1 to 3600");
        let from = from.unwrap_or(to * start / end);
        ensure!(from < to, "set --from below --seconds, which is {to}");
        Ok(Self { from, to })
    }

    pub fn start(self) -> Duration {
        Duration::from_secs(self.from as u64)
    }

    pub fn end(self) -> Duration {
        Duration::from_secs(self.to as u64)
    }

    /// Packets that are still queued at this time count as lost.
    pub fn deadline(self) -> Duration {
        self.end() + Duration::from_secs(30)
    }
}

/// Packets received out of packets expected. Serialises as their quotient.
#[derive(Clone, Copy, Debug, Default)]
pub struct Ratio {
    pub received: u64,
    pub expected: u64,
}

impl Ratio {
    pub fn of(received: bool) -> Self {
        Self {
            received: received.into(),
            expected: 1,
        }
    }

    /// `None` when nothing was sent.
    pub fn share(self) -> Option<f64> {
        (self.expected > 0).then(|| self.received as f64 / self.expected as f64)
    }
}

impl AddAssign for Ratio {
    fn add_assign(&mut self, other: Self) {
        self.received += other.received;
        self.expected += other.expected;
    }
}

impl<'a> Sum<&'a Self> for Ratio {
    fn sum<I: Iterator<Item = &'a Self>>(ratios: I) -> Self {
        let mut sum = Self::default();
        ratios.for_each(|&ratio| sum += ratio);
        sum
    }
}

impl Serialize for Ratio {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.share().serialize(serializer)
    }
}

impl fmt::Display for Ratio {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.share() {
            Some(share) => write!(f, "{share:.3}"),
            None => f.write_str("-"),
        }
    }
}

/// The one-way delays of what arrived. Serialises as their median and 95th percentile.
#[derive(Clone, Debug, Default)]
pub struct Delays(pub Vec<Duration>);

impl Delays {
    pub fn p95_ms(&self) -> Option<f64> {
        self.milliseconds().map(|[_, p95]| p95)
    }

    /// The median and the 95th percentile, in milliseconds.
    pub fn milliseconds(&self) -> Option<[f64; 2]> {
        let (mut delays, last) = (self.0.clone(), self.0.len().checked_sub(1)?);
        Some([50, 95].map(|percent| {
            let (_, delay, _) = delays.select_nth_unstable(last * percent / 100);
            delay.as_micros() as f64 / 1e3
        }))
    }
}

impl Serialize for Delays {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let figures = self.milliseconds();
        let mut fields = serializer.serialize_struct("Delays", 2)?;
        fields.serialize_field("median_ms", &figures.map(|[median, _]| median))?;
        fields.serialize_field("p95_ms", &figures.map(|[_, p95]| p95))?;
        fields.end()
    }
}

impl fmt::Display for Delays {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.milliseconds() {
            Some([median, p95]) => write!(f, "{median:.0}, {p95:.0} ms"),
            None => f.write_str("-"),
        }
    }
}

/// Counts packets; for a camera, the frames that a viewer can show; for a download, bytes.
#[derive(Clone, Debug, Serialize)]
pub struct Delivery {
    /// An index into the scene's flows.
    pub flow: usize,
    /// Within the window, as is all but `by_second` and `duplicates`.
    pub overall: Ratio,
    pub members: BTreeMap<Node, Ratio>,
    /// Base layer first.
    pub layers: Vec<Ratio>,
    /// From second 0 to the window's end.
    pub by_second: Vec<Ratio>,
    pub duplicates: u64,
    /// Of a camera too, this counts packets.
    pub packets: Ratio,
    /// Of a camera, those of its whole frames.
    pub delay: Delays,
}

impl Delivery {
    pub fn new(flow: usize, layers: usize, window: Window) -> Self {
        Self {
            flow,
            overall: Ratio::default(),
            members: BTreeMap::new(),
            layers: vec![Ratio::default(); layers],
            by_second: vec![Ratio::default(); window.to],
            duplicates: 0,
            packets: Ratio::default(),
            delay: Delays::default(),
        }
    }

    /// Holds what a receiver read, as times and bytes, against `kbps` while the flow was `active`.
    pub fn of_download(
        flow: usize,
        kbps: u32,
        window: Window,
        active: Range<Duration>,
        reads: &[(Duration, u64)],
    ) -> Self {
        let mut delivery = Self::new(flow, 1, window);
        for (time, bytes) in reads.iter().filter(|(time, _)| active.contains(time)) {
            if let Some(ratio) = delivery.by_second.get_mut(time.as_secs() as usize) {
                ratio.received += bytes;
            }
        }
        let active = active.start.as_secs_f64()..active.end.as_secs_f64();
        for (ratio, second) in delivery.by_second.iter_mut().zip(0..) {
            let span = active.end.min(f64::from(second + 1)) - active.start.max(f64::from(second));
            ratio.expected = (125.0 * f64::from(kbps) * span) as u64;
        }
        delivery.overall = delivery.during(window.from..window.to);
        delivery.layers[0] = delivery.overall;
        delivery
    }

    pub fn during(&self, seconds: Range<usize>) -> Ratio {
        self.by_second[seconds].iter().sum()
    }

    fn absorb(&mut self, other: &Self) {
        self.overall += other.overall;
        self.duplicates += other.duplicates;
        self.packets += other.packets;
        self.delay.0.extend(&other.delay.0);
        for (&node, &ratio) in &other.members {
            *self.members.entry(node).or_default() += ratio;
        }
        let mine = self.layers.iter_mut().chain(&mut self.by_second);
        for (ratio, &more) in mine.zip(other.layers.iter().chain(&other.by_second)) {
            *ratio += more;
        }
    }
}

/// The result of a flow that sets its own rate.
#[derive(Clone, Copy, Serialize)]
pub struct Transfer {
    pub flow: usize,
    pub goodput_bps: f64,
    /// The longest time in which the receiver read nothing. Known only for TCP.
    pub longest_stall_s: Option<f64>,
}

impl Transfer {
    pub fn of(flow: usize, reads: &[(Duration, u64)], measured: Range<Duration>) -> Self {
        let (mut bytes, mut last_read, mut stall) = (0, measured.start, Duration::ZERO);
        for &(time, read) in reads.iter().filter(|(time, _)| measured.contains(time)) {
            (bytes, last_read, stall) = (bytes + read, time, stall.max(time - last_read));
        }
        Self {
            flow,
            goodput_bps: 8.0 * bytes as f64 / (measured.end - measured.start).as_secs_f64(),
            longest_stall_s: Some(stall.max(measured.end - last_read).as_secs_f64()),
        }
    }
}

/// Pools runs of one scene, flow by flow.
pub fn mean<'a>(runs: impl IntoIterator<Item = &'a [Delivery]>) -> Vec<Delivery> {
    let mut runs = runs.into_iter();
    let mut pooled = runs.next().unwrap_or_default().to_vec();
    for run in runs {
        pooled.iter_mut().zip(run).for_each(|(a, b)| a.absorb(b));
    }
    pooled
}

/// The lowest delivery within the window.
pub fn worst(flows: &[Delivery]) -> Option<f64> {
    let shares = flows.iter().filter_map(|flow| flow.overall.share());
    shares.min_by(f64::total_cmp)
}

/// The first second, from `since` on, after which every flow delivers `target` in every stretch
/// of `span` seconds. `None` if even the last stretch falls short.
pub fn holds_from(flows: &[Delivery], target: f64, span: usize, since: usize) -> Option<usize> {
    let last = flows.first()?.by_second.len().checked_sub(span)?;
    let holds = |&second: &usize| {
        let shares = flows.iter().map(|flow| flow.during(second..second + span));
        shares.filter_map(Ratio::share).all(|share| share >= target)
    };
    (since..=last).rev().take_while(holds).last()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A flow that receives so many of 10 packets in each second.
    fn flow(received: &[u64]) -> Delivery {
        let mut flow = Delivery::new(0, 1, Window { from: 0, to: 0 });
        flow.by_second
            .extend(received.iter().map(|&received| Ratio {
                received,
                expected: 10,
            }));
        flow.overall = flow.during(0..received.len());
        flow
    }

    #[test]
    fn a_target_holds_only_after_the_last_dip() {
        let flows = [flow(&[10; 8]), flow(&[9, 9, 2, 9, 9, 7, 9, 9])];
        assert_eq!(holds_from(&flows, 0.8, 2, 0), Some(3));
        assert_eq!(holds_from(&flows, 0.8, 1, 0), Some(6));
        assert_eq!(holds_from(&flows, 0.8, 2, 5), Some(5));
        assert_eq!(holds_from(&flows, 0.95, 2, 0), None);
        assert_eq!(holds_from(&flows, 0.1, 9, 0), None);
    }

    #[test]
    fn a_transfer_counts_only_what_is_read_in_its_time() {
        let second = Duration::from_secs;
        let reads = [(2, 900), (4, 100), (7, 150), (9, 900)].map(|(at, n)| (second(at), n));
        let figures = [&reads[..], &[]].map(|reads| Transfer::of(0, reads, second(3)..second(8)));
        let figures = figures.map(|transfer| (transfer.goodput_bps, transfer.longest_stall_s));
        assert_eq!(figures, [(400.0, Some(3.0)), (0.0, Some(5.0))]);
    }

    #[test]
    fn seeds_are_averaged_before_the_worst_flow_is_picked() {
        let runs = [[flow(&[2]), flow(&[8])], [flow(&[10]), flow(&[6])]];
        let pooled = mean(runs.iter().map(|run| &run[..]));
        assert_eq!(worst(&pooled), Some(0.6));
        assert_eq!(pooled[1].by_second[0].share(), Some(0.7));
    }
}
