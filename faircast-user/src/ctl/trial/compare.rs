//! From each turn's measurements to what a flow gets with FairCast and without. This is the JSON of
//! `faircastctl trial`.

use std::net::SocketAddr;

use faircast_mesh::Mode;
use serde::Serialize;

use crate::snapshot::round;
use crate::snapshot::trial::Measurement;

/// Student's t for 95% on both sides, by degrees of freedom from 1. Beyond these, the last will do.
const STUDENT: [f32; 14] = [
    12.71, 4.30, 3.18, 2.78, 2.57, 2.45, 2.36, 2.31, 2.26, 2.23, 2.20, 2.18, 2.16, 2.14,
];

#[derive(Debug, Serialize)]
pub struct Outcome {
    /// Those that were finished.
    pub turns: u8,
    pub turn_s: u64,
    /// Those that took every turn, and the others.
    pub routers: Vec<String>,
    pub absent: Vec<String>,
    /// Heaviest first.
    pub flows: Vec<Flow>,
}

#[derive(Debug, Serialize)]
pub struct Flow {
    pub id: String,
    pub source: SocketAddr,
    pub destination: SocketAddr,
    pub content: Option<String>,
    pub figures: Vec<Figure>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Quantity {
    FramesShown,
    Loss,
    DelayMs,
    /// What arrives.
    RateBps,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Better,
    Worse,
    Noise,
    /// The flow was there in too few turns to tell.
    Unknown,
}

#[derive(Debug, Serialize)]
pub struct Figure {
    pub name: Quantity,
    pub without: Option<f32>,
    pub with: Option<f32>,
    /// A difference up to this may be chance.
    pub noise: Option<f32>,
    pub verdict: Verdict,
}

/// Turns count from 1. The Thue-Morse order favours neither mode when the load drifts or cycles.
pub fn mode_in(turn: u8) -> Mode {
    match turn.wrapping_sub(1).count_ones() % 2 {
        0 => Mode::Enforce,
        _ => Mode::Observe,
    }
}

fn mean(values: &[f32]) -> Option<f32> {
    (!values.is_empty()).then(|| values.iter().sum::<f32>() / values.len() as f32)
}

impl Quantity {
    /// From what each router has measured of one flow in one turn.
    fn of(self, routers: &[&Measurement]) -> Option<f32> {
        // The mean over a group's members. If no last router has answered, the worst on the way.
        let figure = |means: &&Measurement| match self {
            Self::FramesShown => means.frames_shown,
            Self::Loss => means.loss,
            Self::DelayMs => means.delay_ms,
            Self::RateBps => Some(means.rate_bps),
        };
        let last = routers.iter().filter(|means| means.ends).filter_map(figure);
        let worse = if self.is_good() { f32::min } else { f32::max };
        mean(&Vec::from_iter(last)).or_else(|| routers.iter().filter_map(figure).reduce(worse))
    }

    /// Whether more of it is better.
    fn is_good(self) -> bool {
        matches!(self, Self::FramesShown | Self::RateBps)
    }

