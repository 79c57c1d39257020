//! Thinning by fixed shares, with no overhead. A camera loses the tail of each group, TCP is
//! paced, and other flows are thinned evenly.

use crate::scene::{Node, Scene};
use crate::schedule::Packet;

pub type Percent = i32;

/// The share of a flow that one node sends on. A download at 100 takes all that it can.
#[derive(Clone, Copy)]
pub struct Cut {
    pub flow: usize,
    pub node: Node,
    pub keep: Percent,
}

/// Each cut, and the packets that have come to it.
pub struct Thinning(Vec<(Cut, usize)>);

impl Thinning {
    pub fn new(cuts: &[Cut]) -> Self {
        let cuts = cuts.iter().filter(|cut| cut.keep < 100);
        Self(cuts.map(|&cut| (cut, 0)).collect())
    }

    /// The share of its rate that a flow over TCP is paced to.
    pub fn pace(&self, flow: usize) -> Option<f64> {
        let (cut, _) = self.0.iter().find(|(cut, _)| cut.flow == flow)?;
        Some(f64::from(cut.keep) / 100.0)
    }

    pub fn keeps(&mut self, scene: &Scene, packet: &Packet, node: Node) -> bool {
        let mut cuts = self.0.iter_mut();
        let here = cuts.find(|(cut, _)| (cut.flow, cut.node) == (packet.flow, node));
        here.is_none_or(|(cut, offered)| {
            let (count, share) = (*offered, cut.keep as usize);
            *offered += 1;
            match scene.flows[packet.flow].camera() {
                Some(camera) => packet.frame % camera.gop < share * camera.gop / 100,
                None => count * share % 100 < share,
            }
        })
    }
}
