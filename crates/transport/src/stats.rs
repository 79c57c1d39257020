//! Snapshots of a stream. Counters run from the start of the process, across reconnections.

use std::fmt;
use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::Algorithm;

/// What the two ends make of the path between them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum NetworkState {
    /// There is no peer yet, or no longer.
    #[default]
    Connecting,
    /// Nothing to report.
    Normal,
    /// Packets are lost to a full queue, or marked.
    Congestion,
    /// Packets are lost on the air.
    ChannelError,
    /// Packets are reordered, or the path has just come back.
    RouteChange,
    /// The peer has fallen silent.
    Disconnected,
}

impl fmt::Display for NetworkState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// The sending end of a stream.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SenderStats {
    /// The algorithm in use.
    pub cc: Algorithm,
    /// The state of the path.
    pub state: NetworkState,
    /// The rate that an encoder should stay under, in bits of payload per second. It is smoothed,
    /// and leaves room for headers and retransmissions.
    pub allowed_bps: u64,
    /// The smoothed round-trip time.
    pub rtt_ms: f64,
    /// TFRC's `p`: congestion events per packet.
    pub loss_event_rate: f64,
    /// Open TFRC connections. Only the MULTFRC algorithms have more than one.
    pub connections: usize,
    /// Whether data is sent as ECN-capable.
    pub ecn: bool,
    /// Payload waiting to be sent.
    pub queued_bytes: u64,
    /// Datagrams taken from the application.
    pub offered_datagrams: u64,
    /// Those of them that were never sent, because the source outran the allowed rate.
    pub dropped_datagrams: u64,
    /// Packets put on the network, with probes and retransmissions.
    pub sent_packets: u64,
    /// Their size as IP packets.
    pub sent_bytes: u64,
    /// Packets that carried data for a second time.
    pub retransmitted_packets: u64,
    /// Packets that the receiver reports as lost, whatever the cause.
    pub lost_packets: u64,
    /// Packets that arrived with a CE mark.
    pub marked_packets: u64,
    /// Payload that reached the receiver whole and in time.
    pub delivered_bytes: u64,
    /// Packets that were forged, replayed, malformed, or of no current session.
    pub rejected_packets: u64,
    /// Handshakes completed.
    pub sessions: u64,
}

/// The receiving end of a stream.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ReceiverStats {
    /// The sender, while there is one.
    pub peer: Option<SocketAddr>,
    /// The algorithm that it chose.
    pub cc: Option<Algorithm>,
    /// The state of the path.
    pub state: NetworkState,
    /// Bits of payload delivered per second, over about the last second.
    pub received_bps: u64,
    /// The sender's smoothed round-trip time.
    pub rtt_ms: f64,
    /// TFRC's `p`: congestion events per packet.
    pub loss_event_rate: f64,
    /// Packets accepted.
    pub received_packets: u64,
    /// Packets lost on the path, whatever the cause.
    pub lost_packets: u64,
    /// Packets that arrived with a CE mark.
    pub marked_packets: u64,
    /// Datagrams that arrived whole and in time.
    pub delivered_datagrams: u64,
    /// Their size.
    pub delivered_bytes: u64,
    /// Datagrams that were sent, but given up on.
    pub skipped_datagrams: u64,
    /// Datagrams dropped because the application did not read them.
    pub unread_datagrams: u64,
    /// Packets that were forged, replayed, malformed, or of no current session.
    pub rejected_packets: u64,
    /// Handshakes completed.
    pub sessions: u64,
}
