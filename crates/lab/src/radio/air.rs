//! What a radio offers in virtual time: no root, no namespaces, and the same result for the same seed.

use std::time::Duration;

use anyhow::Result;
use faircast_radio::{Airtime, Frame};

use crate::scene::Node;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Received {
    pub time: Duration,
    pub node: Node,
    pub from: Node,
    pub tag: u64,
    /// Its ECN field says that there is congestion.
    pub marked: bool,
}

pub trait Air {
    fn now(&self) -> Duration;

    /// Queues a frame at `from`, now. A full queue drops it silently.
    fn send(&mut self, from: Node, frame: Frame) -> Result<()>;

    /// Moves the clock to the next reception, or to `until` if none comes sooner.
    fn advance(&mut self, until: Duration) -> Result<Option<Received>>;

    /// Puts every node in a new place.
    fn move_to(&mut self, places: &[[f64; 2]]) -> Result<()>;

    /// The bit rate in use from a node to another, or for `None` to all, if the radio tells.
    fn bps(&self, _from: Node, _to: Option<Node>) -> Option<u64> {
        None
    }

    /// The signal of a node at another, likewise.
    fn dbm(&self, _from: Node, _to: Node) -> Option<f64> {
        None
    }

    /// The airtime since the last call.
    fn take_airtime(&mut self) -> Result<Airtime>;
}
