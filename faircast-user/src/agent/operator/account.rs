//! What a router tells of itself in a survey. `docs/reference/protocol.md` has the layout.

use std::net::{IpAddr, SocketAddr};

use faircast_common::Mac;
use faircast_mesh::Mode;
use faircast_mesh::operator::{MAX_REPLY, Origin};
use serde::{Deserialize, Deserializer, Serialize};

use super::history::record::Record;
use super::trend::Reading;
use crate::snapshot::mesh::Harm;
use crate::snapshot::trial::{Measurement, Stance};
use crate::snapshot::{Frames, SLIGHTEST_YIELD, State};

/// Bytes of a reply that are kept for links: about ten. Without them the asker cannot tell whether
/// everybody has answered.
const LINK_ROOM: usize = 240;
/// Readings in one item, whose length must fit a byte.
const READINGS: usize = 20;
/// No share, and no delay in milliseconds, that a router can measure comes near this.
const LARGEST: f32 = 1e6;

/// For the fields at an item's end, which an older router does not send.
fn if_sent<'de, D: Deserializer<'de>, T: Deserialize<'de> + Default>(
    bytes: D,
) -> Result<T, D::Error> {
    Ok(T::deserialize(bytes).unwrap_or_default())
}

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub struct Head {
    pub name: String,
    pub version: String,
    /// A digest of the classes in its config.
    pub classes: u32,
    /// Of its mesh interfaces.
    pub macs: Vec<Mac>,
    pub address: Option<IpAddr>,
    pub level: f32,
    pub flows: u32,
    pub suffering: u32,
    pub neighbors: u32,
    /// The preferences that the question has set or ended here.
    pub preferences: u32,
    #[serde(deserialize_with = "if_sent")]
    pub policy: Option<Policy>,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize)]
pub struct Policy {
    pub mode: Mode,
    /// The mode is that of a trial.
    pub trial: bool,
    /// Towards the trial that the question is a step of.
    pub stance: Option<Stance>,
    /// Those that the question covers, whether they fit the reply or not.
    pub incidents: u32,
}

/// The hop from a neighbour.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Link {
    pub from: Mac,
    pub address: Option<IpAddr>,
    pub loss: Option<f32>,
    pub delay_ms: Option<f32>,
    #[serde(deserialize_with = "if_sent")]
    pub bottleneck: bool,
}

/// A flow as one router sees it. See [`crate::snapshot::Flow`].
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Seen {
    pub id: u32,
    pub source: SocketAddr,
    pub destination: SocketAddr,
    pub class: String,
    pub origin: Origin,
    /// In 256ths.
    pub weight: u16,
    pub state: State,
    pub rate_bps: u64,
    /// The neighbour whose stamps come with it, and its next hop.
    pub from: Option<Mac>,
    pub to: Option<Mac>,
    pub loss: Option<f32>,
    pub delay_ms: Option<f32>,
    /// What loss or delay on the hop here would be put down to.
    pub harm: Harm,
    pub path_loss: Option<f32>,
    /// The share of what arrives that is dropped here, and for whom.
    pub taken: f32,
    pub asked_by: Option<Mac>,
    /// It is one of those that the question named.
    pub wanted: bool,
    #[serde(deserialize_with = "if_sent")]
    pub detail: Detail,
    /// Of a group that comes from a neighbour: whether as copies.
    #[serde(deserialize_with = "if_sent")]
    pub copied: Option<bool>,
}

impl Seen {
    /// Whether it has lost packets or time on its way here, other than by yielding.
    pub fn is_harmed(&self) -> bool {
        matches!(self.state, State::Suffering | State::Tolerating)
    }

    /// Whether this router thins or slows it.
    pub fn is_held(&self) -> bool {
        self.state == State::Slowed && self.asked_by.is_some()
            || self.state != State::Idle && self.taken > SLIGHTEST_YIELD
    }
}

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub struct Detail {
    pub content: Option<String>,
    /// It leaves by no mesh interface.
    pub ends: bool,
    /// TCP that carries nothing but acknowledgements.
    pub acknowledges: bool,
    pub share: Option<f32>,
    pub yielded: f32,
    pub path_delay_ms: Option<f32>,
    pub frames: Option<Frames>,
    /// A stream that backs off, and has fallen behind its source.
    pub behind: bool,
}

