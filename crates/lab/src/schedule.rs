//! Every packet of a scene's constant-rate flows and cameras, and every page: when it leaves, and
//! what it holds.

use std::ops::Range;
use std::time::Duration;

use anyhow::Result;

use super::camera::{self, frame_time};
use super::scene::{Camera, Scene, Stream, Traffic};

/// Gaps vary by this share either way, so that flows do not lock in step.
const JITTER: f64 = 0.1;
const PAGE_GAP: Duration = Duration::from_secs(2);
/// AF41, AF42 and AF43.
const LAYER_DSCP: [u8; 3] = [34, 36, 38];

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Packet {
    pub at: Duration,
    /// An index into [`Scene::flows`].
    pub flow: usize,
    /// Counts from 0 within the flow.
    pub seq: usize,
    /// A camera's frame, and the packet's place in it. Other packets are each a frame of their own.
    pub frame: usize,
    pub part: usize,
    /// 0 is the base layer.
    pub layer: usize,
    pub dscp: u8,
    /// Of the UDP payload, or of the page.
    pub bytes: usize,
}

pub struct Schedule {
    /// In order of time. A packet's index here is its identity.
    pub packets: Vec<Packet>,
    /// By flow.
    cameras: Vec<Option<camera::Stream>>,
    /// By flow and frame, the identity of the first packet. The others follow it directly.
    frames: Vec<Vec<usize>>,
}

impl Schedule {
    /// Every packet due before `until`.
    pub fn new(scene: &Scene, seed: u64, until: Duration) -> Result<Self> {
        let mut seeds = fastrand::Rng::with_seed(seed);
        let mut packets = Vec::new();
        let mut cameras: Vec<_> = scene.flows.iter().map(|_| None).collect();
        for (index, flow) in scene.scheduled() {
            let mut rng = seeds.fork();
            let active = flow.start..flow.stop.map_or(until, |stop| stop.min(until));
            let like = Packet {
                flow: index,
                dscp: flow.dscp,
                ..Packet::default()
            };
            if let Traffic::Stream(stream) = flow.traffic {
                packets.extend(steady(stream, like, active, rng));
            } else if let Traffic::Camera(camera) = flow.traffic {
                let stream = cameras[index].insert(camera::Stream::new(camera, &mut rng)?);
                packets.extend(bursts(camera, stream, like, active, rng));
            } else if let Traffic::Pages { bytes } = flow.traffic {
                packets.extend(pages(Packet { bytes, ..like }, active, rng));
            }
        }
        packets.sort_by_key(|packet| packet.at);
        let mut frames = vec![Vec::new(); scene.flows.len()];
        for (id, packet) in packets.iter().enumerate().filter(|(_, p)| p.part == 0) {
            frames[packet.flow].push(id);
        }
        Ok(Self {
            packets,
            cameras,
            frames,
        })
    }

    pub fn camera(&self, flow: usize) -> Option<&camera::Stream> {
        self.cameras[flow].as_ref()
    }

    pub fn frames_before(&self, flow: usize, time: Duration) -> usize {
        self.frames[flow].partition_point(|&first| self.packets[first].at < time)
    }

    /// Replaces `out` with a packet's UDP payload: RTP, or else its identity and then zeroes.
    pub fn write(&self, id: usize, out: &mut Vec<u8>) {
        const ZEROES: &[u8] = &[0; 1500];
        let packet = &self.packets[id];
        out.clear();
        if let Some(camera) = &self.cameras[packet.flow] {
            camera.write(packet.seq, packet.frame, packet.part, out);
        } else {
            out.extend_from_slice(&(id as u64).to_be_bytes());
            out.extend_from_slice(&ZEROES[out.len()..packet.bytes]);
        }
    }

    /// The packet of `flow` that has this payload.
    pub fn identify(&self, flow: usize, payload: &[u8]) -> Option<usize> {
        let id = match &self.cameras[flow] {
            Some(camera) => {
                let (frame, seq) = camera.read(payload)?;
                let first = *self.frames[flow].get(frame)?;
                first + usize::from(seq.wrapping_sub(self.packets[first].seq as u16))
            }
            None => u64::from_be_bytes(*payload.first_chunk()?) as usize,
        };
        (self.packets.get(id)?.flow == flow).then_some(id)
    }
}

fn steady(
    stream: Stream,
    like: Packet,
    active: Range<Duration>,
    mut rng: fastrand::Rng,
) -> impl Iterator<Item = Packet> {
    let gap = Duration::from_secs_f64(1.0 / stream.pps);
    let mut sizes = rng.clone().fork();
    let first = active.start + gap.mul_f64(rng.f64());
    let times = std::iter::successors(Some(first), move |&at| {
        Some(at + gap.mul_f64(1.0 + JITTER * (2.0 * rng.f64() - 1.0)))
    });
    let times = times.take_while(move |&at| at < active.end).enumerate();
    times.map(move |(seq, at)| Packet {
        at,
        seq,
        frame: seq,
        layer: seq % stream.layers,
        dscp: match stream.layers {
            1 => like.dscp,
            layers => LAYER_DSCP[seq % layers],
        },
        bytes: sizes.usize(stream.bytes[0]..=stream.bytes[1]),
        ..like
    })
}

fn pages(
    like: Packet,
    active: Range<Duration>,
    mut rng: fastrand::Rng,
) -> impl Iterator<Item = Packet> {
    let first = active.start + PAGE_GAP.mul_f64(rng.f64());
    let pages = (0..).map(move |seq| Packet {
        at: first + PAGE_GAP * seq as u32,
        seq,
        frame: seq,
        ..like
    });
    pages.take_while(move |page| page.at < active.end)
}

/// Starts anywhere within the time of one group, since cameras know nothing of each other.
fn bursts(
    camera: Camera,
    stream: &camera::Stream,
    like: Packet,
    active: Range<Duration>,
    mut rng: fastrand::Rng,
) -> impl Iterator<Item = Packet> {
    let first = active.start + frame_time(camera.gop).mul_f64(rng.f64());
    let frames = (0..).map(move |frame| (frame, first + frame_time(frame)));
    let frames = frames.take_while(move |&(_, at)| at < active.end);
    let packets = frames.flat_map(move |(frame, at)| {
        let sizes = stream.sizes(frame).enumerate();
        sizes.map(move |(part, bytes)| Packet {
            at,
            frame,
            part,
            bytes,
            ..like
        })
    });
    (packets.enumerate()).map(|(seq, packet)| Packet { seq, ..packet })
}

#[cfg(test)]
mod tests {
    use super::*;

    const MINUTE: Duration = Duration::from_secs(60);

    fn schedule(scene: &Scene, seed: u64, until: Duration) -> Vec<Packet> {
        Schedule::new(scene, seed, until).unwrap().packets
    }

    #[test]
    fn a_camera_keeps_its_rate_and_every_payload_names_its_packet() {
        let schedule = Schedule::new(&Scene::load("n-quiet").unwrap(), 1, MINUTE).unwrap();
        let (mut payload, mut bytes) = (Vec::new(), [0; 4]);
        for (id, packet) in schedule.packets.iter().enumerate() {
            schedule.write(id, &mut payload);
            assert_eq!(schedule.identify(packet.flow, &payload), Some(id));
            assert_eq!(payload.len(), packet.bytes);
            bytes[packet.flow] += packet.bytes;
        }
        let kbps = bytes[0] * 8 / 60_000;
        assert!((1900..2150).contains(&kbps), "{kbps}");
    }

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
