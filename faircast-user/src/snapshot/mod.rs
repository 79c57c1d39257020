//! What the daemon shows of itself. These are the JSON that `faircastctl --json` prints, so fields
//! may be added but never renamed or removed. A test holds `docs/reference/json.md` to them.

pub mod history;
pub mod mesh;
mod slow_path;
pub mod trial;
pub mod units;

use std::net::{IpAddr, SocketAddr};

use faircast_common::Mac;
use faircast_gateway::GatewayStats;
use faircast_mesh::operator::Origin;
use faircast_mesh::{Law, Mode};
use serde::{Deserialize, Serialize};

pub use self::slow_path::SlowPath;
use crate::transport::RelayStats;

/// Loss on one hop beyond which a flow is shown as suffering.
pub const NOTICEABLE: f32 = 0.05;
/// What FairCast must take of a flow for it to be shown as yielding: what rounds to 1%.
pub const SLIGHTEST_YIELD: f32 = 0.005;
/// Queueing beyond which a flow is too, unless its class sets less: the limit of ITU-T G.114.
pub const LATE_MS: f32 = 400.0;

#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Status {
    pub version: String,
    pub uptime_s: u64,
    pub mode: Mode,
    /// The mode is that of a trial, and not the config's.
    #[serde(default)]
    pub trial: bool,
    pub law: Law,
    /// How many mesh keys are held.
    #[serde(default)]
    pub keys: usize,
    /// Reports count without a key's seal, although there is a key.
    #[serde(default)]
    pub accept_unsigned: bool,
    pub interfaces: Vec<Interface>,
    /// The interfaces on which the daemon has switched off UDP GRO, until it stops.
    #[serde(default)]
    pub udp_gro_off: Vec<String>,
    pub flow_count: usize,
    pub max_flows: u32,
    /// The highest lambda among the requests.
    pub level: f32,
    /// Those in force here, this router's own included.
    pub requests: Vec<Request>,
    /// The heaviest of the flows that suffer or yield.
    pub flows: Vec<Flow>,
    /// How many flows are [thinned blind](Flow::blind).
    #[serde(default)]
    pub blind_flows: usize,
    /// Every table of fixed size.
    #[serde(default)]
    pub tables: Vec<Table>,
    /// Those that `faircastctl prefer` has left at this router.
    #[serde(default)]
    pub preferences: Vec<Preference>,
    pub groups: Vec<Group>,
    /// Those of the config's `[[send]]` and `[[recv]]` tables. A small router has none.
    #[cfg_attr(not(feature = "agent"), serde(skip_deserializing))]
    pub streams: Vec<RelayStats>,
    /// Those of its `[[gateway]]` tables.
    #[serde(default)]
    #[cfg_attr(not(feature = "agent"), serde(skip_deserializing))]
    pub gateways: Vec<GatewayStats>,
    pub counters: Counters,
    #[serde(default)]
    pub slow_path: SlowPath,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Table {
    pub name: String,
    /// Now, or in the last 10 s.
    pub full: bool,
    /// What happens while it is, in words.
    pub effect: String,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Preference {
    /// As the operator named them.
    pub flows: String,
    pub weight: f32,
    pub left_s: Option<u64>,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Interface {
    pub name: String,
    /// `mesh` or `lan`.
    pub role: String,
    /// `up`, `down` or `missing`.
    pub state: String,
    pub hooks: Vec<String>,
    pub neighbors: usize,
    pub trouble: Option<String>,
    /// Only for a Wi-Fi device.
    #[serde(default)]
    pub radio: Option<Radio>,
}

/// What a Wi-Fi driver tells of its interface. Each leaves some of it out.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Radio {
    /// The middle of the whole width.
    pub frequency_mhz: Option<u32>,
    pub width_mhz: Option<u32>,
    /// With those that do not run FairCast.
    pub stations: usize,
    /// The share of the time in which the channel is busy with anything but this router's frames.
    pub taken_by_others: Option<f32>,
    pub multicast_queue: Option<Queue>,
}

/// What a Wi-Fi driver tells of the link to a neighbour, likewise.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Station {
    pub tx_bps: Option<u64>,
    pub rx_bps: Option<u64>,
    /// For each packet sent.
    pub retries: Option<f32>,
    /// The air that 1,000 bytes take, to the neighbour and from it.
    pub air_out_us: Option<f32>,
    pub air_in_us: Option<f32>,
    pub queue: Option<Queue>,
}