#[derive(Deserialize, Serialize)]
enum Item {
    Head(Head),
    Link(Link),
    Flow(Seen),
    Readings(Vec<Reading>),
    Incident(Record),
    Measurement(Measurement),
}

impl Item {
    /// Whether its figures can be added up and written as JSON, which has no infinity and no NaN.
    fn is_plausible(&self) -> bool {
        let sum = |frames: Frames| frames.shown.abs() + frames.longest_freeze_s.abs();
        let figures: &[Option<f32>] = match self {
            Self::Head(head) => &[Some(head.level)],
            Self::Link(link) => &[link.loss, link.delay_ms],
            Self::Flow(flow @ Seen { detail, .. }) => &[
                flow.loss,
                flow.delay_ms,
                flow.path_loss,
                Some(flow.taken),
                detail.share,
                Some(detail.yielded),
                detail.path_delay_ms,
                detail.frames.map(sum),
            ],
            Self::Readings(_) => &[],
            Self::Incident(record) => &[record.share, record.delay_ms, record.frames.map(sum)],
            Self::Measurement(mean) => &[
                Some(mean.rate_bps / LARGEST),
                mean.loss,
                mean.delay_ms,
                mean.frames_shown,
            ],
        };
        (figures.iter().flatten()).all(|figure| figure.abs() <= LARGEST)
    }
}

#[derive(Clone, Debug, Default)]
pub struct Account {
    pub head: Head,
    pub links: Vec<Link>,
    /// Each list has first what matters most, since its end may not fit.
    pub flows: Vec<Seen>,
    /// Newest first.
    pub readings: Vec<Reading>,
    /// With their ages in place of their times.
    pub incidents: Vec<Record>,
    pub measurements: Vec<Measurement>,
}

impl Account {
    /// Skips the items that it cannot read, which a later version may add.
    pub fn decode(mut bytes: &[u8]) -> Option<Self> {
        let mut account = Self::default();
        while let Some((&len, rest)) = bytes.split_first() {
            let (item, rest) = rest.split_at_checked(len.into())?;
            bytes = rest;
            match postcard::from_bytes(item) {
                Ok(item) if !Item::is_plausible(&item) => {}
                Ok(Item::Head(head)) => account.head = head,
                Ok(Item::Link(link)) => account.links.push(link),
                Ok(Item::Flow(flow)) => account.flows.push(flow),
                Ok(Item::Readings(readings)) => account.readings.extend(readings),
                Ok(Item::Incident(record)) => account.incidents.push(record),
                Ok(Item::Measurement(means)) => account.measurements.push(means),
                Err(_) => {}
            }
        }
        (!account.head.macs.is_empty()).then_some(account)
    }

    /// As much as fits. Links come last, since a crowded router has many.
    pub fn encode(&self) -> Vec<u8> {
        let links = || self.links.iter().cloned().map(Item::Link);
        let readings = self.readings.chunks(READINGS);
        let mut items = [Item::Head(self.head.clone())]
            .into_iter()
            .chain(readings.map(|chunk| Item::Readings(chunk.to_vec())))
            .chain(self.incidents.iter().cloned().map(Item::Incident))
            .chain(self.measurements.iter().cloned().map(Item::Measurement))
            .chain(self.flows.iter().cloned().map(Item::Flow));
        let kept = pack(&mut links(), LINK_ROOM).len();
        let mut bytes = pack(&mut items, MAX_REPLY - kept);
        bytes.extend(pack(&mut links(), MAX_REPLY - bytes.len()));
        bytes
    }
}

/// The first items, in at most `room` bytes.
fn pack(items: &mut dyn Iterator<Item = Item>, room: usize) -> Vec<u8> {
    let mut bytes = Vec::new();
    for item in items.filter_map(|item| postcard::to_allocvec(&item).ok()) {
        match u8::try_from(item.len()) {
            Ok(len) if bytes.len() + item.len() < room => bytes.push(len),
            _ => break,
        }
        bytes.extend(item);
    }
    bytes
}
