//! The radio of `crates/radio` in virtual time.

use std::time::Duration;

use anyhow::Result;
use faircast_radio::{Airtime, Frame, Radio, Site};

use super::air::{Air, Received};
use crate::scene::{Node, Scene};

pub fn start(scene: &Scene, seed: u64) -> Radio {
    let sites = scene.nodes.iter().zip(0..).map(|(&position, node)| Site {
        position,
        noise: scene.noise.get(&node).copied().unwrap_or(0.0),
    });
    Radio::with_quirks(
        &scene.radio.settings,
        scene.radio.quirks,
        &sites.collect::<Vec<_>>(),
        seed,
    )
}

impl Air for Radio {
    fn now(&self) -> Duration {
        self.now()
    }

    fn send(&mut self, from: Node, frame: Frame) -> Result<()> {
        self.send(from, frame);
        Ok(())
    }

    fn advance(&mut self, until: Duration) -> Result<Option<Received>> {
        Ok(self.advance(until).map(|arrival| Received {
            time: self.now(),
            node: arrival.node,
            from: arrival.from,
            tag: arrival.frame.tag,
            marked: arrival.frame.is_marked(),
        }))
    }

    fn move_to(&mut self, places: &[[f64; 2]]) -> Result<()> {
        self.move_to(places);
        Ok(())
    }

    fn bps(&self, from: Node, to: Option<Node>) -> Option<u64> {
        Some(self.bps(from, to))
    }

    fn dbm(&self, from: Node, to: Node) -> Option<f64> {
        Some(self.dbm(from, to))
    }

    fn take_airtime(&mut self) -> Result<Airtime> {
        Ok(self.take_airtime())
    }
}
