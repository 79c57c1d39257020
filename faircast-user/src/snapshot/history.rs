//! The JSON of `faircastctl history`.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::Frames;
use super::mesh::Harm;

#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct History {
    /// Seconds since 1970 by the asking router's clock, as all times are.
    pub now: u64,
    /// Newest first.
    pub incidents: Vec<Incident>,
    /// What the list lacks, a sentence each.
    pub gaps: Vec<String>,
}

/// It is written to files and crosses the mesh, so variants are only ever added, at the end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Suffered,
    Yielded,
    Slowed,
    Bottleneck,
    Went,
    Came,
    Started,
    Stopped,
    Trial,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Incident {
    pub time: u64,
    /// 0 for what takes no time.
    pub seconds: u32,
    pub ongoing: bool,
    pub kind: Kind,
    /// The one that saw it.
    pub router: String,
    /// The hop's other end, the router that was yielded for, or the one that went or came.
    pub peer: Option<String>,
    pub source: Option<SocketAddr>,
    pub destination: Option<SocketAddr>,
    pub cause: Option<Harm>,
    /// Means while it lasted: what was lost or given up, or the level that was asked for.
    pub share: Option<f32>,
    pub delay_ms: Option<f32>,
    /// Likewise, but for the freeze, which is the longest.
    pub frames: Option<Frames>,
    /// All that in a sentence.
    pub text: String,
}

/// What the live page plots and lists.
#[derive(Clone, Debug, Serialize)]
pub struct Trend {
    pub history: History,
    /// Oldest first.
    pub points: Vec<Point>,
}

/// The worst at any router, and the sum of what all send.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Point {
    pub time: u64,
    pub level: f32,
    pub loss: f32,
    pub delay_ms: f32,
    pub rate_bps: u64,
}
