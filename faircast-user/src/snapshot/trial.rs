//! What the mesh answers to each step of a trial. `faircastctl trial` makes its table from these.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Progress {
    pub routers: Vec<Participant>,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Participant {
    /// As in the graph.
    pub id: String,
    pub label: String,
    /// `None` if it is old or silent.
    pub stance: Option<Stance>,
    /// Of its last turn that has ended.
    pub measurements: Vec<Measurement>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub enum Stance {
    Joined,
    /// It requires no mesh key, and its config gives no consent.
    Refused,
    /// With another trial.
    Busy,
}

/// One flow's means over one turn, at one router.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct Measurement {
    pub turn: u8,
    pub id: u32,
    pub source: SocketAddr,
    pub destination: SocketAddr,
    pub content: Option<String>,
    /// This is its last router.
    pub ends: bool,
    /// Before this router takes any.
    pub rate_bps: f32,
    /// From its first router to this one, with what FairCast took.
    pub loss: Option<f32>,
    pub delay_ms: Option<f32>,
    pub frames_shown: Option<f32>,
}
