//! The loss differentiation algorithms that WMPLD is compared with.

use std::time::Duration;

use super::{Arrival, Cause, Classifier};

fn channel_if(wireless: bool) -> Cause {
    if wireless {
        Cause::Channel
    } else {
        Cause::Congestion
    }
}

/// Plain TFRC.
pub struct AllCongestion;

impl Classifier for AllCongestion {
    fn classify(&mut self, _: &Arrival) -> Cause {
        Cause::Congestion
    }
}

/// Inter-arrival times between data packets.
#[derive(Default)]
struct Spacing(Option<Duration>);

impl Spacing {
    fn before(&self, packet: &Arrival) -> Option<Duration> {
        self.0.map(|last| packet.at.saturating_sub(last))
    }

    /// The time since the packet before, if both were data and nothing was lost between them.
    fn advance(&mut self, packet: &Arrival) -> Option<Duration> {
        let spacing = self
            .before(packet)
            .filter(|_| packet.gap == 0 && !packet.late && !packet.probe);
        self.0 = (!packet.probe).then_some(packet.at);
        spacing
    }
}

/// A packet lost on a wireless last hop has still used its time on the link, so the next one
/// comes just when it would have anyway.
#[derive(Default)]
pub struct Biaz {
    spacing: Spacing,
    min: Option<Duration>,
}

impl Classifier for Biaz {
    fn observe(&mut self, packet: &Arrival) {
        self.min = self
            .spacing
            .advance(packet)
            .into_iter()
            .chain(self.min)
            .min();
    }

    fn classify(&mut self, packet: &Arrival) -> Cause {
        let lost = packet.gap as f64;
        let slots = self
            .spacing
            .before(packet)
            .zip(self.min)
            .map(|(gap, min)| gap.div_duration_f64(min));
        channel_if(slots.is_some_and(|slots| (lost + 1.0..lost + 2.0).contains(&slots)))
    }
}

/// Losses during a spike in delay are congestion. A spike starts halfway between the lowest and
/// the highest delay seen, and ends at a third.
#[derive(Default)]
pub struct Spike {
    range: Option<(f64, f64)>,
    in_spike: bool,
}

impl Classifier for Spike {
    fn observe(&mut self, packet: &Arrival) {
        let (min, max) = self.range.get_or_insert((packet.rott, packet.rott));
        (*min, *max) = (min.min(packet.rott), max.max(packet.rott));
        let share = if self.in_spike { 1.0 / 3.0 } else { 1.0 / 2.0 };
        self.in_spike = packet.rott > *min + share * (*max - *min);
    }

    fn classify(&mut self, packet: &Arrival) -> Cause {
        self.observe(packet);
        channel_if(!self.in_spike)
    }
}

/// A loss is wireless if the delay is below a bound near its mean, which depends on how many
/// packets were lost.
#[derive(Default)]
pub struct ZigZag {
    mean: f64,
    deviation: f64,
}

impl Classifier for ZigZag {
    fn observe(&mut self, packet: &Arrival) {
        const GAIN: f64 = 1.0 / 32.0;
        self.mean += GAIN * (packet.rott - self.mean);
        self.deviation += 2.0 * GAIN * ((packet.rott - self.mean).abs() - self.deviation);
    }

    fn classify(&mut self, packet: &Arrival) -> Cause {
        let deviations = match packet.gap {
            1 => 1.0,
            3 => 0.0,
            _ => 0.5,
        };
        channel_if(packet.rott < self.mean - deviations * self.deviation)
    }
}

/// Biaz with the mean spacing of loss-free arrivals in place of the minimum. This is a
/// reconstruction: see docs/design/rate-control.md.
#[derive(Default)]
pub struct Spld {
    spacing: Spacing,
    /// In seconds.
    stable: Option<f64>,
}

impl Classifier for Spld {
    fn observe(&mut self, packet: &Arrival) {
        if let Some(spacing) = self.spacing.advance(packet) {
            let stable = self.stable.get_or_insert(spacing.as_secs_f64());
            *stable += (spacing.as_secs_f64() - *stable) / 16.0;
        }
    }

    fn classify(&mut self, packet: &Arrival) -> Cause {
        let slots = self
            .spacing
            .before(packet)
            .zip(self.stable)
            .map(|(gap, stable)| gap.as_secs_f64() / stable);
        channel_if(slots.is_some_and(|slots| slots >= packet.gap as f64 + 0.5))
    }
}

#[cfg(test)]
mod tests {
    use super::super::{Algorithm, arrival, ms};
    use super::*;

    #[test]
    fn each_classifier_follows_its_rule() {
        use Algorithm::{Biaz, Spike, Spld, Zigzag};
        use Cause::{Channel, Congestion};
        // Before the loss, packets are 10 ms apart, and their delay alternates between 0 and 60 ms.
        let rows = [
            // algorithm, lost, ms since the last packet, delay, verdict
            (Biaz, 1, 10, 0.0, Congestion),
            (Biaz, 1, 21, 0.0, Channel),
            (Biaz, 1, 31, 0.0, Congestion),
            (Biaz, 2, 31, 0.0, Channel),
            (Spld, 1, 10, 0.0, Congestion),
            (Spld, 1, 20, 0.0, Channel),
            (Spike, 1, 20, 0.025, Congestion),
            (Spike, 1, 20, 0.015, Channel),
            (Zigzag, 1, 20, -0.005, Channel),
            (Zigzag, 1, 20, 0.01, Congestion),
            (Zigzag, 2, 20, 0.01, Channel),
            (Zigzag, 3, 20, 0.025, Channel),
            (Zigzag, 4, 20, 0.025, Congestion),
        ];
        for row @ (algorithm, lost, after, rott, verdict) in rows {
            let (start, mut classifier) = (Duration::ZERO, algorithm.classifier());
            for seq in 0..200 {
                classifier.observe(&arrival(
                    start + ms(10 * seq),
                    seq,
                    0,
                    0.06 * (seq % 2) as f64,
                ));
            }
            let packet = arrival(start + ms(1990 + after), 200 + lost, lost, rott);
            assert_eq!(classifier.classify(&packet), verdict, "{row:?}");
        }
    }
}