/// One of the radio's own queues. The packets are counted by the kernel, in 32 bits.
#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
pub struct Queue {
    pub sent: u32,
    pub dropped: u32,
    pub marked: u32,
    pub backlog: u32,
    pub delay_ms: f32,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Request {
    /// The asking router's address, or its MAC if it has none.
    pub from: String,
    pub own: bool,
    /// `queue`, `link`, `collision`, `share`, `paper` or `downstream`.
    pub cause: String,
    pub lambda: f32,
    /// The flow that suffers, if it passes this router.
    pub flow: Option<String>,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Group {
    pub group: IpAddr,
    /// Any of `source`, `relay`, `member` and `lan`; none if the group is only overheard.
    pub roles: Vec<String>,
    pub received: u64,
    pub duplicates: u64,
    /// It has lately been sent here with a TTL of 1, and so crosses no router.
    #[serde(default)]
    pub ttl_1: bool,
    #[serde(default)]
    pub branches: Vec<Branch>,
}

/// How a group leaves one mesh interface on demand.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Branch {
    pub interface: String,
    /// The neighbours that have asked for it.
    pub children: Vec<String>,
    /// `copies` or `broadcast`.
    pub sent_as: String,
    /// Of a broadcast: `cheaper`, `fixed relays` or `bystanders`.
    pub why: Option<String>,
}

/// Since the daemon started.
#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize)]
pub struct Counters {
    pub dropped: u64,
    pub marked: u64,
    pub stamped: u64,
    pub stripped: u64,
    pub disregarded: u64,
    pub fast_forwarded: u64,
    pub relayed: u64,
    /// Multicast packets that were not relayed, because they did not fit the next link.
    #[serde(default)]
    pub too_big: u64,
    pub duplicates: u64,
    pub untracked: u64,
    /// Those of them that came while the table could still grow, and so only for a moment.
    #[serde(default)]
    pub untracked_while_growing: u64,
    pub errors: u64,
    pub reports_sent: u64,
    pub reports_received: u64,
    /// Malformed, or of another version.
    pub reports_rejected: u64,
    /// Unsealed, forged or replayed; and the first one or two from each new neighbour.
    #[serde(default)]
    pub reports_unauthenticated: u64,
    #[serde(default)]
    pub reports_over_limit: u64,
    /// From new neighbours, while their table was full.
    #[serde(default)]
    pub reports_without_room: u64,
}

impl Counters {
    /// The packets that a higher `max_flows` would have found room for.
    pub fn beyond_max_flows(&self) -> u64 {
        self.untracked.saturating_sub(self.untracked_while_growing)
    }
}

#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Flows {
    pub flows: Vec<Flow>,
    #[serde(default)]
    pub omitted: usize,
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq, Eq, PartialOrd, Ord)]
#[serde(rename_all = "lowercase")]
pub enum State {
    /// It loses packets or is late on its way here.
    Suffering,
    /// It is being thinned, here or before.
    Yielding,
    /// It has congestion control, and is being held back.
    Slowed,
    /// It loses packets that yielding has been found not to save.
    Tolerating,
    Ok,
    Exempt,
    Idle,
}

impl State {
    pub const ALL: [Self; 7] = [
        Self::Suffering,
        Self::Yielding,
        Self::Slowed,
        Self::Tolerating,
        Self::Ok,
        Self::Exempt,
        Self::Idle,
    ];
}

