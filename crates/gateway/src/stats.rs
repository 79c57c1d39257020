//! Snapshots, for `--json` and faircastctl. docs/reference/json.md describes each field.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct GatewayStats {
    pub name: String,
    pub listen: String,
    /// Why it has stopped working, if it has.
    pub failure: Option<String>,
    pub sources: Vec<SourceStats>,
    pub receivers: Vec<ReceiverStats>,
    pub malformed_rtp: u64,
    pub malformed_rtcp: u64,
    /// Well formed, but part of no stream.
    pub stray_rtp: u64,
    /// Well formed, but from no sender or receiver, or replayed.
    pub rejected_reports: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct SourceStats {
    pub ssrc: u32,
    pub from: String,
    /// `h264`, `h265`, `mpegts`, `vp8`, `vp9`, `av1` or `opaque`.
    pub format: String,
    pub rate_bps: u64,
    pub packets: u64,
    pub lost_packets: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ReceiverStats {
    pub address: String,
    /// `waiting`, `active`, `silent` or `left`.
    pub state: String,
    /// `none`, `plain` or `grca`.
    pub feedback: String,
    pub allowed_bps: u64,
    pub sent_bps: u64,
    pub link_bps: Option<u64>,
    /// The smoothed gap on arrival, over the same on sending.
    pub gap_ratio: f64,
    pub loss: f64,
    pub queue_ms: f64,
    pub rtt_ms: f64,
    /// How long the oldest frame has waited in the gateway.
    pub lag_ms: f64,
    /// The SSRC of the video source that it is given.
    pub rendition: Option<u32>,
    pub sent_packets: u64,
    pub sent_bytes: u64,
    pub sent_frames: u64,
    pub dropped_frames: u64,
    pub reports: u64,
    pub moves: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct ClientStats {
    pub gateway: Option<String>,
    /// How many the gateway serves.
    pub receivers: u16,
    pub received_bps: u64,
    pub gap_ms: f64,
    pub link_bps: u64,
    pub packets: u64,
    pub lost_packets: u64,
    pub reports: u64,
    pub report_bytes: u64,
    pub malformed_rtp: u64,
    pub malformed_rtcp: u64,
    pub stray_packets: u64,
}