    /// The least difference that the routers can measure, however steady the turns are.
    fn resolution(self, value: f32) -> f32 {
        match self {
            Self::FramesShown => 0.03,
            Self::Loss => 0.01,
            Self::DelayMs => 5.0,
            Self::RateBps => 0.03 * value,
        }
    }
}

/// A two-sample t-test, in which each turn is one sample.
fn figure(name: Quantity, [without, with]: &[Vec<f32>; 2]) -> Figure {
    let mut figure = Figure {
        name,
        without: mean(without).map(round),
        with: mean(with).map(round),
        noise: None,
        verdict: Verdict::Unknown,
    };
    if let (Some(old), Some(new)) = (mean(without), mean(with))
        && without.len().min(with.len()) >= 2
    {
        let squares =
            |values: &[f32], mean: f32| values.iter().map(|v| (v - mean).powi(2)).sum::<f32>();
        let freedom = without.len() + with.len() - 2;
        let variance = (squares(without, old) + squares(with, new)) / freedom as f32;
        let error = (variance / without.len() as f32 + variance / with.len() as f32).sqrt();
        let noise = (STUDENT[freedom.min(STUDENT.len()) - 1] * error).max(name.resolution(old));
        figure.noise = Some(round(noise));
        figure.verdict = match () {
            () if (new - old).abs() <= noise => Verdict::Noise,
            () if (new > old) == name.is_good() => Verdict::Better,
            () => Verdict::Worse,
        };
    }
    figure
}

/// `measured` are all of one flow.
fn flow(mut measured: Vec<&Measurement>) -> Flow {
    let (first, mut turns) = (measured[0], Vec::new());
    let content = measured.iter().find_map(|means| means.content.clone());
    let has_frames = measured.iter().any(|means| means.frames_shown.is_some());
    while let Some(turn) = measured.first().map(|means| means.turn) {
        turns.push((
            mode_in(turn),
            Vec::from_iter(measured.extract_if(.., |means| means.turn == turn)),
        ));
    }
    let compare = |name: Quantity| {
        let samples = [Mode::Observe, Mode::Enforce].map(|wanted| {
            let turns = turns.iter().filter(|(mode, _)| *mode == wanted);
            Vec::from_iter(turns.filter_map(|(_, routers)| name.of(routers)))
        });
        samples
            .iter()
            .any(|side| !side.is_empty())
            .then(|| figure(name, &samples))
    };
    let names: &[_] = match content.as_deref() {
        Some("voice" | "audio") => &[Quantity::Loss, Quantity::DelayMs],
        _ if has_frames => &[Quantity::FramesShown, Quantity::DelayMs],
        _ => &[Quantity::RateBps, Quantity::Loss, Quantity::DelayMs],
    };
    Flow {
        id: format!("{:08x}", first.id),
        source: first.source,
        destination: first.destination,
        figures: names.iter().copied().filter_map(compare).collect(),
        content,
    }
}

/// A flow that was there in one turn alone tells nothing, and is left out.
pub fn flows(mut measured: Vec<&Measurement>) -> Vec<Flow> {
    let mut flows = Vec::new();
    while let Some(heaviest) = measured.iter().max_by_key(|means| means.rate_bps as u64) {
        let (id, turn) = (heaviest.id, heaviest.turn);
        let own = Vec::from_iter(measured.extract_if(.., |means| means.id == id));
        flows.extend(
            own.iter()
                .any(|means| means.turn != turn)
                .then(|| flow(own)),
        );
    }
    flows
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Of a flow that loses so much in each turn, as its first and its last router tell it.
    fn figures(losses: &[f32]) -> Vec<Figure> {
        let sides = (1..).zip(losses).flat_map(|(turn, &loss)| {
            [false, true].map(|ends| Measurement {
                turn,
                id: 1,
                source: ([10, 0, 0, 1], 1).into(),
                destination: ([10, 0, 0, 2], 2).into(),
                content: None,
                ends,
                rate_bps: 1000.0 * if ends { 1.0 - loss } else { 1.0 },
                loss: ends.then_some(loss),
                delay_ms: None,
                frames_shown: None,
            })
        });
        let all = Vec::from_iter(sides);
        flows(all.iter().collect()).remove(0).figures
    }

    #[test]
    fn only_a_difference_beyond_the_spread_of_the_turns_counts() {
        let rows: [(&[f32], _); 6] = [
            (&[0.10, 0.40, 0.42, 0.12], Verdict::Better),
            (&[0.40, 0.10, 0.12, 0.42], Verdict::Worse),
            (&[0.00, 0.20, 0.50, 0.30], Verdict::Noise),
            // A load that grows steadily, and a difference too fine to measure.
            (&[0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8], Verdict::Noise),
            (&[0.000, 0.004, 0.004, 0.000], Verdict::Noise),
            (&[0.1, 0.4, 0.4], Verdict::Unknown),
        ];
        for (losses, verdict) in rows {
            let verdicts = Vec::from_iter(figures(losses).iter().map(|figure| figure.verdict));
            assert_eq!(verdicts, [verdict; 2], "{losses:?}");
        }
        let rate = &figures(rows[0].0)[0];
        assert_eq!((rate.without, rate.with), (Some(590.0), Some(890.0)));
    }

    #[test]
    fn chance_alone_passes_for_a_difference_once_in_twenty_times() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut noisy = || (0..4).map(|_| rng.f32()).sum::<f32>() / 8.0;
        let trials = (0..2000).map(|_| figures(&[(); 8].map(|()| noisy()))[1].verdict);
        let false_alarms = trials.filter(|&verdict| verdict != Verdict::Noise).count();
        assert!((60..140).contains(&false_alarms), "{false_alarms}");
    }
}
