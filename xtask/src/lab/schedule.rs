//! When each packet of a scene's constant-rate flows leaves its source.

use std::time::Duration;

use super::scene::Scene;

/// Gaps vary by this share either way, so that flows do not lock in step.
const JITTER: f64 = 0.1;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Packet {
    pub at: Duration,
    /// An index into [`Scene::flows`].
    pub flow: usize,
    /// Counts from 0 within the flow.
    pub seq: usize,
    /// 0 is the base layer.
    pub layer: usize,
}

/// Every packet due before `until`, in order of time. A packet's index here is its identity.
pub fn schedule(scene: &Scene, seed: u64, until: Duration) -> Vec<Packet> {
    let mut seeds = fastrand::Rng::with_seed(seed);
    let mut packets = Vec::new();
    for (index, flow, stream) in scene.streams() {
        let mut rng = seeds.fork();
        let gap = Duration::from_secs_f64(1.0 / stream.pps);
        let end = flow.stop.map_or(until, |stop| stop.min(until));
        let first = flow.start + gap.mul_f64(rng.f64());
        let times = std::iter::successors(Some(first), |&at| {
            Some(at + gap.mul_f64(1.0 + JITTER * (2.0 * rng.f64() - 1.0)))
        });
        let times = times.take_while(|&at| at < end).enumerate();
        packets.extend(times.map(|(seq, at)| Packet {
            at,
            flow: index,
            seq,
            layer: seq % stream.layers,
        }));
    }
    packets.sort_by_key(|packet| packet.at);
    packets
}

#[cfg(test)]
mod tests {
    use super::*;

    const MINUTE: Duration = Duration::from_secs(60);

    #[test]
    fn a_flow_keeps_its_rate_between_start_and_stop() {
        let mut scene = Scene::load("layers").unwrap();
        scene.flows[1].start = Duration::from_secs(10);
        scene.flows[1].stop = Some(Duration::from_secs(40));
        let mut packets = schedule(&scene, 1, MINUTE);
        packets.retain(|packet| packet.flow == 1);

        assert!(packets.len().abs_diff(30 * 32) < 8, "{}", packets.len());
        assert_eq!(packets[0].at.as_secs(), 10);
        for pair in packets.windows(2) {
            let gap = (pair[1].at - pair[0].at).as_secs_f64() * 32.0;
            assert!((0.899..=1.101).contains(&gap), "{gap}");
            assert_eq!(pair[1].layer, (pair[0].layer + 1) % 3);
        }
    }

    #[test]
    fn the_seed_decides_the_schedule() {
        let scene = Scene::load("quiet").unwrap();
        assert_eq!(schedule(&scene, 1, MINUTE), schedule(&scene, 1, MINUTE));
        assert_ne!(schedule(&scene, 1, MINUTE), schedule(&scene, 2, MINUTE));
    }
}
