//! An encoder that follows its router's advice. It stands in for one that makes smaller frames, by
//! leaving packets out of the recorded ones.

use crate::delivery::Window;
use crate::scene::Scene;
use crate::schedule::{Packet, Schedule};

/// A frame's first packets are always made, because they show what it is.
const LEAD: usize = 3;

pub struct Encoder {
    /// IP bits a second, unadvised.
    full: f64,
    /// The share of that to send, and the packets by which it is ahead of that.
    share: f64,
    ahead: f64,
    window: Window,
    /// The share for each frame within the window.
    shares: Vec<f64>,
}

impl Encoder {
    pub fn new(scene: &Scene, schedule: &Schedule, flow: usize, window: Window) -> Self {
        let packets = schedule.packets.iter().filter(|packet| packet.flow == flow);
        let judged = packets.filter(|packet| (window.start()..window.end()).contains(&packet.at));
        let bytes: usize = judged.map(|packet| scene.ip_len(packet.bytes)).sum();
        Self {
            full: 8.0 * bytes as f64 / (window.to - window.from) as f64,
            share: 1.0,
            ahead: 0.0,
            window,
            shares: Vec::new(),
        }
    }

    /// Whether the packet is part of the smaller frame. `advice` is asked once for each frame.
    pub fn makes(&mut self, packet: &Packet, advice: impl FnOnce() -> Option<f32>) -> bool {
        if packet.part == 0 {
            self.share = advice().map_or(1.0, |bps| (f64::from(bps) / self.full).min(1.0));
            if (self.window.start()..self.window.end()).contains(&packet.at) {
                self.shares.push(self.share);
            }
        }
        let is_made = packet.part < LEAD || self.ahead < 1.0;
        self.ahead += f64::from(u8::from(is_made)) - self.share;
        is_made
    }

    /// The least, the mean and the greatest share.
    pub fn range(&self) -> [f64; 3] {
        let shares = || self.shares.iter().copied();
        [
            shares().fold(1.0, f64::min),
            shares().sum::<f64>() / self.shares.len() as f64,
            shares().fold(0.0, f64::max),
        ]
    }
}
