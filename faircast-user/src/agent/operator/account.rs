//! What a router tells of itself in a survey. `docs/reference/protocol.md` has the layout.

use std::net::{IpAddr, SocketAddr};

use faircast_common::Mac;
use faircast_mesh::operator::{MAX_REPLY, Origin};
use serde::{Deserialize, Serialize};

use crate::snapshot::State;
use crate::snapshot::mesh::Harm;

/// Flows that are told of for being the heaviest.
pub const HEAVIEST: usize = 4;
/// No share, and no delay in milliseconds, that a router can measure comes near this.
const LARGEST: f32 = 1e6;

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
}

/// The hop from a neighbour.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Link {
    pub from: Mac,
    pub address: Option<IpAddr>,
    pub loss: Option<f32>,
    pub delay_ms: Option<f32>,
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
}

#[derive(Deserialize, Serialize)]
enum Item {
    Head(Head),
    Link(Link),
    Flow(Seen),
}

impl Item {
    /// Whether its figures can be added up and written as JSON, which has no infinity and no NaN.
    fn is_plausible(&self) -> bool {
        let figures = match self {
            Self::Head(head) => [Some(head.level), None, None, None],
            Self::Link(link) => [link.loss, link.delay_ms, None, None],
            Self::Flow(flow) => [flow.loss, flow.delay_ms, flow.path_loss, Some(flow.taken)],
        };
        (figures.into_iter().flatten()).all(|figure| figure.abs() <= LARGEST)
    }
}

#[derive(Clone, Debug, Default)]
pub struct Account {
    pub head: Head,
    pub links: Vec<Link>,
    pub flows: Vec<Seen>,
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
                Err(_) => {}
            }
        }
        (!account.head.macs.is_empty()).then_some(account)
    }

    /// As much as fits. The first flows come before the links, which a crowded router has many of.
    pub fn encode(&self) -> Vec<u8> {
        let flows = self.flows.iter().cloned().map(Item::Flow);
        let first = self.flows.iter().filter(|flow| flow.wanted).count() + HEAVIEST;
        let items = [Item::Head(self.head.clone())]
            .into_iter()
            .chain(flows.clone().take(first));
        let items = items
            .chain(self.links.iter().cloned().map(Item::Link))
            .chain(flows.skip(first));
        let mut bytes = Vec::new();
        for item in items.filter_map(|item| postcard::to_allocvec(&item).ok()) {
            match u8::try_from(item.len()) {
                Ok(len) if bytes.len() + item.len() < MAX_REPLY => bytes.push(len),
                _ => break,
            }
            bytes.extend(item);
        }
        bytes
    }
}