#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Flow {
    /// Eight hex digits, the same on every router.
    #[serde(default)]
    pub id: String,
    /// `udp`, `tcp` or `esp`.
    pub protocol: String,
    pub source: SocketAddr,
    pub destination: SocketAddr,
    /// In ESP, whose ports are 0.
    #[serde(default)]
    pub spi: Option<u32>,
    pub dscp: u8,
    pub class: Option<String>,
    #[serde(default)]
    pub class_from: Option<Origin>,
    #[serde(default)]
    pub weight: Option<f32>,
    /// Known only where the flow leaves by a mesh interface.
    pub interface: Option<String>,
    /// The neighbour that these are a group's copies for.
    pub copies_to: Option<String>,
    /// What the flow was taken for: `h264`, `h265`, `vp8`, `vp9`, `av1`, `mpegts`, `video`
    /// (RTP whose payload cannot be read), `voice`, `audio`, `control`, `layers`, `responsive`,
    /// `tunnel`, `steady` or `unknown`.
    #[serde(default)]
    pub content: Option<String>,
    /// `srt`, `rist` or `webrtc`.
    #[serde(default)]
    pub transport: Option<String>,
    /// It is being thinned here in long runs, because its key frames cannot be found.
    #[serde(default)]
    pub blind: bool,
    pub state: State,
    pub rate_pps: f32,
    pub rate_bps: u64,
    /// Its part of all that this router carries.
    #[serde(default)]
    pub share: f32,
    /// Involuntary, on the hop to this router.
    pub loss: Option<f32>,
    /// Queueing on that hop.
    pub delay_ms: Option<f32>,
    /// From the flow's first router to this one, with what FairCast took.
    #[serde(default)]
    pub path_loss: Option<f32>,
    /// Queueing on that way.
    #[serde(default)]
    pub path_delay_ms: Option<f32>,
    /// At the last router of a video that can be read.
    pub frames: Option<Frames>,
    /// What FairCast takes of the flow, up to and including this router.
    pub yielded: f32,
    pub requested_by: Option<String>,
    pub received: u64,
    pub sent: u64,
    pub dropped: u64,
    /// Base layer first.
    pub dropped_by_layer: [u64; 3],
    /// Retransmissions of packets that were dropped here, which were dropped too.
    #[serde(default)]
    pub refused: u64,
    pub marked: u64,
    pub duplicates: u64,
}

/// What a video's viewer gets.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
pub struct Frames {
    /// Of those sent in the last 10 s: they are whole, and so are all that they refer to.
    pub shown: f32,
    /// In the last minute.
    pub longest_freeze_s: f32,
}

impl Frames {
    pub fn words(self) -> String {
        let (shown, freeze) = (
            units::percent(self.shown),
            units::seconds(self.longest_freeze_s),
        );
        format!("{shown} of its frames can be shown, with freezes of up to {freeze}")
    }
}

#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Neighbors {
    pub neighbors: Vec<Neighbor>,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Neighbor {
    pub interface: String,
    pub address: Option<IpAddr>,
    pub mac: String,
    pub mtu: u16,
    pub heard_s: f32,
    /// On the hop from the neighbour to this router, as are `delay_ms` and `asking`.
    pub loss: Option<f32>,
    pub delay_ms: Option<f32>,
    /// The lambda that this router asks for because of that hop.
    pub asking: f32,
    /// The lambda that the neighbour itself asks for.
    pub lambda: f32,
    /// How many of this router's keys seal its reports; 0 unless it is authenticated.
    #[serde(default)]
    pub shared_keys: usize,
    /// Only over Wi-Fi.
    #[serde(default)]
    pub radio: Option<Station>,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Reloaded {
    pub classes: usize,
}

pub fn mac(mac: Mac) -> String {
    mac.map(|byte| format!("{byte:02x}")).join(":")
}

/// Three decimals are more than any of these figures is good for.
pub fn round(value: f32) -> f32 {
    (value * 1000.0).round() / 1000.0
}

/// The name that an enum has in JSON and in the config.
pub fn name(value: impl Serialize) -> String {
    let value = serde_json::to_value(value).unwrap_or_default();
    value.as_str().unwrap_or_default().to_owned()
}
