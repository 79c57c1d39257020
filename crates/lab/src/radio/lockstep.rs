//! ns-3 in virtual time.

use std::collections::VecDeque;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use faircast_radio::{Airtime, Frame};

use super::air::{Air, Received};
use super::ns3::Process;
use crate::scene::{Node, Scene};

/// As in real time, a packet enters the air only after the 200 µs tick in which it was sent. So
/// ns-3 may run ahead to the end of the current tick, and report a tick's receptions together.
pub struct VirtualRadio {
    process: Process,
    nodes: usize,
    now: Duration,
    /// The end of the tick that holds `now`.
    simulated: Duration,
    pending: VecDeque<Received>,
}

impl VirtualRadio {
    pub fn start(scene: &Scene, seed: u64) -> Result<Self> {
        Ok(Self {
            process: Process::start(scene, seed, &[])?,
            nodes: scene.nodes.len(),
            now: Duration::ZERO,
            simulated: Duration::ZERO,
            pending: VecDeque::new(),
        })
    }

    fn simulate(&mut self, until: Duration) -> Result<()> {
        self.process.tell(format_args!("r {}", until.as_nanos()))?;
        loop {
            match self.process.reply()?[..] {
                [time, node, from, tag] => self.pending.push_back(Received {
                    time: Duration::from_nanos(time),
                    node: node as Node,
                    from: from as Node,
                    tag,
                    marked: false,
                }),
                [reached] => {
                    self.simulated = Duration::from_nanos(reached);
                    return Ok(());
                }
                _ => return Err(self.process.nonsense()),
            }
        }
    }
}

impl Air for VirtualRadio {
    fn now(&self) -> Duration {
        self.now
    }

    fn send(&mut self, from: Node, frame: Frame) -> Result<()> {
        let Frame {
            to,
            len,
            tag,
            control,
            ..
        } = frame;
        let highest = from.max(to.unwrap_or(0));
        ensure!(highest < self.nodes, "there is no node {highest}");
        ensure!((20..=1500).contains(&len), "no IP packet has {len} bytes");
        let (to, control) = (to.map_or(-1, |node| node as i64), u8::from(control));
        self.process
            .tell(format_args!("s {from} {to} {len} {tag} {control}"))
    }

    fn advance(&mut self, until: Duration) -> Result<Option<Received>> {
        if self.pending.is_empty() && until > self.simulated {
            self.simulate(until)?;
        }
        let received = self.pending.pop_front_if(|next| next.time <= until);
        self.now = self.now.max(received.map_or(until, |r| r.time));
        Ok(received)
    }

    fn move_to(&mut self, _: &[[f64; 2]]) -> Result<()> {
        bail!("ns-3 moves its nodes by itself, where no route can follow them; add --quick")
    }

    fn take_airtime(&mut self) -> Result<Airtime> {
        self.process.take_airtime()
    }
}

#[cfg(test)]
mod tests {
    use faircast_radio::Standard;

    use super::*;

    /// Metres. Farther away a preamble arrives below ns-3's detection threshold of -82 dBm.
    const RANGE: f64 = 259.0;

    fn radio(nodes: &[[f64; 2]], adjust: impl FnOnce(&mut Scene)) -> VirtualRadio {
        let mut scene = Scene::load("quiet").unwrap();
        scene.nodes = nodes.to_vec();
        adjust(&mut scene);
        VirtualRadio::start(&scene, 1).unwrap()
    }

    fn frame(to: Option<Node>, len: usize, tag: u64) -> Frame {
        Frame {
            to,
            len,
            tag,
            ..Frame::default()
        }
    }

    fn receptions(radio: &mut VirtualRadio) -> Vec<Received> {
        let until = radio.now() + Duration::from_secs(20);
        let all = std::iter::from_fn(|| radio.advance(until).unwrap()).collect();
        assert_eq!(radio.now(), until);
        all
    }

    #[test]
    fn broadcast_reaches_the_range_and_unicast_only_its_addressee() {
        let nodes = [[0.0, 0.0], [100.0, 0.0], [0.0, RANGE], [-RANGE - 1.0, 0.0]];
        let mut radio = radio(&nodes, |_| {});
        radio.send(0, frame(None, 100, 7)).unwrap();
        radio.send(0, frame(Some(2), 100, u64::MAX)).unwrap();
        let heard = receptions(&mut radio);
        let heard: Vec<_> = heard.iter().map(|r| (r.node, r.from, r.tag)).collect();
        assert_eq!(heard, [(1, 0, 7), (2, 0, 7), (2, 0, u64::MAX)]);
    }

    #[test]
    fn airtime_follows_802_11b() {
        let mut radio = radio(&[[0.0, 0.0], [100.0, 0.0]], |scene| {
            scene.radio.settings.standard = Standard::B {
                mbps: 2.0,
                queue: 50,
            };
        });
        let control = Frame {
            control: true,
            ..frame(None, 64, 0)
        };
        radio.send(0, control).unwrap();
        radio.send(0, frame(Some(1), 464, 1)).unwrap();
        receptions(&mut radio);
        let airtime = radio.take_airtime().unwrap();
        // A 192 µs preamble each, and 36 bytes of MAC, LLC and FCS. Broadcast stays at 1 Mbit/s.
        let (report, data, ack) = (192.0 + 800.0, 192.0 + 2000.0, 192.0 + 56.0);
        assert_eq!((airtime.control * 1e6).round(), report);
        assert_eq!((airtime.control_at_busiest * 1e6).round(), report);
        assert_eq!((airtime.all * 1e6).round(), report + data + ack);
    }

    #[test]
    fn a_full_queue_drops_its_tail_and_noise_takes_its_share() {
        let mut radio = radio(&[[0.0, 0.0], [100.0, 0.0]], |scene| {
            scene.radio.settings.standard = Standard::B {
                mbps: 1.0,
                queue: 1000,
            };
            scene.noise.insert(1, 0.2);
        });
        for tag in 0..2000 {
            radio.send(0, frame(Some(1), 100, tag)).unwrap();
        }
        let heard = receptions(&mut radio);
        assert!(heard.is_sorted_by_key(|r| r.tag));
        assert!(heard.iter().all(|r| r.tag < 1000));
        assert!((750..850).contains(&heard.len()), "{}", heard.len());
    }
}
